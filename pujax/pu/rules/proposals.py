"""Where in a patch the integrand lives, as a law of the normal scores of the patch's own unit cube.

The patch's copula is taken for a normal prior and the kernel's factors for a likelihood. Expectation
propagation (Minka 2001) then matches the posterior's moments, one axis at a time. The result only guides
importance sampling, so a poor match costs accuracy but adds no bias.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from pujax.core.pieces import Boxes
from pujax.generic.cells import relative_position
from pujax.numerics.elementary import log
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.special.gamma_beta import LOG_ROOT_TWO_PI
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.pu.kernels import Kernel

_GRID = 64
_SWEEPS = 8
_DAMPING = 0.6
# Logistic noise has heavier tails than the posterior. At this scale it is about as wide.
_NOISE_SCALE = 0.6


class Proposal(NamedTuple):
    """Scores are mean + spread · noise, and `whitening` inverts `spread`. Leading axes: (boxes, n)."""

    mean: Array
    spread: Array
    whitening: Array

    def scores(self, noise: Array) -> Array:
        """Scores (dim, boxes, n, count) from standard logistic noise (dim, count)."""
        moved = jnp.einsum("bnjk,kc->jbnc", self.spread, noise, precision="highest")
        return jnp.moveaxis(self.mean, -1, 0)[..., None] + moved

    def noise(self, scores: Array) -> Array:
        """The inverse of `scores`, for scores that broadcast to its shape."""
        centred = scores - jnp.moveaxis(self.mean, -1, 0)[..., None]
        return jnp.einsum("bnjk,kbnc->jbnc", self.whitening, centred, precision="highest")

    def logpdf(self, scores: Array, noise: Array) -> Array:
        """The log-density in the unit cube, given both the scores and their noise."""
        size = jnp.abs(noise)
        of_axes = scores**2 / 2 + LOG_ROOT_TWO_PI - size - 2 * log(1 + jnp.exp(-size))
        return of_axes.sum(0) + jnp.log(jnp.diagonal(self.whitening, 0, -2, -1)).sum(-1)[..., None]


def prior_precision(draws: Prob) -> Array:
    """The inverse covariance (boxes, dim, dim) of the scores of draws (dim, boxes, count)."""
    scores = normal_quantile(draws)
    covariance = jnp.einsum("jbc,kbc->bjk", scores, scores, precision="highest") / scores.shape[-1]
    root = _inverse_root(covariance + math.sqrt(float_info().eps) * jnp.eye(len(scores)))
    return jnp.matmul(root.mT, root, precision="highest")


def _inverse_root(matrix: Array) -> Array:
    """L⁻¹, where L Lᵀ = `matrix`."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def _tabulate(kernel: Kernel, boxes: Boxes, u: Prob) -> tuple[Array, Array, Array]:
    """Scores (boxes, n, dim, grid) that crowd around each factor's peak, their spacing, and log f at them."""
    start, end, peak = boxes.start[..., None], boxes.end[..., None], kernel.peaks(u).interior()[:, None]
    position, width = relative_position(start, end, peak)
    inside = (position.p > 0) & (position.q > 0)
    centre = normal_quantile(Prob.where(inside, position, Prob.of(0.5)).interior())
    log_slope = jnp.log(peak.p * peak.q / jnp.abs(width)) + centre**2 / 2 + LOG_ROOT_TWO_PI
    deviation = jnp.exp(log_slope) / jnp.sqrt(kernel.sharpness())[:, None, None]
    unit = jnp.where(inside, jnp.clip(deviation, 1e-4, 1.0), 1.0)[..., None]
    # Far out the peak is known only roughly, so the grid reaches back across the middle.
    reach = jnp.arcsinh(jnp.maximum(10, jnp.abs(centre[..., None]) + 4) / unit)
    growth = jnp.exp(reach * jnp.linspace(-1, 1, _GRID))
    scores = centre[..., None] + unit * (growth - 1 / growth) / 2
    spacing = unit * (growth + 1 / growth) * reach / (_GRID - 1)
    w = start[..., None].towards(end[..., None], normal_tails(scores)).interior()
    logs = kernel.factors(kernel.latents(w), u[:, None, :, None]).log
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, 2), (scores, spacing, jnp.nan_to_num(logs, nan=-jnp.inf))
    )


def propose(kernel: Kernel, boxes: Boxes, prior: Array, u: Prob) -> Proposal:
    """One law for each box and point. No derivative passes through it."""
    kernel, boxes, prior, u = jax.lax.stop_gradient((kernel, boxes, prior, u))
    scores, spacing, logs = _tabulate(kernel, boxes, u)
    logs = logs + jnp.log(spacing)

    def posterior(precisions: Array, pulls: Array) -> tuple[Array, Array, Array]:
        matrix = prior[:, None] + precisions[..., None] * jnp.eye(kernel.dim)
        root = _inverse_root(matrix)
        return (root * (root * pulls[..., None, :]).sum(-1, keepdims=True)).sum(-2), root, matrix

    def sweep(_: int, sites: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, root = posterior(*sites)[:2]
        variance = (root**2).sum(-2)
        # What the prior and the other axes say about each axis.
        rest, rest_pull = jnp.maximum(1 / variance - sites[0], 0.5), mean / variance - sites[1]
        shares = jax.nn.softmax(logs + scores * (rest_pull[..., None] - rest[..., None] * scores / 2))
        mean = (shares * scores).sum(-1)
        variance = (shares * ((scores - mean[..., None]) ** 2 + spacing**2 / 12)).sum(-1)
        precisions = jnp.maximum(1 / variance - rest, 0.0)
        wanted = precisions, mean * (precisions + rest) - rest_pull
        return jax.tree.map(lambda old, new: old + _DAMPING * (new - old), sites, wanted)

    flat = jnp.zeros(scores.shape[:-1])
    mean, root, matrix = posterior(*jax.lax.fori_loop(0, _SWEEPS, sweep, (flat, flat)))
    return Proposal(
        mean, _NOISE_SCALE * root.mT, jnp.matmul(root, matrix, precision="highest") / _NOISE_SCALE
    )
