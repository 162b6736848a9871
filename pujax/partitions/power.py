"""The Power partition."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pujax.core.axis import Axis, Profile, Quadrants
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.partition import ContinuousPartition
from pujax.numerics.elementary import exp, expm1, log, log1mexp, polynomial
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.quadrature import gauss_legendre
from pujax.numerics.ratios import log_exprel, log_sigmoids, power_gap, softplus
from pujax.numerics.scaled import weighted_sum
from pujax.numerics.tables.octaves import tabulated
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
    reach = jax.lax.stop_gradient(2 * (log_cosh + jnp.log1p(jnp.sqrt(-expm1(-2 * log_cosh)))))
    starts = jnp.stack([floor[0], jnp.where(low < -reach, -reach, low), peak, floor[1]])
    return starts, jnp.stack([kinks[0], peak, jnp.where(high > reach, reach, high), kinks[1]])


def _half_norm(beta: Array, log_s: Array, log_rest: Array) -> Array:
    """(1 − s^(β − 2)) / (1 − s), which with its mirror image adds up to n(s) / (s (1 − s))."""
    least = 1e-18  # Closer to s = 1 the ratio is at its limit, and both parts could underflow.
    return -expm1((beta - 2) * minimum(log_s, -least)) * exp(-maximum(log_rest, math.log(least)))


def _diagonal_logpdf(beta: Array, u: Prob) -> Array:
    """β (β − 2) ∫ (r(s, u) r(s, v))^(β − 1) ds / norm(s), with r = min(s / u, (1 − s) / (1 − u)).

    Cut at u, at v and at the peak between them, the powers fall away from one end of each of four pieces in
    t = logit s. A fixed rule on those compiles several times as fast as the general one for segments.
    """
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


def _exp_curvature(x: Array) -> Array:
    """(eˣ − 1 − x) / x², for x < 0."""
    small = x > -0.1
    near, far = jnp.where(small, x, 0.0), jnp.where(small, -1.0, x)
    series = polynomial([1 / math.factorial(k) for k in range(2, 11)], near)
    return jnp.where(small, series, (expm1(far) - far) / far**2)


@register
class Power(ContinuousPartition, Axis):
    """φ(s, u) = β (s / u)^(β − 1) for s ≤ u, and β ((1 − s) / (1 − u))^(β − 1) above, with β > 2.

    This is (14) of Pfeifer et al. (2019), and s lies in (0, 1).
    It is radially symmetric and has no tail dependence. Draws are smooth in `beta`.

    >>> Power(3.0).phi(0.25, 0.5)  # 0.75
    >>> copula = PUCopula(Power(8.0), Comonotone(2))
    """

    # The latent is logit s, which keeps the digits of both ends.
    beta: Float[Array, ""] = parameter(low=2.0, exclude="low", shape=())
    support = (0.0, 1.0)

    @property
    def profile(self) -> Profile:
        return Profile(self.beta**2 / 12 + 1, kinked=True, tails_from_base=True)

    def _norm(self, log_s: Array, log_rest: Array) -> Array:
        """1 − s^(β − 1) − (1 − s)^(β − 1), without cancellation as β → 2."""
        c = self.beta - 2
        return -jnp.exp(log_s) * expm1(c * log_s) - jnp.exp(log_rest) * expm1(c * log_rest)

    def _lower_mass(self, log_s: Array, log_rest: Array) -> Array:
        """A(s) / s² for s ≤ 1/2: (16) with the terms of order s, which cancel, taken out."""
        c, s = self.beta - 2, jnp.exp(log_s)
        curved = (log_rest / s) ** 2 * (c * _exp_curvature(c * log_rest) - _exp_curvature(log_rest))
        return curved - ((2 - s) * expm1(c * log_rest) / s + expm1(c * log_s)) / c

    def encode(self, s: Array) -> Array:
        return Prob.of(s).logit()

    def edge(self, x: Array) -> Prob:
        log_s, log_rest = log_sigmoids(jnp.where(x < 0, x, -x))
        return Prob.of(jnp.exp(2 * log_s) * self._lower_mass(log_s, log_rest)).flip_where(x >= 0)

    def position(self, w: Prob) -> Array:
        return tabulated(self._position_by_newton, w) if self.beta.ndim == 0 else self._position_by_newton(w)

    def _position_by_newton(self, w: Prob) -> Array:
        lower = w.p < w.q
        mass, beta = jnp.where(lower, w.p, w.q), self.beta

        def newton(_: int, log_s: Array) -> Array:
            log_rest = jnp.log1p(-jnp.exp(log_s))
            scaled = self._lower_mass(log_s, log_rest)
            slope = beta / (beta - 2) * self._norm(log_s, log_rest) * jnp.exp(-log_s) / scaled
            return minimum(log_s - (2 * log_s + jnp.log(scaled) - jnp.log(mass)) / slope, -0.5)

        # A is quadratic near 0 and linear beyond 1 / β.
        start = minimum(jnp.sqrt(2 * mass / (beta * (beta - 1))) + mass * (beta - 2) / beta, 0.5)
        log_s = jax.lax.fori_loop(0, 5, newton, jax.lax.stop_gradient(jnp.log(start)))
        return jnp.where(lower, 1.0, -1.0) * (log_s - jnp.log1p(-jnp.exp(log_s)))

    def _side(self, s: Array, u: Prob) -> tuple[Array, Array, Array]:
        """Whether s ≤ u; then log s and log u, or the logs of their complements if not."""
        log_s, log_rest = log_sigmoids(s)
        below = s <= u.logit()
        return below, jnp.where(below, log_s, log_rest), jnp.where(below, u.log_p(), u.log_q())

    def log_component(self, s: Array, u: Prob) -> Array:
        _, log_s, log_u = self._side(s, u)
        return (self.beta - 1) * (log_s - log_u) + jnp.log((self.beta - 2) / self._norm(*log_sigmoids(s)))

    def _log_beyond(self, log_s: Array, log_u: Array) -> Array:
        """log(s^(β − 1) (u^(2 − β) − 1))."""
        c = self.beta - 2
        return log_s + c * (log_s - log_u) + log1mexp(c * log_u)

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        below, log_s, log_u = self._side(s, u)
        return LogTails.from_one(
            self._log_beyond(log_s, log_u) - jnp.log(self._norm(*log_sigmoids(s))), ~below
        )

    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        below, log_s, log_u = self._side(x, u)
        return LogTails.from_one(log_u + self.beta * (log_s - log_u), below)

    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        w = self.edge(x)
        below, log_s, log_u = self._side(x, u)
        apart = jnp.exp(log_s + self._log_beyond(log_s, log_u)) / (self.beta - 2)
        forced = jnp.where(below, 1.0, -1.0) * w.minus(u)
        return Quadrants.from_crossing(w, u, apart - jnp.where(forced > 0, forced, 0.0))

    def component_mean(self, s: Array) -> Array:
        c, logs = self.beta - 2, log_sigmoids(s)
        # ∫ u (s / u)^(β − 1) du over u > s, and its mirror image.
        above, below = (-x * jnp.exp(2 * x + log_exprel((c - 1) * x)) for x in logs)
        return (c * (above - below) - jnp.exp(logs[1]) * expm1(c * logs[1])) / self._norm(*logs)

    def diagonal_logpdf(self, u: Prob) -> Array:
        return _diagonal_logpdf(self.beta, u)

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        c, (log_s, log_rest) = self.beta - 2, log_sigmoids(s)
        above, below = power_gap(log_s, c), power_gap(log_rest, c)
        short = y.p * above <= y.q * below
        log_mass = log(jnp.where(short, y.p, y.q) * (above + below))
        log_ratio = log_mass - (c + 1) * jnp.where(short, log_rest, log_s)
        return Prob.from_log(softplus(log_ratio) * (-1 / c)).flip_where(short)

    def peak(self, u: Prob) -> Prob:
        return self.edge(u.logit())
