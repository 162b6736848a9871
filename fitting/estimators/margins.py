"""A margin for each column of a table."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from fitting.estimators.margin_estimators import ESTIMATORS, NoEstimateError, chance_of_negative
from pujax.core.model import is_traced
from pujax.core.tables import column_names, describe_column, varying_table
from pujax.margins import Margin

FAMILIES = tuple(ESTIMATORS)
# For positive data, "auto" passes over a fit that is negative more often than this.
_MOST_NEGATIVE = 0.01
_ALIASES = {
    "student-t": "t",
    "studentt": "t",
    "student": "t",
    "log-normal": "lognormal",
    "gpd": "empirical-pareto",
}


@jax.tree_util.register_pytree_node_class
class NamedMargins(tuple[Margin, ...]):
    """A tuple of margins that hands the table's column names on to `Joint`."""

    columns: tuple[str, ...] | None

    def __new__(cls, margins: Iterable[Margin], columns: tuple[str, ...] | None = None) -> "NamedMargins":
        named = super().__new__(cls, margins)
        named.columns = columns
        return named

    def tree_flatten(self) -> tuple[tuple[Margin, ...], tuple[str, ...] | None]:
        return tuple(self), self.columns

    @classmethod
    def tree_unflatten(cls, columns: tuple[str, ...] | None, margins: Iterable[Margin]) -> "NamedMargins":
        return cls(margins, columns)


def fit_margins(x: Any, family: str | Sequence[str] = "auto", *, tail_fraction: float = 0.1) -> NamedMargins:
    """One fitted margin per column of `x`, ready for `pujax.Joint`.

    `family` is one name, or one per column: "lognormal", "normal", "gamma", "weibull", "pareto", "t",
    "empirical", "empirical-pareto", or "auto" for the lowest AIC among the first six. Estimates are by
    maximum likelihood, except that normal and lognormal variances divide by n − 1, as in Pfeifer et
    al. (2019). "empirical-pareto" fits its tail to the largest `tail_fraction` of each column.

    >>> margins = fit_margins(pujax.datasets.storm_flood(), "lognormal")
    """
    values = varying_table(x, "x")
    names = (
        [family] * values.shape[1] if isinstance(family, str) or not isinstance(family, Iterable) else family
    )
    families = [standard_name(name) for name in names]
    if len(families) != values.shape[1]:
        raise ValueError(
            f"family must be one name, or one per column ({values.shape[1]}), but has {len(families)} names."
        )
    if not 0 < tail_fraction < 1:
        raise ValueError(f"tail_fraction must lie in (0, 1), but is {tail_fraction!r}.")
    margins = []
    for index, name in enumerate(families):
        column = values[:, index]
        try:
            margins.append(_best(column) if name == "auto" else _fit(column, name, tail_fraction))
        except NoEstimateError as error:
            raise ValueError(
                f"Cannot fit the {name} margin to {describe_column(x, index)} of x: {error}"
            ) from None
    return NamedMargins(margins, column_names(x))


def standard_name(name: Any) -> str:
    spelled = str(name).lower().replace("_", "-")
    spelled = _ALIASES.get(spelled, spelled)
    if spelled not in (*FAMILIES, "auto"):
        raise ValueError(f"family must be one of {', '.join(FAMILIES)} or auto, but is {name!r}.")
    return spelled


def _require_concrete(column: Any) -> None:
    if is_traced(column):
        traceable = ", ".join(name for name, estimator in ESTIMATORS.items() if estimator.traceable)
        raise NoEstimateError(
            f"under jit or vmap, the families are {traceable}. Fit outside the transformation."
        )


def _fit(column: Any, family: str, tail_fraction: float) -> Margin:
    estimator = ESTIMATORS[family]
    if not estimator.traceable:
        _require_concrete(column)
    if estimator.positive and not is_traced(column) and (rows := np.flatnonzero(column <= 0)).size:
        raise NoEstimateError(
            f"it needs positive losses, but row {rows[0]} (counting from 0) is {column[rows[0]]:g}. "
            "Use the empirical, empirical-pareto, normal or t margin."
        )
    options = {"tail_fraction": tail_fraction} if family == "empirical-pareto" else {}
    return estimator.fit(column, **options).margin


def _best(column: np.ndarray) -> Margin:
    """The lowest AIC among the families that have a density and admit these data."""
    _require_concrete(column)
    candidates = []
    for estimator in ESTIMATORS.values():
        if estimator.n_parameters and not (estimator.positive and column.min() <= 0):
            try:
                margin, loglik = estimator.fit(column)
            except NoEstimateError:
                continue
            if column.min() > 0 and chance_of_negative(margin) > _MOST_NEGATIVE:
                continue
            candidates.append((2 * estimator.n_parameters - 2 * loglik, margin))
    return min(candidates, key=lambda candidate: candidate[0])[1]
