"""Maximum likelihood for the parameters of any copula or joint law."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, PRNGKeyArray

from fitting.core import differences
from fitting.core.identification import flag_undetermined, unseen_pairs
from fitting.core.implicit import optimum
from fitting.core.information import StandardErrors
from fitting.core.intervals import with_unseen_pairs
from fitting.core.likelihood import (
    Likelihood,
    loglik_error,
    loss,
    random_rows,
    require_fittable,
)
from fitting.core.limits import fit_parameters
from fitting.core.parameters import Fixed, Parameters, model_at, names
from fitting.core.result import FitResult
from fitting.core.rows import Rows, remark_on_copies, rows_to_fit
from fitting.core.solution import Solution, Status, Tolerances
from fitting.core.staged import stage_number
from fitting.solvers.descent import Optimizer, Watch, gradient_at, minimize, wander
from fitting.solvers.objective import Differenced, Objective
from fitting.solvers.search import is_strict_minimum, search, search_widely
from pujax import Copula, Empirical, Joint, Mixture, Patchwork, PUCopula
from pujax.core.accuracy import tolerance
from pujax.core.frames import column_names
from pujax.core.model import as_count, as_floats, as_key, in_working_precision, is_traced, walk
from pujax.core.parameters import arguments
from pujax.core.ranks import rank_bounds
from pujax.margins import Margin, Pareto
from pujax.numerics import random
from pujax.numerics.extrema import maximum
from pujax.numerics.xla import sharding
from pujax.numerics.xla.compiling import small_jit
from pujax.pu.copula import Construction

_BARRIERS = (1e-2, 1e-4)
Callback = Callable[[int, float, Any], Any] | None


def fit(
    copula: Any,
    u: Float[Any, "rows dim"],
    *,
    lower: Float[Any, "rows dim"] | None = None,
    optimizer: Optimizer = None,
    fixed: Fixed = None,
    weights: Float[Any, " rows"] | None = None,
    censored: Bool[Any, "rows dim"] | None = None,
    max_steps: int | None = None,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
    penalty: Callable[[Any], Any] | None = None,
    callback: Callback = None,
) -> FitResult:
    """Maximise Σᵢ wᵢ log c(uᵢ) over every free parameter, starting from `copula`. `u` is never re-ranked.

    With a `pujax.Joint` and raw data, margins and copula are fitted together. It works under `jit` and
    `vmap`, where nothing warns and `.converged` has one entry per fit. `jax.grad` and `jax.jvp` give the
    implicit derivatives of the estimate in the data, the weights and whatever is held.

    lower: makes each entry the interval from `lower` to `u`, as `pujax.rank_intervals` gives them for ties
        and missing values. A row then counts by the cdf's derivative where the ends agree, and by its
        difference elsewhere. For a `Joint` the ends are raw values, and may be infinite.
    optimizer: any Optax optimizer; L-BFGS by default.
    fixed: parameters to hold, by name ("df") or dotted path ("copulas.0.theta"), or a mapping to values.
    weights: how many times each row counts.
    censored: True where the real value is larger than the one given.
    batch_size, key: start with minibatch steps of `optimizer` (Adam by default), and finish by L-BFGS.
    mesh: split the rows over these devices.
    penalty: a function from the model to a number, which is subtracted from the summed log-likelihood.
    callback: called as `callback(step, objective, model)` after each step, outside `jit` and `vmap`.

    >>> fit(pujax.Clayton(1.0), u).copula
    """
    require_fittable(copula, "copula")
    sharding.device_count(mesh)
    parameters = Parameters(copula, fixed)
    fit_parameters(parameters.size)
    rows = rows_to_fit(copula, u, weights, censored, lower)
    if penalty is None:
        _require_enough_rows(parameters.degrees_of_freedom(), *rows.values.shape)
    refuse_own_rows(parameters, rows.values)
    refuse_free_ends(parameters, rows)
    staged = penalty if penalty is None else stage_number(penalty, "penalty", in_working_precision(copula))
    likelihood = Likelihood(parameters, rows, mesh, penalty=staged)
    watch, start, limits = watcher(callback, likelihood), parameters.start(), Tolerances.default()
    if batch_size is not None:
        start = after_minibatches(likelihood, optimizer, max_steps, batch_size, key, watch)
        optimizer, max_steps, limits = None, None, within_sampling_error(len(rows.values))
    result = maximize(likelihood, optimizer, max_steps, start, limits, watch)
    if not is_traced(result) and not np.isfinite(result.loglik):
        result.copula.require_density()
        if not isinstance(copula, Copula):
            copula.require_few_atoms()
    error = loglik_error(_held(result.model), _held(rows))
    if censored is not None and rows.lower is not None:
        result = result.replace(data=rows.lower, upper=rows.values)
    columns = column_names(u) or getattr(copula, "columns", None)
    result = result.replace(columns=columns, loglik_error=error)
    if rows.lower is not None and parameters.has_free_pairs(rows.values.shape[1]):
        result = with_unseen_pairs(result, rows.known(likelihood.is_of_copula))
    return result.with_warnings(*remark_on_copies(rows, u, likelihood.is_of_copula))


def _held(tree: Any) -> Any:
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def watcher(callback: Callback, likelihood: Likelihood, adapt: Callable[[Any], Any] = lambda x: x) -> Watch:
    """A user's callback in the solver's terms."""
    if callback is None:
        return None
    if not callable(callback):
        raise ValueError(f"callback must be a function of (step, objective, model), but is {callback!r}.")
    steps, likelihood = itertools.count(), _held(likelihood)
    return lambda value, free: callback(
        next(steps),
        -float(value * likelihood.rows.total_weight),
        adapt(model_at(likelihood.parameters, free)),
    )


def after_minibatches(
    likelihood: Likelihood, optimizer: Optimizer, max_steps: int | None, size: Any, key: Any, watch: Watch
) -> Array:
    """The free vector after steps on random rows."""
    if key is None:
        raise ValueError("batch_size draws random rows, so it needs a key, such as key=jax.random.key(0).")
    steps, likelihood = 300 if max_steps is None else as_count(max_steps, "max_steps"), _held(likelihood)
    size = min(as_count(size, "batch_size"), len(likelihood.rows.values))
    batches = _Minibatches(loss, (likelihood, as_key(key)), size=size)
    return wander(batches, likelihood.parameters.start(), optimizer or decaying_adam(steps), steps, watch)


def within_sampling_error(n: int) -> Tolerances:
    """Passes over many rows are costly, so they stop once far inside the sampling error."""
    limits = Tolerances.default()
    return limits.down_to(max(limits.gradient, min(1e-5, 0.003 / n**0.5)))


def maximize(
    likelihood: Likelihood,
    optimizer: Optimizer = None,
    max_steps: int | None = None,
    start: Array | None = None,
    limits: Tolerances | None = None,
    watch: Watch = None,
    must_be_determined: bool = True,
) -> FitResult:
    """The fit of a checked problem. It does not warn."""
    parameters, rows = likelihood.parameters, likelihood.rows
    if max_steps is None:
        max_steps = min(100 * (parameters.size + 1), 3000) if optimizer is None else 5000
    held, start = _held((likelihood.padded(), parameters.start() if start is None else start))
    limits = _allowing_for_error(limits or Tolerances.default(), _held(likelihood), start)
    objective, solution, at_edge = _search(held, start, optimizer, max_steps, limits, watch)
    idle = 0
    if must_be_determined and parameters.size:

        def gradient(args: Likelihood) -> Array:
            moved = dataclasses.replace(objective, args=args)
            return gradient_at(moved, solution.free, optimizer, max_steps, limits)

        with jax.debug_nans(False):
            flat, idle = _undetermined(objective, solution, at_edge, gradient)
        solution, at_edge = flag_undetermined(solution, at_edge, flat)
    if likelihood.mesh is not None and not is_traced(solution):
        solution, at_edge = jax.device_put(jax.device_get((solution, at_edge)))
    likelihood = dataclasses.replace(likelihood, mesh=None)
    if is_traced(likelihood):
        flat = jnp.where(solution.status > Status.BOUNDARY, -1.0, 10 * limits.acceptable)
        free, value = optimum(likelihood, *map(jnp.asarray, (solution.free, solution.value, at_edge)), flat)
        solution = solution._replace(free=free, value=value)
    fields = _unpack(parameters, solution.free, at_edge)
    fields["n_parameters"] = fields.get("n_parameters", parameters.size) - idle
    if likelihood.penalty is not None:
        fields["loglik"] = _penalty(likelihood, solution.free) - solution.value * rows.total_weight
    return FitResult.of(
        solution=solution,
        n_rows=rows.total_weight,
        data=rows.values,
        lower=rows.lower,
        weights=rows.weights,
        errors=StandardErrors(likelihood, solution.free, at_edge),
        method="maximum likelihood" if likelihood.penalty is None else "penalised maximum likelihood",
        remarks=()
        if likelihood.penalty is None
        else ("AIC and BIC count all parameters, despite the penalty.",),
        **fields,
    )


def _undetermined(objective: Objective, solution: Solution, at_edge: Any, gradient: Any) -> tuple[Any, Any]:
    """As `Likelihood.undetermined`, at the end of a search."""
    likelihood = objective.args
    xp: Any = jnp if is_traced((likelihood, solution)) else np
    parameters, rows, status = likelihood.parameters, likelihood.rows, xp.asarray(solution.status)
    is_wanted = status == Status.CONVERGED.value
    if rows.lower is not None:
        # Otherwise a boundary explains a flat likelihood, as a weight of 0 does for its component.
        is_wanted |= (status == Status.BOUNDARY.value) & unseen_pairs(
            rows.known(likelihood.is_of_copula)
        ).any()
    tested = ~xp.asarray(at_edge) & ~parameters.tables
    flat, idle = likelihood.undetermined(solution.free, gradient, tested, is_wanted)
    flat = flat & is_wanted
    if xp is np and flat.sum() == 1 and is_strict_minimum(objective, solution, flat):
        # Every row has its own maximum here, so no row has a score.
        return flat & False, 0
    return flat, idle


def _search(
    likelihood: Likelihood,
    start: Array,
    optimizer: Optimizer,
    max_steps: int,
    limits: Tolerances,
    watch: Watch,
) -> tuple[Objective, Solution, Array]:
    """The objective that was searched, its minimum, and which coordinates are at an edge."""
    parameters = likelihood.parameters
    # A trial step may overflow, and is then rejected; that is no fault for jax_debug_nans to report.
    with jax.debug_nans(False):
        if optimizer is None and differences.suit(likelihood, start):
            quick = Differenced(functools.partial(differences.loss, effort=likelihood.effort), likelihood)
            if watch is None and _has_several_peaks(parameters):
                solution, at_edge = search_widely(quick, parameters, start, max_steps, limits, False)
            else:
                solution, at_edge = search(quick, parameters, start, max_steps, limits, None, False, watch)
            # Differences cannot settle on a kink, nor beside a cliff.
            if int(solution.status) <= Status.MAX_STEPS:
                return quick, solution, at_edge
        if optimizer is None and parameters.matrices:
            start = _along_barrier(likelihood, start, max_steps, limits, watch)
            likelihood = dataclasses.replace(likelihood, barrier=as_floats(0.0, "barrier"))
        objective = Objective(loss, likelihood, likelihood.effort)
        kinks = optimizer is None and _has_kinks(parameters.template)
        solution, at_edge = search(
            objective,
            parameters,
            start,
            max_steps,
            limits,
            optimizer,
            kinks,
            watch,
            likelihood.moves_logits(start),
        )
    if jax.config.jax_debug_nans and not is_traced(solution) and solution.status == Status.NOT_FINITE:  # type: ignore[attr-defined]
        loss(solution.free, likelihood)
        jax.grad(loss)(solution.free, likelihood)
    return objective, solution, at_edge


def _has_several_peaks(parameters: Parameters) -> bool:
    """A margin's likelihood may, and a mixture's if some component moves: it is concave in the weights."""
    if isinstance(parameters.template, Margin):
        return True
    mixtures = [(*path, "copulas") for path, part in walk(parameters.template) if isinstance(part, Mixture)]
    return any(free[: len(path)] == path for free in parameters.paths for path in mixtures)


def _along_barrier(
    likelihood: Likelihood, start: Array, max_steps: int, limits: Tolerances, watch: Watch
) -> Array:
    """A cell that empties too early has no gradient to fill it again, so the maximum is met from inside."""

    def stage(free: Array, weight: Any) -> tuple[Array, None]:
        objective = Objective(loss, dataclasses.replace(likelihood, barrier=weight), likelihood.effort)
        return minimize(objective, free, max_steps=max_steps, limits=limits, watch=watch).free, None

    if is_traced((likelihood, start)):
        return jax.lax.scan(stage, start, jnp.array(_BARRIERS))[0]
    for weight in _BARRIERS:
        start, _ = stage(start, as_floats(weight, "barrier"))
    return start


_penalty = small_jit(Likelihood.penalty_of)


def _allowing_for_error(limits: Tolerances, likelihood: Likelihood, start: Array) -> Tolerances:
    """Quasi-random nodes follow the parameters, so values and slopes agree only within the rule's error."""
    rows = likelihood.rows
    if not likelihood.is_approximate or (dim := rows.values.shape[1]) == 2:
        return limits
    error = likelihood.error(start) / rows.total_weight
    error = jnp.fmin(error, tolerance(dim, False))
    return limits._replace(
        gradient=maximum(limits.gradient, error / 10),
        acceptable=maximum(limits.acceptable, error),
        noise=maximum(limits.noise, error / 2),
    )


@small_jit
def _unpack(parameters: Parameters, free: Array, at_edge: Array) -> dict[str, Any]:
    model = parameters.model(free)
    count = {"n_parameters": parameters.degrees_of_freedom(model)} if parameters.matrices else {}
    return {"model": model, **count, **parameters.by_name(parameters.template, free, at_edge)}


def _has_kinks(model: Any) -> bool:
    """There is one wherever the edge of a cell passes an edge of the driver, such as a rank."""
    axes = [one for _, part in walk(model) if isinstance(part, Construction) for one in part.each_partition()]
    return any(one.discrete and (one.cells is None or jax.tree.leaves(one)) for one in axes)


def _require_enough_rows(size: int, n: int, dim: int) -> None:
    if n < (needed := -(-2 * size // (dim - 1))):
        raise ValueError(
            f"{n} rows are too few for {size} free parameters, which need at least {needed}. Hold some with "
            "fixed=, share one partition between the axes, or use a Patchwork driver, which needs no fit."
        )


def refuse_own_rows(parameters: Parameters, values: Array) -> None:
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


def refuse_free_ends(parameters: Parameters, rows: Rows) -> None:
    """The likelihood rises until a Pareto margin's lower end meets the smallest loss, and then drops to 0."""
    joint, labels = parameters.template, names(parameters.template)
    if not isinstance(joint, Joint) or is_traced((joint, rows)):
        return
    stuck = [
        labels[path]
        for k, margin in enumerate(joint.margins)
        if isinstance(margin, Pareto) and (path := ("margins", k, "scale")) in parameters.paths
        if np.isclose(margin.scale, np.asarray(rows.values)[:, k].min(), rtol=1e-6, atol=0)
    ]
    if stuck:
        raise ValueError(
            "A Pareto margin's scale is the smallest loss, so it lies on the edge of the support and cannot "
            f'move. Hold every scale with fixed="scale", or these alone with fixed={stuck}.'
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
        rows = jax.tree.map(lambda x: x[index], whole.rows)
        share = rows.total_weight / whole.rows.total_weight
        return Objective(loss, dataclasses.replace(whole, rows=rows, mesh=None, share=share))


@functools.cache
def decaying_adam(steps: int, rate: float = 0.2) -> Any:
    """One object for each length, since a new optimizer compiles again."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(rate, steps), b2=0.9)
