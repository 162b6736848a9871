import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import pujax as pj
from tests.extras import optional

pd = optional("pandas")
pl = optional("polars")

KEY, COPULA = jax.random.key(1), pj.Clayton(2.0)
X = np.random.default_rng(0).lognormal(size=(500, 2)).round(1)


def expected():
    ranks = stats.rankdata(COPULA.sample(KEY, len(X)), axis=0).astype(int) - 1
    return np.take_along_axis(np.sort(X, axis=0), ranks, 0)


@pytest.mark.parametrize("function", [pj.reorder, jax.jit(pj.reorder)], ids=["eager", "jit"])
def test_columns_keep_their_values_and_take_the_copulas_ranks(function):
    assert_array_equal(function(X, COPULA, KEY), expected())


@pytest.mark.parametrize(
    "frame",
    [pd.DataFrame(X, np.arange(500)[::-1], ["a", "b"]), pl.DataFrame(X, ["a", "b"]), pj.Table(X, ("a", "b"))],
)
def test_frames_come_back_as_they_were(frame):
    result = pj.reorder(frame, COPULA, KEY)
    assert (type(result), list(result.columns)) == (type(frame), ["a", "b"])
    assert_array_equal(np.asarray(result), expected())


@pytest.mark.parametrize("function", [pj.reorder, jax.jit(pj.reorder)], ids=["eager", "jit"])
def test_tied_draws_add_no_dependence(function):
    flags = np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (5, 1))
    x = function(np.tile(np.arange(10_000.0), (2, 1)).T, pj.Empirical(pj.pseudo_observations(flags)), KEY)
    assert abs(stats.spearmanr(x).statistic) < 0.03


def test_ties_from_rounding_keep_comonotone_columns_together():
    with jax.enable_x64(False):
        x = pj.reorder(np.tile(np.arange(50_000.0), (2, 1)).T, pj.Comonotone(2), KEY)
    assert isinstance(x, jax.Array)
    assert_array_equal(*x.T)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("x", [1e9 * X + 0.01, 2**60 + (10 * X).astype(np.int64)], ids=["cents", "int64"])
def test_no_value_is_rounded(x, x64):
    with jax.enable_x64(x64):
        found = np.asarray(pj.reorder(x, COPULA, KEY))
    assert np.sort(found, axis=0).tolist() == np.sort(x, axis=0).tolist()


def test_the_gradient_is_in_the_samples_alone():
    assert jax.grad(lambda a: pj.reorder(a * X, COPULA, KEY)[0].sum())(2.0) == pytest.approx(
        expected()[0].sum()
    )
    with pytest.raises(TypeError, match="Ranks jump"):
        jax.grad(lambda copula: pj.reorder(X, copula, KEY)[0, 0])(COPULA)


def test_bad_input():
    with pytest.raises(ValueError, match="copula's 2 axes"):
        pj.reorder(X.T, COPULA, KEY)
    with pytest.raises(ValueError, match="NaN in row 0"):
        pj.reorder(X * np.nan, COPULA, KEY)
    assert np.isnan(jax.jit(pj.reorder)(np.vstack([X[1:], [1, np.nan]]), COPULA, KEY)).all()
