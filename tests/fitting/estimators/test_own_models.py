"""Users' own classes go through every estimator, whatever their parameters are called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import fitting
import pujax as pj

N = 300
Z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], N)
U = stats.norm.cdf(Z)


class FGM(pj.Copula):
    theta: jax.Array = pj.parameter(low=-1.0, high=1.0)
    dim = 2

    def point_cdf(self, u):
        return u[0] * u[1] * (1 + self.theta * (1 - u[0]) * (1 - u[1]))


class Cubic(pj.Copula):
    """Its density is linear in a matrix, which is no correlation although it is called one."""

    corr: jax.Array = pj.parameter(low=-1.0, high=1.0)
    dim = 2

    def point_cdf(self, u):
        terms = jnp.stack([u * (1 - u) ** 2, u**2 * (1 - u)])
        return u[0] * u[1] + terms[:, 0] @ self.corr @ terms[:, 1]


class Logistic(pj.margins.Margin):
    """The names suggest the opposite of what the parameters are."""

    scale: jax.Array = pj.parameter()
    loc: jax.Array = pj.parameter(low=0.0, exclude="low")

    def point_cdf(self, x):
        return jax.nn.sigmoid((x - self.scale) / self.loc)


def linear_fit(terms):
    """The maximum and the observed standard errors of Σ log(1 + θ · terms)."""
    found = optimize.minimize(
        lambda t: (-np.log1p(t @ terms).sum(), -(terms / (1 + t @ terms)).sum(1)),
        np.zeros(len(terms)),
        jac=True,
        bounds=[(-1, 1)] * len(terms),
        tol=1e-14,
    )
    scores = terms / (1 + found.x @ terms)
    return found.x, np.sqrt(np.linalg.inv(scores @ scores.T).diagonal())


def test_a_copula_from_its_cdf_is_fitted_and_matched():
    result, (theta, error) = fitting.fit(FGM(1.0), U), linear_fit((1 - 2 * U).prod(1)[None])
    assert (result.copula.theta, result.standard_errors()["theta"]) == pytest.approx(
        (*theta, *error), abs=1e-5
    )
    assert fitting.match_spearman(FGM(0.0), 0.2).theta == pytest.approx(0.6, abs=1e-4)
    with pytest.warns(fitting.FitWarning, match="boundary at theta = 1"):
        fitting.fit(FGM(0.0), np.sort(U, axis=0))


@pytest.mark.slow
def test_an_array_of_bounded_parameters_is_reported_entry_by_entry():
    u = stats.norm.cdf(np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.05], [0.05, 1]], 3000))
    slopes = np.stack([(1 - u) * (1 - 3 * u), u * (2 - 3 * u)])
    theta, errors = linear_fit((slopes[:, None, :, 0] * slopes[None, :, :, 1]).reshape(4, -1))
    result = fitting.fit(Cubic(np.eye(2)), u)
    np.testing.assert_allclose(result.copula.corr.ravel(), theta, atol=1e-4)
    np.testing.assert_allclose(result.standard_errors()["corr"].ravel(), errors, rtol=1e-4)
    assert "corr[1, 0]" in result.summary()
    with pytest.raises(ValueError, match="must have shape"):
        fitting.fit(Cubic(np.eye(2)), u, fixed={"corr": 0.5})


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_margin_is_fitted_in_any_units(unit):
    x = stats.logistic(50, 2).rvs((N, 1), random_state=0)
    (margin,) = fitting.fit_margins(x * unit, Logistic(45 * unit, 5 * unit))
    np.testing.assert_allclose([margin.scale / unit, margin.loc / unit], stats.logistic.fit(x), rtol=1e-6)
