"""The Archimedean families against their generators, differentiated in high precision."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import pujax as pj
from tests.extras import optional

mp = optional("mpmath")

GENERATORS = {
    pj.Clayton: (
        lambda a, t: (1 + a * t) ** (-1 / a) if 1 + a * t > 0 else mp.mpf(0),
        lambda a, u: (u**-a - 1) / a,
    ),
    pj.Gumbel: (lambda a, t: mp.exp(-(t ** (1 / a))), lambda a, u: (-mp.log(u)) ** a),
    pj.Frank: (
        lambda a, t: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
        lambda a, u: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
    ),
    pj.Joe: (lambda a, t: 1 - (-mp.expm1(-t)) ** (1 / a), lambda a, u: -mp.log1p(-((1 - u) ** a))),
}
THETAS = {
    pj.Clayton: [1e-9, 0.7, 5.0, 300.0, -0.4],
    pj.Gumbel: [1.0, 1 + 1e-9, 1.8, 80.0],
    pj.Frank: [1e-9, 3.0, 100.0, -3.0, -200.0],
    pj.Joe: [1.0, 1 + 1e-9, 2.5, 40.0],
}
FAMILIES = list(GENERATORS)
POINTS = np.array(
    [
        [0.3, 0.6, 0.5, 0.45],
        [0.71, 0.72, 0.715, 0.7],
        [1e-9, 3e-9, 2e-9, 1e-9],
        [1 - 1e-6, 1 - 2e-6, 1 - 3e-6, 1 - 1e-6],
        [0.9, 1e-4, 0.02, 0.999],
    ]
)
KEY = jax.random.key(0)
slow = pytest.mark.slow


def derivative(family, theta, order, point):
    """|ψ⁽ᵏ⁾| at the sum of the inverse generator over `point`."""
    psi, inverse = GENERATORS[family]
    # Frank's generator subtracts numbers that agree to about |θ| / 2 digits.
    with mp.workdps(50 + int(abs(theta)) // 2 * (family is pj.Frank)):
        total = sum(inverse(theta, mp.mpf(u)) for u in point)
        return abs(mp.diff(lambda t: psi(theta, t), total, order, h=total * 1e-18))


@mp.workdps(50)
def exact_logpdf(family, theta, point):
    theta = mp.mpf(theta)
    slopes = mp.fprod(derivative(family, theta, 1, [u]) for u in point)
    return mp.log(derivative(family, theta, len(point), point) / slopes)


def exact_cdf(family, theta, point):
    return derivative(family, mp.mpf(theta), 0, point)


def valid_thetas(family, dim):
    return [theta for theta in THETAS[family] if theta >= 0 or dim == 2]


@pytest.mark.parametrize("dim", [2, pytest.param(4, marks=slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_density_and_cdf(family, dim):
    points = POINTS[:, :dim]
    for theta in valid_thetas(family, dim):
        copula = family(theta, dim)
        logpdf = [float(exact_logpdf(family, theta, point)) for point in points]
        np.testing.assert_allclose(copula.logpdf(points), logpdf, rtol=1e-10, atol=1e-10, err_msg=str(theta))
        cdf = [float(exact_cdf(family, theta, point)) for point in points]
        np.testing.assert_allclose(copula.cdf(points), cdf, rtol=1e-11, atol=1e-300, err_msg=str(theta))


@slow
@pytest.mark.parametrize("family", FAMILIES)
def test_density_in_float32(family):
    points = POINTS[:, :2].astype(np.float32)
    for theta in np.float32(THETAS[family]).tolist():
        with jax.enable_x64(False):
            logpdf = family(theta).logpdf(points)
        exact = [float(exact_logpdf(family, theta, point)) for point in points.tolist()]
        np.testing.assert_allclose(logpdf, exact, rtol=2e-5, atol=1e-5 * (1 + abs(theta)), err_msg=str(theta))


@slow
@pytest.mark.parametrize("family", FAMILIES)
def test_density_in_114_dimensions(family):
    psi, inverse = GENERATORS[family]
    point = np.random.default_rng(0).uniform(0.3, 0.9, 114)
    with mp.workdps(80):
        # Cauchy's integral gives the 114th derivative from values on one circle.
        theta, turns = mp.mpf(2.5), mp.unitroots(600)
        total = sum(inverse(theta, mp.mpf(u)) for u in point)
        radius = min(total / 2, 100)

        def continued(t):
            return (1 + theta * t) ** (-1 / theta) if family is pj.Clayton else psi(theta, t)

        mean = mp.fsum(continued(total + radius * z) / z**114 for z in turns).real / len(turns)
        slopes = mp.fprod(abs(mp.diff(lambda u: inverse(theta, u), u)) for u in point)
        exact = mp.log(mean * mp.factorial(114) / radius**114 * slopes)
    np.testing.assert_allclose(family(2.5, 114).logpdf(point), float(exact), rtol=1e-10)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_at_independence_and_at_strong_dependence(family, dim):
    point = [0.2, 0.3, 0.25][:dim]
    slope = jax.jit(jax.grad(lambda theta: family(theta, dim).logpdf(point)))
    for theta in (0.0 if family in (pj.Clayton, pj.Frank) else 1.0, 90.0):
        with mp.workdps(50):
            step = mp.mpf(10) ** -13
            near, far = (exact_logpdf(family, theta + k * step, point) for k in (1, 2))
            np.testing.assert_allclose(slope(theta), float((far - near) / step), rtol=1e-9)
    if dim == 2 and family in (pj.Clayton, pj.Frank):
        assert slope(0.0) == pytest.approx(0.12 if family is pj.Frank else 0.124309, abs=1e-6)


@slow
@pytest.mark.parametrize("family", FAMILIES)
def test_rosenblatt_and_its_inverse(family):
    levels = np.array([[0.3, 0.6, 0.5], [1e-9, 1e-9, 0.2], [0.999, 0.9999, 1e-5], [0.5, 1 - 1e-9, 0.7]])
    for theta in valid_thetas(family, 3):
        points = np.asarray(family(theta, 3).inverse_rosenblatt(levels))
        with mp.workdps(50):
            a = mp.mpf(theta)
            exact = [
                [u[0]]
                + [derivative(family, a, k, u[: k + 1]) / derivative(family, a, k, u[:k]) for k in (1, 2)]
                for u in points
            ]
        np.testing.assert_allclose(np.array(exact, float), levels, rtol=1e-8, err_msg=str(theta))
        np.testing.assert_allclose(family(theta, 3).rosenblatt(points), levels, rtol=1e-8, err_msg=str(theta))


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
@pytest.mark.parametrize("family", FAMILIES)
def test_draws_follow_the_cdf_from_independence_to_strong_dependence(family, dim):
    for theta in valid_thetas(family, dim):
        draws = np.asarray(family(theta, dim).sample(KEY, 20_000))
        assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-4
        for point in POINTS[:2, :dim]:
            assert (draws <= point).all(1).mean() == pytest.approx(exact_cdf(family, theta, point), abs=0.014)


def test_frank_at_strong_dependence():
    draws = np.asarray(pj.Frank(100.0).sample(KEY, 20_000))
    assert pj.Frank(100.0).kendall_tau() == pytest.approx(0.960658, abs=1e-6)
    assert stats.kendalltau(*draws.T).statistic == pytest.approx(0.960658, abs=1e-3)
    assert pj.Frank(1e-6).kendall_tau() == pytest.approx(1e-6 / 9, rel=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_kendall_tau_matches_the_generator_integral(family):
    inverse = GENERATORS[family][1]
    for theta in (1.3, 2.0, 2.05, 7.0):

        def ratio(u, theta=theta):
            with mp.workdps(40):
                return float(inverse(theta, mp.mpf(u)) / mp.diff(lambda x: inverse(theta, x), u))

        assert family(theta).kendall_tau() == pytest.approx(1 + 4 * integrate.quad(ratio, 0, 1)[0], abs=1e-8)


@slow
@pytest.mark.parametrize("copula", [pj.Clayton(-0.6), pj.Clayton(4.0), pj.Frank(-7.0), pj.Joe(6.0)])
def test_spearman_rho_matches_a_midpoint_sum(copula):
    line = (np.arange(1000) + 0.5) / 1000
    grid = np.stack(np.meshgrid(line, line), -1)
    assert copula.spearman_rho() == pytest.approx(12 * np.mean(np.asarray(copula.cdf(grid))) - 3, abs=3e-6)


def test_tail_dependence():
    assert tuple(pj.Clayton(2.0).tail_dependence()) == pytest.approx((0.5**0.5, 0))
    assert tuple(pj.Clayton(-0.5).tail_dependence()) == (0, 0)
    assert tuple(pj.Joe(2.0).tail_dependence()) == pytest.approx((0, 2 - 2**0.5))


def test_clayton_at_minus_one_is_countermonotone():
    draws = pj.Clayton(-1.0).sample(KEY, 20_000)
    np.testing.assert_allclose(draws.sum(1), 1, atol=1e-12)
    with pytest.raises(pj.UnsupportedError, match="no density"):
        pj.Clayton(-1.0).logpdf([0.3, 0.7])


@pytest.mark.parametrize("family", [pj.Frank, pj.Joe])
def test_biased_gradient_of_discrete_frailties_is_refused(family):
    with pytest.raises(TypeError, match="qmc=True"):
        jax.eval_shape(jax.grad(lambda theta: family(theta, 3).sample(KEY, 10).sum()), 2.0)


@pytest.mark.parametrize(
    ("family", "theta", "dim"),
    [
        (pj.Clayton, -1.1, 2),
        (pj.Clayton, -0.1, 3),
        (pj.Frank, -1.0, 3),
        (pj.Gumbel, 0.9, 2),
        (pj.Joe, np.nan, 2),
    ],
)
def test_theta_out_of_range(family, theta, dim):
    with pytest.raises(ValueError, match="theta must lie in"):
        family(theta, dim)
