"""The mass that any copula gives to the cells of a grid."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.pieces import Patches
from pujax.generic.cells import just_inside, relative_position
from pujax.generic.copula import Copula
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import block_elements, map_blocks


def _mesh(axes: Sequence[Prob]) -> Prob:
    return jax.tree.map(lambda *xs: jnp.stack(jnp.meshgrid(*xs, indexing="ij")).reshape(len(xs), -1), *axes)


def _by_density(copula: Copula, edges: Sequence[Prob]) -> Array:
    """Gauss–Legendre with two nodes an axis in the plane, and with one above."""
    order = 2 if copula.dim == 2 else 1
    fractions = Prob.of((np.polynomial.legendre.leggauss(order)[0] + 1) / 2)
    nodes = [just_inside(edge[:-1, None].towards(edge[1:, None], fractions)).map(jnp.ravel) for edge in edges]
    density = jnp.exp(map_blocks(copula.block_logpdf, _mesh(nodes), copula.point_cost))
    widths = [jnp.abs(edge[1:].minus(edge[:-1])) for edge in edges]
    density = density.reshape([size for width in widths for size in (len(width), order)])
    volumes = functools.reduce(lambda outer, width: outer[..., None] * width, widths)
    return density.mean(tuple(range(1, density.ndim, 2))) * volumes


def rectangle_masses(copula: Copula, edges: Sequence[Prob]) -> Array:
    """Cdf differences between monotone `edges` in [0, 1], or the density where rounding swamps them."""
    points = _mesh(edges)
    cdf = jnp.where(
        (points.p <= 0).any(0), 0.0, map_blocks(copula.block_cdf, just_inside(points), copula.point_cost)
    )
    masses = level = cdf.reshape([edge.shape[0] for edge in edges])
    for axis in range(copula.dim):
        masses = jnp.diff(masses, axis=axis)
        level = jnp.maximum(
            jax.lax.slice_in_dim(level, 1, None, axis=axis), jax.lax.slice_in_dim(level, 0, -1, axis=axis)
        )
    masses = masses * math.prod(jnp.sign(edge[-1].minus(edge[0])) for edge in edges)
    if copula.has_density:
        estimate = _by_density(copula, edges)
        noise = float_info().eps ** 0.7 * level
        masses = jnp.where((masses < noise) & (estimate < 4 * noise), estimate, masses)
    return jnp.where(masses < 0, 0.0, masses)


def patch_masses(patches: Patches, edges: Sequence[Prob]) -> Array:
    """Each patch's mass per cell, (boxes, cells, cells, …), for edges (boxes or 1, cells + 1) per axis."""
    boxes, local = patches.boxes, []
    for k, edge in enumerate(edges):
        position, width = relative_position(boxes.start[k, :, None], boxes.end[k, :, None], edge)
        slack = 16 * float_info().eps * jnp.minimum(edge.p, edge.q) / jnp.abs(width)
        local.append(
            Prob.where(
                position.p <= slack, Prob.of(0.0), Prob.where(position.q <= slack, Prob.of(1.0), position)
            )
        )
    if len(boxes.weights) == 1 and not patches.per_box:
        masses = rectangle_masses(patches.copula, [edge[0] for edge in local])[None]
    else:
        one = jax.checkpoint(lambda item: rectangle_masses(item[0] or patches.copula, item[1]))
        points = math.prod(edge.shape[1] for edge in local)
        batch = max(1, block_elements() // (points * len(edges)))
        masses = jax.lax.map(one, (patches.copula if patches.per_box else None, local), batch_size=batch)
    return masses * boxes.weights.reshape(-1, *[1] * len(edges))
