"""Tables whose cells are equal parts of each power of two, found from a float's own bits.

A quantile function is smooth in the depth −log min(p, 1 − p) on that scale, from the median to the
smallest float, so a low polynomial in each cell matches it to about ten digits.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pujax.numerics.elementary import as_float, log, polynomial
from pujax.numerics.extrema import clip, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.fusion import stored

_WORTH_A_TABLE, _WORTH_A_TABLE_OF_DRAWS = 2**13, 2**16


@dataclass(frozen=True)
class Octaves:
    """The cells that cover [low, high], with 2^`bits` of them between one power of two and the next."""

    low: float
    high: float
    bits: int

    def _number(self, x: float, bias: int = 1023) -> int:
        return (int(np.float64(x).view(np.int64)) >> (52 - self.bits)) + ((bias - 1023) << self.bits)

    @property
    def size(self) -> int:
        return self._number(self.high) - self._number(self.low) + 1

    def points(self, offsets: np.ndarray) -> np.ndarray:
        """The points at `offsets` in [0, 1] of every cell, of shape (size, len(offsets))."""
        numbers = self._number(self.low) + np.arange(self.size + 1, dtype=np.int64)
        edges = (numbers << (52 - self.bits)).view(np.float64)
        return edges[:-1, None] + np.diff(edges)[:, None] * offsets

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The cell of each x, and its offset in that cell. Outside [low, high] the offset is meaningless."""
        info = jnp.finfo(x.dtype)
        bias, spare = info.maxexp - 1, info.nmant - self.bits
        word = lax.bitcast_convert_type(x, jnp.int64 if info.bits == 64 else jnp.int32)
        number, exponent = word >> spare, word >> info.nmant
        edge = lax.bitcast_convert_type(number << spare, x.dtype)
        inverse_width = lax.bitcast_convert_type((2 * bias + self.bits - exponent) << info.nmant, x.dtype)
        cell = clip(number.astype(jnp.int32) - self._number(self.low, bias), 0, self.size - 1)
        return cell, (x - edge) * inverse_width


_DRAWN_TAILS = Octaves(2.0**-64, 0.5, 4)


def depth_cells(bits: int) -> Octaves:
    """Cells for the depth of a probability, down to about the smallest normal float."""
    return Octaves(0.69, 703.9 if float_info().bits == 64 else 83.9, bits)


def locate_tail(cells: Octaves, y: Prob) -> tuple[Array, Array]:
    """The cell and offset of the depth of `y`. The upper tail's cells follow the lower tail's."""
    upper = y.q < y.p
    tail, tiny = jnp.where(upper, y.q, y.p), math.exp(-cells.high)
    depth = -log(jnp.where(tail < tiny, tiny, tail))
    # The sign carries the side, so that the next kernel reads one array. One use of `depth` ends no kernel.
    signed = stored(depth * jnp.where(upper, -1.0, 1.0))
    cell, offset = cells.locate(jnp.abs(signed))
    return jnp.where(signed < 0, cell + cells.size, cell), offset


def chebyshev_offsets(count: int) -> np.ndarray:
    """Interpolation nodes in [0, 1]."""
    return (np.polynomial.chebyshev.chebpts1(count) + 1) / 2


def fitting_matrix(offsets: np.ndarray) -> np.ndarray:
    """Rows of values at `offsets`, times this matrix, are coefficients in powers of offset − ½."""
    return np.linalg.inv(np.vander(offsets - 0.5, increasing=True)).T


def look_up(table: Array, row: Array) -> Sequence[Array]:
    """The entries of each row of a two-dimensional `table`, as one array per column."""
    if not on_cpu():
        # A GPU reads a whole row in a few wide loads.
        return jnp.unstack(table.at[row.astype(jnp.uint32)].get(mode="clip"), axis=-1)
    width, flat = table.shape[1], table.reshape(-1)
    # Scalar gathers fuse with the arithmetic around them, which one gather of whole rows does not.
    # One visible bound lets LLVM drop the clamp that XLA puts on every single read.
    start = minimum(row.astype(jnp.uint32), len(table) - 1) * width
    return [flat.at[start + column].get(mode="promise_in_bounds") for column in range(width)]


def piecewise(function: Callable[[np.ndarray], np.ndarray], cells: Octaves) -> Callable[[Array], Array]:
    """A fixed NumPy `function` for JAX, from a table built on first use. It is constant beyond the cells."""
    offsets = chebyshev_offsets(9)

    @cache
    def table() -> np.ndarray:
        return np.polynomial.polynomial.polyfit(offsets - 0.5, function(cells.points(offsets).T), 8).T

    def interpolated(x: Array) -> Array:
        cell, offset = cells.locate(jnp.where(x < cells.low, cells.low, minimum(x, cells.high)))
        return polynomial(look_up(as_float(table()), cell), offset - 0.5)

    return interpolated


def tabulated(quantile: Callable[[Prob], Array], y: Prob) -> Array:
    """`quantile(y)` by interpolation, for a costly, smooth function of one probability alone.

    The function is called once, on a few thousand points at most, so its parameters may be traced and
    differentiated. It should be on a logarithmic scale, since the error is absolute.
    """
    if y.p.size < _WORTH_A_TABLE:
        return quantile(y)
    cells = depth_cells(4)
    offsets = chebyshev_offsets(8 if y.p.dtype == jnp.float64 else 4)
    depths = cells.points(offsets)
    return _interpolated(quantile, np.exp(-depths), -np.expm1(-depths), *locate_tail(cells, y))


def tabulated_draws(quantile: Callable[[Prob], Array], y: Prob) -> Array:
    """`tabulated` where neither half of `y` is below 2⁻⁶⁴, with a relative error, and with no logarithm.

    The cells divide the tail probability itself, so the quantile may grow like a small power of it.
    """
    # A CPU's look-ups take as long as the formulas that they would replace.
    if on_cpu() or y.p.size < _WORTH_A_TABLE_OF_DRAWS:
        return quantile(y)
    tails = _DRAWN_TAILS.points(chebyshev_offsets(6 if y.p.dtype == jnp.float64 else 3))
    upper = y.q < y.p
    cell, offset = _DRAWN_TAILS.locate(jnp.where(upper, y.q, y.p))
    # XLA stores the row in any case, and would then make the random bits again for the offset.
    row, offset = lax.optimization_barrier((jnp.where(upper, cell + len(tails), cell), offset))
    return _interpolated(quantile, tails, 1 - tails, row, offset)


def _interpolated(
    quantile: Callable[[Prob], Array], tail: np.ndarray, rest: np.ndarray, row: Array, offset: Array
) -> Array:
    """From `quantile` at the cells' Chebyshev nodes, given by their `tail` and `rest`, on both sides."""
    values = quantile(Prob(as_float(np.stack([tail, rest])), as_float(np.stack([rest, tail]))))
    fit, level = as_float(fitting_matrix(chebyshev_offsets(tail.shape[1]))), values[..., :1]
    table = jnp.matmul(values - level, fit, precision="highest")
    coefficients = look_up(table.at[..., :1].add(level).reshape(-1, len(fit)), row)
    return stored(polynomial(coefficients, offset - 0.5))
