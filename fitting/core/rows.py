"""The checked rows of a fit, with their weights and intervals."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.float32 import resolved
from fitting.core.intervals import (
    allowing_for_censoring,
    checked_intervals,
    checked_losses,
    known_values,
    ties_as_intervals,
    wide_axes,
    wide_of,
)
from fitting.core.repeats import copied_columns
from fitting.core.spearman import representatives
from pujax import Copula, Partition, UnsupportedError
from pujax.core.frames import column_names
from pujax.core.intervals import LEAST_POINTS, Wide, is_point, log_widths
from pujax.core.model import as_floats, is_traced, walk
from pujax.core.tables import require_column_order, require_row_order, varying_table
from pujax.numerics.probability import Prob
from pujax.numerics.xla.sizes import is_on_host, pad_rows, padded_size
from pujax.pu.spans import Span

# Quasi-random points for one row, and their coordinates for all rows together.
_MOST_POINTS, _CHEAP_WORK, _MOST_WORK = 2**13, 2**17, 2**20


class Rows(NamedTuple):
    """Uniforms for a copula, raw values for a joint law. With `lower`, the `values` are upper ends."""

    values: Array
    weights: Array | None = None
    lower: Array | None = None
    covariates: Array | None = None
    # It has no leaves. For a joint law it covers the margins' atoms too.
    wide: tuple[bool, ...] = ()

    @property
    def total_weight(self) -> Any:
        if self.weights is None:
            return len(self.values)
        return self.weights.sum() if is_traced(self.weights) else np.asarray(self.weights).sum()

    @property
    def points(self) -> Prob:
        """For intervals a `Span`, so that a row's density is its mean over them."""
        upper, lower = Prob.of(self.values.T), self.lower
        return upper if lower is None else Span.between(Prob.of(lower.T), upper, self.wide)

    @property
    def log_volumes(self) -> Any:
        """What turns each row's mean density into its likelihood."""
        if self.lower is None:
            return 0.0
        ends = Prob.of(self.lower.T), Prob.of(self.values.T)
        return log_widths(*ends, is_point(*ends, self.wide)).sum(0)

    def known(self, of_copula: bool = True) -> Any:
        """Whether each entry of rows with `lower` is more than a gap, in a row that has weight."""
        xp: Any = jnp if is_traced(self) else np
        ends = (0.0, 1.0) if of_copula else (-np.inf, np.inf)
        known = known_values(xp.asarray(self.lower), xp.asarray(self.values), *ends)
        return known if self.weights is None else known & (xp.asarray(self.weights) > 0)[:, None]

    def padded(self, coarse_until: int) -> "Rows":
        """With rows of no weight added up to a usual size, so that similar data share their programs."""
        if is_traced(self):
            return self
        n, size = len(self.values), padded_size(len(self.values), coarse_until)
        xp: Any = np if is_on_host(self.values) else jnp
        weights = xp.ones(n, self.values.dtype) if self.weights is None else xp.asarray(self.weights)
        # The copies are of a row that counts, which cannot be an impossible one.
        rows = jax.tree.map(
            partial(pad_rows, size=size, repeated=weights.argmax()), self._replace(weights=None)
        )
        return jax.device_put(rows._replace(weights=xp.pad(weights, (0, size - n))))

    def merged(self, is_sampled: bool = False) -> "Rows":
        """With equal rows of intervals as one, of their summed weight.

        If the likelihood `is_sampled`, a common row keeps a few copies, whose errors then cancel.
        """
        if not any(self.wide) or self.covariates is not None or is_traced(self):
            return self
        ends = np.hstack(jax.tree.leaves((self.values, self.lower)))
        _, first, group, counts = np.unique(ends, True, True, True, axis=0)
        copies = np.ceil(counts / counts.mean()).astype(int) if is_sampled else 1
        weights = np.bincount(group.ravel(), self.weights) / copies
        rows = jax.tree.map(lambda x: np.asarray(x)[np.repeat(first, copies)], self)
        rows = jax.device_put(rows._replace(weights=np.repeat(weights, copies).astype(self.values.dtype)))
        return (
            rows._replace(wide=_with_enough_points(self.wide, np.repeat(counts / copies, copies)))
            if is_sampled
            else rows
        )

    def coarse(self) -> "Rows":
        """With an eighth of the quasi-random points, which is ample for a curvature."""
        if not isinstance(wide := self.wide, Wide) or wide.most <= 2:
            return self
        return self._replace(wide=Wide(wide, wide.most, max(wide.summed // 8, 64), wide.levels))

    @property
    def n_ends(self) -> int:
        """The number of columns of upper ends, and then of lower ends."""
        return self.values.shape[1] * (1 if self.lower is None else 2)

    def nudged(self, end: int, step: float) -> tuple["Rows", "Rows", np.ndarray]:
        """Uniforms with one of the `n_ends` moved up and down, and the distance; inf where it cannot move."""
        upper, dim = np.asarray(self.values), self.values.shape[1]
        lower = upper if self.lower is None else np.asarray(self.lower)
        own, points = upper if end < dim else lower, lower == upper
        room = np.minimum(own * (1 - own), np.where(points, float(end < dim), upper - lower))
        change = step * room * (np.arange(dim) == end % dim)
        up, down = (np.asarray(own + side * change, own.dtype) for side in (1, -1))

        def with_end(moved: np.ndarray) -> Rows:
            if end >= dim:
                return self._replace(lower=jax.device_put(moved))
            moved_lower = None if self.lower is None else np.where(points, moved, lower)
            return self._replace(**jax.device_put({"values": moved, "lower": moved_lower}))

        distance = (up - down)[:, end % dim]
        return with_end(up), with_end(down), np.where(distance > 0, distance, np.inf)


def _with_enough_points(wide: Any, counts: np.ndarray) -> Wide:
    """A sum's error grows as the norm of the rows' `counts`, and falls a little slower than 1 / points."""
    values = len(counts) * max(wide.most, 1)
    wanted = np.clip(
        LEAST_POINTS * (np.linalg.norm(counts) / 60) ** 1.2, _CHEAP_WORK / values, _MOST_WORK / values
    )
    return Wide(
        wide, wide.most, min(2 ** int(np.ceil(np.log2(max(wanted, LEAST_POINTS)))), _MOST_POINTS), wide.levels
    )


def checked_rows(model: Any, data: Any, weights: Any = None, censored: Any = None, lower: Any = None) -> Rows:
    """Raise for bad concrete input; bad traced input becomes NaN."""
    is_copula = isinstance(model, Copula)
    name, copula = ("u", model) if is_copula else ("x", model.copula)
    if is_copula:
        values, low = checked_intervals(data, lower, keep_on_device=True)
    else:
        values, low = (
            (varying_table(data, name, min_columns=2), None) if lower is None else checked_losses(data, lower)
        )
        values = resolved(values, name, data)
    if values.shape[1] != copula.dim:
        raise ValueError(
            f"{name} has {values.shape[1]} columns, but the model has dimension {copula.dim}. "
            "Build the model with one axis for each column."
        )
    require_matching_labels(model, data, weights, censored)
    if is_copula and low is None and is_traced(values):
        values = jnp.where((values > 0) & (values < 1), values, jnp.nan)
    flags = None
    if censored is not None:
        if lower is not None:
            raise ValueError(
                "Give censored or lower, not both. A censored value is the interval from itself up to "
                f"{'1' if is_copula else 'inf'}."
            )
        flags = _checked_censoring(censored, values.shape)
        if is_traced(flags) or flags.any():
            xp: Any = jnp if is_traced((flags, values)) else np
            values, low = xp.where(flags, 1.0 if is_copula else np.inf, values), values
    values, low = as_floats(values, name), None if low is None else as_floats(low, "lower")
    if not is_copula:
        wide = _wide_losses(model, values, low)
    else:
        wide = wide_axes(values, low) if flags is None or low is None or is_traced(flags) else wide_of(flags)
    if is_copula and any(wide) and not is_traced((values, low)):
        start, end = np.asarray(low), np.asarray(values)
        _require_few_corners(copula, (start < end) & (start > 0))
        if any(isinstance(part, Partition) for _, part in walk(copula)):
            wide = Wide(wide, Wide.of(wide).most, LEAST_POINTS, _levels(start, end))
    return Rows(values, None if weights is None else _checked_weights(weights, len(values)), low, wide=wide)


def rows_to_fit(model: Any, data: Any, weights: Any = None, censored: Any = None, lower: Any = None) -> Rows:
    """As `checked_rows`, but ranks allow for their heavy ties and their censoring."""
    rows = checked_rows(model, data, weights, censored, lower)
    if not isinstance(model, Copula) or lower is not None:
        return rows
    if rows.lower is not None:
        xp: Any = jnp if is_traced(rows) else np
        values, flags = xp.asarray(rows.lower), xp.asarray(rows.lower) < xp.asarray(rows.values)
        levels = allowing_for_censoring(values, flags)
        return rows._replace(
            values=as_floats(xp.where(flags, 1.0, levels), "u"), lower=as_floats(levels, "u")
        )
    upper, low = ties_as_intervals(rows.values, data, rows.weights)
    return rows._replace(values=upper) if low is None else checked_rows(model, upper, weights, lower=low)


def remark_on_copies(rows: Rows, data: Any, of_copula: bool = True) -> tuple[str, ...]:
    """A sentence that names any copied columns. `data` has the columns' names."""
    if is_traced((rows.values, rows.lower)):
        return ()
    ends = (0.0, 1.0) if of_copula else (-np.inf, np.inf)
    values = rows.values if rows.lower is None else representatives(rows.lower, rows.values, *ends)
    with jax.core.eval_context():
        copies = copied_columns(np.asarray(values) if is_on_host(values) else values)
    if not copies.any:
        return ()
    return (
        f"No density describes a copied column, so it distorts the fit of all: {copies.describe(data)}. "
        "Leave copies out, or use fit_auto or fit_vine, which model them as one column.",
    )


def _levels(lower: np.ndarray, upper: np.ndarray) -> int:
    """That of `Wide`, rounded up so that similar data share their programs."""
    most = max(
        len(np.unique((low + 1j * high)[low < high])) for low, high in zip(lower.T, upper.T, strict=True)
    )
    return next((size for size in (4, 8, 16, 32, 64) if most <= size), 0)


def _wide_losses(joint: Any, upper: Array, lower: Array | None) -> tuple[bool, ...]:
    atoms = np.array([margin.has_atoms for margin in joint.margins])
    if lower is None:
        return Wide(atoms, summed=LEAST_POINTS) if atoms.any() else ()
    if is_traced((upper, lower)):
        return Wide((True,) * len(atoms), summed=LEAST_POINTS)
    high, low = np.asarray(upper), np.asarray(lower)
    return wide_of((low < high) | atoms, np.isinf(low) & np.isinf(high))


def _require_few_corners(copula: Copula, differenced: np.ndarray) -> None:
    if (counts := differenced.sum(1)).max() > copula.most_differenced:
        raise UnsupportedError(
            f"Row {counts.argmax()} (counting from 0) has {counts.max()} intervals, and so 2^{counts.max()} "
            f"corners; this {type(copula).__name__} copula takes at most {copula.most_differenced}. "
            "Gaussian, StudentT and PU copulas without a base take any number."
        )


def require_matching_labels(model: Any, data: Any, weights: Any = None, censored: Any = None) -> None:
    """Whatever has names for its rows or columns must have them in the same order."""
    require_column_order(data, column_names(model), "The table")
    require_column_order(censored, column_names(data) or column_names(model), "censored", "the data's")
    require_row_order(weights, data, "weights")
    require_row_order(censored, data, "censored")


def _checked_weights(given: Any, n: int) -> Array:
    weights = as_floats(given, "weights")
    if weights.shape != (n,):
        raise ValueError(
            f"weights must have one entry for each of the {n} rows, but has shape {weights.shape}."
        )
    if is_traced(weights):
        return jnp.where(weights >= 0, weights, jnp.nan)
    numbers = np.asarray(weights)
    if (bad := np.flatnonzero(~np.isfinite(numbers) | (numbers < 0))).size:
        raise ValueError(
            f"weights must be finite and not negative, but row {bad[0]} has {numbers[bad[0]]:g}."
        )
    if np.count_nonzero(numbers) < 2:
        raise ValueError("weights must be positive in at least 2 rows.")
    return weights


def _checked_censoring(given: Any, shape: tuple[int, ...]) -> Any:
    flags = as_floats(given, "censored")
    if flags.shape != shape:
        raise ValueError(
            f"censored must have the data's shape {shape}, True where the real value is larger than the one "
            f"given, but has shape {flags.shape}. For one censored column, stack it with columns of False."
        )
    if is_traced(flags):
        return flags != 0
    if not np.isin(flags, (0, 1)).all():
        raise ValueError("censored must hold only True and False, or 1 and 0.")
    return np.asarray(flags) != 0
