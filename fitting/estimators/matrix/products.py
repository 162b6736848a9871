"""The densities of a matrix in the plane as products Σ p_ij f_i(u) g_j(v), for any number of rows.

A pass over the rows is two matrix products. The Hessian comes from the rows binned on a grid, where it is
a product of tables too, so a Newton step costs the same for any number of rows.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.estimators.matrix.problem import Problem
from pujax import PUCopula
from pujax.numerics.elementary import exp, log, without_subnormals
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.linalg import product
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import normalise
from pujax.numerics.scaling import outer
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.blocks import map_blocks, sum_blocks
from pujax.pu import basis

_MOST_UNKNOWNS = 72 * 72
# With fewer rows than unknowns² over this, gradient steps take less time than the factorisations.
_SQUARES_PER_ROW = 500
# The normal score of the largest float64 below 1.
_LARGEST_SCORE = 8.3


def suits(problem: Problem) -> bool:
    """Whether the rows are points in the plane, with no base, and are many for the size of the matrix."""
    model, unknowns = problem.parameters.template, problem.n_sides * problem.n_entries
    family = model.copulas[0] if problem.n_sides == 2 else model
    is_product = len(problem.shape) == 2 and family.coupling is None and problem.rows.lower is None
    return is_product and unknowns <= min(
        _MOST_UNKNOWNS, math.sqrt(_SQUARES_PER_ROW * len(problem.rows.values))
    )


def _parts(x: Array, masses: Array) -> tuple[Array, Array]:
    """Each side's matrix and its tails' weights, from the unknowns of `profile.program`."""
    cells, tails = jnp.split(x.reshape(len(masses), -1)[:, :-1], [masses[0].size], axis=1)
    return cells.reshape(masses.shape) * masses, tails


class Grid(NamedTuple):
    """Binned rows. A side adds `scales[side, 0]` · (firstᵀ p second), and each tail its own scale."""

    masses: Array  # (sides, K₁, K₂), under independence
    first: Array  # (sides, K₁, bins)
    second: Array  # (sides, K₂, bins)
    scales: Array  # (sides, 1 + tails, bins, bins)
    shares: Array  # (bins, bins)

    def _densities(self, x: Array) -> Array:
        p, tails = _parts(x, self.masses)
        blocks = self.scales[:, 0] * product(self.first.mT, product(p, self.second))
        total = blocks.sum(0) + (tails[..., None, None] * self.scales[:, 1:]).sum((0, 1))
        return jnp.where(self.shares > 0, total, 1.0)

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: (self.shares * log(self._densities(x))).sum())(x)

    def information(self, x: Array) -> Array:
        densities, transposed = jax.vjp(self._densities, x)
        weights, (sides, *shape) = self.shares / densities**2, self.masses.shape
        width = len(x) // sides

        def of_cells(s: int, t: int) -> Array:
            first, second = (
                (f[s, :, None] * f[t]).reshape(-1, f.shape[-1]) for f in (self.first, self.second)
            )
            sums = product(product(first, weights * self.scales[s, 0] * self.scales[t, 0]), second.T)
            sums = sums.reshape(shape[0], shape[0], shape[1], shape[1]).swapaxes(1, 2)
            sums *= self.masses[s, :, :, None, None] * self.masses[t]
            return jnp.pad(sums.reshape(math.prod(shape), -1), (0, width - math.prod(shape)))

        total = jnp.block([[of_cells(s, t) for t in range(sides)] for s in range(sides)])
        for side, tail in np.ndindex(sides, self.scales.shape[1] - 1):
            (row,), place = (
                transposed(weights * self.scales[side, 1 + tail]),
                side * width + math.prod(shape) + tail,
            )
            total = total.at[place].set(row).at[:, place].set(row)
        return total * x * x[:, None]

    def least_ratio(self, other: Array, x: Array) -> Array:
        return (self._densities(other) / self._densities(x)).min()


class _Rows(NamedTuple):
    """What is kept of each row. The cells' densities are not: they are quicker to compute than to read."""

    points: Prob
    peaks: Array  # (sides, 2, n): the largest log-density of any cell on each axis
    scales: Array  # (sides, 1 + tails, n), as in `Grid`, over exp(`shift`)
    shift: Array
    shares: Array


class Factored(eqx.Module):
    """The `Densities` of the interior-point method."""

    families: tuple[PUCopula, ...]
    rows: _Rows
    summary: Grid

    @property
    def shares(self) -> Array:
        return self.rows.shares

    @property
    def _cost(self) -> int:
        return len(self.families) * max(self.summary.masses.shape[1:]) // 2

    def _logs(self, x: Array, rows: _Rows) -> Array:
        (p, tails), shape = _parts(x, self.summary.masses), self.summary.masses.shape[1:]
        total = (tails[..., None] * rows.scales[:, 1:]).sum((0, 1))
        for side, family in enumerate(self.families):
            with without_subnormals():
                logs = basis.log_cells(family, shape, rows.points)
            first, second = (exp(logs[k, :size] - rows.peaks[side, k]) for k, size in enumerate(shape))
            total += rows.scales[side, 0] * (product(p[side], second) * first).sum(0)
        return rows.shift + log(total)

    def by_row(self, x: Array) -> Array:
        return map_blocks(lambda rows: self._logs(x, rows), self.rows, self._cost)

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        def mean(x: Array) -> Array:
            return sum_blocks(lambda x, rows: rows.shares * self._logs(x, rows), x, self.rows, self._cost)

        return jax.value_and_grad(mean)(x)


def _kept_rows(problem: Problem, families: tuple[PUCopula, ...]) -> _Rows:
    def of_block(u: Prob) -> tuple[Array, Array, Array]:
        peaks = jnp.stack([basis.log_cells(family, problem.shape, u).max(1) for family in families])
        tails = jnp.stack(
            [basis.log_tails(family, problem.shape, problem.tail_shapes, u) for family in families]
        )
        logs = jnp.concatenate([peaks[:, :1] + peaks[:, 1:], tails], axis=1)
        shift, scales = normalise(logs.reshape(-1, u.shape[1]), 0)
        return peaks, scales.reshape(logs.shape), shift

    with without_subnormals():
        peaks, scales, shift = map_blocks(of_block, problem.points, problem.table_cost(families[0]) // 4)
    return _Rows(problem.points, peaks, scales, shift, problem.shares)


def _grid(problem: Problem, families: tuple[PUCopula, ...], masses: Array, rows: _Rows) -> Grid:
    """Bins of equal width in the normal score, which resolves both tails."""
    bins = 256 if max(problem.shape) <= 16 else 512
    ends = Prob.of(jnp.stack([rows.points.p.min(1), rows.points.p.max(1)])[..., None])
    low, high = clip(normal_quantile(ends), -_LARGEST_SCORE, _LARGEST_SCORE)
    scores = clip(normal_quantile(rows.points), low, high)
    across, along = minimum((scores - low) * (bins / (high - low)), bins - 1).astype(jnp.int32)
    place, zeros = across * bins + along, jnp.zeros(bins**2, jnp.int32)
    # Whole numbers add up to the same in any order, which floats on a GPU do not.
    counts = zeros.at[place].add(jnp.ceil(rows.shares * 2**30).astype(jnp.int32))
    shares = (counts / counts.sum()).astype(float).reshape(bins, bins)
    # One row stands for each bin: a tail may need an integral at each point, and ties lie off the centre.
    member = zeros.at[place].max(jnp.arange(len(place), dtype=jnp.int32))
    first, second = scores[:, member].reshape(2, bins, bins) * shares
    totals = maximum(jnp.stack([shares.sum(1), shares.sum(0)]), float_info().tiny)
    centres = normal_tails(jnp.stack([first.sum(1), second.sum(0)]) / totals)
    cells = jnp.stack(
        [normalise(basis.log_cells(family, problem.shape, centres), 1)[1] for family in families]
    )
    return Grid(
        masses,
        cells[:, 0, : problem.shape[0]],
        cells[:, 1, : problem.shape[1]],
        rows.scales[..., member].reshape(len(families), -1, bins, bins),
        shares,
    )


def factored(problem: Problem, families: tuple[PUCopula, ...], blocks: list[basis.Block]) -> Factored:
    """The densities of a problem that `suits`."""
    masses = jnp.stack([block.mass.p * outer(problem.margins(block)) for block in blocks])
    rows = _kept_rows(problem, families)
    return Factored(families, rows, _grid(problem, families, masses, rows))
