"""The result of a risk simulation."""

import equinox as eqx
import jax
import numpy as np
from jax import Array

from pujax.core import display
from pujax.core.model import is_traced

_MOST_COLUMNS_SHOWN = 25


class RiskResult(eqx.Module):
    """What `aggregate_risk` found, with one entry per level in `levels`.

    `var_se` and `es_se` measure the simulation error alone. `contributions` has shape (levels, dim),
    and each row adds up to the ES. `mean` is the mean aggregate loss, and `notes` repeats any warnings.
    """

    var: Array
    es: Array
    var_se: Array
    es_se: Array
    contributions: Array
    mean: Array
    levels: tuple[float, ...] = eqx.field(static=True)
    n: int = eqx.field(static=True)
    qmc: bool = eqx.field(static=True)
    columns: tuple[str, ...] | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    def summary(self) -> display.Report:
        """The figures as text, which a notebook shows as tables."""
        kind = "quasi-random scenarios" if self.qmc else "scenarios"
        title = f"Aggregate loss from {self.n:,} {kind}"
        if is_traced(self) or np.ndim(self.var) != 1:
            return display.report(
                title, f"VaR: {display.describe(self.var)}\nES: {display.describe(self.es)}"
            )
        risk = jax.device_get(self)
        labels = [level_label(level) for level in self.levels]
        errors = ([display.format_number(x, 2) for x in se] for se in (risk.var_se, risk.es_se))
        figures = zip(labels, risk.var, next(errors), risk.es, next(errors), strict=True)
        return display.report(
            f"{title} (mean {display.format_number(risk.mean)})",
            display.Grid(["level", "VaR", "std. error", "ES", "std. error"], figures),
            "Contributions to the ES",
            risk._contribution_grid(labels),
            *self.notes,
        )

    def _contribution_grid(self, labels: list[str]) -> display.Grid:
        shares = np.asarray(self.contributions).T
        names = self.columns or tuple(f"column {axis}" for axis in range(len(shares)))
        shown = np.arange(len(shares))
        if len(shares) > _MOST_COLUMNS_SHOWN:
            shown = np.argsort(-np.abs(shares[:, np.argmax(self.levels)]))[: _MOST_COLUMNS_SHOWN - 1]
        rows = [[names[axis], *shares[axis]] for axis in shown]
        if len(shown) < len(shares):
            rows.append([f"the other {len(shares) - len(shown)}", *np.delete(shares, shown, axis=0).sum(0)])
        return display.Grid(["column", *labels], rows)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def level_label(level: float) -> str:
    return f"{100 * level:.10g} %"
