"""The one place that reads users' lists, arrays and data frames, as amounts or as an order."""

import contextlib
import datetime
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from jax import Array
from narwhals.dependencies import get_pandas, get_pyarrow, is_pandas_like_dataframe

from pujax.core.limits import MOST_AXES, require_at_most

# Float64 holds every whole number below this.
WHOLE = 2**53
_PLAIN = np.ndarray | np.generic | Array | list | tuple | float | int | None


class _Column(NamedTuple):
    """The `known` entries in their own type, where the others are `missing`, and a category's `levels`."""

    known: np.ndarray
    missing: np.ndarray
    levels: list[Any] | None = None

    def filled(self, numbers: np.ndarray) -> np.ndarray:
        """One number for each known entry, with NaN between."""
        if not self.missing.any():
            return numbers.reshape(self.missing.shape)
        result = np.full(self.missing.shape, np.nan)
        result[~self.missing] = numbers
        return result

    @property
    def holds_dates(self) -> bool:
        return self.known.dtype.kind == "M" or any(isinstance(x, datetime.date) for x in self.known[:1])

    def amounts(self, number_categories: bool = False) -> np.ndarray:
        kind = self.known.dtype.kind
        if self.holds_dates or kind == "c":
            raise TypeError("it holds complex numbers" if kind == "c" else "it holds dates")
        if kind == "m":
            raise TypeError("it holds durations; divide them by a unit, such as np.timedelta64(1, 'D')")
        if self.levels is not None and not _are_rising_numbers(self.levels):
            if number_categories:
                return self.order()
            raise TypeError("it is an ordered category, which has ranks but no amounts")
        return self.filled(self.known if kind in "biuf" else self.known.astype(float))

    def order(self) -> np.ndarray:
        known, kind = self.known, self.known.dtype.kind
        if self.levels is not None:
            places = {level: place for place, level in enumerate(self.levels)}
            return self.filled(np.array([places[label] for label in known.tolist()], float))
        if kind in "OMm" or (kind in "iu" and exceeds_float64(known)):
            return self.filled(np.unique(known, return_inverse=True)[1].astype(float))
        return self.amounts()


def _are_rising_numbers(levels: list[Any]) -> bool:
    try:
        return bool((np.diff(np.array(levels, float)) > 0).all())
    except (TypeError, ValueError):
        return False


def exceeds_float64(values: np.ndarray) -> bool:
    """Whether some number is so large that float64 may round it, if it is a whole one."""
    return bool(((values > WHOLE) | (values < -WHOLE)).any())


def _frame(data: Any) -> Any:
    """A narwhals frame or series, or `None` if `data` is neither."""
    if isinstance(data, _PLAIN):
        return None
    pd, pa = get_pandas(), get_pyarrow()
    if is_pandas_like_dataframe(data):
        # narwhals refuses a name that occurs twice.
        data = data.set_axis(range(data.shape[1]), axis=1)
    elif pd and isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    elif pa and isinstance(data, pa.Array):
        data = pa.chunked_array([data])
    elif pa and isinstance(data, pa.Table | pa.RecordBatch):
        # That is how Arrow keeps the row labels of a pandas frame.
        data = pa.table(data.drop_columns([x for x in data.column_names if x.startswith("__index_level_")]))
    frame = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("A lazy frame holds no data yet. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame | nw.Series) else None


def column_names(data: Any) -> tuple[str, ...] | None:
    """The names of a frame's columns, or of whatever else has `.columns`; `None` for a plain array."""
    frame = None if is_pandas_like_dataframe(data) else _frame(data)
    columns = getattr(data if frame is None else frame, "columns", None)
    return None if columns is None else tuple(map(str, columns))


def row_labels(data: Any) -> Any:
    """The index of a pandas frame or series, and otherwise `None`."""
    frame = _frame(data)
    return None if frame is None else nw.maybe_get_index(frame)


def _unmasked(data: Any) -> Any:
    """NumPy would drop the masks and the categories of a list's items."""
    if isinstance(data, list | tuple):
        return data if set(map(type, data)) <= {float, int} else [_unmasked(item) for item in data]
    return data.tolist() if np.ma.is_masked(data) else data if _frame(data) is None else as_amounts(data)


def _array(data: Any) -> np.ndarray:
    if not isinstance(data, list | tuple):
        return np.asanyarray(data)
    array = np.asarray(items := _unmasked(data))
    # Whole numbers become floats when they stand beside one.
    return np.array(items, object) if array.dtype.kind == "f" and exceeds_float64(array) else array


def _is_missing(entry: Any) -> bool:
    return entry is None or type(entry).__name__ == "NAType" or bool(entry != entry)


def _read(column: Any) -> _Column:
    """From a narwhals series, or an array of any shape."""
    if isinstance(column, nw.Series):
        missing = column.is_null().to_numpy().astype(bool)
        known = (column.drop_nulls() if missing.any() else column).to_numpy()
        if nw.is_ordered_categorical(column):
            return _Column(known, missing, column.cat.get_categories().to_list())
    else:
        missing, known = np.ma.getmaskarray(column).copy(), np.asarray(np.ma.compressed(column))
    if known.dtype.kind in "OMm":
        absent = np.array([*map(_is_missing, known)], bool) if known.dtype == object else np.isnat(known)
        missing[~missing], known = absent, known[~absent]
    return _Column(np.array(known.tolist()) if known.dtype == object else known, missing)


@contextlib.contextmanager
def _naming(name: str, data: Any = None, column: int | None = None) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        place = "it" if column is None else describe_column(data, column)
        raise ValueError(
            f"{name} must hold numbers only, in rows of equal length, but {place} cannot be read as such "
            f"({error}). Leave out text and date columns."
        ) from None


def describe_column(data: Any, index: int) -> str:
    names = column_names(data)
    return f"column {index}" if names is None else f"column {names[index]!r}"


def require_few_columns(count: int, name: str) -> None:
    require_at_most(count, MOST_AXES, "columns", name, "Is each observation in a row?")


def _by_column(data: Any, name: str, table: Any, read: Callable[[_Column], np.ndarray]) -> np.ndarray:
    require_few_columns(table.shape[1], name)
    numbers, dated = [], []
    for k, given in enumerate(table.T if isinstance(table, np.ndarray) else table.iter_columns()):
        with _naming(name, data, k):
            column = _read(given)
            numbers.append(read(column))
        dated.append(column.holds_dates)
    if any(dated) and not all(dated):
        with _naming(name, data, dated.index(True)):
            raise TypeError("it holds dates, which beside numbers label the rows")
    return np.stack(numbers).T if numbers else np.empty((len(data), 0))


def as_amounts(data: Any, name: str = "The data", number_categories: bool = False) -> np.ndarray:
    """Concrete numbers of any shape, with NaN for whatever is missing. Otherwise they keep their type.

    With `number_categories`, an ordered category whose labels are no amounts counts from 0.
    """
    read = partial(_Column.amounts, number_categories=number_categories)
    if isinstance(frame := _frame(data), nw.DataFrame):
        return _by_column(data, name, frame, read)
    with _naming(name):
        values = _array(data) if frame is None else frame
        return values if type(values) is np.ndarray and values.dtype.kind in "biuf" else read(_read(values))


def as_order(data: Any, name: str) -> np.ndarray:
    """Numbers with the order, ties and gaps of each column of concrete `data`, which float64 holds exactly.

    Ordered categories, times and whole numbers of any size have an order too.
    """
    if isinstance(frame := _frame(data), nw.DataFrame):
        return _by_column(data, name, frame, _Column.order)
    with _naming(name):
        values = _array(data) if frame is None else frame
        if type(values) is np.ndarray and values.dtype.kind == "f":
            return values
        if len(values.shape) != 2:
            return _read(values).order()
    return _by_column(data, name, values, _Column.order)


def frame_like(data: Any, values: np.ndarray) -> Any:
    """`values` as the kind of frame that `data` is, with its labels for rows and columns."""
    if is_pandas_like_dataframe(data):
        return type(data)(values, index=data.index, columns=data.columns)
    frame = _frame(data)
    return nw.from_numpy(values, frame.columns, backend=frame.implementation).to_native()


def permuted_frame(data: Any, rows: np.ndarray) -> Any:
    """A frame like `data`, without its row labels, whose column k holds the entries `rows[k]` of the old."""
    columns = zip(_frame(data).iter_columns(), rows, strict=True)
    parts = [nw.maybe_reset_index(column[order]).to_frame() for column, order in columns]
    frame = nw.concat(parts, how="horizontal").to_native()
    return frame.set_axis(data.columns, axis=1) if is_pandas_like_dataframe(data) else frame
