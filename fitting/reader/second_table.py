"""A second table under the first."""

import numpy as np

from fitting.reader.cells import are_numbers, is_date, is_text, numbers
from fitting.reader.sheet import Sheet, describe_rows, notice
from fitting.reader.totals import is_summary_label

_MOST_BREAKS = 200


def find_second_table(body: Sheet, names: list[str] | None, numeric: list[int]) -> tuple[int, int] | None:
    """Where in `body` another table begins, and where its names are."""
    wordy = np.arange(len(body))
    for k in dict.fromkeys([*numeric, *range(body.cells.shape[1])]):
        wordy = wordy[~are_numbers(body.cells[wordy, k])]
    if not wordy.size:
        return None
    steps = np.diff(body.row_numbers)
    for run in np.split(wordy, np.flatnonzero(np.diff(wordy) > 1) + 1)[:_MOST_BREAKS]:
        first, after = int(run[0]), int(run[-1]) + 1
        if first == 0 or after == len(body):
            continue
        rows = body.cells[run].tolist()
        heading = next((k for k, row in enumerate(rows) if _is_heading(row, names, numeric)), None)
        after_gap = steps[first - 1] > np.median(steps)
        if heading is None:
            # A label may also open a section of one table.
            is_new = after_gap and any(map(is_text, rows[0])) and _differ(body, first, after, numeric)
        else:
            # Files that were joined end to end repeat their names, with nothing in between.
            titled = heading > 0 and any(map(is_text, rows[0]))
            renamed = (
                names is not None and _words(rows[heading]) != _words(names) and _echoes(rows[heading], names)
            )
            is_new = after_gap or titled or renamed or _differ(body, first, after, numeric)
        if is_new:
            return first, first + (heading or 0)
    return None


def check_blank_rows(body: Sheet, numeric: list[int]) -> None:
    """Refuse numbers under a blank row that do not continue the table, and give notice of all others."""
    steps = np.diff(body.row_numbers)
    starts = np.flatnonzero(steps > np.sort(steps)[: (len(steps) + 1) // 2].max(initial=1)) + 1
    joined = []
    for start, end in list(zip(starts, [*starts[1:], len(body)], strict=False))[:_MOST_BREAKS]:
        above, below = body[max(0, start - 200) : start], body[start : min(end, start + 200)]
        below = below[np.logical_or.reduce([are_numbers(below.cells[:, k]) for k in numeric[:50]])]
        if len(below) < 2 or any(map(is_summary_label, below.cells[0].tolist())):
            continue
        joined.append(blank := body.row_numbers[start] - 1)
        if sign := _sign_of_another_table(body.cells[0, 0], above.cells, below.cells, numeric):
            raise ValueError(
                f"Row {blank + 1}, under the blank row {blank}, seems to begin a second table without names: "
                f"{sign}. Save each table in a file of its own. If they are one table, delete the blank row."
            )
    if joined:
        notice(f"Read across the blank {describe_rows(np.array(joined))} as one table.")


def _sign_of_another_table(
    first: str, above: np.ndarray, below: np.ndarray, numeric: list[int]
) -> str | None:
    """`first` is the table's first cell."""
    if len(above) < 2:
        return None
    for k in range(min(above.shape[1], 50)):
        shares = sorted(are_numbers(part[:, k]).mean() for part in (above, below))
        if shares == [0, 1]:
            return f"column {k + 1} has numbers on one side only"
    old, new = above[:, 0].tolist(), below[:, 0].tolist()
    if all(cell.isdecimal() or is_text(cell) for cell in old + new) and len(set(old)) == len(old) > 2:
        if (new[0] == first and new[1] in old) or (set(new) <= set(old) and len(set(new)) > 2):
            return "the labels in the first column start again"
        if not set(new) & set(old) and _go_on(old + new):
            return None
    pairs = [(_amounts(above[:, k]), _amounts(below[:, k])) for k in numeric[:50]]
    apart = [_lie_apart(*pair) for pair in pairs]
    if (
        all(apart)
        or (any(apart) and min(len(above), len(below)) > 3)
        or any(_are_unlike(*pair) for pair in pairs)
    ):
        return "its amounts are of another size or kind"
    return None


def _go_on(labels: list[str]) -> bool:
    """Whether these are dates, or years or row numbers at even steps."""
    if all(map(str.isdecimal, labels)):
        return len(set(np.diff(list(map(int, labels))))) == 1
    return all(map(is_date, labels))


def _lie_apart(above: np.ndarray, below: np.ndarray) -> bool:
    """Whether all amounts on one side are several times those on the other."""
    if min(len(above), len(below)) < 2:
        return False
    small, large = sorted((np.abs(above), np.abs(below)), key=np.max)
    return 0 < 4 * small.max() < large.min()


def _words(row: list[str]) -> list[str]:
    return [cell.casefold() for cell in row if cell]


def _echoes(row: list[str], names: list[str]) -> bool:
    """Whether the row has one of the names, or a longer form of one."""
    return any(
        name == cell or (len(name) > 2 and name in cell) for name in _words(names) for cell in _words(row)
    )


def _is_heading(row: list[str], names: list[str] | None, numeric: list[int]) -> bool:
    if names is not None and _words(row) == _words(names):
        return True
    texts = [cell for cell in row if is_text(cell)]
    return len(set(texts)) == len(texts) > 1 and any(is_text(row[k]) for k in numeric)


def _differ(body: Sheet, end: int, start: int, numeric: list[int]) -> bool:
    """Whether the amounts above and below a break are plainly of different kinds."""
    return any(
        _are_unlike(_amounts(body.cells[:end, k][-200:]), _amounts(body.cells[start:, k][:200]))
        for k in numeric[:50]
    )


def _are_unlike(above: np.ndarray, below: np.ndarray) -> bool:
    if min(len(above), len(below)) < 3:
        return False
    whole = sorted(np.mean(x == np.round(x)) for x in (above, below))
    if whole[0] < 0.3 and whole[1] == 1 and min(len(above), len(below)) > 4:
        return True
    # Mann and Whitney's statistic, in standard deviations.
    shift = np.sign(above[:, None] - below).mean() / np.sqrt((1 / len(above) + 1 / len(below)) / 3)
    low, high = sorted(np.median(np.abs(x)) for x in (above, below))
    steps = np.diff(np.concatenate([above, below]))
    return abs(shift) > 3 and high > 2 * low and not ((steps >= 0).all() or (steps <= 0).all())


def _amounts(cells: np.ndarray) -> np.ndarray:
    return max((x[~np.isnan(x)] for x in (numbers(cells, mark)[0] for mark in ".,")), key=len)
