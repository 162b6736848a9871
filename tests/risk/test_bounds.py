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


@pytest.mark.filterwarnings("ignore:.*atoms")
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


def test_coarse_atoms_get_a_warning():
    columns = np.random.default_rng(0).lognormal(0, 0.7, (3, 20))
    with pytest.warns(pj.AccuracyWarning, match="atoms"):
        pj.var_bounds([margins.Empirical(column) for column in columns], 0.83)


@pytest.mark.parametrize(
    ("given", "level", "message"),
    [
        (margins.Lomax(2.0), 0.9, "a list with one margin for each column"),
        ([], 0.9, "a list"),
        ([1.0, 2.0], 0.9, "must come from pujax.margins"),
        ([margins.Lomax(2.0)] * 3, 99.5, "strictly between 0 and 1"),
        ([margins.Lomax(1e-3)] * 3, 0.9, "column 0 has quantiles that are NaN or infinite"),
    ],
)
def test_bad_input(given, level, message):
    with pytest.raises(ValueError, match=message):
        pj.var_bounds(given, level)
