"""Quantile functions of a fixed family with one parameter, tabulated in both at first use.

NumPy solves for the quantile on a coarse Chebyshev grid, which interpolates to a table of polynomials
for JAX to look up. So a draw costs one uniform and no loop, even if the parameter changes with each.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from pujax.numerics.elementary import as_float, polynomial
from pujax.numerics.probability import Prob
from pujax.numerics.tables.octaves import Octaves, chebyshev_offsets, depth_cells, locate_tail, look_up

_DEPTHS = (0.68, 710.0)
Curve = Callable[[np.ndarray], np.ndarray]


def solve_upper_tail(
    energy: Curve, reach: Curve, start: np.ndarray, log_mass: np.ndarray, steps: int = 4
) -> np.ndarray:
    """The x beyond which exp(−energy) has the mass exp(`log_mass`), by Halley's method from a fair start."""
    x = start
    for _ in range(steps):
        ratio, level = mills_ratio(energy, reach, x), energy(x)
        excess, slope = np.log(ratio) - level - log_mass, (energy(x + 1e-5) - level) / 1e-5
        x = x + excess * ratio / (1 + excess * (1 - ratio * slope) / 2)
    return x


def mills_ratio(energy: Curve, reach: Curve, x: np.ndarray) -> np.ndarray:
    """The mass of exp(−energy) beyond x, over its value at x. It has died out `reach(x)` further on."""
    nodes, weights = legendre.leggauss(44)
    half = reach(x) / 2
    return np.tensordot(weights, np.exp(energy(x) - energy(x + np.multiply.outer(nodes + 1, half))), 1) * half


def monomials(x: np.ndarray, y: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
    """The columns xⁱ yʲ for j < lengths[i]."""
    return np.stack([(x**i * y**j).ravel() for i, length in enumerate(lengths) for j in range(length)], 1)


def sum_over_y(coefficients: Sequence[Any], y: Array, lengths: Sequence[int]) -> list[Array]:
    """The coefficients of xⁱ at this y, from those of `monomials`."""
    ends = np.cumsum(lengths)
    return [polynomial(coefficients[end - size : end], y) for end, size in zip(ends, lengths, strict=True)]


def _nodes(ends: tuple[float, float], count: int) -> np.ndarray:
    return ends[0] * (ends[1] / ends[0]) ** ((chebyshev.chebpts1(count) + 1) / 2)


def chebyshev_interpolation(count: int, x: np.ndarray) -> np.ndarray:
    """The matrix that carries values at `count` Chebyshev points to the points `x` in [0, 1]."""
    at_nodes = chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)
    return chebyshev.chebvander(2 * x.ravel() - 1, count - 1) @ np.linalg.inv(at_nodes)


def _interpolation(ends: tuple[float, float], count: int, x: np.ndarray) -> np.ndarray:
    """The matrix that carries values at `_nodes` to the points `x`."""
    return chebyshev_interpolation(count, np.log(x / ends[0]) / math.log(ends[1] / ends[0]))


DEPTH_NODES = _nodes(_DEPTHS, 56)


def from_depth_nodes(depths: np.ndarray) -> np.ndarray:
    """The matrix that carries a quantile's values at `DEPTH_NODES` to the flattened `depths`."""
    return _interpolation(_DEPTHS, len(DEPTH_NODES), depths)


@dataclass(frozen=True)
class Surface:
    """A quantile that is smooth in the logs of its parameter and of the depth −log min(p, 1 − p).

    `solve(depths, parameters)` broadcasts, and stacks the lower tail's values on the upper tail's. It is
    called once, for `nodes` parameters across `cells`.
    """

    solve: Callable[[np.ndarray, np.ndarray], np.ndarray]
    cells: Octaves
    nodes: int

    @cached_property
    def _ends(self) -> tuple[float, float]:
        edges = self.cells.points(np.array([0.0, 1.0]))
        return edges[0, 0], edges[-1, 1]

    @cached_property
    def _at_nodes(self) -> np.ndarray:
        return self.solve(DEPTH_NODES[:, None], _nodes(self._ends, self.nodes))

    def values(self, depths: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Both tails' values, of shape (2, *depths.shape, *parameters.shape)."""
        along = from_depth_nodes(depths)
        across = _interpolation(self._ends, self.nodes, parameters)
        return (along @ self._at_nodes @ across.T).reshape(2, *depths.shape, *parameters.shape)

    def __call__(self, parameter: Array, y: Prob) -> Array:
        depths = depth_cells(3)
        lengths = tuple(range(7 if parameter.dtype == jnp.float64 else 5, 0, -1))
        table = as_float(_table(self, depths, lengths))
        layer, across = self.cells.locate(parameter)
        row, along = locate_tail(depths, y)
        if parameter.ndim == 0:
            # A look-up takes as long as a dozen multiplications, so sum over one parameter's powers first.
            summed = jnp.stack(sum_over_y(list(table[layer].T), across - 0.5, lengths), 1)
            return polynomial(look_up(summed, row), along - 0.5)
        entries = look_up(table.reshape(-1, sum(lengths)), layer * (2 * depths.size) + row)
        return polynomial(sum_over_y(entries, across - 0.5, lengths), along - 0.5)


@cache
def _table(surface: Surface, depths: Octaves, lengths: tuple[int, ...]) -> np.ndarray:
    """Coefficients of shape (parameter cells, 2 × depth cells, monomials)."""
    offsets = chebyshev_offsets(len(lengths))
    values = surface.values(depths.points(offsets), surface.cells.points(offsets)).transpose(3, 0, 1, 2, 4)
    basis = monomials(offsets[:, None] - 0.5, offsets - 0.5, lengths)
    return values.reshape(surface.cells.size, 2 * depths.size, -1) @ np.linalg.pinv(basis).T
