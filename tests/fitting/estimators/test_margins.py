import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fitting
import pujax as pj
from fitting.estimators.margin_tails import fit_pareto_tail
from pujax import margins
from tests.extras import optional

pd = optional("pandas")


def draws(law, n=2000):
    return law.rvs((n, 1), random_state=1)


def test_normal_and_lognormal_divide_by_n_minus_one():
    x = np.exp([[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]])
    lognormal, normal = fitting.fit_margins(x, ["lognormal", "normal"])
    assert_allclose([lognormal.mu, lognormal.sigma, normal.scale], [1, 1, stats.tstd(x[:, 1])])


@pytest.mark.parametrize(
    ("family", "law"),
    [("gamma", stats.gamma(0.6)), ("weibull", stats.weibull_min(2.5)), ("pareto", stats.pareto(1.7))],
)
@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_shape_and_scale_are_scipys_maximum_likelihood(family, law, unit):
    x = draws(law)
    (margin,) = fitting.fit_margins(x * unit, family)
    shape, _, scale = law.dist.fit(x[:, 0], floc=0)
    assert_allclose([margin.shape, margin.scale / unit], [shape, scale], rtol=1e-4)


def test_student_t_is_scipys_maximum_likelihood():
    x = draws(stats.t(3.5, 2, 3))
    (margin,) = fitting.fit_margins(x, "t")
    assert_allclose([margin.df, margin.loc, margin.scale], stats.t.fit(x), rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "start"),
    [
        ("weibull", margins.Weibull(1.0, 5.0)),
        pytest.param("t", margins.StudentT(8.0, 5.0, 1.0), marks=pytest.mark.slow),
    ],
)
def test_a_margin_as_the_start_leads_to_the_named_estimate(family, start):
    named, started = fitting.fit_margins(draws(stats.lognorm(0.5, scale=7)).repeat(2, 1), [family, start])
    assert_allclose(jax.tree.leaves(started), jax.tree.leaves(named), rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "law"), [("lomax", stats.lomax(2.5, scale=3)), ("burr", stats.burr12(2, 0.8, scale=3))]
)
@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_lomax_and_burr_are_scipys_maximum_likelihood(family, law, unit):
    x = draws(law)
    *found, scale = jax.tree.leaves(fitting.fit_margins(x * unit, family))
    assert_allclose([*found, 0, scale / unit], law.dist.fit(x[:, 0], *law.args, floc=0), rtol=1e-3)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.3, 1.2])
@pytest.mark.filterwarnings("ignore:The tail fitted")
def test_gev_is_scipys_maximum_likelihood_with_the_other_sign(shape):
    x = draws(stats.genextreme(-shape, 10, 3))
    (margin,) = fitting.fit_margins(x, "gev")
    expected = stats.genextreme.fit(x[:, 0], -shape, loc=10, scale=3)
    assert_allclose([-margin.shape, margin.loc, margin.scale], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "law"),
    [("lomax", stats.expon()), ("burr", stats.weibull_min(2)), ("burr", stats.pareto(2))],
)
def test_a_likelihood_without_a_maximum_ends_near_its_limiting_law(family, law):
    x = law.ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    assert_allclose(fitting.fit_margins(x, family)[0].ppf(0.995), law.ppf(0.995), rtol=0.02)


def test_zero_inflated_is_the_share_of_zeros_and_a_fit_to_the_rest():
    x = np.array([[0.0], [1.0], [0.0], [np.e], [np.e**2]])
    assert_allclose(jax.tree.leaves(fitting.fit_margins(x, "zero-inflated-lognormal")), [0.4, 1, 1])


@pytest.mark.slow
def test_a_composed_start_keeps_its_threshold_and_fits_each_part():
    x = np.vstack([draws(stats.lomax(2.5), 1400), np.zeros((600, 1))])
    start = margins.ZeroInflated(0.5, margins.Spliced(margins.Weibull(1.0), 1.0, 0.0, 1.0))
    (margin,) = fitting.fit_margins(x, start)
    censored = stats.CensoredData(x[(x > 0) & (x <= 1)], right=np.ones(np.sum(x > 1)))
    body, tail = stats.weibull_min.fit(censored, floc=0), stats.genpareto.fit(x[x > 1] - 1, floc=0)
    assert_allclose(jax.tree.leaves(margin), [0.3, *body[::2], 1.0, *tail[::2]], rtol=1e-3)


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.5, 1.5])
@pytest.mark.filterwarnings("ignore:The tail fitted")
def test_a_long_pareto_tail_is_close_to_scipys_maximum_likelihood(shape):
    x = draws(stats.genpareto(shape))
    (margin,) = fitting.fit_margins(x, "empirical-pareto", tail_fraction=0.2)
    excess = x[x > float(margin.threshold)] - float(margin.threshold)
    assert len(excess) == 400
    likeliest = stats.genpareto.fit(excess, floc=0)
    assert_allclose(margin.shape, likeliest[0], atol=0.03)
    assert_allclose(margin.scale, stats.genpareto.fit(excess, f0=float(margin.shape), floc=0)[2], rtol=1e-3)


def test_a_short_pareto_tail_seldom_caps_the_loss():
    samples = np.sort(stats.genpareto(0.3).rvs((300, 5), random_state=0))
    shapes, scales = np.transpose([fit_pareto_tail(excess) for excess in samples])
    assert abs(shapes.mean() - 0.3) < 0.15
    assert np.mean(shapes < 0) < 0.3
    assert (stats.genpareto.sf(samples[:, -1], shapes, scale=scales) > 0.01).all()


@pytest.mark.parametrize("family", ["gev", "empirical-pareto"])
def test_an_upper_end_is_announced(family):
    x = pd.DataFrame({"loss": draws(stats.beta(2, 2))[:, 0]})
    with pytest.warns(fitting.FitWarning, match="column 'loss' has an upper end") as caught:
        (margin,) = fitting.fit_margins(x, family)
    assert x["loss"].max() < margin.support[1] < 1.2
    assert f"exceed {margin.support[1]:.5g}" in str(caught[0].message)


def test_spliced_finds_the_body_and_the_tail():
    body, tail = stats.lognorm(0.5), stats.genpareto(0.5, stats.lognorm(0.5).ppf(0.9), 3)
    u = (np.arange(5000)[:, None] + 0.5) / 5000
    (margin,) = fitting.fit_margins(np.where(u < 0.9, body.ppf(u), tail.ppf(10 * u - 9)), "spliced")
    assert_allclose(margin.ppf([0.05, 0.5, 0.85]), body.ppf([0.05, 0.5, 0.85]), rtol=0.01)
    assert_allclose(margin.isf([0.05, 0.005, 0.001]), tail.isf([0.5, 0.05, 0.01]), rtol=0.08)


def test_names_reach_the_joint_law_even_through_vmap():
    frame = pd.DataFrame({"storm": [1.0, 2, 4], "flood": [3.0, 1, 2]})
    assert pj.Joint(pj.Independence(2), fitting.fit_margins(frame, "gamma")).columns == ("storm", "flood")
    batch = jax.vmap(lambda x: fitting.fit_margins(x, "lognormal"))(np.stack([frame, frame**2]))
    assert_allclose(batch[0].mu, np.log([2, 4]))


@pytest.mark.parametrize(
    ("column", "family", "message"),
    [
        (
            [1, 0, 2],
            "lognormal",
            "column 'loss'.*positive losses, but row 1.*zero-inflated-lognormal, empirical",
        ),
        ([1, -3, 0], "zero-inflated-gamma", "no negative loss, but row 1"),
        ([0, 3, 3], "zero-inflated-gamma", "only positive value is 3"),
        ([0, 1, 2], "zero-inflated-normal", "family must be one of"),
        ([1, 5, 5, 5, 5, 4], "gev", "no maximum"),
        ([1, -3, 0], "zero-inflated-spliced", "no negative loss, but row 1"),
        ([1, -3, 2], "weibull", "positive losses"),
        ([1, np.nan, 2], "normal", "NaN in row 1"),
        ([2, 2, 2], "normal", "constant"),
        ([1, 2, 3], "cauchy", "family must be one of"),
        ([1, 2, 3], ["normal", "normal"], "one per column"),
        ([1, 2, 3], "empirical-pareto", "a tail needs 5"),
        ([0] * 15 + [1, 4, 9], "t", "no maximum"),
        ([1, -3, 2], margins.Weibull(1.0), "Weibull margin to column 'loss'.*not finite"),
        ([1, 2, 3], margins.Empirical([1.0, 2.0]), "no density"),
    ],
)
def test_bad_input(column, family, message):
    with pytest.raises(ValueError, match=message):
        fitting.fit_margins(pd.DataFrame({"loss": column}), family)
