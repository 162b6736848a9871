import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pujax as pj
from pujax.numerics import linalg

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
