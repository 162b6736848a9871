"""What the adaptive rules share: work that goes on, point by point, until the error is small enough."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array

from pujax.core.pieces import Patches
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled
from pujax.numerics.xla.autodiff import tangent_of
from pujax.numerics.xla.blocks import block_elements
from pujax.numerics.xla.devices import on_cpu
from pujax.pu.kernels import Kernel

State = TypeVar("State")


def refine(
    improve: Callable[[State, Array], State], is_open: Callable[[State], Array], state: State, rounds: int
) -> tuple[State, Array]:
    """Call `improve(state, step)` once, and again while the state `is_open`. Also the number of calls.

    Nothing here may be differentiated. A rule gets its gradient afterwards, from the nodes that were chosen.
    """

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state = improve(carry[0], carry[1])
        return state, carry[1] + 1, is_open(state) & (carry[1] + 1 < rounds)

    return jax.lax.while_loop(lambda carry: carry[2], step, (state, jnp.int32(0), jnp.asarray(True)))[:2]


def tangent_of_sum(term: Callable[[Array], Array], count: Array) -> Array:
    """Zero, with the derivatives of the sum of the numbers `term(step)` for step < `count`."""
    return tangent_of(sum_of_steps(term, count))


def each_point(function: Callable[..., Any], wanted: Array, others: Any, rows: Any, cost: int) -> Any:
    """`function(*row)` for the `wanted` rows, and `others` elsewhere. A CPU takes one at a time."""

    def one(item: Any) -> Any:
        wanted, other, row = item
        found = jax.lax.cond(unvmap_any(wanted), lambda: function(*row), lambda: other)
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), found, other)

    batch = None if on_cpu() else max(1, block_elements() // cost)
    return jax.lax.map(one, (wanted, others, rows), batch_size=batch)


def wants_complement(kernel: Kernel, u: Prob) -> Array | None:
    """Whether a cdf at one point is surely large, so that 1 − C is what must be integrated."""
    return None if any(kernel.given) else u.q.sum() < 0.7


def from_complement(
    kernel: Kernel, patches: Patches, u: Prob, found: Scaled, error: Array, aim: float
) -> tuple[tuple[Scaled, Array], Array]:
    """The term with its relative error, from the integral `found` and its error; and if it misses `aim`."""
    complement, size = wants_complement(kernel, u), jnp.abs(jax.lax.stop_gradient(found.value))
    too_rough, found = error > aim * size, Scaled(found.shift, jnp.where(found.value < 0, size, found.value))
    if complement is not None:
        scale = jnp.exp(jnp.where(complement, found.shift, 0.0))
        rest = patches.boxes.weights.sum() - scale * found.value
        found = Scaled(jnp.where(complement, 0.0, found.shift), jnp.where(complement, rest, found.value))
        error = error * scale
        too_rough &= ~complement | (error > float_info().eps)
    relative = error / maximum(jax.lax.stop_gradient(found.value), float_info().tiny)
    return (found, minimum(relative, 1e3)), too_rough
