"""Inputs that could pass for good ones: masked values, batches of models, and columns in another order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fitting
import pujax as pj
from pujax import margins
from tests.every_model import every_model
from tests.extras import optional

pd = optional("pandas")
pl = optional("polars")

KEY = jax.random.key(0)
X = np.array([[1, 2], [9999, 5], [2, 3], [3, 1], [4, 7], [6, 4]])
HIDDEN = X == 9999
U = np.array([[0.3, 0.4], [0.8, 0.9]])
JOINT = pj.Joint(pj.Clayton(1.0), margins.LogNormal(), columns=["a", "b"])

TABLES = {
    "masked floats": np.ma.array(X, float, mask=HIDDEN),
    "masked integers": np.ma.array(X, mask=HIDDEN),
    "masked rows": list(np.ma.array(X, mask=HIDDEN)),
    "masked constant": [[np.ma.masked if x == 9999 else x for x in row] for row in X.tolist()],
    "masked Table": pj.Table(np.ma.array(X, mask=HIDDEN), ("a", "b")),
    "pandas": pd.DataFrame(X, dtype="Int64").mask(HIDDEN),
    "pandas objects": pd.DataFrame(X, dtype=object).mask(HIDDEN, pd.NA),
    "polars": pl.DataFrame({"a": [1, None, 2, 3, 4, 6], "b": X[:, 1]}),
}
TAKE_TABLES = [
    pj.pseudo_observations,
    pj.Patchwork,
    pj.EmpiricalBeta,
    pj.Empirical,
    pj.plot.draws,
    fitting.fit_margins,
    lambda x: pj.value_at_risk(x, 0.9),
    lambda x: pj.expected_shortfall(x, 0.9),
    lambda x: pj.tail_concentration(x, 0.5),
    lambda x: fitting.fit(JOINT, x),
    lambda x: fitting.fit_auto(x, key=KEY),
    lambda x: fitting.fit_patchwork(x, pj.Gamma(2.0)),
    lambda x: fitting.fit_mixing_matrix(x, pj.Binomial(2)),
    lambda x: fitting.bootstrap(jnp.mean, x, key=KEY),
    lambda x: fitting.cross_validate(JOINT, x, key=KEY),
    lambda x: fitting.goodness_of_fit(pj.Clayton(1.0), x, key=KEY),
    lambda x: fitting.select_bernstein(x, key=KEY),
    lambda x: fitting.grid_distance(x, pj.Clayton(1.0)),
]


@pytest.mark.parametrize("kind", TABLES)
def test_a_missing_value_in_a_table_is_nan(kind):
    table = TABLES[kind]
    for function in TAKE_TABLES:
        with pytest.raises(ValueError, match=r"NaN .*in row 1"):
            function(table)
    for function in (pj.plot.mixing_matrix, pj.plot.aggregate_loss):
        with pytest.raises(ValueError, match=r"finite|positive entry"):
            function(table)
    for method in (JOINT.logpdf, JOINT.copula.cdf, JOINT.margins[0].cdf):
        assert_array_equal(method(table), method(np.where(HIDDEN, np.nan, X)))


@pytest.mark.parametrize(
    "kind",
    [
        np.ma.array([1, 9999, 2, 3], mask=[0, 1, 0, 0]),
        [1, np.ma.masked, 2, 3],
        [1, pd.NA, 2, 3],
        pd.Series([1, None, 2, 3], dtype="Int64"),
        pl.Series([1, None, 2, 3]),
    ],
)
def test_a_missing_value_in_a_column_is_nan(kind):
    for function in (
        pj.pseudo_observations,
        margins.Empirical,
        lambda x: pj.value_at_risk(x, 0.9),
        lambda x: fitting.bootstrap(jnp.mean, x, key=KEY),
        lambda x: fitting.fit(JOINT, X[:4], weights=x),
    ):
        with pytest.raises(ValueError, match="row 1"):
            function(kind)


def test_a_masked_setting_is_refused():
    def hidden(value):
        return np.ma.array(value, mask=True)

    for call in (
        lambda: pj.Clayton(hidden(2.0)),
        lambda: pj.Binomial(hidden(3)),
        lambda: pj.Rotated(pj.Clayton(1.0), hidden([True, False])),
        lambda: pj.value_at_risk([1, 2], hidden([0.5])),
        lambda: pj.aggregate_risk(JOINT, KEY, 100, hidden([0.5])),
        lambda: pj.tail_concentration(X, hidden(0.5)),
        lambda: pj.Clayton(1.0).sample_conditional(KEY, 1, {0: hidden(0.5)}),
        lambda: fitting.fit(JOINT, X, censored=hidden(HIDDEN)),
        lambda: fitting.match_spearman(pj.Clayton(1.0), hidden(0.5)),
    ):
        with pytest.raises(ValueError, match=r"must|lie"):
            call()


def test_an_empty_mask_changes_nothing():
    assert pj.value_at_risk(np.ma.array([1, 2, 3]), np.ma.array(np.float32(0.9))) == 3


@pytest.mark.parametrize(
    "build",
    [
        pj.Clayton,
        pj.Frank,
        pj.Gaussian,
        pj.Gamma,
        margins.Normal,
        lambda t: pj.StudentT(0.5, t),
        lambda t: pj.BB1(t, 2.0),
    ],
)
def test_a_traced_shape_gives_the_eager_error(build):
    with pytest.raises(ValueError, match="vmap") as eager:
        build(jnp.array([1.0, 4.0]))
    with pytest.raises(ValueError, match="vmap") as traced:
        jax.jit(build)(jnp.array([1.0, 4.0]))
    assert str(traced.value) == str(eager.value)


def doubled(model):
    return jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model)


@every_model
def test_a_batch_of_copulas_needs_vmap(entry):
    single = entry.build()
    if not jax.tree.leaves(single):
        return
    batch, u = doubled(single), np.full((2, single.dim), 0.4)
    calls = [
        lambda: batch.cdf(u),
        lambda: batch.sample(KEY, 2),
        lambda: batch.sample_conditional(KEY, 2, {0: 0.5}),
        lambda: batch.inverse_rosenblatt(u),
        batch.spearman_rho,
        batch.kendall_tau,
        batch.tail_dependence,
        lambda: pj.tail_concentration(batch, 0.1),
        lambda: pj.Joint(batch, margins.Normal()).sample(KEY, 2),
    ]
    for call in calls + [lambda: batch.logpdf(u), lambda: batch.rosenblatt(u)] * single.has_density:
        with pytest.raises(ValueError, match="vmap"):
            call()


class Power(margins.Margin):
    power: jax.Array = pj.parameter(low=0.0)
    support = (0.0, 1.0)

    def point_cdf(self, x):
        return x**self.power


@pytest.mark.parametrize("margin", [margins.Normal(), margins.Empirical([1.0, 2.0]), Power(2.0)], ids=repr)
def test_a_batch_of_margins_needs_vmap(margin):
    batch = doubled(margin)
    joint = pj.Joint(pj.Independence(2), batch)
    for call in (
        batch.cdf,
        batch.ppf,
        joint.cdf,
        lambda _: joint.sample(KEY, 2),
        lambda _: pj.aggregate_risk(joint, KEY, 10**4, 0.5),
    ):
        with pytest.raises(ValueError, match="vmap"):
            call([0.3, 0.4])


def test_a_batch_of_partitions_or_of_starts_needs_vmap():
    batch = doubled(pj.Poisson(2.0))
    for call in (
        batch.mass,
        batch.latent_cdf,
        lambda _: fitting.fit(doubled(JOINT), X),
        lambda _: fitting.fit_patchwork(X, batch),
    ):
        with pytest.raises(ValueError, match="vmap"):
            call([0, 1])


def test_a_batch_serves_under_vmap_and_inside_a_users_model():
    class Average(pj.Copula):
        parts: pj.Copula
        dim = 2

        def point_cdf(self, u):
            return jax.vmap(lambda part: part.cdf(u))(self.parts).mean()

    batch, want = (
        jax.vmap(pj.Clayton)(jnp.array([1.0, 4.0])),
        [((U**-t).sum(1) - 1) ** (-1 / t) for t in (1, 4)],
    )
    assert_allclose(jax.vmap(lambda one: one.cdf(U))(batch), want)
    assert_allclose(Average(batch).cdf(U), np.mean(want, 0))


@pytest.mark.parametrize("names", ["ba", "bc", "ca"])
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_a_known_column_in_another_place_is_refused(names, kind):
    def frame(values, names):
        return kind(dict(zip(names, values.T, strict=True)))

    good, bad = frame(X, "ab"), frame(X, names)
    result = fitting.FitResult(JOINT.copula, 0.0, 6, 1, 0, 0, np.zeros(1), columns=("a", "b"))
    named = fitting.fit_margins(bad, "lognormal")
    for call in (
        lambda: JOINT.logpdf(bad),
        lambda: JOINT.cdf(bad),
        lambda: JOINT.pdf(pd.Series([1, 2], list(names))),
        lambda: JOINT.pdf([pd.Series([1, 2], list(names))]),
        lambda: pj.Joint(JOINT.copula, named, columns=["a", "b"]),
        lambda: pj.plot.draws(JOINT, bad),
        lambda: pj.plot.density(result, bad),
        lambda: fitting.fit(JOINT, bad),
        lambda: fitting.fit(JOINT.copula, pj.pseudo_observations(good), censored=frame(HIDDEN, names)),
        lambda: fitting.fit_margins(good, named),
        lambda: fitting.fit_margins(good, pd.Series(["normal", "gamma"], list(names))),
        lambda: fitting.cross_validate(JOINT, bad, key=KEY),
        lambda: fitting.cross_validate(lambda _: JOINT, bad, key=KEY),
        lambda: fitting.bootstrap(jnp.mean, bad, key=KEY, model=JOINT),
        lambda: fitting.goodness_of_fit(result, bad, key=KEY),
        lambda: fitting.grid_distance(result, pj.pseudo_observations(bad)),
    ):
        with pytest.raises(ValueError, match=r"order, \('a', 'b'\)"):
            call()
    if names != "ba":
        with pytest.raises(ValueError, match="different data"):
            fitting.compare([result, result.replace(columns=tuple(names))])


@pytest.mark.parametrize("names", [["a", "b"], ["a", "c"], ["x", "y"], None])
def test_columns_in_place_or_under_other_names_are_accepted(names):
    assert_array_equal(JOINT.logpdf(pd.DataFrame(X, columns=names)), JOINT.logpdf(X))


def test_rows_in_another_order_are_refused():
    frame = pj.pseudo_observations(pd.DataFrame(X))
    weights = pd.Series(np.arange(6.0))[::-1]
    for call in (
        lambda: fitting.fit(JOINT.copula, frame, weights=weights),
        lambda: fitting.fit(JOINT.copula, frame, censored=pd.DataFrame(HIDDEN)[::-1]),
        lambda: fitting.fit_mixing_matrix(frame, pj.Binomial(2), weights=weights),
        lambda: fitting.cross_validate(JOINT.copula, frame, key=KEY, weights=weights),
    ):
        with pytest.raises(ValueError, match="row labels in another order"):
            call()
