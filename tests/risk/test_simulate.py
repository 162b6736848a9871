import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from pujax import margins
from pujax.risk import plan, simulate

KEY = jax.random.key(3)
LEVELS = (0.5, 0.9, 0.99, 0.9995)
# Twelve columns make this many scenarios too many to keep whole.
STREAMED = 200_003
WIDE = pj.Joint(pj.Independence(12), [margins.Normal(k, 1 + k) for k in range(12)])
PAIR = pj.Joint(pj.Independence(2), [margins.Normal(1, 3), margins.Normal(2, 4)], columns=["<b>", "flood"])


def by_definition(shares, totals, levels):
    """VaR, ES and contributions, from a sort and one weight per scenario."""
    rows = []
    for level in levels:
        var = np.sort(totals)[int(np.ceil(round(level * len(totals), 6))) - 1]
        beyond, on, tail = totals > var, totals == var, (1 - level) * len(totals)
        weights = (beyond + on * (tail - beyond.sum()) / on.sum()) / tail
        rows.append([var, weights @ totals, *(weights @ shares)])
    return np.array(rows)


def figures(risk):
    return np.column_stack([risk.var, risk.es, risk.contributions])


def assert_matches_sample(risk, joint):
    x = np.asarray(joint.sample(KEY, risk.n))
    assert_allclose(figures(risk), by_definition(x, x.sum(1), risk.levels), rtol=1e-10)
    assert_allclose(risk.mean, x.sum(1).mean())


@pytest.mark.parametrize(("joint", "n"), [(PAIR, 20_000), (WIDE, STREAMED)])
def test_figures_are_exactly_those_of_the_sample(joint, n):
    assert_matches_sample(pj.aggregate_risk(joint, KEY, n, LEVELS), joint)


def test_atoms_share_the_tail():
    joint = pj.Joint(pj.Independence(12), [margins.Empirical([0, 0, 0, k % 3 + 1]) for k in range(12)])
    assert_matches_sample(pj.aggregate_risk(joint, KEY, STREAMED, LEVELS), joint)


@pytest.mark.slow
def test_a_second_pass_replaces_stored_columns(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_KEPT", 0)
    assert_matches_sample(pj.aggregate_risk(WIDE, KEY, STREAMED, LEVELS), WIDE)


@pytest.mark.slow
def test_a_missed_bracket_is_widened(monkeypatch):
    monkeypatch.setattr(simulate, "CAUTION", 0.3)
    assert_matches_sample(pj.aggregate_risk(WIDE, KEY, STREAMED, LEVELS), WIDE)


def test_memory_stays_bounded_at_a_hundred_million_scenarios():
    layout, ranks = plan.make_plan(10**8, 19, np.array([0.9, 0.95, 0.99, 0.995]), False, plan.CAUTION)
    kept = np.diff(ranks.pilot[::2], axis=0).sum() / (layout.pilot_blocks * layout.shapes.block_size) * 10**8
    assert layout.shapes.keeps_columns
    assert 8 * 21 * kept < 250e6


@pytest.mark.slow
def test_jit_changes_nothing_and_invalid_parameters_give_nan():
    run = jax.jit(lambda joint: pj.aggregate_risk(joint, KEY, STREAMED, LEVELS))
    assert_matches_sample(run(WIDE), WIDE)
    assert np.isnan(figures(run(jax.tree.map(jnp.negative, WIDE)))).all()


@pytest.mark.parametrize("qmc", [False, True])
def test_standard_errors_match_the_spread_over_keys(qmc):
    levels = np.array([0.9, 0.99])
    runs = jax.vmap(lambda key: pj.aggregate_risk(PAIR, key, 4099, levels, qmc=qmc))(
        jax.random.split(KEY, 200)
    )
    z = stats.norm.ppf(levels)
    exact_var, exact_es = 3 + 5 * z, 3 + 5 * stats.norm.pdf(z) / (1 - levels)
    for values, errors, exact in ((runs.var, runs.var_se, exact_var), (runs.es, runs.es_se, exact_es)):
        assert_allclose(errors.mean(0), values.std(0), rtol=0.2)
        assert np.all(np.abs(values.mean(0) - exact) < 0.4 * values.std(0))


@pytest.mark.slow
def test_streamed_sobol_points_beat_random_ones():
    levels = np.array(LEVELS)
    sobol, plain = (pj.aggregate_risk(WIDE, KEY, STREAMED, LEVELS, qmc=qmc) for qmc in (True, False))
    spread = np.linalg.norm(np.arange(1, 13))
    assert np.all(np.abs(sobol.var - 66 - spread * stats.norm.ppf(levels)) < 4 * sobol.var_se)
    assert sobol.es_se[0] < plain.es_se[0] / 2
    assert_allclose(sobol.contributions.sum(1), sobol.es)


@pytest.mark.slow
def test_a_layer_has_atoms_at_both_ends_and_is_shared_pro_rata():
    joint = pj.Joint(pj.Independence(12), margins.Pareto(4.0))
    risk = pj.aggregate_risk(joint, KEY, STREAMED, LEVELS, aggregate=lambda x: jnp.clip(x.sum(1) - 17, 0, 6))
    x = np.asarray(joint.sample(KEY, STREAMED))
    paid = np.clip(x.sum(1) - 17, 0, 6)
    assert (risk.var[0], risk.var[-1]) == (0, 6)
    assert_allclose(figures(risk), by_definition(x * (paid / x.sum(1))[:, None], paid, LEVELS), rtol=1e-10)


@pytest.mark.parametrize(
    ("aggregate", "shares"),
    [
        (lambda row: 2 * row[0] - row[1], lambda x: x * [2, -1]),
        (lambda x: jnp.clip(x, 0, 5), lambda x: np.clip(x, 0, 5)),
    ],
)
def test_aggregate_may_take_one_row_or_return_columns(aggregate, shares):
    parts = shares(np.asarray(PAIR.sample(KEY, 20_000)))
    risk = pj.aggregate_risk(PAIR, KEY, 20_000, LEVELS, aggregate=aggregate)
    assert_allclose(figures(risk), by_definition(parts, parts.sum(1), LEVELS), rtol=1e-10)


def test_new_parameters_do_not_recompile():
    traces = []

    def counting(x):
        traces.append(None)
        return x.sum(-1)

    counts = []
    for scale in (1.0, 2.0):
        pj.aggregate_risk(
            pj.Joint(pj.Independence(2), margins.Normal(0, scale)), KEY, 2000, aggregate=counting
        )
        counts.append(len(traces))
    assert counts[0] == counts[1]


def test_the_report_names_columns_and_escapes_them():
    risk = pj.aggregate_risk(PAIR, KEY, 20_000, LEVELS)
    assert "99.95 %" in risk.summary()
    assert "flood" in repr(risk)
    assert "&lt;b&gt;" in risk._repr_html_()
    assert "<b>" not in risk._repr_html_()


@pytest.mark.parametrize(
    ("shape", "level", "message"),
    [(0.9, 0.9, "infinite mean"), (1.5, 0.9, "infinite variance"), (3.0, 0.999, "Only 2 of 2,000")],
)
def test_warnings(shape, level, message):
    with pytest.warns(UserWarning, match=message):
        risk = pj.aggregate_risk(pj.Joint(pj.Independence(2), margins.Pareto(shape)), KEY, 2000, level)
    assert message in risk.summary()


@pytest.mark.filterwarnings("ignore:.*infinite")
@pytest.mark.parametrize(
    ("law", "aggregate", "is_infinite"),
    [
        (margins.Pareto(0.9), None, True),
        (stats.invweibull(0.8), None, True),
        (margins.Pareto(0.9), lambda x: jnp.maximum(x.sum(1) - 50, 0), True),
        (margins.Pareto(0.9), lambda x: jnp.minimum(x.sum(1), 50), False),
        (margins.Pareto(0.9), lambda x: -x, False),
        (margins.Pareto(1.5), lambda x: x**2, True),
        (margins.StudentT(1.0), lambda x: -x, True),
    ],
)
def test_the_es_is_infinite_without_a_mean(law, aggregate, is_infinite):
    joint = pj.Joint(pj.Independence(2), [margins.Normal(), law])
    risk = pj.aggregate_risk(joint, KEY, 2000, 0.9, aggregate=aggregate)
    assert np.isinf([*risk.es, *risk.contributions[0]]).tolist() == [is_infinite, False, is_infinite]
    assert np.isfinite(risk.var).all()
    assert ("the ES is infinite" in risk.summary()) == is_infinite


@pytest.mark.parametrize(
    ("other", "aggregate", "es"),
    [
        (
            margins.Normal(100.0, 5.0),
            lambda x: jnp.where(x[:, 1] > 10, jnp.minimum(x[:, 0], 50), x[:, 0]),
            50,
        ),
        (margins.Pareto(0.8), lambda x: x[:, 0] - x[:, 1], 0),
    ],
)
def test_a_loss_that_another_column_bounds_has_its_es(other, aggregate, es):
    joint = pj.Joint(pj.Comonotone(2), [margins.Pareto(0.8), other])
    with pytest.warns(UserWarning, match="unless aggregate caps"):
        assert pj.aggregate_risk(joint, KEY, 2000, 0.99, aggregate=aggregate).es == pytest.approx(es)


@pytest.mark.parametrize("n", [2000, pytest.param(STREAMED, marks=pytest.mark.slow)])
@pytest.mark.parametrize("qmc", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_float32_figures_scale_with_the_losses(n, qmc):
    def in_units(unit):
        joint = pj.Joint(pj.Independence(12), margins.Lomax(4.0, unit))
        risk = pj.aggregate_risk(joint, KEY, n, 0.99, qmc=qmc)
        return (
            np.concatenate([risk.var, risk.es, risk.var_se, risk.es_se, risk.mean[None]], dtype=float) / unit
        )

    with jax.enable_x64(False):
        for unit in (1e-25, 1e17, 1e30):
            assert_allclose(in_units(unit), in_units(1.0), rtol=1e-3)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            in_units(1e36)


def test_an_es_that_rests_on_a_few_scenarios_gets_a_warning():
    with pytest.warns(UserWarning, match="few scenarios make up most"):
        pj.aggregate_risk(pj.Joint(pj.Independence(2), margins.LogNormal(0, 7)), KEY, 20_000, 0.9)


def test_float32_refuses_a_spread_that_it_rounds_away():
    def var(shift):
        return pj.aggregate_risk(pj.Joint(pj.Independence(2), margins.Normal(shift, 60)), KEY, 2000, 0.9).var

    with jax.enable_x64(False):
        assert_allclose(var(1e6) - 2e6, var(0.0), atol=0.3)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            var(1.7e9)
        assert np.isnan(jax.jit(jax.vmap(var))(jnp.array([0, 1.7e9]))).ravel().tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*infinite")
def test_a_long_run_in_a_heavy_tail_takes_float64():
    def es(key):
        return pj.aggregate_risk(pj.Joint(pj.Independence(2), margins.Pareto(1.5)), key, 2**22, 0.995).es

    expected = np.float32(es(KEY))
    with jax.enable_x64(False):
        assert (es(KEY) == expected).all()
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jax.jit(es)(KEY)


def test_a_function_sees_the_values_of_each_pass_and_a_loop_gets_one_hint():
    def capped(losses):
        return jnp.minimum(losses.sum(1), cap)

    found = []
    with pytest.warns(UserWarning, match="Partial") as caught:  # noqa: PT031
        for cap in (1.0, 2.0, 3.0, 4.0):  # noqa: B007
            found.append(pj.aggregate_risk(PAIR, KEY, 2000, 0.9, aggregate=capped).var[0])
    assert (found, len(caught)) == ([1, 2, 3, 4], 1)


def test_a_partial_takes_new_numbers_without_compiling():
    traces = []

    def capped(cap, losses):
        traces.append(None)
        return jnp.minimum(losses.sum(1), cap)

    counts = set()
    for cap in (1.0, 2.0, 3.0):
        assert (
            pj.aggregate_risk(PAIR, KEY, 2000, 0.9, aggregate=jax.tree_util.Partial(capped, cap)).var == cap
        )
        counts.add(len(traces))
    assert len(counts) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joint": pj.Independence(2)}, "must be a pujax.Joint"),
        ({"levels": (99.5,)}, "strictly between 0 and 1"),
        ({"n": 10**10}, "at most 2,000,000,000"),
        ({"n": 1}, "at least 2"),
        ({"mesh": 4}, "jax.sharding.Mesh"),
        ({"aggregate": lambda x: np.asarray(x).sum(1)}, "must use jax.numpy"),
        ({"aggregate": lambda x: jnp.log(x.sum(1))}, "NaN or infinite in"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        pj.aggregate_risk(**{"joint": PAIR, "key": KEY, "n": 2000, **options})


@pytest.mark.slow
def test_risk_in_114_dimensions():
    data = np.random.default_rng(0).normal(size=(20, 114))
    copula = pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(data, pj.Comonotone(114)))
    joint = pj.Joint(copula, [margins.LogNormal(k / 114, 0.5) for k in range(114)])
    risk, losses = pj.aggregate_risk(joint, KEY, 20_000, (0.9, 0.995)), np.asarray(joint.sample(KEY, 20_000))
    assert_allclose(figures(risk), by_definition(losses, losses.sum(1), risk.levels), rtol=1e-9)
    assert_allclose(risk.mean, np.exp(np.arange(114) / 114 + 0.125).sum(), rtol=0.005)
