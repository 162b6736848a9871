"""A sum over groups of uneven length, in chunks of one size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.scaled import LOG_ZERO, Scaled
from pujax.numerics.xla.autodiff import hoisted, is_forward_only, with_moving
from pujax.numerics.xla.devices import on_cpu

Chunk = Callable[[Array, Array, Array], Scaled]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _scaled_sum(term: Partial, count: Array, shape: tuple[int, ...]) -> Scaled:
    """The sum of `term(step)` for step < `count`, with values of this `shape`."""

    def add(step: Array, running: Scaled) -> Scaled:
        new = term(jnp.int32(step))
        shift = maximum(running.shift, new.shift)
        value = running.value * jnp.exp(running.shift - shift) + new.value * jnp.exp(new.shift - shift)
        return Scaled(shift, value)

    return jax.lax.fori_loop(
        jnp.int32(0), count, add, Scaled(jnp.full(shape[-1], LOG_ZERO), jnp.zeros(shape))
    )


@partial(_scaled_sum.defjvp, symbolic_zeros=True)
def _scaled_sum_jvp(shape: tuple[int, ...], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    term, count = primals

    def with_change(step: Array) -> Scaled:
        found, change = jax.jvp(*with_moving(lambda term: term(step), term, tangents[0]))
        return Scaled(found.shift, jnp.stack([found.value, change.value]))

    if is_forward_only():
        shift, (value, change) = _scaled_sum(hoisted(with_change), count, (2, *shape))
    else:
        shift, value = _scaled_sum(term, count, shape)

        def change_of(step: Array) -> Array:
            found, change = jax.jvp(*with_moving(lambda term: term(step), term, tangents[0]))
            return change.value * jnp.exp(jax.lax.stop_gradient(found.shift - shift))

        change = sum_of_steps(change_of, count)
    return Scaled(shift, value), Scaled(SymbolicZero(jax.typeof(shift)), change)  # type: ignore[arg-type]


def ragged_sum(chunk_sum: Chunk, counts: Array, chunk: int, capacity: int, n: int) -> Scaled:
    """The sum over every step < counts[group] of every group, as `n` values; NaN beyond `capacity` steps.

    `chunk_sum(groups, steps, live)` sums `chunk` steps at once.
    """
    counts = minimum(counts, capacity + 1).astype(jnp.int32)
    ends, too_many = jnp.cumsum(counts), counts.sum(dtype=float) > capacity
    starts, total = ends - counts, jnp.where(too_many, 0, ends[-1])

    def one_chunk(number: Array) -> Scaled:
        wanted = number * chunk + jnp.arange(chunk, dtype=jnp.int32)
        slots = minimum(wanted, maximum(total - 1, 0))
        groups = minimum(count_through(ends, slots), len(ends) - 1)
        return chunk_sum(groups, slots - starts[groups], wanted < total)

    chunks = unvmap_max(jax.lax.div(maximum(total, 1) + (chunk - 1), jnp.int32(chunk)))
    shift, value = _scaled_sum(hoisted(one_chunk), chunks, (n,))
    return Scaled(shift, jnp.where(too_many, jnp.nan, value))


def count_through(ordered: Array, x: Array) -> Array:
    """How many of `ordered` are at most each x. On a GPU, a loop would launch a kernel for each halving."""
    short = len(ordered) <= 256
    method = "compare_all" if short else "scan" if on_cpu() else "scan_unrolled"
    return jnp.searchsorted(ordered, x, side="right", method=method)
