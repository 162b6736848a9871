"""Levels on a jump of the total's quantile function, where a simulated VaR may fall on either end."""

from typing import Any

import numpy as np

from pujax.margins.stack import MarginStack
from pujax.risk.bounds import MOST_COLUMNS, nearest_possible
from pujax.risk.result import level_label


def settle_jumps(
    var: Any, nearby: list[np.ndarray], levels: np.ndarray, margins: MarginStack | None
) -> tuple[Any, tuple[str, ...]]:
    """The VaRs, and a note with both ends of each jump.

    `nearby` has for each level the ascending totals that the simulation cannot tell from its VaR. Where the
    total is the sum of `margins`, an end that no copula can give yields to the other.
    """
    var, notes = np.array(var), []
    for k, (level, totals) in enumerate(zip(levels, nearby, strict=True)):
        gaps = np.diff(totals)
        if not gaps.max(initial=0) > np.ptp(totals) / 4:
            continue
        if margins is not None and margins.dim <= MOST_COLUMNS:
            bound = nearest_possible(margins, level, float(var[k]))
            # The simulation and the bound add the same values in different orders.
            slack = 4 * np.finfo(var.dtype).eps * margins.dim * np.abs(totals).max()
            possible = totals[np.sign(var[k] - bound) * (totals - bound) <= slack]
            var[k] = np.clip(var[k], possible[0], possible[-1]) if possible.size else var[k]
        low, high = (
            f"{end:,.{min(12, np.finfo(var.dtype).precision)}g}" for end in totals[gaps.argmax() :][:2]
        )
        notes.append(
            f"The VaR jumps from {low} to {high} at {level_label(level)}, or closer to that level than "
            "these scenarios can tell. The ES has no such jump."
        )
    return var, tuple(notes)
