"""Laws that every risk figure obeys, on seeded random models of one shape."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pujax as pj
from pujax import margins

KEY, LEVELS, N = jax.random.key(0), np.array([0.5, 0.8, 0.9, 0.95]), 20_000
seeds = pytest.mark.parametrize("seed", range(3))


def record(seed, columns=3):
    """Ten rows with ties, so that most levels lie on a jump."""
    return np.random.default_rng(seed).lognormal(1, 1.5, (10, columns)).round()


def empirical(x):
    return [margins.Empirical(column) for column in x.T]


def moved(seed):
    generator = np.random.default_rng(seed)
    return 10 ** generator.uniform(-8, 8), 1e4 * generator.normal(size=3)


@seeds
def test_a_samples_figures_follow_shifts_and_scales_and_ignore_order(seed):
    x, (scale, shifts), generator = record(seed), moved(seed), np.random.default_rng(seed)
    rows, columns = generator.permutation(10), generator.permutation(3)
    for measure in (pj.value_at_risk, pj.expected_shortfall):
        found = measure((scale * (x + shifts))[rows][:, columns], LEVELS)
        assert_allclose(found / scale - shifts[columns], measure(x, LEVELS)[:, columns], atol=1e-9)


@seeds
def test_reordering_ignores_the_order_of_rows(seed):
    x, (scale, shifts), copula = record(seed), moved(seed), pj.Clayton(2.0, 3)
    found = pj.reorder(scale * (np.random.default_rng(seed).permuted(x, axis=0) + shifts), copula, KEY)
    assert_array_equal(found, scale * (np.asarray(pj.reorder(x, copula, KEY)) + shifts))


@seeds
@pytest.mark.parametrize("is_discrete", [True, False])
def test_simulated_figures_follow_shifts_and_scales(seed, is_discrete):
    def risk(scale, shifts):
        x = scale * (record(seed) + shifts)
        laws = (
            empirical(x) if is_discrete else [margins.GEV(0.2, *p) for p in zip(x[0], x.std(0), strict=True)]
        )
        return pj.aggregate_risk(pj.Joint(pj.Gaussian(np.eye(3) / 2 + 0.5), laws), KEY, N, LEVELS)

    scale, shifts = moved(seed)
    plain, other = risk(1.0, 0.0), risk(scale, shifts)
    offsets = dict.fromkeys(["var", "es", "mean"], shifts.sum()) | {"var_se": 0, "es_se": 0}
    offsets |= dict.fromkeys(["standalone_var", "standalone_es"], shifts)
    for name, offset in offsets.items():
        assert_allclose(getattr(other, name) / scale - offset, getattr(plain, name), atol=1e-6, err_msg=name)


@seeds
def test_bounds_follow_shifts_and_scales_and_ignore_order(seed):
    x, (scale, shifts) = record(seed), moved(seed)
    found = np.array(pj.var_bounds(empirical((scale * (x + shifts))[::-1, ::-1]), 0.8))
    assert_allclose(found / scale - shifts.sum(), pj.var_bounds(empirical(x), 0.8), atol=1e-8)


@seeds
def test_the_order_of_comonotone_columns_changes_no_figure(seed):
    first, second = (
        pj.aggregate_risk(pj.Joint(pj.Comonotone(3), empirical(x)), KEY, N, LEVELS)
        for x in (record(seed), record(seed)[::-1, ::-1])
    )
    assert_allclose([first.var, first.es], [second.var, second.es])
    assert_allclose(first.var, np.quantile(record(seed), LEVELS, axis=0, method="inverted_cdf").sum(1))
    assert_allclose(first.contributions, second.contributions[:, ::-1])


@seeds
@pytest.mark.parametrize("copula", [pj.Comonotone(2), pj.Countermonotone(), pj.Independence(2)], ids=repr)
def test_every_var_lies_within_its_bounds(seed, copula):
    laws = empirical(record(seed, 2))
    best, worst = pj.var_bounds(laws, LEVELS)
    for key in jax.random.split(KEY, 4):
        var = pj.aggregate_risk(pj.Joint(copula, laws), key, N, LEVELS).var
        assert ((best <= var) & (var <= worst)).all()


@seeds
def test_independent_columns_against_all_their_combinations(seed):
    x = record(seed)
    totals = np.sort(sum(np.ix_(*x.T)), axis=None)
    risk = pj.aggregate_risk(pj.Joint(pj.Independence(3), empirical(x)), KEY, N, LEVELS)
    ranks = (1000 * LEVELS).round().astype(int)
    reach = np.ceil(4000 * np.sqrt(LEVELS * (1 - LEVELS) / N)).astype(int)
    assert ((totals[ranks - 1 - reach] <= risk.var) & (risk.var <= totals[ranks + reach])).all()
    assert (abs(risk.es - np.array([totals[k:].mean() for k in ranks])) <= 4 * risk.es_se + 1e-9).all()


@pytest.mark.parametrize("x64", [True, False])
def test_a_level_on_a_jump_takes_the_end_that_is_possible_and_shows_both(x64):
    with jax.enable_x64(x64):
        joint = pj.Joint(pj.Countermonotone(), margins.Bernoulli(0.05))
        for key in jax.random.split(KEY, 6):
            risk = pj.aggregate_risk(joint, key, N, 0.9)
            assert risk.var == 0
            assert "jumps from 0 to 1 at 90 %" in risk.summary()
