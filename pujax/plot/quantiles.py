"""Observed against modelled quantiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pujax.core.display import printable
from pujax.plot.canvas import DATA_COLOUR, MODEL_COLOUR, new_figure, plain_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ACROSS = 4


def quantile_panels(titles: Sequence[str], curves: Sequence[Sequence[np.ndarray]]) -> Figure:
    """A QQ plot for each title. Its curve is the observed and modelled values, the band, and who left it."""
    across = math.ceil(len(titles) / (down := math.ceil(len(titles) / _MOST_ACROSS)))
    figure = new_figure((max(6.4, 3.0 * across), 2.7 * down + 0.8))
    for index, (title, curve) in enumerate(zip(titles, curves, strict=True)):
        ax = figure.add_subplot(down, across, index + 1)
        _panel(ax, *curve)
        ax.set_title(plain_text(printable(title if len(title) <= 32 else title[:31] + "…")), fontsize=10)
    figure.supxlabel("modelled quantile", fontsize=10)
    figure.supylabel("observed quantile", fontsize=10)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def _panel(
    ax: Any,
    observed: np.ndarray,
    modelled: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    outside: np.ndarray,
) -> None:
    from matplotlib import ticker

    values = np.append(observed, modelled)
    positive = values[values > 0]
    if values.min() >= 0 and positive.size and positive.max() > 30 * positive.min():
        # Zeros need a linear stretch below the smallest loss.
        linear = {"linthresh": 10 ** np.floor(np.log10(positive.min())), "linscale": 0.5}
        scale, options = ("log", {}) if values.all() else ("symlog", linear)
        ax.set_xscale(scale, **options)
        ax.set_yscale(scale, **options)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(ticker.EngFormatter(sep="") if values.max() >= 1e4 else "{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())
        if values.all() and modelled.max() < 50 * modelled.min():
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        ax.locator_params(nbins=4)
    ax.plot(modelled, modelled, color=MODEL_COLOUR, linewidth=1, label="model")
    ax.plot(modelled[~outside], observed[~outside], "o", color="black", markersize=3, label="data")
    ax.plot(modelled[outside], observed[outside], "D", color=DATA_COLOUR, markersize=4.5, label="outside")
    # The points set the limits, since the band of the largest value may have no end.
    bottom, top = ax.set_ylim(ax.get_ylim())
    band = np.clip([low, high], bottom, top)
    ax.fill_between(modelled, *band, color=MODEL_COLOUR, alpha=0.2, linewidth=0, label="sampling band")
