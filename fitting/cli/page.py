"""`--report`: one HTML page that needs no other file, no script and no network."""

import base64
import html
import io
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

import pujax
from fitting.cli import plots
from fitting.cli.reports import margin_grid
from fitting.cli.session import said
from fitting.inference.check import FitCheck
from pujax.core import display
from pujax.storage.atomic import replacing

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; background: #fff }
body { max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
body > div { overflow-x: auto }
h2, strong { display: block; font-size: 1.15em; margin: 1.6em 0 0.5em }
table { border-collapse: collapse; margin: 0.6em 0 1.2em }
th, td { padding: 0.2em 0.8em; border-bottom: 1px solid #d8dee4 }
th { border-bottom-color: #1c2128 }
td[style*="right"] { font: 14px ui-monospace, monospace; white-space: pre }
img { max-width: 100% }
table, figure { break-inside: avoid }
figure { margin: 0 }
aside { border-left: 4px solid #b3261e; background: #fdf1f0; padding: 0.1em 1em }
aside h2 { margin-top: 0.6em }
footer { color: #57606a; margin-top: 2em }
</style>
"""


def check(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        if path.suffix.lower() not in (".html", ".htm"):
            raise click.BadParameter("the name must end in .html.")
        plots.new_figure(1)
    return path


def write(
    path: Path,
    name: str,
    seed: int,
    joint: pujax.Joint,
    reports: list[display.Report],
    fit_check: FitCheck | None,
    figures: dict[str, Any],
) -> None:
    """`reports` are those of the terminal, the model's first. Warnings go above them all."""
    title = _text(f"Risk of {name}")
    pictures = [_picture(caption, figure) for caption, figure in figures.items()]
    unchecked = display.report("No check", "A saved model has no rows to be checked against.")
    parts = [
        f"{_HEAD}<title>{title}</title>\n<h1>{title}</h1>",
        _sentences("aside", "Warnings", said("warnings")),
        *(report.html for report in reports),
        *pictures,
        display.report("Margins", margin_grid(joint)).html,
        (unchecked if fit_check is None else fit_check.summary()).html,
        _sentences("section", "How the table was read", said("notices")),
        f"<footer>pujax {version('pujax')}, seed {seed}</footer>\n</html>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(filter(None, parts)).encode(errors="replace"))
    click.echo(f"Saved the report to {path}.", err=True)


def _text(text: str) -> str:
    return html.escape(display.printable(text))


def _sentences(tag: str, title: str, sentences: list[str]) -> str:
    items = "".join(f"<li>{_text(sentence)}</li>" for sentence in sentences)
    return items and f"<{tag}><h2>{title}</h2><ul>{items}</ul></{tag}>"


def _picture(caption: str, figure: Any) -> str:
    """As SVG, whose text the browser sets in its own fonts, so that names in any script can be read."""
    import matplotlib

    for ax in figure.axes:
        for points in ax.collections:
            points.set_rasterized(len(points.get_offsets()) > 500)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pujax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(data := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(data.getvalue()).decode()}"
    return f'<figure><h2>{caption}</h2><img alt="{caption}" src="{source}"></figure>'
