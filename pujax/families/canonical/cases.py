"""The seven cases of Pfeifer (2025). The papers give samplers; the other formulas are derived from them.

Throughout, a ≤ b are the two inputs in order, s is their sum, and e⁻ˣ their product.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pujax.core.parameters import parameter
from pujax.core.registry import register
from pujax.families.canonical.base import Case, log_inside, share
from pujax.families.canonical.laws import (
    inputs_with_sum,
    product_level,
    product_quantile,
    ratio_level,
    scaled_exponential_integrals,
    sum_level,
    sum_quantile,
)
from pujax.numerics.elementary import log, log1p, reciprocal
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.newton import solve_rising
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import square_rule
from pujax.numerics.ratios import from_hazard
from pujax.numerics.xla.rows import add_rows, largest_row


def _square(x: Prob) -> Prob:
    return Prob(x.p**2, x.q * (1 + x.p))


def _root(x: Prob) -> Prob:
    return Prob(jnp.sqrt(x.p), x.q / (1 + jnp.sqrt(x.p)))


def _half(x: Prob) -> Prob:
    return Prob.of(x.p / 2)


def _inputs_with_product(level: Prob, position: Prob) -> Prob:
    """The inputs whose product is at `level`; the first holds the share `position` of its logarithm."""
    return from_hazard(product_quantile(level) * jnp.stack([position.p, position.q]))


@register(name="canonical.weighted_sum")
class WeightedSum(Case):
    """U₁ and w = α U₁ + (1 − α) U₂. The density is α / min(w, α, 1 − w) between two parabolas."""

    alpha: Array = parameter(low=0.0, high=0.5, exclude="low", shape=())

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        alpha, w = self.alpha, inputs[1].towards(inputs[0], Prob.of(self.alpha))
        near = jnp.where(w.q < w.p, w.q, w.p)
        tail = jnp.where(near < alpha, near**2 / (2 * alpha), near - alpha / 2) / (1 - alpha)
        return inputs[0], Prob.of(tail).flip_where(w.q < w.p)

    def _sum(self, v: Prob) -> Prob:
        alpha, tail = self.alpha, jnp.where(v.q < v.p, v.q, v.p) * (1 - self.alpha)
        near = jnp.where(tail < alpha / 2, jnp.sqrt(2 * alpha * tail), tail + alpha / 2)
        return Prob.of(near).flip_where(v.q < v.p)

    def _range(self, w: Prob) -> tuple[Prob, Prob]:
        """The least and the greatest U₁ that go with w."""
        return Prob.of(minimum(w.q / self.alpha, 1.0)).flip(), Prob.of(minimum(w.p / self.alpha, 1.0))

    def _mass(self, u: Prob, v: Prob) -> Array:
        w = self._sum(v)
        start, end = (minimum(u.p, edge.p) for edge in self._range(w))
        return start + (end - start) * (w.p - self.alpha * (start + end) / 2) / (1 - self.alpha)

    def _log_density(self, u: Prob, v: Prob) -> Array:
        w = self._sum(v)
        inside = (w.p >= self.alpha * u.p) & (w.q >= self.alpha * u.q)
        return log_inside(inside, maximum(self.alpha / minimum(w.p, w.q), 1.0))

    def _conditional(self, axis: int, u: Prob, v: Prob) -> Prob:
        w = self._sum(v)
        if axis == 0:
            return share(w.p - self.alpha * u.p, w.q - self.alpha * u.q)
        least, most = self._range(w)
        return share(u.minus(least), most.minus(u))

    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        if axis == 0:
            return self._outputs(Prob.stack([known, level]))[1]
        least, most = self._range(self._sum(known))
        return least.towards(most, level)

    def spearman_matrix(self) -> Array:
        odds = self.alpha / (1 - self.alpha)
        return jnp.full((2, 2), odds - 0.3 * odds**2)

    def kendall_matrix(self) -> Array:
        odds = self.alpha / (1 - self.alpha)
        return jnp.full((2, 2), odds * (4 - odds) / 6)


@register(name="canonical.sum_product")
class SumProduct(Case):
    """U₁ + U₂ and U₁ U₂. Given the sum, b − a is uniform; given the product, log(b / a) is."""

    _upper_tail = 1.0

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        return sum_level(inputs), product_level(-add_rows(inputs.interior().log_p()))

    def _solve(self, u: Prob, v: Prob) -> tuple[Array, ...]:
        """s, its density, x, the product's height above its least value, (b − a)², and b − a."""
        (s, width, upper), x = sum_quantile(u), product_quantile(v)
        product = from_hazard(x).interior()
        height = jnp.where(upper, width - product.q, product.p)
        square = width**2 - 4 * height
        return s, width, x, height, square, jnp.sqrt(jnp.where(square > 0, square, width**2))

    def _mass(self, u: Prob, v: Prob) -> Array:
        s, _, x, height, square, gap = self._solve(u, v)
        b = (s + gap) / 2
        inside = jnp.exp(-x) * (s / b + x + 2 * log(b)) - maximum(s - 1, 0.0) ** 2
        return jnp.where(square <= 0, u.p, jnp.where(height <= 0, v.p, inside))

    def _log_density(self, u: Prob, v: Prob) -> Array:
        _, width, x, height, square, gap = self._solve(u, v)
        return log_inside((square > 0) & (height >= 0), 2 * reciprocal(x)) - log(gap) - log(width)

    def _conditional(self, axis: int, u: Prob, v: Prob) -> Prob:
        s, width, x, height, square, gap = self._solve(u, v)
        slack = 4 * height / (width + gap)
        if axis == 0:
            return Prob.where(square > 0, share(slack, gap), Prob.of(1.0))
        b = Prob((s + gap) / 2, maximum(1 - s, 0.0) + slack / 2)
        spread = log1p(gap * b.p / from_hazard(x).interior().p)
        return Prob.where(square > 0, share(spread, -2 * b.log_p()), Prob.of(0.0))

    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        if axis == 0:
            return self._outputs(inputs_with_sum(known, _half(level)))[1]
        return sum_level(_inputs_with_product(known, _half(level.flip())))


@register(name="canonical.min_product")
class MinProduct(Case):
    """min(U₁, U₂) and U₁ U₂. Given a, b is uniform; given the product, log a is."""

    _upper_tail = 2 * (math.sqrt(2) - 1)

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        a = Prob(-largest_row(-inputs.p), largest_row(inputs.q))
        return _square(a.flip()).flip(), product_level(-add_rows(inputs.interior().log_p()))

    def _solve(self, u: Prob, v: Prob) -> tuple[Prob, Array, Array, Array]:
        """a, x, −log b and log(b / a)."""
        a, x = _root(u.flip()).flip().interior(), product_quantile(v)
        return a, x, x + a.log_p(), -2 * a.log_p() - x

    def _mass(self, u: Prob, v: Prob) -> Array:
        a, x, depth, spread = self._solve(u, v)
        return jnp.where(depth <= 0, u.p, jnp.where(spread <= 0, v.p, 2 * jnp.exp(-x) * (1 + depth) - a.p**2))

    def _log_density(self, u: Prob, v: Prob) -> Array:
        a, x, depth, spread = self._solve(u, v)
        return log_inside((depth >= 0) & (spread >= 0), reciprocal(x)) - a.log_p() - a.log_q()

    def _conditional(self, axis: int, u: Prob, v: Prob) -> Prob:
        _, _, depth, spread = self._solve(u, v)
        if axis == 1:
            return share(2 * depth, spread)
        b = from_hazard(maximum(depth, 0.0))
        return share(b.p * from_hazard(maximum(spread, 0.0)).q, b.q)

    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        if axis == 1:
            return self._outputs(_inputs_with_product(known, _half(level)))[0]
        a = _root(known.flip()).flip()
        return self._outputs(Prob.stack([a, a.towards(Prob.of(1.0), level)]))[1]


@register(name="canonical.sum_max")
class SumMax(Case):
    """U₁ + U₂ and max(U₁, U₂). Given either, the other is uniform."""

    _lower_tail = 2 * (math.sqrt(2) - 1)

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        return sum_level(inputs), _square(Prob(largest_row(inputs.p), -largest_row(-inputs.q)))

    def _solve(self, u: Prob, v: Prob) -> tuple[Array, Prob, Array, Array]:
        """The density of s, b, a, and b − a."""
        (s, width, upper), b = sum_quantile(u), _root(v)
        return (
            width,
            b,
            jnp.where(upper, 1 - width + b.q, s - b.p),
            jnp.where(upper, width - 2 * b.q, 2 * b.p - s),
        )

    def _mass(self, u: Prob, v: Prob) -> Array:
        _, _, a, gap = self._solve(u, v)
        return jnp.where(a <= 0, u.p, v.p - maximum(gap, 0.0) ** 2 / 2)

    def _log_density(self, u: Prob, v: Prob) -> Array:
        width, b, a, gap = self._solve(u, v)
        return log_inside((a >= 0) & (gap >= 0), 1 / width) - b.log_p()

    def _conditional(self, axis: int, u: Prob, v: Prob) -> Prob:
        _, b, a, gap = self._solve(u, v)
        return share(a, gap) if axis else share(gap, 2 * jnp.where(u.q < u.p, b.q, a))

    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        if axis == 0:
            return self._outputs(inputs_with_sum(known, _half(level.flip())))[1]
        b = _root(known)
        return sum_level(Prob.stack([Prob.of(0.0).towards(b, level), b]))


@register(name="canonical.power_product")
class PowerProduct(Case):
    """U₁ and (U₁ U₂)^U₃. With M ≥ m the values of −log u and −log v, C = e⁻ᴹ − m E₂(M)."""

    n_uniforms = 3
    _fills_square = True

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        return inputs[0], from_hazard(-inputs.p[2] * add_rows(inputs[:2].log_p()))

    def _solve(self, u: Prob, v: Prob) -> tuple[Array, ...]:
        """−log u, −log v, the larger M of them, eᴹ E₁(M) and eᴹ E₂(M)."""
        x, y = -u.log_p(), -v.log_p()
        larger = jnp.where(x < y, y, x)
        return x, y, larger, *scaled_exponential_integrals(larger)

    def _mass(self, u: Prob, v: Prob) -> Array:
        x, y, larger, _, second = self._solve(u, v)
        return jnp.exp(-larger) * (1 - jnp.where(x < y, x, y) * second)

    def _log_density(self, u: Prob, v: Prob) -> Array:
        x, y, _, first, _ = self._solve(u, v)
        return jnp.where(x < y, x, y) + log(first)

    def _conditional(self, axis: int, u: Prob, v: Prob) -> Prob:
        x, y, larger, first, second = self._solve(v, u) if axis else self._solve(u, v)
        reached = from_hazard(larger - x)
        return Prob(reached.p * (second + (larger - y) * first), reached.q + reached.p * y * first)

    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        def miss(logit: Array) -> Array:
            return self._conditional(0, known, Prob.from_logit(logit)).interior().logit() - level.logit()

        edge = -math.log(float_info().tiny) - 1
        return Prob.from_logit(solve_rising(miss, clip(level.logit(), -edge, edge), -edge, edge))

    def _nodes(self) -> tuple[Prob, Prob, Array]:
        """Twice the half below the diagonal, where the density has its kink; for symmetric integrands."""
        u, fraction, weights = square_rule(64)
        v = Prob.of(0.0).towards(u, fraction)
        return u, v, 2 * weights * u.p * jnp.exp(self._log_density(u, v))


class _Ratio(Case):
    """U₁ / U₂ with a symmetric function of the inputs, so the halves u < 1/2 and u > 1/2 mirror each other.

    Each half is the case `_folded`, of r = a / b = 2 min(u, 1 − u) and v.
    """

    _folded: ClassVar[type[Case]]

    @staticmethod
    def _fold(u: Prob) -> Prob:
        near = u.flip_where(u.q < u.p)
        # Added rather than clipped, to keep the slope at u = 1/2.
        return Prob(2 * near.p, near.q - near.p + float_info().eps ** 2)

    def _mass(self, u: Prob, v: Prob) -> Array:
        mass = self._folded()._mass(self._fold(u), v) / 2
        return jnp.where(u.q < u.p, v.p - mass, mass)

    def _log_density(self, u: Prob, v: Prob) -> Array:
        return self._folded()._log_density(self._fold(u), v)

    def _conditional(self, axis: int, u: Prob, v: Prob) -> Prob:
        level = self._folded()._conditional(axis, self._fold(u), v)
        return _half(level).flip_where(u.q < u.p) if axis else level

    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        if axis == 0:
            return self._folded()._quantile(0, self._fold(known), level)
        return _half(self._folded()._quantile(1, known, self._fold(level))).flip_where(level.q < level.p)

    def spearman_matrix(self) -> Array:
        return jnp.eye(2)

    def kendall_matrix(self) -> Array:
        return jnp.eye(2)


@register(name="canonical.ratio_power_product")
class RatioPowerProduct(_Ratio):
    """U₁ / U₂ and (U₁ U₂)^U₃. The product is r b², and b² is uniform, so each half is `PowerProduct`."""

    n_uniforms = 3
    _fills_square = True
    _folded = PowerProduct

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        return ratio_level(inputs), PowerProduct()._outputs(inputs)[1]


class _OrderedRatioSum(Case):
    """r = a / b and the sum, which is (1 + r) b, where b² is uniform."""

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        return inputs[0], self._quantile(0, inputs[0], inputs[1])

    def _solve(self, r: Prob, v: Prob) -> tuple[Array, Array, Array, Array]:
        """s, its density, the least r that goes with it, and how far r lies above that."""
        s, width, upper = sum_quantile(v)
        return s, width, jnp.where(upper, 1 - width, 0.0), jnp.where(upper, width - r.q, r.p)

    def _mass(self, r: Prob, v: Prob) -> Array:
        s, _, least, excess = self._solve(r, v)
        return jnp.where(excess < 0, r.p, least + s**2 * excess / ((1 + least) * (1 + r.p)))

    def _log_density(self, r: Prob, v: Prob) -> Array:
        s, width, _, excess = self._solve(r, v)
        return log_inside(excess >= 0, 2 * s / (width * (1 + r.p) ** 2))

    def _conditional(self, axis: int, r: Prob, v: Prob) -> Prob:
        s, _, least, excess = self._solve(r, v)
        if axis == 1:
            return share(2 * excess / (1 + least), r.q)
        return _square(share(s, excess + maximum(1 - s, 0.0)))

    def _quantile(self, axis: int, known: Prob, level: Prob) -> Prob:
        if axis == 1:
            a_and_b = inputs_with_sum(known, _half(level))
            return Prob(a_and_b.p[0] / a_and_b.p[1], sum_quantile(known)[1] * level.q / a_and_b.p[1])
        b = _root(level)
        return sum_level(Prob.stack([Prob.of(0.0).towards(b, known), b]))


@register(name="canonical.ratio_sum")
class RatioSum(_Ratio):
    """U₁ / U₂ and U₁ + U₂."""

    _folded = _OrderedRatioSum

    def _outputs(self, inputs: Prob) -> tuple[Prob, Prob]:
        return ratio_level(inputs), sum_level(inputs)
