"""The BB7 copula."""

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log1mexp, logsumexp, softplus
from jaxtyping import Float

from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.copula import Copula
from pujax.numerics.elementary import expm1
from pujax.numerics.probability import Prob


@register
class BB7(Copula):
    """C(u, v) = 1 − (1 − (a^−δ + b^−δ − 1)^(−1/δ))^(1/θ), where a = 1 − (1 − u)^θ and b is the same of v.

    θ ≥ 1 and δ > 0 set one tail each: λ_U = 2 − 2^(1/θ) and λ_L = 2^(−1/δ). θ = 1 is `Clayton(δ)`.

    >>> round(float(BB7(2.0, 1.0).tail_dependence().lower), 4)
    0.5
    """

    theta: Float[Array, ""] = parameter(low=1.0, shape=())
    delta: Float[Array, ""] = parameter(low=0.0, exclude="low", shape=())
    dim = 2

    def _logs(self, log_q: Array) -> tuple[Array, Array, Array, Array]:
        """From log(1 − u): −log(1 − a) and −log a on each axis, then the same of Clayton's C(a, b)."""
        above, reach = -self.theta * log_q, -jnp.log(jnp.finfo(log_q.dtype).eps)
        # Past `reach` both ways are linear in the logs, so the excess goes round what would underflow.
        capped = jnp.where(above < reach, above, reach)
        below, excess = -log1mexp(capped), above - capped
        shared, power = lax.stop_gradient(excess.min(0)), self.delta * below
        joint = softplus(logsumexp(power + jnp.log(-expm1(-power)) - (excess - shared), 0)) / self.delta
        return above, below, shared - log1mexp(joint), joint

    def point_cdf(self, u: Array) -> Array:
        return -expm1(-self._logs(jnp.log1p(-u))[2] / self.theta)

    def block_logpdf(self, u: Prob) -> Array:
        theta, delta, (above, below, joint_above, joint) = self.theta, self.delta, self._logs(u.log_q())
        clayton = (1 + delta) * below.sum(0) - (1 + 2 * delta) * joint
        bend = jnp.log(theta * (1 + delta) * jnp.exp(-joint_above) + (theta - 1) * jnp.exp(-joint))
        return clayton + (theta - 1) / theta * (joint_above - above.sum(0)) + joint_above + bend

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        power = self.theta if all(upper) else -self.delta
        norm = jnp.exp(jnp.logaddexp(power * jnp.log(x), power * jnp.log(y)) / power)
        return x + y - norm if all(upper) else norm * (not any(upper))
