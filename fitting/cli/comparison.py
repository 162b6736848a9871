"""`--compare`: the four models of Pfeifer et al. (2019), and the bounds over all copulas."""

from typing import Any

import numpy as np

import fitting
import pujax
from fitting.cli.recipes import Fitted
from fitting.cli.sections import Section, Settings, estimates
from pujax.core import display
from pujax.risk.digits import aligned, figure_column, rounded_error
from pujax.risk.result import level_grid, level_label


def compare(
    model: pujax.Joint | pujax.Compound, fitted: Fitted, risk: pujax.RiskResult, settings: Settings
) -> list[Section]:
    """Margins that were not named give way to the paper's lognormal ones, if all losses are positive."""
    table, joint = fitted.table, fitted.joint
    as_in_paper = not fitted.recipe.margins and bool((table.values > 0).all())
    margins = fitting.fit_margins(table, "lognormal") if as_in_paper else joint.margins
    risks = {}
    for name, copula in _paper_copulas(
        fitted, {"lognormal"} if as_in_paper else set(fitted.families)
    ).items():
        rival: Any = pujax.Joint(copula, margins, columns=joint.columns)
        rival = pujax.Compound(model.frequency, rival) if isinstance(model, pujax.Compound) else rival
        risks[name] = risk if copula is joint.copula and not as_in_paper else settings.simulate(rival)
    if not any(rival is risk for rival in risks.values()):
        risks["Chosen model"] = risk
    title = (
        "The paper's four models, with lognormal margins"
        if as_in_paper
        else "The same margins under other copulas"
    )
    sections = [_side_by_side(title, risks)]
    if isinstance(model, pujax.Joint):
        sections.append(_bounds(joint, risk, [risk] if as_in_paper else list(risks.values()), settings))
    return sections


def _side_by_side(title: str, risks: dict[str, pujax.RiskResult]) -> Section:
    levels = next(iter(risks.values())).levels
    labels = [f"{name} {level_label(level)}" for name in ("VaR", "ES") for level in levels]
    grid = display.Grid(["", *risks], zip(labels, *map(_with_errors, risks.values()), strict=True))
    rows = [{"model": name} | estimates(rival) for name, rival in risks.items()]
    return Section(display.report(title, grid), {"comparison": rows})


def _with_errors(risk: pujax.RiskResult) -> list[str]:
    values, errors = np.append(risk.var, risk.es), np.append(risk.var_se, risk.es_se)
    texts = list(map(str, aligned(map(rounded_error, errors))))
    width = max(map(len, texts))
    return [f"{x} ± {text:>{width}}" for x, text in zip(figure_column(values, errors), texts, strict=True)]


def _bounds(
    joint: pujax.Joint, risk: pujax.RiskResult, risks: list[pujax.RiskResult], settings: Settings
) -> Section:
    ends = pujax.var_bounds(joint.margins, risk.levels)
    # A copula near a bound may pass it by the error of the simulation, or by that of the bound.
    reported: list[Any] = [*map(settings.of_total, ends), *(rival.var for rival in risks)]
    best, worst = np.min(reported, 0), np.max(reported, 0)
    columns = [
        figure_column(best, np.abs(ends.best) / 400),
        figure_column(risk.var, risk.var_se),
        figure_column(worst, np.abs(ends.worst) / 400),
    ]
    grid = level_grid(risk.levels, ["best VaR", "this model", "worst VaR"], columns)
    report = display.report("This model's margins under any copula at all", grid)
    return Section(report, {"var_bounds": {"best": best, "worst": worst}})


def _paper_copulas(fitted: Fitted, families: set[str]) -> dict[str, pujax.Copula]:
    """The columns of Table 5 in Pfeifer et al. (2019), for margins of these families."""
    from scipy.special import ndtri

    recipe, table, result = fitted.recipe, fitted.table, fitted.result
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
    return copulas
