"""Two quadrature rules on an interval of w, whose difference measures the error.

An interval is even in z = asinh(logit(w) / 3). The driver is sampled at Gauss nodes for the first rule and at
Lobatto nodes, which see the ends, for the second. On a continuous axis the kernel has the same nodes. On a
discrete one it is a staircase, so it has its own: the first cell, the last, and a Gauss rule for the sum over
those between. A matrix then gives each such cell the driver's mass in it.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre, polynomial

from pujax.core.axis import Axis
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import LOG_ZERO
from pujax.pu.intervals import cell_range
from pujax.pu.kernels import Kernel
from pujax.pu.rules.segment_plan import reach

ORDER = 9
# From this many cells on, the rule for a sum no longer depends on their number.
_MOST_TABULATED = 1024


def logit_range() -> tuple[float, float]:
    """Where integrals end. Towards 1 a derivative holds the latent's square, which must not overflow."""
    return -reach(), 0.62 * reach()


def stretch(w: Prob) -> Array:
    # Clipped before the logarithm, whose second derivative would overflow.
    low, high = logit_range()
    return jnp.arcsinh(Prob(maximum(w.p, math.exp(low)), maximum(w.q, math.exp(-high))).logit() / 3)


def unstretch(z: Array) -> Prob:
    return Prob.from_logit(3 * jnp.sinh(z))


class Basis(NamedTuple):
    """Both rules on (−1, 1), on the first axis."""

    nodes: np.ndarray
    weights: np.ndarray
    # The nodes' Lagrange polynomials, as (2, powers, nodes).
    lagrange: np.ndarray
    # Where a cdf is sampled, and the matrices that turn its values into its slopes at the nodes.
    cdf_nodes: np.ndarray
    slopes: np.ndarray


@cache
def basis() -> Basis:
    def gauss(n: int) -> np.ndarray:
        return legendre.leggauss(n)[0]

    def lobatto(n: int) -> np.ndarray:
        return np.r_[-1, legendre.Legendre.basis(n - 1).deriv().roots().real, 1]

    # Rules of one spacing would agree on an unresolved diagonal ridge, and two even ones on a central step.
    # The second has a spare node, which gets no weight.
    nodes = np.stack([gauss(ORDER), np.sort(np.r_[lobatto(ORDER - 1), 0])])
    lagrange = np.linalg.inv(polynomial.polyvander(nodes, ORDER - 1))
    # A singular cdf gives rules of one degree the same error, so the second takes fewer values.
    cdf_nodes, slopes = np.ones((2, ORDER + 1)), np.zeros((2, ORDER, ORDER + 1))
    for rule, n in enumerate((ORDER + 1, ORDER - 1)):
        cdf_nodes[rule, :n] = lobatto(n)
        of_cdf = polynomial.polyder(np.linalg.inv(polynomial.polyvander(lobatto(n), n - 1)))
        slopes[rule, :, :n] = polynomial.polyvander(nodes[rule], n - 2) @ of_cdf
    weights = 2 * np.linalg.inv(legendre.legvander(nodes, ORDER - 1))[:, 0]
    return Basis(nodes, weights, lagrange, cdf_nodes, slopes)


@cache
def _rules_for_sums() -> np.ndarray:
    """Places in (0, 1) and shares of the mean over m equal cells, as (2, m, rule, ORDER − 2).

    They are the discrete Chebyshev polynomials' Gauss rules, exact if there are no more cells than nodes.
    """
    size = ORDER - 2
    table = np.zeros((2, _MOST_TABULATED + 1, 2, size))
    for m in range(1, size + 1):
        table[0, m, :, :m], table[1, m, :, :m] = (np.arange(m) + 0.5) / m, 1 / m
    many = np.arange(size + 1, _MOST_TABULATED + 1)[:, None]
    for rule, n in enumerate((size, size - 1)):
        k, jacobi = np.arange(1, n), np.zeros((len(many), n, n))
        jacobi[:, k, k - 1] = k / 2 * np.sqrt((1 - (k / many) ** 2) / (4 * k**2 - 1))
        places, vectors = np.linalg.eigh(jacobi)
        table[:, size + 1 :, rule, :n] = 0.5 + places, vectors[:, 0] ** 2
    return table


def _integrals(low: Array, high: Array) -> Array:
    """The Lagrange polynomials' integrals (…, rule, panel, row, node) between ends (…, rule, panel, row)."""
    # A difference of powers, divided out so that a narrow cell keeps its digits.
    sums, power = [jnp.ones_like(low)], jnp.ones_like(low)
    for _ in range(1, ORDER):
        power = power * low
        sums.append(sums[-1] * high + power)
    table = jnp.asarray(basis().lagrange / np.arange(1, ORDER + 1)[:, None], float)
    means = jnp.einsum("...rpak,rkb->...rpab", jnp.stack(sums, -1), table, precision="highest")
    return (high - low)[..., None] * means


def _nodes(with_matrix: bool, partition: Axis, _: bool, ends: Prob, z: Array, w: Prob) -> tuple[Array, ...]:
    """The last fields of `Panels`, for `ends` (axes, tiles, panels + 1) and driver nodes `w`."""
    weights = jnp.asarray(basis().weights, float)[:, None]
    plain = weights[..., None] * jnp.eye(ORDER) if with_matrix else weights
    position = partition.position(w)
    if not partition.discrete:
        return (
            position,
            jnp.broadcast_to(plain, w.shape + (ORDER,) * with_matrix),
            jnp.zeros(z[..., 1:].shape, bool),
        )
    first, last = (
        x[:, :, None, :, None]
        for x in cell_range(partition, ends[..., :-1].interior(), ends[..., 1:].interior())
    )
    between = clip(last - first - 1, 0.0, 1 / float_info().eps)
    index = minimum(between[:, :, 0, :, 0], _MOST_TABULATED).astype(jnp.int32)
    places, shares = jnp.asarray(_rules_for_sums(), float)[:, index].swapaxes(-2, -3)
    inner = first + 0.5 + places * between
    inner = jnp.where(shares > 0, jnp.where(between > ORDER - 2, inner, jnp.round(inner)), first)
    ones = jnp.ones_like(inner[..., :1])
    cells = jnp.concatenate([first * ones, inner, (first + between + (last > first)) * ones], -1)
    counts = jnp.concatenate([ones, shares * between, (last > first) * ones], -1)

    row, (low, high) = jnp.arange(ORDER), (x[:, :, None, :, None] for x in (z[..., :-1], z[..., 1:]))
    at_end = jnp.stack(jnp.broadcast_arrays(row == 0, (row == ORDER - 1) | (last == first), cells)[:2]) | (
        counts == 0
    )
    edges = stretch(partition.edge(jnp.where(at_end, 0.5, jnp.stack([cells, cells + 1]))))
    edges = clip((2 * edges - low - high) / jnp.where(high > low, high - low, 1.0), -1.0, 1.0)
    matrix = counts[..., None] * _integrals(
        jnp.where(at_end[0], -1.0, edges[0]), jnp.where(at_end[1], 1.0, edges[1])
    )

    # Dense cells are as good as continuous. Where their widths differ too much for a sum's Gauss rule, that
    # stands in until the panel is split, which the second rule forces by disagreeing.
    steps = jnp.diff(position[:, :, 1:], axis=-1) / jnp.asarray(np.diff(basis().nodes[1]) / 2, float)
    dense = ~(steps < (1024 if float_info().bits == 64 else 128)).any(-1, keepdims=True)
    uneven = ~(jnp.abs(matrix.sum((-1, -2)) - 2) < 0.02).all(2, keepdims=True)[..., None] & ~dense
    stand_in = plain * jnp.where(uneven & (jnp.arange(2) == 1)[:, None, None], 0.5, 1.0)[..., None]
    smooth = dense | uneven
    latents = jnp.where(smooth, partition.clip_cell(position - 0.5), cells)
    is_complete = (~smooth & (between <= ORDER - 2))[:, :, 0, :, 0]
    return latents, jnp.where(smooth[..., None], stand_in, matrix), is_complete


def highest(logs: Array, axis: int) -> Array:
    """A bound on a concave logarithm sampled at the first rule's nodes: where neighbouring secants meet."""
    logs = jnp.moveaxis(logs, axis, 0)
    gaps = jnp.asarray(np.diff(basis().nodes[0]), float).reshape(-1, *[1] * (logs.ndim - 1))
    slopes = jnp.diff(logs, axis=0) / gaps
    left, own, right = slopes[:-2], slopes[1:-1], slopes[2:]
    # A logarithm that stands for zero says nothing about the shape.
    peaked = (left > own) & (own > right) & (minimum(logs[:-3], logs[3:]) > LOG_ZERO * 1e-10)
    tops = logs[1:-2] + left * gaps[1:-1] * ((own - right) / (left - right))
    return maximum(logs.max(0), jnp.where(peaked, tops, -jnp.inf).max(0))


class Panels(NamedTuple):
    """Arrays have the axes (dim, tiles, rule, panels, node). `weights` may have one more, as a matrix."""

    w: Prob
    # dw / dx, for x in (−1, 1) across the panel.
    slopes: Array
    cdf_points: Prob
    latents: Array
    weights: Array
    # Whether a panel (dim, tiles, panels) has a node for every cell.
    is_complete: Array


def make_panels(kernel: Kernel, ends: Prob, z: Array) -> Panels:
    """The rules between `ends` (dim, tiles, panels + 1), whose stretched values are `z`."""
    low, high = z[:, :, None, :-1, None], z[:, :, None, 1:, None]

    def place(nodes: np.ndarray) -> Array:
        return (low + high + (high - low) * jnp.asarray(nodes, float)[:, None]) / 2

    at, node = place(basis().nodes), basis().cdf_nodes[:, None]
    w, points = unstretch(at), unstretch(place(basis().cdf_nodes))
    points = Prob.where(
        node == -1, ends[:, :, None, :-1, None], Prob.where(node == 1, ends[:, :, None, 1:, None], points)
    )
    with_matrix = any(kernel.describe(lambda partition: partition.discrete))
    of_kernel = kernel.map(partial(_nodes, with_matrix), ends, z, w)
    return Panels(w, 1.5 * w.p * w.q * jnp.cosh(at) * (high - low), points, *of_kernel)
