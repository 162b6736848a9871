"""Work in blocks, so that memory is bounded whatever the number of points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array

from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.fusion import apart

# In a short block, the items left over after the last whole vector would take much of the time.
_SHORT_BLOCK, _VECTOR = 512, 16


def block_elements() -> int:
    """How many values one block should hold: near the cache on a CPU, enough to fill a GPU."""
    return 2**18 if on_cpu() else 2**24


def block_layout(n: int, cost: int) -> tuple[int, int]:
    """The number and the size of equal blocks that cover `n` items of `cost` values each."""
    count = max(1, -(-n // max(16, block_elements() // cost)))
    # Blocks that divide n leave no padding, whose removal would copy the whole result.
    count = next(
        (exact for exact in range(count, min(count + count // 2, count + 1000) + 1) if n % exact == 0), count
    )
    return count, -(-n // count)


def map_blocks(function: Callable[[Any], Any], points: Any, cost: int, axis: int = -1) -> Any:
    """Apply `function` to slices of one axis of a pytree, and join its results on their last axis.

    `cost` is the number of values that one point occupies while it is worked on. A gradient
    recomputes each block, so it needs no more memory than the value.
    """
    n = jax.tree.leaves(points)[0].shape[axis]
    count, size = block_layout(n, cost)
    if count == 1:
        return function(points)
    if size < _SHORT_BLOCK:
        size = -(-size // _VECTOR) * _VECTOR
        count = -(-n // size)

    def split(x: Array) -> Array:
        at = axis % x.ndim
        padded = jnp.pad(x, [(0, (count * size - n) * (k == at)) for k in range(x.ndim)], mode="edge")
        return jnp.moveaxis(padded.reshape(*x.shape[:at], count, size, *x.shape[at + 1 :]), at, 0)

    def join(x: Array) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], count * size)[..., :n]

    recomputed = jax.checkpoint(partial(apart, function), prevent_cse=False)
    return jax.tree.map(join, jax.lax.map(recomputed, jax.tree.map(split, points)))


def map_chosen(function: Callable[[Any], Any], points: Any, chosen: Array, cost: int) -> Any:
    """`map_blocks` for a costly function that only the `chosen` points need. The others get any value."""
    n = len(chosen)
    size = min(n, max(16, min(block_elements() // cost, -(-n // 16))))
    count = -(-n // size)
    index = jnp.nonzero(chosen, size=count * size, fill_value=chosen.argmax())[0].reshape(count, size)
    blocks = jax.tree.map(lambda x: jnp.moveaxis(x[..., index], -2, 0), points)
    staged = jax.jit(function)
    shapes = staged.eval_shape(jax.tree.map(lambda x: x[0], blocks))

    def if_needed(item: tuple[Array, Any]) -> Any:
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return jax.lax.cond(unvmap_any(item[0]), staged, lambda _: zeros, item[1])

    needed = size * jnp.arange(count) < chosen.sum()
    found = jax.lax.map(jax.checkpoint(if_needed, prevent_cse=False), (needed, blocks))
    place = maximum(jnp.cumsum(chosen) - 1, 0)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., place], found)


def map_rows(function: Callable[[Array], Any], rows: Array, cost: int) -> Any:
    """`map_blocks` on the transpose of `rows`. Turning one block at a time saves two whole copies."""
    return map_blocks(lambda block: function(block.T), rows, cost, axis=0)


def sum_blocks(terms: Callable[[Any, Any], Array], unknowns: Any, points: Any, cost: int) -> Array:
    """The sum of `terms(unknowns, points)`, one term for each place on the last axis of `points`.

    For optimisers: each block gives its value and gradient in one pass, which halves the work of
    `map_blocks`. Only the first derivative in `unknowns` is kept.
    """
    n = jax.tree.leaves(points)[0].shape[-1]
    count, size = block_layout(n, cost)
    if count == 1:
        return terms(unknowns, points).sum()
    held = jax.lax.stop_gradient(unknowns)

    def add(totals: Any, first: Array) -> tuple[Any, None]:
        # The last block overlaps the one before it, since padding would copy all the points.
        start = minimum(first, n - size)
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, -1), points)
        is_new = start + jnp.arange(size) >= first
        found = jax.value_and_grad(lambda x: jnp.where(is_new, terms(x, block), 0.0).sum())(held)
        return jax.tree.map(jnp.add, totals, found), None

    zeros = jax.tree.map(jnp.zeros_like, (0.0, held))
    (value, gradient), _ = jax.lax.scan(add, zeros, size * jnp.arange(count))
    changes = jax.tree.map(lambda slope, x, fixed: (slope * (x - fixed)).sum(), gradient, unknowns, held)
    return value + sum(jax.tree.leaves(changes))
