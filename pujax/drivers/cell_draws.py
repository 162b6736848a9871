"""Exact conditional draws from patchworks and mixing matrices: choose the cell, then a point in it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import UnsupportedError, walk
from pujax.core.pieces import Boxes, Grid, LowRankGrid
from pujax.generic.cells import derivative_in_boxes, just_inside, relative_position
from pujax.generic.conditionals import with_rows
from pujax.generic.pair_grids import padded_edges, padded_factors
from pujax.numerics import random
from pujax.numerics.probability import Prob
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.blocks import block_layout, map_blocks

if TYPE_CHECKING:
    from pujax.drivers.matrix import BlockAndTail
    from pujax.drivers.patchwork import Patchwork
    from pujax.generic.copula import Copula

BIASED = (
    "Conditional draws jump from cell to cell as the given values or the parameters change, so their "
    "gradient would be biased. Take finite differences."
)


@runtime_checkable
class MayResample(Protocol):
    """A copula whose conditional draws may come from one pool, and then belong to no particular column."""

    def resamples(self, axes: tuple[int, ...]) -> bool: ...


def draw_part_given(part: Copula, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
    """`draw_given` of a driver, base, patch or tail, whose every column has values of its own."""
    if any(isinstance(model, MayResample) and model.resamples(axes) for _, model in walk(part)):
        raise UnsupportedError(
            f"A PU copula inside another copula cannot be conditioned on axes {list(axes)}. "
            "Give one axis, and use a Patchwork in place of an Empirical driver."
        )
    return part.draw_given(key, axes, just_inside(values))


def draw_each_given(parts: Copula, index: Array, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
    """`draw_part_given`, where column i takes the copula `index[i]` from the leading axis of `parts`."""

    def column(item: tuple[Array, Array, Prob]) -> Prob:
        part = jax.tree.map(lambda leaf: leaf[item[0]], parts)
        return draw_part_given(part, random.fold_in(key, item[1]), axes, item[2][:, None])[:, 0]

    n, cost = len(index), sum(leaf[0].size for leaf in jax.tree.leaves(parts))
    items = (index, jnp.arange(n), values.map(jnp.transpose))
    return jax.lax.map(column, items, batch_size=block_layout(n, cost + 16)[1]).map(jnp.transpose)


def choose_in_rows(weights: Array, rows: Array, level: Array) -> Array:
    """For each entry of `rows`, the column at which that row's running share of `weights` passes `level`."""
    running, size = jnp.cumsum(weights, 1), weights.shape[1]
    target = level * running[rows, -1]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) // 2
        passed = running[rows, middle] >= target
        return jnp.where(passed, bracket[0], middle + 1), jnp.where(passed, middle, bracket[1])

    start = jnp.zeros(rows.shape, jnp.int32)
    return jax.lax.fori_loop(0, size.bit_length(), halve, (start, start + size - 1))[1]


def choose_in_columns(log_weights: Array, level: Array) -> tuple[Array, Array]:
    """A row for each column of `log_weights`, and whether that column has any weight."""
    largest = log_weights.max(0)
    running = jnp.cumsum(jnp.exp(log_weights - largest), 0)
    return (running[:-1] < level * running[-1]).sum(0), jnp.isfinite(largest)


def _nan_unless(possible: Array, draws: Prob) -> Prob:
    return draws.map(lambda half: jnp.where(possible, half, jnp.nan))


def _row_given_one(patchwork: Patchwork, axis: int, value: Prob, level: Array) -> Array:
    """One of the rows whose cell holds `value`; there are several if they are tied."""
    n, (below, through) = patchwork.n_rows, jax.lax.stop_gradient((patchwork._below, patchwork._through))
    order = jnp.argsort(below[axis])
    rank = jnp.where(value.p < 0.5, jnp.ceil(value.p * n) - 1, n - 1 - jnp.floor(value.q * n * (1 + 1e-14)))
    row = order[jnp.clip(rank, 0, n - 1).astype(jnp.int32)]
    first, last = below[axis, row], through[axis, row] - 1
    return order[jnp.minimum(first + jnp.floor(level * (last + 1 - first)), last).astype(jnp.int32)]


def _row_given_several(margin: Patchwork, values: Prob, level: Array) -> tuple[Array, Array]:
    margin.require_density()
    groups = margin._groups()

    def block(points: tuple[Prob, Array]) -> tuple[Array, Array]:
        def evidence(cell: Boxes, local: Copula) -> Array:
            cell = jax.tree.map(lambda x: x[..., None], cell)
            return derivative_in_boxes(cell, local, points[0], (True,) * margin.dim).log()

        parts = [
            jax.vmap(evidence, (-1, 0 if rows.stacked else None))(margin._cells(rows.members), rows.local)
            for rows in groups
        ]
        return choose_in_columns(jnp.concatenate(parts), points[1])

    place, possible = map_blocks(block, (values, level), margin.point_cost)
    return jnp.asarray(np.concatenate([rows.members for rows in groups]))[place], possible


def patchwork_given(patchwork: Patchwork, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
    values, (row_key, local_key) = forbid_gradient(values, BIASED), random.split(key)
    level, possible = random.uniform(row_key, values.shape[1:]).p, jnp.array(True)
    if len(axes) == 1:
        rows = _row_given_one(patchwork, axes[0], values[0], level)
    else:
        rows, possible = _row_given_several(patchwork.take_axes(axes), values, level)  # type: ignore[arg-type]
    _, start, end = patchwork._cells()
    own = np.array(axes)[:, None], rows
    position, local = relative_position(start[own], end[own], values)[0], None
    for group in patchwork._groups():
        slots = np.full(patchwork.n_rows, -1)
        slots[group.members] = range(len(group.members))
        slot = jnp.asarray(slots)[rows]
        if group.stacked:
            drawn = draw_each_given(group.local, slot, local_key, axes, position)
        else:
            drawn = draw_part_given(group.local, local_key, axes, position)
        local = drawn if local is None else Prob.where(slot >= 0, drawn, local)
    assert local is not None
    return _nan_unless(possible, with_rows(patchwork._into_cells(rows, local), axes, values))


def _cells_given(
    block: Grid | LowRankGrid, axes: tuple[int, ...], known: Array, w: Prob
) -> tuple[Array, Array]:
    """The cells (dim, n) given those on `axes`, and whether these have any mass."""
    if isinstance(block, LowRankGrid):
        logs = jnp.log(padded_factors(block)[np.array(axes)])
        evidence = jnp.log(block.weights)[:, None] + jax.vmap(lambda table, i: table[:, i])(logs, known).sum(
            0
        )
        ranks, possible = choose_in_columns(evidence, w.p[0])
        return jnp.stack(block.cells(ranks, w[1:])), possible
    order = [*axes, *(k for k in range(block.masses.ndim) if k not in axes)]
    masses = block.masses.transpose(order)
    given_shape, free_shape = masses.shape[: len(axes)], masses.shape[len(axes) :]
    table = masses.reshape(math.prod(given_shape), -1)
    rows = jnp.ravel_multi_index(tuple(known), given_shape, mode="clip")
    free = jnp.unravel_index(choose_in_rows(table, rows, w.p[0]), free_shape)
    return jnp.stack([*known, *free])[np.argsort(order)], table.sum(1)[rows] > 0


def matrix_given(matrix: BlockAndTail, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
    (block, rest), values = forbid_gradient((matrix._block(), values), BIASED)
    cell_key, point_key, tail_key = random.split(key, 3)
    dim, n, edges = matrix.dim, values.shape[1], padded_edges(block)
    beyond = values[:, None].minus(edges[np.array(axes), 1:, None]) > 0
    known = jnp.minimum(beyond.sum(1), np.array([[block.edges[k].shape[0] - 2] for k in axes]))
    in_tail = beyond[:, -1] & (rest > 0)
    cells, possible = _cells_given(block, axes, known, random.uniform(cell_key, (dim + 1, n)))
    rows = np.arange(dim)[:, None]
    head = edges[rows, cells].towards(edges[rows, cells + 1], random.uniform(point_key, (dim, n)))
    head = _nan_unless(possible & ~in_tail.any(0), head)
    if len(axes) > 1 and not matrix.tail.take_axes(axes).has_density:
        return with_rows(head, axes, values)
    _, start, end = matrix._corner()
    position = Prob.where(in_tail, relative_position(start[:1], end[:1], values)[0], Prob.of(0.5))
    tail = start.towards(end, draw_part_given(matrix.tail, tail_key, axes, position))
    return with_rows(Prob.where(in_tail.all(0), tail, head), axes, values)
