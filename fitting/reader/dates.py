"""Which day a column's cells name. A month, a quarter or a year is given by its first day."""

import re
from datetime import date

import numpy as np

from fitting.reader.sheet import groups

_MONTHS = ("jan", "feb", "m[aä]r", "apr", "ma[yi]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")
_CLOCK = re.compile(r"(^|\s+|(?<=\d)[tT])\d\d?:\d\d.*")
_PACKED = re.compile(r"^(\d{4})(\d\d)(\d\d)?$")
_PART = re.compile(r"(?<![a-z])([qhw])(\d\d?)(?!\d)|\b(\d)([qh])")
_EPOCH = date(1970, 1, 1).toordinal()
_ORDERS = ("dmy", "mdy", "ymd", "fiscal")


def readings(cells: list[str]) -> list[np.ndarray]:
    """Each cell's days since 1970, or NaN, in each order of day, month and year that reads most cells."""
    spellings, places = groups([_CLOCK.sub("", cell) for cell in cells])
    found = [np.array([_day(cell.lower(), order) for cell in spellings])[places] for order in _ORDERS]
    fewest = min(np.isnan(days).sum() for days in found)
    return list({days.tobytes(): days for days in found if np.isnan(days).sum() == fewest}.values())


def _day(cell: str, order: str) -> float:
    try:
        return _date(_PACKED.sub(r"\1 \2 \3", cell), order).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def _date(cell: str, order: str) -> date:
    if part := _PART.search(cell):
        kind, count = part[1] or part[4], int(part[2] or part[3])
        (year,) = re.findall(r"\d+", cell.replace(part[0], " "))
        if kind == "w":
            return date.fromisocalendar(_year(year), count, 4)
        return date(_year(year), (count - 1) * (3 if kind == "q" else 6) + 1, 1)
    numbers = re.findall(r"\d+", cell)
    if order == "fiscal":
        year, following = numbers
        if (int(following) - int(year)) % 100 != 1:
            raise ValueError(cell)
        return date(_year(year), 1, 1)
    named = [str(k) for k, name in enumerate(_MONTHS, 1) if re.search(f"(?<![a-z]){name}", cell)]
    fields = "ymd" if numbers and len(numbers[0]) == 4 else order
    given = "ymd"[: len(numbers) + len(named)]
    fields = "".join(field for field in fields if field in given and not (named and field == "m"))
    parts = dict(zip(fields, numbers, strict=True))
    return date(
        _year(parts.get("y", "")), int(named[0] if named else parts.get("m", 1)), int(parts.get("d", 1))
    )


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    latest = date.today().year + 1
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100
