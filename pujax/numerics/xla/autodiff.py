"""Control over differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

# "forward" while a derivative is taken that will never be transposed, so that a loop may carry it along.
# JAX keeps a derivative with its cached trace, so the code for it is traced apart, as "staging".
_mode = jax.make_user_context("any")


def is_forward_only() -> bool:
    return _mode.value == "forward"


def hoisted(function: Callable[..., Any], *examples: Any) -> Partial:
    """A function as a pytree, whose leaves are the values that it closes over. By default it takes a step."""
    with _mode("any" if _mode.value == "any" else "staging"):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*(examples or [jnp.int32(0)]))
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def staged(values: list[Array], *arguments: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, values, *jax.tree.leaves(arguments)))

    return Partial(staged, traced.consts)


def forward_slopes(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """The value at the short vector `x`, and its derivatives on a new last axis. Call it inside `jit`."""
    with _mode("forward"):
        staged = hoisted(function, x)
        if len(x) > 1:
            values, slopes = jax.vmap(lambda t: jax.jvp(staged, (x,), (t,)), out_axes=(0, -1))(
                jnp.eye(len(x))
            )
            return jax.tree.map(lambda leaf: leaf[0], values), slopes
        value, slope = jax.jvp(staged, (x,), (jnp.ones_like(x),))
    return value, jax.tree.map(lambda leaf: leaf[..., None], slope)


def with_moving(function: Callable[[Any], Any], tree: Any, changes: Any) -> tuple[Any, Any, Any]:
    """The arguments of `jax.jvp` for those leaves of `tree` whose change is no symbolic zero."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {k: one for k, one in enumerate(jax.tree.leaves(changes)) if not isinstance(one, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return of_moving, ({k: leaves[k] for k in moving},), (moving,)


def forbid_gradient(value: Any, reason: str, order: int = 1) -> Any:
    """Return the pytree `value`, and raise `TypeError(reason)` if it is differentiated `order` times."""

    @jax.custom_jvp
    def guarded(tree: Any) -> Any:
        return tree

    def refuse(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
            return primals[0], tangents[0]
        if order == 1:
            raise TypeError(reason)
        return forbid_gradient(primals[0], reason, order - 1), tangents[0]

    guarded.defjvp(refuse, symbolic_zeros=True)
    return guarded(value)


@jax.custom_jvp
def nan_gradient_where(faults: tuple[Array, ...], x: Array) -> Array:
    """`x`, whose derivatives of order k + 1 are NaN where `faults[k]`. Traced faults cannot raise."""
    # Under `vmap` the value must be batched whenever its derivative is.
    return jnp.where(faults[0], x, x)


@nan_gradient_where.defjvp
def _nan_gradient_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    (first, *later), x = primals[0], jnp.where(primals[0][0], primals[1], primals[1])
    return nan_gradient_where(tuple(later), x) if later else x, tangents[1] * jnp.where(first, jnp.nan, 1.0)


@jax.custom_jvp
def tangent_of(x: Array) -> Array:
    """Zeros that have the derivatives of `x`, which is computed only if they are wanted."""
    return jnp.zeros_like(x)


tangent_of.defjvp(lambda primals, tangents: (tangent_of(primals[0]), tangents[0]))


def with_forward_partials(
    function: Callable[..., Any], equivalent: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """Make an elementwise function differentiable in every mode and order, using forward mode alone.

    Reverse mode cannot pass a loop of traced length, but it can pass a product with partial
    derivatives that were found going forwards. The arguments are arrays of one shape.
    `equivalent`, if given, computes the same values and is differentiated instead.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def value_and_partials(*arguments: Array) -> tuple[Any, Any]:
            def of_moving(*values: Array) -> Any:
                replaced = dict(zip(moving, values, strict=True))
                return (equivalent or function)(*(replaced.get(k, x) for k, x in enumerate(arguments)))

            def along(direction: Any) -> tuple[Any, Any]:
                at = [arguments[k] for k in moving]
                return jax.jvp(of_moving, at, [jnp.full_like(x, direction[k]) for k, x in enumerate(at)])

            if len(moving) == 1:
                value, only = along(np.ones(1))
                return value, [only]
            value, partials = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
            return value, [jax.tree.map(lambda x, k=k: x[k], partials) for k in range(len(moving))]

        def chain(*partials: Array) -> Any:
            return sum(partial * tangents[k] for partial, k in zip(partials, moving, strict=True))

        value, partials = with_forward_partials(value_and_partials)(*primals)
        return value, jax.tree.map(chain, *partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def pointwise(
    function: Callable[..., Array], model: Any, *points: Array, excused: Array, own_axes: int = 0
) -> Array:
    """The number `function(model, *point)` at `points` that broadcast, but for their last `own_axes` axes.

    For formulas that nobody guarded. Where the value is not finite or the point is `excused`, a derivative
    that is not finite counts as zero; plain reverse mode would carry it into every sum, even with no weight.
    """
    leaves, structure = jax.tree.flatten(model)
    ranks = [own_axes] * len(points) + [jnp.ndim(leaf) for leaf in leaves]
    axes = [f"({','.join(f'a{k}x{axis}' for axis in range(rank))})" for k, rank in enumerate(ranks)]

    def one(*arrays: Array) -> Array:
        return function(jax.tree.unflatten(structure, arrays[len(points) :]), *arrays[: len(points)])

    @jax.custom_jvp
    def everywhere(_: Array, *arrays: Array) -> Array:
        return jnp.vectorize(one, signature=f"{','.join(axes)}->()")(*arrays)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = [k for k, tangent in enumerate(tangents[1:]) if not isinstance(tangent, SymbolicZero)]

        def with_slopes(*arrays: Array) -> tuple[Array, ...]:
            value, slopes = jax.value_and_grad(one, moving)(*arrays)
            return value, *slopes

        signature = f"{','.join(axes)}->{','.join(['()', *(axes[k] for k in moving)])}"
        with _mode("any"):
            value, *slopes = jnp.vectorize(with_slopes, signature=signature)(*primals[1:])
        change = jnp.zeros_like(value)
        for k, slope in zip(moving, slopes, strict=True):
            own = tuple(range(value.ndim, slope.ndim))
            dropped = jnp.expand_dims(primals[0] | ~jnp.isfinite(value), own) & ~jnp.isfinite(slope)
            change += (jnp.where(dropped, 0.0, slope) * tangents[k + 1]).sum(own)
        return everywhere(*primals), change

    everywhere.defjvp(rule, symbolic_zeros=True)
    return everywhere(excused, *points, *leaves)
