"""Numbers below the smallest normal one, which a CPU's compiled arithmetic takes for zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pujax as pj
from pujax import margins
from pujax.numerics import elementary

SMALL = 1e-320
on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU's points are not extrapolated")


@pytest.mark.parametrize("size", [20, 2000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logarithm(dtype, size):
    info = np.finfo(dtype)
    x = np.geomspace(float(info.smallest_subnormal), 4 * float(info.tiny), size).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        assert_allclose(elementary.log(x), np.log(x.astype(float)), rtol=3 * info.eps)


@pytest.mark.parametrize(
    ("margin", "law", "methods"),
    [
        (margins.LogNormal(0, 30), stats.lognorm(30), ["cdf"]),
        (margins.Gamma(0.1, 100), stats.gamma(0.1), ["cdf", "logpdf"]),
        (margins.Weibull(0.1, 100), stats.weibull_min(0.1), ["cdf", "logpdf"]),
        (margins.Weibull(20), stats.weibull_min(20), ["ppf", "isf"]),
        (margins.Normal(), stats.norm(), ["ppf", "isf"]),
        (margins.Pareto(20), stats.pareto(20), ["isf"]),
    ],
)
def test_margins(margin, law, methods):
    """A large scale makes even a normal x underflow. That far out, it only multiplies x^shape."""
    x, scale = np.array([SMALL, 1e-307]), float(getattr(margin, "scale", 1))
    for method in methods:
        want, factor = getattr(law, method)(x), scale**-0.1
        want = want + np.log(factor) if method == "logpdf" else want * factor
        assert_allclose(getattr(margin, method)(x), want, rtol=1e-11)


def test_the_weibull_quantile_in_float32():
    p = np.array([1e-42, 1e-20, 1e-9, 1e-7, 1e-4, 0.4, 0.9], np.float32)
    with jax.enable_x64(False):
        for method in ("ppf", "isf"):
            want = getattr(stats.weibull_min(4), method)(p.astype(float))
            assert_allclose(getattr(margins.Weibull(4), method)(p), want, rtol=1e-5)


def test_the_lognormal_density():
    want = stats.norm(0, 30).logpdf(np.log(SMALL)) - np.log(SMALL)
    assert_allclose(margins.LogNormal(0, 30).logpdf(SMALL), want, rtol=1e-13)


def test_the_student_quantile():
    df = 30.0
    log_scale = (df / 2 - 1) * np.log(df) - special.betaln(df / 2, 0.5)
    assert_allclose(margins.StudentT(df).isf(SMALL), np.exp((log_scale - np.log(SMALL)) / df), rtol=1e-11)


def test_what_cannot_be_reached_is_nan():
    class Root(margins.Margin):
        support = (0.0, 1.0)

        def point_cdf(self, x):
            return jnp.sqrt(x)

    assert np.isnan([Root().ppf(SMALL), margins.SciPy(stats.norm()).isf(SMALL)]).all()
    assert not np.isinf(Root().logpdf(SMALL))


def clayton(u):
    logs = np.log(u)
    log_sum = np.logaddexp(*(-2 * logs.T))
    return np.log(3) - 3 * logs.sum(-1) - 2.5 * (log_sum + np.log1p(-np.exp(-log_sum)))


@on_a_cpu
def test_a_density_is_extrapolated_or_warns():
    u = np.array([[SMALL, 0.3], [SMALL, 3 * SMALL], [0.3, 0.4]])
    assert_allclose(pj.Clayton(2.0).logpdf(u), clayton(u), rtol=1e-12)
    # The ray from this point crosses the diagonal, where the log-density bends.
    u[0, 1] = 1e-290
    with pytest.warns(pj.AccuracyWarning, match="1 of 3 points"):
        pj.Clayton(2.0).logpdf(u)


def test_a_traced_density_owns_to_its_error():
    u = np.array([[SMALL, 0.3], [0.3, 0.4]])
    value, error = jax.jit(lambda u: pj.Clayton(2.0).logpdf(u, return_error=True))(u)
    assert_allclose(value, clayton(np.maximum(u, np.finfo(float).tiny)))
    assert error.tolist() == [np.inf, 0]
