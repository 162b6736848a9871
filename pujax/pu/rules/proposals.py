"""Where in a patch the integrand lives, as a law of the normal scores z of the patch's own unit cube.

The patch's copula is taken for a normal law of z, and the base for one of the scores of F(s, u). Each axis
ties its two scores together and weighs them by its factor. Expectation propagation (Minka 2001) then matches
the moments, one axis at a time. The result only guides importance sampling, so a poor match costs accuracy
but adds no bias. All is for one point, and no derivative passes through it.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.pieces import Boxes
from pujax.generic.cells import relative_position
from pujax.numerics.elementary import log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.linalg import cholesky, inverse_of_lower
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.special.gamma_beta import LOG_ROOT_TWO_PI
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.pu.kernels import Kernel

_GRID = 64
_SWEEPS = 10
_DAMPING = 0.6
# Logistic noise has heavier tails than the posterior. At this scale it is about as wide.
_NOISE_SCALE = 0.6


class Moments(NamedTuple):
    """Normal laws of the scores. The first axis lists the laws."""

    mean: Array
    covariance: Array

    def proposal(self) -> "Proposal":
        spread, identity = _NOISE_SCALE * jax.vmap(cholesky)(self.covariance), jnp.eye(self.mean.shape[1])
        # Any law is valid, so one that was lost to rounding gives way to the plainest.
        sound = jnp.isfinite(spread).all((1, 2))[:, None] & jnp.isfinite(self.mean).all(1, keepdims=True)
        spread = jnp.where(sound[..., None], spread, identity)
        return Proposal(jnp.where(sound, self.mean, 0.0), spread, jax.vmap(inverse_of_lower)(spread))

    def towards(self, first: Array, second: Array, size: Array) -> "Moments":
        """Moved towards the moments about `mean` of a sample of this effective `size`."""
        trust, dim = size / (size + 2), self.mean.shape[1]
        move = trust[:, None] * first
        share = (size / (size + 2 * dim))[:, None, None]
        seen = second - move[:, :, None] * move[:, None]
        return Moments(self.mean + move, self.covariance + share * (seen - self.covariance))


class Proposal(NamedTuple):
    """Scores are mean + spread · noise, and `whitening` inverts `spread`."""

    mean: Array
    spread: Array
    whitening: Array

    def scores(self, noise: Array) -> Array:
        """Scores (dim, laws, count) from standard logistic noise of that shape."""
        return self.mean.T[..., None] + jnp.einsum("bjk,kbc->jbc", self.spread, noise, precision="highest")

    def logpdf(self, scores: Array) -> Array:
        """The log-density in the unit cube."""
        centred = scores - self.mean.T[..., None]
        size = jnp.abs(jnp.einsum("bjk,kbc->jbc", self.whitening, centred, precision="highest"))
        of_axes = scores**2 / 2 + LOG_ROOT_TWO_PI - size - 2 * log(1 + jnp.exp(-size))
        return of_axes.sum(0) + jnp.log(jnp.diagonal(self.whitening, 0, -2, -1)).sum(-1)[..., None]


class Table(NamedTuple):
    """Each axis's factor on a grid (boxes, dim, grid), with z and under a base the other score."""

    scores: list[Array]
    spacing: Array
    logs: Array


def precision_of(draws: Prob, axes: np.ndarray | bool = True) -> Array:
    """The inverse covariance (boxes, dim, dim) of the scores of draws (dim, boxes, count) on these `axes`."""
    scores, identity = normal_quantile(draws), jnp.eye(draws.shape[0])
    covariance = jnp.einsum("jbc,kbc->bjk", scores, scores, precision="highest") / scores.shape[-1]
    covariance = jnp.where(np.outer(axes, axes), covariance, identity)
    root = _inverse_root(covariance + math.sqrt(float_info().eps) * identity)
    return jnp.matmul(root.mT, root, precision="highest")


@partial(jnp.vectorize, signature="(d,d)->(d,d)")
def _inverse_root(matrix: Array) -> Array:
    """L⁻¹, where L Lᵀ = `matrix`."""
    return inverse_of_lower(cholesky(matrix))


def tabulate(kernel: Kernel, boxes: Boxes, u: Prob) -> Table:
    """A grid that crowds around each factor's peak."""
    peak = kernel.peaks(u).interior()[:, None]
    position, width = relative_position(boxes.start, boxes.end, peak)
    inside = (position.p > 0) & (position.q > 0)
    centre = normal_quantile(Prob.where(inside, position, Prob.of(0.5)).interior())
    log_slope = jnp.log(peak.p * peak.q / jnp.abs(width)) + centre**2 / 2 + LOG_ROOT_TWO_PI
    deviation = jnp.exp(log_slope) / jnp.sqrt(kernel.sharpness())[:, None]
    unit = jnp.where(inside, clip(deviation, 1e-4, 1.0), 1.0)[..., None]
    # Far out the peak is known only roughly, so the grid reaches back across the middle.
    reach = jnp.arcsinh(maximum(10, jnp.abs(centre[..., None]) + 4) / unit)
    growth = jnp.exp(reach * jnp.linspace(-1, 1, _GRID))
    scores = [centre[..., None] + unit * (growth - 1 / growth) / 2]
    spacing = unit * (growth + 1 / growth) * reach / (_GRID - 1)
    w = boxes.start[..., None].towards(boxes.end[..., None], normal_tails(scores[0])).interior()
    logs, cdf = kernel.factors(kernel.latents(w), u[:, None, None])
    if cdf is not None and sum(kernel.given) > 1:
        scores.append(jnp.where(np.array(kernel.given)[:, None, None], normal_quantile(cdf), 0.0))
        # The base's density is a normal one divided by its margins'.
        logs = jnp.where(minimum(cdf.p, cdf.q) > float_info().tiny, logs + scores[1] ** 2 / 2, logs)
    return jax.tree.map(
        lambda x: x.swapaxes(0, 1), Table(scores, spacing, jnp.nan_to_num(logs, nan=-jnp.inf))
    )


def _inverse(matrix: Array) -> Array:
    """Of matrices with one or two rows, on the first two axes."""
    if len(matrix) == 1:
        return 1 / matrix
    (a, b), (_, d) = matrix
    return jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)


def _at_least(matrix: Array, floor: float) -> Array:
    """The same, moved up until no eigenvalue is below `floor`."""
    a, d = matrix[0, 0], matrix[-1, -1]
    least = a if len(matrix) == 1 else (a + d) / 2 - jnp.hypot((a - d) / 2, matrix[0, 1])
    return matrix + jnp.eye(len(matrix))[..., None, None] * maximum(floor - least, 0.0)


def propose(table: Table, precisions: list[Array]) -> Moments:
    """One law for each row of the table, given the `precisions` of the patch's scores and of the base's."""
    scores, logs = jnp.stack(table.scores), table.logs + jnp.log(table.spacing)
    kinds, laws, dim, _ = scores.shape
    own = jnp.eye(kinds)
    prior = jnp.einsum(
        "ab,alij->laibj",
        own,
        jnp.stack([jnp.broadcast_to(x, (laws, dim, dim)) for x in precisions]),
        precision="highest",
    )

    def posterior(sharpness: Array, pulls: Array) -> tuple[Array, Array]:
        """The mean (kinds, laws, dim) and the covariance (laws, kinds, dim, kinds, dim)."""
        matrix = prior + sharpness.transpose(2, 0, 3, 1)[..., None] * jnp.eye(dim)[:, None]
        root = _inverse_root(matrix.reshape(laws, kinds * dim, -1))
        covariance = jnp.matmul(root.mT, root, precision="highest").reshape(matrix.shape)
        return jnp.einsum("laibj,blj->ali", covariance, pulls, precision="highest"), covariance

    def sweep(_: int, sites: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, covariance = posterior(*sites)
        whole = _inverse(jnp.diagonal(covariance, 0, 2, 4).transpose(1, 2, 0, 3))
        # What the two normal laws and the other axes say about each axis.
        rest, rest_pull = _at_least(whole - sites[0], 0.5), (whole * mean).sum(1) - sites[1]
        pulls = rest_pull[..., None] - (rest[..., None] * scores).sum(1) / 2
        shares = jax.nn.softmax(logs + (scores * pulls).sum(0))
        mean = (shares * scores).sum(-1)
        centred = scores - mean[..., None]
        blur = jnp.stack([(shares * table.spacing**2).sum(-1) / 12, jnp.full((laws, dim), 1e-3)])[:kinds]
        spread = (shares * centred[:, None] * centred).sum(-1) + own[..., None, None] * blur
        sharpness = _at_least(_inverse(spread) - rest, 0.0)
        wanted = sharpness, ((sharpness + rest) * mean).sum(1) - rest_pull
        return jax.tree.map(
            lambda old, new: jnp.where(jnp.isfinite(new), old + _DAMPING * (new - old), old), sites, wanted
        )

    flat = jnp.zeros((kinds, kinds, laws, dim)), jnp.zeros((kinds, laws, dim))
    mean, covariance = posterior(*jax.lax.fori_loop(0, _SWEEPS, sweep, flat))
    return Moments(mean[0], covariance[:, 0, :, 0])
