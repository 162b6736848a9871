"""Tail concentration, the course of a fit, and the aggregate loss."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.display import format_number
from pujax.core.model import as_floats
from pujax.core.tables import require_column_order
from pujax.plot.canvas import DATA_COLOUR, MODEL_COLOUR, Columns, axes_for, subject, two
from pujax.risk import concentration
from pujax.risk.aggregation import Aggregate, totals_and_shares
from pujax.risk.compound import Compound
from pujax.risk.joint import Joint
from pujax.risk.result import RiskResult, level_label
from pujax.risk.sample import as_levels, expected_shortfall, value_at_risk

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES_DRAWN = 4_000_000


def tail_concentration(
    model: Any,
    data: Float[Any, "rows dim"] | None = None,
    *,
    pair: Columns = (0, 1),
    label: str = "model",
    ax: Axes | None = None,
) -> Axes:
    """P(V ≤ t | U ≤ t) for t up to ½, then P(V > t | U > t). Call it again on `ax` to add a model.

    >>> ax = plot.tail_concentration(Gumbel(2.0), losses)
    """
    shown = subject(model, data, two(pair))
    ax = axes_for(ax, (6.0, 4.0))
    if shown.copula is not None:
        t, values = _both_tails(shown.copula, np.geomspace(1e-3, 0.5, 48))
        ax.plot(t, values, label=label)
    if shown.ranks is not None:
        rows = len(shown.ranks)
        counts = np.unique(np.linspace(max(1, rows // 100), rows // 2, 40).round())
        t, values = _both_tails(shown.ranks, np.minimum((counts + 0.5) / (rows + 1), 0.5))
        ax.plot(t, values, "o", color="black", markersize=3.5, label="data", clip_on=False)
    ax.axvline(0.5, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="level t (lower tail on the left, upper on the right)")
    ax.set(ylabel="tail concentration", title=" and ".join(shown.names))
    ax.legend(frameon=False)
    return ax


def _both_tails(source: Any, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = concentration.tail_concentration(source, shares)
    return np.append(shares, 1 - shares[::-1]), np.append(lower, np.asarray(upper)[::-1])


def history(result: Any, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood after each step of a fit, from its `FitResult`.

    >>> ax = plot.history(fitting.fit(Clayton(1.0), u))
    """
    values = np.asarray(getattr(result, "history", ()), float)
    if values.ndim != 1 or not np.isfinite(values).any():
        raise ValueError("result must be the FitResult of one fit, with at least one finite log-likelihood.")
    ax = axes_for(ax, (6.0, 4.0))
    ax.plot(values, color=MODEL_COLOUR, marker="o" if len(values) <= 60 else None, markersize=4)
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.ticklabel_format(axis="y", useOffset=False)
    outcome = "converged" if result.converged else "not converged"
    ax.set(
        xlabel="step", ylabel="log-likelihood", title=f"Final value {format_number(result.loglik)}, {outcome}"
    )
    return ax


def aggregate_loss(
    losses: Any,
    risk: RiskResult | None = None,
    *,
    level: float | None = None,
    aggregate: Aggregate | None = None,
    key: PRNGKeyArray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of the aggregate loss on a logarithmic scale of density, with the VaR and the ES.

    `losses` is a `Joint`, a `Compound`, a table of scenarios or their totals. The marks come from `risk` if
    it is given, at `level`, by default its highest; otherwise from the sample, by default at 0.995.

    >>> ax = plot.aggregate_loss(margins.LogNormal(0, 1).sample(key, 1000), level=0.99)
    """
    if aggregate is not None and risk is not None:
        require_column_order(losses, risk.columns, "losses", "the result's")
    totals = _totals(losses, aggregate, key)
    level = float(as_levels((max(risk.levels) if risk else 0.995) if level is None else level, "level"))
    if risk is None:
        var, es = float(value_at_risk(totals, level)), float(expected_shortfall(totals, level))
    elif level in risk.levels:
        var, es = (float(figure[risk.levels.index(level)]) for figure in (risk.var, risk.es))
    else:
        raise ValueError(f"level must be one of the result's levels {risk.levels}, but is {level}.")
    low = min(float(np.quantile(totals, 1e-4)), var)
    top = es if np.isfinite(es) else var
    high = top + 0.35 * ((top - low) or 1.0)
    counts, edges = np.histogram(totals, int(np.clip(len(totals) ** 0.5, 10, 120)), (low, high))
    heights = counts / (len(totals) * np.diff(edges))

    ax = axes_for(ax, (6.4, 4.0))
    ax.stairs(heights, edges, fill=True, color=MODEL_COLOUR, alpha=0.55)
    ax.axvline(var, color="black", label=f"VaR {level_label(level)}: {format_number(var, 4)}")
    ax.axvline(
        es, color=DATA_COLOUR, linestyle="--", label=f"ES {level_label(level)}: {format_number(es, 4)}"
    )
    hidden = np.mean(totals > high)
    note = f" ({100 * hidden:.2g} % of scenarios lie further right)" if hidden else ""
    ax.set(yscale="log", xlabel=f"aggregate loss{note}", ylabel="density", xlim=(low, high))
    ax.legend(loc="upper right", framealpha=1)
    return ax


def _totals(losses: Any, aggregate: Aggregate | None, key: Array | None) -> np.ndarray:
    if isinstance(losses, RiskResult):
        raise ValueError("A RiskResult keeps no scenarios. Pass the model too: aggregate_loss(joint, risk).")
    if isinstance(losses, Joint | Compound):
        n = min(200_000, _MOST_VALUES_DRAWN // losses.dim)
        losses = losses.sample(jax.random.key(0) if key is None else key, n)
    values = as_floats(losses, "losses")
    totals = np.asarray(totals_and_shares(aggregate, values.T)[0] if values.ndim == 2 else values)
    if totals.ndim != 1 or not totals.size or not np.isfinite(totals).all():
        raise ValueError("losses must be a Joint, a table of finite scenarios, or their totals.")
    return totals
