"""Rows and columns that sum up the others."""

import re

import numpy as np

from fitting.reader.cells import is_date, rounding_unit
from fitting.reader.labels import is_label_name
from fitting.reader.sheet import Sheet, describe_rows, groups, notice
from fitting.reader.sums import RARE, adds_up, is_sum_row, subtotals, sum_of_the_rest

_SUM = (
    r"(grand|sub)?[ -]?totals?|sums?|(zwischen|gesamt)?summen?|(ins)?gesamt|totale|totaal|totaux"
    r"|somme|suma|summa|razem|итого|всего|合計|合计|总计|σ"
)
_STATISTIC = (
    r"mean|average|avg|median|mittelwert|durchschnitt|moyenne|std\.?( ?dev\.?)?|sd|min(imum)?|max(imum)?"
)
_SUMMARY = re.compile(rf"({_SUM}|{_STATISTIC}|all|overall)\W*([(\[].*)?", re.IGNORECASE)
_SPAN = re.compile(r"\d{4} ?(-|–|to) ?\d{4}")
_MENTIONS_SUM = re.compile(rf"(?<![^\W_])({_SUM})(?![^\W_])", re.IGNORECASE)


def is_summary_label(cell: str) -> bool:
    """Whether a cell names a total or a statistic."""
    return bool(_SUMMARY.fullmatch(cell) or _MENTIONS_SUM.search(cell))


def total_rows(
    body: Sheet, values: dict[int, np.ndarray], amounts: list[int], dates: list[int]
) -> np.ndarray:
    """A mask of the rows that are labelled as totals or statistics, or are the sum of all others."""
    found = np.zeros(len(body), bool)
    if not amounts:
        return found
    table = np.column_stack([values[k] for k in amounts])
    units = np.array([rounding_unit(column) for column in table.T])
    doubtful: dict[int, str] = {}
    for k in range(body.cells.shape[1]):
        rows = np.flatnonzero(np.isnan(values[k])) if k in values else np.arange(len(body))
        cells = body.cells[rows, k].tolist()
        labels = set(filter(is_summary_label, set(cells)))
        for row, cell in zip(rows.tolist(), cells, strict=True) if labels else ():
            if cell in labels and (k in dates or (k in values and k not in amounts)):
                found[row] = True
            elif cell in labels:
                doubtful[row] = cell

    # "Total" may be a firm, "average" a rating and "total loss" a remark: the place or the sums must agree.
    repeated = len(set(doubtful.values())) < len(doubtful)
    last = len(body) - 1
    while last > 0 and (found[last] or (not repeated and _SUMMARY.fullmatch(doubtful.get(last, "")))):
        found[last], last = True, last - 1
    start = 0
    for row in sorted(doubtful)[:1000]:
        for first in (start, 0):
            if row > first and is_sum_row(table[row], table[first:row][~found[first:row]], units):
                found[row], start = True, row + 1
                break

    for end in (-1, 0):
        kept = np.flatnonzero(~found)
        if len(kept) > 3 and is_sum_row(table[kept[end]], table[np.delete(kept, end)], units):
            found[kept[end]] = True

    for row, label in list(doubtful.items())[:20]:
        if not found[row] and _SUMMARY.fullmatch(label):
            found[row] = _sums_up(table[row], table[~found & (np.arange(len(body)) != row)], units)
    kept = np.flatnonzero(~found)
    found[kept[subtotals(table[kept], units)]] = True
    for k in sorted(set(range(body.cells.shape[1])) - set(amounts)):
        kept = np.flatnonzero(~found)
        found[kept[_total_group(body.cells[kept, k].tolist(), table[kept], units)]] = True
    kept = np.flatnonzero(~found)
    found[kept[_repeated_total(table[kept], units)]] = True
    kept = np.flatnonzero(~found)
    row, chance = sum_of_the_rest(table[kept], units)
    if chance < RARE:
        found[kept[row]] = True
    elif len(kept) >= 8 and _is_nearly_the_sum(table[kept], row):
        notice(
            f"Kept {describe_rows(body.row_numbers[kept[[row]]])}, although it is about the sum of all "
            "others. Delete it if it is a total."
        )
    # Among a few losses, one may be the sum of the others by chance. Its own year or date then keeps it.
    if np.count_nonzero(table) < 10:
        for row in np.flatnonzero(found & (np.count_nonzero(table, axis=1) == 1)).tolist():
            has_year = any(1000 <= column[row] <= 2200 for k, column in values.items() if k not in amounts)
            found[row] = not (has_year or any(is_date(body.cells[row, k]) for k in dates))
    return found


def _sums_up(row: np.ndarray, others: np.ndarray, units: np.ndarray) -> bool:
    """Whether a row with a total's label is the mean of the others, or their sum, or more."""
    if len(others) < 3 or np.isnan(row).all():
        return False
    sums = np.nansum(others, axis=0)
    is_mean = len(row) > 1 and (np.abs(row - sums / len(others)) <= np.minimum(units, 0.005 * row)).all()
    covers = len(row) > 1 and len(others) > 4 and ((row >= sums) & (sums > 0)).all()
    return bool(is_mean or covers or is_sum_row(row, others, units))


def _repeated_total(table: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The copies of the largest row, if it is the sum of all others: a total may stand above and below."""
    sizes = np.nansum(np.abs(table), axis=1)
    copies = np.flatnonzero(sizes == sizes.max(initial=0))
    if len(copies) < 2:
        return copies[:0]
    row, chance = sum_of_the_rest(np.delete(table, copies[1:], axis=0), units)
    return copies if row == copies[0] and chance < RARE else copies[:0]


def _total_group(labels: list[str], table: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A mask of the rows of one label that add up to all others, as "World" does in each year."""
    names, places = groups(labels)
    if not 3 <= len(names) <= len(labels) / 2:
        return np.zeros(len(labels), bool)
    sums = np.column_stack([np.bincount(places, np.nan_to_num(column)) for column in table.T])
    place, chance = sum_of_the_rest(sums, units, len(labels))
    return (places == place) & (chance < RARE)


def _is_nearly_the_sum(table: np.ndarray, row: int) -> bool:
    rest = np.nansum(table, axis=0) - table[row]
    spread = (np.count_nonzero(table, axis=0) > 4).all()
    most = 1.01 + 4 * np.isnan(table).mean(0)
    return bool(
        table.shape[1] > 1 and spread and ((0.99 * rest < table[row]) & (table[row] < most * rest)).all()
    )


def check_last_row(body: Sheet, names: list[str]) -> None:
    """A last row that alone has no year or date, or a span of years, may sum up the others in any way."""
    for k, name in enumerate(names):
        if is_label_name(name) and len(body) > 2:
            unusual = [not cell or bool(_SPAN.fullmatch(cell)) for cell in body.cells[-20:, k].tolist()]
            if unusual[-1] and not any(unusual[:-1]):
                raise ValueError(
                    f"Row {body.row_numbers[-1]}, the last, has no single {name!r}, so it may be a total "
                    "or an average. Delete it, or pass --keep-totals if it is data."
                )


def total_columns(names: list[str], table: np.ndarray) -> list[int]:
    """The columns that are the sum of their neighbours or of all others, or that are named as totals."""
    complete = table[~np.isnan(table).any(1)]
    sample = complete[:: max(1, len(complete) // 50)]
    units = np.array([rounding_unit(column) for column in sample.T])
    kept = list(range(len(names)))
    # Subtotals are smaller than the grand total, and must be out of the way before it is tested.
    for k in np.argsort(np.abs(sample).sum(0), kind="stable").tolist():
        if len(kept) < 3:
            break
        place = kept.index(k)
        left, right = kept[:place][::-1], kept[place + 1 :]
        named = _SUMMARY.fullmatch(names[k]) or (
            _MENTIONS_SUM.search(names[k])
            and sum(bool(_MENTIONS_SUM.search(names[j])) for j in kept) == 1
            and (sample[:, [k]] >= sample[:, kept]).all()
            and not re.search("insured|assured", names[k], re.IGNORECASE)
        )
        if named or any(_sums_a_run(sample, k, run, units) for run in (left + right, right)):
            kept.remove(k)
    return sorted(set(range(len(names))) - set(kept))


def _sums_a_run(sample: np.ndarray, k: int, run: list[int], units: np.ndarray) -> bool:
    """Whether column k is the sum of the first two or more columns of `run`."""
    if len(run) < 2 or len(sample) < 3:
        return False
    total, sums = sample[:, [k]], np.cumsum(sample[:, run], axis=1)[:, 1:]
    unit = np.maximum.accumulate(np.maximum(units[run], units[k]))[1:]
    within_rounding = adds_up(total, sums, np.arange(2, len(run) + 1), unit).all(0)
    # Small counts are all within rounding of one another.
    return bool((within_rounding & (np.abs(total - sums).sum(0) < 0.01 * np.abs(total).sum())).any())
