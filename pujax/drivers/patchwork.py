"""Patchwork copulas: one cell for each row of data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import as_floats, stack_alike
from pujax.core.parameters import constant
from pujax.core.pieces import Boxes, Patches, Piece
from pujax.core.ranks import nan_unless_finite, rank_bounds
from pujax.core.registry import register
from pujax.core.tables import varying_table
from pujax.drivers import cell_draws, cell_measures
from pujax.families.fundamental import Independence
from pujax.generic import tails
from pujax.generic.cells import derivative_in_boxes
from pujax.generic.copula import Copula, require_copula
from pujax.numerics import random
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import Scaled, total, weighted_sum
from pujax.numerics.tables.octaves import look_up


class _Rows(NamedTuple):
    """Rows whose local copulas have one structure; if `stacked`, the leaves of `local` have a row axis."""

    members: np.ndarray
    local: Copula
    stacked: bool


@register
class Patchwork(Copula):
    """The copula of (Y + r − 1) / n, for the ranks r of a random row and Y ~ `local`.

    Section 2 of Pfeifer et al. (2019). `data` is raw, of shape (rows, columns). `local` is any copula, or a
    sequence with one per row: independence (the default) gives the rook, `Comonotone` the upper Fréchet
    and `Countermonotone` the lower Fréchet patchwork. Tied values share one wide cell, so the margins stay
    uniform and the order of the rows does not matter.

    >>> Patchwork(datasets.natural_perils(), Comonotone(19))
    """

    local: Copula | tuple[Copula, ...]
    # Per axis and row: how many rows are smaller, and how many no larger.
    _below: Array = constant()
    _through: Array = constant()

    def __init__(self, data: Any, local: Copula | Sequence[Copula] | None = None) -> None:
        values = varying_table(data, "data", min_columns=2)
        n, dim = values.shape
        if n > 2 ** (jnp.finfo(jnp.result_type(float)).nmant + 1):
            raise ValueError(f"float32 cannot tell {n} ranks apart; enable jax_enable_x64.")
        below, through = (nan_unless_finite(values, ranks) for ranks in rank_bounds(values))
        self._below, self._through = as_floats(below.T, "data"), as_floats(through.T, "data")
        if isinstance(local, Sequence) and not isinstance(local, str):
            if len(local) != n:
                raise ValueError(
                    f"local must be one copula or one for each of {n} rows, but has {len(local)}."
                )
            self.local = tuple(require_copula(item, "each local", dim) for item in local)
        else:
            self.local = Independence(dim) if local is None else require_copula(local, "local", dim)

    @property
    def dim(self) -> int:
        return self._below.shape[-2]

    @property
    def n_rows(self) -> int:
        return self._below.shape[-1]

    @property
    def data(self) -> Array:
        """The ranks of the data, with the highest rank for ties."""
        return jnp.swapaxes(self._through, -1, -2)

    def is_valid(self) -> Array:
        return jnp.isfinite(self._through).all()

    def _cells(self, rows: Any = slice(None)) -> Boxes:
        def corner(ranks: Array) -> Prob:
            ranks = jax.lax.stop_gradient(ranks)[:, rows]
            return Prob(ranks / self.n_rows, (self.n_rows - ranks) / self.n_rows)

        start = corner(self._below)
        return Boxes(jnp.full(start.shape[1], 1 / self.n_rows), start, corner(self._through))

    def _locals(self) -> tuple[Copula, ...]:
        return self.local if isinstance(self.local, tuple) else (self.local,)

    def _groups(self) -> list[_Rows]:
        if not isinstance(self.local, tuple):
            return [_Rows(np.arange(self.n_rows), self.local, False)]
        return [_Rows(np.array(rows), local, stacked) for rows, local, stacked in stack_alike(self.local)]

    @property
    def has_density(self) -> bool:
        return all(local.has_density for local in self._locals())

    def require_density(self) -> None:
        super().require_density()
        for local in self._locals():
            local.require_density()

    @property
    def point_cost(self) -> int:
        return self.n_rows * max(local.point_cost for local in self._locals())

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        def one_row(cell: Boxes, local: Copula) -> Scaled:
            return derivative_in_boxes(jax.tree.map(lambda x: x[..., None], cell), local, u, given)

        def part(rows: _Rows) -> Scaled:
            if not rows.stacked:
                return derivative_in_boxes(self._cells(rows.members), rows.local, u, given)
            return weighted_sum(*jax.vmap(one_row, (-1, 0))(self._cells(rows.members), rows.local))

        return total([part(rows) for rows in self._groups()]).log()

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        local = tuple(item.take_axes(axes) for item in self._locals())
        chosen = np.array(axes)
        return eqx.tree_at(
            lambda patchwork: (patchwork._below, patchwork._through, patchwork.local),
            self,
            (
                self._below[chosen],
                self._through[chosen],
                local if isinstance(self.local, tuple) else local[0],
            ),
        )

    def pieces(self, boxes: Boxes) -> list[Piece]:
        return self._weighted_pieces(boxes, self._cells().weights)

    def _weighted_pieces(self, boxes: Boxes, weights: Array) -> list[Piece]:
        count = len(boxes.weights)
        pieces: list[Piece] = []
        for rows in self._groups():
            cells = boxes.nest(self._cells(rows.members)._replace(weights=weights[rows.members]))
            if rows.stacked:
                repeated = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * count), rows.local)
                pieces.append(Patches(cells, repeated, per_box=True))
            else:
                pieces += rows.local.pieces(cells)
        return pieces

    def spearman_matrix(self) -> Array:
        return cell_measures.patchwork_spearman(self)

    def kendall_matrix(self) -> Array:
        return cell_measures.patchwork_kendall(self)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return tails.coefficient_by_pieces(self, first_upper, second_upper)

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        return cell_draws.patchwork_given(self, key, axes, values)

    @property
    def n_uniforms(self) -> int:
        return 1 + max(local.n_uniforms for local in self._locals())

    def _row_of(self, w: Prob) -> Array:
        return jnp.minimum((w.p * self.n_rows).astype(jnp.int32), self.n_rows - 1)

    def _into_cells(self, rows: Array, y: Prob) -> Prob:
        below, through = jax.lax.stop_gradient((self._below, self._through))
        n = self.n_rows
        if n < 2**15:
            # Looking up is the dear part, so both ranks travel in one word.
            packed = (below.astype(jnp.int32) << 16) | through.astype(jnp.int32)
            (word,) = look_up(
                ~packed.reshape(-1, 1), n * jnp.arange(self.dim, dtype=jnp.int32)[:, None] + rows
            )
            # Complementing twice gives the look-up a single user, with which XLA then fuses it.
            word = ~word
            below, through = (word >> 16).astype(float), (word & 0xFFFF).astype(float)
        else:
            below, through = below[:, rows], through[:, rows]
        width = through - below
        return Prob((below + width * y.p) * (1 / n), ((n - through) + width * y.q) * (1 / n))

    def from_uniforms(self, w: Prob) -> Prob:
        rows = self._row_of(w[0])
        if isinstance(self.local, tuple):
            return self._into_cells(rows, self._from_each_local(rows, w[1:]))
        return self._into_cells(rows, self.local.from_uniforms(w[1:]))

    def draw(self, key: Array, n: int) -> Prob:
        if isinstance(self.local, tuple):
            return super().draw(key, n)
        row_key, local_key = random.split(key)
        return self._into_cells(self._row_of(random.uniform(row_key, (n,))), self.local.draw(local_key, n))

    def _from_each_local(self, rows: Array, w: Prob) -> Prob:
        """Sort the draws into one bucket per row, so that each local copula is set up once, not per draw."""
        n, mean = len(rows), len(rows) / self.n_rows
        # A bucket overflows with probability below 1e-18.
        capacity = min(n, math.ceil(mean + 10 * math.sqrt(mean) + 20))
        order = jnp.argsort(rows)
        first = jnp.searchsorted(rows[order], jnp.arange(self.n_rows))
        slot = jnp.zeros_like(order).at[order].set(jnp.arange(n, dtype=order.dtype) - first[rows[order]])
        buckets = order[jnp.minimum(first[:, None] + jnp.arange(capacity), n - 1)]

        def transform(local: Copula, bucket: Array) -> Prob:
            return local.from_uniforms(w[: local.n_uniforms, bucket])

        groups = self._groups()
        parts = [
            jax.vmap(transform, (0 if g.stacked else None, 0))(g.local, buckets[g.members]) for g in groups
        ]
        place = jnp.asarray(np.argsort(np.concatenate([group.members for group in groups])))
        return Prob.concatenate(parts)[place[rows], :, slot].map(jnp.transpose)
