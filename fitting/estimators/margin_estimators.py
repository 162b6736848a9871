"""Maximum likelihood for the parametric margins: a tiny problem, for which the host beats any compiling."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pujax import margins
from pujax.core.model import is_traced
from pujax.margins import Margin

_DF_RANGE = (0.5, 1000.0)
# A shape this large stands for the limiting law, towards which some likelihoods rise for ever.
_NEAR_LIMIT = 1000.0
_FEW, _MOST_STARTS = 500, 4
_LONGEST_MOVE, _MOST_MOVES = 2.0, 16


class NoEstimateError(ValueError):
    """The family does not suit the data; the message is the end of a sentence."""


class Estimator(NamedTuple):
    fit: Callable[..., Margin]
    kind: type[Margin]
    positive: bool = False
    traceable: bool = False


def _lognormal(x: Any) -> Margin:
    logs = jnp.log(x) if is_traced(x) else np.log(x)
    return margins.LogNormal(logs.mean(), logs.std(ddof=1))


def _positive_root(function: Callable[[float], float]) -> float:
    """Where a monotone function of a shape parameter is zero."""
    from scipy.optimize import brentq

    if not function(1e-6) * function(1e10) < 0:
        raise NoEstimateError("its values are too nearly constant. Use the normal margin.")
    return math.exp(brentq(lambda t: function(math.exp(t)), math.log(1e-6), math.log(1e10), xtol=1e-14))


def _gamma(x: np.ndarray) -> Margin:
    from scipy.special import digamma

    gap = -np.log(x / x.mean()).mean()
    shape = _positive_root(lambda a: math.log(a) - digamma(a) - gap)
    return margins.Gamma(shape, x.mean() / shape)


def _weibull(x: np.ndarray) -> Margin:
    logs = np.log(x / x.max())
    shape = _positive_root(lambda k: np.average(logs, weights=np.exp(k * logs)) - logs.mean() - 1 / k)
    return margins.Weibull(shape, x.max() * np.exp(shape * logs).mean() ** (1 / shape))


def _pareto(x: np.ndarray) -> Margin:
    return margins.Pareto(1 / np.log(x / x.min()).mean(), x.min())


def _descend(loss: Callable[..., Any], y: np.ndarray, start: Any, bounds: list[Any]) -> np.ndarray | None:
    """The local minimum that `start` leads to within the bounds, if the search finds one."""
    from scipy.optimize import minimize

    # L-BFGS-B wakes the BLAS threads at each step, which is ten times slower on a busy machine.
    options = {"ftol": 1e-15, "maxiter": 300}
    best, (low, high) = start, np.transpose(bounds)
    for _ in range(_MOST_MOVES):
        # A longer move could leap out of the hollow.
        near = np.clip([best - _LONGEST_MOVE, best + _LONGEST_MOVE], low, high).T
        best = minimize(loss, best, (y,), jac=True, method="SLSQP", bounds=near, options=options).x
        if np.abs(np.clip(best - loss(best, y)[1], low, high) - best).max() < 1e-4:
            return best
    return None


def _minima(loss: Callable[..., Any], y: np.ndarray, grid: list[Any], bounds: list[Any]) -> list[np.ndarray]:
    """Local minima of `loss(free, y)`, the lowest first. The loss returns its gradient too.

    A column with clusters has several, so a search starts in each hollow of the product of the axes `grid`.
    """
    from scipy.ndimage import minimum_filter

    # Evenly spaced order statistics show the hollows of a long column.
    few = np.sort(y)[(len(y) * (np.arange(_FEW) + 0.5) / _FEW).astype(int)] if len(y) > _FEW else y
    points = np.stack(np.meshgrid(*grid, indexing="ij"), -1)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        values = np.nan_to_num(np.apply_along_axis(lambda free: loss(free, few)[0], -1, points), nan=np.inf)
        hollows = values == minimum_filter(values, 3, mode="nearest")
        starts = points[hollows][np.argsort(values[hollows])[:_MOST_STARTS]]
        found = [best for start in starts if (best := _descend(loss, y, start, bounds)) is not None]
        if not found:
            raise NoEstimateError(
                "the search found no maximum of its likelihood, as happens when many values are tied. "
                "Use the spliced or empirical margin."
            )
        return sorted(found, key=lambda free: loss(free, y)[0])


def _student(x: np.ndarray) -> Margin:
    from scipy.special import betaln, digamma

    centre = np.median(x)
    spread = np.median(np.abs(x - centre)) or x.std()
    y = (x - centre) / spread

    def loss(free: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        df, scale = math.exp(free[0]), math.exp(free[2])
        z = (y - free[1]) / scale
        log_term, weight = np.log1p(z * z / df).mean(), (df + 1) / (df + z * z)
        surplus = (weight * z * z).mean() - 1
        value = -betaln(df / 2, 0.5) - free[0] / 2 - free[2] - (df + 1) / 2 * log_term
        in_df = (df * (digamma((df + 1) / 2) - digamma(df / 2) - log_term) + surplus) / 2
        return -value, -np.array([in_df, (weight * z).mean() / scale, surplus])

    grid = [
        np.log([0.7, 4.0, 100.0]),
        np.quantile(y, [0.2, 0.35, 0.5, 0.65, 0.8]),
        sorted([-8.0, -6.0, -4.0, -2.0, 0.0, math.log(y.std())]),
    ]
    best = _minima(loss, y, grid, [np.log(_DF_RANGE), (-np.inf, np.inf), (-12.0, 30.0)])[0]
    if best[0] < math.log(_DF_RANGE[0]) + 1e-6 or best[2] < -11.9:
        raise NoEstimateError(
            f"its likelihood has no maximum with df > {_DF_RANGE[0]}, as happens when many values are tied. "
            "Use the empirical or empirical-pareto margin."
        )
    return margins.StudentT(math.exp(best[0]), centre + spread * best[1], spread * math.exp(best[2]))


def _lomax(x: np.ndarray) -> Margin:
    """Given the scale, the shape has a closed form. Light tails end near the exponential limit."""
    centre = np.median(x)
    y = x / centre

    def loss(free: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        z = y * math.exp(-free[0])
        mean_log = np.log1p(z).mean()
        slope = 1 - (1 + 1 / mean_log) * (z / (1 + z)).mean()
        return math.log(mean_log) + free[0] + mean_log, np.array([slope])

    bounds = [(math.log(y.min()) - 10, math.log(_NEAR_LIMIT * y.mean()))]
    scale = centre * math.exp(_minima(loss, y, [np.linspace(*bounds[0], 32)], bounds)[0][0])
    return margins.Lomax(1 / np.log1p(x / scale).mean(), scale)


def _burr(x: np.ndarray) -> Margin:
    """Given c and the scale, d has a closed form. The bounds lie near the Weibull and Pareto limits."""
    logs = np.log(x)
    centre, spread = logs.mean(), logs.std()
    y = (logs - centre) / spread

    def softplus(s: np.ndarray) -> np.ndarray:
        return np.maximum(s, 0) + np.log1p(np.exp(-np.abs(s)))

    def loss(free: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        c = math.exp(free[0])
        hazards = softplus(s := c * (y - free[1]))
        mean = max(hazards.mean(), 1e-300)
        slopes = (1 + 1 / mean) * np.exp(s - hazards) - 1
        value = math.log(mean) + mean - s.mean() - free[0]
        return value, np.array([(slopes * s).mean() - 1, -c * slopes.mean()])

    bounds = [(-5.0, math.log(_NEAR_LIMIT)), (y.min() - 5, y.max() + 3)]
    places = np.r_[
        y.min() - 0.5,
        y.min() - 0.005,
        np.quantile(y, [0.01, 0.04, 0.1, 0.25, 0.5, 0.75]),
        y.max(),
        y.max() + 3,
    ]
    log_c, location = _minima(
        loss, y, [[-0.5, 0.0, 0.6, 1.3, 2.2, 3.1, 4.0, 5.5, bounds[0][1]], places], bounds
    )[0]
    c = math.exp(log_c)
    return margins.Burr(
        c / spread, 1 / softplus(c * (y - location)).mean(), math.exp(centre + spread * location)
    )


def _gev(x: np.ndarray) -> Margin:
    """log(1 + θ y) / θ has Gumbel's law, and the θ that keep every row in the support form an interval."""
    centre = np.median(x) if x.min() < np.median(x) < x.max() else x.mean()
    spread = np.median(np.abs(x - centre)) or x.std()
    y = (x - centre) / spread
    low, high = -1 / y.max(), -1 / y.min()

    def gumbel(free: np.ndarray, y: np.ndarray) -> tuple[float, float, float, np.ndarray, np.ndarray]:
        """θ, Gumbel's scale and location, the transformed rows, and their weights in the location."""
        theta, width = (low + (high - low) / (1 + math.exp(-free[0]))) or 1e-9, math.exp(free[1])
        t = np.log1p(theta * y) / theta
        weights = np.exp((t.min() - t) / width)
        return theta, width, t.min() - width * math.log(weights.mean()), t, weights / weights.mean()

    def loss(free: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        theta, width, location, t, weights = gumbel(free, y)
        pulls, ratio = (1 - weights) / width, y / (1 + theta * y)
        in_theta = (pulls * (ratio - t)).mean() / theta + ratio.mean()
        slopes = [in_theta * (theta - low) * (high - theta) / (high - low), 1 - (pulls * t).mean()]
        return free[1] + (t.mean() - location) / width + theta * t.mean(), np.array(slopes)

    grid = [
        [-7.0, -5.0, -3.5, -2.0, 0.1, 2.0, 4.0, 7.0, 11.0],
        np.linspace(-7.7, min(math.log(np.ptp(y)), 9.5), 14),
    ]
    # The likelihood rises without limit at both ends, so the estimate is the highest peak between them.
    for best in _minima(loss, y, grid, [(-16.0, 16.0), (-10.0, 10.0)]):
        theta, width, location, _, _ = gumbel(best, y)
        if theta * width > -1 and abs(best[0]) < 15.9 and abs(best[1]) < 9.9:
            break
    else:
        raise NoEstimateError(
            "its likelihood has no maximum, as happens with few rows or when the values pile up at one end. "
            "Use the spliced or empirical margin."
        )
    loc, scale = math.expm1(theta * location) / theta, width * math.exp(theta * location)
    return margins.GEV(theta * width, centre + spread * loc, spread * scale)


PARAMETRIC = {
    "lognormal": Estimator(_lognormal, margins.LogNormal, positive=True, traceable=True),
    "normal": Estimator(lambda x: margins.Normal(x.mean(), x.std(ddof=1)), margins.Normal, traceable=True),
    "gamma": Estimator(_gamma, margins.Gamma, positive=True),
    "weibull": Estimator(_weibull, margins.Weibull, positive=True),
    "pareto": Estimator(_pareto, margins.Pareto, positive=True),
    "lomax": Estimator(_lomax, margins.Lomax, positive=True),
    "burr": Estimator(_burr, margins.Burr, positive=True),
    "gev": Estimator(_gev, margins.GEV),
    "t": Estimator(_student, margins.StudentT),
}


def _counts(x: Any, most: float = math.inf) -> Any:
    """Traced, other values give NaN."""
    wrong = (x < 0) | (x > most) | (x != x // 1)
    if is_traced(x):
        return jnp.where(wrong, jnp.nan, x)
    if (rows := np.flatnonzero(wrong)).size:
        raise NoEstimateError(
            f"it needs {'only 0 and 1' if most == 1 else 'whole numbers from 0 up'}, but row {rows[0]} "
            f"(counting from 0) is {x[rows[0]]:g}. Use the empirical or auto margin."
        )
    return x


def _negative_binomial(x: np.ndarray) -> Margin:
    """Given n, p has a closed form. Counts that vary no more than Poisson's end near that limit."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    mean = _counts(x).mean()

    def score(log_n: float) -> float:
        n = math.exp(log_n)
        return (digamma(x + n) - digamma(n)).mean() - math.log1p(mean / n)

    log_n = math.log(_NEAR_LIMIT * max(mean, 1.0))
    if x.var() > mean and score(log_n) < 0:
        log_n = brentq(score, -30.0, log_n, xtol=1e-13)
    return margins.NegativeBinomial(math.exp(log_n), 1 / (1 + mean * math.exp(-log_n)))


COUNTS = {
    "poisson": Estimator(lambda x: margins.Poisson(_counts(x).mean()), margins.Poisson, traceable=True),
    "negative-binomial": Estimator(_negative_binomial, margins.NegativeBinomial),
    "bernoulli": Estimator(
        lambda x: margins.Bernoulli(_counts(x, 1).mean()), margins.Bernoulli, traceable=True
    ),
}
