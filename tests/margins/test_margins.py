import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pujax as pj
from pujax import margins

CASES = {
    "lognormal": (margins.LogNormal, (0.5, 1.3), lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "normal": (margins.Normal, (-2.0, 3.0), stats.norm),
    "gamma": (margins.Gamma, (0.4, 7.0), lambda a, scale: stats.gamma(a, scale=scale)),
    "narrow gamma": (margins.Gamma, (300.0, 0.1), lambda a, scale: stats.gamma(a, scale=scale)),
    "weibull": (margins.Weibull, (0.7, 5.0), lambda k, scale: stats.weibull_min(k, scale=scale)),
    "pareto": (margins.Pareto, (1.5, 2.0), lambda a, scale: stats.pareto(a, scale=scale)),
    "t": (margins.StudentT, (3.5, 1.0, 2.0), stats.t),
    "lomax": (margins.Lomax, (1.5, 2.0), lambda a, scale: stats.lomax(a, scale=scale)),
    "burr": (margins.Burr, (2.5, 0.6, 3.0), lambda c, d, scale: stats.burr12(c, d, scale=scale)),
    "heavy gev": (margins.GEV, (0.4, 5.0, 2.0), lambda xi, *rest: stats.genextreme(-xi, *rest)),
    "gumbel": (margins.GEV, (0.0, 5.0, 2.0), lambda xi, *rest: stats.genextreme(-xi, *rest)),
    "bounded gev": (margins.GEV, (-0.1, 5.0, 2.0), lambda xi, *rest: stats.genextreme(-xi, *rest)),
}
TAILS = np.array([1e-30, 1e-12, 1e-4, 0.1, 0.4, 0.7])


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_scipy_far_into_both_tails(name):
    family, parameters, oracle = CASES[name]
    margin, exact = family(*parameters), oracle(*parameters)
    assert_allclose(margin.ppf(TAILS), exact.ppf(TAILS), rtol=1e-9)
    assert_allclose(margin.isf(TAILS), exact.isf(TAILS), rtol=1e-9)
    for x in (exact.ppf(TAILS), exact.isf(TAILS)):
        assert_allclose(margin.cdf(x), exact.cdf(x), rtol=1e-9, atol=1e-15 * (name == "pareto"))
        assert_allclose(margin.sf(x), exact.sf(x), rtol=1e-9)
        assert_allclose(margin.logpdf(x), exact.logpdf(x), rtol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_ends_of_the_support_and_nan(name):
    family, parameters, oracle = CASES[name]
    margin, exact = family(*parameters), oracle(*parameters)
    p, x = [0, 1, -0.1, 1.1, np.nan, 0.5], np.array([-np.inf, np.inf, np.nan, -1.0, 0.0, 30.0])
    assert_allclose(margin.ppf(p), exact.ppf(p))
    assert_allclose(margin.cdf(x), exact.cdf(x))
    assert_allclose(margin.logpdf(x), [-np.inf, -np.inf, *exact.logpdf(x[2:])])


@pytest.mark.parametrize("name", ["gamma", "weibull", "t", "lomax", "burr", "gumbel"])
@pytest.mark.slow
def test_quantile_gradient_in_the_parameters(name):
    family, parameters, oracle = CASES[name]
    gradient = jax.jit(jax.grad(lambda values: family(*values).isf(1e-3)))(jnp.array(parameters))
    steps = 1e-5 * np.eye(len(parameters))
    differences = [oracle(*(parameters + h)).isf(1e-3) - oracle(*(parameters - h)).isf(1e-3) for h in steps]
    assert_allclose(gradient, np.array(differences) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("name", ["lognormal", "gamma", "pareto", "lomax", "burr", "heavy gev"])
def test_float32_keeps_the_far_tail(name):
    family, parameters, oracle = CASES[name]
    with jax.enable_x64(False):
        quantiles = family(*parameters).isf(TAILS[1:])
    assert quantiles.dtype == np.float32
    assert_allclose(quantiles, oracle(*parameters).isf(TAILS[1:]), rtol=3e-5)


def test_burr_near_its_pareto_limit_does_not_overflow():
    margin, exact = margins.Burr(2000.0, 0.001, 3.0), stats.pareto(2, scale=3)
    assert_allclose(margin.isf(TAILS), exact.isf(TAILS), rtol=1e-12)
    assert_allclose(margin.sf(exact.isf(TAILS)), TAILS, rtol=1e-12)
    assert_allclose(margin.logpdf(exact.isf(TAILS)), exact.logpdf(exact.isf(TAILS)), rtol=1e-12)


def test_invalid_parameters_raise_or_give_nan():
    with pytest.raises(ValueError, match=r"sigma must lie in \(0, inf\), but is -1"):
        margins.LogNormal(0, -1)
    assert np.isnan(jax.jit(lambda shape: margins.Pareto(shape).ppf(0.5))(-1.0))
    with pytest.raises(ValueError, match="NaN or an infinite value in row 1"):
        margins.Empirical([1, np.nan])
    with pytest.raises(ValueError, match="threshold must be"):
        margins.EmpiricalPareto([1, 2, 3], 3, 0.1, 1)


def test_empirical_quantile_inverts_its_cdf():
    values = np.arange(100.0)
    margin = margins.Empirical(values[::-1])
    assert_array_equal(margin.ppf(np.arange(1, 101) / 100), values)
    assert_allclose(margins.Empirical([0, 5, 0, 0]).cdf([-1, 0, 4, 5]), [0, 0.75, 0.75, 1])
    with pytest.raises(pj.UnsupportedError, match="no density"):
        margin.logpdf(1.0)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 1e-9, 0.6])
def test_empirical_pareto_joins_its_body_to_a_generalised_pareto_tail(shape):
    margin, tail = margins.EmpiricalPareto(np.arange(1.0, 21), 16, shape, 3), stats.genpareto(shape, 16, 3)
    assert_allclose(margin.isf(0.2 * TAILS), tail.isf(TAILS), rtol=1e-10)
    x = np.array([16, 17, 20, 25, 40, 1e3])
    assert_allclose(margin.sf(x), 0.2 * tail.sf(x), rtol=1e-10)
    assert_allclose(margin.ppf([0, 0.05, 0.051, 0.5, 0.8, 1]), [1, 1, 2, 10, 16, tail.support()[1]])


@pytest.mark.parametrize("values", [1.7e9 + np.arange(2000), [1e39, 2e39], [1e-50, 2e-50, 1.0]])
def test_values_that_float32_merges_are_refused(values):
    with jax.enable_x64(False):
        for build in (margins.Empirical, lambda x: margins.EmpiricalPareto(x, np.min(x), 0.1, 1.0)):
            with pytest.raises(ValueError, match="jax_enable_x64"):
                build(values)


def test_a_long_record_may_lose_a_few_neighbours_to_float32():
    values = np.random.default_rng(0).lognormal(20, 1, 100_000)
    with jax.enable_x64(False):
        assert_allclose(margins.Empirical(values).cdf(np.quantile(values, 0.9)), 0.9, atol=2e-5)
        assert margins.Empirical([0.1 + 0.2, 0.3]).cdf(0.3) == 1
