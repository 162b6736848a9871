"""The likelihood of intervals, route by route, against formulas that share no code with pujax."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pujax as pj
from pujax.core.intervals import Wide, interval_logliks
from pujax.core.ranks import rank_intervals
from tests.extras import optional
from tests.own_models import OwnClayton

mp = optional("mpmath")
pd = optional("pandas")

slow = pytest.mark.slow
_compiled = jax.jit(interval_logliks, static_argnums=3)

# Points, open ends, missing values, narrow boxes, and boxes far in the tails.
PAIRS = np.array(
    [
        [(0.3, 0.3), (0.4, 0.4)],
        [(0.0, 0.5), (0.4, 1.0)],
        [(0.2, 0.2), (0.0, 1.0)],
        [(0.0, 1.0), (0.0, 1.0)],
        [(0.4, 0.4), (0.6, 0.9)],
        [(0.5, 0.5 + 2**-16), (0.5, 0.5 + 2**-15)],
        [(0.5, 0.5 + 2**-13), (0.1, 0.7)],
        [(0.9, 1.0), (0.0, 0.01)],
        [(1 - 2**-10, 1.0), (1 - 2**-9, 1.0)],
        [(0.99, 1.0), (0.3, 0.3)],
    ]
)


def mixed_rows(dim, n=12):
    """Rows in quarters, with 0, 1, 2, … intervals and some missing values."""
    rng = np.random.default_rng(dim)
    u = special.ndtr(0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, dim)))
    place = rng.permuted(np.tile(np.arange(dim), (n, 1)), axis=1)
    count = np.round(np.linspace(0, dim, n))[:, None]
    rows = np.where(
        (place < count)[..., None], np.dstack([np.floor(4 * u), np.ceil(4 * u)]) / 4, u[..., None]
    )
    rows[(place == dim - 1) & (np.arange(n)[:, None] % 2 == 0)] = 0.0, 1.0
    return rows


def logliks(copula, rows, wide=None):
    return _compiled(copula, rows[..., 0], rows[..., 1], wide or (True,) * copula.dim)


def by_differences(cdf, row):
    """A point is an interval of width 1e-30."""
    with mp.workdps(220):
        step = mp.mpf(10) ** -30
        ends = [(mp.mpf(a), mp.mpf(b) + step * (a == b)) for a, b in row.tolist()]
        terms = (
            (-1) ** sum(picks) * cdf(corner)
            for picks in itertools.product((0, 1), repeat=len(row))
            if min(corner := [pair[1 - pick] for pair, pick in zip(ends, picks, strict=True)]) > 0
        )
        return float(mp.log(sum(terms) / step ** int((row[:, 0] == row[:, 1]).sum())))


def clayton(u):
    return (sum(x**-8 for x in u) - len(u) + 1) ** (-mp.mpf(1) / 8)


def gumbel(u):
    return mp.exp(-mp.sqrt(sum(mp.log(x) ** 2 for x in u)))


def frank(u):
    return -mp.log(1 + mp.fprod(mp.expm1(-5 * x) for x in u) / mp.expm1(-5) ** (len(u) - 1)) / 5


def joe(u):
    return 1 - mp.sqrt(1 - mp.fprod(1 - (1 - x) ** 2 for x in u))


def test_rank_intervals_count_the_known_values():
    frame = pd.DataFrame(
        {"a": pd.array([0, 0, 2.5, 7, None], "Float64"), "b": [3, 1, 3, 3, 2]}, list("vwxyz")
    )
    want = np.array(
        [
            [[0, 0, 0.6, 0.8, 0], [0.4, 1 / 6, 0.4, 0.4, 2 / 6]],
            [[0.5, 0.5, 0.6, 0.8, 1], [1, 1 / 6, 1, 1, 2 / 6]],
        ]
    )
    found = rank_intervals(frame)
    assert all(end.index.equals(frame.index) and list(end) == ["a", "b"] for end in found)
    assert_allclose(found, want.swapaxes(1, 2))
    assert_allclose(jax.jit(rank_intervals)(frame.to_numpy(float, na_value=np.nan)), found)
    assert_allclose(rank_intervals(np.ma.masked_equal([0, 0, 2.5, 7, -9], -9)), want[:, 0])
    for column, message in (
        ([np.nan] * 3, "no value"),
        ([1, np.nan, 1], "constant"),
        ([1, 2, np.inf], "infinite"),
    ):
        with pytest.raises(ValueError, match=message):
            rank_intervals(column)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=slow)])
def test_corners_keep_their_digits(x64):
    with jax.enable_x64(x64):
        found = logliks(pj.Clayton(8.0), PAIRS).log
    assert_allclose(found, [by_differences(clayton, row) for row in PAIRS], atol=1e-8 if x64 else 2e-3)


@slow
@pytest.mark.parametrize(
    ("copula", "cdf"),
    [
        (pj.Clayton(8.0, 5), clayton),
        (pj.Gumbel(2.0, 5), gumbel),
        (pj.Frank(5.0, 4), frank),
        (pj.Joe(2.0, 3), joe),
        (OwnClayton(8.0, 3), clayton),
    ],
    ids=lambda one: type(one).__name__,
)
def test_corners_in_more_dimensions(copula, cdf):
    rows = mixed_rows(copula.dim)
    found, error = logliks(copula, rows)
    assert (abs(found - np.array([by_differences(cdf, row) for row in rows])) < 1e-7 + 3 * error).all()
    assert error.max() < 1e-3


@slow
def test_mixtures_and_rotations_go_through_their_parts():
    copula = pj.Mixture([pj.Rotated(pj.Clayton(8.0), (True, False)), pj.Independence(2)], [0.9, 0.1])

    def cdf(u):
        return 0.9 * (u[1] - (clayton([1 - u[0], u[1]]) if u[0] < 1 else 0)) + 0.1 * u[0] * u[1]

    assert_allclose(logliks(copula, PAIRS).log, [by_differences(cdf, row) for row in PAIRS], atol=1e-8)


def factor_loglik(loadings, df, row):
    """A normal law with one common factor, over a χ radius for t."""
    law, (z, weights) = stats.t(df) if df else stats.norm, np.polynomial.hermite_e.hermegauss(150)
    y = np.linspace(-9, 2.5, 150)[:, None] if df else np.zeros((1, 1))
    radial = stats.chi.pdf(np.exp(y) * df**0.5, df) * np.exp(y) if df else np.ones((1, 1))
    terms = radial / radial.sum() * weights / weights.sum()
    for loading, ends in zip(loadings, law.ppf(row), strict=True):
        rest = (1 - loading**2) ** 0.5
        low, high = ((end * np.exp(y) - loading * z) / rest for end in ends)
        if ends[0] == ends[1]:
            terms = terms * stats.norm.pdf(high) * np.exp(y) / rest / law.pdf(ends[0])
        else:
            terms = terms * np.where(
                low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)
            )
    return np.log(terms.sum())


@slow
@pytest.mark.parametrize(("df", "x64"), [(0, True), (3.5, True), (0, False)])
def test_elliptical_rectangles_know_their_error(df, x64):
    loadings, rows = np.array([0.9, 0.8, -0.6, 0.85, 0.3, 0.7]), mixed_rows(6)
    rows[-1] = [(0.999, 1), (0, 0.01), (0.99, 1), (0.5, 0.6), (0, 0.001), (0.9, 1)]
    corr = np.where(np.eye(6), 1, np.outer(loadings, loadings))
    with jax.enable_x64(x64):
        found, error = map(np.array, logliks(pj.StudentT(corr, df) if df else pj.Gaussian(corr), rows))
    miss = abs(found - [factor_loglik(loadings, df, row) for row in rows])
    assert (miss < (1e-7 if x64 else 1e-4) + 2 * error).all()
    assert error.max() < 1e-3
    assert ((error > 0) == (np.isin(np.diff(rows)[..., 0], (0, 1), invert=True).sum(1) > 2)).all()


@slow
def test_the_errors_of_summed_rows_cancel():
    row, loadings = np.array([(0.5, 1.0)] * 6), np.full(6, 0.5**0.5)
    copula = pj.Gaussian(np.where(np.eye(6), 1, np.outer(loadings, loadings)))
    found, error = logliks(copula, np.tile(row, (200, 1, 1)), Wide([True] * 6, summed=256))
    assert abs(found.sum() + 200 * np.log(7)) < np.linalg.norm(error) < 0.2
    assert np.linalg.norm(error) / 200**0.5 == pytest.approx(3 * float(found.std()), rel=0.3)


def beta_factors(a, b, row):
    """Each axis's density or mass under beta laws, in the smaller tail."""
    law = stats.beta(a, b)
    return [
        law.pdf(high)
        if low == high
        else np.where(law.cdf(low) < 0.5, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))
        for low, high in row
    ]


@pytest.mark.parametrize("dim", [2, pytest.param(30, marks=slow)])
def test_a_binomial_diagonal_factorises(dim):
    rows, i = PAIRS if dim == 2 else mixed_rows(dim), np.arange(6)
    want = [np.log(np.prod(beta_factors(i + 1, 6 - i, row), 0).mean()) for row in rows]
    assert_allclose(logliks(pj.PUCopula(pj.Binomial(6), pj.Comonotone(dim)), rows).log, want, atol=1e-8)


@slow
@pytest.mark.parametrize("kind", ["diagonal", "matrix"])
def test_negative_binomial_cells_factorise(kind):
    rows, i, partition = (
        mixed_rows(3, 4) if kind == "diagonal" else PAIRS[:8],
        np.arange(100_000),
        pj.NegativeBinomial(2.0),
    )
    masses = 2 / ((2 + i) * (3 + i))
    if kind == "diagonal":
        copula, p = pj.PUCopula(partition, pj.Comonotone(3)), np.zeros((0, 0))
    else:
        copula = pj.MatrixCopula(partition, np.arange(9.0).reshape(3, 3) % 2)
        p = np.asarray(copula.p)
    want = []
    for row in rows:
        factors = np.array(beta_factors(i + 1, 3, row))
        tail = factors.prod(0)[len(p) :] @ masses[len(p) :] + factors[:, -1].prod() * 2 / (2 + len(i))
        want.append(np.log(factors[0, : len(p)] @ p @ factors[1, : len(p)] + tail))
    assert_allclose(logliks(copula, rows).log, want, atol=2e-6)


DATA = np.random.default_rng(0).normal(size=(7, 2))


@slow
@pytest.mark.parametrize(
    "copula",
    [
        pj.PUCopula(pj.Gamma(3.0), pj.Patchwork(DATA)),
        pj.PUCopula([pj.Poisson(3.0), pj.Reflected(pj.Gamma(2.0))], pj.Patchwork(DATA)),
        pj.PUCopula(pj.Power(4.0), pj.Comonotone(2)),
        pj.PUCopula(pj.Gamma(3.0), pj.Clayton(2.0)),
        pj.PUCopula(pj.Binomial(3), pj.Comonotone(2), pj.Frank(2.0)),
    ],
    ids=["rook", "mixed", "kinked", "driven", "base"],
)
def test_pu_intervals_are_integrals_of_the_density(copula):
    rows = np.array(
        [
            [(0.3, 0.3), (0.1, 0.8)],
            [(0.0, 0.4), (0.6, 0.6)],
            [(0.7, 1.0), (0.2, 0.2)],
            [(0.3, 0.3), (0.0, 1.0)],
            [(0.0, 0.4), (0.5, 1.0)],
        ]
    )
    # The nodes crowd towards the ends, where a density may have an infinite slope.
    t, widths = np.linspace(0, 1, 101), np.diff(rows[:3])[..., 0]
    grid = (rows[:3, :, 0] + (t * t * (3 - 2 * t))[:, None, None] * widths).clip(1e-9, 1 - 1e-9)
    lines = integrate.simpson(np.asarray(copula.pdf(grid)).T * 6 * t * (1 - t), x=t) * widths.sum(1)
    want = np.log([*lines, 1, 0.4 - copula.cdf([0.4, 0.5])])
    assert_allclose(logliks(copula, rows).log, want, atol=2e-4)


def test_too_many_columns_of_intervals_are_refused():
    with pytest.raises(pj.UnsupportedError, match="at most 4 columns, but 5 have them"):
        logliks(OwnClayton(2.0, 5), mixed_rows(5))
