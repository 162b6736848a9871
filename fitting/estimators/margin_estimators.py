"""Maximum likelihood for the named margins. It is a tiny problem, for which the host beats any compiling."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pujax import margins
from pujax.core.model import is_traced
from pujax.margins import Margin

_DF_RANGE = (0.5, 1000.0)
_FEWEST_EXCESSES = 5


class NoEstimateError(ValueError):
    """The family does not suit the data; the message is the end of a sentence."""


class Estimator(NamedTuple):
    fit: Callable[..., Margin]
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


def _student(x: np.ndarray) -> Margin:
    from scipy.optimize import minimize
    from scipy.special import betaln, digamma

    centre = np.median(x)
    spread = np.median(np.abs(x - centre)) or x.std()
    y = (x - centre) / spread

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        df, scale = math.exp(free[0]), math.exp(free[2])
        z = (y - free[1]) / scale
        log_term, weight = np.log1p(z * z / df).mean(), (df + 1) / (df + z * z)
        surplus = (weight * z * z).mean() - 1
        value = -betaln(df / 2, 0.5) - free[0] / 2 - free[2] - (df + 1) / 2 * log_term
        in_df = (df * (digamma((df + 1) / 2) - digamma(df / 2) - log_term) + surplus) / 2
        return -value, -np.array([in_df, (weight * z).mean() / scale, surplus])

    bounds = [np.log(_DF_RANGE), (None, None), (-12.0, 30.0)]
    options = {"ftol": 1e-15, "gtol": 1e-9}
    best = minimize(
        loss, [math.log(4), 0.0, 0.0], jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    if best.x[0] <= math.log(_DF_RANGE[0]) or best.x[2] <= -12 or np.abs(best.jac[1:]).max() > 1e-4:
        raise NoEstimateError(
            f"its likelihood has no maximum with df > {_DF_RANGE[0]}, as happens when many values are tied. "
            "Use the empirical or empirical-pareto margin."
        )
    return margins.StudentT(math.exp(best.x[0]), centre + spread * best.x[1], spread * math.exp(best.x[2]))


def _empirical_pareto(x: np.ndarray, tail_fraction: float) -> Margin:
    """The tail's likelihood is profiled over θ = shape / scale, for which shape = mean log(1 + θ y)."""
    from scipy.optimize import minimize_scalar

    ordered = np.sort(x)
    threshold = ordered[max(0, len(x) - 1 - max(round(tail_fraction * len(x)), _FEWEST_EXCESSES))]
    excess = ordered[ordered > threshold] - threshold
    if len(excess) < _FEWEST_EXCESSES:
        raise NoEstimateError(
            f"only {len(excess)} values lie above the threshold {threshold:g}, and a tail needs "
            f"{_FEWEST_EXCESSES}. Raise tail_fraction, or use the empirical margin."
        )
    y = excess / excess[-1]

    def profile(log_end: float) -> tuple[float, float, float]:
        """The loss, shape and scale where log(1 + θ) is `log_end`."""
        theta = math.expm1(log_end) or 1e-30
        mean_log = np.log1p(theta * y).mean()
        # Below −1/2 the estimate is irregular, and its tail would end at the largest loss seen.
        shape = max(mean_log, -0.5)
        return math.log(shape / theta) + (1 + 1 / shape) * mean_log, shape, shape / theta

    grid = np.linspace(-12, 30, 169)
    start = grid[np.argmin([profile(point)[0] for point in grid])]
    near = (start - 0.25, start + 0.25)
    _, shape, scale = profile(
        minimize_scalar(lambda at: profile(at)[0], bounds=near, options={"xatol": 1e-10}).x
    )
    return margins.EmpiricalPareto(ordered, threshold, shape, scale * excess[-1])


WITH_DENSITY = {
    "lognormal": Estimator(_lognormal, positive=True, traceable=True),
    "normal": Estimator(lambda x: margins.Normal(x.mean(), x.std(ddof=1)), traceable=True),
    "gamma": Estimator(_gamma, positive=True),
    "weibull": Estimator(_weibull, positive=True),
    "pareto": Estimator(lambda x: margins.Pareto(1 / np.log(x / x.min()).mean(), x.min()), positive=True),
    "t": Estimator(_student),
}
ESTIMATORS = WITH_DENSITY | {
    "empirical": Estimator(margins.Empirical, traceable=True),
    "empirical-pareto": Estimator(_empirical_pareto),
}
