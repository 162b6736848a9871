"""The law of the largest of many losses."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.domains import POSITIVE, REAL
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.margin import Margin, nan_if_subnormal
from pujax.margins.pareto_tail import finite_end, hazard_at, inverse_hazard, tail_index_of
from pujax.numerics.elementary import log
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.fusion import stored


@register(name="margins.GEV")
class GEV(Margin):
    """P(X ≤ x) = exp(−(1 + shape · (x − loc) / scale)^(−1 / shape)), with scale > 0.

    `shape` is ξ: positive for a heavy tail, 0 for Gumbel's law, and negative for a tail with an upper end.
    SciPy takes the opposite sign: this is `genextreme(-shape, loc, scale)`.

    >>> margins.GEV(0.2, 10, 3).cdf(10)  # 1 / e = 0.3679
    """

    shape: Float[Array, ""] = parameter(constraint=REAL)
    loc: Float[Array, ""] = parameter(constraint=REAL, default=0.0)
    scale: Float[Array, ""] = parameter(constraint=POSITIVE, default=1.0)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return (
            finite_end(self.loc, self.shape, self.scale, self.shape > 0, -math.inf),
            finite_end(self.loc, self.shape, self.scale, self.shape < 0, math.inf),
        )

    @property
    def tail_index(self) -> float:
        return tail_index_of(self.shape)

    def block_tails(self, x: Array) -> Prob:
        gumbel, outside = hazard_at(self.shape, (x - self.loc) / self.scale)
        # The cdf has underflowed by −7. Further out an overflow would spoil the gradient.
        inside = Prob.from_log(-jnp.exp(-maximum(gumbel, -7.0)))
        return Prob.where(outside, Prob.of(self.shape < 0), inside)

    def block_quantile(self, u: Prob) -> Array:
        gumbel = -log(-stored(u.log_p()))
        return nan_if_subnormal(u, self.loc + self.scale * inverse_hazard(self.shape, gumbel))

    def block_logpdf(self, x: Array) -> Array:
        gumbel, outside = hazard_at(self.shape, (x - self.loc) / self.scale)
        # Further left the density has long underflowed, and its gradient would overflow.
        outside |= gumbel < -math.log(float_info().max) / 2
        gumbel = jnp.where(outside, 0.0, gumbel)
        value = -(1 + self.shape) * gumbel - jnp.exp(-gumbel) - jnp.log(self.scale)
        return jnp.where(outside, -jnp.inf, value)
