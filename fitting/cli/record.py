"""What the rows of a table mean: events or periods, losses or gains, and at which year's level."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fitting.cli.options import load_reading
from fitting.estimators.frequency import CountTrend, count_trend, fit_frequency, span_of
from fitting.estimators.trend import CLEAR, Trend, clear_trend
from fitting.reader import addends
from fitting.reader.sheet import check_size, describe_rows, listing, notice
from fitting.reader.table import Reading
from fitting.reader.times import Times
from pujax import Table, margins
from pujax.core.tables import varying_table
from pujax.margins import Margin

_NO_YEARS = "--per year needs a column of dates or years. If each row is a year, leave it out."


@dataclass(frozen=True)
class Record:
    """Losses that are ready to be fitted, and how a figure follows from them.

    table: the losses at the next period's level, with a row for each period or event.
    per: "year" or "row", as --per names it.
    period: what the figure is per, in one word; "row" if that is unknown.
    frequency: the number of rows in the next year, if rows are to be summed to years.
    frequency_error: the standard error of the log of its mean.
    years: with a frequency, the totals of the whole years on record, at the next year's level.
    growth: each column's growth per period, or per year for events; empty without a trend.
    frequency_growth: the yearly growth of the number of events.
    level_error: the standard error that an estimated slope adds to the log of the level.
    remarks: all this in sentences.
    """

    table: Table
    per: str
    period: str
    frequency: Margin | None = None
    frequency_error: float = 0.0
    years: np.ndarray | None = None
    growth: dict[str, float] = field(default_factory=dict)
    frequency_growth: float | None = None
    level_error: float = 0.0
    remarks: tuple[str, ...] = ()


def load_record(
    source: str | None, *, per: str | None, trend: str | float | None, sign: str | None, **table_flags: Any
) -> Record:
    """The record that TABLE or --example and the flags describe. What the table leaves open is an error."""
    reading = _dated(load_reading(source, **table_flags), per, table_flags["drop_missing"])
    table, times = reading.table, reading.times
    if not table_flags["columns"] and len(table.columns) > 1:
        order = slice(None) if times is None else np.argsort(times.steps[reading.kept], kind="stable")
        in_order = Table(table.values[order], table.columns)
        addends.check(in_order, reading.percentages, is_long=bool(reading.long_heading))
    if sign is None:
        addends.check_sign(table, reading.long_heading)
    remarks = [times.doubt] if times and times.doubt else []
    if sign == "gains":
        reading = replace(reading, table=Table(0.0 - table.values, table.columns))
        remarks.append("Positive amounts were taken as gains, so a loss is an amount with its sign reversed.")

    if times is None:
        record = _undated(reading, per, trend)
    elif (split := _is_split(reading, times, per)) and per == "row":
        record = _periods(reading, times, per, trend, "row")
    else:
        if split:
            reading, times = _added_up(reading, times)
            remarks.append(f"The file's rows for the same {times.unit} were added up.")
        if _are_periods(reading, times):
            record = _periods(reading, times, per, trend, times.unit)
        else:
            record = _events(reading, times, per or "year", trend)
    return _with(record, *remarks)


def _with(record: Record, *remarks: str, **changes: Any) -> Record:
    return replace(record, remarks=record.remarks + remarks, **changes)


def _varying(table: Table) -> Table:
    varying_table(table, "The table", min_rows=3, gaps=True)
    return table


def _dated(reading: Reading, per: str | None, drop: bool) -> Reading:
    """The reading with a time for each of its rows, or for none."""
    if reading.times is None:
        return reading
    known, kept = ~np.isnan(reading.times.steps), reading.kept
    if not known[kept].all():
        rows = describe_rows(reading.row_numbers[kept & ~known])
        if per == "row":
            return replace(reading, times=None)
        if not drop or known.mean() < 0.5:
            raise ValueError(
                f"Column {reading.times.name!r} has no readable date in {rows}. Write dates as 2024-01-31, "
                "drop a few such rows with --drop-missing, or pass --per row to do without dates."
            )
        notice(f"Dropped {rows} with no readable date.")
    if per != "year" and _has_stray_dates(reading.times.years[known]):
        if per == "row":
            return replace(reading, times=None)
        raise ValueError(
            f"A long gap cuts off one end of the record{_dates(reading.times[known])}. "
            "Correct or delete the rows with stray dates, or pass --per year if the gap had no loss, or "
            "--per row to do without dates."
        )
    table = Table(reading.table.values[known[kept]], reading.table.columns)
    return replace(reading, table=table, kept=kept[known], times=reading.times[known])


def _has_stray_dates(years: np.ndarray) -> bool:
    """A mistyped year would dilute the losses with quiet years. Chance or seasons must not explain it."""
    gaps = np.diff(np.sort(years))
    if gaps.max(initial=0) <= 1:
        return False
    share, beyond = gaps.max() / gaps.sum(), min(gaps.argmax() + 1, len(gaps) - gaps.argmax())
    chance = len(gaps) * (1 - share) ** (len(gaps) - 1)
    return bool(
        (share > 0.5 and gaps.max() > 3 and chance < 1e-3)
        or (beyond <= len(years) / 100 + 1 and chance < 1e-6)
    )


def _is_split(reading: Reading, times: Times, per: str | None) -> bool:
    """Whether the rows that share a time are parts of one period or event. The user must choose then."""
    repeats = len(times.steps) - len(np.unique(times.steps))
    # Events that are frequent enough to fill every period would often share one.
    split = bool(reading.panel) or (times.is_regular and 0 < repeats <= 0.1 * len(times.steps))
    if split and per is None:
        rows = (
            f"rows by {times.unit} and {reading.panel!r}" if reading.panel else f"the same {times.unit} twice"
        )
        raise ValueError(
            f"The table has {rows}. --per year adds up such rows for a yearly figure, and --per row gives "
            f"the figure of one row. {reading.long_advice}".strip()
        )
    return split


def _added_up(reading: Reading, times: Times) -> tuple[Reading, Times]:
    """A row for each time. It is unknown as a whole if one of its parts was dropped."""
    _, firsts, places = np.unique(times.steps, return_index=True, return_inverse=True)
    sums = np.zeros((len(firsts), len(reading.table.columns)))
    np.add.at(sums, places[reading.kept], reading.table.values)
    kept = np.bincount(places, ~reading.kept) == 0
    return replace(reading, table=Table(sums[kept], reading.table.columns), kept=kept), times[firsts]


def _are_periods(reading: Reading, times: Times) -> bool:
    may_have_gaps = times.unit == "year" or (reading.by_period and times.unit != "day")
    return len(np.unique(times.steps)) == len(times.steps) and (times.is_regular or may_have_gaps)


def _undated(reading: Reading, per: str | None, trend: str | float | None) -> Record:
    if reading.long_advice and per is None:
        raise ValueError(f"{reading.long_advice} --per row takes each row as it is.")
    if per == "year":
        raise ValueError(_NO_YEARS)
    said = "No dates were read, so each figure is for one row, whatever period or event that is."
    record = Record(_varying(reading.table), "row", "row", remarks=(said,))
    if not isinstance(trend, float):
        return record
    ages = np.arange(len(reading.kept), 0, -1)[reading.kept]
    record = _with(record, "For the trend, the rows were taken as consecutive periods, the oldest first.")
    return _levelled(record, ages, _trend(trend, record.table, ages), "row")


def _periods(reading: Reading, times: Times, per: str | None, trend: str | float | None, row: str) -> Record:
    """The record of rows that are each a `row`: the unit of `times`, or "row" for a part of one."""
    known, unit, values = np.unique(times.steps), times.unit, reading.table.values
    steps, years, gaps = times.steps[reading.kept], times.years[reading.kept], np.diff(known)
    check_size(int(np.ptp(known)), values.shape[1])
    absent, remarks = np.setdiff1d(np.arange(known[0], known[-1]), known), []
    if len(absent) and row not in ("day", "row"):
        # A list of the years that had a loss has many gaps of any length, and no row of zeros.
        is_list = np.sum(gaps > 1) > 2 and len(absent) > 0.2 * len(known) and np.ptp(gaps) > 0
        if reading.by_period or (is_list and per != "row" and values.any(1).all() and not (values < 0).any()):
            years = np.r_[years, years[0] + (absent - steps[0]) / times.per_year]
            values, steps = np.r_[values, np.zeros((len(absent), values.shape[1]))], np.r_[steps, absent]
            other = "" if reading.by_period else " If they are unknown instead, pass --per row."
            remarks = [f"The file has no row for {len(absent):,} of them, which count as no loss.{other}"]
        else:
            remarks = [
                f"The file lacks {len(absent):,} more, left out as unknown. Add rows of 0 for quiet ones."
            ]
    each = f"a part of one {unit}" if row == "row" else f"one {unit}"
    said = f"Each row is {each}: {len(steps):,} of them{_dates(times)}."
    table = _varying(Table(values, reading.table.columns))
    record = Record(table, per or "row", "row" if row == "period" else row, remarks=(said, *remarks))

    if per != "year" or unit == "year":
        if isinstance(trend, float) and math.log1p(trend) * times.per_year > math.log(2):
            raise ValueError(
                f"--trend is the growth per {unit} here, and would more than double losses in a year. "
                f"{_percent(trend)} a year is --trend {math.expm1(math.log1p(trend) / times.per_year):.3g}."
            )
        ages = known[-1] + 1 - steps
        return _levelled(record, ages, _trend(trend, table, ages), unit)
    if times.per_year == 1:
        raise ValueError(_NO_YEARS)
    ages = (known[-1] + 0.5 - steps) / times.per_year + 0.5
    record = _levelled(record, ages, _trend(trend, table, ages), "year")
    # Short gaps between days are holidays, or days without a loss.
    count = round(times.per_year / (gaps[gaps <= 4].mean() if unit == "day" else 1))
    _, places, sizes = np.unique(np.floor(years + 1e-9), return_inverse=True, return_counts=True)
    totals = np.bincount(places, np.nansum(record.table.values, axis=1))[sizes >= 0.95 * count]
    said = f"A year is the sum of {count} independent {unit}s, with no seasons and no runs of bad ones."
    said += " Days without a row count as no loss." * (unit == "day" and len(absent) > 0)
    return _with(record, said, period="year", frequency=margins.Empirical([count]), years=totals)


def _events(reading: Reading, times: Times, per: str, trend: str | float | None) -> Record:
    # An event whose amount was dropped has still happened.
    table, dates, dated = _varying(reading.table), times.years, times.years[reading.kept]
    span, totals = span_of(dates, 1 / times.per_year), np.nansum(table.values, axis=1)
    ages, counts = span.end + 0.5 - dated - 0.5 / times.per_year, span.sums(dates)
    said = f"Each row is one event: {len(dates):,} of them{_dates(times)}"
    record = Record(
        table, per, "event", remarks=(f"{said}, taken as {round(span.exposures.sum(), 1):,g} years' worth.",)
    )

    # A year's events may be large together, so a long record is tested year by year.
    places = np.unique(dated // 1, return_inverse=True)[1]
    yearly = (np.bincount(places, ages) / np.bincount(places))[places]
    sizes, numbers = _trend(trend, table, yearly if places.max() >= 7 else ages), count_trend(counts, span)
    direction = sizes.slopes @ np.nansum(table.values, axis=0)
    if sizes.level_error and direction * numbers.slope < 0 and numbers.p_value < 0.1:
        # A falling threshold brings more events and smaller ones, yet leaves the large ones as they were.
        large = count_trend(span.sums(dated[totals >= np.quantile(totals, 0.8)]), span)
        if large.p_value > 0.05 or large.slope * direction < 0:
            sizes, numbers = Trend(0 * sizes.slopes), large
            record = _with(
                record, "The number of small events drifts, so only large ones could show a trend."
            )
    record = _levelled(record, ages, sizes, "year")
    if per == "row":
        return _with(record, "Each figure is for one event, and not for a year.")

    levelled = np.nansum(record.table.values, axis=1)
    if isinstance(trend, float) and (totals > 0).all():
        # Growth lifts events over a fixed threshold. Only those that any year would have recorded count.
        numbers = count_trend(span.sums(dated[levelled >= totals.min() * (levelled / totals).max()]), span)
    if trend == "none" or numbers.p_value > CLEAR / 2:
        numbers = CountTrend()
    law, mean, error = fit_frequency(counts, span, numbers)
    growth = math.expm1(numbers.slope) or None
    name = "Poisson" if isinstance(law, margins.Poisson) else "negative binomial"
    said = f"A year has {mean:,.{0 if mean >= 100 else 2}f} events on average, with a {name} law."
    if growth:
        said += f" That is next year's number, after a clear trend of {_percent(growth)} a year."
    if span.exposures.sum() < 2:
        said += " The record is too short to show how much years differ."
    if quiet := int(np.sum((counts == 0) & (span.exposures > 0.999))):
        said += f" {quiet:,} of the years had no event, and count as quiet."
    years = span.sums(dated, levelled) * np.exp(numbers.slope * (span.end - span.years))
    record = _with(record, said, period="year", frequency=law, frequency_error=error)
    whole = (span.exposures > 0.999) & (span.years > dates.min() - 1) & (span.years <= dates.max())
    return replace(record, years=years[whole], frequency_growth=growth)


def _trend(trend: str | float | None, table: Table, ages: np.ndarray) -> Trend:
    if trend is None or trend == "auto":
        return clear_trend(ages, table.values)
    return Trend(np.full(len(table.columns), 0.0 if trend == "none" else math.log1p(float(trend))))


def _levelled(record: Record, ages: np.ndarray, trend: Trend, unit: str) -> Record:
    """The record with each row grown by the trend over its age."""
    if not trend.slopes.any():
        return record
    if np.abs(trend.slopes).max() * ages.max() > 30:
        raise ValueError(
            f"The trend compounds beyond all bounds in {ages.max():,.0f} {unit}s. Check --trend."
        )
    growth = dict(zip(record.table.columns, np.expm1(trend.slopes).tolist(), strict=True))
    rates = listing(f"{_percent(rate)} a {unit} in {name}" for name, rate in growth.items() if rate)
    rates = rates if np.ptp(trend.slopes) else f"{_percent(math.expm1(trend.slopes[0]))} a {unit}"
    said = f"Past losses were brought to the next {unit}'s level by a trend of {rates}"
    said += (
        ", which the record shows clearly; --trend none leaves them." if trend.level_error else ", as given."
    )
    table = Table(record.table.values * np.exp(np.outer(ages, trend.slopes)), record.table.columns)
    return _with(record, said, table=table, growth=growth, level_error=trend.level_error)


def _percent(rate: float) -> str:
    return f"{100 * rate:.{1 if abs(rate) >= 0.01 else 3}f} %"


def _dates(times: Times) -> str:
    first, last = int(times.years.min()), int(times.years.max())
    return f" from {first} to {last}" * (last > 1000) + f" (by {times.name!r})"
