"""Control over where XLA cuts elementwise work into kernels. Values are not affected.

On a CPU, XLA repeats additions and products in every kernel that needs them, and ends a kernel at
every quotient that is used twice. Left alone, a long formula becomes dozens of kernels that share
most of their work, which is slow both to compile and to run. `once` and `stored` belong in the primitives
of `pujax.numerics`, and only where a timing shows a gain.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state


def _hidden_ones(x: Array) -> Array:
    """Ones that XLA takes for data. LLVM knows better, and drops a division by them."""
    word = lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
    return jnp.where(word | 1 == 0, x.dtype.type(2), x.dtype.type(1))


@jax.custom_jvp
def _once(x: Array) -> Array:
    return x / _hidden_ones(x)


_once.defjvps(lambda tangent, value, _: tangent / _hidden_ones(value))


def once(x: Array) -> Array:
    """The floats `x`, stored by a kernel of their own if they are used more than once."""
    return _once(x) if jax.default_backend() == "cpu" else x


def stored(x: Array) -> Array:
    """The floats `x`, stored by a kernel of their own even if they are used only once.

    A processor overlaps the work on successive values only within a loop of a few dozen instructions.
    """
    x = once(x)
    return x * _hidden_ones(lax.stop_gradient(x)) if jax.default_backend() == "cpu" else x


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, in kernels that nothing outside it joins.

    XLA would fuse the end of a loop's body into the write of its result, and such a kernel is neither
    vectorised nor shared between cores. It does not fuse across a branch.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    # The lambda spares `function` from being hashed, which a method of a traced model cannot be.
    traced_once = jax.jit(lambda *values: function(*values))
    layout = traced_once.eval_shape(*arguments)

    def never(*_: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, layout)

    return lax.cond(lax.optimization_barrier(jnp.array(True)), traced_once, never, *arguments)


@cache
def _cpu_options(small: bool) -> dict[str, Any]:
    # XLA's older code generator compiles in 40 % less time, but leaves logarithms and look-ups scalar.
    hurried = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    options: dict[str, Any] = hurried if small else {"xla_cpu_prefer_vector_width": 512}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}  # This release of XLA does not know the option.
    return options


def jit_wide(
    function: Callable[..., Any], is_small: Callable[..., bool] = lambda *_: False, **options: Any
) -> Callable[..., Any]:
    """`jax.jit`, with the CPU's widest vectors, which XLA leaves unused by default.

    Where `is_small` holds for the positional arguments, it saves compile time instead. Only an outermost
    compilation takes compiler options, so inside a transformation this is plain `jax.jit`.
    """
    nested = jax.jit(function, **options)

    @cache
    def outermost(small: bool) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_cpu_options(small), **options)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.core.eval_context():
            outside = get_opaque_trace_state()
        compiled = outermost(is_small(*arguments)) if get_opaque_trace_state() == outside else nested
        return compiled(*arguments, **keywords)

    return call
