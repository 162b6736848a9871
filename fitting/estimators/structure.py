"""What `fit_auto` and `fit_vine` share: a model of the distinct columns, to which copies are added."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fitting.core.intervals import known_values, ties_as_intervals, with_unseen_pairs
from fitting.core.repeats import Copies, copied_columns
from fitting.core.result import FitResult
from fitting.core.solution import Status
from fitting.core.spearman import representatives
from pujax import Comonotone, Copula, Countermonotone, Repeated, Rotated
from pujax.core.frames import column_names
from pujax.core.model import as_floats

# From the upper ends, the lower ends or `None`, and a label for each column.
Chooser = Callable[[np.ndarray, np.ndarray | None, tuple[str, ...]], FitResult]


def choose_structure(choose: Chooser, u: Any, upper: np.ndarray, lower: np.ndarray | None) -> FitResult:
    """The fit of the checked ends `upper` and `lower` of the user's table `u`.

    A copy's density is infinite, so it would decide alone which model all the other columns get.
    """
    if lower is None:
        upper, lower = ties_as_intervals(upper, u)
    labels = column_names(u) or tuple(map(str, range(upper.shape[1])))
    values = upper if lower is None else representatives(lower, upper, 0.0, 1.0)
    copies = copied_columns(values, near=True)
    firsts, axes = np.unique(copies.originals, return_inverse=True)
    ends = np.stack([upper if lower is None else lower, upper])
    low, high = _sharpest(ends, copies)[..., firsts] if copies.any else ends
    if len(firsts) == 1:
        result = FitResult(
            None, 0.0, len(upper), 0, Status.CONVERGED, 0, np.zeros(1), method="matching ranks"
        )
    else:
        result = choose(high, low if (low < high).any() else None, tuple(labels[k] for k in firsts))
    remarks: tuple[str, ...] = ()
    if copies.any:
        remarks = (
            f"Copies were modelled as one column: {copies.describe(u)}. The model has no density, and its "
            "log-likelihood is that of the distinct columns.",
        )
        result = result.replace(model=_with_copies(result.model, axes, copies.falling))
    result = result.replace(
        data=as_floats(upper, "u"),
        lower=None if lower is None else as_floats(lower, "lower"),
        columns=column_names(u),
    )
    return with_unseen_pairs(result, known_values(low, high)[:, axes]).with_warnings(*remarks)


def _sharpest(ends: np.ndarray, copies: Copies) -> np.ndarray:
    """`ends` (2, rows, dim), in which an original takes a copy's wherever that knows the value better."""
    ends = ends.copy()
    for k, original in enumerate(copies.originals):
        own = 1 - ends[::-1, :, k] if copies.falling[k] else ends[..., k]
        is_sharper = own[1] - own[0] < 0.99 * (ends[1, :, original] - ends[0, :, original])
        ends[:, is_sharper, original] = own[:, is_sharper]
    return ends


def _with_copies(copula: Copula | None, axes: np.ndarray, falling: np.ndarray) -> Copula:
    if falling.tolist() == [False, True]:
        return Countermonotone()
    repeated = Comonotone(len(axes)) if copula is None else Repeated(copula, axes.tolist())
    return Rotated(repeated, falling.tolist()) if falling.any() else repeated
