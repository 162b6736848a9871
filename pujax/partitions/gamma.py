"""The Gamma partition."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from pujax.core.axis import ExponentialFamily, Profile, Quadrants, Split
from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.generic.partition import ContinuousPartition
from pujax.numerics import random
from pujax.numerics.elementary import expm1, log, reciprocal
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.special.gamma_beta import log_gamma_tails
from pujax.numerics.special.hypergeometric import log_tricomi
from pujax.numerics.tables.gamma import gamma_quantile_from_one, one_shape_draws
from pujax.numerics.xla.fusion import stored
from pujax.partitions.gamma_crossing import crossing, log_gamma_tails_of_log


@register
class Gamma(ContinuousPartition, ExponentialFamily):
    """φ(s, u) = Lᵃ s^(a − 1) uˢ / Γ(a) with L = −ln u and a > 0; section 3 of Pfeifer et al. (2019).

    The diagonal copula has the upper tail dependence of `NegativeBinomial(a)`. Draws are smooth in `a`.

    >>> Gamma(2.0).latent_cdf(1.0)  # (s / (1 + s))^a = 0.25
    >>> copula = PUCopula(Gamma(10.0), Patchwork(losses, Comonotone(2)))
    """

    # The latent is ln(s / (1 + s)) = ln(w) / a, because s itself underflows when a is small.
    a: Float[Array, ""] = parameter(low=0.0, exclude="low", shape=())
    support = (0.0, jnp.inf)

    @property
    def profile(self) -> Profile:
        return Profile(self.a + 2, tail_shape=self.a)

    def encode(self, s: Array) -> Array:
        return -jnp.log1p(1 / s)

    def edge(self, x: Array) -> Prob:
        return Prob.from_log(self.a * x)

    def position(self, w: Prob) -> Array:
        return w.log_p() * (1 / self.a)

    def split_component(self, s: Array, u: Prob) -> Split:
        # The paper's s, and ln(1 + s), from the latent.
        depth, rest = -u.log_p(), -expm1(s)
        of_point = self.a * log(depth) - gammaln(self.a + 1)
        return Split(-(self.a + 1) * log(rest), of_point, jnp.exp(s) * reciprocal(rest), -depth)

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        return log_gamma_tails(self.a + 1, u.log_p() * reciprocal(expm1(s))).flip()

    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        return log_gamma_tails_of_log(self.a, x - jnp.log(-expm1(x)) + jnp.log(-u.log_p()))

    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        w, log_rate_plus_one = self.edge(x), -jnp.log(-expm1(x))
        return Quadrants.from_crossing(w, u, crossing(self.a, x + log_rate_plus_one, log_rate_plus_one, w, u))

    def component_mean(self, s: Array) -> Array:
        return jnp.exp(-(self.a + 1) * jnp.log1p(-expm1(s)))

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        return Prob.from_log(gamma_quantile_from_one(self.a + 1, y.flip()) * expm1(s))

    def draw(self, key: Array, s: Array) -> Prob:
        variates = one_shape_draws(self.a + 1, random.uniform(key, s.shape).flip())
        return Prob.from_log(variates * stored(expm1(stored(s))))

    def diagonal_logpdf(self, u: Prob) -> Array:
        depth = -u.log_p()
        total = depth[0] + depth[1]
        shares = depth * reciprocal(total)
        return self.a * (log(shares[0]) + log(shares[1])) - log(total) + log_tricomi(self.a, total)
