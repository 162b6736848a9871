"""Gradient steps on all unknowns at once: for a user's optimizer, low rank, and large blocks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from fitting.core.solution import Solution, Status, Tolerances
from fitting.estimators.matrix import basis
from fitting.estimators.matrix.problem import LOW_RANK_FLOOR, Problem, Roots, Tables
from fitting.estimators.matrix.search import search_family
from fitting.solvers.boundary import flag_boundary
from fitting.solvers.descent import minimize
from fitting.solvers.interior import product
from pujax.core.model import as_floats, is_traced
from pujax.core.progress import progress_bar
from pujax.numerics.probability import Prob
from pujax.numerics.xla.blocks import map_blocks

_MOST_KEPT_VALUES = 6e7
_CLUSTERED_ROWS = 4096
# A low-rank fit ends when so many steps raise the log-likelihood per row by less than so much.
_ROUND, _LEAST_GAIN = 60, 5e-5


def _loss(unknowns: tuple[Array, Roots], args: tuple[Problem, list[Tables] | None]) -> Array:
    problem, kept = args
    sides = problem.sides(*unknowns)
    return (problem.roughness(sides) ** 2).sum() - (problem.shares * problem.by_row(sides, kept)).sum()


def _family_loss(free: Array, args: tuple[Problem, Roots]) -> Array:
    return _loss((free, args[1]), (args[0], None))


@eqx.filter_jit
def _all_tables(problem: Problem, free: Array) -> list[Tables]:
    families = problem.families(free)
    cost = problem.table_cost(families[0])
    with_cells = len(problem.rows.values) * len(families) * cost <= _MOST_KEPT_VALUES
    return map_blocks(
        lambda u: [problem.tables(one, u, with_cells) for one in families], problem.points, cost
    )


@eqx.filter_jit
def _by_row(problem: Problem, unknowns: tuple[Array, Roots], kept: list[Tables] | None) -> Array:
    return problem.by_row(problem.sides(*unknowns), kept)


def _clusters(points: Array, count: int, key: Array) -> Array:
    """Soft memberships (count, n) of k-means clusters."""

    def members(centres: Array) -> Array:
        distances = (centres**2).sum(1, keepdims=True) - 2 * product(centres, points.T)
        return jax.nn.one_hot(distances.argmin(0), count, axis=0) + 0.02 / count

    def recentre(_: int, centres: Array) -> Array:
        shares = members(centres)
        return product(shares, points) / shares.sum(1, keepdims=True)

    first = points[jax.random.choice(key, len(points), (count,), replace=count > len(points))]
    return members(jax.lax.fori_loop(0, 10, recentre, first))


@eqx.filter_jit
def first_roots(problem: Problem, free: Array, key: Array) -> Roots:
    """Independence; but that is a saddle point for low rank, which starts from clusters of the rows."""
    count = problem.n_sides
    flat = Roots(jnp.ones(()), jnp.ones((count, 1)), jnp.ones((count, problem.n_tails)), jnp.ones(count))
    if problem.rank is None:
        return flat._replace(cells=jnp.ones((count, *problem.shape)))
    points = problem.rows.values[:: -(-len(problem.rows.values) // _CLUSTERED_ROWS)]
    members = _clusters(points, problem.rank, key)
    sizes = members.sum(1)
    means = [
        product(
            members / sizes[:, None], jnp.exp(basis.log_cells(family, problem.shape, Prob.of(points.T))).mT
        )
        for family in problem.families(free)
    ]
    # Only ratios of roots matter. A weight moves every axis, so its root is scaled up to even the curvature.
    ranks = jnp.sqrt(2 * len(problem.shape) * sizes / sizes.mean())
    return flat._replace(
        cells=jnp.sqrt(jnp.clip(jnp.stack(means), 0.05, 20.0)),
        ranks=jnp.tile(ranks, (count, 1)),
    )


def _tolerance(problem: Problem) -> float:
    return max(3 * Tolerances.default().gradient, 1e-6 if problem.rank is None else 2e-5)


def _matrix_loss(roots: Roots, args: tuple[Problem, Array, list[Tables]]) -> Array:
    problem, free, kept = args
    sides = problem.sides(free, roots)
    return (problem.roughness(sides) ** 2).sum() - problem.mean_at_fixed_family(sides, kept)


_compiled_loss = eqx.filter_jit(_loss)


@eqx.filter_jit
def _rescaled(problem: Problem, free: Array, roots: Roots) -> Roots:
    """The same matrix, from roots that need no scaling. Far from those the problem is badly conditioned."""
    ratios = jnp.stack([side.ratios for side in problem.sides(free, roots)])
    floor = 0.0 if problem.rank is None else LOW_RANK_FLOOR
    return roots._replace(cells=jnp.sqrt(jnp.maximum(ratios - floor, floor / 100)))


def _in_rounds(
    roots: Roots, args: tuple[Problem, Array, list[Tables]], max_steps: int, slack: float
) -> Solution:
    """L-BFGS with restarts, until the gradient is small or a whole round gains next to nothing."""
    (problem, free, _), before = args, np.inf
    history: list[float] = []
    length, least_gain = min(_ROUND, max_steps), slack * _LEAST_GAIN / (1 if problem.rank else 50)
    with progress_bar(None, "Fitting") as bar:
        while True:
            last = minimize(_matrix_loss, roots, args, max_steps=length, tolerance=_tolerance(problem))
            steps, value = int(last.n_steps), float(last.value)
            history.extend(np.asarray(last.history)[bool(history) : steps + 1])
            bar.update(steps)
            settled = before - value < least_gain or (steps < length and last.status == Status.CONVERGED)
            if settled or len(history) > max_steps or not np.isfinite(value) or not steps:
                break
            roots, before = _rescaled(problem, free, last.free), value
    status = Status.CONVERGED if settled else max(int(last.status), Status.MAX_STEPS)
    return last._replace(
        status=jnp.int32(status), n_steps=jnp.int32(len(history) - 1), history=np.array(history)
    )


def solve_matrix(
    problem: Problem,
    start: tuple[Array, Roots],
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    slack: float = 1.0,
) -> tuple[Solution, Array, Array]:
    """As `solve`, with the family parameters held, so that the densities are computed only once.

    `slack` multiplies the gain at which the default optimizer stops.
    """
    free, roots = start
    kept = _all_tables(problem, free)
    args, options = (problem, free, kept), {"max_steps": max_steps, "tolerance": _tolerance(problem)}
    if optimizer is None and not is_traced((roots, args)):
        solution = _in_rounds(roots, args, max_steps, slack)
    else:
        solution = minimize(_matrix_loss, roots, args, optimizer=optimizer, progress="Fitting", **options)  # type: ignore[arg-type]
    solution = solution._replace(free=(free, solution.free))
    return solution, _by_row(problem, solution.free, kept), jnp.zeros(free.shape, bool)


def _solve_in_turn(
    problem: Problem, start: tuple[Array, Roots], max_steps: int
) -> tuple[Solution, Array, Any]:
    """A whole matrix fit at each value of the family, since the densities are too dear for every step."""
    fits: list[tuple[Solution, Array, Array]] = []
    # The search wants an objective of order 1, and a row's log-likelihood grows with the columns.
    unit = len(problem.shape) - 1

    def best() -> tuple[Solution, Array, Array]:
        return min(fits, key=lambda fit: np.nan_to_num(float(fit[0].value), nan=np.inf))

    def envelope(free: np.ndarray) -> Callable[[np.ndarray], float]:
        roots = best()[0].free[1] if fits else start[1]
        fits.append(solve_matrix(problem, (as_floats(free, "free"), roots), None, max_steps, unit))
        found = fits[-1][0].free[1]
        fits[:] = [best()]

        def held(free: np.ndarray) -> float:
            at = as_floats(free, "free")
            return float(_compiled_loss((at, found), (problem, _all_tables(problem, at)))) / unit

        return held

    first, tolerance = np.asarray(start[0], float), max(3e-3, 3 * Tolerances.default().acceptable)
    family, at_edge = search_family(envelope, first, 40 * (len(first) + 1), tolerance)
    matrix, by_row, _ = best() if unit == 1 else solve_matrix(problem, best()[0].free, None, max_steps)
    history = np.append(family.history[:-1] * unit, matrix.value)
    status = jnp.maximum(family.status, matrix.status)
    return matrix._replace(status=status, n_steps=family.n_steps, history=history), by_row, at_edge


def solve(
    problem: Problem,
    start: tuple[Array, Roots],
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
) -> tuple[Solution, Array, Array]:
    """The solution, whose `free` is shaped like `start`; the rows' log-densities; the family's edges."""
    if not start[0].size:
        return solve_matrix(problem, start, optimizer, max_steps)
    if optimizer is None and not is_traced((problem, start)):
        return _solve_in_turn(problem, start, max_steps)
    solution = minimize(
        _loss,
        start,
        (problem, None),
        optimizer=optimizer,
        max_steps=max_steps,
        tolerance=_tolerance(problem),
        progress="Fitting",
    )
    free, roots = solution.free
    family, at_edge = flag_boundary(
        _family_loss, solution._replace(free=free), (problem, roots), problem.parameters
    )
    return solution._replace(status=family.status), _by_row(problem, solution.free, None), at_edge


def thinned(problem: Problem, n: int, key: Array) -> Problem:
    """The same objective, estimated from `n` random rows."""
    chosen = jax.random.choice(key, len(problem.rows.values), (n,), replace=False)
    rows = jax.tree.map(lambda x: x[chosen], problem.rows)
    weights = problem.shares[chosen]
    return dataclasses.replace(
        problem, rows=rows._replace(weights=weights * problem.rows.total_weight / weights.sum())
    )
