"""The exact bound on the VaR of a sum of discrete margins, by linear programming with column generation.

A cell is a choice of one atom from each column. The programme puts as much mass as the margins allow on the
cells whose sum reaches a threshold. Its dual prices show which cells to add, and rule out thresholds.
"""

import itertools
from collections.abc import Iterator

import numpy as np

_MOST_CELLS = 4096
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def thresholds(atoms: list[np.ndarray], tails: list[np.ndarray]) -> Iterator[tuple[float, bool]]:
    """Falling upper limits on the greatest t for which some joint measure puts over 1 on {sum ≥ t}.

    Each comes with whether it is attained. Column j has the ascending values `atoms[j]`, and `tails[j]` has
    the mass on and above each.
    """
    from scipy import optimize, sparse

    values, dim = np.concatenate(atoms), len(atoms)
    masses = np.concatenate([-np.diff([max(own[0], 1 + 1e-6), *own[1:], 0]) for own in tails]).clip(0)
    columns = np.split(np.arange(len(values)), np.cumsum(list(map(len, atoms[:-1]))))
    # An atom may stand in for the one below it, which makes the prices rise with the values.
    steps = sparse.block_diag([sparse.eye(k, k - 1, -1) - sparse.eye(k, k - 1) for k in map(len, atoms)])
    rounding = dim * np.finfo(float).eps * sum(abs(own).max() for own in atoms)
    prices = np.concatenate([own - own[0] for own in atoms])
    prices, pool, limit = prices / (prices @ masses or 1), np.zeros((0, dim), int), np.inf
    for turn in itertools.count():
        *others, last = columns[turn % dim :] + columns[: turn % dim]
        cells, reach = _cheapest_cells(others, values, prices)
        sums, costs = (np.add.outer(x[cells].sum(1), x[last]) for x in (values, prices))
        # If every cell above a threshold costs more than all masses are worth, less than 1 fits there.
        limit = min(limit, np.add.outer(reach, values[last])[costs <= prices @ masses + 1e-12].max())
        enough = sums >= limit - rounding
        new = np.column_stack([cells[enough.argmax(0)], last])[enough.any(0)]
        pool = np.unique(np.vstack([pool, np.sort(new)]), axis=0)
        uses = sparse.csc_array(
            (np.ones(pool.size), pool.ravel(), np.arange(len(pool) + 1) * dim), (len(values), len(pool))
        )
        gains = np.r_[np.ones(len(pool)), np.zeros(steps.shape[1])]
        solved = optimize.linprog(-gains, sparse.hstack([uses, steps]), masses, options=_TOLERANCES)
        if not solved.success:
            return
        yield float(limit), -solved.fun > 1
        prices = -solved.ineqlin.marginals
        pool = pool[np.argsort(prices[pool].sum(1) - solved.x[: len(pool)])[: 5 * len(values)]]


def _cheapest_cells(
    columns: list[np.ndarray], values: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that no other beats in both sum and cost, in rising order, and their sums.

    Of very many only some are kept, and each then has the greatest sum of those that it stands for.
    """
    cells, sums, costs = np.zeros((1, 0), int), np.zeros(1), np.zeros(1)
    for atoms in columns:
        sums, costs = np.add.outer(sums, values[atoms]).ravel(), np.add.outer(costs, prices[atoms]).ravel()
        order = np.lexsort((-sums, costs))
        best = order[np.diff(np.maximum.accumulate(sums[order]), prepend=-np.inf) > 0]
        starts = np.arange(0, len(best), -(-len(best) // _MOST_CELLS))
        kept, sums = best[starts], np.maximum.reduceat(sums[best], starts)
        cells, costs = np.column_stack([cells[kept // len(atoms)], atoms[kept % len(atoms)]]), costs[kept]
    return cells, sums
