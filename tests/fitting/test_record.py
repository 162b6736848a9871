"""What the rows of a table are taken for: events or periods, with a trend or none, losses or gains."""

import click
import numpy as np
import pytest

from fitting.cli import options
from fitting.cli.record import load_record
from fitting.estimators.trend import clear_trend
from pujax import margins

# It writes all these tables.
pd = pytest.importorskip("pandas")

LONG = "--long Date,Peril,Loss"


@click.command()
@click.argument("source", required=False)
@options.table_flags
@options.record_flags
def command(source, **flags):
    return load_record(source, **flags)


@pytest.fixture
def load(tmp_path):
    def run(frame, flags=""):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return command([str(tmp_path / "table.csv"), *flags.split()], standalone_mode=False)

    return run


def losses(n, growth=0.0, spread=0.5, seed=0, **labels):
    x = np.random.default_rng(seed).lognormal(3, spread, (n, 2)) * (1 + np.array(growth)) ** np.c_[:n]
    return pd.DataFrame(labels | {"Fire": x[:, 0].round(3), "Storm": x[:, 1].round(3)})


def events(counts, seed=0, season=(0, 365), inflation=0.0):
    years = np.repeat(np.arange(len(counts)), counts)
    days = pd.to_timedelta(np.random.default_rng(seed).integers(*season, len(years)), "D")
    frame = losses(len(years), seed=seed, Date=pd.to_datetime((2001 + years).astype(str)) + days)
    frame[["Fire", "Storm"]] *= (1 + inflation) ** years[:, None]
    return frame.sort_values("Date", ignore_index=True)


def melted(frame):
    return frame.melt(list(frame.columns[:-2]), var_name="Peril", value_name="Loss")


def mean(law):
    return float(law.mu if isinstance(law, margins.Poisson) else law.n * (1 - law.p) / law.p)


EVENTS = events([38, 44, 41, 35, 42])
TOTALS = EVENTS.groupby(EVENTS.Date.dt.year)[["Fire", "Storm"]].sum().sum(axis=1)
YEARS = np.arange(1991, 2021)


def assert_events(record):
    assert (record.per, record.period, len(record.table)) == ("year", "year", 200)
    assert isinstance(record.frequency, margins.Poisson)
    assert mean(record.frequency) == pytest.approx(40)
    assert record.frequency_error == pytest.approx(200**-0.5)
    np.testing.assert_allclose(record.years, TOTALS)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y-%m-%dT10:30:00Z", "%d.%m.%Y", "%m/%d/%Y 9:15 AM", "%d/%m/%y", "%y-%m-%d", "%Y%m%d"),
        *("%d-%b-%y", "%B %d, %Y", "%a %d %b %Y", "%Y-%m", "%b %Y", "%Y%m", "%Y"),
    ],
)
def test_dated_events_in_any_spelling_and_order(load, spelling):
    assert_events(load(EVENTS.assign(Date=EVENTS.Date.dt.strftime(spelling)).sample(frac=1, random_state=0)))


def test_events_in_other_layouts(load, tmp_path):
    when = EVENTS.Date.dt
    assert_events(load(EVENTS.assign(Date=(EVENTS.Date - pd.Timestamp("1899-12-30")).dt.days)))
    assert_events(load(EVENTS.assign(Year=when.year, Month=when.month, Day=when.day).drop(columns="Date")))
    assert_events(load(EVENTS.assign(**{"Year built": 1900 + EVENTS.index % 90}), "--columns Storm,Fire"))
    assert_events(load(melted(EVENTS), LONG))
    assert_events(load(melted(EVENTS.reset_index(names="Id")), "--long Id,Peril,Loss"))
    pytest.importorskip("openpyxl")
    EVENTS.to_excel(tmp_path / "events.xlsx", index=False)
    assert_events(command([str(tmp_path / "events.xlsx")], standalone_mode=False))


def test_one_event(load):
    record = load(EVENTS, "--per row")
    assert (record.per, record.period, record.frequency) == ("row", "event", None)


def test_an_event_without_an_amount_still_counts(load):
    record = load(EVENTS.assign(Fire=EVENTS.Fire.mask(EVENTS.index % 10 == 5)), "--drop-missing")
    assert (len(record.table), mean(record.frequency)) == (180, pytest.approx(40))


def test_faulty_dates(load):
    frame = EVENTS.assign(Date=EVENTS.Date.astype(str).mask(EVENTS.index == 7, "2001-02-30"))
    with pytest.raises(ValueError, match="'Date' has no readable date in row 9"):
        load(frame)
    assert len(load(frame, "--drop-missing").table) == 199
    assert load(frame, "--per row").period == "row"
    with pytest.raises(ValueError, match="stray dates"):
        load(frame.replace("2001-02-30", "1900-01-01"))
    with pytest.raises(ValueError, match="stray dates"):
        load(melted(losses(31, Date=[*YEARS, 2099])), LONG)


def test_one_stray_year_among_many_events(load):
    frame = events([100] * 6 + [0, 0, 1])
    with pytest.raises(ValueError, match="stray dates"):
        load(frame)
    assert "2 of the years had no event" in " ".join(load(frame, "--per year").remarks)


def test_days_without_a_row_count_as_no_loss(load):
    days = pd.date_range("2020-01-01", periods=1461)[np.random.default_rng(0).random(1461) < 0.88]
    assert load(losses(len(days), Date=days), "--per year").frequency.values[0] == pytest.approx(
        len(days) / 4, rel=0.01
    )


def test_a_year_that_equals_the_sum_of_two_others_is_no_total(load):
    frame = pd.DataFrame({"Year": range(2010, 2020), "Quake": [0, 30.5, 0, 0, 70.25, 0, 0, 0, 0, 100.75]})
    assert load(frame).table.values.max() == 100.75


def test_over_dispersion_and_quiet_years(load):
    record = load(events([3, 0, 12, 1, 0, 9, 0, 2, 15, 8]))
    assert isinstance(record.frequency, margins.NegativeBinomial)
    assert mean(record.frequency) == pytest.approx(5)
    assert (record.years == 0).sum() == 3


@pytest.mark.parametrize(("start", "end", "whole"), [("2001-09", "2005-03", 3), ("2002-04", "2003-02", 0)])
def test_partial_years_do_not_bias_the_rate(load, start, end, whole):
    record = load(events([1000] * 5).query("@start <= Date < @end"))
    assert (mean(record.frequency), len(record.years)) == (pytest.approx(1000, rel=0.04), whole)


@pytest.mark.parametrize("years", [2, 5])
def test_nor_do_seasons(load, years):
    assert mean(load(events([30] * years, season=(200, 290))).frequency) == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize(
    ("dates", "period", "count"),
    [
        (pd.date_range("2020", periods=800), "day", 365),
        (pd.bdate_range("2020", periods=800).delete(slice(9, None, 29)), "day", 252),
        (pd.date_range("2020", periods=120, freq="W"), "week", 52),
        (pd.date_range("2020", periods=36, freq="BME"), "month", 12),
        (pd.date_range("2020", periods=36, freq="MS").strftime("%d/%m/%Y"), "month", 12),
        (pd.date_range("2020", periods=36, freq="MS").strftime("%m/%d/%Y"), "month", 12),
        (pd.date_range("2020", periods=36, freq="MS").strftime("%b-%y"), "month", 12),
        (pd.date_range("2020", periods=36, freq="MS").strftime("%m.%Y"), "month", 12),
        (2020 + np.arange(36) / 12, "month", 12),
        (pd.period_range("2020", periods=12, freq="Q"), "quarter", 4),
        (pd.period_range("2020", periods=12, freq="Q").strftime("Q%q %Y"), "quarter", 4),
    ],
)
def test_regular_times_are_periods(load, dates, period, count):
    frame = losses(len(dates), Date=dates)[::-1]
    record = load(frame)
    assert (record.per, record.period, record.frequency) == ("row", period, None)
    record = load(frame, "--per year")
    assert (record.period, record.frequency.values.tolist(), record.frequency_error) == ("year", [count], 0)
    assert record.years[0] == pytest.approx(frame[-count:][["Fire", "Storm"]].sum().sum(), rel=0.02)


@pytest.mark.parametrize(
    "years",
    [YEARS, YEARS - 1990, YEARS % 100, [f"{y}/{(y + 1) % 100:02}" for y in YEARS], [*YEARS[:-1], "2020*"]],
)
def test_years(load, years):
    record = load(losses(30, 0.06, 0.2, Year=years), "--per year")
    assert (record.per, record.period, record.frequency) == ("year", "year", None)
    assert record.growth == pytest.approx({"Fire": 0.06, "Storm": 0.06}, abs=0.01)


def test_months_or_quarters_beside_years(load):
    years, months = np.repeat(YEARS[:3], 12), pd.date_range("2020", periods=36, freq="MS")
    assert load(losses(36, Year=years, Month=months.month)).period == "month"
    assert load(losses(36, Year=years, Month=months.month_name())).period == "month"
    assert load(losses(12, Year=years[::3], Quarter=["Q1", "Q2", "Q3", "Q4"] * 3)).period == "quarter"


def test_a_doubt_about_day_and_month_is_said(load):
    record = load(losses(5, Date=["01/02/2020", "05/06/2020", "03/04/2021", "11/12/2021", "02/09/2022"]))
    assert "could be swapped" in record.remarks[-1]


def test_no_years_without_times(load):
    assert load(losses(20)[["Fire"]]).table.columns == ("Fire",)
    for frame in (losses(20), losses(20, Period=range(1, 21))):
        assert load(frame).period == "row"
        with pytest.raises(ValueError, match="--per year needs"):
            load(frame, "--per year")


def test_a_panel_needs_a_choice(load):
    frame = losses(30, Year=np.repeat(YEARS[:10], 3), Region=["N", "S", "W"] * 10)
    with pytest.raises(ValueError, match=r"'Region'.*--per year"):
        load(frame)
    sums = frame.groupby("Year")[["Fire", "Storm"]].sum()
    np.testing.assert_allclose(load(frame, "--per year").table.values, sums)
    assert load(frame, "--per row").period == "row"


def test_events_that_are_split_by_region_stay_events(load):
    dates = events([4] * 5).Date.repeat(3).to_numpy()
    record = load(losses(60, Date=dates, Region=["N", "S", "W"] * 20), "--per year")
    assert (len(record.table), mean(record.frequency)) == (20, pytest.approx(4))


def test_absent_years(load):
    frame = losses(10, Date=YEARS[[0, 1, 4, 5, 9, 12, 13, 20, 24, 29]])
    rows = pd.concat([melted(frame), melted(frame[:2])])
    table = load(rows, LONG).table
    assert (len(table), table.values.sum()) == (30, pytest.approx(rows.Loss.sum()))
    assert len(load(rows.replace(frame.Fire[3], np.nan), LONG + " --drop-missing").table) == 29
    assert (len(load(frame).table), len(load(frame, "--per row").table)) == (30, 10)
    record = load(losses(30, Year=YEARS).drop([7, 8]))
    assert (len(record.table), "unknown" in record.remarks[1]) == (28, True)


def test_a_trend_is_carried_to_the_next_year(load):
    frame = losses(30, [0.06, 0], 0.2, Year=YEARS).sort_values("Storm")
    record = load(frame)
    assert record.growth == {"Fire": pytest.approx(0.06, abs=0.01), "Storm": 0}
    assert record.table.values[:, 0].mean() == pytest.approx(np.exp(3.02) * 1.06**30, rel=0.15)
    assert 0.03 < record.level_error < 0.1
    assert not load(frame, "--trend none").growth
    assert not load(frame.drop(columns="Year").sort_values("Fire")).growth


@pytest.mark.parametrize("rate", ["0.06", "6%"])
@pytest.mark.parametrize("labels", [{}, {"Year": YEARS}])
def test_a_given_rate(load, rate, labels):
    record = load(losses(30, 0.06, **labels), f"--trend {rate}")
    np.testing.assert_allclose(record.table.values, losses(30) * 1.06**30, rtol=1e-3)
    assert record.level_error == 0


def test_doubtful_rates(load):
    with pytest.raises(click.BadParameter, match="6% or"):
        load(losses(9), "--trend 6")
    with pytest.raises(ValueError, match="growth per day"):
        load(losses(90, Date=pd.date_range("2020", periods=90)), "--trend 6%")


def test_events_grow_in_size_and_in_number(load):
    record = load(events((50 * 1.08 ** np.arange(12)).astype(int), inflation=0.05))
    assert record.growth["Fire"] == pytest.approx(0.05, abs=0.01)
    assert record.frequency_growth == pytest.approx(0.08, abs=0.005)
    assert mean(record.frequency) == pytest.approx(50 * 1.08**12, rel=0.03)
    assert record.years.mean() == pytest.approx(50 * 1.08**12 * 2 * np.exp(3.125) * 1.05**12, rel=0.08)


def test_thresholds_make_no_trend(load):
    frame = events([300] * 12)
    record = load(frame[frame.Fire + frame.Storm > 50 - 2 * (frame.Date.dt.year - 2001)])
    assert (record.growth, record.frequency_growth) == ({}, None)
    frame = events([300] * 12, inflation=0.05)
    assert load(frame[frame.Fire + frame.Storm > 50], "--trend 5%").frequency_growth is None


def test_a_trend_is_rarely_found_where_there_is_none():
    rng, found = np.random.default_rng(0), 0
    for _ in range(500):
        n, d = rng.choice([8, 20, 100]), rng.integers(1, 6)
        x = rng.pareto(1, (n, 1)) * rng.pareto(2, (n, d)) * (rng.random((n, d)) < rng.choice([0.4, 1]))
        found += clear_trend(np.arange(n, 0.0, -1), x).slopes.any()
    assert found <= 10


X = losses(30)


@pytest.mark.parametrize("frame", [X - 20, -X, X.add_suffix(" PnL"), X.add_suffix("Profit")])
def test_gains_need_a_sign(load, frame):
    with pytest.raises(ValueError, match="--sign gains"):
        load(frame)
    np.testing.assert_allclose(load(frame, "--sign gains").table.values, -frame)
    np.testing.assert_allclose(load(frame, "--sign losses").table.values, frame)


def test_lost_profits_and_recoveries_are_losses(load):
    load(X.rename(columns={"Storm": "Profits"}))
    load(X.assign(Fire=X.Fire.mask(X.index == 3, -2.5)))


@pytest.mark.parametrize(
    "twins",
    [
        {"a": X.Fire, "b": X.Fire},
        {"a": X.Fire, "b": (1.17 * X.Fire).round(1)},
        {"a": X.Fire, "b": X.Fire * 1.04 ** -np.arange(30.0)},
        {"a": X.Fire, "b": X.Fire.clip(upper=22)},
        {"a": X.Fire, "b": (X.Fire - 12).clip(lower=0)},
        {"Gross loss": X.Fire, "Net loss": X.Storm},
        {"OriginalCost": X.Fire, "NormCost2011": X.Fire * X.Storm},
        {"Loss (EUR)": X.Fire, "Loss (USD)": X.Fire * X.Storm**0.3},
    ],
)
@pytest.mark.parametrize("others", [{}, {"Hail": X.Storm[::-1].to_numpy(), "Premium": X.Storm + 50}])
def test_one_loss_is_not_added_to_itself(load, twins, others):
    frame = pd.DataFrame({"Year": YEARS} | twins | others)
    with pytest.raises(ValueError, match=r"same loss.*--columns, "):
        load(frame)
    assert len(load(frame, "--columns 2,3").table.columns) == 2


@pytest.mark.parametrize("frame", [X.astype(str) + "%", X.add_suffix(" (%)"), X.add_suffix(" loss ratio")])
def test_nor_are_percentages(load, frame):
    with pytest.raises(ValueError, match="percentages"):
        load(frame)


def test_strongly_dependent_perils_are_added(load):
    for seed in range(30):
        frame = losses(12, spread=0.15, seed=seed, Year=YEARS[:12])
        frame[["Fire", "Storm"]] *= np.random.default_rng(seed + 99).lognormal(size=(12, 1))
        load(frame)


@pytest.mark.parametrize("name", ["natural-perils", "storm-flood"])
def test_the_examples_are_unchanged(name):
    record = command(["--example", name], standalone_mode=False)
    assert (record.period, len(record.table), record.growth) == ("year", 20, {})
