"""From a file to a table of losses."""

import difflib
import os
import sys
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from fitting.reader import cells, labels, totals
from fitting.reader.decimals import decimal_marks
from fitting.reader.layout import locate, unique_names
from fitting.reader.sheet import MAX_BYTES, Sheet, describe_rows, listing, notice, quoted
from fitting.reader.text import decode, read_text
from fitting.reader.workbook import read_workbook
from pujax import Table

_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF",
    b"PAR1\x15": "in Parquet format",
}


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
    keep_totals: bool = False,
) -> Table:
    """The losses in a CSV, TSV or xlsx file, an open file, or standard input ("-").

    Titles, notes, totals, and columns of years, dates, row numbers or text are left out, each with a
    notice on the logger "fitting.read_table". What cannot be told from the file raises a `ValueError`
    that names the option to set, as the command line spells it: --drop-missing is `drop_missing=True`.

    Args:
        columns: The columns to read, by name or by position from 1, whatever they hold.
        delimiter: One character, "tab" or "space".
        decimal: "." or ",".
        encoding: A codec name such as "cp1250".
        sheet: A workbook's sheet, by name or by position from 1.
        header: The row of column names, counted from 1, or `False` if there is none.
        drop_missing: Drop the rows with a missing value or stray text, instead of raising.
        keep_totals: Keep the rows that look like totals.

    Example:
        table = read_table("losses.xlsx", columns=["storm", "flood"])
        u = pujax.pseudo_observations(table)
    """
    if decimal is not None and decimal not in _DECIMALS:
        raise ValueError(f"--decimal must be 'point' or 'comma', but is {decimal!r}.")
    found = _read_sheet(_read_source(source), delimiter, encoding, sheet)
    if not len(found):
        raise ValueError("The table is empty. Check that the file was saved or exported completely.")
    headings, body = locate(found, header)
    names = unique_names(headings, body.cells.shape[1])
    chosen = None if columns is None else select_columns(columns, names)

    left_out = _text_columns(body, names)
    numeric = {k: name for k, name in enumerate(names) if k not in left_out or k in (chosen or ())}
    parsed = _parse(body, numeric, chosen, decimal)
    values = {k: column for k, (column, _) in parsed.items()}
    if not keep_totals:
        amounts = [k for k in values if not labels.is_label_name(names[k])]
        dates = [k for k, kind in left_out.items() if kind == "dates"]
        if (summary := totals.total_rows(body, values, amounts, dates)).any():
            notice(
                f"Left out {describe_rows(body.row_numbers[summary])} as totals; --keep-totals keeps them."
            )
            body, values = body[~summary], {k: column[~summary] for k, column in values.items()}
        totals.check_last_row(body, names)
    if chosen is None:
        chosen = _loss_columns(body, headings, names, values, left_out)

    table = np.column_stack([values[k] for k in chosen])
    table = _complete_rows(body, table, chosen, names, drop_missing)
    _check_currencies({names[k]: parsed[k][1] for k in chosen})
    return Table(table, tuple(names[k] for k in chosen))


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


def select_columns(columns: str | Sequence[str | int], names: list[str]) -> list[int]:
    if isinstance(columns, str):
        columns = [columns] if columns in names else columns.split(",")
    folded = [name.casefold() for name in names]
    chosen = []
    for column in columns:
        wanted = " ".join(str(column).split())
        if isinstance(column, str) and wanted in names:
            chosen.append(names.index(wanted))
        elif isinstance(column, str) and folded.count(wanted.casefold()) == 1:
            chosen.append(folded.index(wanted.casefold()))
        elif wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            chosen.append(int(wanted) - 1)
        else:
            close = difflib.get_close_matches(wanted, names, 1)
            raise ValueError(
                f"--columns names {column!r}, but the table has {listing(map(repr, names), 25)}. "
                + (f"Did you mean {close[0]!r}?" if close else "Use these names, or positions from 1.")
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"--columns must name one or more columns, each once, but is {list(columns)}.")
    return chosen


def _text_columns(body: Sheet, names: list[str]) -> dict[int, str]:
    sample = body.sample(max(50, min(500, 20_000 // len(names))))
    kinds = {}
    for k, name in enumerate(names):
        kind = labels.text_kind(name, sample[:, k].tolist())
        if kind == "no values":
            # The sample may have missed all the values of a sparse column.
            kind = labels.text_kind(name, list(set(body.cells[:, k].tolist()))[:500])
        if kind:
            kinds[k] = kind
    return kinds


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


def _loss_columns(
    body: Sheet,
    headings: list[str] | None,
    names: list[str],
    values: dict[int, np.ndarray],
    text_columns: dict[int, str],
) -> list[int]:
    left_out = dict(text_columns)
    rankings = [k for k, column in values.items() if labels.is_ranking(column)]
    # Several columns of 1, …, n are data that were ranked already.
    ranked = rankings if len(rankings) > 1 and len(rankings) >= len(values) - 1 else []
    for k, column in values.items():
        kind = labels.label_kind(None if headings is None else headings[k], column)
        if kind and not (kind == "row numbers" and k in ranked):
            left_out[k] = kind
    rest = [k for k in values if k not in left_out]
    if rest:
        sums = totals.total_columns([names[k] for k in rest], np.column_stack([values[k] for k in rest]))
        left_out |= {rest[index]: "totals" for index in sums}
    shown = listing(
        f"{quoted(names[k])} ({kind})"
        for k, kind in sorted(left_out.items())
        if kind != "no values" or (headings and headings[k])
    )
    chosen = [k for k in rest if k not in left_out]
    if not chosen:
        raise ValueError(f"No column holds losses: found {shown}. Choose columns with --columns.")
    if shown:
        notice(f"Left out {shown}; --columns chooses the columns.")
    if flags := [repr(names[k]) for k in chosen if len(body) > 2 and np.isin(values[k], (0, 1)).all()]:
        notice(f"Kept {listing(flags)}, with only the values 0 and 1; --columns chooses the columns.")
    return chosen


def _complete_rows(
    body: Sheet, table: np.ndarray, chosen: list[int], names: list[str], drop: bool
) -> np.ndarray:
    faulty = np.isnan(table)
    rows = faulty.any(1)
    if not rows.any():
        return table
    if drop and not rows.all():
        notice(f"Dropped {describe_rows(body.row_numbers[rows])} with a missing value or stray text.")
        return table[~rows]
    faults, misread = [], False
    for row, column in np.argwhere(faulty)[:5]:
        cell = body.cells[row, chosen[column]]
        misread |= cells.is_number(cell)
        fault = f"{quoted(cell)} is not a finite number" if cell else "the value is missing"
        faults.append(f"row {body.row_numbers[row]}, column {quoted(names[chosen[column]])}: {fault}")
    more = f"; and {faulty.sum() - len(faults):,} more" if faulty.sum() > len(faults) else ""
    remedy = "Correct the file, leave the column out with --columns, or drop such rows with --drop-missing."
    if misread:
        remedy = "Use one decimal mark throughout, and name it with --decimal."
    elif rows.all():
        remedy = "No row is complete: correct the file, or leave the column out with --columns."
    elif rows[0] and rows.sum() == 1:
        remedy += f" If that row holds column names, pass --header {body.row_numbers[0]}."
    raise ValueError(f"In {'; '.join(faults)}{more}. {remedy}")


def _check_currencies(currencies: dict[str, set[str]]) -> None:
    for name, found in currencies.items():
        if len(found) > 1:
            raise ValueError(f"Column {name!r} mixes {listing(sorted(found))}. Convert it to one currency.")
    if len(everywhere := sorted(set().union(*currencies.values()))) > 1:
        notice(f"The columns are in different currencies ({listing(everywhere)}); none was converted.")
