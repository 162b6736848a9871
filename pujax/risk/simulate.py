"""The risk of an aggregate loss, by streamed simulation."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from pujax.core.model import as_count, as_floats, as_key, is_traced
from pujax.core.tables import jit_unless_numpy
from pujax.numerics.xla.sharding import device_count
from pujax.risk.aggregation import Aggregate
from pujax.risk.cautions import cautions
from pujax.risk.estimates import Estimates, estimate
from pujax.risk.joint import Joint
from pujax.risk.plan import CAUTION, Plan, Ranks, make_plan
from pujax.risk.result import RiskResult
from pujax.risk.sample import as_levels
from pujax.risk.standalone import standalone_figures
from pujax.risk.sweep import Brackets, Simulation, run_pilot, sweep

# Scenarios are counted in 32-bit integers.
MOST_SCENARIOS = 2_000_000_000


def aggregate_risk(
    joint: Joint,
    key: PRNGKeyArray,
    n: int,
    levels: Any = (0.9, 0.95, 0.99, 0.995),
    *,
    aggregate: Aggregate | None = None,
    qmc: bool = False,
    mesh: Mesh | None = None,
) -> RiskResult:
    """VaR and ES of the sum of the columns, with standard errors and each column's share of the ES.

    The figures are exactly those of the `n` scenarios in `joint.sample(key, n)`, but the scenarios
    are streamed and never held together. `levels` are confidence levels in (0, 1).

    `aggregate` replaces the sum: a `jax.numpy` function from losses (n, dim) to totals (n,), or to
    amounts (n, dim) that are then summed. `qmc=True` uses 16 independently scrambled Sobol
    sequences. `mesh` spreads the work over devices without changing the result.

    >>> joint = Joint(Clayton(2.0), margins.LogNormal(0, 1))
    >>> risk = aggregate_risk(joint, jax.random.key(0), 100_000, levels=(0.99, 0.995))
    >>> risk.var, risk.es, risk.contributions
    """
    if not isinstance(joint, Joint):
        raise ValueError(f"joint must be a pujax.Joint(copula, margins), but is a {type(joint).__name__}.")
    if aggregate is not None and not callable(aggregate):
        raise ValueError(f"aggregate must be a function of the losses, but is {aggregate!r}.")
    if is_traced(levels):
        raise ValueError("levels set the shapes of arrays, so they cannot be traced; pass plain numbers.")
    key, n, levels = as_key(key), as_count(n, "n", least=2), as_levels(levels, "levels").ravel()
    if n > MOST_SCENARIOS:
        raise ValueError(
            f"n must be at most {MOST_SCENARIOS:,}, but is {n:,}. Average runs with different keys."
        )
    device_count(mesh)
    stacked = joint.stacked()
    notes = cautions(joint, stacked.margins, n, levels.max(), aggregate is not None)
    for note in notes:
        warnings.warn(note, stacklevel=2)

    for caution in (CAUTION, 30 * CAUTION):
        plan, ranks = make_plan(n, joint.dim, levels, bool(qmc), caution)
        estimates, mean = _simulate(
            Simulation(stacked, key, aggregate, np.int32(n), plan.shapes, mesh), plan, ranks
        )
        *figures, found = estimates
        if is_traced(estimates):
            figures = [
                figure * jnp.where(found.all() & jnp.isfinite(mean), 1.0, jnp.nan) for figure in figures
            ]
        elif not np.all(np.asarray(found)):
            continue
        var, es, var_se, es_se, shares, mean = (as_floats(x, "risk") for x in (*figures, mean))
        settings = (tuple(levels.tolist()), n, bool(qmc), joint.columns, notes)
        own = standalone_figures(stacked.margins, levels)
        return RiskResult(var, es, var_se, es_se, shares, mean, *settings, own, aggregate is None)
    raise RuntimeError(
        "The first scenarios do not resemble the later ones, so the quantiles could not be located. "
        "aggregate must treat each scenario by itself, whatever the other rows hold."
    )


def _simulate(simulation: Simulation, plan: Plan, ranks: Ranks) -> tuple[Estimates, Array]:
    precision = jnp.result_type(float)
    edges: list[Any] = [np.full(len(ranks.tail), edge, precision) for edge in (-np.inf, 0.0, np.inf)]
    brackets = Brackets(*edges)
    if not plan.shapes.keeps_all:
        brackets = _bracket(run_pilot(simulation, plan, brackets), ranks.pilot)
    estimates, mean = _pass(simulation, plan, brackets, ranks.wanted, ranks.tail)
    if not plan.shapes.keeps_columns:
        var = jax.lax.stop_gradient(estimates.var)
        second, _ = _pass(simulation, plan, Brackets(var, var, var), ranks.wanted[[1, 1, 1]], ranks.tail)
        estimates = estimates._replace(
            contributions=second.contributions, found=estimates.found & second.found
        )
    return estimates, mean


@jit_unless_numpy
def _bracket(pilot: Any, ranks: np.ndarray) -> Brackets:
    """Rank 0, and the rank after the last, leave a bracket open on that side."""
    xp, ends = pilot.__array_namespace__(), np.array([-np.inf, np.inf], pilot.dtype)
    return Brackets(*xp.sort(xp.append(pilot, ends))[ranks])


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
            f"Check that aggregate is defined for all losses and no margin overflows {tally.total.dtype}."
        )
    return estimate(plan, tally, store, brackets, ranks, tail), mean
