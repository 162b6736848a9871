"""Exact conditional draws from a patchwork: choose the row, then a point in its cell."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.pieces import Boxes
from pujax.drivers.cell_draws import BIASED, choose_in_columns, draw_each_given, draw_part_given, nan_unless
from pujax.drivers.rank_cells import RankCells
from pujax.generic.cells import derivative_in_boxes, relative_position
from pujax.generic.conditionals import with_rows
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.extrema import clip, minimum
from pujax.numerics.probability import Prob
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.blocks import map_blocks


def _row_given_one(patchwork: RankCells, axis: int, value: Prob, level: Array) -> Array:
    """One of the rows whose cell holds `value`; there are several if they are tied."""
    n, (below, through) = patchwork.count, jax.lax.stop_gradient((patchwork.below, patchwork.through))
    order = jnp.argsort(jnp.where(patchwork.is_row, below[axis], jnp.inf))
    rank = jnp.where(value.p < 0.5, jnp.ceil(value.p * n) - 1, n - 1 - jnp.floor(value.q * n * (1 + 1e-14)))
    row = order[clip(rank, 0, n - 1).astype(jnp.int32)]
    first, last = below[axis, row], through[axis, row] - 1
    return order[minimum(first + jnp.floor(level * (last + 1 - first)), last).astype(jnp.int32)]


def _row_given_several(margin: RankCells, values: Prob, level: Array) -> tuple[Array, Array]:
    margin.require_density()
    groups = margin.groups()

    def block(points: tuple[Prob, Array]) -> tuple[Array, Array]:
        def evidence(cell: Boxes, local: Copula) -> Array:
            cell = jax.tree.map(lambda x: x[..., None], cell)
            return derivative_in_boxes(cell, local, points[0], (True,) * margin.dim).mass.log()

        parts = [
            jax.vmap(evidence, (-1, 0 if rows.stacked else None))(margin.boxes(rows.members), rows.local)
            for rows in groups
        ]
        return choose_in_columns(jnp.concatenate(parts), points[1])

    place, possible = map_blocks(block, (values, level), margin.point_cost)
    return jnp.asarray(np.concatenate([rows.members for rows in groups]))[place], possible


def draw_given(patchwork: RankCells, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
    values, (row_key, local_key) = forbid_gradient(values, BIASED), random.split(key)
    level, possible = random.uniform(row_key, values.shape[1:]).p, jnp.array(True)
    if len(axes) == 1:
        rows = _row_given_one(patchwork, axes[0], values[0], level)
    else:
        rows, possible = _row_given_several(patchwork.take_axes(axes), values, level)  # type: ignore[arg-type]
    _, start, end = patchwork.boxes()
    own = np.array(axes)[:, None], rows
    position, local = relative_position(start[own], end[own], values)[0], None
    for group in patchwork.groups():
        slots = np.full(patchwork.n_cells, -1)
        slots[group.members] = range(len(group.members))
        slot = jnp.asarray(slots)[rows]
        if group.stacked:
            drawn = draw_each_given(group.local, slot, local_key, axes, position)
        else:
            drawn = draw_part_given(group.local, local_key, axes, position)
        local = drawn if local is None else Prob.where(slot >= 0, drawn, local)
    assert local is not None
    return nan_unless(possible, with_rows(patchwork.into_cells(rows, local), axes, values))
