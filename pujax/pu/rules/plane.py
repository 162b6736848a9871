"""Adaptive quadrature in two dimensions, for any copula in boxes and any base.

All points share a first grid. A point at which the two rules of `tiles` disagree then has its worst
rectangles quartered, round by round, so that the work follows its own peaks and ridges.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import tolerance
from pujax.core.pieces import Patches
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import LOG_ZERO, Scaled
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules.effort import each_point, from_complement, refine, tangent_of_sum
from pujax.pu.rules.panels import ORDER, logit_range, stretch
from pujax.pu.rules.tiles import box_range, integrate_tiles, make_tiles, peak_in

# Panels per axis of the first grid, over all boxes. A base must be evaluated on all of it at every point.
_PANELS, _PANELS_WITH_BASE = 16, 10
# The first grid is even up to this z, which is 2e-9 from the surface.
_EVEN_REACH = 2.6
_SPLITS_PER_ROUND, _ROUNDS = 8, 64


class _Rectangles(NamedTuple):
    """Flat lists. The ends (2, 2, count) are shares of the box's range of z, lower ends first."""

    box: Array
    ends: Array
    shift: Array
    value: Array
    log_error: Array


def _listed(box: Array, cuts: Array) -> tuple[Array, Array]:
    """The box and the ends of each rectangle of these tiles."""
    ends = [
        jnp.stack(jnp.broadcast_arrays(x[0, :, :, None], x[1, :, None]))
        for x in (cuts[..., :-1], cuts[..., 1:])
    ]
    return box.repeat((cuts.shape[-1] - 1) ** 2), jnp.stack(ends).reshape(2, 2, -1)


def _sum(patches: Patches, parts: _Rectangles, top: Array) -> Array:
    scales = jnp.exp(minimum(parts.shift - top, 0.4 * math.log(float_info().max)))
    return (patches.boxes.weights[parts.box] * scales * parts.value).sum()


def _total(patches: Patches, parts: _Rectangles) -> tuple[Scaled, Array]:
    """The sum, and each rectangle's log error in the sum's units."""
    log_weights = jnp.log(jax.lax.stop_gradient(patches.boxes.weights))[parts.box]
    top = maximum((parts.shift + log_weights).max(), LOG_ZERO)
    return Scaled(top, _sum(patches, parts, top)), parts.log_error + log_weights - top


def _result(
    kernel: Kernel, patches: Patches, parts: _Rectangles, u: Prob, more: Array | float = 0.0
) -> tuple[Any, Array]:
    """The integral with its error, and whether that is too large."""
    found, log_errors = _total(patches, parts)
    error = jnp.exp(minimum(log_errors, 50.0)).sum()
    return from_complement(
        kernel, patches, u, found._replace(value=found.value + more), error, tolerance(2, False) / 3
    )


def _split_worst(
    kernel: Kernel, patches: Patches, rough: Array, u: Prob, parts: _Rectangles, step: Array
) -> _Rectangles:
    worst = jax.lax.top_k(_total(patches, parts)[1], _SPLITS_PER_ROUND)[1]
    box, (low, high) = parts.box[worst], parts.ends[..., worst]
    start, end = (stretch(corner)[..., 0] for corner in jax.lax.stop_gradient(box_range(patches, box)))
    peak, inside, wide = peak_in(kernel, start + (end - start) * low, start + (end - start) * high, u)
    share = (peak - start) / (end - start)
    kinked = np.array(kernel.describe(lambda partition: partition.profile.kinked))[:, None]
    middle = jnp.where(
        inside & (kinked | (wide & (jnp.abs(2 * share - low - high) < 0.6 * (high - low)))),
        share,
        (low + high) / 2,
    )
    cuts = jnp.stack([low, middle, high], -1)
    new = _Rectangles(
        *_listed(box, cuts), *integrate_tiles(kernel, make_tiles(kernel, patches, box, cuts, rough)[0], u)
    )
    gone = {name: getattr(parts, name).at[worst].set(-jnp.inf) for name in ("shift", "log_error")}
    parts = parts._replace(**gone)
    parts, new = _doubted_beside(parts, new), _doubted_beside(new, parts)
    return jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, _place(parts, step), -1), parts, new
    )


def _place(parts: _Rectangles, step: Array) -> Array:
    """Where a round's rectangles start in the list."""
    return len(parts.box) - 4 * _SPLITS_PER_ROUND * (_ROUNDS - step)


def _doubted_beside(parts: _Rectangles, others: _Rectangles) -> _Rectangles:
    """A ridge that needed small rectangles may run on, unseen, through a large one beside them."""
    (low, high), (other_low, other_high) = parts.ends[..., None], others.ends[:, :, None]
    touch = (parts.box[:, None] == others.box) & (low <= other_high).all(0) & (other_low <= high).all(0)
    coarse = touch & ((high - low).prod(0) > 40 * (other_high - other_low).prod(0))
    doubt = jnp.where(coarse, others.shift - 2, -jnp.inf).max(1)
    return parts._replace(
        log_error=jnp.where(parts.shift > -jnp.inf, maximum(parts.log_error, doubt), -jnp.inf)
    )


def _refined(kernel: Kernel, patches: Patches, rough: Array, first: _Rectangles, u: Prob) -> Any:
    """The result at a point that the `first` grid does not resolve."""
    held = jax.lax.stop_gradient(kernel), patches.held()
    start, point = jax.lax.stop_gradient((first, u))
    parts, rounds = refine(
        partial(_split_worst, *held, rough, point),
        lambda parts: _result(*held, parts, point)[1],
        _with_room(start),
        _ROUNDS,
    )
    top = _total(held[1], parts)[0].shift

    def of_round(step: Array) -> Array:
        own = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, _place(parts, step), 4 * _SPLITS_PER_ROUND, -1), parts
        )
        cuts = jnp.stack([own.ends[0, :, ::4], own.ends[1, :, ::4], own.ends[1, :, 3::4]], -1)
        shift, value, _ = integrate_tiles(
            kernel, make_tiles(kernel, patches, own.box[::4], cuts, rough)[0], u
        )
        return _sum(
            held[1], own._replace(shift=jnp.where(own.shift > -jnp.inf, shift, -jnp.inf), value=value), top
        )

    parts = parts._replace(value=parts.value.at[: len(first.value)].set(first.value))
    return _result(kernel, patches, parts, u, tangent_of_sum(of_round, rounds))[0]


def _with_room(parts: _Rectangles) -> _Rectangles:
    def pad(x: Array, empty: float) -> Array:
        return jnp.pad(
            x, [(0, 0)] * (x.ndim - 1) + [(0, 4 * _SPLITS_PER_ROUND * _ROUNDS)], constant_values=empty
        )

    return _Rectangles(*map(pad, parts, (0, 0.0, -np.inf, 0.0, -np.inf)))


def term(kernel: Kernel, patches: Patches) -> Term:
    count = len(patches.boxes.weights)
    size = math.ceil((_PANELS if kernel.base is None else _PANELS_WITH_BASE) / math.sqrt(2 * count - 1))
    box = jnp.arange(count, dtype=jnp.int32)
    low, high = map(stretch, jax.lax.stop_gradient(box_range(patches, box)))
    start, end = (
        minimum(maximum(low, -_EVEN_REACH), (low + high) / 2),
        maximum(minimum(high, _EVEN_REACH), (low + high) / 2),
    )
    # Where there are enough panels, the outer two lie beyond that.
    steps = np.linspace(0, 1, size + 1) if size < 8 else np.r_[0, np.linspace(0, 1, size - 1), 1]
    even = start + (end - start) * jnp.asarray(np.clip(steps, 1e-3, 1 - 1e-3), float)
    cuts = (even - low) / jnp.where(high > low, high - low, 1.0)
    cuts = cuts.at[..., 0].set(0.0).at[..., -1].set(1.0)
    (tiles, rough), listed = make_tiles(kernel, patches, box, cuts, None), _listed(box, cuts)

    def first_pass(u: Prob) -> tuple[Any, ...]:
        found = integrate_tiles(kernel, tiles, u)
        return found, _result(kernel, patches, _Rectangles(*listed, *found), u)

    def improve(u: Prob, found: tuple[Array, Array, Array]) -> Any:
        return _refined(kernel, patches, rough, _Rectangles(*listed, *found), u)

    def at(u: Prob) -> tuple[Scaled, Array]:
        points = u.map(jnp.transpose)
        found, (result, too_rough) = jax.vmap(first_pass)(points)
        cost = 8 * _SPLITS_PER_ROUND * ORDER**2 * kernel.cost
        integral, error = each_point(improve, too_rough, result, (points, found), cost)
        peaks, ends = (
            jax.lax.stop_gradient(kernel).peaks(jax.lax.stop_gradient(u)).interior().logit(),
            logit_range(),
        )
        cut_off = ((peaks < ends[0] + 10) | (peaks > ends[1] - 10)) & np.array(kernel.given)[:, None]
        return integral, jnp.where(cut_off.any(0), jnp.inf, error)

    return Term.estimated(count * size**2 * ORDER * (2 if kernel.base is None else ORDER * kernel.cost), at)


RULES = [Rule(Patches, term, lambda kernel, _: kernel.dim == 2)]
