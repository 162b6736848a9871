"""PU densities and cdfs in SciPy, for drivers and bases whose axes are independent given one factor.

The integral over the driver is then a sum, over both factors, of products of one-dimensional integrals. So
any dimension costs little, and nothing is shared with pujax's rules.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

# Past this many cells of a box, the sum over them is an integral to within about 1e-6.
_SUMMED_CELLS = 2500
_DEPTH = 400.0


class Tails(NamedTuple):
    p: np.ndarray
    q: np.ndarray

    def log_p(self) -> np.ndarray:
        return np.where(self.p < 0.5, np.log(self.p), np.log1p(-self.q))

    def flip(self) -> "Tails":
        return Tails(self.q, self.p)

    def score(self) -> np.ndarray:
        return np.where(self.p < 0.5, 1, -1) * special.ndtri(np.maximum(np.minimum(*self), 1e-300))


def _power_edge(beta: float, s: np.ndarray) -> np.ndarray:
    series = sum(special.binom(beta, k) * (-np.minimum(s, 0.01)) ** k for k in range(2, 24))
    return (np.where(s < 0.01, series, (1 - s) ** beta - 1 + beta * s) - s**beta) / (beta - 2)


class Partition(NamedTuple):
    """A class name of pujax, and its parameter."""

    name: str
    value: float

    def position(self, w: Tails) -> np.ndarray:
        """How many cells lie below w."""
        if self.name == "Poisson":
            return -w.flip().log_p() / np.log1p(1 / self.value)
        return self.value * w.p / (w.q if self.name == "NegativeBinomial" else 1)

    def cuts(self, low: float, high: float, u: float) -> np.ndarray:
        """The w at which the factor is not smooth."""
        a = self.value
        if self.name in ("Gamma", "Power"):
            return np.array([]) if self.name == "Gamma" else _power_edge(a, np.array([u]))
        i = np.floor(self.position(Tails(low, 1 - low))) + np.arange(1, _SUMMED_CELLS + 1)
        return {"Binomial": i / a, "NegativeBinomial": i / (i + a), "Poisson": 1 - (a / (1 + a)) ** i}[
            self.name
        ]

    def factors(self, w: Tails, u: float, low: float) -> tuple[np.ndarray, Tails]:
        """log f and F."""
        a, depth = self.value, -np.log(u)
        if self.name == "Gamma":
            law = stats.gamma(a + 1, scale=-np.expm1(w.log_p() / a))
            return law.logpdf(depth) + depth, Tails(law.sf(depth), law.cdf(depth))
        if self.name == "Power":
            small = elementwise.find_root(
                lambda t, mass: np.log(_power_edge(a, np.exp(t)) / mass),
                (-60.0, -0.6),
                args=(np.minimum(*w),),
            ).x
            s = Tails(
                *np.where(w.p < 0.5, 1, -1) * np.array([[1], [-1]]) * np.exp(small) + [w.p >= 0.5, w.p < 0.5]
            )
            norm, below = -np.expm1((a - 1) * np.log1p(-np.exp(small))) - np.exp((a - 1) * small), s.p <= u
            log_s, log_u = np.where(below, s.log_p(), s.flip().log_p()), np.where(below, -depth, np.log1p(-u))
            log_f = (a - 1) * (log_s - log_u) + np.log((a - 2) / norm)
            tail = np.exp(log_f + log_u) * -np.expm1((a - 2) * log_u) / (a - 2)
            return log_f, Tails(np.where(below, 1 - tail, tail), np.where(below, tail, 1 - tail))
        x = self.position(w)
        i = np.where(x < np.floor(self.position(Tails(low, 1 - low))) + _SUMMED_CELLS, np.floor(x), x - 0.5)
        if self.name == "Poisson":
            law, depth = stats.gamma(i + 1, scale=1 / (1 + a)), -np.log1p(-u)
            return law.logpdf(depth) + depth, Tails(law.cdf(depth), law.sf(depth))
        i = np.minimum(i, a - 1 if self.name == "Binomial" else 1e14)
        law = stats.beta(i + 1, a - i if self.name == "Binomial" else a + 1)
        return law.logpdf(u), Tails(law.cdf(u), law.sf(u))


class Factor(NamedTuple):
    """Independence, a Gaussian copula with correlations loadings[j] · loadings[k], or Clayton's."""

    loadings: Sequence[float] | None = None
    theta: float | None = None
    flip: Sequence[bool] | None = None

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The factor's values, and the logs of their weights."""
        if self.theta is not None:
            x, step = np.linspace(-24 * max(self.theta, 1), 6.5, 900, retstep=True)
            return x[:, None], stats.loggamma.logpdf(x, 1 / self.theta) + np.log(step)
        if self.loadings is None:
            return np.zeros((1, 1)), np.zeros(1)
        step = min(0.15, 1.1 * np.sqrt(np.min(1 - np.square(self.loadings)) / len(self.loadings)))
        x = np.arange(-12, 12, step)
        return x[:, None], stats.norm.logpdf(x) + np.log(step)

    def log_given(self, k: int, y: Tails, density: bool) -> np.ndarray:
        """Axis k's log-density or log cdf given the factor, as (nodes, points)."""
        x, flipped = self.nodes()[0], self.flip is not None and self.flip[k]
        y = y.flip() if flipped else y
        log_y = np.maximum(y.log_p(), -690 / max(self.theta or 1, 1))
        if self.theta is not None:
            log_cdf = -np.exp(x) * np.expm1(-self.theta * log_y)
            if density:
                return log_cdf + x + np.log(self.theta) - (self.theta + 1) * log_y
            return np.log(-np.expm1(log_cdf)) if flipped else log_cdf
        if self.loadings is None:
            return x + (0 * log_y if density else log_y)
        spread, z = np.sqrt(1 - self.loadings[k] ** 2), y.score()
        residual = (z - self.loadings[k] * x) / spread
        return (z**2 - residual**2) / 2 - np.log(spread) if density else special.log_ndtr(residual)


def _rule(cuts: np.ndarray, panels: int) -> tuple[Tails, np.ndarray]:
    """Gauss–Legendre panels in the normal score, with fewer nodes in the narrow ones between cuts."""
    edges = np.unique(
        np.r_[np.linspace(-9, 9, panels + 1), special.ndtri(cuts[(cuts > 1e-15) & (cuts < 1 - 1e-15)])]
    )
    narrow, parts = np.diff(edges) < 1.5 / panels, []
    for chosen, order in ((narrow, 2), (~narrow, 7)):
        x, weights = np.polynomial.legendre.leggauss(order)
        start, width = edges[:-1][chosen, None], np.diff(edges)[chosen, None]
        parts.append([(start + width * (x + 1) / 2).ravel(), (width * weights / 2).ravel()])
    z, weights = np.hstack(parts)
    return Tails(special.ndtr(z), special.ndtr(-z)), np.log(weights) + stats.norm.logpdf(z)


def _log_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    tops = [np.maximum(x.max(1, keepdims=True), -1e200) for x in (left, right)]
    return tops[0] + tops[1].T + np.log(np.exp(left - tops[0]) @ np.exp(right - tops[1]).T)


@np.errstate(all="ignore")
def log_integral(
    partitions: Sequence[Partition],
    driver: Factor,
    base: Factor,
    u: Sequence[float],
    *,
    data: np.ndarray | None = None,
    density: bool = True,
    panels: int = 200,
) -> float:
    """The log-density or log cdf at one point. With `data`, the driver is the patch of its patchwork."""
    data = np.zeros((1, len(u))) if data is None else data
    ends = np.stack([stats.rankdata(data, "min", axis=0) - 1, stats.rankdata(data, "max", axis=0)], -1) / len(
        data
    )
    boxes = []
    for box in ends:
        logs = driver.nodes()[1][:, None] + base.nodes()[1]
        for k, (partition, (low, high)) in enumerate(zip(partitions, box, strict=True)):
            y, log_weights = _rule((partition.cuts(low, high, u[k]) - low) / (high - low), panels)
            log_f, cdf = partition.factors(
                Tails(low + (high - low) * y.p, 1 - high + (high - low) * y.q), u[k], low
            )
            log_weights = np.nan_to_num(log_weights + (log_f if density else 0), nan=-np.inf, neginf=-np.inf)
            kept = log_weights > log_weights.max() - _DEPTH
            y, cdf = (Tails(x.p[kept], x.q[kept]) for x in (y, cdf))
            left, right = driver.log_given(k, y, True), base.log_given(k, cdf, density) + log_weights[kept]
            logs = logs + (_log_product(left, right) if kept.any() else -np.inf)
        boxes.append(special.logsumexp(logs))
    return float(special.logsumexp(boxes) - np.log(len(data)))
