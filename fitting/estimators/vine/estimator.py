"""`fit_vine`: the checks on its arguments, and its result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fitting.core import limits
from fitting.core.intervals import checked_intervals
from fitting.core.likelihood import summed_loglik
from fitting.core.parameters import follow, names
from fitting.core.records import Records
from fitting.core.result import FitResult
from fitting.core.rows import Rows, checked_rows
from fitting.core.solution import Solution
from fitting.estimators.structure import choose_structure
from fitting.estimators.vine.families import default_families, sorted_families
from fitting.estimators.vine.intervals import select_from_intervals
from fitting.estimators.vine.trees import ChosenPair, Selection, select
from pujax import Vine
from pujax.core.model import as_count, host_generator, is_traced
from pujax.families.vine.pairs import pair_label
from pujax.families.vine.structure import Edge, edge_label

_LEAST_ROWS = 10


def fit_vine(
    u: Float[Any, "rows dim"],
    *,
    key: PRNGKeyArray,
    families: Any = None,
    depth: int | None = None,
    lower: Float[Any, "rows dim"] | None = None,
) -> FitResult:
    """A `pujax.Vine` chosen tree by tree: a maximum spanning tree, and the best family for each of its pairs.

    `.candidates` lists the pairs. `fit(result.copula, u)` refines them together, and gives standard errors.
    Columns with the same or opposite ranks are one axis of the vine, inside a `pujax.Repeated` copula.
    It does not run under `jit`.

    families: bivariate copulas to start from, or built-in classes. Their rotations are tried too. By default
        independence, Gaussian, Student t, Clayton, Gumbel, Frank, Joe, BB1 and matrices of B-splines.
    depth: the number of trees. By default the search ends after two that chance could explain.
    lower: the lower ends of intervals, as from `pujax.rank_intervals`, with the upper ones in `u`.
    key: draws the points inside those intervals that later trees are conditioned on.

    >>> fit_vine(u, key=key, families=[pujax.Gaussian(0.0)]).copula.pairs
    """
    if is_traced((u, key, lower)):
        raise ValueError(
            "fit_vine chooses the model's structure, so it cannot run under jit or vmap. Use fit."
        )
    rng = host_generator(key)
    upper, low = checked_intervals(u, lower)
    depth = None if depth is None else as_count(depth, "depth")
    limits.vine_columns(dim := upper.shape[1])
    limits.vine_pairs(sum(range(dim - 1, 0, -1)[:depth]))
    if len(upper) < _LEAST_ROWS:
        raise ValueError(
            f"{len(upper)} rows are too few to choose a vine, which needs at least {_LEAST_ROWS}. "
            "Use fitting.fit with one family, or a Patchwork driver, which needs no fit."
        )
    competing = sorted_families(default_families(len(upper)) if families is None else families)
    choose = partial(select, families=competing, depth=depth)
    return choose_structure(partial(_chosen, choose, rng), u, upper, low)


def _chosen(
    choose: Callable[[np.ndarray], Selection],
    rng: np.random.Generator,
    upper: np.ndarray,
    low: np.ndarray | None,
    columns: tuple[str, ...],
) -> FitResult:
    vine, pairs = choose(upper[None]) if low is None else select_from_intervals(choose, low, upper, rng)
    loglik, error = _loglik(vine, checked_rows(vine, upper, lower=low))
    status = max(pair.status for pair in pairs.values())
    doubtful = [edge_label(edge, columns) for edge, pair in pairs.items() if pair.status]
    solution: Any = (
        None,
        -loglik / len(upper),
        status,
        max(map(len, pairs)) - 1,
        np.array([-loglik / len(upper)]),
    )
    return FitResult.of(
        vine,
        Solution(*solution),
        len(upper),
        sum(pair.n_parameters for pair in pairs.values()),
        estimates=_estimates(pairs, columns),
        candidates=Records(_record(edge, pair, columns) for edge, pair in pairs.items()),
        method="maximum likelihood, tree by tree",
        remarks=(f"These pairs did not converge: {'; '.join(doubtful)}.",) * bool(doubtful),
        loglik_error=error,
    )


def _loglik(vine: Vine, rows: Rows) -> tuple[float, float]:
    """With its error. Points need no program for the whole vine, which would be slow to compile."""
    if any(rows.wide):
        return summed_loglik(vine, rows)
    logs, errors = np.array(vine.logpdf(rows.values, return_error=True), np.float64)
    return float(logs.sum()), float(errors.sum())


def _estimates(pairs: dict[Edge, ChosenPair], columns: tuple[str, ...] | None) -> dict[str, Array]:
    """Named by pair and family, since the same place in another fit may hold another pair."""
    return {
        f"{name} of {pair_label(pair.copula)}({edge_label(edge, columns)})": follow(pair.copula, path)
        for edge, pair in pairs.items()
        for path, name in names(pair.copula).items()
    }


def _record(edge: Edge, pair: ChosenPair, columns: tuple[str, ...] | None) -> dict[str, Any]:
    return {"pair": edge_label(edge, columns), "copula": pair_label(pair.copula), "loglik": pair.loglik}
