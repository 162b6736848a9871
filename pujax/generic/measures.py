"""Spearman's ρ, Kendall's τ and tail dependence: the public forms, and rules that need only a cdf."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import UnsupportedError, in_working_precision, is_traced, nan_unless_valid
from pujax.generic.pair_grids import coarsen, differences, even_edges, pair_cdfs, pair_masses
from pujax.generic.pairs import over_pairs, sandwich

if TYPE_CHECKING:
    from pujax.generic.copula import Copula

_GRID_SIZE = 512


def pairs_as_reported(matrix: Array) -> Array:
    """The one entry above the diagonal of the last two axes, or a symmetric matrix with unit diagonal."""
    dim = matrix.shape[-1]
    if dim == 2:
        return matrix[..., 0, 1]
    above = np.triu(np.ones((dim, dim), bool), 1)
    return jnp.where(above, matrix, jnp.where(above.T, matrix.swapaxes(-1, -2), 1.0))


def as_reported(copula: Copula, matrix: Array, least: float) -> Array:
    # Rounding may carry a value just out of its range; its gradient stays.
    matrix = matrix + jax.lax.stop_gradient(jnp.clip(matrix, least, 1.0) - matrix)
    return nan_unless_valid(copula, pairs_as_reported(matrix))


@jax.jit
def spearman_rho(copula: Copula) -> Array:
    copula = in_working_precision(copula)
    return as_reported(copula, copula.spearman_matrix(), -1.0)


@jax.jit
def kendall_tau(copula: Copula) -> Array:
    copula = in_working_precision(copula)
    return as_reported(copula, copula.kendall_matrix(), -1.0)


@jax.jit
def _tail_dependence(copula: Copula) -> tuple[Array, Array]:
    copula = in_working_precision(copula)
    lower, upper = (as_reported(copula, copula.tail_matrix(end, end), 0.0) for end in (False, True))
    return lower, upper


def found_no_answer(copula: Copula, result: Array, points: Array | None = None) -> bool:
    """Whether a concrete result holds a NaN that neither invalid parameters nor NaN in `points` explain."""
    if is_traced(result) or not (missing := np.isnan(result)).any():
        return False
    if points is not None:
        missing = missing & ~np.isnan(points).any(-1, keepdims=True)
    return bool(missing.any() and not np.isnan(nan_unless_valid(copula, jnp.ones(()))))


def tail_dependence(copula: Copula) -> tuple[Array, Array]:
    limits = _tail_dependence(copula)
    for name, limit in zip(("lower", "upper"), limits, strict=True):
        if found_no_answer(copula, limit):
            raise UnsupportedError(
                f"The {name} tail dependence of this {type(copula).__name__} copula is not known. "
                "pujax.tail_concentration gives the value at a finite level."
            )
    return limits


def _ahead(masses: Array, axis: int) -> Array:
    """The mass before each cell on one axis, less the mass after it."""
    return 2 * jnp.cumsum(masses, axis) - masses - masses.sum(axis, keepdims=True)


def concordance(masses: Array) -> Array:
    """E sign(U − U′) sign(V − V′) for two draws from `masses` (…, rows, columns), uniform in each cell."""
    return (masses * _ahead(_ahead(masses, masses.ndim - 2), masses.ndim - 1)).sum((-2, -1))


def extrapolated(measure: Callable[[Array], Array], masses: Array) -> Array:
    """`measure` in the limit of fine grids: singular mass errs by 1 / size, and a density by 1 / size²."""
    half = coarsen(masses)
    return (8 * measure(masses) - 6 * measure(half) + measure(coarsen(half))) / 3


def kendall_by_cdf(copula: Copula) -> Array:
    """For a copula with no simpler pieces."""
    cdfs = pair_cdfs(copula, even_edges(_GRID_SIZE))
    return over_pairs(copula.dim, lambda pair: extrapolated(concordance, differences(cdfs(pair))))


def kendall_by_quadrature(copula: Copula) -> Array:
    masses = pair_masses(copula, even_edges(_GRID_SIZE))
    return over_pairs(copula.dim, lambda pair: extrapolated(concordance, masses(pair)))


def spearman_by_quadrature(copula: Copula) -> Array:
    def checkerboard(masses: Array) -> Array:
        centres = (jnp.arange(len(masses)) + 0.5) / len(masses) - 0.5
        return 12 * sandwich(centres, masses, centres)

    masses = pair_masses(copula, even_edges(_GRID_SIZE))
    return over_pairs(copula.dim, lambda pair: extrapolated(checkerboard, masses(pair)))
