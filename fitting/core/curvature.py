"""The curvature of a loss at its minimum, on which standard errors and implicit derivatives rest.

A logit's gradient is its cell's mass times the slope in p, so a search stops while small cells are still far
from their place. That costs the likelihood next to nothing, but decides which cells count as empty.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.likelihood import Likelihood, loss
from fitting.core.parameters import Parameters, follow
from pujax.core.model import is_traced
from pujax.numerics.extrema import maximum
from pujax.numerics.linalg import cholesky, product, solve
from pujax.numerics.probability import float_info

# In free coordinates. It must dwarf an integral's error, and leaves a relative error of about its square.
_STEP = 0.02
_MOST_NEWTON_STEPS, _LEAST_GAIN = 16, 1e-7


def slope_along(likelihood: Any, function: Callable[[Array], Any], free: Array, direction: Array) -> Any:
    """The derivative of `function`, which is a gradient of `likelihood`."""
    if not likelihood.is_approximate:
        return jax.jvp(function, (free,), (direction,))[1]
    # Nodes that were chosen for an integral's value miss what a moving kink adds to its curvature.
    ends = jax.lax.map(function, free + _STEP * jnp.stack([direction, -direction]))
    return jax.tree.map(lambda pair: (pair[0] - pair[1]) / (2 * _STEP), ends)


def solvable(curvature: Any, logits: np.ndarray) -> Any:
    """`curvature`, or NaN unless it is positive definite but for the coordinates that are `logits`."""
    xp: Any = jnp if is_traced(curvature) else np
    if logits.any():
        # Some changes of logits have no effect, so a trace of curvature holds them.
        ridge = float_info().eps ** 0.7 * xp.abs(curvature.diagonal()[logits]).max()
        curvature = curvature + ridge * np.diag(logits)
    others = curvature[~logits][:, ~logits]
    if is_traced(curvature):
        return curvature * jnp.where(jnp.isnan(cholesky(others)).any(), np.nan, 1.0)
    is_definite = np.isfinite(curvature).all() and (np.linalg.eigvalsh(others) > 0).all()
    return curvature * (1.0 if is_definite else np.nan)


def _scaled_slopes(parameters: Parameters, free: Array) -> Array:
    """The derivatives of each cell's logarithm, in its logit's row; the other rows are 0."""

    def logarithms(x: Array) -> Array:
        model, spans, found = parameters.model(x), parameters.spans(), jnp.zeros_like(x)
        for path in parameters.matrices:
            found = found.at[spans[path]].set(follow(model, path[:-1]).scaled_logits().ravel())
        return found

    return jax.jacfwd(logarithms)(free)


def without_false_bends(hessian: Array, gradient: Array, parameters: Parameters, free: Array) -> Array:
    """A logit's curvature holds its gradient. Leave that only where it presses a cell towards 0."""
    if not parameters.matrices:
        return hessian
    slopes = _scaled_slopes(parameters, free)
    return hessian + product(slopes.T * maximum(-gradient, 0.0), slopes)


@jax.jit
def gradient_and_curvature(likelihood: Likelihood, free: Array, at_edge: Array) -> tuple[Array, Array, Array]:
    """Also which coordinates move. The others, such as those at an edge, are left out of both."""
    gradient_at = partial(jax.grad(loss), likelihood=likelihood)
    hessian = jax.lax.map(partial(slope_along, likelihood, gradient_at, free), jnp.eye(len(free)))
    gradient = jnp.where(at_edge, 0.0, gradient_at(free))
    hessian = without_false_bends(hessian, gradient, likelihood.parameters, free)
    moves = ~at_edge & (hessian.diagonal() != 0)
    return gradient, jnp.where(moves & moves[:, None], hessian, jnp.eye(len(free))), moves


def polished(likelihood: Likelihood, free: Array, at_edge: Array) -> Array:
    """The minimum near `free`, by Newton steps that are straight in p. Only a matrix needs them."""
    if not likelihood.parameters.matrices:
        return free
    held, start = jax.lax.stop_gradient((likelihood, free))
    parameters, noise = held.parameters, 8 * float_info().eps

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, _, count = state
        gradient, curvature, moves = gradient_and_curvature(held, at, at_edge)
        move = -solve(solvable(curvature, parameters.logits), jnp.where(moves, gradient, 0.0))
        moves = np.array([[1.0], [0.5], [0.125], [0.0]]) * move
        growth = product(moves, _scaled_slopes(parameters, at).T)
        trials = at + moves - growth + jnp.log1p(maximum(growth, -0.99))
        values = jax.lax.map(partial(loss, likelihood=held), trials)
        lowest = jnp.nanmin(values)
        chosen = jnp.argmax(values <= lowest + noise * (1 + jnp.abs(lowest)))
        moved = jnp.isfinite(lowest) & (chosen < len(trials) - 1)
        gain = jnp.where(moved, jnp.abs(gradient * move).sum() * held.rows.total_weight, 0.0)
        return jnp.where(moved, trials[chosen], at), gain, count + 1

    state = start, jnp.asarray(jnp.inf, float), jnp.int32(0)
    end = jax.lax.while_loop(lambda s: (s[1] > _LEAST_GAIN) & (s[2] < _MOST_NEWTON_STEPS), step, state)[0]
    return free + (end - start)
