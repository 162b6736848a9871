import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import pujax as pj

KEY, N = jax.random.key(3), 20_000
TIED = np.array([[0, 1, 3], [0, 3, 1], [0, 2, 2], [5, 2, 4], [2, 7, 7], [2, 7, 5], [8, 4.0, 6]])
LOW, HIGH = (stats.rankdata(TIED, "min", axis=0) - 1) / 7, stats.rankdata(TIED, "max", axis=0) / 7
LEVELS = np.array([0.05, 0.3, 0.5, 0.7, 0.9, 0.99])
P = np.random.default_rng(0).dirichlet(np.ones(24) / 2).reshape(2, 3, 4)
W = np.random.default_rng(1).uniform(size=(16, 3))


class GammaOracle:
    """PUCopula(Gamma(4), Patchwork(TIED)), rook or upper, by Gauss–Legendre in each row's cell."""

    def __init__(self, upper):
        x, weights = np.polynomial.legendre.leggauss(600)
        w = LOW[..., None] + (HIGH - LOW)[..., None] * (x + 1) / 2
        self.rate, self.weights, self.upper = 1 / (1 - w**0.25), weights / 2, upper

    def mean(self, factors):
        if self.upper:
            return (np.prod(factors, 0) @ self.weights).sum()
        return np.prod([factor @ self.weights for factor in factors], 0).sum()

    def cdf(self, axis, x, given):
        known = [stats.gamma.pdf(-np.log(u), 5, scale=1 / self.rate[:, k]) for k, u in given.items()]
        return self.mean([*known, special.gammaincc(5, -np.log(x) * self.rate[:, axis])]) / self.mean(known)


def gamma_patchwork(upper):
    return pj.PUCopula(pj.Gamma(4.0), pj.Patchwork(TIED, pj.Comonotone(3) if upper else None))


def assert_cdf(draws, want, levels=LEVELS):
    want = np.clip(want, 0, 1)
    got = (np.asarray(draws)[:, None] <= levels).mean(0)
    assert (np.abs(got - want) <= 4.5 * np.sqrt(want * (1 - want) / len(draws)) + 1e-4).all(), (got, want)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [False, True])
def test_rosenblatt_of_a_smoothed_patchwork(upper):
    copula, oracle = gamma_patchwork(upper), GammaOracle(upper)
    u = np.asarray(copula.inverse_rosenblatt(W))
    want = [[x[0], oracle.cdf(1, x[1], {0: x[0]}), oracle.cdf(2, x[2], {0: x[0], 1: x[1]})] for x in u]
    np.testing.assert_allclose(want, W, atol=1e-6)
    np.testing.assert_allclose(copula.rosenblatt(u), W, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("upper", "given"), [(True, {1: 0.995}), (True, {0: 0.9, 1: 0.2}), (False, {0: 0.9, 1: 0.99})]
)
def test_conditional_draws_of_a_smoothed_patchwork(upper, given):
    draws = np.asarray(gamma_patchwork(upper).sample_conditional(KEY, N, given))
    assert ((draws > 0) & (draws < 1)).all()
    assert (draws[:, list(given)] == list(given.values())).all()
    assert_cdf(draws[:, 2], [GammaOracle(upper).cdf(2, x, given) for x in LEVELS])


@pytest.mark.parametrize("u", [1e-12, 0.4, 0.995])
def test_conditional_draws_of_the_negative_binomial_diagonal(u):
    cell = np.arange(20_000)[:, None]
    want = (stats.nbinom.pmf(cell, 2.5, 1 - u) * special.betainc(cell + 1, 3.5, LEVELS)).sum(0)
    copula = pj.PUCopula(pj.NegativeBinomial(2.5), pj.Comonotone(2))
    assert_cdf(copula.sample_conditional(KEY, N, {1: u})[:, 0], want)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{0: 0.8}, {0: 0.8, 1: 0.3}])
def test_conditional_draws_under_a_base(given):
    p = np.array([[[3, 1], [1, 0]], [[0, 1], [1, 3]]]) / 10
    copula = pj.CompositeBernstein(pj.MixingMatrix(p), pj.Clayton(2.0, 3), 2)
    laws, count = [stats.beta(1, 2), stats.beta(2, 1)], len(given)

    def part(x):
        total = 0.0
        for cell in np.ndindex(p.shape):
            known = [(laws[cell[k]].cdf(u), laws[cell[k]].pdf(u)) for k, u in given.items()]
            inner = sum(y**-2 - 1 for y, _ in known) + laws[cell[2]].cdf(x) ** -2
            total += p[cell] * inner ** -(0.5 + count) * np.prod([f / y**3 for y, f in known])
        return total

    assert_cdf(copula.sample_conditional(KEY, N, given)[:, 2], part(LEVELS) / part(1.0))


def test_patchwork_draws_stay_on_the_tied_rows_segments():
    draws = np.asarray(pj.Patchwork(TIED, pj.Comonotone(3)).sample_conditional(KEY, N, {0: 1 / 7}))
    values, counts = np.unique(draws[:, 2].round(12), return_counts=True)
    np.testing.assert_allclose(values, (np.arange(3) + 1 / 3) / 7)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_a_patchwork_given_two_axes():
    rook = pj.Patchwork(TIED)
    assert_cdf(rook.sample_conditional(KEY, N, {0: 0.5, 1: 0.9})[:, 2], [0, 0, 0, 0.45, 0.65, 0.965])
    with pytest.raises(pj.UnsupportedError, match="density is zero"):
        rook.sample_conditional(KEY, N, {0: 0.1, 1: 0.9})


def test_a_matrix_given_one_axis():
    matrix, edges = pj.MixingMatrix(0.8 * P), 0.8 * np.r_[0, np.cumsum(P.sum((0, 1)))]
    shares = P[:, 0].sum(0) / P[:, 0].sum()
    assert_cdf(
        matrix.sample_conditional(KEY, N, {1: 0.01})[:, 2],
        np.interp(LEVELS, edges, np.r_[0, shares.cumsum()]),
    )
    np.testing.assert_allclose(matrix.sample_conditional(KEY, N, {1: 0.9}), 0.9)


@pytest.mark.slow
def test_the_generic_rules_on_a_mixture():
    copula = pj.Mixture([pj.Clayton(2.0, 3), pj.Independence(3)], [0.6, 0.4])

    def density(z, x, y):
        return 0.6 * 15 * (x * y * z) ** -3 * (x**-2 + y**-2 + z**-2 - 2) ** -3.5 + 0.4

    u = np.asarray(copula.inverse_rosenblatt(W))
    for (x, y, z), w in zip(u, W, strict=True):
        part, whole = (integrate.quad(density, 0, end, (x, y))[0] for end in (z, 1))
        assert part / whole == pytest.approx(w[2], abs=1e-7)
    np.testing.assert_allclose(copula.rosenblatt(u), W, atol=1e-12)


def test_edges_and_missing_values():
    u = np.array([[0.3, 0.0], [0.3, 1.0], [0.3, 7.0], [0.0, 0.5], [np.nan, 0.5]])
    want = [[0.3, 0], [0.3, 1], [0.3, 1], [0, 1], [np.nan, np.nan]]
    np.testing.assert_allclose(pj.Clayton(2.0).rosenblatt(u), want, atol=1e-12)
    assert pj.Clayton(2.0).rosenblatt(np.zeros((0, 4, 2))).shape == (0, 4, 2)
    with pytest.raises(ValueError, match=r"w must lie in \[0, 1\]"):
        pj.Clayton(2.0).inverse_rosenblatt(u)
    with pytest.raises(pj.UnsupportedError, match="needs a density"):
        pj.MixingMatrix(0.8 * P).rosenblatt(W)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "one or more axes"),
        ([0.5], "one or more axes"),
        ({2: 0.5}, r"lie in 0\.\.1"),
        ({-1: 0.5}, "whole number"),
        ({0: 1.0}, "strictly inside"),
        ({0: np.nan}, "strictly inside"),
        ({0: [0.1, 0.2]}, "one number"),
    ],
)
def test_a_bad_condition(given, message):
    with pytest.raises(ValueError, match=message):
        pj.Independence(2).sample_conditional(KEY, 5, given)


def test_traced_conditions():
    draws = jax.vmap(lambda u: pj.Comonotone(2).sample_conditional(KEY, 3, {1: u}))(np.array([0.2, 1.5]))
    np.testing.assert_array_equal(draws, [np.full((3, 2), 0.2), np.full((3, 2), np.nan)])
    assert (pj.Comonotone(2).sample_conditional(KEY, 3, {1: 0.2, 0: 0.2}) == 0.2).all()
    with pytest.raises(TypeError, match="biased"):
        jax.grad(lambda u: pj.Patchwork(TIED).sample_conditional(KEY, 3, {0: u}).sum())(0.5)
