"""What a simulation cannot show: levels with few scenarios beyond them, and moments that do not exist."""

from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.frames import describe_column
from pujax.core.model import is_built_in, is_traced, walk
from pujax.generic.margin import Margin
from pujax.margins.stack import MarginStack
from pujax.numerics.probability import float_info
from pujax.risk.aggregation import Aggregate, totals_and_shares
from pujax.risk.event_table import PARTS, EventTable
from pujax.risk.joint import Joint
from pujax.risk.periods import n_largest
from pujax.risk.precision import upper_quantiles
from pujax.risk.result import level_label
from pujax.risk.standalone import standalone_figures

_FEWEST_IN_TAIL = 10
_TOLERATED_ERROR = 0.03


def cautions(
    joint: Joint, n: int, level: float, aggregate: Aggregate | None, per_event: Aggregate | None = None
) -> tuple[tuple[str, ...], list[int]]:
    """The warnings for `n` scenarios up to `level`, and the columns that make the ES infinite.

    Traced margins cannot be judged.
    """
    notes, infinite, cover = [], [], "aggregate"
    if per_event is not None:
        # In a heavy tail, a period is as large as its largest event.
        cover = "per_event" if aggregate is None else "per_event or aggregate"
        aggregate = partial(_of_single_events, per_event, aggregate)
    if round(n * (1 - level), 6) < _FEWEST_IN_TAIL:
        notes.append(
            f"Only {n * (1 - level):.3g} of {n:,} scenarios lie beyond the level {level:.10g}, so its VaR, "
            f"ES and standard errors are unreliable. Use at least {round(100 / (1 - level)):,} scenarios."
        )
    indices = {} if is_traced(joint.margins) else dict(enumerate(map(_tail_index, joint.margins)))
    if heavy := {axis: index for axis, index in indices.items() if index <= 2}:
        powers = dict.fromkeys(heavy, 1.0) if aggregate is None else _powers(joint, list(heavy), aggregate)
        infinite = [axis for axis, index in heavy.items() if index <= powers[axis]]
        axis = min(infinite or heavy, key=heavy.__getitem__)
        moment = "mean" if heavy[axis] <= 1 else "variance"
        note = f"The margin of {describe_column(joint, axis)} has an infinite {moment}"
        if infinite:
            note += ", so the ES is infinite"
        elif moment == "mean":
            note += f", so the true ES is infinite, unless {cover} caps the loss"
        else:
            note += (
                ", so the ES converges slowly, is usually too low, and has a standard error that is too small"
            )
            note += f", unless {cover} caps the loss" * (aggregate is not None)
        notes.append(f"{note}. The VaR is not affected.")
    return tuple(notes), infinite


def _of_single_events(per_event: Aggregate, aggregate: Aggregate | None, losses: Array) -> Array:
    return totals_and_shares(aggregate, totals_and_shares(per_event, losses.T)[1])[0]


@np.errstate(all="ignore")
def approximation(table: EventTable, count: float, level: float) -> tuple[str, bool]:
    """A note on the error of periods of `count` events that are drawn from `table`, and whether it is large.

    Each part of the table gives a rough VaR, from one large event and a normal law for the others.
    """
    totals, weights = np.asarray(table.losses, float).sum(0), np.asarray(table.weights, float)
    z, largest, figures, skews = NormalDist().inv_cdf(level), n_largest(len(table.losses)), [], []
    for x, w in zip(totals.reshape(PARTS, -1), PARTS * weights.reshape(PARTS, -1), strict=True):
        low, top, small = (
            np.quantile(x, 1 - tail, weights=w, method="inverted_cdf")
            for tail in (1 - (1 - level) / count, (1 - level) / count, min(largest / count, 1.0))
        )
        x = x.clip(low, top)
        figures.append([count * w @ x, np.hypot(top, z * np.sqrt(count * w @ x**2))])
        w = w * ((x <= small) & (x >= -abs(small)))
        x = x - w @ x / w.sum()
        # The first term of the Cornish-Fisher expansion, as if the small events were the only ones.
        skews.append(np.nan_to_num(max(z**2 - 1, 1) / 6 * (w @ x**3) / (w @ x**2)))
    scale = np.abs(np.mean(figures, 0)).sum() or 1.0
    noise, skew = np.sum(figures, 1).std(ddof=1) / PARTS**0.5 / scale, abs(np.mean(skews)) / scale
    note = (
        f"Each period's {largest} largest events come from a weighted table, and the others' sum from a "
        f"normal law. For a period's total at {level_label(level)}, the table adds a standard error of about "
        f"{max(100 * noise, 0.001):.2g} %, and the normal law an error of up to about "
        f"{max(100 * skew, 0.001):.2g} %. The standard errors shown leave out both."
    )
    return note, bool(2 * noise + skew > _TOLERATED_ERROR)


def few_large_scenarios(excess: np.ndarray, es_se: np.ndarray, n: int, levels: np.ndarray) -> tuple[str, ...]:
    """A warning if the `excess` of an ES over its VaR comes from a few of the many scenarios beyond it."""
    # The square of a mean over its error is about the number of terms that matter.
    is_doubtful = excess < es_se * np.minimum(10, n * (1 - levels) / 25) ** 0.5
    return tuple(
        f"A few scenarios make up most of the ES at the level {level:.10g}, so it may be too low by far more "
        "than its standard error. Compare standalone_es, which is not simulated, or use more scenarios."
        for level in levels[is_doubtful][:1]
    )


def _tail_index(margin: Margin) -> float:
    """A user's margin has only an estimate, so the integral of its tail decides whether it has a mean."""
    index = margin.tail_index
    if index > 1.2 or all(is_built_in(type(part)) for _, part in walk(margin)):
        return index
    figures: Any = standalone_figures(MarginStack([margin]), np.array([0.9]))
    has_mean = np.isfinite(np.asarray(figures())).all()
    return max(index, 1.01) if has_mean else min(index, 1.0)


def _powers(joint: Joint, axes: list[int], aggregate: Aggregate) -> dict[int, float]:
    """For each of these columns, the least power of it that the aggregate grows like in a heavy tail, or 0.

    The copula decides where the others then lie, so they are tried low, central, high and just as large.
    """
    if is_traced(jax.make_jaxpr(partial(totals_and_shares, aggregate))(np.ones((joint.dim, 2))).consts):
        return dict.fromkeys(axes, 0.0)
    sizes = np.outer([1, -1], float(float_info().max) ** np.array([0.38, 0.48]))
    with jax.core.eval_context():
        others = np.asarray(upper_quantiles(MarginStack(joint.margins), np.array([1 - 1e-4, 0.5, 1e-4, 0.5])))
        losses = others[:, None, :, None, None] + np.zeros((len(axes), 1, *sizes.shape))
        losses[axes, :, -1] = losses[axes, np.arange(len(axes))] = sizes
        totals = totals_and_shares(aggregate, jnp.asarray(losses.reshape(joint.dim, -1)))[0]
        with np.errstate(all="ignore"):
            logs = np.log(np.asarray(totals, float)).reshape(losses.shape[1:])
            found = (
                np.nan_to_num(np.diff(logs)[..., 0] / np.diff(np.log(sizes[0])), posinf=0.0).round(3).min(1)
            )
        return {
            axis: max(up, down) if down > 0 and _is_two_sided(joint.margins[axis]) else up
            for axis, (up, down) in zip(axes, found, strict=True)
        }


def _is_two_sided(margin: Margin) -> bool:
    """Whether the lower tail is as heavy as the upper one."""
    low, median, high = np.asarray(margin.ppf(np.array([1e-6, 0.5, 1 - 1e-6])))
    return bool(median - low > (high - median) / 2)
