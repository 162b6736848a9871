"""When each row happened, and the calendar unit in which that is told."""

import re
from dataclasses import dataclass, replace

import numpy as np

from fitting.reader import dates
from fitting.reader.labels import label_kind, time_unit
from fitting.reader.sheet import Sheet

_PER_YEAR = {"period": 1, "year": 1, "half-year": 2, "quarter": 4, "month": 12, "week": 52, "day": 365}
_OF_THE_LOSS = re.compile(r"loss|accident|occur|event|incident|schaden|ereignis|anfall", re.IGNORECASE)
_OF_OTHER_THINGS = re.compile(
    r"birth|\bdob\b|geburt|built|baujahr|construct|manufact|vehicle|model|\bdev|return",
    re.IGNORECASE,
)
_SPREADSHEET_1970 = 25_569


@dataclass(frozen=True)
class Times:
    """For each row, `steps` counts whole units, and `years` is their start: 2024.25 for April 2024.

    Both are NaN where a cell cannot be read. `doubt` is a sentence, if the dates can be read in two ways.
    """

    name: str
    unit: str
    per_year: float
    steps: np.ndarray
    years: np.ndarray
    doubt: str = ""

    def __getitem__(self, rows: np.ndarray) -> "Times":
        return replace(self, steps=self.steps[rows], years=self.years[rows])

    @property
    def is_regular(self) -> bool:
        """Whether most units follow one another, as they do but for holidays and lost records."""
        gaps = np.diff(np.unique(self.steps[~np.isnan(self.steps)]))
        return bool(len(gaps) and np.mean(gaps == 1) >= 0.8)


def counted(name: str, unit: str, steps: np.ndarray) -> Times:
    """Periods that are given by their numbers."""
    return Times(name, unit, _PER_YEAR[unit], steps, steps / _PER_YEAR[unit])


def row_times(
    body: Sheet, names: list[str], values: dict[int, np.ndarray], texts: dict[int, str], among: list[int]
) -> Times | None:
    """The times in the best of these columns: readable, named for the loss, and in the finest unit."""
    found, units = [], {time_unit(names[k]): k for k in among}
    for k in among:
        kind, unit = label_kind(names[k], values[k]) if k in values else texts[k], time_unit(names[k])
        if _OF_OTHER_THINGS.search(names[k]) or not (kind in ("years", "dates") or (kind == "text" and unit)):
            continue
        if kind == "years" and not unit and re.search(r"event|claim|(id|no)\W*$", names[k], re.IGNORECASE):
            continue
        cells = body.cells[:, k]
        times = _from_numbers(names[k], unit, kind, values[k]) if k in values else None
        if (times := times or _from_text(names[k], cells)).unit == "year":
            for parts in (["month", "day"], ["month"], ["quarter"], ["week"]):
                if all(part in units for part in parts):
                    letter = {"quarter": " q", "week": " w"}.get(parts[0], " ")
                    joined = np.char.mod("%.0f", times.steps).astype(cells.dtype)
                    for part in parts:
                        joined = joined + letter + np.strings.lstrip(body.cells[:, units[part]], "QqWw")
                    found.append(_from_text(names[k], joined))
        # Times of day, codes and months without a year date nothing, nor does the day of an export.
        if unit == "date" or np.isnan(times.steps).mean() < 0.5:
            found += [times] if unit == "year" or np.ptp(times.steps) != 0 else []

    def merit(times: Times) -> tuple[bool, bool, float]:
        named = _OF_THE_LOSS.search(times.name) or times.name.lower() == "date"
        return bool(np.isnan(times.steps).mean() < 0.2), bool(named), times.per_year

    return max(found, key=merit, default=None)


def _from_numbers(name: str, unit: str | None, kind: str | None, values: np.ndarray) -> Times | None:
    """Numbered periods, decimal years, or counts of days or seconds. 20240131 is left to be read as text."""
    low, high, is_whole = np.nanmin(values), np.nanmax(values), not (values % 1 > 0).any()
    # Text may say more, as in "2024*", and 2024.01 and 01.2024 are months.
    if (1900 < high < 2200 and np.isnan(values).any()) or (not is_whole and high < 13):
        return None
    if is_whole and high < 100_001 and (kind == "years" or unit == "year" or 1900 <= low <= high <= 2100):
        # Two digits wrap around, from 99 to 00.
        wraps = high == 99 and low == 0 and 50 not in values
        return counted(name, "year", np.where(wraps & (values < 50), values + 100, values))
    if 1900 < high < 2200 and not is_whole:
        return _from_days(name, np.round((values - 1970) * 365.2425) + 2) if max(values % 1) > 0.13 else None
    if high < 15_000:
        is_count = unit in _PER_YEAR and is_whole and len(np.unique(values)) == len(values)
        return counted(name, str(unit), values - 1) if is_count else _from_days(name, values * np.nan)
    if high <= 75_000:
        return _from_days(name, np.floor(values) - _SPREADSHEET_1970)
    return _from_days(name, values // (86_400 if high < 1e10 else 86_400_000)) if 1e8 < high < 1e13 else None


def _from_text(name: str, cells: np.ndarray) -> Times:
    def oddness(times: Times) -> tuple[float, bool, bool]:
        years = times.years[~np.isnan(times.years)]
        unsorted = (np.diff(years) > 0).any() and (np.diff(years) < 0).any()
        return np.ptp(years // 1) if len(years) else 0, times.unit == "day", bool(unsorted)

    best, *rivals = sorted((_from_days(name, days) for days in dates.readings(cells.tolist())), key=oddness)
    if rivals and oddness(rivals[0])[0] == oddness(best)[0] and best.unit != "year":
        row = np.argmax(np.abs(np.nan_to_num(best.years - rivals[0].years)))
        month = int(best.years[row] % 1 * 12 + 0.03) + 1
        doubt = f"Day and month could be swapped: {cells[row]} was taken for a date in month {month}."
        return replace(best, doubt=doubt)
    return best


def _from_days(name: str, days: np.ndarray) -> Times:
    """Days since 1970, in the coarsest unit that they keep to."""
    if (unknown := np.isnan(days)).all():
        return Times(name, "day", 365, days, days)
    blank = np.where(unknown, np.nan, 0.0)
    stamps = np.where(unknown, np.nanmin(days), days).astype(int).astype("M8[D]")
    distinct, months = np.unique(stamps), stamps.astype("M8[M]").astype(int) + 12 * 1970
    day = (distinct - distinct.astype("M8[M]")).astype(int)
    # The first and last business days of a month move a little.
    aligned = len(day) > 2 and (np.ptp(day) == 0 or day.max() < 6 or day.min() > 23)
    if len(np.unique(months)) == len(distinct) and (aligned or not day.any()):
        length = int(np.gcd(12, np.gcd.reduce(months - months[0])))
        unit = {12: "year", 6: "half-year", 3: "quarter"}.get(length, "month")
        return counted(name, unit, months // (12 // _PER_YEAR[unit]) + blank)
    year = stamps.astype("M8[Y]")
    years = 1970 + year.astype(int) + (stamps - year) / ((year + 1).astype("M8[D]") - year) + blank
    gaps = np.diff(distinct).astype(int)
    if len(gaps) > 2 and (gap := np.median(gaps)) > 1 and np.mean(gaps == gap) >= 0.8:
        steps = np.round((days - np.nanmin(days)) / gap)
        return Times(name, "week" if gap == 7 else "period", 365.25 / gap, steps, years)
    weekdays = np.isin(np.arange(7), (distinct.astype(int) + 3) % 7)
    if weekdays.sum() in (5, 6):
        steps = np.busday_count(distinct[0], stamps, weekmask=weekdays.tolist()) + blank
        if (business := Times(name, "day", 365.25 * weekdays.mean(), steps, years)).is_regular:
            return business
    return Times(name, "day", 365.25, days, years)
