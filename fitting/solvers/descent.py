"""The one gradient-descent loop, on Optax. It runs under `jit` and `vmap`, and says how it ended."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from fitting.core.solution import FEW_PARAMETERS, Solution, Status, Tolerances, select
from fitting.solvers.objective import Objective
from pujax.core.model import as_count, is_traced
from pujax.host.progress import progress_bar
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import float_info
from pujax.numerics.xla.compiling import small_jit, tuned_jit

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation | None"
# It is told the value and the point after each step of an eager descent.
Watch: TypeAlias = Callable[[Array, Array], Any] | None

# Free parameters are logarithms or the like. A longer step could cross the optimum and land on the
# plateau near a boundary, where the gradient vanishes.
_LONGEST_MOVE = 2.0
_SHORT_MOVE = 0.02
_MOST_STEPS_PER_CALL = 64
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
    trial: Any
    memory: Any
    idle: Array
    evaluations: Array
    status: Array
    history: Array


def minimize(
    objective: Objective,
    start: Any,
    *,
    optimizer: Optimizer = None,
    max_steps: int = 1000,
    limits: Tolerances | None = None,
    watch: Watch = None,
) -> Solution:
    """Minimise over a pytree, by L-BFGS or `optimizer`. A step is one evaluation of value and gradient."""
    state = _begin(start, require_optimizer(optimizer), as_count(max_steps, "max_steps"))
    _finish.prepare(start, state)
    report = None if watch is None else lambda state: watch(state.best.value, state.best.x)
    return _finish(start, _run(objective, state, limits or Tolerances.default(), optimizer, report))


def gradient_at(
    objective: Objective, x: Array, optimizer: Optimizer, max_steps: int, limits: Tolerances
) -> Array:
    """By the program that `minimize` has compiled for these arguments. NaN where it is not finite."""
    if is_traced((objective, x)) or _steps_from_python(objective, x, optimizer):
        return objective.with_gradient(x)[1]
    best = _advance(objective, _begin(x, optimizer, max_steps), 1, limits, optimizer).best
    return np.where(np.isfinite(best.value), best.gradient, np.nan)  # type: ignore[return-value]


def _steps_from_python(objective: Objective, x: Array, optimizer: Optimizer) -> bool:
    """That costs little with few parameters, and lets all models share one compiled step."""
    return optimizer is None and (x.size <= FEW_PARAMETERS or objective.needs_host)


def wander(
    objective: Objective, start: Any, optimizer: optax.GradientTransformation, steps: int, watch: Watch = None
) -> Any:
    """Where `steps` steps lead. The values of a stochastic objective cannot tell which point was best."""
    state = _begin(start, require_optimizer(optimizer), steps - 1)
    report = None if watch is None else lambda state: watch(state.history[state.evaluations - 1], state.trial)
    return _run(objective, state, Tolerances.default(), optimizer, report).trial


def _run(
    objective: Objective, state: _State, limits: Tolerances, optimizer: Optimizer, report: Any
) -> _State:
    if is_traced((objective, state)):
        if report:
            raise ValueError(
                "callback runs in Python after each step, so it cannot be used under jit or vmap."
            )
        return _advance(objective, state, len(state.history), limits, optimizer)
    if by_step := _steps_from_python(objective, state.best.x, optimizer):
        _shared_step.prepare(state, state.best.value, state.best.gradient, limits)
    with progress_bar(None, "Fitting") as bar:
        stride = 1
        while int(state.status) == _RUNNING:
            if by_step:
                state = _shared_step(state, *objective.with_gradient(state.trial), limits)
            else:
                stride = 1 if report else min(4 * stride, _MOST_STEPS_PER_CALL)
                state = _advance(objective, state, stride, limits, optimizer)
            bar.update(stride)
            if report:
                report(state)
    return state


def require_optimizer(optimizer: Any) -> Optimizer:
    if optimizer is None:
        return None
    import optax

    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be an Optax optimizer, such as optax.adam(0.05), but is {optimizer!r}."
        )
    return optimizer


def _lbfgs(size: int) -> Any:
    if size > 1:
        import optax

        return optax.scale_by_lbfgs(min(20, 4 * size))

    def secant(gradient: Any, memory: Any, x: Any) -> tuple[Any, Any]:
        """What L-BFGS comes to in one dimension, without the loops over its memory."""
        change = gradient - memory.updates
        inverse = jnp.where(change == 0, 1.0, (x - memory.params) / change)
        return inverse * gradient, _Secant(x, gradient)

    return SimpleNamespace(init=lambda x: _Secant(x, x), update=secant)


@partial(small_jit, static_argnums=(1, 2))
def _begin(start: Any, optimizer: Optimizer, max_steps: int) -> _State:
    start = jax.tree.map(lambda leaf: leaf.astype(float), start)
    x, zero = ravel_pytree(start)[0], jnp.zeros((), jnp.int32)
    # The search starts as a step from the origin, so an impossible start backs off towards it.
    best = _Point(jnp.zeros_like(x), jnp.asarray(jnp.inf, float), jnp.zeros_like(x))
    memory = (optimizer or _lbfgs(x.size)).init(x)
    return _State(best, start, memory, zero, zero, zero + _RUNNING, jnp.full(max_steps + 1, jnp.inf, float))


@small_jit
def _finish(start: Any, state: _State) -> Solution:
    found = jnp.isfinite(state.best.value)
    free = select(found, ravel_pytree(state.trial)[1](state.best.x), start)
    return Solution(
        free, jnp.where(found, state.best.value, jnp.nan), state.status, state.evaluations - 1, state.history
    )


@partial(tuned_jit, effort=lambda objective, *_: objective.effort, static_argnums=4)
def _advance(
    objective: Objective, state: _State, steps: int, limits: Tolerances, optimizer: Optimizer
) -> _State:
    """The objective appears once, and a line search is no inner loop that a batch would wait for."""
    until = state.evaluations + steps

    def step(state: _State) -> _State:
        own = objective.at_step(state.evaluations)
        value, gradient = own.with_gradient(state.trial)
        return _step(state, value, gradient, limits, optimizer, own.value)

    return jax.lax.while_loop(lambda s: (s.status == _RUNNING) & (s.evaluations < until), step, state)


def _step(
    state: _State,
    value: Array,
    gradient: Array,
    limits: Tolerances,
    optimizer: Optimizer = None,
    value_of: Any = None,
) -> _State:
    """The next trial, and whether to stop, from the value and gradient at this one."""
    x, unravel = ravel_pytree(state.trial)
    point, by_default = _Point(x, value, gradient), optimizer is None
    if optimizer is None:
        new = _quasi_newton_step(state, point, limits)
    else:
        new = _optax_step(state, point, limits, optimizer, lambda y: value_of(unravel(y)))
    at_kink = by_default & _straddles_minimum(state.best, point, limits)
    acceptable = at_kink | (new.best.steepness <= limits.acceptable)
    drowned = by_default & acceptable & _jitters(state.best, point, limits)
    stuck = new.idle >= jnp.where(by_default & acceptable & jnp.isfinite(new.best.value), 3, _PATIENCE)
    stuck |= (new.best.x != x).any() & (jnp.abs(x - new.best.x).max(initial=0.0) < limits.resolution)
    ended = stuck | at_kink | drowned | (state.evaluations >= len(state.history) - 1)
    diverged = ~jnp.isfinite(new.best.value) | (stuck & ~point.finite & (not by_default))
    failure = jnp.where(stuck, Status.STALLED, Status.MAX_STEPS)
    verdict = jnp.where(diverged, Status.NOT_FINITE, jnp.where(acceptable, Status.CONVERGED, failure))
    status = jnp.where(ended | (~diverged & (new.best.steepness <= limits.gradient)), verdict, _RUNNING)
    history = state.history.at[state.evaluations].set(new.best.value if by_default else value)
    return _State(
        new.best,
        unravel(new.trial),
        new.memory,
        new.idle,
        state.evaluations + 1,
        status.astype(jnp.int32),
        history,
    )


_shared_step = small_jit(_step)


def _straddles_minimum(first: _Point, second: _Point, limits: Tolerances) -> Array:
    """Whether two steep points, next to each other, have gradients that some average cancels.

    The gradient never vanishes at a kink, such as where a cell's edge passes a rank of a patchwork.
    """
    jump = second.gradient - first.gradient
    share = clip(-(first.gradient * jump).sum() / (jump * jump).sum(), 0.0, 1.0)
    cancels = jnp.abs(first.gradient + share * jump).max(initial=0.0) <= limits.acceptable
    close = jnp.abs(second.x - first.x).max(initial=0.0) <= limits.noise ** (2 / 3)
    steep = minimum(first.steepness, second.steepness) > limits.acceptable
    return first.finite & second.finite & close & steep & cancels


def _jitters(first: _Point, second: _Point, limits: Tolerances) -> Array:
    """Whether the value made a tiny jump between two close points, more than either slope explains.

    It does so when a quadrature rule changes with the parameters. The slopes are then the better guide.
    """
    move, jump = second.x - first.x, jnp.abs(second.value - first.value)
    explained = maximum(jnp.abs(first.gradient * move).sum(), jnp.abs(second.gradient * move).sum())
    close = jnp.abs(move).max(initial=0.0) <= _SHORT_MOVE
    return (
        first.finite & second.finite & close & (jump > 2 * explained + limits.noise) & (jump < limits.jitter)
    )


def _quasi_newton_step(state: _State, point: _Point, limits: Tolerances) -> _State:
    """Accept `point` and propose an L-BFGS step from it, or reject it and propose a shorter one."""
    best = state.best
    if point.x.size == 0:
        return state._replace(
            best=select(point.finite, point, best), trial=point.x, idle=state.idle + _PATIENCE
        )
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
    earlier = best.gradient - clip(cubic, -0.5 * bend, 2 * bend) * move / (move * move).sum()
    memory = state.memory._replace(
        params=jnp.where(curved, best.x, point.x), updates=jnp.where(curved, earlier, point.gradient)
    )
    direction, memory = _lbfgs(point.x.size).update(point.gradient, memory, point.x)
    length = maximum(jnp.abs(direction).max(), float_info().tiny)
    wanted = jnp.where(curved, length, jnp.where(first, 3 * length, 4 * jnp.abs(move).max()))
    onward = point.x - direction / length * minimum(wanted, jnp.where(first, 1.0, _LONGEST_MOVE))

    curvature = bend - cubic
    lowest = -2 * slope / (curvature + jnp.sqrt(curvature**2 - 4 * cubic * slope))
    fallback = jnp.where(first, 0.5, 0.25)
    fraction = jnp.where(point.finite & ~first & (lowest > 0), clip(lowest, 0.1, 0.7), fallback)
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
    value_of: Any,
) -> _State:
    """Follow the optimizer wherever it goes, and remember the best point on its way."""
    import optax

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
