import jax
import numpy as np
import pytest
from scipy import special, stats

from pujax.numerics.probability import Prob
from pujax.numerics.special.normal import log_normal_tails, normal_quantile, normal_tails
from pujax.numerics.special.student import student_logpdf, student_quantile, student_tails
from tests.extras import optional

mp = optional("mpmath")

LEVELS = np.r_[10.0 ** -np.linspace(1, 30, 30), np.linspace(0.1, 0.5, 9)]


@jax.jit
def round_trip(df, levels):
    x = student_quantile(df, Prob.of(levels).flip())
    return x, student_tails(df, x).q, student_logpdf(df, x)


def test_normal_law_matches_scipy_in_both_tails():
    levels = np.r_[LEVELS, 1e-300]
    x = special.ndtri(levels)
    np.testing.assert_allclose(jax.jit(normal_quantile)(Prob.of(levels).flip()), -x, rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(jax.jit(normal_tails)(-x).q, levels, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(log_normal_tails)(3 * x).lower, special.log_ndtr(3 * x), rtol=1e-14)


@pytest.mark.parametrize("df", [0.3, 1.0, 2.23, 2.5, 4.5, 30.0, 1e3, 1e7])
def test_student_law_matches_scipy(df):
    x, levels, logpdf = round_trip(df, LEVELS)
    np.testing.assert_allclose(special.stdtr(df, -x), LEVELS, rtol=1e-12)
    np.testing.assert_allclose(levels, LEVELS, rtol=1e-12)
    np.testing.assert_allclose(logpdf, stats.t.logpdf(x, df), rtol=1e-11)


def test_student_law_in_float32():
    with jax.enable_x64(False):
        for df in (1.0, 4.5, 1e4):
            x, levels, _ = round_trip(df, LEVELS.astype(np.float32))
            np.testing.assert_allclose(special.stdtr(df, -np.asarray(x, float)), LEVELS, rtol=1e-4)
            np.testing.assert_allclose(levels, LEVELS, rtol=1e-4)


def test_student_law_at_its_ends():
    x, levels, _ = round_trip(3.0, np.resize([0.0, 1.0, np.nan], len(LEVELS)))
    np.testing.assert_array_equal(x[:3], [np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(levels[:3], [0.0, 1.0, np.nan])


def test_quantile_slope_in_df_matches_mpmath():
    def tail(df, x):
        return mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2

    levels = Prob.of(np.array([1e-9, 0.2, 0.5]))
    x, slopes = jax.jit(lambda df: jax.jvp(lambda df: student_quantile(df, levels), (df,), (1.0,)))(2.7)
    with mp.workdps(30):
        drift = [float(mp.diff(lambda df, at=at: tail(df, mp.mpf(at)), 2.7)) for at in x.tolist()]
    np.testing.assert_allclose(slopes, -np.array(drift) / stats.t.pdf(x, 2.7), rtol=1e-10, atol=1e-14)
