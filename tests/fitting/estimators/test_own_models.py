"""Users' own classes go through every estimator, whatever their parameters are called."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import fitting
import pujax as pj
from tests.fitting.estimators.test_mixing_matrix import slsqp
from tests.own_models import FGM, Hats, OwnGamma

N = 300
Z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], N)
U = stats.norm.cdf(Z)
CLOSE = stats.norm.cdf(np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], N))
HAT_MASSES = np.array([0.25, 0.5, 0.25])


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


class Step(pj.FinitePartition):
    """Two cells whose masses move with a parameter, under a name that a `PUCopula` uses too."""

    base: jax.Array = pj.parameter(low=0.0, exclude="low")
    cells = 2

    def log_phi(self, i, u):
        return jnp.where(i == 1, self.base * jnp.log(u), jnp.log1p(-(u**self.base)))


def hats(u):
    """The density (3, n) of each cell. Their masses are 1/4, 1/2 and 1/4."""
    return np.maximum(1 - np.abs(2 * u - np.arange(3)[:, None]), 0) / HAT_MASSES[:, None]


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


@pytest.mark.slow
def test_a_matrix_keeps_unequal_masses():
    result = fitting.fit_mixing_matrix(CLOSE, Hats())
    assert result.converged
    assert result.loglik == pytest.approx(slsqp(*map(hats, CLOSE.T), HAT_MASSES, HAT_MASSES), abs=1e-4)
    np.testing.assert_allclose(result.copula.driver.p.sum(0), HAT_MASSES, rtol=1e-6)


@pytest.mark.slow
def test_a_base_couples_cells_that_vanish_on_part_of_the_axis():
    result = fitting.fit_mixing_matrix(CLOSE, Hats(), base=pj.Frank(1.0))
    assert result.converged
    assert result.loglik == pytest.approx(float(result.copula.logpdf(CLOSE).sum()), abs=1e-4)
    assert result.loglik > slsqp(*map(hats, CLOSE.T), HAT_MASSES, HAT_MASSES)


@pytest.mark.slow
def test_a_finite_partition_has_its_own_parameter_fitted():
    def profile(power):
        masses = np.array([power, 1]) / (power + 1)
        first, second = (np.stack([1 - u**power, u**power]) / masses[:, None] for u in CLOSE.T)
        return slsqp(first, second, masses, masses)

    result = fitting.fit_mixing_matrix(CLOSE, Step(2.0), fit_base=False)
    best = optimize.minimize_scalar(lambda power: -profile(power), bounds=(0.3, 3))
    assert (result.parameters["base"], result.loglik) == pytest.approx((best.x, -best.fun), rel=2e-3)
    assert 0 < result.standard_errors()["base"] < 2


@pytest.mark.slow
def test_a_continuous_partition_smooths_a_patchwork_as_its_closed_form_does():
    result = fitting.fit_patchwork(pj.datasets.storm_flood(), OwnGamma(10.0))
    assert (result.parameters["a"], result.loglik) == pytest.approx((2.6406, 3.9303), abs=2e-4)
