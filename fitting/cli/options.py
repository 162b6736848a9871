"""The flags that commands share, and their types."""

import contextlib
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from fitting.cli.recipes import DRIVERS, MODELS
from fitting.estimators.margins import FAMILIES
from fitting.reader.columns import select_columns
from fitting.reader.table import Reading, read
from fitting.reader.times import counted
from pujax import Table, datasets
from pujax.core.tables import varying_table

MAX_DRAWS = 1_000_000_000
_EXAMPLES = {"natural-perils": datasets.natural_perils, "storm-flood": datasets.storm_flood}
_PLAIN_MARGINS = [name for name in FAMILIES if not name.startswith("zero-inflated")]
_SPELLINGS = {"student-t": "t", "student": "t", "normal": "gaussian", "logseries": "log-series"}

Decorator = Callable[[Any], Any]


class Command(click.Command):
    """It refuses a flag that is given twice, of which click would keep the last."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for flag in given:
            if (
                isinstance(flag, click.Option)
                and not (flag.multiple or flag.is_flag)
                and given.count(flag) > 1
            ):
                raise click.UsageError(
                    f"{flag.opts[-1]} is given more than once. Give it once, with commas in a list.", ctx
                )
        return super().parse_args(ctx, args)


class Count(click.ParamType):
    """A whole number in a range, written 1000000, 1_000_000 or 1e6."""

    name = "N"

    def __init__(self, least: int, most: int) -> None:
        self.least, self.most = least, most

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        number = _number(value)
        if not (number.is_integer() and self.least <= number <= self.most):
            self.fail(f"{value!r} is not a whole number from {self.least} to the limit of {self.most:,}.")
        return int(number)


class Name(click.Choice):
    """A choice in any letter case, with hyphens or underscores."""

    def normalize_choice(self, choice: Any, ctx: click.Context | None) -> str:
        spelled = str(choice).lower().replace("_", "-")
        return _SPELLINGS.get(spelled, spelled)


class Output(click.ParamType):
    """A file to write. It is checked at once, so that no long run is lost to a typing error."""

    name = "FILE"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        path = Path(value).expanduser()
        if path.is_dir() or not path.parent.is_dir():
            self.fail(f"{value!r} is not a file in a folder that exists.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            self.fail(f"{value!r} cannot be written. Check its permissions.")
        return path


def _number(text: Any) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _parameter(ctx: click.Context, param: click.Parameter, value: str | None) -> float | str | None:
    if value is None or value == "fit":
        return value
    if not math.isfinite(_number(value)):
        raise click.BadParameter(f"{value!r} is neither a number nor 'fit'.")
    return _number(value)


def _margins(ctx: click.Context, param: click.Parameter, value: str | None) -> tuple[str, ...] | None:
    return None if value is None else tuple(name.strip() for name in value.split(","))


def _codes(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> str | None:
    return ",".join(values) or None


def _trend(ctx: click.Context, param: click.Parameter, value: str | None) -> float | str | None:
    if value is None or value.lower() in ("auto", "none"):
        return value and value.lower()
    rate = _number(value.removesuffix("%")) / (100 if value.endswith("%") else 1)
    # A bare 6 or 0.5 may be meant in per cent.
    if not (-1 < rate < math.inf if value.endswith("%") else abs(rate) < 0.5):
        raise click.BadParameter(f"{value!r} is not auto, none or a clear rate. Write 6 % as 6% or 0.06.")
    return rate


def parse_levels(ctx: click.Context, param: click.Parameter, value: str) -> tuple[float, ...]:
    levels = tuple(map(_number, value.split(",")))
    if not all(0 < level < 1 for level in levels) or len(levels) > 100:
        raise click.BadParameter(
            f"{value!r} is not a list of up to 100 levels in (0, 1), such as 0.99,0.995."
        )
    return levels


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


seed_flag = click.option("--seed", type=Count(0, 2**53 - 1), default=0, metavar="S", help="Random seed [0].")
json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of a report.")

model_flags = _together(
    click.option("--model", type=Name(MODELS), metavar="NAME", help=f"One of {', '.join(MODELS)}."),
    click.option("--driver", type=Name(DRIVERS), help="What couples the cells of a partition."),
    click.option(
        "--param",
        metavar="X|fit",
        callback=_parameter,
        help="The family's parameter [fit; 10 for a patchwork].",
    ),
    click.option("--size", type=Count(1, 10_000), metavar="K", help="Cells per axis for --driver matrix."),
    click.option("--effort", type=Name(["quick", "full"]), help="How long --model auto searches [full]."),
    click.option(
        "--margins",
        metavar="NAME",
        callback=_margins,
        help=f"One of {', '.join(_PLAIN_MARGINS)}, zero-inflated-NAME, auto; or one per column, with commas.",
    ),
)

table_flags = _together(
    click.option(
        "--example", type=Name(list(_EXAMPLES)), help="A data set of the papers, in place of TABLE."
    ),
    click.option("--columns", metavar="A,B", help="The columns to model, by name or position from 1."),
    click.option("--delimiter", metavar="CHAR", help="One character, 'tab' or 'space' [detected]."),
    click.option("--decimal", metavar="point|comma", help="The decimal mark [detected]."),
    click.option("--encoding", metavar="NAME", help="Such as cp1250 [detected]."),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet, by name or position from 1."),
    click.option("--header", type=Count(1, 10**9), metavar="ROW", help="The row of column names [detected]."),
    click.option("--no-header", is_flag=True, help="The table has no column names."),
    click.option("--long", metavar="EVENT,PERIL,LOSS", help="The table has a row for each event and peril."),
    click.option(
        "--missing", metavar="CODES", multiple=True, callback=_codes, help="Such as --missing=-999, or none."
    ),
    click.option("--drop-missing", is_flag=True, help="Drop rows with a missing value or stray text."),
    click.option("--keep-missing", is_flag=True, help="Keep those rows, and use their other values."),
    click.option("--keep-totals", is_flag=True, help="Keep rows that look like totals."),
)

record_flags = _together(
    click.option(
        "--per", type=Name(["year", "row"]), help="What a figure is for [year for events, else row]."
    ),
    click.option(
        "--trend", metavar="auto|none|RATE", callback=_trend, help="Growth per period, such as 6% [auto]."
    ),
    click.option("--sign", type=Name(["losses", "gains"]), help="What positive amounts are [losses]."),
)


def refuse_flags(flags: dict[str, Any], reason: str) -> None:
    """A flag that would have no effect is an error, never ignored."""
    for name, value in flags.items():
        if value is not None and value is not False:
            raise click.UsageError(f"--{name.replace('_', '-')} {reason}.")


def refuse_overwriting(source: str | None, *outputs: Path | None) -> None:
    """No output may be the input or another output, under any of a file's names."""
    taken = {_identity(Path(source).expanduser()): "the input"} if source and source != "-" else {}
    if source == "-":
        with contextlib.suppress(OSError):
            status = os.fstat(sys.stdin.fileno())
            taken[status.st_dev, status.st_ino] = "the input"
    for output in filter(None, outputs):
        if output.exists() and not output.is_file():
            continue
        if (file := _identity(output)) in taken:
            raise click.UsageError(f"{output} is {taken[file]}. Write to another file.")
        taken[file] = "named for two outputs"


def _identity(path: Path) -> Any:
    """What all names of a file share, whether it exists or not."""
    if os.path.exists(path):
        return (status := path.stat()).st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def load_reading(source: str | None, example: str | None, no_header: bool, **options: Any) -> Reading:
    """The losses that TABLE or --example and the table flags describe, with the times of their rows."""
    if (source is None) == (example is None):
        raise click.UsageError("Give either a TABLE (a file, or - for standard input) or --example.")
    if no_header and options["header"]:
        raise click.UsageError("Give either --header or --no-header.")
    if example is None:
        options["header"] = False if no_header else options["header"]
        return read(str(source), **options)
    columns = options.pop("columns")
    refuse_flags(options | {"no_header": no_header}, "describes a file, so it does not go with --example")
    table = _EXAMPLES[example]()
    if columns is not None:
        chosen = select_columns(columns, list(table.columns))
        table = Table(table.values[:, chosen], tuple(table.columns[k] for k in chosen))
    years = np.arange(1.0, len(table) + 1)
    return Reading(table, np.ones(len(table), bool), years, counted("year", "year", years), [])


def load_table(source: str | None, **options: Any) -> Table:
    """The table of `load_reading`, if a copula can be fitted to it."""
    table = load_reading(source, **options).table
    if len(table.columns) < 2:
        raise ValueError(
            f"A copula needs two or more columns of losses, but there is only {table.columns[0]!r}. "
            "Name them with --columns, check --delimiter, or pass --long if the perils are in rows."
        )
    varying_table(table, "The table", min_rows=3, gaps=True)
    return table
