"""Independence and the two Fréchet bounds."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.intervals import is_point, log_widths
from pujax.core.limits import MOST_AXES
from pujax.core.model import UnsupportedError, as_count
from pujax.core.pieces import Boxes, Piece, Segments
from pujax.core.registry import register
from pujax.generic.conditionals import with_rows
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob


@register
class Independence(Copula):
    """The product copula Π(u) = u₁ ⋯ u_d, for `dim` ≥ 1. With one axis it serves a `Joint` of one column.

    >>> Independence(2).cdf([0.5, 0.4])  # 0.2
    """

    dim: int = eqx.field(static=True)
    most_axes = MOST_AXES

    def __init__(self, dim: int = 2) -> None:
        self.dim = as_count(dim, "dim", least=1)

    def block_logpdf(self, u: Prob) -> Array:
        return jnp.zeros(u.shape[1])

    def block_cdf(self, u: Prob) -> Array:
        return u.p.prod(0)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Independence(len(axes))

    def pieces(self, boxes: Boxes) -> list[Piece]:
        return [boxes]

    def mirrored(self, flip: tuple[bool, ...]) -> Copula:
        return self

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return jnp.where(jnp.array(given)[:, None], 0.0, u.log_p()).sum(0)

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        return Estimate.exact(log_widths(lower, upper, is_point(lower, upper, wide)).sum(0))

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        return False

    def block_rosenblatt(self, u: Prob) -> Prob:
        return u

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return w

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        return with_rows(random.uniform(key, (self.dim, values.shape[1])), axes, values)

    def spearman_matrix(self) -> Array:
        return jnp.eye(self.dim)

    def kendall_matrix(self) -> Array:
        return jnp.eye(self.dim)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return jnp.eye(self.dim)


class _Diagonal(Copula):
    """All mass on one diagonal of the cube."""

    has_density = False
    n_uniforms = 1

    @property
    def _falling(self) -> Array:
        """Which axes fall as the first one rises, of shape (dim, 1)."""
        return jnp.zeros((self.dim, 1), bool)

    def from_uniforms(self, w: Prob) -> Prob:
        return w.flip_where(self._falling)

    def pieces(self, boxes: Boxes) -> list[Piece]:
        start = Prob.where(self._falling, boxes.end, boxes.start)
        return [Segments(boxes.weights, start, Prob.where(self._falling, boxes.start, boxes.end))]

    def block_rosenblatt(self, u: Prob) -> Prob:
        raise UnsupportedError(
            f"{type(self).__name__} has no Rosenblatt transform: it is singular, and its first coordinate "
            "fixes the others. inverse_rosenblatt and sample_conditional do exist."
        )

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return self.from_uniforms(w[:1])

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        if len(axes) > 1:
            raise UnsupportedError(f"One axis fixes all of a {type(self).__name__} copula; give only one.")
        return self.from_uniforms(values.flip_where(self._falling[axes[0]]))

    def spearman_matrix(self) -> Array:
        return jnp.where(self._falling == self._falling.T, 1.0, -1.0)

    def kendall_matrix(self) -> Array:
        return self.spearman_matrix()

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return jnp.where((self._falling == self._falling.T) == (first_upper == second_upper), 1.0, 0.0)


@register
class Comonotone(_Diagonal):
    """The upper Fréchet bound M(u) = min(u). As a driver it gives the papers' diagonal dominance.

    >>> Comonotone(2).cdf([0.5, 0.4])  # 0.4
    """

    dim: int = eqx.field(static=True)
    most_axes = MOST_AXES

    def __init__(self, dim: int = 2) -> None:
        self.dim = as_count(dim, "dim", least=2)

    def block_cdf(self, u: Prob) -> Array:
        return u.p.min(0)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Comonotone(len(axes))


@register
class Countermonotone(_Diagonal):
    """The lower Fréchet bound W(u, v) = max(u + v − 1, 0), a copula in two dimensions only.

    >>> Countermonotone().cdf([0.5, 0.7])  # 0.2
    """

    dim = 2

    @property
    def _falling(self) -> Array:
        return jnp.array([[False], [True]])

    def block_cdf(self, u: Prob) -> Array:
        return maximum(u[0].minus(u[1].flip()), 0.0)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return self
