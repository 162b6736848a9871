"""`--report`: one HTML page that needs no other file, no script and no network."""

import base64
import html
import io
import warnings
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

import click

from fitting.cli import plots
from fitting.cli.session import command_line, said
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
header, summary { color: #57606a }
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
    answers: list[display.Report],
    details: list[display.Report],
    figures: dict[str, Any],
    fit_check: FitCheck | None,
    model: display.Report,
) -> None:
    """The reports are those of the terminal, in its order. The first picture goes with the answers."""
    title = _text(f"Risk of {name}")
    first, *pictures = (_picture(_text(caption), figure) for caption, figure in figures.items())
    unchecked = display.report("No check", "There are no complete rows to check the model against.")
    checked = unchecked if fit_check is None else fit_check.summary()
    made = f"Made on {date.today().isoformat()} by pujax {version('pujax')} with"
    parts = [
        f"{_HEAD}<title>{title}</title>\n<h1>{title}</h1>",
        f"<header>{made} <code>{_text(command_line())}</code></header>",
        *(report.html for report in answers),
        _sentences("aside", "Warnings", said("warnings")),
        first,
        *(report.html for report in details),
        *pictures,
        f"<details><summary>The check, column by column</summary>{checked.html}</details>",
        _sentences("section", "How the table was read", said("notices")),
        f"{model.html}\n</html>\n",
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
