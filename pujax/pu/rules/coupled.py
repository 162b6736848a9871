"""Boxes under discrete partitions and a base other than independence, in any dimension.

A box that meets few cells is summed over exactly those, so data as the driver costs rows × dimension
and never the whole lattice. Any other box is left to quasi-Monte Carlo.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Boxes, Patches
from pujax.families.fundamental import Independence
from pujax.numerics.probability import Prob
from pujax.numerics.ragged import ragged_sum
from pujax.numerics.scaled import Scaled, weighted_sum
from pujax.pu.intervals import cell_range, ordered
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules import quasi_random

_CHUNK = 128
# More boxes than this are narrow enough to need no proposals.
_MOST_GUIDED = 128


class _Box(NamedTuple):
    """Fields have shape (dim, boxes)."""

    low: Prob
    high: Prob
    first: Array
    n_cells: Array
    stride: Array


def _node(partition: Axis, _: bool, step: Array, box: _Box) -> tuple[Array, Array]:
    """One axis's cell and its share of the box at this step."""
    offset = jnp.floor((step + 0.5) / box.stride) % box.n_cells
    cell = box.first + offset
    low = Prob.where(offset == 0, box.low, partition.edge(cell))
    high = Prob.where(offset == box.n_cells - 1, box.high, partition.edge(cell + 1))
    return cell, high.minus(low) / box.high.minus(box.low)


def boxes_term(kernel: Kernel, boxes: Boxes) -> Term:
    count, shape = len(boxes.weights), kernel.lattice_shape
    lattice = math.prod(shape) if shape else math.inf
    most = int(lattice) if kernel.dim == 2 else max(64, 2 ** (15 - count.bit_length()))
    low, high = ordered(boxes.start, boxes.end)
    first, last = kernel.map(lambda partition, _, low, high: cell_range(partition, low, high), low, high)
    exact = (last - first + 1).prod(0) <= most
    n_cells = jnp.where(exact, last - first + 1, 1.0)
    all_boxes = _Box(low, high, first, n_cells, jnp.cumprod(n_cells, 0) / n_cells)

    def at(u: Prob) -> Scaled:
        tables = None if shape is None else kernel.factors(kernel.lattice_nodes()[:, :, None], u[:, None])

        def chunk_sum(chosen: Array, step: Array, live: Array) -> Scaled:
            box = jax.tree.map(lambda x: x[:, chosen], all_boxes)
            latents, shares = kernel.map(_node, step * jnp.ones_like(box.first), box)
            if tables is None:
                factors = kernel.factors(latents[:, :, None], u[:, None])
            else:
                factors = tables.at_nodes(latents.astype(jnp.int32))
            return weighted_sum(
                kernel.combine(factors), (live * boxes.weights[chosen] * shares.prod(0))[:, None]
            )

        return ragged_sum(chunk_sum, exact * n_cells.prod(0), _CHUNK, min(count * most, 2**26), u.shape[1])

    summed = Term((_CHUNK + max(shape or (0,))) * kernel.cost, at)
    if lattice <= most:
        return summed
    flat = Patches(boxes, Independence(kernel.dim))
    return Term.sum([summed, quasi_random.term(kernel, flat, ~exact, count <= _MOST_GUIDED)])


def _suits(kernel: Kernel, _: Boxes) -> bool:
    if kernel.dim == 2:
        return kernel.lattice_shape is not None
    return all(kernel.describe(lambda partition: partition.discrete))


RULES = [Rule(Boxes, boxes_term, _suits)]
