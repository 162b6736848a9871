"""A bivariate mixture of products at many points, from its values on a grid.

On a grid the mixture is one matrix product. It is smooth in log(−log u), so a local polynomial finds it
between the nodes. Wherever two orders of polynomial disagree, the point is computed directly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.elementary import log, polynomial
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import materialise

LEAST_POINTS = 2048
_NODES, _ORDER, _LOWER_ORDER = 176, 24, 20
# How many nodes of a stencil lie below the cell that it serves.
_BELOW = _ORDER // 2 - 1


class Plane(NamedTuple):
    """Σᵢ weights[i] exp(log_factors(u)[0, i] + log_factors(u)[1, i]), with each axis's `Profile.sharpness`.

    On the axes that are `flipped`, of shape (2, 1), the fine detail lies near 0 and not near 1.
    """

    log_factors: Callable[[Prob], Array]
    weights: Array
    sharpness: Array
    flipped: np.ndarray


def _lagrange(x: Array, order: int) -> Array:
    """Weights (…, `_ORDER`) of the middle `order` nodes, for x between the two middle ones at 0 and 1."""
    nodes, powers = np.arange(order) - (order - 1) / 2, np.zeros((_ORDER, _ORDER))
    for k, node in enumerate(nodes):
        others = np.delete(nodes, k)
        powers[:order, (_ORDER - order) // 2 + k] = np.poly(others)[::-1] / (node - others).prod()
    return polynomial(list(jnp.asarray(powers[:order], float)), x[..., None] - 0.5)


def _spacing(sharpness: Array) -> tuple[Array, Array]:
    """The first node and the step. A sharp kernel gets a finer grid, which leaves out more of the tails."""
    step = jax.lax.stop_gradient(minimum(0.24 / jnp.sqrt(sharpness), 0.1))[:, None]
    span = (_NODES - _ORDER) * step
    return minimum(0.6 + 0.16 * span, 2.1) - span - _BELOW * step, step


def _on_grid(plane: Plane) -> Array:
    first, step = _spacing(plane.sharpness)
    nodes = Prob.from_log(-jnp.exp(first + step * np.arange(_NODES)))
    tables = jnp.exp(plane.log_factors(nodes.flip_where(plane.flipped)))
    return jnp.matmul(materialise(tables[0].T * plane.weights), tables[1], precision="highest")


def _between(plane: Plane, grid: Array, u: Prob) -> tuple[Array, Array]:
    """The logarithms of the interpolated values, and where they can be trusted."""
    first, step = _spacing(plane.sharpness)
    place = (log(-u.flip_where(plane.flipped).log_p()) - first) / step
    cell = jax.lax.stop_gradient(clip(jnp.floor(place), _BELOW, _NODES - _ORDER + _BELOW))
    inside = ((place >= cell) & (place <= cell + 1)).all(0)
    offset, corner = jnp.where(inside, place - cell, 0.5), cell.astype(jnp.int32) - _BELOW
    near = jax.vmap(lambda at: jax.lax.dynamic_slice(grid, at, (_ORDER, _ORDER)), 1)(corner)
    rows, columns = jnp.stack(materialise([_lagrange(offset, order) for order in (_ORDER, _LOWER_ORDER)]), 2)
    fine, coarse = (jnp.matmul(rows, near, precision="highest") * columns).sum(2).T
    agrees = jnp.abs(fine - coarse) < (3e-10 if float_info().bits == 64 else 1e-5) * fine
    trusted = inside & agrees & (fine > float_info().tiny ** 0.5)
    return log(jnp.where(trusted, fine, 1.0)), trusted


def log_mixture(plane: Plane, directly: Callable[[Prob], Array], chunk: int, u: Prob) -> Array:
    """The logarithm of the mixture, which `directly` gives for `chunk` points at a time."""
    grid, n = _on_grid(plane), u.shape[1]
    values, trusted = map_blocks(lambda block: _between(plane, grid, block), u, _ORDER**2)
    (others,) = jnp.nonzero(~trusted, size=math.ceil(n / chunk) * chunk, fill_value=n)

    def some_others(step: Array) -> Array:
        chosen = jax.lax.dynamic_slice_in_dim(others, step * chunk, chunk)
        found = directly(u[:, jnp.where(chosen < n, chosen, 0)])
        return jnp.zeros(n).at[chosen].set(found, mode="drop")

    steps = maximum(((~trusted).sum() + chunk - 1) // chunk, 1)
    return jnp.where(trusted, values, sum_of_steps(some_others, steps))
