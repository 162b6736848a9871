import jax
import numpy as np
import pytest
from scipy import stats

import fitting
import pujax as pj
from fitting.estimators.auto import clusters, families, matrices
from fitting.estimators.auto.candidate import peak
from fitting.estimators.auto.stacking import _stack, _untied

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
    result = fitting.fit_auto(u, key=KEY)
    assert max(result.candidates["held_out"]) < 0.02
    assert "of the 400 rows are tied in column" in result.remarks[0]
    spread = _untied(u, np.random.default_rng(0))
    np.testing.assert_allclose(np.sort(spread, axis=0).T, [np.arange(1, 401) / 401] * 2)


@pytest.mark.slow
def test_about_as_many_rows_as_columns():
    result = fitting.fit_auto(pj.pseudo_observations(pj.datasets.natural_perils().values), key=KEY)
    assert result.copula.dim == 19
    assert result.converged
    # Independence scores 0, and an unshrunk correlation matrix of 16 rows is singular.
    assert 0 < max(result.candidates["held_out"]) < result.loglik / 20


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.0, -0.5])
def test_matrix_candidates_score_the_model_they_return(rho):
    u = ranks(falling_clayton(100, 0)[0])
    (fit,) = matrices._fit(4, rho, 8, u, np.ones((1, 100)))
    np.testing.assert_allclose(fit.logpdf(u), fit.build().logpdf(u), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_elliptical_and_cluster_candidates_score_the_model_they_return(dim):
    rng = np.random.default_rng(0)
    u = ranks(rng.normal(size=(100, dim)) + 4 * rng.integers(2, size=(100, 1)))
    points = np.r_[u, np.full((1, dim), 1e-9), np.full((1, dim), 1 - 1e-9)]
    elliptical = list(families.candidates(u, 1 - np.eye(5).repeat(20, 1)))[1:3]
    for candidate in (*elliptical, *clusters.candidates(u, rng)):
        (fit,) = candidate.fit(u, np.ones((1, 100)))
        np.testing.assert_allclose(fit.logpdf(points), fit.build().logpdf(points), rtol=1e-7, atol=1e-7)


def test_stacking_finds_the_weights_of_a_known_mixture():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000) + 3 * (rng.uniform(size=5000) < 0.3)
    weights, _ = _stack(stats.norm.logpdf(x, np.array([[0], [3], [9]])))
    np.testing.assert_allclose(weights, [0.7, 0.3, 0], atol=0.02)


def test_the_grid_comes_close_to_the_descent():
    u, mask = ranks(falling_clayton(400, 0)[0] * [1, -1]), np.ones((1, 400))
    clayton = next(
        one for one in families.candidates(u, 1 - np.eye(5).repeat(80, 1)) if one.name == "Clayton"
    )
    exact = fitting.fit(pj.Clayton(1.0), u).loglik
    assert exact - 0.05 < clayton.fit(u, mask)[0].logpdf(u).sum() <= exact + 1e-9


def test_peak_lies_between_grid_points():
    grid = np.linspace(-3, 3, 11)
    assert peak(grid, 2 * grid - np.exp(grid)) == pytest.approx(np.log(2), abs=0.01)


@pytest.mark.parametrize(
    ("u", "key", "message"),
    [
        (ranks(np.eye(9)), KEY, "too few.*Patchwork"),
        (np.eye(12), KEY, "pseudo_observations"),
        (ranks(np.eye(12)), 0, "random key"),
    ],
)
def test_bad_input(u, key, message):
    with pytest.raises(ValueError, match=message):
        fitting.fit_auto(u, key=key)


def test_a_mixtures_quantiles_settle_beside_a_gap_between_clusters():
    shares, means, scales = (
        np.array([0.5, 0.3, 0.2]),
        np.array([-40.0, 0.0, 0.1]),
        np.array([0.01, 1.0, 1e-3]),
    )
    u = np.r_[1e-12, 0.5 + np.array([-1e-6, 1e-9, 1e-6]), np.linspace(0.01, 0.99, 50)]
    with np.errstate(all="ignore"):
        x, _ = clusters._margin(shares, means, scales, u)
    assert stats.norm.cdf(x[:, None], means, scales) @ shares == pytest.approx(u, rel=1e-8)
