"""A loss that may not happen."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from pujax.core.domains import Interval
from pujax.core.model import is_traced
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.margin import Margin
from pujax.margins.counts import Count
from pujax.margins.frozen import SciPy, as_margin
from pujax.margins.gaps import Gapped
from pujax.numerics.elementary import is_positive
from pujax.numerics.probability import Prob


@register(name="margins.ZeroInflated")
class ZeroInflated(Gapped):
    """0 with probability `p_zero` in [0, 1), and otherwise a draw from the margin `positive`.

    `pdf` is the mass `p_zero` at 0, and (1 − p_zero) times the density of `positive` above, as a
    likelihood needs it. A count margin adds its own zeros.

    >>> margins.ZeroInflated(0.6, margins.LogNormal(0, 1)).cdf(1.0)  # 0.8
    """

    p_zero: Array = parameter(constraint=Interval(0.0, 1.0, include_low=True))
    positive: Margin
    has_atoms = True

    def __init__(self, p_zero: Float[Any, ""], positive: Any) -> None:
        self.p_zero, self.positive = p_zero, as_margin(positive)
        low: Any = self.positive.support[0]
        if not is_traced(low) and float(low) < 0:
            raise ValueError(
                f"ZeroInflated: positive must be a margin that is never negative, such as LogNormal, but "
                f"this {type(self.positive).__name__} reaches down to {float(low):g}."
            )

    def is_valid(self) -> Array:
        return super().is_valid() & (self.positive.support[0] >= 0)

    @property
    def has_density(self) -> bool:
        gives_masses = isinstance(self.positive, Count | SciPy)
        return self.positive.has_density and (gives_masses or not self.positive.has_atoms)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, self.positive.support[1]

    @property
    def tail_index(self) -> float:
        return self.positive.tail_index

    def gap_field(self) -> str | None:
        # A lower end that is an array comes from parameters, as Pareto's does.
        low, inner = self.positive.support[0], self.positive
        is_joined = (
            not isinstance(low, Array) and low == 0 and not (isinstance(inner, Gapped) and inner.gap_field())
        )
        return None if is_joined else "p_zero"

    def _with_zeros(self, tails: Prob, counts_zeros: Array) -> Prob:
        mixed = Prob.of(self.p_zero).towards(Prob.of(1.0), tails)
        return Prob.where(counts_zeros, mixed, Prob.of(0.0))

    def block_tails(self, x: Array) -> Prob:
        return self._with_zeros(self.positive.block_tails(x), x >= 0)

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        start, end = self.positive.atom(x)
        return self._with_zeros(start, is_positive(x)), self._with_zeros(end, x >= 0)

    def block_quantile(self, u: Prob) -> Array:
        zeros = Prob.of(self.p_zero)
        surplus, factor = u.minus(zeros), 1 / zeros.q
        inner = Prob.where(surplus > 0, Prob(surplus * factor, u.q * factor), Prob.of(0.5))
        return jnp.where(surplus > 0, self.positive.block_quantile(inner), 0.0)

    def log_between_atoms(self, x: Array) -> Array:
        density = self.positive.log_between_atoms(jnp.where(is_positive(x), x, 1.0))
        return jnp.where(is_positive(x), jnp.log1p(-self.p_zero) + density, -jnp.inf)

    def block_logpdf(self, x: Array) -> Array:
        is_zero = (x == 0) & ~is_positive(x)
        density = jnp.where(is_zero, 0.0, self.positive.block_logpdf(jnp.where(is_zero, 1.0, x)))
        zeros = self.block_tails(jnp.zeros(1)).p[0] if self.positive.has_atoms else self.p_zero
        share = jnp.where(is_zero, zeros, 1 - self.p_zero)
        return jnp.where(share > 0, jnp.log(jnp.where(share > 0, share, 1.0)) + density, -jnp.inf)
