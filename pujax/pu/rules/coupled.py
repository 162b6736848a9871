"""Boxes under a base other than independence, in any dimension.

A box that meets few cells is summed over exactly those, so data as the driver costs rows × dimension
and never the whole lattice. Any other box gets quasi-random points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Boxes
from pujax.numerics.probability import Prob
from pujax.numerics.ragged import ragged_sum
from pujax.numerics.scaled import Scaled, weighted_sum
from pujax.pu.intervals import cell_range, ordered
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules.quasi_random import fixed_points

_CHUNK = 128


class _Box(NamedTuple):
    """Fields have shape (dim, boxes). `exact` is the same on every axis."""

    low: Prob
    high: Prob
    first: Array
    n_cells: Array
    stride: Array
    exact: Array


def _cells(partition: Axis, _: bool, low: Prob, high: Prob) -> tuple[Array, Array]:
    if not partition.discrete:
        return jnp.zeros(low.shape), jnp.full(low.shape, jnp.inf)
    first, last = cell_range(partition, low, high)
    return first, last - first + 1


def _node(partition: Axis, _: bool, step: Array, box: _Box, point: Prob) -> tuple[Array, Array]:
    """One axis's latent and its share of the box at this step."""
    w = box.low.towards(box.high, point)
    if not partition.discrete:
        return partition.position(w), jnp.ones(w.shape)
    offset = jnp.floor((step + 0.5) / box.stride) % box.n_cells
    cell = box.first + offset
    low = Prob.where(offset == 0, box.low, partition.edge(cell))
    high = Prob.where(offset == box.n_cells - 1, box.high, partition.edge(cell + 1))
    drawn = partition.latent(w)
    # The ratio is 1; its gradient is that of the drawn cell's mass, which moves with the parameter.
    lower, upper = partition.edge(drawn), partition.edge(drawn + 1)
    lower = Prob.where(lower.minus(box.low) > 0, lower, box.low)
    mass = Prob.where(upper.minus(box.high) < 0, upper, box.high).minus(lower)
    mass = jnp.where(mass > 0, mass, 1.0)
    exact = box.exact > 0
    share = jnp.where(exact, high.minus(low) / box.high.minus(box.low), mass / jax.lax.stop_gradient(mass))
    return jnp.where(exact, cell, drawn), share


def boxes_term(kernel: Kernel, boxes: Boxes) -> Term:
    count = len(boxes.weights)
    n_points = max(64, 2 ** (15 - count.bit_length()))
    low, high = ordered(boxes.start, boxes.end)
    first, n_cells = kernel.map(_cells, low, high)
    exact = n_cells.prod(0) <= n_points
    n_cells = jnp.where(exact, n_cells, 1.0)
    steps = jnp.where(exact, n_cells.prod(0), n_points)
    all_boxes = _Box(
        low, high, first, n_cells, jnp.cumprod(n_cells, 0) / n_cells, exact * jnp.ones_like(first)
    )
    points, shape = fixed_points(kernel.dim, n_points), kernel.lattice_shape

    def at(u: Prob) -> Scaled:
        tables = None if shape is None else kernel.factors(kernel.lattice_nodes()[:, :, None], u[:, None])

        def chunk_sum(chosen: Array, step: Array, live: Array) -> Scaled:
            box = jax.tree.map(lambda x: x[:, chosen], all_boxes)
            latents, shares = kernel.map(_node, step * jnp.ones_like(box.first), box, points[:, step])
            weights = live * boxes.weights[chosen] * shares.prod(0) / jnp.where(exact[chosen], 1, n_points)
            if tables is None:
                factors = kernel.factors(latents[:, :, None], u[:, None])
            else:
                factors = tables.at_nodes(latents.astype(jnp.int32))
            return weighted_sum(kernel.combine(factors), weights[:, None])

        return ragged_sum(chunk_sum, steps, _CHUNK, count * n_points, u.shape[1])

    return Term((_CHUNK + max(shape or (0,))) * kernel.cost, at)


RULES = [Rule(Boxes, boxes_term)]
