"""A second table under the first."""

import numpy as np

from fitting.reader.cells import are_numbers, is_text, numbers
from fitting.reader.sheet import Sheet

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
    for k in numeric[:50]:
        above, below = (
            _amounts(cells) for cells in (body.cells[:end, k][-200:], body.cells[start:, k][:200])
        )
        if min(len(above), len(below)) < 3:
            continue
        whole = sorted(np.mean(x == np.round(x)) for x in (above, below))
        if whole[0] < 0.3 and whole[1] == 1 and min(len(above), len(below)) > 4:
            return True
        # Mann and Whitney's statistic, in standard deviations.
        shift = np.sign(above[:, None] - below).mean() / np.sqrt((1 / len(above) + 1 / len(below)) / 3)
        low, high = sorted(np.median(np.abs(x)) for x in (above, below))
        in_order = (np.diff(np.concatenate([above, below])) >= 0).all()
        if abs(shift) > 3 and high > 2 * low and not in_order:
            return True
    return False


def _amounts(cells: np.ndarray) -> np.ndarray:
    return max((x[~np.isnan(x)] for x in (numbers(cells, mark)[0] for mark in ".,")), key=len)
