"""A copula in which some axes are copies of others."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.model import UnsupportedError, as_count
from pujax.core.registry import register
from pujax.families.fundamental import Comonotone
from pujax.generic.copula import Copula, given_within, require_copula
from pujax.generic.measures import pairs_as_reported
from pujax.numerics.probability import Prob


@register
class Repeated(Copula):
    """The law of (V[axes[0]], V[axes[1]], …), where V follows `copula`.

    `axes` holds each axis of `copula`, and some more than once. Those copies are comonotone, so there is no
    density. `Rotated` turns a copy over.

    >>> Repeated(Clayton(2.0), [0, 1, 0]).kendall_tau()[0]  # 1, 0.5, 1
    """

    copula: Copula
    axes: tuple[int, ...] = eqx.field(static=True)

    has_density = False

    def __init__(self, copula: Copula, axes: Sequence[int]) -> None:
        self.copula = require_copula(copula, "copula")
        self.axes = tuple(as_count(axis, "Repeated: each of axes", least=0) for axis in np.ravel(axes))
        if list(dict.fromkeys(self.axes)) != list(range(copula.dim)) or len(self.axes) == copula.dim:
            raise ValueError(
                f"Repeated: axes must bring in 0..{copula.dim - 1} in that order and repeat some, as in "
                f"[0, 1, 0], but is {axes!r}."
            )

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def _parts(self) -> tuple[Copula, ...]:
        return (self.copula,)

    @property
    def _firsts(self) -> np.ndarray:
        return np.unique(self.axes, return_index=True)[1]

    @property
    def n_uniforms(self) -> int:
        return self.copula.n_uniforms

    def from_uniforms(self, w: Prob) -> Prob:
        return self.copula.from_uniforms(w)[np.array(self.axes)]

    def draw(self, key: Array, n: int) -> Prob:
        return self.copula.draw(key, n)[np.array(self.axes)]

    @property
    def transform_order(self) -> tuple[int, ...]:
        firsts = self._firsts[list(self.copula.transform_order)].tolist()
        return (*firsts, *(k for k in range(self.dim) if k not in firsts))

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return self.copula.block_inverse_rosenblatt(w[self._firsts])[np.array(self.axes)]

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        own = [self.axes[axis] for axis in axes]
        if len(set(own)) < len(own):
            raise UnsupportedError(f"Some of the axes {list(axes)} are copies of each other; give only one.")
        return self.copula.draw_given(key, tuple(sorted(own)), values[np.argsort(own)])[np.array(self.axes)]

    def _lowest(self, u: Prob) -> tuple[Prob, Array]:
        """The lowest of each axis's copies, which alone counts in the cdf, and which axes hold it."""
        lowest, places = [u[k] for k in self._firsts], [jnp.full(u.shape[1], k) for k in self._firsts]
        for k in np.setdiff1d(range(self.dim), self._firsts):
            axis = self.axes[k]
            is_lower = lowest[axis].minus(u[k]) > 0
            lowest[axis] = Prob.where(is_lower, u[k], lowest[axis])
            places[axis] = jnp.where(is_lower, k, places[axis])
        return Prob.stack(lowest), jnp.stack(places)[np.array(self.axes)] == np.arange(self.dim)[:, None]

    def block_cdf(self, u: Prob) -> Array:
        return self.copula.block_cdf(self._lowest(u)[0])

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        return self.copula.is_approximate(given_within(self.copula, self.axes, given))

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self.block_estimate(u, given).log

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        lowest, counts = self._lowest(u)
        log, error = self.copula.block_estimate(lowest, given_within(self.copula, self.axes, given))
        return Estimate(jnp.where(counts[np.flatnonzero(given)].all(0), log, -jnp.inf), error)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        own = [self.axes[axis] for axis in axes]
        if len(distinct := list(dict.fromkeys(own))) == 1:
            return Comonotone(len(axes))
        marginal = self.copula.marginal(distinct)
        return marginal if distinct == own else Repeated(marginal, list(map(distinct.index, own)))

    def _spread(self, matrix: Array, of_copies: float = 1.0) -> Array:
        """A measure of all pairs, from the copula's. Only its entries above the diagonal hold."""
        whole = jnp.broadcast_to(pairs_as_reported(matrix), matrix.shape)[np.ix_(self.axes, self.axes)]
        return jnp.where(np.equal.outer(self.axes, self.axes), of_copies, whole)

    def spearman_matrix(self) -> Array:
        return self._spread(self.copula.spearman_matrix())

    def kendall_matrix(self) -> Array:
        return self._spread(self.copula.kendall_matrix())

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        if first_upper == second_upper:
            return self._spread(self.copula.tail_matrix(first_upper, second_upper))
        corners = ((first_upper, second_upper), (second_upper, first_upper))
        rising, falling = (self._spread(self.copula.tail_matrix(*corner), 0.0) for corner in corners)
        return jnp.where(np.less.outer(self.axes, self.axes), rising, falling)
