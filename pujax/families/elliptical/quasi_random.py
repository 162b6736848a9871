"""An elliptical cdf at one point, from as many scrambled Sobol points as its error needs."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.families.elliptical.laws import Law, StudentLaw
from pujax.families.elliptical.tilting import LOG_ROOT_TAU, minimax_tilt, ordered_factor
from pujax.numerics.elementary import expm1, log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random import sobol
from pujax.numerics.scaled import LOG_ZERO, Scaled, total, weighted_sum
from pujax.numerics.special.gamma_beta import stirling_error
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.autodiff import hoisted, nan_gradient_where, tangent_of
from pujax.numerics.xla.rows import add_rows, times

_SCRAMBLES, _RUN, _MOST_RUNS = 16, 64, 2**11
DRAWS_IN_A_RUN = _SCRAMBLES * _RUN
# Well inside the tolerance, since the error is itself an estimate.
_TARGET = 3e-3
# The log-weight of a draw that breaks the limit of an axis that earlier ones fix.
_MISSED = -1e4
# Below these spreads of an axis given the others, a gradient takes more draws, and then has none that do.
_WIDE_PIVOT, _LEAST_PIVOT = 0.3, 0.001

# From uniforms (dim + 3, n), the logarithms of n terms whose mean is a probability.
Terms = Callable[[Prob], Array]


def log_radius(df: Array, centre: Array | float, w: Prob) -> tuple[Array, Array]:
    """Draws of log √(χ² / df) around `centre` and their log-weights, from a skewed logistic law."""
    held = jax.lax.stop_gradient(df)
    left, right = jnp.sqrt(1 / held**2 + 0.2 / held), 0.4 / jnp.sqrt(held + 0.25)
    mode = 1 / (1 + jnp.sqrt(right / left))
    y = centre + left * log(w.p / mode) - right * log(w.q / (1 - mode))
    series = 2 * y * y * (1 + y * (2 / 3 + y * (1 / 3 + y * 2 / 15)))
    excess = jnp.where(jnp.abs(y) < 0.03, series, expm1(2 * minimum(y, 15.0)) - 2 * y)
    log_density = 0.5 * jnp.log(df / math.pi) - stirling_error(df / 2) - df / 2 * excess
    return y, log_density + log(left / w.p + right / w.q)


def _draw_below(limit: Array, mean: Array, w: Prob) -> tuple[Array, Array]:
    """Draws of N(mean, 1) below `limit`, and their log-weights for N(0, 1)."""
    # Where the mass would underflow, the law is as good as exponential.
    far = limit - mean < -8
    rate, share = jnp.where(far, mean - limit, 1.0), normal_tails(jnp.where(far, 0.0, limit - mean))
    near = mean + normal_quantile(Prob(w.p * share.p, w.q + w.p * share.q))
    z = jnp.where(far, limit + log(w.p) / rate, near)
    exponent = jnp.where(far, -z * z / 2 - LOG_ROOT_TAU, mean * (mean / 2 - z))
    return z, exponent + log(jnp.where(far, 1 / (rate * w.p), share.p))


def _inside(law: Law, matrix: Array, u: Prob, wanted: Array) -> tuple[Terms, Array, Array, Array]:
    """Genz's (1992) separation of variables, tilted; also its order, its factor and a rough upper bound."""
    # Each score has its own scale, since at small df no one scale holds them all.
    (x,), log_scales = law.scores(u[None])
    prior, first = None, jnp.zeros(())
    if isinstance(law, StudentLaw):
        # The radius is measured from the one that the lowest limit alone would give.
        sizes = jnp.where(x < 0, 0.5 * jnp.log1p(x * x) + log_scales, 0.0)
        x, first = x * jnp.sqrt(law.df), -jax.lax.stop_gradient(sizes.max())
        # A larger df would leave nothing but rounding in the radius's log-density.
        prior = jax.lax.stop_gradient((minimum(law.df, 1e4), maximum(jnp.exp(2 * first), 0.01)))

    def limits_at(axes: Array, log_radius: Array) -> Array:
        return clip(x[axes] * jnp.exp(minimum(log_scales[axes] + log_radius, 20.0)), -100.0, 100.0)

    limits = jax.lax.stop_gradient(limits_at(jnp.arange(len(x)), first))
    order, factor = ordered_factor(matrix, limits)
    tilt = minimax_tilt(jax.lax.stop_gradient(factor), limits[order], prior, wanted)

    def terms(w: Prob) -> Array:
        y, growth, log_weights = jnp.zeros(()), jnp.zeros(()), jnp.zeros(w.shape[1])
        if isinstance(law, StudentLaw):
            centre = (first + jnp.log(tilt.radius)) * jax.lax.stop_gradient(minimum(1e4 / law.df, 1.0))
            (y, log_weights), w = log_radius(law.df, centre, w[0]), w[1:]
            growth = tilt.radius * expm1(minimum(y - centre, 0.7))

        def add_axis(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            z, log_weights = state
            room = limits_at(order[k], y) - jnp.matmul(factor[k], z, precision="highest")
            pivot, mean = maximum(factor[k, k], float_info().eps), tilt.means[k] + growth * tilt.slopes[k]
            drawn, log_weight = jax.lax.cond(
                factor[k, k] > 0,
                _draw_below,
                lambda limit, *_: (jnp.zeros_like(limit), jnp.where(limit < 0, _MISSED, 0.0)),
                *(clip(room / pivot, -1e3, 1e3), mean, w[k]),
            )
            return (z.at[k].set(drawn), log_weights + log_weight), None

        start = (jnp.zeros((len(x), w.shape[1])), log_weights)
        return jax.lax.scan(add_axis, start, jnp.arange(len(x)))[0][1]

    return terms, order, factor, tilt.log_bound + (0.0 if prior is None else prior[0] * first)


def _outside(law: Law, factor: Array, q: Array) -> Terms:
    """The union of the exceedances, from draws given one of them (Owen, Maximov and Chertkov 2019).

    A draw is shared between the limits that it exceeds. Its shares grow from 0 with the excess, and so have
    a gradient, which a count would not.
    """
    dim, matrix = len(q), jnp.matmul(factor, factor.T, precision="highest")
    (x,), log_scales = law.scores(Prob(1 - q, q)[None])
    # Even the rarest exceedance gets some draws, for the sake of its gradient.
    chances = jax.lax.stop_gradient(0.9 * q / q.sum() + 0.1 / dim)
    ramps = 0.3 * jax.lax.stop_gradient((1 / law.df if isinstance(law, StudentLaw) else 0) - 0.5 / jnp.log(q))

    def terms(w: Prob) -> Array:
        axis = (jnp.cumsum(chances)[:-1, None] < w.p[1]).sum(0)
        beyond = w.p[0] * q[axis]
        (known,), log_scale = law.scores(Prob(1 - beyond, beyond).interior()[None])
        spread, log_weights = law.spread(known * known, log_scale), log(q / chances)[axis]
        if isinstance(law, StudentLaw):
            y, log_weight = log_radius(law.df + 1, 0.0, w[2])
            spread, log_weights = spread * jnp.exp(-y) / jnp.sqrt(law.df + 1), log_weights + log_weight
        noise, own = spread * times(factor, normal_quantile(w[3:])), (axis, jnp.arange(len(axis)))
        scores = noise + matrix[:, axis] * (known - noise[own])
        if isinstance(law, StudentLaw):
            scores *= jnp.exp(minimum(log_scale - log_scales[:, None], 20.0))
        shares = clip((scores * (1 / x[:, None]) - 1) * (1 / ramps[:, None]), 0.0, 1.0)
        return log_weights + log((shares[own] + 1e-9) / (add_rows(shares) + 1e-9))

    return terms


def _log_mean(sums: Scaled, runs: Array) -> Estimate:
    """From each scramble's sum, with three standard errors."""
    whole, count = weighted_sum(sums.shift, sums.value), _SCRAMBLES * _RUN * runs.astype(float)
    shares = sums.value * jnp.exp(sums.shift - whole.shift) / whole.value
    # Every scramble may miss a sliver that deserves only a draw or two.
    error = maximum(3 * math.sqrt(_SCRAMBLES) * shares.std(ddof=1), 2 / count)
    return Estimate(whole.shift + jnp.log(whole.value / count), error)


def sampled_mass(law: Law, matrix: Array, u: Prob) -> Estimate:
    """The log of the cdf at one point (dim,)."""
    dim = len(matrix)
    near_top = (u.q.sum() < min(dim / 40, 1.0)) & (u.q.max() < 0.25)
    inside, order, factor, log_bound = _inside(law, matrix, u, ~near_top)
    outside = _outside(law, factor, minimum(u.q[order], 0.25))

    @hoisted
    def terms(run: Array) -> Array:
        logs = jax.lax.cond(near_top, outside, inside, sobol.replicates(dim + 3, _SCRAMBLES, _RUN, run))
        return logs.reshape(_SCRAMBLES, _RUN)

    held, log_bound = jax.lax.stop_gradient((terms, log_bound))

    def as_cdf(value: Array, error: Array) -> Estimate:
        union = minimum(jnp.exp(value), 0.999)
        # A mean that rests on a few draws may have missed the rest of the mass altogether.
        below = jnp.where(error > 1, maximum(error, log_bound - value), error)
        error = jax.lax.stop_gradient(jnp.where(near_top, error * union / (1 - union), below))
        return Estimate(jnp.where(near_top, jnp.log1p(-union), value), error)

    def add_run(state: tuple[Array, Scaled, Array]) -> tuple[Array, Scaled, Array]:
        runs, sums = state[0] + 1, total([state[1], weighted_sum(held(state[0]), 1.0, 1)])
        value, error = as_cdf(*_log_mean(sums, runs))
        enough = error <= _TARGET * minimum(expm1(-value), 1.0) + float_info().eps
        hopeless = (value + error < math.log(float_info().tiny)) | ((error > 1) & (runs > 100))
        # Sobol points are balanced at powers of two, and fewer looks mean fewer lucky ones.
        stop = (runs & (runs - 1) == 0) & (enough | hopeless)
        return runs, sums, ~stop & ~jnp.isnan(value) & (runs < _MOST_RUNS)

    nothing = Scaled(jnp.full(_SCRAMBLES, LOG_ZERO, float), jnp.zeros(_SCRAMBLES))
    runs, sums, _ = jax.lax.while_loop(
        lambda state: state[2], add_run, (jnp.int32(0), nothing, jnp.array(True))
    )
    value, error = _log_mean(sums, runs)
    # The gradient of an axis that the others nearly fix comes from the few draws close to its limit.
    pivot = jax.lax.stop_gradient(factor.diagonal().min())
    wanted = jnp.log2(clip((_WIDE_PIVOT / pivot) ** 2, 1, _MOST_RUNS))
    runs = maximum(runs, 1 << wanted.astype(runs.dtype))
    relative = sum_of_steps(lambda run: jnp.exp(terms(run) - value).mean(), runs) / runs
    # The last term carries a refusal to the limits that no draw depends on.
    change = tangent_of(nan_gradient_where((pivot < _LEAST_PIVOT,), relative + 0 * (u.p + matrix).sum()))
    return as_cdf(value + jnp.log(1 + change), error)
