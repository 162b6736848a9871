"""Construction, errors and compilation of PU copulas and their data drivers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pujax as pj
from pujax.core import model as base
from pujax.generic.copula import Marginal

DATA = pj.datasets.storm_flood().values
M2 = pj.Comonotone(2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pj.PUCopula([pj.Gamma(1.0)] * 3, M2), "dimension 2, but there are 3 partitions"),
        (lambda: pj.PUCopula(10.0, M2), "partitions must be a partition"),
        (lambda: pj.PUCopula(pj.Gamma(1.0), DATA), "driver must be a copula"),
        (lambda: pj.PUCopula(pj.Gamma(1.0), M2, pj.Independence(3)), "base must have dimension 2"),
        (lambda: pj.PUCopula(pj.Gamma(1.0), M2).logpdf([0.1, 0.2, 0.3]), r"shape \(..., 2\)"),
        (lambda: pj.PUCopula(pj.Gamma(1.0), M2).sample(0, 10), "jax.random.key"),
        (lambda: pj.PUCopula(pj.Gamma(1.0), M2).sample(jax.random.key(0), -1), "n must be a whole number"),
        (lambda: pj.PUCopula(pj.Gamma(1.0), M2).mixing_matrix(3), "no cells"),
        (lambda: pj.PUCopula(pj.Gamma(1.0), M2, M2).logpdf([0.1, 0.2]), "its base has none"),
        (lambda: pj.MixingMatrix([[0.5, -0.1], [0.1, 0.5]]), r"entry \(0, 1\) is -0.1"),
        (lambda: pj.MixingMatrix([[0.5, 0.2], [0.1, 0.5]]), "at most 1, but has 1.3"),
        (lambda: pj.MixingMatrix([0.5, 0.5]), "two or more axes"),
        (
            lambda: pj.MixingMatrix([[0.2, 0.2], [0.1, 0.3]]).logpdf([0.1, 0.2]),
            "tail, of mass 0.2, is singular",
        ),
        (lambda: pj.Rotated(pj.MixingMatrix(np.eye(2) / 3), (True, False)).pdf([0.1, 0.2]), "is singular"),
        (lambda: pj.LowRankMatrix([1.0], [[[0.5, 0.6]], [[1.0]]]), r"factors\[0\]"),
        (lambda: pj.Patchwork([[1, 2], [1, 3]]), "constant in column 0"),
        (lambda: pj.Patchwork([[1, 2], [np.nan, 3]]), "NaN in row 1"),
        (lambda: pj.Patchwork(DATA, [M2] * 3), "one for each of 20 rows"),
        (lambda: pj.Patchwork(DATA, M2).logpdf([0.1, 0.2]), "no density"),
        (lambda: pj.Empirical(DATA), "pseudo_observations"),
        (lambda: M2.marginal([0, 0]), "distinct axes"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_an_invalid_traced_parameter_gives_nan():
    def logpdf(gamma):
        return pj.PUCopula(pj.Poisson(gamma), M2).logpdf([0.3, 0.4])

    assert np.isnan(jax.vmap(logpdf)(jnp.array([2.0, -2.0]))).tolist() == [False, True]


def test_new_parameters_and_data_never_recompile(monkeypatch):
    traces, cast = [], base.in_working_precision
    monkeypatch.setattr(base, "in_working_precision", lambda model: traces.append(1) or cast(model))
    for seed, a in enumerate([3, 4.5, np.float32(0.5), jnp.asarray(9.0)]):
        copula = pj.PUCopula(pj.Gamma(a), pj.Patchwork(np.random.default_rng(seed).integers(0, 4, (11, 2))))
        copula.logpdf([0.3, 0.4])
        copula.sample(jax.random.key(seed), 13)
    assert len(traces) == 2


def test_a_biased_gradient_is_refused():
    def mean(partition, driver):
        return pj.PUCopula(partition, driver).sample(jax.random.key(0), 10).mean()

    for function in (
        lambda t: mean(pj.Poisson(t), M2),
        lambda t: mean(pj.Binomial(3), pj.Gaussian(t)),
        lambda t: pj.PUCopula(pj.Poisson(t), Marginal(pj.Comonotone(3), (0, 1, 2))).logpdf([0.2, 0.3, 0.4]),
        lambda t: mean(pj.Gamma(2.0), pj.MixingMatrix(t * jnp.eye(2))),
    ):
        with pytest.raises(TypeError, match="biased"):
            jax.eval_shape(jax.grad(function), 0.4)


def test_a_patchwork_ignores_the_order_of_tied_rows():
    data, u = np.array([[0, 1], [0, 3], [0, 2], [5, 2], [2, 7.0]]), [[0.3, 0.5], [0.55, 1.0]]
    first, second = (pj.Patchwork(rows, M2).cdf(u) for rows in (data, data[::-1]))
    assert_allclose([first, second], [[0.2, 0.55]] * 2)


def test_one_gaussian_per_row_singular_ones_included():
    copula = pj.Patchwork([[1, 2], [2, 3], [3, 1]], [pj.Gaussian(1.0), pj.Gaussian(-1.0), pj.Gaussian(0.5)])
    draws = 3 * np.asarray(copula.sample(jax.random.key(0), 30_000))
    found = [stats.spearmanr(draws[np.floor(draws[:, 0]) == row]).statistic for row in range(3)]
    assert_allclose(found, [1, -1, 6 / np.pi * np.arcsin(0.25)], atol=0.03)


def test_empirical_draws_are_its_rows_equally_often():
    u = np.asarray(pj.pseudo_observations(DATA))
    hits = (np.asarray(pj.Empirical(u).sample(jax.random.key(1), 20_000))[:, None] == u).all(2)
    assert hits.any(1).all()
    assert stats.chisquare(hits.sum(0)).pvalue > 1e-3


def test_a_matrix_with_empty_rows_and_no_tail():
    copula = pj.MixingMatrix([[0.1, 0, 0.3], [0, 0, 0], [0.6, 0, 0]])
    assert_allclose(copula.pdf([[0.2, 0.2], [0.2, 0.9], [0.9, 0.9]]), [0.1 / 0.28, 0.3 / 0.12, 0])
    assert_allclose(copula.cdf([0.7, 0.35]), 0.05 + 0.15)


@pytest.mark.slow
def test_marginals_keep_the_axes_in_the_order_asked_for():
    p = np.random.default_rng(0).dirichlet(np.ones(24)).reshape(2, 3, 4) * 0.9
    copula = pj.PUCopula([pj.Binomial(m) for m in (2, 3, 5)], pj.MixingMatrix(p))
    assert_allclose(copula.marginal([2, 0]).cdf([0.3, 0.8]), copula.cdf([0.8, 1, 0.3]), rtol=1e-12)


def test_reflection_mirrors_the_density():
    plain, mirrored = (pj.PUCopula(p, M2) for p in (pj.Poisson(3.0), pj.Reflected(pj.Poisson(3.0))))
    assert_allclose(mirrored.logpdf([2**-40, 0.25]), plain.logpdf([1 - 2**-40, 0.75]), rtol=1e-13)
