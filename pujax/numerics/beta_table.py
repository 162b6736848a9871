"""The beta quantile for many first shapes a ≥ 1 and one second shape, from a table that is built in the call.

A few thousand exact quantiles on a Chebyshev grid interpolate to polynomials on small cells, in the depth
−log min(p, 1 − p) and in log(1 / a + δ). A few hundred more check the table; if it errs, it is not used.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array

from pujax.numerics.elementary import as_float, expm1, log, polynomial
from pujax.numerics.extrema import clip, minimum
from pujax.numerics.linalg import product
from pujax.numerics.probability import Prob
from pujax.numerics.special.inversion import beta_quantile
from pujax.numerics.tables.octaves import Octaves, chebyshev_offsets, locate_tail, look_up
from pujax.numerics.tables.surfaces import chebyshev_interpolation, monomials, sum_over_y
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.fusion import stored

WORTH_A_TABLE = 2**15
_DEPTHS = Octaves(0.69, 47.9, 3)
_DEPTH_NODES, _SHAPE_NODES, _SHAPE_CELLS, _CHECKS = 36, 40, 64, 256


@cache
def _layout(lengths: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The place in [0, 1] and the two halves of each exact quantile, and the matrices that make the table."""
    offsets, (low, high) = (
        chebyshev_offsets(len(lengths)),
        _DEPTHS.points(np.array([0, 1])).ravel()[[0, -1]] ** 0.25,
    )
    grid = np.meshgrid(
        chebyshev_offsets(_SHAPE_NODES), [0, 1], chebyshev_offsets(_DEPTH_NODES), indexing="ij"
    )
    # Steps of irrational length scatter the checks evenly.
    checks = np.outer([0.7548776662, 0.5, 0.5698402910], np.arange(1, _CHECKS + 1)) % 1 * 0.99 + [
        [0.005],
        [0],
        [0.005],
    ]
    place, side, root = (np.append(nodes, more) for nodes, more in zip(grid, checks, strict=True))
    depth = (low + (high - low) * root) ** 4
    tail, rest = np.exp(-depth), -np.expm1(-depth)
    along = chebyshev_interpolation(_DEPTH_NODES, (_DEPTHS.points(offsets) ** 0.25 - low) / (high - low))
    across = chebyshev_interpolation(
        _SHAPE_NODES, (np.arange(_SHAPE_CELLS)[:, None] + offsets) / _SHAPE_CELLS
    )
    fit = np.linalg.pinv(monomials(offsets[:, None] - 0.5, offsets - 0.5, lengths)).T
    return place, np.where(side, rest, tail), np.where(side, tail, rest), along, across, fit


def _look_up(table: Array, place: Array, y: Prob, lengths: tuple[int, ...]) -> Array:
    layer = clip(jnp.floor(place * _SHAPE_CELLS), 0, _SHAPE_CELLS - 1)
    row, along = locate_tail(_DEPTHS, y)
    entries = look_up(table, layer.astype(jnp.int32) * (2 * _DEPTHS.size) + row)
    return polynomial(sum_over_y(entries, place * _SHAPE_CELLS - layer - 0.5, lengths), along - 0.5)


@jax.jit
def tabulated_beta_quantile(a: Array, b: Array, y: Prob) -> Prob:
    """`beta_quantile` for one `b`. Only `y` is differentiated."""
    (a, b), precise = jax.lax.stop_gradient((a, b)), y.p.dtype == jnp.float64
    lengths = tuple(range(7 if precise else 5, 0, -1))
    places, p, q, along, across, fit = map(as_float, _layout(lengths))
    # Beyond a = 1 / δ the quantile has all but reached its limit.
    delta = 0.5 / (b + 45)
    span, levels = jnp.log1p(1 / delta), Prob(p, q)
    shapes = 1 / (delta * expm1(places * span))
    x = beta_quantile(shapes, b, levels)
    exact = log(x.p * b / (x.q * shapes))
    values = product(
        product(across, exact[:-_CHECKS].reshape(_SHAPE_NODES, -1)).reshape(-1, _DEPTH_NODES), along.T
    )
    by_cell = values.reshape(_SHAPE_CELLS, len(lengths), -1, len(lengths)).transpose(0, 2, 3, 1)
    table = product(by_cell.reshape(-1, len(lengths) ** 2), fit)

    checked = places[-_CHECKS:], levels[-_CHECKS:]
    miss = jnp.abs(_look_up(table, *checked, lengths) - exact[-_CHECKS:])
    scale = jnp.abs(exact) + jnp.sqrt(1 / shapes + 1 / b)
    is_close = (miss <= (3e-10 if precise else 3e-5) * scale[-_CHECKS:]).all()

    def by_table() -> Prob:
        place = stored(log(1 + 1 / (a * delta)) * (1 / span))
        odds = jnp.exp(stored(_look_up(table, place, y, lengths))) * a
        return Prob(odds / (odds + b), b / (odds + b))

    unusable = ~is_close | ~(minimum(y.p, y.q) > np.exp(-_DEPTHS.high)).all()

    def by_search() -> Prob:
        return map_blocks(
            lambda block: beta_quantile(block[0], b, block[1]), (a, y), 16 * a.size // a.shape[-1]
        )

    return jax.lax.cond(unvmap_any(unusable), by_search, by_table)
