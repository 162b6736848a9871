"""PU densities and cdfs against the papers' closed forms, mpmath and brute force."""

import itertools
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import fitting
import pujax as pj
from pujax.numerics.probability import Prob
from tests import oracle

slow = pytest.mark.slow
DATA = pj.datasets.storm_flood().values
TIED = np.array([[0, 1], [0, 3], [0, 2], [5, 9], [2, 7], [9, 9], [9, 4.0]])
CORNERS = np.array(list(itertools.product([1e-9, 0.03, 0.5, 0.995, 1 - 1e-9], [2e-8, 0.6, 0.9991, 1 - 3e-9])))
INNER = np.array([[1e-9, 1e-9], [0.001, 0.9], [0.35, 0.4], [0.8, 0.2], [0.94, 0.95]])
LOCALS = {"rook": None, "upper": pj.Comonotone(2), "lower": pj.Countermonotone()}


def exactly(formula):
    return oracle.exactly(formula, CORNERS)


@pytest.mark.parametrize("family", [pj.NegativeBinomial, pj.Poisson, pj.Gamma])
@pytest.mark.parametrize("shared", [True, pytest.param(False, marks=slow)])
def test_diagonals_hold_in_the_corners(family, shared):
    """One shared partition takes the closed form, and a list of two the general integral."""
    for t in (0.05, 0.8, 2.2, 3.0, 17.3, 61.7):
        copula = pj.PUCopula(family(t) if shared else [family(t)] * 2, pj.Comonotone(2))
        assert_allclose(
            copula.logpdf(CORNERS), oracle.diagonal_logpdf(family, t, CORNERS), rtol=1e-7, atol=1e-7
        )


def power_diagonal(beta, u, v):
    """The log-density, by adaptive quadrature in logit s."""

    def log_integrand(t):
        log_s, log_rest = -np.logaddexp(0, -t), -np.logaddexp(0, t)
        ratios = sum(min(log_s - np.log(x), log_rest - np.log1p(-x)) for x in (u, v))
        small, large = sorted([log_s, log_rest])
        norm = -np.expm1((beta - 1) * large) - np.exp((beta - 1) * small)
        return (beta - 1) * ratios + log_s + log_rest - np.log(norm)

    kinks = special.logit([u, v, 0.5])
    cuts = np.unique(kinks[:, None] + np.outer([-1, 0, 1], 40 / 4.0 ** np.arange(8)).ravel())
    top = max(map(log_integrand, kinks))
    parts = [
        integrate.quad(lambda t: np.exp(log_integrand(t) - top), a, b, epsabs=1e-16, epsrel=1e-10)[0]
        for a, b in itertools.pairwise(cuts)
    ]
    return np.log(beta * (beta - 2) * sum(parts)) + top


@pytest.mark.parametrize("beta", [2.01, 3.0, 8.4, 61.7, 5000.0])
def test_the_power_diagonal_holds_in_the_corners(beta):
    points = np.r_[CORNERS, [[0.5, 0.5], [0.3, 0.3], [1e-100, 1e-100], [1e-100, 1 - 1e-15]]]
    want = [power_diagonal(beta, *point) for point in points]
    assert_allclose(pj.PUCopula(pj.Power(beta), pj.Comonotone(2)).logpdf(points), want, rtol=1e-9, atol=1e-9)


def test_the_power_diagonal_has_slopes_where_its_pieces_meet():
    points, step = np.array([[0.5, 0.5], [0.3, 0.3], [0.5, 0.7], [0.2, 0.5], [0.9, 0.1]]), 1e-6

    def logpdf(x):
        return pj.PUCopula(pj.Power(x[0]), pj.Comonotone(2)).logpdf(x[1:])

    for x in np.c_[np.full(5, 4.2), points]:
        want = [(power_diagonal(*(x + h)) - power_diagonal(*(x - h))) / (2 * step) for h in step * np.eye(3)]
        assert_allclose(jax.grad(logpdf)(x), want, atol=1e-5)


def test_example_6_with_unequal_parameters():
    def density(u, v):
        return 2 * (1 - u) * (1 - v) ** 2 * (1 + 2 * v + 5 * u * v**2 + 4 * u * v**3) / (1 - u * v**2) ** 4

    copula = pj.PUCopula([pj.NegativeBinomial(1), pj.NegativeBinomial(2)], pj.Comonotone(2))
    assert_allclose(copula.logpdf(CORNERS), np.log(exactly(density)), rtol=0, atol=5e-7)
    beta = [2 / ((2 + j) * (3 + j)) for j in range(4)]
    assert_allclose(copula.mixing_matrix((2, 4)), [[*beta[:2], 0, 0], [0, 0, *beta[2:]]], atol=1e-15)


@slow
def test_the_negative_binomial_cdfs_of_the_2016_paper():
    def second(x, y):
        top = 3 - 3 * x - 3 * y + x**2 + y**2 + 3 * x**2 * y**2 - x**2 * y**3 - x**3 * y**2
        return x * y * top / (1 - x * y) ** 3

    for beta, formula in [(1, lambda x, y: x * y * (2 - x - y) / (1 - x * y)), (2, second)]:
        assert_allclose(
            pj.PUCopula(pj.NegativeBinomial(beta), pj.Comonotone(2)).cdf(CORNERS), exactly(formula), 1e-7
        )


@slow
def test_example_5_with_its_infinite_tail():
    p = np.array([[18, 5, 5, 0, 2], [10, 0, 0, 0, 0], [0, 5, 0, 0, 0], [0, 0, 0, 3, 0], [2, 0, 0, 0, 0]])

    def density(u, v):
        def f(i, x):
            return (i + 1) * (i + 2) * x**i

        head = sum(int(p[i, j]) * f(i, u) * f(j, v) for i in range(5) for j in range(5)) / 60
        return (1 - u) * (1 - v) * (head + 2 / (1 - u * v) ** 3 - sum(f(i, u * v) for i in range(5)))

    copula = pj.PUCopula(pj.NegativeBinomial(1), pj.MixingMatrix(p / 60))
    assert_allclose(copula.logpdf(CORNERS), np.log(exactly(density)), rtol=0, atol=5e-7)
    assert_allclose(
        copula.mixing_matrix(6), np.diag([0, 0, 0, 0, 0, 1 / 42]) + np.pad(p / 60, (0, 1)), atol=1e-15
    )


@pytest.mark.parametrize(
    ("partitions", "local", "data"),
    [
        ([pj.Gamma(9.0)], "upper", TIED),
        ([pj.NegativeBinomial(10.0)], "rook", TIED),
        ([pj.Binomial(20)], "upper", DATA),
        pytest.param([pj.NegativeBinomial(4.0)], "lower", TIED, marks=slow),
        pytest.param([pj.Poisson(7.3)], "upper", DATA, marks=slow),
        pytest.param([pj.LogSeries()], "upper", TIED, marks=slow),
        pytest.param([pj.Power(6.1)], "lower", TIED, marks=slow),
        pytest.param([pj.Power(3.0), pj.Reflected(pj.Binomial(5))], "upper", TIED, marks=slow),
    ],
)
def test_patchworks_match_brute_force(partitions, local, data):
    copula = pj.PUCopula(
        partitions if len(partitions) > 1 else partitions[0], pj.Patchwork(data, LOCALS[local])
    )
    axes = [oracle.axis(partition) for partition in copula.each_partition()]
    want = [[oracle.patchwork(axes, data, local, u, factor) for u in INNER] for factor in "fF"]
    assert_allclose(copula.logpdf(INNER), np.log(want[0]), rtol=5e-7, atol=5e-7)
    assert_allclose(copula.cdf(INNER), want[1], rtol=1e-6, atol=1e-16)


WIDE = np.random.default_rng(5).normal(size=(4, 6))
WIDE_POINTS = np.array([[0.3, 0.5, 0.2, 0.6, 0.4, 0.45], [0.9, 0.93, 0.8, 0.94, 0.02, 0.9]])


def six_partitions(t):
    tails = [pj.Gamma(t), pj.Poisson(2 * t), pj.NegativeBinomial(t), pj.LogSeries()]
    return [*tails, pj.Reflected(pj.Gamma(t)), pj.Gamma(t + 1)]


@slow
@pytest.mark.parametrize("partitions", [six_partitions, lambda t: [pj.NegativeBinomial(t)] * 6])
def test_segments_in_six_dimensions_match_brute_force(partitions):
    """Above four axes, the sum over them is a matrix product."""

    def logpdf(t):
        return pj.PUCopula(partitions(t), pj.Patchwork(WIDE, pj.Comonotone(6))).logpdf(WIDE_POINTS)

    def want(t):
        axes = [oracle.axis(partition) for partition in partitions(t)]
        return np.log([oracle.patchwork(axes, WIDE, "upper", u, "f") for u in WIDE_POINTS])

    assert_allclose(logpdf(2.6), want(2.6), atol=1e-6)
    assert_allclose(jax.jacfwd(logpdf)(2.6), (want(2.6 + 1e-5) - want(2.6 - 1e-5)) / 2e-5, atol=1e-4)
    exact = want(2.6)
    with jax.enable_x64(False):
        assert_allclose(logpdf(2.6), exact, atol=5e-4)


def test_atoms_in_six_dimensions_are_a_mean_of_products():
    axis, atoms = oracle.Gamma(3.5), stats.rankdata(WIDE, axis=0) / 5
    copula = pj.PUCopula(pj.Gamma(3.5), pj.Empirical(atoms))
    want = [axis.f(axis.latent(atoms), u).prod(1).mean() for u in WIDE_POINTS]
    assert_allclose(copula.pdf(WIDE_POINTS), want, rtol=1e-9)


@slow
def test_unequal_dense_lattices_match_a_sum_over_a_million_cells():
    partitions, points = (
        [pj.NegativeBinomial(30.0), pj.NegativeBinomial(30.5)],
        [[0.99, 0.992], [0.9997, 0.9996]],
    )
    want = [oracle.along([oracle.axis(one) for one in partitions], [0, 0], [1, 1], u, "f") for u in points]
    assert_allclose(pj.PUCopula(partitions, pj.Comonotone(2)).pdf(points), want, rtol=1e-7)


@slow
def test_a_tensor_and_its_low_rank_form_match_brute_force():
    factors = [np.random.default_rng(k).dirichlet(np.ones(size), 2) for k, size in enumerate((2, 3, 2))]
    weights, u = np.array([0.5, 0.3]), np.array([0.7, 0.25, 0.9])
    p = np.einsum("r,ri,rj,rk->ijk", weights, *factors)
    want = oracle.matrix([oracle.Gamma(2.2)] * 3, p, u, "f")
    for driver in (pj.MixingMatrix(p), pj.LowRankMatrix(weights, factors)):
        assert_allclose(pj.PUCopula(pj.Gamma(2.2), driver).pdf(u), want, rtol=1e-8)


def test_a_density_far_below_underflow():
    copula, u = pj.PUCopula(pj.Binomial(60), pj.MixingMatrix(np.eye(60) / 60)), [1e-9, 1 - 1e-9]
    i = np.arange(60)[:, None]
    want = special.logsumexp(stats.beta.logpdf(u, i + 1, 60 - i).sum(1)) - np.log(60)
    assert_allclose(copula.logpdf(u), want, rtol=1e-10)


def test_a_rook_in_114_dimensions():
    data, u = (
        np.random.default_rng(0).normal(size=(20, 114)),
        np.random.default_rng(1).uniform(0.01, 0.99, 114),
    )
    ranks = stats.rankdata(data, axis=0)
    with np.errstate(divide="ignore"):
        low, high = (-np.log(u) / np.expm1(-np.log(r / 20) / 10 + 1e-300) for r in (ranks - 1, ranks))
    lower_tail, upper_tail = stats.gamma(10).cdf, stats.gamma(10).sf
    masses = np.where(low < 10, lower_tail(high) - lower_tail(low), upper_tail(low) - upper_tail(high))
    with np.errstate(divide="ignore"):
        want = special.logsumexp(np.log(20 * masses).sum(1)) - np.log(20)
    copula = pj.PUCopula(pj.Gamma(10), pj.Patchwork(data))
    assert_allclose(copula.logpdf(u), want, rtol=1e-9)
    assert stats.kstest(copula.sample(jax.random.key(0), 5000)[:, 113], "uniform").pvalue > 1e-3


def test_leave_one_out_drops_each_rows_own_cell():
    u, axes = np.asarray(pj.pseudo_observations(TIED)), [oracle.Gamma(2.0)] * 2
    low, high = (stats.rankdata(TIED, "min", axis=0) - 1) / 7, stats.rankdata(TIED, "max", axis=0) / 7
    want = [
        np.mean([oracle.box(axes, low[k], high[k], u[j], "f") for k in range(7) if k != j]) for j in range(7)
    ]
    assert_allclose(
        fitting.fit_patchwork(TIED, pj.Gamma(2.0), fixed="a").loglik, np.log(want).sum(), rtol=1e-8
    )


@slow
def test_a_tiny_conditional_survival_keeps_its_digits():
    """P(V > v | U = u), as a censored likelihood needs it; the density is 2 (1 − u)(1 − v) / (1 − uv)³."""
    flipped = pj.Rotated(pj.PUCopula(pj.NegativeBinomial(1), pj.Comonotone(2)), (False, True))
    found = jax.jit(lambda model, u: model.block_log_partial(Prob.of(u), (True, False)))(
        flipped, [[0.3], [1e-12]]
    )
    assert_allclose(found, 2 * np.log(1e-12 / 0.7), rtol=1e-8)


def test_an_empty_tail_gets_no_code():
    full = pj.PUCopula(pj.Gamma(4.0), pj.MixingMatrix([[0.4, 0.1], [0.1, 0.4]]))
    points = np.array([[0.3, 0.4], [0.999, 0.9999]])
    with mock.patch("pujax.pu.rules.segments.make_plan", side_effect=AssertionError):
        found = full.logpdf(points)
    np.testing.assert_allclose(found, jax.jit(lambda model: model.logpdf(points))(full), rtol=1e-12)
