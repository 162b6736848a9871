"""The Gaussian and t copulas against SciPy and against one-dimensional integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import pujax as pj
from pujax.core.domains import Correlation

CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
POINTS = np.array([[0.3, 0.6, 0.5], [1e-9, 1e-7, 0.2], [0.999, 0.5, 0.9999], [0.5, 0.5, 0.5]])
PAIRS = np.array(
    [
        [0.5, 0.5],
        [0.3, 0.7],
        [0.5, 0.2],
        [0.4999, 0.9],
        [1e-3, 0.999],
        [1e-12, 1e-9],
        [1e-20, 0.6],
        [0.97, 0.99],
    ]
)
KEY = jax.random.key(0)
slow = pytest.mark.slow
both = pytest.mark.parametrize("df", [None, 3.5])


def model(corr, df):
    return pj.Gaussian(corr) if df is None else pj.StudentT(corr, df)


def quantile(u, df):
    return special.ndtri(u) if df is None else special.stdtrit(df, u)


def conditional_cdf(y, x, rho, df):
    if df is None:
        return special.ndtr((y - rho * x) / np.sqrt(1 - rho**2))
    return special.stdtr(df + 1, (y - rho * x) / np.sqrt((1 - rho**2) * (df + x * x) / (df + 1)))


def exact_cdf(pair, rho, df):
    u, y = min(pair), quantile(max(pair), df)

    def integrand(t):
        return np.exp(-t) * conditional_cdf(y, quantile(u * np.exp(-t), df), rho, df)

    cuts = [1e-4, 1e-3, 1e-2, 0.1, 1, 5]
    return u * integrate.quad(integrand, 0, 40, points=cuts, epsabs=0, epsrel=1e-11, limit=200)[0]


@both
def test_density_matches_scipy(df):
    x = quantile(POINTS, df)
    joint = stats.multivariate_normal(cov=CORR) if df is None else stats.multivariate_t(shape=CORR, df=df)
    margins = stats.norm.logpdf(x) if df is None else stats.t.logpdf(x, df)
    np.testing.assert_allclose(model(CORR, df).logpdf(POINTS), joint.logpdf(x) - margins.sum(1), rtol=1e-10)


def test_t_density_where_scores_overflow_and_where_it_is_gaussian():
    # Deep in the corner the density is homogeneous of degree −1.
    logpdf = pj.StudentT(CORR, 0.05).logpdf(
        np.array([1e-3, 1e-30, 1e-100, 1e-200])[:, None] * [1, 1.01, 1.02]
    )
    np.testing.assert_allclose(np.diff(logpdf), 2 * np.log(10) * np.array([27, 70, 100]), rtol=1e-10)
    gaussian = pj.Gaussian(CORR).logpdf(POINTS)
    np.testing.assert_allclose(pj.StudentT(CORR, 1e12).logpdf(POINTS), gaussian, atol=1e-8)


@pytest.mark.parametrize("df", [None, 0.7, 3.5, 200.0])
def test_bivariate_cdf_has_relative_accuracy(df):
    for rho in (-0.95, -0.2, 0.0, 0.6, 0.999):
        exact = [exact_cdf(pair, rho, df) for pair in PAIRS]
        np.testing.assert_allclose(model(rho, df).cdf(PAIRS), exact, rtol=1e-9, atol=1e-290, err_msg=str(rho))
    np.testing.assert_allclose(model(1.0, df).cdf(PAIRS), PAIRS.min(1), rtol=1e-9)
    np.testing.assert_allclose(model(-1.0, df).cdf(PAIRS), np.maximum(PAIRS.sum(1) - 1, 0), atol=1e-12)


@slow
@both
def test_bivariate_cdf_in_float32(df):
    pairs = PAIRS[:6].astype(np.float32)
    with jax.enable_x64(False):
        cdf = model(0.6, df).cdf(pairs)
    np.testing.assert_allclose(cdf, [exact_cdf(pair, 0.6, df) for pair in pairs.astype(float)], rtol=1e-4)


@slow
def test_gradient_of_the_bivariate_cdf():
    slopes = jax.jit(jax.grad(lambda p: pj.StudentT(p[0], p[1]).cdf(p[2:])))
    for at in ([0.6, 3.5, 0.5, 0.5], [-0.4, 2.0, 0.1, 0.8]):
        ends = [[exact_cdf(p[2:], *p[:2]) for p in at + step * np.eye(4)] for step in (-1e-4, 1e-4)]
        np.testing.assert_allclose(slopes(jnp.array(at)), np.diff(ends, axis=0)[0] / 2e-4, atol=1e-6)


@slow
@both
def test_trivariate_cdf(df):
    cdf = model(CORR, df).cdf(np.r_[POINTS[3:], [[1e-9, 1 - 1e-16, 1e-4]]])
    assert cdf[0] == pytest.approx(1 / 8 + np.arcsin([0.6, -0.3, 0.2]).sum() / (4 * np.pi), rel=1e-9)
    assert cdf[1] == pytest.approx(exact_cdf([1e-9, 1e-4], -0.3, df), rel=1e-6)


@both
def test_draws(df):
    draws = np.asarray(model(CORR, df).sample(KEY, 20_000))
    assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-4
    assert stats.kendalltau(*draws.T[::2]).statistic == pytest.approx(2 / np.pi * np.arcsin(-0.3), abs=0.015)
    assert (draws[:, :2] < 0.05).all(1).mean() == pytest.approx(exact_cdf([0.05] * 2, 0.6, df), abs=0.003)


def test_singular_matrices_are_sampled_but_have_no_density():
    loadings = np.random.default_rng(1).normal(size=(3, 3, 2))
    loadings[0, 1] = -loadings[0, 0]
    loadings /= np.linalg.norm(loadings, axis=2, keepdims=True)
    matrices = loadings @ loadings.transpose(0, 2, 1)
    draws = jax.jit(jax.vmap(lambda corr: pj.Gaussian(corr).sample(KEY, 5000)))(matrices)
    for corr, scores in zip(matrices, special.ndtri(draws), strict=True):
        np.testing.assert_allclose(np.cov(scores.T), corr, atol=0.06)
        np.testing.assert_allclose(scores @ np.linalg.eigh(corr)[1][:, 0], 0, atol=1e-6)
        with pytest.raises(pj.UnsupportedError, match="singular"):
            pj.Gaussian(corr).logpdf(POINTS)


@slow
def test_pathwise_gradient_of_t_draws():
    def mean_of_product(p):
        return (pj.StudentT(p[0], p[1]).sample(KEY, 2000).prod(1) ** 4).mean()

    at, both_at = jnp.array([0.4, 3.0]), jax.jit(jax.value_and_grad(mean_of_product))
    differences = [(both_at(at + step)[0] - both_at(at - step)[0]) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(both_at(at)[1], differences, rtol=1e-5)


@slow
@both
def test_conditional_laws(df):
    copula, x = model(CORR, df), quantile(POINTS, df)
    levels = copula.rosenblatt(POINTS)
    np.testing.assert_allclose(levels[:, 1], conditional_cdf(x[:, 1], x[:, 0], 0.6, df), rtol=1e-9)
    np.testing.assert_allclose(copula.inverse_rosenblatt(levels), POINTS, rtol=1e-8)

    draws = np.asarray(copula.sample_conditional(KEY, 5000, {2: 0.995, 0: 0.1}))
    known = quantile(np.array([0.1, 0.995]), df)
    slopes = np.linalg.solve(CORR[::2, ::2], CORR[::2, 1])
    variance, law = 1 - slopes @ CORR[::2, 1], stats.norm() if df is None else stats.t(df + 2)
    if df is not None:
        variance *= (df + known @ np.linalg.solve(CORR[::2, ::2], known)) / (df + 2)
    assert (
        stats.kstest((quantile(draws[:, 1], df) - slopes @ known) / np.sqrt(variance), law.cdf).pvalue > 1e-3
    )


@pytest.mark.parametrize("df", [1.0, 3.5, 1e5])
def test_t_measures(df):
    copula, (nodes, weights) = pj.StudentT(0.6, df), special.roots_legendre(400)
    x, noise = quantile((1 + nodes[:, None]) / 2, df), quantile((1 + nodes) / 2, df + 1)
    v = special.stdtr(df, 0.6 * x + 0.8 * noise * np.sqrt((df + x * x) / (df + 1)))
    assert copula.spearman_rho() == pytest.approx(1.5 * (weights * nodes) @ v @ weights, abs=1e-5)
    assert copula.tail_dependence().upper == pytest.approx(2 * special.stdtr(df + 1, -np.sqrt(df + 1) / 2))


def test_free_numbers_of_a_correlation_matrix():
    restored = jax.jit(lambda corr: Correlation().constrain(Correlation().unconstrain(corr)))(CORR)
    np.testing.assert_allclose(restored, CORR, atol=1e-15)


@pytest.mark.parametrize(
    ("corr", "message"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]], "smallest eigenvalue is -0.27279"),
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[2, 0.5], [0.5, 1]], "diagonal"),
        ([0.1, 0.2], "square matrix"),
        (1.2, r"\[-1, 1\]"),
    ],
)
def test_invalid_correlations(corr, message):
    with pytest.raises(ValueError, match=message):
        pj.Gaussian(corr)
