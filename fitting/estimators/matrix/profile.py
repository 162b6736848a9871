"""The default solver. For given family parameters the best matrix is a convex problem, solved exactly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core import identification
from fitting.core.parameters import follow
from fitting.core.solution import Solution, Status, Tolerances
from fitting.estimators.matrix import products
from fitting.estimators.matrix.problem import Found, Problem, Roots
from fitting.solvers import interior
from fitting.solvers.objective import Envelope, difference_step
from fitting.solvers.search import search_widely
from pujax import PUCopula
from pujax.core.model import is_built_in, is_traced
from pujax.numerics.elementary import without_subnormals
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import normalise
from pujax.numerics.scaling import outer
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.compiling import small_jit, tuned_jit
from pujax.pu import basis

_CHECKED_ROWS = 4096


def _fits_a_table(problem: Problem) -> bool:
    """With a density for each unknown and row, a Newton step costs rows × unknowns² and more."""
    n, unknowns = len(problem.rows.values), problem.n_sides * problem.n_entries
    return (n + unknowns) * unknowns**2 <= 3e9 and n * unknowns <= 2e7


def is_binned(problem: Problem) -> bool:
    return products.suits(problem) and not _fits_a_table(problem)


def is_affordable(problem: Problem) -> bool:
    """Whether Newton steps pay. Other problems take gradient steps."""
    return problem.rank is None and (_fits_a_table(problem) or products.suits(problem))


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
    log_masses = block.mass.log_p() + jnp.log(outer(problem.margins(block)))

    def of_block(u: Prob) -> Array:
        cells = (basis.log_products(family, problem.shape, u) + log_masses[..., None]).reshape(-1, u.shape[1])
        return jnp.concatenate([cells, basis.log_tails(family, problem.shape, problem.tail_shapes, u)])

    with without_subnormals():
        return map_blocks(of_block, problem.points, problem.table_cost(family))


def _table(problem: Problem, families: tuple[PUCopula, ...], blocks: list[basis.Block]) -> interior.Table:
    logs = jnp.stack([_log_basis(problem, *pair) for pair in zip(families, blocks, strict=True)])
    shift, densities = normalise(logs.reshape(-1, logs.shape[-1]), 0)
    densities = jnp.pad(densities.reshape(logs.shape), ((0, 0), (0, 1), (0, 0)))
    return interior.Table(densities.reshape(-1, len(shift)), shift, problem.shares)


def _nan_unless_sound(problem: Problem, family: PUCopula, block: basis.Block) -> Array:
    """1, unless a cell's mass has been rounded away, so that its density would be vast.

    The mass times the density is φ, which is at most 1.
    """
    logs = basis.log_cells(family, problem.shape, problem.points[:, :_CHECKED_ROWS])
    return jnp.where((logs + jnp.log(block.margins * block.mass.p)[..., None] > 1).any(), jnp.nan, 1.0)


@partial(tuned_jit, effort=lambda problem, _: problem.effort)
def program(problem: Problem, free: Array) -> interior.Program:
    """Unknowns, side after side: the ratios and tail weights times the side's weight, and that weight."""
    families, width = problem.families(free), problem.n_entries + problem.n_tails + 1
    blocks, count = [basis.make_block(family, problem.shape) for family in families], len(families)
    densities = (products.factored if is_binned(problem) else _table)(problem, families, blocks)
    within = jax.scipy.linalg.block_diag(*(_side_constraints(problem, problem.margins(b)) for b in blocks))
    constraints = jnp.concatenate([within, jnp.tile(jnp.eye(1, width, width - 1), count)])
    links = None
    if problem.penalty is not None:
        each = [(problem.links(block), k * width) for k, block in enumerate(blocks)]
        moved = [interior.Links(one.first + by, one.second + by, one.strengths) for one, by in each]
        links = jax.tree.map(lambda *parts: jnp.concatenate(parts), *moved)
    start = jnp.ones(width).at[problem.n_entries : -1].divide(max(problem.n_tails, 1))
    if _is_users(problem):
        for family, block in zip(families, blocks, strict=True):
            start *= _nan_unless_sound(problem, family, block)
    targets = jnp.zeros(len(constraints)).at[-1].set(1.0)
    return interior.Program(densities, links, constraints, targets, jnp.tile(start, count) / count)


@small_jit
def _held_value(convex: interior.Program, solution: Solution, multipliers: Array) -> Array:
    value = convex.objective(solution.free) + convex.constraint_term(solution.free, multipliers)
    return jnp.where(solution.status == Status.CONVERGED, value, jnp.nan)


def lagrangian(problem: Problem, solution: Solution, multipliers: Array) -> Callable[[Array], Array]:
    """The objective as a function of the family parameters, with the matrix and its multipliers held."""
    return lambda free: _held_value(program(problem, free), solution, multipliers)


def _hold(solved: dict[bytes, Solution], free: Array, problem: Problem) -> Callable[[Array], Array]:
    """Concrete solutions are kept in `solved`, so that the best need not be found again."""
    solution, multipliers = interior.solve(program(problem, free), interior.MOST_STEPS)
    if not is_traced((free, solution)):
        solved[np.asarray(free).tobytes()] = solution
    return lagrangian(problem, solution, multipliers)


@small_jit
def _as_roots(problem: Problem, free: Array, convex: interior.Program, x: Array) -> tuple[Roots, Array]:
    """Also the rows' log-densities, after scaling: in float32 the solver's margins drift by up to 0.2 %."""
    x = jnp.sqrt(x).reshape(problem.n_sides, -1)
    ratios, tails = jnp.split(x[:, :-1] / x[:, -1:], [problem.n_entries], axis=1)
    roots = Roots(ratios.reshape(-1, *problem.shape), jnp.ones((len(x), 1)), tails, x[:, -1])
    exact = [
        side.weight * jnp.concatenate([side.ratios.ravel(), side.tails, jnp.ones(1)])
        for side in problem.sides(free, roots)
    ]
    return roots, convex.densities.by_row(jnp.concatenate(exact))


def _best_matrix(
    problem: Problem, free: Array, max_steps: int | None = None, known: Solution | None = None
) -> Found:
    convex = program(problem, free)
    solution = known or interior.solve(convex, max_steps or interior.MOST_STEPS)[0]
    roots, by_row = _as_roots(problem, free, convex, solution.free)
    return Found(solution._replace(free=(free, roots)), by_row, np.zeros(free.shape, bool))


def _prepare(problem: Problem, start: Array) -> None:
    """Each program compiles while the next is traced."""
    if (convex := program.prepare(problem, start)) and (
        found := interior.solve.prepare(convex, interior.MOST_STEPS)
    ):
        _as_roots.prepare(problem, start, convex, found[0].free)
        if start.size:
            _held_value.prepare(convex, *found)


def _is_users(problem: Problem) -> bool:
    parameters = problem.parameters
    return not all(is_built_in(type(follow(parameters.template, path[:-1]))) for path in parameters.paths)


def solve(problem: Problem, start: Array, max_steps: int | None) -> Found:
    _prepare(problem, start)
    if not start.size:
        return _best_matrix(problem, start, max_steps)
    usual = Tolerances.default()
    limits = usual._replace(gradient=usual.acceptable / 10, resolution=difference_step() / 2)
    max_steps = max_steps or 100 * (start.size + 1)
    solved: dict[bytes, Solution] = {}
    # The best matrix is unique, but the likelihood of the family may have several peaks.
    family, at_edge = search_widely(
        Envelope(partial(_hold, solved), problem),
        problem.parameters,
        start,
        max_steps,
        limits,
        thorough=_is_users(problem),
    )
    known = None if is_traced(family) else solved.get(np.asarray(family.free).tobytes())
    matrix, by_row, _ = _best_matrix(problem, family.free, known=known)
    status = (jnp if is_traced((family, matrix)) else np).maximum(family.status, matrix.status)
    family = family._replace(free=matrix.free, status=status)
    if _is_users(problem):
        flat = _undetermined(problem, *matrix.free) & (status == Status.CONVERGED.value)
        family, at_edge = identification.flag_undetermined(family, at_edge, flat)
    return Found(family, by_row, at_edge)


def _undetermined(problem: Problem, free: Array, roots: Roots) -> Any:
    """The family's coordinates whose moves change no row's density. A built-in family has none."""
    traced = is_traced((problem, free, roots))
    xp: Any = jnp if traced else np
    each = xp.hstack(
        [xp.reshape(roots.cells, (problem.n_sides, -1)), roots.tails, xp.ones((problem.n_sides, 1))]
    )
    x, step = ((each * xp.asarray(roots.sides)[:, None]) ** 2).ravel().astype(free.dtype), difference_step()

    def by_row(at: Any) -> Array:
        return _as_roots(problem, at, program(problem, at), x)[1]

    points = xp.asarray(free) + step * np.vstack([np.eye(len(free)), -np.eye(len(free))]).astype(free.dtype)
    logs = jax.lax.map(by_row, points) if traced else np.array(list(map(by_row, points)))
    scores = xp.subtract(*xp.split(logs, 2)) * xp.sqrt(xp.asarray(problem.shares)) / (2 * step)
    return identification.undetermined((scores[:, None] * scores).sum(-1), xp.zeros(0, bool))
