"""Finish a search that stalled where several kinks of the likelihood meet.

A discrete partition has a kink wherever the edge of a cell passes an edge of the driver, such as a rank.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from fitting.core.likelihood import Likelihood, loss
from fitting.core.solution import Solution, Status, Tolerances
from fitting.solvers.descent import evaluate
from pujax.core.model import as_floats, is_traced, walk
from pujax.pu.copula import PUCopula

_MOST_PARAMETERS = 20


def simplex_search(
    objective: Callable[[np.ndarray], float],
    start: np.ndarray,
    step: Any,
    bounds: Any = None,
    **options: float,
) -> Any:
    """SciPy's Nelder–Mead result, from a simplex that reaches `step` along each axis."""
    from scipy import optimize

    simplex = np.vstack([start, start + step * np.eye(len(start))])
    # In one dimension the adaptive rule would shrink the simplex to a point.
    settings = {"initial_simplex": simplex, "adaptive": len(start) > 2, **options}
    return optimize.minimize(objective, start, method="Nelder-Mead", bounds=bounds, options=settings)


def _has_kinks(likelihood: Likelihood) -> bool:
    copulas = [part for _, part in walk(likelihood.parameters.template) if isinstance(part, PUCopula)]
    return any(one.discrete and one.cells is None for c in copulas for one in c.each_partition())


def finish_at_kinks(solution: Solution, likelihood: Likelihood, max_steps: int, forward: bool) -> Solution:
    """By a simplex search, which needs no gradient. It has `max_steps` steps of its own."""
    if is_traced(solution) or solution.status != Status.STALLED:
        return solution
    if solution.free.size > _MOST_PARAMETERS or not _has_kinks(likelihood):
        return solution
    start = np.asarray(solution.free, float)
    history = list(np.asarray(solution.history)[: solution.n_steps + 1])

    def objective(free: np.ndarray) -> float:
        value = float(evaluate(loss, solution.free, likelihood, as_floats(free, "free"), forward).value)
        history.append(np.fmin(history[-1], value))
        return value if np.isfinite(value) else np.inf

    noise = Tolerances.default().noise
    found = simplex_search(objective, start, 0.02, fatol=10 * noise, xatol=1e-3, maxfev=max_steps)
    return Solution(
        as_floats(found.x, "free"),
        as_floats(found.fun, "value"),
        jnp.int32(Status.CONVERGED if found.success else Status.STALLED),
        jnp.int32(len(history) - 1),
        np.array(history),
    )
