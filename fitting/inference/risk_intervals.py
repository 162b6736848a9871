"""The bootstrap of VaR and ES: each resample is fitted on the host, and their simulations run in batches."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from fitting.core.result import one_accuracy_warning, warn
from fitting.inference.replicates import drop_failures
from fitting.inference.resampling import BootstrapResult
from pujax import Joint, RiskResult, aggregate_risk
from pujax.core.model import group_alike
from pujax.host.progress import progress_bar
from pujax.numerics.xla.compiling import tuned_jit
from pujax.numerics.xla.sizes import blocks_at_once, map_group
from pujax.risk.aggregation import Aggregate

# The model of some rows, or `None` if its fit failed.
Refit = Callable[[np.ndarray, Array], Joint | None]


def bootstrap_risk(
    refit: Refit,
    rows: np.ndarray,
    risk: RiskResult,
    key: Array,
    count: int,
    aggregate: Aggregate | None = None,
) -> BootstrapResult:
    """95 % intervals for the figures of `risk`, from `count` resamples of the `rows` that it rests on.

    `aggregate` must be a pytree, such as a `jax.tree_util.Partial`.
    """
    # With 200 scenarios in the tail, the simulation adds little to the spread between resamples.
    scenarios = min(risk.n, max(20_000, round(200 / (1 - max(risk.levels)))))
    seeds = np.random.default_rng(np.asarray(jax.random.key_data(key))).integers(
        2**32, size=(count, 2), dtype=np.uint32
    )
    with warnings.catch_warnings(), one_accuracy_warning():
        # They would come once for each resample; the fit to the data has given its own.
        warnings.simplefilter("ignore", UserWarning)
        joints, errors = _refits(refit, rows, seeds)
        figures = _simulations(joints, seeds, scenarios, risk.levels, aggregate)
    replicates, n_failed = drop_failures({"var": figures[:, 0], "es": figures[:, 1]})
    if errors:
        warn(f"The first refit that failed said of its resample: {errors[0]}")
    return BootstrapResult(jax.device_get({"var": risk.var, "es": risk.es}), replicates, 0.95, n_failed)


def _refits(refit: Refit, rows: np.ndarray, seeds: np.ndarray) -> tuple[list[Joint | None], list[str]]:
    joints: list[Joint | None] = []
    errors: list[str] = []
    with progress_bar(len(seeds), "Refitting", "sample") as bar:
        for seed in seeds:
            resample = rows[np.random.default_rng(seed).integers(len(rows), size=len(rows))]
            try:
                joints.append(refit(resample, jax.random.wrap_key_data(seed, impl="threefry2x32")))
            except ValueError as error:
                joints.append(None)
                errors.append(str(error))
            bar.update()
    return joints, errors


def _simulations(
    joints: list[Joint | None],
    seeds: np.ndarray,
    n: int,
    levels: tuple[float, ...],
    aggregate: Aggregate | None,
) -> np.ndarray:
    """VaR and ES of shape (models, 2, levels); NaN where there is no model."""
    figures = np.full((len(joints), 2, len(levels)), np.nan)
    with progress_bar(len(joints), "Simulating", "sample") as bar:
        for members in group_alike(joints):
            if (first := joints[members[0]]) is None:
                continue
            size = blocks_at_once(len(members), n * first.dim)
            for start in range(0, len(members), size):
                batch = np.resize(members[start : start + size], size)
                stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(joints[k] for k in batch))
                figures[batch] = simulate_batch(stacked, seeds[batch], n, levels, aggregate)
                bar.update(len(set(batch)))
    return figures


@partial(tuned_jit, static_argnums=(2, 3))
def simulate_batch(
    joints: Joint, seeds: Any, n: int, levels: tuple[float, ...], aggregate: Aggregate | None = None
) -> Array:
    """The figures of models whose leaves are stacked on a first axis."""

    def one(member: Array) -> Array:
        joint, seed = jax.tree.map(lambda leaf: leaf[member], (joints, seeds))
        risk = aggregate_risk(joint, seed, n, levels, aggregate=aggregate)
        return jax.numpy.stack([risk.var, risk.es])

    return map_group(one, jax.numpy.arange(len(seeds)), n * joints.dim)
