"""The figures of --plot. Matplotlib is imported only when one is asked for."""

from pathlib import Path
from typing import Any

import click

import pujax
from pujax import Table
from pujax.storage.atomic import replacing

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        if path.suffix.lower() not in _FORMATS:
            raise click.BadParameter(f"the name must end in one of {', '.join(_FORMATS)}.")
        _figure(1)
    return path


def draw_fit(copula: pujax.Copula, table: Table, path: Path) -> None:
    """Draws over the data's ranks, the density if there is one, and both tails, for the first two columns."""
    figure = _figure(3)
    left, middle, right = figure.subplots(1, 3)
    pujax.plot.draws(copula, table, ax=left)
    pujax.plot.tail_concentration(copula, table, ax=middle)
    try:
        pujax.plot.density(copula, table, ax=right)
    except pujax.UnsupportedError:
        right.set_axis_off()
    _write(figure, path)


def draw_risk(joint: pujax.Joint, risk: pujax.RiskResult, path: Path) -> None:
    figure = _figure(1.6)
    pujax.plot.aggregate_loss(joint, risk, ax=figure.subplots())
    _write(figure, path)


def _figure(panels: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise click.ClickException("--plot needs Matplotlib: run pip install matplotlib.") from None
    return Figure(figsize=(5 * panels, 4.6), layout="constrained")


def _write(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    click.echo(f"Saved the plot to {path}.", err=True)
