"""Parametric margins."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.domains import POSITIVE, REAL
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.margin import Margin, nan_if_subnormal
from pujax.numerics.elementary import exp, expm1, is_positive, log, log1p
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.ratios import log_sigmoids
from pujax.numerics.special.gamma_beta import LOG_ROOT_TWO_PI, log_gamma, log_gamma_kernel, log_gamma_tails
from pujax.numerics.special.inversion import gamma_quantile
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.special.student import student_logpdf, student_quantile, student_tails
from pujax.numerics.xla.fusion import stored


@register(name="margins.Normal")
class Normal(Margin):
    """loc + scale · Z for a standard normal Z and scale > 0.

    >>> margins.Normal(10, 2).ppf(0.995)  # 15.15
    """

    loc: Float[Array, ""] = parameter(constraint=REAL, default=0.0)
    scale: Float[Array, ""] = parameter(constraint=POSITIVE, default=1.0)

    def block_tails(self, x: Array) -> Prob:
        return normal_tails((x - self.loc) / self.scale)

    def block_quantile(self, u: Prob) -> Array:
        return self.loc + self.scale * normal_quantile(u)

    def block_logpdf(self, x: Array) -> Array:
        return -(((x - self.loc) / self.scale) ** 2) / 2 - jnp.log(self.scale) - LOG_ROOT_TWO_PI


@register(name="margins.StudentT")
class StudentT(Margin):
    """loc + scale · T, where T has Student's law with `df` > 0, and scale > 0.

    The mean exists for df > 1 and the variance for df > 2.

    >>> margins.StudentT(1, 0, 2).cdf(2)  # 0.75
    """

    df: Float[Array, ""] = parameter(constraint=POSITIVE)
    loc: Float[Array, ""] = parameter(constraint=REAL, default=0.0)
    scale: Float[Array, ""] = parameter(constraint=POSITIVE, default=1.0)

    @property
    def tail_index(self) -> float:
        return float(self.df)

    def block_tails(self, x: Array) -> Prob:
        return student_tails(self.df, (x - self.loc) / self.scale)

    def block_quantile(self, u: Prob) -> Array:
        return self.loc + self.scale * student_quantile(self.df, u)

    def block_logpdf(self, x: Array) -> Array:
        return student_logpdf(self.df, (x - self.loc) / self.scale) - jnp.log(self.scale)


@register(name="margins.LogNormal")
class LogNormal(Margin):
    """exp(mu + sigma · Z) for a standard normal Z and sigma > 0.

    >>> margins.LogNormal(0.0, 1.0).ppf(0.995)  # 13.14
    """

    mu: Float[Array, ""] = parameter(constraint=REAL, default=0.0)
    sigma: Float[Array, ""] = parameter(constraint=POSITIVE, default=1.0)
    support = (0.0, math.inf)

    def block_tails(self, x: Array) -> Prob:
        score = (log(_positive(x)) - self.mu) / self.sigma
        return Prob.where(is_positive(x), normal_tails(score), Prob.of(0.0))

    def block_quantile(self, u: Prob) -> Array:
        return exp(self.mu + self.sigma * stored(normal_quantile(u)))

    def block_logpdf(self, x: Array) -> Array:
        log_x = log(_positive(x))
        value = -(((log_x - self.mu) / self.sigma) ** 2) / 2 - log_x - jnp.log(self.sigma) - LOG_ROOT_TWO_PI
        return jnp.where(is_positive(x), value, -jnp.inf)


class _Shaped(Margin):
    """A law on the positive numbers with a shape and a scale."""

    shape: Float[Array, ""] = parameter(constraint=POSITIVE)
    scale: Float[Array, ""] = parameter(constraint=POSITIVE, default=1.0)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, math.inf

    def _ratio(self, x: Array) -> tuple[Array, Array, Array]:
        """x / scale, its logarithm, and where only that logarithm holds: the ratio is then given as 1."""
        underflows = x / self.scale < float_info().tiny
        ratio = jnp.where(underflows, 1.0, x / self.scale)
        log_ratio = log(jnp.where(underflows, _positive(x), ratio)) - jnp.where(
            underflows, jnp.log(self.scale), 0.0
        )
        return ratio, log_ratio, underflows


@register(name="margins.Gamma")
class Gamma(_Shaped):
    """The density ∝ x^(shape − 1) exp(−x / scale), with shape > 0 and scale > 0.

    >>> margins.Gamma(2, 100).sf(100)  # 2 / e = 0.7358
    """

    def block_tails(self, x: Array) -> Prob:
        ratio, log_ratio, underflows = self._ratio(x)
        first_term = jnp.where(underflows, self.shape * log_ratio - log_gamma(self.shape + 1), -1.0)
        tails = Prob.where(underflows, Prob.from_log(first_term), log_gamma_tails(self.shape, ratio).prob())
        return Prob.where(is_positive(x), tails, Prob.of(0.0))

    def block_quantile(self, u: Prob) -> Array:
        return nan_if_subnormal(u, self.scale * gamma_quantile(self.shape, u))

    def block_logpdf(self, x: Array) -> Array:
        ratio, log_ratio, underflows = self._ratio(x)
        # At a ratio of 1 the kernel holds e⁻¹ in place of the power.
        kernel = log_gamma_kernel(self.shape, ratio) + jnp.where(underflows, self.shape * log_ratio + 1, 0.0)
        return _from_zero(x, kernel - log(_positive(x)), self.shape, -jnp.log(self.scale))


@register(name="margins.Weibull")
class Weibull(_Shaped):
    """P(X > x) = exp(−(x / scale)^shape), with shape > 0 and scale > 0.

    >>> margins.Weibull(0.8, 100).sf(100)  # 1 / e = 0.3679
    """

    def block_tails(self, x: Array) -> Prob:
        ratio, log_ratio, underflows = self._ratio(x)
        hazard = jnp.where(underflows, jnp.exp(self.shape * log_ratio), ratio**self.shape)
        return Prob.from_log(-jnp.where(is_positive(x), hazard, 0.0)).flip()

    def block_quantile(self, u: Prob) -> Array:
        # As −u.log_q(), for subnormal halves too. The quotient restores what rounding took from q.
        rounding = jnp.where(u.p < 0.5, u.p + (u.q - 1), 0.0) / maximum(u.q, 0.5)
        hazard = jnp.where(u.p < float_info().eps ** 2, u.p, rounding - log(u.q))
        return self.scale * jnp.exp(log(hazard) / self.shape)

    def block_logpdf(self, x: Array) -> Array:
        log_hazard = self.shape * self._ratio(x)[1]
        value = jnp.log(self.shape) + log_hazard - jnp.exp(log_hazard) - log(_positive(x))
        return _from_zero(x, value, self.shape, -jnp.log(self.scale))


@register(name="margins.Pareto")
class Pareto(_Shaped):
    """P(X > x) = (scale / x)^shape for x ≥ scale, with shape > 0 and scale > 0.

    The mean exists for shape > 1 and the variance for shape > 2.

    >>> margins.Pareto(2, 100).sf(200)  # 0.25
    """

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.scale, math.inf

    @property
    def tail_index(self) -> float:
        return float(self.shape)

    def _log_ratio(self, x: Array) -> Array:
        return jnp.log1p(jnp.where(x >= self.scale, x - self.scale, 0.0) / self.scale)

    def block_tails(self, x: Array) -> Prob:
        return Prob.from_log(-self.shape * self._log_ratio(x)).flip()

    def block_quantile(self, u: Prob) -> Array:
        return self.scale * jnp.exp(-log(u.q) / self.shape)

    def block_logpdf(self, x: Array) -> Array:
        value = jnp.log(self.shape / self.scale) - (self.shape + 1) * self._log_ratio(x)
        return jnp.where(x >= self.scale, value, -jnp.inf)


@register(name="margins.Lomax")
class Lomax(_Shaped):
    """P(X > x) = (1 + x / scale)^(−shape), with shape > 0 and scale > 0.

    It is Pareto's law moved to start at 0. The mean exists for shape > 1 and the variance for shape > 2.

    >>> margins.Lomax(2, 100).sf(100)  # 0.25
    """

    @property
    def tail_index(self) -> float:
        return float(self.shape)

    def _log_ratio(self, x: Array) -> Array:
        return log1p(jnp.where(x < 0, 0.0, x) / self.scale)

    def block_tails(self, x: Array) -> Prob:
        return Prob.from_log(-self.shape * self._log_ratio(x)).flip()

    def block_quantile(self, u: Prob) -> Array:
        return nan_if_subnormal(u, self.scale * expm1(stored(u.log_q()) * (-1 / self.shape)))

    def block_logpdf(self, x: Array) -> Array:
        value = jnp.log(self.shape / self.scale) - (self.shape + 1) * self._log_ratio(x)
        return jnp.where(x < 0, -jnp.inf, value)


@register(name="margins.Burr")
class Burr(Margin):
    """P(X > x) = (1 + (x / scale)^c)^(−d), with c, d and scale > 0.

    It is Burr's type XII, SciPy's `burr12`. The mean exists for c · d > 1 and the variance for c · d > 2.

    >>> margins.Burr(2, 1, 100).sf(200)  # 0.2
    """

    c: Float[Array, ""] = parameter(constraint=POSITIVE)
    d: Float[Array, ""] = parameter(constraint=POSITIVE)
    scale: Float[Array, ""] = parameter(constraint=POSITIVE, default=1.0)
    support = (0.0, math.inf)

    @property
    def tail_index(self) -> float:
        return float(self.c) * float(self.d)

    def _log_shares(self, x: Array) -> tuple[Array, Array]:
        """The logarithms of y / (1 + y) and 1 / (1 + y), for y = (x / scale)^c, which may overflow."""
        return log_sigmoids(self.c * (log(_positive(x)) - jnp.log(self.scale)))

    def block_tails(self, x: Array) -> Prob:
        return Prob.from_log(jnp.where(is_positive(x), self.d * self._log_shares(x)[1], 0.0)).flip()

    def block_quantile(self, u: Prob) -> Array:
        log_share = stored(u.log_q()) * (1 / self.d)
        log_power = stored(log(-stored(expm1(log_share)))) - log_share
        return nan_if_subnormal(u, self.scale * exp(log_power * (1 / self.c)))

    def block_logpdf(self, x: Array) -> Array:
        rising, falling = self._log_shares(x)
        value = jnp.log(self.c * self.d) + rising + self.d * falling - log(_positive(x))
        return _from_zero(x, value, self.c, jnp.log(self.d / self.scale))


def _from_zero(x: Array, where_positive: Array, power: Array, if_level: Array) -> Array:
    """Complete a log-density that behaves like x^(power − 1) near 0, and is `if_level` there for power 1."""
    at_zero = jnp.where(power == 1, if_level, jnp.where(power < 1, jnp.inf, -jnp.inf))
    return jnp.where(is_positive(x), where_positive, jnp.where(x == 0, at_zero, -jnp.inf))


def _positive(x: Array) -> Array:
    """A harmless value where x is outside the support, so that masked branches keep finite gradients."""
    return jnp.where(is_positive(x), x, 1.0)
