"""Tail dependence as a numerical limit, for copulas that have no formula for it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.copula import Densities
from pujax.core.evaluation import OVERFLOWED
from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import map_blocks


def _accelerated(terms: Array) -> Array:
    """Aitken's Δ² process along the first axis, which removes an error that is a power of the level."""
    steps = jnp.diff(terms, axis=0)
    bends = jnp.diff(steps, axis=0)
    shrinking = jnp.abs(steps[1:]) < 0.99 * jnp.abs(steps[:-1])
    return terms[2:] - jnp.where(shrinking, steps[1:] ** 2 / jnp.where(shrinking, bends, 1.0), 0.0)


def tail_limit(copula: Densities, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
    """`tail_function`, as x P(V in its tail | U) + y P(U in its tail | V) at ever deeper levels.

    Those conditional probabilities do not cancel, as the cdf does near 1. Unless they converge, it is NaN.
    """
    depths, tolerance = (np.arange(10, 31, 2), 3e-5) if float_info().bits == 64 else (np.arange(4, 15), 2e-3)
    scale = maximum(x, y)
    sides = jnp.stack(jnp.broadcast_arrays(x / scale, y / scale)).reshape(2, 1, -1)
    points = Prob.of(sides * 0.5 ** depths[:, None]).interior().flip_where(np.array(upper)[:, None, None])

    def in_other_tail(axis: int) -> Array:
        def block(u: Prob) -> Array:
            return copula.block_log_partial(u, (axis == 0, axis == 1))

        logs = map_blocks(block, points.map(lambda half: half.reshape(2, -1)), copula.point_cost)
        logs = jnp.where(logs == OVERFLOWED, jnp.nan, logs).reshape(len(depths), -1)
        return sides[axis] * (-expm1(logs) if upper[1 - axis] else jnp.exp(logs))

    terms = in_other_tail(0) + in_other_tail(1)
    estimates = jnp.stack([terms[4:], _accelerated(terms)[2:], _accelerated(_accelerated(terms))])
    steps = jnp.nan_to_num(jnp.abs(jnp.diff(estimates, axis=1)), nan=jnp.inf)
    errors, estimates = (z.reshape(-1, z.shape[-1]) for z in (steps[:, 1:] + steps[:, :-1], estimates[:, 2:]))
    best = jnp.take_along_axis(estimates, errors.argmin(0)[None], 0)[0]
    best = jnp.where(best < 3 * tolerance * sides.min((0, 1)), 0.0, minimum(best, sides.min((0, 1))))
    return scale * jnp.where(errors.min(0) <= tolerance, best, jnp.nan).reshape(scale.shape)
