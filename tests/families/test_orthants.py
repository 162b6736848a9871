"""Cdfs above two dimensions, and the errors that they and their wrappers report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pujax as pj
from pujax.core.accuracy import Estimate
from pujax.generic.copula import Marginal
from tests import orthants, own_models

LOADINGS, ANGLES = np.array([0.9, -0.6, 0.3, 0.8, 0.5]), np.array([0.0, 0.4, 1.0, 1.0, 2.6])
POINTS = np.array(
    [
        [0.3, 0.6, 0.5, 0.9, 0.7],
        [1e-9, 1e-7, 0.2, 1.0, 1e-3],
        [0.99, 0.9, 0.999, 0.95, 0.9],
        1 - 1e-9 * np.array([1, 2, 3, 0, 1]),
    ]
)
slow = pytest.mark.slow
# Traced, so that the coordinates at 1 stay in the integral.
cdf = jax.jit(lambda copula, u: copula.cdf(u, return_error=True))


def factor_matrix(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def assert_accurate(found, exact, tolerance=5e-3):
    (value, error), (inside, outside) = np.asarray(found), np.transpose(exact)
    scale, rounding = np.minimum(inside, outside), 4 * np.finfo(found[0].dtype).eps * inside
    assert (error <= tolerance * scale + rounding).all()
    assert (
        np.abs(value - inside) <= np.minimum(3 * error + 1e-5 * scale, tolerance * scale) + rounding
    ).all()


@pytest.mark.parametrize("df", [None, pytest.param(0.3, marks=slow), pytest.param(6.0, marks=slow)])
def test_both_tails_are_relatively_accurate(df):
    def check(corr, reference, argument):
        copula = pj.Gaussian(corr) if df is None else pj.StudentT(corr, df)
        assert_accurate(cdf(copula, POINTS), [reference(argument, u, df) for u in POINTS])

    check(factor_matrix(LOADINGS), orthants.one_factor, LOADINGS)
    check(np.cos(ANGLES[:, None] - ANGLES), orthants.rank_two, ANGLES)
    if df is None:
        check((-0.7) ** np.abs(np.arange(5)[:, None] - np.arange(5)), orthants.markov, -0.7)


def test_a_point_does_not_depend_on_its_companions():
    copula = pj.Gaussian(factor_matrix(LOADINGS))
    assert cdf(copula, POINTS)[0][0] == cdf(copula, POINTS[[1, 1, 1, 0]])[0][3]


def test_an_empty_event_has_no_mass_and_no_error():
    assert_allclose(cdf(pj.Gaussian(1.25 * np.eye(5) - 0.25), np.full((4, 5), 0.4)), 0, atol=1e-300)


@slow
def test_many_dimensions_in_float32():
    loadings = np.linspace(-0.3, 0.9, 30)
    points = np.float32([np.full(30, 0.3), np.full(30, 0.9999)])
    with jax.enable_x64(False):
        found = cdf(pj.Gaussian(factor_matrix(loadings)), points)
    assert_accurate(found, [orthants.one_factor(loadings, u) for u in points.astype(float)])


@slow
def test_gradients_inside_and_near_the_top():
    points = np.array([[0.3, 0.6, 0.5, 1.0], [0.999, 0.9995, 0.9999, 0.999]])

    def logit(point, change):
        scaled = LOADINGS[:4] * (1 + change[0])
        corr = jnp.where(np.eye(4), 1.0, jnp.outer(scaled, scaled))
        return jax.scipy.special.logit(pj.Gaussian(corr).cdf(point ** (1 + change[1])))

    def exact(point, change):
        return special.logit(orthants.one_factor(LOADINGS[:4] * (1 + change[0]), point ** (1 + change[1]))[0])

    slopes = jax.jit(jax.grad(logit, 1))
    for point in points:
        differences = [(exact(point, step) - exact(point, -step)) / 2e-4 for step in 1e-4 * np.eye(2)]
        assert_allclose(slopes(point, np.zeros(2)), differences, atol=0.03)


@slow
def test_three_dimensions_with_jumps_and_kinks():
    for angles in ([0.0, 0.4, 2.6], [0.0, np.pi, 1.0], [0.0, 1.4, -1.4]):
        angles, points = np.array(angles), np.array([[0.6, 0.7, 0.5], [0.02, 0.99, 0.03], *POINTS[2:, :3]])
        copula = pj.Gaussian(np.cos(angles[:, None] - angles))
        assert_accurate(cdf(copula, points), [orthants.rank_two(angles, u) for u in points], 2e-3)


@slow
def test_wrappers_pass_the_error_on():
    inner, u = pj.Gaussian(factor_matrix(LOADINGS[:4])), POINTS[:1, :4]
    flip = np.array([True, False, True, False])
    patchwork = pj.Patchwork(np.arange(2.0)[:, None] * np.ones(4), inner)
    value, error = cdf(pj.Rotated(inner, flip), u)
    assert_accurate((value, error), [orthants.one_factor(np.where(flip, -1, 1) * LOADINGS[:4], u[0])])
    assert error > 0
    value, error = cdf(patchwork, u / 2)
    assert_accurate((2 * value, 2 * error), [orthants.one_factor(LOADINGS[:4], u[0])])
    assert error > 0


class Rough(own_models.FGM):
    """Every derivative is uncertain by 1 %."""

    def is_approximate(self, given):
        return True

    def block_estimate(self, u, given):
        log, error = super().block_estimate(u, given)
        return Estimate(log, error + 0.01)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda rough: Marginal(rough, (1, 0)),
        lambda rough: pj.Rotated(rough, (True, False)),
        lambda rough: pj.Patchwork([[0, 0], [1, 1]], [rough, Rough(0.1)]),
        lambda rough: pj.MixingMatrix([[0.5]], rough),
    ],
    ids=["marginal", "rotated", "patchwork", "matrix"],
)
def test_a_rough_part_makes_its_wrapper_warn(wrap):
    with pytest.warns(pj.AccuracyWarning, match="estimated error of 0.01"):
        wrap(Rough(0.5)).logpdf([0.7, 0.8])


def test_a_rotated_cdf_warns_only_where_it_cancels():
    copula = pj.Rotated(own_models.FGM(0.5), (True, True))
    assert copula.cdf([1e-3, 2e-3]) == pytest.approx(2e-6 * (1 + 0.5 * 0.999 * 0.998))
    with pytest.warns(pj.AccuracyWarning):
        copula.cdf([1e-9, 2e-9])
    value, error = copula.cdf([1e-9, 2e-9], return_error=True)
    assert abs(value - 3e-18) <= error < 1e-14
    assert pj.Rotated(pj.Comonotone(2), (True, False)).cdf([0.3, 0.4]) == pytest.approx(0, abs=1e-15)


@slow
def test_a_rotated_gaussian_mixture_keeps_its_digits():
    mixture = pj.GaussianMixture([0.4, 0.6], np.zeros((2, 3)), [factor_matrix(LOADINGS[:3])] * 2)
    u = np.array([[1e-9, 1e-7, 0.2]])
    assert_accurate(
        cdf(pj.Rotated(mixture, [1, 1, 0]), u), [orthants.one_factor(LOADINGS[:3] * [1, 1, -1], u[0])]
    )
