"""A weighted table of events that stands for a joint law, far into each column's tails."""

import contextlib
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.model import UnsupportedError, compiled, in_working_precision, walk
from pujax.drivers.cell_draws import MayResample
from pujax.drivers.empirical import Empirical
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.elementary import without_subnormals
from pujax.numerics.linalg import product
from pujax.numerics.probability import Prob
from pujax.numerics.random import sobol
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.compiling import is_outermost
from pujax.risk.joint import StackedJoint

# The table is made of independent parts, whose spread gives its error.
PARTS = 8
_PART_SIZE = 2**15
_BIASED = (
    "So many events are drawn from a table, and jump between its rows as the copula changes, so a gradient "
    "in the copula would be biased. Differentiate in the margins, or take finite differences."
)


class EventTable(NamedTuple):
    """`losses` (dim, rows), and `weights` that add up to 1. Each of the `PARTS` is a run of rows."""

    losses: Array
    weights: Array


def event_table(joint: StackedJoint, key: Array, count: Array) -> EventTable:
    """By importance sampling, down to events that come once in 1e9 periods of `count` events."""
    copula, depth = forbid_gradient(joint.copula, _BIASED), jnp.log(1e9 * count)
    has_floor = joint.margins.map(lambda margin, _: jnp.isfinite(margin.support[0]), np.zeros(joint.dim))
    ends = jnp.stack([jnp.where(has_floor.all(), -3.0, -depth), depth])
    is_uniform = not any(isinstance(part, Empirical) for _, part in walk(copula))
    # So far out, some conditional laws have no digits left in float32.
    with jax.enable_x64(True) if is_outermost() else contextlib.nullcontext():
        try:
            draws = _given_each_axis(copula, key, ends) if is_uniform else _stretched(copula, key, depth)
        except UnsupportedError:
            draws = _stretched(copula, key, depth)
    return _table(joint, *in_working_precision(draws), is_uniform)


def _given_each_axis(copula: Copula, key: Array, ends: Array) -> tuple[Prob, Array]:
    """Draws (dim, PARTS, size) and their weights, for given levels with logits out to the two `ends`."""
    pooling: list[Any] = [part for _, part in walk(copula) if isinstance(part, MayResample)]
    if any(part.resamples((axis,)) for part in pooling for axis in range(part.dim)):
        raise UnsupportedError("Conditional draws that come from a pool do not reach the far tails.")
    draws = []
    for axis in range(copula.dim):
        # With the given axis first, all axes share one program.
        turned = copula.marginal([*range(axis, copula.dim), *range(axis)]) if axis else copula
        draws.append(_given_first(turned, key, ends, axis))
    return _pooled(draws, ends)


def _logit_density(u: Prob, low: Array, high: Array) -> Array:
    """The density of levels whose logits are uniform between `low` and `high`."""
    return jnp.where(u.logit() > low, 1 / (u.p * u.q * (high - low)), 0.0)


@compiled
def _given_first(copula: Copula, key: Array, ends: Array, axis: int) -> Prob:
    """Draws (dim, PARTS, size) given the first axis, which is then rolled to `axis`.

    Half of its levels are evenly spaced, and half have evenly spaced logits.
    """
    offset_key, draw_key = random.split(random.fold_in(key, axis))
    size = _PART_SIZE // 2 // copula.dim
    offsets, strata = random.uniform(offset_key, (PARTS, size)), jnp.arange(size)
    even = Prob((strata + offsets.p) / size, (strata[::-1] + offsets.q) / size)
    u = Prob.concatenate([even, Prob.from_logit(ends[0] * even.q + ends[1] * even.p)], 1).map(jnp.ravel)[None]
    with without_subnormals():
        u = copula.draw_given(draw_key, (0,), u) if copula.dim > 1 else u
    return u.interior().map(lambda half: jnp.roll(half, axis, 0).reshape(copula.dim, PARTS, -1))


@compiled
def _pooled(draws: list[Prob], ends: Array) -> tuple[Prob, Array]:
    """Each draw is weighted by the density of all proposals together, so it serves every axis."""
    u = Prob.concatenate(draws, -1)
    return u, 1 / (1 + _logit_density(u, *ends).mean(0))


@compiled
def _stretched(copula: Copula, key: Array, depth: Array) -> tuple[Prob, Array]:
    """For a copula that cannot be given each axis: half the draws go into the tails along one line each.

    The lines, in the normal scores of the sampler's uniforms, are the axes and each column's regression.
    """
    # Fewer of these draws reach a column's tail, so more are taken where memory allows.
    size = _PART_SIZE * (4 if copula.dim <= 25 else 1)

    def part(own: Array) -> tuple[Prob, Array]:
        w = sobol.points(own, 1 + copula.n_uniforms, 0, size)
        z = normal_quantile(w[1:])
        slopes = product(normal_quantile(draws(w[1:, :4096])), z[:, :4096].T)
        lines = jnp.vstack([slopes / jnp.linalg.norm(slopes, axis=1, keepdims=True), jnp.eye(len(z))])
        # Successive Sobol points are dependent, so each line takes a run of them.
        line = lines[np.arange(size // 2) * len(lines) // (size // 2)].T
        far = normal_quantile(Prob.from_logit(depth * (w.p - w.q)[0, size // 2 :]))
        z = z.at[:, size // 2 :].add(line * (far - (line * z[:, size // 2 :]).sum(0)))
        density = _logit_density(normal_tails(product(lines, z)).interior(), -depth, depth)
        return draws(normal_tails(z).interior()), 1 / (1 + density.mean(0))

    def draws(w: Prob) -> Prob:
        with without_subnormals():
            return copula.from_uniforms(w).interior()

    u, weights = jax.lax.map(part, random.fold_in(key, np.arange(PARTS)))
    return u.map(lambda half: half.swapaxes(0, 1)), weights


@partial(compiled, static_argnums=3)
def _table(joint: StackedJoint, u: Prob, weights: Array, is_uniform: bool) -> EventTable:
    weights /= weights.sum(-1, keepdims=True)
    if is_uniform:
        u = jax.lax.map(lambda column: jax.vmap(_weighted_ranks)(column, weights), u)
    return EventTable(joint.losses(u.map(lambda half: half.reshape(joint.dim, -1))), weights.ravel() / PARTS)


def _weighted_ranks(u: Prob, weights: Array) -> Prob:
    """Levels in the order of `u` that are uniform under the weights, so no margin has a sampling error."""
    order = jnp.argsort(u.logit())
    own = weights[order]
    levels = Prob(jnp.cumsum(own) - own / 2, jax.lax.cumsum(own, reverse=True) - own / 2)
    return levels.map(lambda half: jnp.zeros_like(half).at[order].set(half))
