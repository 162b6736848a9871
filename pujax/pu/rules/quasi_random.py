"""Quasi-Monte Carlo over a driver in three or more dimensions, with points that never change."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.pieces import Atoms, LowRankGrid, Patches
from pujax.families.elliptical.models import Elliptical
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random import sobol
from pujax.numerics.ratios import log_add
from pujax.numerics.scaled import Scaled, total, weighted_sum
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules import proposals
from pujax.pu.rules.atoms import atoms_term

_POINTS = 2**14
_POINTS_FOR_MOMENTS = 2**11
_BIASED = (
    "Above two dimensions this driver is integrated by quasi-Monte Carlo, whose gradient in a discrete "
    "partition's parameter would be biased. Hold that parameter fixed, or use the Gamma or Power partition."
)


def fixed_points(dim: int, count: int) -> Prob:
    return sobol.points(jax.random.key(0), dim, jnp.uint32(0), count)


def _low_rank_atoms(grid: LowRankGrid) -> Atoms:
    dim = len(grid.factors)
    w, fixed = fixed_points(1 + 2 * dim, _POINTS), jax.lax.stop_gradient(grid)
    ranks = random.categorical(fixed.weights, w[0])
    cells = fixed.cells(ranks, w[1:])
    points = [fixed.edges[k][i].towards(fixed.edges[k][i + 1], w[1 + dim + k]) for k, i in enumerate(cells)]
    log_mass = jnp.log(grid.weights[ranks]) + sum(
        jnp.log(grid.factors[k][ranks, i]) for k, i in enumerate(cells)
    )
    return Atoms(fixed.weights.sum() / _POINTS * _unit_ratio(log_mass), Prob.stack(points))


def _unit_ratio(log_density: Array) -> Array:
    """1, with the gradient of the density's logarithm: a likelihood ratio at points that stay put."""
    return jnp.exp(log_density - jax.lax.stop_gradient(log_density))


def _draws(copula: Copula, count: int) -> tuple[Prob, Array]:
    """Draws and their log-density, which is NaN if there is none."""
    w = fixed_points(copula.n_uniforms, count)
    if not copula.has_density:
        return copula.from_uniforms(w).interior(), jnp.full(count, jnp.nan)
    draws = jax.lax.stop_gradient(copula).from_uniforms(w).interior()
    return draws, copula.block_logpdf(draws)


def _local_draws(patches: Patches, count: int) -> tuple[Prob, Array]:
    """`_draws` with a second axis for the boxes, of length 1 if they share a copula."""
    if patches.per_box:
        return jax.vmap(lambda copula: _draws(copula, count), out_axes=(1, 0))(patches.copula)
    draws, log_density = _draws(patches.copula, count)
    return draws[:, None], log_density[None]


def _patch_atoms(patches: Patches) -> Atoms:
    boxes = patches.boxes
    count = max(64, 2 * _POINTS >> len(boxes.weights).bit_length())
    draws, log_density = _local_draws(patches, count)
    points = boxes.start[..., None].towards(boxes.end[..., None], draws)
    ratios = _unit_ratio(jnp.where(jnp.isfinite(log_density), log_density, 0.0))
    return Atoms(
        (boxes.weights[:, None] * ratios / count).ravel(), points.map(lambda x: x.reshape(len(x), -1))
    )


def _local_logpdf(patches: Patches, y: Prob) -> Array:
    """Each patch's log-density at points (dim, boxes, ...) of its own unit cube."""

    def of_points(copula: Copula, y: Prob) -> Array:
        return copula.block_logpdf(y.map(lambda x: x.reshape(len(x), -1))).reshape(y.shape[1:])

    return (jax.vmap(of_points, (0, 1)) if patches.per_box else of_points)(patches.copula, y)


def _two_sided_term(kernel: Kernel, patches: Patches) -> Term:
    """In each box half the points follow the patch and half a proposal, weighted by the balance heuristic.

    Near a corner no draw of the patch comes close to the kernel's peak; the proposal is made for each point
    so that it does. Arrays have the axes (dim, boxes, n, count).
    """
    boxes = patches.boxes
    count = max(32, _POINTS >> len(boxes.weights).bit_length())
    many, log_many = _local_draws(patches, max(count, _POINTS_FOR_MOMENTS))
    prior = proposals.prior_precision(many)
    drawn, log_drawn = many[:, :, None, :count], log_many[:, None, :count]
    # A copula that proves singular at run time keeps its own draws alone.
    regular = jnp.isfinite(log_drawn).all(-1, keepdims=True)
    start, end = boxes.start[..., None, None], boxes.end[..., None, None]
    noise, weights = fixed_points(kernel.dim, count).logit(), boxes.weights[:, None, None] / count

    def weigh(y: Prob, log_local: Array, log_proposal: Array, weights: Array, u: Prob) -> Scaled:
        log_local = jnp.where(regular, log_local, 0.0)
        share = log_local - jax.lax.stop_gradient(log_add(log_local, log_proposal))
        latents = kernel.latents(start.towards(end, y).interior())
        log_kernel = kernel.combine(kernel.factors(latents, u[:, None, :, None]))
        return weighted_sum(log_kernel + jnp.where(regular, share, 0.0), weights, (0, 2))

    def at(u: Prob) -> Scaled:
        proposal = proposals.propose(kernel, boxes, prior, u)
        own_scores, scores = normal_quantile(drawn), proposal.scores(noise)
        own = weigh(drawn, log_drawn, proposal.logpdf(own_scores, proposal.noise(own_scores)), weights, u)
        near, log_near = normal_tails(scores).interior(), proposal.logpdf(scores, noise[:, None, None])
        return total([own, weigh(near, _local_logpdf(patches, near), log_near, weights * regular, u)])

    return Term(count * len(boxes.weights) * (kernel.cost + patches.copula.point_cost), at)


def _without_cell_gradients(kernel: Kernel) -> Kernel:
    """Fixed points do not notice a cell's edges moving, which is much of a discrete parameter's effect."""
    groups = tuple(
        forbid_gradient(group, _BIASED) if group.partition.discrete else group for group in kernel.groups
    )
    return eqx.tree_at(lambda kernel: kernel.groups, kernel, groups)


def _with_a_density(copula: Copula) -> Copula:
    """Correlation matrices moved just off singularity, by far less than this rule's error."""

    def shrunk(part: Any) -> Any:
        if not isinstance(part, Elliptical) or part.dim == 2:
            return part
        share = max(1e-8, 8 * part.dim * float(float_info().eps))
        return eqx.tree_at(lambda old: old.corr, part, (1 - share) * part.corr + share * jnp.eye(part.dim))

    return jax.tree.map(shrunk, copula, is_leaf=lambda part: isinstance(part, Elliptical))


def low_rank_term(kernel: Kernel, grid: LowRankGrid) -> Term:
    return atoms_term(_without_cell_gradients(kernel), _low_rank_atoms(grid))


def patches_term(kernel: Kernel, patches: Patches) -> Term:
    kernel = _without_cell_gradients(kernel)
    if any(kernel.given) and (smooth := _with_a_density(patches.copula)).has_density:
        return _two_sided_term(kernel, patches._replace(copula=smooth))
    return atoms_term(kernel, _patch_atoms(patches))


RULES = [
    Rule(Patches, patches_term),
    Rule(LowRankGrid, low_rank_term, lambda _, grid: math.prod(one.shape[1] for one in grid.factors) > 4096),
]
