"""How far the shortness of a record leaves its risk figures open.

Each draw from the posterior moves every margin's quantile function, the strength of dependence, the
frequency and the trend. All draws reuse the ranks of one set of scenarios, so the cost is a matrix product.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.special import expit

from fitting.estimators.dependence import mean_correlation, shrunk_correlation
from fitting.estimators.margin_misfit import is_capped
from fitting.estimators.tail_posterior import DRAWS, tail_posteriors
from fitting.inference.check import column_quantiles, scenario_blocks
from pujax import Compound, Joint

COVERAGE = 0.9
# No family of the posterior holds exactly, and the open tails widen only the upper end.
_ENDS = (0.03, 0.95)
# A curve holds quantiles at these falling chances of being exceeded. Its first row is the fitted model's.
_LOGITS = np.linspace(-8.0, 23.0, 128)
_TAILS = expit(-_LOGITS)
_EDGES = np.r_[1.0, expit(-(_LOGITS[1:] + _LOGITS[:-1]) / 2), 0.0]
_SCENARIOS, _COUNTS, _FEWEST_BEYOND = 2**15, 2**11, 40
_HORIZON = 200
# The errors of columns have this much in common even if their losses have nothing, through the shared prior.
_SHARED_ERROR = 0.5


@dataclass(frozen=True)
class Outlook:
    """Quantile curves (1 + draws, levels) of the total, and of the largest event if there are events."""

    totals: np.ndarray
    largest: np.ndarray | None

    def var(self, levels: Any) -> np.ndarray:
        return _at(self.totals, levels)

    def es(self, levels: Any, pays: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Level 0 gives the mean. Some draws have none, so each curve is cut off far beyond the level."""
        figures = []
        for tail in 1 - np.ravel(levels):
            curves = np.minimum(self.totals, self.var([1 - min(tail / _HORIZON, 1e-4)]))
            figures.append(pays(curves) @ -np.diff(np.minimum(_EDGES, tail)) / tail)
        return np.transpose(figures)

    def chance_above(self, amount: float) -> np.ndarray:
        return expit(-np.array([[np.interp(amount, curve, _LOGITS)] for curve in self.totals]))

    def largest_event(self, levels: Any) -> np.ndarray | None:
        return None if self.largest is None else _at(self.largest, levels)


def interval(estimate: Any, figures: np.ndarray) -> np.ndarray:
    """The ends (figures, 2) around each estimate, from an `Outlook`'s coarser `figures` (1 + draws, …)."""
    estimate, own = np.asarray(estimate, float).reshape(-1, 1), figures[0, :, None]
    ends = np.quantile(figures[1:], _ENDS, axis=0).T
    is_alike = (own > estimate / 2) & (own < 2 * estimate)
    with np.errstate(all="ignore"):
        ends = np.where(
            is_alike, ends * estimate / own, ends + np.where(np.isinf(estimate), 0, estimate - own)
        )
    ends = ends if figures.min() < 0 else ends.clip(0)
    return np.column_stack([np.fmin(ends[:, :1], estimate), np.fmax(ends[:, 1:], estimate)])


def outlook(
    model: Joint | Compound, rows: np.ndarray, key: Array, frequency_error: float = 0, level_error: float = 0
) -> Outlook:
    """For a model fitted to `rows`. The errors are those of the logarithms of its mean count and size."""
    joint, rng = model.joint if isinstance(model, Compound) else model, _generator(key)
    dim, corr = joint.dim, shrunk_correlation(rows)
    rho = max(0.0, mean_correlation(corr))
    curves = _margin_curves(joint, rows, rng, _SHARED_ERROR + (1 - _SHARED_ERROR) * rho**2)
    comonotone = curves.sum(1)
    totals = _curves_of(_summed(curves, _ranks(joint, key, len(rows), rng)), comonotone)
    if dim > 1:
        # The sampling error of a common correlation, as a share of the way to comonotone columns.
        error = (1 + (dim - 1) * rho) * np.sqrt(2 / (len(rows) * dim * (dim - 1)))
        totals = np.sort(totals + (error * _normal(rng)).clip(-0.5, 0.7) * (comonotone - totals), 1)
    totals *= np.exp(level_error * _normal(rng))
    if isinstance(model, Compound):
        counts = np.asarray(model.frequency.ppf((np.arange(_COUNTS) + 0.5) / _COUNTS)).astype(int)
        counts = counts.repeat(_SCENARIOS // 2 // _COUNTS)
        return _compounded(totals, counts, np.exp(frequency_error * _normal(rng)), rng)
    return Outlook(totals, None)


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _normal(rng: np.random.Generator) -> np.ndarray:
    """A column with 0 for the fitted model, and a standard normal number for each draw."""
    return np.r_[0.0, rng.normal(size=DRAWS)][:, None]


def _at(curves: np.ndarray, levels: Any) -> np.ndarray:
    places = np.log(np.divide(levels, np.subtract(1, levels)))
    return np.array([np.interp(places, _LOGITS, curve) for curve in curves])


def _margin_curves(joint: Joint, rows: np.ndarray, rng: np.random.Generator, shared: float) -> np.ndarray:
    """Of shape (1 + draws, columns, levels): the model's margins, moved as the posterior's draws are."""
    fitted, common = column_quantiles(joint, _TAILS).T, rng.normal(size=DRAWS)
    curves = np.repeat(fitted[None], 1 + DRAWS, 0)
    for k, posterior in enumerate(tail_posteriors(rows)):
        centre, drawn = posterior.isf(_TAILS), posterior.draw(rng, _TAILS)
        if is_capped(known := np.sort(rows[~np.isnan(rows[:, k]), k])):
            centre, drawn = np.minimum(centre, known[-1]), np.minimum(drawn, known[-1])
        scores = shared**0.5 * common + (1 - shared) ** 0.5 * rng.normal(size=DRAWS)
        is_relative = (centre > 0) & (fitted[k] > 0) & (posterior.origin >= 0)
        factors = np.divide(fitted[k], centre, out=np.ones(len(centre)), where=is_relative)
        curves[1:, k] += (drawn[scores.argsort().argsort()] - centre) * factors
    return np.sort(curves, -1)


def _ranks(joint: Joint, key: Array, n: int, rng: np.random.Generator) -> np.ndarray:
    """The logits of some scenarios' ranks, with ties in random order."""
    blocks, count = [], 0
    for block in scenario_blocks(joint, key, n):
        blocks.append(block)
        if (count := count + len(block)) >= _SCENARIOS:
            break
    scenarios = np.concatenate(blocks)[:_SCENARIOS]
    ranks = np.empty(scenarios.shape)
    for k, column in enumerate(scenarios.T):
        ranks[np.lexsort((rng.random(len(column)), column)), k] = np.arange(len(column)) + 0.5
    return np.log(ranks / (len(ranks) - ranks))


def _summed(curves: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """The totals (1 + draws, scenarios) of columns that are interpolated on their curves."""
    (n, dim), size = logits.shape, len(_LOGITS)
    place = np.interp(logits, _LOGITS, np.arange(size)).clip(max=size - 1.001)
    index, part = place.astype(int) + size * np.arange(dim), place % 1
    entries = np.c_[1 - part, part].ravel(), np.c_[index, index + 1].ravel(), 2 * dim * np.arange(n + 1)
    return (sparse.csr_array(entries, (n, dim * size)) @ curves.reshape(len(curves), -1).T).T


def _curves_of(totals: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """The curves of scenarios. Where too few lie beyond, they go on in step with the curves `guide`."""
    n = totals.shape[1]
    last = np.flatnonzero(_TAILS * n >= _FEWEST_BEYOND)[-1]
    found = np.sort(np.ascontiguousarray(totals), 1)[:, (n * (1 - _TAILS[: last + 1])).astype(int)]
    middle = np.searchsorted(_LOGITS, 0.0)
    rise, guided = (curve[:, last, None] - curve[:, middle, None] for curve in (found, guide))
    slope = np.divide(rise, guided, out=np.ones_like(rise), where=(rise > 0) & (guided > rise))
    return np.c_[found, found[:, -1:] + slope * (guide[:, last + 1 :] - guide[:, last, None])]


def _compounded(
    events: np.ndarray, counts: np.ndarray, rates: np.ndarray, rng: np.random.Generator
) -> Outlook:
    """From the curves of one event. `rates` multiply the frequency, by shifting those curves."""
    widths = -np.diff(_EDGES)
    integrals = np.c_[np.zeros(len(events)), np.cumsum((events * widths)[:, ::-1], 1)]
    shifted = np.array(
        [np.interp(_EDGES / rate, _EDGES[::-1], one) for rate, one in zip(rates, integrals, strict=True)]
    )
    # Under a higher rate the smallest events drop off the curve, and their mean is spread over all others.
    sizes = rates * (-np.diff(shifted) / widths + integrals[:, -1:] - shifted[:, :1])
    totals = sizes @ rng.multinomial(counts, widths).T.astype(float)
    # The largest of N events stays below its quantile at p with the chance p^N.
    values, times = np.unique(counts, return_counts=True)
    beyond = -np.expm1(np.log1p(-_TAILS[:, None]) * values) @ times / len(counts)
    largest = np.array([np.interp(-_TAILS, -beyond, curve, left=0.0) for curve in sizes])
    return Outlook(_curves_of(totals, largest), largest)
