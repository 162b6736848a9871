"""The empirical distribution of points in the unit cube."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.frames import describe_column
from pujax.core.model import UnsupportedError, as_floats, is_traced
from pujax.core.parameters import constant
from pujax.core.pieces import Atoms, Boxes, Piece
from pujax.core.registry import register
from pujax.core.tables import finite_table
from pujax.drivers import cell_measures
from pujax.generic.copula import Copula
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info


@register
class Empirical(Copula):
    """Mass 1 / N on each row of `u`, whose values lie in (0, 1]; C_N of Yang et al. (2014).

    It does not rank `u`, it has no density, and its margins are only approximately uniform.
    `Patchwork` is the nearest true copula.

    >>> Empirical(pseudo_observations(losses))
    """

    u: Array = constant(ndim=2)
    has_density, is_step_function, n_uniforms = False, True, 1

    def __init__(self, u: Float[Any, "rows dim"]) -> None:
        values = finite_table(u, "u", min_columns=2)
        if not is_traced(values) and (outside := np.argwhere((values <= 0) | (values > 1))).size:
            row, column = outside[0]
            raise ValueError(
                f"u must lie in (0, 1], but row {row}, {describe_column(u, column)} (counting from 0) is "
                f"{values[row, column]:g}. Turn raw data into uniforms with pujax.pseudo_observations."
            )
        self.u = as_floats(values, "u")

    @property
    def dim(self) -> int:
        return self.u.shape[-1]

    @property
    def n_rows(self) -> int:
        return self.u.shape[-2]

    def is_valid(self) -> Array:
        return jnp.all((self.u > 0) & (self.u <= 1))

    def _points_inside(self) -> Prob:
        p = jax.lax.stop_gradient(self.u).T
        return Prob(p, maximum(1 - p, float_info().eps ** 2))

    @property
    def point_cost(self) -> int:
        return self.u.size

    def block_cdf(self, u: Prob) -> Array:
        return (self.u.T[:, :, None] <= u.p[:, None, :]).all(0).mean(0, dtype=float)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Empirical(self.u[:, np.array(axes)])

    def pieces(self, boxes: Boxes) -> list[Piece]:
        return [
            Atoms(boxes.share(jnp.full(self.n_rows, 1 / self.n_rows)), boxes.place(self._points_inside()))
        ]

    def spearman_matrix(self) -> Array:
        return cell_measures.sample_spearman(self.u)

    def kendall_matrix(self) -> Array:
        return cell_measures.sample_kendall(self.u)

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        raise UnsupportedError(
            "An Empirical copula is a finite set of points, with no conditional laws. Use a Patchwork."
        )

    def from_uniforms(self, w: Prob) -> Prob:
        return self._points_inside()[:, minimum((w.p[0] * self.n_rows).astype(jnp.int32), self.n_rows - 1)]
