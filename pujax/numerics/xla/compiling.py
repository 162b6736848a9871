"""`jax.jit` with as much optimisation as the work repays, and a notice while a slow one runs."""

import contextlib
import enum
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from pujax.host.progress import late_notice
from pujax.host.startup import paused_collector
from pujax.numerics.xla.devices import on_cpu


class Effort(enum.Enum):
    """How hard XLA optimises for a CPU. It depends on shapes alone, so equal calls give equal bits."""

    LEAST = enum.auto()  # compiles in a third of the time, and runs up to five times as long
    SOME = enum.auto()  # half the time, but logarithms and look-ups stay scalar
    FULL = enum.auto()


_OLD_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: _OLD_GENERATOR
    | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1},
    Effort.SOME: _OLD_GENERATOR
    | {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 2},
    Effort.FULL: {"xla_cpu_prefer_vector_width": 512},
}
# In JAX 0.11 this search has not ended after minutes on long rows, and it gains pujax's kernels nothing.
_GPU_OPTIONS = {"xla_gpu_experimental_enable_fusion_autotuner": False}
_TOO_LARGE = (
    "This does not fit in the device's memory. Ask for fewer draws, points or batched fits in one call, "
    "use aggregate_risk, which never holds all its scenarios, or run it under jax.default_device('cpu')."
)
# Part of the key of JAX's caches, so that a function is traced once for each value.
_effort = jax.make_user_context(Effort.FULL)
_thread = threading.local()
_background = ThreadPoolExecutor(2, "pujax-compiler")


def favours_speed() -> bool:
    """Whether the code being traced should be written out in the longer forms that a CPU runs faster."""
    return _effort.value is Effort.FULL and on_cpu()


def is_outermost() -> bool:
    """Whether no transformation, such as `jit`, `grad` or `vmap`, encloses this call."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() == outside


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that the installed XLA accepts. One that it does not know would fail the whole compilation."""
    if _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


@cache
def compiler_options(effort: Effort | None) -> dict[str, Any]:
    """For a CPU, or with no `effort` for a GPU."""
    return known_options(_OPTIONS[effort] if effort else _GPU_OPTIONS)


@contextlib.contextmanager
def _watched() -> Iterator[None]:
    """Around a call. If that turns out to be a first one, what `_begin_first_call` sets up ends here."""
    if getattr(_thread, "waiting", None) is not None:
        yield
        return
    with contextlib.ExitStack() as _thread.waiting:
        _thread.started = False
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):
                error.add_note(_TOO_LARGE)
            raise
        finally:
            _thread.waiting = None


def _begin_first_call() -> None:
    if getattr(_thread, "waiting", None) is not None and not _thread.started:
        _thread.started = True
        _thread.waiting.enter_context(paused_collector())
        _thread.waiting.enter_context(late_notice("Compiling; further calls of this kind will be quick"))


def tuned_jit(
    function: Callable[..., Any], effort: Callable[..., Effort] = lambda *_: Effort.FULL, **options: Any
) -> Any:
    """`jax.jit` with the `effort` that suits the positional arguments.

    Only an outermost compilation takes compiler options, so inside a transformation this is plain `jax.jit`.
    `.prepare(*arguments)` starts to compile on another core, for a call that will follow. It gives the
    shapes of the result, which may stand for arguments in turn, or `None` if there is nothing to compile.
    `.outermost(effort)` is the bare compiled function, for a loop of many short calls.
    """

    def jitted(level: Effort | None, **settings: Any) -> Any:
        @wraps(function)
        def traced(*arguments: Any) -> Any:
            # Only a call that must compile comes here.
            _begin_first_call()
            with _effort(level or _effort.value):
                return function(*arguments)

        return jax.jit(traced, **settings, **options)

    nested = jitted(None)

    @cache
    def with_options(level: Effort | None) -> Any:
        return jitted(level, compiler_options=compiler_options(level))

    def outermost(level: Effort) -> Any:
        return with_options(level if on_cpu() else None)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        compiled = outermost(effort(*arguments)) if is_outermost() else nested
        with _watched():
            return compiled(*arguments)

    def prepare(*arguments: Any) -> Any:
        if not is_outermost():
            return None
        with _watched():
            traced = outermost(effort(*arguments)).trace(*arguments)
            if not _thread.started:
                return None
            _background.submit(traced.lower().compile)
            return traced.out_info

    call.prepare, call.outermost = prepare, outermost  # type: ignore[attr-defined]
    return call


# For bookkeeping, which takes far longer to compile than to run.
small_jit = partial(tuned_jit, effort=lambda *_: Effort.LEAST)
