"""Every kind of table is read alike, by the types of its columns."""

import datetime
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fitting
import pujax as pj
from tests.extras import optional

pd, pl, pa = optional("pandas"), optional("polars"), optional("pyarrow")

KEY = jax.random.key(0)
GRADES = ["low", "mid", "high"]
DAYS = np.array([1, "NaT", 3, 2], "m8[D]")
DATES = np.datetime64("2020-01-01") + DAYS
LARGE = [2**62 + 1, None, 2**62 + 3, 2**62 + 2]
LABELS = ["low", None, "high", "mid"]
# Each ranks as 1, missing, 3, 2.
COLUMNS = {
    "numpy durations": lambda: DAYS,
    "numpy dates": lambda: DATES,
    "listed durations": lambda: list(DAYS),
    "python dates": DATES.tolist,
    "python integers": lambda: LARGE,
    "python integers beside nan": lambda: [LARGE[0], np.nan, *LARGE[2:]],
    "decimals": lambda: [x and decimal.Decimal(x) for x in LARGE],
    "masked integers": lambda: np.ma.array([x or 0 for x in LARGE], mask=[0, 1, 0, 0]),
    "pandas durations": lambda: pd.Series(DAYS),
    "pandas zoned times": lambda: pd.Series(DATES).dt.tz_localize("Europe/Berlin"),
    "pandas periods": lambda: pd.Series(DATES).dt.to_period("D"),
    "pandas index": lambda: pd.Index(DATES),
    "pandas integers": lambda: pd.array(LARGE, "Int64"),
    "pandas category": lambda: pd.Categorical(LABELS, GRADES, ordered=True),
    "pandas falling labels": lambda: pd.Series(pd.Categorical([9, None, 1, 5], [9, 5, 1], ordered=True)),
    "pandas bins": lambda: pd.cut(pd.Series([1, np.nan, 3, 2]), 3),
    "polars durations": lambda: pl.Series(DAYS.astype("m8[ms]")),
    "polars dates": lambda: pl.Series(DATES.tolist()),
    "polars integers": lambda: pl.Series(LARGE),
    "polars enum": lambda: pl.Series(LABELS, dtype=pl.Enum(GRADES)),
    "arrow dates": lambda: pa.array(DATES.tolist()),
    "arrow integers": lambda: pa.array(LARGE),
    "arrow dictionary": lambda: pa.DictionaryArray.from_arrays([0, None, 2, 1], GRADES, ordered=True),
}
KINDS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(
        pl.Series(name, list(x), pl.Enum(GRADES)) if x.dtype == "category" else pl.from_pandas(x)
        for name, x in frame.items()
    ),
    "arrow": lambda frame: pa.Table.from_pandas(frame),
    "arrow batch": lambda frame: pa.RecordBatch.from_pandas(frame),
}
RANDOM = np.random.default_rng(0)
X = np.exp(RANDOM.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 24))
CODES = np.digitize(X[:, 0], [0.7, 1.5])


def table(kind, **columns):
    return KINDS[kind](pd.DataFrame(columns, index=RANDOM.permutation(24)))


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_ranks_in_its_own_order_with_its_gaps(kind):
    lower, upper = pj.rank_intervals(COLUMNS[kind]())
    assert_allclose(lower, [0.25, 0, 0.75, 0.5])
    assert_allclose(upper, [0.25, 1, 0.75, 0.5])
    with pytest.raises(ValueError, match="NaN in row 1"):
        pj.pseudo_observations(COLUMNS[kind]())


@pytest.mark.parametrize("kind", [kind for kind in COLUMNS if "integers" not in kind and kind != "decimals"])
def test_times_and_categories_are_no_amounts(kind):
    for function in (pj.margins.Empirical, pj.margins.Normal().cdf, lambda x: pj.value_at_risk(x, 0.5)):
        with pytest.raises(ValueError, match="numbers only"):
            function(COLUMNS[kind]())


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_gives_its_names_and_comes_back(kind):
    frame = table(kind, storm=X[:, 0], flood=X[:, 1])
    u, margins = pj.pseudo_observations(frame), fitting.fit_margins(frame, "lognormal")
    assert type(u).__module__.split(".")[0] == type(frame).__module__.split(".")[0]
    assert_allclose(np.asarray(u["flood"]), stats.rankdata(X[:, 1]) / 25)
    assert_allclose([margin.mu for margin in margins], np.log(X).mean(0))
    assert pj.Joint(pj.Gaussian(0.5), margins).columns == ("storm", "flood")


@pytest.mark.parametrize("kind", KINDS)
def test_dates_beside_losses_are_refused_by_name(kind):
    frame = table(kind, loss=X[:, 0], day=DATES[0] + np.arange(24))
    for function in (
        fitting.fit_margins,
        pj.Patchwork,
        pj.pseudo_observations,
        pj.Clayton(1.0).cdf,
        lambda x: pj.expected_shortfall(x, 0.5),
        lambda x: fitting.bootstrap(jnp.mean, x, key=KEY),
    ):
        with pytest.raises(ValueError, match=r"column 'day'.*dates"):
            function(frame)


@pytest.mark.parametrize("kind", KINDS)
def test_an_ordered_category_keeps_its_order_wherever_it_is_ranked(kind):
    frame = table(kind, grade=pd.Categorical.from_codes(CODES, GRADES, ordered=True), loss=X[:, 1])
    numbered = np.column_stack([CODES, X[:, 1]])
    for function in (
        lambda x: pj.Patchwork(x).data,
        lambda x: pj.EmpiricalBeta(x).driver.data,
        lambda x: pj.tail_concentration(x, 0.4).upper,
        lambda x: np.asarray(pj.rank_intervals(x)[1]),
    ):
        assert_array_equal(function(frame), function(numbered))


def test_rising_labels_and_numbers_in_other_types_are_amounts():
    frame = pd.DataFrame(
        {
            "rising": pd.Categorical([5, 1], ordered=True),
            "unordered": pd.Categorical([5, 1], [5, 1]),
            "decimal": [decimal.Decimal("5.0"), decimal.Decimal(1)],
            "nullable": pd.array([5, 1], "Int8"),
        }
    )
    assert_array_equal(pj.value_at_risk(frame, 0.9), 5)
    assert_array_equal(pj.value_at_risk(frame.set_axis(["same"] * 4, axis=1), 0.9), 5)


@pytest.mark.parametrize("x64", [False, True])
def test_consecutive_time_stamps_have_distinct_ranks(x64):
    order = RANDOM.permutation(2000)
    stamps, want = 1_700_000_000 * 10**9 + order, (order + 1) / 2001
    with jax.enable_x64(x64):
        assert_allclose(pj.pseudo_observations(stamps), want, rtol=1e-6)
        assert_allclose(
            pj.pseudo_observations([[t, 0.5 * k] for k, t in enumerate(stamps.tolist())])[:, 0], want, 1e-6
        )
        assert_array_equal(pj.Patchwork(pd.DataFrame({"t": stamps, "x": want})).data[:, 0], order + 1)
        whole = jnp.asarray(stamps if x64 else 1_700_000_000 + order)
        assert_allclose(jax.jit(pj.pseudo_observations)(whole), want, rtol=1e-6)
        assert_allclose(jax.jit(pj.rank_intervals)(whole)[0], want, rtol=1e-6)
        with pytest.raises(ValueError, match="Subtract an origin"):
            fitting.fit_margins(stamps[:, None], "normal")


def test_what_is_no_table_of_real_numbers_is_named():
    for data, cause in (
        (pl.LazyFrame({"a": [1, 2]}), "Collect it"),
        (X + 1j, "complex"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "column 'b'"),
        ([[1, datetime.date.min], [2, datetime.date.max]], "date"),
        ([[1, 2], [3]], "equal length"),
    ):
        for function in (pj.pseudo_observations, fitting.fit_margins):
            with pytest.raises(ValueError, match=cause):
                function(data)


def test_float32_refuses_what_it_cannot_hold():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        pj.margins.Lomax(1.0, 1e40)


@pytest.mark.parametrize("kind", KINDS)
def test_reordered_columns_keep_their_types_and_values(kind):
    stamps, grades = 2**62 + RANDOM.permutation(24), pd.Categorical.from_codes(CODES, GRADES, ordered=True)
    with jax.enable_x64(False):
        found = pj.reorder(table(kind, stamp=stamps, loss=X[:, 0], grade=grades), pj.Comonotone(3), KEY)
    order = np.argsort(np.asarray(found["loss"]))
    assert_array_equal(np.asarray(found["loss"])[order], np.sort(X[:, 0]))
    assert_array_equal(np.asarray(found["stamp"])[order], np.sort(stamps))
    assert_array_equal(np.asarray(found["grade"])[order], np.array(GRADES)[np.sort(CODES)])


@pytest.mark.slow
def test_fitters_that_rank_keep_a_categorys_order():
    frame = table("polars", grade=pd.Categorical.from_codes(CODES, GRADES, ordered=True), loss=X[:, 1])
    for function in (
        lambda x: fitting.goodness_of_fit(pj.Clayton(1.0), x, key=KEY, n_resamples=2).statistic,
        lambda x: fitting.fit_patchwork(x, pj.Binomial(3)).loglik,
        lambda x: fitting.select_bernstein(x, key=KEY, candidates=[3]).candidates["held-out loglik"],
        lambda x: fitting.bootstrap(lambda x: pj.pseudo_observations(x).prod(1).mean(), x, key=KEY).estimate,
    ):
        assert function(frame) == function(np.column_stack([CODES, X[:, 1]]))
