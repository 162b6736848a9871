"""Any body with a generalised Pareto tail."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.domains import POSITIVE, REAL
from pujax.core.model import as_floats, is_traced
from pujax.core.parameters import constant, parameter
from pujax.core.registry import register
from pujax.generic.margin import Margin
from pujax.margins.frozen import as_margin
from pujax.margins.gaps import Gapped
from pujax.margins.pareto_tail import excess_quantile, finite_end, hazard_at, tail_index_of, tails_above
from pujax.numerics.elementary import log
from pujax.numerics.probability import Prob


@register(name="margins.Spliced")
class Spliced(Gapped):
    """The margin `body` up to `threshold`, and a generalised Pareto tail with the rest of its mass above.

    P(X > x) = body.sf(threshold) · (1 + shape · (x − threshold) / scale)^(−1 / shape) for x above the
    threshold, with scale > 0. A shape of 0 gives an exponential tail, and a negative one an upper end.
    `fitting.fit_margins(x, "spliced")` chooses the threshold from the data.

    >>> margins.Spliced(margins.LogNormal(0, 1), 1.0, 0.5, 2.0).sf(5.0)  # 0.125
    """

    body: Margin
    threshold: Array = constant(ndim=0)
    shape: Array = parameter(constraint=REAL)
    scale: Array = parameter(constraint=POSITIVE)

    def __init__(
        self, body: Any, threshold: Float[Any, ""], shape: Float[Any, ""], scale: Float[Any, ""]
    ) -> None:
        self.body, self.threshold = as_margin(body), as_floats(threshold, "threshold")
        self.shape, self.scale = shape, scale
        ends = self.body.support
        if not is_traced((ends, self.threshold)) and not self.threshold.ndim:
            (low, high), level = map(float, ends), float(self.threshold)
            if not (low <= level < high and math.isfinite(level)):
                raise ValueError(
                    f"Spliced: threshold must be a finite number in [{low:g}, {high:g}), so that the body "
                    f"leaves some mass for the tail, but is {level:g}."
                )

    def is_valid(self) -> Array:
        low, high = self.body.support
        splits = (low <= self.threshold) & (self.threshold < high) & jnp.isfinite(self.threshold)
        return super().is_valid() & splits

    @property
    def has_density(self) -> bool:
        return self.body.has_density

    @property
    def has_atoms(self) -> bool:
        return self.body.has_atoms

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        end = finite_end(self.threshold, self.shape, self.scale, self.shape < 0, math.inf)
        return self.body.support[0], end

    @property
    def tail_index(self) -> float:
        return tail_index_of(self.shape)

    def gap_field(self) -> str | None:
        is_joined = not (self.body.gap_field() if isinstance(self.body, Gapped) else self.body.has_atoms)
        return None if is_joined else "threshold"

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """Where x is in the tail, x capped at the threshold, and its excess in units of the scale."""
        above = x > self.threshold
        capped = jnp.where(above, self.threshold, x)
        return above, capped, jnp.where(above, x - self.threshold, 0.0) / self.scale

    def block_tails(self, x: Array) -> Prob:
        _, capped, excess = self._split(x)
        return tails_above(self.body.block_tails(capped), self.shape, excess)

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        above, capped, excess = self._split(x)
        start, end = self.body.atom(capped)
        end = tails_above(end, self.shape, excess)
        return Prob.where(above, end, start), end

    def block_quantile(self, u: Prob) -> Array:
        mass = self.body.block_tails(self.threshold[None]).q[0]
        above = u.q < mass
        # Far in its own tail the body may overflow, which would spoil the gradient.
        body = self.body.block_quantile(Prob.where(above, Prob.of(0.5), u))
        return jnp.where(above, self.threshold + self.scale * excess_quantile(mass, self.shape, u.q), body)

    def block_logpdf(self, x: Array) -> Array:
        return self.log_between_atoms(x)

    def log_between_atoms(self, x: Array) -> Array:
        above, capped, excess = self._split(x)
        hazard, outside = hazard_at(self.shape, excess)
        mass = self.body.block_tails(self.threshold[None]).q[0]
        tail = log(jnp.where(above, mass, 1.0)) - (1 + self.shape) * hazard - jnp.log(self.scale)
        body = (self.body.block_logpdf if self.has_density else self.body.log_between_atoms)(capped)
        return jnp.where(above, jnp.where(outside, -jnp.inf, tail), body)
