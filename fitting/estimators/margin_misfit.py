"""How far a fitted law is from a column. Ties are taken for rounding, unless they mark an atom."""

from typing import NamedTuple

import numpy as np


def tie_reach(ordered: np.ndarray) -> np.ndarray:
    """How far rounding may have moved each sorted value: a tied one, halfway to its nearest neighbour."""
    values, counts = np.unique(ordered, return_counts=True)
    # Rounding has not taken a positive column to 0.
    gaps = np.diff(values, prepend=0.0 if values[0] > 0 else -np.inf, append=np.inf)
    reach = np.minimum(gaps[:-1], gaps[1:]) / 2
    return np.repeat(np.where((counts > 1) & (len(values) > 1), reach, 0.0), counts)


def places_among_ties(ordered: np.ndarray) -> np.ndarray:
    """Evenly spaced in (0, 1) within each run of equal values."""
    _, starts, counts = np.unique(ordered, return_index=True, return_counts=True)
    return (np.arange(len(ordered)) - np.repeat(starts, counts) + 0.5) / np.repeat(counts, counts)


def spread_ties(ordered: np.ndarray) -> np.ndarray:
    """Sorted values as they might have been before rounding."""
    return ordered + tie_reach(ordered) * (2 * places_among_ties(ordered) - 1)


def has_atom(ordered: np.ndarray) -> bool:
    """Whether one value holds 15 % of the rows, or 5 % and far more than its neighbours; and at least 5."""
    counts = np.unique(ordered, return_counts=True)[1]
    peak = counts.argmax()
    stands_out = counts[peak] >= 4 * np.median(counts[max(0, peak - 4) : peak + 5])
    return bool(counts[peak] >= max(5, (0.05 if stands_out else 0.15) * len(ordered)))


def is_capped(ordered: np.ndarray) -> bool:
    """Whether the largest value is tied far more often than those below it, as a policy limit is."""
    counts = np.unique(ordered, return_counts=True)[1]
    return bool(counts[-1] >= 3 * (counts[-6:-1].mean() if len(counts) > 1 else 1))


class Misfit(NamedTuple):
    """Anderson and Darling's A² for the body, and the least chance of the largest values for the tail."""

    body: float
    tail_chance: float
    tail_too_light: bool

    @staticmethod
    def of(survival: np.ndarray) -> "Misfit":
        """From the law's P(X > x) at the sorted values."""
        from scipy.special import betainc

        n = len(survival)
        # A fitted lower end lies on the smallest value, and the largest ones are judged apart.
        q = np.clip(survival, 0.1 / n, 1 - 0.1 / n)
        body = -n - np.mean((2 * np.arange(n) + 1) * (np.log1p(-q) + np.log(q[::-1])))
        depths = 2 ** np.arange(max(1, n // 10).bit_length())
        chances = betainc(depths, n + 1 - depths, survival[-depths])
        light, heavy = chances.min(), 1 - chances.max()
        return Misfit(float(body * (1 + 0.75 / n)), float(min(light, heavy)), bool(light < heavy))

    def is_slight(self, most_body: float = 1.1) -> bool:
        """With two parameters fitted to data from their family, A² exceeds 1.1 once in a hundred times."""
        return self.body <= most_body and self.tail_chance >= 0.01
