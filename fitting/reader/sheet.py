"""A file's cells as text, and the limits on their number."""

import itertools
import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

MAX_BYTES = 1_000_000_000
MAX_CELLS = 25_000_000
MAX_COLUMNS = 2_000

# Without a handler of the user's own, Python prints these on standard error.
notice = logging.getLogger("fitting.read_table").warning


class RefusedError(ValueError):
    """The file can be read, but is too large or lacks what was asked for."""


@dataclass(frozen=True)
class Sheet:
    """The rows that hold anything. `delimiter` is `None` for a workbook."""

    cells: np.ndarray
    row_numbers: np.ndarray
    lengths: np.ndarray
    delimiter: str | None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: slice | np.ndarray) -> "Sheet":
        return Sheet(self.cells[rows], self.row_numbers[rows], self.lengths[rows], self.delimiter)

    def sample(self, size: int) -> np.ndarray:
        """At most `size` rows, spread evenly."""
        return self.cells[:: -(-len(self) // size) or 1]


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise RefusedError(
            f"The table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Put one observation in each row, and save only the columns to be modelled."
        )
    if rows * columns > MAX_CELLS:
        raise RefusedError(
            f"The table has more than the limit of {MAX_CELLS:,} cells. Save fewer rows or columns, "
            "or load it with pandas or Polars and pass the frame to pujax in Python."
        )


def collect(rows: Iterable[list[str]], delimiter: str | None) -> Sheet:
    """Pack rows into one array, a block at a time: Python strings would take four times the memory."""
    filled = ((index, row) for index, row in enumerate(rows, 1) if any(map(str.strip, row)))
    blocks: list[np.ndarray] = []
    row_numbers: list[int] = []
    lengths: list[int] = []
    width = 0
    while block := list(itertools.islice(filled, 256)):
        row_numbers += [index for index, _ in block]
        lengths += [len(row) for _, row in block]
        width = max(width, *lengths[-len(block) :])
        check_size(len(lengths), width)
        padded = itertools.chain.from_iterable(row + [""] * (width - len(row)) for _, row in block)
        blocks.append(np.array(list(map(str.strip, padded)), np.dtypes.StringDType()).reshape(-1, width))
    cells = np.zeros((len(lengths), width), np.dtypes.StringDType())
    end = len(cells)
    while blocks:
        part = blocks.pop()
        cells[end - len(part) : end, : part.shape[1]] = part
        end -= len(part)
    return Sheet(cells, np.array(row_numbers, int), np.array(lengths, int), delimiter)


def groups(labels: list[str]) -> tuple[list[str], np.ndarray]:
    """The distinct labels in order of appearance, and each row's place among them."""
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return list(places), np.fromiter(map(places.__getitem__, labels), int, len(labels))


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, as in: 1, 2, 3 and 40 more."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def describe_rows(row_numbers: np.ndarray) -> str:
    return f"row{'s' * (len(row_numbers) > 1)} {listing(row_numbers)}"


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:59] + "…")
