"""Levels on a jump of the total's quantile function, where a simulated VaR may fall on either end."""

from typing import Any

import numpy as np

from pujax.families.fundamental import Comonotone
from pujax.risk.bounds import MOST_COLUMNS, clip_to_bounds
from pujax.risk.joint import StackedJoint
from pujax.risk.result import level_label
from pujax.risk.standalone import standalone_figures


def settle_jumps(
    var: Any, nearby: list[np.ndarray], levels: np.ndarray, joint: StackedJoint | None
) -> tuple[Any, tuple[str, ...]]:
    """The VaRs, and a note with both ends of each jump.

    `nearby` has for each level the ascending totals that the simulation cannot tell from its VaR. Where the
    total is the plain sum of `joint`, an end that its margins rule out yields to the other.
    """
    var, notes = np.array(var), []
    for k, (level, totals) in enumerate(zip(levels, nearby, strict=True)):
        gaps = np.diff(totals)
        if not gaps.max(initial=0) > np.ptp(totals) / 4:
            continue
        if joint is not None and joint.dim <= MOST_COLUMNS:
            bound = _nearest_possible(joint, level, float(var[k]))
            # The simulation and the bound add the same values in different orders.
            slack = 4 * np.finfo(var.dtype).eps * joint.dim * np.abs(totals).max()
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


def _nearest_possible(joint: StackedJoint, level: float, var: float) -> float:
    if isinstance(joint.copula, Comonotone):
        figures: Any = standalone_figures(joint.margins, np.array([level]))
        return float(np.asarray(figures())[..., 0].sum())
    return clip_to_bounds(joint.margins, level, var)
