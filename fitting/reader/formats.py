"""A row under the names that gives each column's type or width."""

import re

import numpy as np

from fitting.reader.cells import is_number
from fitting.reader.sheet import Sheet, notice, quoted

# Widths as in RDB files, the formats of C and Fortran, and the types of databases and data frames.
_TEXT = re.compile(
    r"\d*s|%-?\d*s|a\d+|str(ing)?\d*|text|n?(var)?char(acter)?2?( ?\(\d+\))?|chr|fct|factor|category|object",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"\d*n|%[-\d.]*l?[defgi]|[fegd]\d+\.\d+|[fi](32|64)|(u|big|small)?int(eger)?\d*|float\d*|double|dbl|real"
    r"|(num(eric|ber)?|decimal)( ?\([\d, ]+\))?|currency|money|#[#,.0]*0",
    re.IGNORECASE,
)
_OTHER = re.compile(
    r"\d*d|i\d+|date(time)?(64)?(\[\w+\])?|time(stamp)?|dttm|bool(ean)?|lgl|[ymd]{2,4}([-/.][ymd]{2,4}){0,2}",
    re.IGNORECASE,
)


def without_format_row(sheet: Sheet, header: int | bool | None) -> tuple[Sheet, list[int]]:
    """The other rows, and the columns that the format row tells apart from numbers."""
    for index in range(1, min(len(sheet) - 1, 200)):
        row = [cell.strip("<>") for cell in sheet.cells[index].tolist()]
        filled = [k for k, cell in enumerate(row) if any(p.fullmatch(cell) for p in (_TEXT, _NUMBER, _OTHER))]
        if len(filled) < 0.75 * sum(map(bool, row)) or any(map(is_number, row)):
            continue
        texts, numbers = ([k for k in filled if p.fullmatch(row[k])] for p in (_TEXT, _NUMBER))
        above = sheet.cells[index - 1, filled].tolist()
        named = len(filled) > 1 and all(above[1:]) and not any(map(is_number, above))
        # A1 and A2 are more likely names than formats.
        clear = numbers or any(not re.fullmatch(r"[aA]\d+", row[k]) for k in texts)
        if named and clear and (header is True or header != sheet.row_numbers[index]):
            notice(f"Left out row {sheet.row_numbers[index]} as formats ({quoted(row[filled[0]])}).")
            return sheet[np.arange(len(sheet)) != index], texts if numbers else []
    return sheet, []
