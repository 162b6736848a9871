import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fitting
import pujax as pj
from pujax import margins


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


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.5, 1.5])
def test_pareto_tail_is_scipys_maximum_likelihood(shape):
    x = draws(stats.genpareto(shape))
    (margin,) = fitting.fit_margins(x, "empirical-pareto", tail_fraction=0.2)
    excess = x[x > float(margin.threshold)] - float(margin.threshold)
    assert len(excess) == 400
    assert_allclose(
        [margin.shape, margin.scale], stats.genpareto.fit(excess, floc=0)[::2], rtol=1e-3, atol=1e-4
    )


def test_auto_recognises_each_family():
    laws = {
        margins.LogNormal: stats.lognorm(1),
        margins.Normal: stats.norm(),
        margins.Gamma: stats.gamma(3),
        margins.Weibull: stats.weibull_min(2.5),
        margins.Pareto: stats.pareto(2),
        margins.StudentT: stats.t(3),
    }
    fitted = fitting.fit_margins(np.hstack([draws(law) for law in laws.values()]), "auto")
    assert [type(margin) for margin in fitted] == list(laws)


def test_auto_does_not_invent_negative_losses():
    assert all(margin.ppf(0.01) > 0 for margin in fitting.fit_margins(pj.datasets.storm_flood(), "auto"))


def test_names_reach_the_joint_law_even_through_vmap():
    frame = pd.DataFrame({"storm": [1.0, 2, 4], "flood": [3.0, 1, 2]})
    assert pj.Joint(pj.Independence(2), fitting.fit_margins(frame, "gamma")).columns == ("storm", "flood")
    batch = jax.vmap(lambda x: fitting.fit_margins(x, "lognormal"))(np.stack([frame, frame**2]))
    assert_allclose(batch[0].mu, np.log([2, 4]))


@pytest.mark.parametrize(
    ("column", "family", "message"),
    [
        ([1, 0, 2], "lognormal", "column 'loss'.*positive losses, but row 1.*empirical"),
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
