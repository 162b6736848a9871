"""Mixing matrices p_ij as copulas, dense or of low rank."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import UnsupportedError, as_floats, is_traced
from pujax.core.parameters import constant
from pujax.core.pieces import Boxes, Grid, LowRankGrid, Piece
from pujax.core.registry import register
from pujax.drivers import cell_draws, cell_measures
from pujax.families.fundamental import Comonotone
from pujax.generic import tails
from pujax.generic.cells import contract, derivative_in_boxes, just_inside, relative_position
from pujax.generic.copula import Copula, require_copula
from pujax.numerics import random
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, total, weighted_sum
from pujax.numerics.xla.autodiff import forbid_gradient

# A sum may exceed 1 by the rounding of a float32 computation.
_SLACK = 1e-6
_BIASED = (
    "Draws jump from cell to cell as a mixing matrix changes, so their gradient in it would be biased. "
    "Differentiate logpdf or cdf, or take finite differences."
)


def _check_masses(values: Array, name: str) -> None:
    if is_traced(values):
        return
    masses = np.asarray(values, np.float64)
    if (wrong := np.argwhere(~(masses >= 0))).size:
        place = tuple(wrong[0].tolist())
        raise ValueError(
            f"{name} must be non-negative, but its entry {place} is {masses[place]:g}. "
            "Set that entry to 0 or more."
        )
    if masses.sum() > 1 + _SLACK:
        raise ValueError(
            f"{name} must have a sum of at most 1, but has {masses.sum():.9g}. Divide it by its sum."
        )


def _valid_masses(values: Array) -> Array:
    return jnp.all(values >= 0) & (values.sum() <= 1 + _SLACK + 64 * float_info().eps)


def _split_mass(masses: Array) -> tuple[Array, Array]:
    """The masses, and what they leave of 1. A remainder of the size of rounding is given to the masses."""
    used = masses.sum()
    whole = used > 1 - 64 * float_info().eps
    return masses / jnp.where(whole, used, 1.0), jnp.where(whole, 0.0, 1 - used)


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

    def require_density(self) -> None:
        if is_traced(self) or is_traced(remainder := self._block()[1]) or remainder == 0:
            return
        if not self.tail.has_density:
            raise UnsupportedError(
                f"This {type(self).__name__} has no density: its tail, of mass {float(remainder):g}, "
                "is singular. Pass tail=pujax.Independence(dim), or use it as the driver of a PUCopula."
            )
        self.tail.require_density()

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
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
        head = self._block_sum(tables)
        if all(given) and not self.tail.has_density:
            return jnp.where(remainder > 0, jnp.nan, head.log())
        return total([head, derivative_in_boxes(self._corner(), self.tail, u, given)]).log()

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
        return cell_measures.matrix_spearman(self)

    def kendall_matrix(self) -> Array:
        return cell_measures.matrix_kendall(self)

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
        return cell_draws.matrix_given(self, key, axes, values)

    @property
    def n_uniforms(self) -> int:
        return self._n_choices + max(self.dim, self.tail.n_uniforms)

    def from_uniforms(self, w: Prob) -> Prob:
        in_tail, cells = self._choose_cells(w)
        w, corner = w[self._n_choices :], self._corner()
        edges = forbid_gradient(self._block()[0].edges, _BIASED)
        head = [
            edge[i].towards(edge[i + 1], w[k]) for k, (edge, i) in enumerate(zip(edges, cells, strict=True))
        ]
        tail = corner.start.towards(corner.end, self.tail.from_uniforms(w[: self.tail.n_uniforms]))
        return Prob.where(in_tail, tail, Prob.stack(head))


@register
class MixingMatrix(BlockAndTail):
    """Spreads `p` uniformly over boxes whose edges are the running sums of its own margins.

    `p` is non-negative, has two or more axes and a sum of at most 1. The remaining mass goes to the corner
    [sum, 1]^d in the shape of the copula `tail`, comonotone by default. As the driver of a `PUCopula`
    whose masses α equal the margins of `p`, this is (4.1) and (4.2) of Pfeifer et al. (2016).

    >>> PUCopula(Binomial(2), MixingMatrix([[0.4, 0.1], [0.1, 0.4]]))
    """

    p: Array = constant()

    def __init__(self, p: Any, tail: Copula | None = None) -> None:
        self.p = as_floats(p, "p")
        if self.p.ndim < 2 or self.p.size == 0:
            raise ValueError(f"p must have two or more axes, none empty, but has shape {self.p.shape}.")
        _check_masses(self.p, "p")
        self.tail = Comonotone(self.p.ndim) if tail is None else require_copula(tail, "tail", self.p.ndim)

    def is_valid(self) -> Array:
        return _valid_masses(self.p)

    @property
    def point_cost(self) -> int:
        return self.p.size // self.p.shape[-1] + sum(self.p.shape) + self.tail.point_cost

    def _block(self) -> tuple[Grid, Array]:
        masses, remainder = _split_mass(self.p)
        others = [tuple(axis for axis in range(self.dim) if axis != k) for k in range(self.dim)]
        return Grid(masses, tuple(self._edges(masses.sum(axes), remainder) for axes in others)), remainder

    def _block_sum(self, tables: list[Array]) -> Scaled:
        value = contract(self._block()[0].masses, tables)
        return Scaled(jnp.zeros_like(value), value)

    @property
    def _n_choices(self) -> int:
        return 1

    def _choose_cells(self, w: Prob) -> tuple[Array, Sequence[Array]]:
        masses, remainder = _split_mass(self.p)
        index = random.categorical(jnp.append(masses.ravel(), remainder), w[0])
        return index == self.p.size, jnp.unravel_index(index, self.p.shape)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        p = jnp.einsum(self.p, range(self.dim), axes)
        return eqx.tree_at(lambda matrix: (matrix.p, matrix.tail), self, (p, self.tail.take_axes(axes)))


@register
class LowRankMatrix(BlockAndTail):
    """A `MixingMatrix` with p = Σ_r weights[r] · factors[0][r] ⊗ factors[1][r] ⊗ ⋯, never formed in full.

    `weights` has shape (rank,) and a sum of at most 1. `factors` holds one array (rank, cells) per axis,
    whose rows are probability vectors. Its cost is linear in the dimension.

    >>> LowRankMatrix([0.5, 0.5], [[[0.9, 0.1], [0.1, 0.9]]] * 7)
    """

    weights: Array = constant()
    factors: tuple[Array, ...] = constant()

    def __init__(self, weights: Any, factors: Sequence[Any], tail: Copula | None = None) -> None:
        self.weights = as_floats(weights, "weights")
        self.factors = tuple(as_floats(factor, "factors") for factor in factors)
        shapes, dim = [factor.shape for factor in self.factors], len(self.factors)
        if dim < 2 or any(
            len(shape) != 2 or shape[:1] != self.weights.shape or 0 in shape for shape in shapes
        ):
            raise ValueError(
                "weights must have shape (rank,) and factors must be two or more arrays of shape "
                f"(rank, cells), but their shapes are {self.weights.shape} and {shapes}."
            )
        _check_masses(self.weights, "weights")
        for k, factor in enumerate(self.factors):
            if not is_traced(factor) and not self._are_probabilities(np.asarray(factor)):
                raise ValueError(
                    f"Each row of factors[{k}] must be non-negative and sum to 1; divide by the sum."
                )
        self.tail = Comonotone(dim) if tail is None else require_copula(tail, "tail", dim)

    @staticmethod
    def _are_probabilities(factor: Any) -> Any:
        return (factor >= 0).all() & (abs(factor.sum(1) - 1) < 1e-5).all()

    def is_valid(self) -> Array:
        return (
            _valid_masses(self.weights) & jnp.array([self._are_probabilities(f) for f in self.factors]).all()
        )

    @property
    def point_cost(self) -> int:
        return sum(sum(factor.shape) for factor in self.factors) + self.tail.point_cost

    def _block(self) -> tuple[LowRankGrid, Array]:
        weights, remainder = _split_mass(self.weights)
        factors = tuple(factor / factor.sum(1, keepdims=True) for factor in self.factors)
        edges = tuple(self._edges((weights[:, None] * factor).sum(0), remainder) for factor in factors)
        return LowRankGrid(weights, factors, edges), remainder

    def _block_sum(self, tables: list[Array]) -> Scaled:
        block, _ = self._block()
        means = [
            jnp.matmul(f, table, precision="highest") for f, table in zip(block.factors, tables, strict=True)
        ]
        stacked = jnp.stack(means)
        log_terms = jnp.log(jnp.where(stacked > 0, stacked, 1.0)).sum(0)
        return weighted_sum(log_terms, block.weights[:, None] * (stacked > 0).all(0))

    @property
    def _n_choices(self) -> int:
        return 1 + self.dim

    def _choose_cells(self, w: Prob) -> tuple[Array, Sequence[Array]]:
        block, remainder = self._block()
        rank = random.categorical(jnp.append(block.weights, remainder), w[0])
        return rank == len(block.weights), block.cells(jnp.minimum(rank, len(block.weights) - 1), w[1:])

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return LowRankMatrix(self.weights, [self.factors[k] for k in axes], self.tail.take_axes(axes))
