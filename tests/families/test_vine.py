"""Vines against the normal law with the same partial correlations, and against pyvinecopulib."""

import itertools
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pujax as pj
from pujax.core.intervals import interval_logliks
from pujax.families.archimedean.series import SeriesArchimedean
from pujax.families.vine import structure
from pujax.numerics.probability import Prob
from pujax.pu.copula import Construction
from tests.extras import optional
from tests.own_models import FGM

mpmath, vines = optional("mpmath"), optional("benchmarks.vines")
FAMILIES, random_vine = vines.FAMILIES, vines.random_vine

CORR = np.array([[1, 0.6, 0.3, 0.5], [0.6, 1, 0.4, 0.2], [0.3, 0.4, 1, -0.2], [0.5, 0.2, -0.2, 1]])
EDGES = [(0, 2), (2, 3), (1, 3), (0, 3, 2), (2, 1, 3), (1, 0, 2, 3)]
KEY = jax.random.key(0)
PAIR = pj.Gaussian(0.4)


def gaussian_vine(corr=CORR, edges=EDGES):
    def partial_correlation(edge):
        precision = np.linalg.inv(corr[np.ix_(edge, edge)])
        return -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])

    return pj.Vine({edge: pj.Gaussian(partial_correlation(edge)) for edge in edges})


def normal_logpdf(corr, u):
    z = stats.norm.ppf(u)
    return stats.multivariate_normal(cov=corr).logpdf(z) - stats.norm.logpdf(z).sum(-1)


def normal_mass(corr, lower, upper):
    law = stats.multivariate_normal(cov=corr, seed=0, abseps=1e-9, releps=1e-9, maxpts=300_000)
    return law.cdf(stats.norm.ppf(upper), lower_limit=stats.norm.ppf(lower))


def points(dim, n=64):
    return np.random.default_rng(dim).uniform(0.01, 0.99, (n, dim))


def test_a_gaussian_vine_is_the_normal_copula_far_into_the_tails():
    u = np.vstack([points(4, 62), [[1e-200, 0.5, 0.9, 1e-9], [1 - 1e-15, 1e-12, 0.3, 0.3]]])
    vine, expected = gaussian_vine(), normal_logpdf(CORR, u)
    assert_allclose(vine.logpdf(u), expected, rtol=1e-11)
    assert_allclose(jax.jit(lambda vine: vine.logpdf(u))(vine), expected, rtol=1e-11)


def test_the_rosenblatt_transform_follows_the_vines_order():
    vine, u = gaussian_vine(), points(4)
    order = list(vine.order)
    whitened = np.linalg.solve(np.linalg.cholesky(CORR[np.ix_(order, order)]), stats.norm.ppf(u[:, order]).T)
    assert order == [0, 2, 3, 1]
    assert_allclose(vine.rosenblatt(u)[:, order], stats.norm.cdf(whitened.T), atol=1e-13)
    assert_allclose(vine.inverse_rosenblatt(vine.rosenblatt(u)), u, atol=1e-11)
    assert pj.Vine({(2, 1): PAIR, (0, 1): PAIR, (3, 1): PAIR, (2, 3, 1): PAIR}).order == (0, 1, 2, 3)


@pytest.mark.parametrize(
    "names", [("gaussian", "clayton", "gumbel"), pytest.param((*FAMILIES,), marks=pytest.mark.slow)]
)
def test_densities_and_draws_agree_with_pyvinecopulib(names):
    vine, peer = random_vine(7, names, seed=3)
    draws = np.asarray(vine.sample(KEY, 1024))
    assert_allclose(vine.logpdf(draws), np.log(peer.pdf(np.asfortranarray(draws))), atol=1e-7)
    # In its order, the peer's transform must turn these draws into the very uniforms that made them.
    order = [int(axis) - 1 for axis in peer.order[::-1]]
    ordered, w = vine.marginal(order), points(7)
    assert ordered.order == tuple(range(7))
    theirs = peer.inverse_rosenblatt(np.asfortranarray(w))
    assert_allclose(ordered.inverse_rosenblatt(w[:, order]), theirs[:, order], atol=1e-7)
    assert stats.kstest(peer.rosenblatt(np.asfortranarray(draws)).ravel(), "uniform").pvalue > 1e-3


def test_a_program_gives_what_stepping_from_python_does():
    vine = random_vine(5, ("gaussian", "clayton"), seed=1)[0]
    draws, logs = jax.jit(lambda vine: (vine.sample(KEY, 64), vine.logpdf(points(5))))(vine)
    assert_allclose(draws, vine.sample(KEY, 64), rtol=1e-12)
    assert_allclose(logs, vine.logpdf(points(5)), rtol=1e-11)


def test_a_vine_is_freed_and_the_next_one_has_its_own_steps():
    for rho in (0.2, 0.5, -0.4):
        vine = pj.Vine({(0, 1): pj.Gaussian(rho), (1, 2): pj.Independence(2)})
        assert_allclose(vine.logpdf(points(3)), normal_logpdf([[1, rho], [rho, 1]], points(3)[:, :2]))
        alive = weakref.ref(vine)
        del vine
        assert alive() is None


def test_a_program_does_not_grow_with_the_number_of_pairs():
    def loops(dim):
        vine = random_vine(dim, ("clayton",))[0]
        return str(jax.make_jaxpr(lambda u: vine.logpdf(u))(points(dim))).count(" exp ")

    assert loops(12) == loops(4) > 0


@pytest.mark.slow
def test_asymmetric_pairs_of_any_kind_keep_their_axes():
    matrix = pj.MatrixCopula([pj.BSpline(5, 2), pj.Binomial(4)], np.random.default_rng(0).normal(size=(5, 4)))
    first, last = pj.Rotated(pj.Tawn(2.5, 0.4, 0.9), (True, False)), FGM(0.8)
    vine, u = pj.Vine({(1, 0): first, (2, 1): matrix, (0, 2, 1): last}), points(3)

    def slope(pair, u, axis):
        step = 1e-6 * np.eye(2)[axis]
        return (pair.cdf(u + step) - pair.cdf(u - step)) / 2e-6

    inner = np.stack([slope(first, u[:, [1, 0]], 0), slope(matrix, u[:, [2, 1]], 1)], 1)
    expected = first.logpdf(u[:, [1, 0]]) + matrix.logpdf(u[:, [2, 1]]) + last.logpdf(inner)
    assert_allclose(vine.logpdf(u), expected, atol=1e-6)
    assert_allclose(jax.jit(lambda vine: vine.logpdf(u))(vine), vine.logpdf(u), atol=1e-12)
    assert_allclose(vine.rosenblatt(vine.inverse_rosenblatt(u)), u, atol=1e-9)


@pytest.mark.slow
def test_a_table_of_splines_has_the_conditionals_of_its_matrix():
    matrix = pj.MatrixCopula(pj.BSpline(7), 3 * np.random.default_rng(1).normal(size=(7, 7)))
    u = Prob.from_logit(jnp.asarray(np.random.default_rng(2).normal(0, 7, (2, 64))))
    levels = jax.jit(Construction.block_rosenblatt)(matrix, u)
    quick, back = jax.jit(
        lambda m: (m.block_rosenblatt(u), m.block_inverse_rosenblatt(m.block_rosenblatt(u)))
    )(matrix)
    assert_allclose(quick.p, levels.p, rtol=1e-6)
    assert_allclose(back.logit(), u.logit(), atol=1e-8)


@pytest.mark.parametrize("family", [pj.Gumbel, pj.Joe])
def test_the_closed_forms_of_a_pair_agree_with_the_series(family):
    u = Prob.from_logit(
        jnp.asarray(np.random.default_rng(0).normal(size=(2, 256)) * np.geomspace(1, 30, 256))
    )

    @jax.jit
    def both(pair):
        series = (
            SeriesArchimedean._extend(pair, u[:1], u[1:])[0],
            SeriesArchimedean.block_rosenblatt(pair, u)[1],
        )
        closed = pair.block_inverse_rosenblatt(u)[1], pair.block_rosenblatt(u)[1]
        logs = pair.block_log_partial(u, (True, True)), pair.block_logpdf(u)
        return [
            jnp.stack([*(jnp.clip(x.logit(), -600, 600) for x in two), log])
            for two, log in zip((series, closed), logs, strict=True)
        ]

    for theta in (1.0, 1 + 1e-9, 1.02, 1.7, 6.0, 300.0):
        assert_allclose(*both(family(theta)), rtol=1e-11, atol=1e-11)


@pytest.mark.slow
def test_the_cdf_knows_its_error_in_the_middle_and_in_both_corners():
    u = np.array(
        [
            [0.3, 0.4, 0.5, 0.6],
            [0.9] * 4,
            [0.3, 1, 1, 0.4],
            [0.5, 0.5, 1e-4, 0.5],
            [0.999, 0.9999, 0.995, 0.999],
        ]
    )
    value, error = map(np.asarray, gaussian_vine().cdf(np.vstack([u, [[1 - 1e-9] * 4]]), return_error=True))
    expected = normal_mass(CORR, np.zeros(4), u)
    assert (np.abs(value[:-1] - expected) < 2 * error[:-1] + 1e-3 * np.minimum(expected, 1 - expected)).all()
    assert (error < 5e-3 * np.minimum(value, 1 - value)).all()
    # So far out the normal law's axes hardly ever exceed together.
    assert 0.99 < (1 - value[-1]) / 4e-9 < 1.001


@pytest.mark.slow
def test_the_cdf_follows_a_late_axis_into_a_dependent_tail():
    theta, u = 2.0, [[0.5, 0.5, 1e-7], [1 - 1e-7] * 3, [1e-5, 2e-5, 1e-5]]
    # Clayton's copula is a vine of Clayton pairs.
    vine = pj.Vine(
        {(0, 1): pj.Clayton(theta), (1, 2): pj.Clayton(theta), (0, 2, 1): pj.Clayton(theta / (1 + theta))}
    )
    expected = ((np.array(u) ** -theta).sum(1) - 2) ** (-1 / theta)
    assert (np.abs(vine.cdf(u) - expected) < 5e-3 * np.minimum(expected, 1 - expected)).all()
    tails = pj.tail_concentration(vine, 0.001)
    assert_allclose(tails.lower[0, 1:], (2 - 0.001**theta) ** (-1 / theta), atol=0.01)
    assert_allclose(tails.upper[0, 1:], 0.003, atol=3e-4)


@pytest.mark.slow
def test_rows_may_mix_points_intervals_and_missing_values():
    lower = np.array([[0.0, 0.7, 0.2, 0.0], [0.3, 0.0, 0.6, 0.8], [0.3, 0.4, 0.6, 0.8], [0.3, 0.2, 0.0, 0.0]])
    upper = np.array([[0.4, 1.0, 0.5, 0.9], [0.3, 1.0, 0.6, 0.8], [0.3, 0.4, 0.6, 0.8], [0.3, 0.9, 1.0, 1.0]])
    log, error = jax.jit(interval_logliks, static_argnums=3)(gaussian_vine(), lower, upper, (True,) * 4)
    kept = [0, 2, 3]
    expected = [
        np.log(normal_mass(CORR, lower[0], upper[0])),
        normal_logpdf(CORR[np.ix_(kept, kept)], upper[1, kept]),
        normal_logpdf(CORR, upper[2]),
        np.log(integrate.quad(lambda v: np.exp(normal_logpdf(CORR[:2, :2], [0.3, v])), 0.2, 0.9)[0]),
    ]
    assert (np.abs(log - np.array(expected)) < 2 * error + 1e-10).all()
    assert error.max() < 2e-3
    assert error[2] == 0


@pytest.mark.parametrize("given", [{1: 0.99}, pytest.param({0: 0.99, 1: 0.9}, marks=pytest.mark.slow)])
def test_conditional_draws_have_the_normal_regression(given):
    known, free = list(given), [axis for axis in range(4) if axis not in given]
    z = stats.norm.ppf(gaussian_vine().sample_conditional(KEY, 4096, given))
    slopes = np.linalg.solve(CORR[np.ix_(known, known)], CORR[np.ix_(known, free)])
    assert_allclose(z[:, free].mean(0), stats.norm.ppf(list(given.values())) @ slopes, atol=0.06)
    assert_allclose(
        np.cov(z[:, free].T), CORR[np.ix_(free, free)] - CORR[np.ix_(free, known)] @ slopes, atol=0.07
    )


def before_a_gaussian_pair(pair):
    return pj.Vine({(0, 1): pair, (1, 2): pj.Independence(2), (0, 2, 1): pj.Gaussian(0.6)})


def exact_logpdf(cdf, point):
    """That of `before_a_gaussian_pair`, for the pair with this cdf."""
    with mpmath.workdps(80):
        score = float(mpmath.sqrt(2) * mpmath.erfinv(2 * mpmath.diff(cdf, point[:2], (0, 1)) - 1))
        first = float(mpmath.log(mpmath.diff(cdf, point[:2], (1, 1))))
    z = np.array([score, stats.norm.ppf(point[2])])
    return first + stats.multivariate_normal.logpdf(z, cov=[[1, 0.6], [0.6, 1]]) - stats.norm.logpdf(z).sum()


def test_a_bb1_pair_keeps_the_upper_tail_of_its_conditional_cdf():
    def cdf(u, v):
        return (1 + ((u**-0.5 - 1) ** 3 + (v**-0.5 - 1) ** 3) ** (mpmath.mpf(1) / 3)) ** -2

    vine, u = before_a_gaussian_pair(pj.BB1(0.5, 3.0)), np.array([[0.999999, 0.5, 0.9], [1e-8, 0.4, 0.2]])
    expected = [exact_logpdf(cdf, point) for point in u.tolist()]
    assert_allclose(vine.logpdf(u), expected, rtol=1e-9)
    assert_allclose(jax.jit(lambda vine: vine.logpdf(u))(vine), expected, rtol=1e-9)


@pytest.mark.slow
def test_a_matrix_of_splines_keeps_an_upper_tail_that_starts_below_the_middle():
    far = np.exp(-60.0)
    matrix = pj.MatrixCopula(pj.BSpline(4, 0), np.log(np.where(np.eye(4), 1.0, far)))
    # Given the first cell, the two last ones and half of the second lie beyond 0.375.
    z = np.array([stats.norm.isf(2.5 * far), stats.norm.ppf(0.9)])
    last = stats.multivariate_normal.logpdf(z, cov=[[1, 0.6], [0.6, 1]]) - stats.norm.logpdf(z).sum()
    assert_allclose(
        before_a_gaussian_pair(matrix).logpdf([0.375, 0.1, 0.9]), np.log(4 * far) + last, rtol=1e-7
    )


@pytest.mark.slow
def test_a_pair_that_rounds_its_upper_tail_is_counted_in_the_error_and_warned_of():
    def cdf(u, v):
        return mpmath.exp(-mpmath.cbrt((-mpmath.log(u)) ** 3 + (-mpmath.log(v)) ** 3))

    vine = before_a_gaussian_pair(pj.Tawn(3.0))
    u = np.array([[1 - beyond, 0.5, 0.9] for beyond in np.geomspace(0.1, 1e-8, 15)])
    expected = np.array([exact_logpdf(cdf, point) for point in u.tolist()])
    for logpdf in (pj.Vine.logpdf, jax.jit(pj.Vine.logpdf, static_argnames="return_error")):
        value, error = logpdf(vine, u, return_error=True)
        assert (np.abs(value - expected) <= error + 1e-4).all()
        assert (error[:5] == 0).all()
        assert np.abs(value - expected).max() > 1
    assert_allclose(vine.logpdf(u[:5]), expected[:5], atol=1e-6)
    joint = pj.Joint(vine, [pj.margins.Normal(0.0, 1.0)] * 3)
    for method in (vine.logpdf, vine.pdf, vine.rosenblatt, lambda u: joint.logpdf(stats.norm.ppf(u))):
        with pytest.warns(pj.AccuracyWarning):
            method(u)


@pytest.mark.slow
def test_a_formula_for_one_point_cannot_take_a_level_within_rounding_of_one():
    vine = pj.Vine({(0, 1): pj.Gaussian(0.9), (1, 2): pj.Independence(2), (0, 2, 1): pj.Tawn(3.0)})
    with pytest.warns(pj.AccuracyWarning, match="1 of 2 points"):
        vine.logpdf([[0.999, 0.01, 0.5], [0.9, 0.5, 0.5]])


def test_marginals_that_are_vines_or_pairs_stay_exact():
    vine, u = gaussian_vine(), points(3)
    assert type(vine.marginal([3, 2])) is pj.Gaussian
    assert_allclose(vine.marginal([3, 0, 2]).logpdf(u), normal_logpdf(CORR[np.ix_([3, 0, 2], [3, 0, 2])], u))


@pytest.mark.slow
def test_rank_correlations_and_the_transform_of_a_mixture():
    vine, u = gaussian_vine(), points(4)
    assert_allclose(vine.spearman_rho(), 6 / np.pi * np.arcsin(CORR / 2), atol=5e-4)
    assert_allclose(vine.kendall_tau(), 2 / np.pi * np.arcsin(CORR), atol=5e-4)
    assert_allclose(
        pj.Mixture([pj.Gaussian(CORR), vine], [0.3, 0.7]).rosenblatt(u), vine.rosenblatt(u), atol=1e-9
    )


def test_left_out_pairs_are_independent_even_where_later_ones_need_them():
    rng = np.random.default_rng(0)
    for seed in range(40):
        edges = random_vine(8, ("gaussian",), seed)[0].edges
        kept = tuple(edge for edge in edges if len(edge) == 2 or rng.random() < seed / 50)
        whole = {(*sorted(e[:2]), *e[2:]) for e in itertools.chain(*structure.trees(kept))}
        assert {(*sorted(edge[:2]), *edge[2:]) for edge in kept} <= whole
    # With independent links, the last pair is the only dependence.
    links = dict.fromkeys([(0, 1), (1, 2), (2, 3)], pj.Independence(2))
    assert_allclose(
        pj.Vine(links | {(3, 0, 2, 1): PAIR}).logpdf(points(4)), PAIR.logpdf(points(4)[:, [3, 0]])
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([(0, 1), (2, 3)], "first tree must connect"),
        ([(1, 2), (2, 3)], "first tree must connect"),
        ([(0, 1), (1, 2), (0, 2)], "closes a cycle in tree 1"),
        ([(0, 1), (1, 2), (0, 2), (3, 4)], "closes a cycle in tree 1"),
        ([(0, 1), (1, 0)], "both pair the axes"),
        ([(0, 1), (1, 2), (0, 1, 2)], "both pair the axes"),
        ([(0, 1), (1, 2), (2, 3), (0, 3, 1)], "proximity condition"),
        ([(0, 1), (0, 2), (0, 3), (1, 2, 0), (1, 3, 0), (2, 3, 0)], "closes a cycle in tree 2"),
        ([(0, 0)], "names an axis twice"),
        ([(0, -1)], "whole number"),
        ([(0,)], r"\(i, j, \*given\)"),
    ],
)
def test_an_invalid_structure_is_named(keys, message):
    with pytest.raises(ValueError, match=f"Invalid vine structure.*{message}"):
        pj.Vine(dict.fromkeys(keys, PAIR))


def test_other_bad_input():
    with pytest.raises(ValueError, match="must have dimension 2"):
        pj.Vine({(0, 1): pj.Clayton(1.0, 3)})
    with pytest.raises(ValueError, match="pairs must map"):
        pj.Vine([PAIR])
    singular = {(0, 1): pj.Comonotone(2), (1, 2): PAIR}
    draws = pj.Vine(singular).sample(KEY, 64)
    assert_allclose(draws[:, 0], draws[:, 1])
    with pytest.raises(pj.UnsupportedError, match=r"pair \(0, 1\).*singular"):
        pj.Vine(singular | {(0, 2, 1): PAIR}).sample(KEY, 64)
    with pytest.raises(pj.UnsupportedError, match="not known"):
        gaussian_vine().tail_dependence()


def test_a_vine_is_saved_shown_and_drawn(tmp_path):
    vine = pj.Vine({(1, 0): pj.Rotated(pj.Clayton(2.0), (True, True)), (1, 2): FGM(0.5), (2, 0, 1): PAIR})
    pj.save(vine, tmp_path / "vine.json")
    assert eqx.tree_equal(pj.load(tmp_path / "vine.json"), vine)
    assert "(2, 0, 1): Gaussian(corr=0.4)" in repr(vine)
    from matplotlib.figure import Figure

    ax = pj.plot.trees(vine, names=["wind", "hail", "flood"], ax=Figure().add_subplot())
    assert {"Clayton 180°", "FGM", "Gaussian", "wind, hail", "Tree 2"} <= {
        text.get_text() for text in ax.texts
    }


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_transform_of_a_marginal_has_the_order_asked_for_or_raises(order, tmp_path):
    vine = pj.Vine({(0, 2): pj.Gaussian(0.8), (1, 2): pj.Gaussian(0.5), (0, 1, 2): pj.Gaussian(0.3)})
    rho = 0.4 + 0.3 * 0.6 * 0.75**0.5
    same, u = pj.Gaussian([[1, rho, 0.8], [rho, 1, 0.5], [0.8, 0.5, 1]]).marginal(order), [0.2, 0.7, 0.9]
    pj.save(vine.marginal(order), tmp_path / "vine.json")
    for asked in (pj.load(tmp_path / "vine.json"), pj.Rotated(vine, [False] * 3).marginal(order)):
        for method in ("rosenblatt", "inverse_rosenblatt"):
            if order[-1] == 2:
                with pytest.raises(pj.UnsupportedError, match="order that was asked"):
                    getattr(asked, method)(u)
            else:
                assert_allclose(getattr(asked, method)(u), getattr(same, method)(u), atol=1e-9)
    assert_allclose(
        stats.spearmanr(vine.marginal(order).sample(KEY, 4096, qmc=True))[0], same.spearman_rho(), atol=0.01
    )
