"""Simulated figures as text, with no more digits than their errors support."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

_MOST_DIGITS = 6


def rounded(value: Any, error: Any = 0.0) -> str:
    """To the first digit of `error`, or to its second if the first is 1. Without an error, to four digits."""
    value, error = float(value), float(error)
    if not math.isfinite(value) or (value == 0 and not error > 0):
        return f"{value + 0.0:g}"
    size = math.floor(math.log10(abs(value))) if value else -math.inf
    place = size - 3
    if 0 < error < math.inf:
        place = max(math.floor(math.log10(error / 2)), size + 1 - _MOST_DIGITS)
    if value and not -7 < size < 15:
        return f"{value:.{max(0, int(size - place))}e}"
    return f"{round(value, -int(place)) + 0.0:,.{max(0, -int(place))}f}"


def rounded_error(error: Any) -> str:
    return rounded(error, error)


def aligned(texts: Iterable[str]) -> list[Any]:
    """Numbers for a `Grid`, padded on the right so that their decimal points line up."""
    texts = list(texts)
    decimals = [len(text) - text.index(".") if "." in text else 0 for text in texts]
    return [
        float(text) if text.lstrip("-") in ("inf", "nan") else text + " " * (max(decimals) - own) * bool(text)
        for text, own in zip(texts, decimals, strict=True)
    ]


def figure_column(values: Any, errors: Any = 0.0) -> list[Any]:
    return aligned(map(rounded, *np.broadcast_arrays(np.asarray(values), np.asarray(errors))))


def percent_column(shares: Any, errors: Any) -> list[str]:
    """In whole per cent, or tenths if all errors allow. Empty where there is no share."""
    decimals = int(not (np.asarray(errors)[np.isfinite(shares)] >= 0.02).any())
    return [f"{round(100 * x, decimals) + 0.0:.{decimals}f} %" if np.isfinite(x) else "" for x in shares]
