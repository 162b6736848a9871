"""The data of all pairs of one tree, and the best copula that has been found for each."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting.core.solution import Status
from pujax import Copula
from pujax.core.tables import jit_unless_numpy
from pujax.numerics.probability import float_info


class PairFit(NamedTuple):
    """Only a pair that wins is built."""

    build: Callable[[], Copula]
    loglik: float
    n_parameters: float
    status: Status = Status.CONVERGED


def _log_widths(ends: np.ndarray) -> np.ndarray:
    """Of ends (…, 2, 2, axes, rows), in the smaller tail; 0 for a point."""
    (low, beyond_low), (high, beyond_high) = np.moveaxis(ends, (-4, -3), (0, 1))
    widths = np.where(low + high < 1, high - low, beyond_low - beyond_high)
    return np.log(np.where(widths > 0, widths, 1.0))


@jit_unless_numpy
def _correlation(ends: Any) -> Any:
    xp, centred = ends.__array_namespace__(), ends[0, 0] - ends[0, 0].mean(-1, keepdims=True)
    return centred.prod(0).sum() / xp.maximum((centred**2).sum(-1).prod(), float_info().tiny) ** 0.5


@jit_unless_numpy
def _turned(ends: Any, flip: np.ndarray) -> Any:
    return ends.__array_namespace__().where(flip[:, None], ends[::-1, ::-1], ends)


class Batch:
    """`values` has an array (ends, 2, 2, rows) for each pair, on the host or, for points, on a GPU.

    The ends are a point, and if there are intervals their lower and upper ends. Then come p and 1 − p,
    and the pair's two axes.
    """

    def __init__(self, values: Sequence[Any]) -> None:
        self.values, self.n_rows = values, values[0].shape[-1]
        self.best: list[PairFit | None] = [None] * len(values)
        self.scores = np.full(len(values), -np.inf)
        rhos = np.array([_correlation(ends) for ends in values], float)
        # Kendall's τ of a Gaussian pair with the same Spearman's ρ, which is close enough to start from.
        self.taus = 2 / np.pi * np.arcsin(np.clip(2 * np.sin(np.pi / 6 * rhos), -1, 1))

    @property
    def has_intervals(self) -> bool:
        return len(self.values[0]) > 1

    def price(self, n_parameters: float) -> float:
        """AIC's among families. Leaving independence costs BIC's, or chance would fill the later trees."""
        return n_parameters + (n_parameters > 0) * max(np.log(self.n_rows) / 2 - 1, 0.0)

    def offer(self, pair: int, fit: PairFit) -> None:
        if (score := fit.loglik - self.price(fit.n_parameters)) > self.scores[pair]:
            self.best[pair], self.scores[pair] = fit, score

    def independent(self) -> np.ndarray:
        """Each pair's log-likelihood under independence."""
        return np.array([_log_widths(ends[1:]).sum() if self.has_intervals else 0.0 for ends in self.values])

    def lost(self, pair: int, seen: np.ndarray | None = None) -> float:
        """What a log-likelihood lacks if it had no 1 − p, and took the ends as they are or as `seen`."""
        if not self.has_intervals:
            return 0.0
        seen = self.observed(pair)[:, 0] if seen is None else seen
        return (
            _log_widths(self.values[pair][1:]).sum()
            - np.log(np.where(seen[0] < seen[1], seen[1] - seen[0], 1.0)).sum()
        )

    def observed(self, pair: int, flip: tuple[bool, ...] = (False, False)) -> Any:
        """The points, or else the lower and upper ends, with some axes turned over."""
        ends = self.values[pair][1:] if self.has_intervals else self.values[pair]
        return _turned(ends, np.array(flip)) if any(flip) else ends
