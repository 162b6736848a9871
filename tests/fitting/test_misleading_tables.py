"""Tables whose every cell is a fine number, and whose sum would still be wrong."""

import io

import numpy as np
import pytest

from fitting import read_table
from fitting.reader.doubts import doubtful_columns

# It writes all these tables.
pd = pytest.importorskip("pandas")

RNG = np.random.default_rng(4)
X = RNG.lognormal(3, 0.8, (12, 3)).round(2)
NAMES = ["fire", "flood", "storm"]
FRAME = pd.DataFrame(X, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
PLACES = [f"place {letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]


def read(table, **options):
    text = table if isinstance(table, str) else table.to_csv(index=False, float_format="%.12g")
    return read_table(io.StringIO(text), **options)


def labelled(rows, labels=None):
    frame = pd.DataFrame(np.vstack(rows), columns=NAMES)
    frame.insert(0, "place", labels or PLACES[: len(frame)])
    return frame


def assert_clean(table):
    assert list(table.columns) == NAMES
    np.testing.assert_array_equal(table.values, X)


GROUPS = [X[:5], X[5:6], X[6:]]
TOTALS = {
    **{f"in row {k}": labelled([X[:k], X.sum(0), X[k:]]) for k in (1, 6, 11)},
    "twice": labelled([X.sum(0), X, X.sum(0)]),
    "without labels": labelled([X[:4], X.sum(0), X[4:]])[NAMES],
    "rounded": labelled([X[:4], X.sum(0) + np.array([0.02, -0.01, 0.01]), X[4:]]),
    "closing groups": labelled([part for x in GROUPS for part in (x, x.sum(0))]),
    "opening groups": labelled([X.sum(0), *(part for x in GROUPS for part in (x.sum(0), x))]),
    "in each year": labelled(
        [part for x in np.split(X, 3) for part in (x[:2], x.sum(0), x[2:])], ["a", "b", "EU", "c", "d"] * 3
    ),
    "a mean": labelled([X[:2], X.mean(0).round(2), X[2:]], [*"ab", "Average", *"cdefghijkl"]),
    "of more than is listed": labelled([X[:2], 1.3 * X.sum(0), X[2:]], [*"ab", "Total", *"cdefghijkl"]),
}


@pytest.mark.parametrize("name", TOTALS)
def test_totals_are_left_out_wherever_they_stand(name, caplog):
    assert_clean(read(TOTALS[name]))
    assert "as totals" in caplog.text
    assert len(read(TOTALS[name], keep_totals=True)) == len(TOTALS[name])


def test_a_total_among_gains_and_other_numbers():
    x = X - 25
    frame = labelled([x[:7], x.sum(0), x[7:]]).assign(**{f"c{k}": RNG.random(13) for k in range(5)})
    np.testing.assert_allclose(read(frame, columns=NAMES).values, x)


def test_a_total_that_includes_a_missing_amount():
    frame = labelled([X[:4], X.sum(0), X[4:]]).drop(columns="storm")
    frame.loc[0, "flood"] = np.nan
    np.testing.assert_array_equal(read(frame, drop_missing=True).values, X[1:, :2])


def test_a_rough_total_is_kept_with_a_notice(caplog):
    assert len(read(labelled([X[:4], 1.007 * X.sum(0), X[4:]]))) == 13
    assert "row 6, although it is about the sum" in caplog.text


def with_cells(value, cells, x=X):
    rows = np.vstack([x, x[:4] + 0.5])
    for row, column in cells:
        rows[len(x) + row, column] = value
    return pd.DataFrame(rows, columns=NAMES)


@pytest.mark.parametrize(
    ("code", "count", "x"),
    [
        *((code, 1, X) for code in (-999, -99.9, -9, -9998, -999.25, -32768, 9999, 99999.99, 1e30)),
        (-1, 2, X),
        (-999, 1, X - 20),
        (-999, 1, X * 1000),
        (9999, 3, X * 1000),
    ],
)
def test_a_missing_value_code_must_be_named(code, count, x):
    frame = with_cells(code, [(row, 1) for row in range(count)], x)
    with pytest.raises(ValueError, match=r"column 'flood', rows? 14.*--missing=") as caught:
        read(frame, drop_missing=True)
    suggested = str(caught.value).split("--missing=")[1].split()[0]
    assert float(suggested) == code
    with pytest.raises(ValueError, match="row 14, column 'flood': the value is missing"):
        read(frame, missing=[code])
    expected = frame[frame.flood != code]
    np.testing.assert_allclose(read(frame, missing=suggested, drop_missing=True).values, expected)
    np.testing.assert_allclose(read(frame, missing=[]).values, frame)
    assert len(read(frame, columns=["fire", "storm"])) == len(frame)


def test_naming_one_code_does_not_hide_another():
    frame = with_cells(-999, [(0, 0)])
    frame.iloc[13, 1] = -99
    with pytest.raises(ValueError, match="--missing=-999,-99 "):
        read(frame, missing=-999, drop_missing=True)
    assert len(read(frame, missing="-999,none", drop_missing=True)) == 15


def test_codes_in_words_and_with_decimal_commas():
    text = CLEAN.replace(",", ";").replace(".", ",") + "-99,90;1;2\nND;ND;3\n"
    assert_clean(read(text, missing=[-99.9, "ND"], drop_missing=True))


@pytest.mark.parametrize("amount", [99.99, 99, -12.5, -1])
def test_an_amount_is_no_code(amount):
    assert read(with_cells(amount, [(0, 0)])).values[12, 0] == amount


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Lat", RNG.uniform(-60, 60, 12)),
        ("BEGIN_LON", RNG.uniform(-120, -70, 12)),
        ("y", RNG.uniform(47, 53, 12)),
        ("PolicyLimit", RNG.uniform(1e3, 1e6, 12)),
        ("cap", [250, 1000, 5000] * 4),
        ("Sum insured (EUR)", RNG.uniform(1, 9, 12)),
        ("earned premium", RNG.uniform(1e2, 1e3, 12)),
        ("claim count", RNG.integers(50, 900, 12)),
        ("loss ratio", RNG.uniform(0.3, 1.4, 12)),
        ("event", RNG.integers(1e5, 1e6, 12)),
        ("censored", [0, 1, 0] * 4),
        ("so far", X.sum(1).cumsum()),
    ],
)
def test_other_numbers_are_kept_with_a_notice(name, values, caplog):
    frame = FRAME.assign(**{name: values})
    assert list(doubtful_columns(read(frame))) == [name]
    assert f"Kept {name!r}, which looks like" in caplog.text
    caplog.clear()
    read(frame, columns=[*NAMES, name])
    assert not caplog.text


@pytest.mark.parametrize(
    "name",
    ["premium risk", "loss above deductible", "long tail", "Lat Am", "interest rate", "net of retention"],
)
def test_losses_with_misleading_names_raise_no_doubt(name):
    assert not doubtful_columns(read(FRAME.rename(columns={"storm": name})))


@pytest.mark.parametrize("name", ["policy_limit_usd", "Premium 2020", "deductible amount", "BuildingValue"])
def test_a_unit_after_a_name_hides_no_exposure(name):
    assert list(doubtful_columns(read(FRAME.rename(columns={"storm": name})))) == [name]


COUNTS = (FRAME * 9).round().to_csv(index=False)


@pytest.mark.parametrize(
    ("between", "second", "row"),
    [
        ("\nCounts\n", COUNTS, 16),
        ("Counts,,\n", CLEAN, 15),
        ("\n", CLEAN, 15),
        ("", COUNTS, 14),
        ("", CLEAN.replace("fire,flood", "fire net,flood net"), 14),
        ("\n", FRAME.assign(hail=X[:, 0] + 1).to_csv(index=False), 15),
        ("\n", FRAME[["storm", "fire"]].to_csv(index=False), 15),
    ],
)
@pytest.mark.parametrize("drop", [False, True])
def test_a_second_table_is_never_pooled_with_the_first(between, second, row, drop):
    text = CLEAN + between + second
    with pytest.raises(ValueError, match=f"Row {row} .* second table.*--header 1.*--header {row}"):
        read(text, drop_missing=drop)
    assert_clean(read(text, header=1, drop_missing=drop))
    np.testing.assert_array_equal(read(text, header=row).values, read(second).values)


def rows(values, labels=None):
    return pd.DataFrame(values, labels).to_csv(header=False, index=labels is not None)


YEARS = range(2001, 2013)
BY_YEAR = "year,fire,flood,storm\n" + rows(X, YEARS)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "\n" + rows(1000 * X[:2]),
        CLEAN + ",,\n" + rows(X * [1, 1, 8]),
        CLEAN + "\n" + rows(X.round()),
        CLEAN + "\n" + rows(X[:, :2]),
        BY_YEAR + "\n" + rows(X[::-1], YEARS),
    ],
)
def test_nor_is_one_without_names(text):
    with pytest.raises(ValueError, match=r"Row 15, under the blank row 14, .*delete the blank row"):
        read(text, drop_missing=True)


@pytest.mark.parametrize("row", range(2, 13))
def test_a_blank_row_inside_one_table_is_passed_over(row):
    lines = CLEAN.splitlines()
    assert_clean(read("\n".join([*lines[:row], "", *lines[row:]])))


def test_years_that_go_on_make_one_table_of_any_amounts(caplog):
    assert len(read(BY_YEAR + "\n" + rows(100 * X, range(2013, 2025)))) == 24
    assert "blank row 14" in caplog.text


@pytest.mark.parametrize("units", ["-,-,-", "–,—,--", "-,EUR,"])
def test_a_row_of_dashes_under_the_names_holds_units(units):
    assert_clean(read(CLEAN.replace("\n", f"\n{units}\n", 1)))


def test_dashes_beside_a_label_are_missing_values():
    with pytest.raises(ValueError, match="row 2, column 'fire'"):
        read(labelled([X]).to_csv(index=False).replace("\n", "\nnorth,-,-,-\n", 1))


@pytest.mark.parametrize("unit", ["EUR 1,000", "1,000,000 EUR"])
def test_a_name_of_two_lines_may_hold_a_number(unit):
    table = read(f'"Storm\n{unit}","Flood\n{unit}"\n' + rows(X[:, :2]))
    assert table.columns == (f"Storm {unit}", f"Flood {unit}")
    np.testing.assert_array_equal(table.values, X[:, :2])


@pytest.mark.parametrize("line", ["fire,flood,storm", "tbd,tbd,tbd", "open,unknown,open", "\nSouth,,"])
def test_words_among_the_rows_of_one_table_are_dropped(line):
    lines = CLEAN.splitlines()
    assert_clean(read("\n".join([*lines[:7], line, *lines[7:]]), drop_missing=True))


@pytest.mark.parametrize(
    "formats",
    ["8s 12n 12n 9n", "A8 F8.2 F8.2 E10.3", "%s %.2f %g %d", "<chr> <dbl> <dbl> <int>", "str f64 f64 i64"],
)
@pytest.mark.parametrize("header", [None, 2])
def test_a_format_row_is_neither_names_nor_data(formats, header):
    lines = labelled([X], ["0071", "0230", "4410"] * 4).to_csv(index=False, sep="\t").splitlines()
    assert_clean(
        read("\n".join(["# Export", lines[0], formats.replace(" ", "\t"), *lines[1:]]), header=header)
    )


def test_names_that_resemble_formats_stay():
    assert read("North,North,South\n" + CLEAN.replace(",".join(NAMES), "A1,A2,A3")).columns == (
        "A1",
        "A2",
        "A3",
    )


LONG = FRAME.assign(event=100 + 7 * np.arange(12)).melt("event", var_name="peril", value_name="loss")
KEYS = ("event", "peril", "loss")


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.sort_values("event", kind="stable")[["loss", "peril", "event"]],
        LONG.assign(event=LONG.event + 1900),
        LONG.assign(event="E" + LONG.event.astype(str)),
        LONG.assign(exposure=RNG.random(36)),
    ],
)
def test_a_long_table_is_pointed_out_and_widened(frame, caplog):
    try:
        read(frame)
        said = caplog.text
    except ValueError as error:
        said = str(error)
    assert "--long event,peril,loss" in said
    assert_clean(read(frame, long=KEYS))
    np.testing.assert_array_equal(read(frame, long="event,2,loss", columns=["storm"]).values, X[:, 2:])


def test_event_numbers_under_any_name_are_not_added_to_two_losses():
    gross = RNG.lognormal(3, 1, 60).round(2)
    frame = pd.DataFrame({"cyclone": np.arange(60) // 3 * 7, "line": NAMES * 20, "gross": gross})
    with pytest.raises(ValueError, match="--long cyclone,line,gross"):
        read(frame.assign(net=gross / 2))


def test_totals_in_a_long_table():
    wide = pd.DataFrame(np.vstack([X, X.sum(0)]), columns=NAMES).assign(event=[*PLACES[:12], "World"])
    wide["combined"] = wide[NAMES].sum(axis=1)
    assert_clean(read(wide.melt("event", var_name="peril", value_name="loss"), long=KEYS))


def test_an_absent_loss_is_zero_but_a_missing_one_drops_its_event(caplog):
    frame = LONG.drop(index=14).assign(peril=lambda x: x.peril.where(x.index != 30, "STORM"))
    frame.loc[0, "loss"] = -999
    expected = X.copy()
    expected[2, 1] = 0
    table = read(frame, long=KEYS, missing=[-999], drop_missing=True)
    np.testing.assert_array_equal(table.values, expected[1:])
    assert "0 where it is absent: 'flood' in '114'" in caplog.text


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        (pd.concat([LONG, LONG[3:4]]), KEYS, "'121' and the peril 'fire' occur in rows 5, 38"),
        (LONG.assign(peril=LONG.peril.where(LONG.index != 5)), KEYS, "'peril' is empty in row 7"),
        (LONG, KEYS[:2], "must name three columns"),
        (LONG, ("event", "perl", "loss"), "--long names 'perl'.*Did you mean"),
    ],
)
def test_faults_of_a_long_table(frame, keys, message):
    with pytest.raises(ValueError, match=message):
        read(frame, long=keys)


def test_honest_tables_are_read_whole_and_in_silence(caplog):
    rng = np.random.default_rng(5)
    for _ in range(150):
        shape = rng.choice([8, 20, 60]), rng.integers(2, 6)
        x = (rng.lognormal(rng.uniform(3, 9), rng.uniform(0.3, 2), shape) + 3000).round(rng.choice([0, 2]))
        x *= rng.choice([0, 1, -0.2], shape, p=[[0, 1, 0], [0.4, 0.6, 0], [0, 0.9, 0.1]][rng.integers(3)])
        frame = pd.DataFrame(x).add_prefix("line ").assign(kind=rng.choice(list("abc"), len(x)))
        np.testing.assert_allclose(read(frame).values, x)
    assert {record.message[:16] for record in caplog.records} == {"Left out 'kind' "}
