"""The smoothing of a patchwork, chosen by leave-one-out likelihood."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import pujax
from fitting.core import limits
from fitting.core.intervals import nan_if_heavily_tied, tied_shares
from fitting.core.likelihood import Likelihood, loglik_error
from fitting.core.parameters import Fixed, Parameters
from fitting.core.repeats import is_distinctive
from fitting.core.result import FitResult
from fitting.core.rows import Rows, checked_rows, remark_on_copies
from fitting.estimators.maximum_likelihood import maximize
from fitting.solvers.descent import Optimizer
from pujax import Partition
from pujax.core.frames import column_names
from pujax.core.model import as_floats, effort_for, is_traced, nan_unless_valid
from pujax.core.pieces import Boxes
from pujax.core.tables import varying_table
from pujax.numerics.probability import Prob
from pujax.numerics.xla.blocks import block_layout
from pujax.numerics.xla.compiling import Effort
from pujax.pu.integrate import log_integral
from pujax.pu.spans import wide_axes


class _LeaveOneOut(Likelihood):
    """Each row under the other rows' cells. If it is `distinctive`, equal rows are left out too."""

    distinctive: Any = None

    @property
    def effort(self) -> Effort:
        return effort_for(self.parameters.template, self.rows.values.size, True)

    def padded(self) -> Likelihood:
        return self

    def by_row(self, free: Array, rows: Rows) -> Array:
        model, (n, dim) = self.parameters.model(free), rows.values.shape
        kernel = model.kernel((True,) * dim, wide_axes(rows.points))

        def without(item: tuple[Array, Prob]) -> Array:
            row, point = item
            is_copy = self.distinctive[row] & (rows.values == rows.values[row]).all(1)
            kept = jnp.pad((jnp.arange(n) != row) & ~is_copy, (0, model.driver.n_cells - n))
            pieces = model.driver.weighted_pieces(Boxes.unit(dim), kept / kept.sum())
            return log_integral(kernel, pieces, point[:, None])[0]

        items, size = (jnp.arange(n), rows.points.map(jnp.transpose)), block_layout(n, 4 * n * dim)[1]
        logs = jax.lax.map(jax.checkpoint(without), items, batch_size=size)
        return nan_unless_valid(model, logs + rows.log_volumes)


def fit_patchwork(
    x: Float[Any, "rows dim"],
    partitions: Partition | Sequence[Partition],
    local: Any = None,
    *,
    optimizer: Optimizer = None,
    fixed: Fixed = None,
    max_steps: int | None = None,
) -> FitResult:
    """Fit the partitions of `PUCopula(partitions, Patchwork(x, local))` by leave-one-out likelihood.

    Each row is scored by the density of the other rows' cells, less its copies, and `.loglik` is the sum.
    `local` is held as it is. With few rows in many columns this smooths most of the dependence away,
    so read `.summary()`, which compares the model's Spearman ρ with the data's. Heavy ties are scored as
    their `rank_intervals`.

    >>> fit_patchwork(pujax.datasets.storm_flood(), pujax.Gamma(10.0)).copula
    """
    values = varying_table(x, "x", min_rows=3, min_columns=2, ordinal=True)
    n, dim = values.shape
    limits.patchwork_rows(n)
    checked = pujax.PUCopula(partitions, pujax.Independence(dim)).partitions
    axes = checked if isinstance(checked, tuple) else (checked,) * dim
    # A reflected partition turns its axis over, so the driver sees that column upside down.
    signs = np.array([-1.0 if partition.reflected else 1.0 for partition in axes])
    copula = pujax.PUCopula(checked, pujax.Patchwork(values * signs, local))
    parameters = Parameters(copula, fixed)
    parameters = Parameters(parameters.template, [*parameters.held, ("driver",)])
    if is_traced(values):
        rows = Rows(nan_if_heavily_tied(pujax.pseudo_observations(values)))
    elif tied_shares(values).any():
        lower, upper = pujax.rank_intervals(values)
        rows = checked_rows(copula, upper, lower=lower)
    else:
        rows = Rows(jnp.asarray(pujax.pseudo_observations(values)))
    weighted = rows._replace(weights=as_floats(np.ones(n), "weights"))
    likelihood = _LeaveOneOut(parameters, weighted, distinctive=is_distinctive(values))
    result = maximize(likelihood, optimizer, max_steps)
    remark = "The number of cells was not fitted; fitting.select_bernstein chooses the binomial m."
    return result.replace(
        errors=None,
        weights=None,
        # The same rule integrates a row's density with its own cell and without.
        loglik_error=loglik_error(result.model, rows),
        method="leave-one-out likelihood",
        columns=column_names(x),
        remarks=(remark,) * any(partition.cells is not None for partition in axes),
    ).with_warnings(*remark_on_copies(rows, x))
