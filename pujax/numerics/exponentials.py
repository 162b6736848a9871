"""Sums of exponentials whose exponents are a matrix product, as in an exponential family."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pujax.numerics.elementary import bounded_exp
from pujax.numerics.extrema import maximum
from pujax.numerics.linalg import product
from pujax.numerics.probability import float_info
from pujax.numerics.scaled import LOG_ZERO, Scaled
from pujax.numerics.xla.compiling import favours_speed
from pujax.numerics.xla.fusion import stored
from pujax.numerics.xla.rows import FEW_ROWS, times

_FOLDS = 8


def _exponents(levels: Array, slopes: Array, statistics: Array) -> Array:
    return levels[:, None] + times(slopes.T, statistics)


def _terms(levels: Array, slopes: Array, statistics: Array, shift: Array) -> Array:
    # A term with no weight may dwarf the others; it must stay finite for 0 · term to be 0.
    return bounded_exp(_exponents(levels, slopes, statistics) - shift, 0.4 * math.log(float_info().max))


@jax.custom_jvp
def _sum(weights: Array, levels: Array, slopes: Array, statistics: Array, shift: Array) -> Array:
    return product(weights, _terms(levels, slopes, statistics, shift))


@functools.partial(_sum.defjvp, symbolic_zeros=True)
def _sum_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Every derivative is a product with the same terms, so no second array of their size is made."""
    (weights, _, slopes, statistics, _), terms = primals, _terms(*primals[1:])
    of_weights, of_levels, of_slopes = (
        jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in tangents[:3]
    )
    sums = product(jnp.concatenate([(of_weights + weights * of_levels)[None], weights * of_slopes]), terms)
    change = sums[0] + (sums[1:] * statistics).sum(0)
    if not isinstance(tangents[3], SymbolicZero):
        change += (product(weights * slopes, terms) * tangents[3]).sum(0)
    return product(weights, terms), change


def sum_of_exponentials(weights: Array, levels: Array, slopes: Array, statistics: Array) -> Scaled:
    """Σᵢ weights[i] exp(levels[i] + Σₖ slopes[k, i] statistics[k]) for statistics (k, n) and weights ≥ 0."""
    sizes, steep, held = jax.lax.stop_gradient((jnp.where(weights > 0, levels, LOG_ZERO), slopes, statistics))
    # Folded as they are made, the exponents need not be written to memory for their maximum.
    folds = _FOLDS if favours_speed() and len(slopes) <= FEW_ROWS and len(sizes) % _FOLDS == 0 else 1
    parts = [
        _exponents(*part, held)
        for part in zip(jnp.split(sizes, folds), jnp.split(steep, folds, 1), strict=True)
    ]
    shift = maximum(stored(functools.reduce(maximum, parts)).max(0), LOG_ZERO)
    return Scaled(shift, _sum(weights, levels, slopes, statistics, shift))
