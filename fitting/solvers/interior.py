"""A primal-dual interior-point method for the weights of a mixture under linear constraints."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from fitting.core.solution import Solution, Status, select
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.linalg import cholesky_from_lower, product, solve_lower
from pujax.numerics.probability import float_info
from pujax.numerics.xla.compiling import Effort, tuned_jit

MOST_STEPS = 80
_MOST_ROWS_IN_FLOAT32 = 5000
# A summary of the rows is corrected whenever the gap has fallen by this factor, or after so many steps.
_FALL, _MOST_UNCHECKED = 30.0, 4


class Links(NamedTuple):
    """The convex penalty Σ strengths · (√x[first] − √x[second])²."""

    first: Array
    second: Array
    strengths: Array

    def residuals(self, x: Array) -> Array:
        return jnp.sqrt(self.strengths) * (jnp.sqrt(x[self.first]) - jnp.sqrt(x[self.second]))


class Summary(Protocol):
    """The rows' densities, or those of a summary of them, which are linear in the weights x."""

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        """The mean log-density, and its gradient."""

    def information(self, x: Array) -> Array:
        """Minus the Hessian of that mean, for relative changes of x."""

    def least_ratio(self, other: Array, x: Array) -> Array:
        """The least ratio, in any row, of the density under `other` to that under x."""


class Densities(Protocol):
    """The rows' densities. Their `summary` steers the search, and `with_gradient` decides where it ends."""

    @property
    def summary(self) -> Summary: ...

    @property
    def shares(self) -> Array: ...

    def by_row(self, x: Array) -> Array: ...

    def with_gradient(self, x: Array) -> tuple[Array, Array]: ...


class Table(NamedTuple):
    """Densities exp(shift) · (x @ basis), with a row of `basis` for each weight. It is its own summary."""

    basis: Array
    shift: Array
    shares: Array

    @property
    def summary(self) -> "Table":
        return self

    def by_row(self, x: Array) -> Array:
        return self.shift + jnp.log(product(x, self.basis))

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        return (self.shares * self.by_row(x)).sum(), product(self.basis, self.shares / product(x, self.basis))

    def information(self, x: Array) -> Array:
        """Most of a step's work. It only steers, so with few rows float32 will do."""
        scores = self.basis * (jnp.sqrt(self.shares) / product(x, self.basis)) * x[:, None]
        if scores.shape[1] > _MOST_ROWS_IN_FLOAT32:
            return product(scores, scores.T)
        rough = scores.astype(jnp.float32)
        total = product(rough, rough.T).astype(scores.dtype)
        # Rounding must not make it indefinite.
        return total + jnp.diag(total.diagonal() * 2e-6)

    def least_ratio(self, other: Array, x: Array) -> Array:
        return jnp.where(self.shares > 0, product(other, self.basis) / product(x, self.basis), 0.0).min()


class Program(NamedTuple):
    """Minimise the penalty less the mean log-density, over x ≥ 0 with constraints @ x = targets."""

    densities: Densities
    links: Links | None
    constraints: Array
    targets: Array
    start: Array

    def penalty(self, x: Array) -> Array:
        return jnp.zeros(()) if self.links is None else (self.links.residuals(x) ** 2).sum()

    def objective(self, x: Array) -> Array:
        return self.penalty(x) - (self.densities.shares * self.densities.by_row(x)).sum()

    def constraint_term(self, x: Array, multipliers: Array) -> Array:
        """Zero at a solution. With it, derivatives at a fixed x are those of the minimum itself."""
        return (multipliers * (self.targets - product(self.constraints, x))).sum()


class _Iterate(NamedTuple):
    x: Array
    slack: Array  # x times the multiplier of x ≥ 0
    multipliers: Array


class _State(NamedTuple):
    at: _Iterate
    best: _Iterate
    least: Array  # the duality gap at `best`
    checked: tuple[Array, Array]  # the step and the gap at which the rows themselves were last used
    correction: tuple[Array, Array]  # what the summary's value and gradient lacked then
    steps: Array
    history: Array


def _link_terms(links: Links, x: Array) -> tuple[Array, Array, Array, Array]:
    """Each link in both directions: its ends, its strength, and that times the ends' geometric mean."""
    rows, columns = jnp.concatenate([links.first, links.second]), jnp.concatenate([links.second, links.first])
    strengths = jnp.tile(links.strengths, 2)
    return rows, columns, strengths, strengths * jnp.sqrt(x[rows] * x[columns])


def _gradient(program: Program, x: Array, slopes: Array) -> Array:
    """From the `slopes` of the mean log-density. It is for relative changes of x, like the Hessian."""
    gradient = -x * slopes
    if program.links is None:
        return gradient
    rows, _, strengths, mean = _link_terms(program.links, x)
    return gradient.at[rows].add(strengths * x[rows] - mean)


def _hessian(program: Program, x: Array) -> Array:
    hessian = program.densities.summary.information(x)
    if program.links is None:
        return hessian
    rows, columns, _, mean = _link_terms(program.links, x)
    return hessian.at[rows, rows].add(mean / 2).at[rows, columns].add(-mean / 2)


def _cholesky(matrix: Array) -> Array:
    # Cells without data leave the matrix singular up to rounding.
    lifted = matrix + jnp.diag(matrix.diagonal() * (32 * float_info().eps))
    return cholesky_from_lower(lifted)


def _factorise(hessian: Array, constraints: Array) -> tuple[Array, Array]:
    """L with L Lᵀ = `hessian`, and `constraints` L⁻ᵀ.

    One bordered factorisation gives both. A separate solve wakes LAPACK's threads, which then compete
    with XLA's. The corner only has to keep the whole positive definite.
    """
    size, corner = len(hessian), float_info().max ** 0.75 * jnp.eye(len(constraints))
    whole = _cholesky(jnp.block([[hessian, constraints.T], [constraints, corner]]))
    return whole[:size, :size], whole[size:, :size]


def _longest(change: Array, room: Array | float) -> Array:
    """The longest step up to 1 that takes at most the fraction `room` from any entry."""
    return room / maximum(room, -change.min())


def _step(program: Program, at: _Iterate, reduced: Array) -> _Iterate:
    """Mehrotra's predictor and corrector, given the Lagrangian's gradient."""
    x, slack, multipliers = at
    constraints = program.constraints * x
    missing = program.targets - constraints.sum(1)
    factor, border = _factorise(_hessian(program, x) + jnp.diag(slack), constraints)
    schur = _cholesky(product(border, border.T))

    def direction(aim: Array) -> _Iterate:
        halfway = solve_lower(factor, aim - reduced)
        push = solve_lower(schur, solve_lower(schur, missing - product(border, halfway)), transposed=True)
        change = solve_lower(factor, halfway + product(push, border), transposed=True)
        return _Iterate(change, aim / slack - 1 - change, push)

    trial = direction(jnp.zeros_like(x))
    reached = slack * (1 + _longest(trial.x, 1.0) * trial.x) * (1 + _longest(trial.slack, 1.0) * trial.slack)
    # The barrier must not fall far below the error in the gradient, or the iterates jam at the boundary.
    centre = maximum(
        (reached.sum() / slack.sum()) ** 3 * slack.mean(), 0.02 * jnp.abs(reduced - slack).mean()
    )
    move = direction(centre - slack * trial.x * trial.slack * _longest(trial.x, 1.0))
    # A logarithm is far from its quadratic model once a row loses most of its density.
    density_change = program.densities.summary.least_ratio(x * move.x, x)
    primal = minimum(_longest(move.x, 0.995), _longest(density_change, 0.9))
    dual, growth = _longest(move.slack, 0.995), 1 + primal * move.x
    return _Iterate(
        x * growth, slack * growth * (1 + dual * move.slack), multipliers + dual * move.multipliers
    )


def _effort(program: Program, _: int) -> Effort:
    return Effort.LEAST if program.start.size * program.densities.shares.size <= 2**16 else Effort.FULL


@partial(tuned_jit, effort=_effort, static_argnums=1)
def solve(program: Program, max_steps: int) -> tuple[Solution, Array]:
    """The minimum and its multipliers. It has converged if the duality gap is small. No derivative passes."""
    program = jax.lax.stop_gradient(program)
    wanted, acceptable = (1e-9, 1e-6) if float_info().bits == 64 else (1e-5, 3e-4)
    size, rows = len(program.start), program.densities

    def advance(state: _State) -> _State:
        at, (last_step, last_gap) = state.at, state.checked
        mean, slopes = rows.summary.with_gradient(at.x)

        def with_gap(correction: tuple[Array, Array]) -> tuple[Array, Array]:
            reduced = _gradient(program, at.x, slopes + correction[1])
            reduced -= product(at.multipliers, program.constraints) * at.x
            # This bounds how far the value is above the minimum.
            return reduced, at.slack.sum() + jnp.abs(reduced - at.slack).sum()

        def corrected() -> tuple[Array, Array]:
            return jax.tree.map(jnp.subtract, rows.with_gradient(at.x), (mean, slopes))

        is_exact: Any = True
        correction = state.correction
        if rows.summary is not rows:
            # Late steps hardly move the densities, so a correction holds for several.
            is_due = (state.steps > last_step + _MOST_UNCHECKED) | (state.steps == max_steps)
            is_exact = is_due | (with_gap(correction)[1] <= maximum(wanted, last_gap / _FALL))
            correction = jax.lax.cond(is_exact, corrected, lambda: correction)
        reduced, gap = with_gap(correction)
        # Both gradients have the product 1 with the x at which they were taken.
        value = program.penalty(at.x) - (mean + correction[0] + (correction[1] * at.x).sum())
        onward = jax.lax.cond(gap <= wanted, lambda: at, lambda: _step(program, at, reduced))
        best, least = select(is_exact & (gap < state.least), (at, gap), (state.best, state.least))
        return _State(
            onward,
            best,
            least,
            select(is_exact, (state.steps, gap), state.checked),
            correction,
            state.steps + 1,
            state.history.at[state.steps].set(value),
        )

    def unfinished(state: _State) -> Array:
        return (state.least > wanted) & (state.steps <= max_steps) & jnp.isfinite(state.at.x.sum())

    start = _Iterate(program.start, jnp.full(size, 0.3 / size), jnp.zeros_like(program.targets))
    none, zero, history = jnp.asarray(jnp.inf, float), jnp.int32(0), jnp.full(max_steps + 1, jnp.inf, float)
    state = _State(start, start, none, (zero, none), (jnp.zeros(()), jnp.zeros(size)), zero, history)
    _, best, gap, _, _, steps, history = jax.lax.while_loop(unfinished, advance, state)
    stopped = jnp.where(steps > max_steps, Status.MAX_STEPS, Status.STALLED)
    failure = jnp.where(jnp.isfinite(gap), stopped, Status.NOT_FINITE)
    status = jnp.where(gap <= acceptable, Status.CONVERGED, failure).astype(jnp.int32)
    return Solution(best.x, program.objective(best.x), status, steps - 1, history), best.multipliers
