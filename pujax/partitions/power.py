"""The Power partition."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.axis import Axis, Profile, Quadrants
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.partition import ContinuousPartition
from pujax.numerics.elementary import log, log1mexp, polynomial
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.ratios import log_exprel, log_sigmoids, power_gap, softplus
from pujax.numerics.tables.octaves import tabulated
from pujax.partitions.power_diagonal import diagonal_logpdf


def _exp_curvature(x: Array) -> Array:
    """(eˣ − 1 − x) / x², for x < 0."""
    small = x > -0.1
    near, far = jnp.where(small, x, 0.0), jnp.where(small, -1.0, x)
    series = polynomial([1 / math.factorial(k) for k in range(2, 11)], near)
    return jnp.where(small, series, (jnp.expm1(far) - far) / far**2)


@register
class Power(ContinuousPartition, Axis):
    """φ(s, u) = β (s / u)^(β − 1) for s ≤ u, mirrored above, with β > 2; (14) of Pfeifer et al. (2019).

    It is radially symmetric and has no tail dependence. Draws are smooth in `beta`.

    >>> PUCopula(Power(8.0), Comonotone(2))
    """

    # The latent is logit s, which keeps the digits of both ends.
    beta: Array = parameter(low=2.0, exclude="low", shape=())
    support = (0.0, 1.0)

    @property
    def profile(self) -> Profile:
        return Profile(self.beta**2 / 12 + 1, kinked=True, settles=True)

    def _norm(self, log_s: Array, log_rest: Array) -> Array:
        """1 − s^(β − 1) − (1 − s)^(β − 1), without cancellation as β → 2."""
        c = self.beta - 2
        return -jnp.exp(log_s) * jnp.expm1(c * log_s) - jnp.exp(log_rest) * jnp.expm1(c * log_rest)

    def _lower_mass(self, log_s: Array, log_rest: Array) -> Array:
        """A(s) / s² for s ≤ 1/2: (16) with the terms of order s, which cancel, taken out."""
        c, s = self.beta - 2, jnp.exp(log_s)
        curved = (log_rest / s) ** 2 * (c * _exp_curvature(c * log_rest) - _exp_curvature(log_rest))
        return curved - ((2 - s) * jnp.expm1(c * log_rest) / s + jnp.expm1(c * log_s)) / c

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
            return jnp.minimum(log_s - (2 * log_s + jnp.log(scaled) - jnp.log(mass)) / slope, -0.5)

        # A is quadratic near 0 and linear beyond 1 / β.
        start = jnp.minimum(jnp.sqrt(2 * mass / (beta * (beta - 1))) + mass * (beta - 2) / beta, 0.5)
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
        return (c * (above - below) - jnp.exp(logs[1]) * jnp.expm1(c * logs[1])) / self._norm(*logs)

    def diagonal_logpdf(self, u: Prob) -> Array:
        return diagonal_logpdf(self.beta, u)

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        c, (log_s, log_rest) = self.beta - 2, log_sigmoids(s)
        above, below = power_gap(log_s, c), power_gap(log_rest, c)
        short = y.p * above <= y.q * below
        log_mass = log(jnp.where(short, y.p, y.q) * (above + below))
        log_ratio = log_mass - (c + 1) * jnp.where(short, log_rest, log_s)
        return Prob.from_log(softplus(log_ratio) * (-1 / c)).flip_where(short)

    def peak(self, u: Prob) -> Prob:
        return self.edge(u.logit())
