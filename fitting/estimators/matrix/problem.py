"""A matrix model with its data: the unknowns, their likelihood and penalty, and the copula they describe."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.parameters import Parameters, replace
from fitting.core.rows import Rows
from fitting.core.solution import Solution
from fitting.solvers.interior import Links
from pujax import Comonotone, Copula, Independence, LowRankMatrix, MixingMatrix, Mixture, PUCopula
from pujax.generic.cells import contract
from pujax.numerics.elementary import log
from pujax.numerics.extrema import minimum
from pujax.numerics.linalg import product
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.ratios import log_weighted_sum
from pujax.numerics.scaled import normalise
from pujax.numerics.scaling import outer, scale_to_margins
from pujax.numerics.xla.blocks import map_blocks, sum_blocks
from pujax.numerics.xla.compiling import Effort, is_outermost
from pujax.numerics.xla.fusion import hidden_ones
from pujax.numerics.xla.rows import add_rows
from pujax.pu import basis

# Factors with exact zeros put kinks in the likelihood, as a function of the components' weights.
LOW_RANK_FLOOR = 1e-4


class Roots(NamedTuple):
    """Square roots of all masses, before scaling. Each field has a leading axis over the model's sides.

    A maximum with empty cells is an ordinary point in these coordinates; logits would run to −∞.
    """

    cells: Array  # (sides, *shape), or (sides, dim, rank, K)
    ranks: Array  # (sides, rank)
    tails: Array  # (sides, tails)
    sides: Array


class Side(NamedTuple):
    """One matrix with exact margins. `ratios` are its masses over those of independence."""

    family: PUCopula
    block: basis.Block
    ratios: Array
    ranks: Array
    tails: Array
    weight: Array


class Tables(NamedTuple):
    """One side's densities at the rows: of the cells, over exp(`shift`), and of the tails, in logs.

    Cells that would not fit in memory are `None`, and are made again for each block of rows.
    """

    cells: Array | None
    shift: Array | None
    log_tails: Array


class Found(NamedTuple):
    """A solution whose `free` is the family's vector and the `Roots`; the rows' log-densities; the edges."""

    solution: Solution
    by_row: Array
    at_edge: Any


def _squares(roots: Array) -> Array:
    return roots**2 + float_info().eps


def _shares(roots: Array) -> Array:
    return _squares(roots) / _squares(roots).sum(-1, keepdims=True)


@jax.custom_jvp
def _log_product(means: Array) -> Array:
    """The logarithm of the product over the first axis, with one logarithm for several factors."""
    if float_info().bits == 32:
        return add_rows(jnp.log(means))
    factors = jnp.unstack(means.astype(float))
    # Eight factors cannot underflow, even if each is as small as float32 allows.
    return sum(log(math.prod(factors[k : k + 8])) for k in range(0, len(factors), 8))  # type: ignore[return-value]


# The last quotient ends a kernel. Otherwise a gradient repeats all the work that follows for each factor.
_log_product.defjvps(
    lambda tangent, value, means: ((tangent / means).sum(0) / hidden_ones(means[0])).astype(value.dtype)
)


def _log_low_rank(weights: Array, factors: Array, cells: Array) -> Array:
    """log Σ_r weights[r] ∏_k (factors[k, r] @ cells[k]). The sums have the precision of `cells`."""
    means = product(factors.astype(cells.dtype), cells) + np.finfo(np.float32).tiny
    return log_weighted_sum(weights[:, None], _log_product(means))


def neighbours(margins: list[Array], axes: range, strength: Array) -> Links:
    """Links between adjacent cells along `axes`, whose sum approximates ∫ |∇√r|² over the block."""
    masses = outer(margins)
    numbers = np.arange(masses.size).reshape(masses.shape)
    first, second = (
        np.concatenate([np.delete(numbers, end, axis).ravel() for axis in axes]) for end in (-1, 0)
    )
    fineness = np.concatenate([np.full(np.delete(numbers, 0, k).size, masses.shape[k] ** 2) for k in axes])
    root = jnp.sqrt(masses.ravel() + float_info().tiny)
    return Links(jnp.asarray(first), jnp.asarray(second), strength * fineness * root[first] * root[second])


class Problem(eqx.Module):
    """`parameters` holds the partitions and base: as a `PUCopula`, or a `Mixture` of two for both tails."""

    parameters: Parameters
    rows: Rows
    penalty: Array | None
    shape: tuple[int, ...] = eqx.field(static=True)
    n_tails: int = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)

    is_of_copula = True

    @property
    def n_sides(self) -> int:
        return 2 if isinstance(self.parameters.template, Mixture) else 1

    @property
    def n_entries(self) -> int:
        """The number of masses in one side's block."""
        return math.prod(self.shape) if self.rank is None else self.rank * len(self.shape) * max(self.shape)

    @property
    def tail_shapes(self) -> tuple[Copula, ...]:
        return (Comonotone(len(self.shape)), Independence(len(self.shape)))[: self.n_tails]

    @property
    def shares(self) -> Array:
        """The rows' weights, scaled to a sum of 1."""
        n, weights = len(self.rows.values), self.rows.weights
        return jnp.full(n, 1 / n) if weights is None else weights / weights.sum()

    @property
    def points(self) -> Prob:
        return self.rows.points

    @property
    def effort(self) -> Effort:
        """How much optimisation the tables of the cells' densities repay."""
        model = self.parameters.template
        family = model.copulas[0] if self.n_sides == 2 else model
        values = len(self.rows.values) * self.n_sides * max(self.n_entries, self.table_cost(family))
        return Effort.FULL if values > 2**16 else Effort.LEAST if family.coupling is None else Effort.SOME

    def padded(self, merge: bool = True) -> "Problem":
        """The same objective, on rows of a usual number."""
        if not is_outermost():
            return self
        return dataclasses.replace(self, rows=(self.rows.merged() if merge else self.rows).padded(1024))

    def thinned(self, n: int, key: Array) -> "Problem":
        """The same objective, estimated from `n` random rows."""
        chosen = jax.random.choice(key, len(self.rows.values), (n,), replace=False)
        weights = self.shares[chosen] * self.rows.total_weight / self.shares[chosen].sum()
        rows = jax.tree.map(lambda x: x[chosen], self.rows)
        return dataclasses.replace(self, rows=rows._replace(weights=weights))

    def families(self, free: Array) -> tuple[PUCopula, ...]:
        model = self.parameters.model(free)
        return model.copulas if self.n_sides == 2 else (model,)

    def margins(self, block: basis.Block) -> list[Array]:
        return [block.margins[k, :size] for k, size in enumerate(self.shape)]

    @jax.jit
    def sides(self, free: Array, roots: Roots) -> list[Side]:
        found = []
        for k, family in enumerate(self.families(free)):
            block, ranks = basis.make_block(family, self.shape), _shares(roots.ranks[k])
            if self.rank is None:
                ratios = scale_to_margins(_squares(roots.cells[k]), self.margins(block))
            else:
                each_axis = jax.vmap(scale_to_margins, (0, (None, 0)))
                ratios = each_axis(_squares(roots.cells[k]) + LOW_RANK_FLOOR, (ranks, block.margins))
            found.append(Side(family, block, ratios, ranks, _shares(roots.tails[k]), _shares(roots.sides)[k]))
        return found

    def table_cost(self, family: PUCopula) -> int:
        """About how many values one row occupies while its tables are made."""
        if family.coupling is None:
            return len(self.shape) * max(self.shape)
        smooth = sum(not partition.discrete for partition in family.each_partition())
        return math.prod(self.shape) * basis.NODES_PER_CELL**smooth

    def _cells(self, family: PUCopula, u: Prob) -> tuple[Array, Array]:
        if family.coupling is None:
            shifts, cells = normalise(basis.log_cells(family, self.shape, u), 1)
            return cells, add_rows(shifts)
        shift, cells = normalise(basis.log_products(family, self.shape, u).reshape(-1, u.shape[1]), 0)
        return cells, shift

    def tables(self, family: PUCopula, u: Prob, with_cells: bool = True) -> Tables:
        cells, shift = self._cells(family, u) if with_cells else (None, None)
        return Tables(cells, shift, basis.log_tails(family, self.shape, self.tail_shapes, u))

    def _log_side(self, side: Side, u: Prob, kept: Tables | None) -> Array:
        cells, shift, log_tails = kept or self.tables(side.family, u)
        if cells is None or shift is None:
            cells, shift = self._cells(side.family, u)
        tiny = float_info().tiny
        if self.rank is not None:
            log_block = _log_low_rank(side.ranks, side.ratios * side.block.margins[:, None], cells)
        else:
            masses = side.ratios * outer(self.margins(side.block))
            if side.family.coupling is None:
                mean = contract(masses, [cells[k, :size] for k, size in enumerate(self.shape)])
            else:
                mean = product(masses.ravel(), cells)
            log_block = log(mean + tiny)
        if not self.n_tails:
            return shift + log_block
        logs = jnp.concatenate([(shift + log_block)[None], log_tails])
        return log_weighted_sum(jnp.append(side.block.mass.p, side.tails)[:, None], logs)

    def log_component(self, sides: list[Side], u: Prob, kept: list[Tables] | None) -> Array:
        logs = jnp.stack([self._log_side(side, u, kept[k] if kept else None) for k, side in enumerate(sides)])
        if len(sides) == 1:
            return logs[0]
        return log_weighted_sum(jnp.stack([side.weight for side in sides])[:, None], logs)

    def _row_cost(self, sides: list[Side]) -> int:
        """Slicing a block copies it, which costs more than a few blocks lose by leaving the cache."""
        return max(4, self.table_cost(sides[0].family), self.n_entries // max(self.shape)) // 4

    def by_row(self, sides: list[Side], kept: list[Tables] | None = None) -> Array:
        """Each row's log-density, from the `kept` tables or from new ones."""
        rows = (self.points, kept)
        return map_blocks(lambda block: self.log_component(sides, *block), rows, self._row_cost(sides))

    def mean_at_fixed_family(self, sides: list[Side], kept: list[Tables]) -> Array:
        """The weighted mean of `by_row`, with a quicker gradient that covers the masses alone."""

        def terms(masses: list[tuple], rows: tuple[Array, Prob, list[Tables]]) -> Array:
            moved = [Side(side.family, side.block, *own) for side, own in zip(sides, masses, strict=True)]
            return rows[0] * self.log_component(moved, *rows[1:])

        masses = [(side.ratios, side.ranks, side.tails, side.weight) for side in sides]
        return sum_blocks(terms, masses, (self.shares, self.points, kept), self._row_cost(sides))

    def links(self, block: basis.Block) -> Links:
        """The penalty per unit of row weight, on the flat ratios of a dense block."""
        return neighbours(self.margins(block), range(len(self.shape)), self.penalty / self.rows.total_weight)

    def roughness(self, sides: list[Side]) -> Array:
        """Numbers whose squares add up to the penalty per unit of row weight."""
        if self.penalty is None:
            return jnp.zeros(0)

        def of_side(side: Side) -> Array:
            def of_factor(ratios: Array, margin: Array) -> Array:
                links = neighbours([side.ranks, margin], range(1, 2), self.penalty / self.rows.total_weight)
                return links.residuals(ratios.ravel())

            if self.rank is None:
                return self.links(side.block).residuals(side.weight * side.ratios.ravel())
            return jax.vmap(of_factor)(side.weight * side.ratios, side.block.margins).ravel()

        return jnp.concatenate([of_side(side) for side in sides])

    def tail(self, side: Side) -> Copula | None:
        return Mixture(self.tail_shapes, side.tails) if self.n_tails == 2 else None

    def _driver(self, side: Side) -> Copula:
        tail = self.tail(side)
        if self.rank is None:
            return MixingMatrix(side.block.mass.p * side.ratios * outer(self.margins(side.block)), tail)
        factors = side.ratios * side.block.margins[:, None]
        return LowRankMatrix(
            side.block.mass.p * side.ranks, [factors[k, :, :size] for k, size in enumerate(self.shape)], tail
        )

    def copula(self, sides: list[Side]) -> Copula:
        parts = [replace(side.family, {("driver",): self._driver(side)}) for side in sides]  # type: ignore[dict-item]
        return parts[0] if len(parts) == 1 else Mixture(parts, jnp.stack([side.weight for side in sides]))

    def n_masses(self, sides: list[Side]) -> Array:
        """The number of masses that the margins leave free. Cells past the block's end do not count."""

        def of_side(side: Side) -> Array:
            sizes = (side.block.margins > 64 * float_info().eps).sum(1).astype(float)
            count = sizes.prod() - (sizes - 1).sum() - 1
            if self.rank is not None:
                count = minimum(count, (self.rank - 1) * (1 + (sizes - 1).sum()))
            return count + max(self.n_tails - 1, 0)

        return jnp.stack([of_side(side) for side in sides]).sum() + len(sides) - 1
