"""A copula scaled into boxes: the arithmetic that patchworks and mixing matrices share."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from pujax.core.copula import Densities, log_derivative
from pujax.core.pieces import Boxes
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, weighted_sum


def relative_position(start: Prob, end: Prob, u: Prob) -> tuple[Prob, Array]:
    """How far `u` lies from `start` to `end`, not clamped, and their signed distance (1 where it is 0)."""
    width = end.minus(start)
    width = jnp.where(width == 0, 1.0, width)
    return Prob(u.minus(start) / width, end.minus(u) / width), width


def just_inside(u: Prob) -> Prob:
    """Clamp to the open cube, where a copula's own methods may be called."""
    edge = float_info().eps ** 2
    return Prob.where(u.p <= 0, Prob.of(edge), Prob.where(u.q <= 0, Prob.of(edge).flip(), u))


def derivative_in_boxes(boxes: Boxes, local: Densities, u: Prob, given: tuple[bool, ...]) -> Scaled:
    """The cdf of `local` in rising `boxes`, differentiated in `given` axes. A box owns its upper faces."""
    position, width = relative_position(boxes.start[:, :, None], boxes.end[:, :, None], u[:, None, :])
    is_given = jnp.array(given)[:, None, None]
    reached = ((position.p > 0) & ((position.q >= 0) | ~is_given)).all(0)
    inside = just_inside(Prob.where(reached, position, Prob.of(0.5)))
    log_local = log_derivative(local, inside.map(lambda x: x.reshape(len(x), -1)), given)
    log_terms = log_local.reshape(reached.shape) - jnp.where(is_given, jnp.log(width), 0.0).sum(0)
    return weighted_sum(log_terms, boxes.weights[:, None] * reached)


def contract(masses: Array, tables: Sequence[Array] | Array) -> Array:
    """Σ masses[i, j, …] tables[0][i] tables[1][j] ⋯ for tables of shape (size, n)."""
    partial = jnp.tensordot(masses, tables[-1], 1, precision="highest")
    for table in reversed(tables[:-1]):
        partial = (partial * table).sum(-2)
    return partial
