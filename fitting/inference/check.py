"""A model's quantiles beside the observed ones.

Whatever the law, its level at the k-th smallest of n rows is Beta(k, n + 1 − k). The model's quantiles at
two points of that law therefore bound the observed value, and atoms only make the bound safer.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fitting.core.float32 import resolved
from fitting.core.report import Summarised
from fitting.estimators.margin_misfit import tie_reach
from pujax import Joint
from pujax.core import display
from pujax.core.frames import column_names, describe_column
from pujax.core.model import as_key, compiled, is_traced, nan_unless_valid
from pujax.core.tables import finite_table, require_column_order
from pujax.margins.stack import MarginStack
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.sizes import power_above
from pujax.risk.result import level_label
from pujax.risk.sample import as_levels, rank_and_tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The chance that a true model is rejected, with room below 5 % for fitted models, and the total's share.
_FALSE_ALARMS, _TOTAL_SHARE = 0.03, 1 / 3
# A tail that is too light is the worst fault, so large values above the band count this many times.
_LIGHT_TAIL_WEIGHT = 4
_BODY_LEVELS = np.array([0.02, 0.1, 0.25, 0.5, 0.75])
_MOST_VALUES, _VALUES_AT_ONCE = 2**23, 2**22
_MOST_PANELS = 20


class _Bands(NamedTuple):
    """Arrays with a row for each rank, and a column for each column of the data and for the total."""

    observed: np.ndarray
    modelled: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def outside(self) -> np.ndarray:
        return (self.observed < self.low) | (self.observed > self.high)


@dataclass(frozen=True, repr=False)
class FitCheck(Summarised):
    """The result of `check_fit`.

    `observed`, `modelled` and the band from `low` to `high` have shape (levels, names); the total is last.
    `rejected` has an entry for each name, and `findings` a sentence for each that is true.

    >>> joint = pujax.Joint(pujax.Gumbel(2.5), fit_margins(x, "lognormal"))
    >>> check_fit(joint, x, key=key).rejected.tolist()
    [False, False, False]
    """

    names: tuple[str, ...]
    n: int
    levels: tuple[float, ...]
    observed: Float[np.ndarray, "levels names"]
    modelled: Float[np.ndarray, "levels names"]
    low: Float[np.ndarray, "levels names"]
    high: Float[np.ndarray, "levels names"]
    findings: tuple[str, ...]
    _tested: _Bands

    @property
    def ok(self) -> bool:
        """False if the data reject the model."""
        return not self.findings

    @property
    def rejected(self) -> np.ndarray:
        return np.asarray(self._tested.outside.any(0))

    def _by_interest(self) -> list[int]:
        """The total, the rejected columns, and then the others."""
        return [len(self.names) - 1, *np.argsort(~self.rejected[:-1], kind="stable")]

    def summary(self) -> display.Report:
        """The verdict, and the figures of the total and of each column."""
        figures = np.stack([self.observed, self.modelled, self.low, self.high], axis=-1)
        rows = [
            ["" if k else self.names[index], level_label(level), *map(_number, figures[k, index])]
            for index in self._by_interest()
            for k, level in enumerate(self.levels)
        ]
        verdict = (
            f"the model is not rejected up to about 1 in {self.n:,}"
            if self.ok
            else "the data reject the model"
        )
        return display.report(
            f"Check against {self.n:,} rows: {verdict}",
            "\n".join(self.findings),
            display.Grid(["", "level", "observed", "model", "band from", "to"], rows) if rows else None,
            "A band shows where the observed figure would lie if the model were true. Levels with no row "
            "beyond them cannot be checked.",
        )

    def plot(self, columns: Sequence[int] | None = None) -> Figure:
        """QQ plots of the total and up to 19 `columns` by position, by default the rejected ones first."""
        from pujax.plot.quantiles import quantile_panels

        shown = (self._by_interest() if columns is None else [len(self.names) - 1, *columns])[:_MOST_PANELS]
        parts = (*self._tested, self._tested.outside)
        titles = [self.names[index] for index in shown]
        return quantile_panels(titles, [[part[:, index] for part in parts] for index in shown])


def check_fit(
    joint: Joint,
    x: Float[Any, "rows dim"],
    *,
    key: PRNGKeyArray,
    levels: Any = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995),
    lowest: float = 0.0,
) -> FitCheck:
    """Compare the quantiles of each column of `x`, and of their total, with those of `joint`.

    A true model is rejected for at most 3 % of tables, whatever their width. The test looks at the body and
    at the 1st, 2nd, 4th, 8th, … largest values. `levels` only choose the figures to list, and one with no
    row beyond it is left out. Values below the level `lowest` are not tested. The total's quantiles are
    simulated with `key`.

    >>> joint = pujax.Joint(pujax.Gumbel(2.5), fit_margins(x, "lognormal"))
    >>> assert check_fit(joint, x, key=key).ok
    """
    values, key, wanted = _checked_rows(joint, x, key), as_key(key), as_levels(levels, "levels").ravel()
    n, dim = values.shape
    listed, beyond = rank_and_tail(wanted, n)
    listed, wanted, tested = listed[beyond >= 1], wanted[beyond >= 1], _tested_ranks(n)
    tested = tested[tested >= min(lowest, 1) * n]
    ranks = np.append(listed, tested)
    # Bonferroni's inequality holds for any dependence between the ranks and between the columns.
    upper_weights = [np.where(some > 0.75 * n, _LIGHT_TAIL_WEIGHT, 1) for some in (ranks, tested)]
    chances = np.stack([np.ones(len(ranks)), upper_weights[0]]) * _FALSE_ALARMS / (1 + upper_weights[1]).sum()
    # The middle of a rank's law, but the level itself where one was asked for.
    centres = np.append(1 - wanted, (n + 2 / 3 - tested) / (n + 1 / 3))
    modelled, low, high = np.dstack(
        [
            _column_bands(joint, n, ranks, centres, chances * (1 - _TOTAL_SHARE) / dim),
            _total_band(joint, key, n, ranks, centres, chances * _TOTAL_SHARE),
        ]
    )
    bands = _beside_data(values, ranks, modelled, low, high)
    table, test = (_Bands(*(band[part] for band in bands)) for part in np.s_[: len(listed), len(listed) :])
    named = x if column_names(x) else joint
    subjects = [*(describe_column(named, index) for index in range(dim)), "the total"]
    findings = [
        _finding(subjects[k], test, k, tested, n) for k in np.flatnonzero(test.outside.any(0)).tolist()
    ]
    if len(findings) == 1 and test.outside[:, -1].any():
        findings[0] += " No margin is rejected, which points to the copula."
    names = (*(column_names(named) or subjects[:-1]), "total")
    return FitCheck(names, n, tuple(wanted.tolist()), *table, tuple(findings), test)


def _checked_rows(joint: Any, x: Any, key: Any) -> np.ndarray:
    if not isinstance(joint, Joint):
        raise ValueError(f"joint must be a pujax.Joint(copula, margins), but is a {type(joint).__name__}.")
    if is_traced((joint, x, key)):
        raise ValueError("check_fit reports in words, so call it outside jit, vmap and grad.")
    require_column_order(x, joint.columns, "x")
    values = resolved(finite_table(x, "x", min_rows=2), "x", x)
    if values.shape[1] != joint.dim:
        raise ValueError(f"x must have the model's {joint.dim} columns, but has {values.shape[1]}.")
    return values


def _tested_ranks(n: int) -> np.ndarray:
    """Ranks from 1. The smallest value is left out, since a fitted lower end may lie on it."""
    ranks = np.append(np.ceil(_BODY_LEVELS * n), n + 1 - 2 ** np.arange(max(1, n // 6).bit_length()))
    return np.unique(ranks.clip(2)).astype(int)


def _band_tails(n: int, ranks: np.ndarray, chances: np.ndarray, precision: float = 1.0) -> np.ndarray:
    """P(X > x) at the band's two ends, which the values of these ranks pass with these chances."""
    from scipy.special import betainccinv, betaincinv

    # A fitted lower end lies on the smallest value, which takes one off the low ranks.
    lowered = np.where((ranks > 1) & (ranks < n / 2), ranks - 1, ranks)
    low = betainccinv((n + 1 - lowered) * precision, lowered * precision, chances[0])
    return np.stack([low, betaincinv((n + 1 - ranks) * precision, ranks * precision, chances[1])])


def _column_bands(joint: Joint, n: int, ranks: np.ndarray, centres: np.ndarray, chances: np.ndarray) -> Any:
    """The modelled quantile and the band's ends, of shape (3, ranks, columns)."""
    return column_quantiles(joint, np.vstack([centres, _band_tails(n, ranks, chances)]))


def column_quantiles(joint: Joint, tails: np.ndarray) -> np.ndarray:
    """The losses that each column exceeds with the chances `tails`, along a new last axis."""
    # A usual length, so that other numbers of rows share the program.
    padded = np.tile(np.resize(tails, max(128, power_above(tails.size))), (joint.dim, 1))
    u = Prob(*np.array([1 - padded, padded], float_info().dtype))
    found = np.asarray(_quantiles(MarginStack(joint.margins), u), float)[:, : tails.size]
    if (bad := np.flatnonzero(np.isnan(found).any(1))).size:
        raise ValueError(f"The margin of {describe_column(joint, bad[0])} gives NaN for a quantile.")
    return found.T.reshape(*tails.shape, joint.dim)


@partial(compiled, effort=lambda *_: Effort.LEAST)
def _quantiles(margins: MarginStack, u: Prob) -> Array:
    return margins.map(lambda margin, row: nan_unless_valid(margin, margin.block_quantile(row)), u)


def scenario_blocks(joint: Joint, key: Array, n: int) -> Iterator[np.ndarray]:
    """Enough scenarios to be set beside `n` rows, in blocks of one size."""
    count = power_above(max(2**15, min(2000 * n, _MOST_VALUES // max(8, joint.dim))))
    size = min(count, power_above(_VALUES_AT_ONCE // joint.dim))
    return (np.asarray(joint.sample(one, size)) for one in jax.random.split(key, count // size))


def _total_band(
    joint: Joint, key: Array, n: int, ranks: np.ndarray, centres: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """As `_column_bands`, from scenarios. The band allows for their error, and is open where they end."""
    totals = np.concatenate([block.sum(1, dtype=float) for block in scenario_blocks(joint, key, n)])
    count = len(totals)
    if np.isnan(totals).any():
        raise ValueError("The model gives losses that are NaN, so it cannot be checked.")
    descending = np.r_[np.inf, np.sort(totals)[::-1], -np.inf]
    low, high = _band_tails(n, ranks, chances, count / (count + n)) * count
    return descending[np.stack([centres * count + 1, np.ceil(low) + 1, high]).astype(int)]


def _beside_data(
    values: np.ndarray, ranks: np.ndarray, modelled: np.ndarray, low: np.ndarray, high: np.ndarray
) -> _Bands:
    """The observed values, with each band stretched to one that only rounding may have taken outside."""
    ordered = np.sort(np.column_stack([values, values.sum(1)]), axis=0)
    observed = ordered[ranks - 1]
    # In float32, sums that differ in their last bits are tied.
    reach = np.column_stack([tie_reach(column)[ranks - 1] for column in ordered.T.astype(np.float32)])
    reach = reach + 4 * float(float_info().eps) * np.abs(observed)
    stretched = np.where((low - reach <= observed) & (observed <= high + reach), observed, np.nan)
    return _Bands(observed, modelled, np.fmin(low, stretched), np.fmax(high, stretched))


def _finding(subject: str, bands: _Bands, index: int, ranks: np.ndarray, n: int) -> str:
    """It speaks of the highest rank outside its band, and of one above the band if there is any."""
    column = _Bands(*(band[:, index] for band in bands))
    above = column.observed > column.high
    at = np.flatnonzero(above if above[ranks > n / 2].any() else column.outside)[-1]
    depth, side = min((n + 1 - ranks[at], "top"), (ranks[at], "bottom"))
    where = "the largest value" if depth == 1 else f"the value ranked {depth:,} from the {side}"
    edge = f"most {_number(column.high[at])}" if above[at] else f"least {_number(column.low[at])}"
    return (
        f"The model is too {'low' if above[at] else 'high'} for {subject}: in {n:,} rows, {where} is "
        f"{_number(column.observed[at])}, where the model expects {_number(column.modelled[at])} "
        f"and at {edge}."
    )


def _number(value: float) -> str:
    return display.format_number(value, 4)
