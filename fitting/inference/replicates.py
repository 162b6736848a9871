"""Run one random experiment many times: compiled if it can be, on a mesh if there is one."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from fitting.core.result import in_resample, one_accuracy_warning, warn
from pujax.host.progress import progress_bar
from pujax.numerics import random
from pujax.numerics.xla import sharding
from pujax.numerics.xla.devices import on_cpu

Experiment = Callable[[Any, Array], Any]
# The resamples that fail are seldom typical ones, so the rest cannot stand for many of them.
_MOST_FAILED = 0.1
# For the resamples that a GPU takes at once. A quarter of a small card, and fixed, so that results repeat.
_MOST_AT_ONCE, _MOST_BYTES = 64, 2**31
# Called eagerly, it would compile each time.
_fold_in = jax.jit(random.fold_in)


def uncached(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function under a new identity: compiled code from an earlier call holds stale globals."""
    return functools.partial(function)


def replicate(
    experiment: Experiment,
    shared: Any,
    key: Array,
    count: int,
    mesh: Mesh | None,
    description: str,
    is_users: bool = True,
) -> tuple[Any, int]:
    """Stack `experiment(shared, fold_in(key, i))` for i < `count`; the devices do not change the keys.

    Outcomes that hold a NaN are left out, and counted, as are those in which a fit failed. If the experiment
    `is_users`, and compiled code cannot stand for it, it runs in a loop, where a `ValueError` fails too.
    """

    def eagerly(index: int) -> Any:
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return jax.device_get(experiment(shared, _fold_in(key, index)))

    with in_resample():
        found = _in_batches(experiment, shared, key, count, mesh, description)
    if found is None or (is_users and (_is_impure(eagerly) or _fails_needlessly(found, eagerly))):
        if mesh is not None:
            raise ValueError(
                "With mesh= the function must work under jax.jit. Write it with jax.numpy, take all "
                "randomness from a key and pass heavy ties as intervals, or leave out mesh."
            )
        with in_resample():
            found = _looped(experiment, shared, key, count, description)
    return _at_least_two(found)


def _is_impure(eagerly: Callable[[int], Any]) -> bool:
    """Whether one resample has several outcomes, as with NumPy's random numbers, which compiling freezes."""
    pairs = zip(jax.tree.leaves(eagerly(0)), jax.tree.leaves(eagerly(0)), strict=False)
    return not all(np.allclose(*pair, rtol=1e-6, atol=0, equal_nan=True) for pair in pairs)


def _fails_needlessly(compiled: Any, eagerly: Callable[[int], Any]) -> bool:
    """Whether too many failed where an eager fit adapts to the data, as it does to heavy ties."""
    failed = _failed(compiled)
    if is_reliable((~failed).sum(), failed.sum()):
        return False
    with in_resample():
        outcome = eagerly(int(failed.argmax()))
    return outcome is not None and not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(outcome))


def _in_batches(
    experiment: Experiment, shared: Any, key: Array, count: int, mesh: Mesh | None, description: str
) -> Any:
    """The outcomes of compiled code, or `None` if JAX cannot trace the experiment."""
    per_call = sharding.device_count(mesh) * (20 if on_cpu() else 256)
    calls = -(-count // per_call)
    chunks = np.arange(calls * -(-count // calls), dtype=np.uint32).reshape(calls, -1)
    try:
        one_by_one = _compiled.lower(experiment, shared, key, chunks[0], mesh, 1)  # type: ignore[attr-defined]
    except (TypeError, ValueError, IndexError, AttributeError):
        return None
    parts, width = [], _width(one_by_one)
    with progress_bar(chunks.size, description, "sample") as bar:
        for indices in chunks:
            parts.append(jax.device_get(_compiled(experiment, shared, key, indices, mesh, width)))
            bar.update(len(indices))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def is_reliable(n_good: int, n_failed: int) -> bool:
    """Whether so few resamples failed that the rest give an interval or a p-value."""
    return n_failed <= _MOST_FAILED * (n_good + n_failed)


def _failed(replicates: Any) -> np.ndarray:
    return np.any([np.isnan(leaf).reshape(len(leaf), -1).any(1) for leaf in jax.tree.leaves(replicates)], 0)


def _at_least_two(replicates: Any) -> tuple[Any, int]:
    if (~(failed := _failed(replicates))).sum() < 2:
        raise ValueError(
            f"{failed.sum()} of {len(failed)} resamples failed or gave NaN, which leaves too few."
        )
    return drop_failures(replicates)


def drop_failures(replicates: Any) -> tuple[Any, int]:
    """The replicates without those that hold a NaN, and how many those were."""
    failed = _failed(replicates)
    if count := int(failed.sum()):
        outcome = (
            "The rest may be biased."
            if is_reliable(len(failed) - count, count)
            else f"Above {100 * _MOST_FAILED:g} %, the rest give no interval, standard error or p-value."
        )
        warn(f"{count} of {len(failed)} resamples failed or gave NaN. {outcome}")
    return jax.tree.map(lambda leaf: leaf[~failed], replicates), count


def _width(one_by_one: Any) -> int:
    """How many resamples to take at once, from the lowered program that takes them in turn.

    A CPU is fastest on one, in its cache. A GPU needs many, but each fills whole blocks of its own, and only
    the compiler knows how many.
    """
    if on_cpu() or (memory := one_by_one.lowered.compile().memory_analysis()) is None:
        return 1
    return int(np.clip(_MOST_BYTES // max(memory.temp_size_in_bytes, 1), 1, _MOST_AT_ONCE))


@eqx.filter_jit
def _compiled(
    experiment: Experiment, shared: Any, key: Array, indices: Any, mesh: Mesh | None, width: int
) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(common: tuple[Any, Array], own: Array) -> Any:
        def one(index: Array) -> Any:
            return experiment(eqx.combine(common[0], rest), random.fold_in(common[1], index))

        if width == 1:
            return jax.lax.map(one, own)
        # Equal batches, since a shorter last one would be compiled by itself.
        count = -(-len(own) // width)
        batches = jax.lax.map(jax.vmap(one), jnp.resize(own, (count, -(-len(own) // count))))
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: len(own)], batches)

    return sharding.map_rows(on_device, mesh)((arrays, key), indices)


def _looped(experiment: Experiment, shared: Any, key: Array, count: int, description: str) -> Any:
    outcomes: list[Any] = []
    with progress_bar(count, description, "sample") as bar, one_accuracy_warning():
        for index in range(count):
            try:
                outcomes.append(experiment(shared, _fold_in(key, index)))
            except ValueError as error:
                outcomes.append(error)
            bar.update()
    example = next((outcome for outcome in outcomes if not isinstance(outcome, ValueError)), None)
    if example is None:
        raise outcomes[0]
    if len({jax.tree.structure(one) for one in outcomes if not isinstance(one, ValueError)}) > 1:
        raise ValueError(
            "The result has other parameters in some resamples, as it does where a model is chosen anew. "
            "Return figures that every model has, such as result.copula.spearman_rho()."
        )
    missing = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), example)
    filled = [missing if isinstance(outcome, ValueError) else outcome for outcome in outcomes]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
