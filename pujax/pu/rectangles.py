"""The mass that any copula gives to the cells of a grid."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.pieces import Patches
from pujax.generic.cells import just_inside, relative_position
from pujax.generic.copula import Copula
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import gauss_legendre
from pujax.numerics.xla.blocks import block_elements, map_blocks

_MOST_NODES = 2**16


def _mesh(axes: Sequence[Prob]) -> Prob:
    return jax.tree.map(lambda *xs: jnp.stack(jnp.meshgrid(*xs, indexing="ij")).reshape(len(xs), -1), *axes)


def _by_density(copula: Copula, edges: Sequence[Prob], order: int) -> Array:
    """Gauss–Legendre with `order` nodes an axis in every cell."""
    fractions, weights = gauss_legendre(order)
    nodes = [just_inside(edge[:-1, None].towards(edge[1:, None], fractions)).map(jnp.ravel) for edge in edges]
    masses = jnp.exp(map_blocks(copula.block_logpdf, _mesh(nodes), copula.point_cost))
    for edge in edges:
        widths = jnp.abs(edge[1:].minus(edge[:-1]))
        masses = (masses.reshape(len(widths), order, -1) * weights[:, None]).sum(1).T * widths
    return masses.reshape([edge.shape[0] - 1 for edge in edges])


def rectangle_masses(copula: Copula, edges: Sequence[Prob]) -> Array:
    """Masses between monotone `edges` in [0, 1], and their errors, on a new first axis.

    They are differences of the cdf, or integrals of the density where rounding swamps those.
    """
    points, eps = _mesh(edges), float_info().eps
    cdf = jnp.where(
        (points.p <= 0).any(0), 0.0, map_blocks(copula.block_cdf, just_inside(points), copula.point_cost)
    )
    masses = level = cdf.reshape([edge.shape[0] for edge in edges])
    for axis in range(copula.dim):
        masses = jnp.diff(masses, axis=axis)
        level = maximum(
            jax.lax.slice_in_dim(level, 1, None, axis=axis), jax.lax.slice_in_dim(level, 0, -1, axis=axis)
        )
    masses = masses * math.prod(jnp.sign(edge[-1].minus(edge[0])) for edge in edges)
    errors = jax.lax.stop_gradient(2 ** (copula.dim / 2) * eps * level)
    if copula.has_density:
        order = min(12, max(2, int((_MOST_NODES / masses.size) ** (1 / copula.dim))))
        fine, coarse = (_by_density(copula, edges, n) for n in (order, max(1, order - 2)))
        doubt, noise = jax.lax.stop_gradient(jnp.abs(fine - coarse)), eps**0.7 * level
        better = (masses * eps**0.4 < errors) & (jnp.abs(fine - masses) < noise) & (doubt < noise)
        better &= (doubt < errors) | (masses < 8 * errors)
        masses, errors = jnp.where(better, fine, masses), jnp.where(better, doubt, errors)
    return jnp.stack([jnp.where(masses < 0, 0.0, masses), errors])


def patch_masses(patches: Patches, edges: Sequence[Prob]) -> Array:
    """`rectangle_masses` of all patches together."""
    boxes, local = patches.boxes, []
    for k, edge in enumerate(edges):
        position, width = relative_position(boxes.start[k, :, None], boxes.end[k, :, None], edge)
        slack = 16 * float_info().eps * minimum(edge.p, edge.q) / jnp.abs(width)
        local.append(
            Prob.where(
                position.p <= slack, Prob.of(0.0), Prob.where(position.q <= slack, Prob.of(1.0), position)
            )
        )
    if len(boxes.weights) == 1 and not patches.per_box:
        masses = rectangle_masses(patches.copula, [edge[0] for edge in local])[None]
    else:
        one = jax.checkpoint(lambda item: rectangle_masses(item[0] or patches.copula, item[1]))
        points = math.prod(edge.shape[1] for edge in local) + _MOST_NODES
        batch = max(1, block_elements() // (points * len(edges)))
        masses = jax.lax.map(one, (patches.copula if patches.per_box else None, local), batch_size=batch)
    return jnp.tensordot(boxes.weights, masses, 1, precision="highest")
