"""Products in full precision, and factors and solves of one matrix that are safe under `vmap`.

On a CPU, jaxlib 0.10 spreads a batch of matrices over its thread pool and waits. When each thread waits in
such a call, as two do on two cores, the program hangs for good. So here a CPU takes a batch one by one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pujax.numerics.xla.devices import on_cpu

product = partial(jnp.matmul, precision="highest")


def _one_by_one(function: Callable[..., Array], *arguments: Array) -> Array:
    return (jax.custom_batching.sequential_vmap(function) if on_cpu() else function)(*arguments)


def solve(matrix: Array, vector: Array) -> Array:
    """matrix⁻¹ vector."""

    def solver(own: Array) -> Callable[[Any, Array], Array]:
        return lambda _, right: _one_by_one(jnp.linalg.solve, jax.lax.stop_gradient(own), right)

    return jax.lax.custom_linear_solve(partial(product, matrix), vector, solver(matrix), solver(matrix.T))


@jax.custom_jvp
def inverse_of_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return _one_by_one(partial(jax.scipy.linalg.solve_triangular, lower=True), factor, jnp.eye(len(factor)))


@inverse_of_lower.defjvp
def _inverse_of_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_of_lower(*primals)
    return inverse, -product(product(inverse, jnp.tril(tangents[0])), inverse)


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN unless `matrix` is positive definite."""
    return _one_by_one(jnp.linalg.cholesky, matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor, change = cholesky(*primals), (tangents[0] + tangents[0].T) / 2
    inverse = inverse_of_lower(factor)
    whitened = product(product(inverse, change), inverse.T)
    return factor, product(factor, jnp.tril(whitened) / (1 + jnp.eye(len(factor))))
