"""Mixing matrices p_ij as copulas, dense or of low rank."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.model import as_floats, is_traced, require_single
from pujax.core.parameters import constant
from pujax.core.pieces import Grid, LowRankGrid
from pujax.core.registry import register
from pujax.drivers.block_and_tail import BlockAndTail
from pujax.families.fundamental import Comonotone, Independence
from pujax.generic.cells import contract
from pujax.generic.copula import Copula, require_copula
from pujax.numerics import random
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, weighted_sum

# A sum may exceed 1 by the rounding of a float32 computation.
_SLACK = 1e-6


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


@register
class MixingMatrix(BlockAndTail):
    """Spreads `p` uniformly over boxes whose edges are the running sums of its own margins.

    `p` is non-negative, has two or more axes and a sum of at most 1. The remaining mass goes to the corner
    [sum, 1]^d in the shape of the copula `tail`, comonotone by default. As the driver of a `PUCopula`
    whose masses α equal the margins of `p`, this is (4.1) and (4.2) of Pfeifer et al. (2016).

    >>> PUCopula(Binomial(2), MixingMatrix([[0.4, 0.1], [0.1, 0.4]]))
    """

    p: Array = constant(ndim=lambda matrix: matrix.tail.dim)
    _n_choices = 1

    def __init__(self, p: Float[Any, "*cells"], tail: Copula | None = None) -> None:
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

    def pruned(self) -> Copula:
        if np.asarray(self.p, jnp.result_type(float)).sum() <= 1 - 32 * float_info().eps:
            return self
        # An independent corner shares the code of the cells.
        return eqx.tree_at(lambda matrix: matrix.tail, self, Independence(self.dim))

    def _block(self) -> tuple[Grid, Array]:
        masses, remainder = _split_mass(self.p)
        others = [tuple(axis for axis in range(self.dim) if axis != k) for k in range(self.dim)]
        return Grid(masses, tuple(self._edges(masses.sum(axes), remainder) for axes in others)), remainder

    def _block_sum(self, tables: list[Array]) -> Scaled:
        value = contract(self._block()[0].masses, tables)
        return Scaled(jnp.zeros_like(value), value)

    def _choose_cells(self, w: Prob) -> tuple[Array, Sequence[Array]]:
        masses, remainder = _split_mass(self.p)
        index = random.categorical(jnp.append(masses.ravel(), remainder), w[0])
        return index == self.p.size, jnp.unravel_index(index, self.p.shape)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        p = jnp.einsum(self.p, range(self.dim), axes)
        return eqx.tree_at(lambda matrix: (matrix.p, matrix.tail), self, (p, self.tail.take_axes(axes)))


@register
class LowRankMatrix(BlockAndTail):
    """A `MixingMatrix` with p = Σ_r w_r q_r1 ⊗ ⋯ ⊗ q_rd, which is never formed in full.

    `weights` holds the w, with a sum of at most 1. `factors` holds one array (rank, cells) per axis,
    whose rows are the probability vectors q. Its cost is linear in the dimension.

    >>> LowRankMatrix([0.5, 0.5], [[[0.9, 0.1], [0.1, 0.9]]] * 7)
    """

    weights: Array = constant(ndim=1)
    factors: tuple[Array, ...] = constant()

    def __init__(
        self, weights: Float[Any, " rank"], factors: Sequence[Any], tail: Copula | None = None
    ) -> None:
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
        require_single(self)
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
        return rank == len(block.weights), block.cells(minimum(rank, len(block.weights) - 1), w[1:])

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return LowRankMatrix(self.weights, [self.factors[k] for k in axes], self.tail.take_axes(axes))
