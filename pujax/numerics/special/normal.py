"""The standard normal law, with full relative accuracy in both tails."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.numerics.elementary import log, polynomial, reciprocal, smaller
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.ratios import magnitude
from pujax.numerics.xla.fusion import stored

# Numerators and denominators of Wichura's algorithm AS 241 (Applied Statistics 37, 1988).
# fmt: off
_CENTRE = (
    (3.3871328727963666080, 133.14166789178437745, 1971.5909503065514427, 13731.693765509461125,
     45921.953931549871457, 67265.770927008700853, 33430.575583588128105, 2509.0809287301226727),
    (1.0, 42.313330701600911252, 687.18700749205790830, 5394.1960214247511077,
     21213.794301586595867, 39307.895800092710610, 28729.085735721942674, 5226.4952788528545610),
)
_TAIL = (
    (1.42343711074968357734, 4.63033784615654529590, 5.76949722146069140550, 3.64784832476320460504,
     1.27045825245236838258, 0.241780725177450611770, 2.27238449892691845833e-2, 7.74545014278341407640e-4),
    (1.0, 2.05319162663775882187, 1.67638483018380384940, 0.689767334985100004550,
     0.148103976427480074590, 1.51986665636164571966e-2, 5.47593808499534494600e-4, 1.0507500716444168e-9),
)
_FAR_TAIL = (
    (6.65790464350110377720, 5.46378491116411436990, 1.78482653991729133580, 0.296560571828504891230,
     2.65321895265761230930e-2, 1.24266094738807843860e-3, 2.7115555687434876e-5, 2.0103343992922881e-7),
    (1.0, 0.599832206555887937690, 0.136929880922735805310, 1.48753612908506148525e-2,
     7.86869131145613259100e-4, 1.84631831751005468180e-5, 1.4215117583164459e-7, 2.0442631033899398e-15),
)
# fmt: on
_PIVOT = 3.75


@functools.cache
def _erfcx_coefficients(terms: int) -> list[float]:
    """(1 + 2x) erfcx(x) in powers of (x − 3.75) / (x + 3.75), after Shepherd and Laframboise (1981)."""
    count = 1024
    odd = 2 * np.arange(count) + 1
    nodes = np.cos(np.pi * odd / (2 * count))
    x = _PIVOT * (1 + nodes) / (1 - nodes)
    # Importing SciPy for this would take longer than a first density. Laplace's fraction serves large x.
    fraction = x
    for k in range(300, 0, -1):
        fraction = x + k / 2 / fraction
    near = [math.exp(one * one) * math.erfc(one) for one in np.minimum(x, 1.0)]
    values = (1 + 2 * x) * np.where(x < 1, near, 1 / (math.sqrt(math.pi) * fraction))
    waves = np.cos(np.pi * (np.outer(np.arange(terms), odd) % (4 * count)) / (2 * count))
    series = np.array([2 * math.fsum(wave * values) / count for wave in waves])
    series[0] /= 2
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


@jax.custom_jvp
def erfcx(x: Array) -> Array:
    """exp(x²) erfc(x) for x ≥ 0."""
    coefficients = _erfcx_coefficients(24 if x.dtype == jnp.float64 else 11)
    return polynomial(coefficients, 1 - 2 * _PIVOT * reciprocal(x + _PIVOT)) * reciprocal(1 + 2 * x)


erfcx.defjvps(lambda tangent, value, x: tangent * (2 * x * value - 2 / math.sqrt(math.pi)))


def normal_tails(x: Array) -> Prob:
    """Φ(x) and Φ(−x)."""
    size = minimum(magnitude(x), 40.0)
    tail = 0.5 * erfcx(size * math.sqrt(0.5)) * jnp.exp(-0.5 * size * size)
    return Prob(1 - tail, tail).flip_where(x < 0)


def log_normal_tails(x: Array) -> LogTails:
    """log Φ(x) and log Φ(−x)."""
    size = magnitude(x)
    small = log(0.5 * erfcx(size * math.sqrt(0.5))) - 0.5 * size * size
    return LogTails.from_one(small, x < 0)


@jax.custom_jvp
def normal_quantile(y: Prob) -> Array:
    """Φ⁻¹(y)."""
    tail = smaller(y.p, y.q)
    offset, depth = 0.5 - tail, stored(jnp.sqrt(-log(tail)))
    central, far = offset <= 0.425, depth > 5
    argument = jnp.where(central, 0.180625 - offset * offset, depth - jnp.where(far, 5.0, 1.6))
    above, below = (
        jnp.where(
            central,
            polynomial(_CENTRE[k], argument),
            jnp.where(far, polynomial(_FAR_TAIL[k], argument), polynomial(_TAIL[k], argument)),
        )
        for k in range(2)
    )
    above = jnp.where(depth == jnp.inf, jnp.inf, jnp.where(central, offset * above, above))
    return jnp.where(y.p < y.q, -above, above) / jnp.where(depth == jnp.inf, 1.0, below)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Prob], tangents: tuple[Prob]) -> tuple[Array, Array]:
    (y,), (change,) = primals, tangents
    x = normal_quantile(y)
    return x, jnp.where(y.p < y.q, change.p, -change.q) * (math.sqrt(2 * math.pi) * jnp.exp(0.5 * x * x))
