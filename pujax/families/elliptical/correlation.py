"""Correlation matrices: their domain, and their triangular factors."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.parameters import Domain
from pujax.numerics.probability import float_info


def _tolerance(matrix: Any) -> float:
    """How far from valid a matrix may be, if only rounding in float32 is to blame."""
    return 1e-6 + 2 * matrix.shape[-1] * float(jnp.finfo(matrix.dtype).eps)


class Correlation(Domain):
    """Symmetric positive semi-definite matrices with a unit diagonal.

    The free numbers are asinh(L_ij / L_ii) of the Cholesky factor: Fisher's z in two dimensions.
    """

    def fault(self, value: np.ndarray) -> str | None:
        if not np.isfinite(value).all():
            return "must hold finite numbers, but holds NaN or infinity"
        tolerance = _tolerance(value)
        if np.abs(value - value.T).max() > tolerance:
            i, j = np.unravel_index(np.abs(value - value.T).argmax(), value.shape)
            return f"must be symmetric, but has {value[i, j]:g} at [{i}, {j}] and {value[j, i]:g} opposite"
        if (wrong := np.abs(value.diagonal() - 1) > tolerance).any():
            return (
                f"must have 1 on its diagonal, but has {value.diagonal()[wrong][0]:g}; "
                "divide a covariance matrix by its standard deviations first"
            )
        if (least := np.linalg.eigvalsh(value.astype(float))[0]) < -tolerance:
            return (
                f"must be positive semi-definite, but its smallest eigenvalue is {least:.6g}; "
                "shrink the entries off the diagonal, or estimate them all from the same rows"
            )
        return None

    def contains(self, value: Array) -> Array:
        value, tolerance = jax.lax.stop_gradient(value), 2 * _tolerance(value)
        factor = jnp.linalg.cholesky(value + tolerance * jnp.eye(len(value)))
        errors = jnp.maximum(jnp.abs(value - value.T), jnp.abs(value.diagonal() - 1))
        return (errors <= tolerance).all() & jnp.isfinite(factor).all()

    def constrain(self, free: Array) -> Array:
        dim = (1 + math.isqrt(1 + 8 * len(free))) // 2
        rows = jnp.eye(dim).at[np.tril_indices(dim, -1)].set(jnp.sinh(free))
        rows = rows / jnp.linalg.norm(rows, axis=1, keepdims=True)
        return as_matrix(jnp.matmul(rows, rows.T, precision="highest"))

    def unconstrain(self, value: Array) -> Array:
        factor = jnp.linalg.cholesky(value)
        return jnp.arcsinh(factor / factor.diagonal()[:, None])[np.tril_indices(len(value), -1)]


def as_matrix(corr: Array) -> Array:
    """A scalar or a matrix as an exactly symmetric matrix with an exact unit diagonal."""
    dim = len(corr) if corr.ndim else 2
    return jnp.where(np.eye(dim, dtype=bool), 1.0, (corr + corr.T) / 2)


def is_singular(corr: np.ndarray) -> bool:
    """Whether a concrete scalar or matrix is singular to working precision."""
    if corr.ndim == 0:
        return bool(abs(corr) >= 1)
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
    pivots = jnp.linalg.cholesky(jax.lax.stop_gradient(matrix)).diagonal()
    regular = (pivots**2 > 2 * len(matrix) * float_info().eps).all()
    # Under vmap both branches run, so neither may produce NaN.
    return jax.lax.cond(
        regular,
        lambda: jnp.linalg.cholesky(jnp.where(regular, matrix, jnp.eye(len(matrix)))),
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
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
