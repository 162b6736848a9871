"""Excel workbooks."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from fitting.reader.cells import is_number
from fitting.reader.sheet import MAX_BYTES, RefusedError, Sheet, check_size, collect, listing, notice

_MOST_ROWS = 2**20


def read_workbook(data: bytes, sheet: str | int | None) -> Sheet:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "Reading xlsx needs openpyxl: run pip install openpyxl, or save the sheet as CSV."
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 2 * MAX_BYTES:
                raise RefusedError(f"The workbook unpacks to more than the limit of {2 * MAX_BYTES:,} bytes.")
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no values.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return collect(_rows(_choose(book.worksheets, sheet)), None)
    except RefusedError:
        raise
    except Exception as error:
        # A damaged archive fails in the zip, zlib or XML layer, or in openpyxl, with any kind of error.
        raise ValueError(
            f"The file is damaged, or is not an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    names = [sheet.title for sheet in sheets]
    if wanted is not None:
        positions = [str(index + 1) for index in range(len(names))]
        for labels in (names if isinstance(wanted, str) else [], positions):
            if str(wanted) in labels:
                return sheets[labels.index(str(wanted))]
        raise RefusedError(
            f"--sheet {wanted!r} is not in the workbook, which has {listing(map(repr, names))}."
        )
    if len(sheets) == 1:
        return sheets[0]
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(sheet)]
    if len(tables) > 1:
        titles = listing(repr(sheet.title) for sheet in tables)
        raise RefusedError(f"The workbook has tables on the sheets {titles}. Choose one with --sheet.")
    chosen = (tables or sheets)[0]
    notice(f"Read the sheet {chosen.title!r}; --sheet chooses another.")
    return chosen


def _holds_table(sheet: Any) -> bool:
    return sum(sum(map(is_number, row)) >= 2 for row in itertools.islice(_rows(sheet), 200)) >= 2


def _rows(sheet: Any) -> Iterator[list[str]]:
    # Some programs store a wrong extent, and openpyxl would stop there.
    sheet.reset_dimensions()
    for index, values in enumerate(sheet.iter_rows(values_only=True)):
        if index >= _MOST_ROWS:
            raise RefusedError(f"The sheet has more than Excel's limit of {_MOST_ROWS:,} rows.")
        row = [_as_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        check_size(1, len(row))
        yield row


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        # The exponent keeps 1.234 from being taken for a thousand and more.
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    return "" if value is None else str(value).replace("\0", "")
