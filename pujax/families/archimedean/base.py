"""What follows for all Archimedean families from having one parameter and exchangeable axes."""

import abc
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.core.model import as_count
from pujax.families.rotated import by_differences
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob
from pujax.numerics.quadrature import square_rule, tanh_sinh
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import add_rows, materialise

_NODES = 96


def logistic_tail(theta: Array, x: Array, y: Array) -> Array:
    """x + y − (x^θ + y^θ)^(1/θ), without cancelling the larger one."""
    small, large = minimum(x, y), maximum(x, y)
    return jnp.where(theta == 1, 0.0, small - large * expm1(jnp.log1p((small / large) ** theta) / theta))


class Archimedean(Copula):
    """A family supplies `block_log_partial`, `block_rosenblatt`, `_extend` and its measures."""

    theta: Array
    dim: int = eqx.field(static=True, default=2, converter=partial(as_count, name="dim", least=2))

    @abc.abstractmethod
    def _extend(self, known: Prob, w: Prob) -> Prob:
        """Further axes after the `known` ones, each the conditional quantile at one row of `w`."""

    def orthant(self, u: Prob, above: tuple[bool, ...]) -> Array:
        """Differences of the cdf, or in two dimensions an integral wherever they would cancel."""
        rough = by_differences(self, u, above)[0]
        if self.dim > 2:
            return rough
        flip, (nodes, weights) = np.array(above)[:, None], tanh_sinh(_NODES)

        def integrate(u: Prob) -> Array:
            sides = u.flip_where(flip)
            swap = sides.p[0] > sides.p[1]
            sides, flips = Prob.where(swap, sides[::-1], sides), jnp.where(swap, flip[::-1], flip)
            along = Prob.of(0.0).towards(sides[0], nodes[:, None]).interior().flip_where(flips[0])
            across = sides[1].flip_where(flips[1]).map(lambda x: jnp.broadcast_to(x, along.shape))
            points = Prob.stack([along, across]).map(lambda x: x.reshape(2, -1))
            shares = (
                self.block_rosenblatt(points)[1].map(lambda x: x.reshape(along.shape)).flip_where(flips[1])
            )
            return sides.p[0] * add_rows(weights[:, None] * shares.p)

        cancels = rough < 1e-3 * jnp.where(flip, 1.0, u.p).min(0)
        return jax.lax.cond(
            cancels.any(),
            lambda: jnp.where(cancels, map_blocks(integrate, u, 2 * _NODES), rough),
            lambda: rough,
        )

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return self if len(axes) == self.dim else type(self)(self.theta, len(axes))

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return Prob.concatenate([w[:1], materialise(self._extend(w[:1], w[1:]).interior())])

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        free = [k for k in range(self.dim) if k not in axes]
        if free:
            drawn = self._extend(values, random.uniform(key, (len(free), values.shape[1])))
            values = Prob.concatenate([values, materialise(drawn.interior())])
        return values[np.argsort([*axes, *free])]

    def _every_pair(self, value: ArrayLike) -> Array:
        return jnp.full((self.dim, self.dim), value, float)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return self._every_pair(self.tail_function(jnp.ones(()), jnp.ones(()), (first_upper, second_upper)))

    def spearman_matrix(self) -> Array:
        """24 ∬ (C − uv) below the diagonal, so that the ridge of strong dependence lies on an edge."""
        first, fraction, weights = square_rule(_NODES)
        second = Prob.of(0.0).towards(first, fraction)
        excess = self.take_axes((0, 1)).block_cdf(Prob.stack([first, second])) - first.p * second.p
        return self._every_pair(24 * (weights * first.p * excess).sum())
