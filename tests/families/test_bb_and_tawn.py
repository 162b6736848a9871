"""BB1, BB7 and Tawn against their textbook cdfs, differentiated in high precision."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fitting
import pujax as pj
from tests.extras import optional

mp = optional("mpmath")


def bb1(u, v, theta, delta):
    return (1 + ((u**-theta - 1) ** delta + (v**-theta - 1) ** delta) ** (1 / delta)) ** (-1 / theta)


def bb7(u, v, theta, delta):
    a, b = 1 - (1 - u) ** theta, 1 - (1 - v) ** theta
    return 1 - (1 - (a**-delta + b**-delta - 1) ** (-1 / delta)) ** (1 / theta)


def tawn(u, v, theta, psi1, psi2):
    norm = ((-psi1 * mp.log(u)) ** theta + (-psi2 * mp.log(v)) ** theta) ** (1 / theta)
    return u ** (1 - psi1) * v ** (1 - psi2) * mp.exp(-norm)


CDFS = {pj.BB1: bb1, pj.BB7: bb7, pj.Tawn: tawn}
# A moderate case, then strong dependence and the ends of the ranges. All are exact in float32.
PARAMETERS = {
    pj.BB1: [(0.75, 1.5), (7.0, 7.0), (2.0, 1.0), (2**-10, 3.0), (30.0, 1.0)],
    pj.BB7: [(1.75, 1.25), (20.0, 25.0), (1.0, 3.0), (6.0, 2**-10), (30.0, 0.5)],
    pj.Tawn: [(2.5, 0.375, 0.75), (40.0, 1.0, 1.0), (40.0, 1.0, 0.5), (1.0, 0.5, 1.0), (3.0, 0.0, 0.5)],
}
KEY = jax.random.key(0)
slow = pytest.mark.slow
families = pytest.mark.parametrize("family", list(CDFS))
precisions = pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])


def points(x64):
    edge = 1e-12 if x64 else 2.0**-23
    levels = [1e-12, 3e-12, 0.3, 0.3125, 1 - 2 * edge, 1 - edge]
    pairs = [*itertools.combinations_with_replacement(levels, 2), (0.9, 0.2), (1 - edge, 1e-12)]
    return np.array(pairs, np.float64 if x64 else np.float32)


@functools.cache
def derivative(family, arguments, axes):
    """Forward differences, which stay in range at a closed end."""
    if not axes:
        return CDFS[family](*arguments)
    step = mp.mpf(2) ** -100
    moved = tuple(x + step * (k == axes[0]) for k, x in enumerate(arguments))
    return (derivative(family, moved, axes[1:]) - derivative(family, arguments, axes[1:])) / step


def exact(family, parameters, u, *axes):
    """The cdf's derivative in `axes`, of which 0 and 1 are u and v. It is right down to about 1e-100."""
    # BB7 takes (1 − u)^θ from 1.
    with mp.workdps(200 + 12 * int(parameters[0]) * (family is pj.BB7)):
        rows = [tuple(map(mp.mpf, (*point, *parameters))) for point in u.tolist()]
        return np.array([float(derivative(family, row, axes)) for row in rows])


@families
@precisions
def test_cdf_and_density(family, x64):
    u = points(x64)
    for parameters in PARAMETERS[family]:
        with jax.enable_x64(x64):
            cdf, logpdf = map(np.asarray, (family(*parameters).cdf(u), family(*parameters).logpdf(u)))
        assert_allclose(cdf, exact(family, parameters, u), rtol=1e-13 if x64 else 3e-5)
        density = exact(family, parameters, u, 0, 1)
        known = density > 1e-80
        assert_allclose(logpdf[known], np.log(density[known]), rtol=0, atol=2e-12 if x64 else 3e-4)
        assert np.all((logpdf[~known] < -180) & np.isfinite(logpdf[~known]))


@families
@precisions
def test_conditionals(family, x64):
    u = points(x64)
    # In the top corner the last digit of a point matters.
    rtol = (1e-11 if x64 else 3e-4) + 2 * np.finfo(u.dtype).epsneg / (1 - u[:, 0])
    for parameters in PARAMETERS[family]:
        with jax.enable_x64(x64):
            levels = np.asarray(family(*parameters).rosenblatt(u))[:, 1]
        expected = exact(family, parameters, u, 0)
        np.testing.assert_array_less(np.abs(levels - expected), rtol * expected + 1e-20)


@slow
@families
@precisions
def test_scores(family, x64):
    u, scores = (
        points(x64),
        jax.jit(jax.vmap(jax.grad(lambda copula, point: copula.logpdf(point)), (None, 0))),
    )
    for parameters in PARAMETERS[family]:
        with jax.enable_x64(x64):
            found = np.array(jax.tree.leaves(scores(family(*parameters), u)))
        assert np.isfinite(found).all()
        density = exact(family, parameters, u, 0, 1)
        for k, score in enumerate(found):
            slope = exact(family, parameters, u, 0, 1, 2 + k)
            known, error = (density > 1e-80) & (np.abs(slope) < 1e15 * density), 1e-11 if x64 else 2e-3
            assert_allclose(score[known], slope[known] / density[known], rtol=error, atol=error)


@slow
@families
@precisions
def test_conditional_quantiles(family, x64):
    w = np.array(list(itertools.product([1e-12, 1e-4, 0.4, 0.999], [1e-12, 1e-3, 0.5, 0.999])))
    # The first quantile is below 1e-17, where the search ends in float32.
    w = w if x64 else w[1:]
    for parameters in PARAMETERS[family]:
        with jax.enable_x64(x64):
            u = np.asarray(family(*parameters).inverse_rosenblatt(w), float)
        # The exact quantile lies this close to the one found, up to the error of the conditional cdf.
        nudge = np.outer((1e-9 if x64 else 2e-3) * np.minimum(u[:, 1], 1 - u[:, 1]), [0, 1])
        nudge += np.outer(u[:, 1], [0, 1e-15 if x64 else 3e-7])
        slack = 1 if x64 else 1 + 5e-5
        assert np.all(exact(family, parameters, u - nudge, 0) < w[:, 1] * slack)
        assert np.all(exact(family, parameters, np.minimum(u + nudge, 1 - 1e-16), 0) > w[:, 1] / slack)


def kendall_tau(family, theta, *rest):
    if family is pj.BB1:
        return 1 - 2 / (rest[0] * (theta + 2))
    if family is pj.BB7:
        # Genest and MacKay's 1 + 4 ∫ φ / φ′, with a = 1 − (1 − t)^θ.
        def ratio(t):
            log_a = np.log1p(-((1 - t) ** theta))
            return np.exp(log_a) * np.expm1(rest[0] * log_a) / (theta * rest[0] * (1 - t) ** (theta - 1))

        return 1 + 4 * integrate.quad(ratio, 0, 1 - 1e-7)[0]

    def by_pickands(t):
        """t (1 − t) A″ / A."""
        a, b = rest[0] * (1 - t), rest[1] * t
        norm = (a**theta + b**theta) ** (1 / theta)
        return (theta - 1) * (a * b / norm**2) ** theta * norm / (t * (1 - t) * (1 - a - b + norm))

    return integrate.quad(by_pickands, 0, 1, points=[rest[0] / sum(rest)])[0]


@slow
@families
@precisions
def test_draws_have_uniform_margins_and_the_right_tau(family, x64):
    for parameters in PARAMETERS[family]:
        with jax.enable_x64(x64):
            u = np.asarray(family(*parameters).sample(KEY, 20_000))
        assert stats.kstest(u[:, 1], "uniform").pvalue > 1e-3
        assert stats.kendalltau(*u.T)[0] == pytest.approx(kendall_tau(family, *parameters), abs=0.015)


@slow
@families
@precisions
def test_gradients_of_draws(family, x64):
    def mean_product(copula):
        return copula.sample(KEY, 1000).prod(1).mean()

    slopes = jax.jit(jax.grad(mean_product))
    for parameters in PARAMETERS[family]:
        with jax.enable_x64(x64):
            found = np.array(jax.tree.leaves(slopes(family(*parameters))))
        assert np.isfinite(found).all()
        for k, value in enumerate(parameters):
            if value == 0 and k == 2:
                continue  # Tawn's mass then moves in a layer at the edge that is thinner than rounding.
            step = -1e-7 if family is pj.Tawn and k and value else 1e-7
            moved = family(*parameters[:k], value + step, *parameters[k + 1 :])
            expected = (mean_product(moved) - mean_product(family(*parameters))) / step
            assert_allclose(
                found[k], expected, rtol=1e-3, atol=1e-7 if x64 else 1e-5, err_msg=f"{parameters} {k}"
            )


@slow
@families
def test_kendall_tau(family):
    for parameters in PARAMETERS[family]:
        assert_allclose(family(*parameters).kendall_tau(), kendall_tau(family, *parameters), atol=1e-4)


@pytest.mark.parametrize(
    ("family", "parameters", "limits"),
    [
        (pj.BB1, (0.5, 3.0), (2 ** (-1 / 1.5), 2 - 2 ** (1 / 3))),
        (pj.BB1, (2.0, 1.0), (2**-0.5, 0.0)),
        (pj.BB7, (3.0, 0.5), (0.25, 2 - 2 ** (1 / 3))),
        (pj.Tawn, (2.0, 0.3, 0.4), (0.0, 0.2)),
        (pj.Tawn, (2.0, 0.0, 0.0), (0.0, 0.0)),
    ],
)
def test_tail_dependence(family, parameters, limits):
    assert_allclose(family(*parameters).tail_dependence(), limits, atol=1e-15)


@families
@pytest.mark.parametrize("upper", list(itertools.product((False, True), repeat=2)))
def test_tail_function_is_the_limit_in_each_corner(family, upper):
    with mp.workdps(200):
        parameters, t, sides = PARAMETERS[family][0], mp.mpf(10) ** -60, (0.5, 2.0)
        u, v = (1 - t * side if top else t * side for side, top in zip(sides, upper, strict=True))
        below = CDFS[family](u, v, *map(mp.mpf, parameters))
        mass = [[below, u - below], [v - below, 1 - u - v + below]][upper[0]][upper[1]]
    assert_allclose(family(*parameters).tail_function(*jnp.array(sides), upper), float(mass / t), atol=1e-13)


@slow
@families
def test_a_fit_recovers_the_parameters(family):
    truth = PARAMETERS[family][0]
    start = pj.Tawn(1.5) if family is pj.Tawn else family(1.0, 1.0)
    result = fitting.fit(start, family(*truth).sample(KEY, 20_000))
    assert result.converged
    for (name, estimate), value in zip(result.parameters.items(), truth, strict=True):
        assert abs(estimate - value) < 4 * result.standard_errors()[name] < 0.15 * value


@pytest.mark.parametrize(
    ("family", "parameters", "name"),
    [
        (pj.BB1, (0.0, 2.0), "theta"),
        (pj.BB1, (1.0, 0.9), "delta"),
        (pj.BB1, ([1.0, 2.0], 2.0), "theta"),
        (pj.BB7, (0.9, 1.0), "theta"),
        (pj.BB7, (2.0, 0.0), "delta"),
        (pj.Tawn, (2.0, -0.1), "psi1"),
        (pj.Tawn, (2.0, 1.0, 1.1), "psi2"),
    ],
)
def test_invalid_parameters(family, parameters, name):
    with pytest.raises(ValueError, match=name):
        family(*parameters)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "build", [lambda: pj.BB1(1e-7, 2.0), lambda: pj.BB7(2.0, 1e-5), lambda: pj.Tawn(2.0)]
)
def test_losses_beyond_the_last_digit_of_u_have_their_density(build, x64):
    """Each has 1 − C → ‖1 − u‖₂ in the top corner, and so the density p q / (p² + q²)^(3/2)."""
    x = np.array([[10.0, 9.5], [7.0, 7.25]])
    tails = stats.norm.sf(x)
    want = np.log(tails.prod(1) / np.linalg.norm(tails, axis=1) ** 3) + stats.norm.logpdf(x).sum(1)
    with jax.enable_x64(x64):
        assert_allclose(pj.Joint(build(), pj.margins.Normal()).logpdf(x), want, atol=1e-3)


def test_the_slope_of_bb7s_cdf_in_the_top_corner():
    # There 1 − C is the θ-norm of 1 − u, whose slope on the diagonal is 2^(1/θ − 1).
    slope = jax.grad(pj.BB7(2.0, 0.9).cdf)(np.full(2, 1 - 2.0**-50))
    assert_allclose(slope, 2**-0.5, rtol=1e-9)
