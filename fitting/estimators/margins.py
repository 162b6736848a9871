"""A margin for each column of a table."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fitting.core.float32 import resolved
from fitting.core.likelihood import Likelihood
from fitting.core.parameters import Parameters
from fitting.core.result import warn
from fitting.core.rows import Rows
from fitting.core.solution import Status
from fitting.estimators.margin_choice import choose_margin, fit_spliced
from fitting.estimators.margin_estimators import COUNTS, PARAMETRIC, Estimator, NoEstimateError
from fitting.estimators.margin_tails import fit_empirical_pareto
from fitting.estimators.maximum_likelihood import maximize
from fitting.estimators.tail_posterior import TailPosterior, tail_posteriors
from pujax.core.display import format_number
from pujax.core.frames import column_names, describe_column
from pujax.core.model import as_floats, is_traced
from pujax.core.tables import require_column_order, varying_table
from pujax.margins import (
    GEV,
    Empirical,
    EmpiricalPareto,
    Margin,
    NegativeBinomial,
    Poisson,
    Spliced,
    ZeroInflated,
)

_ESTIMATORS = (
    PARAMETRIC
    | COUNTS
    | {
        "spliced": Estimator(fit_spliced, Spliced),
        "empirical": Estimator(Empirical, Empirical, traceable=True),
        "empirical-pareto": Estimator(fit_empirical_pareto, EmpiricalPareto),
    }
)
_ZEROS = "zero-inflated-"
_AFTER_ZEROS = [
    name for name in _ESTIMATORS if name not in ("normal", "t", "bernoulli", "empirical", "empirical-pareto")
]
# These take their tails from the posterior, in which they borrow from one another.
_AVERAGED = ("auto", "spliced", _ZEROS + "spliced")
FAMILIES = (*_ESTIMATORS, *(_ZEROS + name for name in _AFTER_ZEROS))
_ALIASES = {"log-normal": "lognormal", "gpd": "empirical-pareto", "zero-inflated": _ZEROS + "lognormal"}
_ALIASES |= dict.fromkeys(["student-t", "studentt", "student"], "t")
_ALIASES |= dict.fromkeys(["negativebinomial", "nbinom"], "negative-binomial")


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
    x: Float[Any, "rows dim"],
    family: str | Margin | Sequence[str | Margin] = "auto",
    *,
    tail_fraction: float = 0.1,
    keep_missing: bool = False,
) -> NamedMargins:
    """One fitted margin per column of `x`, ready for `pujax.Joint`.

    `family` is one name, or one per column: "lognormal", "normal", "gamma", "weibull", "pareto", "lomax",
    "burr", "gev", "t", "poisson", "negative-binomial", "bernoulli", "spliced", "empirical" or
    "empirical-pareto"; "zero-inflated-" before the name of a positive one or a count; or "auto", which
    follows the body and the atoms of each column, and averages its tail over several laws and thresholds.
    Short columns then borrow from the others. The first twelve are by maximum likelihood,
    except that normal and lognormal variances divide by n − 1, as in Pfeifer et al. (2019).
    "empirical-pareto" fits its tail to the largest `tail_fraction` of each column. With `keep_missing`, NaN
    is allowed, and each margin is fitted to the known values of its column.
    In place of a name, any margin with a density, your own too, is the start of a maximum-likelihood fit.
    A `FitWarning` says when a fitted tail has an upper end.

    >>> margins = fit_margins(losses, "lognormal")
    """
    values = resolved(varying_table(x, "x", gaps=keep_missing), "x", x)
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
    pooled = [k for k, one in enumerate(families) if isinstance(one, str) and one in _AVERAGED]
    found = tail_posteriors(values[:, pooled]) if pooled and not is_traced(values) else []
    margins, posteriors = [], dict(zip(pooled, found, strict=False))
    for index, one in enumerate(families):
        column = values[:, index]
        column = column if is_traced(column) else column[~np.isnan(column)]
        try:
            margins.append(_fit(column, one, tail_fraction, posteriors.get(index)))
        except NoEstimateError as error:
            name = one if isinstance(one, str) else type(one).__name__
            raise ValueError(
                f"Cannot fit the {name} margin to {describe_column(x, index)}: {error}"
            ) from None
        if one != "empirical" and (end := _upper_end(margins[-1])) < math.inf:
            warn(
                f"The tail fitted to {describe_column(x, index)} has an upper end: no loss can exceed "
                f"{format_number(end)}, and the largest seen is {format_number(column.max())}. "
                "Unless a limit caps these losses, name a margin without an end, such as "
                f"{'t' if column.min() < 0 else _ZEROS * bool(column.min() == 0) + 'lognormal'}."
            )
    return NamedMargins(margins, column_names(x))


def standard_name(name: Any) -> str:
    spelled = str(name).lower().replace("_", "-")
    spelled = _ALIASES.get(spelled, spelled)
    if spelled not in (*FAMILIES, "auto"):
        raise ValueError(
            f"family must be one of {', '.join(_ESTIMATORS)} or auto, or {_ZEROS} followed by one of "
            f"{', '.join(_AFTER_ZEROS)}, but is {name!r}."
        )
    return spelled


def family_name(margin: Margin) -> str:
    """The name under which `fit_margins` fits this margin's family again."""
    if isinstance(margin, ZeroInflated):
        return _ZEROS + family_name(margin.positive)
    return next(name for name, estimator in _ESTIMATORS.items() if type(margin) is estimator.kind)


def _upper_end(margin: Margin) -> float:
    """The end of a fitted tail. The shape is read first, since a support takes compiling."""
    if is_traced(margin):
        return math.inf
    if isinstance(margin, ZeroInflated):
        return _upper_end(margin.positive)
    has_end = isinstance(margin, GEV | Spliced | EmpiricalPareto) and float(margin.shape) < 0
    return float(np.asarray(margin.support[1])) if has_end or isinstance(margin, Empirical) else math.inf


def _fit(
    column: Any, family: str | Margin, tail_fraction: float, posterior: TailPosterior | None = None
) -> Margin:
    if isinstance(family, Margin):
        return _from_start(column, family)
    traceable = [name for name, estimator in _ESTIMATORS.items() if estimator.traceable]
    if is_traced(column) and family not in traceable:
        raise NoEstimateError(
            f"under jit or vmap, the families are {', '.join(traceable)}. Fit outside the transformation."
        )
    if family.startswith(_ZEROS) and (rows := np.flatnonzero(column < 0)).size:
        raise NoEstimateError(
            f"it allows no negative loss, but row {rows[0]} (counting from 0) is {column[rows[0]]:g}. "
            "Use the normal, t, empirical or auto margin."
        )
    if posterior is not None:
        return (choose_margin if family == "auto" else fit_spliced)(column, posterior)
    if family.startswith(_ZEROS):
        return _with_zeros(column, family.removeprefix(_ZEROS), tail_fraction)
    if _ESTIMATORS[family].positive and not is_traced(column) and (rows := np.flatnonzero(column <= 0)).size:
        others = "normal, t" if column.min() < 0 else _ZEROS + family
        raise NoEstimateError(
            f"it needs positive losses, but row {rows[0]} (counting from 0) is {column[rows[0]]:g}. "
            f"Use the {others}, empirical or auto margin."
        )
    return _ESTIMATORS[family].fit(column, *[tail_fraction] * (family == "empirical-pareto"))


def _with_zeros(column: np.ndarray, family: str, tail_fraction: float) -> Margin:
    if family in COUNTS:
        # Some zeros are the counts' own, so the two parts cannot be fitted apart.
        _fit(column, family, tail_fraction)
        mean = column[column > 0].mean()
        counts = Poisson(mean) if family == "poisson" else NegativeBinomial(2.0, 2 / (2 + mean))
        return _from_start(column, ZeroInflated(max(np.mean(column == 0) / 2, 0.01), counts))
    if not np.ptp(losses := column[column > 0]):
        raise NoEstimateError(f"its only positive value is {losses[0]:g}. Use the empirical margin.")
    positive = _fit(losses, family, tail_fraction)
    if (low := float(np.asarray(positive.support[0]))) < 0:
        raise NoEstimateError(f"the fit to its positive values reaches down to {low:g}. Try {_ZEROS}burr.")
    return ZeroInflated(np.mean(column == 0), positive)


def _from_start(column: Any, start: Margin) -> Margin:
    """Traced, a failed fit has NaN for its parameters."""
    result = maximize(Likelihood(Parameters(start), Rows(as_floats(column, "x"))))
    if is_traced(result):
        return result.nan_if_failed(result.model)
    if result.status == Status.NOT_FINITE:
        raise NoEstimateError(
            "its likelihood is not finite. Start from a margin whose support holds every row."
        )
    return result.with_warnings().model
