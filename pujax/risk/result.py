"""The result of a risk simulation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core import display
from pujax.core.model import UnsupportedError, is_traced
from pujax.risk.digits import aligned, figure_column, percent_column, rounded, rounded_error
from pujax.risk.standalone import Deferred

_MOST_COLUMNS_SHOWN = 25


def _deferred(source: Callable[[], Array] | Deferred | None) -> Deferred | None:
    """Equinox flattens a constructor's arguments, so a function is wrapped only afterwards."""
    return Deferred(source) if callable(source) else source


class RiskResult(eqx.Module):
    """What `aggregate_risk` found, with one entry per level in `levels`.

    `var_se` and `es_se` measure the simulation error alone. `contributions` has shape (levels, dim),
    and each row adds up to the ES. `mean` is the mean aggregate loss. `notes` repeats any warnings, and
    gives both ends of a jump that a VaR lies on, and the error of a `Compound` with many events.

    >>> joint = Joint(Clayton(2.0), margins.LogNormal(0, 1))
    >>> risk = aggregate_risk(joint, key, 100_000, levels=(0.99, 0.995))
    >>> risk.contributions.sum(1) / risk.es  # 1.0
    """

    var: Float[Array, " levels"]
    es: Float[Array, " levels"]
    var_se: Float[Array, " levels"]
    es_se: Float[Array, " levels"]
    contributions: Float[Array, "levels dim"]
    mean: Float[Array, ""]
    levels: tuple[float, ...] = eqx.field(static=True)
    n: int = eqx.field(static=True)
    qmc: bool = eqx.field(static=True)
    columns: tuple[str, ...] | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    _standalone: Any = eqx.field(default=None, converter=_deferred)
    _is_sum: bool = eqx.field(default=False, static=True)

    @property
    def standalone_var(self) -> Float[Array, "levels dim"]:
        """Each column's own VaR, of shape (levels, dim). It comes from the margin, not the scenarios.

        For a `Compound` it is that of the column's sum over a period, and is simulated.
        With an `aggregate` it is that of the column's amount, which must depend on that column alone.
        """
        return self._own_figures()[..., 0]

    @property
    def standalone_es(self) -> Float[Array, "levels dim"]:
        """Each column's own ES, likewise. It is infinite where the margin has no mean."""
        return self._own_figures()[..., 1]

    def _own_figures(self) -> Array:
        figures = None if self._standalone is None else self._standalone.get()
        if figures is None or not (self._is_sum or is_traced(figures) or not np.isnan(figures).all()):
            raise UnsupportedError(
                "Stand-alone figures need the plain sum, or an aggregate that returns shape (n, dim) and "
                "treats each column by itself, as lambda x: jnp.minimum(x, 50) does. Otherwise a column "
                "has no loss of its own: read contributions, or run aggregate_risk without aggregate."
            )
        return figures

    @np.errstate(invalid="ignore")
    def summary(self, subject: str = "Aggregate loss") -> display.Report:
        """The figures as text, which a notebook shows as tables. `subject` says what was aggregated."""
        kind = "quasi-random scenarios" if self.qmc else "scenarios"
        title = f"{subject} from {self.n:,} {kind}"
        # Only the plain sum shows stand-alone figures, which cost time.
        shown = self if self._is_sum else dataclasses.replace(self, _standalone=None)
        if is_traced(shown) or np.ndim(self.var) != 1:
            return display.report(
                title, f"VaR: {display.describe(self.var)}\nES: {display.describe(self.es)}"
            )
        risk = jax.device_get(shown)
        errors = [aligned(map(rounded_error, se)) for se in (risk.var_se, risk.es_se)]
        figures = (
            figure_column(risk.var, risk.var_se),
            errors[0],
            figure_column(risk.es, risk.es_se),
            errors[1],
        )
        # The mean's error is not measured. This is about what the tail alone would give it.
        mean_error = max(np.max(risk.es_se * (1 - np.array(self.levels))), abs(risk.mean) / self.n**0.5)
        return display.report(
            f"{title} (mean {rounded(risk.mean, mean_error)})",
            level_grid(self.levels, ["VaR", "std. error", "ES", "std. error"], figures),
            *risk.breakdown(),
            *self.notes,
        )

    @np.errstate(invalid="ignore")
    def breakdown(self) -> list[Any]:
        """The captions and tables of `summary` on each column's share, and on diversification."""
        risk = jax.device_get(self if self._is_sum else dataclasses.replace(self, _standalone=None))
        return [*risk._columns(), *(risk._diversification() if self._is_sum else ())]

    def _diversification(self) -> list[Any]:
        columns: list[Any] = []
        # The ES is subadditive, so only the simulation's error can put the total's above the sum.
        for alone, total, error, least in (
            (self.standalone_var.sum(1), self.var, self.var_se, -np.inf),
            (self.standalone_es.sum(1), self.es, self.es_se, 0.0),
        ):
            benefit = np.where(np.isfinite(alone), np.maximum(alone - total, least), np.nan)
            base = np.where(alone > 0, alone, np.nan)
            amounts = aligned(
                "" if np.isnan(x) else rounded(x, se) for x, se in zip(benefit, error, strict=True)
            )
            columns += [figure_column(alone, error), amounts, percent_column(benefit / base, error / base)]
        header = ["stand-alone VaR", "benefit", "", "stand-alone ES", "benefit", ""]
        return [
            "Diversification: the sum of the columns' own figures, and how far the total's lies below it",
            display.Grid(["level", *header], zip(map(level_label, self.levels), *columns, strict=True)),
        ]

    def _columns(self) -> list[Any]:
        """Every level's contributions, and at the highest level each column beside its own figures."""
        top, dim = int(np.argmax(self.levels)), self.contributions.shape[1]
        names = self.columns or tuple(f"column {axis}" for axis in range(dim))
        shown = np.arange(dim)
        if dim > _MOST_COLUMNS_SHOWN:
            shown = np.argsort(-np.abs(self.contributions[top]))[: _MOST_COLUMNS_SHOWN - 1]
        labels = [names[axis] for axis in shown] + [f"the other {dim - len(shown)}"] * (len(shown) < dim)

        def gathered(values: Any) -> np.ndarray:
            return np.append(values[shown], np.delete(values, shown).sum())[: len(labels)]

        parts = np.array([gathered(row) for row in self.contributions])
        # A contribution is a mean over the tail's scenarios. Its error is not measured, and is near the ES's.
        typical = np.abs(parts) / np.sqrt(self.n * (1 - np.array(self.levels)))[:, None]
        errors = np.clip(self.es_se[:, None], typical / 2, 2 * typical)
        amounts = list(map(figure_column, parts, errors))
        total = self.es[top] or np.nan
        own = [self.standalone_var[top], self.standalone_es[top]] if self._is_sum else []
        columns = *(figure_column(gathered(x)) for x in own), amounts[top]
        header = [*["stand-alone VaR", "stand-alone ES"][: len(own)], "contribution to the ES", "share"]
        shares = percent_column(parts[top] / total, errors[top] / abs(total))
        by_level = display.Grid(
            ["column", *map(level_label, self.levels)], zip(labels, *amounts, strict=True)
        )
        return [
            f"Each column at {level_label(self.levels[top])}",
            display.Grid(["column", *header], zip(labels, *columns, shares, strict=True)),
            *(["Contributions to the ES", by_level] if len(self.levels) > 1 else []),
        ]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def level_label(level: float) -> str:
    return f"{100 * level:.10g} %"


def level_grid(levels: Sequence[float], header: Sequence[str], columns: Sequence[Any]) -> display.Grid:
    """A row for each level, which begins with the level and its return period."""
    periods = (f"1 in {x:,.0f}" if x >= 100 else f"1 in {x:.3g}" for x in 1 / (1 - np.array(levels)))
    return display.Grid(
        ["level", "return period", *header], zip(map(level_label, levels), periods, *columns, strict=True)
    )
