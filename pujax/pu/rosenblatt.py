"""The Rosenblatt transform and its inverse under an independent base, as one loop over the axes.

The copula is then a mixture of products. Each axis passed multiplies a component's weight by its density
there, and the next axis's conditional cdf is the weighted mean of the components' cdfs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Atoms, Boxes, Grid, LowRankGrid, Piece, Segments
from pujax.generic.conditionals import conditional_level, conditional_quantile
from pujax.generic.pair_grids import padded_edges, padded_factors
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, total, weighted_sum
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import add_rows
from pujax.pu.intervals import log_interval_mean
from pujax.pu.kernels import Kernel
from pujax.pu.rules.segments import segments_term
from pujax.pu.sampling import latents_of_draws

_SEGMENT_COST = 256


def _on_axis(kernel: Kernel, axis: Array, function: Callable[[Axis], Array]) -> Array:
    """`function` of the partition of a traced axis."""
    places = np.zeros((kernel.dim, 2), np.int32)
    for number, group in enumerate(kernel.groups):
        places[list(group.axes)] = [(number, slot) for slot in range(len(group.axes))]
    number, slot = jnp.asarray(places)[axis]

    def branch(partition: Axis, stacked: bool) -> Array:
        return function(jax.tree.map(lambda leaf: leaf[slot], partition) if stacked else partition)

    return jax.lax.switch(
        number, [partial(branch, group.partition, group.stacked) for group in kernel.groups]
    )


class _Components(NamedTuple):
    """`log_factor(axis, given, x)` is each one's log-density at x if `given`, or its log-cdf: (count, n)."""

    weights: Array
    log_factor: Callable[[Array, bool, Prob], Array]


def _components(kernel: Kernel, piece: Piece) -> _Components:
    def intervals(start: Prob, end: Prob, axis: Array, given: bool, x: Prob) -> Array:
        ends = start[axis][:, None], end[axis][:, None]
        return _on_axis(kernel, axis, lambda partition: log_interval_mean(partition, given, *ends, x[None]))

    if isinstance(piece, Boxes):
        return _Components(piece.weights, partial(intervals, piece.start, piece.end))
    if isinstance(piece, Atoms):
        latents = latents_of_draws(kernel, piece.points)

        def at_atoms(axis: Array, given: bool, x: Prob) -> Array:
            at = latents[axis][:, None], x[None]
            return _on_axis(
                kernel, axis, lambda one: one.log_component(*at) if given else one.component_tails(*at).lower
            )

        return _Components(piece.weights, at_atoms)
    assert isinstance(piece, Grid | LowRankGrid)
    edges = padded_edges(piece)
    cells = partial(intervals, edges[:, :-1], edges[:, 1:])
    if isinstance(piece, Grid):
        index = jnp.indices(piece.masses.shape).reshape(kernel.dim, -1)
        return _Components(piece.masses.ravel(), lambda axis, *rest: cells(axis, *rest)[index[axis]])
    factors = padded_factors(piece)[..., None]
    return _Components(
        piece.weights, lambda axis, *rest: weighted_sum(cells(axis, *rest), factors[axis], 1).log()
    )


class _Step(Kernel):
    """For points repeated three times: the densities before `axis`, times its cdf, its density and 1."""

    axis: Array

    def __init__(self, kernel: Kernel, axis: Array) -> None:
        self.groups, self.base, self.given, self.shared = kernel.groups, None, kernel.given, kernel.shared
        self.axis = axis

    @property
    def splits(self) -> bool:
        return False

    def at_pairs(self, s: Array, u: Prob) -> Array:
        n = u.shape[-1] // 3
        s, u = s[..., :n], u[:, None, :n]
        densities = self.factors(s, u).log
        before = add_rows(jnp.where(jnp.arange(self.dim)[:, None, None] < self.axis, densities, 0.0))
        cdf = _on_axis(
            self, self.axis, lambda partition: partition.component_tails(s[self.axis], u[self.axis]).lower
        )
        return jnp.concatenate([before + cdf, before + densities[self.axis], before], -1)


def _set_row(u: Prob, axis: Array, x: Prob) -> Prob:
    return jax.tree.map(lambda rows, row: rows.at[axis].set(row), u, x)


def transform(kernel: Kernel, pieces: list[Piece], points: Prob, *, inverse: bool) -> Prob:
    """`kernel` has every axis given, and no piece is a patch."""
    segments = [piece for piece in pieces if isinstance(piece, Segments)]
    mixtures = [_components(kernel, piece) for piece in pieces if not isinstance(piece, Segments)]

    def law(u: Prob, evidence: list[Array], axis: Array, x: Prob) -> tuple[Array, Array]:
        """The conditional cdf and density of `axis` at x."""
        sums = []
        for (weights, log_factor), logs in zip(mixtures, evidence, strict=True):
            terms = (logs + log_factor(axis, False, x), logs + log_factor(axis, True, x), logs)
            sums.append([weighted_sum(term, weights[:, None]) for term in terms])
        for piece in segments:
            repeated = _set_row(u, axis, x).map(lambda half: jnp.tile(half, 3))
            integrals = segments_term(_Step(kernel, axis), piece).at(repeated)
            sums.append([Scaled(*part) for part in zip(*(jnp.split(y, 3) for y in integrals), strict=True)])
        cdf, density, whole = (total(parts).log() for parts in zip(*sums, strict=True))
        return conditional_level(cdf, whole, x), jnp.exp(density - whole)

    def absorb(evidence: list[Array], axis: Array, x: Prob) -> list[Array]:
        return [logs + part.log_factor(axis, True, x) for part, logs in zip(mixtures, evidence, strict=True)]

    def block(points: Prob) -> Prob:
        def step(state: tuple[Prob, list[Array]], axis: Array) -> tuple[tuple[Prob, list[Array]], Prob]:
            u = state[0]
            evidence = absorb(state[1], axis - 1, u[axis - 1])
            if not inverse:
                return (u, evidence), Prob.of(law(u, evidence, axis, u[axis])[0])

            def cdf(x: Prob) -> Array:
                # The density is the slope, which spares differentiating the incomplete functions.
                fixed = jax.lax.stop_gradient(x)
                value, slope = law(u, evidence, axis, fixed)
                return value + minimum(slope, float_info().max) * x.minus(fixed)

            x = conditional_quantile(cdf, points[axis])
            return (_set_row(u, axis, x), evidence), x

        start = [jnp.zeros((len(part.weights), points.shape[1])) for part in mixtures]
        later = jax.lax.scan(jax.checkpoint(step), (points, start), jnp.arange(1, kernel.dim))[1]
        return Prob.concatenate([points[:1], later])

    cost = sum(4 * len(part.weights) for part in mixtures) + _SEGMENT_COST * kernel.dim * len(segments)
    return map_blocks(block, points, max(cost, kernel.point_cost))
