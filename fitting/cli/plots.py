"""The figures of --plot and --report. Matplotlib is imported only when one is asked for."""

from itertools import combinations, zip_longest
from pathlib import Path
from typing import Any

import click
import numpy as np
from jax import Array

import pujax
from fitting.cli.layer import Layer
from fitting.cli.recipes import Fitted
from fitting.inference.check import FitCheck, scenario_blocks
from pujax import Table
from pujax.core.ranks import rank_bounds
from pujax.storage.atomic import replacing

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MOST_COLUMNS, _POINTS = 7, 3000


def check(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        if path.suffix.lower() not in _FORMATS:
            raise click.BadParameter(f"the name must end in one of {', '.join(_FORMATS)}.")
        new_figure(1)
    return path


def draw_fit(copula: pujax.Copula, table: Table, path: Path) -> None:
    """Draws over the data's ranks, the density if there is one, and both tails, for the first two columns."""
    figure = new_figure(3)
    left, middle, right = figure.subplots(1, 3)
    pujax.plot.draws(copula, table, ax=left)
    pujax.plot.tail_concentration(copula, table, ax=middle)
    try:
        pujax.plot.density(copula, table, ax=right)
    except pujax.UnsupportedError:
        right.set_axis_off()
    save(figure, path)


def risk_figure(
    model: pujax.Joint | pujax.Compound, risks: list[pujax.RiskResult], layers: list[Layer]
) -> Any:
    """A panel for each layer, or one for the total."""
    figure = new_figure(max(1.6, len(risks)))
    for ax, risk, layer in zip_longest(figure.subplots(1, len(risks), squeeze=False)[0], risks, layers):
        pujax.plot.aggregate_loss(model, risk, aggregate=layer.aggregate if layer else None, ax=ax)
        if layer:
            ax.set_xlabel(f"loss to the layer {layer}")
    return figure


def page_figures(
    model: pujax.Joint | pujax.Compound,
    risks: list[pujax.RiskResult],
    layers: list[Layer],
    fitted: Fitted | None,
    check: FitCheck | None,
    key: Array,
) -> dict[str, Any]:
    """The figures of --report by caption. They show the columns that add most to the highest ES."""
    figures = {"The simulated loss": risk_figure(model, risks, layers)}
    if fitted is None or check is None:
        return figures
    order = np.argsort(-np.asarray(risks[0].contributions)[np.argmax(risks[0].levels)]).tolist()
    figures["Observed against modelled quantiles of one row"] = _check_figure(check, order)
    if len(order) > 1:
        figures["The ranks of the columns that add most to the ES"] = _ranks_figure(fitted, key, order[:3])
    return figures


def _ranks_figure(fitted: Fitted, key: Array, axes: list[int]) -> Any:
    """From the scenarios of the check, which have the data's ties and need no more compiling."""
    from pujax.plot import canvas

    table, pairs = fitted.complete, list(combinations(axes, 2))
    scenarios = next(scenario_blocks(fitted.joint, key, len(table)))[:_POINTS]
    ranks = [(np.add(*rank_bounds(x)) + 1) / (2 * len(x) + 2) for x in (scenarios, table.values)]
    figure = new_figure(len(pairs))
    for ax, pair in zip(figure.subplots(1, len(pairs), squeeze=False)[0], pairs, strict=True):
        drawn, seen = (u[:: -(-len(u) // _POINTS), list(pair)] for u in ranks)
        canvas.show_points(ax, drawn, seen)
        canvas.unit_square(ax, [canvas.plain_text(table.columns[k]) for k in pair])
        canvas.legend_above(ax)
    return figure


def _check_figure(check: FitCheck, order: list[int]) -> Any:
    from matplotlib import pyplot

    shown = [k for place, k in enumerate(order) if place < _MOST_COLUMNS or check.rejected[k]]
    # No window may open, and pyplot must not keep the figure.
    pyplot.switch_backend("agg")
    pyplot.close(figure := check.plot(shown))
    return figure


def new_figure(panels: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise click.ClickException("Plots need Matplotlib: run pip install matplotlib.") from None
    return Figure(figsize=(5 * panels, 4.6), layout="constrained")


def save(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    click.echo(f"Saved the plot to {path}.", err=True)
