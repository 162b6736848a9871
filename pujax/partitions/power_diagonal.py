"""The density of the bivariate diagonal Power copula, as an integral over t = logit s.

With r(s, u) = min(s / u, (1 − s) / (1 − u)), it is β (β − 2) ∫ (r(s, u) r(s, v))^(β − 1) ds / n(s),
where n(s) = 1 − s^(β − 1) − (1 − s)^(β − 1).
Cut at u, at v and at the peak between them, the powers fall away from one end of each of four pieces.
A fixed rule on those compiles several times as fast as the general one for segments.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from pujax.numerics.elementary import exp, expm1, log, log1mexp
from pujax.numerics.probability import Prob
from pujax.numerics.quadrature import gauss_legendre
from pujax.numerics.ratios import log_sigmoids, softplus
from pujax.numerics.scaled import weighted_sum
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import materialise

_NODES = 36
# A piece ends where its powers have fallen by this much, in logs.
_DEPTH = 40.0


def _pieces(power: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The ends in t of the pieces: below `low`, two between, and above `high`, which is mirrored."""
    peak = jnp.where(low > 0, low, jnp.where(high < 0, high, 0.0))
    kinks = jnp.stack([low, -high])
    log_floor = -softplus(-kinks) - _DEPTH / (2 * power)
    floor = jax.lax.stop_gradient(log_floor - log1mexp(log_floor))
    # s (1 − s) = 1 / (2 cosh(t / 2))².
    log_cosh = softplus(peak) - peak / 2 - jnp.log(2.0) + _DEPTH / (2 * power)
    reach = jax.lax.stop_gradient(2 * (log_cosh + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * log_cosh)))))
    starts = jnp.stack([floor[0], jnp.where(low < -reach, -reach, low), peak, floor[1]])
    return starts, jnp.stack([kinks[0], peak, jnp.where(high > reach, reach, high), kinks[1]])


def _half_norm(beta: Array, log_s: Array, log_rest: Array) -> Array:
    """(1 − s^(β − 2)) / (1 − s), which with its mirror image adds up to n(s) / (s (1 − s))."""
    least = 1e-18  # Closer to s = 1 the ratio is at its limit, and both parts could underflow.
    return -expm1((beta - 2) * jnp.minimum(log_s, -least)) * exp(-jnp.maximum(log_rest, math.log(least)))


def diagonal_logpdf(beta: Array, u: Prob) -> Array:
    """At points (2, n)."""
    power, (nodes, weights) = beta - 1, gauss_legendre(_NODES)
    outer = jnp.array([True, False, False, True])[:, None, None]
    # Past the knee an outer piece can be flat for hundreds of units, so the nodes spread out like sinh.
    knee = jnp.where(outer, jax.lax.stop_gradient(jnp.log(2 * power)), 0.0)

    def block(u: Prob) -> Array:
        u = Prob.where(u[0].minus(u[1]) > 0, u[::-1], u)
        log_p, log_q = u.log_p(), u.log_q()
        ends = jnp.stack(_pieces(power, *(log_p - log_q)))[:, :, None]
        between = log_q[0] + log_p[1]
        scales = jnp.stack([log_p[0] + log_p[1], between, between, log_q[0] + log_q[1]])[:, None]
        (first, last), scales = materialise((jnp.arcsinh(ends - knee), scales))
        growth = exp(first + (last - first) * nodes.p[:, None])
        t = knee + (growth - 1 / growth) / 2
        log_s, log_rest = log_sigmoids(t)
        log_powers = power * (log_s + jnp.where(outer, log_s, log_rest) - scales)
        widths = weights[:, None] * (last - first) * (growth + 1 / growth) / 2
        norm = _half_norm(beta, log_s, log_rest) + _half_norm(beta, log_rest, log_s)
        return weighted_sum(log_powers - log(norm), widths, (0, 1)).log()

    return jnp.log(beta * (beta - 2)) + map_blocks(block, u, 4 * _NODES)
