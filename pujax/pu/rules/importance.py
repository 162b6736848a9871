"""Importance sampling of a copula in boxes, at one point.

The integral is a sum of *parts*: one for each box, or for 1 − C one for each box and axis that may be
exceeded (Owen, Maximov and Chertkov 2019). A part has several scrambled *copies* of one Sobol sequence, and
a *run* is a few more points in each. Half of the points follow the copula and half the part's proposal, and
the balance heuristic weighs them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Axis
from pujax.core.pieces import Patches
from pujax.generic.cells import relative_position
from pujax.generic.copula import Copula
from pujax.numerics.elementary import log1mexp
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random import sobol
from pujax.numerics.ratios import log_add
from pujax.numerics.scaled import LOG_ZERO
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.autodiff import tangent_of
from pujax.numerics.xla.rows import materialise
from pujax.pu.intervals import ordered
from pujax.pu.kernels import Kernel
from pujax.pu.rules import proposals
from pujax.pu.rules.effort import wants_complement

COPIES, RUN_LENGTH = 8, 4
_POINTS_FOR_MOMENTS = 2**11
_MOST_PARTS_BY_AXIS = 512


class Parts(NamedTuple):
    """Each part's box, and for a cdf its own axis and all those that share its box, as masks (parts, dim)."""

    box: Array
    axis: Array | None
    sharers: Array | None
    moments: proposals.Moments | None


class Sums(NamedTuple):
    """For each run or part: its copies' sums in units of exp(shift), and what a better proposal needs.

    That is the sum of the squared terms, and those of the terms times the scores' first and second powers.
    """

    shift: Array
    values: Array
    squares: Array
    first: Array
    second: Array

    def at_shift(self, shift: Array) -> "Sums":
        scale = jnp.exp(self.shift - shift)[:, None]
        return Sums(
            shift,
            self.values * scale,
            self.squares * scale[:, 0] ** 2,
            self.first * scale,
            self.second * scale[..., None],
        )


def fixed_points(dim: int, count: int) -> Prob:
    return sobol.points(jax.random.key(0), dim, jnp.uint32(0), count)


def precision(copula: Copula, axes: np.ndarray | bool = True) -> Array:
    draws = copula.from_uniforms(fixed_points(copula.n_uniforms, _POINTS_FOR_MOMENTS))
    return proposals.precision_of(draws.interior()[:, None], axes)


def _exceeding(log_cdf: Array) -> Array:
    return log1mexp(minimum(log_cdf, -float_info().tiny))


def make_parts(kernel: Kernel, patches: Patches, precisions: list[Array], u: Prob) -> Parts:
    kernel, boxes, u = jax.lax.stop_gradient((kernel, patches.boxes, u))
    box = jnp.arange(len(boxes.weights))
    if not precisions:
        return Parts(box, None, None, None)
    table, complement = proposals.tabulate(kernel, boxes, u), wants_complement(kernel, u)
    if complement is None:
        return Parts(box, None, None, proposals.propose(table, precisions))
    beyond, each = _exceeding(table.logs), parts_per_box(kernel, patches)
    chances = jax.nn.logsumexp(beyond - table.scores[0] ** 2 / 2, -1, table.spacing)
    axis = jax.lax.top_k(chances, each)[1][..., None] == jnp.arange(kernel.dim)
    box, sharers, axis = box.repeat(each), axis.any(1).repeat(each, 0), axis.reshape(-1, kernel.dim)
    table, prior = jax.tree.map(lambda x: x[box], (table, precisions[0]))
    logs = jnp.where(complement, jnp.where(axis[..., None], beyond[box], 0.0), table.logs)
    return Parts(box, axis, sharers, proposals.propose(table._replace(logs=logs), [prior]))


def parts_per_box(kernel: Kernel, patches: Patches) -> int:
    return max(1, min(kernel.dim, _MOST_PARTS_BY_AXIS // len(patches.boxes.weights)))


def uniforms(rows: int, part: Array, run: Array) -> Prob:
    """Points (rows, runs, copies · length), scrambled anew for each part and copy.

    Mere shifts would leave each copy's error with few likely values, so that all could agree by chance.
    """
    index = run[:, None, None] * RUN_LENGTH + jnp.arange(RUN_LENGTH)
    copy = (part[:, None] * COPIES + jnp.arange(COPIES))[..., None]
    return sobol.in_copies(rows, copy, index).map(lambda x: x.reshape(rows, len(run), -1))


def _in_cells(partition: Axis, _: bool, start: Prob, end: Prob, y: Prob) -> tuple[Array, Prob, Array]:
    """The latents at `y`. A point moves with its cell, so `y` and a weight of 1 carry the edges' gradient."""
    latent = partition.latent(start.towards(end, y).interior())
    if not partition.discrete:
        return latent, y, jnp.zeros(y.shape)
    lower, upper = (relative_position(start, end, partition.edge(latent + k))[0] for k in (0, 1))
    lower, upper = (
        Prob.where(x.p <= 0, Prob.of(0.0), Prob.where(x.q <= 0, Prob.of(1.0), x))
        for x in ordered(lower, upper)
    )
    place, width = relative_position(lower, upper, y)
    moved = lower.towards(upper, jax.lax.stop_gradient(place.map(lambda x: clip(x, 0.0, 1.0))))
    return latent, jax.tree.map(lambda y, moved: y + tangent_of(moved), y, moved), tangent_of(jnp.log(width))


def run_sums(kernel: Kernel, patches: Patches, parts: Parts, w: Prob, u: Prob) -> Sums:
    """The sums over uniforms `w`, where `parts` has an entry for each run."""
    box, proposal, smooth = parts.box, parts.moments and parts.moments.proposal(), patches.copula.has_density
    source = patches.held() if smooth else patches
    y = source.evaluate(
        lambda copula, w: copula.from_uniforms(w), box, w[: patches.copula.n_uniforms]
    ).interior()
    if proposal is not None:
        scores = proposal.scores(w[: kernel.dim].logit())
        y = materialise(Prob.concatenate([y, normal_tails(scores).interior()], -1))
        scores = materialise(jnp.concatenate([normal_quantile(y[..., : w.shape[-1]]), scores], -1))
        log_proposal = proposal.logpdf(scores)
    start, end = (corner[:, box, None] for corner in patches.boxes[1:])
    latents, y, log_weights = materialise(kernel.map(_in_cells, start, end, y))
    factors, complement = materialise(kernel.factors(latents, u[:, None, None])), wants_complement(kernel, u)
    logs = kernel.combine(factors, complement) + log_weights.sum(0)
    if smooth:
        log_local = patches.evaluate(lambda copula, y: copula.block_logpdf(y), box, y)
        # A copula that proves singular at run time keeps its own draws alone.
        singular, own = jnp.isnan(log_local), jnp.arange(logs.shape[-1]) < w.shape[-1]
        log_local = maximum(jnp.where(singular, 0.0, log_local), LOG_ZERO)
        both = log_local if proposal is None else log_add(log_local, log_proposal)
        logs += jnp.where(singular, jnp.where(own, 0.0, LOG_ZERO), log_local - jax.lax.stop_gradient(both))
    if parts.axis is not None and parts.sharers is not None and complement is not None:
        beyond = jnp.where(complement, _exceeding(jax.lax.stop_gradient(factors.log)), 0.0)
        shares = jax.nn.log_softmax(beyond, 0, parts.sharers.T[..., None])
        logs += jnp.where(parts.axis.T[..., None], shares, 0.0).sum(0)
    shift = jax.lax.stop_gradient(maximum(logs.max(1), LOG_ZERO))
    terms = materialise(jnp.exp(logs - shift[:, None]) / RUN_LENGTH)
    held = jax.lax.stop_gradient(terms)
    centred = jnp.zeros((0, *logs.shape)) if proposal is None else scores - proposal.mean.T[..., None]
    return Sums(
        shift,
        terms.reshape(len(box), -1, COPIES, RUN_LENGTH).sum((1, 3)),
        (held**2).sum(1),
        (centred * held).sum(-1).T,
        jnp.einsum("jbc,kbc->bjk", centred * held, centred, precision="highest"),
    )
