"""The search over a model's parameters: descend, get past kinks, and see whether it ended at an edge."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.parameters import FAR, Parameters
from fitting.core.solution import Solution, Status, Tolerances, select
from fitting.solvers.descent import Optimizer, Watch, minimize
from fitting.solvers.objective import Objective
from pujax.core.model import as_floats, is_traced
from pujax.margins import Margin

_MOST_SIMPLEX_PARAMETERS = 20
_POINTS_PER_AXIS, _MOST_POINTS, _MORE_STARTS, _REACH = 16, 64, 3, 3.5
# A partition's parameter may have a peak where the block holds most of the mass, and one where the tail does.
_USUAL, _SAME_PEAK = (0.4, 5.0), 2.0


def search(
    objective: Objective,
    parameters: Parameters,
    start: Array,
    max_steps: int,
    limits: Tolerances,
    optimizer: Optimizer = None,
    kinks: bool = True,
    watch: Watch = None,
    logits: Any = False,
) -> tuple[Solution, Array]:
    """The minimum over `parameters`, and which coordinates of their vector are at an edge."""
    solution = minimize(
        objective, start, optimizer=optimizer, max_steps=max_steps, limits=limits, watch=watch
    )
    stalled = not is_traced(solution) and int(solution.status) == Status.STALLED
    if kinks and stalled and start.size <= _MOST_SIMPLEX_PARAMETERS:
        solution = _past_kinks(objective, solution, limits)
    return flag_boundary(objective, parameters, solution, logits)


def search_widely(
    objective: Objective,
    parameters: Parameters,
    start: Array,
    max_steps: int,
    limits: Tolerances,
    kinks: bool = True,
    thorough: bool = True,
) -> tuple[Solution, Array]:
    """As `search`, and again from the lowest of some scattered points, for an objective with local minima.

    Unless `thorough`, the points are few, and only one that is below the minimum so far starts a search.
    The minimum that `start` leads to is kept unless another is clearly lower.
    """
    traced, margin = is_traced((objective, start)), _slack()
    xp: Any = jnp if traced else np

    def from_start(x: Any) -> tuple[Solution, Array]:
        return search(objective, parameters, as_floats(x, "start"), max_steps, limits, None, kinks)

    # A margin's coordinates are relative to its start, and its clusters may lie orders of magnitude apart.
    stretch = 3 if isinstance(parameters.template, Margin) else 1
    points = (stretch * _scattered(start.size, thorough)).astype(start.dtype)
    if not traced:
        first = from_start(start)
        if not thorough and np.isfinite(first[0].value):
            points = points[np.abs(points - np.asarray(first[0].free)).max(1) > _SAME_PEAK]
    values = jax.lax.map(objective.value, points) if traced else np.array(list(map(objective.value, points)))
    values = xp.where(xp.isfinite(values), values, np.inf)
    lowest = xp.argsort(values)[:_MORE_STARTS]
    starts, heights = xp.vstack([start, xp.asarray(points)[lowest]]), xp.append(values[lowest], np.inf)

    def is_open(state: tuple[Any, Any]) -> Any:
        k, value = state[0], xp.asarray(state[1][0].value)
        return (k == 0) | (xp.isfinite(heights[k - 1]) & (thorough | ~(value <= heights[k - 1] + margin)))

    def advance(state: tuple[Any, Any]) -> tuple[Any, Any]:
        (k, best), end = state, from_start(starts[state[0]])
        old, new = best[0], end[0]
        # At a boundary a mixture's likelihood may rise without limit, on a few rows.
        is_sound = (new.status == Status.CONVERGED.value) | (new.status <= old.status) | (not thorough)
        wins = (k == 0) | (is_sound & xp.isfinite(new.value) & ~(xp.asarray(old.value) <= new.value + margin))
        return k + 1, select(wins, end, best) if traced else end if wins else best

    if traced:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(from_start, start))
        return jax.lax.while_loop(is_open, advance, (0, blank))[1]
    state = 1, first
    while is_open(state):
        state = advance(state)
    return state[1]


def _scattered(size: int, thorough: bool) -> np.ndarray:
    """Evenly spread points where free coordinates usually lie, by Roberts's additive recurrence."""
    if not thorough:
        return np.outer(_USUAL, np.ones(size))
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    count = min(_POINTS_PER_AXIS * size, _MOST_POINTS)
    return _REACH * (2 * ((0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1) - 1)


def _past_kinks(objective: Objective, solution: Solution, limits: Tolerances) -> Solution:
    """Where several kinks meet no gradient vanishes, and Nelder and Mead's simplex needs none."""
    from scipy import optimize

    start, budget = np.asarray(solution.free, float), len(solution.history) - 1
    history = list(np.asarray(solution.history)[: solution.n_steps + 1])

    def value(free: np.ndarray) -> float:
        found = float(objective.value(as_floats(free, "free")))
        history.append(np.fmin(history[-1], found))
        return found if np.isfinite(found) else np.inf

    # In one dimension the adaptive rule would shrink the simplex to a point.
    shape = {
        "initial_simplex": np.vstack([start, start + 0.02 * np.eye(len(start))]),
        "adaptive": len(start) > 2,
    }
    # A gradient of limited resolution comes from inner solves, which make each value costly.
    level = limits.acceptable / 100 if limits.resolution else 10 * limits.noise
    stops = {"fatol": level, "xatol": max(1e-3, limits.resolution), "maxfev": budget}
    found = optimize.minimize(value, start, method="Nelder-Mead", options=shape | stops)
    status = Status.CONVERGED if found.success else Status.STALLED
    return Solution(as_floats(found.x, "free"), found.fun, status, len(history) - 1, np.array(history))


def is_strict_minimum(objective: Objective, solution: Solution, direction: np.ndarray) -> bool:
    """Whether the objective is clearly higher a long step to either side of a concrete solution."""
    ends = (as_floats(np.asarray(solution.free) + side * direction, "free") for side in (-1.0, 1.0))
    return all(float(objective.value(end)) > float(solution.value) + _slack() for end in ends)


def _slack() -> float:
    return min(100 * Tolerances.default().noise, 1e-4)


def flag_boundary(
    objective: Objective, parameters: Parameters, solution: Solution, logits: Any = False
) -> tuple[Solution, Any]:
    """The solution with its status corrected, and which coordinates of its vector are at an edge.

    The gradient vanishes towards an edge too, so a small one proves nothing. A coordinate that is far
    out is at the edge if the objective is no worse farther out still. `logits` flags any that move a matrix
    without being its parameter.
    """
    traced = is_traced(solution)
    xp: Any = jnp if traced else np
    free, status, value = map(xp.asarray, (solution.free, solution.status, solution.value))
    # Empty cells are no boundary, and a matrix's coordinates may be large.
    far = (xp.abs(free) > FAR) & ~(parameters.logits | logits)
    if free.size == 0 or not (traced or far.any()):
        return solution, np.zeros(free.shape, bool)

    def probe(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, at_edge = state
        chosen = xp.arange(free.size) == xp.argmax(waiting)
        farther = xp.asarray(objective.value(xp.where(chosen, 1.25 * free, free)))
        # A search that stalled next to an overflow was running away too.
        overflowed = xp.isinf(farther) & (status == Status.STALLED)
        worse = (farther > value + _slack()) & ~overflowed
        return waiting & ~chosen, at_edge | (chosen & ~worse)

    stopped = (status == Status.CONVERGED) | (status == Status.STALLED)
    state = stopped & far, stopped & xp.asarray(parameters.vanished(free))
    if traced:
        state = jax.lax.while_loop(lambda state: state[0].any(), probe, state)
    while not traced and state[0].any():
        state = probe(state)
    return solution._replace(status=xp.where(state[1].any(), Status.BOUNDARY, status)), state[1]
