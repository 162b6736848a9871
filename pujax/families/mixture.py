"""A weighted average of copulas."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pujax.core.accuracy import Estimate, error_of_sum
from pujax.core.copula import as_uniforms
from pujax.core.model import as_floats, effort_for, in_working_precision, is_traced, nan_unless_valid
from pujax.core.parameters import parameter
from pujax.core.pieces import Boxes, Piece
from pujax.core.registry import register
from pujax.families.rotated import Rotated
from pujax.generic.copula import Copula, require_copula
from pujax.numerics import random
from pujax.numerics.probability import Prob
from pujax.numerics.ratios import log_weighted_sum
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.compiling import tuned_jit
from pujax.numerics.xla.rows import add_rows
from pujax.numerics.xla.sizes import in_chunks

_BIASED = (
    "Draws of a Mixture jump from one component to another as the weights change, so their pathwise "
    "gradient in the weights would be biased. Differentiate the weighted sum of each component's result, "
    "or hold the weights with jax.lax.stop_gradient."
)


def _choose(weights: Array, w: Prob, draws: Sequence[Prob]) -> Prob:
    """For each point, the draw of the component in whose share of (0, 1) `w` falls."""
    running = jnp.cumsum(forbid_gradient(weights, _BIASED), axis=0)
    chosen = draws[0]
    for k in range(1, len(draws)):
        chosen = Prob.where((w.p * running[-1] >= running[k - 1]) & (weights[k] > 0), draws[k], chosen)
    return chosen


@register
class Mixture(Copula):
    """C(u) = Σ_k weights[k] copulas[k].cdf(u), with non-negative weights that sum to 1.

    >>> Mixture([Clayton(2.0), Gumbel(2.0)], [0.3, 0.7]).tail_dependence()
    """

    copulas: tuple[Copula, ...]
    weights: Array = parameter(constraint="simplex")

    def __init__(self, copulas: Sequence[Copula], weights: Float[Any, " parts"]) -> None:
        if not isinstance(copulas, Sequence) or not copulas:
            raise ValueError(f"Mixture: copulas must be a list of one or more copulas, but is {copulas!r}.")
        dim = require_copula(copulas[0], "copulas[0]").dim
        self.copulas = tuple(require_copula(part, f"copulas[{k}]", dim) for k, part in enumerate(copulas))
        self.weights = as_floats(weights, "weights")
        if self.weights.shape != (len(copulas),):
            raise ValueError(
                f"Mixture: weights must hold {len(copulas)} numbers, one per copula, but has shape "
                f"{self.weights.shape}."
            )

    def logpdf(self, u: Any, *, return_error: bool = False) -> Any:
        points = as_uniforms(self, u)
        if return_error or is_traced((self, points)) or self.is_approximate((True,) * self.dim):
            return super().logpdf(points, return_error=return_error)
        # Components compile one by one, so that a new mixture of known families is ready at once.
        logs = [part.logpdf(points) for part in self.copulas]
        return in_chunks(partial(_log_mixed, self), logs, own_axes=0)

    @property
    def dim(self) -> int:
        return self.copulas[0].dim

    @property
    def _parts(self) -> tuple[Copula, ...]:
        return self.copulas

    def _average(self, value: Callable[[Copula], Array]) -> Array:
        return jnp.asarray(sum(self.weights[k] * value(part) for k, part in enumerate(self.copulas)))

    def _log_average(self, log_value: Callable[[Copula], Array]) -> Array:
        return log_weighted_sum(self.weights[:, None], jnp.stack([log_value(part) for part in self.copulas]))

    @property
    def n_uniforms(self) -> int:
        return 1 + max(part.n_uniforms for part in self.copulas)

    def from_uniforms(self, w: Prob) -> Prob:
        draws = [part.from_uniforms(w[1 : 1 + part.n_uniforms]) for part in self.copulas]
        return _choose(self.weights, w[0], draws)

    def draw(self, key: Array, n: int) -> Prob:
        choice_key, draw_key = random.split(key)
        draws = [part.draw(draw_key, n) for part in self.copulas]
        return _choose(self.weights, random.uniform(choice_key, (n,)), draws)

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        choice_key, draw_key = random.split(key)
        weights = self.weights[:, None]
        if len(axes) > 1:
            margins = [part.marginal(axes) for part in self.copulas]
            for margin in margins:
                margin.require_density()
            evidence = jnp.log(weights) + jnp.stack([margin.block_logpdf(values) for margin in margins])
            weights = jax.nn.softmax(evidence, axis=0)
        draws = [part.draw_given(draw_key, axes, values) for part in self.copulas]
        return _choose(weights, random.uniform(choice_key, values.shape[1:]), draws)

    def block_logpdf(self, u: Prob) -> Array:
        return self._log_average(lambda part: part.block_logpdf(u))

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self._log_average(lambda part: part.block_log_partial(u, given))

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        return self._mixed([part.block_estimate(u, given) for part in self.copulas])

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        return self._mixed([part.block_interval(lower, upper, wide) for part in self.copulas])

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        return any(part.is_interval_approximate(wide) for part in self.copulas)

    def _mixed(self, estimates: list[Estimate]) -> Estimate:
        parts = Estimate(*map(jnp.stack, zip(*estimates, strict=True)))
        return Estimate(
            log_weighted_sum(self.weights[:, None], parts.log), error_of_sum(parts, self.weights[:, None])
        )

    def block_cdf(self, u: Prob) -> Array:
        return self._average(lambda part: part.block_cdf(u))

    def mirrored(self, flip: tuple[bool, ...]) -> Copula:
        return Mixture([Rotated(part, flip) for part in self.copulas], self.weights)

    def block_rosenblatt(self, u: Prob) -> Prob:
        if self.dim > 2 or not self.has_density:
            return super().block_rosenblatt(u)
        # One axis says nothing about the component, so the weights stay as they are.
        parts = Prob.stack([part.block_rosenblatt(u) for part in self.copulas])
        return parts.map(lambda half: add_rows(self.weights[:, None, None] * half))

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Mixture([part.marginal(axes) for part in self.copulas], self.weights)

    def pieces(self, boxes: Boxes) -> list[Piece]:
        return [
            piece
            for k, part in enumerate(self.copulas)
            for piece in part.pieces(boxes._replace(weights=boxes.weights * self.weights[k]))
        ]

    def spearman_matrix(self) -> Array:
        return self._average(lambda part: part.spearman_matrix())

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return self._average(lambda part: part.tail_matrix(first_upper, second_upper))


@partial(tuned_jit, effort=lambda _, logs: effort_for((), logs[0].size))
def _log_mixed(mixture: Mixture, logs: list[Array]) -> Array:
    mixture = in_working_precision(mixture)
    value = log_weighted_sum(mixture.weights[:, None], jnp.stack([one.ravel() for one in logs]))
    return nan_unless_valid(mixture, value).reshape(logs[0].shape)
