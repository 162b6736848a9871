"""What dense and low-rank mixing matrices share: a grid of uniform cells, and a tail in the top corner."""

import abc
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.model import UnsupportedError, is_traced
from pujax.core.pieces import Boxes, Grid, LowRankGrid, Piece
from pujax.drivers.cell_draws import BIASED, choose_in_columns, choose_in_rows, draw_part_given, nan_unless
from pujax.generic import tails
from pujax.generic.cells import Part, add_parts, derivative_in_boxes, just_inside, relative_position
from pujax.generic.conditionals import with_rows
from pujax.generic.copula import Copula
from pujax.generic.measures import concordance
from pujax.generic.pair_grids import own_masses, padded_edges, padded_factors
from pujax.generic.pairs import over_pairs, sandwich
from pujax.numerics import random
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob
from pujax.numerics.scaled import Scaled
from pujax.numerics.xla.autodiff import forbid_gradient

_BIASED = (
    "Draws jump from cell to cell as a mixing matrix changes, so their gradient in it would be biased. "
    "Differentiate logpdf or cdf, or take finite differences."
)


def _cells_given(
    block: Grid | LowRankGrid, axes: tuple[int, ...], known: Array, w: Prob
) -> tuple[Array, Array]:
    """The cells (dim, n) given those on `axes`, and whether these have any mass."""
    if isinstance(block, LowRankGrid):
        logs = jnp.log(padded_factors(block)[np.array(axes)])
        evidence = jnp.log(block.weights)[:, None] + jax.vmap(lambda table, i: table[:, i])(logs, known).sum(
            0
        )
        ranks, possible = choose_in_columns(evidence, w.p[0])
        return jnp.stack(block.cells(ranks, w[1:])), possible
    order = [*axes, *(k for k in range(block.masses.ndim) if k not in axes)]
    masses = block.masses.transpose(order)
    given_shape, free_shape = masses.shape[: len(axes)], masses.shape[len(axes) :]
    table = masses.reshape(math.prod(given_shape), -1)
    rows = jnp.ravel_multi_index(tuple(known), given_shape, mode="clip")
    free = jnp.unravel_index(choose_in_rows(table, rows, w.p[0]), free_shape)
    return jnp.stack([*known, *free])[np.argsort(order)], table.sum(1)[rows] > 0


class BlockAndTail(Copula):
    """A grid of uniform cells, and the remaining mass in the top corner, shaped by `tail`."""

    tail: Copula

    @property
    def dim(self) -> int:
        return self.tail.dim

    @abc.abstractmethod
    def _block(self) -> tuple[Grid | LowRankGrid, Array]:
        """The cells, and the mass that they leave for the tail."""

    @abc.abstractmethod
    def _block_sum(self, tables: list[Array]) -> Scaled:
        """Σ p[i, j, …] tables[0][i] tables[1][j] ⋯"""

    @abc.abstractmethod
    def _choose_cells(self, w: Prob) -> tuple[Array, Sequence[Array]]:
        """From the first uniforms: whether each draw falls in the tail, or else its cell on each axis."""

    @property
    @abc.abstractmethod
    def _n_choices(self) -> int:
        """How many uniforms `_choose_cells` reads."""

    @staticmethod
    def _edges(margin: Array, remainder: Array) -> Prob:
        after = jnp.append(jnp.cumsum(margin[::-1])[::-1], 0.0) + remainder
        return Prob(jnp.append(0.0, jnp.cumsum(margin)), after)

    def _corner(self) -> Boxes:
        block, remainder = self._block()
        # An empty tail is given the whole cube, where nothing divides by its width.
        start = Prob.where(remainder > 0, block.edges[0][-1], Prob.of(0.0))
        return Boxes(
            remainder[None], start.map(lambda x: jnp.full((self.dim, 1), x)), Boxes.unit(self.dim).end
        )

    @property
    def _parts(self) -> tuple[Copula, ...]:
        """The tail, if it is known to have mass."""
        return (
            ()
            if is_traced(self) or is_traced(remainder := self._block()[1]) or remainder == 0
            else (self.tail,)
        )

    def require_density(self) -> None:
        if not self.tail.has_density and not self.has_density:
            raise UnsupportedError(
                f"This {type(self).__name__} has no density: its tail, of mass {float(self._block()[1]):g}, "
                "is singular. Pass tail=pujax.Independence(dim), or use it as the driver of a PUCopula."
            )

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        return self.tail.is_approximate(given)

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self.block_estimate(u, given).log

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        block, remainder = self._block()
        tables = []
        for k, edges in enumerate(block.edges):
            position, width = relative_position(edges[:-1, None], edges[1:, None], u[k])
            if given[k]:
                # Counting edges gives each point exactly one cell, whatever the rounding.
                cell = (position.q < 0).sum(0)
                tables.append((jnp.arange(len(width))[:, None] == cell) / width)
            else:
                tables.append(jnp.where(position.q <= 0, 1.0, jnp.where(position.p <= 0, 0.0, position.p)))
        of_block = self._block_sum(tables)
        if all(given) and not self.tail.has_density:
            return Estimate.exact(jnp.where(remainder > 0, jnp.nan, of_block.log()))
        tail = derivative_in_boxes(self._corner(), self.tail, u, given)
        return add_parts([Part(of_block, jnp.zeros_like(tail.error)), tail])

    def pieces(self, boxes: Boxes) -> list[Piece]:
        block, _ = self._block()
        tail = self.tail.pieces(boxes.nest(self._corner()))
        if len(boxes.weights) > 1:
            return [boxes.nest((block if isinstance(block, Grid) else block.dense()).boxes()), *tail]
        edges = tuple(boxes.start[k].towards(boxes.end[k], edge) for k, edge in enumerate(block.edges))
        if isinstance(block, Grid):
            return [Grid(block.masses * boxes.weights[0], edges), *tail]
        return [LowRankGrid(block.weights * boxes.weights[0], block.factors, edges), *tail]

    def spearman_matrix(self) -> Array:
        block, rest = self._block()
        edges, masses = padded_edges(block), own_masses(block)
        centres = edges.p[:, :-1] - edges.q[:, 1:]
        of_block = over_pairs(
            self.dim, lambda pair: sandwich(centres[pair.first], masses(pair), centres[pair.second])
        )
        return 3 * of_block + 3 * rest * (1 - rest) ** 2 + rest**3 * self.tail.spearman_matrix()

    def kendall_matrix(self) -> Array:
        block, rest = self._block()
        masses = own_masses(block)
        of_block = over_pairs(self.dim, lambda pair: concordance(masses(pair)))
        return of_block + 2 * rest * (1 - rest) + rest**2 * self.tail.kendall_matrix()

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return tails.coefficient_by_pieces(self, first_upper, second_upper)

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        u = super().block_inverse_rosenblatt(w)
        if self.dim == 2 or self.tail.has_density:
            return u
        # Derivatives of the cdf miss a singular tail. Its first coordinate says whether a point is in it.
        weight, start, end = self._corner()
        first = relative_position(start[0], end[0], w[0])[0]
        own = self.tail.block_inverse_rosenblatt(just_inside(Prob.concatenate([first[None], w[1:]])))
        return Prob.where((weight > 0) & (first.p > 0), start.towards(end, own), u)

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        (block, rest), values = forbid_gradient((self._block(), values), BIASED)
        cell_key, point_key, tail_key = random.split(key, 3)
        dim, n, edges = self.dim, values.shape[1], padded_edges(block)
        beyond = values[:, None].minus(edges[np.array(axes), 1:, None]) > 0
        known = minimum(beyond.sum(1), np.array([[block.edges[k].shape[0] - 2] for k in axes]))
        in_tail = beyond[:, -1] & (rest > 0)
        cells, possible = _cells_given(block, axes, known, random.uniform(cell_key, (dim + 1, n)))
        rows = np.arange(dim)[:, None]
        of_block = edges[rows, cells].towards(edges[rows, cells + 1], random.uniform(point_key, (dim, n)))
        of_block = nan_unless(possible & ~in_tail.any(0), of_block)
        if len(axes) > 1 and not self.tail.take_axes(axes).has_density:
            return with_rows(of_block, axes, values)
        _, start, end = self._corner()
        position = Prob.where(in_tail, relative_position(start[:1], end[:1], values)[0], Prob.of(0.5))
        tail = start.towards(end, draw_part_given(self.tail, tail_key, axes, position))
        return with_rows(Prob.where(in_tail.all(0), tail, of_block), axes, values)

    @property
    def n_uniforms(self) -> int:
        return self._n_choices + max(self.dim, self.tail.n_uniforms)

    def from_uniforms(self, w: Prob) -> Prob:
        in_tail, cells = self._choose_cells(w)
        w, corner = w[self._n_choices :], self._corner()
        edges = forbid_gradient(self._block()[0].edges, _BIASED)
        of_block = [
            edge[i].towards(edge[i + 1], w[k]) for k, (edge, i) in enumerate(zip(edges, cells, strict=True))
        ]
        tail = corner.start.towards(corner.end, self.tail.from_uniforms(w[: self.tail.n_uniforms]))
        return Prob.where(in_tail, tail, Prob.stack(of_block))
