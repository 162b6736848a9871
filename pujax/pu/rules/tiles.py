"""The two rules of `panels` on rectangles: the driver's weights, and their sum with a point's kernel.

A *tile* is a rectangle of one box, cut into panels on both axes. Arrays on its nodes have the axes
(tiles, rule, panel, node, panel, node), and those on its rectangles (tiles, panel, panel).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.pieces import Patches
from pujax.families.fundamental import Independence
from pujax.generic.cells import just_inside, relative_position
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import LOG_ZERO
from pujax.numerics.xla.rows import materialise
from pujax.pu.intervals import ordered
from pujax.pu.kernels import Kernel
from pujax.pu.rules.effort import wants_complement
from pujax.pu.rules.panels import ORDER, Panels, basis, highest, make_panels, stretch, unstretch

# In standard deviations of the kernel. A wider rectangle that holds the peak is split in any case.
_WIDEST_AT_PEAK = 12.0
# In the logarithm. A node this far above the mean still shows that its rectangle must be split.
_TALLEST = 10.0
_RECTANGLE = (1, 3, 5)


class _Driver(NamedTuple):
    """The driver's density in each rectangle's own coordinates, in units of exp(shift)."""

    shift: Array
    density: Array
    logs: Array


class _Tiles(NamedTuple):
    """The weight of each pair of latents, in units of exp(shift). It is not always positive."""

    latents: Array
    weights: Array
    shift: Array
    z: Array
    is_complete: Array
    # The driver's log-density at the first rule's nodes; 0 where its cdf is used.
    logs: Array


def _pairs(table: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(table[0, ..., None, None], table[1, :, :, None, None]))


def _spread(of_rectangles: Array) -> Array:
    return of_rectangles[:, None, :, None, :, None]


def _normalised(logs: Array) -> tuple[Array, Array]:
    shift = jax.lax.stop_gradient(maximum(logs.max(_RECTANGLE), LOG_ZERO))
    return shift, jnp.exp(logs - _spread(shift))


def box_range(patches: Patches, box: Array) -> tuple[Prob, Prob]:
    """The lower and the upper corners (2, len(box), 1)."""
    return ordered(patches.boxes.start[:, box, None], patches.boxes.end[:, box, None])


def _local(patches: Patches, box: Array, w: Prob) -> tuple[Prob, Array]:
    """Nodes in their box's own unit square, and its signed widths."""
    start, end = (corner[:, box, None, None, None] for corner in patches.boxes[1:])
    empty = end.minus(start) == 0
    return relative_position(Prob.where(empty, Prob.of(0.0), start), Prob.where(empty, Prob.of(1.0), end), w)


def _by_density(patches: Patches, box: Array, panels: Panels) -> _Driver:
    y, width = _local(patches, box, panels.w)
    logs = patches.evaluate(lambda copula, y: copula.block_logpdf(y), box, just_inside(y).map(_pairs))
    slopes = jnp.log(maximum(panels.slopes / jnp.abs(width), float_info().tiny))
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf) + _pairs(slopes).sum(0)
    # No rectangle holds more than its narrower side. A node on a box's side may meet a far taller ridge.
    sides = _pairs(jax.lax.stop_gradient(slopes).max((2, 4), keepdims=True))
    logs = materialise(minimum(logs, sides.min(0) + _TALLEST))
    return _Driver(*_normalised(logs), jax.lax.stop_gradient(maximum(logs[:, 0], LOG_ZERO)))


def _by_cdf(patches: Patches, box: Array, panels: Panels, smooth: _Driver) -> _Driver:
    """The slopes of a polynomial through the cdf, which misses no mass however narrow or singular it is.

    Where rounding swamps a rectangle's mass, the `smooth` result stays.
    """
    y, width = _local(patches, box, panels.cdf_points)
    cdf = patches.evaluate(lambda copula, y: copula.block_cdf(y), box, just_inside(y).map(_pairs))
    cdf = materialise(jnp.where(_pairs(y.p <= 0).any(0), 0.0, cdf))
    level = jax.lax.stop_gradient(cdf.max(_RECTANGLE))
    cdf = cdf - cdf[:, :, :, :1]
    cdf = (cdf - cdf[..., :1]) * jnp.sign(width).prod(0)[..., None, None]
    mass, slopes = jax.lax.stop_gradient(cdf[:, 0, :, -1, :, -1]), jnp.asarray(basis().slopes, float)
    has_density = smooth.shift > LOG_ZERO / 2
    clear = mass > jnp.where(has_density, float_info().eps ** 0.6, 32 * float_info().eps) * level
    # Mass that the density does not explain is singular.
    clear |= (mass > 1e3 * float_info().eps * level) & (jnp.log(mass) > smooth.shift + 2)
    mass = jnp.where(clear, mass, 1.0)
    density = jnp.einsum("rai,trpiqj,rbj->trpaqb", slopes, cdf / _spread(mass), slopes, precision="highest")
    logs = jnp.where(_spread(clear)[:, 0], 0.0, smooth.logs)
    return _Driver(
        jnp.where(clear, jnp.log(mass), smooth.shift),
        jnp.where(_spread(clear), density, smooth.density),
        logs,
    )


def _misses_mass(patches: Patches, shift: Array, density: Array) -> Array:
    """Whether the first grid finds the copula too rough to be integrated by its density."""
    weights = jnp.asarray(basis().weights, float)
    masses = jnp.einsum("ra,trpaqb,rb->rtpq", weights, density, weights, precision="highest") * jnp.exp(shift)
    faults = jnp.abs(masses[0] - masses[1]).sum((1, 2)) + jnp.abs(masses[0].sum((1, 2)) - 1)
    return (~(faults < 1e-3) & (patches.boxes.weights > 0)).any()


def make_tiles(
    kernel: Kernel, patches: Patches, box: Array, cuts: Array, rough: Array | None
) -> tuple[_Tiles, Array]:
    """The boxes `box`, cut at the shares `cuts` (2, tiles, panels + 1), and whether the cdf was needed."""
    low, high = box_range(patches, box)
    z = stretch(low) * (1 - cuts) + stretch(high) * cuts
    panels = make_panels(kernel, Prob.where(cuts == 0, low, Prob.where(cuts == 1, high, unstretch(z))), z)
    size = cuts.shape[-1] - 1
    nothing = jnp.zeros((len(box), 2, size, ORDER, size, ORDER))
    found = _Driver(jnp.full((len(box), size, size), LOG_ZERO, float), nothing, nothing[:, 0])
    if patches.copula.has_density:
        found = _by_density(patches, box, panels)
    if rough is None:
        rough = _misses_mass(patches, *jax.lax.stop_gradient(found[:2]))
    if not isinstance(patches.copula, Independence):
        found = jax.lax.cond(rough, partial(_by_cdf, patches, box, panels), lambda same: same, found)
    (shift, density, logs), rows = found, panels.weights
    if rows.ndim == panels.latents.ndim:
        weights = density * _pairs(rows).prod(0)
    else:
        weights = jnp.einsum("trpai,trpiqj,trqbj->trpaqb", rows[0], density, rows[1], precision="highest")
    return _Tiles(panels.latents, weights, shift, jax.lax.stop_gradient(z), panels.is_complete, logs), rough


def integrate_tiles(kernel: Kernel, tiles: _Tiles, u: Prob) -> tuple[Array, Array, Array]:
    """Each rectangle's shift, value and log error at one point (2,), with no regard to its box's weight."""
    factors = materialise(kernel.factors(tiles.latents, u[:, None, None, None, None]))
    if kernel.base is None and any(kernel.given):
        tops = jax.lax.stop_gradient(maximum(factors.log.max((2, 4)), LOG_ZERO))
        first, second = materialise(jnp.exp(factors.log - tops[:, :, None, :, None]))
        shift = tops[0, :, :, None] + tops[1, :, None]
        half = jnp.einsum("trpa,trpaqb->trpqb", first, tiles.weights, precision="highest")
        sums = (half * second[:, :, None]).sum(-1)
        logs = jax.lax.stop_gradient(factors.log[:, :, 0])
        rises = jnp.where(tiles.is_complete, 0.0, highest(logs, 3) - logs.max(3))
        hidden, lost = rises[0, :, :, None] + rises[1, :, None], jnp.zeros(())
    else:
        logs = kernel.combine(jax.tree.map(_pairs, factors), wants_complement(kernel, u))
        shift, terms = _normalised(materialise(logs))
        sums = (terms * tiles.weights).sum((3, 5))
        hidden, lost = _hidden_rise(jax.lax.stop_gradient(logs[:, 0]), tiles), jnp.zeros(())
        if factors.cdf is not None and any(kernel.given):
            # The base is not known where its argument has underflowed.
            unknown = _pairs(minimum(factors.cdf.p, factors.cdf.q) <= float_info().tiny).any(0)
            lost = jax.lax.stop_gradient(jnp.abs(terms * tiles.weights * unknown)[:, 0].sum((2, 4)))
    shift, (value, check) = shift + tiles.shift, jax.lax.stop_gradient(sums).swapaxes(0, 1)
    # If the kernel and the driver are steep in opposite ways, every term may underflow.
    log_error = jnp.log(jnp.abs(value - check) + lost + float_info().tiny ** 0.8)
    size = jnp.abs(value) + jnp.exp(log_error)
    log_error = jnp.where(hidden > 2, jnp.log(size) + hidden, log_error)
    if kernel.base is not None and all(kernel.given):
        _, inside, wide = peak_in(kernel, tiles.z[..., :-1], tiles.z[..., 1:], u)
        blind = inside[0, :, :, None] & inside[1, :, None] & (wide[0, :, :, None] | wide[1, :, None])
        log_error = jnp.where(blind, -2 * LOG_ZERO, log_error)
    return jax.tree.map(jnp.ravel, (shift + jnp.log(size), sums[:, 0] / size, shift + log_error))


def peak_in(kernel: Kernel, low: Array, high: Array, u: Prob) -> tuple[Array, Array, Array]:
    """The kernel's peak in z, whether it lies within panels (2, …), and whether they are too wide for it."""
    kernel, u = jax.lax.stop_gradient((kernel, u))
    peak, sharpness = (
        x.reshape(2, *[1] * (low.ndim - 1)) for x in (stretch(kernel.peaks(u)), kernel.sharpness())
    )
    inside = jnp.abs(2 * peak - low - high) < 0.9998 * (high - low)
    return peak, inside, 3 * (jnp.sinh(high) - jnp.sinh(low)) * jnp.sqrt(sharpness) > _WIDEST_AT_PEAK


def _hidden_rise(logs: Array, tiles: _Tiles) -> Array:
    """By how much the log of the integrand may rise between the first rule's nodes, given the kernel's."""
    for axis, complete in (
        (2, tiles.is_complete[0, :, :, None, None, None]),
        (4, tiles.is_complete[1, :, None, None, :, None]),
    ):
        logs = jnp.where(complete, logs.max(axis, keepdims=True), logs)
    logs = materialise(maximum(logs + tiles.logs, LOG_ZERO))
    return highest(highest(logs, 2), 3) - logs.max((2, 4))
