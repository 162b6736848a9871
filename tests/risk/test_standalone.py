import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from pujax import margins
from pujax.margins.stack import MarginStack
from pujax.risk import digits, standalone

KEY, LEVELS = jax.random.key(0), np.array([0.5, 0.9, 0.995])
Z, TAIL = stats.norm.ppf(LEVELS), 1 - LEVELS
PAIR = pj.Joint(pj.Independence(2), [margins.Normal(1, 3), margins.Normal(2, 4)], columns=["storm", "flood"])
VALUES = np.random.default_rng(0).lognormal(size=30)


def lognormal(sigma, tail=TAIL):
    z = stats.norm.isf(tail)
    return np.exp(sigma * z), np.exp(sigma**2 / 2) * stats.norm.sf(z - sigma) / tail


class OwnLogNormal(margins.Margin):
    sigma: jax.Array = pj.parameter(low=0.0)
    support = (0.0, np.inf)

    def point_cdf(self, x):
        return jax.scipy.special.ndtr(jnp.log(x) / self.sigma)


@pytest.mark.parametrize(
    ("margin", "expected"),
    [
        (margins.LogNormal(0.0, 6.0), lognormal(6.0)),
        (margins.LogNormal(0.0, 7.0), lognormal(7.0)),
        (margins.SciPy(stats.lognorm(7.0)), lognormal(7.0)),
        (OwnLogNormal(7.0), lognormal(7.0)),
        (margins.LogNormal(0.0, 2.5), lognormal(2.5)),
        (margins.Lomax(1.05), (TAIL ** (-1 / 1.05) - 1, 21 * TAIL ** (-1 / 1.05) - 1)),
        (margins.Lomax(1.0), (1 / TAIL - 1, np.full(3, np.inf))),
        (
            margins.Empirical(VALUES),
            (pj.value_at_risk(VALUES, LEVELS), pj.expected_shortfall(VALUES, LEVELS)),
        ),
        (
            margins.ZeroInflated(0.95, margins.LogNormal(0.0, 1.0)),
            np.column_stack([[[0, 0], 0.05 * np.exp(0.5) / TAIL[:2]], lognormal(1.0, 0.1)]),
        ),
        (margins.SciPy(stats.uniform()), (LEVELS, (1 + LEVELS) / 2)),
    ],
)
def test_a_margins_own_figures(margin, expected):
    figures = standalone.standalone_figures(MarginStack([margin]), LEVELS)()
    assert_allclose(figures[:, 0].T, expected, rtol=1e-5)


def own_figures(margin, aggregate):
    return standalone.standalone_figures(MarginStack([margin] * 2), LEVELS, aggregate)()[:, 0].T


NORMAL = np.array([Z, stats.norm.pdf(Z) / TAIL])


@pytest.mark.parametrize(
    ("margin", "aggregate", "expected"),
    [
        (margins.Normal(), lambda x: -0.5 * x, NORMAL / 2),
        (margins.Normal(), lambda row: jnp.exp(4 * row), lognormal(4.0)),
        (
            margins.Normal(),
            jnp.square,
            (stats.chi2.isf(TAIL, 1), stats.chi2.sf(stats.chi2.isf(TAIL, 1), 3) / TAIL),
        ),
        (margins.Normal(), lambda x: jnp.minimum(x, -1), np.full((2, 3), -1)),
        (margins.Lomax(1.05), lambda x: x + 1, np.outer([1, 21], TAIL ** (-1 / 1.05))),
        (
            margins.Empirical(VALUES),
            lambda x: -x,
            (pj.value_at_risk(-VALUES, LEVELS), pj.expected_shortfall(-VALUES, LEVELS)),
        ),
        (margins.ZeroInflated(0.999, margins.Pareto(3.0, 2.0)), lambda x: x, (0 * TAIL, 0.003 / TAIL)),
    ],
)
def test_figures_after_a_columnwise_aggregate(margin, aggregate, expected):
    assert_allclose(own_figures(margin, aggregate), expected, rtol=1e-4, atol=1e-9)


def test_they_are_those_of_the_aggregate_when_it_was_given():
    joint, share = pj.Joint(pj.Gaussian(0.5), margins.Normal()), [0.5]
    risk = pj.aggregate_risk(joint, KEY, 20_000, LEVELS, aggregate=lambda x: -share[0] * x)
    share[0] = 9.0
    benefit = risk.standalone_es.sum(1) - risk.es
    assert (abs(benefit - (1 - 0.75**0.5) * NORMAL[1]) < 3 * risk.es_se).all()


@pytest.mark.slow
def test_they_have_derivatives_in_the_aggregate():
    def figures(share):
        joint = pj.Joint(pj.Independence(2), margins.Normal())
        risk = pj.aggregate_risk(joint, KEY, 2000, LEVELS, aggregate=lambda x: share * x)
        return jnp.stack([risk.standalone_var, risk.standalone_es])[..., 0]

    assert_allclose(jax.jit(jax.jacrev(figures))(2.0), NORMAL, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("aggregate", [lambda x: x.sum(1), lambda x: x * (x.sum(1, keepdims=True) > 3)])
def test_no_column_has_figures_of_its_own_where_they_are_mixed(aggregate):
    risk = pj.aggregate_risk(PAIR, KEY, 20_000, LEVELS, aggregate=aggregate)
    assert "flood" in risk.summary()
    with pytest.raises(pj.UnsupportedError, match="each column by itself"):
        _ = risk.standalone_es


@pytest.mark.parametrize(
    ("law", "index"),
    [
        (stats.invweibull(0.8), 0.8),
        (stats.genpareto(1.25, 1e9), 0.8),
        (stats.yulesimon(1.5), 1.5),
        (stats.t(3), 3),
        (stats.lognorm(7), np.inf),
        (stats.levy_l(), np.inf),
    ],
)
def test_the_tail_index_of_a_scipy_margin(law, index):
    assert margins.SciPy(law).tail_index == pytest.approx(index)


def test_they_keep_the_precision_in_which_they_were_asked_for():
    with jax.enable_x64(False):
        later = standalone.standalone_figures(MarginStack([margins.LogNormal(0.0, 1.0)]), LEVELS)
    assert later().dtype == np.float32
    assert_allclose(later()[:, 0].T, lognormal(1.0), rtol=1e-4)


def test_the_result_holds_them_and_its_summary_gives_the_benefit():
    risk = pj.aggregate_risk(PAIR, KEY, 20_000, LEVELS)
    assert_allclose(risk.standalone_var, np.add([1, 2], np.outer(Z, [3, 4])))
    assert_allclose(risk.standalone_es, np.add([1, 2], np.outer(stats.norm.pdf(Z) / TAIL, [3, 4])))
    lines = [line.replace("%", "").split() for line in risk.summary().splitlines()]
    total, diversified = (line for line in lines if line[:1] == ["90"])
    assert total[1:4] == ["1", "in", "10"]
    alone = 3 + 7 * Z[1]
    assert_allclose(np.array(diversified[1:4], float), [alone, 2 * Z[1], 200 * Z[1] / alone], rtol=0.04)
    share = next(line for line in lines if line[:1] == ["flood"])[-1]
    assert float(share) == pytest.approx(100 * risk.contributions[2, 1] / risk.es[2], abs=0.5)


def test_the_simulations_error_makes_no_es_benefit_negative():
    risk = pj.aggregate_risk(PAIR, KEY, 20_000, LEVELS)
    noisy = dataclasses.replace(risk, es=1.01 * risk.standalone_es.sum(1))
    diversified = [line.split() for line in noisy.summary().splitlines() if line.split()[:1] == ["90"]][1]
    assert list(map(float, diversified[-3:-1])) == [0, 0]


def test_they_cost_nothing_until_they_are_read_and_have_derivatives(monkeypatch):
    def risk(scale):
        return pj.aggregate_risk(pj.Joint(pj.Independence(2), margins.Normal(0.0, scale)), KEY, 2000, LEVELS)

    slopes = jax.jit(jax.jacfwd(risk))(2.0)
    assert_allclose(slopes.standalone_es[:, 0], stats.norm.pdf(Z) / TAIL, rtol=1e-6)
    monkeypatch.setattr(standalone, "_figures", None)
    assert pj.aggregate_risk(PAIR, KEY, 20_000, LEVELS).es.shape == (3,)
    assert jax.eval_shape(lambda scale: risk(scale).es, 2.0).shape == (3,)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2833.14, 12.0, "2,833"),
        (2833.14, 45.0, "2,830"),
        (2_833_140.0, 9000.0, "2,833,000"),
        (21.1949, 0.06, "21.19"),
        (-0.001, 0.3, "0.0"),
        (100.0, 0.0, "100.0"),
        (0.0, 0.0, "0"),
        (1.234567e20, 3e17, "1.235e+20"),
        (np.inf, 1.0, "inf"),
    ],
)
def test_no_more_digits_than_the_error_supports(value, error, text):
    assert digits.rounded(value, error) == text


def test_decimal_points_line_up():
    assert digits.figure_column([6.1843, 21.19, 250.4], [0.01, 0.3, 4]) == ["6.184", "21.2  ", "250    "]
