"""The cdf of an elliptical copula, by deterministic quadrature."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pujax.families.elliptical.correlation import lower_factor
from pujax.families.elliptical.laws import Law
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import gauss_legendre, tanh_sinh
from pujax.numerics.random import sobol
from pujax.numerics.ratios import exprel
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import add_rows, materialise

WEDGE_NODES = 32
_SLICES = 72
_SOBOL_POINTS = 2**13


def _residual_scale(rho: Array) -> Array:
    """√(1 − ρ²), kept above zero, which gives the right limits at ρ = ±1."""
    return jnp.sqrt(jnp.maximum((1 - rho) * (1 + rho), float_info().eps ** 2))


def _wedge(law: Law, h: Array, k: Array, log_scale: Array) -> Array:
    """The spherical mass of X > h, Y > X k / h, for h > 0 and k ≥ 0.

    Along the line X = h the radius is h cosh τ, and the integrand falls from the corner on. So the
    nodes cover only the stretch that matters, and a tiny mass keeps its relative accuracy.
    """
    drop, count = (30.0, WEDGE_NODES) if h.dtype == jnp.float64 else (15.0, WEDGE_NODES // 2)
    square = h * h + k * k
    corner, gap = jnp.sqrt(square), law.reach(square, log_scale, drop)
    growth = gap / (jnp.sqrt(square + gap) + corner) + gap / (jnp.sqrt(k * k + gap) + k)
    length = jax.lax.stop_gradient(jnp.minimum(jnp.log1p(growth / (corner + k)), drop))
    nodes, weights = jax.tree.map(lambda x: x.reshape(-1, *[1] * h.ndim), gauss_legendre(count))
    corner, h, k, length = materialise((corner, h, k, length))
    step = length * (nodes.p * (2 + nodes.p) / 3)
    grown = step * exprel(step)
    radius = corner + grown * (corner * grown + k * (grown + 2)) / (2 + 2 * grown)
    values = jnp.exp(law.log_beyond(radius * radius, log_scale)) * (h / radius)
    return length / (3 * math.pi) * add_rows(weights * (1 + nodes.p) * values)


def _by_wedges(law: Law, rho: Array, u: Prob) -> Array:
    """Owen's (1956) split of a quadrant into two wedges, which holds for every spherical law."""
    x, log_scale = law.scores(u)
    sign = jnp.where(u.p > u.q, 1.0, -1.0)
    h = jnp.maximum(sign * x, float(float_info().tiny) ** 0.4)
    x = sign * h
    k = (rho * x - x[::-1]) / _residual_scale(rho)
    side = jnp.where(k < 0, -1.0, 1.0)
    whole = (sign[0] + sign[1] > 0) - add_rows(jnp.where(k < 0, sign * jnp.minimum(u.p, u.q), 0.0))
    return whole - add_rows(sign * side * _wedge(law, h, side * k, log_scale))


@jax.custom_jvp
def bivariate_cdf(law: Law, rho: Array, u: Prob) -> Array:
    """The cdf at points (2, ...); `rho` broadcasts against them."""
    return _by_wedges(law, rho, u)


def _bivariate_cdf_jvp(primals: tuple[Law, Array, Prob], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Closed forms, since the wedges are not differentiable one by one where a score is 0."""
    (law, rho, u), (law_change, rho_change, u_change) = primals, tangents

    def moves(change: Any) -> bool:
        return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(change))

    value = bivariate_cdf(law, rho, u)
    x, log_scale = law.scores(u)
    residual = (x[::-1] - rho * x) / _residual_scale(rho)
    change = jnp.zeros_like(value)
    if moves(u_change):
        p, q = (0.0 if isinstance(half, SymbolicZero) else half for half in (u_change.p, u_change.q))
        slopes = law.given(1).tails(residual / law.spread(x * x, log_scale)).p
        change += add_rows(slopes * jnp.where(u.p < u.q, p, -q))
    if moves(rho_change):
        height = jnp.exp(law.log_beyond(x[0] ** 2 + residual[0] ** 2, log_scale))
        change += height / (2 * math.pi * _residual_scale(rho)) * rho_change
    if moves(law_change):
        change += jax.jvp(lambda law: _by_wedges(law, rho, u), (law,), (law_change,))[1]
    return value, change


bivariate_cdf.defjvp(_bivariate_cdf_jvp, symbolic_zeros=True)


def _below(bound: Prob, fraction: Prob) -> Prob:
    return Prob(fraction.p * bound.p, fraction.q + fraction.p * bound.q).interior()


def _by_slices(law: Law, matrix: Array, u: Prob) -> Array:
    """One point in three dimensions: the bivariate cdf of two axes, integrated over the first."""
    nodes, weights = tanh_sinh(_SLICES)
    x, log_scale = law.scores(u)
    first = law.quantile(_below(u[0], nodes), log_scale)
    slopes = matrix[1:, :1]
    scales = _residual_scale(slopes)
    limits = (x[1:, None] - slopes * first) / (scales * law.spread(first * first, log_scale))
    rho = jnp.clip((matrix[1, 2] - slopes.prod()) / scales.prod(), -1.0, 1.0)
    rest = law.given(1)
    return u.p[0] * (weights * bivariate_cdf(rest, rho, rest.tails(limits).interior())).sum()


def _by_separation(law: Law, matrix: Array, u: Prob) -> Array:
    """One point in any dimension: Genz's (1992) separation of variables, on fixed Sobol points."""
    dim, factor = len(matrix), lower_factor(matrix)
    w = sobol.points(jax.random.key(0), dim, jnp.uint32(0), _SOBOL_POINTS)
    x, log_scale = law.scores(u)
    first = law.quantile(_below(u[0], w[0]), log_scale)
    largest = float(float_info().max) ** 0.45

    def add_axis(state: tuple[Array, Array, Array], k: Array) -> tuple[tuple[Array, Array, Array], None]:
        means, square, mass = state
        spread, rest = law.spread(square, log_scale), law.given(k)
        share = rest.tails((x[k] - means[k]) / (jnp.maximum(factor[k, k], float_info().eps) * spread))
        z = jnp.clip(spread * rest.quantile(_below(share, w[k])), -largest, largest)
        return (means + factor[:, k, None] * z, square + z * z, mass * share.p), None

    start = (factor[:, :1] * first, first * first, jnp.ones_like(first))
    return u.p[0] * jax.lax.scan(add_axis, start, jnp.arange(1, dim))[0][2].mean()


def orthant_mass(law: Law, matrix: Array, u: Prob) -> Array:
    """The cdf at points (dim, n)."""
    dim = len(matrix)
    if dim == 2:
        return map_blocks(lambda u: bivariate_cdf(law, matrix[0, 1], u), u, 2 * WEDGE_NODES)

    def at_point(point: Prob) -> Array:
        # With the tightest limit first, the integrand varies least and small values stay accurate.
        order = jnp.argsort(jax.lax.stop_gradient(point.logit()))
        return (_by_slices if dim == 3 else _by_separation)(law, matrix[order][:, order], point[order])

    cost = 2 * WEDGE_NODES * _SLICES if dim == 3 else dim * _SOBOL_POINTS
    return map_blocks(jax.vmap(at_point, in_axes=1), u, cost)
