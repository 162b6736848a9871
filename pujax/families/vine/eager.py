"""A plan's steps taken from Python, for a call outside `jit`.

Each family has its own few programs, for a few numbers of points. So a new vine of known families compiles
nothing, and a GPU never waits for a branch.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.evaluation import plain_logs
from pujax.core.tables import jit_unless_numpy
from pujax.families.fundamental import Independence
from pujax.families.vine import steps
from pujax.families.vine.pairs import (
    Turned,
    apply_pair,
    convert,
    effort_at,
    loses_a_tail,
    quick_form,
    rounding_error,
    takes,
)
from pujax.families.vine.steps import OF_PAIRS, Op, Plan, Role, Step
from pujax.generic.copula import Copula
from pujax.generic.draws import draw_block
from pujax.numerics.extrema import clip
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.compiling import Effort, tuned_jit
from pujax.numerics.xla.devices import on_cpu
from pujax.numerics.xla.sizes import draw_layout, in_chunks, padded_size, require_few_draws, shared_array

_CPU_SIZES = (1024, 4096, 10240, 25600)
# A call from Python takes as long as a step on so many points.
_CALL_COST = 1500
_DRAWN_VALUES, _AT_ONCE = 2**22, 16
_prepared: set[tuple] = set()


def _chunk_size(n: int, slots: int) -> int:
    if not on_cpu():
        return min(padded_size(max(n, 4096), n), 2**26 // max(slots, 64))
    return min(_CPU_SIZES, key=lambda size: -(-n // size) * (size + _CALL_COST))


@partial(tuned_jit, effort=lambda *_: Effort.SOME)
def _columns(rows: Array | Prob, start: int) -> tuple[list[Prob], Array]:
    """Up to `_AT_ONCE` of them, since each is a kernel to compile."""
    rows = rows if isinstance(rows, Prob) else Prob.of(rows)
    count = min(rows.shape[1], _AT_ONCE)
    rows = rows.map(lambda half: jax.lax.dynamic_slice_in_dim(half, start, count, 1))
    return [rows[:, k] for k in range(count)], jnp.zeros(rows.shape[0])


@partial(tuned_jit, effort=lambda *_: Effort.SOME, static_argnums=2)
def _result(outputs: list[Prob], total: Estimate, with_complements: bool) -> Array | Prob | Estimate:
    if not outputs:
        return Estimate(plain_logs(total.log), total.error)
    rows = Prob.stack(outputs, 1)
    return rows if with_complements else clip(rows.p, float_info().tiny, 1 - float_info().epsneg)


@partial(tuned_jit, effort=lambda *_: Effort.SOME)
def _with_rounding(error: Array, pair: Copula, a: Prob, b: Prob, level: Prob | None) -> Array:
    return error + rounding_error(pair, a, b, level)


class _Call(NamedTuple):
    """A step with its pair, if it has one, and whether that pair's rounding counts as an error."""

    step: Step
    pair: Any = None
    swap: bool = False
    flip: tuple[bool, ...] = (False, False)
    rounds: bool = False

    def arguments(self, a: Prob, b: Prob, total: Array) -> tuple:
        if self.pair is None:
            return a, self.step.op
        a, b = a.flip() if self.flip[0] else a, b.flip() if self.flip[1] else b
        return self.pair, a, b, total if self.step.op is Op.DENSITY else None, self.step.op, self.swap, False


class Stepper:
    """A plan with its pairs in their quick forms."""

    def __init__(self, pairs: Sequence[Copula], plan: Plan, with_complements: bool = False) -> None:
        self.plan, self.with_complements = plan, with_complements
        quick = functools.cache(lambda k: quick_form(Turned.of(pairs[k]).copula))

        def call(step: Step) -> _Call:
            _, swap, flip = Turned.of(pair := pairs[step.pair], step.swap)
            return _Call(step, quick(step.pair), swap, flip, not plan.outputs and loses_a_tail(pair))

        self.calls = [call(step) if step.op in OF_PAIRS else _Call(step) for step in plan.steps]
        self.rounds = any(call.rounds for call in self.calls)

    def for_rows(self, n: int) -> Callable[[Any], Any]:
        """A function from about `n` rows to the plan's outputs, as rows, or else to its log-density."""
        size, dtype = _chunk_size(n, self.plan.slots), float_info().dtype
        # New programs compile on the other cores while this one traces the next.
        for call in self.calls:
            if (name := (type(call.pair), call.step.op, call.swap, size, dtype)) not in _prepared:
                _prepared.add(name)
                x = jax.device_put(np.full(size, 0.5, dtype))
                function = convert if call.pair is None else apply_pair
                function.prepare(*call.arguments(Prob(x, x), Prob(x, x), x))
        return partial(in_chunks, partial(self._of_chunk, effort_at(size)), size=size)

    def _of_chunk(self, effort: Effort, rows: Any) -> Any:
        of_pair, of_scale = apply_pair.outermost(effort), convert.outermost(effort)
        slots, last = dict[int, Prob](), max(rows.shape[1] - _AT_ONCE, 0)
        for start in (*range(0, last, _AT_ONCE), last):
            columns, total = _columns(rows, start)
            slots.update(enumerate(columns, start))
        error = total
        for call in self.calls:
            step = call.step
            arguments = call.arguments(slots[step.a], slots[step.b], total)
            found = of_scale(*arguments) if call.pair is None else of_pair(*arguments)[0]
            if call.rounds:
                error = _with_rounding(error, *arguments[:3], found if step.op is Op.LEVEL else None)
            if step.op is Op.DENSITY:
                total = found
            else:
                slots[step.out] = found.flip() if call.flip[1] else found
        return _result([slots[k] for k in self.plan.outputs], Estimate(total, error), self.with_complements)


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps the results of `function(model, …)` while that model lives. They must not hold the model.

    Asking each pair what it is takes as long as a step on 10,000 points, and a model cannot be hashed.
    """
    known: dict[int, dict[tuple, Any]] = {}

    @functools.wraps(function)
    def call(model: Copula, *rest: Any) -> Any:
        if (own := known.get(id(model))) is None:
            own = known[id(model)] = {}
            weakref.finalize(model, known.pop, id(model), None)
        if (name := (float_info().dtype, *rest)) not in own:
            own[name] = function(model, *rest)
        return own[name]

    return call


@partial(tuned_jit, static_argnums=(3, 4))
def _uniforms(copula: Independence, key: Array, index: Any, size: int, qmc: bool) -> Prob:
    return draw_block(copula, key, index, size, qmc).map(jnp.transpose)


def draws(from_uniforms: Callable[[Prob], Array], key: Array, n: int, dim: int, qmc: bool) -> Array:
    """The draws that a program would make with this key. Several of its blocks pass through at once."""
    require_few_draws(n, dim)
    size, cube = draw_layout(n, dim, qmc)[1], Independence(dim)
    run = size * max(1, _DRAWN_VALUES // (size * dim))
    xp: Any = np if on_cpu() else jnp

    def from_row(start: int) -> Array:
        blocks = range(start // size, -(-min(start + run, n) // size))
        parts = [_uniforms(cube, key, np.uint32(index), size, qmc) for index in blocks]
        return from_uniforms(jax.tree.map(lambda *halves: xp.concatenate(halves), *parts)[: n - start])

    if n <= run:
        return from_row(0)
    found = shared_array((n, dim), float_info().dtype)
    for start in range(0, n, run):
        found[start : start + run] = from_row(start)
    return jax.device_put(found)


@jit_unless_numpy
def _as_rows(x: Any, given: Any) -> Prob:
    xp = x.__array_namespace__()
    return Prob(*xp.stack(xp.broadcast_arrays(given[0], x), -1, dtype=float_info().dtype).swapaxes(0, 1))


@jit_unless_numpy
def _as_levels(like: Any, found: Prob) -> Any:
    xp = like.__array_namespace__()
    return xp.stack([xp.asarray(found.p)[..., 1], xp.asarray(found.q)[..., 1]], 1, dtype=like.dtype)


def conditional_levels(pair: Copula, swap: bool, n: int) -> Callable[[Any, Any], Any]:
    """The pair's cdf at x (ends, 2, n) when its first axis, or with `swap` its second, is at `given[0]`.

    The function takes `given` and x, on the host or on a GPU. They hold p and 1 − p, as does its result.
    """
    if not takes(pair):
        return lambda _, x: x
    plan = steps.plan(((1, 0) if swap else (0, 1),), (takes(pair),), (Role.POINT,) * 2, "levels", False)
    run = Stepper([pair], plan, with_complements=True).for_rows(n)
    return lambda given, x: _as_levels(x, run(_as_rows(x, given)))
