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


def test_float32_warns_of_heavy_tails_only():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="float64|infinite variance") as caught:
            pj.aggregate_risk(pj.Joint(pj.Independence(2), margins.Pareto(1.5)), KEY, 2000, 0.995)
        risk = pj.aggregate_risk(pj.Joint(pj.Independence(2), margins.Pareto(5.0)), KEY, 2000, 0.995)
    assert any("float64" in str(warning.message) for warning in caught)
    assert risk.es.dtype == np.float32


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
