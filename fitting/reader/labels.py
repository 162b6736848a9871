"""Columns that label the rows: text, dates, years and row numbers."""

import re

import numpy as np

from fitting.reader.cells import is_date, is_missing, is_quantity

_YEAR = (
    r"years?|yr|fy|ay|uwy|(schaden|geschäfts|anfall|zeichnungs|kalender|berichts)?jahr"
    r"|ann[ée]e|anno|a[ñn]o|jaar|år|rok|год|年度?"
)
_DATE = r"dates?|\w*datum|fecha|timestamp|datetime|дата|日付|日期"
_PERIOD = r"day|week|month|quarter|qtr|period|time|tag|woche|monat|quartal|periode|mois|mes"
_UNITS = {
    "date": _DATE,
    "day": "day|tag",
    "week": "week|woche",
    "month": "month|monat|mois|mes",
    "quarter": "quarter|qtr|quartal",
    "year": _YEAR,
    "period": "periode?|season",
}
_COUNTER = (
    r"id|no|nr|n°|№|#|num|number|\w*nummer|index|idx|row|rownames?|obs|observation|scenario|zeile|rank"
    r"|policy|contract|key|ref|reference|serial|simulation|trial"
)
_CODE = r"id|code|zip|postcode|plz"


def name_words(name: str) -> list[str]:
    """The words of a name such as "AccidentYear" or "claim_no.", without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*", " ", name)
    return re.findall(r"[^\W_]+°?|[#№]", spaced.lower())


def _is(pattern: str, words: list[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def is_label_name(name: str) -> bool:
    """Whether the name alone rules out losses."""
    words = name_words(name)
    return len(words) == 1 and _is(f"{_YEAR}|{_DATE}|{_CODE}", words)


def time_unit(name: str) -> str | None:
    """The calendar unit, or "date", that a column's name speaks of."""
    words = name_words(name)
    return next((unit for unit, pattern in _UNITS.items() if _is(pattern, words[:1] + words[-1:])), None)


def text_kind(name: str, sample: list[str]) -> str | None:
    """What a column holds if it is not meant as numbers. A column in doubt counts as numbers with faults."""
    filled = [cell for cell in sample if not is_missing(cell)]
    if not filled:
        return "no values"
    if sum(map(is_date, filled)) > len(filled) / 2:
        return "dates"
    amounts = sum(map(is_quantity, filled))
    if amounts < len(filled) / 4 or (
        amounts < len(filled) and _is(f"{_CODE}|{_COUNTER}", name_words(name)[-1:])
    ):
        return "text"
    return None


def label_kind(name: str | None, column: np.ndarray) -> str | None:
    """What a column of numbers counts, if it holds no losses. `name` is `None` without a header.

    Whole or sorted numbers alone prove nothing: claims are often both.
    """
    words, values = name_words(name or ""), column[~np.isnan(column)]
    if not values.size:
        return None
    # "Loss per year" and "paid to date" are losses.
    last = [] if _is("per|pro|par|by|to|at|of", words[1:]) else words[-1:]
    if _is(_YEAR, last) and len(words) == 1:
        return "years"
    if len(words) == 1 and _is(f"{_DATE}|month|quarter|period|monat|quartal", last):
        return "dates"
    # A spreadsheet counts days from 1900; other programs write 20240131, or count seconds.
    if _is(_DATE, words) and "to" not in words and _are_day_counts(values, packed=True):
        return "dates"
    steps = np.diff(values)
    if (values != np.round(values)).any():
        even = len(values) > 2 and np.allclose(steps, steps[0], rtol=0.05, atol=0)
        return "dates" if even and _is(f"{_YEAR}|{_PERIOD}", last) else None

    low, high, distinct = values.min(), values.max(), len(np.unique(values)) == len(values)
    if low >= 1900 and high <= 2100 and len(values) > 2:
        return "years"
    if _is(_YEAR, words) and low >= 1000 and high <= 2200:
        return "years"
    if _is(_YEAR, last) and low >= 0 and high <= 99:
        return "years"
    monotone = bool((steps > 0).all() or (steps < 0).all())
    if _is(_PERIOD, last) and ((monotone and len(set(steps)) == 1) or (len(words) == 1 and last != ["time"])):
        return "dates"
    if _is(_CODE, last) or (distinct and (_is(_COUNTER, last) or name in ("", "Unnamed: 0"))):
        return "row numbers or codes"
    if len(values) < (5 if name else 3):
        return None
    if (monotone and np.mean(np.abs(steps) == 1) >= 0.8) or is_ranking(values):
        return "row numbers"
    return "dates" if _are_dates(values, steps, monotone) else None


def is_ranking(values: np.ndarray) -> bool:
    """Whether the values are 1, …, n or 0, …, n − 1 in any order."""
    return values.min() in (0, 1) and np.array_equal(np.sort(values), values.min() + np.arange(len(values)))


def _are_day_counts(values: np.ndarray, packed: bool = False) -> bool:
    return bool(values.min() >= 15_000 and (values.max() <= 75_000 or (packed and values.min() >= 190_001)))


def _are_dates(values: np.ndarray, steps: np.ndarray, monotone: bool) -> bool:
    """20240131, 202401, or a spreadsheet's count of days at calendar intervals."""
    for months, days in ((values // 100, values % 100), (values, np.ones(1))):
        years, month = np.divmod(months, 100)
        if all(
            low <= x.min() and x.max() <= high
            for x, low, high in [(years, 1900, 2100), (month, 1, 12), (days, 1, 31)]
        ):
            return True
    calendar = np.isin(np.abs(steps), [1, 2, 3, 7, 28, 29, 30, 31, 90, 91, 92, 365, 366])
    return bool(monotone and _are_day_counts(values) and calendar.mean() >= 0.8)
