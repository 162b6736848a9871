"""The parameters of any nested model, by name and as one unconstrained vector."""

import dataclasses
import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.solution import Tolerances
from pujax.core.domains import Correlation, Domain, Interval, Logits, Simplex
from pujax.core.model import (
    Model,
    Path,
    as_floats,
    in_working_precision,
    is_traced,
    nan_unless_valid,
    require_single,
    walk,
)
from pujax.core.parameters import domains as own_domains
from pujax.margins import Margin
from pujax.numerics.extrema import clip, maximum
from pujax.numerics.probability import float_info
from pujax.numerics.scaling import outer
from pujax.numerics.xla.compiling import small_jit

Fixed = str | Iterable[str | Path] | Mapping[str, Any] | None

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
    counts = Counter(path[-1] for path in paths)
    return {path: str(path[-1]) if counts[path[-1]] == 1 else ".".join(map(str, path)) for path in paths}


def by_label(model: Any) -> dict[str, tuple[Path, Domain]]:
    known = domains(model)
    return {name: (path, known[path]) for path, name in names(model).items()}


def matches(name: Any, path: Path) -> bool:
    """A string matches anywhere in the path, and a path only from the root."""
    if not isinstance(name, str):
        return isinstance(name, tuple) and path[: len(name)] == name
    return f".{re.sub(r'[][.]+', '.', name).strip('.')}." in f".{'.'.join(map(str, path))}."


def _hold(model: Any, fixed: Fixed) -> tuple[Any, set[Path]]:
    """The paths that `fixed` names, and the model with any values that it gives them."""
    wanted = [] if fixed is None else list(fixed) if isinstance(fixed, Iterable) else [fixed]
    known, held, values = domains(model), set(), {}
    fields = [(*path, field.name) for path, part in walk(model) for field in dataclasses.fields(part)]
    for name in [fixed] if isinstance(fixed, str) else wanted:
        found = [path for path in known if matches(name, path)]
        constant = any(matches(name, path) for path in fields)
        if not found and (isinstance(fixed, Mapping) or not constant):
            raise ValueError(
                f"fixed names {name!r}, which is no parameter of this model. "
                f"Its parameters are: {', '.join(names(model).values()) or 'none'}."
            )
        held.update(found)
        for path in found if isinstance(fixed, Mapping) else ():
            values[path] = _checked(fixed[name], name, known[path], follow(model, path))  # type: ignore[index]
    return replace(model, values), held


def _checked(given: Any, name: Any, domain: Domain, current: Array) -> Array:
    value = as_floats(given, f"fixed[{name!r}]")
    if value.ndim == 0 and current.shape == (2, 2) and isinstance(domain, Correlation):
        value = jnp.where(np.eye(2, dtype=bool), 1.0, value)
    if value.shape != current.shape:
        raise ValueError(f"fixed[{name!r}] must have shape {current.shape}, but has shape {value.shape}.")
    if not is_traced(value) and (fault := domain.fault(np.asarray(value))):
        raise ValueError(f"fixed[{name!r}] {fault}.")
    return value


def _is_real(domain: Domain) -> bool:
    return isinstance(domain, Interval) and math.isinf(domain.low) and math.isinf(domain.high)


def limit() -> float:
    """The likelihood is flat past it, so a runaway parameter stops while the others go on."""
    return 16.0 if float_info().bits == 64 else 11.0


@dataclasses.dataclass
class Chart:
    """Coordinates for one parameter, in which a step of 1 is a large but sensible change."""

    domain: Domain
    shape: tuple[int, ...]
    origin: Any = 0.0
    unit: Any = 1.0

    def to_value(self, free: Array) -> Array:
        free = free.reshape(self.shape)
        if isinstance(self.domain, Simplex):
            # The limit is on each weight's ratio to the largest, so a vanishing one leaves the others alone.
            logs = jnp.append(self.origin + self.unit * free, 0.0)
            return jax.nn.softmax(maximum(logs, logs.max() - limit()))
        if isinstance(self.domain, Interval | Correlation):
            free = clip(free, -limit(), limit())
        value = self.domain.constrain(
            self.origin + self.unit * (jnp.sinh(free) if _is_real(self.domain) else free)
        )
        if isinstance(self.domain, Correlation) and len(value) > 2:
            # Several large coordinates together would make it singular to rounding.
            return value * np.where(np.eye(len(value)), 1.0, 1 - 8 * len(value) * float(float_info().eps))
        return value

    def to_free(self, value: Array) -> Array:
        free = (self.domain.unconstrain(value) - self.origin) / self.unit
        return (jnp.arcsinh(free) if _is_real(self.domain) else free).ravel()

    def to_start(self, value: Array) -> Array:
        """As `to_free`, but off the boundary and the plateau beside it, where no gradient leads away."""
        if isinstance(self.domain, Simplex):
            return self.to_free(maximum(value, 0.01 / len(value)))
        free = self.to_free(value)
        if isinstance(self.domain, Interval):
            return clip(free, -7.0 if _is_real(self.domain) else -FAR, 7.0)
        return jnp.where(self.domain.contains(self.to_value(free)) & jnp.isfinite(free).all(), free, 0.0)


class _PlainLogits(Chart):
    def to_value(self, free: Array) -> Array:
        return free.reshape(self.shape)

    def to_free(self, value: Array) -> Array:
        return value.ravel()

    def to_start(self, value: Array) -> Array:
        return value.ravel()


class Parameters(eqx.Module):
    """The free parameters of `model`, which may be a tuple of models. It is a pytree.

    Each entry of `fixed` is a plain name ("df"), a dotted path ("copulas.0.theta") or a part of one
    ("driver"). A mapping sets the values as well.
    """

    template: Any
    units: list[Any]
    paths: tuple[Path, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, model: Any, fixed: Fixed = None) -> None:
        require_single(model)
        self.template, held = _hold(model, fixed)
        free = {path: domain for path, domain in domains(model).items() if path not in held}
        self.paths = tuple(free)
        self.shapes = tuple(_free_shape(domain, follow(model, path)) for path, domain in free.items())
        self.units = [_unit(self.template, path) for path in self.paths]

    @property
    def size(self) -> int:
        """The length of the free vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def matrices(self) -> list[Path]:
        """The paths of the free logits."""
        known = domains(self.template)
        return [path for path in self.paths if isinstance(known[path], Logits)]

    @property
    def logits(self) -> np.ndarray:
        """Which coordinates belong to a matrix."""
        matrices = self.matrices
        return np.repeat([path in matrices for path in self.paths], list(map(math.prod, self.shapes))) > 0

    @property
    def tables(self) -> np.ndarray:
        """Which coordinates belong to logits, or to a correlation matrix of more than one pair."""
        known, sizes = domains(self.template), list(map(math.prod, self.shapes))
        flags = [isinstance(known[path], Logits | Correlation) for path in self.paths]
        return np.repeat(np.multiply(flags, sizes) > 1, sizes)

    def has_free_pairs(self, dim: int) -> bool:
        """Whether each pair of `dim` columns has parameters of its own."""
        return bool(self.tables.any()) or (dim == 2 and any("margins" not in path for path in self.paths))

    def degrees_of_freedom(self, model: Any = None) -> Any:
        """A matrix has the entries that its margins leave free: in `model`, those of cells with mass."""
        count: Any = self.size
        for path in self.matrices:
            sizes = follow(self.template, path).shape
            count -= math.prod(sizes)
            if model is not None:
                margins = follow(model, path[:-1]).block_margins()
                sizes = [(margin > 64 * float_info().eps).sum() for margin in margins]
            count += math.prod(sizes) - sum(sizes) + len(sizes) - 1
        return count

    def sparseness(self, model: Any) -> Array:
        """The divergence of independence from each matrix, which grows without limit as a cell empties."""
        owners = [follow(model, path[:-1]) for path in self.matrices]
        return -jnp.stack([(outer(one.block_margins()) * one.scaled_logits()).sum() for one in owners]).sum()

    @property
    def held(self) -> list[Path]:
        """The parameters that are not free, in a form that `fixed` takes."""
        return [path for path in domains(self.template) if path not in self.paths]

    @small_jit
    def start(self) -> Array:
        """The free vector of the template, moved inside if it is on the edge of its domain."""
        return self._joined(lambda chart, value: chart.to_start(value))

    @small_jit
    def current(self) -> Array:
        """As `start`, but only a parameter that is on the very edge is moved."""

        def nearest(chart: Chart, value: Array) -> Array:
            free = chart.to_free(value)
            return jnp.where(jnp.isfinite(free).all(), free, chart.to_start(value))

        return self._joined(nearest)

    def _joined(self, to_free: Callable[[Chart, Array], Array]) -> Array:
        model = in_working_precision(self.template)
        parts = [
            jnp.zeros(0),
            *(to_free(chart, follow(model, path)) for path, chart in self.charts().items()),
        ]
        return nan_unless_valid(model, jnp.concatenate(parts))

    def model(self, free: Array) -> Any:
        """The template with its free parameters taken from the vector `free`."""
        return replace(in_working_precision(self.template), self.values(free))

    def values(self, free: Array) -> dict[Path, Array]:
        """The free parameters on their natural scale."""
        spans = self.spans()
        return {path: chart.to_value(free[spans[path]]) for path, chart in self.charts().items()}

    def by_name(self, model: Any, free: Array, at_edge: Array) -> dict[str, Any]:
        """The `estimates` and `at_edge` of a result, named as in `model`, which has the template's paths."""
        labels = names(model)
        return {
            "estimates": {labels[path]: value for path, value in self.values(free).items()},
            "at_edge": {labels[path]: at_edge[span].any() for path, span in self.spans().items()},
        }

    @small_jit
    def vanished(self, free: Array) -> Array:
        """The coordinates of weights next to 0. The largest stands in for the last, which has none."""
        known, values, found = domains(self.template), self.values(free), jnp.zeros(free.shape, bool)
        for path, span in self.spans().items():
            if isinstance(known[path], Simplex):
                small, weights = values[path] < Tolerances.default().gradient ** 0.5, values[path][:-1]
                is_largest = jnp.arange(len(weights)) == jnp.argmax(values[path])
                found = found.at[span].set(small[:-1] | (small[-1] & is_largest))
        return found

    def spans(self) -> dict[Path, slice]:
        """Where each parameter sits in the free vector."""
        sizes = list(map(math.prod, self.shapes))
        ends = np.cumsum(sizes, dtype=int).tolist()
        return {path: slice(end - size, end) for path, size, end in zip(self.paths, sizes, ends, strict=True)}

    def charts(self) -> dict[Path, Chart]:
        known, charts = domains(self.template), dict[Path, Chart]()
        for path, shape, unit in zip(self.paths, self.shapes, self.units, strict=True):
            if isinstance(known[path], Logits):
                charts[path] = _PlainLogits(known[path], shape)
            elif unit is None:
                charts[path] = Chart(known[path], shape)
            else:
                origin = known[path].unconstrain(jnp.asarray(follow(self.template, path), float))
                charts[path] = Chart(
                    known[path], shape, jnp.nan_to_num(origin, posinf=FAR, neginf=-FAR), unit
                )
        return charts


def _free_shape(domain: Domain, value: Array) -> tuple[int, ...]:
    return value.shape if isinstance(domain, Interval) else jax.eval_shape(domain.unconstrain, value).shape


def _unit(model: Any, path: Path) -> Any:
    """Margins carry the data's units, so they move relative to their start. Other models have `None`."""
    owner, name = follow(model, path[:-1]), path[-1]
    if not isinstance(owner, Margin):
        return None
    return _real_unit(owner, name) if _is_real(domains(owner)[name,]) else np.float32(1.0)


@functools.partial(small_jit, static_argnums=1)
def _real_unit(margin: Margin, name: str) -> Array:
    """The change of a parameter that moves some quantile of the margin by about a standard deviation."""
    margin = jax.lax.stop_gradient(in_working_precision(margin))
    levels = np.array([NormalDist().cdf(z) for z in range(-2, 3)])

    def quantiles(value: Array) -> tuple[Array, Array]:
        return (replace(margin, {(name,): value}).ppf(levels),) * 2

    slopes, points = jax.jacfwd(quantiles, has_aux=True)(getattr(margin, name))
    unit = jnp.abs(jnp.gradient(points) / jnp.moveaxis(slopes, 0, -1)).min(-1)  # type: ignore[operator]
    return jnp.where((unit > 0) & (unit < math.inf), unit, 1.0)


def unconstrain(model: Any, fixed: Fixed = None) -> tuple[Array, Callable[[Any], Any]]:
    """A flat real vector `theta`, and a pure function `rebuild` from any such vector to a valid model.

    `rebuild(theta)` is `model`, except that a parameter on the edge of its range is moved inside. `model` is
    a copula, partition, margin or `Joint`, or a tuple of them. `fixed` is as for `fit`.

    >>> theta, rebuild = unconstrain(pujax.Mixture([pujax.Clayton(2.0), pujax.Gumbel(2.0)], [0.5, 0.5]))
    >>> jax.grad(lambda theta: rebuild(theta).logpdf(u).sum())(theta).shape
    (3,)
    """
    if not all(isinstance(one, Model) for one in (model if isinstance(model, tuple | list) else [model])):
        raise ValueError(f"model must be a copula, partition, margin or Joint, but is {model!r}.")
    parameters = Parameters(model, fixed)
    return parameters.current(), jax.tree_util.Partial(_rebuild, parameters)


def _rebuild(parameters: Parameters, theta: Any) -> Any:
    free = as_floats(theta, "theta")
    if free.shape != (parameters.size,):
        raise ValueError(
            f"theta must have shape ({parameters.size},), but has shape {free.shape}. For a batch, use vmap."
        )
    if not is_traced(free) and np.isnan(free).any():
        raise ValueError(f"theta must hold numbers, but its entry {np.isnan(free).argmax()} is NaN.")
    return model_at(parameters, free)


model_at = small_jit(Parameters.model)
