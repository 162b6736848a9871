"""Sums whose length is known only at run time, yet differentiable in every mode and order.

Reverse mode cannot pass a loop of traced length. But the derivative of a sum is the sum of the derivatives,
and so is its transpose, so a primitive with those two rules can.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pujax.numerics.extrema import minimum

_sum = Primitive("sum_of_steps")
_sum.multiple_results = True


def _bind(term: Callable[[Array], Any], count: Array) -> Any:
    traced, shapes = jax.make_jaxpr(term, return_shape=True)(jnp.int32(0))
    sums = _sum.bind(count, *traced.consts, jaxpr=traced.jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), sums)


def sum_of_steps(term: Callable[[Array], Any], count: Array) -> Any:
    """The sum of the pytrees `term(step)` for step < `count`, which is at least 1."""

    def masked(step: Array) -> Any:
        # Under vmap all members take as many steps as the longest.
        return jax.tree.map(lambda x: jnp.where(step < count, x, 0.0), term(minimum(step, count - 1)))

    return _bind(masked, unvmap_max(count).astype(jnp.int32))


def _loop(count: Array, *values: Array, jaxpr: Any) -> list[Array]:
    def add(step: Array, sums: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.add, sums, jax.core.eval_jaxpr(jaxpr, values, jnp.int32(step)))

    zeros = [jnp.zeros(out.aval.shape, out.aval.dtype) for out in jaxpr.outvars]
    return jax.lax.fori_loop(jnp.int32(0), count, add, zeros)


def _with_changed(jaxpr: Any, values: Sequence[Any], step: Array, changed: dict[int, Array]) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [changed.get(k, value) for k, value in enumerate(values)], step)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any) -> tuple[Any, Any]:
    count, *values = primals
    moving = {k: change for k, change in enumerate(tangents[1:]) if not isinstance(change, ad.Zero)}

    def change(step: Array) -> list[Array]:
        term = partial(_with_changed, jaxpr, values, step)
        return jax.jvp(term, ({k: values[k] for k in moving},), (moving,))[1]

    return _sum.bind(*primals, jaxpr=jaxpr), _bind(change, count)


def _transpose(cotangents: Sequence[Any], count: Array, *values: Any, jaxpr: Any) -> list[Array | None]:
    linear = {
        k: jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype)
        for k, value in enumerate(values)
        if ad.is_undefined_primal(value)
    }
    weights = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    sums = _bind(
        lambda step: jax.linear_transpose(partial(_with_changed, jaxpr, values, step), linear)(weights)[0],
        count,
    )
    return [None, *(sums.get(k) for k in range(len(values)))]


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Any) -> tuple[Any, list[int]]:
    each = jax.vmap(partial(jax.core.eval_jaxpr, jaxpr), (list(axes[1:]), None))
    return _bind(partial(each, list(arguments[1:])), arguments[0]), [0] * len(jaxpr.outvars)


_sum.def_impl(_loop)
_sum.def_abstract_eval(lambda *_, jaxpr: [out.aval for out in jaxpr.outvars])
# In JAX 0.12 a term may hold operations that are expanded just before lowering.
_sum.to_lojax = _loop  # type: ignore[method-assign, assignment]
mlir.register_lowering(_sum, mlir.lower_fun(_loop))
ad.primitive_jvps[_sum] = _jvp
ad.primitive_transposes[_sum] = _transpose
batching.primitive_batchers[_sum] = _batch
