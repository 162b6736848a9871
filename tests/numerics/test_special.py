import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as sp

from pujax.numerics.probability import Prob
from pujax.numerics.special import gamma_beta as special
from tests.extras import optional

mp = optional("mpmath")

N = 600


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(70):
        yield


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high), N))


def exact(function, *columns):
    return np.array([float(function(*map(mp.mpf, map(float, row)))) for row in zip(*columns, strict=True)])


def padded(*columns):
    """The columns repeated to the common length, so that one compilation serves every test."""
    return [np.resize(np.array(column, float), N) for column in columns]


def test_log_gamma_and_its_ratio():
    rng = np.random.default_rng(0)
    x, a = log_uniform(rng, 1e-8, 1e30), log_uniform(rng, 1e-3, 1e4)
    assert_allclose(special.log_gamma(x), sp.gammaln(x), rtol=1e-14, atol=1e-14)
    expected = exact(lambda x, a: mp.loggamma(x + a) - mp.loggamma(x), x, a)
    assert_allclose(special.log_gamma_ratio(x, a), expected, rtol=1e-13, atol=2e-14)


def test_a_large_binomial_coefficient_in_float32():
    with jax.enable_x64(False):
        value = special.log_gamma_ratio(1e7 + 1, 2.0) - np.log(2)
        assert value.dtype == jnp.float32
        assert_allclose(value, 31.54304, rtol=1e-6)


def test_kernels_do_not_cancel():
    rng = np.random.default_rng(1)
    a, b = log_uniform(rng, 1e-3, 1e30), log_uniform(rng, 1e-3, 1e3)
    x = np.abs(a + np.sqrt(a) * rng.normal(size=N) * 3)
    expected = exact(lambda a, x: a * mp.log(x) - x - mp.loggamma(a), a, x)
    assert_allclose(special.log_gamma_kernel(a, x), expected, rtol=1e-13, atol=1e-13)
    odds = b / a * log_uniform(rng, 1e-2, 1e2)
    expected = exact(
        lambda a, b, t: b * mp.log(t) - (a + b) * mp.log1p(t) - mp.log(mp.beta(a, b)), a, b, odds
    )
    value = special.log_beta_kernel(a, b, Prob(1 / (1 + odds), odds / (1 + odds)))
    assert_allclose(value, expected, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize(("low", "high"), [(1e-3, 0.05), (0.05, 30), (30, 1e5)])
def test_tails_match_scipy(low, high):
    rng = np.random.default_rng(2)
    a = log_uniform(rng, low, high)
    x = np.where(np.arange(N) % 2, a + rng.uniform(0, 5, N), sp.gammaincinv(a, rng.random(N)) + 1e-10)
    tails = special.log_gamma_tails(a, x).prob()
    assert_allclose([tails.p, tails.q], [sp.gammainc(a, x), sp.gammaincc(a, x)], rtol=2e-11)
    b = a * log_uniform(rng, 0.5, 1e4)
    point = Prob.of(1 - b / (x + b))
    expected = [sp.betainc(a, b, point.p), sp.betaincc(a, b, point.p)]
    tails = special.log_beta_tails(a, b, point).prob()
    assert_allclose([tails.p, tails.q], expected, rtol=2e-11)
    tails = special.log_beta_tails(b, a, point.flip()).prob()
    assert_allclose([tails.q, tails.p], expected, rtol=2e-11)


def test_gamma_tails_in_float32():
    rng = np.random.default_rng(5)
    a = log_uniform(rng, 0.1, 1e3).astype(np.float32)
    x = a + rng.uniform(0, 4, N).astype(np.float32)
    with jax.enable_x64(False):
        tails = special.log_gamma_tails(a, x).prob()
    assert_allclose(tails.q, sp.gammaincc(a.astype(float), x.astype(float)), rtol=1e-4)


def test_far_tails_keep_their_digits():
    a, x = [3.5, 1e3, 0.01, 50.0, 1e-3], [5000.0, 2.5, 700.0, 1e-300, 1e-200]
    tails = special.log_gamma_tails(*padded(a, x))
    lower = exact(lambda a, x: mp.log(mp.gammainc(a, 0, x, regularized=True)), a, x)
    upper = exact(lambda a, x: mp.log(mp.gammainc(a, x, mp.inf, regularized=True)), a, x)
    assert_allclose([tails.lower[:5], tails.upper[:5]], [lower, upper], rtol=1e-13, atol=1e-60)
    a, b, x = [2000.5, 7.0, 300.0], [3.25, 0.01, 400.0], [0.08, 1e-300, 0.01]
    *shapes, point = padded(a, b, x)
    expected = exact(lambda a, b, x: mp.log(mp.betainc(a, b, 0, x, regularized=True)), a, b, x)
    assert_allclose(special.log_beta_tails(*shapes, Prob.of(point)).lower[:3], expected, rtol=1e-13)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 2e-4)])
def test_a_beta_law_with_one_huge_shape_is_a_gamma_law(x64, tolerance):
    rng = np.random.default_rng(3)
    a, b = log_uniform(rng, 1e20, 1e30), log_uniform(rng, 0.5, 100)
    z = sp.gammaincinv(b, rng.uniform(0.01, 0.99, N))
    with jax.enable_x64(x64):
        tails = special.log_beta_tails(a, b, Prob.of(z / a).flip()).prob()
    assert_allclose([tails.p, tails.q], [sp.gammaincc(b, z), sp.gammainc(b, z)], rtol=tolerance)


def test_huge_shapes():
    rng = np.random.default_rng(4)
    a = log_uniform(rng, 1e7, 1e18)
    x = a + np.sqrt(a) * rng.uniform(-2, 2, N)
    assert_allclose(np.exp(special.log_gamma_tails(a, x).lower), sp.gammainc(a, x), rtol=1e-10)
    a = np.round(log_uniform(rng, 1e7, 1e10))
    p = np.round((0.25 + rng.uniform(-0.4, 0.4, N) / np.sqrt(a)) * 2.0**40) / 2.0**40
    assert_allclose(
        np.exp(special.log_beta_tails(a, 3 * a, Prob.of(p)).lower), sp.betainc(a, 3 * a, p), rtol=1e-9
    )


def test_limits():
    tails = special.log_gamma_tails(*padded([2, 2, 2], [0, np.inf, np.nan])).prob()
    assert_allclose([tails.p[:3], tails.q[:3]], [[0, 1, np.nan], [1, 0, np.nan]])
    a, x = padded([5000, 2, 2, np.nan], [0.5, 0, 1, 0.5])
    assert_allclose(
        np.exp(special.log_beta_tails(a, a, Prob.of(x)).lower[:4]), [0.5, 0, 1, np.nan], rtol=1e-13
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "reference", "points"),
    [
        (
            lambda v: special.log_gamma_tails(*v).upper,
            lambda a, x: mp.log(mp.gammainc(a, x, mp.inf, regularized=True)),
            [(3.0, 1.5), (2.5, 40.0)],
        ),
        (
            lambda v: special.log_beta_tails(v[0], v[1], Prob.of(v[2])).lower,
            lambda a, b, x: mp.log(mp.betainc(a, b, 0, x, regularized=True)),
            [(4.0, 2.0, 0.25), (1.5, 30.0, 0.3)],
        ),
    ],
)
def test_first_and_second_derivatives(ours, reference, points):
    derivatives = jax.jit(jax.jacfwd(lambda v: (jax.grad(ours)(v),) * 2, has_aux=True))
    for point in points:
        hessian, gradient = derivatives(jnp.array(point))
        unit = np.eye(len(point), dtype=int)
        with mp.workdps(20):
            first = [float(mp.diff(reference, point, tuple(k))) for k in unit]
            second = [[float(mp.diff(reference, point, tuple(j + k))) for k in unit] for j in unit]
        assert_allclose(gradient, first, rtol=1e-10)
        assert_allclose(hessian, second, rtol=1e-8)
