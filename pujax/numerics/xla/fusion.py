"""Control over where XLA cuts elementwise work into kernels. Values are not affected.

On a CPU, XLA repeats additions and products in every kernel that needs them, and ends a kernel at
every quotient that is used twice. Left alone, a long formula becomes dozens of kernels that share
most of their work, which is slow both to compile and to run. `once` and `stored` belong in the primitives
of `pujax.numerics`, and only where a timing shows a gain.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pujax.numerics.xla.compiling import favours_speed
from pujax.numerics.xla.devices import on_cpu


def hidden_ones(x: Array) -> Array:
    """Ones that XLA takes for data. LLVM knows better, and drops a division by them."""
    word = lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
    return jnp.where(word | 1 == 0, x.dtype.type(2), x.dtype.type(1))


@jax.custom_jvp
def _once(x: Array) -> Array:
    return x / hidden_ones(x)


_once.defjvps(lambda tangent, value, _: tangent / hidden_ones(value))


def once(x: Array) -> Array:
    """The floats `x`, stored by a kernel of their own if they are used more than once."""
    return _once(x) if on_cpu() else x


def stored(x: Array) -> Array:
    """The floats `x`, stored by a kernel of their own even if they are used only once.

    A processor overlaps the work on successive values only within a loop of a few dozen instructions.
    """
    x = once(x)
    return x * hidden_ones(lax.stop_gradient(x)) if favours_speed() else x


def once_words(x: Array) -> Array:
    """`once` for integers. Their own kernel fits twice as many in a vector as one with floats does."""
    return lax.div(x, hidden_ones(x)) if on_cpu() else x


def together(function: Callable[..., Array], *calls: tuple[Array, ...]) -> list[Array]:
    """An elementwise `function` of each tuple of arguments. Unless speed counts, its code is emitted once."""
    if favours_speed():
        return [function(*arguments) for arguments in calls]
    spread = [jnp.broadcast_arrays(*arguments) for arguments in calls]
    joined = function(*(lax.concatenate([x.ravel() for x in same], 0) for same in zip(*spread, strict=True)))
    parts = lax.split(joined, [arguments[0].size for arguments in spread])
    return [part.reshape(arguments[0].shape) for part, arguments in zip(parts, spread, strict=True)]


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, in kernels that nothing outside it joins.

    XLA would fuse the end of a loop's body into the write of its result, and such a kernel is neither
    vectorised nor shared between cores. It does not fuse across a branch.
    """
    if not favours_speed():
        return function(*arguments)
    # The lambda spares `function` from being hashed, which a method of a traced model cannot be.
    traced_once = jax.jit(lambda *values: function(*values))
    layout = traced_once.eval_shape(*arguments)

    def never(*_: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, layout)

    return lax.cond(lax.optimization_barrier(jnp.array(True)), traced_once, never, *arguments)
