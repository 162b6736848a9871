"""The sections of a risk report, each as text and as fields for --json."""

import dataclasses
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

import pujax
from fitting.cli.layer import Layer
from fitting.cli.recipes import Fitted
from fitting.cli.record import Record
from fitting.cli.reports import data_line, dependence, margin_grid, model_fields, scenario_dependence
from fitting.cli.session import said
from fitting.inference.check import FitCheck
from fitting.inference.risk_intervals import bootstrap_risk
from pujax.core import display
from pujax.risk.digits import figure_column
from pujax.risk.result import level_grid, level_label
from pujax.risk.standalone import standalone_figures

_THINNEST_LAYER = 2.0**-100


class Section(NamedTuple):
    report: display.Report
    fields: dict[str, Any]


@dataclass(frozen=True)
class Settings:
    """What is simulated, whatever the model."""

    key: Array
    draws: int
    levels: tuple[float, ...]
    qmc: bool
    layer: Layer | None

    @property
    def aggregate(self) -> Any:
        return self.layer and self.layer.aggregate

    def simulate(self, model: pujax.Joint | pujax.Compound) -> pujax.RiskResult:
        run = partial(pujax.aggregate_risk, model, self.key, self.draws, self.levels, qmc=self.qmc)
        risk = run(aggregate=self.aggregate)
        if self.layer and _jumps(risk):
            # Only the total has bounds that can tell the ends of a jump apart.
            with warnings.catch_warnings(action="ignore"):
                risk = dataclasses.replace(risk, var=self.layer.pays(run().var))
        return risk

    def chance_of_a_hit(self, model: pujax.Joint | pujax.Compound) -> float:
        """A layer of almost no width pays all or nothing, and shares the program of the real one."""
        assert self.layer is not None
        thin = self.layer._replace(limit=_THINNEST_LAYER).aggregate
        with warnings.catch_warnings(action="ignore"):
            risk = pujax.aggregate_risk(
                model, self.key, self.draws, self.levels, aggregate=thin, qmc=self.qmc
            )
        return float(risk.mean) / _THINNEST_LAYER

    def of_total(self, total: Any) -> np.ndarray:
        """What is reported on, for a total or a quantile of it."""
        return self.layer.pays(np.asarray(total)) if self.layer else np.asarray(total)


def model(joint: pujax.Joint, fitted: Fitted | None, source: str | None, key: Array) -> Section:
    fields, parts = model_fields(joint, fitted), [display.model_text(joint.copula) if joint.dim > 1 else None]
    if fitted is None:
        title = f"Model from {display.printable(str(source))}"
        return Section(display.report(title, *parts, margin_grid(joint)), fields)
    rho = scenario_dependence(fitted, key) if fitted.recipe.model == "blend" else dependence(fitted.result)
    parts = [*parts, data_line(fitted.table, rho), "\n".join(fitted.reasons)]
    return Section(
        display.report(f"Model: {fitted.label}", *parts, margin_grid(joint)),
        fields | {"converged": bool(fitted.result.converged), "spearman_rho": rho},
    )


def record_fields(record: Record | None) -> dict[str, Any]:
    """What a row was taken for. A saved model has no record."""
    names = ("per", "period", "growth", "frequency_growth", "remarks")
    return {name: record and getattr(record, name) for name in names}


def figure_fields(risk: pujax.RiskResult) -> dict[str, Any]:
    settings = {"draws": risk.n, "levels": risk.levels, "contributions": risk.contributions}
    return estimates(risk) | settings | {"jumps": _jumps(risk), "notes": remarks(risk)}


def estimates(risk: pujax.RiskResult) -> dict[str, Any]:
    return {"var": risk.var, "es": risk.es, "var_se": risk.var_se, "es_se": risk.es_se}


def remarks(risk: pujax.RiskResult) -> tuple[str, ...]:
    """The notes that were not given as warnings."""
    return tuple(note for note in risk.notes if note not in said("warnings"))


def _jumps(risk: pujax.RiskResult) -> tuple[str, ...]:
    return tuple(note for note in remarks(risk) if " jumps " in note)


def shares(risk: pujax.RiskResult, layer: Layer | None) -> Section:
    return Section(
        display.report(f"Shares of the layer {layer}" if layer else "Shares", *risk.breakdown()), {}
    )


def own_figures(joint: pujax.Joint, levels: tuple[float, ...]) -> dict[str, Array]:
    """Each column's VaR and ES in one row, before any layer."""
    figures: Any = standalone_figures(joint.stacked().margins, np.array(levels))
    return dict(zip(("standalone_var", "standalone_es"), np.moveaxis(figures(), -1, 0), strict=True))


def observed(check: FitCheck, fitted: Fitted, risk: pujax.RiskResult, settings: Settings) -> Section:
    totals = settings.of_total(fitted.complete.values.sum(1))
    var, low, high = (settings.of_total(x[:, -1]) for x in (check.observed, check.low, check.high))
    es = np.asarray(pujax.expected_shortfall(totals, check.levels)) if check.levels else var
    at = [risk.levels.index(level) for level in check.levels]
    modelled = {name: np.asarray(values)[at] for name, values in estimates(risk).items()}
    columns = [
        figure_column(var),
        figure_column(modelled["var"], modelled["var_se"]),
        *(figure_column(end, np.abs(end) / 200) for end in (low, high)),
        figure_column(es),
        figure_column(modelled["es"], modelled["es_se"]),
    ]
    header = ["observed VaR", "model", "band from", "to", "observed ES", "model"]
    beyond = ", ".join(level_label(level) for level in risk.levels if level not in check.levels)
    report = display.report(
        _verdict(check, fitted, "rows"),
        level_grid(check.levels, header, columns) if at else None,
        "If the model is right, the observed VaR lies within the band." if at else None,
        _extent("rows", totals) + (beyond and f" The figures at {beyond} lie beyond them, and are untested."),
    )
    fields = {"levels": check.levels, "var": var, "es": es, "low": low, "high": high}
    return Section(report, {"observed": fields, "check": {"ok": check.ok, "findings": check.findings}})


def observed_years(check: FitCheck, fitted: Fitted, record: Record, settings: Settings) -> Section:
    """The check sees single rows only, so the years are just listed."""
    years, has_trend = settings.of_total(record.years), bool(record.growth or record.frequency_growth)
    report = display.report(
        _verdict(check, fitted, "single rows"),
        "The yearly figures take the rows as independent, and are untested.",
        _extent("whole years" + ", at next year's level," * has_trend, years) if len(years) else None,
    )
    return Section(
        report, {"observed": {"years": years}, "check": {"ok": check.ok, "findings": check.findings}}
    )


def _verdict(check: FitCheck, fitted: Fitted, rows: str) -> str:
    rows = f"{check.n:,} {'complete ' * (check.n < len(fitted.table))}{rows}"
    if check.ok:
        return f"Observed in the {rows}: the model is not rejected up to about 1 in {check.n:,}"
    rejected = ", ".join(name for name, is_out in zip(check.names, check.rejected, strict=True) if is_out)
    return f"Observed in the {rows}: the data reject the model ({display.printable(rejected)})"


def _extent(rows: str, totals: np.ndarray) -> str:
    mean, largest = (display.format_number(x, 4) for x in (totals.mean(), totals.max()))
    return f"The {len(totals):,} {rows} have a mean of {mean}, and the largest is {largest}."


def bootstrap(
    fitted: Fitted, record: Record, risk: pujax.RiskResult, settings: Settings, count: int
) -> Section:

    def refit(rows: np.ndarray, key: Array) -> Any:
        joint = fitted.refit(rows, key)
        return joint if joint is None or record.frequency is None else pujax.Compound(record.frequency, joint)

    spread = bootstrap_risk(
        refit, np.asarray(fitted.table.values), risk, settings.key, count, settings.aggregate
    )
    low, high = spread.interval if spread.reliable else (None, None)
    if high is not None:
        # A resample's simulation is finite even where its margins have no mean.
        high["es"] = np.where(np.isinf(risk.es), np.inf, high["es"])
    fields = {"bootstrap": {"resamples": count, "failed": spread.n_failed, "low": low, "high": high}}
    if low is None or high is None:
        return Section(
            display.report(f"No intervals: {spread.n_failed:,} of {count:,} refits failed"), fields
        )
    columns = []
    for name in ("var", "es"):
        # An end's own error, from the number of resamples, is about this share of the width.
        error = 0.7 * (high[name] - low[name]) / np.sqrt(count)
        columns.append(figure_column(getattr(risk, name), getattr(risk, f"{name}_se")))
        columns += [
            figure_column(end[name], np.minimum(error, np.abs(end[name]) / 20)) for end in (low, high)
        ]
    grid = level_grid(risk.levels, ["VaR", "from", "to", "ES", "from", "to"], columns)
    return Section(
        display.report(f"95 % intervals from refits to {count:,} resamples of the rows", grid), fields
    )
