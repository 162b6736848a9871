"""Tawn's asymmetric logistic copula."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.copula import Copula
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob
from pujax.numerics.xla.autodiff import nan_gradient_where, tangent_of

_THIN = 0.01


@register
class Tawn(Copula):
    """C(u, v) = u^(1 − ψ₁) v^(1 − ψ₂) exp(−((−ψ₁ ln u)^θ + (−ψ₂ ln v)^θ)^(1/θ)), an extreme-value copula.

    θ ≥ 1, and ψ₁ and ψ₂ lie in [0, 1]. λ_U = ψ₁ + ψ₂ − (ψ₁^θ + ψ₂^θ)^(1/θ). ψ₁ = ψ₂ = 1 is `Gumbel(θ)`.

    >>> round(float(Tawn(2.0, 0.3, 0.4).tail_dependence().upper), 4)
    0.2
    """

    theta: Float[Array, ""] = parameter(low=1.0, shape=())
    psi1: Float[Array, ""] = parameter(low=0.0, high=1.0, default=1.0, shape=())
    psi2: Float[Array, ""] = parameter(low=0.0, high=1.0, default=1.0, shape=())
    dim = 2

    def _logs(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The logs of ψ₁ x, of ψ₂ y and of their θ-norm. A ψ of 0 is lifted by far less than rounding."""
        lift = jnp.finfo(self.theta.dtype).eps ** 2
        a, b = jnp.log(self.psi1 + lift) + jnp.log(x), jnp.log(self.psi2 + lift) + jnp.log(y)
        return a, b, jax.nn.logsumexp(self.theta * jnp.stack([a, b]), 0) / self.theta

    def point_cdf(self, u: Array) -> Array:
        x, y = -jnp.log(u)
        return jnp.exp((self.psi1 - 1) * x + (self.psi2 - 1) * y - jnp.exp(self._logs(x, y)[2]))

    def block_logpdf(self, u: Prob) -> Array:
        (x, y), psi1, psi2 = -u.log_p(), self.psi1, self.psi2
        a, b, norm = self._logs(x, y)
        both = psi1 * psi2 * (1 + (self.theta - 1) * jnp.exp(-norm))
        factors = jnp.stack(
            jnp.broadcast_arrays((1 - psi1) * (1 - psi2), psi1 * (1 - psi2), (1 - psi1) * psi2, both)
        )
        logs = (self.theta - 1) * jnp.stack(
            [jnp.zeros_like(norm), a - norm, b - norm, (a - norm) + (b - norm)]
        )
        # The factors stay outside the logarithms, where one of 0 would lose its gradient.
        shift, most = jax.lax.stop_gradient((logs + jnp.log(factors)).max(0)), jnp.finfo(x.dtype).maxexp / 2
        total = (factors * jnp.exp(minimum(logs - shift, most))).sum(0)
        return psi1 * x + psi2 * y - jnp.exp(norm) + shift + jnp.log(total)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return self if axes == (0, 1) else Tawn(self.theta, self.psi2, self.psi1)

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        """At ψ₂ = 0 the mass moves within a layer of no width at u = 1, which these quantiles miss."""
        tawn = eqx.tree_at(lambda old: old.psi2, self, nan_gradient_where((self.psi2 == 0,), self.psi2))
        return Copula.block_inverse_rosenblatt(tawn, w)

    def from_uniforms(self, w: Prob) -> Prob:
        """Where that layer is thin, the gradient moves u given v, which carries the same law."""
        draws = Copula.block_inverse_rosenblatt(self, w)
        tawn, held = jax.lax.stop_gradient((self, draws))
        level = jnp.exp(self.block_log_partial(held, (False, True)))
        rate = jnp.exp(minimum(-tawn.block_logpdf(held), 30.0))
        shift = jnp.array([[-1.0], [0.0]]) * tangent_of(rate * level)
        return Prob.where(self.psi2 < _THIN * self.psi1, Prob(held.p + shift, held.q - shift), draws)

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        norm = jnp.exp(self._logs(*jnp.broadcast_arrays(x, y))[2])
        return (self.psi1 * x + self.psi2 * y - norm) * all(upper)
