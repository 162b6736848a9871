"""From a file to a table of losses."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from fitting.reader import addends, cells, labels, long_tables, totals
from fitting.reader.columns import loss_columns, select_columns, text_columns
from fitting.reader.decimals import decimal_marks
from fitting.reader.doubts import doubtful_columns
from fitting.reader.formats import without_format_row
from fitting.reader.gaps import Codes, check_for_codes, complete_rows, rows_with_gaps
from fitting.reader.layout import locate, unique_names
from fitting.reader.sheet import MAX_BYTES, Sheet, describe_rows, listing, notice, quoted
from fitting.reader.text import decode, read_text
from fitting.reader.times import Times, row_times
from fitting.reader.workbook import read_workbook
from pujax import Table

_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF",
    b"PAR1\x15": "in Parquet format",
}


@dataclass(frozen=True)
class Reading:
    """A table of losses, and what else its file tells of them.

    kept, row_numbers, times: for each row of data, or each event of a long table, dropped ones included.
    percentages: the columns that are written or named as such.
    panel: the label that splits each period into several rows, if any.
    long_advice: the advice to use --long, if the table seems to need it.
    long_heading: the name of a long table's amounts.
    by_period: whether a long table's events are named by their times.
    """

    table: Table
    kept: np.ndarray
    row_numbers: np.ndarray
    times: Times | None
    percentages: list[str]
    panel: str = ""
    long_advice: str = ""
    long_heading: str = ""
    by_period: bool = False


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    columns: str | Sequence[str | int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | bool | None = None,
    drop_missing: bool = False,
    keep_missing: bool = False,
    keep_totals: bool = False,
    missing: float | str | Sequence[float | str] | None = None,
    long: str | Sequence[str | int] | None = None,
) -> Table:
    """The losses in a CSV, TSV or xlsx file, an open file, or standard input ("-").

    Titles, notes, totals, and columns of years, dates, row numbers or text are left out, each with a
    notice on the logger "fitting.read_table". What cannot be told from the file raises a `ValueError`
    that names the option to set, as the command line spells it: --drop-missing is `drop_missing=True`.

    columns: the columns to read, by name or by position from 1, whatever they hold.
    delimiter: one character, "tab" or "space".
    decimal: "." or ",".
    encoding: a codec name such as "cp1250".
    sheet: a workbook's sheet, by name or by position from 1.
    header: the row of column names, counted from 1, or `False` if there is none.
    drop_missing: drop the rows with a missing value or stray text, instead of raising.
    keep_missing: keep those rows, with NaN in each such cell, for `pujax.rank_intervals`.
    keep_totals: keep the rows that look like totals.
    missing: the codes that stand for a missing value, such as `[-999]`; `[]` says that there are none.
    long: the columns of event, peril and loss, in a table with one row for each event and peril.
        The result has a row for each event, and `columns` chooses among the perils.

    >>> np.savetxt("losses.csv", losses, delimiter=",", header="storm,flood", comments="")
    >>> read_table("losses.csv", columns=["flood"]).shape
    (20, 1)
    """
    layout = (columns, delimiter, decimal, encoding, sheet, header)
    return read(source, *layout, drop_missing, keep_missing, keep_totals, missing, long, dated=False).table


def read(
    source: str | os.PathLike[str] | IO[Any],
    columns: str | Sequence[str | int] | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
    header: int | bool | None,
    drop_missing: bool,
    keep_missing: bool,
    keep_totals: bool,
    missing: float | str | Sequence[float | str] | None,
    long: str | Sequence[str | int] | None,
    dated: bool = True,
) -> Reading:
    """The table that `read_table` returns, and if `dated`, the times of its rows."""
    if decimal is not None and decimal not in _DECIMALS:
        raise ValueError(f"--decimal must be 'point' or 'comma', but is {decimal!r}.")
    if keep_missing and (drop_missing or long is not None):
        other = "--drop-missing" if drop_missing else "--long, where an absent peril is a loss of 0"
        raise ValueError(f"--keep-missing does not go with {other}.")
    found = _read_sheet(_read_source(source), delimiter, encoding, sheet)
    if not len(found):
        raise ValueError("The table is empty. Check that the file was saved or exported completely.")
    codes = Codes.of(missing)
    found, declared = without_format_row(found, header)
    headings, body = locate(found, header)
    body = codes.without_words(body)
    names = unique_names(headings, body.cells.shape[1])
    keys = None if long is None else long_tables.select_keys(long, names)
    chosen = keys[2:] if keys else None if columns is None else select_columns(columns, names)

    texts = text_columns(body, names, declared)
    numeric = {k: name for k, name in enumerate(names) if k not in texts or k in (chosen or ())}
    parsed = _parse(body, numeric, chosen, decimal)
    values = {k: codes.as_nan(column) for k, (column, _) in parsed.items()}
    if not keep_totals:
        amounts = keys[2:] if keys else [k for k in values if not labels.is_label_name(names[k])]
        dates = [k for k, kind in texts.items() if kind == "dates"]
        if (summary := totals.total_rows(body, values, amounts, dates)).any():
            notice(
                f"Left out {describe_rows(body.row_numbers[summary])} as totals; --keep-totals keeps them."
            )
            body, values = body[~summary], {k: column[~summary] for k, column in values.items()}
        totals.check_last_row(body, names)
    guessed, advice = chosen is None, ""
    if chosen is None:
        chosen = loss_columns(headings, names, values, texts)
        advice = long_tables.check_wide(body, names, values, chosen)

    table = np.column_stack([values[k] for k in chosen])
    complete = (
        rows_with_gaps(body, table, chosen, names, codes)
        if keep_missing
        else complete_rows(body, table, chosen, names, codes, drop_missing)
    )
    _check_currencies({names[k]: parsed[k][1] for k in chosen})
    result = Table(table if complete.all() else table[complete], tuple(names[k] for k in chosen))
    doubts = doubtful_columns(result) if guessed else {}
    for name, kind in doubts.items():
        notice(f"Kept {quoted(name)}, which looks like {kind}, not losses; --columns chooses the columns.")
    check_for_codes(result, body.row_numbers[complete], codes, doubts)

    others = [k for k in range(len(names)) if dated and k not in chosen]
    percentages = [
        names[k] for k in chosen if addends.is_percentage(names[k]) or "%" in "".join(body.sample(50)[:, k])
    ]
    if not keys:
        times = row_times(body, names, values, texts, others)
        panel = long_tables.panel_column(body, names, others, times) if times else ""
        return Reading(result, complete, body.row_numbers, times, percentages, panel, advice)
    periods = row_times(body, names, values, texts, keys[:1])
    times = periods or row_times(body, names, values, texts, [k for k in others if k not in keys])
    result, firsts, complete = long_tables.widen(body, names, keys, table[:, 0], columns, periods)
    return Reading(
        result,
        complete,
        body.row_numbers[firsts],
        times and times[firsts],
        [name for name in result.columns if percentages or addends.is_percentage(name)],
        long_heading=names[keys[2]],
        by_period=periods is not None,
    )


def _read_source(source: Any) -> bytes | str:
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if hasattr(source, "read"):
        data = source.read(MAX_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            data = None if os.fstat(file.fileno()).st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    else:
        raise ValueError(
            f"source must be a path, an open file or '-', but is a {type(source).__name__}. "
            "Arrays and data frames need no reading: pass them to pujax as they are."
        )
    if data is None or len(data) > MAX_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MAX_BYTES:,} bytes. Save fewer rows or columns."
        )
    return data


def _read_sheet(
    data: bytes | str, delimiter: str | None, encoding: str | None, sheet: str | int | None
) -> Sheet:
    if isinstance(data, str):
        data, encoding = data.encode(errors="replace"), "utf-8"
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, sheet)
    for start, description in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"The file is {description}. Save the table as CSV or xlsx.")
    if sheet is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this file is text. Leave it out.")
    return read_text(decode(data, encoding), delimiter)


def _parse(
    body: Sheet, numeric: dict[int, str], chosen: list[int] | None, decimal: str | None
) -> dict[int, tuple[np.ndarray, set[str]]]:
    """The numbers of each column, with NaN for the cells that hold none, and its currencies."""
    marks = {}
    if decimal is None:
        relevant = {
            k: name for k, name in numeric.items() if not labels.is_label_name(name) or k in (chosen or ())
        }
        marks = decimal_marks(body, relevant) if relevant else {}
    return {k: cells.numbers(body.cells[:, k], marks.get(k, _DECIMALS[decimal or "."])) for k in numeric}


def _check_currencies(currencies: dict[str, set[str]]) -> None:
    for name, found in currencies.items():
        if len(found) > 1:
            raise ValueError(f"Column {name!r} mixes {listing(sorted(found))}. Convert it to one currency.")
    if len(everywhere := sorted(set().union(*currencies.values()))) > 1:
        notice(f"The columns are in different currencies ({listing(everywhere)}); none was converted.")
