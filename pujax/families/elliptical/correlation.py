"""Correlation matrices: their triangular factors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.linalg import cholesky, exceeds, inverse_of_lower
from pujax.numerics.probability import float_info


def is_singular(corr: np.ndarray) -> bool:
    """Whether a concrete scalar or matrix is singular to working precision."""
    if corr.ndim == 0:
        return bool(abs(corr) >= 1)
    if exceeds(corr, 2 * float_info().eps * len(corr)):
        return False
    eigenvalues = np.linalg.eigvalsh(corr.astype(float))
    return bool(eigenvalues[0] <= 2 * float_info().eps * max(eigenvalues[-1], math.sqrt(len(corr))))


def safe_root(x: Array) -> Array:
    """√max(x, 0), with a finite gradient."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def _factor_by_columns(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))

    def add_column(factor: Array, k: Array) -> tuple[Array, None]:
        residual = matrix[k] - (factor * factor[k]).sum(1)
        usable = residual[k] > 2 * len(matrix) * float_info().eps
        column = residual / jnp.sqrt(jnp.where(usable, residual[k], 1.0))
        # After a tiny pivot, rounding could give a row more variance than it has left.
        room = jax.lax.stop_gradient(safe_root(1 + 8 * len(matrix) * float_info().eps - (factor**2).sum(1)))
        column = jnp.where(jnp.abs(column) > room, jnp.sign(column) * room, column)
        return factor.at[:, k].set(jnp.where(usable & (index >= k), column, 0.0)), None

    factor = jax.lax.scan(add_column, jnp.zeros_like(matrix), index)[0]
    return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)


def lower_factor(matrix: Array) -> Array:
    """A lower triangular L with L Lᵀ = matrix. An axis that earlier ones fix has a column of zeros."""
    if len(matrix) == 2:
        rho = jnp.where(jnp.abs(matrix[1, 0]) > 1, jnp.sign(matrix[1, 0]), matrix[1, 0])
        return jnp.array([[1.0, 0.0], [rho, safe_root((1 - rho) * (1 + rho))]])
    if len(matrix) <= 32:
        return _factor_by_columns(matrix)
    pivots = cholesky(jax.lax.stop_gradient(matrix)).diagonal()
    regular = (pivots**2 > 2 * len(matrix) * float_info().eps).all()
    # Under vmap both branches run, so neither may produce NaN.
    return jax.lax.cond(
        regular,
        lambda: cholesky(jnp.where(regular, matrix, jnp.eye(len(matrix)))),
        lambda: _factor_by_columns(matrix),
    )


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹ of a positive definite matrix; NaN for a singular one."""
    if len(matrix) == 1:
        return matrix
    if len(matrix) == 2:
        rho = matrix[1, 0]
        scale = jnp.where(jnp.abs(rho) < 1, 1 / jnp.sqrt((1 - rho) * (1 + rho)), jnp.nan)
        return jnp.array([[1.0, 0.0], [-rho * scale, scale]])
    return inverse_of_lower(cholesky(matrix))
