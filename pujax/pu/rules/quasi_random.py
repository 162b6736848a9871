"""Adaptive quasi-Monte Carlo over a copula in boxes, in three or more dimensions.

The spread between the copies of each part (see `importance`) gives its error. Round by round, the parts with
the largest errors get more points. A part whose weights are very uneven learns a better proposal from them,
and starts again.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import tolerance
from pujax.core.pieces import LowRankGrid, Patches
from pujax.families.elliptical.models import Elliptical
from pujax.generic.copula import Copula
from pujax.numerics import random
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import LOG_ZERO, Scaled, weighted_sum
from pujax.numerics.scatter import add_at
from pujax.numerics.xla.autodiff import forbid_gradient, tangent_of
from pujax.numerics.xla.rows import materialise
from pujax.pu.kernels import Kernel, Rule, Term
from pujax.pu.rules.effort import each_point, from_complement, refine, tangent_of_sum
from pujax.pu.rules.importance import (
    COPIES,
    RUN_LENGTH,
    Parts,
    Sums,
    fixed_points,
    make_parts,
    parts_per_box,
    precision,
    run_sums,
    uniforms,
)

_RUNS = 32
_POINTS_IN_A_GRID = 2**14
# A proposal is judged after this many runs, by the share of them that its weights leave effective.
_RUNS_TO_JUDGE, _LEAST_SHARE, _MOST_RESTARTS = 24, 0.2, 4
_STANDARD_ERRORS = 3.0
_BIASED = (
    "Above two dimensions this driver is integrated by its draws alone, whose gradient in a discrete "
    "partition's parameter would be biased. Hold that parameter fixed, or use the Gamma or Power partition."
)


class _State(NamedTuple):
    parts: Parts
    sums: Sums
    runs: Array
    restarts: Array


def _means(weights: Array, state: _State) -> tuple[Array, Array]:
    """A common shift, and the weighted means (parts, copies)."""
    sums = state.sums
    top = maximum((sums.shift + jnp.log(jax.lax.stop_gradient(weights))).max(), LOG_ZERO)
    scales = jnp.exp(minimum(sums.shift - top, 0.4 * math.log(float_info().max)))
    return top, (weights * scales / maximum(state.runs, 1))[:, None] * sums.values


def _error(means: Array) -> Array:
    """Of the sum of independent parts' means (parts, copies, …)."""
    means = jax.lax.stop_gradient(means)
    totals, error = means.sum(0), _STANDARD_ERRORS * jnp.sqrt(means.var(1, ddof=1).sum(0) / COPIES)
    # Where one copy dwarfs the rest, the truth may lie as far beyond it.
    span = jnp.log(totals.max(0) + float_info().tiny) - jnp.log(totals.min(0) + float_info().tiny)
    return jnp.where(error > totals.mean(0), maximum(error, span * totals.mean(0)), error)


def _next_runs(weights: Array, live: Array, state: _State) -> tuple[Array, Array]:
    """The parts of a round's runs, in order, and which run of its part each is."""
    means, waiting = jax.lax.stop_gradient(_means(weights, state)[1]), live & (state.runs == 0)
    needs = sum(
        share * x / (x.sum() + float_info().tiny) for share, x in ((0.9, means.var(1)), (0.1, means.mean(1)))
    )
    running = jnp.cumsum(jnp.where(waiting.any(), waiting, needs + live * float_info().eps))
    # Each part gets a first run before any gets a second.
    stretch = jnp.where(waiting.any(), minimum(running[-1], _RUNS), running[-1]) / _RUNS
    part = minimum(
        jnp.searchsorted(running, (jnp.arange(_RUNS) + 0.5) * stretch, method="compare_all"), len(live) - 1
    )
    return part, state.runs[part] + jnp.arange(_RUNS) - (part[:, None] > part).sum(1)


def _restarted(state: _State, allowed: Array) -> _State:
    if state.parts.moments is None:
        return state
    sums = jax.lax.stop_gradient(state.sums)
    total = sums.values.sum(1) + float_info().tiny
    size = total**2 / (sums.squares + float_info().tiny)
    poor = (size < _LEAST_SHARE * 2 * COPIES * RUN_LENGTH * state.runs) & (state.runs >= _RUNS_TO_JUDGE)
    poor &= allowed & (state.restarts < _MOST_RESTARTS)
    learnt = state.parts.moments.towards(
        sums.first / total[:, None], sums.second / total[:, None, None], size
    )
    fresh = _start(state.parts._replace(moments=learnt))._replace(restarts=state.restarts + 1)
    return jax.tree.map(lambda new, old: jnp.where(poor, new.T, old.T).T, fresh, state)


def _start(parts: Parts) -> _State:
    count, dim = len(parts.box), 0 if parts.moments is None else parts.moments.mean.shape[1]
    sums = (jnp.zeros((count, *shape)) for shape in ((COPIES,), (), (dim,), (dim, dim)))
    return _State(parts, Sums(jnp.full(count, LOG_ZERO, float), *sums), *jnp.zeros((2, count), jnp.int32))


def _with_a_density(copula: Copula) -> Copula:
    """Correlation matrices moved just off singularity, by far less than this rule's error."""

    def shrunk(part: Any) -> Any:
        if not isinstance(part, Elliptical) or part.dim == 2:
            return part
        share = max(1e-8, 8 * part.dim * float(float_info().eps))
        return eqx.tree_at(lambda old: old.corr, part, (1 - share) * part.corr + share * jnp.eye(part.dim))

    return jax.tree.map(shrunk, copula, is_leaf=lambda part: isinstance(part, Elliptical))


def _without_cell_gradients(kernel: Kernel) -> Kernel:
    """Draws alone do not notice a cell's edges moving, which is much of a discrete parameter's effect."""
    groups = tuple(
        forbid_gradient(group, _BIASED) if group.partition.discrete else group for group in kernel.groups
    )
    return eqx.tree_at(lambda kernel: kernel.groups, kernel, groups)


def term(kernel: Kernel, patches: Patches, live: Array | None = None, guided: bool = True) -> Term:
    """Boxes that are not `live` are left out. Unless it is `guided`, all points follow the copula."""
    patches, count = patches._replace(copula=_with_a_density(patches.copula)), len(patches.boxes.weights)
    boxes_live = jnp.ones(count, bool) if live is None else live
    patches = patches._replace(boxes=patches.boxes._replace(weights=patches.boxes.weights * boxes_live))
    precisions = []
    if not patches.copula.has_density:
        kernel = _without_cell_gradients(kernel)
    elif guided:
        local, base = jax.lax.stop_gradient((patches.copula, kernel.base))
        precisions.append(jax.lax.map(precision, local)[:, 0] if patches.per_box else precision(local))
        if base is not None and sum(kernel.given) > 1:
            precisions.append(precision(base, np.array(kernel.given)))
    n_parts = count * (1 if any(kernel.given) or not precisions else parts_per_box(kernel, patches))
    rounds = math.ceil(n_parts / _RUNS) + min(63, max(15, 512 // kernel.dim))
    rows = max(kernel.dim, patches.copula.n_uniforms)

    def at_point(u: Prob) -> tuple[Scaled, Array]:
        (held_kernel, point), held_patches = jax.lax.stop_gradient((kernel, u)), patches.held()
        parts = make_parts(held_kernel, held_patches, precisions, point)
        weights, live = held_patches.boxes.weights[parts.box], boxes_live[parts.box]

        def sums_of(
            kernel: Kernel, patches: Patches, u: Prob, state: _State, part: Array, run: Array
        ) -> Sums:
            chosen = jax.tree.map(lambda x: x[part], state.parts)
            return run_sums(kernel, patches, chosen, materialise(uniforms(rows, part, run)), u)

        def add_round(state: _State, step: Array) -> _State:
            state = _restarted(state, 2 * step < rounds)
            part, run = _next_runs(weights, live, state)
            new = sums_of(held_kernel, held_patches, point, state, part, run)
            shift = state.sums.shift.at[part].max(new.shift)
            sums = add_at(state.sums.at_shift(shift), (part,), new.at_shift(shift[part]))
            return state._replace(sums=sums._replace(shift=shift), runs=state.runs.at[part].add(1))

        def result(patches: Patches, state: _State, more: Array | float = 0.0) -> tuple[Any, Array]:
            shift, means = _means(patches.boxes.weights[parts.box], state)
            found = Scaled(shift, means.sum() / COPIES + more)
            return from_complement(kernel, patches, point, found, _error(means), tolerance(3, False) / 2)

        def is_open(state: _State) -> Array:
            return result(held_patches, state)[1] | (live & (state.runs == 0)).any()

        state = refine(add_round, is_open, _start(parts), rounds)[0]
        top, ends = _means(weights, state)[0], jnp.cumsum(state.runs)

        def once_more(step: Array) -> Array:
            wanted = step * _RUNS + jnp.arange(_RUNS)
            number = minimum(wanted, ends[-1] - 1)
            part = (number[:, None] >= ends).sum(1)
            sums = sums_of(kernel, patches, u, state, part, number - (ends - state.runs)[part])
            scales = weights[part] * jnp.exp(minimum(sums.shift - top, 0.4 * math.log(float_info().max)))
            return ((wanted == number) * scales / state.runs[part] * sums.values.mean(1)).sum()

        return result(
            patches, state, tangent_of_sum(once_more, maximum(-(-ends[-1] // _RUNS), 1).astype(jnp.int32))
        )[0]

    def estimate(u: Prob) -> tuple[Scaled, Array]:
        n = u.shape[1]
        nothing = Scaled(jnp.full(n, LOG_ZERO, float), jnp.zeros(n)), jnp.zeros(n)
        cost = kernel.cost * (2 * _RUNS * COPIES * RUN_LENGTH + 64 * n_parts)
        return each_point(at_point, jnp.full(n, boxes_live.any()), nothing, (u.map(jnp.transpose),), cost)

    return Term.estimated(kernel.dim, estimate)


def low_rank_term(kernel: Kernel, grid: LowRankGrid) -> Term:
    """Fixed draws of a grid that is too large to be written out."""
    dim, kernel = len(grid.factors), _without_cell_gradients(kernel)
    w, fixed = fixed_points(1 + 2 * dim, _POINTS_IN_A_GRID), jax.lax.stop_gradient(grid)
    ranks = random.categorical(fixed.weights, w[0])
    cells = fixed.cells(ranks, w[1:])
    points = [fixed.edges[k][i].towards(fixed.edges[k][i + 1], w[1 + dim + k]) for k, i in enumerate(cells)]
    log_mass = jnp.log(grid.weights[ranks]) + sum(
        jnp.log(grid.factors[k][ranks, i]) for k, i in enumerate(cells)
    )
    latents = kernel.latents(Prob.stack(points).interior())[..., None]

    def estimate(u: Prob) -> tuple[Scaled, Array]:
        logs = kernel.at_pairs(latents, u) + tangent_of(log_mass)[:, None]
        shifts, sums = weighted_sum(logs.reshape(COPIES, -1, u.shape[1]), 1 / _POINTS_IN_A_GRID, 1)
        means = COPIES * sums * jnp.exp(shifts - shifts.max(0))
        return Scaled(shifts.max(0), fixed.weights.sum() * means.mean(0)), _error(means[None]) / means.mean(0)

    return Term.estimated(_POINTS_IN_A_GRID * kernel.pair_cost, estimate)


def _is_large(kernel: Kernel, grid: LowRankGrid) -> bool:
    return kernel.dim > 2 and math.prod(factor.shape[1] for factor in grid.factors) > 4096


RULES = [Rule(Patches, term), Rule(LowRankGrid, low_rank_term, _is_large)]
