import jax
import numpy as np
import pytest
from scipy import stats

import fitting
import pujax as pj

KEY = jax.random.key(0)
A = np.array([[1, 2, 3, 4, 5], [1, 3, 2, 4, 5]]).T / 6


def test_cross_validation_scores_each_row_by_a_fit_without_it():
    result = fitting.cross_validate(pj.Gaussian(0.0), A, key=KEY)
    grid, (x, y) = np.linspace(0.8, 0.9999, 200_001)[:, None], stats.norm.ppf(A).T
    table = stats.norm.logpdf(y, grid * x, np.sqrt(1 - grid**2)) - stats.norm.logpdf(y)
    expected = table[(table.sum(1, keepdims=True) - table).argmax(0), np.arange(5)]
    np.testing.assert_allclose(result.logliks, expected, atol=1e-4)
    assert result.mean == pytest.approx(expected.mean(), abs=1e-4)


def test_a_function_sees_the_training_rows_only():
    seen = []
    fitting.cross_validate(lambda train: seen.append(train.sum(0)) or pj.Gaussian(0.5), A, key=KEY)
    np.testing.assert_allclose(np.sort(A.sum(0) - seen, axis=0), np.sort(A, axis=0))
    with pytest.raises(ValueError, match="holds data"):
        fitting.cross_validate(pj.PUCopula(pj.Gamma(2.0), pj.Patchwork(A)), A, key=KEY)
    with pytest.raises(ValueError, match="too few"):
        fitting.cross_validate(pj.Gaussian(0.0), A, key=KEY, folds=6)


def test_fits_are_ranked_and_must_share_their_data():
    fits = {"Clayton": fitting.fit(pj.Clayton(1.0), A), "<Gaussian>": fitting.fit(pj.Gaussian(0.0), A)}
    table = fitting.compare(fits)
    assert table["model"] == ["<Gaussian>", "Clayton"]
    assert table[1]["behind"] == pytest.approx(2 * (5.196578 - fits["Clayton"].loglik), abs=1e-5)
    assert "&lt;Gaussian&gt;" in table._repr_html_()
    with pytest.raises(ValueError, match="different data"):
        fitting.compare([fits["Clayton"], fitting.fit(pj.Clayton(1.0), A**2)])


def test_grid_distances_against_sums_by_hand():
    def by_hand(axis, other):
        u, v = np.meshgrid(axis, axis)
        return np.abs(other(u, v) - u * v).mean()

    def empirical(u, v):
        return np.mean([(a <= u) & (b <= v) for a, b in A], axis=0)

    product = pj.Independence(2)
    assert fitting.grid_distance(product, pj.Comonotone(2), size=6) == pytest.approx(
        by_hand(np.arange(1, 7) / 6, np.minimum)
    )
    assert fitting.grid_distance(A, product, size=7, alpha=0.6) == pytest.approx(
        by_hand(np.arange(1, 7) * 0.6 / 7, empirical)
    )
    with pytest.raises(ValueError, match="too large"):
        fitting.grid_distance(pj.Independence(5), pj.Comonotone(5))


@pytest.mark.slow
def test_the_empirical_copula_has_the_risk_in_table_4_2_of_yang_et_al():
    found = fitting.expected_grid_distance(lambda u: u, pj.Gaussian(0.7), 50, key=KEY, n_repeats=400)
    assert abs(found.mean - 0.0438) < 3 * found.standard_error < 0.005


@pytest.mark.slow
def test_the_degree_grows_as_the_base_gets_worse():
    noise = np.random.default_rng(0).normal(size=(100, 2))

    def chosen(x, base=None):
        return fitting.select_bernstein(x, base, key=KEY, candidates=[2, 30]).m

    assert (chosen(noise), chosen(noise @ [[1, 1], [0, 0.3]])) == (2, 30)
    assert chosen(noise, pj.Comonotone(2)) == 30


def test_spearman_is_matched_or_refused():
    assert fitting.match_spearman(pj.Gaussian(0.0), -0.7).corr == pytest.approx(2 * np.sin(-0.7 * np.pi / 6))
    poisson = pj.PUCopula(pj.Poisson(1.0), pj.Comonotone(2))
    assert fitting.match_spearman(poisson, 9 / 11).partitions.gamma == pytest.approx(6.0)
    with pytest.raises(ValueError, match="cannot reach"):
        fitting.match_spearman(poisson, -0.3)
    with pytest.raises(ValueError, match=r"rho must lie in \(-1, 1\)"):
        fitting.match_spearman(poisson, 1.0)


@pytest.mark.slow
def test_the_match_of_the_2016_paper():
    start = pj.PUCopula(pj.NegativeBinomial(1.0), pj.Comonotone(2))
    assert fitting.match_spearman(start, 0.815).partitions.beta == pytest.approx(4.5613, abs=1e-4)


def test_leave_one_out_reaches_the_optimum_of_a_scalar_search():
    result = fitting.fit_patchwork(pj.datasets.storm_flood(), pj.Gamma(10.0))
    assert (result.copula.partitions.a, result.loglik) == pytest.approx((2.6406, 3.9303), abs=2e-4)
    with pytest.raises(pj.UnsupportedError, match="bootstrap"):
        result.standard_errors()


@pytest.mark.slow
def test_leave_one_out_in_19_dimensions_warns_of_lost_dependence():
    result = fitting.fit_patchwork(pj.datasets.natural_perils(), pj.Gamma(10.0))
    assert (result.copula.partitions.a, result.loglik) == pytest.approx((0.3541, 11.7484), abs=2e-4)
    assert "is far from the data's" in result.summary()


@pytest.mark.slow
def test_a_reflected_partition_follows_the_data():
    x = pj.datasets.storm_flood().values * [1, -1]
    result = fitting.fit_patchwork(x, [pj.Gamma(2.0), pj.Reflected(pj.Gamma(2.0))])
    assert result.loglik >= 3.9303
    assert result.spearman_rho()[0] < -0.3


def test_a_model_that_holds_its_data_is_not_scored_on_them():
    with pytest.raises(ValueError, match="holds data"):
        fitting.goodness_of_fit(pj.Bernstein(pj.Patchwork(A), 2), A, key=KEY)
    with pytest.raises(ValueError, match="fit_patchwork"):
        fitting.fit(pj.PUCopula(pj.Reflected(pj.Gamma(5.0)), pj.Patchwork(-A)), A)


@pytest.mark.parametrize("per_axis", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_leave_one_out_converges_at_the_kinks_of_a_discrete_partition(per_axis):
    x = np.asarray(pj.PUCopula(pj.NegativeBinomial(4.0), pj.Comonotone(2)).sample(jax.random.key(0), 60))
    start = pj.NegativeBinomial(3.0)
    result = fitting.fit_patchwork(x, [start] * 2 if per_axis else start)
    best = np.array(list(result.parameters.values()))
    ranks, u = x.argsort(0).argsort(0), np.asarray(pj.pseudo_observations(x))

    def score(betas):
        # The cell given u is negative binomial, and W is uniform within it.
        edges, cells = np.arange(60)[:, None] / 60, np.arange(2000)
        density = 1 - np.eye(60)
        for k, beta in enumerate(np.broadcast_to(betas, 2)):
            low, high = cells / (cells + beta), (cells + 1) / (cells + 1 + beta)
            below = np.clip((edges - low) / (high - low), 0, 1) @ stats.nbinom.pmf(
                cells[:, None], beta, 1 - u[:, k]
            )
            density = density * 60 * np.diff(below, axis=0, append=1)[ranks[:, k]]
        return np.log(density.sum(0) / 59).sum()

    assert result.converged
    assert result.loglik == pytest.approx(score(best), abs=1e-6)
    for step in np.random.default_rng(0).normal(size=(6, len(best))):
        assert score(best * np.exp(0.003 * step)) < result.loglik + 1e-5
