"""Columns of numbers that may not be losses. None is left out, since any of them could be."""

import re

import numpy as np

from fitting.reader.cells import rounding_unit
from fitting.reader.labels import name_words
from pujax import Table

_LOSS = re.compile(r"loss(es)?|claims?|damages?|paid|incurred|costs?|risks?|\w*sch[aä]den|sinistres?")
# The last word of a name says what the column holds, and a word for a loss overrules these.
_OTHER_AMOUNTS = {
    "a policy's terms": r"limits?|limite|deductibles?|retention|attachment|franchise|selbstbehalt",
    "an exposure": r"exposures?|tiv|tsi|insured|assured|premiums?|gwp|payroll|population"
    r"|\w*pr[äa]e?mien?|versicherungssumme|deckungssumme",
    "a measurement": r"age|duration|magnitude|depth|\w*speed|elevation|altitude|height|temperature|pressure"
    r"|distance|rainfall|precipitation|deaths|fatalities|period",
}
# These follow the word that matters, as in "limit_usd" and "Premium 2020".
_QUALIFIER = re.compile(r"usd|eur|gbp|chf|jpy|cad|aud|[kt](usd|eur)|k|m|mn|mio|km|in|amount|amt|\d{4}")
_COORDINATE = re.compile(r"[sebn]?(lat|lon|lng)|latitude|longitude|breite(ngrad)?|l[äa]e?ngengrad")
_COUNT = re.compile(r"counts?|cnt|\w*anzahl|number|num|no|nr|policies")
_CODE = re.compile(r"events?|site|station|zone|class|category|type|status|flag|fips|state|county|branch")
_RATE = re.compile(r"rate|ratio|share|probability|prob|frequency|freq|weight|percent(age)?|pct")


def doubtful_columns(table: Table) -> dict[str, str]:
    """What each such column looks like. Where all look alike, they are what the user means to model."""
    if (gaps := np.isnan(table.values)).any():
        typical = np.sort(table.values, axis=0)[(~gaps).sum(0) // 2, np.arange(gaps.shape[1])]
        table = Table(np.where(gaps, np.nan_to_num(typical), table.values), table.columns)
    sample = table.values[:: max(1, len(table) // 5000)]
    repeats = [name for name in table.columns if name.endswith(" (2)") and name[:-4] in table.columns]
    distinct = [len(np.unique(column)) for column in sample.T]
    # Amounts near the largest float overflow, and then match nothing.
    with np.errstate(all="ignore"):
        spreads = np.nan_to_num(sample.std(0) / np.abs(sample).mean(0))
        running = _running_totals(table.values[:200])
        found = {
            name: _by_name(name, column)
            or ("a running total" if k in running else None)
            or ("part of a second table" if name in repeats and len(repeats) > 1 else None)
            or _by_values(name, column, distinct[k] / max(distinct), spreads[k], spreads.max())
            for k, (name, column) in enumerate(zip(table.columns, sample.T, strict=True))
        }
    return {name: kind for name, kind in found.items() if kind} if len(set(found.values())) > 1 else {}


def _by_name(name: str, column: np.ndarray) -> str | None:
    words = name_words(name) or [""]
    size, is_whole = np.abs(column).max(), not (column % 1).any()
    of_losses = any(map(_LOSS.fullmatch, words))
    if (any(map(_COORDINATE.fullmatch, words)) and "am" not in words) or words == ["long"]:
        return "coordinates" if size <= 360 and not of_losses else None
    if is_whole and (
        _COUNT.fullmatch(words[-1]) or words[:2] == ["number", "of"] or words == ["n", "claims"]
    ):
        return "counts or codes"
    if is_whole and len(words) == 1 and _CODE.fullmatch(words[0]):
        return "counts or codes"
    if _RATE.fullmatch(words[-1]) and (size <= 1 or words[-1] in ("ratio", "pct", "percent", "percentage")):
        return "rates"
    while len(words) > 1 and _QUALIFIER.fullmatch(words[-1]):
        words.pop()
    if of_losses or {"net", "above", "after", "over", "of"} & set(words[:-1]):
        return None
    if words[-1] in ("value", "values") and {"building", "property", "contents", "replacement"} & set(words):
        return "an exposure"
    last = "insured" if "insured" in words and len(words) > 1 else words[-1]
    if last == "insured" and not {"sum", "sums", "value", "values"} & set(words):
        return None
    return next((kind for kind, pattern in _OTHER_AMOUNTS.items() if re.fullmatch(pattern, last)), None)


def _by_values(name: str, column: np.ndarray, variety: float, spread: float, widest: float) -> str | None:
    """`variety` is its number of distinct values over that of the richest column."""
    values = np.unique(column)
    if len(column) > 2 and np.isin(values, (0, 1)).all():
        return "a flag of 0 and 1"
    if len(column) < 10 or any(map(_LOSS.fullmatch, name_words(name))):
        return None
    # Small whole amounts are few as well, but lie side by side.
    scattered = np.ptp(values) >= 10 * len(values) * rounding_unit(values)
    if values[0] > 0 and len(values) <= 12 and variety <= 1 / 3 and scattered:
        return "limits or codes, with its few values"
    finely_given = rounding_unit(values) < 0.005 and np.abs(values).max() <= 180
    if finely_given and 0 < spread < 0.05 and widest > 0.4 and np.abs(values).min() > 5:
        return "coordinates, with its narrow range"
    return None


def _running_totals(head: np.ndarray) -> list[int]:
    """The columns whose steps are another column, or the sum of all others."""
    found = []
    for k in np.flatnonzero((np.diff(head, axis=0) >= 0).all(0)).tolist()[:20] if len(head) > 4 else []:
        others, steps = np.delete(head[1:], k, axis=1), np.diff(head[:, k])[:, None]
        misses = np.abs(np.column_stack([others, others.sum(1)]) - steps).sum(0)
        if np.count_nonzero(steps) > 3 and misses.min() < 0.005 * steps.sum():
            found.append(k)
    return found
