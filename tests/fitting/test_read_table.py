import datetime
import io
import random

import numpy as np
import pytest

from fitting import read_table
from fitting.reader import sheet
from tests.extras import ABSENT, optional

openpyxl = optional("openpyxl")
pd = optional("pandas")

LOSSES = np.array(
    [[1234.5, 20.25], [87.0, 3100.75], [15000.25, 640.0], [0.5, 12.5], [2200.0, 1999.99], [431.75, 58.1]]
)
NAMES = ("Sturm Süd", "flood")


def lines(number="{}".format, sep=",", before=None, after=None, names=NAMES):
    """The clean table, with a function for each extra column of the row's index."""
    rows = [list(names), *([number(x) for x in row] for row in LOSSES)]
    for extra, place in ((before, 0), (after, 9)):
        for index, row in enumerate(rows if extra else []):
            row.insert(place, str(extra[1](index - 1)) if index else extra[0])
    return "".join(sep.join(row) + "\n" for row in rows)


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


def read(data, **options):
    return read_table(io.BytesIO(data if isinstance(data, bytes) else data.encode()), **options)


def workbook(**sheets):
    if "openpyxl" in ABSENT:
        return openpyxl  # The stand-in, which skips the test that reads it.
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


CLEAN = lines()
SUMS = ",".join(f"{x:.2f}" for x in LOSSES.sum(0))
YEAR = ("year", lambda i: 2001 + i)
SAME_TABLE = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{f"delimiter {sep!r}": lines(sep=sep) for sep in ["\t", ";", "|", ", "]},
    "spaces": lines(sep="   ", names=[f'"{name}"' for name in NAMES]),
    "sep line": "sep=;\n" + lines(sep=";"),
    "decimal comma": lines(lambda x: str(x).replace(".", ","), ";"),
    "quoted decimal comma": lines(lambda x: f'"{german(x)}"'),
    "euros": lines(lambda x: german(x) + "\xa0€", ";").encode("cp1252"),
    "dollars": lines('"${:,.2f}"'.format),
    "swiss": lines(lambda x: f"CHF {x:,.2f}".replace(",", "’"), ";"),
    "french": lines(lambda x: german(x).replace(".", "\u202f"), "\t"),
    "exponents": lines("{:.8E}".format),
    "titles": "Losses, by peril\nExported:,2024\n\n" + CLEAN + "\nSource: our own books\n",
    "padded title": "Losses;;\n;;\n" + lines(sep=";", before=YEAR) + ";;\n;;\n",
    "groups": "Perils,\n" + CLEAN,
    "units": CLEAN.replace("flood\n", "flood\nMio. EUR,(EUR)\n"),
    "empty rows": CLEAN.replace("\n", "\n \n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "comment header": "# " + CLEAN,
    "year": lines(before=YEAR),
    "year from 1": lines(before=("year", lambda i: i + 1)),
    "unsorted years": lines(after=("t", lambda i: 1990 + i * 5 % 7)),
    "accident year": lines(before=("AccidentYear", lambda i: 95 + i // 2)),
    "row numbers": lines(before=("k", lambda i: i + 1)),
    "filtered index": lines(before=("", lambda i: i * i)),
    "row names from R": lines(sep="\t", before=("?", lambda i: f'"{i + 1}"')).removeprefix("?\t"),
    "claim number": lines(before=("Claim No.", lambda i: 77001 + i * 37 % 11)),
    "iso dates": lines(before=("when", lambda i: f"2020-01-1{i}")),
    "dotted dates": lines(german, ";", before=("when", lambda i: f"1{i}.01.2020")),
    "packed dates": lines(before=("when", lambda i: 20200105 + 100 * i)),
    "dates of loss": lines(before=("date of loss", lambda i: 43831.5 + i * 50 % 130)),
    "serial dates": lines(before=("when", lambda i: 43831 + 7 * i)),
    "text": lines(after=("note", lambda i: '"wet, windy;\nand cold"')),
    "firm called Total": lines(before=("firm", lambda i: ["Shell", "BP", "Total", "Eni", "OMV", "Aral"][i])),
    "rating": lines(before=("rating", lambda i: ["good", "average"][i % 2])),
    "totals row": lines(before=YEAR) + f"Total,{SUMS}\nMean,1,2\n",
    "totals under text": lines(before=("area", lambda i: "abcdef"[i])) + f"All areas total,{SUMS}\n",
    "bare totals row": CLEAN + SUMS,
    "rounded totals row": CLEAN + "18954.01,5831.58",
    "totals row without year": lines(before=YEAR) + f",{SUMS}\n",
    "totals on top": CLEAN.replace("flood\n", f"flood\n{SUMS}\n"),
    "totals column": lines(after=("both", lambda i: round(LOSSES[i].sum(), 2))),
    "totals column first": lines(before=("Total", lambda i: round(LOSSES[i].sum()))),
    "workbook": workbook(
        Notes=[["Read me"]],
        Data=[
            ["Losses"],
            [],
            [None, "Day", *NAMES],
            *([None, datetime.date(2020, 1, i + 1), *row] for i, row in enumerate(LOSSES.tolist())),
            [None, "Total", "=SUM(C4:C9)", "=SUM(D4:D9)"],
        ],
    ),
    "workbook of text": workbook(Data=[NAMES, *([german(a), b] for a, b in LOSSES.tolist())]),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_gives_the_clean_table(name):
    table = read(SAME_TABLE[name])
    assert table.columns == NAMES
    np.testing.assert_array_equal(table.values, LOSSES)


@pytest.mark.parametrize(
    ("text", "options", "columns", "values"),
    [
        ("1.5,2\n3,4.5\n", {}, ("column_1", "column_2"), [[1.5, 2], [3, 4.5]]),
        ("Title\n0,5;2,25\n3,5;4\n", {}, ("column_1", "column_2"), [[0.5, 2.25], [3.5, 4]]),
        ("0,1\n1.5,2\n3,4.5\n", {}, ("0", "1"), [[1.5, 2], [3, 4.5]]),
        ("Year,101,205\n2001,1,7\n2002,9,3\n", {}, ("101", "205"), [[1, 7], [9, 3]]),
        ("Area,2019,2020\nx,1,7\ny,9,3\n", {}, ("2019", "2020"), [[1, 7], [9, 3]]),
        ("state,a,b\nID,1,7\nOR,9,3\n", {}, ("a", "b"), [[1, 7], [9, 3]]),
        ("| a | b |\n|---|---|\n| 1 | 7 |\n| 9 | 3 |\n", {}, ("a", "b"), [[1, 7], [9, 3]]),
        ("7,9\n1,7\n9,3\n", {"header": 1}, ("7", "9"), [[1, 7], [9, 3]]),
        ("a,a\n1,7\n9,3\n", {}, ("a", "a (2)"), [[1, 7], [9, 3]]),
        ("a;b\n1.234;5.678\n", {"decimal": ","}, ("a", "b"), [[1234, 5678]]),
        ("a;b\n1.234;5.678\n", {"decimal": "point"}, ("a", "b"), [[1.234, 5.678]]),
        ("a;b\n1.234;0,5\n", {}, ("a", "b"), [[1234, 0.5]]),
        ("a\tb\n1.234\t5.678\n", {}, ("a", "b"), [[1.234, 5.678]]),
        ('a,b\n"1,234",5\n"1,23,456",6\n', {}, ("a", "b"), [[1234, 5], [123456, 6]]),
        ("a;b;c;d\n(1,5);−2;3-;5 %\n", {}, tuple("abcd"), [[-1.5, -2, -3, 0.05]]),
        ("year,a,b\n1,5,7\n2,9,3\n", {"columns": "B,year"}, ("b", "year"), [[7, 1], [3, 2]]),
        ("year,a,b\n1,5,x\n2,9,3\n", {"columns": [2, 1]}, ("a", "year"), [[5, 1], [9, 2]]),
        ("a,b\n1,\n2,3\nn/a,4\n7,5\n", {"drop_missing": True}, ("a", "b"), [[2, 3], [7, 5]]),
        ("a,b\n1,2\n4,1\n2,2\n7,5\n", {"keep_totals": True}, ("a", "b"), [[1, 2], [4, 1], [2, 2], [7, 5]]),
        ("Ущерб;Наводнение\n1;7\n".encode("cp1251"), {}, ("Ущерб", "Наводнение"), [[1, 7]]),
        ("Łódź;b\n1;7\n".encode("cp1250"), {"encoding": "cp1250"}, ("Łódź", "b"), [[1, 7]]),
        # Its bytes hold the time, and every test process must collect the same names.
        pytest.param(
            workbook(A=[[1.234, 5]] * 2, B=[[7, 5.678]] * 2),
            {"sheet": "B"},
            None,
            [[7, 5.678]] * 2,
            id="sheet",
        ),
    ],
)
def test_small_tables(text, options, columns, values):
    table = read(text, **options)
    assert columns in (None, table.columns)
    np.testing.assert_array_equal(table.values, values)


@pytest.mark.parametrize(
    "frame",
    [
        {"loss": [10, 24, 45, 51, 60, 74], "alae": [3806, 5658, 321, 305, 758, 8768]},
        {"loss per year": [10, 24, 45, 5, 60], "year_2": [3, 56, 32, 30, 7], "index": [1.5, 9, 2, 4, 3]},
        {"total storm": [1.5, 9, 2], "total flood": [4, 1, 8.5], "total hail": [7, 9.5, 9]},
        {
            "paid to date": [20000, 31000, 45000],
            "Vorjahr": [7, 3, 9],
            "incurred at valuation date": [4, 9, 1],
        },
        {"a": [1, 2, 3, 4, 5], "b": [1, 3, 2, 5, 4]},
        {"a": [0, 1, 1, 2, 0, 3], "b": [1, 0, 1, 0, 2, 0], "c": [1, 2, 1, 2, 2, 2]},
        {"a": [20000, 25000, 30000, 35000, 40000], "time": [3, 9, 4, 1, 12]},
    ],
)
def test_whole_sorted_or_oddly_named_losses_stay(frame):
    frame = pd.DataFrame(frame)
    table = read(frame.to_csv(index=False))
    assert table.columns == tuple(frame.columns)
    np.testing.assert_array_equal(table.values, frame.to_numpy())


def test_subtotals_in_rows_and_columns():
    x = np.random.default_rng(0).lognormal(3, 1, (6, 4)).round(2)
    wide = np.column_stack([x[:, :2], x[:, :2].sum(1), x[:, 2:], x[:, 2:].sum(1), x.sum(1)])
    rows = np.vstack([wide[:3], wide[:3].sum(0), wide[3:], wide[3:].sum(0), wide.sum(0)])
    index = [*"abc", "North total", *"def", "South total", "Grand total"]
    table = read(pd.DataFrame(rows, index, list("pqNrsSZ")).to_csv(float_format="%.2f"))
    np.testing.assert_array_equal(table.values, x)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1,2\n\n3,\n5,6\n", "row 4, column 'b': the value is missing.*--drop-missing"),
        ("a,b\n1,2\n3,4\n5", "row 4, column 'b': the value is missing"),
        ("n,a,b\nx,1,2\ny,3,4\nz,,\n", "row 4, column 'a'"),
        ("a,b\nca. 1,2\n3,4\n5,6\n", "row 2, column 'a': 'ca. 1'"),
        ("a,b\ntbd,tbd\n3,4\n5,6\n", "row 2, column 'a': 'tbd'"),
        ("a,b\n1,2\ntotal loss,4\n5,9\n", "row 3, column 'a': 'total loss'"),
        ("year,loss\n1,0,46\n2,9,95\n", "Row 2 has 3 cells"),
        ("year,a,b\n2001,1,2\n2002,3,4\n,2,3\n", "Row 4, the last.*--keep-totals"),
        ("a,b,c\n1,2,3.5 TEUR\n4,9,5.5 TEUR\n", "row 2, column 'c'"),
        ("a,b,c\n1,lost,gone\n3,4,9\n5,6,1\n", "row 2, column 'b': 'lost'"),
        *((f"a,b\n1,2\n3,{x}\n5,6\n", "row 3, column 'b'") for x in ["NaN", "inf", "1e999", "1_0", "12€50"]),
        ("a,b,c\n1,2,1.2m\n3,4,800k\n", "row 2, column 'c': '1.2m'"),
        ("a;b\n1,5;2\n2,5;3\n3.5;7\n", "row 4, column 'a'.*--decimal"),
        ("a;b\n1,234;5,678\n", "1.234 with a decimal comma.*--decimal"),
        ("a\tb\n1.234\t567\n890\t2.500\n", "--decimal"),
        ("a,b\n1,2\n1,234.5,6\n7,8\n", "Row 3 has 3 cells"),
        ("a,b,note\n1,2,x\n1,234.5,6,\n7,8,y\n9,1,z\n3,3,z\n", "Row 3 has 4 cells"),
        ("a,b\n0,46,0,96\n9,95,2,67\n", "Row 2 has"),
        ("loss\n1,5\n2,25\n", "--delimiter"),
        ("0,1,2\n5,7,1\n4,4,9\n", "--header ROW, or pass --no-header"),
        ('a,b,note\n1,2,"wet\n3,4,dry\n5,6,dry\n', "Row 2 opens a quotation mark"),
        ("a,b\n$1,2\n€3,4\n", "mixes"),
        ('{"a": [1, 2]}', "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
        (SAME_TABLE["workbook"][:900], "damaged"),
        (workbook(A=[[1, 2], [3, 5]], B=[[1, 2], [3, 5]]), "'A', 'B'.*--sheet"),
        (",".join(["1.5"] * 2001), "limit is 2,000"),
    ],
    ids=lambda value: repr(value[:24]) if isinstance(value, str) else "bytes",
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_unknown_column_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'flood'"):
        read(CLEAN, columns=["flod"])


@pytest.mark.parametrize(
    "text", [CLEAN, lines('"{}"'.format), SAME_TABLE["workbook"]], ids=["csv", "quoted", "xlsx"]
)
def test_too_many_cells(monkeypatch, text):
    monkeypatch.setattr(sheet, "MAX_CELLS", 10)
    with pytest.raises(ValueError, match="limit of 10 cells"):
        read(text)


def test_notices_name_what_was_left_out(caplog):
    read(CLEAN)
    assert not caplog.text
    read("Title\n" + lines(before=YEAR) + f"Total,{SUMS}\n")
    for expected in ("row 1 as titles", "row 9 as totals", "'year' (years)"):
        assert expected in caplog.text


def test_paths_and_standard_input(tmp_path, monkeypatch):
    (path := tmp_path / "losses.CSV").write_text(CLEAN, "utf-16")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    for source in (path, str(path), "-", io.StringIO(CLEAN)):
        np.testing.assert_array_equal(read_table(source).values, LOSSES)


def test_a_thousand_columns():
    x = np.random.default_rng(0).lognormal(size=(12, 1000))
    np.testing.assert_array_equal(read(pd.DataFrame(x).add_prefix("x").to_csv()).values, x)


def test_random_tables_in_random_dialects_are_read_exactly(caplog):
    rng = np.random.default_rng(1)
    for _ in range(100):
        shape, places = (rng.integers(5, 30), rng.integers(2, 6)), rng.choice([0, 1, 2, 3, 5])
        x = rng.lognormal(rng.uniform(3, 12), 1.5, shape).round(places)
        sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")][rng.integers(5)]
        group = rng.choice(["", " ", "'", "," if decimal == "." else "."])
        marks, currency = str.maketrans({",": group, ".": decimal}), rng.choice(["{}", "€{}", "{} USD"])
        frame = pd.DataFrame(x).add_prefix("peril ")
        frame = frame.map(lambda v: currency.format(f"{v:,.{places}f}".translate(marks)))  # noqa: B023
        text = frame.to_csv(sep=sep, index=rng.random() < 0.5, header=True)
        data = text.encode(rng.choice(["utf-8", "utf-16", "cp1252"]))
        np.testing.assert_array_equal(read(data, decimal=decimal).values, x)
        caplog.clear()
        try:
            right, said = np.array_equal(read(data).values, x), caplog.text
        except ValueError as error:
            right, said = False, str(error)
        assert right or (places in (0, 3) and "--decimal" in said)


def test_damaged_files_give_finite_numbers_or_a_value_error():
    rng = random.Random(2)
    sources = [data if isinstance(data, bytes) else data.encode() for data in SAME_TABLE.values()]
    outcomes = set()
    for _ in range(600):
        data = bytearray(rng.choice(sources))
        for _ in range(rng.randint(1, 6)):
            start = rng.randrange(len(data) + 1)
            data[start : start + rng.choice([0, 1, 5, 60])] = rng.choices(
                b'0,;."\n\t -e\xff\0', k=rng.randint(0, 3)
            )
        try:
            table = read(bytes(data), drop_missing=rng.random() < 0.3)
        except ValueError as error:
            outcomes.add(str(error).endswith("."))
        else:
            assert np.isfinite(table.values).all()
            assert table.shape[1] == len(set(table.columns))
            outcomes.add("read")
    assert outcomes == {"read", True}


def test_kept_rows_have_nan_in_their_gaps():
    text = "a,b\n1.5,2.5\n3.5,\n-999,1.5\n7.5,n/a\n4.5,6.5\n"
    table = read_table(io.StringIO(text), keep_missing=True, missing=[-999])
    np.testing.assert_array_equal(
        table.values.T, [[1.5, 3.5, np.nan, 7.5, 4.5], [2.5, np.nan, 1.5, np.nan, 6.5]]
    )
    with pytest.raises(ValueError, match="looks like a code"):
        read_table(io.StringIO(text), keep_missing=True)
    with pytest.raises(ValueError, match="does not go with --drop-missing"):
        read_table(io.StringIO(text), keep_missing=True, drop_missing=True)
