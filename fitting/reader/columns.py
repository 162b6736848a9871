"""Which columns are read: those that the user names, or else all that may hold losses."""

import difflib
from collections.abc import Sequence

import numpy as np

from fitting.reader import labels, totals
from fitting.reader.sheet import Sheet, listing, notice, quoted


def select_columns(
    columns: str | Sequence[str | int], names: list[str], flag: str = "--columns"
) -> list[int]:
    if isinstance(columns, str):
        columns = [columns] if columns in names else columns.split(",")
    folded = [name.casefold() for name in names]
    chosen = []
    for column in columns:
        wanted = " ".join(str(column).split())
        if isinstance(column, str) and wanted in names:
            chosen.append(names.index(wanted))
        elif isinstance(column, str) and folded.count(wanted.casefold()) == 1:
            chosen.append(folded.index(wanted.casefold()))
        elif wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            chosen.append(int(wanted) - 1)
        else:
            close = difflib.get_close_matches(wanted, names, 1)
            raise ValueError(
                f"{flag} names {column!r}, but the table has {listing(map(repr, names), 25)}. "
                + (f"Did you mean {close[0]!r}?" if close else "Use these names, or positions from 1.")
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{flag} must name one or more columns, each once, but is {list(columns)}.")
    return chosen


def text_columns(body: Sheet, names: list[str], declared: list[int]) -> dict[int, str]:
    """What each column holds that is not meant as numbers. A format row has `declared` some to be text."""
    sample = body.sample(max(50, min(500, 20_000 // len(names))))
    kinds = {}
    for k, name in enumerate(names):
        kind = labels.text_kind(name, sample[:, k].tolist())
        if kind == "no values":
            # The sample may have missed all the values of a sparse column.
            kind = labels.text_kind(name, list(set(body.cells[:, k].tolist()))[:500])
        if not kind and k in declared and all(cell.isdecimal() for cell in sample[:, k].tolist() if cell):
            kind = "codes"
        if kind:
            kinds[k] = kind
    return kinds


def loss_columns(
    headings: list[str] | None,
    names: list[str],
    values: dict[int, np.ndarray],
    texts: dict[int, str],
) -> list[int]:
    left_out = dict(texts)
    rankings = [k for k, column in values.items() if labels.is_ranking(column)]
    # Several columns of 1, …, n are data that were ranked already.
    ranked = rankings if len(rankings) > 1 and len(rankings) >= len(values) - 1 else []
    for k, column in values.items():
        kind = labels.label_kind(None if headings is None else headings[k], column)
        if kind and not (kind == "row numbers" and k in ranked):
            left_out[k] = kind
    rest = [k for k in values if k not in left_out]
    if rest:
        sums = totals.total_columns([names[k] for k in rest], np.column_stack([values[k] for k in rest]))
        left_out |= {rest[index]: "totals" for index in sums}
    shown = listing(
        f"{quoted(names[k])} ({kind})"
        for k, kind in sorted(left_out.items())
        if kind != "no values" or (headings and headings[k])
    )
    chosen = [k for k in rest if k not in left_out]
    if not chosen:
        raise ValueError(f"No column holds losses: found {shown}. Choose columns with --columns.")
    if shown:
        notice(f"Left out {shown}; --columns chooses the columns.")
    return chosen
