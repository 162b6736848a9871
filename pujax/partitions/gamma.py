"""The Gamma partition."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from pujax.domains import POSITIVE, Domain
from pujax.model import as_floats
from pujax.numerics.elementary import expm1, log
from pujax.numerics.fusion import once, stored
from pujax.numerics.gamma_table import gamma_quantile_from_one
from pujax.numerics.hypergeometric import log_tricomi
from pujax.numerics.probability import LogTails, Prob
from pujax.numerics.special import log_gamma_tails
from pujax.partitions.base import Partition, Quadrants, Split
from pujax.partitions.gamma_crossing import crossing, log_gamma_tails_of_log


class Gamma(Partition):
    """φ(s, u) = Lᵃ s^(a − 1) uˢ / Γ(a) with L = −ln u and a > 0; section 3 of Pfeifer et al. (2019).

    The diagonal copula has the upper tail dependence of `NegativeBinomial(a)`. Draws are smooth in `a`.

    >>> PUCopula(Gamma(10.0), Patchwork(losses, Comonotone(19)))
    """

    # The latent is ln(s / (1 + s)) = ln(w) / a, because s itself underflows when a is small.
    a: Array

    def __init__(self, a: ArrayLike) -> None:
        self.a = as_floats(a, "a")

    def _domains(self) -> dict[str, Domain]:
        return {"a": POSITIVE}

    @property
    def _discrete(self) -> bool:
        return False

    @property
    def _sharpness(self) -> Array:
        return self.a + 2

    @property
    def _tail_shape(self) -> Array:
        return self.a

    def _edge(self, x: Array) -> Prob:
        return Prob.from_log(self.a * x)

    def _position(self, w: Prob) -> Array:
        return w.log_p() * (1 / self.a)

    @property
    def _splits(self) -> bool:
        return True

    def _split_density(self, s: Array, u: Prob) -> Split:
        # The paper's s, and ln(1 + s), from the latent.
        depth, rest = -u.log_p(), -expm1(s)
        of_point = once(self.a * log(depth) - gammaln(self.a + 1))
        return Split(-(self.a + 1) * log(rest), of_point, once(jnp.exp(s) / rest), -depth)

    def _log_density(self, s: Array, u: Prob) -> Array:
        return self._split_density(s, u).total()

    def _log_cdf(self, s: Array, u: Prob) -> LogTails:
        return log_gamma_tails(self.a + 1, u.log_p() / jnp.expm1(s)).flip()

    def _log_posterior(self, x: Array, u: Prob) -> LogTails:
        return log_gamma_tails_of_log(self.a, x - jnp.log(-jnp.expm1(x)) + jnp.log(-u.log_p()))

    def _quadrants(self, x: Array, u: Prob) -> Quadrants:
        w, log_rate_plus_one = self._edge(x), -jnp.log(-jnp.expm1(x))
        return Quadrants.from_crossing(w, u, crossing(self.a, x + log_rate_plus_one, log_rate_plus_one, w, u))

    def _mean(self, s: Array) -> Array:
        return jnp.exp(-(self.a + 1) * jnp.log1p(-jnp.expm1(s)))

    def _quantile(self, s: Array, y: Prob) -> Prob:
        return Prob.from_log(gamma_quantile_from_one(self.a + 1, y.flip()) * stored(expm1(stored(s))))

    def _diagonal_logpdf(self, u: Prob) -> Array:
        depth = -u.log_p()
        total = depth[0] + depth[1]
        return (
            self.a * jnp.log(depth[0] / total * (depth[1] / total))
            - jnp.log(total)
            + log_tricomi(self.a, total)
        )
