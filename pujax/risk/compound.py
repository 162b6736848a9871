"""The sums of a random number of events."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.limits import require_at_most
from pujax.core.model import Model, as_count, as_key, compiled, in_working_precision, is_traced
from pujax.core.registry import register
from pujax.margins import Empirical, Margin, SciPy, ZeroInflated
from pujax.margins.counts import Count
from pujax.margins.frozen import as_margin
from pujax.numerics import random
from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import maximum
from pujax.numerics.probability import Prob
from pujax.numerics.ragged import count_through
from pujax.numerics.random import sobol
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.sizes import power_above
from pujax.risk.aggregation import Aggregate, totals_and_shares
from pujax.risk.event_table import EventTable, event_table
from pujax.risk.joint import Joint
from pujax.risk.periods import (
    CountTable,
    EveryEvent,
    Frequency,
    LargestEvents,
    largest_events,
    sample_periods,
)
from pujax.risk.sample import as_levels, value_at_risk

# Up to this mean count, or this many losses in all, drawing each event is about as quick as a table.
_FEW_EVENTS, _FEW_LOSSES = 4, 2**26
_MOST_TABULATED_COLUMNS, _MOST_LOSSES = 100, 10**11
_RAREST, _MOST_TABULATED_COUNTS = 1e-16, 2**17
_STEPS = "Counts are whole numbers, so a simulated gradient in the frequency would be biased."


class Periods(NamedTuple):
    """What draws the periods, the `table` that it rests on if any, and the `count` of a typical period."""

    source: EveryEvent | LargestEvents
    table: EventTable | None
    count: Any

    def plain_draws(self, n: int) -> int:
        """About how many events `n` periods draw. A table takes its levels from ranks, and draws none."""
        return 0 if self.table is not None or is_traced(self.count) else int(n * float(self.count))


@register
class Compound(Model):
    """One period's sums, column by column, of a random number of independent events from `joint`.

    `frequency` is the law of that number: a count margin, a `ZeroInflated` one, an `Empirical` margin of
    whole numbers, or one of SciPy's discrete laws. A period with no event has the sums 0.

    Few events are simulated one by one. Of many, each period's largest come from a weighted table, and the
    others' sum from a normal law. `aggregate_risk` then states the error in its `notes`.

    >>> year = Compound(margins.Poisson(2.0), Joint(Clayton(2.0), margins.LogNormal(0, 1)))
    >>> year.sample(jax.random.key(0), 1000).shape
    (1000, 2)
    """

    frequency: Margin
    joint: Joint

    def __init__(self, frequency: Any, joint: Joint) -> None:
        if not isinstance(joint, Joint):
            raise ValueError(f"Compound: joint must be the pujax.Joint of one event, but is {joint!r}.")
        if np.isscalar(frequency) or not _is_count(as_margin(frequency)):
            raise ValueError(
                "Compound: frequency must be a margin on the counts 0, 1, 2, … with a finite variance, such "
                f"as margins.Poisson(3.0), or margins.Empirical([12]) for always 12, but is {frequency!r}."
            )
        self.frequency, self.joint = as_margin(frequency), joint

    @property
    def dim(self) -> int:
        return self.joint.dim

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self.joint.columns

    def sample(self, key: PRNGKeyArray, n: int, *, qmc: bool = False) -> Float[Array, "n dim"]:
        """The sums of `n` periods, of shape (n, dim). `qmc=True` uses scrambled Sobol points."""
        key, n = as_key(key), as_count(n, "n", least=0)
        return sample_periods(self.periods(key, n).source, key, n, bool(qmc))

    def largest_event(self, key: PRNGKeyArray, n: int, levels: Any) -> Float[Array, " levels"]:
        """Quantiles of the largest event total in a period, which is 0 if there is none, from `n` periods.

        This is the occurrence exceedance curve.
        """
        key, n, levels = as_key(key), as_count(n, "n"), as_levels(levels, "levels").ravel()
        mean, count = self._counts()
        if is_traced(mean) or self._needs_table(n, mean):
            losses, weights = event_table(self.joint.stacked(), _table_key(key), count)
        else:
            losses = self.joint.sample(_table_key(key), max(n, int(n * mean)), qmc=True).T
            weights = jnp.full(losses.shape[1], 1 / losses.shape[1])
        return value_at_risk(_maxima(self._frequency(), losses.sum(0), weights, key, n), levels)

    def periods(self, key: Array, n: int, per_event: Aggregate | None = None) -> Periods:
        """The quicker way to `n` periods. A traced frequency may be small, so its events are all drawn."""
        joint, (mean, count) = in_working_precision(self.joint.stacked()), self._counts()
        if is_traced(mean) or not self._needs_table(n, mean):
            return Periods(EveryEvent(self._frequency(), joint, per_event), None, count)
        table = event_table(joint, _table_key(key), count)
        table = table._replace(losses=totals_and_shares(per_event, table.losses)[1])
        return Periods(largest_events(self._frequency(), table, count), table, count)

    def _frequency(self) -> Frequency:
        if isinstance(self.frequency, Count) and not is_traced(self.frequency):
            with jax.core.eval_context():
                first, last = np.asarray(self.frequency.ppf(Prob(*np.array([[_RAREST, 1], [1, _RAREST]]))))
                if (size := power_above(max(1024, int(last - first)))) <= _MOST_TABULATED_COUNTS:
                    return _tabulated(self.frequency, first, size)
        return forbid_gradient(in_working_precision(self.frequency), _STEPS)

    def _counts(self) -> tuple[Any, Any]:
        """Roughly the mean count, and the mean count of the period in which a given event falls."""
        if is_traced(self.frequency):
            return _mean_counts(self._frequency())
        with jax.core.eval_context():
            return jax.device_get(_mean_counts(self.frequency))

    def _needs_table(self, n: int, mean: Any) -> bool:
        losses = int(n * float(mean) * self.dim)
        if self.dim > _MOST_TABULATED_COLUMNS:
            job = f"a Compound of more than {_MOST_TABULATED_COLUMNS} columns"
            require_at_most(losses, _MOST_LOSSES, "single losses", job, "Simulate fewer periods.")
            return False
        return bool(mean > _FEW_EVENTS and losses > _FEW_LOSSES)


def _is_count(margin: Margin) -> bool:
    if isinstance(margin, ZeroInflated):
        return _is_count(margin.positive)
    if isinstance(margin, Empirical):
        values = np.zeros(1) if is_traced(margin) else np.asarray(margin.values)
    elif isinstance(margin, SciPy) and margin.has_atoms and margin.tail_index > 2:
        # SciPy's discrete laws may be shifted, or list values of their own.
        values = np.append(getattr(getattr(margin.distribution, "dist", None), "xk", []), margin.support[0])
    else:
        return isinstance(margin, Count)
    return bool(((values >= 0) & (values == np.round(values))).all())


def _table_key(key: Array) -> Array:
    """Far from the numbers of blocks and scrambles, which are folded into the same key."""
    return random.fold_in(key, 2**31 - 2)


@partial(compiled, effort=lambda _: Effort.LEAST)
def _mean_counts(frequency: Margin) -> tuple[Array, Array]:
    u = Prob.from_logit(jnp.linspace(-14, 14, 256))
    counts, weights = frequency.ppf(u), u.p * u.q / (u.p * u.q).sum()
    mean = (weights * counts).sum()
    return mean, maximum((weights * counts**2).sum() / maximum(mean, 1e-30), 1.0)


@partial(compiled, effort=lambda *_: Effort.LEAST, static_argnums=2)
def _tabulated(frequency: Margin, first: Array, size: int) -> CountTable:
    return CountTable(first, frequency.block_tails(first + jnp.arange(size)).logit())


@partial(compiled, effort=lambda *_: Effort.SOME, static_argnums=4)
def _maxima(frequency: Frequency, totals: Array, weights: Array, key: Array, n: int) -> Array:
    """The largest of N events has the level V^(1/N) among the weighted `totals`, for a uniform V."""
    w, order = sobol.points(key, 2, 0, n), jnp.argsort(-totals)
    counts = frequency.ppf(w[0])
    tails = -expm1(w[1].log_q() / maximum(counts, 1.0))
    largest = totals[order][count_through(jnp.cumsum(weights[order])[:-1], tails)]
    return jnp.where(counts == 0, 0.0, largest) + 0 * (counts + totals.sum())
