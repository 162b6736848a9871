"""`pujax sample`."""

import contextlib
import csv
import io
from pathlib import Path
from typing import IO

import click
import jax
import numpy as np
from jax import Array

import pujax
from fitting.cli import options
from fitting.cli.reports import column_labels
from pujax.host.progress import progress_bar
from pujax.storage.atomic import replacing

_VALUES_PER_DRAW = 4_000_000
_VALUES_PER_WRITE = 50_000


@click.command(cls=options.Command)
@click.argument("source", metavar="MODEL.json")
@click.option("-n", "--draws", type=options.Count(1, options.MAX_DRAWS), required=True, help="How many rows.")
@options.seed_flag
@click.option("--uniform", is_flag=True, help="Draw from the copula alone, without the margins.")
@click.option("-o", "--output", type=options.Output(), help="Write to this file [standard output].")
def sample(source: str, draws: int, seed: int, uniform: bool, output: Path | None) -> None:
    """Write scenarios from a saved model as CSV."""
    options.refuse_overwriting(source, output)
    if output and output.suffix.lower() in (".xlsx", ".xls"):
        raise click.UsageError("The scenarios are written as CSV, which spreadsheets open. Use -o NAME.csv.")
    model = pujax.load(source)
    if not isinstance(model, pujax.Compound | pujax.Joint | pujax.Copula):
        raise ValueError(
            f"{source} holds a {type(model).__name__}, and sample needs a copula or a Joint, or a Compound."
        )
    event = model.joint if isinstance(model, pujax.Compound) else model
    header = _header(column_labels(event))
    if uniform and isinstance(event, pujax.Joint):
        model = event.copula
    path = None if str(output) == "-" else output
    with replacing(path) if path else contextlib.nullcontext(click.open_file("-", "wb")) as file:
        # Excel takes a file for UTF-8 only if it has the mark.
        file.write(header.encode("utf-8-sig" if path and not header.isascii() else "utf-8", "replace"))
        _write_rows(file, model, jax.random.key(seed), draws)
        file.flush()


def _header(names: tuple[str, ...]) -> str:
    """A spreadsheet would run a name such as =A1 as a formula, unless an apostrophe comes first."""
    safe = ["'" + name if name.lstrip().startswith(tuple("=+-@")) else name for name in names]
    # Where semicolons or tabs separate cells, a name must not fall apart into a formula.
    risky = any(mark in name for name in names for mark in ";\t\r")
    line = io.StringIO()
    csv.writer(line, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(
        safe
    )
    return line.getvalue()


def _write_rows(
    file: IO[bytes], model: pujax.Compound | pujax.Joint | pujax.Copula, key: Array, n: int
) -> None:
    size = min(n, max(1, _VALUES_PER_DRAW // model.dim))
    line = ",".join(["%r"] * model.dim) + "\n"
    with progress_bar(n, "Sampling", "row") as bar:
        for index, start in enumerate(range(0, n, size)):
            # sample folds block numbers into its key, so later parts take theirs from a key of their own.
            part_key = jax.random.fold_in(jax.random.fold_in(key, 2**31 - 1), index) if index else key
            part = np.asarray(model.sample(part_key, size))[: n - start]
            if not np.isfinite(part).all():
                raise ValueError("The model gives losses that are NaN or infinite. Check its margins.")
            for rows in np.array_split(part, 1 + part.size // _VALUES_PER_WRITE):
                file.write((line * len(rows) % tuple(rows.ravel().tolist())).encode())
                bar.update(len(rows))
