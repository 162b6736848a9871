"""The Rosenblatt transform and conditional draws, which follow from the cdf's derivatives."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.accuracy import is_too_rough, warn
from pujax.core.copula import Densities, as_uniforms
from pujax.core.evaluation import OVERFLOWED
from pujax.core.limits import MOST_UNROLLED_AXES
from pujax.core.model import (
    UnsupportedError,
    as_count,
    as_floats,
    as_key,
    compiled,
    effort_for,
    is_traced,
    nan_unless_valid,
    owner,
    whole_until,
)
from pujax.generic.cells import just_inside
from pujax.generic.measures import require_answer
from pujax.numerics import random
from pujax.numerics.elementary import is_subnormal
from pujax.numerics.extrema import clip
from pujax.numerics.newton import solve_rising
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import map_rows
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.sizes import for_blocks, in_chunks, stack_draws

# Searches run in asinh(logit u / _BEND), where halving a bracket soon comes back from the far tails.
_BEND = 8.0


class Conditionals(Densities):
    """The law of some axes given the others."""

    def rosenblatt(self, u: Float[Any, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The cdf of each coordinate given those before it, at points of shape (..., dim).

        >>> Clayton(2.0).rosenblatt([0.5, 0.5])  # 0.5, 0.432
        """
        u = as_uniforms(self, u)
        try:
            self.require_density()
        except UnsupportedError as error:
            raise UnsupportedError(f"The Rosenblatt transform needs a density. {error}") from None
        fault = f"This {type(self).__name__} copula has no Rosenblatt transform: part of it is singular."
        self._warn_of_rough_marginals(u)
        return require_answer(self, _transform(self, u, False), u, fault)

    def inverse_rosenblatt(self, w: Float[Any, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The inverse of `rosenblatt`: it turns independent uniforms into draws.

        >>> Clayton(2.0).inverse_rosenblatt([0.5, 0.432])  # 0.5, 0.5
        """
        w = as_uniforms(self, w, "w")
        if is_traced(w):
            return _transform(self, jnp.where((w < 0) | (w > 1), jnp.nan, w), True)
        levels = np.asarray(w)
        if (outside := levels[(levels < 0) | (levels > 1)]).size:
            raise ValueError(f"w must lie in [0, 1], but holds {outside[0]:g}. Pass independent uniforms.")
        fault = (
            f"The conditional quantiles of this {type(self).__name__} copula were not found: part of it is "
            "singular. Use sample or sample_conditional."
        )
        u = require_answer(self, _transform(self, w, True), w, fault)
        self._warn_of_rough_marginals(u)
        return u

    def sample_conditional(
        self, key: PRNGKeyArray, n: int, given: Mapping[int, Any]
    ) -> Float[Array, "n dim"]:
        """`n` draws of shape (n, dim) with the axes in `given` held at their values, as in {0: 0.995}.

        >>> Clayton(2.0).sample_conditional(key, 1000, {0: 0.995})[0, 0]  # 0.995
        """
        key, n = as_key(key), as_count(n, "n", least=0)
        self.require_axes(self.most_axes, "the conditional draws")
        axes, levels = _read_given(self.dim, given)
        draws = stack_draws(
            lambda *blocks: _sample_conditional(self, key, *blocks, axes, levels), n, self.dim
        )
        return require_draws(self, axes, draws)

    def _warn_of_rough_marginals(self, u: Array) -> None:
        """A mixture's or a marginal's transform divides by densities that may be integrals."""
        composed = any(2 < self.dim <= part.dim for part in self._parts)
        if not composed or is_traced((self, u)) or not self.has_density:
            return
        for count in range(2, self.dim + 1):
            marginal = self.marginal(axes := self.transform_order[:count])
            if marginal.is_approximate((True,) * count):
                value, error = marginal.logpdf(np.asarray(u)[..., axes], return_error=True)
                if is_too_rough("logpdf", self.dim, value, error).any():
                    warn(
                        f"The Rosenblatt transform of this {type(self).__name__} rests on numerical "
                        f"integrals, which may put it off by {np.nanmax(error):.2g} (relative)."
                    )
                    return

    def _log_evidence(self, at_top: Array, count: int) -> Array:
        """The log-density of `count` known axes. For one it is 0, which a formula may miss near 1."""
        exact = count == 1 and all(
            owner(part, "point_cdf") is not Densities for part in self._parts or [self]
        )
        return jnp.where(at_top > OVERFLOWED, 0.0, at_top) if exact else at_top

    def block_rosenblatt(self, u: Prob) -> Prob:
        self.require_axes(MOST_UNROLLED_AXES, "the Rosenblatt transform")
        copula, u, back = _in_order(self, u)
        levels = [u[0]]
        for k in range(1, self.dim):
            # With the last axis at 1 the same program gives the denominator.
            known, x = Prob.concatenate([u[:k], u[:k]], 1), Prob.concatenate([u[k], _top(u[k])])
            part, whole = _last_given_rest(copula.marginal(range(k + 1)), known, x).reshape(2, -1)
            levels.append(Prob.of(conditional_level(part, self._log_evidence(whole, k), u[k])))
        return Prob.stack(levels)[back]

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        copula, w, back = _in_order(self, w)
        return _extend(copula, w[:1], w[1:])[back]

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        """One draw (dim, n) for each column of `values` (len(axes), n), with `axes` held at it."""
        order = [*axes, *(k for k in range(self.dim) if k not in axes)]
        levels = random.uniform(key, (self.dim - len(axes), values.shape[1]))
        return _extend(self.marginal(order), values, levels)[np.argsort(order)]


def _in_order(copula: Conditionals, u: Prob) -> tuple[Conditionals, Prob, Any]:
    """The copula and the points with their axes in `transform_order`, and the index that puts them back."""
    if (order := copula.transform_order) == tuple(range(copula.dim)):
        return copula, u, slice(None)
    return copula.marginal(order), u[np.array(order)], np.argsort(order)


def _is_costly(copula: Conditionals) -> bool:
    return copula.is_approximate((True,) * (copula.dim - 1) + (False,))


def _transform(copula: Conditionals, points: Array, inverse: bool) -> Array:
    return in_chunks(
        lambda rows: _at_points(copula, rows, inverse), points, whole=whole_until(copula, _is_costly(copula))
    )


@partial(compiled, effort=lambda copula, points, _: effort_for(copula, points.size, True), static_argnums=2)
def _at_points(copula: Conditionals, points: Array, inverse: bool) -> Array:
    """Either way, at any points. The first coordinate passes unchanged, and one NaN spoils its point."""
    if points.size == 0:
        return points

    def block(x: Array) -> Array:
        missing = jnp.isnan(x)
        lifted = jnp.where(is_subnormal(x), float_info().tiny, x)
        inside = just_inside(Prob.of(jnp.where(missing, 0.5, lifted)))
        result = (copula.block_inverse_rosenblatt if inverse else copula.block_rosenblatt)(inside).p
        result = jnp.concatenate([x[:1], result[1:]])
        result = jnp.where(result < 0, 0.0, jnp.where(result > 1, 1.0, result))
        if not inverse:
            result = jnp.where(
                jnp.isnan(result), result, jnp.where(lifted <= 0, 0.0, jnp.where(x >= 1, 1.0, result))
            )
        return nan_unless_valid(copula, jnp.where(missing.any(0), jnp.nan, result))

    return map_rows(block, points.reshape(-1, copula.dim), copula.point_cost).T.reshape(points.shape)


def _read_given(dim: int, given: Mapping[int, Any]) -> tuple[tuple[int, ...], list[Array]]:
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"given must map one or more axes to values, as in {{0: 0.995}}, but is {given!r}.")
    values = {}
    for name, value in given.items():
        axis, level = as_count(name, "each axis in given", least=0), as_floats(value, "each value in given")
        if axis >= dim:
            raise ValueError(f"each axis in given must lie in 0..{dim - 1}, but one is {axis}.")
        if level.ndim:
            raise ValueError(
                f"given[{axis}] must be one number, but has shape {level.shape}. Use jax.vmap for a batch."
            )
        if not is_traced(level) and not 0 < float(level) < 1:
            raise ValueError(
                f"given[{axis}] must lie strictly inside (0, 1) in {level.dtype}, but is {float(level):g}. "
                "A 1-in-200 year is 0.995; Joint.sample_conditional takes losses."
            )
        values[axis] = level
    return tuple(sorted(values)), [values[axis] for axis in sorted(values)]


def draw_effort(model: Any, key: Array, indices: Array, size: int, *_: Any) -> Effort:
    """Some samplers search for roots, and a block of 4,096 draws may be one of many."""
    return Effort.SOME if size <= 4096 and size * model.dim <= 2**13 else Effort.FULL


@partial(compiled, effort=draw_effort, static_argnums=(3, 4))
@for_blocks
def _sample_conditional(
    copula: Conditionals, key: Array, index: Array, size: int, axes: tuple[int, ...], levels: list[Array]
) -> Array:
    held = jnp.stack(levels)[:, None]
    valid = ((held > 0) & (held < 1)).all()
    values = jnp.broadcast_to(jnp.where(valid, held, 0.5), (len(axes), size))
    # XLA would go round in circles, and say so, trying to move a family's formulas before the broadcast.
    draws = values = jax.lax.optimization_barrier(values)
    if len(axes) < copula.dim:
        draws = copula.draw_given(random.fold_in(key, index), axes, Prob.of(values)).p
        draws = clip(draws, float_info().tiny, 1 - float_info().epsneg).at[np.array(axes)].set(values)
    return nan_unless_valid(copula, draws * jnp.where(valid, 1.0, jnp.nan))


def require_draws(copula: Conditionals, axes: tuple[int, ...], draws: Array) -> Array:
    """`draw_given` marks an impossible condition by NaN, which becomes an error wherever it can."""
    fault = (
        f"This {type(copula).__name__} copula cannot be conditioned on these values of axes {list(axes)}: "
        "it is singular there, or their joint density is zero or too small to resolve. Give fewer axes."
    )
    return require_answer(copula, draws, None, fault)


def with_rows(draws: Prob, axes: Sequence[int], values: Prob) -> Prob:
    """`draws` with the rows `axes` replaced."""
    return jax.tree.map(lambda whole, part: whole.at[np.array(axes)].set(part), draws, values)


def conditional_level(log_part: Array, log_whole: Array, x: Prob) -> Array:
    """exp(log_part − log_whole). Under a condition of density zero any law will do; this is uniform."""
    impossible, log_whole = jnp.isneginf(log_whole), jnp.where(log_whole == OVERFLOWED, jnp.nan, log_whole)
    return jnp.where(impossible, x.p, jnp.exp(log_part - jnp.where(impossible, 0.0, log_whole)))


def conditional_quantile(cdf: Callable[[Prob], Array], level: Prob) -> Prob:
    """The points at which an elementwise `cdf` reaches `level`."""
    tiny, eps = float(float_info().tiny), float(float_info().eps)

    def logit(p: Array, margin: float) -> Array:
        least, most = margin * tiny, 1 - margin * eps
        return Prob.of(jnp.where(p < least, least, jnp.where(p > most, most, p))).logit()

    def point(z: Array) -> Prob:
        return Prob.from_logit(_BEND * jnp.sinh(z))

    # The target stays further from 0 and 1 than the cdf does, so that it is always reached.
    target = logit(level.p, 4.0)
    low, high = np.arcsinh(np.log([tiny**0.45, eps**-2]) / _BEND).tolist()
    start = clip(jnp.arcsinh(target / _BEND), low, high)
    return point(solve_rising(lambda z: logit(cdf(point(z)), 1.0) - target, start, low, high))


def _last_given_rest(copula: Conditionals, known: Prob, x: Prob) -> Array:
    """The log of the cdf's derivative in the `known` axes, with the last axis at `x`."""
    count = known.shape[0]
    if count > 1:
        copula.take_axes(tuple(range(count))).require_density()
    return copula.block_log_partial(Prob.concatenate([known, x[None]]), (True,) * count + (False,))


def _top(like: Prob) -> Prob:
    return just_inside(Prob.of(jnp.ones(like.shape)))


def _extend(copula: Conditionals, known: Prob, levels: Prob) -> Prob:
    """The `known` first axes and all later ones, each the conditional quantile at one row of `levels`."""
    copula.require_axes(MOST_UNROLLED_AXES, "the conditional quantiles")

    def following(marginal: Conditionals, known: Prob, level: Prob) -> Prob:
        partial_at = jax.jit(_last_given_rest)
        whole = marginal._log_evidence(partial_at(marginal, known, _top(level)), known.shape[0])
        return conditional_quantile(
            lambda x: conditional_level(partial_at(marginal, known, x), whole, x), level
        )

    for k in range(levels.shape[0]):
        drawn = following(copula.marginal(range(known.shape[0] + 1)), known, levels[k])
        known = Prob.concatenate([known, drawn[None]])
    return known
