import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import pujax as pj
from pujax.numerics.probability import Prob

TIED = np.array([[0, 1, 3], [0, 3, 1], [0, 2, 2], [5, 2, 4], [2, 7, 7], [2, 7, 5], [8, 4.0, 6]])
P = np.array([[0.2, 0.05, 0.0], [0.1, 0.15, 0.2]])


def diagonal(partitions, base=None):
    return pj.PUCopula(partitions, pj.Comonotone(2), base)


def cells(column):
    return (stats.rankdata(column, "min") - 1) / len(column), stats.rankdata(column, "max") / len(column)


def negative_binomial_mean(beta):
    def mean(w):
        i = np.floor(beta * w / (1 - w))
        return (i + 1) / (i + beta + 2)

    return mean


def gamma_mean(a):
    return lambda w: (2 - w ** (1 / a)) ** -(a + 1)


def kendall_of_lattice(p):
    """τ of the Bernstein copula with cell masses p, from P(X < Y) for its Beta components."""

    def signs(m):
        x, w = np.polynomial.legendre.leggauss(m + 1)
        laws = stats.beta(np.arange(1, m + 1)[:, None], np.arange(m, 0, -1)[:, None])
        return (w * laws.pdf((x + 1) / 2)) @ laws.cdf((x + 1) / 2).T - 1

    return np.einsum("ac,bd,ab,cd", p, p, signs(p.shape[0]), signs(p.shape[1]), optimize=True)


@pytest.mark.slow
def test_spearman_of_the_poisson_diagonal_and_its_gradient():
    both = jax.jit(jax.value_and_grad(lambda gamma: diagonal(pj.Poisson(gamma)).spearman_rho()))
    for gamma in (0.05, 3.24, 6.0, 400.0, 2e4):
        rho, slope = both(gamma)
        assert rho == pytest.approx(3 * gamma / (3 * gamma + 4), abs=3e-7)
        assert slope == pytest.approx(12 / (3 * gamma + 4) ** 2, abs=1e-6)
    assert np.isnan(both(-1.0)[0])


@pytest.mark.parametrize("a", [0.05, 10.0, 1000.0])
def test_spearman_of_an_upper_patchwork_with_ties(a):
    low, high = np.transpose([cells(column) for column in TIED.T], (1, 0, 2))

    def products(t):
        means = gamma_mean(a)(low + t * (high - low))
        return means @ means.T / len(TIED)

    want = 12 * integrate.quad_vec(products, 0, 1, epsabs=1e-11)[0] - 3
    np.fill_diagonal(want, 1)
    got = pj.PUCopula(pj.Gamma(a), pj.Patchwork(TIED, pj.Comonotone(3))).spearman_rho()
    np.testing.assert_allclose(got, want, atol=1e-8)


def test_spearman_of_mixed_families_on_a_matrix_with_a_tail():
    first, second = negative_binomial_mean(2.5), gamma_mean(3.0)
    t = (np.arange(1_000_000) + 0.5) / 1_000_000

    def means(mean, margin):
        edges = np.r_[0, np.cumsum(margin)]
        return np.array([mean(low + t * width).mean() for low, width in zip(edges, margin, strict=False)])

    tail = 0.7 + 0.3 * t
    want = means(first, P.sum(1)) @ P @ means(second, P.sum(0)) + 0.3 * np.mean(first(tail) * second(tail))
    copula = pj.PUCopula([pj.NegativeBinomial(2.5), pj.Gamma(3.0)], pj.MixingMatrix(P))
    assert copula.spearman_rho() == pytest.approx(12 * want - 3, abs=1e-6)


@pytest.mark.parametrize(
    "partition", [pj.Power(2.2), pj.Power(3.0), pj.Reflected(pj.LogSeries())], ids=["2.2", "3", "log"]
)
def test_component_means_integrate_the_densities(partition):
    s, partition = jnp.array([0.0, 1.0, 4.0]), partition.axis()
    logit = np.asarray(s)[:, None] + np.linspace(-40, 40, 32001)
    u = Prob(special.expit(logit), special.expit(-logit))
    density = np.exp(jax.jit(type(partition).log_component)(partition, s[:, None], u))
    want = integrate.simpson(density * u.p**2 * u.q, x=logit)
    np.testing.assert_allclose(jax.jit(type(partition).component_mean)(partition, s), want, atol=1e-8)


@pytest.mark.slow
def test_bernstein_measures_from_its_lattice():
    grid = np.stack(np.meshgrid(np.arange(6) / 5, np.arange(4) / 3, indexing="ij"), -1).clip(1e-300)
    p = np.diff(np.diff((grid[..., 0] ** -0.8 + grid[..., 1] ** -0.8 - 1) ** -1.25, axis=0), axis=1)
    copula = pj.Bernstein(pj.Clayton(0.8), (5, 3))
    assert copula.spearman_rho() == pytest.approx(np.arange(1, 6) @ p @ np.arange(1, 4) / 2 - 3, abs=1e-9)
    assert copula.kendall_tau() == pytest.approx(kendall_of_lattice(p), abs=1e-6)


def test_patchwork_measures_count_ranks():
    x = np.random.default_rng(0).normal(size=TIED.shape)
    n, off = len(x), ~np.eye(3, dtype=bool)
    tau = np.array([[stats.kendalltau(a, b).statistic for a in x.T] for b in x.T])
    upper = pj.Patchwork(x, pj.Comonotone(3))
    np.testing.assert_allclose(upper.kendall_tau()[off], (tau[off] * (n - 1) + 1) / n, atol=1e-14)
    want = (stats.spearmanr(x).statistic * (n * n - 1) + 1) / n**2
    np.testing.assert_allclose(upper.spearman_rho(), want, atol=1e-14)


def test_rows_in_one_cell_mix_their_local_copulas():
    # Two rows share the lower half; the concordance of M with Π is 1/3.
    copula = pj.Patchwork([[0, 0], [0, 0], [1, 1], [2, 2]], [pj.Comonotone(2)] + [pj.Independence(2)] * 3)
    assert copula.kendall_tau() == pytest.approx((10 + 1 + 2 / 3) / 16, abs=1e-12)


def test_empirical_measures_are_scipys():
    u = pj.pseudo_observations(TIED[:, :2])
    assert pj.Empirical(u).kendall_tau() == pytest.approx(stats.kendalltau(*TIED.T[:2]).statistic)
    assert pj.Empirical(u).spearman_rho() == pytest.approx(stats.spearmanr(TIED[:, :2]).statistic)


@pytest.mark.slow
def test_matrix_measures_agree_with_draws_and_with_the_dense_form():
    rng = np.random.default_rng(1)
    weights, factors = np.array([0.5, 0.3]), [rng.dirichlet(np.ones(size) / 2, 2) for size in (2, 3, 4)]
    low_rank = pj.LowRankMatrix(weights, factors)
    dense = pj.MixingMatrix(np.einsum("r,ri,rj,rk->ijk", weights, *factors))
    draws = np.asarray(dense.sample(jax.random.key(0), 100_000))
    np.testing.assert_allclose(low_rank.kendall_tau(), dense.kendall_tau(), atol=1e-14)
    np.testing.assert_allclose(low_rank.spearman_rho(), stats.spearmanr(draws).statistic, atol=0.01)
    assert dense.kendall_tau()[1, 2] == pytest.approx(stats.kendalltau(*draws.T[1:]).statistic, abs=0.007)


def test_kendall_of_the_frechet_family():
    a, b = 0.5, 0.2
    parts = [pj.Comonotone(2), pj.Countermonotone(), pj.Independence(2)]
    assert pj.Mixture(parts, [a, b, 0.3]).kendall_tau() == pytest.approx((a - b) * (a + b + 2) / 3, abs=1e-10)


def test_kendall_on_a_grid_for_each_pair():
    model = pj.Rotated(pj.Clayton(4.0, 3), (False, True, False))
    np.testing.assert_allclose(pj.Mixture([model], [1.0]).kendall_tau(), model.kendall_tau(), atol=1e-5)


@pytest.mark.slow
def test_one_cell_leaves_the_measures_of_the_base():
    copula = pj.CompositeBernstein(pj.Independence(2), pj.Clayton(2.0), 1)
    assert copula.spearman_rho() == pytest.approx(float(pj.Clayton(2.0).spearman_rho()), abs=3e-5)
    assert copula.kendall_tau() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.slow
def test_kendall_of_the_gamma_diagonal():
    # Given S and S′, U < U′ when a Beta(a + 1, a + 1) variable exceeds a threshold.
    x, weights = np.polynomial.legendre.leggauss(400)
    for a in (0.5, 10.0, 100.0):
        rest = 1 - ((x + 1) / 2) ** (1 / a)
        signs = 2 * special.betainc(a + 1, a + 1, rest[:, None] / (rest[:, None] + rest)) - 1
        assert diagonal(pj.Gamma(a)).kendall_tau() == pytest.approx(
            weights @ signs**2 @ weights / 4, abs=5e-5
        )


def test_float32():
    with jax.enable_x64(False):
        rho = diagonal(pj.NegativeBinomial(2.34)).spearman_rho()
    assert rho.dtype == np.float32
    assert rho == pytest.approx(0.6887577, abs=1e-5)  # references.rank_correlations


def test_tail_concentration_of_a_model():
    t = np.array([1e-6, 0.05, 0.5])
    lower, upper = pj.tail_concentration(pj.Clayton(2.0, 3), t)
    diagonal_cdf = lambda u: (2 * u**-2 - 1) ** -0.5  # noqa: E731
    assert lower.shape == (3, 3, 3)
    np.testing.assert_allclose(lower[:, 2, 0], diagonal_cdf(t) / t, rtol=1e-12)
    np.testing.assert_allclose(upper[1:, 0, 1], ((2 * t - 1 + diagonal_cdf(1 - t)) / t)[1:], rtol=1e-10)
    assert upper[0, 0, 1] == pytest.approx(3e-6, rel=1e-4)


def test_tail_concentration_of_data():
    x = np.column_stack([np.arange(9.0), [0, 5, 1, 2, 3, 4, 6, 8, 7]])
    assert tuple(pj.tail_concentration(x, 0.2)) == (0.5, 1.0)
    assert tuple(pj.tail_concentration(np.exp(x), 0.1)) == (1.0, 0.0)
    with pytest.raises(ValueError, match="9 rows reach no level"):
        pj.tail_concentration(x, 0.05)
    with pytest.raises(ValueError, match=r"pass 0\.005"):
        pj.tail_concentration(x, 0.995)


def test_spearman_of_a_discrete_partition_on_lower_segments():
    (low, high), (bottom, top), mean = cells(TIED[:, 0]), cells(TIED[:, 1]), negative_binomial_mean(12.3)
    t = (np.arange(500_000)[:, None] + 0.5) / 500_000
    want = 12 * np.mean(mean(low + t * (high - low)) * mean(top - t * (top - bottom))) - 3
    copula = pj.PUCopula(pj.NegativeBinomial(12.3), pj.Patchwork(TIED[:, :2], pj.Countermonotone()))
    assert copula.spearman_rho() == pytest.approx(want, abs=1e-6)


def test_spearman_with_a_gaussian_driver():
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    first, second = (gamma_mean(3.0)(special.ndtr(x)) for x in (z[:, None], 0.8 * z[:, None] + 0.6 * z))
    want = 12 * weights @ (first * second) @ weights / (2 * np.pi) - 3
    assert pj.PUCopula(pj.Gamma(3.0), pj.Gaussian(0.8)).spearman_rho() == pytest.approx(want, abs=1e-6)
