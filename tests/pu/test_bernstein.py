"""Yang, Chen, Wang and Wang (2014): the definition, the theorems and Table 2.1."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj

slow = pytest.mark.slow
M, PI, W = pj.Comonotone(2), pj.Independence(2), pj.Countermonotone()
LEVELS = np.array([0.0, 0.1, 0.35, 0.5, 0.8, 1.0])
GRID = np.array(list(itertools.product(LEVELS, repeat=2)))


def frechet(*weights):
    """Mixtures of M, Π and W cover the orderings and limits below with one compiled program."""
    return pj.Mixture([M, PI, W], np.array(weights) / sum(weights))


def composite(target, base, m=4, u=GRID):
    return np.asarray(pj.CompositeBernstein(target, base, m).cdf(u))


C, D = frechet(5, 2, 1), frechet(1, 2, 3)


def by_definition(target_cdf, base_cdf, m, u):
    """(3): the base gives the joint law of two binomial counts, at which the target is evaluated."""
    reached = [stats.binom.sf(np.arange(-1, order + 1), order, x) for order, x in zip(m, u, strict=True)]
    masses = np.diff(np.diff(base_cdf(*np.meshgrid(*reached, indexing="ij")), axis=0), axis=1)
    return (
        masses * target_cdf(*np.meshgrid(*[np.arange(order + 1) / order for order in m], indexing="ij"))
    ).sum()


def test_an_empirical_target_follows_the_definition_on_cell_edges():
    ranks = stats.rankdata(pj.datasets.storm_flood().values, axis=0)

    def target(a, b):
        return (
            (ranks[:, :1, None] <= np.round(20 * a, 9)) & (ranks[:, 1:, None] <= np.round(20 * b, 9))
        ).mean(0)

    want = [by_definition(target, np.minimum, (10, 4), u) for u in GRID]
    assert_allclose(composite(pj.Empirical(ranks / 20), M, (10, 4)), want, atol=1e-13)


def test_theorem_2_1_a_copula_that_starts_at_the_base():
    table = composite(C, D).reshape(6, 6)
    assert_allclose([table[-1], table[:, -1]], [LEVELS] * 2, atol=1e-14)
    assert np.diff(np.diff(table, axis=0), axis=1).min() >= 0
    assert_allclose(composite(C, D, 1), D.cdf(GRID), atol=1e-14)


@slow
def test_theorem_2_1_the_rate_and_the_density():
    for m in (4, 100):
        assert (abs(composite(C, D, m) - C.cdf(GRID)) <= np.sqrt(GRID * (1 - GRID) / m).sum(1) + 1e-14).all()
    assert_allclose(
        pj.CompositeBernstein(M, pj.Frank(3.0), 1).logpdf(GRID[14]), pj.Frank(3.0).logpdf(GRID[14])
    )


@slow
def test_proposition_2_1_margins():
    data = np.random.default_rng(0).normal(size=(9, 3))
    copula = pj.CompositeBernstein(pj.Patchwork(data), pj.Clayton(2.0, 3), (2, 5, 4))
    want = composite(pj.Patchwork(data[:, [0, 2]]), pj.Clayton(2.0), (2, 4))
    assert_allclose(copula.cdf(np.insert(GRID, 1, 1.0, axis=1)), want, atol=1e-13)
    assert_allclose(copula.marginal([0, 2]).cdf(GRID), want, atol=1e-13)


def test_proposition_2_2_continuous_and_monotone():
    assert abs(composite(frechet(5, 2, 1.001), frechet(1.001, 2, 3)) - composite(C, D)).max() < 1e-4
    assert (composite(D, D) <= composite(C, D) + 1e-15).all()
    assert (composite(C, D) <= composite(C, C) + 1e-15).all()


def test_proposition_2_3_linear_in_target_and_base():
    mixed = frechet(*(0.3 * C.weights + 0.7 * D.weights).tolist())
    assert_allclose(composite(mixed, D), 0.3 * composite(C, D) + 0.7 * composite(D, D), atol=1e-14)
    assert_allclose(composite(C, mixed), 0.3 * composite(C, C) + 0.7 * composite(C, D), atol=1e-14)


def test_proposition_2_4_symmetries():
    assert_allclose(composite(C, D), composite(C, D, u=GRID[:, ::-1]), atol=1e-14)
    assert_allclose(composite(C, D), GRID.sum(1) - 1 + composite(C, D, u=1 - GRID), atol=1e-14)


@slow
def test_proposition_2_4_survival_copulas():
    target, base = pj.Clayton(2.0), pj.Gumbel(1.5)
    survival = composite(pj.Rotated(target, (True, True)), pj.Rotated(base, (True, True)))
    assert_allclose(survival, GRID.sum(1) - 1 + composite(target, base, u=1 - GRID), atol=1e-12)


def test_proposition_2_5_reproduction():
    for copula in (frechet(1, 0, 0), frechet(0, 1, 0), frechet(0, 0, 1)):
        assert_allclose(composite(copula, copula), copula.cdf(GRID), atol=1e-14)


def test_theorem_2_2_tail_dependence():
    tails = pj.CompositeBernstein(C, D, 4).tail_dependence()
    assert_allclose([tails.lower, tails.upper], 4 * (5 / 8 / 4 + 2 / 8 / 16) / 6, rtol=1e-9)
    assert_allclose(composite(C, D, u=np.full_like(GRID, 1e-9)) / 1e-9, tails.lower, rtol=1e-6)


@slow
@pytest.mark.parametrize(
    ("m", "want"),
    [(10, [0.00361, 0.01104, 0.02513]), (20, [0.00203, 0.00562, 0.01309]), (40, [0.00108, 0.00283, 0.00669])],
)
def test_table_2_1(m, want):
    """The paper's table holds simulation error, so these values come from `references.table_2_1`."""
    u, target = np.array(list(itertools.product(np.arange(1, 101) / 100, repeat=2))), pj.Gaussian(0.7)
    found = [abs(composite(target, frechet(*base), m, u) - target.cdf(u)).mean() for base in np.eye(3)]
    assert_allclose(found, want, atol=1e-5)


def test_a_true_copula_when_m_does_not_divide_n():
    assert_allclose(
        pj.Bernstein(pj.Patchwork([[1, 2], [2, 5], [3, 1], [4, 4], [5, 3]]), 2).cdf([0.5, 1]), 0.5
    )


def test_the_empirical_beta_copula_keeps_its_axes():
    copula = pj.EmpiricalBeta([[1, 2], [2, 3], [3, 1]])
    ranks, u = np.array([[1, 2], [2, 3], [3, 1]]), np.array([[0.2, 0.7], [0.7, 0.2]])
    laws = stats.beta(ranks, 4 - ranks)
    assert_allclose(copula.cdf(u), laws.cdf(u[:, None]).prod(2).mean(1))
    assert_allclose(copula.pdf(u), laws.pdf(u[:, None]).prod(2).mean(1))


@slow
@pytest.mark.parametrize("decimals", [12, 0])
def test_many_rows_and_columns_with_and_without_ties(decimals):
    data, u = np.random.default_rng(0).normal(size=(70, 6)).round(decimals), np.linspace(0.05, 0.99, 6)
    low, high = (stats.rankdata(data, "min", axis=0) - 1) / 70, stats.rankdata(data, "max", axis=0) / 70
    i = np.arange(17)[:, None, None]
    shares = (np.clip(high, i / 17, (i + 1) / 17) - np.clip(low, i / 17, (i + 1) / 17)) / (high - low)
    want = (shares * stats.beta.pdf(u, i + 1, 17 - i)).sum(0).prod(1).mean()
    copula = pj.Bernstein(pj.Patchwork(data))
    assert copula.m == 17
    assert_allclose(copula.pdf(u), want, rtol=1e-10)
    if decimals:
        independent = pj.CompositeBernstein(pj.Patchwork(data), pj.Gaussian(np.eye(6)))
        assert_allclose(independent.pdf(u), want, rtol=1e-10)


def test_a_data_target_never_builds_the_lattice():
    data = np.random.default_rng(0).normal(size=(100, 40))
    copula = pj.CompositeBernstein(pj.Patchwork(data), pj.Comonotone(40), 25)
    u = np.r_[0.37, np.ones(39)]
    assert_allclose(copula.cdf(u), 0.37, rtol=1e-12)
    assert jax.eval_shape(lambda: copula.sample(jax.random.key(0), 5)).shape == (5, 40)


def test_m_must_fit_the_target():
    with pytest.raises(ValueError, match="default only if the target is data"):
        pj.Bernstein(M)
    with pytest.raises(ValueError, match="2 of them"):
        pj.Bernstein(M, (2, 3, 4))


@slow
def test_many_rows_with_few_that_straddle_an_edge():
    data, orders = np.random.default_rng(0).normal(size=(203, 4)), np.array([9, 1, 12, 7])
    u = np.array([[0.3, 0.5, 0.9, 0.1], [1e-9, 0.2, 1 - 1e-9, 0.6]])
    high, i = stats.rankdata(data, axis=0) / 203, np.arange(12)[:, None, None]
    shares = 203 * np.diff(
        np.clip([high - 1 / 203, high], i[:, None] / orders, (i[:, None] + 1) / orders), axis=1
    )
    tables = stats.beta.pdf(u, i + 1, np.maximum(orders - i, 1))
    want = np.einsum("ibk,ink->nbk", shares[:, 0], tables).prod(2).mean(1)
    assert_allclose(pj.Bernstein(pj.Patchwork(data), orders.tolist()).pdf(u), want, rtol=1e-9)
