"""Control over differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def forbid_gradient(value: Any, reason: str) -> Any:
    """Return the pytree `value`, and raise `TypeError(reason)` if it is being differentiated."""

    @jax.custom_jvp
    def guarded(tree: Any) -> Any:
        return tree

    def refuse(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
            raise TypeError(reason)
        return primals[0], tangents[0]

    guarded.defjvp(refuse, symbolic_zeros=True)
    return guarded(value)


def with_forward_partials(
    function: Callable[..., Any], twin: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """Make an elementwise function differentiable in every mode and order, using forward mode alone.

    Reverse mode cannot pass a loop of traced length, but it can pass a product with partial
    derivatives that were found going forwards. The arguments are arrays of one shape.
    `twin`, if given, computes the same values and is differentiated instead.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def value_and_partials(*arguments: Array) -> tuple[Any, Any]:
            def of_moving(*values: Array) -> Any:
                replaced = dict(zip(moving, values, strict=True))
                return (twin or function)(*(replaced.get(k, x) for k, x in enumerate(arguments)))

            def along(direction: Array) -> tuple[Any, Any]:
                at = [arguments[k] for k in moving]
                return jax.jvp(of_moving, at, [jnp.full_like(x, direction[k]) for k, x in enumerate(at)])

            value, partials = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
            return value, [jax.tree.map(lambda x, k=k: x[k], partials) for k in range(len(moving))]

        def chain(*partials: Array) -> Any:
            return sum(partial * tangents[k] for partial, k in zip(partials, moving, strict=True))

        value, partials = with_forward_partials(value_and_partials)(*primals)
        return value, jax.tree.map(chain, *partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
