"""Fits to ties, gaps and censored values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import fitting
import pujax as pj
from fitting import fit
from fitting.core.likelihood import summed_loglik
from fitting.core.repeats import copied_columns
from fitting.core.rows import checked_rows
from pujax.core.ranks import rank_intervals
from tests.extras import optional

pd = optional("pandas")

KEY, slow = jax.random.key(0), pytest.mark.slow


def equicorrelation(rho, dim):
    return np.where(np.eye(dim), 1.0, rho)


def normals(n, dim=2, rho=0.7):
    return np.random.default_rng(1).multivariate_normal(np.zeros(dim), equicorrelation(rho, dim), n)


def with_gaps(x, share=0.2):
    return np.where(np.random.default_rng(2).random(x.shape) < share, np.nan, x)


def fit_raw(copula, x, **options):
    lower, upper = rank_intervals(x)
    return fit(copula, upper, lower=lower, **options)


def assert_recovers(result, **truth):
    assert result.converged
    errors = result.standard_errors()
    for name, value in truth.items():
        assert (abs(result.parameters[name] - value) <= 3.2 * errors[name]).all()
        assert (errors[name] < 0.2 * np.abs(value)).all()


FLAGS = normals(2000) > [0.3, -0.8]


def tetrachoric(table):
    """The correlation that gives a 2 × 2 table, flattened, its first cell."""
    cuts, cell = special.ndtri([table[[0, 1]].sum(), table[[0, 2]].sum()]), table[0]
    return optimize.brentq(
        lambda rho: stats.multivariate_normal.cdf(cuts, cov=equicorrelation(rho, 2)) - cell,
        0,
        0.99,
        xtol=1e-13,
    )


def test_flags_give_the_tetrachoric_correlation_and_its_error():
    result, table = fit_raw(pj.Gaussian(0.0), FLAGS), np.bincount(FLAGS @ [2, 1]) / len(FLAGS)
    assert result.copula.corr == pytest.approx(tetrachoric(table), abs=1e-5)
    assert result.loglik == pytest.approx(len(FLAGS) * table @ np.log(table))
    slopes = (
        np.array([tetrachoric(table + h) - tetrachoric(table - h) for h in 1e-5 * (np.eye(4) - table)]) / 2e-5
    )
    for robust in (False, True):
        assert result.standard_errors(robust=robust)["corr"] == pytest.approx(
            (table @ slopes**2 / len(FLAGS)) ** 0.5, rel=1e-3
        )
    assert_recovers(result, corr=0.7)
    assert_allclose(result.spearman_rho(), np.corrcoef(FLAGS.T)[0, 1], atol=0.005)


def test_heavy_ties_without_lower_become_intervals():
    with pytest.warns(
        fitting.FitWarning, match=r"heavily tied in 2 columns: one value fills 80 % of column 1.*lower="
    ):
        tied = fit(pj.Gaussian(0.0), pj.pseudo_observations(FLAGS))
    assert tied.loglik == pytest.approx(fit_raw(pj.Gaussian(0.0), FLAGS).loglik)
    traced = jax.jit(lambda u: fit(pj.Gaussian(0.0), u))(pj.pseudo_observations(FLAGS))
    assert traced.status == fitting.Status.NOT_FINITE
    broken = fit(pj.Gaussian(0.0), pj.pseudo_observations(FLAGS, "random", key=jax.random.key(0)))
    with pytest.raises(ValueError, match="different data"):
        fitting.compare([tied, broken])


def test_censored_ranks_get_kaplan_meier_margins():
    z, limits = normals(400)[:, :2], np.c_[np.random.default_rng(5).normal(size=400), np.full(400, np.inf)]
    seen, censored = np.minimum(z, limits), z > limits
    result = fit(pj.Gaussian(0.0), pj.pseudo_observations(seen), censored=censored)
    cdf = stats.ecdf(stats.CensoredData.right_censored(seen[:, 0], censored[:, 0])).cdf.evaluate(seen[:, 0])
    assert_allclose(result.lower[:, 0], cdf * np.where(censored[:, 0], 1, 400 / 401))
    traced = jax.jit(lambda u: fit(pj.Gaussian(0.0), u, censored=censored))(pj.pseudo_observations(seen))
    assert traced.loglik == pytest.approx(result.loglik)


@slow
def test_the_rank_correction_is_each_rows_influence():
    """The sandwich variance is that of the infinitesimal jackknife, which ranks the rows again."""
    z = normals(60)
    x = with_gaps(np.c_[np.maximum(z[:, 0], 0), np.round(z[:, 1])], 0.1)
    result = fit_raw(pj.Frank(2.0), x)

    def estimate(weights):
        known = weights @ ~np.isnan(x)
        lower, upper = (
            np.einsum("j,ijk->ik", weights, order(x[None], x[:, None])) / known
            for order in (np.less, np.less_equal)
        )
        start, end = np.asarray(result.lower), np.asarray(result.data)
        middle = np.where(
            start == end, (lower + upper) / 2 + end - (np.round(end * (count + 1)) - 0.5) / count, np.nan
        )
        lower, upper = (
            np.where(np.isnan(x), gap, np.where(start == end, middle, one.clip(0, 1)))
            for gap, one in ((0, lower), (1, upper))
        )
        return float(fit(result.copula, upper, lower=lower, weights=weights).copula.theta)

    count = (~np.isnan(x)).sum(0)
    influences = [(estimate(1 + h) - estimate(1 - h)) / 0.2 for h in 0.1 * np.eye(len(x))]
    corrected, plain = (result.standard_errors(robust=True, ranks=ranks)["theta"] for ranks in (None, False))
    assert corrected == pytest.approx(np.linalg.norm(influences), rel=0.01)
    assert abs(plain / corrected - 1) > 0.03
    # Under jit the errors come from automatic derivatives, not differences.
    traced = jax.jit(lambda one: one.standard_errors(robust=True))(result)["theta"]
    assert traced == pytest.approx(float(corrected), rel=1e-3)


@slow
def test_flags_and_counts_in_three_columns():
    z = normals(1500, 3)
    result = fit_raw(
        pj.Gaussian(np.eye(3)), np.c_[z[:, 0] > 0, stats.poisson(1.5).ppf(special.ndtr(z[:, 1:]))]
    )
    assert_recovers(result, corr=equicorrelation(0.7, 3))
    assert 0 < result.loglik_error < 0.5


@slow
def test_missing_values_leave_the_marginal_density():
    u = with_gaps(special.ndtr(normals(200, 4)), 0.3)
    result = fit(pj.Gaussian(np.eye(4)), np.nan_to_num(u, nan=1), lower=np.nan_to_num(u, nan=0))
    corr, want = np.asarray(result.copula.corr), 0.0
    for z in filter(lambda z: np.isfinite(z).any(), special.ndtri(u)):
        known = np.isfinite(z)
        want += (
            stats.multivariate_normal.logpdf(z[known], cov=corr[known][:, known])
            - stats.norm.logpdf(z[known]).sum()
        )
    assert (result.loglik, result.loglik_error) == pytest.approx((want, 0))
    assert_allclose(corr, equicorrelation(0.7, 4), atol=0.15)


@slow
def test_censoring_in_four_columns():
    u = np.asarray(pj.Clayton(2.0, 4).sample(KEY, 500))
    assert_recovers(fit(pj.Clayton(1.0, 4), np.minimum(u, 0.6), censored=u > 0.6), theta=2.0)


@slow
def test_a_pu_copula_takes_nineteen_columns_of_zeros_and_gaps():
    u = pj.PUCopula(pj.Gamma(5.0), pj.Comonotone(19)).sample(KEY, 60)
    known = with_gaps(np.asarray(u), 0.1)
    lower, upper = np.where(known > 0.4, known, 0), np.nan_to_num(np.maximum(known, 0.4), nan=1)
    assert_recovers(fit(pj.PUCopula(pj.Gamma(2.0), pj.Comonotone(19)), upper, lower=lower), a=5.0)


@slow
def test_a_matrix_fit_to_intervals_is_that_of_fit():
    lower, upper = rank_intervals(with_gaps(np.round(normals(600, rho=0.3)), 0.1))
    result = fitting.fit_mixing_matrix(upper, pj.Binomial(2), lower=lower)
    other = fit(pj.MatrixCopula(pj.Binomial(2), np.zeros((2, 2))), upper, lower=lower)
    assert (result.loglik, result.history[-1]) == pytest.approx((other.loglik,) * 2, abs=1e-3)
    assert_allclose(result.copula.driver.p, other.copula.p, atol=1e-4)
    assert_allclose(result.matrix_standard_errors(), other.matrix_standard_errors(), rtol=1e-2)


@slow
def test_a_low_rank_matrix_takes_thirty_columns_of_flags():
    x = with_gaps(normals(200, 30) > 0)
    lower, upper = rank_intervals(x)
    result = fitting.fit_mixing_matrix(upper, pj.Binomial(4), lower=lower, rank=2)
    # Each cell's mass in each interval, and from those each row's likelihood.
    laws, driver = stats.beta(np.arange(1, 5), np.arange(4, 0, -1)), result.copula.driver
    cells = laws.cdf(np.asarray(upper)[..., None]) - laws.cdf(np.asarray(lower)[..., None])
    rows = np.einsum("kri,nki->nrk", np.array(driver.factors), cells).prod(-1) @ np.asarray(driver.weights)
    assert result.loglik == pytest.approx(np.log(rows).sum())
    assert result.loglik > 800 + np.log(upper - lower).sum()


@slow
def test_a_patchwork_scores_heavy_ties_as_intervals():
    x = np.round(normals(30))
    result, (lower, upper) = fitting.fit_patchwork(x, pj.Gamma(3.0)), rank_intervals(x)
    # A row's own cell adds 1 / n of its likelihood, so leaving it out must cost something, but not much.
    whole, _ = summed_loglik(result.copula, checked_rows(result.copula, upper, lower=lower))
    assert result.converged
    assert whole - 10 < result.loglik < whole < 0


@slow
def test_a_joint_fit_of_counts_and_zeros():
    def joint(theta, mu, p_zero, sigma):
        return pj.Joint(
            pj.Frank(theta),
            [pj.margins.Poisson(mu), pj.margins.ZeroInflated(p_zero, pj.margins.LogNormal(0.0, sigma))],
        )

    x = joint(5.0, 2.0, 0.4, 0.8).sample(KEY, 600)
    result = fit(joint(1.0, 1.0, 0.2, 1.0), x)
    assert_recovers(result, theta=5.0, p_zero=0.4, sigma=0.8)
    assert result.loglik == pytest.approx(result.model.logpdf(x).sum())


@slow
def test_other_tools_take_intervals():
    lower, upper = rank_intervals(FLAGS[:300])
    result = fit(pj.Gaussian(0.0), upper, lower=lower)
    held_out = fitting.cross_validate(pj.Gaussian(0.0), upper, lower=lower, key=KEY)
    assert -3 < 300 * held_out.mean - result.loglik < 0
    level = fitting.fit_conditional(
        lambda rho, _: pj.Gaussian(jax.numpy.tanh(rho)), 0.0, upper, np.zeros(300), lower=lower
    )
    assert level.loglik == pytest.approx(result.loglik)
    counts = with_gaps(np.round(normals(200)), 0.1)
    spread = fitting.bootstrap(
        lambda x: fit_raw(pj.Frank(1.0), x),
        counts,
        key=KEY,
        n_resamples=60,
        keep_missing=True,
    )
    error = fit_raw(pj.Frank(1.0), counts).standard_errors()["theta"]
    assert spread.standard_error["theta"] == pytest.approx(float(error), rel=0.35)


@slow
def test_goodness_of_fit_refits_intervals():
    x = np.round(normals(150))
    result = fit_raw(pj.Frank(1.0), x)
    test = fitting.goodness_of_fit(pj.Frank(1.0), x, key=KEY, n_resamples=20)
    assert test.copula.theta == pytest.approx(float(result.copula.theta), rel=1e-4)
    with pytest.raises(ValueError, match="other than rank_intervals"):
        fitting.goodness_of_fit(result, x[::-1], key=KEY)


LOWER, UPPER = (np.asarray(end) for end in rank_intervals(np.round(normals(8))))


@pytest.mark.parametrize(
    ("model", "upper", "options", "message"),
    [
        (pj.Frank(1.0), LOWER, {"lower": UPPER}, r"must not exceed.*\(lower, upper\)"),
        (pj.Frank(1.0), UPPER, {"lower": LOWER[1:]}, "shape"),
        (pj.Frank(1.0), 2 * UPPER, {"lower": LOWER}, r"in \[0, 1\].*rank_intervals"),
        (pj.Frank(1.0), UPPER, {"lower": LOWER * np.nan}, "lower has NaN"),
        (pj.Frank(1.0), UPPER**0, {"lower": 0 * LOWER}, "same interval in column 0"),
        (pj.Frank(1.0), UPPER, {"lower": LOWER, "censored": UPPER > 0.5}, "not both"),
        (
            pj.Frank(1.0),
            pd.DataFrame(UPPER, columns=["a", "b"]),
            {"lower": pd.DataFrame(LOWER, columns=["b", "a"])},
            "order",
        ),
        (pj.Frank(1.0, 22), np.tile(UPPER, 11), {"lower": np.tile(LOWER, 11)}, "corners.*at most 10"),
    ],
)
def test_bad_intervals_name_their_cause(model, upper, options, message):
    with pytest.raises(ValueError, match=message):
        fit(model, upper, **options)


@pytest.mark.filterwarnings("ignore:u is heavily tied")
def test_the_intervals_of_ties_are_those_of_the_rows_that_were_ranked():
    z = normals(1000)[:, :2]
    x = stats.poisson(1.5).ppf(stats.norm.cdf(z))
    u, (lower, upper) = np.asarray(pj.pseudo_observations(x)), map(np.asarray, pj.rank_intervals(x))
    distinct, counts = np.unique(u, axis=0, return_counts=True)
    start, part = pj.Gaussian(0.0), z[:, 0] > 0
    whole, chosen = fit(start, upper, lower=lower), fit(start, upper[part], lower=lower[part])
    assert_allclose(fit(start, distinct, weights=counts).copula.corr, whole.copula.corr, atol=2e-3)
    assert_allclose(fit(start, u, weights=part).copula.corr, chosen.copula.corr, atol=1e-5)
    with pytest.raises(ValueError, match="of the whole table"):
        fit(start, u[part])


def test_rows_of_no_weight_are_no_ties():
    u = np.asarray(pj.pseudo_observations(normals(300)[:, :2]))
    padded, weights = np.vstack([u, np.full((100, 2), 0.5)]), np.arange(400) < 300

    def corr(u, weights):
        return fit(pj.Gaussian(0.0), u, weights=weights).copula.corr

    assert_allclose([corr(padded, weights), jax.jit(corr)(padded, weights)], corr(u, None), atol=1e-6)


def test_censored_ranks_are_known_after_rows_were_dropped():
    z, limits = normals(400)[:, :2], np.c_[np.random.default_rng(5).normal(size=400), np.full(400, np.inf)]
    seen, censored = np.minimum(z, limits), z > limits
    cut, own = (
        fit(pj.Gaussian(0.0), u, censored=censored[:390]).copula.corr
        for u in (pj.pseudo_observations(seen)[:390], pj.pseudo_observations(seen[:390]))
    )
    assert_allclose(cut, own, atol=0.005)


def test_a_parameter_that_a_held_one_switches_off_is_undetermined():
    with pytest.warns(fitting.FitWarning):
        result = fit(pj.Tawn(1.0, 0.2, 0.5), pj.pseudo_observations(normals(300)[:, :2]), fixed="theta")
    assert result.status == fitting.Status.UNDETERMINED


def test_one_shared_event_makes_no_copy():
    x = np.c_[np.zeros((20, 2)), normals(20)[:, 0], 2 * normals(20)[:, 0]]
    x[7, :2] = 5, 300
    assert copied_columns(x).originals.tolist() == [0, 1, 2, 2]
