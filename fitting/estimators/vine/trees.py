"""Dißmann's search: join the most dependent nodes, fit those pairs, and go on with what they leave."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fitting.core.result import FitWarning, warn
from fitting.core.solution import Status
from fitting.estimators.maximum_likelihood import fit
from fitting.estimators.vine import newton
from fitting.estimators.vine.batch import Batch, PairFit
from fitting.estimators.vine.families import Families, every_turn
from fitting.estimators.vine.splines import fit_splines
from pujax import AccuracyWarning, Copula, Independence, Vine
from pujax.core.tables import jit_unless_numpy
from pujax.families.vine.eager import conditional_levels
from pujax.families.vine.pairs import turned
from pujax.families.vine.structure import Edge, possible_joins, spanning_tree
from pujax.host.progress import progress_bar
from pujax.numerics.probability import float_info
from pujax.numerics.xla.devices import on_cpu

# The search ends after this many trees in a row that chance could explain.
_PATIENCE = 2
# The rows of a column (ends, 2, rows) by (axis, *given), as in `Batch`.
_Columns = dict[Edge, Any]


class ChosenPair(NamedTuple):
    """`loglik` is what the pair gains over independence."""

    copula: Copula
    loglik: float
    n_parameters: float
    status: Status


Selection = tuple[Vine, dict[Edge, ChosenPair]]


def _inputs(edge: Edge) -> list[Edge]:
    return [(axis, *edge[2:]) for axis in edge[:2]]


@jit_unless_numpy
def _moments(column: Any) -> Any:
    xp, line = column.__array_namespace__(), column[0, 0] - 0.5
    centred = xp.stack([line - line.mean(), line**2 - (line**2).mean()])
    return centred / xp.maximum(xp.linalg.norm(centred, axis=1, keepdims=True), 1e-18)


def _strongest_tree(nodes: list[Edge], columns: _Columns) -> list[Edge]:
    """Dependence is Spearman's ρ², plus the like of squared ranks, which shows what is not monotone."""
    joins = possible_joins(nodes)
    inputs = [_inputs(join.edge) for join in joins]
    # Columns are compared where they have the same given axes, so each such group is one product.
    places: dict[Edge, dict[Edge, int]] = {}
    for name in itertools.chain(*inputs):
        group = places.setdefault(name[1:], {})
        group.setdefault(name, len(group))
    strengths = {
        given: _strengths(np.stack([_moments(columns[name]) for name in group], 1))
        for given, group in places.items()
    }
    found = [strengths[a[1:]][places[a[1:]][a], places[a[1:]][b]] for a, b in inputs]
    return spanning_tree((joins[k] for k in np.argsort(np.negative(found), kind="stable")), len(nodes))


def _strengths(moments: np.ndarray) -> np.ndarray:
    """Of all pairs, from the `_moments` (2, columns, rows)."""
    return np.tensordot([[1.0, 0.5], [0.5, 0.5]], (moments[:, None] @ moments.mT) ** 2)


def _fit_one_by_one(template: Copula, batch: Batch) -> None:
    for pair in range(len(batch.values)):
        for flip in every_turn(template):
            ends = np.asarray(batch.observed(pair, flip))[:, 0].mT
            # `fit` takes no 1 − u beside u, so a level that rounds to an end is moved inside.
            ends = np.clip(ends, float_info().tiny, 1 - float_info().eps)
            with warnings.catch_warnings():
                # Only the winner's faults matter, and the vine reports them.
                warnings.simplefilter("ignore", FitWarning)
                warnings.simplefilter("ignore", AccuracyWarning)
                found = fit(template, ends[-1], lower=ends[0] if batch.has_intervals else None)
            build = functools.partial(turned, found.copula, flip)
            loglik = float(found.loglik) + batch.lost(pair, ends.mT)
            batch.offer(pair, PairFit(build, loglik, found.n_parameters, Status(found.status)))


@jit_unless_numpy
def _side_by_side(first: Any, second: Any) -> Any:
    return first.__array_namespace__().stack([first, second], 2)


def _fit_tree(tree: list[Edge], columns: _Columns, families: Families) -> tuple[list[ChosenPair], float]:
    """The best pairs, and by how much they beat independence in all."""
    batch = Batch([_side_by_side(*(columns[name] for name in _inputs(edge))) for edge in tree])
    independent = batch.independent()
    for pair in range(len(tree) if families.independence else 0):
        batch.offer(pair, PairFit(Independence, independent[pair], 0))
    tiles = newton.Tiles(batch)
    for family in families.small:
        if not newton.fit_family(family, tiles) and len(tree[0]) == 2:
            start = family.build(np.array(family.start(0.0)))
            warn(f"{start!r} gives some rows of every pair no density, so it was left out.")
    for matrix in families.splines:
        fit_splines(matrix, batch)
    for template in families.others:
        _fit_one_by_one(template, batch)
    chosen = []
    for edge, best, alone in zip(tree, batch.best, independent, strict=True):
        if best is None:
            raise ValueError(
                f"No family gives every row of the pair {edge} a density. Add pujax.Gaussian to families."
            )
        chosen.append(ChosenPair(best.build(), best.loglik - alone, best.n_parameters, best.status))
    return chosen, np.maximum(batch.scores - independent, 0.0).sum()


def _following(pairs: dict[Edge, ChosenPair], columns: _Columns, n: int) -> _Columns:
    """Each end of one axis, given the other axis's point."""
    # All are asked for before the first is run, so that new families compile side by side.
    functions = {
        (edge, own): conditional_levels(pairs[edge].copula, own == 0, n) for edge in pairs for own in (0, 1)
    }
    levels = {}
    for (edge, own), function in functions.items():
        both = [columns[name] for name in _inputs(edge)]
        name = (edge[own], *sorted((edge[1 - own], *edge[2:])))
        levels[name] = function(both[1 - own], both[own])
    return levels


def search(ends: np.ndarray, families: Families, depth: int | None) -> Iterator[dict[Edge, ChosenPair]]:
    """The pairs of each tree. `ends` (ends, rows, dim) has the points, and then any lower and upper ends."""
    dim, weak = ends.shape[-1], 0
    columns: _Columns = {(axis,): np.stack([ends[..., axis], 1 - ends[..., axis]], 1) for axis in range(dim)}
    if len(ends) == 1 and not on_cpu():
        # Intervals stay on the host, which merges their equal rows.
        columns = jax.device_put(columns)
    nodes, count = list(columns), min(depth or dim, dim - 1)
    for family in families.small:
        newton.prepare(family, ends.shape[1], len(ends) > 1)
    with (
        progress_bar(count * (2 * dim - count - 1) // 2, "Fitting pairs", "pair") as bar,
        jax.debug_nans(False),
    ):
        for trees_left in reversed(range(count)):
            nodes = _strongest_tree(nodes, columns)
            chosen, gain = _fit_tree(nodes, columns, families)
            yield (pairs := dict(zip(nodes, chosen, strict=True)))
            bar.update(len(nodes))
            weak = weak + 1 if gain < 1 + np.log(len(nodes)) else 0
            if not trees_left or (depth is None and weak == _PATIENCE):
                return
            columns = _following(pairs, columns, ends.shape[1])


def select(ends: np.ndarray, families: Families, depth: int | None) -> Selection:
    """The vine, without the independent pairs of its later trees."""
    pairs = {
        edge: pair
        for tree in search(ends, families, depth)
        for edge, pair in tree.items()
        if len(edge) == 2 or not isinstance(pair.copula, Independence)
    }
    return Vine({edge: pair.copula for edge, pair in pairs.items()}), pairs
