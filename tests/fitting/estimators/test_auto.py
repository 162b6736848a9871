from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import fitting
import pujax as pj
from fitting.estimators.auto import clusters, families, matrices
from fitting.estimators.auto.candidate import peak
from fitting.estimators.auto.points import untied
from fitting.estimators.auto.weights import stack

KEY = jax.random.key(0)


def ranks(x):
    return stats.rankdata(x, axis=0) / (len(x) + 1)


def falling_clayton(n, seed):
    """Draws of Clayton's copula with θ = 2 and its second axis flipped, and their log-densities."""
    rng = np.random.default_rng(seed)
    u = (1 + rng.exponential(size=(n, 2)) / rng.gamma(0.5, size=(n, 1))) ** -0.5
    logs = np.log(3) - 3 * np.log(u).sum(1) - 2.5 * np.log((u**-2).sum(1) - 1)
    return np.c_[u[:, 0], 1 - u[:, 1]], logs


@pytest.mark.slow
def test_predicts_nearly_as_well_as_the_truth(tmp_path):
    u, (new, truth) = ranks(falling_clayton(512, 0)[0]), falling_clayton(512, 1)
    result = fitting.fit_auto(u, key=KEY)
    assert result.converged
    assert result.copula.logpdf(new).mean() > truth.mean() - 0.03
    assert result.loglik == pytest.approx(float(result.copula.logpdf(u).sum()))
    assert sum(result.candidates["weight"]) == pytest.approx(1)
    assert "flipped" in result.candidates[0]["model"]
    assert fitting.fit_auto(u, key=KEY).loglik == result.loglik
    pj.save(result.copula, tmp_path / "model.json")
    np.testing.assert_array_equal(pj.load(tmp_path / "model.json").logpdf(new), result.copula.logpdf(new))


def test_ties_are_not_mistaken_for_dependence():
    u = ranks(np.random.default_rng(0).integers(3, size=(400, 2)))
    with pytest.warns(fitting.FitWarning, match="lower=lower"):
        result = fitting.fit_auto(u, key=KEY, effort="quick")
    assert max(result.candidates["held_out"]) < 0.02
    np.testing.assert_allclose(result.lower, pj.rank_intervals(u)[0])
    spread = untied(u, np.random.default_rng(0))
    np.testing.assert_allclose(np.sort(spread, axis=0).T, [np.arange(1, 401) / 401] * 2)


@pytest.mark.slow
def test_about_as_many_rows_as_columns():
    result = fitting.fit_auto(pj.pseudo_observations(pj.datasets.natural_perils().values), key=KEY)
    assert result.copula.dim == 19
    assert result.converged
    # Independence scores 0, and an unshrunk correlation matrix of 16 rows is singular.
    assert 0 < max(result.candidates["held_out"]) < result.loglik / 20


@pytest.mark.slow
def test_curves_in_many_columns_beat_the_best_gaussian_copula_by_far():
    rng = np.random.default_rng(0)
    t = rng.normal(size=(1000, 1))
    u = ranks(np.c_[t, t**2, np.sin(2 * t), -t] + 0.3 * rng.normal(size=(1000, 4)))
    result, z = fitting.fit_auto(u[:500], key=KEY, effort="quick"), stats.norm.ppf(u)
    gaussian = -np.linalg.slogdet(np.corrcoef(z.T))[1] / 2
    assert result.copula.logpdf(u[500:]).mean() > gaussian + 1
    assert result.loglik == pytest.approx(float(result.copula.logpdf(u[:500]).sum()), rel=1e-5)


@pytest.mark.slow
def test_latent_correlation_and_likelihood_of_binary_columns():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 4000) > 0.3
    lower, upper = pj.rank_intervals(x.astype(float))
    result = fitting.fit_auto(upper, lower=lower, key=KEY, effort="quick")
    assert 2 * np.sin(np.pi / 6 * result.copula.spearman_rho()) == pytest.approx(0.7, abs=0.04)
    # One parameter can match the table of counts, whose likelihood no model exceeds.
    counts = np.unique(x, axis=0, return_counts=True)[1]
    assert -0.5 < result.loglik - counts @ np.log(counts / 4000) < 1e-6
    np.testing.assert_array_equal(result.lower, lower)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "dim"),
    [
        (partial(matrices._fit_dense, 6, 2, 0.0, 8), 2),
        (partial(matrices._fit_dense, 4, 3, -0.5, 8), 2),
        (partial(matrices._fit_low_rank, 6, 1, (2, 3), 0), 3),
    ],
)
def test_matrix_candidates_score_the_model_they_return(fit, dim):
    u = ranks(np.c_[falling_clayton(100, 0)[0], falling_clayton(100, 1)[0]])[:, :dim]
    (fitted,) = fit(u, np.ones((1, 100)))
    np.testing.assert_allclose(fitted.logpdf(u), fitted.build().logpdf(u), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_elliptical_and_cluster_candidates_score_the_model_they_return(dim):
    rng = np.random.default_rng(0)
    u = ranks(rng.normal(size=(100, dim)) + 4 * rng.integers(2, size=(100, 1)))
    points = np.r_[u, np.full((1, dim), 1e-9), np.full((1, dim), 1 - 1e-9)]
    elliptical = list(families.candidates(u, 1 - np.eye(5).repeat(20, 1)))[1:3]
    for candidate in (*elliptical, next(clusters.candidates(u, rng, False))):
        (fit,) = candidate.fit(u, np.ones((1, 100)))
        np.testing.assert_allclose(fit.logpdf(points), fit.build().logpdf(points), atol=1e-4)


def test_stacking_finds_the_weights_of_a_known_mixture():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000) + 3 * (rng.uniform(size=5000) < 0.3)
    weights, _ = stack(stats.norm.logpdf(x, np.c_[[0, 3, 9]]), np.zeros(3))
    np.testing.assert_allclose(weights, [0.7, 0.3, 0], atol=0.02)
    # A price drops a near twin, and nothing that matters.
    twins = stats.norm.logpdf(x, np.c_[[-0.05, 0.05, 3]])
    assert [np.count_nonzero(stack(twins, np.full(3, price))[0]) for price in (0, 0.005)] == [3, 2]


def test_the_grid_comes_close_to_the_descent():
    u, mask = ranks(falling_clayton(400, 0)[0] * [1, -1]), np.ones((1, 400))
    clayton = next(
        one for one in families.candidates(u, 1 - np.eye(5).repeat(80, 1)) if one.name == "Clayton"
    )
    exact = fitting.fit(pj.Clayton(1.0), u).loglik
    assert exact - 0.05 < clayton.fit(u, mask)[0].logpdf(u).sum() <= exact + 1e-9


def test_peak_lies_between_grid_points():
    grid = np.linspace(-3, 3, 11)
    assert peak(grid, 2 * grid - np.exp(grid)) == pytest.approx((np.log(2), np.log(4) - 2), abs=0.01)


@pytest.mark.parametrize(
    ("u", "options", "message"),
    [
        (ranks(np.eye(9)), {}, "too few.*Patchwork"),
        (np.eye(12), {}, "pseudo_observations"),
        (ranks(np.eye(12)), {"key": 0}, "random key"),
        (ranks(np.eye(12)), {"effort": "fast"}, '"full" or "quick"'),
        (ranks(np.eye(12)), {"lower": np.full((12, 12), 0.9)}, "must not exceed"),
    ],
)
def test_bad_input(u, options, message):
    with pytest.raises(ValueError, match=message):
        fitting.fit_auto(u, **{"key": KEY} | options)


def test_a_mixtures_quantiles_settle_beside_a_gap_between_clusters():
    shares, means, scales = (
        np.array([0.5, 0.3, 0.2]),
        np.array([-40.0, 0.0, 0.1]),
        np.array([0.01, 1.0, 1e-3]),
    )
    u = np.r_[1e-12, 0.5 + np.array([-1e-6, 1e-9, 1e-6]), np.linspace(0.01, 0.99, 50)]
    with np.errstate(all="ignore"):
        x, _ = clusters._margin(shares, means, scales, stats.norm.ppf(u))
    assert stats.norm.cdf(x[:, None], means, scales) @ shares == pytest.approx(u, rel=1e-4)
