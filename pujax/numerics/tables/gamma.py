"""The gamma quantile for every shape a ≥ 1, from tables that are built on first use.

They hold the *score* f = √a log(G / a), which is smooth in the *spread* s = 1 / √a and tends to the
normal quantile as s → 0. In float64 the cdf at the result is right to about 1e-10.
"""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.elementary import as_float, exp, log, polynomial
from pujax.numerics.extrema import clip
from pujax.numerics.probability import Prob
from pujax.numerics.tables.octaves import (
    Octaves,
    chebyshev_offsets,
    fitting_matrix,
    locate_tail,
    look_up,
    tabulated_draws,
)
from pujax.numerics.tables.surfaces import Surface, mills_ratio, monomials, solve_upper_tail, sum_over_y
from pujax.numerics.xla.autodiff import with_forward_partials
from pujax.numerics.xla.fusion import once, stored

# On the scale log(s + 1/16) the far tails, which change fastest near s = 0, are as smooth as the centre.
_SHIFT = 1 / 16
# A uniform draw is never within 2⁻⁶⁴ = e⁻⁴⁴·⁴ of an end.
_DRAW_CELLS = Octaves(0.69, 44.5, 4)
_LARGE_SHAPE = 64
# The fourth roots of those depths.
_ROOT_CENTRE, _ROOT_RADIUS = 1.747, 0.835


def _energy(s: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Minus the log-density of the score, up to a constant. A negative `s` mirrors the law."""
    v = s * f
    excess, small = np.expm1(v) - v, np.abs(v) < 0.01
    excess[small] = np.polyval([1 / math.factorial(k) for k in range(6, 1, -1)], v[small]) * v[small] ** 2
    return excess / (s * s)


def _reach(s: np.ndarray, f: np.ndarray) -> np.ndarray:
    """How far beyond f the density takes to fall by about e⁻³⁶."""
    slope, size = np.expm1(s * f) / s, np.abs(s)
    steep = np.log1p(size * 80 / (slope + np.sqrt(slope * slope + 80 * np.exp(s * f)))) / size
    return np.where(s > 0, 1.3 * steep + 0.3 * s, 1 / np.maximum(slope / 36, 1 / (9 + 36 * size)))


def _solve(depth: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    # SciPy's inverse loses its digits at large shapes.
    sign = np.array([-1.0, 1.0])[:, None, None]
    s, root = sign * (parameter - _SHIFT), np.sqrt(2 * depth - 1.3)
    law = partial(_energy, s), partial(_reach, s)
    start = np.where(
        s > 0, np.log1p(np.abs(s) * (root + np.abs(s) * root**2 / 2)) / s, root - s * root**2 / 2
    )
    return sign * solve_upper_tail(*law, start, np.log(mills_ratio(*law, 0 * s).sum(0)) - depth)


_SCORE = Surface(_solve, Octaves(_SHIFT, 1 + _SHIFT, 4), 48)


@jax.jit
def log_relative_quantile(a: ArrayLike, y: Prob) -> Array:
    """log(G / a), where G is the gamma quantile at `y` for a shape a ≥ 1."""
    spread = 1 / jnp.sqrt(as_float(a))
    return spread * _SCORE(spread + _SHIFT, y)


def gamma_quantile_from_one(a: ArrayLike, y: Prob) -> Array:
    """The gamma quantile for shapes a ≥ 1 and y strictly inside (0, 1)."""
    return as_float(a) * exp(log_relative_quantile(a, y))


@cache
def _draw_table(terms: int, across: int) -> np.ndarray:
    """The score in powers of the depth's fourth root and of the spread: (spread cells, across, 2, terms)."""
    nodes, offsets = np.polynomial.chebyshev.chebpts1(terms), chebyshev_offsets(across)
    values = _SCORE.values((_ROOT_CENTRE + _ROOT_RADIUS * nodes) ** 4, _SCORE.cells.points(offsets))
    by_power = np.moveaxis(values @ fitting_matrix(offsets), 1, 0)
    series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, terms - 1)) @ by_power.reshape(terms, -1)
    # Chebyshev's polynomials in powers, by their recurrence.
    powers = np.eye(terms)
    for degree in range(2, terms):
        powers[:, degree] = 2 * np.roll(powers[:, degree - 1], 1) - powers[:, degree - 2]
    return (powers @ series).reshape(by_power.shape).transpose(2, 3, 1, 0)


@jax.jit
def one_shape_draws(a: Array, y: Prob) -> Array:
    """The gamma quantile for one shape a ≥ 1, where neither half of `y` is below 2⁻⁶⁴."""
    # Going backwards through a table would scatter every draw's derivative into it.
    return with_forward_partials(lambda a, p, q: tabulated_draws(partial(_of_one_shape, a), Prob(p, q)))(
        a, y.p, y.q
    )


def _of_one_shape(a: Array, y: Prob) -> Array:
    """One long polynomial for each tail."""
    spread, upper = 1 / jnp.sqrt(a), y.q < y.p
    layer, offset = _SCORE.cells.locate(spread + _SHIFT)
    table = as_float(_draw_table(*((30, 7) if a.dtype == jnp.float64 else (12, 4))))[layer]
    coefficients = once(spread * polynomial(jnp.unstack(table), offset - 0.5))
    # The sign carries the side, so that the next kernel reads one array.
    signed = stored(log(jnp.where(upper, y.q, y.p)) * jnp.where(upper, 1.0, -1.0))
    x = (jnp.sqrt(jnp.sqrt(jnp.abs(signed))) - _ROOT_CENTRE) * (1 / _ROOT_RADIUS)
    chosen = [
        jnp.where(signed < 0, high, low)
        for low, high in zip(*map(jnp.unstack, jnp.unstack(coefficients)), strict=True)
    ]
    return a * exp(stored(polynomial(chosen, x)))


@cache
def _whole_table(degree: int) -> np.ndarray:
    """The score of the shapes 1, 2, …, and in the place of `_LARGE_SHAPE` the normal quantile."""
    offsets, spreads = chebyshev_offsets(degree + 1), np.append(np.arange(1, _LARGE_SHAPE) ** -0.5, 0.0)
    values = np.moveaxis(_SCORE.values(_DRAW_CELLS.points(offsets), spreads + _SHIFT), -1, 0)
    return values.reshape(-1, degree + 1) @ fitting_matrix(offsets)


@cache
def _expansion(lengths: tuple[int, ...]) -> list[float]:
    """A fitted Cornish–Fisher series for large shapes: (f − z) / s = z² A(s z) + Σ s²ⁱ Bᵢ(s z)."""
    spreads = chebyshev_offsets(24) * _LARGE_SHAPE**-0.5
    values = _SCORE.values(np.linspace(0.84, 6.7, 40) ** 2, np.append(spreads, 0.0) + _SHIFT).reshape(80, -1)
    z = values[:, -1:]
    leading = monomials(spreads, spreads * z, lengths[:1]) * (spreads * z * z).reshape(-1, 1)
    rest = monomials(spreads**2, spreads * z, lengths[1:]) * (spreads + 0 * z).reshape(-1, 1)
    basis = np.hstack([leading, rest])
    scale = np.abs(basis).max(0)
    return (np.linalg.lstsq(basis / scale, (values[:, :-1] - z).ravel())[0] / scale).tolist()


@jax.jit
def whole_shape_draws(a: Array, y: Prob) -> Array:
    """The gamma quantile for whole shapes a ≥ 1, where neither half of `y` is below 2⁻⁶⁴.

    A row for each small shape and a series for the rest take 5 look-ups, where any real shape takes 28.
    """
    degree, lengths = (4, (12, 10, 7, 4, 1)) if a.dtype == jnp.float64 else (2, (7, 5, 2))
    row, along = locate_tail(_DRAW_CELLS, y)
    layer = clip(a, 1, _LARGE_SHAPE).astype(jnp.int32) - 1
    entries = look_up(as_float(_whole_table(degree)), layer * (2 * _DRAW_CELLS.size) + row)
    score, spread = polynomial(entries, along - 0.5), jnp.sqrt(a) * (1 / a)
    first, *rest = sum_over_y(_expansion(lengths), spread * score, lengths)
    shift = spread * (score * score * first + polynomial(rest, spread * spread))
    return stored(a * exp(stored(spread * (score + jnp.where(a < _LARGE_SHAPE, 0.0, shift)))))
