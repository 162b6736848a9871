"""A matrix of B-splines in the plane as a table of polynomials, one for each square between the knots.

A conditional cdf or quantile then costs a few look-ups, whatever the size of the matrix. Vines call little
else. The polynomials are in Bernstein's form, in which all terms are positive.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.parameters import constant
from pujax.generic.copula import Copula
from pujax.generic.partition import Partition
from pujax.numerics import host_splines
from pujax.numerics.elementary import exp, log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.newton import solve_rising
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.fusion import once
from pujax.numerics.xla.sizes import power_above
from pujax.partitions.binomial import Binomial
from pujax.partitions.bspline import BSpline

_MOST_DEGREE = 7
# Tables are padded to this many intervals or more, so that matrices of many sizes share their programs.
_LEAST_INTERVALS = 16


def spline_degree(partition: Partition) -> int | None:
    """The degree of a B-spline or binomial partition, if it is low enough for a table."""
    if type(partition) not in (BSpline, Binomial):
        return None
    degree = getattr(partition, "degree", (partition.cells or 0) - 1)
    return degree if degree <= _MOST_DEGREE else None


def _bernstein(degree: int, y: Any, rest: Any) -> list[Any]:
    return [math.comb(degree, k) * y**k * rest ** (degree - k) for k in range(degree + 1)]


@functools.cache
def _coefficients(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the densities (interval, power, cell), and of the cdfs from either end (2, …)."""
    count, y = cells - degree, (np.arange(degree + 1) + 0.5) / (degree + 1)
    values = host_splines.densities(cells, degree, (np.arange(count)[:, None] + y) / count).mT
    densities = np.linalg.solve(np.stack(_bernstein(degree, y, 1 - y), 1), values)
    densities[densities < 1e-10] = 0.0
    running = np.cumsum(np.r_[np.zeros((1, cells)), densities.reshape(-1, cells)], 0) / count / (degree + 1)
    cdfs = running[(degree + 1) * np.arange(count)[:, None] + np.arange(degree + 2)]
    spare = ((0, power_above(max(count, _LEAST_INTERVALS)) - count), (0, 0), (0, 0))
    cdfs = np.pad(cdfs, spare, constant_values=1.0)
    # The splines are their own mirror image.
    return np.pad(densities, spare), np.stack([cdfs, cdfs[..., ::-1]])


def _locate(x: Prob, count: Array, degree: int) -> tuple[Array, list[Array]]:
    """The interval of each point, and its Bernstein polynomials there."""
    index = jax.lax.stop_gradient(clip(jnp.ceil(x.p * count) - 1, 0, count - 1))
    y = x.p * count - index
    return index.astype(jnp.int32), _bernstein(degree, y, jnp.where(index < count - 1, 1 - y, x.q * count))


def _dot(weights: list[Array], values: list[Array]) -> Array:
    return functools.reduce(jnp.add, [weight * value for weight, value in zip(weights, values, strict=True)])


def _in_second(table: Array, row: Array, column: Array, first: list[Array], powers: int) -> list[Array]:
    """The coefficients in the second axis, from a table (rows, columns, power, power)."""
    *_, columns, height, width = table.shape
    flat, start = table.ravel(), (row * columns + column) * (height * width)

    def entry(offset: int) -> Array:
        return flat.at[start + offset].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return [_dot(first, [entry(r * width + s) for r in range(height)]) for s in range(powers)]


class SplineTable(Copula):
    """`counts` are the numbers of intervals. `forward` holds the cdfs of axis 1 given axis 0."""

    counts: Array = constant()
    densities: Array = constant()
    forward: Array = constant()
    backward: Array = constant()
    dim = 2

    @staticmethod
    def of(p: Array, degrees: list[int]) -> "SplineTable":
        (f, cdfs_of_f), (g, cdfs_of_g) = map(_coefficients, p.shape, degrees)
        contract = functools.partial(jnp.einsum, precision="highest")
        return SplineTable(
            np.subtract(p.shape, degrees),
            contract("kri,ij,lsj->klrs", f, p, g),
            contract("kri,ij,elsj->eklrs", f, p, cdfs_of_g),
            contract("krj,ij,elsi->eklrs", g, p, cdfs_of_f),
        )

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        if axes == (0, 1):
            return self
        return SplineTable(
            self.counts[::-1], self.densities.transpose(1, 0, 3, 2), self.backward, self.forward
        )

    def _locate(self, x: Prob, axis: int, extra_degree: int = 0) -> tuple[Array, list[Array]]:
        return _locate(x, self.counts[axis], self.densities.shape[2 + axis] - 1 + extra_degree)

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        assert all(given), "The matrix itself gives the cdf."
        (row, first), (column, second) = self._locate(u[0], 0), self._locate(u[1], 1)
        return log(once(_dot(second, _in_second(self.densities, row, column, first, len(second)))))

    def block_rosenblatt(self, u: Prob) -> Prob:
        row, first = self._locate(u[0], 0)

        def mass(x: Prob, row: Array) -> Array:
            column, second = self._locate(x, 1, 1)
            return once(_dot(second, _in_second(self.forward, row, column, first, len(second))))

        # Either side may be the small one, wherever the point lies.
        below, above = mass(u[1], row), mass(u[1].flip(), row + len(self.densities))
        tail = jnp.where(below < above, below, above)
        return Prob.stack([u[0], Prob(tail, 1 - tail).flip_where(below >= above)])

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        from_top, degree = w[1].p > 0.5, self.forward.shape[-1] - 1
        (row, first), target = self._locate(w[0], 0), w[1].flip_where(from_top).p
        row, column = row + from_top * len(self.densities), jnp.zeros_like(row)
        for bit in reversed(range(self.densities.shape[1].bit_length() - 1)):
            reached = _in_second(self.forward, row, column + 2**bit, first, 1)[0] < target
            column = once(jnp.where(reached, column + 2.0**bit, column)).astype(jnp.int32)
        cdf = _in_second(self.forward, row, column, first, degree + 1)
        rises, wanted = [one - cdf[0] for one in cdf], maximum(target - cdf[0], float_info().tiny)

        def excess(log_y: Array) -> Array:
            y = exp(log_y)
            return log(maximum(_dot(_bernstein(degree, y, 1 - y), rises) / wanted, float_info().tiny))

        # The rise is at most `degree` times as steep as its chord, which bounds the root from below.
        chord = minimum(log(wanted / maximum(rises[-1], float_info().tiny)), 0.0)
        y = exp(solve_rising(excess, chord, chord - math.log(degree) - 0.1, 0.1))
        tail = (column + minimum(y, 1.0)) / self.counts[1]
        return Prob.stack([w[0], Prob(tail, 1 - tail).flip_where(from_top)])
