"""`pujax risk`."""

import dataclasses
import os
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from jax import Array

import pujax
from fitting import BootstrapResult, FitResult
from fitting.cli import options, plots
from fitting.cli.recipes import Recipe
from fitting.cli.reports import data_line, dependence, model_fields
from fitting.cli.session import print_json
from fitting.core.solution import Status
from fitting.inference.risk_intervals import bootstrap_risk
from pujax import Table
from pujax.core import display
from pujax.risk.result import level_label


@click.command()
@click.argument("source", metavar="TABLE|MODEL.json", required=False)
@options.model_flags
@options.table_flags
@click.option("--draws", type=options.Count(2, options.MAX_DRAWS), default=10**6, help="Scenarios [1e6].")
@click.option(
    "--levels",
    default="0.9,0.95,0.99,0.995",
    metavar="P,Q",
    callback=options.parse_levels,
    help="Confidence levels [0.9,0.95,0.99,0.995].",
)
@options.seed_flag
@click.option("--qmc", is_flag=True, help="Use scrambled Sobol points.")
@click.option("--compare", is_flag=True, help="Add the four copulas of Pfeifer et al. (2019).")
@click.option(
    "--bootstrap", type=options.Count(20, 100_000), help="Refit to N resamples of the rows, such as 200."
)
@click.option("--plot", type=options.Output(), callback=plots.check, help="Draw the aggregate loss.")
@options.json_flag
def risk(
    source: str | None,
    draws: int,
    levels: tuple[float, ...],
    seed: int,
    qmc: bool,
    compare: bool,
    bootstrap: int | None,
    plot: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Simulate the sum of the columns, and report its VaR and ES.

    TABLE is a CSV, TSV or xlsx file, or - for standard input; MODEL.json comes from pujax fit -o. Flags left
    out take the choice of Pfeifer et al. (2019): --model gamma --driver upper --margins lognormal.
    """
    key, recipe, result = jax.random.key(seed), None, None
    options.refuse_overwriting(source, plot)
    if source is not None and _is_saved_model(source):
        options.refuse_flags(
            flags | {"compare": compare, "bootstrap": bootstrap},
            "needs a table; a saved model is used as it is",
        )
        joint = _load_joint(source)
    else:
        recipe = Recipe.from_flags(flags, as_in_paper=True)
        if bootstrap and recipe.tunes_smoothing:
            raise click.UsageError(
                "A resample holds copies of the rows that are left out to choose this parameter, which "
                "would bias it. Find it with pujax fit, then give --param a number."
            )
        table = options.load_losses(source, **flags)
        result, joint = recipe.fit_table(table, key)

    def simulate(copula: pujax.Copula) -> pujax.RiskResult:
        model = pujax.Joint(copula, joint.margins, columns=joint.columns)
        return pujax.aggregate_risk(model, key, draws, levels, qmc=qmc)

    found = simulate(joint.copula)
    fields = model_fields(recipe, result, joint) | {"draws": draws, "seed": seed, "levels": levels}
    fields |= _figures(found) | {"mean": found.mean, "contributions": found.contributions}
    # The warnings have gone to standard error already.
    parts: list[Any] = [display.model_text(joint.copula), dataclasses.replace(found, notes=()).summary()]
    if recipe is not None and result is not None:
        rho = dependence(result)
        fields |= {"converged": bool(result.converged), "spearman_rho": rho}
        parts.insert(1, data_line(table, rho))
        if compare:
            rivals = _paper_copulas(recipe, table, result)
            risks = {
                name: found if rival is joint.copula else simulate(rival) for name, rival in rivals.items()
            }
            fields["comparison"] = [{"model": name} | _figures(risk) for name, risk in risks.items()]
            parts += ["The same margins under other copulas", _comparison(risks, levels)]
        if bootstrap:
            spread = bootstrap_risk(partial(_refit, recipe), np.asarray(table.values), found, key, bootstrap)
            low, high = spread.interval
            fields["bootstrap"] = {
                "resamples": bootstrap,
                "failed": spread.n_failed,
                "low": low,
                "high": high,
            }
            parts += [
                f"95 % intervals from refits to {bootstrap:,} resamples of the rows",
                _intervals(found, spread),
            ]
        else:
            parts.append(
                "The standard errors are the simulation's alone. --bootstrap 200 shows the uncertainty "
                f"from having {len(table):,} rows."
            )
    if plot:
        plots.draw_risk(joint, found, plot)
    if as_json:
        print_json(fields)
    else:
        click.echo(display.report(f"Model from {source}" if recipe is None else recipe.label, *parts))


def _is_saved_model(source: str) -> bool:
    if source.lower().endswith(".json") or not os.path.isfile(source):
        return source.lower().endswith(".json")
    with open(source, "rb") as file:
        return b"".join(file.read(64).split()).startswith(b'{"')


def _load_joint(source: str) -> pujax.Joint:
    if not isinstance(model := pujax.load(source), pujax.Joint):
        raise ValueError(
            f"{source} holds a {type(model).__name__}, and risk needs a copula with margins. "
            "Save one with pujax fit -o, or in Python as pujax.Joint(copula, margins)."
        )
    return model


def _figures(risk: pujax.RiskResult) -> dict[str, Array]:
    return {"var": risk.var, "es": risk.es, "var_se": risk.var_se, "es_se": risk.es_se}


def _paper_copulas(recipe: Recipe, table: Table, result: FitResult) -> dict[str, pujax.Copula]:
    """The columns of Table 5 in Pfeifer et al. (2019), and the chosen model if it is none of them."""
    from scipy.special import ndtri

    if set(recipe.margins) == {"lognormal"}:
        scores = np.log(table.values)
    else:
        scores = table.values if set(recipe.margins) == {"normal"} else ndtri(np.asarray(result.data))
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


def _comparison(risks: dict[str, pujax.RiskResult], levels: tuple[float, ...]) -> display.Grid:
    rows = [
        [f"{label} {level_label(level)}", *(_with_error(risk, name, index) for risk in risks.values())]
        for label, name in (("VaR", "var"), ("ES", "es"))
        for index, level in enumerate(levels)
    ]
    return display.Grid(["", *risks], rows)


def _with_error(risk: pujax.RiskResult, name: str, index: int) -> str:
    value, error = (np.asarray(getattr(risk, field))[index] for field in (name, f"{name}_se"))
    return f"{display.format_number(value, 4)} ± {display.format_number(error, 2)}"


def _refit(recipe: Recipe, x: np.ndarray, key: Array) -> pujax.Joint | None:
    margins, result = recipe.fit_margins(x), recipe.fit_copula(x, key)
    return pujax.Joint(result.copula, margins) if result.status <= Status.BOUNDARY else None


def _intervals(risk: pujax.RiskResult, spread: BootstrapResult) -> display.Grid:
    low, high = spread.interval
    figures = [np.asarray(x) for name in ("var", "es") for x in (getattr(risk, name), low[name], high[name])]
    rows = zip(map(level_label, risk.levels), *figures, strict=True)
    return display.Grid(["level", "VaR", "from", "to", "ES", "from", "to"], rows)
