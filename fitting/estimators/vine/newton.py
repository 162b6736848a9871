"""One family fitted to all pairs of a tree at once, by Newton's method on differences of the likelihood.

The rows are cut into tiles of one size, so a family has one short program for all trees and all tables.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from fitting.core.parameters import limit
from fitting.core.solution import Status
from fitting.estimators.vine.batch import Batch, PairFit
from fitting.estimators.vine.families import Family, Flip
from pujax import Copula
from pujax.core.evaluation import plain_logs
from pujax.core.tables import jit_unless_numpy
from pujax.families.vine.pairs import turned
from pujax.numerics.elementary import without_subnormals
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.compiling import small_jit, tuned_jit
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.sizes import one_ahead, padded_size

_MOST_STEPS, _LONGEST_MOVE = 60, 2.0
# In log-likelihood: a tenth of a standard error from the maximum, before the last step is taken.
_LEAST_GAIN = 0.005


def _layout(n_rows: int, has_intervals: bool) -> tuple[int, int]:
    """The number of tiles in a call, and their rows. A GPU's are long, so that few calls feed it."""
    if on_cpu():
        return (4 if has_intervals else 16), 512
    return 8, 4096 if has_intervals else min(padded_size(max(n_rows, 4096), 2**14), 2**17)


@tuned_jit
def _tile_sums(build: Any, points: Array, ends: Array, weights: Array) -> Array:
    """The log-likelihood (tiles, stencil) at `points` (tiles, stencil, size). `ends` are as in `Batch`."""

    def of_tile(tile: tuple[Array, Array, Array]) -> Array:
        near, (*lower, upper), counts = tile[0], (Prob(*end) for end in tile[1]), tile[2]

        def at(x: Array) -> Array:
            copula = build(x)
            logs = (
                copula.block_interval(*lower, upper, (True, True)).log
                if lower
                else copula.block_logpdf(upper)
            )
            return (counts * plain_logs(logs)).sum()

        # Under vmap, what depends on the data alone is computed once.
        return jax.vmap(at)(near)

    with without_subnormals():
        return (partial(jax.lax.map, of_tile) if on_cpu() else jax.vmap(of_tile))((points, ends, weights))


_build = small_jit(lambda build, x: build(x))


def _stencil(size: int) -> np.ndarray:
    """The centre, a step either way on each axis, and a step on each two."""
    axes = np.eye(size)
    return np.vstack([np.zeros((1, size)), axes, -axes, *(a + b for a, b in itertools.combinations(axes, 2))])


def prepare(family: Family, n_rows: int, has_intervals: bool) -> None:
    """Start to compile on another core."""
    (count, rows), dtype = _layout(n_rows, has_intervals), float_info().dtype
    shapes = (count, *_stencil(family.size).shape), (count, 1 + has_intervals, 2, 2, rows), (count, rows)
    _tile_sums.prepare(family.build, *(np.zeros(shape, dtype) for shape in shapes))


def _cut(ends: Any, counts: Any, rows: int) -> list[tuple[Any, Any]]:
    """Tiles of the observations, each with the number of times that its rows count."""
    xp, n, dtype = ends.__array_namespace__(), ends.shape[-1], float_info().dtype
    ends = xp.concatenate([ends, ends[..., :1].repeat(-n % rows, -1)], -1, dtype=dtype)
    weights = xp.concatenate([xp.broadcast_to(counts, n), xp.zeros(-n % rows)], dtype=dtype).reshape(-1, rows)
    return list(zip(xp.split(ends, len(weights), -1), weights, strict=True))


_cut_on_device = small_jit(_cut, static_argnums=2)


@jit_unless_numpy
def _stacked(*tiles: Any) -> Any:
    return tiles[0].__array_namespace__().stack(tiles)


class Tiles:
    """The batch's observations under each rotation that is asked for, cut up once for all families."""

    def __init__(self, batch: Batch) -> None:
        self.batch, (self.at_once, self.rows) = batch, _layout(batch.n_rows, batch.has_intervals)
        self.known: dict[tuple[int, Flip], list[tuple[Any, Any]]] = {}

    def of(self, pair: int, flip: Flip) -> list[tuple[Any, Any]]:
        if (pair, flip) not in self.known:
            ends, counts = self.batch.observed(pair, flip), np.ones(1, int)
            if self.batch.has_intervals:
                # Discrete data repeat their rows.
                ends, counts = np.unique(ends, return_counts=True, axis=-1)
            cut = _cut_on_device if isinstance(ends, Array) else _cut
            self.known[pair, flip] = cut(ends, counts, self.rows)
        return self.known[pair, flip]

    def logliks(self, family: Family, problems: list[tuple[int, Flip]], points: np.ndarray) -> np.ndarray:
        """At each problem's `points` (problems, stencil, size)."""
        work = [(k, *tile) for k, problem in enumerate(problems) for tile in self.of(*problem)]
        size, points = self.at_once, points.astype(float_info().dtype)

        def calls() -> Iterator[Array]:
            for start in range(0, len(work), size):
                owners, *data = zip(
                    *(work[min(k, len(work) - 1)] for k in range(start, start + size)), strict=True
                )
                yield _tile_sums(family.build, points[list(owners)], *(_stacked(*each) for each in data))

        totals = np.zeros(points.shape[:2])
        sums = np.concatenate([np.asarray(one) for one in one_ahead(calls())])
        np.add.at(totals, [one[0] for one in work], sums[: len(work)])
        return totals


def _newton(values: np.ndarray, at_edge: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, Any]:
    """From values on the stencil: a move uphill, the gain that it promises, and whether there is a peak.

    `at_edge` is ±1 for a coordinate at that end of its range, where it stays if the slope points outwards.
    """
    size = at_edge.shape[1]
    centre, up, down, both = np.split(values, [1, 1 + size, 1 + 2 * size], 1)
    (j, k), bends = np.triu_indices(size, 1), np.zeros((len(values), size, size))
    bends[:, j, k] = bends[:, k, j] = both - up[:, j] - up[:, k] + centre
    bends[:, range(size), range(size)] = up + down - 2 * centre
    free = (up - down) * at_edge <= 0
    bends = np.where(free[:, None] & free[:, :, None], -bends / step**2, np.eye(size))
    curvatures, axes = np.linalg.eigh(bends)
    slopes = np.einsum("pij,pi->pj", axes, free * (up - down) / (2 * step))
    moves = slopes / np.maximum(np.abs(curvatures), 1e-6)
    return np.einsum("pij,pj->pi", axes, moves), (moves * slopes).sum(1) / 2, (curvatures > 0).all(1)


def _built(family: Family, x: np.ndarray, flip: Flip) -> Copula:
    return turned(_build(family.build, x.astype(float_info().dtype)), flip)


def fit_family(family: Family, tiles: Tiles) -> bool:
    """Offer the batch each fit that might win. False if the likelihood was never finite."""
    batch, size, edge = tiles.batch, family.size, limit() - 2
    problems = [(pair, flip) for pair, tau in enumerate(batch.taus) for flip in family.turns(tau)]
    pairs, step = np.array([pair for pair, _ in problems]), 1e-3 if float_info().bits == 64 else 0.05
    x = np.array([family.start(batch.taus[pair]) for pair in pairs]).reshape(len(pairs), size)
    best, move, reach = np.full(len(x), -np.inf), np.zeros_like(x), np.full(len(x), _LONGEST_MOVE)
    active = np.arange(len(x))
    for steps_left in reversed(range(_MOST_STEPS)):
        length = np.abs(move[active]).max(1, initial=1e-300)
        shortened = move[active] * np.minimum(1, reach[active] / length)[:, None]
        trial = np.clip(x[active] + shortened, -edge, edge)
        values = tiles.logliks(family, [problems[k] for k in active], trial[:, None] + step * _stencil(size))
        rose = np.isfinite(values).all(1) & (values[:, 0] > best[active])
        up, down = active[rose], active[~rose]
        reach[down], reach[up] = (
            np.minimum(reach[down], length[~rose]) / 4,
            np.minimum(2 * reach[up], _LONGEST_MOVE),
        )
        x[up], best[up] = trial[rose], values[rose, 0]
        move[up], gain, has_peak = _newton(values[rose], np.trunc(x[up] / edge), step)
        last = (gain < _LEAST_GAIN) & (np.abs(move[up]).max(1, initial=0) < 0.2)
        x[up[last]] += move[up[last]]
        done = np.r_[up[gain < _LEAST_GAIN], down[reach[down] < step]]
        for k in done if steps_left else active:
            status = Status.BOUNDARY if (np.abs(x[k]) >= edge).any() else Status.CONVERGED
            build = partial(_built, family, x[k], problems[k][1])
            batch.offer(pairs[k], PairFit(build, best[k], size, status if k in done else Status.MAX_STEPS))
        # A fit that could not win with three times the promised gain is given up.
        to_beat = batch.scores + batch.price(size)
        np.maximum.at(to_beat, pairs, best)
        hopeless = up[has_peak & (best[up] + 3 * gain + 0.5 < to_beat[pairs[up]])]
        if not (active := np.setdiff1d(active, np.r_[done, hopeless])).size:
            break
    return bool(np.isfinite(best).any())
