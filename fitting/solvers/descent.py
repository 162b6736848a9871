"""One optimisation loop for every estimator. It runs under `jit` and `vmap`, and says how it ended."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from fitting.core.solution import Solution, Status, Tolerances
from pujax.core.model import as_count, is_traced
from pujax.core.progress import progress_bar
from pujax.numerics.probability import float_info

Objective = Callable[[Any, Any], Array]

# Free parameters are logarithms or the like. A longer step could cross the optimum and land on the
# plateau near a boundary, where the gradient vanishes.
_LONGEST_MOVE = 2.0
_SHORT_MOVE = 0.02
_FEW_PARAMETERS = 6
_PATIENCE = 16
_RUNNING = -1


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()

    @property
    def steepness(self) -> Array:
        return jnp.abs(self.gradient).max(initial=0.0)


class _Secant(NamedTuple):
    params: Any
    updates: Any


class _State(NamedTuple):
    best: _Point
    trial: Array
    memory: Any
    idle: Array
    evaluations: Array
    status: Array
    history: Array


def minimize(
    objective: Objective,
    start: Any,
    args: Any = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    tolerance: Any = None,
    forward: bool = False,
    progress: str | None = None,
) -> Solution:
    """Minimise `objective(free, args)` over the pytree `free`. The objective should be of order 1.

    A step is one evaluation of value and gradient, and `tolerance` bounds the gradient's largest entry.
    `forward` uses forward-mode derivatives, which are cheaper for one or two parameters. `progress`
    names a progress bar. With a module-level objective, new arrays in `start` and `args` never recompile.
    """
    require_optimizer(optimizer)
    max_steps = as_count(max_steps, "max_steps")
    tolerance = as_scalar(Tolerances.default().gradient if tolerance is None else tolerance)
    state = _begin(start, optimizer, max_steps)

    def advance(state: _State, until: int) -> _State:
        return _advance(objective, start, args, state, as_scalar(until), tolerance, optimizer, forward)

    if progress is None or is_traced((state, args)):
        return _finish(start, advance(state, max_steps + 1))
    with progress_bar(None, progress) as bar:
        stride = 1
        while not is_traced(state) and int(state.status) == _RUNNING:
            began, done = time.monotonic(), int(state.evaluations)
            if optimizer is None and state.trial.size <= _FEW_PARAMETERS:
                point = evaluate(objective, start, args, state.trial, forward)
                state = _shared_step(state, point, tolerance)
            else:
                state = jax.block_until_ready(advance(state, done + stride))
                stride *= 4 if time.monotonic() - began < 0.1 else 1
            bar.update(0 if is_traced(state) else int(state.evaluations) - done)
    return _finish(start, advance(state, max_steps + 1) if is_traced(state) else state)


def require_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an Optax optimizer, such as optax.adam(0.05), but is {optimizer!r}."
        )
    return optimizer


def as_scalar(value: Any) -> Array:
    """An array, so that `filter_jit` traces the number and does not compile once for each value."""
    return value if isinstance(value, Array) else jax.device_put(float_info().dtype.type(value))


def select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _lbfgs(size: int) -> optax.GradientTransformation:
    if size > 1:
        return optax.scale_by_lbfgs(min(20, 4 * size))

    def secant(gradient: Any, memory: Any, x: Any) -> tuple[Any, Any]:
        """What L-BFGS comes to in one dimension, without the loops over its memory."""
        change = gradient - memory.updates
        inverse = jnp.where(change == 0, 1.0, (x - memory.params) / change)
        return inverse * gradient, _Secant(x, gradient)

    return optax.GradientTransformation(lambda x: _Secant(x, x), secant)  # type: ignore[arg-type]


@eqx.filter_jit
def _begin(start: Any, optimizer: optax.GradientTransformation | None, max_steps: int) -> _State:
    x = ravel_pytree(start)[0].astype(float)
    zero = jnp.zeros((), jnp.int32)
    # The search starts as a step from the origin, so an impossible start backs off towards it.
    best = _Point(jnp.zeros_like(x), jnp.asarray(jnp.inf, float), jnp.zeros_like(x))
    memory = (optimizer or _lbfgs(x.size)).init(x)
    return _State(best, x, memory, zero, zero, zero + _RUNNING, jnp.full(max_steps + 1, jnp.nan, float))


@eqx.filter_jit
def _finish(start: Any, state: _State) -> Solution:
    found = jnp.isfinite(state.best.value)
    free = select(found, ravel_pytree(start)[1](state.best.x), start)
    return Solution(
        free, jnp.where(found, state.best.value, jnp.nan), state.status, state.evaluations - 1, state.history
    )


@eqx.filter_jit
def evaluate(objective: Objective, start: Any, args: Any, x: Array, forward: bool) -> _Point:
    """Value and gradient at the flat vector `x`, which has the layout of `start`."""

    def twice(y: Array) -> tuple[Array, Array]:
        value = objective(ravel_pytree(start)[1](y), args)
        return value, value

    if x.size == 0:
        return _Point(x, twice(x)[0], x)
    if forward and x.size == 1:
        value, slope = jax.jvp(lambda y: twice(y)[0], (x,), (jnp.ones_like(x),))
        return _Point(x, value, slope[None])
    gradient, value = (jax.jacfwd if forward else jax.grad)(twice, has_aux=True)(x)
    return _Point(x, value, gradient)


@eqx.filter_jit
def _advance(
    objective: Objective,
    start: Any,
    args: Any,
    state: _State,
    until: Array,
    tolerance: Array,
    optimizer: optax.GradientTransformation | None,
    forward: bool,
) -> _State:
    """The objective appears once, and a line search is no inner loop that a batch would wait for."""

    def value_of(x: Array) -> Array:
        return objective(ravel_pytree(start)[1](x), args)

    def step(state: _State) -> _State:
        point = evaluate(objective, start, args, state.trial, forward)
        return _step(state, point, tolerance, optimizer, value_of)

    return jax.lax.while_loop(lambda s: (s.status == _RUNNING) & (s.evaluations < until), step, state)


def _step(
    state: _State,
    point: _Point,
    tolerance: Array,
    optimizer: optax.GradientTransformation | None = None,
    value_of: Callable[[Array], Array] | None = None,
) -> _State:
    limits = Tolerances.default()
    if optimizer is None:
        new = _quasi_newton_step(state, point, limits)
        shown = new.best.value
    else:
        new, shown = _optax_step(state, point, limits, optimizer, value_of), point.value
    at_kink = _straddles_minimum(state.best, point, limits) & (optimizer is None)
    acceptable = at_kink | (new.best.steepness <= jnp.maximum(limits.acceptable, tolerance))
    drowned = acceptable & _jitters(state.best, point, limits) & (optimizer is None)
    stuck = new.idle >= jnp.where(
        acceptable & jnp.isfinite(new.best.value) & (optimizer is None), 3, _PATIENCE
    )
    ended = stuck | at_kink | drowned | (state.evaluations >= len(state.history) - 1)
    diverged = ~jnp.isfinite(new.best.value) | (stuck & ~point.finite & (optimizer is not None))
    failure = jnp.where(stuck, Status.STALLED, Status.MAX_STEPS)
    verdict = jnp.where(diverged, Status.NOT_FINITE, jnp.where(acceptable, Status.CONVERGED, failure))
    status = jnp.where(ended | (~diverged & (new.best.steepness <= tolerance)), verdict, _RUNNING)
    history = state.history.at[state.evaluations].set(shown)
    return new._replace(evaluations=state.evaluations + 1, status=status.astype(jnp.int32), history=history)


def _straddles_minimum(first: _Point, second: _Point, limits: Tolerances) -> Array:
    """Whether two steep points, next to each other, have gradients that some average cancels.

    The gradient never vanishes at a kink, such as where a cell's edge passes a rank of a patchwork.
    """
    jump = second.gradient - first.gradient
    share = jnp.clip(-(first.gradient * jump).sum() / (jump * jump).sum(), 0.0, 1.0)
    cancels = jnp.abs(first.gradient + share * jump).max(initial=0.0) <= limits.acceptable
    close = jnp.abs(second.x - first.x).max(initial=0.0) <= limits.noise ** (2 / 3)
    steep = jnp.minimum(first.steepness, second.steepness) > limits.acceptable
    return first.finite & second.finite & close & steep & cancels


def _jitters(first: _Point, second: _Point, limits: Tolerances) -> Array:
    """Whether the value made a tiny jump between two close points, more than either slope explains.

    It does so when a quadrature rule changes with the parameters. The slopes are then the better guide.
    """
    move, jump = second.x - first.x, jnp.abs(second.value - first.value)
    explained = jnp.maximum(jnp.abs(first.gradient * move).sum(), jnp.abs(second.gradient * move).sum())
    close = jnp.abs(move).max(initial=0.0) <= _SHORT_MOVE
    return (
        first.finite & second.finite & close & (jump > 2 * explained + limits.noise) & (jump < limits.jitter)
    )


# Stepping from Python costs little with few parameters, and lets all models share one compiled step.
_shared_step = jax.jit(_step)


def _quasi_newton_step(state: _State, point: _Point, limits: Tolerances) -> _State:
    """Accept `point` and propose an L-BFGS step from it, or reject it and propose a shorter one."""
    best = state.best
    if point.x.size == 0:
        return state._replace(best=select(point.finite, point, best), idle=state.idle + _PATIENCE)
    first = ~jnp.isfinite(best.value)
    move = point.x - best.x
    slope, new_slope = (best.gradient * move).sum(), (point.gradient * move).sum()
    fell = point.value < best.value + 1e-4 * slope
    # Close to the optimum the values differ by rounding only, but the slope still shows progress.
    flattened = (point.value <= best.value + limits.noise) & (jnp.abs(new_slope) < 0.9 * jnp.abs(slope))
    jittered = _jitters(best, point, limits)
    accepted = point.finite & jnp.where(jittered, slope + new_slope < 0, fell | flattened)

    # The cubic through both values and slopes has this third-order term, unless noise drowns it.
    bend = new_slope - slope
    cubic = 6 * (best.value - point.value) + 3 * (slope + new_slope)
    cubic = jnp.where(~first & ~jittered & (bend > 100 * limits.noise), cubic, 0.0)

    # Without clearly positive curvature the update would divide by almost nothing, so it is left out.
    curved = ~first & (bend > 1e-3 * jnp.abs(slope))
    # The modified secant equation of Zhang, Deng and Chen (1999) gives the curvature at the new point.
    earlier = best.gradient - jnp.clip(cubic, -0.5 * bend, 2 * bend) * move / (move * move).sum()
    memory = state.memory._replace(
        params=jnp.where(curved, best.x, point.x), updates=jnp.where(curved, earlier, point.gradient)
    )
    direction, memory = _lbfgs(point.x.size).update(point.gradient, memory, point.x)
    length = jnp.maximum(jnp.abs(direction).max(), float_info().tiny)
    wanted = jnp.where(curved, length, jnp.where(first, 3 * length, 4 * jnp.abs(move).max()))
    onward = point.x - direction / length * jnp.minimum(wanted, jnp.where(first, 1.0, _LONGEST_MOVE))

    curvature = bend - cubic
    lowest = -2 * slope / (curvature + jnp.sqrt(curvature**2 - 4 * cubic * slope))
    fallback = jnp.where(first, 0.5, 0.25)
    fraction = jnp.where(point.finite & ~first & (lowest > 0), jnp.clip(lowest, 0.1, 0.7), fallback)
    improved = accepted & ((point.value < best.value) | (point.steepness < 0.5 * best.steepness))
    return state._replace(
        best=select(accepted, point, best),
        trial=jnp.where(accepted, onward, best.x + fraction * move),
        memory=select(accepted, memory, state.memory),
        idle=jnp.where(improved, 0, state.idle + 1),
    )


def _optax_step(
    state: _State,
    point: _Point,
    limits: Tolerances,
    optimizer: optax.GradientTransformation,
    value_of: Callable[[Array], Array] | None,
) -> _State:
    """Follow the optimizer wherever it goes, and remember the best point on its way."""
    best = state.best
    level = (point.value <= best.value + limits.noise) & (point.steepness < best.steepness)
    accepted = point.finite & ((point.value < best.value) | level)
    updates, memory = optax.with_extra_args_support(optimizer).update(
        point.gradient, state.memory, point.x, value=point.value, grad=point.gradient, value_fn=value_of
    )
    onward = point.x + updates
    moving = point.finite & (onward != point.x).any()
    return state._replace(
        best=select(accepted, point, best),
        trial=jnp.where(point.finite, onward, (best.x + point.x) / 2),
        memory=select(point.finite, optax.tree.cast_like(memory, state.memory), state.memory),
        idle=jnp.where(moving, 0, state.idle + 1),
    )
