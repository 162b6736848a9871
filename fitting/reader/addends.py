"""Columns whose sum would be no loss: one loss given twice, percentages, and gains."""

import itertools
import re
import shlex

import numpy as np

from fitting.reader.cells import CURRENCY_CODES
from fitting.reader.doubts import doubtful_columns
from fitting.reader.sheet import listing
from pujax import Table
from pujax.core.display import printable

_BASIS = re.compile(
    r"gross|net|brutto|netto|(un)?adj(usted)?|inflat\w+|real|nominal|norm(ali[sz]ed)?|(un)?(index|trend)ed"
    r"|cpi|orig(inal)?|paid|incurred|economic|insured|\w*bereinigt"
)
_MONEY = re.compile(rf"{CURRENCY_CODES.lower()}|[$€£¥]|dollars?|euros?|local|current|constant|today|\d{{4}}")
_FILLER = re.compile(
    r"loss(es)?|costs?|damages?|amount|claims?|value|total|schaden|prices?|of|in|at|to|for|[kms]|mn|millions?"
)
_PERCENT = re.compile(r"(?<!\d)(?<!\d )%|\b(pct|percent(age)?|prozent|ratio|\w*quote)\b")
_GAIN = re.compile(r"\b(pn ?l|p (and )?l|guv|returns?|results?|gains?|earnings|rendite|\w*ergebnis)\b")
_PROFIT = re.compile(r"\b(profits?|gewinn)\b")
_LOSS = re.compile(r"(?<!profit )(?<!gain )(?<!and )\b(loss(es)?|claims?|lost)\b")


def _words(name: str) -> list[str]:
    """The words, numbers and currency signs of a name, brackets included."""
    return re.findall(r"[^\W\d_]+|\d+|[$€£¥%]", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_percentage(name: str) -> bool:
    """Whether the name says so. "Loss at 100 %" is an amount."""
    return _PERCENT.search(" ".join(_words(name))) is not None


def check(table: Table, percentages: list[str], is_long: bool) -> None:
    """Refuse columns that may not belong in the total. Dated rows must be in the order of time."""
    doubts = list(dict.fromkeys([*percentages, *({} if is_long else doubtful_columns(table))]))
    losses = [k for k, name in enumerate(table.columns) if name not in doubts]
    names = [table.columns[k] for k in losses]
    if (
        len(names) > 1
        and len(table) > 2
        and (pair := _twins(names, table.values[:: max(1, len(table) // 2000), losses]))
    ):
        raise ValueError(
            f"{pair[0]!r} and {pair[1]!r} seem to measure the same loss, which the total would count twice. "
            "Name the losses with --columns, and among them only one of the two, unless they are separate."
        )
    if doubts:
        example = f", as in --columns {shlex.quote(','.join(names))}" if 0 < len(names) <= 20 else ""
        kind = " but percentages" if doubts == percentages else ""
        raise ValueError(
            f"{listing(map(repr, doubts))} may not hold losses{kind}, and would be added to the total. "
            f"Name the losses with --columns{printable(example)}."
        )


def check_sign(table: Table, heading: str) -> None:
    """Refuse amounts that may be gains. A long table has one `heading` for all of them."""
    names = [" ".join(_words(f"{name} {heading}")) for name in table.columns]
    for name, words, column in zip(table.columns, names, table.values.T, strict=True):
        below, above = -column[column < 0], column[column > 0]
        # Beside other losses, "Profits" are those that a fire has cost.
        profit = _PROFIT.search(words) and (len(below) > 1 or all(map(_PROFIT.search, names)))
        if (profit or _GAIN.search(words)) and not _LOSS.search(words):
            reason = "by its name"
        elif len(below) > max(2, 0.1 * (len(below) + len(above))) or below.sum() > 0.1 * above.sum():
            reason = f"as it is negative in {len(below):,} of {len(column):,} rows"
        else:
            continue
        raise ValueError(
            f"Column {name!r} may hold gains, {reason}. Pass --sign gains if positive amounts are gains, "
            "or --sign losses if they are losses."
        )


def _twins(names: list[str], values: np.ndarray) -> tuple[str, str] | None:
    """Two columns that seem to measure the same loss."""
    from scipy.stats import rankdata

    x = np.abs(np.nan_to_num(values))
    with np.errstate(all="ignore"):
        likeness = np.nan_to_num(np.atleast_2d(np.corrcoef(rankdata(x, axis=0).T))) - 2 * np.eye(len(names))
    stems: dict[tuple[str, ...], list[tuple[int, set[str], set[str]]]] = {}
    for k, words in enumerate(map(_words, names)):
        basis, money = set(filter(_BASIS.fullmatch, words)), set(filter(_MONEY.fullmatch, words))
        stem = tuple(word for word in words if word not in basis | money and not _FILLER.fullmatch(word))
        stems.setdefault(stem, []).append((k, basis, money))
    for group in stems.values():
        for (j, basis, money), (k, other_basis, other_money) in itertools.combinations(group, 2):
            # A line may have separate books in two currencies.
            if basis != other_basis or (money != other_money and likeness[j, k] > 0.8):
                return names[j], names[k]
    for j, row in enumerate(likeness):
        for k in np.argsort(-row)[:3]:
            if row[k] > 0.5 and _is_derived(x[:, j], x[:, k]):
                return names[j], names[k]
    return None


def _is_derived(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether b is a copy of a, a net of a cap or a deductible, or a times an index that moves slowly."""
    both = (a > 0) & (b > 0)
    if both.sum() < 5 or both.sum() < 0.5 * np.count_nonzero(a + b):
        return bool(np.count_nonzero(a) > 2 and np.array_equal(a, b))
    gaps = np.round((a - b)[both] / a.max(), 12)
    # Small counts differ by the same amount all the time.
    if (a >= b).all() and len(np.unique(a[both])) > max(0.2 * both.sum(), 4):
        commonest = np.unique(gaps, return_counts=True)[1].max()
        if commonest >= max(5, 0.4 * both.sum()):
            return True
    logs, ratios = np.log(a[both]), np.log(a[both] / b[both])
    jitter, steps = np.diff(ratios).std(), np.diff(logs).std()
    drifts = len(logs) >= 10 and jitter < 0.6 * ratios.std()
    return bool(ratios.std() < 0.02 * logs.std() or jitter < (0.2 if drifts else 0.03) * steps)
