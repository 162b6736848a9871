"""A table's ranks, with intervals where they matter."""

from typing import Any, NamedTuple

import numpy as np

import fitting
import pujax
from fitting.core.intervals import tied_shares
from pujax.core.frames import column_names
from pujax.core.ranks import rank_intervals


class Ranks(NamedTuple):
    """`lower` is `None` unless a column is heavily tied or has gaps. Other ties keep their average ranks."""

    upper: Any
    lower: Any

    @staticmethod
    def of(x: Any) -> "Ranks":
        values, names = np.asarray(x), column_names(x)
        heavy, missing = tied_shares(values) > 0, np.isnan(values)
        if not heavy.any() and not missing.any():
            return Ranks(pujax.pseudo_observations(x), None)
        lower, upper = map(np.array, rank_intervals(values))
        for k in np.flatnonzero(~heavy):
            known = ~missing[:, k]
            lower[known, k] = upper[known, k] = pujax.pseudo_observations(values[known, k])
        return Ranks(upper if names is None else pujax.Table(upper, names), lower)

    @property
    def middle(self) -> np.ndarray:
        return np.asarray(self.upper) if self.lower is None else (np.asarray(self.upper) + self.lower) / 2

    def fit(self, copula: pujax.Copula, **options: Any) -> fitting.FitResult:
        return fitting.fit(copula, self.upper, lower=self.lower, **options)
