"""Many boxes under binomial partitions, as for a Bernstein copula of data.

A rank lies in one cell or straddles one edge, and at most one rank straddles each edge. So an axis has two
kinds of interval per cell, whose means are tabulated once. Where ties break this, the general rule runs.
"""

import math

import jax.numpy as jnp
from jax import Array

from pujax.copulas.pieces import Boxes
from pujax.copulas.pu.boxes import boxes_term
from pujax.copulas.pu.intervals import cell_range, ordered
from pujax.copulas.pu.kernels import Kernel, Term
from pujax.numerics.blocks import map_blocks
from pujax.numerics.probability import Prob
from pujax.numerics.rows import add_rows, materialise
from pujax.numerics.scaled import Scaled, normalise, unless_underflowed
from pujax.partitions.base import Partition

# Up to this many axes, their product is one expression and nothing is stored between them.
_WRITTEN_OUT = 24


def _locate(partition: Partition, _: bool, low: Prob, high: Prob) -> tuple[Array, Array, Array]:
    """Each interval's first cell, how many more it meets, and its share in the first."""
    first, last = cell_range(partition, low, high)
    return first, last - first, partition._edge(first + 1).minus(low) / high.minus(low)


def _by_look_up(weights: Array, kind: Array, means: Array) -> Array:
    if len(kind) <= _WRITTEN_OUT:
        products = math.prod(means[k].at[kind[k]].get(mode="promise_in_bounds") for k in range(len(kind)))
    else:
        products = means[jnp.arange(len(kind))[:, None], kind].prod(0)
    return jnp.matmul(weights, products, precision="highest")


def binomial_boxes_term(kernel: Kernel, boxes: Boxes) -> Term:
    assert kernel.lattice_shape is not None
    size, count, rows = max(kernel.lattice_shape), len(boxes.weights), jnp.arange(kernel.dim)[:, None]
    first, extra_cells, own_share = kernel.map(_locate, *ordered(boxes.start, boxes.end))
    kind = (first + size * (extra_cells > 0)).astype(jnp.int32)
    shares = jnp.ones((kernel.dim, 2 * size)).at[rows, kind].set(jnp.where(extra_cells > 0, own_share, 1.0))
    irregular = ((extra_cells > 1) | ((extra_cells > 0) & (shares[rows, kind] != own_share))).any()
    share, general = shares.reshape(kernel.dim, 2, size, 1), boxes_term(kernel, boxes)
    # The last cell comes twice, so that each has a next one.
    nodes = jnp.pad(kernel.lattice_nodes(), ((0, 0), (0, 1)), mode="edge")[:, :, None]

    def at(u: Prob) -> Scaled:
        shifts, cells = normalise(kernel.factors(nodes, u[:, None]).log, 1)
        cells = materialise(cells)[:, None]
        means = materialise(share * cells[:, :, :-1] + (1 - share) * cells[:, :, 1:])
        means = means.reshape(kernel.dim, 2 * size, -1)
        quick = Scaled(add_rows(shifts), _by_look_up(boxes.weights, kind, means))
        return unless_underflowed(quick, lambda: map_blocks(general.at, u, general.cost), irregular)

    return Term(count * (1 if kernel.dim <= _WRITTEN_OUT else kernel.dim) + 4 * kernel.dim * size, at)
