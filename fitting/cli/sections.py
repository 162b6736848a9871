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
from fitting.cli.reports import data_line, dependence, model_fields
from fitting.cli.session import said
from fitting.inference.check import FitCheck
from fitting.inference.risk_intervals import bootstrap_risk
from pujax.core import display
from pujax.risk.digits import aligned, figure_column, rounded_error
from pujax.risk.result import level_grid, level_label
from pujax.risk.standalone import standalone_figures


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

    def simulate(self, joint: pujax.Joint) -> pujax.RiskResult:
        run = partial(pujax.aggregate_risk, joint, self.key, self.draws, self.levels, qmc=self.qmc)
        risk = run(aggregate=self.aggregate)
        if self.layer and _jumps(risk):
            # Only the total has bounds that can tell the ends of a jump apart.
            with warnings.catch_warnings(action="ignore"):
                risk = dataclasses.replace(risk, var=self.layer.pays(run().var))
        return risk

    def of_total(self, total: Any) -> np.ndarray:
        """What is reported on, for a total or a quantile of it."""
        return self.layer.pays(np.asarray(total)) if self.layer else np.asarray(total)


def model(joint: pujax.Joint, fitted: Fitted | None, source: str | None) -> Section:
    fields, text = model_fields(joint, fitted), display.model_text(joint.copula)
    if fitted is None:
        return Section(display.report(f"Model from {display.printable(str(source))}", text), fields)
    rho = dependence(fitted.result)
    return Section(
        display.report(fitted.label, text, data_line(fitted.table, rho), "\n".join(fitted.reasons)),
        fields | {"converged": bool(fitted.result.converged), "spearman_rho": rho},
    )


def figures(risk: pujax.RiskResult, layer: Layer | None) -> Section:
    fields = _figures(risk) | {
        "draws": risk.n,
        "levels": risk.levels,
        "layer": layer and layer._asdict(),
        "mean": risk.mean,
        "contributions": risk.contributions,
        "jumps": _jumps(risk),
    }
    quiet = dataclasses.replace(risk, notes=_jumps(risk))
    return Section(quiet.summary(f"Loss to the layer {layer}") if layer else quiet.summary(), fields)


def own_figures(joint: pujax.Joint, levels: tuple[float, ...]) -> dict[str, Array]:
    """Each column's VaR and ES, before any layer."""
    figures: Any = standalone_figures(joint.stacked().margins, np.array(levels))
    return dict(zip(("standalone_var", "standalone_es"), np.moveaxis(figures(), -1, 0), strict=True))


def _jumps(risk: pujax.RiskResult) -> tuple[str, ...]:
    """The other notes have gone to standard error as warnings."""
    return tuple(note for note in risk.notes if note not in said("warnings"))


def _figures(risk: pujax.RiskResult) -> dict[str, Any]:
    return {"var": risk.var, "es": risk.es, "var_se": risk.var_se, "es_se": risk.es_se}


def observed(check: FitCheck, fitted: Fitted, risk: pujax.RiskResult, settings: Settings) -> Section:
    totals = settings.of_total(fitted.complete.values.sum(1))
    var, low, high = (settings.of_total(x[:, -1]) for x in (check.observed, check.low, check.high))
    es = np.asarray(pujax.expected_shortfall(totals, check.levels)) if check.levels else var
    at = [risk.levels.index(level) for level in check.levels]
    modelled = {name: np.asarray(values)[at] for name, values in _figures(risk).items()}
    columns = [
        figure_column(var),
        figure_column(modelled["var"], modelled["var_se"]),
        *(figure_column(end, np.abs(end) / 200) for end in (low, high)),
        figure_column(es),
        figure_column(modelled["es"], modelled["es_se"]),
    ]
    header = ["observed VaR", "model", "band from", "to", "observed ES", "model"]
    beyond = ", ".join(level_label(level) for level in risk.levels if level not in check.levels)
    rejected = ", ".join(name for name, is_out in zip(check.names, check.rejected, strict=True) if is_out)
    report = display.report(
        f"Observed in the {check.n:,} {'complete ' * (check.n < len(fitted.table))}rows: the data "
        + ("do not reject the model" if check.ok else f"reject the model ({display.printable(rejected)})"),
        level_grid(check.levels, header, columns) if at else None,
        "If the model is right, the observed VaR lies within the band." if at else None,
        beyond and f"No row lies beyond {beyond}. The largest is {display.format_number(totals.max(), 4)}.",
    )
    fields = {
        "observed": {"levels": check.levels, "var": var, "es": es, "low": low, "high": high},
        "check": {"ok": check.ok, "findings": check.findings},
    }
    return Section(report, fields)


def intervals(fitted: Fitted, risk: pujax.RiskResult, settings: Settings, count: int | None) -> Section:
    if count is None:
        advice = f"--bootstrap 200 shows the uncertainty from having {len(fitted.table):,} rows."
        return Section(display.report("The standard errors are the simulation's alone", advice), {})
    rows = np.asarray(fitted.table.values)
    spread = bootstrap_risk(fitted.refit, rows, risk, settings.key, count, settings.aggregate)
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


def bounds(
    joint: pujax.Joint, risk: pujax.RiskResult, risks: dict[str, pujax.RiskResult], settings: Settings
) -> Section:
    ends = pujax.var_bounds(joint.margins, risk.levels)
    # A copula near a bound may pass it by the error of the simulation, or by that of the bound.
    reported: list[Any] = [*map(settings.of_total, ends), *(rival.var for rival in risks.values())]
    best, worst = np.min(reported, 0), np.max(reported, 0)
    columns = [
        figure_column(best, np.abs(ends.best) / 400),
        figure_column(risk.var, risk.var_se),
        figure_column(worst, np.abs(ends.worst) / 400),
    ]
    grid = level_grid(risk.levels, ["best VaR", "this model", "worst VaR"], columns)
    report = display.report("The same margins under any copula at all", grid)
    return Section(report, {"var_bounds": {"best": best, "worst": worst}})


def rivals(fitted: Fitted, risk: pujax.RiskResult, settings: Settings) -> dict[str, pujax.RiskResult]:
    """The figures of the same margins under each copula of the comparison, `risk` among them."""
    joint = fitted.joint
    return {
        name: risk
        if rival is joint.copula
        else settings.simulate(pujax.Joint(rival, joint.margins, columns=joint.columns))
        for name, rival in _paper_copulas(fitted).items()
    }


def comparison(risks: dict[str, pujax.RiskResult]) -> Section:
    levels = next(iter(risks.values())).levels
    labels = [f"{name} {level_label(level)}" for name in ("VaR", "ES") for level in levels]
    grid = display.Grid(["", *risks], zip(labels, *map(_with_errors, risks.values()), strict=True))
    return Section(
        display.report("The same margins under other copulas", grid),
        {"comparison": [{"model": name} | _figures(rival) for name, rival in risks.items()]},
    )


def _with_errors(risk: pujax.RiskResult) -> list[str]:
    values, errors = np.append(risk.var, risk.es), np.append(risk.var_se, risk.es_se)
    texts = list(map(str, aligned(map(rounded_error, errors))))
    width = max(map(len, texts))
    return [f"{x} ± {text:>{width}}" for x, text in zip(figure_column(values, errors), texts, strict=True)]


def _paper_copulas(fitted: Fitted) -> dict[str, pujax.Copula]:
    """The columns of Table 5 in Pfeifer et al. (2019), and the chosen model if it is none of them."""
    from scipy.special import ndtri

    recipe, table, result, families = fitted.recipe, fitted.table, fitted.result, set(fitted.families)
    if families == {"lognormal"}:
        scores = np.log(table.values)
    else:
        scores = (
            table.values if families == {"normal"} else ndtri(np.asarray(pujax.pseudo_observations(table)))
        )
    corr = np.corrcoef(scores.T)
    copulas: dict[str, pujax.Copula] = {
        "Gaussian": pujax.Gaussian(corr),
        "Student t, 2 df": pujax.StudentT(corr, 2.0),
    }
    a = recipe.param if recipe.model == "gamma" and recipe.param is not None else 10.0
    for driver, name, local in (
        ("rook", "rook", None),
        ("upper", "upper Fréchet", pujax.Comonotone(len(corr))),
    ):
        chosen = (recipe.model, recipe.driver, recipe.param) == ("gamma", driver, a)
        rival = result.copula if chosen else pujax.PUCopula(pujax.Gamma(a), pujax.Patchwork(table, local))
        copulas[f"Gamma a = {a:g}, {name}"] = rival
    is_listed = any(copula is result.copula for copula in copulas.values())
    return copulas if is_listed else copulas | {"Chosen model": result.copula}
