"""Two ways to draw a period's sums: event by event, or the largest events and a normal law for the rest."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pujax.core.model import compiled
from pujax.generic.margin import Margin
from pujax.numerics import random
from pujax.numerics.elementary import exp, expm1, log
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.linalg import cholesky, product
from pujax.numerics.loops import sum_of_steps
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.ragged import count_through
from pujax.numerics.random import sobol
from pujax.numerics.scatter import add_at
from pujax.numerics.special.normal import normal_quantile, normal_tails
from pujax.numerics.xla.compiling import Effort, tuned_jit
from pujax.numerics.xla.fusion import apart
from pujax.numerics.xla.sizes import for_blocks, stack_draws
from pujax.risk.aggregation import Aggregate, totals_and_shares
from pujax.risk.event_table import EventTable
from pujax.risk.joint import StackedJoint

# A table's rows are looked up on a grid of log-hazards, and their covariances kept for runs of rows.
_GRID, _LOWEST, _HIGHEST, _RUNS = 2**20, -40.0, 3.0, 256


def n_largest(dim: int) -> int:
    """How many of a period's events come from the table. Each column needs some of its own."""
    return 16 + 2 * dim


def _uniforms(key: Array, block: Array, rows: int, size: int, qmc: bool) -> Prob:
    if qmc:
        return sobol.points(key, rows, block * size, size)
    return random.uniform(random.fold_in(key, block), (rows, size))


def _weighted_rows(look_up: Callable[[Array], Array], items: Array, weights: Array) -> Array:
    """Σ look_up(item) · weight, in turn. XLA's own sum would first store every term."""

    def add(sums: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return sums + look_up(pair[0]) * pair[1][:, None], None

    return jax.lax.scan(add, jnp.zeros(look_up(items[0]).shape), (items, weights), unroll=4)[0]


class CountTable(eqx.Module):
    """A count law by the logits of its cdf, from the count `first` on. It compiles sooner than a search."""

    first: Array
    logits: Array

    def ppf(self, u: Prob) -> Array:
        return self.first + count_through(self.logits, u.logit())


Frequency = Margin | CountTable


class EveryEvent(eqx.Module):
    """Periods whose events are all drawn from `joint`. The work is in proportion to their number."""

    frequency: Frequency
    joint: StackedJoint
    per_event: Aggregate | None

    @property
    def dim(self) -> int:
        return self.joint.dim

    def draw(self, key: Array, block: Array, size: int, qmc: bool) -> Array:
        """Block number `block` of the stream of periods, of shape (dim, size)."""
        count_key, event_key = random.split(key)
        counts = self.frequency.ppf(_uniforms(count_key, block, 1, size, qmc)[0])
        is_countable = counts.sum() < 2e9
        ends = jnp.cumsum(jnp.where(is_countable, counts, 0).astype(jnp.int32))

        def add_events(step: Array) -> Array:
            # Successive Sobol points are not independent, so they cannot be the events of one period.
            losses = self.joint.draw(random.fold_in(event_key, block), step, size, False)
            amounts = apart(lambda: totals_and_shares(self.per_event, losses)[1])
            numbers = step * size + jnp.arange(size, dtype=jnp.int32)
            periods = minimum(count_through(ends, numbers), size - 1)
            amounts = jnp.where(numbers < ends[-1], amounts, 0.0).T
            return add_at(jnp.zeros_like(amounts), (periods,), amounts)

        return sum_of_steps(add_events, ends[-1] // size + 1).T * jnp.where(is_countable, 1.0, jnp.nan)


class LargestEvents(eqx.Module):
    """Periods whose largest events are the `rows` of a table, and whose others have a normal sum.

    The rows fall in size. `means` belongs to the events from each row on, and `factors` has the Cholesky
    factors of their covariance from each run of rows on. `spreads` has the standard deviations, or 0 for a
    column that may be negative.
    """

    frequency: Frequency
    rows: Array
    grid: Array
    means: Array
    factors: Array
    spreads: Array

    @property
    def dim(self) -> int:
        return self.rows.shape[1]

    def draw(self, key: Array, block: Array, size: int, qmc: bool) -> Array:
        """Block number `block` of the stream of periods, of shape (dim, size)."""
        w = _uniforms(key, block, 1 + n_largest(self.dim) + self.dim, size, qmc)
        counts = apart(self.frequency.ppf, w[0])
        # Rényi's representation: the hazards of order statistics have independent spacings.
        left = counts - jnp.arange(n_largest(self.dim))[:, None]
        spacings = -w[1 : -self.dim].log_p() / maximum(left, 1.0)
        hazards = jax.lax.scan(lambda hazard, more: (hazard + more,) * 2, jnp.zeros(size), spacings)[1]
        rows = apart(self._row, hazards)
        sums = _weighted_rows(lambda row: self.rows[row], rows, clip(left, 0.0, 1.0))
        others, normals = left[-1, :, None] - 1, normal_quantile(w[-self.dim :])
        return (sums + apart(self._rest, rows[-1], normals, maximum(others, 1.0)) * clip(others, 0.0, 1.0)).T

    def _row(self, hazard: Array) -> Array:
        place = (log(hazard) - _LOWEST) * (_GRID / (_HIGHEST - _LOWEST))
        return self.grid[clip(place.astype(jnp.int32), 0, _GRID - 1)]

    def _rest(self, row: Array, normals: Array, count: Array) -> Array:
        """Sums (size, dim) of `count` events from `row` on."""
        length = -(-len(self.rows) // _RUNS)
        run = minimum(row + length // 2, len(self.rows) - 1) // length
        mean, columns = count * self.means[row], jnp.moveaxis(self.factors, 2, 0)
        noise = _weighted_rows(lambda column: column[run], columns, normals) * count**0.5
        # Losses that are never negative have their sum cut off at 0, and scaled to keep its mean.
        spread = self.spreads[run] * count**0.5
        is_cut = (mean > 0) & (spread > 0)
        z = jnp.where(is_cut, mean, 1.0) / jnp.where(is_cut, spread, 1.0)
        growth = normal_tails(z).p + exp(-(z**2) / 2) / (math.sqrt(2 * math.pi) * z)
        return jnp.where(is_cut, maximum(mean + noise, 0.0) / growth, mean + noise)


@partial(compiled, effort=lambda *_: Effort.SOME)
def largest_events(frequency: Frequency, table: EventTable, count: Array) -> LargestEvents:
    """The `table`, put in order for periods of about `count` events."""
    losses = jax.lax.stop_gradient(table.losses)
    centre = jnp.median(losses[:, count_through(jnp.cumsum(table.weights), jnp.linspace(0.01, 0.99, 63))], 1)
    order = jnp.argsort(-_sizes(losses - centre[:, None], table.weights, count))
    rows, weights = table.losses.T[order], table.weights[order]
    hazards = jnp.exp(_LOWEST + (jnp.arange(_GRID) + 0.5) * ((_HIGHEST - _LOWEST) / _GRID))
    grid = count_through(jnp.cumsum(weights)[:-1], -expm1(-hazards)).astype(jnp.int32)
    means = _from_each(weights[:, None] * rows) / _from_each(weights)[:, None]
    factors, spreads = _factors(rows - centre, weights)
    return LargestEvents(frequency, rows, grid, means, factors, spreads * (rows >= 0).all(0))


def _from_each(terms: Array) -> Array:
    return jax.lax.cumsum(terms, 0, reverse=True)


def _sizes(deviations: Array, weights: Array, count: Array) -> Array:
    """The most that each event stands out in any column or in the total, so small columns count too.

    The unit s of each is the spread of a period's sum even with no variance: count · E min(x², s²) = s².
    """
    x = jnp.abs(jnp.vstack([deviations, deviations.sum(0)]))

    def refine(_: int, unit: Array) -> Array:
        squares = minimum(x[:, ::7] / unit[:, None], 1.0) ** 2
        return maximum(unit * jnp.sqrt(7 * count * product(squares, weights[::7])), float_info().tiny)

    return (x / jax.lax.fori_loop(0, 32, refine, x.max(1) + float_info().tiny)[:, None]).max(0)


def _factors(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The Cholesky factor of the covariance from each run of rows on, and the standard deviations."""
    # In this unit no square overflows.
    unit = jax.lax.stop_gradient(product(weights, jnp.abs(rows))) + float_info().tiny
    length, dim = -(-len(rows) // _RUNS), rows.shape[1]
    x = jnp.pad(rows / unit, ((0, -len(rows) % length), (0, 0))).reshape(-1, length, dim)
    weights = jnp.pad(weights, (0, -len(rows) % length)).reshape(-1, length, 1)
    mass = _from_each(weights.sum(1, keepdims=True))
    first = _from_each((weights * x).sum(1, keepdims=True)) / mass
    second = _from_each(product((weights * x).mT, x)) / mass
    # Columns may be constant, or copies of each other.
    squares = second.diagonal(0, 1, 2)[..., None]
    ridge = jnp.eye(dim) * jnp.where(squares > 1e-30, float_info().eps ** 0.6 * squares, 1.0)
    factors, units = jax.vmap(cholesky)(second - first.mT * first + ridge), unit[:, None] * (squares > 1e-30)
    return factors * units, jnp.linalg.norm(factors, axis=-1) * units[..., 0]


def sample_periods(periods: EveryEvent | LargestEvents, key: Array, n: int, qmc: bool) -> Array:
    """The first `n` periods of the key's stream, of shape (n, dim)."""
    parts = eqx.partition(periods, eqx.is_array)
    return stack_draws(lambda *blocks: _sample(*parts, key, *blocks, qmc), n, periods.dim, qmc)


@partial(tuned_jit, static_argnums=(1, 4, 5))
def _sample(arrays: Any, rest: Any, *arguments: Any) -> Array:
    return for_blocks(type(rest).draw)(eqx.combine(arrays, rest), *arguments)
