"""The parameters of any nested model, by name and as one unconstrained vector."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.domains import REAL, Domain, Interval, Simplex
from pujax.core.model import Model, Path, as_floats, in_working_precision, is_traced, nan_unless_valid, walk
from pujax.core.parameters import domains as own_domains
from pujax.core.partition import Partition
from pujax.generic.copula import Copula
from pujax.numerics.probability import float_info
from pujax.numerics.xla.fusion import once

Fixed = str | Iterable[str] | Mapping[str, Any] | None

# Beyond this size a free coordinate may be on its way to the edge of its domain.
FAR = 4.0


def follow(tree: Any, path: Path) -> Any:
    return functools.reduce(lambda at, key: at[key] if isinstance(key, int) else getattr(at, key), path, tree)


def replace(model: Any, values: Mapping[Path, Array]) -> Any:
    """`model` with new values at the given paths, unchecked."""
    if not values:
        return model
    # Fresh leaves, because one object may sit at several paths, as in `[Gamma(2.0)] * 2`.
    model = jax.tree.map(lambda leaf: leaf, model)
    return eqx.tree_at(lambda tree: [follow(tree, path) for path in values], model, list(values.values()))


def domains(model: Any) -> dict[Path, Domain]:
    """Every parameter in `model`, which may also be a tuple of models."""
    return {(*path, name): domain for path, part in walk(model) for name, domain in own_domains(part).items()}


def names(model: Any) -> dict[Path, str]:
    """The plain name of each parameter where that is unique, and otherwise its dotted path."""
    paths = list(domains(model))
    plain = [path[-1] for path in paths]
    return {path: str(path[-1]) if plain.count(path[-1]) == 1 else ".".join(map(str, path)) for path in paths}


def _matches(name: str, path: Path) -> bool:
    return f".{re.sub(r'[][.]+', '.', name).strip('.')}." in f".{'.'.join(map(str, path))}."


def _hold(model: Any, fixed: Fixed) -> tuple[Any, set[Path]]:
    """The paths that `fixed` names, and the model with any values that it gives them."""
    wanted = [] if fixed is None else list(fixed) if isinstance(fixed, Iterable) else [fixed]
    known, held, values = domains(model), set(), {}
    fields = [(*path, field.name) for path, part in walk(model) for field in dataclasses.fields(part)]
    for name in [fixed] if isinstance(fixed, str) else wanted:
        found = [path for path in known if isinstance(name, str) and _matches(name, path)]
        constant = isinstance(name, str) and any(_matches(name, path) for path in fields)
        if not found and (isinstance(fixed, Mapping) or not constant):
            raise ValueError(
                f"fixed names {name!r}, which is no parameter of this model. "
                f"Its parameters are: {', '.join(names(model).values()) or 'none'}."
            )
        held.update(found)
        for path in found if isinstance(fixed, Mapping) else ():
            values[path] = _checked(fixed[name], name, known[path], follow(model, path))  # type: ignore[index]
    return replace(model, values), held


def _checked(given: Any, name: str, domain: Domain, current: Array) -> Array:
    value = as_floats(given, f"fixed[{name!r}]")
    if value.ndim == 0 and current.shape == (2, 2):
        value = jnp.where(np.eye(2, dtype=bool), 1.0, value)
    if value.shape != current.shape:
        raise ValueError(f"fixed[{name!r}] must have shape {current.shape}, but has shape {value.shape}.")
    if not is_traced(value) and (fault := domain.fault(np.asarray(value))):
        raise ValueError(f"fixed[{name!r}] {fault}.")
    return value


class _Chart(NamedTuple):
    """Coordinates for one parameter, in which a step of 1 is a large but sensible change."""

    path: Path
    domain: Domain
    shape: tuple[int, ...]
    origin: Any = 0.0
    unit: Any = 1.0

    def to_value(self, free: Array) -> Array:
        # The likelihood is flat past the limit, so a runaway parameter stops while the others go on.
        limit = 16.0 if float_info().bits == 64 else 11.0
        free = free.reshape(self.shape)
        if isinstance(self.domain, Interval | Simplex):
            free = jnp.clip(free, -limit, limit)
        return self.domain.constrain(
            self.origin + self.unit * (jnp.sinh(free) if self.domain == REAL else free)
        )

    def to_free(self, value: Array) -> Array:
        free = (self.domain.unconstrain(value) - self.origin) / self.unit
        return (jnp.arcsinh(free) if self.domain == REAL else free).ravel()

    def to_start(self, value: Array) -> Array:
        """As `to_free`, but off the boundary and the plateau beside it, where no gradient leads away."""
        if isinstance(self.domain, Simplex):
            return self.to_free(jnp.maximum(value, 0.01 / len(value)))
        free = self.to_free(value)
        if isinstance(self.domain, Interval):
            return jnp.clip(free, -7.0 if self.domain == REAL else -FAR, 7.0)
        return jnp.where(self.domain.contains(self.to_value(free)) & jnp.isfinite(free).all(), free, 0.0)


class Parameters(eqx.Module):
    """The free parameters of `model`, which may be a tuple of models. It is a pytree.

    Each entry of `fixed` is a plain name ("df"), a dotted path ("copulas.0.theta") or a part of one
    ("driver"). A mapping sets the values as well.
    """

    template: Any
    paths: tuple[Path, ...] = eqx.field(static=True)

    def __init__(self, model: Any, fixed: Fixed = None) -> None:
        self.template, held = _hold(model, fixed)
        self.paths = tuple(path for path in domains(model) if path not in held)

    @property
    def size(self) -> int:
        """The number of degrees of freedom."""
        return sum(math.prod(shape) for shape in self._shapes().values())

    @property
    def held(self) -> list[str]:
        """The dotted paths of the parameters that are not free."""
        return [".".join(map(str, path)) for path in domains(self.template) if path not in self.paths]

    def without(self, name: str) -> "Parameters":
        """These parameters with one more name held."""
        return Parameters(self.template, [*self.held, name])

    def start(self) -> Array:
        """The free vector of the template, moved inside if it is on the edge of its domain."""
        parts = [
            chart.to_start(jnp.asarray(follow(self.template, chart.path), float)) for chart in self._charts()
        ]
        return nan_unless_valid(self.template, jnp.concatenate([jnp.zeros(0), *parts]))

    def model(self, free: Array) -> Any:
        """The template with its free parameters taken from the vector `free`."""
        return replace(in_working_precision(self.template), self.values(free))

    def values(self, free: Array) -> dict[Path, Array]:
        """The free parameters on their natural scale."""
        spans = self.spans()
        return {chart.path: once(chart.to_value(free[spans[chart.path]])) for chart in self._charts()}

    def spans(self) -> dict[Path, slice]:
        """Where each parameter sits in the free vector."""
        sizes = [math.prod(shape) for shape in self._shapes().values()]
        ends = np.cumsum(sizes, dtype=int).tolist()
        return {path: slice(end - size, end) for path, size, end in zip(self.paths, sizes, ends, strict=True)}

    def _shapes(self) -> dict[Path, tuple[int, ...]]:
        known = domains(self.template)
        return {path: _free_shape(known[path], follow(self.template, path)) for path in self.paths}

    def _charts(self) -> Iterator[_Chart]:
        known = domains(self.template)
        for path, shape in self._shapes().items():
            owner = follow(self.template, path[:-1])
            if isinstance(owner, Copula | Partition):
                yield _Chart(path, known[path], shape)
            else:
                yield _margin_chart(in_working_precision(owner), path, known[path], shape)


def _free_shape(domain: Domain, value: Array) -> tuple[int, ...]:
    return value.shape if isinstance(domain, Interval) else jax.eval_shape(domain.unconstrain, value).shape


def _margin_chart(margin: Model, path: Path, domain: Domain, shape: tuple[int, ...]) -> _Chart:
    """Margins carry the data's units, so they move relative to their start, and a location by its scale."""
    origin = domain.unconstrain(getattr(margin, str(path[-1])))
    is_location = path[-1] in ("loc", "mu")
    unit = getattr(margin, "scale", getattr(margin, "sigma", 1.0)) if is_location else 1.0
    return _Chart(path, domain, shape, jnp.nan_to_num(origin, posinf=FAR, neginf=-FAR), unit)
