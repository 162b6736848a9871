"""Tables with one row for each event and peril."""

import itertools
import re
import shlex
import unicodedata
from collections.abc import Sequence

import numpy as np

from fitting.reader import totals
from fitting.reader.cells import is_missing
from fitting.reader.columns import select_columns
from fitting.reader.labels import name_words
from fitting.reader.sheet import Sheet, check_size, describe_rows, groups, listing, notice, quoted
from fitting.reader.times import Times
from pujax import Table

_EVENT = re.compile(r"event|ereignis|year|jahr|date|period|scenario|simulation|trial|claim|id|no")
_PERIL = re.compile(r"perils?|gefahr|hazard|lob|line|sparte|cause|type|cover(age)?|region|area|variable")
_LOSS = re.compile(r"loss(es)?|amount|value|damages?|paid|incurred|cost|schaden")
_SERIAL = re.compile(r"event|ereignis|claim|loss|no|nr|number")
_MOST_KEYS = 8


def select_keys(long: str | Sequence[str | int], names: list[str]) -> list[int]:
    given = long.split(",") if isinstance(long, str) else long
    if not isinstance(given, Sequence) or len(given) != 3:
        raise ValueError(
            f"--long must name three columns, the event, the peril and the loss, but is {long!r}."
        )
    return select_columns(given, names, "--long")


def widen(
    body: Sheet,
    names: list[str],
    keys: list[int],
    losses: np.ndarray,
    columns: str | Sequence[str | int] | None,
    times: Times | None,
) -> tuple[Table, np.ndarray, np.ndarray]:
    """A row for each event and a column for each peril, each event's first row, and a mask of those kept.

    An event with a NaN among its losses is dropped. `times` are given if they are what names the events.
    """
    (events, rows), (perils, places) = (_labels(body, k, names[k]) for k in keys[:2])
    if times is not None and times.unit == "day":
        # A peril's second loss of a day belongs to a second event.
        order = np.argsort(pairs := rows * len(perils) + places, kind="stable")
        turns = (np.arange(len(rows)) - np.searchsorted(pairs[order], pairs[order]))[np.argsort(order)]
        distinct, rows = np.unique(rows * len(rows) + turns, return_inverse=True)
        events = [events[k] for k in distinct // len(rows)]
    check_size(len(events), len(perils))
    cells = rows * len(perils) + places
    if (repeated := np.bincount(cells)[cells] > 1).any() and times is not None:
        notice(f"Added up {describe_rows(body.row_numbers[repeated])} within their {times.unit} and peril.")
    elif repeated.any():
        first = repeated.argmax()
        raise ValueError(
            f"The event {quoted(events[rows[first]])} and the peril {quoted(perils[places[first]])} "
            f"occur in {describe_rows(body.row_numbers[cells == cells[first]])}, and --long needs one row "
            "for each pair. Add up such rows if they are separate losses, or else keep one."
        )
    table, absent = np.zeros((len(events), len(perils))), np.ones((len(events), len(perils)), bool)
    np.add.at(table, (rows, places), losses)
    absent[rows, places] = False
    if columns is not None:
        chosen = select_columns(columns, perils)
    else:
        sums = totals.total_columns(perils, table)
        chosen = [k for k in range(len(perils)) if k not in sums]
        if sums:
            notice(
                f"Left out {listing(repr(perils[k]) for k in sums)} (totals); --columns chooses the columns."
            )
    complete = np.isnan(table[:, chosen]).sum(1) == 0
    if not complete.any():
        raise ValueError("Every event has a missing loss. Correct the file, or choose perils with --columns.")
    if not complete.all():
        # Dropping the row alone would turn an unknown loss into none.
        notice(f"Dropped the whole of event {listing(map(quoted, itertools.compress(events, ~complete)))}.")
    if len(gaps := np.argwhere(absent[:, chosen] & complete[:, None])):
        shown = listing(f"{quoted(perils[chosen[k]])} in {quoted(events[row])}" for row, k in gaps[:3])
        more = f" and {len(gaps) - 3:,} more" if len(gaps) > 3 else ""
        notice(f"Took the loss as 0 where it is absent: {shown}{more}.")
    firsts = np.unique(rows, return_index=True)[1]
    return Table(table[complete][:, chosen], tuple(perils[k] for k in chosen)), firsts, complete


def _labels(body: Sheet, k: int, name: str) -> tuple[list[str], np.ndarray]:
    """As `groups`, where "Wind" and "wind" are one label."""
    spellings, places = groups(body.cells[:, k].tolist())
    # NA may be North America, and "none" a peril.
    if blank := [place for place, label in enumerate(spellings) if is_missing(label) and not label.isalpha()]:
        rows = describe_rows(body.row_numbers[np.isin(places, blank)])
        raise ValueError(f"Column {quoted(name)} is empty in {rows}, and --long needs it in every row.")
    spellings = [" ".join(label.split()) for label in spellings]
    _, merged = groups([unicodedata.normalize("NFKC", label).casefold().rstrip(".") for label in spellings])
    return [spellings[first] for first in np.unique(merged, return_index=True)[1]], merged[places]


def check_wide(body: Sheet, names: list[str], values: dict[int, np.ndarray], chosen: list[int]) -> str:
    """Advice to use --long, if two columns repeat their labels, and yet no pair of them occurs twice."""
    whole = [
        k for k in range(len(names)) if k not in values or not ((values[k] % 1 > 0) | (values[k] < 0)).any()
    ]
    if len(whole) > _MOST_KEYS and len(chosen) > 1:
        whole = [k for k in whole if k not in chosen or _is_named(_EVENT, names[k])]
    for pair in itertools.combinations(whole[:_MOST_KEYS], 2):
        losses = [k for k in chosen if k not in pair]
        # Rows that are years and regions, with several losses each, are a wide table.
        wide = len(losses) > 1 and len(losses) == len(chosen)
        # Beside several losses, a column of whole numbers is likely one more, unless it is named as an event.
        wary = len(losses) > 1 and not any(k in chosen and _is_named(_EVENT, names[k]) for k in pair)
        if not losses or wide or not (keys := _as_keys(body, names, pair, wary)):
            continue
        loss = max(losses, key=lambda k: _is_named(_LOSS, names[k]))
        spelled = ",".join(str(k + 1) if "," in names[k] else names[k] for k in (*keys, loss))
        message = (
            f"The table seems to have a row for each {quoted(names[keys[0]])} and {quoted(names[keys[1]])}. "
            f"If so, pass --long {shlex.quote(spelled)}; if not, name the losses with --columns."
        )
        if len(losses) < len(chosen):
            raise ValueError(message)
        notice(message)
        return message
    return ""


def panel_column(body: Sheet, names: list[str], among: list[int], times: Times) -> str:
    """The name of a label such as a region, if most periods have equally many rows for each of its values."""
    periods, steps = np.unique(times.steps, return_inverse=True)
    for k in among if len(periods) > 1 else []:
        labels, places = groups(body.cells[:, k].tolist())
        is_full = len(labels) > 1 and len(body) >= 0.75 * len(periods) * len(labels)
        # Events may be numbered anew in each year.
        if is_full and not _is_named(_SERIAL, names[k]):
            sizes = np.bincount(steps * len(labels) + places)
            if np.ptp(sizes[sizes > 0]) == 0:
                return names[k]
    return ""


def _is_named(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, name_words(name)))


def _as_keys(body: Sheet, names: list[str], pair: tuple[int, int], wary: bool) -> list[int] | None:
    """The columns of event and peril, if chance would have repeated one of their pairs."""
    for rows in (body.cells[:1000], body.cells):
        first, second = (groups(rows[:, k].tolist())[1] for k in pair)
        if len(np.unique(first * len(rows) + second)) < len(rows):
            return None
    sizes = [np.bincount(places) for places in (first, second)]
    if min(map(len, sizes)) < 2:
        return None
    ties = [float((size * (size - 1)).sum()) / 2 for size in sizes]
    expected_repeats = ties[0] * ties[1] / (len(body) * (len(body) - 1) / 2)
    hints = [_is_named(_EVENT, names[k]) - _is_named(_PERIL, names[k]) for k in pair]
    event = max((0, 1), key=lambda side: (hints[side], len(sizes[side])))
    if expected_repeats < (12 if wary else (6, 3, 0.5)[(hints[event] > 0) + (hints[1 - event] < 0)]):
        return None
    return [pair[event], pair[1 - event]]
