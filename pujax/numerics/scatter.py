"""Sums by index that give the same bits in every run."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pujax.numerics.xla.devices import on_cpu


def add_at(totals: Any, index: tuple[Array, ...], terms: Any) -> Any:
    """`total.at[index].add(term)` for each pair of leaves, with one vector of valid indices for each axis.

    A GPU adds terms that share an index in whatever order its threads arrive. So they are sorted and summed
    first, and each total then gets one term.
    """
    if on_cpu():
        return jax.tree.map(lambda total, term: total.at[index].add(term), totals, terms)
    shape, n = jax.tree.leaves(totals)[0].shape[: len(index)], len(index[0])
    places, order = jax.lax.sort_key_val(jnp.ravel_multi_index(index, shape, mode="clip"), jnp.arange(n))

    def add(total: Array, term: Array) -> Array:
        # A running sum within each stretch of equal places, whose reach doubles at each step.
        sums = term[order].T
        for reach in (1 << k for k in range((n - 1).bit_length())):
            is_same = (places == jnp.roll(places, reach)) & (jnp.arange(n) >= reach)
            sums += jnp.where(is_same, jnp.roll(sums, reach, -1), 0.0)
        flat = jax.lax.collapse(total, 0, len(shape))
        is_last = jnp.diff(places, append=-1) != 0
        targets = jnp.where(is_last, places, len(flat) + jnp.arange(n))
        return flat.at[targets].add(sums.T, mode="drop", unique_indices=True).reshape(total.shape)

    return jax.tree.map(add, totals, terms)
