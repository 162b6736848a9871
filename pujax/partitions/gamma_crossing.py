"""The joint law of W and U for the two partitions whose components are exponentials of Gamma laws."""

import jax.numpy as jnp
from jax import Array

from pujax.numerics.elementary import log1mexp
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.special.gamma_beta import log_gamma_tails


def log_gamma_tails_of_log(a: Array, log_x: Array) -> LogTails:
    """`log_gamma_tails` from log x: for a small shape, P(a, x) is far from 0 even where x underflows."""
    floor = 0.5 * jnp.log(float_info().tiny)
    tiny = log_x < floor
    tails = log_gamma_tails(a, jnp.exp(jnp.where(tiny, floor, log_x)))
    lower = tails.lower + jnp.where(tiny, a * (log_x - floor), 0.0)
    return LogTails(lower, jnp.where(tiny, log1mexp(jnp.where(tiny, lower, -1.0)), tails.upper))


def crossing(shape: Array, log_rate: Array, log_rate_plus_one: Array, w: Prob, u: Prob) -> Array:
    """For T = exp(−Gamma(shape) / rate) with mean w: E (u − T)⁺ if u < w, else E (T − u)⁺."""
    beyond = u.minus(w) > 0
    log_depth = jnp.log(-u.log_p())
    log_x = jnp.stack(jnp.broadcast_arrays(log_depth + log_rate, log_depth + log_rate_plus_one, shape)[:2])
    # With the shape raised by one, the leading terms that would cancel are gone already.
    tails = log_gamma_tails_of_log(shape + beyond, log_x)
    near, far = jnp.exp(jnp.where(beyond, tails.lower, tails.upper))
    return jnp.where(beyond, 1.0, -1.0) * (w.p * far - u.p * near)
