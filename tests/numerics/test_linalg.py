import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
import pujax as pj
from pujax.numerics import linalg

ROOT = Path(__file__).parents[2]
ROOTS = np.random.default_rng(0).normal(size=(7, 3, 5))
MATRICES = ROOTS @ ROOTS.mT


@pytest.mark.parametrize(
    ("own", "plain"),
    [
        (linalg.cholesky, jnp.linalg.cholesky),
        (linalg.inverse_of_lower, lambda a: jnp.linalg.inv(jnp.tril(a))),
        (lambda a: linalg.solve(jnp.triu(a), a[0]), lambda a: jnp.linalg.solve(jnp.triu(a), a[0])),
    ],
)
def test_second_derivatives_of_a_batch_are_those_of_jax(own, plain):
    found, expected = (
        jax.jit(jax.vmap(jax.hessian(lambda a, f=f: jnp.sin(f(a)).sum())))(MATRICES) for f in (own, plain)
    )
    assert_allclose(found, expected, atol=1e-8, rtol=1e-8)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU takes batches")
@pytest.mark.parametrize("build", [pj.Gaussian, lambda a: pj.MatrixCopula(pj.Binomial(3), a)])
def test_a_batch_of_models_hands_lapack_no_batch_which_could_hang(build):
    gradients = jax.jit(jax.vmap(jax.grad(lambda a: build(a).logpdf(np.full(build(a).dim, 0.3)))))
    calls = re.findall(r"custom_call @lapack.*", gradients.lower(MATRICES).as_text())
    assert calls
    assert not any("tensor<7x" in call for call in calls)


def test_the_volume_of_a_batch_has_the_gradient_of_its_gram_determinant():
    found, want = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(ROOTS.mT)
        for f in (linalg.log_volume, lambda a: jnp.linalg.slogdet(a.T @ a)[1] / 2)
    )
    jax.tree.map(assert_allclose, found, want)


def test_no_other_module_calls_a_factorisation_of_jax():
    calls = re.compile(r"\b(jnp|xp|lax|jax\.\w+)\.linalg(?!\.(norm|block_diag))|\bjax\.\w+ import .*linalg")
    files = [path for folder in ("pujax", "fitting") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in files if calls.search(path.read_text("utf-8"))] == ["linalg.py"]


def fit_matrix(u):
    return fitting.fit_mixing_matrix(u, pj.Binomial(3)).loglik


def patches_logpdf(u):
    x, corr = pj.datasets.natural_perils(), 0.5 + np.eye(19) / 2
    return pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(x, pj.Gaussian(corr))).logpdf(jnp.resize(u, 19))


def fit_with_errors(u):
    return fitting.fit(pj.Gaussian(np.eye(3)), jnp.resize(u, (20, 3))).standard_errors()


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU takes batches")
@pytest.mark.parametrize("call", [fit_matrix, patches_logpdf, fit_with_errors])
def test_every_call_of_lapack_takes_one_matrix(call):
    text = jax.jit(jax.vmap(call)).lower(jax.ShapeDtypeStruct((7, 30, 2), float)).as_text()
    assert set(re.findall(r'custom_call @lapack.*num_batch_dims = "(\d+)"', text)) == {"0"}
