"""Products in full precision, and factors and solves of one matrix that are safe under `vmap`.

On a CPU, jaxlib 0.10 spreads a batch of matrices over its thread pool and waits. When each thread waits in
such a call, as two do on two cores, the program hangs for good. So here a CPU takes a batch one by one,
and no other module may call a factorisation of JAX's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

product = partial(jnp.matmul, precision="highest")


def _one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    # The compiler chooses, since arrays may lie on the CPU of a machine whose default is a GPU.
    return jax.jit(
        partial(
            jax.lax.platform_dependent, cpu=jax.custom_batching.sequential_vmap(function), default=function
        )
    )


_solve = _one_by_one(jnp.linalg.solve)
_forwards = _one_by_one(partial(solve_triangular, lower=True))
_backwards = _one_by_one(partial(solve_triangular, lower=True, trans="T"))
_cholesky = _one_by_one(partial(jax.lax.linalg.cholesky, symmetrize_input=False))
_qr = _one_by_one(lambda matrix: jnp.linalg.qr(matrix))


def exceeds(matrix: np.ndarray, least: float) -> bool:
    """Whether all eigenvalues of a concrete symmetric matrix exceed `least`, without finding them."""
    try:
        np.linalg.cholesky(matrix - least * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right."""
    held = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        partial(product, matrix), right, lambda _, b: _solve(held, b), lambda _, b: _solve(held.T, b)
    )


def solve_lower(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """L⁻¹ right, or L⁻ᵀ right, for a lower triangular L. It has no derivative."""
    return (_backwards if transposed else _forwards)(*jax.lax.stop_gradient((factor, right)))


@jax.custom_jvp
def inverse_of_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return _forwards(factor, jnp.eye(len(factor)))


@inverse_of_lower.defjvp
def _inverse_of_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_of_lower(*primals)
    return inverse, -product(product(inverse, jnp.tril(tangents[0])), inverse)


def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN unless `matrix` is positive definite."""
    return cholesky_from_lower((matrix + matrix.T) / 2)


@jax.custom_jvp
def cholesky_from_lower(matrix: Array) -> Array:
    """As `cholesky`, reading the lower triangle alone, which spares a large matrix its transposition."""
    return _cholesky(matrix)


@cholesky_from_lower.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor, change = cholesky_from_lower(*primals), jnp.tril(tangents[0]) + jnp.tril(tangents[0], -1).T
    inverse = inverse_of_lower(factor)
    whitened = product(product(inverse, change), inverse.T)
    return factor, product(factor, jnp.tril(whitened) / (1 + jnp.eye(len(factor))))


@jax.custom_jvp
def log_volume(columns: Array) -> Array:
    """The logarithm of the volume that the `columns` span."""
    return jnp.log(jnp.abs(_qr(columns)[1].diagonal())).sum()


@log_volume.defjvp
def _log_volume_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    basis, upper = _qr(*primals)
    return log_volume(*primals), (_backwards(upper.T, basis.T).T * tangents[0]).sum()
