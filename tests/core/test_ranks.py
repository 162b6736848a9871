import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from tests.extras import optional

pd = optional("pandas")
pl = optional("polars")

TIED = np.random.default_rng(0).integers(0, 6, (30, 3)).astype(float)


def test_average_ranks_match_scipy_also_when_traced():
    want = stats.rankdata(TIED, axis=0) / 31
    assert_allclose(pj.pseudo_observations(TIED), want)
    assert_allclose(jax.jit(pj.pseudo_observations)(TIED), want, rtol=1e-15)


def test_ranks_of_ties_ignore_row_order():
    for column in set(itertools.permutations([0, 0, 0, 5])):
        assert_allclose(pj.pseudo_observations(column), [0.8 if x else 0.4 for x in column])


def test_random_ties_are_a_permutation_that_keeps_the_order():
    first, second = (
        np.asarray(pj.pseudo_observations(TIED, "random", key=jax.random.key(k))) for k in (0, 1)
    )
    assert_allclose(np.sort(first, 0), np.arange(1, 31)[:, None] / 31 * np.ones(3))
    assert (np.diff(np.take_along_axis(TIED, first.argsort(0), 0), axis=0) >= 0).all()
    assert (first != second).any()


def test_float32_creates_no_ties():
    with jax.enable_x64(False):
        assert_allclose(
            pj.pseudo_observations([[1e9 + 2, 1], [1e9, 2], [1e9 + 1, 3]])[:, 0], [0.75, 0.25, 0.5]
        )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_keep_their_kind_and_names(frame):
    u = pj.pseudo_observations(frame({"storm": [3.0, 1.0, 2.0], "flood": [1.0, 2.0, 3.0]}))
    assert isinstance(u, frame)
    assert_allclose(u["storm"], [0.75, 0.25, 0.5])


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([[1, 2], [np.nan, 3], [2, 4]], {}, "NaN in row 1, column 0"),
        ([[1, 2], [1, 3]], {}, "constant in column 0"),
        ([[1, 2]], {}, "at least 2 rows"),
        ([["a", 2], ["b", 3]], {}, "numbers only"),
        ([[1, 2], [3]], {}, "equal length"),
        (TIED, {"ties": "random"}, "needs a key"),
        (TIED, {"ties": "first"}, "ties must be"),
    ],
)
def test_bad_input_names_its_cause(x, options, message):
    with pytest.raises(ValueError, match=message):
        pj.pseudo_observations(x, **options)


def test_the_data_sets_are_the_papers():
    storm_flood, perils = pj.datasets.storm_flood(), pj.datasets.natural_perils()
    assert storm_flood.columns == ("storm", "flood")
    assert stats.spearmanr(storm_flood.values).statistic == pytest.approx(0.81504, abs=1e-5)
    assert perils.values.shape == (20, 19)
    assert (perils.columns[0], perils.values[9, 1]) == ("area_1", 576.767)


def test_a_traced_nan_is_not_ranked():
    x = np.array([[1, 2], [np.nan, 3], [2, 4]])
    assert np.isnan(jax.jit(pj.pseudo_observations)(x)).all()
    assert np.isnan(jax.jit(lambda x: pj.Patchwork(x).cdf([0.5, 0.5]))(x))


@pytest.mark.parametrize("labels", [["low", "middle", "high"], [3, 1, 2]])
def test_an_ordered_category_ranks_in_its_own_order(labels):
    grades = pd.Categorical.from_codes([0, 2, 1, -1, 0], labels, ordered=True)
    frame = pd.DataFrame({"grade": grades, "loss": [1.0, 2, 3, 4, 5]}, index=list("vwxyz"))
    for upper in (pj.rank_intervals(frame)[1]["grade"], pj.rank_intervals(frame["grade"])[1]):
        assert_allclose(upper, [0.5, 0.8, 0.6, 1, 0.5])
    assert_allclose(pj.pseudo_observations(frame.dropna()).loc[list("vwx"), "grade"], [0.3, 0.8, 0.6])
