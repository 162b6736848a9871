"""Gradient steps on all unknowns at once: for a user's optimizer, low rank, and large blocks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.solution import Solution, Status, Tolerances
from fitting.estimators.matrix.problem import LOW_RANK_FLOOR, Found, Problem, Roots, Tables
from fitting.solvers.descent import Optimizer, minimize
from fitting.solvers.objective import Envelope, Objective
from fitting.solvers.search import flag_boundary, search
from pujax.core.model import is_traced
from pujax.numerics.extrema import clip, maximum
from pujax.numerics.linalg import product
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.compiling import small_jit, tuned_jit
from pujax.pu import basis

_MOST_KEPT_VALUES = 6e7
_CLUSTERED_ROWS = 4096
# A low-rank fit ends when so many steps raise the log-likelihood per row by less than so much.
_ROUND, _LEAST_GAIN = 60, 5e-5
_REFILL = 0.05

_Unknowns = tuple[Array, Roots]


def _loss(unknowns: _Unknowns, problem: Problem) -> Array:
    sides = problem.sides(*unknowns)
    return (problem.roughness(sides) ** 2).sum() - (problem.shares * problem.by_row(sides)).sum()


def _family_loss(free: Array, args: tuple[Problem, Roots]) -> Array:
    return _loss((free, args[1]), args[0])


def _matrix_loss(roots: Roots, args: tuple[Problem, Array, list[Tables]]) -> Array:
    problem, free, kept = args
    sides = problem.sides(free, roots)
    return (problem.roughness(sides) ** 2).sum() - problem.mean_at_fixed_family(sides, kept)


_held_loss = tuned_jit(_matrix_loss)


def at_family(problem: Problem, free: Array) -> Objective:
    """The objective of the matrix alone, for which the cells' densities are computed only once."""
    return Objective(_matrix_loss, (problem, free, _all_tables(problem, free)))


@tuned_jit
def _all_tables(problem: Problem, free: Array) -> list[Tables]:
    families = problem.families(free)
    cost = problem.table_cost(families[0])
    with_cells = len(problem.rows.values) * len(families) * cost <= _MOST_KEPT_VALUES
    return map_blocks(
        lambda u: [problem.tables(one, u, with_cells) for one in families], problem.points, max(1, cost // 4)
    )


@tuned_jit
def _in_float32(kept: list[Tables]) -> list[Tables]:
    """Rounding averages out over the rows, to far less than the gain at which a low-rank search ends."""
    return [one._replace(cells=None if one.cells is None else one.cells.astype(jnp.float32)) for one in kept]


@tuned_jit
def _by_row(problem: Problem, unknowns: _Unknowns, kept: list[Tables] | None) -> Array:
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


@tuned_jit
def first_roots(problem: Problem, free: Array, key: Array) -> Roots:
    """Independence; but that is a saddle point for low rank, which starts from clusters of the rows."""
    count = problem.n_sides
    flat = Roots(jnp.ones(()), jnp.ones((count, 1)), jnp.ones((count, problem.n_tails)), jnp.ones(count))
    if problem.rank is None:
        return flat._replace(cells=jnp.ones((count, *problem.shape)))
    points = problem.points[:, :: -(-len(problem.rows.values) // _CLUSTERED_ROWS)]
    members = _clusters(points.p.T, problem.rank, key)
    sizes = members.sum(1)
    means = [
        product(members / sizes[:, None], jnp.exp(basis.log_cells(family, problem.shape, points)).mT)
        for family in problem.families(free)
    ]
    # Only ratios of roots matter. A weight moves every axis, so its root is scaled up to even the curvature.
    ranks = jnp.sqrt(2 * len(problem.shape) * sizes / sizes.mean())
    return flat._replace(
        cells=jnp.sqrt(clip(jnp.stack(means), 0.05, 20.0)),
        ranks=jnp.tile(ranks, (count, 1)),
    )


def limits(problem: Problem) -> Tolerances:
    usual = Tolerances.default()
    return usual.down_to(max(3 * usual.gradient, 1e-6 if problem.rank is None else 2e-5))


@small_jit
def _rescaled(problem: Problem, free: Array, roots: Roots) -> Roots:
    """The same matrix, from roots that need no scaling. Far from those the problem is badly conditioned."""
    ratios = jnp.stack([side.ratios for side in problem.sides(free, roots)])
    floor = 0.0 if problem.rank is None else LOW_RANK_FLOOR
    return roots._replace(cells=jnp.sqrt(maximum(ratios - floor, floor / 100)))


def _in_rounds(objective: Objective, roots: Roots, max_steps: int, slack: float) -> Solution:
    """Restart the descent until the gradient is small or a whole round gains next to nothing."""
    (problem, free, _), before = objective.args, np.inf
    history: list[float] = []
    length, least_gain = min(_ROUND, max_steps), slack * _LEAST_GAIN / (1 if problem.rank else 50)
    while True:
        last = minimize(objective, roots, max_steps=length, limits=limits(problem))
        steps, value = int(last.n_steps), float(last.value)
        history.extend(np.asarray(last.history)[bool(history) : steps + 1])
        converged = before - value < least_gain or (steps < length and int(last.status) == Status.CONVERGED)
        if converged or len(history) > max_steps or not np.isfinite(value) or not steps:
            status = Status.CONVERGED if converged else max(int(last.status), Status.MAX_STEPS)
            return Solution(last.free, value, int(status), len(history) - 1, np.array(history))
        roots, before = _rescaled(problem, free, last.free), value


def solve_matrix(
    problem: Problem, start: _Unknowns, optimizer: Optimizer, max_steps: int, slack: float = 1.0
) -> Found:
    """As `solve`, with the family parameters held. `slack` multiplies the gain at which L-BFGS stops."""
    (free, roots), objective = start, at_family(problem, start[0])
    if optimizer is None and not is_traced((roots, objective)):
        rough = (
            Objective(_matrix_loss, (problem, free, _in_float32(objective.args[2])))
            if problem.rank
            else objective
        )
        solution = _in_rounds(rough, roots, max_steps, slack)
    else:
        solution = minimize(
            objective, roots, optimizer=optimizer, max_steps=max_steps, limits=limits(problem)
        )
    solution = solution._replace(free=(free, solution.free))
    return Found(solution, _by_row(problem, solution.free, objective.args[2]), np.zeros(free.shape, bool))


def _solve_in_turn(problem: Problem, start: _Unknowns, max_steps: int) -> Found:
    """A whole matrix fit at each value of the family, since the densities are too costly for every step."""
    fits: list[Found] = []
    # The search wants an objective of order 1, and a row's log-likelihood grows with the columns.
    unit = len(problem.shape) - 1

    def hold(free: Array, _: None) -> Callable[[Array], Array]:
        roots = fits[0].solution.free[1] if fits else start[1]
        if problem.rank is None:
            # A cell that the last fit emptied has no gradient, so it could not fill again.
            roots = roots._replace(cells=jnp.hypot(roots.cells, _REFILL))
        new = solve_matrix(problem, (free, roots), None, max_steps, unit)
        fits[:] = [min([*fits, new], key=lambda fit: np.nan_to_num(fit.solution.value, nan=np.inf))]
        return lambda at: _held_loss(new.solution.free[1], at_family(problem, at).args) / unit

    slope = max(3e-3, 3 * Tolerances.default().acceptable)
    loose = Tolerances(slope / 10, slope, slope / 1000, resolution=0.01)
    family, at_edge = search(Envelope(hold), problem.parameters, start[0], 40 * (start[0].size + 1), loose)
    matrix, by_row, _ = (
        fits[0] if unit == 1 else solve_matrix(problem, fits[0].solution.free, None, max_steps)
    )
    history = np.append(np.asarray(family.history)[: int(family.n_steps)] * unit, matrix.value)
    status = max(int(family.status), matrix.status)
    return Found(Solution(matrix.free, matrix.value, status, family.n_steps, history), by_row, at_edge)


def solve(problem: Problem, start: _Unknowns, optimizer: Optimizer, max_steps: int) -> Found:
    if not start[0].size:
        return solve_matrix(problem, start, optimizer, max_steps)
    if optimizer is None and not is_traced((problem, start)):
        return _solve_in_turn(problem, start, max_steps)
    objective = Objective(_loss, problem)
    solution = minimize(objective, start, optimizer=optimizer, max_steps=max_steps, limits=limits(problem))
    free, roots = solution.free
    held = Objective(_family_loss, (problem, roots))
    family, at_edge = flag_boundary(held, problem.parameters, solution._replace(free=free))
    return Found(solution._replace(status=family.status), _by_row(problem, solution.free, None), at_edge)
