"""A JAX array on a GPU is checked, ranked and sorted there."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pujax as pj
from pujax.core.tables import uniform_table
from pujax.numerics.probability import ratio
from pujax.numerics.xla import sizes
from tests.devices import imitating

KEY, COPULA = jax.random.key(1), pj.Clayton(2.0)
X = np.random.default_rng(0).lognormal(size=(300, 2)).round(1)
U = stats.rankdata(X, axis=0) / 301


@pytest.fixture(autouse=True, scope="module")
def _gpu():
    with imitating("gpu"):
        yield


@contextlib.contextmanager
def nothing_fetched():
    """JAX's own guard against transfers sees none on a CPU."""

    def guarded(convert):
        def checked(x, *arguments, **options):
            assert not (isinstance(x, jax.Array) and x.size >= len(X)), "the data went to the host"
            return convert(x, *arguments, **options)

        return checked

    converters = {name: guarded(getattr(np, name)) for name in ("array", "asarray", "asanyarray")}
    with mock.patch.multiple(np, **converters):
        yield


def test_ranks_match_scipy():
    with nothing_fetched():
        table, column = pj.pseudo_observations(jnp.asarray(X)), pj.pseudo_observations(jnp.asarray(X[:, 0]))
        shuffled = pj.pseudo_observations(jnp.asarray(X), "random", key=KEY)
    assert_allclose(table, U, rtol=1e-15)
    assert_allclose(column, U[:, 0], rtol=1e-15)
    assert_allclose(shuffled, pj.pseudo_observations(X, "random", key=KEY), rtol=1e-15)


def test_intervals_match_scipy():
    x = np.where(np.arange(300)[:, None] % [7, 11] == 0, np.nan, X)
    with nothing_fetched():
        lower, upper = pj.rank_intervals(jnp.asarray(x))
    low, high = (stats.rankdata(x, method, axis=0, nan_policy="omit") for method in ("min", "max"))
    known = np.isfinite(x).sum(0)
    for found, count, missing in ((lower, low - 1, 0), (upper, high, 1)):
        expected = np.where(low < high, count / known, high / (known + 1))
        assert_allclose(found, np.nan_to_num(expected, nan=missing), rtol=1e-15)


def test_risk_measures_match_numpy():
    with nothing_fetched():
        var = pj.value_at_risk(jnp.asarray(X), [0.9, 0.995])
        es = pj.expected_shortfall(jnp.asarray(X), 0.9)
    assert_array_equal(var, np.quantile(X, [0.9, 0.995], axis=0, method="inverted_cdf"))
    assert_allclose(es, np.sort(X, axis=0)[-30:].mean(0), rtol=1e-14)


def test_reorder_takes_the_ranks_of_the_draws(monkeypatch):
    # Few draws are cut to length on the host, and these stand for many.
    monkeypatch.setattr(sizes, "_MOST_FETCHED", 0)
    with nothing_fetched():
        found = pj.reorder(jnp.asarray(X), COPULA, KEY)
    ranks = stats.rankdata(COPULA.sample(KEY, len(X)), "ordinal", axis=0).astype(int) - 1
    assert_array_equal(found, np.take_along_axis(np.sort(X, axis=0), ranks, 0))


def test_a_table_stays_only_on_request():
    with nothing_fetched():
        assert isinstance(uniform_table(jnp.asarray(U), keep_on_device=True), jax.Array)
    assert isinstance(uniform_table(jnp.asarray(U)), np.ndarray)


@pytest.mark.parametrize(
    ("function", "rows", "value", "message"),
    [
        (pj.pseudo_observations, 5, np.nan, "NaN in row 5, column 1"),
        (pj.pseudo_observations, slice(None), 0.5, "is constant in column 1"),
        (pj.rank_intervals, 5, -np.inf, "an infinite value in row 5, column 1"),
        (pj.rank_intervals, slice(None), np.nan, "has no value in column 1"),
        (lambda x: pj.value_at_risk(x, 0.9), 0, np.inf, "infinite value in row 0"),
        (lambda x: pj.reorder(x, COPULA, KEY), 5, np.nan, "NaN in row 5, column 1"),
        (lambda x: uniform_table(x, keep_on_device=True), 5, 1.0, r"row 5, column 1 .* is 1\. .* lower="),
    ],
)
def test_faults_are_named_even_in_a_constant_under_jit(function, rows, value, message):
    x = jnp.asarray(U).at[rows, 1].set(value)
    with pytest.raises(ValueError, match=message):
        function(x)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda: function(x))()


@pytest.mark.parametrize("error", [-(2.0**-22), 2.0**-22])
def test_a_rough_division_still_ends_at_one(error):
    divide, tied = jax.lax.div_p.bind, np.minimum(X, 2.0)
    rough = mock.patch.object(
        jax.lax.div_p, "bind", lambda x, y: (q := divide(x, y)) * (1 + error if q.dtype.kind == "f" else 1)
    )
    # A backend of its own, so that no other test shares these programs.
    with imitating(f"gpu off by {error}"), jax.enable_x64(False), rough:
        assert jnp.float32(3) / 3 != 1
        assert jax.jit(pj.rank_intervals)(tied)[1].max() == 1
        assert pj.margins.Empirical(tied[:, 0]).cdf(2.0) == 1
        assert ratio(jnp.int32(10**7), 10**7 + 1) < 1


def test_float32_creates_no_ties():
    whole = 10**9 + np.array([2, 0, 1])
    made_in_float64 = jnp.asarray(whole, float)
    with jax.enable_x64(False):
        for x in (whole.astype(float), jnp.asarray(whole), made_in_float64):
            assert_allclose(pj.pseudo_observations(x), [0.75, 0.25, 0.5])
