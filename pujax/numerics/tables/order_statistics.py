"""The quantiles of the order statistics of m uniforms, Beta(k, m + 1 − k), from one table for each m."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.elementary import as_float, polynomial
from pujax.numerics.probability import Prob
from pujax.numerics.tables.octaves import (
    Octaves,
    chebyshev_offsets,
    depth_cells,
    fitting_matrix,
    locate_tail,
    look_up,
)
from pujax.numerics.tables.surfaces import DEPTH_NODES, from_depth_nodes, mills_ratio, solve_upper_tail
from pujax.numerics.xla.fusion import stored

# Beyond this many, the table takes longer to build than it usually saves.
MOST_TABULATED = 512


def _lower_logits(a: np.ndarray, b: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """The logit of the Beta(a, b) quantile at exp(−depth)."""

    def energy(x: np.ndarray) -> np.ndarray:
        # Of x = −logit, whose upper tail is the one wanted.
        return (a + b) * np.log1p(np.exp(-np.abs(x))) + np.where(x > 0, a, -b) * x

    def reach(x: np.ndarray) -> np.ndarray:
        # Newton's method on a convex function stays beyond the point where it has risen by 37.
        distance = 9 * np.sqrt(1 / a + 1 / b) + 0 * x
        for _ in range(4):
            slope = (a - b) / 2 + (a + b) / 2 * np.tanh((x + distance) / 2)
            distance = distance - (energy(x + distance) - energy(x) - 37) / slope
        return distance

    mode, score = np.log(b / a), np.sqrt(2 * depth - 1.3)
    above = mills_ratio(energy, reach, mode)
    # Reversing the order swaps the shapes, and so gives the mass on the other side of the mode.
    log_total = np.log(above + above[::-1]) - energy(mode)
    first, second = (score / np.sqrt(shape) + score**2 / (2 * shape) for shape in (a, b))
    return -solve_upper_tail(
        energy, reach, mode + np.hypot(first, np.log1p(second)), log_total - depth, steps=5
    )


@lru_cache(maxsize=16)
def _table(m: int, cells: Octaves, degree: int) -> np.ndarray:
    offsets, order = chebyshev_offsets(degree + 1), np.arange(1.0, m + 1)
    values = from_depth_nodes(cells.points(offsets)) @ _lower_logits(order, order[::-1], DEPTH_NODES[:, None])
    return values.T.reshape(-1, degree + 1) @ fitting_matrix(offsets)


@partial(jax.jit, static_argnums=0)
def order_quantile(m: int, index: Array, y: Prob) -> Prob:
    """The quantile at `y` of the value that has a whole number `index` of the m uniforms below it."""
    cells = depth_cells(4)
    table = as_float(_table(m, cells, 5 if index.dtype == jnp.float64 else 3))
    row, along = locate_tail(cells, y)
    upper, whole = row >= cells.size, index.astype(jnp.int32)
    # The upper tail of one order is the lower tail of its mirror image.
    row = row + cells.size * jnp.where(upper, m - 2 - whole, whole)
    logit = jnp.where(jnp.isnan(index), jnp.nan, polynomial(look_up(table, row), along - 0.5))
    return Prob.from_logit(stored(jnp.where(upper, -logit, logit)))
