"""`pujax fit`."""

import math
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import pujax
from fitting import FitResult, Status
from fitting.cli import options, plots
from fitting.cli.recipes import Recipe, log_likelihood
from fitting.cli.reports import checked, data_line, dependence, margin_grid, model_fields
from fitting.cli.session import print_json
from fitting.core.report import loglik_text
from pujax import Table
from pujax.core import display


@click.command(cls=options.Command)
@click.argument("source", metavar="TABLE", required=False)
@options.model_flags
@options.table_flags
@options.seed_flag
@click.option("-o", "--output", type=options.Output(), help="Save the copula and the margins as JSON.")
@click.option("--plot", type=options.Output(), callback=plots.check, help="Draw the model over the data.")
@options.json_flag
def fit(
    source: str | None, seed: int, output: Path | None, plot: Path | None, as_json: bool, **flags: Any
) -> None:
    """Fit a copula and margins to a table of losses.

    TABLE is a CSV, TSV or xlsx file, or - for standard input. --model defaults to auto, --driver to
    diagonal, and --margins to spliced.
    """
    recipe = Recipe.from_flags(flags, for_risk=False)
    options.refuse_overwriting(source, output, plot)
    table = options.load_table(source, **flags)
    key = jax.random.key(seed)
    fitted = recipe.fit_table(table, key)
    result, joint = fitted.result, fitted.joint
    if math.isnan(result.loglik):
        result = _with_log_likelihood(result)
    if output:
        pujax.save(joint, output)
        click.echo(f"Saved the model to {output}.", err=True)
        # The saved model has no rows to be checked against later.
        checked(fitted, key)
    if plot:
        plots.draw_fit(result.copula, fitted.complete, plot)
    if as_json:
        print_json(model_fields(joint, fitted) | _fit_fields(result))
    else:
        summary = result.summary() if np.size(result.history) else _unfitted_summary(result, table)
        margins = margin_grid(joint), "\n".join(fitted.reasons)
        click.echo(display.report(fitted.label, summary, *_matrix_parts(result), *margins))


def _unfitted_summary(result: FitResult, table: Table) -> display.Report:
    """For a model that no optimiser touched, where steps and information criteria would mislead."""
    return display.report(
        display.model_text(result.copula),
        f"Chosen by {result.method}." if result.n_parameters else None,
        data_line(table, dependence(result)),
        None
        if math.isnan(result.loglik)
        else f"Log-likelihood: {loglik_text(result.loglik, result.loglik_error)}",
    )


def _matrix(result: FitResult) -> np.ndarray | None:
    driver = getattr(result.copula, "driver", None)
    return np.asarray(driver.p) if isinstance(driver, pujax.MixingMatrix) else None


def _matrix_parts(result: FitResult) -> list[str | display.Grid]:
    if (p := _matrix(result)) is None or p.ndim > 2 or max(p.shape) > 12:
        return []
    rows = ([i, *(f"{mass:.4f}" for mass in row)] for i, row in enumerate(p))
    title = f"The matrix p_ij holds {100 * p.sum():.1f} % of the mass, and its tail the rest"
    return [title, display.Grid(["i \\ j", *map(str, range(p.shape[1]))], rows)]


def _with_log_likelihood(result: FitResult) -> FitResult:
    """For a model that no likelihood was maximised for."""
    copula, remarks = result.copula, list(result.remarks)
    loglik, error = log_likelihood(copula, result.data, result.lower)
    if math.isnan(loglik):
        remarks.append("This copula has no density, and so no log-likelihood.")
    elif isinstance(getattr(copula, "driver", None), pujax.Patchwork):
        remarks.append(
            "The patchwork is built from these very rows, so its log-likelihood cannot be "
            "compared with that of other models."
        )
    return result.replace(loglik=loglik, loglik_error=error, remarks=tuple(remarks))


def _fit_fields(result: FitResult) -> dict[str, Any]:
    return {
        "loglik": result.loglik,
        "loglik_error": result.loglik_error,
        "converged": bool(result.converged),
        "status": Status(result.status).name.lower(),
        "method": result.method,
        "aic": result.aic,
        "bic": result.bic,
        "n_parameters": result.n_parameters,
        "n_steps": result.n_steps,
        "parameters": result.parameters,
        "matrix": _matrix(result),
        "standard_errors": None if result.errors is None else result.standard_errors(),
        "spearman_rho": dependence(result),
        "candidates": None if result.candidates is None else list(result.candidates),
    }
