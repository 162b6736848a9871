"""The default solver. For given family parameters the best matrix is a convex problem, solved exactly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.solution import Solution, Status, Tolerances
from fitting.estimators.matrix import basis
from fitting.estimators.matrix.problem import Problem, Roots
from fitting.estimators.matrix.search import search_family
from fitting.solvers import interior
from fitting.solvers.boundary import flag_boundary
from fitting.solvers.descent import minimize
from fitting.solvers.scaling import outer
from pujax.core.model import as_floats, is_traced
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import normalise
from pujax.numerics.xla.blocks import map_blocks
from pujax.pu.copula import PUCopula


def is_affordable(problem: Problem) -> bool:
    """A Newton step costs rows × unknowns² and more, so large problems take gradient steps instead."""
    n, unknowns = len(problem.rows.values), problem.n_sides * problem.n_entries
    return problem.rank is None and (n + unknowns) * unknowns**2 <= 3e9 and n * unknowns <= 2e7


def _side_constraints(problem: Problem, margins: list[Array]) -> Array:
    """Rows over one side's ratios, tail weights and own weight: margins and tails match that weight."""
    blocks = []
    for k, size in enumerate(problem.shape):
        others = outer([jnp.ones(size) if j == k else margin for j, margin in enumerate(margins)])
        # The first axis fixes the total, so one equation of every other axis is redundant.
        chosen = np.indices(problem.shape)[k].ravel() == np.arange(min(k, 1), size)[:, None]
        blocks.append(chosen * others.ravel())
    tails = jnp.ones((min(problem.n_tails, 1), problem.n_tails))
    rows = jax.scipy.linalg.block_diag(jnp.concatenate(blocks), tails)
    return jnp.concatenate([rows, -jnp.ones((len(rows), 1))], axis=1)


def _log_basis(problem: Problem, family: PUCopula, block: basis.Block) -> Array:
    """The log-density that one unit of each ratio and tail weight adds at each row."""
    log_masses = block.head.log_p() + jnp.log(outer(problem.margins(block)))

    def of_block(u: Prob) -> Array:
        cells = (basis.log_products(family, problem.shape, u) + log_masses[..., None]).reshape(-1, u.shape[1])
        return jnp.concatenate([cells, basis.log_tails(family, problem.shape, problem.tail_shapes, u)])

    return map_blocks(of_block, problem.points, problem.table_cost(family))


@jax.jit
def program(problem: Problem, free: Array) -> interior.Program:
    """Unknowns, side after side: the ratios and tail weights times the side's weight, and that weight."""
    families, width = problem.families(free), problem.n_entries + problem.n_tails + 1
    blocks, count = [basis.make_block(family, problem.shape) for family in families], len(families)
    logs = jnp.stack([_log_basis(problem, *pair) for pair in zip(families, blocks, strict=True)])
    shift, densities = normalise(logs.reshape(-1, logs.shape[-1]), 0)
    densities = jnp.pad(densities.reshape(logs.shape), ((0, 0), (0, 1), (0, 0))).reshape(count * width, -1)
    within = jax.scipy.linalg.block_diag(*(_side_constraints(problem, problem.margins(b)) for b in blocks))
    constraints = jnp.concatenate([within, jnp.tile(jnp.eye(1, width, width - 1), count)])
    links = None
    if problem.penalty is not None:
        each = [(problem.links(block), k * width) for k, block in enumerate(blocks)]
        moved = [interior.Links(one.first + by, one.second + by, one.strengths) for one, by in each]
        links = jax.tree.map(lambda *parts: jnp.concatenate(parts), *moved)
    start = jnp.ones(width).at[problem.n_entries : -1].divide(max(problem.n_tails, 1))
    targets = jnp.zeros(len(constraints)).at[-1].set(1.0)
    return interior.Program(
        densities, shift, problem.shares, links, constraints, targets, jnp.tile(start, count) / count
    )


@jax.jit
def _held_value(convex: interior.Program, solution: Solution, multipliers: Array) -> Array:
    value = convex.objective(solution.free) + convex.constraint_term(solution.free, multipliers)
    return jnp.where(solution.status == Status.CONVERGED, value, jnp.nan)


def lagrangian(problem: Problem, solution: Solution, multipliers: Array) -> Callable[[np.ndarray], float]:
    """The objective as a function of the family parameters, with the matrix and its multipliers held."""
    return lambda free: float(_held_value(program(problem, as_floats(free, "free")), solution, multipliers))


def _loss(free: Array, problem: Problem) -> Array:
    """The objective at the best matrix. By the envelope theorem its gradient needs no derivative of that."""
    convex = program(problem, free)
    return _held_value(convex, *interior.solve(convex))


@jax.jit
def _as_roots(problem: Problem, free: Array, convex: interior.Program, x: Array) -> tuple[Roots, Array]:
    """Also the rows' log-densities, after scaling: in float32 the solver's margins drift by up to 0.2 %."""
    x = jnp.sqrt(x).reshape(problem.n_sides, -1)
    ratios, tails = jnp.split(x[:, :-1] / x[:, -1:], [problem.n_entries], axis=1)
    roots = Roots(ratios.reshape(-1, *problem.shape), jnp.ones((len(x), 1)), tails, x[:, -1])
    exact = [
        side.weight * jnp.concatenate([side.ratios.ravel(), side.tails, jnp.ones(1)])
        for side in problem.sides(free, roots)
    ]
    return roots, convex.by_row(jnp.concatenate(exact))


def _best_matrix(problem: Problem, free: Array, max_steps: int | None = None) -> tuple[Solution, Array]:
    convex = program(problem, free)
    solution, _ = interior.solve(convex) if max_steps is None else interior.solve(convex, max_steps)
    roots, by_row = _as_roots(problem, free, convex, solution.free)
    return solution._replace(free=(free, roots)), by_row


def solve(problem: Problem, start: Array, max_steps: int | None) -> tuple[Solution, Array, Any]:
    """The solution, with the family's vector and the `Roots` as `free`; the rows' log-density; the edges."""
    if not start.size:
        return *_best_matrix(problem, start, max_steps), np.zeros(0, bool)

    def envelope(free: np.ndarray) -> Callable[[np.ndarray], float]:
        return lagrangian(problem, *interior.solve(program(problem, as_floats(free, "free"))))

    max_steps, tolerances = max_steps or 100 * (start.size + 1), Tolerances.default()
    at_edge: Any
    if is_traced((problem, start)):
        options: dict[str, Any] = {"tolerance": 10 * tolerances.gradient, "forward": start.size <= 4}
        family = minimize(_loss, start, problem, max_steps=max_steps, **options)
        family, at_edge = flag_boundary(_loss, family, problem, problem.parameters)
    else:
        family, at_edge = search_family(envelope, np.asarray(start, float), max_steps, tolerances.acceptable)
    matrix, by_row = _best_matrix(problem, as_floats(family.free, "free"))
    return (
        family._replace(free=matrix.free, status=jnp.maximum(family.status, matrix.status)),
        by_row,
        at_edge,
    )
