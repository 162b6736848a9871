"""Copied columns are one column, and copied rows are one row."""

import jax
import numpy as np
import pytest
from scipy import stats

import fitting
import pujax as pj
from fitting import FitWarning
from fitting.core.repeats import copied_columns, row_groups

KEY, N = jax.random.key(0), 400
RNG = np.random.default_rng(0)
X = RNG.multivariate_normal(np.zeros(3), [[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]], N)
A, B = X[:, 0], X[:, 1]


def with_gaps(column):
    return np.where(RNG.random(N) < 0.2, np.nan, column)


@pytest.mark.parametrize(
    ("columns", "originals", "falling"),
    [
        ([A, B, np.exp(A), -B, -A], [0, 1, 0, 1, 0], [0, 0, 0, 1, 1]),
        ([A > 1, B > 1, A <= 1], [0, 1, 0], [0, 0, 1]),
        ([np.maximum(A, 0), 3 * np.maximum(A, 0)], [0, 0], [0, 0]),
        ([with_gaps(A), B, with_gaps(-A)], [0, 1, 0], [0, 0, 1]),
        ([A, np.round(1.1 * A, 2)], [0, 0], [0, 0]),
        ([A, A + 0.03 * B, A > 0, A > 1], [0, 1, 2, 3], [0, 0, 0, 0]),
        ([np.where(np.arange(N) < 200, A, np.nan), np.where(np.arange(N) >= 197, A, np.nan)], [0, 1], [0, 0]),
    ],
)
def test_copies_are_found(columns, originals, falling):
    found = copied_columns(np.column_stack(columns).astype(float), near=True)
    assert found.originals.tolist() == originals
    assert found.falling.tolist() == falling


def test_copies_of_a_rare_event_in_a_long_table():
    events = np.zeros((10_000, 3))
    events[[1, 7], :2] = events[[1, 8], 2] = 1
    assert copied_columns(events).originals.tolist() == [0, 0, 2]


def auto(u, **options):
    return fitting.fit_auto(u, key=KEY, effort="quick", **options)


def vine(u, **options):
    return fitting.fit_vine(u, key=KEY, families=[pj.Independence, pj.Gaussian], **options)


@pytest.mark.parametrize("fitter", [pytest.param(auto, marks=pytest.mark.slow), vine])
def test_copies_leave_the_other_columns_alone(fitter, tmp_path):
    table = pj.Table(np.column_stack([A, 2 * A, B, X[:, 2], -B]), tuple("abcde"))
    with pytest.warns(FitWarning, match="'b' has the same ranks as column 'a'; column 'e' has the opposite"):
        result = fitter(pj.pseudo_observations(table))
    alone = fitter(pj.pseudo_observations(X))
    assert result.converged
    assert result.loglik == pytest.approx(alone.loglik)
    pj.save(result.copula, tmp_path / "model.json")
    draws = np.asarray(pj.load(tmp_path / "model.json").sample(KEY, 100_000))
    np.testing.assert_allclose(draws[:, [1, 4]], np.column_stack([draws[:, 0], 1 - draws[:, 2]]), atol=1e-12)
    assert (draws[draws[:, 0] > 0.99, 2] > 0.99).mean() < 0.03
    assert "Copies were modelled" in str(result.summary())


@pytest.mark.parametrize("fitter", [auto, vine])
@pytest.mark.parametrize(("sign", "kind"), [(1, pj.Comonotone), (-1, pj.Countermonotone)])
def test_a_table_of_nothing_but_copies(fitter, sign, kind):
    lower, upper = pj.rank_intervals(np.column_stack([with_gaps(A.round()), with_gaps(sign * A.round())]))
    with pytest.warns(FitWarning, match="modelled as one"):
        result = fitter(upper, lower=lower)
    assert result.converged
    assert isinstance(result.copula, kind)
    assert str(result.summary())


def test_fit_names_copies():
    with pytest.warns(FitWarning, match="column 2 has the same ranks as column 0"):
        fitting.fit(pj.Clayton(1.0, 3), pj.pseudo_observations(np.column_stack([A, X[:, 2], 2 * A])))


def test_repeated_axes_have_the_measures_of_their_originals():
    inner = pj.Rotated(pj.Clayton(2.0), [True, False])
    copula = pj.Rotated(pj.Repeated(inner, [0, 1, 0]), [False, False, True])
    np.testing.assert_allclose(copula.kendall_tau(), [[1, -0.5, -1], [-0.5, 1, 0.5], [-1, 0.5, 1]])
    # The last two axes are Clayton's own.
    np.testing.assert_allclose(
        copula.tail_dependence().lower, [[1, 0, 0], [0, 1, 0.5**0.5], [0, 0.5**0.5, 1]]
    )
    assert copula.cdf([0.8, 0.5, 0.6]) == pytest.approx(inner.cdf([0.8, 0.5]) - inner.cdf([0.4, 0.5]))
    with pytest.raises(ValueError, match="repeat some"):
        pj.Repeated(inner, [1, 0, 1])


def test_equal_rows_are_copies_unless_the_data_are_discrete():
    chosen = RNG.integers(N, size=N)
    groups = row_groups(X[chosen])
    assert (np.equal.outer(groups, groups) == np.equal.outer(chosen, chosen)).all()
    for discrete in (X > 1, X.round(), np.maximum(X, 0)):
        assert row_groups(1.0 * discrete).tolist() == list(range(N))


INDEPENDENT = RNG.random((150, 2))
THRICE = np.asarray(pj.pseudo_observations(np.tile(INDEPENDENT, (3, 1))))


def test_no_fold_trains_on_a_copy_of_a_row_that_it_holds_out():
    seen = []
    fitting.cross_validate(lambda train: seen.append(train) or pj.Independence(2), THRICE, key=KEY)
    assert all((np.unique(train, axis=0, return_counts=True)[1] == 3).all() for train in seen)


@pytest.mark.slow
def test_copies_of_independent_rows_cannot_be_predicted():
    assert max(auto(THRICE).candidates["held_out"]) < 0.01
    tried = fitting.fit_mixing_matrix(THRICE, pj.Binomial(10), penalty="cv").candidates
    assert max(tried["held_out"]) < 0.01
    assert fitting.select_bernstein(THRICE, key=KEY, candidates=[2, 50]).m == 2


@pytest.mark.slow
def test_a_patchwork_leaves_out_the_copies_of_a_row():
    x = X[:40, ::2][RNG.integers(40, size=40)]
    m, (below, through) = 4, (stats.rankdata(x, one, axis=0) for one in ("min", "max"))
    u, edges = (below + through) / 2 / 41, np.arange(m + 1) / m
    start, end = (below[..., None] - 1) / 40, through[..., None] / 40
    shares = np.diff(np.clip(edges, start, end)) / (end - start)
    heights = m * stats.binom.pmf(np.arange(m), m - 1, u[..., None])
    densities = np.einsum("ikm,jkm->ijk", heights, shares).prod(-1)
    expected = np.log(np.mean(densities, 1, where=(x[:, None] != x).any(-1))).sum()
    assert fitting.fit_patchwork(x, pj.Binomial(m)).loglik == pytest.approx(expected)
    assert jax.jit(lambda x: fitting.fit_patchwork(x, pj.Binomial(m)).loglik)(x) == pytest.approx(expected)


@pytest.mark.slow
def test_the_bernstein_degree_is_scored_on_intervals():
    x = 1.0 * (X[:, ::2] > 0)
    scores = fitting.select_bernstein(x, key=KEY, candidates=[2, 200]).candidates["held-out loglik"]
    # No model of a 2 × 2 table beats its own mutual information, and one that is hardly smoothed is near it.
    shares = stats.contingency.crosstab(*x.T).count / N
    information = (shares * np.log(shares / np.outer(shares.sum(1), shares.sum(0)))).sum()
    assert information - 0.015 < scores[1] < information
