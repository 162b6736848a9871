"""A margin for each column of a table."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from fitting.core.likelihood import Likelihood, Rows
from fitting.core.parameters import Parameters, domains
from fitting.core.solution import Status
from fitting.estimators.margin_estimators import ESTIMATORS, WITH_DENSITY, NoEstimateError
from fitting.estimators.maximum_likelihood import maximize
from pujax.core.model import as_floats, is_traced
from pujax.core.tables import column_names, describe_column, require_column_order, varying_table
from pujax.margins import Margin

FAMILIES = tuple(ESTIMATORS)
# For positive data, "auto" passes over a fit that is negative more often than this.
_MOST_NEGATIVE = 0.01
_ALIASES = {"log-normal": "lognormal", "gpd": "empirical-pareto"}
_ALIASES |= dict.fromkeys(["student-t", "studentt", "student"], "t")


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


def fit_margins(
    x: Any, family: str | Margin | Sequence[str | Margin] = "auto", *, tail_fraction: float = 0.1
) -> NamedMargins:
    """One fitted margin per column of `x`, ready for `pujax.Joint`.

    `family` is one name, or one per column: "lognormal", "normal", "gamma", "weibull", "pareto", "t",
    "empirical", "empirical-pareto", or "auto" for the lowest AIC among the first six. Estimates are by
    maximum likelihood, except that normal and lognormal variances divide by n − 1, as in Pfeifer et
    al. (2019). "empirical-pareto" fits its tail to the largest `tail_fraction` of each column.
    In place of a name, any margin with a density, your own too, is the start of a maximum-likelihood fit.

    >>> margins = fit_margins(losses, "lognormal")
    """
    values = varying_table(x, "x")
    require_column_order(family, column_names(x), "family", "the data's")
    several = isinstance(family, Iterable) and not isinstance(family, str)
    given: Any = family if several else [family] * values.shape[1]
    families = [one if isinstance(one, Margin) else standard_name(one) for one in given]
    if len(families) != values.shape[1]:
        raise ValueError(
            f"family must be one name, or one per column ({values.shape[1]}), but has {len(families)} names."
        )
    if not 0 < tail_fraction < 1:
        raise ValueError(f"tail_fraction must lie in (0, 1), but is {tail_fraction!r}.")
    margins = []
    for index, one in enumerate(families):
        try:
            margins.append(_fit(values[:, index], one, tail_fraction))
        except NoEstimateError as error:
            name = one if isinstance(one, str) else type(one).__name__
            raise ValueError(
                f"Cannot fit the {name} margin to {describe_column(x, index)}: {error}"
            ) from None
    return NamedMargins(margins, column_names(x))


def standard_name(name: Any) -> str:
    spelled = str(name).lower().replace("_", "-")
    spelled = _ALIASES.get(spelled, spelled)
    if spelled not in (*FAMILIES, "auto"):
        raise ValueError(f"family must be one of {', '.join(FAMILIES)} or auto, but is {name!r}.")
    return spelled


def _fit(column: Any, family: str | Margin, tail_fraction: float) -> Margin:
    if isinstance(family, Margin):
        return _from_start(column, family)
    traceable = [name for name, estimator in ESTIMATORS.items() if estimator.traceable]
    if is_traced(column) and family not in traceable:
        raise NoEstimateError(
            f"under jit or vmap, the families are {', '.join(traceable)}. Fit outside the transformation."
        )
    if family == "auto":
        return _best(column)
    if ESTIMATORS[family].positive and not is_traced(column) and (rows := np.flatnonzero(column <= 0)).size:
        raise NoEstimateError(
            f"it needs positive losses, but row {rows[0]} (counting from 0) is {column[rows[0]]:g}. "
            "Use the empirical, empirical-pareto, normal or t margin."
        )
    return ESTIMATORS[family].fit(column, *[tail_fraction] * (family == "empirical-pareto"))


def _from_start(column: Any, start: Margin) -> Margin:
    """Traced, a failed fit has NaN for its parameters."""
    result = maximize(Likelihood(Parameters(start), Rows(as_floats(column, "x"))))
    if is_traced(result):
        return result.nan_if_failed(result.model)
    if result.status == Status.NOT_FINITE:
        raise NoEstimateError(
            "its likelihood is not finite. Start from a margin whose support holds every row."
        )
    return result.warn_unless_converged().model


def _best(column: np.ndarray) -> Margin:
    """The lowest AIC among the families that have a density and admit these data."""
    fits, positive = [], column.min() > 0
    for estimator in WITH_DENSITY.values():
        if positive or not estimator.positive:
            with contextlib.suppress(NoEstimateError):
                fits.append(estimator.fit(column))
    fits.sort(key=lambda fit: len(domains(fit)) - np.asarray(fit.logpdf(column), float).sum())
    return next(fit for fit in fits if not positive or fit.cdf(0.0) <= _MOST_NEGATIVE)
