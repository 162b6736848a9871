import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import integrate
from scipy import special as sp

from pujax.numerics.beta_table import tabulated_beta_quantile
from pujax.numerics.probability import Prob
from pujax.numerics.tables import gamma as gamma_table
from pujax.numerics.tables import log_series_quantile as log_series_table
from pujax.numerics.tables import octaves, order_statistics
from tests.devices import imitating


def both_tails(depth, size):
    rng = np.random.default_rng(0)
    tail, upper = np.exp(-np.geomspace(np.log(2), depth, size)), rng.random(size) < 0.5
    return Prob(np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail))


@pytest.mark.parametrize(("x64", "absolute", "relative"), [(True, 2e-10, 2e-8), (False, 1e-5, 3e-4)])
def test_whole_shapes_invert_the_cdf(x64, absolute, relative):
    y = both_tails(44.3, 5000)
    a = np.floor(np.exp(np.random.default_rng(1).uniform(0, np.log(1e4), 5000)))
    with jax.enable_x64(x64):
        x = np.asarray(gamma_table.whole_shape_draws(a, y), float)
    assert_allclose(sp.gammainc(a, x), y.p, rtol=0, atol=absolute)
    assert_allclose([sp.gammainc(a, x), sp.gammaincc(a, x)], [y.p, y.q], rtol=relative)


@pytest.mark.parametrize("a", [1.0, 1.3, 11.0, 4000.0])
def test_one_shape_inverts_the_cdf_far_into_the_tails(a):
    y = both_tails(30, 2000)
    x = gamma_table.gamma_quantile_from_one(a, y)
    assert_allclose([sp.gammainc(a, x), sp.gammaincc(a, x)], [y.p, y.q], rtol=1e-9)


@pytest.mark.parametrize("m", [1, 20, order_statistics.MOST_TABULATED])
def test_order_statistics_invert_their_cdf(m):
    y, index = both_tails(600, 4000), np.random.default_rng(2).integers(m, size=4000) * 1.0
    x = order_statistics.order_quantile(m, index, y)
    found = np.array([sp.betainc(index + 1, m - index, x.p), sp.betainc(m - index, index + 1, x.q)])
    tolerance = np.maximum(1e-10, 1e-11 * np.log(np.minimum(y.p, y.q)) ** 2)
    assert_array_less(np.abs(found / [y.p, y.q] - 1) / tolerance, 1)


def test_log_series_components_invert_their_cdf():
    y, index = both_tails(20, 30), np.resize([1.0, 2.0, 7.0, 50.0, 1e6, 1e25], 30)
    u = log_series_table.component_quantile(index, y)

    def mass(i, low, high):
        def density(r):
            minus_log_u = np.exp(r) / i
            depth = -np.log(-np.expm1(-minus_log_u)) if minus_log_u < 1 else -np.log1p(-np.exp(-minus_log_u))
            return np.exp(r - np.exp(r) - minus_log_u) / depth

        return integrate.quad(density, low, high, epsabs=0, epsrel=1e-12)[0]

    for i, r, p, q in zip(index, np.log(-index * np.asarray(u.log_p())), y.p, y.q, strict=True):
        below, above = mass(i, r, 5), mass(i, r - 45, r)
        assert_allclose(below / above, p / q, rtol=1e-9)


def test_a_traced_table_has_the_values_and_the_gradient_of_its_function():
    y = both_tails(600, 10_000)

    def log_weibull_quantile(shape, y):
        return jax.numpy.log(-y.log_q()) / shape

    def tabulated(shape):
        return octaves.tabulated(lambda nodes: log_weibull_quantile(shape, nodes), y)

    value, slope = jax.jit(lambda shape: jax.jvp(tabulated, [shape], [1.0]))(2.0)
    expected = np.log(np.where(y.p < y.q, -np.log1p(-np.minimum(y.p, 0.5)), -np.log(y.q))) / 2
    assert_allclose([value, slope], [expected, -expected / 2], rtol=1e-13, atol=1e-12)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("count", [200, 2**15], ids=["few", "from a table"])
def test_gamma_draws_of_one_shape(x64, count):
    tails = np.geomspace(2.0**-64, 0.5, count)
    with jax.enable_x64(x64), imitating("gpu"):
        y = Prob(jnp.asarray(np.r_[tails, 1 - tails], float), jnp.asarray(np.r_[1 - tails, tails], float))
        for a in (1.0, 1.03, 2.5, 11.0, 300.0):
            low, high = np.split(np.asarray(gamma_table.one_shape_draws(jnp.asarray(a, float), y), float), 2)
            found = np.r_[sp.gammainc(a, low), sp.gammaincc(a, high)]
            assert_allclose(found, np.r_[tails, tails], rtol=2e-9 if x64 else 2e-3)


def test_many_gamma_draws_have_the_slope_of_the_quantile_in_its_shape():
    y = Prob.of(np.linspace(0.001, 0.999, 2**16))
    with imitating("gpu"):
        slope = jax.grad(lambda a: gamma_table.one_shape_draws(a, y).mean())(jnp.asarray(3.0))
    assert_allclose(
        slope, (sp.gammaincinv(3.001, y.p) - sp.gammaincinv(2.999, y.p)).mean() / 0.002, rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("b", "deepest"), [(1.01, 1e-19), (5.0, 1e-19), (80.0, 1e-19), (1e5, 1e-19), (5.0, 1e-60)]
)
def test_beta_quantiles_from_a_table_or_where_that_fails_from_a_search(b, deepest):
    rng = np.random.default_rng(0)
    a, tails = np.floor(np.geomspace(1, 1e9, 600)), rng.permutation(np.geomspace(deepest, 0.5, 600))
    upper = np.arange(600) % 2 == 0
    x = tabulated_beta_quantile(a, jnp.asarray(b), Prob.of(tails).flip_where(upper))
    # The smaller half of x has all its digits.
    below = np.where(x.p < 0.5, sp.betainc(a, b, x.p), sp.betaincc(b, a, x.q))
    above = np.where(x.p < 0.5, sp.betaincc(a, b, x.p), sp.betainc(b, a, x.q))
    assert_allclose(np.where(upper, above, below), tails, rtol=2e-8)
