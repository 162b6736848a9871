"""The "auto" margin."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fitting
from fitting.estimators.margins import family_name
from pujax.core.model import group_alike

LEVELS = (np.arange(2000) + 0.5) / 2000
LOGNORMAL = stats.lognorm(1).ppf(LEVELS)
quietly = pytest.mark.filterwarnings("ignore:The tail fitted")


def auto(column):
    return fitting.fit_margins(np.reshape(column, (-1, 1)), "auto")[0]


@pytest.mark.parametrize("x64", [True, False])
def test_auto_recognises_each_family(x64):
    laws = {
        "lognormal": stats.lognorm(1),
        "normal": stats.norm(),
        "gamma": stats.gamma(3),
        "weibull": stats.weibull_min(2.5),
        "pareto": stats.pareto(2),
        "t": stats.t(3),
        "lomax": stats.lomax(2),
        "burr": stats.burr12(3, 0.5),
        "gev": stats.genextreme(-0.3),
    }
    with jax.enable_x64(x64):
        found = [auto(law.rvs(2000, random_state=1)) for law in laws.values()]
        assert [family_name(getattr(margin, "body", margin)) for margin in found] == list(laws)
        assert family_name(auto(LOGNORMAL)) == "lognormal"


@quietly
@pytest.mark.parametrize("n", [3, 12, 60, 500])
def test_auto_never_invents_negative_losses_nor_excludes_a_row(n):
    rng = np.random.default_rng(n)
    columns = [
        rng.normal(100, 5, n),
        abs(rng.standard_t(3, n)),
        rng.gumbel(10, 1, n),
        rng.lognormal(0, 2, n) * (np.arange(n) % 3 == 0),
        np.r_[7.0, np.zeros(n - 1)],
        np.r_[0, 1, rng.poisson(2, n - 2)],
        np.r_[1, 2, np.ceil(rng.pareto(1, n - 2))],
        rng.random(n) + 50 * (np.arange(n) % 2),
    ]
    for column in columns:
        low, high = auto(column).support
        assert 0 <= low <= column.min()
        assert column.max() <= high


@quietly
def test_short_lognormal_columns_get_no_infinite_mean():
    margins = fitting.fit_margins(np.random.default_rng(0).lognormal(size=(15, 100)), "auto")
    assert min(margin.tail_index for margin in margins) > 1


def test_auto_keeps_atoms_at_zero_at_a_limit_and_between():
    assert_allclose(auto(np.r_[np.zeros(500), LOGNORMAL]).cdf([-1e-9, 0.0]), [0, 0.2])
    with pytest.warns(fitting.FitWarning, match="no loss can exceed 10,"):
        capped = auto(np.minimum(LOGNORMAL, 10))
    assert_allclose(capped.sf([9.999, 10.0]), [np.mean(LOGNORMAL > 10), 0])
    flat_fee = auto(np.r_[np.full(500, 2.0), LOGNORMAL])
    assert_allclose(np.diff(flat_fee.cdf([2 - 1e-9, 2.0])), 0.2)
    assert flat_fee.support[1] == np.inf


def test_auto_follows_a_tail_that_the_body_hides():
    tail = stats.genpareto(0.7, stats.lognorm(1).isf(0.02), 10)
    q = (np.arange(10_000) + 0.5) / 10_000
    margin = auto(np.where(q > 0.02, stats.lognorm(1).isf(q), tail.isf(50 * q)))
    assert_allclose(margin.isf([0.5, 0.005]), [1, tail.isf(0.25)], rtol=0.1)


def test_auto_keeps_a_density_where_no_family_fits():
    x = np.r_[LOGNORMAL[::2] / 20, 20 + LOGNORMAL[::2]]
    margin = auto(x)
    assert np.isfinite(margin.logpdf(x)).all()
    assert stats.kstest(x, margin.cdf).statistic < 0.01


@quietly
def test_a_chosen_family_is_fitted_again_by_its_name():
    x = np.column_stack([np.minimum(LOGNORMAL, 5).round(), LOGNORMAL.round(), stats.lomax(2).ppf(LEVELS)])
    chosen = fitting.fit_margins(x, "auto")
    names = list(map(family_name, chosen))
    again = fitting.fit_margins(x, names)
    assert_allclose(*([one.ppf([0.5, 0.995]) for one in fits] for fits in (chosen, again)), rtol=0.05)
    # Resamples must have the same shapes, or each would compile its own simulation.
    resample = x[np.random.default_rng(0).integers(len(x), size=len(x))]
    assert len(group_alike([again, fitting.fit_margins(resample, names)])) == 1


@quietly
def test_auto_gives_small_counts_a_law_of_counts_if_one_fits():
    assert_allclose(auto(stats.poisson(2).ppf(LEVELS)).mu, 2, rtol=0.01)
    wide = auto(stats.nbinom(1.5, 0.4).ppf(LEVELS))
    assert_allclose(wide.pmf(np.arange(9)), stats.nbinom(1.5, 0.4).pmf(np.arange(9)), rtol=0.02)
    assert family_name(auto(stats.zipf(2.5).ppf(LEVELS) - 1)) == "spliced"
    amounts = np.round(1000 * LOGNORMAL) * (np.arange(2000) % 3 == 0)
    assert family_name(auto(amounts)) == "zero-inflated-lognormal"
