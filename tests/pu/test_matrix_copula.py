"""`MatrixCopula` against Sinkhorn's iteration, the paper's sum, and the plain construction."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fitting
import pujax as pj
from tests import own_models

LOGITS = np.random.default_rng(0).normal(size=(3, 3))
POINTS = np.array([[0.2, 0.4], [0.9, 0.7], [1e-9, 0.5], [0.999, 0.9995], [0.6, 1 - 1e-9]])
FREE_TAIL = pj.Mixture([pj.Comonotone(2), pj.Independence(2)], [0.3, 0.7])


def sinkhorn(logits, rows, columns):
    p = np.exp(logits)
    for _ in range(2000):
        p *= (rows / p.sum(1))[:, None]
        p *= columns / p.sum(0)
    return p


def test_p_is_the_scaled_exponential_and_the_density_is_the_papers_sum():
    beta, cells = 2.5, np.arange(4000)
    masses = beta / ((beta + cells) * (beta + cells + 1))
    copula, p = pj.MatrixCopula(pj.NegativeBinomial(beta), LOGITS), sinkhorn(LOGITS, masses[:3], masses[:3])
    assert_allclose(copula.p, p, rtol=1e-12)
    first, second = (stats.beta.pdf(u[:, None], cells + 1, beta + 1) for u in POINTS[:3].T)
    block = np.einsum("ni,ij,nj->n", first[:, :3], p, second[:, :3])
    assert_allclose(copula.pdf(POINTS)[:3], block + (first * second * masses)[:, 3:].sum(1), rtol=1e-10)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("shape", [(5, 4), (3, 3, 3)])
def test_any_logits_give_the_partitions_masses(shape, x64):
    rng, partitions = np.random.default_rng(1), [pj.Binomial(m) for m in shape]
    with jax.enable_x64(x64):
        for scale in [0, 1, 10, 100, 1e4, 1e30] * 3:
            p = np.asarray(pj.MatrixCopula(partitions, scale * rng.normal(size=shape)).p, float)
            for axis, m in enumerate(shape):
                assert_allclose(
                    np.moveaxis(p, axis, 0).reshape(m, -1).sum(1), 1 / m, rtol=1e-12 if x64 else 5e-5
                )


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: pj.MatrixCopula([pj.Poisson(1.0), pj.Binomial(3)], LOGITS, FREE_TAIL),
        lambda: pj.MatrixCopula([pj.Reflected(pj.Gamma(3.0)), pj.NegativeBinomial(2.0)], LOGITS[:2]),
        lambda: pj.MatrixCopula(own_models.Hats(), LOGITS),
        lambda: pj.MatrixCopula(own_models.Geometric(), LOGITS, pj.Independence(2)),
    ],
)
def test_the_cells_own_densities_agree_with_the_drivers_integrals(build):
    copula = build()
    assert_allclose(
        copula.logpdf(POINTS), pj.PUCopula(copula.partitions, copula.driver).logpdf(POINTS), atol=1e-7
    )


def test_first_and_second_derivatives_pass_through_the_scaling():
    theta, rebuild = fitting.unconstrain(pj.MatrixCopula(pj.NegativeBinomial(2.5), LOGITS))
    loglik = jax.jit(jax.value_and_grad(lambda theta: rebuild(theta).logpdf(POINTS).sum()))
    ends = [[loglik(theta + side * move) for move in 1e-5 * np.eye(len(theta))] for side in (1, -1)]
    slopes, bends = (np.array([(a[k] - b[k]) / 2e-5 for a, b in zip(*ends, strict=True)]) for k in (0, 1))
    assert_allclose(loglik(theta)[1], slopes, atol=1e-7)
    assert_allclose(jax.jit(jax.jacfwd(lambda theta: loglik(theta)[1]))(theta), bends, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((pj.Binomial(2), LOGITS), "3 entries along axis 0, but .* only 2 cells"),
        ((pj.Binomial(3), LOGITS[0]), "two or more axes"),
        ((pj.Binomial(3), np.where(np.eye(3), 0, -np.inf)), "logits must lie in"),
        (([pj.Binomial(3)] * 3, LOGITS), "logits has dimension 2, but there are 3 partitions"),
        ((pj.Binomial(3), LOGITS, pj.Independence(3)), "tail must have dimension 2"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        pj.MatrixCopula(*arguments)
