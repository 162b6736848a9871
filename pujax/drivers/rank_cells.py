"""The cells of a patchwork, one for each row of data, and the cdf that they make."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate, error_of_sum
from pujax.core.model import stack_alike
from pujax.core.parameters import constant
from pujax.core.pieces import Boxes, Patches, Piece
from pujax.generic.cells import Part, add_parts, derivative_in_boxes
from pujax.generic.copula import Copula
from pujax.numerics.probability import Prob, ratio
from pujax.numerics.scaled import weighted_sum
from pujax.numerics.tables.octaves import look_up
from pujax.numerics.xla.compiling import favours_speed
from pujax.numerics.xla.fusion import once_words

_FEW_ROWS = 40


class _Rows(NamedTuple):
    """Rows whose local copulas have one structure; if `stacked`, the leaves of `local` have a row axis."""

    members: np.ndarray
    local: Copula
    stacked: bool


class RankCells(Copula):
    """Equal mass in each row's cell, spread as the row's local copula."""

    local: Copula | tuple[Copula, ...]
    # Per axis and row: how many rows are smaller, and how many no larger.
    below: Array = constant(ndim=2)
    through: Array = constant()
    # Whether copies of the first row may follow, with no weight, so that similar data share their programs.
    is_padded: bool

    @property
    def dim(self) -> int:
        return self.below.shape[-2]

    @property
    def n_cells(self) -> int:
        """The rows and their padding."""
        return self.below.shape[-1]

    @property
    def count(self) -> Any:
        """The number of rows, which may be traced."""
        return jax.lax.stop_gradient(self.through[0]).max() if self.is_padded else self.n_cells

    @property
    def is_row(self) -> Array:
        return jnp.arange(self.n_cells) < self.count

    def is_valid(self) -> Array:
        return jnp.isfinite(self.through).all()

    def boxes(self, rows: Any = slice(None)) -> Boxes:
        n = self.count

        def corner(ranks: Array) -> Prob:
            ranks = jax.lax.stop_gradient(ranks)[:, rows]
            return Prob(ratio(ranks, n), ratio(n - ranks, n))

        return Boxes(jnp.where(self.is_row[rows], 1 / n, 0.0), corner(self.below), corner(self.through))

    def groups(self) -> list[_Rows]:
        if not isinstance(self.local, tuple):
            return [_Rows(np.arange(self.n_cells), self.local, False)]
        return [_Rows(np.array(rows), local, stacked) for rows, local, stacked in stack_alike(self.local)]

    @property
    def _parts(self) -> tuple[Copula, ...]:
        return self.local if isinstance(self.local, tuple) else (self.local,)

    @property
    def point_cost(self) -> int:
        return self.n_cells * max(local.point_cost for local in self._parts)

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self.block_estimate(u, given).log

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        def one_row(cell: Boxes, local: Copula) -> Part:
            return derivative_in_boxes(jax.tree.map(lambda x: x[..., None], cell), local, u, given)

        def part(rows: _Rows) -> Part:
            if not rows.stacked:
                return derivative_in_boxes(self.boxes(rows.members), rows.local, u, given)
            masses, errors = jax.vmap(one_row, (-1, 0))(self.boxes(rows.members), rows.local)
            return Part(weighted_sum(*masses), error_of_sum(Estimate(masses.log(), errors), 1.0))

        return add_parts([part(rows) for rows in self.groups()])

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        local = tuple(item.take_axes(axes) for item in self._parts)
        chosen = np.array(axes)
        return eqx.tree_at(
            lambda patchwork: (patchwork.below, patchwork.through, patchwork.local),
            self,
            (
                self.below[chosen],
                self.through[chosen],
                local if isinstance(self.local, tuple) else local[0],
            ),
        )

    def pieces(self, boxes: Boxes) -> list[Piece]:
        return self.weighted_pieces(boxes, self.boxes().weights)

    def weighted_pieces(self, boxes: Boxes, weights: Array) -> list[Piece]:
        count = len(boxes.weights)
        pieces: list[Piece] = []
        for rows in self.groups():
            cells = boxes.nest(self.boxes(rows.members)._replace(weights=weights[rows.members]))
            if rows.stacked:
                repeated = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * count), rows.local)
                pieces.append(Patches(cells, repeated, per_box=True))
            else:
                pieces += rows.local.pieces(cells)
        return pieces

    def into_cells(self, rows: Array, y: Prob) -> Prob:
        below, through = jax.lax.stop_gradient((self.below, self.through))
        n, count = self.n_cells, self.count
        if n < 2**15:
            # Looking up is the costly part, so both ranks travel in one word.
            packed = (below.astype(jnp.int32) << 16) | through.astype(jnp.int32)
            if n <= _FEW_ROWS and favours_speed():
                # Comparisons are vectorised, which a look-up is not.
                word = packed[:, :1]
                for row in range(1, n):
                    word = jnp.where(rows == row, packed[:, row : row + 1], word)
            else:
                places = n * jnp.arange(self.dim, dtype=jnp.int32)[:, None] + rows
                # Complementing twice gives the look-up a single user, with which XLA then fuses it.
                word = ~look_up(~packed.reshape(-1, 1), places)[0]
            word = once_words(word)
            below, through = (word >> 16).astype(float), (word & 0xFFFF).astype(float)
        else:
            below, through = below[:, rows], through[:, rows]
        width = through - below
        return Prob((below + width * y.p) * (1 / count), ((count - through) + width * y.q) * (1 / count))
