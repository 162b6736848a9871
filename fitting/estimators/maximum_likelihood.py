"""Maximum likelihood for the parameters of any copula or joint law."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from fitting.core import differences
from fitting.core.information import StandardErrors
from fitting.core.likelihood import (
    Likelihood,
    censoring_capacity,
    checked_rows,
    loglik_error,
    loss,
    random_rows,
)
from fitting.core.parameters import Fixed, Parameters
from fitting.core.result import FitResult
from fitting.core.solution import Status, Tolerances
from fitting.solvers.descent import Optimizer, wander
from fitting.solvers.objective import Differenced, Objective
from fitting.solvers.search import search
from pujax import Copula, Empirical, Patchwork, PUCopula
from pujax.core.accuracy import tolerance
from pujax.core.model import as_count, as_key, is_traced, walk
from pujax.core.parameters import arguments
from pujax.core.ranks import rank_bounds
from pujax.core.tables import column_names
from pujax.numerics import random
from pujax.numerics.xla import sharding
from pujax.numerics.xla.compiling import small_jit


def fit(
    copula: Any,
    u: Any,
    *,
    optimizer: Optimizer = None,
    fixed: Fixed = None,
    weights: Any = None,
    censored: Any = None,
    max_steps: int | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    mesh: Mesh | None = None,
) -> FitResult:
    """Maximise Σᵢ wᵢ log c(uᵢ) over every free parameter, starting from `copula`. `u` is never re-ranked.

    With a `pujax.Joint` and raw data, margins and copula are fitted together. It works under `jit` and
    `vmap`, where nothing warns and `.converged` has one entry per fit.

    optimizer: any Optax optimizer; L-BFGS by default.
    fixed: parameters to hold, by name ("df") or dotted path ("copulas.0.theta"), or a mapping to values.
    weights: how many times each row counts.
    censored: for two columns, True where the real value is larger than the one given.
    batch_size, key: start with minibatch steps of `optimizer` (Adam by default), and finish by L-BFGS.
    mesh: split the rows over these devices.

    >>> fit(pujax.Clayton(1.0), u).copula
    """
    if not isinstance(copula, Copula) and not isinstance(getattr(copula, "copula", None), Copula):
        raise ValueError(
            f"copula must be a copula or a Joint, such as pujax.Clayton(1.0), but is {copula!r}."
        )
    sharding.device_count(mesh)
    parameters, rows = Parameters(copula, fixed), checked_rows(copula, u, weights, censored)
    _require_enough_rows(parameters.size, *rows.values.shape)
    _refuse_own_rows(parameters, rows.values)
    likelihood = Likelihood(parameters, rows, censoring_capacity(rows), mesh)
    start, limits = parameters.start(), Tolerances.default()
    if batch_size is not None:
        if key is None:
            raise ValueError(
                "batch_size draws random rows, so it needs a key, such as key=jax.random.key(0)."
            )
        steps, n = 300 if max_steps is None else as_count(max_steps, "max_steps"), len(rows.values)
        batches = _Minibatches(
            loss, (likelihood, as_key(key)), size=min(as_count(batch_size, "batch_size"), n)
        )
        start = wander(batches, start, optimizer or _decaying_adam(steps), steps)
        # Passes over all rows are dear, so they stop once far inside the sampling error.
        limits = limits.down_to(max(limits.gradient, min(1e-5, 0.003 / n**0.5)))
        optimizer, max_steps = None, None
    columns = column_names(u) or getattr(copula, "columns", None)
    result = maximize(likelihood, optimizer, max_steps, start, limits).replace(columns=columns)
    if not is_traced(result) and not np.isfinite(result.loglik):
        result.copula.require_density()
    return result.replace(loglik_error=loglik_error(result.model, rows, likelihood.capacity)).with_warnings()


def maximize(
    likelihood: Likelihood,
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    start: Array | None = None,
    limits: Tolerances | None = None,
) -> FitResult:
    """The fit of a checked problem. It does not warn."""
    parameters = likelihood.parameters
    if max_steps is None:
        max_steps = min(100 * (parameters.size + 1), 3000) if optimizer is None else 5000
    start, limits = parameters.start() if start is None else start, limits or Tolerances.default()
    padded, kinks = likelihood.padded(), optimizer is None and _has_kinks(parameters.template)
    limits, solution = _allowing_for_error(limits, padded, start), None
    if optimizer is None and differences.suit(padded, start):
        solution, at_edge = search(
            Differenced(differences.loss, padded), parameters, start, max_steps, limits, None, False
        )
    # Differences cannot settle on a kink, nor beside a cliff.
    if solution is None or int(solution.status) > Status.MAX_STEPS:
        objective = Objective(loss, padded, padded.effort)
        solution, at_edge = search(objective, parameters, start, max_steps, limits, optimizer, kinks)
    if likelihood.mesh is not None and not is_traced(solution):
        solution, at_edge = jax.device_put(jax.device_get((solution, at_edge)))
    return FitResult.of(
        solution=solution,
        n_rows=likelihood.rows.total_weight,
        n_parameters=parameters.size,
        data=likelihood.rows.values,
        weights=likelihood.rows.weights,
        errors=StandardErrors(dataclasses.replace(likelihood, mesh=None), solution.free, at_edge),
        **_unpack(parameters, solution.free, at_edge),
    )


def _allowing_for_error(limits: Tolerances, likelihood: Likelihood, start: Array) -> Tolerances:
    """Quasi-random nodes follow the parameters, so values and slopes agree only within the rule's error."""
    rows = likelihood.rows
    if not likelihood.is_approximate or (dim := rows.values.shape[1]) == 2:
        return limits
    error = loglik_error(likelihood.parameters.model(start), rows) / rows.total_weight
    error = jnp.fmin(error, tolerance(dim, False))
    return limits._replace(
        gradient=jnp.maximum(limits.gradient, error / 10),
        acceptable=jnp.maximum(limits.acceptable, error),
        noise=jnp.maximum(limits.noise, error / 2),
    )


@small_jit
def _unpack(parameters: Parameters, free: Array, at_edge: Array) -> dict[str, Any]:
    return {"model": parameters.model(free), **parameters.by_name(parameters.template, free, at_edge)}


def _has_kinks(model: Any) -> bool:
    """There is one wherever the edge of a cell passes an edge of the driver, such as a rank."""
    axes = [one for _, part in walk(model) if isinstance(part, PUCopula) for one in part.each_partition()]
    return any(one.discrete and (one.cells is None or jax.tree.leaves(one)) for one in axes)


def _require_enough_rows(size: int, n: int, dim: int) -> None:
    if n < (needed := -(-2 * size // (dim - 1))):
        raise ValueError(
            f"{n} rows are too few for {size} free parameters, which need at least {needed}. Hold some with "
            "fixed=, share one partition between the axes, or use a Patchwork driver, which needs no fit."
        )


def _refuse_own_rows(parameters: Parameters, values: Array) -> None:
    """A driver made of the very rows being fitted scores them ever higher as its smoothing vanishes."""
    for path, part in walk(parameters.template):
        if not isinstance(part, PUCopula) or not isinstance(part.driver, Patchwork | Empirical):
            continue
        smoothing_is_free = any(free[: len(path) + 1] == (*path, "partitions") for free in parameters.paths)
        if smoothing_is_free and not is_traced((part.driver, values)):
            held, rows = np.asarray(next(iter(arguments(part.driver).values()))), np.asarray(values)
            signs = [-1 if partition.reflected else 1 for partition in part.each_partition()]
            if held.shape == rows.shape and _same_ranks(held * signs, rows):
                raise ValueError(
                    "The driver is built from the very rows being fitted, so the likelihood has no maximum: "
                    "it rises as the partition's parameter runs off to infinity. Use fitting.fit_patchwork, "
                    "which leaves each row out of its own density, or hold the parameter with fixed=."
                )


def _same_ranks(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two tables have the same ranks, up to the order of rows or else the breaking of ties."""
    (low, high), (other_low, other_high) = rank_bounds(first), rank_bounds(second)
    in_same_order = ((low < other_high) & (other_low < high)).all()
    return in_same_order or np.array_equal(*(ranks[np.lexsort(ranks.T)] for ranks in (high, other_high)))


class _Minibatches(Objective):
    """`args` are a likelihood and a key. Each step sees `size` random rows of its own."""

    size: int = eqx.field(static=True, default=1)

    def at_step(self, step: Array) -> Objective:
        whole, key = self.args
        index = random_rows(random.fold_in(key, step), self.size, len(whole.rows.values))
        room = tuple(count and self.size for count in whole.capacity)
        return Objective(
            loss, Likelihood(whole.parameters, jax.tree.map(lambda x: x[index], whole.rows), room)
        )


@functools.cache
def _decaying_adam(steps: int) -> Any:
    """One object for each length, since a new optimizer compiles again."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.9)
