"""Many boxes under finite partitions, as for a Bernstein copula of data.

A rank lies in one cell or straddles one edge, and at most one rank straddles each edge. So an axis has two
kinds of interval per cell, whose means are tabulated once. Ties or narrow cells may break this, and take a
slower rule.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Boxes
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import Scaled, normalise, unless_underflowed
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.fusion import apart
from pujax.numerics.xla.rows import add_rows, materialise
from pujax.pu.intervals import cell_range, ordered, overlaps
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules import narrow_boxes
from pujax.pu.rules.boxes import boxes_term

# Up to this many axes, their product is one expression and nothing is stored between them.
_WRITTEN_OUT = 24
# Up to this many cells, a product with all overlaps beats the general rule.
_MOST_OVERLAPS = 128


def _locate(partition: Axis, _: bool, low: Prob, high: Prob) -> tuple[Array, Array, Array]:
    """Each interval's first cell, how many more it meets, and its share in the first."""
    first, last = cell_range(partition, low, high)
    return first, last - first, partition.edge(first + 1).minus(low) / high.minus(low)


def _folds(dim: int) -> int:
    """How many boxes one expression adds up, which divides the values to store and sum."""
    return max(1, _WRITTEN_OUT // dim)


def _by_look_up(weights: Array, kind: Array, means: Array) -> Array:
    (dim, count), folds = kind.shape, _folds(len(kind))
    if dim > _WRITTEN_OUT:
        return jnp.matmul(weights, means[jnp.arange(dim)[:, None], kind].prod(0), precision="highest")
    table = means.reshape(-1, means.shape[-1])
    rows = jnp.pad(kind, ((0, 0), (0, -count % folds))) + means.shape[1] * jnp.arange(dim)[:, None]
    rows = rows.astype(jnp.uint32).reshape(dim, folds, -1)
    weights = jnp.pad(weights, (0, -count % folds)).reshape(folds, -1, 1)
    terms = [
        math.prod((table.at[rows[k, j]].get(mode="promise_in_bounds") for k in range(dim)), start=weights[j])
        for j in range(folds)
    ]
    return add_rows(sum(terms[1:], terms[0]))


def _cells(partition: Axis, given: bool, nodes: Array, u: Prob) -> tuple[Array, Array]:
    """A shift for each point, and each cell's factor over exp(shift)."""
    logs = partition.log_component(nodes, u) if given else partition.component_tails(nodes, u).lower
    return normalise(materialise(logs), 1)


def _by_overlaps(kernel: Kernel, boxes: Boxes, cells: Array) -> Array:
    """For any intervals, at a cost that grows with the number of cells."""
    shares = overlaps(kernel.lattice_edges()[:, None], boxes.start, boxes.end)
    means = jnp.matmul(shares, cells[:, :-1], precision="highest")
    products = math.prod(jnp.unstack(means)) if len(means) <= _WRITTEN_OUT else means.prod(0)
    return jnp.matmul(boxes.weights, products, precision="highest")


def term(kernel: Kernel, boxes: Boxes) -> Term:
    assert kernel.lattice_shape is not None
    size, count, rows = max(kernel.lattice_shape), len(boxes.weights), jnp.arange(kernel.dim)[:, None]
    first, extra_cells, own_share = kernel.map(_locate, *ordered(boxes.start, boxes.end))
    kind = (first + size * (extra_cells > 0)).astype(jnp.int32)
    shares = jnp.ones((kernel.dim, 2 * size)).at[rows, kind].set(jnp.where(extra_cells > 0, own_share, 1.0))
    irregular = unvmap_any((extra_cells > 1) | ((extra_cells > 0) & (shares[rows, kind] != own_share)))
    share, few_cells = shares.reshape(kernel.dim, 2, size, 1), size <= _MOST_OVERLAPS
    general = (narrow_boxes.term if not few_cells and narrow_boxes.suits(kernel, boxes) else boxes_term)(
        kernel, boxes
    )
    # The last cell comes twice, so that each has a next one.
    nodes = jnp.pad(kernel.lattice_nodes(), ((0, 0), (0, 1)), mode="edge")[:, :, None]

    def by_kinds(cells: Array) -> Array:
        means = apart(lambda: share * cells[:, None, :-1] + (1 - share) * cells[:, None, 1:])
        return _by_look_up(boxes.weights, kind, means.reshape(kernel.dim, 2 * size, -1))

    def at(u: Prob) -> Scaled:
        shifts, cells = kernel.map(_cells, nodes, u[:, None])
        if few_cells:
            value = jax.lax.cond(irregular, partial(_by_overlaps, kernel, boxes), by_kinds, cells)
        else:
            value = jnp.where(irregular, 0.0, by_kinds(materialise(cells)))
        quick = Scaled(add_rows(shifts), value)
        return unless_underflowed(quick, lambda: map_blocks(general.at, u, general.cost))

    stored_products = count // _folds(kernel.dim) if kernel.dim <= _WRITTEN_OUT else count * kernel.dim
    return Term(stored_products + 2 * kernel.dim * size, at)


def _suits(kernel: Kernel, boxes: Boxes) -> bool:
    return kernel.base is None and kernel.lattice_shape is not None and len(boxes.weights) >= 64


RULES = [Rule(Boxes, term, _suits)]
