"""The copula of a finite mixture of multivariate normal laws."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array
from jaxtyping import Float

from pujax.core.accuracy import Estimate, error_of_sum
from pujax.core.intervals import Wide, finite_ends, is_point
from pujax.core.model import as_floats, is_traced
from pujax.core.parameters import constant, parameter
from pujax.core.registry import register
from pujax.families.elliptical.laws import NormalLaw
from pujax.families.elliptical.models import Gaussian
from pujax.families.elliptical.orthants import WEDGE_NODES, bivariate_cdf, is_at_one
from pujax.families.elliptical.rectangles import log_rectangle
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.extrema import minimum
from pujax.numerics.linalg import cholesky, inverse_of_lower
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.ratios import log_weighted_sum
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.special.normal_mixture import LogitTable, NormalMixture
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.blocks import map_blocks

_HERMITE_TERMS = 1024
# Beyond so many components times axes, and so many draws, a table of the margins repays its compilation.
_FEW_MEANS, _FEW_DRAWS = 512, 2048
_BIASED = (
    "Draws of a GaussianMixture jump from one component to another as the weights change, so their pathwise "
    "gradient in the weights would be biased. Use inverse_rosenblatt, or hold them with stop_gradient."
)


@register
class GaussianMixture(Copula):
    """The copula of X ~ Σ_c weights[c] N(means[c], covariances[c]).

    Its density is g(x) / ∏ g_k(x_k) at x_k = G_k⁻¹(u_k), where G_k are the mixture's own margins, so it
    is a true copula. It follows clusters and curved dependence in any dimension, and has no tail
    dependence. `fitting.fit_auto` estimates it; `fitting.fit` moves only the weights.

    >>> GaussianMixture([0.7, 0.3], [[0, 0], [1, 2]], [[[1, 0.8], [0.8, 1]], [[1, 0], [0, 2]]])
    """

    weights: Array = parameter(constraint="simplex")
    means: Array = constant()
    covariances: Array = constant()

    def __init__(
        self,
        weights: Float[Any, " clusters"],
        means: Float[Any, "clusters dim"],
        covariances: Float[Any, "clusters dim dim"],
    ) -> None:
        self.weights = as_floats(weights, "weights")
        self.means = as_floats(means, "means")
        self.covariances = as_floats(covariances, "covariances")
        shapes = (self.weights.shape, self.means.shape, self.covariances.shape)
        count, dim = self.means.shape if self.means.ndim == 2 else (0, 0)
        if dim < 2 or shapes != ((count,), (count, dim), (count, dim, dim)):
            raise ValueError(
                "GaussianMixture: weights, means and covariances must have shapes (C,), (C, dim) and "
                f"(C, dim, dim) with dim ≥ 2, but have shapes {shapes}."
            )
        if not is_traced(self.means) and not np.isfinite(self.means).all():
            raise ValueError("GaussianMixture: means must be finite, but hold NaN or infinity.")
        if not is_traced(self.covariances):
            for index, matrix in enumerate(np.asarray(self.covariances, np.float64)):
                symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=1e-6)
                if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
                    raise ValueError(
                        f"GaussianMixture: covariances[{index}] must be symmetric and positive definite, "
                        f"but is {np.array2string(matrix, threshold=16)}. Add to its diagonal."
                    )

    @property
    def dim(self) -> int:
        return self.means.shape[-1]

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.isfinite(self._factors).all() & jnp.isfinite(self.means).all()

    @property
    def point_cost(self) -> int:
        return self.means.size

    @property
    def _shares(self) -> Array:
        return self.weights / self.weights.sum()

    @property
    def _factors(self) -> Array:
        return jax.vmap(cholesky)(self.covariances)

    @property
    def _scales(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.covariances, axis1=1, axis2=2))

    @property
    def _correlations(self) -> Array:
        return self.covariances / (self._scales[:, :, None] * self._scales[:, None])

    @property
    def _margins(self) -> NormalMixture:
        return NormalMixture(self._shares[:, None, None], self.means[..., None], self._scales[..., None])

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        index = np.array(axes)
        return GaussianMixture(self.weights, self.means[:, index], self.covariances[:, index[:, None], index])

    @property
    def n_uniforms(self) -> int:
        return self.dim + 1

    def _levels(self, x: Array) -> Prob:
        """The margins' cdfs, from a table where that is accurate."""
        exact, cost = lambda x: self._margins.tails(x).interior(), self.means.size
        if self.means.size <= _FEW_MEANS or x.shape[1] <= _FEW_DRAWS:
            return map_blocks(exact, x, cost)
        logits, errors = LogitTable.of(self._margins).logit(x)
        rough = ~(errors < max(1e-9, 200 * float(float_info().eps))).all(0)

        def mended(block: tuple[Array, Array, Prob]) -> Prob:
            x, rough, found = block
            return jax.lax.cond(unvmap_any(rough), lambda: exact(x), lambda: found)

        return map_blocks(mended, (x, rough, Prob.from_logit(logits)), cost)

    def from_uniforms(self, w: Prob) -> Prob:
        chosen, z = random.categorical(forbid_gradient(self.weights, _BIASED), w[0]), normal_quantile(w[1:])
        factors = self._factors

        def block(draws: tuple[Array, Array]) -> Array:
            index, noise = draws
            return self.means[index].T + (jnp.moveaxis(factors[index], 0, -1) * noise).sum(1)

        return self._levels(map_blocks(block, (chosen, z), self.dim**2))

    def _whitened(self, x: Array) -> tuple[Array, Array]:
        """Each component's residuals (C, dim, n), and the log-density of each axis given those before it."""
        factors = self._factors
        whiteners = jax.vmap(inverse_of_lower)(factors)
        z = jnp.matmul(whiteners, x - self.means[..., None], precision="highest")
        log_scales = jnp.log(math.sqrt(2 * math.pi) * jnp.diagonal(factors, axis1=1, axis2=2))
        return z, -0.5 * z * z - log_scales[..., None]

    def block_logpdf(self, u: Prob) -> Array:
        x = self._margins.quantile(u)
        joint = log_weighted_sum(self._shares[:, None], self._whitened(x)[1].sum(1))
        return joint - self._margins.logpdf(x).sum(0)

    def mirrored(self, flip: tuple[bool, ...]) -> Copula:
        signs = np.where(flip, -1, 1)
        return GaussianMixture(self.weights, self.means * signs, self.covariances * np.outer(signs, signs))

    def _in_components(self, u: Prob, x: Array) -> tuple[Array, Prob]:
        """Each component's correlations, and its own levels at the quantiles `x` of `u`."""
        levels = normal_tails(self._margins.scores(x)).interior()
        return self._correlations, Prob.where(is_at_one(u), u, levels)

    def block_cdf(self, u: Prob) -> Array:
        parts = self._in_components(u, self._margins.quantile(u))
        masses = jax.lax.map(lambda part: Gaussian(part[0]).block_cdf(part[1]), parts)
        return (self._shares[:, None] * masses).sum(0)

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        return given.count(False) > 2

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self.block_estimate(u, given).log

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        if all(given):
            return Estimate.exact(self.block_logpdf(u))
        margins, shares = self._margins, self._shares[:, None]
        x = margins.quantile(u)
        logs, errors = jax.lax.map(
            lambda part: Gaussian(part[0]).block_estimate(part[1], given), self._in_components(u, x)
        )
        logs += (margins.log_components(x) - margins.logpdf(x))[:, np.flatnonzero(given)].sum(1)
        return Estimate(log_weighted_sum(shares, logs), error_of_sum(Estimate(logs, errors), shares))

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        if not any(wide):
            return Estimate.exact(self.block_logpdf(upper))
        hints, points, shares = Wide.of(wide), is_point(lower, upper, wide), self._shares[:, None]
        ends, is_open = finite_ends(lower, upper, points)

        def on_own_scale(u: Prob) -> tuple[Array, Array]:
            x = self._margins.quantile(u)
            return x, self._margins.logpdf(x)

        # Both ends go through one program, side by side.
        both = ends.map(lambda half: jnp.concatenate(list(half), 1))
        found = map_blocks(on_own_scale, both, self.point_cost)
        x, margins = (jnp.stack(jnp.split(one, 2, 1)) for one in found)

        def in_component(part: tuple[Array, Array, Array]) -> Estimate:
            mean, scale, matrix = part
            z = jnp.where(is_open, jnp.array([-jnp.inf, jnp.inf])[:, None, None], (x - mean) / scale)
            found = log_rectangle(NormalLaw(), matrix, z[0], z[1], points, hints.most, hints.summed)
            return Estimate(
                found.log - jnp.where(points, jnp.log(scale) + margins[1], 0.0).sum(0), found.error
            )

        parts = jax.lax.map(
            in_component, (self.means[..., None], self._scales[..., None], self._correlations)
        )
        return Estimate(log_weighted_sum(shares, parts.log), error_of_sum(parts, shares))

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        return Wide.of(wide).most > 2

    def samples_intervals(self, wide: tuple[bool, ...]) -> bool:
        return Wide.of(wide).most > 2

    def _posterior(self, evidence: Array) -> Array:
        """The components' probabilities, given their log-densities on the first axis of `evidence`."""
        shares = self._shares.reshape(-1, *[1] * (evidence.ndim - 1))
        return shares * jnp.exp(minimum(evidence - log_weighted_sum(shares, evidence), 80.0))

    def block_rosenblatt(self, u: Prob) -> Prob:
        z, steps = self._whitened(self._margins.quantile(u))
        posterior = self._posterior(jnp.cumsum(steps[:, :-1], axis=1))
        later = normal_tails(z[:, 1:]).map(lambda half: (posterior * half).sum(0))
        return Prob.concatenate([u[:1], later])

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return self._extended(jnp.zeros((0, w.shape[1])), w)

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        order = (*axes, *(k for k in range(self.dim) if k not in axes))
        ordered: Any = self.take_axes(order)

        def block(points: tuple[Prob, Prob]) -> Prob:
            known = NormalMixture(
                self._shares[:, None, None], *(x[:, axes, None] for x in (self.means, self._scales))
            )
            return ordered._extended(known.quantile(points[0]), points[1])

        levels = random.uniform(key, (self.dim - len(axes), values.shape[1]))
        return map_blocks(block, (values, levels), self.point_cost)[np.argsort(order)]

    def _extended(self, known: Array, w: Prob) -> Prob:
        """The first axes at the `known` values of X, and each later one at its conditional quantile `w`."""
        factors, count = self._factors, len(known)

        def add_axis(
            is_known: bool, state: tuple[Array, Array], k: Array
        ) -> tuple[tuple[Array, Array], Array]:
            means, evidence = state
            law = NormalMixture(self._posterior(evidence), means[:, k], factors[:, k, k, None])
            x = known[k] if is_known else law.quantile(w[k - count])
            shifted = means + factors[:, :, k, None] * law.scores(x)[:, None]
            return (shifted, evidence + law.log_components(x)), x

        means = jnp.broadcast_to(self.means[..., None], (*self.means.shape, w.shape[1]))
        state = means, jnp.zeros_like(means[:, 0])
        if count:
            state, _ = jax.lax.scan(partial(add_axis, True), state, jnp.arange(count))
        _, x = jax.lax.scan(partial(add_axis, False), state, jnp.arange(count, self.dim))
        return self._margins.tails(jnp.concatenate([known, x])).interior()

    def _differences(self) -> tuple[Array, Array]:
        """The standardised mean and the spread of X_a − X_b for components a and b, each (C, C, dim)."""
        spread = jnp.hypot(self._scales[:, None], self._scales)
        return (self.means[:, None] - self.means) / spread, spread

    def spearman_matrix(self) -> Array:
        """Mehler's expansion of E G_j(X_j) G_k(X_k) in Hermite polynomials, within each component."""
        shares, (t, spread) = self._shares, self._differences()
        ratio, correlations = self._scales[:, None] / spread, self._correlations

        def term(values: Array, power: Array) -> Array:
            coefficients = (shares[:, None] * values).sum(1)
            products = coefficients[:, :, None] * coefficients[:, None] * power
            return (shares[:, None, None] * products).sum(0)

        def add(state: tuple[Array, ...], order: Array) -> tuple[tuple[Array, ...], None]:
            total, power, current, previous = state
            following = ratio * (t * current - jnp.sqrt(order - 1) * ratio * previous) / jnp.sqrt(order)
            total = total + term(current, power) / order
            return (total, power * correlations, following, current), None

        first = ratio * jnp.exp(-0.5 * t * t) / math.sqrt(2 * math.pi)
        mean = term(normal_tails(t).p, jnp.ones(()))
        start: tuple[Array, ...] = (mean, correlations, first, jnp.zeros_like(t))
        return 12 * jax.lax.scan(add, start, jnp.arange(1.0, _HERMITE_TERMS))[0][0] - 3

    def kendall_matrix(self) -> Array:
        shares, (t, spread) = self._shares, self._differences()

        def of_pair(pair: Array) -> Array:
            covariance = self.covariances[:, pair[0], pair[1]]
            rho = (covariance[:, None] + covariance) / spread[..., pair].prod(-1)
            levels = normal_tails(jnp.moveaxis(t[..., pair], -1, 0)).interior()
            return 4 * (shares[:, None] * shares * bivariate_cdf(NormalLaw(), rho, levels)).sum() - 1

        pairs = np.triu_indices(self.dim, 1)
        values = map_blocks(jax.vmap(of_pair, 1), jnp.array(pairs), 2 * WEDGE_NODES * len(shares) ** 2)
        return jnp.eye(self.dim).at[pairs].set(values).at[pairs[::-1]].set(values)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return jnp.eye(self.dim)
