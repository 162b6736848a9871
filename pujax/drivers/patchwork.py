"""Patchwork copulas: one cell for each row of data."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.model import as_floats, is_traced
from pujax.core.ranks import nan_unless_finite, rank_bounds, require_exact_ranks
from pujax.core.registry import register
from pujax.core.tables import varying_table
from pujax.drivers import cell_measures, patchwork_draws
from pujax.drivers.rank_cells import RankCells
from pujax.families.fundamental import Independence
from pujax.generic import tails
from pujax.generic.copula import Copula, require_copula
from pujax.numerics import random
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob
from pujax.numerics.xla.sizes import pad_rows, power_above


@register
class Patchwork(RankCells):
    """The copula of (Y + r − 1) / n, for the ranks r of a random row and Y ~ `local`.

    Section 2 of Pfeifer et al. (2019). `data` is raw, of shape (rows, columns). `local` is any copula, or a
    sequence with one per row: independence (the default) gives the rook, `Comonotone` the upper Fréchet
    and `Countermonotone` the lower Fréchet patchwork. Tied values share one wide cell, so the margins stay
    uniform and the order of the rows does not matter.

    >>> Patchwork(datasets.natural_perils(), Comonotone(19))
    """

    def __init__(self, data: Float[Any, "rows dim"], local: Copula | Sequence[Copula] | None = None) -> None:
        values = varying_table(data, "data", min_columns=2, ordinal=True)
        n, dim = values.shape
        require_exact_ranks(n)
        below, through = (nan_unless_finite(values, ranks) for ranks in rank_bounds(values))
        by_row = isinstance(local, Sequence) and not isinstance(local, str)
        self.is_padded = not (by_row or is_traced(values))
        size = n + -n % min(max(power_above(n) // 8, 4), 512) if self.is_padded else n
        self.below, self.through = (as_floats(pad_rows(x, size, 0).T, "data") for x in (below, through))
        if isinstance(local, Sequence) and by_row:
            if len(local) != n:
                raise ValueError(
                    f"local must be one copula or one for each of {n} rows, but has {len(local)}."
                )
            self.local = tuple(require_copula(item, "each local", dim) for item in local)
        else:
            self.local = Independence(dim) if local is None else require_copula(local, "local", dim)

    @property
    def n_rows(self) -> int | None:
        """The number of rows of the data; `None` if padding and tracing hide it."""
        if not self.is_padded:
            return self.n_cells
        return None if is_traced(self.through) else int(np.asarray(self.through).max())

    @property
    def data(self) -> Array:
        """The ranks of the data, with the highest rank for ties."""
        ranks = self.through if is_traced(self.through) else np.asarray(self.through)
        return as_floats(ranks.swapaxes(-1, -2)[..., : self.n_rows, :], "data")

    def spearman_matrix(self) -> Array:
        return cell_measures.patchwork_spearman(self)

    def kendall_matrix(self) -> Array:
        return cell_measures.patchwork_kendall(self)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return tails.coefficient_by_pieces(self, first_upper, second_upper)

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        return patchwork_draws.draw_given(self, key, axes, values)

    @property
    def n_uniforms(self) -> int:
        return 1 + max(local.n_uniforms for local in self._parts)

    def _row_of(self, w: Prob) -> Array:
        return minimum(w.p * self.count, self.count - 1).astype(jnp.int32)

    def from_uniforms(self, w: Prob) -> Prob:
        rows = self._row_of(w[0])
        if isinstance(self.local, tuple):
            return self.into_cells(rows, self._from_each_local(rows, w[1:]))
        return self.into_cells(rows, self.local.from_uniforms(w[1:]))

    def draw(self, key: Array, n: int) -> Prob:
        if isinstance(self.local, tuple):
            return super().draw(key, n)
        row_key, local_key = random.split(key)
        return self.into_cells(self._row_of(random.uniform(row_key, (n,))), self.local.draw(local_key, n))

    def _from_each_local(self, rows: Array, w: Prob) -> Prob:
        """Sort the draws into one bucket per row, so that each local copula is set up once, not per draw."""
        n, mean = len(rows), len(rows) / self.n_cells
        # A bucket overflows with probability below 1e-18.
        capacity = min(n, math.ceil(mean + 10 * math.sqrt(mean) + 20))
        order = jnp.argsort(rows)
        first = jnp.searchsorted(rows[order], jnp.arange(self.n_cells))
        slot = jnp.zeros_like(order).at[order].set(jnp.arange(n, dtype=order.dtype) - first[rows[order]])
        buckets = order[minimum(first[:, None] + jnp.arange(capacity), n - 1)]

        def transform(local: Copula, bucket: Array) -> Prob:
            return local.from_uniforms(w[: local.n_uniforms, bucket])

        groups = self.groups()
        parts = [
            jax.vmap(transform, (0 if g.stacked else None, 0))(g.local, buckets[g.members]) for g in groups
        ]
        place = jnp.asarray(np.argsort(np.concatenate([group.members for group in groups])))
        return Prob.concatenate(parts)[place[rows], :, slot].map(jnp.transpose)
