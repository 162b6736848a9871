"""A user's function as a pytree, so that a fit can be compiled and differentiated through it."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from pujax import UnsupportedError


def _bytes(value: Any) -> bytes:
    is_key = isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _inner_constants(part: Any) -> Iterator[bytes]:
    """The arrays that a nested `jit` or loop holds, which the text of a program leaves out."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _inner_constants(item)
    elif isinstance(part, Literal):
        yield _bytes(part.val)
    elif hasattr(part, "eqns"):
        yield from map(_bytes, getattr(part, "consts", ()))
        yield from _inner_constants([[*eqn.invars, *eqn.params.values()] for eqn in part.eqns])


class _Program:
    """Equal for the same function with the same trace, so a changed global is never served stale."""

    def __init__(self, function: Callable[..., Any], jaxpr: Any, structure: Any) -> None:
        self.function, self.jaxpr, self.structure = function, jaxpr, structure
        self._identity = id(function), str(jaxpr), structure, tuple(_inner_constants(jaxpr))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity[:2])

    def __reduce__(self) -> tuple[Any, ...]:
        """A lambda cannot be pickled, and the rest of a result should survive it."""
        return _Program, (None, None, None)


class Staged(eqx.Module):
    """Its leaves are the arrays that the function closes over."""

    program: _Program = eqx.field(static=True)
    constants: list[Array]

    def __call__(self, *arguments: Any) -> Any:
        if self.program.jaxpr is None:
            raise UnsupportedError(
                "This needs a function of yours that was left out when the result was pickled. "
                "Take the standard errors before you pickle it."
            )
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.structure, leaves)


def stage(function: Any, name: str, check: Callable[[Any], Any], *examples: Any, adapt: Any = None) -> Staged:
    """`check(function(*examples))`, traced now. `adapt` turns the examples into the function's arguments."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, but is {function!r}.")

    def checked(*arguments: Any) -> Any:
        return check(function(*(adapt(*arguments) if adapt else arguments)))

    traced, shapes = jax.make_jaxpr(checked, return_shape=True)(*examples)
    return Staged(_Program(function, traced.jaxpr, jax.tree.structure(shapes)), list(traced.consts))


def stage_number(function: Any, name: str, example: Any, adapt: Any = None) -> Staged | None:
    """An optional function from a model to one number."""

    def one_number(value: Any) -> Array:
        if not isinstance(value, int | float) and getattr(value, "shape", None) != ():
            got = f"shape {value.shape}" if hasattr(value, "shape") else repr(value)
            raise ValueError(f"{name} must return one number, but returned {got}.")
        return jax.numpy.asarray(value, float)

    return None if function is None else stage(function, name, one_number, example, adapt=adapt)
