"""`fit_mixing_matrix`: pick a solver, run it, and report."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fitting.core.intervals import with_unseen_pairs
from fitting.core.likelihood import loglik_error
from fitting.core.parameters import Parameters
from fitting.core.result import MATERIAL_ERROR, FitResult
from fitting.core.rows import remark_on_copies
from fitting.core.solution import Status
from fitting.estimators.matrix import complexity, descent, profile, tuning
from fitting.estimators.matrix.errors import ProfileErrors
from fitting.estimators.matrix.layout import make_problem
from fitting.estimators.matrix.logits import with_derivatives
from fitting.estimators.matrix.problem import Found, Problem, Roots
from fitting.solvers.descent import Optimizer, require_optimizer
from pujax import Copula, Partition, PUCopula
from pujax.core.frames import column_names
from pujax.core.model import as_count, as_key, is_traced, walk
from pujax.numerics.extrema import maximum
from pujax.numerics.xla.compiling import Effort, tuned_jit

# Above four times this many values, gradient steps start on a sample of about this size.
_SAMPLE_VALUES = 2**16
# Above this many values, the series of a tail in three or more dimensions is summed only once.
_MOST_SERIES_VALUES = 500_000
# `jax.random.key(0)`, which would compile a program.
_KEY_ZERO = np.zeros(2, np.uint32)


class _Settings(NamedTuple):
    optimizer: Optimizer
    max_steps: int | None
    key: Array


def fit_mixing_matrix(
    u: Float[Any, "rows dim"],
    partitions: Partition | Sequence[Partition],
    size: int | Sequence[int] | None = None,
    *,
    lower: Float[Any, "rows dim"] | None = None,
    fit_partitions: bool = True,
    tail: str = "free",
    base: Copula | None = None,
    rank: int | None = None,
    penalty: float | str = 0.0,
    fit_base: bool = True,
    optimizer: Optimizer = None,
    weights: Float[Any, " rows"] | None = None,
    max_steps: int | None = None,
    key: PRNGKeyArray | None = None,
) -> FitResult:
    """Fit the block p_ij of (4.1) in Pfeifer et al. (2016) and the family parameters by maximum likelihood.

    The margins of p are held at the partitions' masses α, so the result is a true copula:
    `PUCopula(partitions, MixingMatrix(p, tail), base)`. It works under `jit` and `vmap`, except with "cv".

    lower: makes each entry the interval from `lower` to `u`, as in `fit`. It does not go with a `base`.
    size: cells per axis, one number or one each. By default all cells of a finite partition, and
        otherwise a number that grows with the rows and the parameter.
    fit_partitions, fit_base: False holds those parameters at the values given.
    tail: the mass past the block is comonotone ("diagonal", the paper's model), or a fitted mixture of that
        and independence ("free"). "both" gives a `Mixture` of a free fit and a `Reflected` one.
    rank: fit a `LowRankMatrix`, whose cost is linear in the number of columns.
    penalty: λ ≥ 0 subtracts λ ∫ |∇√r|² from the log-likelihood, where r is the driver's density on the
        block. "cv" chooses λ, and `size` unless it is given; `.candidates` lists what was tried.
    optimizer: any Optax optimizer. By default, L-BFGS over the family with an exact solve for p.
    weights: how many times each row counts.
    key: for the folds of "cv" and the start of a low-rank fit; `jax.random.key(0)` by default.

    >>> fit_mixing_matrix(u, pujax.Binomial(3)).copula.driver.p
    """
    held = [name for name, free in (("partitions", fit_partitions), ("base", fit_base)) if not free]
    problem = make_problem(u, partitions, size, tail, base, rank, penalty, weights, held, lower)
    settings = _Settings(
        require_optimizer(optimizer),
        None if max_steps is None else as_count(max_steps, "max_steps"),
        as_key(_KEY_ZERO if key is None else key),
    )
    candidates = None
    if isinstance(penalty, str):
        if is_traced((problem.rows, problem.parameters, settings.key)):
            raise ValueError(
                'penalty="cv" chooses array shapes, so it cannot run under jit or vmap. Give a number.'
            )
        if problem.parameters.size:
            pilot = problem.parameters.model(_solve(problem, settings).solution.free[0])
            problem = dataclasses.replace(problem, parameters=Parameters(pilot, problem.parameters.held))
        problem, candidates = tuning.choose(
            problem, partial(_row_logliks, settings), settings.key, size is None
        )
    result = _result(problem, settings, columns=column_names(u), candidates=candidates)
    if problem.rows.lower is not None:
        result = with_unseen_pairs(result, problem.rows.known())
    return result.with_warnings(*remark_on_copies(problem.rows, u))


def _row_logliks(settings: _Settings, problem: Problem) -> Array:
    """Those of a fit, with padding after them."""
    padded = problem.padded(merge=False)
    return _solve(problem, settings, padded).by_row + padded.rows.log_volumes


def _sample_size(problem: Problem) -> int | None:
    n, dim = problem.rows.values.shape
    sample = max(4096, _SAMPLE_VALUES // dim)
    return sample if n > 4 * sample else None


def _holds_family(problem: Problem, settings: _Settings) -> bool:
    """Whether the family parameters stay as a sample of the rows gave them."""
    large = problem.rows.values.size > _MOST_SERIES_VALUES and len(problem.shape) > 2
    return large and bool(_sample_size(problem) and problem.n_tails) and settings.optimizer is None


def _solve(given: Problem, settings: _Settings, padded: Problem | None = None) -> Found:
    """Its `by_row` has the rows of `given.padded()`, which may be passed in."""
    (optimizer, max_steps, key), free, problem = settings, given.parameters.start(), padded or given.padded()
    if optimizer is None and profile.is_affordable(given):
        found = profile.solve(problem, free, max_steps)
        # Components as sharp as a bin is wide can keep binned steps from settling.
        is_final = max_steps or is_traced(found) or not profile.is_binned(problem)
        if is_final or found.solution.status <= Status.BOUNDARY:
            return found
    start, max_steps = (free, descent.first_roots(problem, free, key)), max_steps or 5000
    if sample := _sample_size(given):
        pilot, _, at_edge = descent.solve(given.thinned(sample, key), start, optimizer, max_steps)
        start = pilot.free
        if free.size and _holds_family(given, settings):
            solution, by_row, _ = descent.solve_matrix(problem, start, optimizer, max_steps)
            return Found(solution._replace(status=maximum(solution.status, pilot.status)), by_row, at_edge)
    return descent.solve(problem, start, optimizer, max_steps)


def _unpacking_effort(problem: Problem, *_: Any) -> Effort:
    """With a base, the model's own density may be wanted."""
    has_base = any(
        isinstance(part, PUCopula) and part.coupling for _, part in walk(problem.parameters.template)
    )
    return Effort.SOME if has_base else Effort.LEAST


@partial(tuned_jit, effort=_unpacking_effort)
def _unpack(problem: Problem, free: Array, roots: Roots, by_row: Array, at_edge: Array) -> dict[str, Any]:
    sides, parameters = problem.sides(free, roots), problem.parameters
    copula = problem.copula(sides)
    named = parameters.by_name(copula, free, at_edge)
    estimates = named["estimates"]
    if problem.n_tails == 2:
        estimates["comonotone_share"] = jnp.stack([side.tails[0] for side in sides]).squeeze()
    if problem.n_sides == 2:
        estimates["side_weights"] = jnp.stack([side.weight for side in sides])
    family, counts = sides[0].family, problem.rows.total_weight * problem.shares
    loglik, gap = (counts * (by_row + problem.rows.log_volumes)).sum(), None
    if family.coupling is not None and not all(one.discrete for one in family.each_partition()):
        # The search integrates over continuous cells by a coarser rule than the model does.
        own = (counts * copula.logpdf(problem.rows.values)).sum()
        loglik, gap = own, jnp.abs(own - loglik)
    return {
        "model": copula,
        "loglik": loglik,
        "gap": gap,
        "n_parameters": problem.n_masses(sides) + free.size,
        **named,
    }


def _result(problem: Problem, settings: _Settings, **labels: Any) -> FitResult:
    padded, rows = problem.padded(), problem.rows
    if is_traced(problem) and problem.rank is None:
        solution, _, at_edge = found = _solve(jax.lax.stop_gradient(problem), settings)
        (free, roots), by_row = with_derivatives(problem, jax.tree.map(jnp.asarray, found))
    else:
        solution, by_row, at_edge = _solve(problem, settings, padded)
        free, roots = solution.free
    fields, remarks = _unpack(padded, free, roots, by_row, at_edge), []
    gap, fields["loglik_error"] = fields.pop("gap"), loglik_error(fields["model"], rows)
    if gap is not None:
        # The true maximum may lie about as far above this fit as the search's objective is off.
        fields["loglik_error"] += gap
        if not is_traced(gap) and gap > MATERIAL_ERROR:
            remarks.append(
                f"The search maximised an approximation that misses the model's log-likelihood by {gap:.2g}. "
                "Use a larger size, a weaker base or a discrete partition."
            )
    if problem.penalty is not None and problem.n_sides * problem.n_entries <= complexity.MOST_ENTRIES:
        fields["n_parameters"] = complexity.effective_masses(problem, free, roots) + free.size
    elif problem.penalty is not None:
        remarks.append("The matrix is too large to count effective parameters, so AIC and BIC count all.")
    elif not is_traced(fields) and float(fields["n_parameters"]) > len(rows.values):
        remarks.append('The model has more parameters than rows. Pass penalty="cv", or a smaller size.')
    if free.size and _holds_family(problem, settings):
        remarks.append(
            f"The family parameters were fitted to {_sample_size(problem):,} random rows, p to all."
        )
    if rows.lower is not None:
        # The search saw mean densities.
        solution = solution._replace(
            history=solution.history - (problem.shares * problem.rows.log_volumes).sum()
        )
    return FitResult.of(
        solution=solution,
        n_rows=rows.total_weight,
        data=rows.values,
        lower=rows.lower,
        weights=rows.weights,
        errors=ProfileErrors(problem, free, at_edge, roots) if profile.is_affordable(problem) else None,  # type: ignore[arg-type]
        method="maximum likelihood" if problem.penalty is None else "penalised maximum likelihood",
        remarks=tuple(remarks),
        **fields,
        **labels,
    )
