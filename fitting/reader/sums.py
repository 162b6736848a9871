"""Whether some rows are the sums of others, and how easily that could be a coincidence."""

import math

import numpy as np

# Without a label, a row is taken for a total only if chance explains the match less often than this.
RARE = 1e-3
_LONGEST_GROUP = 2000


def adds_up(total: np.ndarray, parts: np.ndarray, count: int | np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Equality with the sum `parts` of `count` numbers, each of which may have been rounded for display."""
    slack = np.minimum(unit * (count + 1) / 2, 2 * unit * np.sqrt(count))
    return np.abs(total - parts) <= slack + 1e-9 * np.abs(total)


def is_sum_row(row: np.ndarray, others: np.ndarray, units: np.ndarray) -> bool:
    sums = np.nansum(others, axis=0)
    close = adds_up(row, sums, len(others), units) & (np.abs(row - sums) < 0.005 * np.abs(row))
    return bool(close.sum() >= max(min(2, len(row)), len(row) / 2))


def _matches(row: np.ndarray, sums: np.ndarray, count: int | np.ndarray, units: np.ndarray) -> np.ndarray:
    return adds_up(row, sums, count, units) & (np.abs(row - sums) <= 0.005 * np.abs(row))


def _chance(row: np.ndarray, parts: np.ndarray, units: np.ndarray, count: int) -> float:
    """Roughly how often unrelated amounts would add up as well as these, in as many columns."""
    sums = np.nansum(parts, axis=0)
    # One part alone makes a repeat, not a sum.
    telling = _matches(row, sums, count, units) & (np.count_nonzero(np.nan_to_num(parts), axis=0) > 1)
    telling &= row != 0
    # A total may include amounts that the table lacks.
    excused = np.isnan(row) | (np.isnan(parts).any(0) & (row >= sums))
    if not telling.any() or (telling | excused).sum() < min(2, len(row)):
        return 1.0
    total, step = np.abs(row[telling]), (units + 2 * np.abs(row - sums))[telling]
    # Round amounts, such as 5,000 + 5,000 = 10,000, add up far more often than their size suggests.
    powers = 10.0 ** np.arange(-9, 16)[:, None]
    divides = np.abs(total - np.round(total / powers) * powers) <= 1e-12 * total
    step = np.maximum(step, (powers * divides).max(0))
    choices = math.log(math.comb(len(row), len(total)) * (10 if len(total) == 1 else 1))
    return math.exp(min(0.0, choices + np.log(np.minimum(step / total, 1)).sum()))


def sum_of_the_rest(table: np.ndarray, units: np.ndarray, count: int | None = None) -> tuple[int, float]:
    """The row nearest to the sum of all others, and the chance of so good a match among `count` amounts."""
    if len(table) < 4:
        return 0, 1.0
    filled = np.nan_to_num(table)
    sums = filled.sum(0)
    nearest = np.abs(filled - sums / 2).argmin(0)
    halves = filled[nearest, np.arange(len(sums))]
    votes = 1e-3 + _matches(halves, sums - halves, count or len(table), units)
    row = int(np.bincount(nearest, votes).argmax())
    # Among gains and losses, any row that is as large might have matched.
    rivals = np.count_nonzero(np.abs(filled) >= np.abs(filled[row]), axis=0).min()
    return row, rivals * _chance(table[row], np.delete(table, row, axis=0), units, count or len(table))


def subtotals(table: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The rows that close, or open, each of several groups with its sum. A grand total may stand anywhere."""
    table, everything = np.nan_to_num(table), np.arange(len(table))
    if len(table) >= 6:
        for rows in (everything, np.delete(everything, np.abs(table).sum(1).argmax())):
            for ordered in (rows, rows[::-1]):
                if ends := _group_ends(table, ordered, units):
                    return ordered[ends]
    return everything[:0]


def _group_ends(table: np.ndarray, rows: np.ndarray, units: np.ndarray) -> list[int]:
    """Every row must belong to a group, so a stray match counts for nothing."""
    ends: list[int] = []
    start, chance = 0, 1.0
    while start < len(rows):
        part = table[rows[start : start + _LONGEST_GROUP]]
        counts = np.arange(1, len(part))[:, None]
        closes = _matches(part[1:], part.cumsum(0)[:-1], counts, units).all(1) & part[1:].any(1)
        if not closes.any():
            return []
        size = int(closes.argmax()) + 1
        chance *= _chance(part[size], part[:size], units, size)
        ends.append(start + size)
        start += size + 1
    return ends if len(ends) > 1 and chance < RARE**2 else []
