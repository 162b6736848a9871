"""The cdf of an elliptical copula: by quadrature up to three dimensions, and else by quasi-random draws."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from pujax.core.accuracy import Estimate
from pujax.families.elliptical.laws import Law
from pujax.families.elliptical.quasi_random import DRAWS_IN_A_RUN, sampled_mass
from pujax.numerics.elementary import log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.quadrature import gauss_legendre
from pujax.numerics.ratios import exprel
from pujax.numerics.scaled import LOG_ZERO
from pujax.numerics.xla.autodiff import hoisted, tangent_of
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.rows import add_rows, materialise

WEDGE_NODES = 32
_SLICES, _HALVINGS, _SLICE_TARGET = 80, 10, 5e-5


def _residual_scale(rho: Array) -> Array:
    """√(1 − ρ²), kept above zero, which gives the right limits at ρ = ±1."""
    return jnp.sqrt(maximum((1 - rho) * (1 + rho), float_info().eps ** 2))


def _wedge(law: Law, h: Array, k: Array, log_scale: Array) -> Array:
    """The spherical mass of X > h, Y > X k / h, for h > 0 and k ≥ 0.

    Along the line X = h the radius is h cosh τ, and the integrand falls from the corner on. So the
    nodes cover only the stretch that matters, and a tiny mass keeps its relative accuracy.
    """
    drop, count = (30.0, WEDGE_NODES) if h.dtype == jnp.float64 else (15.0, WEDGE_NODES // 2)
    square = h * h + k * k
    corner, gap = jnp.sqrt(square), law.reach(square, log_scale, drop)
    growth = gap / (jnp.sqrt(square + gap) + corner) + gap / (jnp.sqrt(k * k + gap) + k)
    length = jax.lax.stop_gradient(minimum(jnp.log1p(growth / (corner + k)), drop))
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
    h = maximum(sign * x, float(float_info().tiny) ** 0.4)
    x = sign * h
    k = (rho * x - x[::-1]) / _residual_scale(rho)
    side = jnp.where(k < 0, -1.0, 1.0)
    whole = (sign[0] + sign[1] > 0) - add_rows(jnp.where(k < 0, sign * minimum(u.p, u.q), 0.0))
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


def _by_slices(law: Law, matrix: Array, u: Prob) -> Estimate:
    """One point in three dimensions: the bivariate cdf of two axes, integrated over the tightest one.

    The rule is tanh-sinh, with its step halved until two steps agree. It reaches down to underflow, since
    the other two limits may hold the first axis far below its own.
    """
    order = jnp.argsort(jax.lax.stop_gradient(u.logit()))
    matrix, u, limits = matrix[order][:, order], u[order], float_info()
    # Each score has its own scale, since at small df no one scale holds them all.
    x, log_scales = law.scores(u[None, 1:, None])
    slopes = matrix[1:, :1]
    scales = _residual_scale(slopes)
    rho = clip((matrix[1, 2] - slopes.prod()) / scales.prod(), -1.0, 1.0)
    step = (3 + math.asinh(-math.log(limits.tiny) / math.pi)) / _SLICES

    @hoisted
    def rules(run: Array) -> Array:
        """The share of the first axis's mass, from all the nodes of a run and from every other one."""
        # Reversing the binary digits of the count puts each run midway between earlier ones.
        offset = (((run >> jnp.arange(_HALVINGS)) & 1) * 0.5 ** jnp.arange(1, _HALVINGS + 1)).sum()
        t = 3 - step * (jnp.arange(_SLICES) - offset)
        nodes = Prob.from_logit(math.pi * jnp.sinh(t))
        (first,), log_scale = law.scores(Prob.of(0.0).towards(u[0], nodes).interior()[None])
        others = x[0] * jnp.exp(minimum(log_scales - log_scale, 0.15 * math.log(limits.max)))
        rest, spread = law.given(1), scales * law.spread(first * first, log_scale)
        weights = nodes.p * nodes.q * jnp.cosh(t)
        terms = weights * bivariate_cdf(rest, rho, rest.tails((others - slopes * first) / spread).interior())
        return jnp.stack([terms.sum() / weights.sum(), terms[::2].sum() / weights[::2].sum()])

    held, mass = jax.lax.stop_gradient((rules, u.p[0]))

    def add_run(state: tuple[Array, ...]) -> tuple[Array, ...]:
        runs, share, coarse, _, _ = state
        new, halved = held(runs), runs & (runs + 1) == 0
        share, coarse = share + (new[0] - share) / (runs + 1), jnp.where(runs == 0, new[1], coarse)
        error = jnp.abs(share - coarse) / maximum(share, limits.tiny)
        # Only a jump or a kink needs many runs, and then the target gives way.
        target = _SLICE_TARGET * jnp.sqrt(runs + 1.0) * minimum(1 / (mass * share) - 1, 1.0)
        going = (~halved | (error > target + 8 * limits.eps)) & (runs + 1 < 2**_HALVINGS)
        return runs + 1, share, jnp.where(halved, share, coarse), error, going

    start: tuple[Array, ...] = (jnp.int32(0), *jnp.zeros(3), jnp.array(True))
    runs, share, _, error, _ = jax.lax.while_loop(lambda state: state[-1], add_run, start)
    share += tangent_of(sum_of_steps(lambda run: rules(run)[0], runs)) / runs
    value = u[0].log_p() + jnp.where(share <= 0, LOG_ZERO, jnp.log(jnp.where(share <= 0, 1.0, share)))
    return Estimate(value, error)


def is_at_one(u: Prob) -> Array:
    """A coordinate of 1 comes as 1 − eps², which would still cut into a small enough mass."""
    return u.q == float_info().eps ** 2


def orthant_mass(law: Law, matrix: Array, u: Prob) -> Array:
    """The cdf at points (dim, n)."""
    if len(matrix) == 2:
        return map_blocks(lambda u: bivariate_cdf(law, matrix[0, 1], u), u, 2 * WEDGE_NODES)
    return jnp.exp(log_orthant_mass(law, matrix, u).log)


def log_orthant_mass(law: Law, matrix: Array, u: Prob) -> Estimate:
    """Its logarithm, with the error."""
    if len(matrix) == 2:
        return Estimate.exact(log(orthant_mass(law, matrix, u)))
    opened = Prob(u.p, jnp.where(is_at_one(u), float_info().tiny, u.q))
    at_point = _by_slices if len(matrix) == 3 else jax.checkpoint(sampled_mass, prevent_cse=False)
    if on_cpu():
        # One at a time, so that an easy point never waits for a hard one. That would leave a GPU idle.
        return jax.lax.map(partial(at_point, law, matrix), opened.map(jnp.transpose))
    cost = 2 * WEDGE_NODES * _SLICES if len(matrix) == 3 else (len(matrix) + 3) * DRAWS_IN_A_RUN
    return map_blocks(jax.vmap(partial(at_point, law, matrix), 1), opened, cost)
