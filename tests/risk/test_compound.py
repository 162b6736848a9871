"""Compound laws against closed forms and the discrete Fourier transform, which share no code with pujax."""

import re
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import optimize, stats

import pujax as pj
from fitting.cli.sample import sample
from pujax import margins
from pujax.risk import compound
from tests.extras import optional

pytestmark = pytest.mark.filterwarnings("ignore:The margin of .* infinite variance")

KEY, N, LEVELS = jax.random.key(3), 2**16, (0.9, 0.995)
slow = pytest.mark.slow


def tabulated():
    """The route of many events, at any size."""
    return mock.patch.object(compound, "_FEW_LOSSES", 0)


def alone(margin):
    return pj.Joint(pj.Independence(1), margin)


def transform(sf, top):
    """The transform of a loss that is rounded to a grid on (0, `top`) with its mean kept."""
    step, k = top / 2**20, np.arange(2**20)
    # Finer nodes in the first cells, where the survival function may fall by much.
    cells = sf((k + 0.5) * step)
    cells[:500] = sf((k[:500, None] + (np.arange(2000) + 0.5) / 2000) * step).mean(1)
    return np.fft.rfft(-np.diff(cells, prepend=1.0) * np.exp(-20 * k / 2**20))


def quantiles(spectrum, top):
    k = np.arange(2**20)
    cdf = np.cumsum((np.fft.irfft(spectrum) * np.exp(20 * k / 2**20))[: 2**19])
    return np.searchsorted(cdf, LEVELS) * top / 2**20


def poisson_var(rate, sf, top):
    return quantiles(np.exp(rate * (transform(sf, top) - 1)), top)


def assert_near(risk, var, es=None):
    assert (abs(risk.var - var) < 4 * risk.var_se + 2e-4 * var).all(), (risk.var, var, risk.var_se)
    assert es is None or (abs(risk.es - es) < 4 * risk.es_se + 2e-4 * es).all(), (risk.es, es, risk.es_se)


def gamma_figures(counts, shape):
    """Given the count, the sum is gamma too."""
    k = np.arange(1, int(counts.isf(1e-12)) + 1)
    mass = counts.pmf(k)
    var = [
        optimize.brentq(lambda x, q=1 - level: mass @ stats.gamma.sf(x, shape * k) - q, 1e-9, 1e7)
        for level in LEVELS
    ]
    beyond = [mass @ (shape * k * stats.gamma.sf(x, shape * k + 1)) for x in var]
    return np.array(var), np.array(beyond) / (1 - np.array(LEVELS))


@pytest.mark.parametrize(
    ("frequency", "counts"),
    [
        (margins.Poisson(0.3), stats.poisson(0.3)),
        (margins.Poisson(10.0), stats.poisson(10)),
        pytest.param(margins.NegativeBinomial(0.5, 1e-4), stats.nbinom(0.5, 1e-4), marks=slow),
        pytest.param(margins.Empirical([12]), stats.rv_discrete(values=([12], [1.0]))(), marks=slow),
        pytest.param(stats.binom(5, 0.4), stats.binom(5, 0.4), marks=slow),
    ],
)
def test_sums_of_gamma_losses(frequency, counts):
    risk = pj.aggregate_risk(pj.Compound(frequency, alone(margins.Gamma(2.0, 1.0))), KEY, N, LEVELS)
    var, es = gamma_figures(counts, 2.0)
    assert_near(risk, var, es)
    spread = np.sqrt((2 * counts.mean() + 4 * counts.var()) / N)
    assert abs(risk.mean - 2 * counts.mean()) < 4 * spread + 1e-5 * counts.mean()
    assert any("weighted table" in note for note in risk.notes) == (counts.mean() > 1000)


@slow
@pytest.mark.parametrize(
    ("rate", "x64"),
    [(0.3, True), (10.0, True), (200.0, True), (30_000.0, True), (0.3, False), (30_000.0, False)],
)
def test_heavy_tails(rate, x64):
    laws = [(margins.Lomax, (1.25, 1.0), stats.lomax(1.25)), (margins.LogNormal, (0, 2.0), stats.lognorm(2))]
    for family, parameters, law in laws[: 1 + x64]:
        with jax.enable_x64(x64), tabulated():
            model = pj.Compound(margins.Poisson(rate), alone(family(*parameters)))
            risk = pj.aggregate_risk(model, KEY, N, LEVELS)
        assert_near(risk, poisson_var(rate, law.sf, 3 * (rate * law.mean() + law.isf(0.005 / rate))))


@slow
def test_comonotone_and_independent_parts():
    rate, top, parts = 200.0, 4e4, [margins.Lomax(1.5, 1.0), margins.Lomax(1.5, 0.01)]
    own = [transform(stats.lomax(1.5, scale=scale).sf, top) for scale in (1.0, 0.01)]
    together = transform(stats.lomax(1.5, scale=1.01).sf, top)
    for copula, event in ((pj.Comonotone(2), together), (pj.Independence(2), own[0] * own[1])):
        with tabulated():
            risk = pj.aggregate_risk(
                pj.Compound(margins.Poisson(rate), pj.Joint(copula, parts)), KEY, N, LEVELS
            )
        assert_near(risk, quantiles(np.exp(rate * (event - 1)), top))
        # The small column keeps its own tail, though it seldom makes an event large.
        single = np.outer(quantiles(np.exp(rate * (own[0] - 1)), top), [1.0, 0.01])
        np.testing.assert_allclose(risk.standalone_var[0], single[0], rtol=0.01)
        np.testing.assert_allclose(risk.standalone_var[1], single[1], rtol=0.12)
        np.testing.assert_allclose(risk.contributions.sum(1), risk.es)


@slow
@pytest.mark.parametrize("rate", [3.0, 30_000.0])
def test_a_cap_on_each_event_leaves_a_finite_shortfall(rate):
    model = pj.Compound(margins.Poisson(rate), alone(margins.Lomax(0.9, 1.0)))
    with pytest.warns(UserWarning, match="unless per_event caps"):
        risk = pj.aggregate_risk(model, KEY, N, LEVELS, per_event=lambda x: x.clip(max=50.0))
    assert_near(risk, poisson_var(rate, lambda x: stats.lomax(0.9).sf(x) * (x < 50), 1000 + 20 * rate))
    np.testing.assert_allclose(risk.standalone_es[:, 0], risk.es)


@slow
def test_an_infinite_mean_gives_an_infinite_shortfall():
    with pytest.warns(UserWarning, match="so the ES is infinite"):
        risk = pj.aggregate_risk(pj.Compound(margins.Poisson(3.0), alone(margins.Lomax(0.9))), KEY, N, LEVELS)
    assert np.isinf([risk.mean, *risk.es, *risk.standalone_es[:, 0]]).all()
    assert np.isfinite(risk.var).all()


@slow
def test_each_event_is_covered_before_the_sum_and_the_period_after_it():
    model = pj.Compound(margins.Empirical([3]), pj.Joint(pj.Independence(2), margins.Empirical([4.0])))
    options = {"per_event": lambda x: x.sum(-1) - 2, "aggregate": lambda x: x.sum(-1) - 1}
    risk = pj.aggregate_risk(model, KEY, 1000, 0.9, **options)
    np.testing.assert_allclose([risk.var[0], *risk.contributions[0]], [17, 8.5, 8.5])
    with pytest.raises(pj.UnsupportedError, match="Stand-alone"):
        risk.standalone_var  # noqa: B018


def test_the_figures_are_those_of_the_sample():
    model = pj.Compound(margins.Poisson(0.3), alone(margins.Gamma(2.0, 1.0)))
    risk, sums = pj.aggregate_risk(model, KEY, N, LEVELS), model.sample(KEY, N)
    assert abs(np.mean(sums == 0) - np.exp(-0.3)) < 0.01
    np.testing.assert_allclose(risk.var, pj.value_at_risk(sums.sum(1), LEVELS))
    np.testing.assert_allclose(risk.standalone_es[:, 0], risk.es)
    assert "Diversification" in str(risk.summary())


@slow
def test_rare_columns_keep_their_mean_and_gains_their_tail():
    parts = [margins.ZeroInflated(0.99, margins.LogNormal(0, 0.5)), margins.StudentT(1.5, 0.0, 1.0)]
    with tabulated():
        sums = pj.Compound(margins.Poisson(200.0), pj.Joint(pj.Independence(2), parts)).sample(
            KEY, N, qmc=True
        )
    assert sums[:, 0].min() == 0
    np.testing.assert_allclose(sums[:, 0].mean(), 2 * np.exp(0.125), rtol=0.01)
    np.testing.assert_allclose(-np.quantile(sums[:, 1], 0.005), np.quantile(sums[:, 1], 0.995), rtol=0.1)


@slow
@pytest.mark.parametrize(
    "copula",
    [
        pj.StudentT(0.3, 3.0),
        pj.Empirical([[0.2, 0.4], [0.4, 0.2], [0.6, 0.8], [0.8, 0.6]]),
    ],
)
def test_the_table_agrees_with_drawing_every_event(copula):
    model = pj.Compound(margins.Poisson(40.0), pj.Joint(copula, margins.Lomax(1.5)))
    exact = pj.aggregate_risk(model, KEY, N, LEVELS)
    with tabulated():
        risk = pj.aggregate_risk(model, KEY, N, LEVELS)
    assert (abs(risk.var - exact.var) < 4 * np.hypot(risk.var_se, exact.var_se)).all()
    assert 0 < float(re.search(r"standard error of about (\S+) %", risk.notes[-1])[1]) < 0.5


@pytest.mark.parametrize("rate", [0.05, pytest.param(30_000.0, marks=slow)])
def test_the_largest_event(rate):
    model = pj.Compound(margins.Poisson(rate), pj.Joint(pj.Comonotone(2), margins.Lomax(1.25)))
    expected = 2 * stats.lomax(1.25).isf(np.minimum(-np.log(LEVELS) / rate, 1))
    np.testing.assert_allclose(model.largest_event(KEY, N, LEVELS), expected, rtol=0.02)


@slow
@pytest.mark.parametrize("rate", [3.0, 30_000.0])
def test_the_shortfall_grows_in_proportion_to_the_scale(rate):
    frequency = margins.Poisson(rate)

    def shortfall(scale):
        model = pj.Compound(frequency, alone(margins.Lomax(3.0, scale)))
        return pj.aggregate_risk(model, KEY, 4096, 0.9).es[0]

    value, slope = jax.jit(jax.value_and_grad(shortfall))(2.0)
    np.testing.assert_allclose(slope, value / 2)


@slow
def test_a_traced_frequency_has_values_but_no_gradient():
    def mean(rate):
        return pj.Compound(margins.Poisson(rate), alone(margins.Lomax(5.0, 4.0))).sample(KEY, 4096).mean()

    np.testing.assert_allclose(jax.vmap(mean)(jnp.array([1.0, 20.0, -1.0])), [1, 20, np.nan], rtol=0.1)
    with pytest.raises(TypeError, match="biased"):
        jax.grad(mean)(1.0)


@pytest.mark.parametrize(
    "frequency",
    [
        12,
        margins.LogNormal(0, 1),
        margins.Empirical([1.5]),
        margins.Empirical([-1, 2]),
        margins.ZeroInflated(0.5, margins.Gamma(1.0, 1.0)),
        stats.expon(),
        stats.poisson(2, loc=0.5),
        stats.zipf(2.5),
    ],
)
def test_a_frequency_must_be_a_count(frequency):
    with pytest.raises(ValueError, match="frequency must be a margin on the counts"):
        pj.Compound(frequency, alone(margins.Lomax(2.0)))


def test_bad_arguments():
    joint = alone(margins.Lomax(3.0))
    with pytest.raises(ValueError, match="Joint of one event"):
        pj.Compound(margins.Poisson(1.0), pj.Independence(2))
    with pytest.raises(ValueError, match="per_event needs a Compound"):
        pj.aggregate_risk(joint, KEY, N, per_event=jnp.abs)
    with pytest.raises(ValueError, match="per_event must use"):
        pj.aggregate_risk(pj.Compound(margins.Poisson(1.0), joint), KEY, N, per_event=lambda x: x[:2, :0])
    with pytest.raises(ValueError, match="Simulate fewer periods"):
        pj.Compound(margins.Poisson(1e4), pj.Joint(pj.Independence(101), joint.margins[0])).sample(KEY, 10**6)


def test_one_column_is_a_joint_law_too(tmp_path):
    joint = alone(margins.Gamma(2.0, 1.0))
    assert_near(pj.aggregate_risk(joint, KEY, N, LEVELS), stats.gamma(2).ppf(LEVELS))
    pj.save(joint, tmp_path / "model.json")
    assert eqx.tree_equal(pj.load(tmp_path / "model.json"), joint)


def test_a_saved_compound_is_sampled_and_plotted(tmp_path):
    model = pj.Compound(
        margins.Poisson(0.3), pj.Joint(pj.Independence(1), margins.Gamma(2, 1), columns=["a"])
    )
    pj.save(model, path := tmp_path / "model.json")
    header, *rows = CliRunner().invoke(sample, [str(path), "-n", str(N), "--seed", "3"]).stdout.split()
    assert header == "a"
    np.testing.assert_array_equal(np.array(rows, float), model.sample(KEY, N)[:, 0])
    axes = optional("matplotlib.figure").Figure().subplots()
    assert len(pj.plot.aggregate_loss(model, ax=axes).lines) == 2


@slow
def test_a_traced_retention_on_a_heavy_tail():
    model = pj.Compound(margins.Poisson(3.0), alone(margins.Lomax(1.5)))

    def shortfall(share):
        return pj.aggregate_risk(model, KEY, 4096, 0.9, per_event=lambda x: share * x).es[0]

    value, slope = jax.value_and_grad(shortfall)(0.5)
    np.testing.assert_allclose(slope, 2 * value)


@slow
def test_float32_takes_any_unit():
    with jax.enable_x64(False):
        sums = [
            pj.Compound(margins.Poisson(30_000.0), alone(margins.Lomax(1.25, unit))).sample(KEY, N) / unit
            for unit in (1.0, 1e22, 1e-22)
        ]
    np.testing.assert_allclose(np.median(sums, 1), np.median(sums[0]), rtol=1e-4)
