"""The log-series partition."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma

from pujax.core.axis import ExponentialFamily, Profile, Quadrants, Split
from pujax.core.registry import register
from pujax.generic.partition import DiscretePartition
from pujax.numerics.elementary import expm1, log1mexp
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.tables import log_series
from pujax.numerics.tables.log_series_quantile import component_quantile

# A double-exponential rule for ∫₀^∞ g(r) dr, where g decays like e⁻ʳ.
_STEPS = 0.22 * np.arange(-14, 18)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = 0.22 * _NODES * (1 + np.exp(-_STEPS))
_SUMMED_CELLS = 2048


class _Rule:
    """Nodes t for integrals of tˣ over whichever side of u holds less of it.

    If `below`, they cover (0, u) with t = u exp(−r / (x + 1)); if not, (u, 1) with 1 − t = (1 − u) e⁻ʳ.
    """

    def __init__(self, x: Array, u: Prob) -> None:
        self.log_u, self.depth_u = u.log_p(), -u.log_q()
        self.below = -(x + 1) * self.log_u > 1.5
        shape = (-1, *[1] * self.below.ndim)
        self.r, self.weights = (jnp.asarray(table.reshape(shape), float) for table in (_NODES, _WEIGHTS))
        known = jnp.where(self.below, self.log_u - self.r / (x + 1), -self.depth_u - self.r)
        other = log1mexp(known)
        self.log_t = jnp.where(self.below, known, other)
        self.depth = maximum(-jnp.where(self.below, other, known), float_info().tiny)

    def integrate(self, values: Array) -> Array:
        return (self.weights * values).sum(0)


def _harmonic(x: Array) -> Array:
    return digamma(x + 1) + np.euler_gamma


@register
class LogSeries(DiscretePartition, ExponentialFamily):
    """φ_i(u) = uⁱ / (i L) for i ≥ 1, with L = −ln(1 − u); (3.20) of Pfeifer et al. (2016).

    It has no parameter and no tail dependence. Row 0 of a mixing matrix is the paper's i = 1.

    >>> LogSeries().mass(0)  # ln 2 = 0.6931
    >>> copula = PUCopula(LogSeries(), Comonotone(2))
    """

    @property
    def profile(self) -> Profile:
        return Profile(2.0)

    def edge(self, x: Array) -> Prob:
        return Prob.from_log(log_series.log_survival(x)).flip()

    def position(self, w: Prob) -> Array:
        return log_series.position(w.log_q())

    def split_component(self, s: Array, u: Prob) -> Split:
        return Split(-log_series.log_norm(s), -jnp.log(-u.log_q()), s + 1, u.log_p())

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        rule = _Rule(s, u)
        exponent = jnp.where(rule.below, rule.log_t, (s + 1) * rule.log_t)
        integral = rule.integrate(jnp.exp(exponent - rule.r) / rule.depth)
        scale = jnp.where(rule.below, (s + 1) * rule.log_u - jnp.log1p(s), -rule.depth_u)
        log_side = jnp.log(maximum(integral, float_info().tiny)) + scale - log_series.log_norm(s)
        return LogTails.from_one(log_side, rule.below)

    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        # Σ_{i > x} uⁱ / i = ∫₀ᵘ tˣ / (1 − t) dt, and its complement is a harmonic number less a remainder.
        rule = _Rule(x, u)
        integral = rule.integrate(jnp.where(rule.below, jnp.exp(rule.depth - rule.r), -expm1(x * rule.log_t)))
        scale = jnp.where(rule.below, (x + 1) * rule.log_u - jnp.log1p(x), 0.0)
        log_sum = jnp.log(jnp.where(rule.below, integral, _harmonic(x) - integral)) + scale
        return LogTails.from_one(log_sum - jnp.log(rule.depth_u), ~rule.below)

    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        # The posterior's integral over u, with the order swapped: ∫ dt / L(t) is an exponential integral.
        rule, w = _Rule(x, u), self.edge(x)
        at_u = log_series.exponential_integral(rule.depth_u)
        between = log_series.exponential_integral(rule.depth) - at_u
        powers = jnp.exp((x + 1) * rule.log_u + jnp.where(rule.below, rule.depth - rule.r, 0.0)) / (x + 1)
        integral = rule.integrate(between * jnp.where(rule.below, powers, -expm1(x * rule.log_t)))
        apart = integral + jnp.where(rule.below, 0.0, _harmonic(x) * at_u)
        forced = jnp.where(rule.below, -1.0, 1.0) * w.minus(u)
        return Quadrants.from_crossing(w, u, apart - jnp.where(forced > 0, forced, 0.0))

    def component_mean(self, s: Array) -> Array:
        return jnp.exp(log_series.log_norm(s + 1) - log_series.log_norm(s))

    def mean_below(self, x: Array) -> Array:
        following = jnp.arange(1.0, _SUMMED_CELLS + 1)
        sums = jnp.append(0.0, jnp.cumsum(jnp.exp(log_series.log_norm(following)) / following))
        # Far out, the later cells lie half as far from 1 as this one does, on average.
        far = 0.5 - self.edge(x).q * (1 + self.component_mean(x)) / 2
        return jnp.where(x <= _SUMMED_CELLS, sums[minimum(x, _SUMMED_CELLS).astype(jnp.int32)], far)

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        return component_quantile(s + 1, y)
