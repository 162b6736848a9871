"""The default model of a loss table: its tails, its copula, and the intervals of its figures."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import fitting
import pujax as pj
from fitting.estimators.dependence import shrunk_correlation
from fitting.estimators.tail_posterior import tail_posteriors
from fitting.inference.record_intervals import interval, outlook
from pujax.core.model import group_alike

KEY = jax.random.key(0)
LOGNORMAL = stats.lognorm(1.0)


def grid(law, n):
    """A sample with no luck in it."""
    return law.ppf((np.arange(n) + 0.5) / n)


def shuffled(*columns):
    return np.random.default_rng(0).permuted(np.column_stack(columns), axis=0)


def far(x, column=0, q=0.005):
    return tail_posteriors(np.reshape(x, (len(x), -1)))[column].isf(np.array([q]))[0]


def mean_of(margin):
    q = special.expit(np.linspace(12, -30, 2048))
    return -np.trapezoid(np.asarray(margin.isf(q)), q)


@pytest.mark.parametrize(
    "law",
    [LOGNORMAL, stats.gamma(0.4), stats.pareto(1.5), stats.burr12(2, 1.2), stats.t(4), stats.uniform(5, 1)],
)
def test_a_long_record_gives_the_true_quantiles_and_mean(law):
    (margin,) = fitting.fit_joint(grid(law, 20_000)[:, None]).margins
    q = np.array([0.7, 0.1, 5e-3, 5e-4])
    assert_allclose(margin.isf(q), law.isf(q), rtol=0.07)
    assert_allclose(mean_of(margin), law.mean(), rtol=0.04, atol=0.01)


def test_short_records_of_light_tails_get_no_wild_quantile():
    rng, law = np.random.default_rng(0), stats.gamma(0.4)
    ratios = np.array([far(law.rvs((20, 3), random_state=rng)) for _ in range(10)]) / law.isf(0.005)
    assert ratios.min() > 1 / 3
    assert ratios.max() < 3


def test_a_short_lognormal_record_loses_little_to_its_own_family():
    x = LOGNORMAL.rvs((20, 30), random_state=0)
    own = np.log(x).mean(0) + stats.norm.isf(0.005) * np.log(x).std(0, ddof=1)
    averaged = np.log([far(x[:, k : k + 3]) for k in range(30)])
    errors = [np.abs(logs - stats.norm.isf(0.005)).mean() for logs in (averaged, own)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("small", [[2.0], [1.0, 2.0, 4.0]])
def test_small_losses_do_not_set_the_tail(small):
    def table(losses):
        return shuffled(np.r_[losses, np.zeros(45 - len(losses))], 300 * grid(stats.lognorm(0.7), 45))

    assert far(table([*small, 450, 900])) == pytest.approx(far(table([450, 900])), rel=0.3)


def test_a_rare_peril_borrows_its_shape():
    rare = np.r_[np.zeros(59), 100.0]
    light, heavy = (far(shuffled(rare, *[grid(stats.lognorm(s), 60)] * 3), q=1e-4) for s in (0.3, 1.5))
    assert 100 < light < heavy / 2


def test_large_years_of_another_kind_are_not_taken_for_a_heavy_tail():
    column = np.r_[grid(stats.lognorm(0.25), 36), 8 * grid(stats.lognorm(0.25), 4)]
    # A Pareto tail through the same values gives three times the truth.
    assert 1 < far(shuffled(column, column, column)) / (8 * stats.lognorm(0.25).isf(0.05)) < 1.5


def test_the_mean_is_finite_unless_the_data_insist():
    above_threshold = stats.lognorm(2).isf(0.2 * grid(stats.uniform, 150))
    (margin,) = fitting.fit_joint(above_threshold[:, None]).margins
    assert mean_of(margin) == pytest.approx(above_threshold.mean(), rel=0.25)
    assert fitting.fit_joint(grid(stats.pareto(0.7), 2000)[:, None]).margins[0].tail_index < 1


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_does_not_matter(unit):
    x = np.random.default_rng(0).lognormal(size=(25, 2)) - [0, 1.5]
    assert_allclose([far(unit * x, k) / unit for k in (0, 1)], [far(x, k) for k in (0, 1)], rtol=0.01)


def test_margins_have_one_form_and_a_density_below_the_smallest_value():
    joint = fitting.fit_joint(x := pj.datasets.natural_perils())
    assert (joint.columns, len(group_alike(joint.margins))) == (x.columns, 1)
    assert np.isfinite(joint.margins[0].logpdf(x.values[:, 0].min() / 2))


@pytest.mark.filterwarnings("ignore:The tail fitted")
@pytest.mark.parametrize(
    "column",
    [
        np.r_[np.full(120, 3.0), grid(LOGNORMAL, 280)],
        np.repeat([5.0, 10, 20, 50, 100], [3500, 3000, 2000, 1000, 500]),
        np.ceil(grid(stats.lognorm(0.8), 10_000)),
    ],
)
def test_atoms_keep_the_mean(column):
    (margin,) = fitting.fit_joint(column[:, None]).margins
    assert margin.tail_index > 2
    assert mean_of(margin) == pytest.approx(column.mean(), rel=0.02)


def test_two_equal_losses_are_no_limit():
    assert far(np.r_[np.zeros(18), 100, 100]) > 130


def test_a_limit_is_kept():
    with pytest.warns(fitting.FitWarning, match="no loss can exceed 3,"):
        assert fitting.fit_joint(np.minimum(grid(LOGNORMAL, 50), 3)[:, None]).margins[0].isf(1e-6) == 3


def test_the_correlation_is_shrunk_when_short_and_unbiased_under_zeros_and_gaps():
    corr = np.array([[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]])
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), corr, 5000)
    x[:, 0], x[::2, 1] = np.maximum(x[:, 0], 0.5), np.nan
    assert_allclose(shrunk_correlation(x), corr, atol=0.06)
    assert 0.3 < shrunk_correlation(np.tile([[1.0], [2], [3], [4], [5]], 2))[0, 1] < 0.8
    assert np.linalg.eigvalsh(shrunk_correlation(np.random.default_rng(0).random((4, 30)))).min() > 0


@pytest.mark.slow
def test_which_year_was_worst_does_not_decide_the_figure():
    a = grid(stats.lognorm(0.5), 12)
    figures = []
    for order in ([*range(10), 11, 10], [1, 0, *range(2, 12)]):
        figures.append(pj.aggregate_risk(fitting.fit_joint(np.c_[a, a[order]]), KEY, 200_000, 0.995).var)
    assert_allclose(*figures, rtol=0.02)


@pytest.mark.slow
def test_a_long_record_gives_the_true_figure_of_an_asymmetric_copula():
    truth = pj.Joint(pj.Clayton(3.0, 4), pj.margins.Gamma(4.0, 1.0))
    joint = fitting.fit_joint(x := np.asarray(truth.sample(KEY, 10_000)))
    assert fitting.check_fit(joint, x, key=KEY).ok
    assert_allclose(*(pj.aggregate_risk(one, KEY, 200_000, 0.995).var for one in (joint, truth)), rtol=0.02)


def test_the_interval_of_a_long_record_is_that_of_its_order_statistic():
    x = grid(LOGNORMAL, 20_000)[:, None]
    drawn = outlook(fitting.fit_joint(x), x, KEY)
    (ends,) = interval(LOGNORMAL.ppf(0.7), drawn.var([0.7]))
    assert_allclose(ends, LOGNORMAL.ppf(stats.beta(14_000, 6001).ppf([0.05, 0.95])), rtol=0.003)
    assert drawn.chance_above(LOGNORMAL.isf(0.01))[0, 0] == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    rng, law = np.random.default_rng(0), stats.weibull_min(0.8)
    covered = []
    for _ in range(40):
        joint = fitting.fit_joint(x := law.rvs((25, 1), random_state=rng))
        ((low, high),) = interval(joint.margins[0].isf(0.005), outlook(joint, x, KEY).var([0.995]))
        covered.append(low < law.isf(0.005) < high)
    assert np.mean(covered) >= 0.8


@pytest.mark.parametrize("rate", [3.0, 30_000.0])
def test_the_outlook_of_events_follows_the_exact_compound_law(rate):
    x = grid(stats.expon, 5000)[:, None]
    year = pj.Compound(pj.margins.Poisson(rate), pj.Joint(pj.Independence(1), pj.margins.Gamma(1.0, 1.0)))
    drawn = outlook(year, x, KEY, frequency_error=0.05)
    counts = np.arange(1, 40_000)
    beyond = stats.poisson(rate).pmf(counts) @ stats.gamma(counts).sf(drawn.var([0.99])[0, 0])
    assert beyond == pytest.approx(0.01, rel=0.35)
    assert drawn.largest_event([0.99])[0, 0] == pytest.approx(np.log(-rate / np.log(0.99)), rel=0.01)
    means = drawn.es(0.0, np.asarray)[:, 0]
    assert (means[0], means[1:].std()) == (
        pytest.approx(rate, rel=0.02),
        pytest.approx(0.052 * rate, rel=0.15),
    )
