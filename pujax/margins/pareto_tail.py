"""The generalised Pareto law, P(Z > z) = (1 + shape · z)^(−1 / shape), which is smooth at shape 0."""

import math

import jax.numpy as jnp
from jax import Array

from pujax.numerics.elementary import log
from pujax.numerics.extrema import clip, maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.ratios import exprel, log1p_over
from pujax.numerics.xla.fusion import stored


def hazard_at(shape: Array, z: Array) -> tuple[Array, Array]:
    """−log P(Z > z), and where z lies past the law's end. The first is 0 there."""
    most = float_info().max / 1024
    z = clip(z, -most, most)
    outside = shape * z <= -1
    return log1p_over(shape, jnp.where(outside, 0.0, z)), outside


def inverse_hazard(shape: Array, hazard: Array) -> Array:
    """The inverse of `hazard_at`."""
    hazard = stored(hazard)
    return hazard * exprel(shape * hazard)


def tails_above(at_threshold: Prob, shape: Array, z: Array) -> Prob:
    """The tails, z ≥ 0 scales above a threshold, of a law that is generalised Pareto from there on."""
    hazard, outside = hazard_at(shape, z)
    beyond = Prob.where(outside, Prob.of(0.0), Prob.from_log(-hazard))
    return Prob(at_threshold.p + at_threshold.q * beyond.q, at_threshold.q * beyond.p)


def excess_quantile(mass: Array, shape: Array, q: Array) -> Array:
    """The z above which q is left of a tail that holds `mass`. It is 0 for a larger q."""
    mass = maximum(mass, float_info().tiny)
    return inverse_hazard(shape, jnp.where(q < mass, log(mass) - log(q), 0.0))


def finite_end(start: Array, shape: Array, scale: Array, is_finite: Array, otherwise: float) -> Array:
    """start − scale / shape, where `is_finite`."""
    return jnp.where(is_finite, start - scale / jnp.where(is_finite, shape, 1.0), otherwise)


def tail_index_of(shape: Array) -> float:
    return 1 / float(shape) if float(shape) > 0 else math.inf
