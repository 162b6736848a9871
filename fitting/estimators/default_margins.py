"""The margins of `pujax risk` when none are named: the paper's lognormal, wherever the data allow it."""

from typing import Any

import numpy as np

from fitting.estimators.margin_misfit import Misfit, is_capped, spread_ties
from fitting.estimators.margins import NamedMargins, family_name, fit_margins
from pujax.core.display import format_number
from pujax.core.frames import describe_column
from pujax.core.tables import varying_table
from pujax.margins import LogNormal

# Lognormal data pass these limits over 99 times in 100. A tail that is too light is the worse fault.
_MOST_BODY_MISFIT, _LEAST_CHANCE_IF_LIGHT, _LEAST_CHANCE_IF_HEAVY = 1.6, 2e-3, 5e-4


def default_margins(x: Any) -> tuple[NamedMargins, list[str]]:
    """A margin for each column, and a sentence for each that has an "auto" margin and not the lognormal."""
    objections = [
        _objection(np.sort(column[~np.isnan(column)])) for column in varying_table(x, "x", gaps=True).T
    ]
    margins = fit_margins(
        x, ["auto" if objection else "lognormal" for objection in objections], keep_missing=True
    )
    return margins, [
        f"The margin of {describe_column(x, index)} is {family_name(margin)}, not lognormal: {objection}."
        for index, (margin, objection) in enumerate(zip(margins, objections, strict=True))
        if not isinstance(margin, LogNormal)
    ]


def _objection(ordered: np.ndarray) -> str | None:
    from scipy.special import ndtr

    rows = f"of its {len(ordered):,} values"
    if ordered[0] <= 0:
        sign, count = ("negative", np.sum(ordered < 0)) if ordered[0] < 0 else ("zero", np.sum(ordered == 0))
        return f"{count:,} {rows} {'is' if count == 1 else 'are'} {sign}"
    if is_capped(ordered):
        return (
            f"{np.sum(ordered == ordered[-1]):,} {rows} stop at {format_number(ordered[-1])}, as at a limit"
        )
    logs = np.log(spread_ties(ordered))
    misfit = Misfit.of(ndtr((logs.mean() - logs) / logs.std(ddof=1)))
    if misfit.tail_chance < (_LEAST_CHANCE_IF_LIGHT if misfit.tail_too_light else _LEAST_CHANCE_IF_HEAVY):
        return f"its largest values are too {'large' if misfit.tail_too_light else 'small'} for that law"
    if misfit.body > _MOST_BODY_MISFIT:
        return f"its values reject that law (Anderson–Darling statistic {misfit.body:.1f}, p < 0.001)"
    return None
