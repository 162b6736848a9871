"""Small fits take finite differences. Automatic differentiation is what they are held to."""

from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
import pujax as pj
from fitting.core import differences
from tests.compilations import compilations

U = np.asarray(pj.pseudo_observations(pj.StudentT(0.6, 3.0).sample(jax.random.key(1), 200)))


def figures(model, **options):
    result = fitting.fit(model, U, **options)
    assert result.converged
    errors = [result.standard_errors(robust=robust) for robust in (False, True)]
    return np.hstack(jax.tree.leaves((result.loglik, result.parameters, errors)))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (pj.Gumbel(1.2), {"weights": np.arange(200) % 3}),
        pytest.param(pj.BB1(0.5, 1.2), {}, marks=pytest.mark.slow),
        pytest.param(pj.Frank(2.0), {"censored": U > 0.9}, marks=pytest.mark.slow),
    ],
)
def test_estimates_and_standard_errors_are_those_of_exact_derivatives(model, options):
    found = figures(model, **options)
    with mock.patch.object(differences, "suit", return_value=False):
        assert_allclose(found, figures(model, **options), rtol=1e-5)


def test_float32_is_close():
    with jax.enable_x64(False):
        found = figures(pj.Gumbel(1.2))
    assert_allclose(found, figures(pj.Gumbel(1.2)), rtol=2e-3)


def test_a_summary_compiles_no_likelihood_of_its_own():
    result = fitting.fit(pj.Joe(1.5), U)
    with compilations() as compiled:
        result.summary()
    assert set(compiled) <= {"jit(spearman_rho)", "jit(_jacobians)", "jit(_wald)"}


class Kinked(pj.Copula):
    """A likelihood that is highest on a kink, at theta = 1."""

    theta: jax.Array = pj.parameter(low=0.0, exclude="low")
    dim = 2

    def point_cdf(self, u):
        return u.prod()

    def point_logpdf(self, u):
        return -0.01 * abs(self.theta - 1) - (self.theta - 1) ** 2


def test_a_kink_is_not_taken_for_curvature():
    result = fitting.fit(Kinked(1.7), U)
    assert result.copula.theta == pytest.approx(1, abs=1e-4)
    assert result.standard_errors()["theta"] == pytest.approx(400**-0.5, rel=0.02)
