import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fitting
import pujax as pj
from fitting.inference.check import check_fit
from pujax.margins import Empirical, LogNormal, Normal, ZeroInflated
from tests.extras import optional

pd = optional("pandas")
pyplot = optional("matplotlib.pyplot")

KEY = jax.random.key(0)
JOINT = pj.Joint(pj.Independence(2), LogNormal(0.0, 1.0))


def lognormal(rows, seed=0):
    return np.random.default_rng(seed).lognormal(size=(rows, 2))


def test_figures_are_those_of_the_data_and_of_the_law():
    x, levels = np.random.default_rng(0).normal(size=(100, 2)), np.array([0.5, 0.9, 0.99])
    check = check_fit(pj.Joint(pj.Independence(2), Normal()), x, key=KEY, levels=[*levels, 0.995])
    assert check.ok
    assert (check.levels, check.names) == (tuple(levels), ("column 0", "column 1", "total"))
    assert_array_equal(check.observed, np.sort(np.c_[x, x.sum(1)], axis=0)[[49, 89, 98]])
    spreads = np.array([1, 1, 2**0.5])
    assert_allclose(check.modelled, np.outer(stats.norm.ppf(levels), spreads), atol=0.03)
    # Each band is left with the same binomial chance, but four times as easily upwards in the tail.
    below = stats.binom.sf([[49], [89], [98]], 100, stats.norm.cdf(check.low / spreads))
    above = stats.binom.cdf([[49], [89], [98]], 100, stats.norm.cdf(check.high / spreads))
    ratios = np.vstack([below, above / [[1], [4], [4]]]) / below[0, 0]
    assert_allclose(ratios[:, :2], 1, rtol=1e-6)
    assert_allclose(ratios[:, 2], 1, rtol=0.5)
    assert 1e-4 < below[0, 0] < 1e-3
    assert "99.5" not in check.summary()


@pytest.mark.parametrize(
    ("margin", "observe"),
    [
        (LogNormal(0.0, 1.0), lambda x: x),
        (LogNormal(0.0, 1.0), np.round),
        (
            ZeroInflated(0.5, LogNormal(0.0, 1.0)),
            lambda x: x * (np.random.default_rng(0).random(x.shape) < 0.5),
        ),
        (Empirical([0.1, 0.2]), lambda x: np.where(x > 1, 0.2, 0.1)),
    ],
)
@pytest.mark.slow
def test_a_true_model_is_seldom_rejected(margin, observe):
    joint, tables = pj.Joint(pj.Independence(2), margin), observe(lognormal(1600)).reshape(-1, 16, 2)
    assert sum(not check_fit(joint, x, key=KEY).ok for x in tables) <= 8


def test_a_lower_end_fitted_to_the_smallest_value_is_no_misfit():
    x = np.repeat(stats.pareto(2).ppf(np.r_[0.02, 0.0202, np.arange(2.5, 20) / 20])[:, None], 2, axis=1)
    assert check_fit(pj.Joint(pj.Comonotone(2), fitting.fit_margins(x, "pareto")), x, key=KEY).ok


def test_an_atom_is_found_again_in_float32():
    x = np.tile([[0.1, 0.1], [0.1, 0.3], [0.3, 0.1], [0.1, 0.1]], (4, 1))
    x[-1] = 0.3
    with jax.enable_x64(False):
        assert check_fit(pj.Joint(pj.Independence(2), Empirical([0.1, 0.1, 0.3])), x, key=KEY).ok


def test_a_light_tail_is_found_in_its_column():
    frame = pd.DataFrame({"<b>$a$": lognormal(100)[:, 0], "fire": np.r_[lognormal(99)[:, 1], 2000]})
    check = check_fit(pj.Joint(pj.Independence(2), fitting.fit_margins(frame, "lognormal")), frame, key=KEY)
    assert not check.ok
    assert check.rejected[:2].tolist() == [False, True]
    assert "too low for column 'fire'" in check.findings[0]
    assert check.findings[0] in check.summary()
    assert "<b>" not in check.summary().html

    figure = check.plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["total", "fire", r"<b>\$a\$"]
    assert frame["fire"].max() in figure.axes[1].lines[2].get_ydata()
    pyplot.close(figure)


def test_wrong_dependence_is_found_in_the_total_alone():
    check = check_fit(JOINT, np.sort(lognormal(250), axis=0), key=KEY)
    assert check.rejected.tolist() == [False, False, True]
    assert check.findings[0].endswith("points to the copula.")


def test_a_model_that_is_too_high_is_rejected_too():
    assert "too high for column 0" in check_fit(JOINT, lognormal(100) / [3, 1], key=KEY).findings[0]


def test_the_papers_example_passes():
    x = pj.datasets.storm_flood()
    assert check_fit(pj.Joint(pj.Comonotone(2), fitting.fit_margins(x, "lognormal")), x, key=KEY).ok


@pytest.mark.parametrize(
    ("joint", "x", "message"),
    [
        (pj.Independence(2), np.ones((5, 2)), "must be a pujax.Joint"),
        (JOINT, np.ones((5, 3)), "model's 2 columns"),
        (JOINT, np.ones((1, 2)), "at least 2 rows"),
        (JOINT, [[1, 2], [np.nan, 1]], "NaN in row 1"),
        (pj.Joint(JOINT.copula, JOINT.margins, columns="ab"), pd.DataFrame({"b": [1], "a": [1]}), "order"),
    ],
)
def test_bad_input(joint, x, message):
    with pytest.raises(ValueError, match=message):
        check_fit(joint, x, key=KEY)
