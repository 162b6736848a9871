"""How a model declares its fields, and how they are read back."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from pujax.core.domains import Correlation, Domain, Interval, Simplex, wrong_shape

_CONSTRAINTS = {"simplex": Simplex(), "correlation": Correlation()}


def parameter(
    low: float | None = None,
    high: float | None = None,
    *,
    exclude: Literal["low", "high", "both"] | None = None,
    shape: tuple[int, ...] | None = None,
    constraint: str | Domain | Callable[[Any], Domain] | None = None,
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a field that `fitting.fit` estimates: a number, or an array, in [low, high].

    `exclude` leaves out one bound or both, and `shape` insists on a shape. In place of bounds, `constraint`
    may be "simplex", for weights that sum to 1, or "correlation", for a correlation matrix. The one
    declaration gives the constructor's errors, NaN for traced values, and the fitter's free coordinates.

    >>> class Scaled(Copula):
    ...     rate: jax.Array = parameter(low=0.0, exclude="low")
    """
    if constraint is None:
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        if not low < high or exclude not in (None, "low", "high", "both"):
            raise ValueError(
                f'parameter needs low < high, and "low", "high" or "both" to exclude, but has low={low:g}, '
                f"high={high:g} and exclude={exclude!r}."
            )
        ends = {"low": low, "high": high}
        closed = [math.isfinite(end) and exclude not in (side, "both") for side, end in ends.items()]
        constraint = Interval(low, high, closed[0], closed[1], shape)
    elif (low, high) != (None, None) or (isinstance(constraint, str) and constraint not in _CONSTRAINTS):
        raise ValueError('parameter takes either bounds or a constraint, "simplex" or "correlation".')
    domain = _CONSTRAINTS[constraint] if isinstance(constraint, str) else constraint
    return dataclasses.field(default=default, metadata={"domain": domain})


def constant(*, ndim: int | Callable[[Any], int] | None = None) -> Any:
    """Declare a field of numbers that `fitting.fit` leaves alone, such as data.

    `ndim` insists on a number of axes, so that a batch of models cannot pass for one.

    >>> class Kernels(FinitePartition):
    ...     centres: jax.Array = constant()
    """
    return dataclasses.field(metadata={"domain": None, "ndim": ndim})


def holds_numbers(field: dataclasses.Field) -> bool:
    """Whether `parameter` or `constant` declared this field."""
    return "domain" in field.metadata


def domains(model: Any) -> dict[str, Domain]:
    """The range of each of a model's own parameters."""
    declared = {field.name: field.metadata.get("domain") for field in dataclasses.fields(model)}
    return {name: one(model) if callable(one) else one for name, one in declared.items() if one}


def shape_faults(model: Any) -> Iterator[tuple[str, str]]:
    """The model's own fields that lack their declared shape, and why. It works for traced values too."""
    for name, domain in domains(model).items():
        if fault := domain.shape_fault(np.shape(getattr(model, name))):
            yield name, fault
    for field in dataclasses.fields(model):
        if (declared := field.metadata.get("ndim")) is not None:
            ndim = declared(model) if callable(declared) else declared
            if len(shape := np.shape(getattr(model, field.name))) != ndim:
                yield field.name, wrong_shape(f"be {ndim}-dimensional", shape)


def arguments(model: Any) -> dict[str, Any]:
    """The constructor's arguments, read from the attributes of their names. Unset options are left out."""
    wanted = inspect.signature(type(model)).parameters.values()
    found = ((one, getattr(model, one.name)) for one in wanted)
    return {one.name: value for one, value in found if not (is_optional(one) and value is one.default)}


def is_optional(argument: inspect.Parameter) -> bool:
    return argument.default is None or argument.default is False
