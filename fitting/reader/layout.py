"""Where the table is among titles, column names, units and notes."""

import re
from collections import Counter

import numpy as np

from fitting.reader.cells import is_date, is_missing, is_number, is_text, number, without_currency
from fitting.reader.labels import is_label_name
from fitting.reader.second_table import check_blank_rows, find_second_table
from fitting.reader.sheet import Sheet, describe_rows, notice, quoted

_UNIT = re.compile(
    r"[(\[].*[)\]]|%|(in ?)?(k|t|m|mn|bn|mio\.?|tsd\.?|millions?|thousands?|'?000s?|units?)?", re.IGNORECASE
)
_DASHES = re.compile(r"[-–—−]+")
_RULE = re.compile(r"[-=+:]{3,}")
_NOTE = re.compile(r"[*#`©]|(sources?|notes?|quelle|stand|end|generated|exported|created)\b", re.IGNORECASE)
_HEADER_FLAGS = "Give the row of column names with --header ROW, or pass --no-header."


def locate(sheet: Sheet, header: int | bool | None) -> tuple[list[str] | None, Sheet]:
    """The column names, if there are any, and the rows of data."""
    numeric = _numeric_columns(sheet)
    if header is None or header is True:
        position = _find_header(sheet, numeric)
        position = 0 if header and position is None else position
    elif header is False or header == 0:
        position = None
    elif header in sheet.row_numbers:
        position = int(np.searchsorted(sheet.row_numbers, header))
    else:
        raise ValueError(
            f"--header is {header!r}, but that row is empty or beyond the end. Rows count from 1."
        )

    start = 0 if position is None else position + 1
    while start < len(sheet) and _is_preamble(sheet.cells[start].tolist(), numeric, position is not None):
        start += 1
    sheet = _first_table(sheet, start, position, numeric, is_chosen=header is not None and header is not True)
    end = _end_of_data(sheet, start)
    if start == end:
        raise ValueError("The table has no rows of numbers. Check the file, --delimiter and --header.")
    body = sheet[start:end]
    check_blank_rows(body, numeric)
    if position is None and header is None:
        _check_headerless(sheet, start)
        notice("Found no column names, so the columns are numbered; --header ROW names a row of names.")
    if skipped := [index for index in (*range(start), *range(end, len(sheet))) if index != position]:
        notice(
            f"Left out {describe_rows(sheet.row_numbers[skipped])} as titles, units or notes "
            f"({quoted(next(filter(None, sheet.cells[skipped[0]].tolist())))})."
        )
    if position is None:
        _check_lengths(body, int(np.bincount(body.lengths).argmax()), numeric)
        return None, body
    names = [" ".join(name.removeprefix("# ").split()) for name in sheet.cells[position].tolist()]
    length = int(sheet.lengths[position])
    if _has_row_names(body, length):
        names, length = ["", *names[:-1]], length + 1
    _check_lengths(body, length, numeric)
    return names, body


def _first_table(
    sheet: Sheet, start: int, position: int | None, numeric: list[int], is_chosen: bool
) -> Sheet:
    """The rows above any second table. The user must have chosen between the two."""
    names = None if position is None else sheet.cells[position].tolist()
    if (second := find_second_table(sheet[start:], names, numeric)) is None:
        return sheet
    end, heading = (start + index for index in second)
    row, shown = sheet.row_numbers[heading], quoted(", ".join(filter(None, sheet.cells[heading].tolist())))
    if not is_chosen:
        first = "--no-header" if position is None else f"--header {sheet.row_numbers[position]}"
        raise ValueError(
            f"Row {row} ({shown}) looks like the header of a second table. Read the first with {first}, or "
            f"the second with --header {row}. If they are one table, delete the rows between them."
        )
    notice(f"Left out the rows from {sheet.row_numbers[end]} on, as a second table ({shown}).")
    return sheet[:end]


def _numeric_columns(sheet: Sheet) -> list[int]:
    """The columns in which at least half of the rows that hold any number have one."""
    sample = sheet.sample(max(30, min(300, 20_000 // sheet.cells.shape[1])))
    found = np.array([[is_number(cell) for cell in row] for row in sample.tolist()])
    if not found.any():
        raise ValueError("The table has no rows of numbers. Check the file and --delimiter.")
    counts = found.sum(0)
    return np.flatnonzero(counts >= counts.max() / 2).tolist()


def _is_title(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return len(row) > 1 and len(filled) == 1 and is_text(filled[0])


def _is_units(row: list[str], numeric: list[int]) -> bool:
    cells = [row[k] for k in numeric if row[k]]
    named = [cell for cell in cells if not _DASHES.fullmatch(cell)]
    # Dashes alone are missing values if their row has a label.
    units = named or [cell for cell in row if cell and not _DASHES.fullmatch(cell)]
    return bool(cells) and all(is_text(cell) and _UNIT.fullmatch(without_currency(cell)) for cell in units)


def _is_preamble(row: list[str], numeric: list[int], below_names: bool) -> bool:
    if any(map(_RULE.fullmatch, row)) and not any(map(is_number, row)):
        return True
    if below_names:
        return _is_units(row, numeric)
    return _is_title(row) or (not any(map(is_number, row)) and any(is_text(row[k]) for k in numeric))


def _find_header(sheet: Sheet, numeric: list[int]) -> int | None:
    """The last row of names above the first complete row of numbers."""
    candidates: list[int] = []
    for index in range(min(len(sheet), 200)):
        row = sheet.cells[index].tolist()
        count = sum(is_number(row[k]) for k in numeric)
        texts = sum(is_text(row[k]) for k in numeric)
        named = bool(candidates) and all(sheet.cells[candidates[-1], k] for k in numeric)
        if count and not named and _is_numbered_header(sheet, index, numeric):
            notice(f"Took the numbers in row {sheet.row_numbers[index]} as names; --no-header keeps them.")
            return index
        if count == len(numeric) or (candidates and count > max(texts, 1)):
            break
        if texts > count and texts >= len(numeric) / 2 and (not _is_title(row) or len(numeric) == 1):
            candidates.append(index)
    return _best(sheet, candidates, numeric)


def _best(sheet: Sheet, candidates: list[int], numeric: list[int]) -> int | None:
    """The last candidate, unless it is a row of units or of spoilt data under a full row of names."""
    if len(candidates) > 1:
        above, last = (sheet.cells[index].tolist() for index in candidates[-2:])
        names = [last[k] for k in numeric]
        spoilt = any(map(is_number, names)) or (len(set(names)) == 1 < len(names))
        full = all(is_text(above[k]) for k in numeric[1:]) and not above[0].endswith(":")
        if full and (spoilt or _is_units(last, numeric)):
            return candidates[-2]
    return candidates[-1] if candidates else None


def _is_numbered_header(sheet: Sheet, index: int, numeric: list[int]) -> bool:
    """Whether numbers serve as names, as in "Year,101,205", "Region,2019,2020" or pandas' "0,1,2"."""
    row, below = sheet.cells[index].tolist(), sheet.cells[index + 1 : index + 50]
    values = [number(row[k], ".") for k in numeric if is_number(row[k])]
    if len(values) < max(2, len(numeric) - 2) or not all(value.is_integer() for value in values):
        return False
    if any(is_label_name(cell) for cell in row):
        return True
    counts_up = set(np.diff(values)) == {1} and (values[0] in (0, 1) or 1900 <= values[0] <= 2100)
    if not counts_up:
        return False
    if values[0] > 1 or any(is_number(cell) and not cell.isdecimal() for cell in below.ravel().tolist()):
        return True
    if len(values) > 2 or values[0] == 0:
        raise ValueError(f"Row {sheet.row_numbers[index]} may hold column names or data. {_HEADER_FLAGS}")
    return False


def _end_of_data(sheet: Sheet, start: int) -> int:
    """Where the notes under the table begin. A label whose values are missing is no note."""
    end = len(sheet)
    for index in range(len(sheet) - 1, max(start, len(sheet) - 50), -1):
        row = sheet.cells[index].tolist()
        first = next(filter(None, row))
        if any(map(is_number, row)) or is_date(first) or is_missing(first):
            break
        after_gap = sheet.row_numbers[index] > sheet.row_numbers[index - 1] + 1
        alone = sheet.delimiter is not None and sheet.lengths[index] == 1 < sheet.lengths[start]
        if after_gap or alone or _NOTE.match(first):
            end = index
    return end


def _check_headerless(sheet: Sheet, start: int) -> None:
    """A line above nameless columns may be the names of fewer columns, whose numbers were cut in two."""
    if start == 0 or sheet.delimiter not in (",", " "):
        return
    rows = sheet.cells[start : start + 50].tolist()
    whole = all(cell.isdecimal() for row in rows for cell in row[:-1] if cell)
    one_number = all(is_number(sheet.delimiter.join(filter(None, row))) for row in rows)
    if one_number or (
        whole and sheet.delimiter == "," and 1 < sheet.lengths[start - 1] < sheet.lengths[start]
    ):
        raise ValueError(
            f"Row {sheet.row_numbers[start]} has more cells than the row above it, so {sheet.delimiter!r} "
            "may be part of the numbers. Set --delimiter, or pass --no-header if the row above is a title."
        )


def _has_row_names(body: Sheet, length: int) -> bool:
    """R's write.table gives the first column, of row names, no heading."""
    # With commas, the surplus cell is more likely to come from a comma inside a number.
    if body.delimiter in (None, ",") or not (body.lengths == length + 1).all() or not body.cells[0, length]:
        return False
    first = body.cells[:50, 0].tolist()
    if first == [str(index + 1) for index in range(len(first))]:
        return True
    return all(map(is_text, first)) and is_number(body.cells[0, length])


def _check_lengths(body: Sheet, length: int, numeric: list[int]) -> None:
    """A delimiter inside a number shifts all the cells after it."""
    if body.delimiter is None:
        return
    surplus = (body.cells[:, length:] != "").any(1)
    if length - 1 not in numeric:
        for index in np.flatnonzero(body.lengths > length)[:1000]:
            surplus[index] |= is_number(body.cells[index, length - 1])
    if surplus.any():
        index = surplus.argmax()
        raise ValueError(
            f"Row {body.row_numbers[index]} has {body.lengths[index]} cells, but the table has {length} "
            f"columns. Put numbers and text that contain {body.delimiter!r} in quotes, "
            "or set --delimiter or --header."
        )


def unique_names(names: list[str] | None, width: int) -> list[str]:
    """A name for every column. Blank ones are numbered, and repeats become "loss (2)"."""
    seen: Counter[str] = Counter()
    result = []
    for index, name in enumerate(names or [""] * width):
        base = chosen = name or f"column_{index + 1}"
        while seen[chosen]:
            seen[base] += 1
            chosen = f"{base} ({seen[base]})"
        seen[chosen] += 1
        result.append(chosen)
    return result
