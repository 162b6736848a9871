"""What partitions, copulas, margins and joint laws have in common."""

import dataclasses
import inspect
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core import display
from pujax.core.frames import as_amounts
from pujax.core.parameters import domains, holds_numbers, shape_faults
from pujax.numerics.xla.compiling import Effort, tuned_jit
from pujax.numerics.xla.sizes import shared_array

Tree = TypeVar("Tree")
# Up to this many values, compiling with less optimisation saves more time than it costs.
SMALL_WORK = 4096
# Beyond this many parts of a model, those of one kind are checked together.
_MANY_PARTS = 32
Path = tuple[str | int, ...]


class UnsupportedError(NotImplementedError, ValueError):
    """The operation does not exist for this model, or its result is not known.

    >>> try:
    ...     Comonotone(2).logpdf([0.5, 0.5])
    ... except UnsupportedError as error:
    ...     print(error)
    This Comonotone copula has no density...
    """


class DefinitionError(TypeError, ValueError):
    """A subclass lacks something, and the message says what to write."""


if TYPE_CHECKING:
    # A type checker would insist on arrays, where a constructor converts any numbers.
    class Module:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...

else:
    Module = eqx.Module


class Model(Module):
    """An immutable pytree. Every leaf is a floating-point array, so `jax.grad` accepts a whole model.

    A field holds other models, a `parameter` or a `constant`, or else it is static, as int, bool and str are.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            given = vars(cls).get(name, dataclasses.MISSING)
            if not isinstance(given, dataclasses.Field):
                if annotation in (int, bool, str, "int", "bool", "str"):
                    whole = partial(as_count, name=name, least=None) if annotation in (int, "int") else None
                    setattr(cls, name, eqx.field(static=True, default=given, converter=whole))
            elif holds_numbers(given):
                cast = partial(_as_field, name=name)
                setattr(
                    cls, name, eqx.field(converter=cast, default=given.default, metadata=dict(given.metadata))
                )

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not (
                holds_numbers(field)
                or field.metadata.get("static")
                or _only_models(getattr(self, field.name))
            ):
                raise DefinitionError(
                    f"{type(self).__name__}: the field {field.name} is not declared, so a fit would ignore "
                    f"it. Write `{field.name}: jax.Array = pujax.parameter(low=..., high=...)` to have it "
                    "fitted, `= pujax.constant()` to hold it fixed, or `= equinox.field(static=True)` if "
                    "it is no number."
                )
        _require_own_shapes(self)
        for name, domain in domains(self).items():
            value = getattr(self, name)
            if not is_traced(value) and (fault := domain.fault(np.asarray(value))):
                raise ValueError(f"{type(self).__name__}: {name} {fault}.")

    def __repr__(self) -> str:
        return display.model_text(self)

    def _repr_html_(self) -> str:
        return display.model_html(self)

    def is_valid(self) -> Array:
        """Whether this model's own fields are valid, even if traced; its parts answer for themselves."""
        inside = [domain.contains(getattr(self, name)) for name, domain in domains(self).items()]
        return jnp.all(jnp.array(inside, bool))


def _require_own_shapes(model: Model) -> None:
    for name, fault in shape_faults(model):
        raise ValueError(f"{type(model).__name__}: {name} {fault}.")


def require_single(tree: Any) -> None:
    """Refuse a batch of models, from `jax.vmap` or stacked by hand, whose leaves would broadcast."""
    if isinstance(tree, tuple | list):
        for item in tree:
            require_single(item)
    elif isinstance(tree, Model):
        _require_own_shapes(tree)
        # A user's own field may hold a batch to map over. Its parts are checked when they are called.
        kind: Any = next(kind for kind in type(tree).__mro__ if is_built_in(kind))
        require_single([getattr(tree, name, None) for name in kind.__dataclass_fields__])


def _as_field(value: Any, name: str) -> Any:
    ragged = isinstance(value, tuple) and all(isinstance(item, Array) and item.ndim for item in value)
    return value if ragged else as_floats(value, name)


def _only_models(value: Any) -> bool:
    return (
        all(map(_only_models, value)) if isinstance(value, tuple | list) else isinstance(value, Model | None)
    )


def owner(model: Module, method: str) -> type:
    """The class whose definition of `method` the model uses."""
    return next(kind for kind in type(model).__mro__ if method in vars(kind))


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("pujax.")


def require_method(model: Model, method: str, default: type, route: str, example: str) -> None:
    """`method`, or the faster `route`, must replace that of the class `default`, and no route may hide it."""
    written, fast, name = owner(model, method), owner(model, route), type(model).__name__
    if written is default and fast is default:
        raise DefinitionError(f"{name} needs the method {method}. Write `{example}`.")
    if written is not default and fast not in (default, written) and issubclass(written, fast):
        raise DefinitionError(
            f"{name} defines {method}, which the routes that it inherits from {fast.__name__} would ignore. "
            "Derive it from Copula, Margin or one of the three kinds of partition instead."
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(value: Any, name: str) -> Any:
    """A user's numbers in their own precision, with NaN for what is missing. JAX arrays stay as they are."""
    if isinstance(value, Array):
        return value
    return (
        jnp.asarray([as_numbers(item, name) for item in value])
        if is_traced(value)
        else as_amounts(value, name)
    )


def as_floats(value: Any, name: str) -> Array:
    """Numbers, lists, arrays or data frames as an array of the working precision."""
    if isinstance(value := as_numbers(value, name), Array):
        is_ready = value.dtype == jnp.result_type(float) and not jax.typeof(value).weak_type
        return value if is_ready else jnp.asarray(value, float)
    own = shared_array(value.shape, jnp.result_type(float))
    try:
        with np.errstate(over="raise"):
            own[...] = value
    except FloatingPointError:
        raise ValueError(
            f"{name} holds a number too large for {own.dtype}. Set jax_enable_x64, or change the unit."
        ) from None
    # Concrete even under jit, so that a constant is still checked at once.
    with jax.core.eval_context():
        return jax.device_put(own)


def as_count(value: Any, name: str, least: int | None = 1) -> int:
    """A whole number that sets a shape. 1e6 is accepted for 1_000_000."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array's shape, so it cannot be traced; mark it as static.")
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else None if np.ma.is_masked(value) else operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or (least is not None and count < least):
        bound = "" if least is None else f" of at least {least}"
        raise ValueError(f"{name} must be a whole number{bound}, but is {value!r}.")
    return count


def as_key(key: Any) -> Array:
    """A typed JAX key, from a typed or a raw one."""
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}.")


def host_generator(key: Any) -> np.random.Generator:
    """NumPy's generator for a user's key, for estimators that work on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def in_working_precision(tree: Tree) -> Tree:
    """Cast every leaf, for models that were built before the x64 flag changed.

    Compiled code starts here, so shapes are checked once for each program and a warm call pays nothing.
    """
    require_single(tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`tuned_jit` for a function of a model, which reaches it `in_working_precision`."""
    return tuned_jit(
        wraps(function)(lambda model, *rest: function(in_working_precision(model), *rest)), **options
    )


def _holds_data(model: Any) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(model) if hasattr(leaf, "size")) > 256


def whole_until(model: Any, is_costly: bool) -> int | None:
    """The `whole` of `in_chunks`. Each padded point costs a costly model an integral."""
    return 0 if is_costly else 1024 if _holds_data(model) else None


def effort_for(model: Any, values: int, is_costly: bool = False) -> Effort:
    """How much optimisation a call of `model` on so many values repays."""
    if values > 256 and _holds_data(model):
        return Effort.FULL
    return (
        Effort.FULL
        if values > SMALL_WORK
        else Effort.SOME
        if 2 * values > SMALL_WORK or is_costly
        else Effort.LEAST
    )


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
    parts = [part for _, part in walk(model)]
    if len(parts) > _MANY_PARTS:
        checks = [
            jax.vmap(lambda one: one.is_valid())(part).all() if stacked else part.is_valid()
            for _, part, stacked in stack_alike(parts)
        ]
    else:
        checks = [part.is_valid() for part in parts]
    valid = jnp.all(jnp.array(checks, bool))
    # A factor, unlike a mask, makes the gradient NaN as well.
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1.0, jnp.nan), result)
