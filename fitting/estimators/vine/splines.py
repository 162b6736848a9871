"""A matrix of B-splines fitted to each pair of a tree, by EM."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.solution import Status
from fitting.estimators.vine.batch import Batch, PairFit
from fitting.solvers.sinkhorn import with_margins
from pujax import MatrixCopula
from pujax.numerics import host_splines
from pujax.numerics.xla.blocks import block_elements
from pujax.numerics.xla.compiling import tuned_jit
from pujax.pu.splines import spline_degree

_MOST_STEPS, _LEAST_GAIN = 1000, 0.02
# EM slows down so quickly that a fit is given up if this many more steps like the last could not win.
_STEPS_OF_HOPE = 25
_MOST_PAIRS_AT_ONCE = 10

# The cells and the degree on each axis.
_Splines = tuple[tuple[int, int], ...]


class _Iterate(NamedTuple):
    p: Any
    following: Any
    logs: Any
    gain: Any
    steps: Any


def _cell_densities(cells: int, degree: int, ends: Any) -> Any:
    """Each cell's density (cells, rows) at a point, or its mass in an interval."""
    densities = host_splines.densities(cells, degree, ends[-1])
    if len(ends) == 1:
        return densities
    below, through = host_splines.cdfs(cells, degree, ends)
    return np.where(ends[0] < ends[1], np.maximum(through - below, 0.0), densities)


def _em(splines: _Splines, observed: Any, to_beat: Any) -> tuple[Any, Any, Any]:
    """The matrix, its log-likelihood, and the gain of the last step.

    On a CPU, NumPy takes these thin products in a third of XLA's time.
    """
    xp = observed.__array_namespace__()
    first, second = (_cell_densities(*spline, observed[:, 0, axis]) for axis, spline in enumerate(splines))
    rows, columns = (host_splines.masses(*spline) for spline in splines)
    independence = xp.outer(rows, columns)

    def advance(at: _Iterate) -> _Iterate:
        p = at.following
        densities = xp.maximum(xp.einsum("ij,ij->j", first, p @ second), xp.finfo(first.dtype).tiny)
        counts, logs = p * ((first / densities) @ second.T) + independence, xp.log(densities)
        following = with_margins(counts, rows, columns, 20, 1e-7 if xp is np else None)
        # In float32 the difference of two sums would drown the gain.
        return _Iterate(p, following, logs, (logs - at.logs).sum(), at.steps + 1)

    def unfinished(at: _Iterate) -> Any:
        has_hope = at.logs.sum() + _STEPS_OF_HOPE * at.gain >= to_beat
        return (at.steps < 2) | ((at.gain >= _LEAST_GAIN) & has_hope & (at.steps < _MOST_STEPS))

    at = _Iterate(independence, independence, xp.zeros_like(first[0]), 0.0, 0)
    if xp is jnp:
        at = jax.lax.while_loop(unfinished, advance, at)
    while xp is np and unfinished(at):
        at = advance(at)
    return at.p, at.logs.sum(), at.gain


@partial(tuned_jit, static_argnums=0)
def _em_together(splines: _Splines, observed: list[Array], to_beat: Array) -> tuple[Array, Array, Array]:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(partial(_em, splines))(jnp.stack(observed), to_beat)


def _fits(splines: _Splines, batch: Batch, to_beat: np.ndarray) -> Iterator[tuple[Any, ...]]:
    pairs = range(len(to_beat))
    if isinstance(batch.values[0], np.ndarray):
        yield from (_em(splines, batch.observed(pair), to_beat[pair]) for pair in pairs)
        return
    # A GPU takes the same number of pairs from every tree, so that one program serves all.
    width = min(_MOST_PAIRS_AT_ONCE, max(1, block_elements() // (16 * batch.n_rows)))
    for start in pairs[::width]:
        chosen = np.minimum(start + np.arange(width), pairs[-1])
        found = _em_together(splines, [batch.observed(pair) for pair in chosen], to_beat[chosen])
        yield from list(zip(*jax.device_get(found), strict=True))[: len(pairs) - start]


def fit_splines(template: MatrixCopula, batch: Batch) -> None:
    """Stopping EM early, and one extra row spread over the square, smooth the matrix a little."""
    splines = tuple((one.cells or 0, spline_degree(one) or 0) for one in template.each_partition())
    n_parameters = (splines[0][0] - 1) * (splines[1][0] - 1)
    lost = np.array([batch.lost(pair) for pair in range(len(batch.values))])
    for pair, (p, loglik, gain) in enumerate(
        _fits(splines, batch, batch.scores + batch.price(n_parameters) - lost)
    ):
        status = Status.CONVERGED if gain < _LEAST_GAIN else Status.MAX_STEPS
        build = partial(MatrixCopula, template.partitions, np.log(p))
        batch.offer(pair, PairFit(build, float(loglik) + lost[pair], n_parameters, status))
