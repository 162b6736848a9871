"""Small tables of results that print as text and as HTML."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pujax.core.display import Grid


class Records:
    """Rows with named fields. `table[0]` is a row, `table["aic"]` a column; pandas takes `list(table)`."""

    def __init__(self, rows: Iterable[Mapping[str, Any]]) -> None:
        self.rows = tuple(dict(row) for row in rows)
        self.columns = tuple(dict.fromkeys(name for row in self.rows for name in row))

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def __getitem__(self, key: int | str) -> Any:
        if not isinstance(key, str):
            return self.rows[key]
        if key not in self.columns:
            raise KeyError(f"There is no column {key!r}; the columns are {', '.join(self.columns)}.")
        return [row.get(key) for row in self.rows]

    def grid(self) -> Grid:
        return Grid(self.columns, ([row.get(name) for name in self.columns] for row in self.rows))

    def __repr__(self) -> str:
        return self.grid().text()

    def _repr_html_(self) -> str:
        return self.grid().html()
