import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as sp

from pujax.numerics.probability import Prob
from pujax.numerics.special.inversion import beta_quantile, gamma_quantile

N = 3000


def log_uniform(rng, low, high, size=N):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def both_tails(rng, depth, size=N):
    tail, upper = np.exp(-log_uniform(rng, np.log(2), depth, size)), rng.random(size) < 0.5
    return Prob(np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail))


def scipy_gamma_quantile(a, y):
    return np.where(y.p < y.q, sp.gammaincinv(a, y.p), sp.gammainccinv(a, y.q))


@pytest.mark.parametrize(("low", "high"), [(1e-4, 1), (0.5, 10), (10, 1e5)])
@pytest.mark.parametrize(("depth", "tolerance"), [(12, 1e-10), (690, 1e-7)])
def test_gamma_quantile(low, high, depth, tolerance):
    rng = np.random.default_rng(0)
    a, y = log_uniform(rng, low, high), both_tails(rng, depth)
    assert_allclose(gamma_quantile(a, y), scipy_gamma_quantile(a, y), rtol=tolerance, atol=1e-290)


def test_gamma_quantile_of_a_huge_shape_is_normal():
    y = both_tails(np.random.default_rng(1), 30)
    score = (gamma_quantile(np.full(N, 1e18), y) - 1e18) / 1e9
    assert_allclose(score, np.where(y.p < y.q, sp.ndtri(y.p), -sp.ndtri(y.q)), atol=1e-6)


@pytest.mark.parametrize("a", [0.01, 0.6, 7.5])
def test_one_shape_for_many_probabilities(a):
    y = both_tails(np.random.default_rng(2), 20, 10_000)
    assert_allclose(gamma_quantile(a, y), scipy_gamma_quantile(a, y), rtol=1e-9, atol=1e-290)


@pytest.mark.parametrize(("low", "high"), [(1e-3, 1), (1e-2, 1e4), (1, 50), (50, 1e5)])
def test_beta_quantile(low, high):
    rng = np.random.default_rng(3)
    a, b, y = log_uniform(rng, low, high), log_uniform(rng, low, high), both_tails(rng, 200)
    x = jax.tree.map(np.asarray, beta_quantile(a, b, y))
    a, b, small = np.where(x.p < x.q, a, b), np.where(x.p < x.q, b, a), np.minimum(x.p, x.q)
    lower, upper = sp.betainc(a, b, small), sp.betaincc(a, b, small)
    representable = small > 1e-300
    assert not np.isnan(small).any()
    found = np.where(x.p < x.q, [lower, upper], [upper, lower])
    assert_allclose(found[:, representable], np.array([y.p, y.q])[:, representable], rtol=1e-10)


@pytest.mark.parametrize(
    ("x64", "tolerance"), [(True, 1e-10), pytest.param(False, 1e-4, marks=pytest.mark.slow)]
)
def test_beta_quantile_with_one_huge_shape(x64, tolerance):
    rng = np.random.default_rng(4)
    a, b, y = log_uniform(rng, 1e16, 1e20), log_uniform(rng, 1, 100), both_tails(rng, 25)
    with jax.enable_x64(x64):
        x = beta_quantile(a, b, y)
    assert_allclose(x.q * a, scipy_gamma_quantile(b, y.flip()), rtol=tolerance)


@pytest.mark.slow
def test_gamma_quantile_in_float32():
    rng = np.random.default_rng(5)
    a, y = log_uniform(rng, 0.3, 1e4), both_tails(rng, 12)
    with jax.enable_x64(False):
        x = gamma_quantile(a, y)
    assert x.dtype == jnp.float32
    assert_allclose(x, scipy_gamma_quantile(a, y), rtol=3e-5)


def test_the_ends_and_nan():
    y, shape = Prob.of(np.resize([0, 1, np.nan], N)), np.resize([0.5, 3.0], N)
    assert_allclose(gamma_quantile(shape, y), np.resize([0, np.inf, np.nan], N))
    assert_allclose(beta_quantile(shape, shape, y).p, y.p)


@pytest.mark.parametrize(
    ("ours", "reference", "points"),
    [
        (lambda v: gamma_quantile(v[0], Prob.of(v[1])), sp.gammaincinv, [(0.3, 0.2), (0.3, 0.9), (4.0, 0.7)]),
        pytest.param(
            lambda v: beta_quantile(v[0], v[1], Prob.of(v[2])).p,
            sp.betaincinv,
            [(0.5, 3.0, 0.2), (9.0, 2.0, 0.8)],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_gradients(ours, reference, points):
    gradient = jax.jit(jax.grad(ours))
    for point in map(np.array, points):
        expected = [(reference(*point + h) - reference(*point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
        assert_allclose(gradient(point), expected, rtol=1e-6)
