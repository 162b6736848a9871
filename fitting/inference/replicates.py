"""Run one random experiment many times: compiled if it can be, on a mesh if there is one."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from fitting.core.result import one_accuracy_warning, warn
from pujax.host.progress import progress_bar
from pujax.numerics import random
from pujax.numerics.xla import sharding

Experiment = Callable[[Any, Array], Any]


def uncached(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function under a new identity: compiled code from an earlier call holds stale globals."""
    return functools.partial(function)


def replicate(
    experiment: Experiment, shared: Any, key: Array, count: int, mesh: Mesh | None, description: str
) -> tuple[Any, int]:
    """Stack `experiment(shared, fold_in(key, i))` for i < `count`; the devices do not change the keys.

    Outcomes that hold a NaN are left out, and counted. An experiment that JAX cannot trace runs in a
    Python loop, where a `ValueError` fails likewise.
    """
    per_call = sharding.device_count(mesh) * (20 if jax.default_backend() == "cpu" else 256)
    calls = -(-count // per_call)
    chunks = np.arange(calls * -(-count // calls), dtype=np.uint32).reshape(calls, -1)
    try:
        _compiled.lower(experiment, shared, key, chunks[0], mesh)  # type: ignore[attr-defined]
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if mesh is not None:
            raise ValueError(
                "With mesh= the function must work under jax.jit. Write it with jax.numpy, or leave out mesh."
            ) from error
        return drop_failures(_looped(experiment, shared, key, count, description))
    parts = []
    with progress_bar(chunks.size, description, "sample") as bar:
        for indices in chunks:
            parts.append(jax.device_get(_compiled(experiment, shared, key, indices, mesh)))
            bar.update(len(indices))
    return drop_failures(jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts))


def drop_failures(replicates: Any) -> tuple[Any, int]:
    """The replicates without those that hold a NaN, and how many those were."""
    leaves = jax.tree.leaves(replicates)
    failed = np.any([np.isnan(leaf).reshape(len(leaf), -1).any(1) for leaf in leaves], axis=0)
    if (~failed).sum() < 2:
        raise ValueError(
            f"{failed.sum()} of {len(failed)} resamples failed or gave NaN, which leaves too few."
        )
    if failed.any():
        warn(f"{failed.sum()} of {len(failed)} resamples failed or gave NaN. The rest may be biased.")
    return jax.tree.map(lambda leaf: leaf[~failed], replicates), int(failed.sum())


@eqx.filter_jit
def _compiled(experiment: Experiment, shared: Any, key: Array, indices: Any, mesh: Mesh | None) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)
    # A CPU is fastest on one sample at a time, in its cache; a GPU needs many at once.
    width = None if jax.default_backend() == "cpu" else min(64, len(indices))

    def on_device(common: tuple[Any, Array], own: Array) -> Any:
        def one(index: Array) -> Any:
            return experiment(eqx.combine(common[0], rest), random.fold_in(common[1], index))

        return jax.lax.map(one, own, batch_size=width)

    return sharding.map_rows(on_device, mesh)((arrays, key), indices)


def _looped(experiment: Experiment, shared: Any, key: Array, count: int, description: str) -> Any:
    outcomes: list[Any] = []
    with progress_bar(count, description, "sample") as bar, one_accuracy_warning():
        for index in range(count):
            try:
                outcomes.append(experiment(shared, random.fold_in(key, index)))
            except ValueError as error:
                outcomes.append(error)
            bar.update()
    example = next((outcome for outcome in outcomes if not isinstance(outcome, ValueError)), None)
    if example is None:
        raise outcomes[0]
    missing = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), example)
    filled = [missing if isinstance(outcome, ValueError) else outcome for outcome in outcomes]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
