"""A copula's density and cdf at any points: blocks, the cube's surface, Fréchet bounds and errors."""

import contextlib
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from pujax.core.accuracy import warn_if_rough
from pujax.core.limits import MOST_INTEGRATED_AXES
from pujax.core.model import (
    SMALL_WORK,
    compiled,
    effort_for,
    is_built_in,
    is_traced,
    nan_unless_valid,
    walk,
    whole_until,
)
from pujax.numerics.elementary import expm1, is_subnormal, without_subnormals
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import LOG_ZERO
from pujax.numerics.xla.autodiff import forward_slopes, hoisted, with_moving
from pujax.numerics.xla.blocks import map_rows
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.fusion import stored
from pujax.numerics.xla.rows import add_rows
from pujax.numerics.xla.sizes import in_chunks

# The logarithm that stands for a formula's overflow near the cube's surface: 0 in an integral, NaN by itself.
OVERFLOWED = -(2.0**80)
# Up to this many numbers are differentiated going forwards, in one program and one pass.
_FEW = 2


def evaluate(copula: Any, method: str, u: Array, return_error: bool) -> Any:
    """`logpdf`, `pdf` or `cdf`. An eager call warns of a rough result, unless it returns the error."""
    copula = copula if is_traced(copula) else copula.pruned()
    if _is_costly(copula, method):
        copula.require_axes(MOST_INTEGRATED_AXES, f"the {method}, a numerical integral,")
    is_doubtful = _is_costly(copula, method) or (method != "cdf" and copula.may_lose_digits)
    checked = is_doubtful and not is_traced((copula, u))
    if checked and method == "cdf" and copula.dim > 2 and has_uniform_margins(copula):
        value, error = _cdf_by_marginals(copula, np.asarray(u))
    elif return_error or checked or not is_traced(copula):
        value, error = _evaluate(copula, method, u, return_error or checked, np.True_)
    else:
        value, error = _differentiable(method, copula, u), None
    if method != "cdf" and (rows := _subnormal_rows(u, value)) is not None:
        (value, error), checked = _extrapolated(copula, method, np.asarray(u), rows, value, error), True
    if not is_traced(value):
        copula.require_resolved(value, u)
    if return_error:
        return value, error
    if checked and error is not None and not is_traced(value):
        if method == "cdf":
            error = jax.device_put(np.where(np.asarray(error) > copula.absolute_tolerance, error, 0))
        warn_if_rough(type(copula).__name__, method, copula.dim, value, error)
    return value


def unbounded_cdf(copula: Any, u: Array) -> tuple[Array, Array]:
    """The cdf and its error as the route gives them, for checks: Fréchet bounds would hide wrong margins."""
    value, error = _evaluate(copula, "cdf", u, copula.is_approximate((False,) * copula.dim), np.False_)
    return value, jnp.zeros_like(value) if error is None else error


def _subnormal_rows(u: Array, value: Array) -> np.ndarray | None:
    """The points of an eager call that have a subnormal coordinate. A GPU's are not fetched to look."""
    if is_traced((u, value)) or not on_cpu():
        return None
    points, tiny = np.asarray(u), float_info().tiny
    # The least of the bits is found twice as fast as the least float.
    if not points.size or points.view(f"u{points.itemsize}").min() >= 2 ** float_info().nmant:
        return None
    rows = ((points > 0) & (points < tiny)).any(-1) & ((points >= 0) & (points <= 1)).all(-1)
    return rows if rows.any() else None


def _extrapolated(
    copula: Any, method: str, u: np.ndarray, rows: np.ndarray, value: Array, error: Array | None
) -> tuple[Array, Array]:
    """Compiled arithmetic cannot reach those points, but there a log-density is nearly linear in log u."""
    points, info = u[rows], float_info()
    step = 2.0 ** np.ceil(np.log2(info.tiny / np.where(points > 0, points, 1.0).min(1, keepdims=True)))
    # Coordinates of like size move together, since their ratio matters under tail dependence.
    ray = [
        np.where(points < info.tiny / info.eps, points * step.astype(float) ** k, points)
        for k in (1, 2, 3, 4)
    ]
    logs, errors = map(
        np.asarray, _evaluate(copula, "logpdf", jnp.asarray(np.stack(ray), float), True, np.True_)
    )
    weights = np.array([4.0, -6, 4, -1])
    with np.errstate(all="ignore"):
        log = np.where(np.isfinite(logs).all(0), weights @ logs, logs[0])
        miss = np.abs(log - np.array([3.0, -3, 1]) @ logs[:3]) + np.abs(weights) @ errors
        miss = np.where(np.isneginf(logs).all(0), 0.0, np.where(np.isnan(miss), np.inf, miss))
        found = (log, miss) if method == "logpdf" else (np.exp(log), np.exp(log + miss) * -np.expm1(-miss))
        values, errors = np.array(value), np.zeros_like(value) if error is None else np.array(error)
        values[rows], errors[rows] = found
    return jnp.asarray(values), jnp.asarray(errors)


def _cdf_by_marginals(copula: Any, u: np.ndarray) -> tuple[Array, Array]:
    """A coordinate of 1 drops its axis, which leaves an easier integral."""
    rows = u.reshape(-1, copula.dim)
    kept = ~(rows >= 1)
    # The Fréchet bounds settle a point with fewer than two axes; it gets a pair, as the cheapest.
    kept[kept.sum(1) < 2, 0] = True
    kept[kept.sum(1) < 2, 1] = True
    if kept.all():
        return _evaluate(copula, "cdf", jnp.asarray(u), True, np.True_)
    patterns, group = np.unique(kept, axis=0, return_inverse=True)
    results = jnp.zeros((2, len(rows)))
    for number, pattern in enumerate(patterns):
        members = np.flatnonzero(group == number)
        marginal = copula.marginal(np.flatnonzero(pattern).tolist())
        found = _evaluate(marginal, "cdf", jnp.asarray(rows[members][:, pattern]), True, np.True_)
        results = results.at[:, members].set(jnp.stack(found))
    return results[0].reshape(u.shape[:-1]), results[1].reshape(u.shape[:-1])


def has_uniform_margins(copula: Any) -> bool:
    return not any(getattr(part, "is_step_function", False) for _, part in walk(copula))


def _within_bounds(copula: Any, u: Array, value: Array) -> tuple[Array, Array]:
    """The cdf at points (dim, n) of the closed cube, moved between the Fréchet bounds, and their gap."""
    u, held = jax.lax.stop_gradient((u, value))
    if not has_uniform_margins(copula):
        return value + (clip(held, 0.0, 1.0) - held), jnp.ones_like(held)
    if copula.dim == 2:
        high, rest = minimum(u[0], u[1]), 1 - maximum(u[0], u[1])
    else:
        high, rest = u.min(0), add_rows(jnp.where(jnp.arange(copula.dim)[:, None] == u.argmin(0), 0.0, 1 - u))
    bounded = clip(held, maximum(high - rest, 0.0), high)
    own = not all(is_built_in(type(part)) for _, part in walk(copula))
    if own and not copula.is_approximate((False,) * copula.dim):
        # A mistake in a user's formula must stay in sight.
        bounded = jnp.where(jnp.abs(bounded - held) < 1e3 * float_info().eps, bounded, clip(held, 0, 1))
    return bounded + (value - held), minimum(high, rest)


def plain_logs(log_density: Array) -> Array:
    """What a user sees of the logarithms that stand for zero and for overflow."""
    return jnp.where(
        log_density > OVERFLOWED, log_density, jnp.where(log_density < LOG_ZERO / 2, -jnp.inf, jnp.nan)
    )


def log_density(copula: Any, u: Prob, with_error: bool) -> tuple[Array, Array | None]:
    """`block_logpdf` as a user sees it, and its error if that is wanted."""
    with without_subnormals():
        log, error = (
            copula.block_estimate(u, (True,) * copula.dim) if with_error else (copula.block_logpdf(u), None)
        )
    return plain_logs(log), error


def _cdf(copula: Any, u: Prob, with_error: bool) -> tuple[Array, Array | None]:
    if not with_error:
        return copula.block_cdf(u), None
    log, error = copula.block_estimate(u, (False,) * copula.dim)
    value = jnp.exp(log) if copula.is_approximate((False,) * copula.dim) else copula.block_cdf(u)
    return value, jnp.where(error < 1, value * expm1(error), jnp.exp(maximum(log, LOG_ZERO) + error))


def _is_costly(copula: Any, method: str) -> bool:
    return copula.is_approximate((method != "cdf",) * copula.dim)


def _effort(copula: Any, method: str, u: Array, *_: Any) -> Effort:
    return Effort.FULL if u.size > SMALL_WORK else effort_for(copula, u.size, _is_costly(copula, method))


def _evaluate(copula: Any, method: str, u: Array, with_error: bool, bounded: Any) -> tuple[Array, Any]:
    whole = whole_until(copula, _is_costly(copula, method))
    return in_chunks(lambda rows: _at_points(copula, method, rows, with_error, bounded), u, whole=whole)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(method: str, copula: Any, u: Array) -> Array:
    return _evaluate(copula, method, u, False, np.True_)[0]


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(method: str, primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> Any:
    (copula, u), leaves = primals, jax.tree.leaves(primals[0])
    function, (moved,), (changes,) = with_moving(
        lambda both: _differentiable.fun(method, *both), primals, tangents
    )
    if len(leaves) in moved or not 0 < sum(map(jnp.size, moved.values())) <= _FEW:
        return jax.jvp(hoisted(function, moved), (moved,), (changes,))
    # Under an eager `jax.grad` the model is concrete here, so this can be an outermost call.
    with contextlib.nullcontext() if is_traced(primals) else jax.core.eval_context():
        value, slopes = in_chunks(
            lambda rows: _with_slopes(copula, method, rows, tuple(moved)),
            u,
            whole=whole_until(copula, _is_costly(copula, method)),
        )
    return value, _along(slopes, changes)


@jax.jit
def _along(slopes: Array, changes: dict[int, Array]) -> Array:
    return jnp.matmul(slopes, ravel_pytree(changes)[0].astype(float), precision="highest")


@partial(compiled, effort=_effort, static_argnums=(1, 3))
def _with_slopes(copula: Any, method: str, u: Array, moving: tuple[int, ...]) -> tuple[Array, Array]:
    """The values, and their derivatives in the leaves of `copula` that are `moving`."""
    leaves, structure = jax.tree.flatten(copula)
    start, unravel = ravel_pytree({k: leaves[k] for k in moving})

    def values(x: Array) -> Array:
        moved = jax.tree.unflatten(structure, list((dict(enumerate(leaves)) | unravel(x)).values()))
        return _at_points(moved, method, u, False, np.True_)[0]

    found, slopes = forward_slopes(values, start)
    # A missing point that the caller masks must not spoil the others' gradient.
    return found, jnp.where(jnp.isnan(u).any(-1, keepdims=True), 0.0, slopes)


@partial(compiled, effort=_effort, static_argnums=(1, 3))
def _at_points(copula: Any, method: str, u: Array, with_error: bool, bounded: Any) -> tuple[Array, Any]:
    """The value and perhaps its error at any points, with those off the open cube moved just inside it."""
    if u.size == 0:
        return jnp.zeros(u.shape[:-1]), jnp.zeros(u.shape[:-1])

    def block(points: Array) -> tuple[Array, Array | None]:
        edge = float_info().eps ** 2
        missing = jnp.isnan(points)
        p = jnp.where(missing, 0.5, points)
        low, high = p < float_info().tiny, p >= 1
        subnormal = is_subnormal(p)
        p = jnp.where(low, jnp.where(subnormal, float_info().tiny, edge), jnp.where(high, 1.0, p))
        inside = Prob(p, jnp.where(high, edge, 1 - p))
        if method == "cdf":
            with without_subnormals():
                value, error = _cdf(copula, inside, with_error)
            within, gap = _within_bounds(copula, p, value)
            value, gap = jnp.where(bounded, within, value), jnp.where(bounded, gap, jnp.inf)
            value, gap = jnp.where(low.any(0), 0.0, value), jnp.where(low.any(0), 0.0, gap)
        else:
            value, error = log_density(copula, inside, with_error)
            error = None if error is None else jnp.where(subnormal.any(0), jnp.inf, error)
            outside = ((points < 0) | (points > 1)).any(0)
            value, gap = jnp.where(outside, -jnp.inf, value), jnp.where(outside, 0.0, jnp.inf)
        value = nan_unless_valid(copula, jnp.where(missing.any(0), jnp.nan, value))
        if error is not None:
            error = jax.lax.stop_gradient(jnp.where(jnp.isnan(value), jnp.nan, jnp.fmin(error, gap)))
        if method == "pdf":
            value = stored(value)
            return jnp.exp(value), None if error is None else jnp.exp(value + error) * -expm1(-error)
        return value, error

    found = map_rows(block, u.reshape(-1, copula.dim), copula.point_cost)
    return jax.tree.map(lambda x: x.reshape(u.shape[:-1]), found)
