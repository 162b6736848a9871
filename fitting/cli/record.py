"""What the rows of a table mean: events or periods, losses or gains, and at which year's level."""

import math
import shlex
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fitting.cli.options import load_reading
from fitting.estimators.frequency import count_trend, fit_frequency, span_of
from fitting.estimators.trend import CLEAR, Trend, clear_trend
from fitting.reader import addends
from fitting.reader.doubts import doubtful_columns
from fitting.reader.sheet import check_size, describe_rows, listing
from fitting.reader.table import Reading
from fitting.reader.times import Times
from pujax import Table, margins
from pujax.core.display import printable
from pujax.core.tables import varying_table
from pujax.margins import Margin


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
    """The record that TABLE or --example and the flags describe. A doubt that a flag would settle is an error."""
    reading = load_reading(source, **table_flags)
    times = _known_times(reading, per)
    if not table_flags["columns"]:
        _check_addends(reading, times)
    table, remarks = reading.table, []
    if sign is None and (reason := addends.sign_of_gains(table, reading.long_heading)):
        raise ValueError(
            f"The table may hold gains: {reason}. Pass --sign gains if positive amounts are gains, "
            "or --sign losses if they are losses."
        )
    if sign == "gains":
        table = Table(0.0 - table.values, table.columns)
        remarks.append("Positive amounts were taken as gains, so a loss is an amount with its sign reversed.")
    if times is not None and times.doubt:
        remarks.append(times.doubt)

    if times is not None and _are_events(reading, times, per):
        record = _events(table, times, reading.kept, per or "year", trend)
    elif reading.long_advice and per is None:
        raise ValueError(f"{reading.long_advice} --per row takes each row as it is.")
    elif times is not None:
        record = _periods(table, times, reading, per, trend)
    elif per == "year":
        raise ValueError("--per year needs a column of dates or years. If each row is a year, leave it out.")
    else:
        said = "The rows have no dates, so each figure is for one row, whatever period or event that is."
        record = Record(table, "row", "row", remarks=(said,))
        if isinstance(trend, float):
            said = "For the trend, the rows were taken as consecutive periods, the oldest first."
            ages = np.arange(len(reading.kept), 0, -1)[reading.kept]
            record = _levelled(_with(record, said), ages, _trend(trend, table, ages), "row")
    varying_table(
        table if len(table) == len(record.table) else record.table, "The table", min_rows=3, gaps=True
    )
    return _with(record, *remarks)


def _with(record: Record, *remarks: str, **changes: Any) -> Record:
    return replace(record, remarks=record.remarks + remarks, **changes)


def _known_times(reading: Reading, per: str | None) -> Times | None:
    if reading.times is None or not (unread := np.isnan(reading.times.steps) & reading.kept).any():
        return reading.times
    if per == "row":
        return None
    raise ValueError(
        f"The date in column {reading.times.column + 1} cannot be read in "
        f"{describe_rows(reading.row_numbers[unread])}. Write it as 2024-01-31, "
        "or pass --per row for the figures of one row, without dates."
    )


def _check_addends(reading: Reading, times: Times | None) -> None:
    """Columns that may not belong in the total must have been asked for."""
    table = reading.table
    if len(table.columns) < 2:
        return
    doubts = [] if reading.long_heading else list(doubtful_columns(table))
    doubts += [name for name in reading.percentages if name not in doubts]
    losses = [k for k, name in enumerate(table.columns) if name not in doubts]
    names = tuple(table.columns[k] for k in losses)
    order = slice(None) if times is None else np.argsort(times.steps[reading.kept], kind="stable")
    if len(names) > 1 and (pair := addends.twins(Table(table.values[order][:, losses], names))):
        raise ValueError(
            f"{pair[0]!r} and {pair[1]!r} seem to measure the same loss, which the total would count twice. "
            "Name the losses with --columns, and among them only one of the two, unless they are separate."
        )
    if doubts:
        example = f", as in --columns {shlex.quote(','.join(names))}" if 0 < len(names) <= 20 else ""
        raise ValueError(
            f"{listing(map(repr, doubts))} may not hold losses{' but percentages' * (doubts == reading.percentages)}, "
            f"and would be added to the total. Name the losses with --columns{printable(example)}."
        )


def _are_events(reading: Reading, times: Times, per: str | None) -> bool:
    """Whether the rows come at random times. Periods that are split over several rows need --per."""
    steps = times.steps[~np.isnan(times.steps)]
    repeats = len(steps) - len(np.unique(steps))
    if not repeats:
        return not (times.is_regular or times.unit == "year" or (reading.by_period and times.unit != "day"))
    # Events that are frequent enough to fill every period often share one.
    if not (reading.panel or (times.is_regular and repeats <= 0.1 * len(steps))):
        return True
    if per is None:
        rows = (
            f"a row for each {times.unit} and {reading.panel!r}" if reading.panel else f"a {times.unit} twice"
        )
        raise ValueError(
            f"The table has {rows}. --per year adds up such rows for a yearly figure, and --per row gives "
            f"the figure of one row. {reading.long_advice}".strip()
        )
    return False


def _periods(
    table: Table, times: Times, reading: Reading, per: str | None, trend: str | float | None
) -> Record:
    unit, known = times.unit, np.unique(times.steps[~np.isnan(times.steps)])
    # Dropping a row makes its period unknown, and not quiet.
    dropped, times = times.steps[~reading.kept], times[reading.kept]
    values, steps, years = table.values, times.steps, times.years
    remarks = [f"Each row is one {unit}: {len(known):,} of them, {_dates(years)}."]
    if len(known) < len(steps) and per == "row":
        remarks, unit = [f"Each figure is for one row, of which a {unit} has several."], "row"
    elif len(np.unique(steps)) < len(steps):
        steps, first, places = np.unique(steps, return_index=True, return_inverse=True)
        sums = np.column_stack([np.bincount(places, column) for column in values.T])
        values, steps, years = (x[~np.isin(steps, dropped)] for x in (sums, steps, years[first]))
        remarks = [f"The rows of each {unit} were added up: {len(steps):,} {unit}s, {_dates(years)}."]

    check_size(int(np.ptp(known)), len(table.columns))
    absent, gaps = np.setdiff1d(np.arange(known[0], known[-1]), known), np.diff(known)
    if len(absent) and unit not in ("day", "row"):
        # A list of the years that had a loss has many gaps of any length, and no row of zeros.
        is_list = np.sum(gaps > 1) > 2 and len(absent) > 0.2 * len(known) and np.ptp(gaps) > 0
        is_list &= per != "row" and values.any(1).all() and not (values < 0).any()
        if reading.by_period or is_list:
            years = np.r_[years, years[0] + (absent - steps[0]) / times.per_year]
            values, steps = np.r_[values, np.zeros((len(absent), values.shape[1]))], np.r_[steps, absent]
            other = "" if reading.by_period else " If they are unknown instead, pass --per row."
            remarks[0] = f"Each row is one {unit}: {len(steps):,} of them, {_dates(years)}."
            remarks.append(f"The {len(absent):,} without a row in the file count as having no loss.{other}")
        else:
            remarks.append(
                f"{len(absent):,} more have no row, and were left out as unknown. "
                "If they had no loss, give them rows of 0."
            )

    record = Record(Table(values, table.columns), per or "row", unit, remarks=tuple(remarks))
    if per != "year" or unit == "year":
        ages, per_year = known[-1] + 1 - steps, times.per_year
        if isinstance(trend, float) and math.log1p(trend) * per_year > math.log(2):
            raise ValueError(
                f"--trend is the growth per {times.unit} here, and would more than double losses in a year. "
                f"{_percent(trend)} a year is --trend {100 * math.expm1(math.log1p(trend) / per_year):.3g}%."
            )
        return _levelled(record, ages, _trend(trend, record.table, ages), times.unit)
    ages = (known[-1] + 0.5 - steps) / times.per_year + 0.5
    record = _levelled(record, ages, _trend(trend, record.table, ages), "year")
    # Holidays are short gaps among business days.
    count = round(times.per_year / (gaps[gaps <= 4].mean() if unit == "day" and times.per_year < 365 else 1))
    _, places, sizes = np.unique(np.floor(years + 1e-9), return_inverse=True, return_counts=True)
    totals = np.bincount(places, np.nansum(record.table.values, axis=1))[sizes >= 0.97 * count]
    said = f"A year is the sum of {count} independent {unit}s, with no seasons and no runs of bad ones."
    return _with(record, said, period="year", frequency=margins.Empirical([count]), years=totals)


def _events(table: Table, times: Times, kept: np.ndarray, per: str, trend: str | float | None) -> Record:
    # An event whose amount was dropped has still happened.
    dates, dated, width = times.years[~np.isnan(times.years)], times.years[kept], 1 / times.per_year
    varying_table(table, "The table", min_rows=3, gaps=True)
    if per == "year" and len(dates) >= 20 and np.diff(np.sort(dates)).max() > max(3, np.ptp(dates) / 2):
        raise ValueError(
            f"The events are {_dates(dates)}, but one gap without any takes up most of that time. "
            "Correct or delete the rows with stray dates, or pass --per row for the figures of one event."
        )
    span, totals = span_of(dates, width), np.nansum(table.values, axis=1)
    ages, counts = span.end + 0.5 - dated - width / 2, span.sums(dates)
    remarks = [
        f"Each row is one event: {len(dates):,} of them in {span.exposures.sum():.3g} years, {_dates(dates)}."
    ]

    sizes, (slope, error, p_value) = _trend(trend, table, ages), count_trend(counts, span)
    direction = np.sign(sizes.slopes @ np.nansum(np.abs(table.values), axis=0))
    if sizes.level_error and direction * slope < 0 and p_value < 0.1:
        # A falling threshold brings more events and smaller ones, yet leaves the large ones as they were.
        large, _, chance = count_trend(span.sums(dated[totals >= np.quantile(totals, 0.8)]), span)
        if chance > 0.05 or large * direction < 0:
            sizes, direction = Trend(0 * sizes.slopes), 0
            slope, error, p_value = count_trend(span.sums(dated[totals >= np.quantile(totals, 0.8)]), span)
            remarks.append(
                "Small events were recorded unevenly over time, so the trend is that of the large ones."
            )
    record = _levelled(Record(table, per, "event", remarks=tuple(remarks)), ages, sizes, "year")
    if per == "row":
        return _with(record, "Each figure is for one event, and not for a year.")

    levelled = np.nansum(record.table.values, axis=1)
    if direction > 0 and (totals > 0).all():
        # Growth lifts events over a fixed threshold. Only those that any year would have recorded count.
        visible = levelled >= totals.min() * (levelled / totals).max()
        slope, error, p_value = count_trend(span.sums(dated[visible]), span)
    if trend == "none" or p_value > CLEAR / 2:
        slope, error = 0.0, 0.0
    law, mean, error = fit_frequency(counts, span, slope, error)
    name = "a Poisson" if isinstance(law, margins.Poisson) else "a negative binomial"
    said = f"A year has {mean:,.{0 if mean >= 100 else 2}f} events on average, with {name} law."
    if slope:
        said += f" That is next year's number, after a clear trend of {_percent(math.expm1(slope))} a year."
    if span.exposures.sum() < 2:
        said += " The record is too short to show how much years differ."
    years = (span.sums(dated, levelled) * np.exp(slope * (span.end - span.years)))[span.exposures > 0.999]
    growth = math.expm1(slope) if slope else None
    return _with(
        record,
        said,
        period="year",
        frequency=law,
        frequency_error=error,
        years=years,
        frequency_growth=growth,
    )


def _trend(trend: str | float | None, table: Table, ages: np.ndarray) -> Trend:
    if trend in (None, "auto"):
        return clear_trend(-ages, table.values, 0.0)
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


def _dates(years: np.ndarray) -> str:
    first, last = int(years.min()), int(years.max())
    return f"in year {first}" if first == last else f"from {'year ' * (first < 1000)}{first} to {last}"
