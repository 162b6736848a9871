"""The parts that the reports of `fit` and `risk` share."""

from typing import Any

from jax import Array

import pujax
from fitting import FitResult
from fitting.cli.recipes import Fitted
from fitting.core.result import warn
from fitting.inference.check import FitCheck, check_fit
from pujax import Table
from pujax.core import display


def column_labels(model: pujax.Joint | pujax.Copula) -> tuple[str, ...]:
    return getattr(model, "columns", None) or tuple(f"column_{k + 1}" for k in range(model.dim))


def data_line(table: Table, rho: dict[str, float] | None) -> str:
    line = f"Data: {len(table):,} rows, {len(table.columns):,} columns."
    label = "Spearman's ρ" if len(table.columns) == 2 else "Mean Spearman's ρ"
    return line if rho is None else f"{line} {label}: model {rho['model']:.3f}, data {rho['data']:.3f}."


def dependence(result: FitResult) -> dict[str, float] | None:
    """Spearman's ρ of model and data, after a warning for each reason to doubt the model."""
    for note in result.notes():
        warn(note)
    try:
        return dict(zip(("model", "data"), result.spearman_rho(), strict=True))
    except pujax.UnsupportedError:
        return None


def margin_grid(joint: pujax.Joint) -> display.Grid:
    margins = map(display.describe, joint.margins)
    return display.Grid(["Column", "Margin"], zip(column_labels(joint), margins, strict=True))


def checked(fitted: Fitted, key: Array, **options: Any) -> FitCheck:
    """The model against its own rows, after a warning for each place where they reject it."""
    check = check_fit(fitted.joint, fitted.table, key=key, **options)
    for finding in check.findings:
        warn(finding)
    return check


def model_fields(joint: pujax.Joint, fitted: Fitted | None) -> dict[str, Any]:
    """What ran, for --json. A saved model has no recipe and no rows."""
    return {
        "columns": column_labels(joint),
        "n": fitted and fitted.result.n_rows,
        "model": fitted and fitted.recipe.model,
        "driver": fitted and fitted.recipe.driver,
        "param": fitted and fitted.recipe.param,
        "copula": display.describe(joint.copula),
        "margins": [display.describe(margin) for margin in joint.margins],
        "margin_reasons": fitted.reasons if fitted else [],
    }
