from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import fitting
import pujax as pj
from fitting import FitWarning, fit
from fitting.inference.risk_intervals import bootstrap_risk

KEY = jax.random.key(0)
N = 400
Z = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], N)
U = stats.norm.cdf(Z)
RANKS = stats.rankdata(Z, axis=0) / (N + 1)


def test_errors_follow_the_known_asymptotic_variances():
    # Klaassen and Wellner (1997): n var = (1 − ρ²)² from ranks, and that over 1 + ρ² with known margins.
    ranked, known = fit(pj.Gaussian(0.0), RANKS), fit(pj.Gaussian(0.0), U)
    rho = float(ranked.copula.corr)
    assert ranked.standard_errors()["corr"] == pytest.approx((1 - rho**2) / N**0.5, rel=0.04)
    assert ranked.standard_errors(ranks=False)["corr"] == pytest.approx(
        (1 - rho**2) / (N * (1 + rho**2)) ** 0.5, rel=0.03
    )
    assert known.standard_errors() == known.standard_errors(ranks=False)
    assert "corrected for the use of ranks" in ranked.summary()
    assert "margins as known" in known.summary()


def test_errors_are_the_curvature_on_the_natural_scale():
    result = fit(pj.Gaussian(0.0), U)
    rho, error = float(result.copula.corr), float(result.standard_errors()["corr"])
    values = [
        stats.multivariate_normal.logpdf(Z, cov=[[1, r], [r, 1]]).sum() for r in rho + np.r_[-1:2] * 1e-4
    ]
    assert error == pytest.approx(1e-4 / np.sqrt(-np.diff(values, 2)[0]), rel=1e-5)
    fisher = np.tanh(np.arctanh(rho) + stats.norm.ppf([0.05, 0.95]) * error / (1 - rho**2))
    assert result.confidence_intervals(0.9)["corr"] == pytest.approx(tuple(fisher))


def test_a_failed_fit_has_no_errors():
    with pytest.warns(FitWarning):
        result = fit(pj.Gaussian(0.0), U[:, [0, 0]])
    with pytest.warns(FitWarning, match="no standard errors for corr"):
        assert np.isnan(result.standard_errors()["corr"])


def test_the_summary_warns_when_the_model_misses_the_data():
    assert fit(pj.Gaussian(0.0), RANKS).notes() == []
    result = fit(pj.Independence(2), RANKS)
    assert result.spearman_rho() == pytest.approx((0, stats.spearmanr(Z).statistic))
    assert "Warning: Spearman's ρ of the model (0.00) is far from the data's" in result.summary()


@pytest.mark.slow
def test_intervals_cover_in_a_small_simulation():
    def sample(key):
        return fit(pj.Clayton(1.0), pj.pseudo_observations(pj.Clayton(2.0).sample(key, 300)))

    low, high = jax.jit(jax.vmap(sample))(jax.random.split(KEY, 400)).confidence_intervals()["theta"]
    assert 0.91 <= np.mean((low < 2) & (high > 2)) <= 0.985


@pytest.mark.slow
def test_a_correlation_matrix_has_an_error_for_each_entry():
    corr = np.array([[1, 0.7, 0.2], [0.7, 1, -0.3], [0.2, -0.3, 1]])
    x = np.random.default_rng(2).multivariate_normal(np.zeros(3), corr, 2000)
    result = fit(pj.Gaussian(np.eye(3)), pj.pseudo_observations(pj.Table(x, ("a", "b", "c"))))
    expected = (1 - result.copula.corr**2) / 2000**0.5
    np.testing.assert_allclose(result.standard_errors()["corr"], expected, rtol=0.05, atol=1e-12)
    assert "corr[b, c]" in result.summary()


def test_the_bootstrap_of_a_mean_compiled_or_not():
    compiled = fitting.bootstrap(lambda x: {"mean": x.mean(0)}, Z, key=KEY, n_resamples=300)
    np.testing.assert_allclose(compiled.standard_error["mean"], Z.std(0) / N**0.5, rtol=0.12)
    np.testing.assert_allclose(compiled.interval.low["mean"], Z.mean(0) - 1.96 / N**0.5, atol=0.025)
    assert "mean[1]" in repr(compiled)
    looped = fitting.bootstrap(lambda x: np.asarray(x).mean(0), Z, key=KEY, n_resamples=10)
    np.testing.assert_allclose(looped.replicates, compiled.replicates["mean"][:10], atol=1e-14)


def test_failed_resamples_are_counted():
    def fragile(x):
        if np.asarray(x).mean() > Z.mean():
            raise ValueError("too large")
        return 1.0

    with pytest.warns(FitWarning, match="resamples failed"):
        result = fitting.bootstrap(fragile, Z - 1e-9, key=KEY, n_resamples=20)
    assert 0 < result.n_failed == 20 - len(result.replicates)


@pytest.mark.parametrize("failures", [1, 2, 8])
def test_many_failed_resamples_give_no_interval(failures):
    calls = iter(range(11))

    def fragile(x):
        mean = np.asarray(x).mean()
        return np.nan if 0 < next(calls) <= failures else mean

    with pytest.warns(FitWarning, match=f"{failures} of 10.*{'biased' if failures == 1 else 'no interval'}"):
        result = fitting.bootstrap(fragile, Z, key=KEY, n_resamples=10)
    assert result.reliable == (failures == 1) == ("95 %" in result.summary())
    assert np.isfinite([*result.interval, result.standard_error]).tolist() == [failures == 1] * 3


def test_many_failed_resamples_give_no_p_value():
    calls = iter(range(11))

    def fragile(u):
        if np.asarray(u).size and next(calls) % 2:
            raise ValueError("no fit")
        return pj.Independence(2)

    with pytest.warns(FitWarning, match="5 of 10"):
        test = fitting.goodness_of_fit(fragile, Z[:, :2], key=KEY, n_resamples=10)
    assert np.isnan(test.p_value)
    assert "too many resamples failed" in test.summary()


def test_risk_figures_survive_the_failure_of_every_refit():
    risk = SimpleNamespace(n=1000, levels=(0.9,), var=np.array([3.0]), es=np.array([4.0]))
    with pytest.warns(FitWarning, match="20 of 20.*no interval"):
        result = bootstrap_risk(lambda rows, key: None, Z, risk, KEY, 20)
    assert not result.reliable
    assert result.estimate["var"] == 3
    assert np.isnan(result.interval.high["es"]).all()


@pytest.mark.slow
def test_twenty_years_leave_var_far_less_certain_than_the_simulation():
    def risk(x, key):
        joint = pj.Joint(pj.Comonotone(2), fitting.fit_margins(x, "lognormal"))
        return pj.aggregate_risk(joint, key, 20_000, levels=(0.99,))

    x = pj.datasets.storm_flood().values
    result = fitting.bootstrap(lambda x, key: risk(x, key).var[0], x, key=KEY, n_resamples=100)
    logs = np.log(x)[np.random.default_rng(0).integers(0, 20, (4000, 20))]
    exact = np.exp(logs.mean(1) + stats.norm.ppf(0.99) * logs.std(1, ddof=1)).sum(1)
    assert result.standard_error == pytest.approx(exact.std(), rel=0.3)
    assert result.standard_error > 5 * risk(x, KEY).var_se[0]


def test_the_statistic_of_fit_and_its_null_law_respect_ties():
    x = np.round(np.random.default_rng(3).normal(size=(60, 2)))
    result = fitting.goodness_of_fit(pj.Independence(2), x, key=KEY, n_resamples=200)

    def statistic(x):
        u = stats.rankdata(x, "max", axis=0) / 61
        return (((u[:, None] >= u).all(2).mean(1) - u.prod(1)) ** 2).sum()

    assert result.statistic == pytest.approx(statistic(x))
    shuffled = [statistic(np.random.default_rng(seed).permuted(x, axis=0)) for seed in range(400)]
    assert stats.ks_2samp(result.replicates, shuffled).pvalue > 0.01
    dependent = fitting.goodness_of_fit(pj.Independence(2), np.round(Z[:60]), key=KEY, n_resamples=200)
    assert dependent.p_value < 0.02


@pytest.mark.slow
def test_the_test_of_fit_has_size_and_power_in_a_small_simulation():
    def p_values(truth):
        samples = [truth.sample(key, 100) for key in jax.random.split(KEY, 20)]
        return [
            fitting.goodness_of_fit(pj.Clayton(1.0), x, key=KEY, n_resamples=100).p_value for x in samples
        ]

    assert stats.kstest(p_values(pj.Clayton(2.0)), "uniform").pvalue > 0.01
    assert np.mean(np.array(p_values(pj.Gumbel(2.0))) <= 0.05) >= 0.85
