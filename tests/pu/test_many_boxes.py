"""Patchworks with enough rows for the quick rules, against differences of SciPy's cdfs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pujax as pj
from pujax.pu.rules import interpolation

ROWS = 190


def table(tied):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(ROWS, 2)) + rng.normal(size=(ROWS, 1))
    return np.where(x < 0, x.round(1), x) if tied else x


def gamma_means(a, low, high, u):
    with np.errstate(divide="ignore"):
        first, second = (-np.log(u) / np.expm1(np.abs(np.log(w)) / a) for w in (low, high))
    lower = special.gammainc(a, second) - special.gammainc(a, first)
    upper = special.gammaincc(a, first) - special.gammaincc(a, second)
    return np.where(first < a, lower, upper) / (high - low)


def discrete_means(law, edges, low, high, u):
    """`law(u)` is that of the cell given u, and the last of `edges` lies in the top rank."""
    cells = np.arange(len(edges) - 1)[:, None]
    shares = np.clip(np.minimum(edges[1:], high) - np.maximum(edges[:-1], low), 0, None) / np.diff(edges)
    return (shares @ law(u).pmf(cells) + (high == 1) * law(u).sf(len(cells) - 1)) / (high - low)


def means(family, parameter, low, high, u):
    if family is pj.Gamma:
        return gamma_means(parameter, low, high, u)
    if family is pj.Binomial:
        edges = np.linspace(0, 1, parameter + 1)
        return discrete_means(lambda u: stats.binom(parameter - 1, u), edges, low, high, u)
    index = np.arange(4000.0)
    if family is pj.Poisson:
        edges = -np.expm1(-index[: int(10 * parameter + 5)] * np.log1p(1 / parameter))
        return discrete_means(lambda u: stats.poisson(-parameter * np.log1p(-u)), edges, low, high, u)
    return discrete_means(lambda u: stats.nbinom(parameter, 1 - u), index / (index + parameter), low, high, u)


def expected(axes, x, u):
    low, high = (stats.rankdata(x, "min", axis=0) - 1) / ROWS, stats.rankdata(x, "max", axis=0) / ROWS
    tables = [means(*axis, low[:, [k]], high[:, [k]], u[:, k]) for k, axis in enumerate(axes)]
    return np.log((tables[0] * tables[1]).mean(0))


def points(nearest):
    u = np.random.default_rng(4).uniform(0.1, 0.9, (30, 2))
    u[:4] = [[nearest, nearest], [1 - nearest, 1 - nearest], [nearest, 1 - nearest], [0.5, 1 - nearest]]
    return u


@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        (pj.Gamma, (0.02, 0.3, 3.0, 10.0, 150.0)),
        (pj.NegativeBinomial, (0.4, 7.5)),
        (pj.Poisson, (0.7, 6.0)),
        (pj.Binomial, (40, 170)),
    ],
)
def test_the_density_is_right_in_the_middle_and_the_corners(family, parameters):
    for parameter in parameters:
        for x, u in ((table(tied), points(nearest)) for tied in (False, True) for nearest in (0.1, 1e-6)):
            found = pj.PUCopula(family(parameter), pj.Patchwork(x)).logpdf(u)
            with np.errstate(divide="ignore"):
                wanted = expected([(family, parameter)] * 2, x, u)
            representable = wanted > -600
            assert np.isfinite(found).all()
            np.testing.assert_allclose(found[representable], wanted[representable], rtol=1e-10, atol=1e-9)


@pytest.mark.slow
def test_unequal_partitions_have_the_right_gradient():
    x, u = table(tied=True), points(0.01)

    def total(a, beta):
        return pj.PUCopula([pj.Gamma(a), pj.NegativeBinomial(beta)], pj.Patchwork(x)).logpdf(u).sum()

    def reference(a, beta):
        return expected([(pj.Gamma, a), (pj.NegativeBinomial, beta)], x, u).sum()

    a, beta, step = 4.0, 2 + np.pi / 10, 1e-5
    value, slopes = jax.value_and_grad(total, (0, 1))(a, beta)
    changes = [
        reference(a + step, beta) - reference(a - step, beta),
        reference(a, beta + step) - reference(a, beta - step),
    ]
    assert value == pytest.approx(reference(a, beta), rel=1e-10)
    np.testing.assert_allclose(slopes, np.array(changes) / (2 * step), rtol=1e-5)


@pytest.mark.parametrize("tied", [False, True])
def test_unequal_and_reflected_binomials(tied):
    x, u = table(tied), points(1e-6)
    copula = pj.PUCopula([pj.Reflected(pj.Binomial(57)), pj.Binomial(41)], pj.Patchwork(x))
    wanted = expected([(pj.Binomial, 57), (pj.Binomial, 41)], x, np.c_[1 - u[:, 0], u[:, 1]])
    np.testing.assert_allclose(copula.logpdf(u), wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("family", [pj.Gamma, pj.Poisson])
def test_float32_is_close_and_lowers_for_cuda(family):
    x, u = table(tied=True), points(2.0**-12).astype(np.float32)
    with jax.enable_x64(False):
        copula = pj.PUCopula(family(6.0), pj.Patchwork(x))
        found = copula.logpdf(u)
        exported = jax.export.export(jax.jit(lambda c, u: c.logpdf(u)), platforms=["cuda"])(copula, u)
    assert "f64" not in exported.mlir_module()
    np.testing.assert_allclose(found, expected([(family, 6.0)] * 2, x, u.astype(float)), rtol=1e-4, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "partitions",
    [pj.Gamma(30.0), [pj.Reflected(pj.NegativeBinomial(4.0)), pj.Poisson(8.0)]],
    ids=["gamma", "mixed"],
)
def test_many_points_from_a_grid_have_the_values_and_gradients_of_few(partitions):
    rng = np.random.default_rng(0)
    copula = pj.PUCopula(partitions, pj.Patchwork(rng.normal(size=(130, 2)) + rng.normal(size=(130, 1))))
    corners = [[1e-9, 1e-9], [1 - 1e-9, 1e-5], [1 - 1e-7, 1 - 1e-7], [0.001, 0.999]]
    points = np.r_[corners, rng.uniform(size=(interpolation.LEAST_POINTS - 4, 2))]

    def of_first(copula, u):
        values = copula.logpdf(u)[:64]
        return values.sum(), values

    with_slopes = jax.jit(jax.grad(of_first, (0, 1), has_aux=True))
    ((model, u), values), ((model_of_few, few), want) = (
        with_slopes(copula, points),
        with_slopes(copula, points[:64]),
    )
    assert_allclose(values, want, rtol=1e-12, atol=1e-9)
    assert_allclose(jax.tree.leaves(model.partitions), jax.tree.leaves(model_of_few.partitions), rtol=1e-7)
    assert_allclose(u[:64], few, rtol=1e-6, atol=1e-6)
