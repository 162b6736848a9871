import bisect

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pujax as pj
from pujax import margins
from pujax.risk import bounds

LEVELS = np.array([0.9, 0.995])


def lomax_bounds(dim, level, scale=1.0):
    """For shape 2. The best is that of one column, or the mean below the quantile."""
    best = np.maximum((1 - level) ** -0.5 - 1, dim * (2 * (1 - np.sqrt(1 - level)) / level - 1))
    return scale * np.array([best, 2 * np.sqrt(dim * (dim - 1) / (1 - level)) - dim])


@pytest.mark.parametrize("dim", [3, 40])
def test_lomax_margins(dim):
    assert_allclose(pj.var_bounds([margins.Lomax(2.0)] * dim, LEVELS), lomax_bounds(dim, LEVELS), rtol=2e-3)


def test_two_columns_have_makarovs_bounds():
    first, second, level = stats.lognorm(1.0), stats.norm(1, 3), 0.99

    def least(function, low, high):
        return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-10}).fun

    worst = least(lambda u: first.ppf(u) + second.ppf(1 + level - u), level, 1)
    best = -min(
        least(lambda u: -first.ppf(u) - second.ppf(level - u), *ends) for ends in ((0, 0.5), (0.5, level))
    )
    assert_allclose(pj.var_bounds([margins.LogNormal(0.0, 1.0), second], level), [best, worst], rtol=2e-3)


def test_uniform_margins_mix_completely():
    expected = [1.5 * LEVELS, 1.5 * (1 + LEVELS)]
    assert_allclose(pj.var_bounds([stats.uniform()] * 3, LEVELS), expected, rtol=2e-3)


def test_rare_losses_can_be_kept_apart_or_together():
    # Each loses 1 with probability 0.05: apart they fill 15 %, in pairs 7.5 %, all together 5 %.
    best, worst = pj.var_bounds([margins.Empirical([0.0] * 19 + [1.0])] * 3, [0.8, 0.9, 0.94, 0.96])
    assert (best.tolist(), worst.tolist()) == ([0, 0, 0, 1], [0, 1, 2, 3])


def test_traced_bounds_and_their_derivative():
    def both(scale):
        return jax.numpy.stack(pj.var_bounds([margins.Lomax(2.0, scale)] * 3, 0.99))

    value, slope = jax.jvp(both, (5.0,), (1.0,))
    assert_allclose(value, lomax_bounds(3, 0.99, 5.0), rtol=2e-3)
    assert_allclose(slope, lomax_bounds(3, 0.99), rtol=4e-3)


def test_a_grid_that_is_too_coarse_gets_a_warning_with_its_error(monkeypatch):
    monkeypatch.setattr(bounds, "_MOST_VALUES", 0)
    with pytest.warns(pj.AccuracyWarning, match="too few") as caught:
        worst = pj.var_bounds([margins.Lomax(2.0)] * 250, 0.9).worst
    stated = float(str(caught[-1].message).split("up to ")[1].split(":")[0])
    assert stated / 3 < lomax_bounds(250, 0.9)[1] - worst < stated


def by_linear_programme(columns, level):
    """Over all joint laws of equally likely values, with one variable for each combination of them."""
    places = np.indices(list(map(len, columns))).reshape(len(columns), -1)
    totals = sum(column[place] for column, place in zip(columns, places, strict=True))
    rows = np.vstack([np.eye(len(column))[place].T for column, place in zip(columns, places, strict=True)])
    masses = np.concatenate([np.full(len(column), 1 / len(column)) for column in columns])
    values = np.unique(totals)

    def first(sign):
        def reaches(t):
            return sign * optimize.linprog(sign * (totals <= t), A_eq=rows, b_eq=masses).fun > level - 1e-9

        return values[bisect.bisect_left(values, True, key=reaches)]

    return first(-1), first(1)


@pytest.mark.parametrize(
    "sizes",
    [(4, 4), (5, 7), (4, 4, 4), (3, 5, 6), pytest.param((4, 4, 4, 4), marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_few_atoms_equal_brute_force(sizes, seed):
    columns = [np.random.default_rng([seed, k]).lognormal(2, 1.5, n).round() - 5 for k, n in enumerate(sizes)]
    levels = [0.25, 0.5, 0.6, 0.75, 0.7501]
    found = pj.var_bounds([margins.Empirical(column) for column in columns], levels)
    assert_allclose(np.transpose(found), [by_linear_programme(columns, level) for level in levels])


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("n", "level"), [(4, 0.75), (1000, 0.995), (2000, 0.9)])
def test_two_records_are_paired_in_opposite_orders(n, level, x64):
    first, second = np.sort(np.random.default_rng(n).lognormal(0, 2, (2, n)))
    k = round(n * level)
    expected = (first[:k] + second[:k][::-1]).max(), (first[k - 1 :] + second[k - 1 :][::-1]).min()
    with jax.enable_x64(x64):
        laws = [margins.Empirical(first), margins.Empirical(second)]
        assert_allclose(pj.var_bounds(laws, level), expected, rtol=1e-6)
        if x64 and n < 2000:
            assert_allclose(jax.jit(lambda laws: pj.var_bounds(laws, level))(laws), expected)


def test_an_atom_beside_a_continuous_margin():
    best, worst = pj.var_bounds([margins.Bernoulli(0.01), stats.uniform()], 0.99)
    assert_allclose([best, worst], [0.99, 1], rtol=1e-3)


def test_atoms_that_are_not_solved_get_a_warning_that_covers_the_error(monkeypatch):
    columns = np.random.default_rng(0).lognormal(0, 0.7, (3, 20))
    laws = [margins.Empirical(column) for column in columns]
    exact = pj.var_bounds(laws, 0.83).best
    monkeypatch.setattr(bounds, "_EXACT_WORK", 0)
    with pytest.warns(pj.AccuracyWarning, match="atoms") as caught:
        best = pj.var_bounds(laws, 0.83).best
    assert 0 <= best - exact + 1e-12 < float(str(caught[0].message).split("up to ")[1].split(":")[0])


@pytest.mark.slow
def test_shifts_that_cancel_change_nothing():
    def shifted(by):
        return pj.var_bounds([margins.Normal(by, 1), margins.Lomax(2.0), margins.Normal(-by, 1)], 0.99)

    assert_allclose(shifted(1000.0), shifted(0.0), rtol=1e-4)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        shifted(1e8)


@pytest.mark.parametrize(
    ("given", "level", "message"),
    [
        (margins.Lomax(2.0), 0.9, "a list with one margin for each column"),
        ([], 0.9, "a list"),
        ([margins.Lomax(2.0)] * 10_001, 0.9, "at most 10,000 margins"),
        ([1.0, 2.0], 0.9, "must come from pujax.margins"),
        ([margins.Lomax(2.0)] * 3, 99.5, "strictly between 0 and 1"),
        ([margins.Lomax(1e-3)] * 3, 0.9, "column 0 has quantiles that are NaN or infinite"),
    ],
)
def test_bad_input(given, level, message):
    with pytest.raises(ValueError, match=message):
        pj.var_bounds(given, level)
