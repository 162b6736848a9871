"""Maximum likelihood for the parameters of any copula or joint law."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from fitting.core.information import StandardErrors
from fitting.core.likelihood import Likelihood, censoring_capacity, checked_rows, loss, random_rows
from fitting.core.parameters import Fixed, Parameters, names
from fitting.core.result import FitResult
from fitting.core.solution import Tolerances
from fitting.solvers.boundary import flag_boundary
from fitting.solvers.descent import minimize, require_optimizer, select
from fitting.solvers.kinks import finish_at_kinks
from pujax.core.model import as_count, as_key, is_traced, walk
from pujax.core.parameters import arguments
from pujax.core.ranks import rank_bounds
from pujax.core.tables import column_names
from pujax.drivers.empirical import Empirical
from pujax.drivers.patchwork import Patchwork
from pujax.generic.copula import Copula
from pujax.numerics.xla import sharding
from pujax.pu.copula import PUCopula


def fit(
    copula: Any,
    u: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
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

    >>> fit(pujax.PUCopula(pujax.Gamma(2.0), pujax.Comonotone(2)), u).copula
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
    start, tolerance = None, None
    if batch_size is not None:
        if key is None:
            raise ValueError(
                "batch_size draws random rows, so it needs a key, such as key=jax.random.key(0)."
            )
        steps = 300 if max_steps is None else as_count(max_steps, "max_steps")
        size = min(as_count(batch_size, "batch_size"), len(rows.values))
        start = _minibatch_start(likelihood, as_key(key), require_optimizer(optimizer), size, steps)
        # Passes over all rows are dear, so they stop once far inside the sampling error.
        tolerance = max(Tolerances.default().gradient, min(1e-5, 0.003 / len(rows.values) ** 0.5))
        optimizer, max_steps = None, None
    columns = column_names(u) or getattr(copula, "columns", None)
    result = maximize(likelihood, optimizer, max_steps, start, tolerance).replace(columns=columns)
    if not is_traced(result) and not np.isfinite(result.loglik):
        result.copula.require_density()
    return result.warn_unless_converged()


def maximize(
    likelihood: Likelihood,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    start: Array | None = None,
    tolerance: float | None = None,
) -> FitResult:
    """The fit of a checked problem. It does not warn."""
    parameters, size = likelihood.parameters, likelihood.parameters.size
    if max_steps is None:
        max_steps = min(100 * (size + 1), 3000) if optimizer is None else 5000
    forward = size <= 2
    solution = minimize(
        loss,
        _start(parameters) if start is None else start,
        likelihood,
        optimizer=optimizer,
        max_steps=max_steps,
        tolerance=tolerance,
        forward=forward,
        # The bar paces itself by the clock, on which the processes of a cluster would disagree.
        progress="Fitting" if likelihood.mesh is None else None,
    )
    if optimizer is None:
        solution = finish_at_kinks(solution, likelihood, max_steps, forward)
    solution, at_edge = flag_boundary(loss, solution, likelihood, parameters)
    if likelihood.mesh is not None and not is_traced(solution):
        solution, at_edge = jax.device_put(jax.device_get((solution, at_edge)))
    model, estimates, edges = _unpack(parameters, solution.free, at_edge)
    return FitResult.of(
        model,
        solution,
        likelihood.rows.total_weight,
        size,
        data=likelihood.rows.values,
        weights=likelihood.rows.weights,
        estimates=estimates,
        at_edge=edges,
        errors=StandardErrors(dataclasses.replace(likelihood, mesh=None), solution.free, at_edge),
    )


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


@jax.jit
def _start(parameters: Parameters) -> Array:
    return parameters.start()


@jax.jit
def _unpack(parameters: Parameters, free: Array, at_edge: Array) -> tuple[Any, dict, dict]:
    labels = names(parameters.template)
    estimates = {labels[path]: value for path, value in parameters.values(free).items()}
    edges = {labels[path]: at_edge[span].any() for path, span in parameters.spans().items()}
    return parameters.model(free), estimates, edges


@eqx.filter_jit
def _minibatch_start(
    likelihood: Likelihood, key: Array, optimizer: optax.GradientTransformation | None, size: int, steps: int
) -> Array:
    """The mean of the last third of `steps` stochastic steps."""
    rule = optax.with_extra_args_support(
        optimizer or optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.9)
    )
    room = tuple(count and size for count in likelihood.capacity)

    def step(state: tuple[Array, Any], key: Array) -> tuple[tuple[Array, Any], Array]:
        free, memory = state
        index = random_rows(key, size, len(likelihood.rows.values))
        batch = Likelihood(likelihood.parameters, jax.tree.map(lambda x: x[index], likelihood.rows), room)
        value, gradient = jax.value_and_grad(loss)(free, batch)
        updates, onward = rule.update(
            gradient, memory, free, value=value, grad=gradient, value_fn=lambda x: loss(x, batch)
        )
        state = select(jnp.isfinite(value + updates.sum()), (free + updates, onward), state)
        return state, state[0]

    start = likelihood.parameters.start()
    _, path = jax.lax.scan(step, (start, rule.init(start)), jax.random.split(key, steps))
    return path[2 * steps // 3 :].mean(0)
