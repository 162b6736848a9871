"""The parts that the reports of `fit` and `risk` share."""

from typing import Any

import numpy as np
from jax import Array

import pujax
from fitting import FitResult
from fitting.cli.recipes import Fitted, Recipe
from fitting.core.result import warn
from fitting.core.spearman import pairwise_correlations
from fitting.inference.check import FitCheck, check_fit, scenario_blocks
from pujax import Table
from pujax.core import display
from pujax.core.frames import describe_column
from pujax.risk.result import level_label

# Right families of heavy-tailed columns reach this much too far about once in 200 times.
_LONGEST_REACH = 3


def column_labels(model: pujax.Joint | pujax.Copula) -> tuple[str, ...]:
    return getattr(model, "columns", None) or tuple(f"column_{k + 1}" for k in range(model.dim))


def data_line(table: Table, rho: dict[str, float] | None) -> str:
    line = f"Data: {len(table):,} rows, {len(table.columns):,} column{'s' * (len(table.columns) > 1)}."
    if gaps := int(np.isnan(table.values).sum()):
        line = f"{line[:-1]}, {gaps:,} missing value{'s' * (gaps > 1)}."
    label = "Spearman's ρ" if len(table.columns) == 2 else "Mean Spearman's ρ"
    return line if rho is None else f"{line} {label}: model {rho['model']:.3f}, data {rho['data']:.3f}."


def dependence(result: FitResult) -> dict[str, float] | None:
    """Spearman's ρ of model and data, after a warning for each reason to doubt the model."""
    if result.copula.dim == 1:
        return None
    for note in result.notes():
        warn(note)
    try:
        return dict(zip(("model", "data"), result.spearman_rho(), strict=True))
    except pujax.UnsupportedError:
        return None


def scenario_dependence(fitted: Fitted, key: Array) -> dict[str, float] | None:
    """Spearman's ρ from the scenarios of the check, which spares compiling a sampler for the copula alone."""
    from scipy.stats import rankdata

    if fitted.joint.dim == 1:
        return None
    tables = {
        "model": next(scenario_blocks(fitted.joint, key, len(fitted.complete)))[: 2**15],
        "data": fitted.table.values,
    }
    pairs, found = np.triu_indices(fitted.joint.dim, 1), {}
    for name, values in tables.items():
        ranks = rankdata(values, axis=0, nan_policy="omit")
        rho = pairwise_correlations(ranks, np.ones(len(ranks)))[pairs]
        if np.isnan(rho).all():
            return None
        found[name] = float(np.nanmean(rho))
    return found


def margin_grid(joint: pujax.Joint) -> display.Grid:
    margins = map(display.describe, joint.margins)
    return display.Grid(["Column", "Margin"], zip(column_labels(joint), margins, strict=True))


def checked(fitted: Fitted, key: Array, **options: Any) -> FitCheck | None:
    """The model against its complete rows, after a warning for each place where they reject it."""
    if len(fitted.complete) < 2:
        warn("The model was not checked against the data, which have fewer than two complete rows.")
        return None
    check = check_fit(fitted.joint, fitted.complete, key=key, **options)
    advice = _other_copulas(fitted.recipe) if not check.rejected[:-1].any() else ""
    for finding in check.findings:
        warn(finding + advice)
    return check


def _other_copulas(recipe: Recipe) -> str:
    if recipe.driver in ("rook", "upper", "lower") and recipe.param is not None:
        larger = f"--param {10 * recipe.param:g}"
        return f" Try {larger}, which smooths away less of the dependence, or --model auto."
    return " Try another --model, such as empirical-beta, which follows the ranks."


def warn_of_long_reaches(table: Table, levels: tuple[float, ...], own_var: Array) -> None:
    """No check can see beyond the rows, where a family that suits the body may be wrong by any factor."""
    top = int(np.argmax(levels))
    own, largest = np.asarray(own_var)[top], np.nanmax(np.abs(table.values), 0)
    # Under a tail that barely has a mean, a quantile grows as its return period does.
    growth = max(1.0, 1 / (len(table) * (1 - levels[top])))
    for k in np.flatnonzero(own > _LONGEST_REACH * growth * largest).tolist():
        warn(
            f"The VaR at {level_label(levels[top])} of {describe_column(table, k)} is "
            f"{own[k] / largest[k]:,.0f} times the largest of its {len(table):,} values, so it rests on the "
            "margin's family, not on the data. Compare other --margins, such as auto."
        )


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
