"""The B-spline partition, written as a user would write it."""

import jax.numpy as jnp
from jax import Array

from pujax.core.registry import register
from pujax.generic.partition import FinitePartition
from pujax.numerics.extrema import clip


@register
class BSpline(FinitePartition):
    """φ_i is the i-th of `m` B-splines of a `degree` < m, on equally spaced knots in [0, 1].

    The end knots t are repeated, and cell i has the mass (t_{i+degree+1} − t_i) / (degree + 1).
    Degree 0 is the checkerboard, and degree m − 1 is `Binomial(m)`. There is no tail dependence.

    >>> BSpline(3, degree=1).mass([0, 1, 2])  # 0.25, 0.5, 0.25
    >>> copula = PUCopula(BSpline(8), Comonotone(2))
    """

    m: int
    degree: int = 3

    def __check_init__(self) -> None:
        if not 0 <= self.degree < self.m:
            raise ValueError(f"BSpline needs 0 ≤ degree < m, but has m={self.m} and degree={self.degree}.")

    @property
    def cells(self) -> int:
        return self.m

    def knot(self, index: Array) -> Array:
        return clip((index - self.degree) / (self.m - self.degree), 0.0, 1.0)

    def log_phi(self, i: Array, u: Array) -> Array:
        # The recursion of Cox and de Boor, along a new last axis.
        knots, u = (
            self.knot(jnp.asarray(i)[..., None] + jnp.arange(self.degree + 2)),
            jnp.asarray(u)[..., None],
        )
        splines = ((knots[..., :-1] < u) & (u <= knots[..., 1:])).astype(float)
        for order in range(1, self.degree + 1):
            start, end = knots[..., :-order], knots[..., order:]
            scaled = splines / jnp.where(end > start, end - start, 1.0)
            splines = ((u - start) * scaled)[..., :-1] + ((end - u) * scaled)[..., 1:]
        return jnp.log(splines[..., 0])

    def latent_cdf(self, s: Array) -> Array:
        # A spline's mass is the width of its support over degree + 1, and these sums telescope.
        return self.knot(jnp.floor(jnp.asarray(s, float))[..., None] + jnp.arange(1, self.degree + 2)).mean(
            -1
        )
