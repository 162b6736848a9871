"""The words and tables from which a fit's report is made."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fitting.core.parameters import by_label, follow
from fitting.core.solution import Status
from pujax import Partition
from pujax.core import display
from pujax.core.domains import Correlation
from pujax.core.model import Path
from pujax.margins import Margin

_MOST_PARAMETERS = 100
_MOST_ENTRIES = 40


class Summarised(abc.ABC):
    """A result that prints as its summary."""

    @abc.abstractmethod
    def summary(self) -> display.Report: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def batch_outcome(status: Any) -> str:
    counts = np.bincount(np.ravel(status), minlength=len(Status))
    ends = ", ".join(f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if counts[s])
    return f"Of {counts.sum():,} fits: {ends}."


def outcome(status: Status, steps: int, edges: dict[str, Any]) -> str:
    """How one fit ended. `edges` holds the parameters that are on a boundary, or undetermined."""
    where = ", ".join(f"{name} = {display.describe(value)}" for name, value in edges.items())
    return {
        Status.CONVERGED: f"The fit converged in {steps} steps.",
        Status.BOUNDARY: "The fit did not converge inside the parameters' ranges: it ended on a boundary"
        f"{' at ' + where if where else ''}. The likelihood is highest where a range ends, or rises "
        "without limit. Try another family, or hold the parameter with fixed=.",
        Status.MAX_STEPS: f"The fit did not converge in {steps} steps. Raise max_steps, change the "
        "optimizer's learning rate, or use the default optimizer.",
        Status.STALLED: f"The fit did not converge: it stalled after {steps} steps where the gradient is not "
        "zero. The likelihood may have a kink there, or no maximum. Try another start, or float64.",
        Status.NOT_FINITE: "The fit did not converge: the log-likelihood or its gradient is not finite. "
        "A row may lie outside the model's support; try another start or a smaller learning rate. "
        "Under jit or vmap this also stands for data that an eager fit would refuse, or take as intervals.",
        Status.UNDETERMINED: "The fit did not converge: the data do not determine "
        f"{', '.join(edges) or 'the model'}. The likelihood is flat, so other values fit as well. Look for "
        "columns that are never known together, parameters with the same effect or none, and covariates "
        "that are collinear or far from order 1.",
    }[status]


def roughness(error: Any, is_rough: Any) -> str:
    """For one fit or a batch."""
    where = f" in {np.sum(is_rough):,} of {np.size(is_rough):,} fits" if np.ndim(is_rough) else ""
    if np.isinf(error).any():
        return (
            f"The likelihood is too rough to trust{where}: some row lies too far in a tail for this "
            "precision, so its error has no bound. Use float64, or a model with heavier tails."
        )
    return (
        f"The likelihood is too rough to trust{where}: numerical integrals may put its logarithm off by "
        f"{np.nanmax(error):.2g}. The estimates, their standard errors, AIC and BIC share that doubt. "
        "A model with an exact density avoids it."
    )


def loglik_text(loglik: float, error: float) -> str:
    """With its error, if that reaches the digits shown."""
    return f"{loglik:,.4f}" + (f" ± {error:.2g}" if error >= 5e-5 else "")


def _axis_of(model: Any, path: Path) -> int | None:
    """The column whose own margin or partition holds this parameter."""
    own = (
        k
        for k, key in enumerate(path)
        if isinstance(key, int) and isinstance(follow(model, path[: k + 1]), Margin | Partition)
    )
    return next((int(path[k]) for k in own), None)


def entries(
    model: Any, name: str, shape: tuple[int, ...], columns: Any, labels: Any = None
) -> Iterator[tuple[str, tuple]]:
    """A label and an index for each number in a parameter; of a correlation matrix, the upper triangle.

    `labels` saves finding `by_label(model)` again for each of many parameters.
    """
    path, domain = (labels or by_label(model)).get(name, ((), None))
    is_correlation, axis = isinstance(domain, Correlation), _axis_of(model, path)
    if columns and axis is not None:
        name = f"{name} ({columns[axis]})"
    for index in np.ndindex(shape):
        if not is_correlation or index[0] < index[1]:
            shown = [columns[i] for i in index] if is_correlation and columns else map(str, index)
            yield (f"{name}[{', '.join(shown)}]" if index else name), index


def estimates(
    model: Any, values: dict[str, Any], columns: Any, spreads: Callable[[], dict[str, tuple]] | None
) -> tuple[display.Grid | None, str | None]:
    """The table of estimates, and what it leaves out. `spreads` computes their errors and intervals."""
    if len(values) > _MOST_PARAMETERS:
        return None, f"Too many to list: {len(values):,} parameters. See .parameters."
    labels = by_label(model)
    listed = {
        name: list(entries(model, name, np.shape(value), columns, labels)) for name, value in values.items()
    }
    large = [name for name in listed if len(listed[name]) > _MOST_ENTRIES]
    left_out = f"Too large to list: {', '.join(large)}. See .parameters." if large else None
    shown = [(name, *entry) for name in listed if name not in large for entry in listed[name]]
    if not shown:
        return None, left_out
    header, rows, known = ["Parameter", "Estimate"], [], spreads() if spreads else {}
    header += ["Std. error", "95 % from", "to"] if spreads else []
    for name, label, index in shown:
        estimate, *spread = (np.asarray(x)[index] for x in (values[name], *known.get(name, ())))
        filled = spread if spread and np.isfinite(spread[0]) else [None] * (len(header) - 2)
        rows.append((label, estimate, *filled))
    return display.Grid(header, rows), left_out
