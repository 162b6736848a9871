"""A matrix of B-splines fitted to each pair of a tree, by EM."""

from functools import partial
from typing import Any

import jax
import numpy as np

from fitting.core.solution import Status
from fitting.estimators.vine.batch import Batch, PairFit
from fitting.solvers.sinkhorn import with_margins
from pujax import MatrixCopula
from pujax.core.tables import jit_unless_numpy
from pujax.numerics import host_splines
from pujax.numerics.xla.blocks import block_elements
from pujax.pu.splines import spline_degree

_MOST_STEPS, _LEAST_GAIN = 1000, 0.02
# EM slows down so quickly that a fit is given up if this many more steps like the last could not win.
_STEPS_OF_HOPE = 25
_MOST_PAIRS_AT_ONCE = 8

# The cells and the degree on each axis.
_Splines = tuple[tuple[int, int], ...]


def _cell_densities(cells: int, degree: int, ends: Any) -> Any:
    """Each cell's density (pairs, cells, rows) at a point, or its mass in an interval."""
    densities = host_splines.densities(cells, degree, ends[-1])
    if len(ends) == 1:
        return densities
    below, through = host_splines.cdfs(cells, degree, ends)
    return np.where((ends[0] < ends[1])[:, None], np.maximum(through - below, 0.0), densities)


def _tables(observed: list[Any], splines: _Splines) -> list[Any]:
    ends = observed[0].__array_namespace__().stack([one[:, 0] for one in observed], 1)
    return [_cell_densities(*spline, ends[:, :, axis]) for axis, spline in enumerate(splines)]


_tables_on_device = jax.jit(_tables, static_argnums=1)


@jit_unless_numpy
def _expectation(first: Any, second: Any, p: np.ndarray, before: Any) -> tuple[Any, ...]:
    """The rows' log-densities, their sum, its gain since `before`, and the rows expected in each cell."""
    xp = first.__array_namespace__()
    with jax.default_matmul_precision("highest"):
        densities = xp.maximum(xp.einsum("pij,pij->pj", first, p @ second), xp.finfo(first.dtype).tiny)
        counts = p * ((first / densities[:, None]) @ second.mT)
    # In float32 the difference of two sums would drown the gain.
    logs = xp.log(densities)
    return logs, logs.sum(1), (logs - before).sum(1), counts


def _fit_together(template: MatrixCopula, batch: Batch, pairs: np.ndarray) -> None:
    splines = tuple((one.cells or 0, spline_degree(one) or 0) for one in template.each_partition())
    rows, columns = (host_splines.masses(*spline) for spline in splines)
    independence, n_parameters = np.outer(rows, columns), (len(rows) - 1) * (len(columns) - 1)
    observed = [batch.observed(pair) for pair in pairs]
    tables = (_tables if isinstance(observed[0], np.ndarray) else _tables_on_device)(observed, splines)
    lost = np.array([batch.lost(pair) for pair in pairs])
    to_beat = batch.scores[pairs] + batch.price(n_parameters) - lost
    p, running = np.tile(independence, (len(pairs), 1, 1)), np.ones(len(pairs), bool)
    logs = tables[0].__array_namespace__().full((len(pairs), batch.n_rows), -np.inf, tables[0].dtype)
    for steps_left in reversed(range(_MOST_STEPS)):
        logs, *sums = _expectation(*tables, p, logs)
        loglik, gain, counts = (np.asarray(one, float) for one in sums)
        ended = running & (
            (gain < _LEAST_GAIN) | (loglik + _STEPS_OF_HOPE * gain < to_beat) | (not steps_left)
        )
        for k in np.flatnonzero(ended):
            status = Status.CONVERGED if gain[k] < _LEAST_GAIN else Status.MAX_STEPS
            build = partial(MatrixCopula, template.partitions, np.log(p[k]))
            batch.offer(pairs[k], PairFit(build, loglik[k] + lost[k], n_parameters, status))
        if not (running := running & ~ended).any():
            return
        p = with_margins(counts + independence, rows, columns, 20, 1e-7)


def fit_splines(template: MatrixCopula, batch: Batch) -> None:
    """Stopping EM early, and one extra row spread over the square, smooth the matrix a little."""
    count, width = len(batch.values), 1
    if not isinstance(batch.values[0], np.ndarray):
        # A GPU takes the same number of pairs from every tree, so that one program serves all.
        width = min(_MOST_PAIRS_AT_ONCE, max(1, block_elements() // (16 * batch.n_rows)))
    for start in range(0, count, width):
        _fit_together(template, batch, np.minimum(start + np.arange(width), count - 1))
