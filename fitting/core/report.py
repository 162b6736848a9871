"""A fit in words and tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fitting.core.solution import Status
from pujax.core import display
from pujax.core.model import UnsupportedError

if TYPE_CHECKING:
    from fitting.core.result import FitResult

_MOST_ENTRIES = 40
_MOST_RANKED_ROWS = 100_000


def outcome(result: FitResult) -> str:
    if np.ndim(result.status):
        counts = np.bincount(np.ravel(result.status), minlength=len(Status))
        ends = ", ".join(f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if counts[s])
        return f"Of {counts.sum():,} fits: {ends}."
    steps, status = int(result.n_steps), Status(int(result.status))
    if status is Status.BOUNDARY:
        edges = [name for name, flag in (result.at_edge or {}).items() if flag]
        where = ", ".join(f"{name} = {display.describe(result.parameters[name])}" for name in edges)
        return (
            f"The fit did not converge inside the parameters' ranges: it ended on a boundary"
            f"{' at ' + where if where else ''}. The likelihood is highest where a range ends, or rises "
            "without limit. Try another family, or hold the parameter with fixed=."
        )
    return {
        Status.CONVERGED: f"The fit converged in {steps} steps.",
        Status.MAX_STEPS: f"The fit did not converge in {steps} steps. Raise max_steps, change the "
        "optimizer's learning rate, or use the default optimizer.",
        Status.STALLED: f"The fit did not converge: it stalled after {steps} steps where the gradient is not "
        "zero. The likelihood may have a kink there, or no maximum. Try another start, or float64.",
        Status.NOT_FINITE: "The fit did not converge: the log-likelihood or its gradient is not finite. "
        "A row may lie outside the model's support; try another start or a smaller learning rate.",
    }[status]


def _midranks(column: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    group = np.unique(column, return_inverse=True)[1]
    mass = np.bincount(group, weights)
    return (np.cumsum(mass) - mass / 2)[group]


def spearman_pairs(result: FitResult) -> tuple[np.ndarray, np.ndarray]:
    """Spearman's ρ of the model and of the data, for each pair of columns."""
    if result.data is None or np.ndim(result.status):
        raise UnsupportedError("Spearman's ρ is compared for a single fit that kept its data.")
    data = np.asarray(result.data)
    weights = None if result.weights is None else np.asarray(result.weights)
    if len(data) > _MOST_RANKED_ROWS:
        chosen = np.random.default_rng(0).choice(len(data), _MOST_RANKED_ROWS, replace=False)
        data, weights = data[chosen], None if weights is None else weights[chosen]
    ranks = np.stack([_midranks(column, weights) for column in data.T])
    covariance, upper = np.cov(ranks, aweights=weights), np.triu_indices(len(ranks), 1)
    spread = np.sqrt(np.diag(covariance))
    model = np.broadcast_to(result.copula.spearman_rho(), covariance.shape)
    return model[upper], (covariance / spread / spread[:, None])[upper]


def _spearman(result: FitResult) -> tuple[list[tuple[str, Any]], list[str]]:
    """Lines for the summary, and a warning if the model misses the data's dependence."""
    try:
        model, data = spearman_pairs(result)
    except UnsupportedError:
        return [], []
    label = "Spearman's ρ" if len(model) == 1 else "Mean Spearman's ρ"
    lines = [(f"{label}, model", f"{model.mean():.3f}"), (f"{label}, data", f"{data.mean():.3f}")]
    # Sampling error excuses a little more in a small sample, but never much.
    allowed = np.clip(np.mean(1 - data**2) * 1.5 / len(result.data) ** 0.5, 0.1, 0.15)
    if (gap := np.abs(model - data).mean()) <= allowed:
        return lines, []
    return lines, [
        f"Spearman's ρ of the model ({model.mean():.2f}) is far from the data's ({data.mean():.2f})"
        f"{'' if len(model) == 1 else f', by {gap:.2f} for the average pair'}, so the model misstates the "
        "dependence. Try another model, or set its parameter with fitting.match_spearman."
    ]


def notes(result: FitResult) -> list[str]:
    return _doubts(result) + _spearman(result)[1]


def _doubts(result: FitResult) -> list[str]:
    return [*([] if np.all(result.converged) else [outcome(result)]), *result.remarks]


def _facts(result: FitResult) -> list[tuple[str, Any]]:
    return [
        *([("Columns", ", ".join(result.columns))] if result.columns else []),
        ("Rows", result.n_rows),
        ("Parameters", result.n_parameters),
        ("Log-likelihood", f"{result.loglik:,.4f}"),
        ("AIC", f"{result.aic:,.2f}"),
        ("BIC", f"{result.bic:,.2f}"),
        ("Converged", f"yes, in {result.n_steps} steps" if result.converged else "no"),
    ]


def brief(result: FitResult) -> display.Report:
    """What can be said without computing anything."""
    if np.ndim(result.status):
        return display.report(f"Batch of fits by {result.method}", outcome(result))
    result = result._on_host()
    warned = [f"Warning: {doubt}" for doubt in _doubts(result)]
    facts = display.Grid(None, _facts(result))
    return display.report(f"Fit by {result.method}", display.model_text(result.model), facts, *warned)


def summary(result: FitResult) -> display.Report:
    if np.ndim(result.status):
        return brief(result)
    result = result._on_host()
    spearman, far_apart = _spearman(result)
    return display.report(
        f"Fit by {result.method}",
        display.model_text(result.model),
        display.Grid(None, _facts(result) + spearman),
        *_estimates(result),
        None if result.candidates is None else result.candidates.grid(),
        *(f"Warning: {doubt}" for doubt in _doubts(result) + far_apart),
    )


def _entries(name: str, value: np.ndarray, columns: tuple[str, ...] | None) -> Iterator[tuple[str, tuple]]:
    """A label and an index for each number in a parameter; of a correlation matrix, the upper triangle."""
    is_correlation = value.ndim == 2 and np.allclose(value.diagonal(), 1) and np.allclose(value, value.T)
    parts = name.split(".")
    if columns and len(parts) > 2 and parts[-3] in ("margins", "partitions"):
        name = f"{name} ({columns[int(parts[-2])]})"
    for index in np.ndindex(value.shape):
        if not is_correlation or index[0] < index[1]:
            shown = [columns[i] for i in index] if is_correlation and columns else map(str, index)
            yield (f"{name}[{', '.join(shown)}]" if index else name), index


def _estimates(result: FitResult) -> list[display.Grid | str | None]:
    values = {name: np.asarray(value) for name, value in result.parameters.items()}
    entries = {name: list(_entries(name, value, result.columns)) for name, value in values.items()}
    large = [name for name in entries if len(entries[name]) > _MOST_ENTRIES]
    left_out = f"Too large to list: {', '.join(large)}. See .parameters." if large else None
    shown = [(name, *entry) for name in entries if name not in large for entry in entries[name]]
    if not shown:
        return [left_out]
    if result.errors is None or result.status > Status.BOUNDARY:
        rows = [(label, values[name][index]) for name, label, index in shown]
        return [display.Grid(("Parameter", "Estimate"), rows), left_out]
    with warnings.catch_warnings():
        # The table shows a missing error as an empty cell.
        warnings.filterwarnings("ignore", "There are no standard errors")
        errors = result.standard_errors()
    intervals = result._intervals(errors, 0.95)

    def spread(name: str, index: tuple) -> list[float | None]:
        found = (
            [np.asarray(x)[index] for x in (errors[name], *intervals[name])] if name in errors else [np.nan]
        )
        return found if np.isfinite(found[0]) else [None] * 3

    table = [(label, values[name][index], *spread(name, index)) for name, label, index in shown]
    header = ("Parameter", "Estimate", "Std. error", "95 % from", "to")
    return [display.Grid(header, table), getattr(result.errors, "description", None), left_out]
