"""Maximise over the few family parameters on the host, with a whole matrix fit at each point.

Slopes are central differences at a fixed matrix. They reuse the compiled densities, whose derivatives
would take several times longer to compile than the fit takes to run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fitting.core.parameters import FAR
from fitting.core.solution import Solution, Status, Tolerances
from fitting.solvers.kinks import simplex_search

# Fits the matrix at some family parameters. It returns the objective as a function of those parameters with
# that matrix held, whose value and slope there are the profile's, by the envelope theorem.
Envelope = Callable[[np.ndarray], Callable[[np.ndarray], float]]

_FARTHEST = 10.0


def difference_step() -> float:
    return Tolerances.default().noise ** (1 / 3)


def slopes(function: Callable[[np.ndarray], float], free: np.ndarray) -> np.ndarray:
    step = difference_step()
    return np.array([function(free + h) - function(free - h) for h in step * np.eye(len(free))]) / (2 * step)


def search_family(
    envelope: Envelope, start: np.ndarray, max_steps: int, tolerance: float
) -> tuple[Solution, np.ndarray]:
    """The best parameters, and which are at an edge. A slope of `tolerance` counts as converged."""
    from scipy import optimize

    noise, history, best = Tolerances.default().noise, [], (np.inf, start, np.inf)

    def record(free: np.ndarray, value: float, steepness: float) -> float:
        nonlocal best
        if value < best[0] + (noise if steepness < best[2] else 0.0):
            best = (value, free.copy(), steepness)
        history.append(best[0])
        # A finite value, which the line search can back away from.
        return value if np.isfinite(value) else 1e3

    def value_and_gradient(free: np.ndarray) -> tuple[float, np.ndarray]:
        held = envelope(free)
        value, gradient = held(free), slopes(held, free)
        return record(free, value, np.abs(gradient).max()), np.nan_to_num(gradient, posinf=0.0, neginf=0.0)

    bounds = [(-_FARTHEST, _FARTHEST)] * len(start)
    options: dict[str, Any] = {"gtol": tolerance / 10, "ftol": noise / 100, "maxfun": max_steps, "maxls": 8}
    optimize.minimize(value_and_gradient, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
    settled = best[2] <= tolerance
    if not settled and np.isfinite(best[0]) and len(history) < max_steps:
        # Unequal partitions put a kink where their head masses meet. A simplex needs no gradient there.
        settled = simplex_search(
            lambda free: record(free, envelope(free)(free), np.inf),
            best[1],
            -np.copysign(0.03, best[1]),
            bounds,
            fatol=tolerance / 100,
            xatol=0.01,
            maxfev=max_steps - len(history),
        ).success
    value, free, _ = best
    at_edge = np.zeros(len(free), bool)
    for k in np.flatnonzero(settled & (np.abs(free) > FAR)):
        # The slope vanishes towards an edge too, so only a worse value farther out shows a maximum.
        farther = np.where(np.arange(len(free)) == k, 1.25 * free, free)
        at_edge[k] = not envelope(farther)(farther) > value + 100 * noise
    status = Status.BOUNDARY if at_edge.any() else Status.CONVERGED if settled else Status.MAX_STEPS
    found = (free, value, status if np.isfinite(value) else Status.NOT_FINITE, len(history) - 1, history)
    return Solution(*map(np.asarray, found)), at_edge  # type: ignore[arg-type]
