"""What partitions, copulas, margins and joint laws have in common."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core import display
from pujax.core.parameters import Domain

Tree = TypeVar("Tree")
Path = tuple[str | int, ...]


class UnsupportedError(NotImplementedError, ValueError):
    """The operation does not exist for this model, or its result is not known."""


class Model(eqx.Module):
    """An immutable pytree. Every leaf is a floating-point array, so `jax.grad` accepts a whole model."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox turns each method that is looked up into a pytree, at 50 µs. Private ones need not be.
            return (object if name.startswith("_") else eqx.Module).__getattribute__(self, name)

    def _domains(self) -> dict[str, Domain]:
        """The fields that are parameters, each with its range."""
        return {}

    def _arguments(self) -> dict[str, Any]:
        """Keyword arguments from which the constructor builds this model again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _shown_arguments(self) -> dict[str, Any]:
        """What a printout shows. Tree maps put anything into the leaves, so `_arguments` may fail."""
        try:
            return self._arguments()
        except (TypeError, ValueError, AttributeError, IndexError):
            return {field.name: getattr(self, field.name, None) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return display.model_text(self)

    def _repr_html_(self) -> str:
        return display.model_html(self)

    def is_valid(self) -> Array:
        """Whether this model's own fields are valid; its parts answer for themselves."""
        inside = [domain.contains(getattr(self, name)) for name, domain in self._domains().items()]
        return jnp.all(jnp.array(inside, bool))

    def __check_init__(self) -> None:
        for name, domain in self._domains().items():
            value = getattr(self, name)
            if not is_traced(value) and (fault := domain.fault(np.asarray(value))):
                raise ValueError(f"{type(self).__name__}: {name} {fault}.")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any, name: str) -> Array:
    """Numbers, lists, arrays or data frames as an array of the working precision."""
    if isinstance(value, Array) or is_traced(value):
        return jnp.asarray(value, float)
    try:
        numbers = np.asarray(value, jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only, in rows of equal length: {error}") from None
    # Concrete even under jit, so that a constant is still checked at once.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(numbers)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number that sets a shape. 1e6 is accepted for 1_000_000."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array's shape, so it cannot be traced; mark it as static.")
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return count


def as_key(key: Any) -> Array:
    """A typed JAX key, from a typed or a raw one."""
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}.")


def in_working_precision(tree: Tree) -> Tree:
    """Cast every leaf, for models that were built before the x64 flag changed."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def walk(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Model]]:
    """Every model inside `tree`, outermost first, with the field names and indices that lead to it."""
    if isinstance(tree, Model):
        yield path, tree
        for field in dataclasses.fields(tree):
            yield from walk(getattr(tree, field.name), (*path, field.name))
    elif isinstance(tree, tuple | list):
        for index, item in enumerate(tree):
            yield from walk(item, (*path, index))


def group_alike(models: Sequence[Any], labels: Sequence[Any] | None = None) -> list[list[int]]:
    """The positions of the models, grouped by structure, shapes and label."""
    members: dict[Any, list[int]] = {}
    for index, model in enumerate(models):
        leaves, structure = jax.tree.flatten(model)
        label = None if labels is None else labels[index]
        members.setdefault((structure, tuple(map(np.shape, leaves)), label), []).append(index)
    return list(members.values())


def stack_alike(
    models: Sequence[Tree], labels: Sequence[Any] | None = None
) -> list[tuple[list[int], Tree, bool]]:
    """Group models of one structure and label, so that each group is compiled once and mapped.

    A group is its members' positions, one model, and whether that model's leaves have a leading member axis.
    """
    groups = []
    for indices in group_alike(models, labels):
        alike = [models[index] for index in indices]
        stacked = len(alike) > 1 and bool(jax.tree.leaves(alike[0]))
        groups.append(
            (indices, jax.tree.map(lambda *xs: jnp.stack(xs), *alike) if stacked else alike[0], stacked)
        )
    return groups


def nan_unless_valid(model: Any, result: Tree) -> Tree:
    """Traced parameters cannot raise, so an invalid one turns the whole result into NaN."""
    valid = jnp.all(jnp.array([part.is_valid() for _, part in walk(model)], bool))
    # A factor, unlike a mask, makes the gradient NaN as well.
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1.0, jnp.nan), result)
