"""What conditional draws from cells have in common: choosing a cell, and drawing from a part."""

from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.model import UnsupportedError, walk
from pujax.generic.cells import just_inside
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.probability import Prob
from pujax.numerics.xla.blocks import block_layout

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


def nan_unless(possible: Array, draws: Prob) -> Prob:
    return draws.map(lambda half: jnp.where(possible, half, jnp.nan))
