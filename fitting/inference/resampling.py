"""The bootstrap, for any statistic of a table."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from fitting.core.float32 import resolved
from fitting.core.likelihood import random_rows
from fitting.core.report import Summarised
from fitting.core.result import ConfidenceInterval, FitResult, as_level
from fitting.inference.replicates import is_reliable, replicate, uncached
from pujax.core import display
from pujax.core.frames import column_names
from pujax.core.model import as_count, as_floats, as_key, is_traced
from pujax.core.tables import finite_table, numbered, require_column_order
from pujax.numerics import random

# Called eagerly, it would compile each time.
_split = jax.jit(random.split)


@dataclass(frozen=True, repr=False)
class BootstrapResult(Summarised):
    """The result of `bootstrap`.

    `estimate` is the statistic of the data; each leaf of `replicates` has one row per good resample.

    >>> result = bootstrap(lambda x: x.sum(1).mean(), x, key=key, n_resamples=200)
    >>> result.replicates.shape, result.reliable
    ((200,), True)
    """

    estimate: Any
    replicates: Any
    level: float
    n_failed: int

    @property
    def reliable(self) -> bool:
        """False if more than 10 % of the resamples failed. Errors and intervals are then NaN."""
        return is_reliable(len(jax.tree.leaves(self.replicates)[0]), self.n_failed)

    def _over_replicates(self, measure: Callable[[np.ndarray], Any]) -> Any:
        return jax.tree.map(
            measure if self.reliable else lambda leaf: np.full(leaf.shape[1:], np.nan)[()], self.replicates
        )

    @property
    def standard_error(self) -> Any:
        """The standard deviation of the replicates, shaped like the estimate."""
        return self._over_replicates(lambda leaf: leaf.std(0, ddof=1))

    @property
    def interval(self) -> ConfidenceInterval:
        """The percentile interval at `level`; each end is shaped like the estimate."""

        def quantile(p: float) -> Any:
            return self._over_replicates(lambda leaf: np.quantile(leaf, p, axis=0))

        return ConfidenceInterval(quantile((1 - self.level) / 2), quantile((1 + self.level) / 2))

    def summary(self) -> display.Report:
        """One line for each number in the statistic."""
        others = (jax.tree.leaves(tree) for tree in (self.standard_error, *self.interval))
        rows = [
            (
                (jax.tree_util.keystr(path, simple=True, separator=".") or "statistic")
                + (str(list(index)) if index else ""),
                *(np.asarray(leaf)[index] for leaf in (estimate, *rest)),
            )
            for (path, estimate), *rest in zip(jax.tree.leaves_with_path(self.estimate), *others, strict=True)
            for index in np.ndindex(np.shape(estimate))
        ]
        header = ("", "Estimate", "Std. error", f"{100 * self.level:g} % from", "to")
        shown, outcome = (
            (5, " and were left out") if self.reliable else (2, ", which is too many for an interval")
        )
        return display.report(
            f"Bootstrap of {len(jax.tree.leaves(self.replicates)[0]):,} resamples",
            display.Grid(header[:shown], (row[:shown] for row in rows)),
            f"Warning: {self.n_failed} more failed{outcome}." if self.n_failed else None,
        )


def bootstrap(
    statistic: Callable[..., Any],
    data: Float[Any, "rows ..."],
    *,
    key: PRNGKeyArray,
    n_resamples: int = 1000,
    level: float = 0.95,
    model: Any = None,
    mesh: Mesh | None = None,
    keep_missing: bool = False,
) -> BootstrapResult:
    """The sampling distribution of `statistic(data)`, from rows drawn with replacement.

    `statistic` takes an array like `data`, and a random key if it has a second argument. It returns a
    number, an array, a dict of them, or a `FitResult`, which stands for its parameters. It is compiled
    if JAX can trace it, and otherwise called in a loop. With `model`, a copula or `Joint`, the resamples
    are drawn from it. `mesh` spreads them over devices, with the same answer on any number.
    With `keep_missing`, NaN in `data` reaches `statistic`, which may hand it to `rank_intervals`.

    >>> bootstrap(lambda x: x.sum(1).mean(), x, key=key, n_resamples=200).interval
    """
    if not callable(statistic):
        raise ValueError(f"statistic must be a function of the data, but is {statistic!r}.")
    if is_traced((data, key, model)):
        raise ValueError(
            "bootstrap compiles its own work and reports failures, so call it outside jit and vmap."
        )
    key, count, level = as_key(key), as_count(n_resamples, "n_resamples", least=2), as_level(level)
    require_column_order(data, column_names(model), "data")
    data = numbered(data, "data")
    table = finite_table(
        data[:, None] if len(data.shape) == 1 else data, "data", min_rows=2, gaps=keep_missing
    )
    if model is not None and np.isnan(table).any():
        raise ValueError(
            "Draws of a model have no missing values, so they cannot imitate data. Leave out model."
        )
    if model is not None and (not hasattr(model, "sample") or (model.dim,) != data.shape[1:]):
        raise ValueError(
            f"model must be a copula or Joint with one axis per column of data, but is {model!r}."
        )
    values = as_floats(resolved(table, "data", data).reshape(data.shape), "data")
    own_key, resample_key = jax.random.split(key)
    takes_key = _takes_key(statistic)
    estimate = jax.device_get(_evaluate(statistic, takes_key, values, own_key))
    shared = (uncached(statistic), takes_key, values, model)
    replicates, n_failed = replicate(_resample, shared, resample_key, count, mesh, "Bootstrap")
    return BootstrapResult(estimate, replicates, level, n_failed)


def _takes_key(statistic: Callable[..., Any]) -> bool:
    try:
        arguments = inspect.signature(statistic).parameters.values()
    except ValueError:
        return False
    return sum(a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD for a in arguments) > 1


def _evaluate(statistic: Callable[..., Any], takes_key: bool, sample: Array, key: Array) -> Any:
    value = statistic(sample, key) if takes_key else statistic(sample)
    if isinstance(value, FitResult):
        value = value.nan_if_failed(value.parameters)
    if not jax.tree.leaves(value):
        raise ValueError(f"statistic must return one or more numbers, but returned {value!r}.")
    return jax.tree.map(lambda leaf: as_floats(leaf, "The result of statistic"), value)


def _resample(shared: tuple[Callable[..., Any], bool, Array, Any], key: Array) -> Any:
    statistic, takes_key, values, model = shared
    (draw_key, own_key), n = _split(key), len(values)
    sample = values[random_rows(draw_key, n, n)] if model is None else model.sample(draw_key, n)
    return _evaluate(statistic, takes_key, sample, own_key)
