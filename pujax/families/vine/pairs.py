"""What a vine asks of one pair. Each function is compiled once for a family, whatever its rotation.

Gaussian pairs are linear in normal scores, so they take and give those, as (z, −z) in place of (p, q).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.copula import Densities
from pujax.core.domains import as_matrix
from pujax.core.evaluation import OVERFLOWED
from pujax.core.model import compiled, nan_unless_valid, owner, walk
from pujax.families.archimedean.base import Archimedean
from pujax.families.bb1 import BB1
from pujax.families.bb7 import BB7
from pujax.families.elliptical.correlation import safe_root
from pujax.families.elliptical.models import Elliptical, Gaussian
from pujax.families.fundamental import Independence
from pujax.families.rotated import Rotated
from pujax.families.vine.steps import Op, Takes
from pujax.generic.conditionals import Conditionals
from pujax.generic.copula import Copula
from pujax.numerics.elementary import without_subnormals
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.compiling import Effort, tuned_jit
from pujax.numerics.xla.fusion import once

_EXCHANGEABLE = (Archimedean, Elliptical, BB1, BB7)
# Their conditional cdfs keep the digits of the upper tail. Those of other families may end at rounding.
_KEEP_BOTH_TAILS = (Archimedean, Elliptical, BB1, Independence)
_ANGLES: dict[tuple[bool, ...], str] = {
    (False, False): "",
    (True, False): " 90°",
    (True, True): " 180°",
    (False, True): " 270°",
}
# The normal score of an interval's end at 1. Infinity would spoil gradients.
_END_SCORE = 1e15
# A level's rounding counts as an error once it is within eps to this power of 1: 1e-11, or 1e-5 in float32.
_FAR_TAIL = 0.7
# About how far a log-density moves with the logarithm of one level's distance from 1.
_SENSITIVITY = 4.0


class Turned(NamedTuple):
    """A step's pair without its rotation, and whether its inputs a and b are turned over instead."""

    copula: Copula
    swap: bool
    flip: tuple[bool, ...]

    @staticmethod
    def of(pair: Copula, swap: bool = False) -> "Turned":
        flip = (False, False)
        while isinstance(pair, Rotated):
            flip = flip[0] != pair.flip[0], flip[1] != pair.flip[1]
            pair = pair.copula
        return Turned(pair, swap and not isinstance(pair, _EXCHANGEABLE), flip[:: -1 if swap else 1])


def turned(pair: Copula, flip: tuple[bool, ...]) -> Copula:
    return Rotated(pair, flip) if any(flip) and not isinstance(pair, Independence) else pair


def pair_label(pair: Copula) -> str:
    """Its family, or that of its partitions, and its rotation, as in "Clayton 180°"."""
    copula, _, flip = Turned.of(pair)
    partition = getattr(copula, "partitions", ())
    family = type(copula).__name__ if isinstance(partition, tuple) else f"{type(partition).__name__} PU"
    return family + _ANGLES[flip]


def takes(pair: Copula) -> Takes:
    kind = type(Turned.of(pair).copula)
    return Takes.NOTHING if kind is Independence else Takes.SCORES if kind is Gaussian else Takes.LEVELS


def has_quick_form(pair: Copula) -> bool:
    return getattr(pair, "has_quick_form", False)


def quick_form(pair: Copula) -> Copula:
    """A family may offer the same law in a form that is made once, is then quick, and keeps both tails."""
    return pair.quick_form() if has_quick_form(pair) else pair  # type: ignore[attr-defined]


def loses_a_tail(pair: Copula) -> bool:
    pair = Turned.of(pair).copula
    return not (isinstance(pair, _KEEP_BOTH_TAILS) or has_quick_form(pair))


def rounding_error(pair: Copula, a: Prob, b: Prob, level: Prob | None) -> Array:
    """What a step of a pair that `loses_a_tail` may cost a log-density. `level` is its result, if any."""
    eps, (a, b, level) = float_info().eps, jax.lax.stop_gradient((a, b, level))
    losses = [] if level is None else [(level.q, 2 * eps)]
    if any(isinstance(part, Copula) and owner(part, "point_cdf") is not Densities for _, part in walk(pair)):
        # A formula for one point sees u, but not 1 − u.
        losses += [(x.q, jnp.abs(1 - x.p - x.q)) for x in (a, b)]
    shares = (jnp.where(q < eps**_FAR_TAIL, minimum(lost / q, 1.0), 0.0) for q, lost in losses)
    return -_SENSITIVITY * sum((jnp.log1p(-share) for share in shares), jnp.zeros(a.shape))


def is_approximate(pair: Copula) -> bool:
    """Whether the density or a conditional cdf is a numerical integral."""
    pair = Turned.of(pair).copula
    # A bound method of a model takes longer to make than a step takes to run.
    return any(
        type(pair).is_approximate(pair, given) for given in ((True, True), (True, False), (False, True))
    )


def _inside(x: Prob) -> Prob:
    """A level that underflowed, moved to where the next pair can take it."""
    least = 1e4 * float_info().tiny
    return x.map(lambda half: jnp.where(half < least, least, half))


def _at_end(x: Prob) -> Array:
    """The ends 0 and 1 of an interval stay what they are."""
    return (x.p <= 0) | (x.q <= 0)


def effort_at(size: int) -> Effort:
    """A vine makes many calls, which repay more optimisation than one would."""
    return Effort.FULL if size > 1024 else Effort.SOME


@partial(tuned_jit, effort=lambda x, _: effort_at(x.p.size), static_argnums=1)
def convert(x: Prob, op: Op) -> Prob:
    """Between levels and normal scores."""
    if op is Op.TO_LEVEL:
        tail = once(_inside(normal_tails(jnp.where(x.p < 0, x.p, x.q))).p * (jnp.abs(x.p) < _END_SCORE / 2))
        return Prob(tail, 1 - tail).flip_where(x.p >= 0)
    with without_subnormals():
        z = normal_quantile(Prob.where(_at_end(x), Prob.of(0.5), x))
    z = once(jnp.where(x.p <= 0, -_END_SCORE, jnp.where(x.q <= 0, _END_SCORE, z)))
    return Prob(z, -z)


def _of_scores(op: Op, pair: Gaussian, a: Array, b: Array) -> Array:
    rho = as_matrix(pair.corr)[1, 0]
    spread = safe_root((1 - rho) * (1 + rho))
    if op is Op.QUANTILE:
        return rho * a + spread * b
    rest = (b - rho * a) * jnp.where(spread > 0, 1 / spread, jnp.nan)
    if op is Op.DENSITY:
        return 0.5 * (b - rest) * (b + rest) - jnp.log(spread)
    return jnp.where(jnp.abs(b) < _END_SCORE / 2, rest, b)


def _of_levels(op: Op, swap: bool, with_error: bool, pair: Copula, ab: tuple[Prob, Prob]) -> tuple:
    u, own = Prob.stack(ab), Prob.stack(ab[::-1] if swap else ab)
    if op is Op.DENSITY:
        log, error = pair.block_estimate(u, (True, True)) if with_error else (pair.block_logpdf(u), None)
        return jnp.where(log == OVERFLOWED, jnp.nan, log), error
    ordered, given = pair.take_axes((1, 0)) if swap else pair, (not swap, swap)
    if op is Op.QUANTILE:
        found = ordered.block_inverse_rosenblatt(u)[1]
        own = Prob.stack([found, ab[0]] if swap else [ab[0], found])
    elif owner(pair, "block_rosenblatt") is Conditionals:
        # The generic transform would divide by a density that is 1 here.
        level = pair.block_log_partial(own, given)
        found = Prob.from_log(jnp.where(level == OVERFLOWED, jnp.nan, minimum(level, 0.0)))
    else:
        found = ordered.block_rosenblatt(u)[1]
    held, at = jax.lax.stop_gradient((pair, own))
    return found, held.block_estimate(at, given).error if with_error else None


@partial(compiled, effort=lambda _, a, *__: effort_at(a.p.size), static_argnums=(4, 5, 6))
def apply_pair(
    pair: Copula, a: Prob, b: Prob, total: Array | None, op: Op, swap: bool, with_error: bool
) -> tuple[Prob | Array, Array | None]:
    """The step's new value, or else `total` plus its log-density, and perhaps the error of its logarithm."""
    if type(pair) is Gaussian:
        z = nan_unless_valid(pair, _of_scores(op, pair, a.p, b.p))
        return Prob(z, -z) if total is None else total + z, None
    inputs = _inside(a), _inside(b if op is Op.DENSITY else Prob.where(_at_end(b), Prob.of(0.5), b))
    with without_subnormals():
        of_block = partial(_of_levels, op, swap, with_error and is_approximate(pair), pair)
        found, error = map_blocks(of_block, inputs, pair.point_cost)
    if total is not None:
        return nan_unless_valid(pair, total + found), error
    if loses_a_tail(pair):
        found = Prob(found.p, jnp.where(found.q <= 0, minimum(b.q, float_info().epsneg / 2), found.q))
    return nan_unless_valid(pair, Prob.where(_at_end(b), b, _inside(found))), error
