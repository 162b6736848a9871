"""The parts that the reports of `fit` and `risk` share."""

from typing import Any

import pujax
from fitting import FitResult
from fitting.cli.recipes import Recipe
from fitting.core.result import warn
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


def model_fields(recipe: Recipe | None, result: FitResult | None, joint: pujax.Joint) -> dict[str, Any]:
    """What ran, for --json. A saved model has no recipe and no rows."""
    return {
        "columns": column_labels(joint),
        "n": result and result.n_rows,
        "model": recipe and recipe.model,
        "driver": recipe and recipe.driver,
        "param": recipe and recipe.param,
        "copula": display.describe(joint.copula),
        "margins": [display.describe(margin) for margin in joint.margins],
    }
