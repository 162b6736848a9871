"""The risk of an aggregate loss, by streamed simulation."""

import contextlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from pujax.core.limits import USE_FLOAT64
from pujax.core.model import as_count, as_floats, as_key, is_traced
from pujax.core.tables import jit_unless_numpy
from pujax.numerics.probability import float_info
from pujax.numerics.xla.compiling import is_outermost
from pujax.numerics.xla.sharding import device_count
from pujax.risk.aggregation import Aggregate, on_rows, versioned
from pujax.risk.cautions import approximation, cautions, few_large_scenarios
from pujax.risk.compound import Compound
from pujax.risk.estimates import Estimates, estimate, unit_of
from pujax.risk.joint import Joint
from pujax.risk.jumps import settle_jumps
from pujax.risk.plan import CAUTION, Plan, Ranks, make_plan
from pujax.risk.precision import needs_float64, require_resolution
from pujax.risk.result import RiskResult
from pujax.risk.sample import as_levels
from pujax.risk.standalone import period_figures, standalone_figures
from pujax.risk.sweep import Brackets, Simulation, Source, run_pilot, sweep

# Scenarios are counted in 32-bit integers.
MOST_SCENARIOS = 2_000_000_000


def aggregate_risk(
    joint: Joint | Compound,
    key: PRNGKeyArray,
    n: int,
    levels: Any = (0.9, 0.95, 0.99, 0.995),
    *,
    aggregate: Aggregate | None = None,
    per_event: Aggregate | None = None,
    qmc: bool = False,
    mesh: Mesh | None = None,
) -> RiskResult:
    """VaR and ES of the sum of the columns, with standard errors and each column's share of the ES.

    The figures are those of the `n` scenarios in `joint.sample(key, n)`, but the scenarios are streamed
    and never held together. `levels` are confidence levels in (0, 1). The margins overrule the scenarios in
    two cases: an infinite mean gives an infinite ES, and on a jump the VaR stays within `var_bounds`.

    `aggregate` replaces the sum: a `jax.numpy` function from losses (n, dim) to totals (n,), or to
    amounts (n, dim) that are then summed. `qmc=True` uses 16 independently scrambled Sobol
    sequences. `mesh` spreads the work over devices without changing the result.

    The scenarios of a `Compound` are periods. `per_event` is then a function like `aggregate`, which is
    applied to each event before the period's sum.

    >>> joint = Joint(Clayton(2.0), margins.LogNormal(0, 1))
    >>> risk = aggregate_risk(joint, jax.random.key(0), 100_000, levels=(0.99, 0.995))
    >>> risk.var, risk.es, risk.contributions
    """
    if not isinstance(joint, Joint | Compound):
        raise ValueError(
            f"joint must be a pujax.Joint(copula, margins) or a Compound, but is a {type(joint).__name__}."
        )
    for name, function in (("aggregate", aggregate), ("per_event", per_event)):
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function of the losses, but is {function!r}.")
    compound, joint = (joint, joint.joint) if isinstance(joint, Compound) else (None, joint)
    if per_event is not None:
        if compound is None:
            raise ValueError("per_event needs a Compound(frequency, joint). For a Joint, use aggregate.")
        on_rows(per_event := versioned(per_event), joint.dim, "per_event")
    if is_traced(levels):
        raise ValueError("levels set the shapes of arrays, so they cannot be traced; pass plain numbers.")
    key, n, levels = as_key(key), as_count(n, "n", least=2), as_levels(levels, "levels").ravel()
    if n > MOST_SCENARIOS:
        raise ValueError(
            f"n must be at most {MOST_SCENARIOS:,}, but is {n:,}. Average runs with different keys."
        )
    device_count(mesh)
    stacked, aggregate = joint.stacked(), None if aggregate is None else versioned(aggregate)
    factor = require_resolution(stacked.margins, levels.max())
    periods = None if compound is None else compound.periods(key, n, per_event)
    widen = needs_float64(stacked.margins, levels.max(), n if periods is None else periods.plain_draws(n))
    if widen and not is_outermost():
        raise ValueError(f"These margins have a tail too heavy for {n:,} scenarios in float32. {USE_FLOAT64}")
    notes, infinite = cautions(joint, n, levels.max(), aggregate, per_event)

    with jax.enable_x64(True) if widen else contextlib.nullcontext():
        (var, es, var_se, es_se, shares, found, nearby), mean = _located(
            stacked if periods is None else periods.source, key, n, levels, aggregate, bool(qmc), mesh
        )
    remarks: tuple[str, ...] = ()
    if is_traced((es, found, mean)):
        factor *= jnp.where(found.all() & jnp.isfinite(mean), 1.0, jnp.nan)
        var, es, var_se, es_se, shares, mean = (x * factor for x in (var, es, var_se, es_se, shares, mean))
    elif not all((abs(np.asarray(x)) <= float_info().max).all() for x in (es, var_se, es_se, mean)):
        raise ValueError(f"The sums of these losses overflow. Choose a larger unit. {_advice()}".strip())
    else:
        notes = notes or few_large_scenarios(np.asarray(es - var), np.asarray(es_se), n, levels)
        if stacked.margins.has_atoms or periods is not None:
            is_bounded = aggregate is None and periods is None
            var, remarks = settle_jumps(var, nearby, levels, stacked if is_bounded else None)
        if periods is not None and periods.table is not None:
            note, is_large = approximation(periods.table, periods.count, levels.max())
            notes, remarks = notes + (note,) * is_large, remarks + (note,) * (not is_large)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    if infinite:
        es, es_se = es + np.inf, es_se * 0
        shares = shares + np.where(np.isin(np.arange(joint.dim), infinite), np.inf, 0.0)
        # A lower tail without an end may be as heavy.
        with jax.core.eval_context():
            has_floor = all(np.isfinite(joint.margins[k].support[0]) for k in infinite)
        mean = mean + (np.inf if has_floor else np.nan)
    var, es, var_se, es_se, shares, mean = (
        as_floats(x, "risk") for x in (var, es, var_se, es_se, shares, mean)
    )
    settings = (tuple(levels.tolist()), n, bool(qmc), joint.columns, notes + remarks)
    if periods is None:
        own = standalone_figures(stacked.margins, levels, aggregate)
    else:
        own = period_figures(
            periods.source, key, n, bool(qmc), levels, stacked.margins, per_event, aggregate, infinite
        )
    is_sum = aggregate is None and per_event is None
    return RiskResult(var, es, var_se, es_se, shares, mean, *settings, own, is_sum)


def _advice() -> str:
    return USE_FLOAT64 if float_info().bits < 64 else ""


def _located(
    joint: Source,
    key: Array,
    n: int,
    levels: np.ndarray,
    aggregate: Aggregate | None,
    qmc: bool,
    mesh: Mesh | None,
) -> tuple[Estimates, Array]:
    """The estimates and the mean. A concrete run that misses a bracket is repeated with wider ones."""
    for caution in (CAUTION, 30 * CAUTION):
        plan, ranks = make_plan(n, joint.dim, levels, qmc, caution)
        with np.errstate(over="ignore"):
            estimates, mean = _simulate(
                Simulation(joint, key, aggregate, np.int32(n), plan.shapes, mesh), plan, ranks
            )
        if is_traced(estimates) or np.all(np.asarray(estimates.found)):
            return estimates, mean
    raise RuntimeError(
        "The first scenarios do not resemble the later ones, so the quantiles could not be located. "
        "aggregate must treat each scenario by itself, whatever the other rows hold."
    )


def _simulate(simulation: Simulation, plan: Plan, ranks: Ranks) -> tuple[Estimates, Array]:
    precision = jnp.result_type(float)
    edges: list[Any] = [np.full(len(ranks.tail), edge, precision) for edge in (-np.inf, 0.0, np.inf, 1.0)]
    brackets = Brackets(*edges)
    if not plan.shapes.keeps_all:
        brackets = _bracket(run_pilot(simulation, plan, brackets), ranks.pilot)
    estimates, mean = _pass(simulation, plan, brackets, ranks.wanted, ranks.tail)
    if not plan.shapes.keeps_columns:
        var = jax.lax.stop_gradient(estimates.var)
        second, _ = _pass(
            simulation, plan, Brackets(var, var, var, brackets.unit), ranks.wanted[[1, 1, 1]], ranks.tail
        )
        estimates = estimates._replace(
            contributions=second.contributions, found=estimates.found & second.found
        )
    return estimates, mean


@jit_unless_numpy
def _bracket(pilot: Any, ranks: np.ndarray) -> Brackets:
    """Rank 0, and the rank after the last, leave a bracket open on that side."""
    xp, ends = pilot.__array_namespace__(), np.array([-np.inf, np.inf], pilot.dtype)
    low, guess, high = xp.sort(xp.append(pilot, ends))[ranks]
    return Brackets(low, guess, high, xp.full_like(low, unit_of(pilot)))


def _pass(
    simulation: Simulation, plan: Plan, brackets: Brackets, ranks: np.ndarray, tail: np.ndarray
) -> tuple[Estimates, Array]:
    tally, store = sweep(simulation, plan, brackets)
    failures, mean = tally.not_finite, tally.total / plan.n
    if is_traced(failures):
        mean = mean * jnp.where(failures > 0, jnp.nan, 1.0)
    elif failures:
        raise ValueError(
            f"The aggregate loss is NaN or infinite in {int(failures):,} of {plan.n:,} scenarios. "
            f"Check that aggregate is defined for all losses and no margin overflows {tally.total.dtype}. "
            f"{_advice()}".strip()
        )
    return estimate(plan, tally, store, brackets, ranks, tail), mean
