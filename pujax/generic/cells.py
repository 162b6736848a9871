"""A copula scaled into boxes: the arithmetic that patchworks and mixing matrices share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.accuracy import Estimate, error_of_sum
from pujax.core.copula import Densities, log_derivative
from pujax.core.pieces import Boxes
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, total, weighted_sum


def relative_position(start: Prob, end: Prob, u: Prob) -> tuple[Prob, Array]:
    """How far `u` lies from `start` to `end`, not clamped, and their signed distance (1 where it is 0)."""
    width = end.minus(start)
    width = jnp.where(width == 0, 1.0, width)
    return Prob(u.minus(start) / width, end.minus(u) / width), width


def just_inside(u: Prob) -> Prob:
    """Clamp to the open cube, where a copula's own methods may be called."""
    edge = float_info().eps ** 2
    return Prob.where(u.p <= 0, Prob.of(edge), Prob.where(u.q <= 0, Prob.of(edge).flip(), u))


def estimate_of(value: Array, error: Array) -> Estimate:
    """From a value that may be 0, and its absolute error. The floor underflows, but has a logarithm."""
    floor = math.log(float_info().tiny) - 40
    logs = jnp.where(value <= 0, floor, jnp.log(jnp.where(value <= 0, 1.0, value)))
    return Estimate(logs, jax.lax.stop_gradient(jnp.logaddexp(0.0, jnp.log(error) - logs)))


class Part(NamedTuple):
    """A share of a cdf or of its derivative, and the error in its logarithm."""

    mass: Scaled
    error: Array


def add_parts(parts: Sequence[Part]) -> Estimate:
    each = Estimate(jnp.stack([part.mass.log() for part in parts]), jnp.stack([part.error for part in parts]))
    return Estimate(total([part.mass for part in parts]).log(), error_of_sum(each, 1.0))


def derivative_in_boxes(boxes: Boxes, local: Densities, u: Prob, given: tuple[bool, ...]) -> Part:
    """The cdf of `local` in rising `boxes`, differentiated in `given` axes. A box owns its upper faces."""
    position, width = relative_position(boxes.start[:, :, None], boxes.end[:, :, None], u[:, None, :])
    is_given, is_rough = jnp.array(given)[:, None, None], local.is_approximate(given)
    reached = ((position.p > 0) & ((position.q >= 0) | ~is_given)).all(0)
    # A box that does not count still needs a point, and an adaptive integral stops soonest at the top.
    unused = Prob.of(jnp.where(is_rough & ~is_given, 1.0, 0.5))
    inside = just_inside(Prob.where(reached, position, unused)).map(lambda x: x.reshape(len(x), -1))
    found = (
        local.block_estimate(inside, given)
        if is_rough
        else Estimate.exact(log_derivative(local, inside, given))
    )
    logs = found.log.reshape(reached.shape) - jnp.where(is_given, jnp.log(width), 0.0).sum(0)
    weights = boxes.weights[:, None] * reached
    return Part(
        weighted_sum(logs, weights), error_of_sum(Estimate(logs, found.error.reshape(logs.shape)), weights)
    )


def contract(masses: Array, tables: Sequence[Array] | Array) -> Array:
    """Σ masses[i, j, …] tables[0][i] tables[1][j] ⋯ for tables of shape (size, n)."""
    partial = jnp.tensordot(masses, tables[-1], 1, precision="highest")
    for table in reversed(tables[:-1]):
        partial = (partial * table).sum(-2)
    return partial
