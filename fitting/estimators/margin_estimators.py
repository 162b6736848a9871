"""Maximum likelihood for one column. These problems are tiny, so NumPy and SciPy beat any compilation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pujax import margins
from pujax.core.model import is_traced

_DF_RANGE = (0.5, 1000.0)
_FEWEST_EXCESSES = 5


class NoEstimateError(ValueError):
    """The family does not suit the data; the message is the end of a sentence."""


class Estimate(NamedTuple):
    """A fitted margin, and the maximum of the likelihood if it has a density."""

    margin: margins.Margin
    loglik: Any = None


class Estimator(NamedTuple):
    fit: Callable[..., Estimate]
    n_parameters: int = 0
    positive: bool = False
    traceable: bool = False


def _normal_loglik(x: Any) -> Any:
    return -len(x) / 2 * (_log(2 * math.pi * x.var()) + 1)


def _log(x: Any) -> Any:
    return jnp.log(x) if is_traced(x) else np.log(x)


def _normal(x: Any) -> Estimate:
    return Estimate(margins.Normal(x.mean(), x.std(ddof=1)), _normal_loglik(x))


def _lognormal(x: Any) -> Estimate:
    logs = _log(x)
    return Estimate(margins.LogNormal(logs.mean(), logs.std(ddof=1)), _normal_loglik(logs) - logs.sum())


def _positive_root(function: Callable[[float], float]) -> float:
    """Where a monotone function of a shape parameter is zero."""
    from scipy.optimize import brentq

    if not function(1e-6) * function(1e10) < 0:
        raise NoEstimateError("its values are too nearly constant. Use the normal margin.")
    return math.exp(brentq(lambda t: function(math.exp(t)), math.log(1e-6), math.log(1e10), xtol=1e-14))


def _gamma(x: np.ndarray) -> Estimate:
    from scipy.special import digamma, gammaln

    gap = -np.log(x / x.mean()).mean()
    shape = _positive_root(lambda a: math.log(a) - digamma(a) - gap)
    loglik = len(x) * (shape * (math.log(shape) - gap - 1) - gammaln(shape)) - np.log(x).sum()
    return Estimate(margins.Gamma(shape, x.mean() / shape), loglik)


def _weibull(x: np.ndarray) -> Estimate:
    logs = np.log(x / x.max())
    shape = _positive_root(lambda k: np.average(logs, weights=np.exp(k * logs)) - logs.mean() - 1 / k)
    log_mean_power = math.log(np.exp(shape * logs).mean())
    loglik = len(x) * (math.log(shape) - log_mean_power + shape * logs.mean() - 1) - np.log(x).sum()
    return Estimate(margins.Weibull(shape, x.max() * math.exp(log_mean_power / shape)), loglik)


def _pareto(x: np.ndarray) -> Estimate:
    shape = 1 / np.log(x / x.min()).mean()
    return Estimate(margins.Pareto(shape, x.min()), len(x) * (math.log(shape) - 1) - np.log(x).sum())


def _student(x: np.ndarray) -> Estimate:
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
    margin = margins.StudentT(math.exp(best.x[0]), centre + spread * best.x[1], spread * math.exp(best.x[2]))
    return Estimate(margin, -len(x) * (best.fun + math.log(spread)))


def chance_of_negative(margin: margins.Margin) -> float:
    """P(X < 0) under a fitted parametric margin."""
    from scipy.special import ndtr, stdtr

    if not isinstance(margin, margins.Normal | margins.StudentT):
        return 0.0
    score = -float(margin.loc) / float(margin.scale)
    return stdtr(float(margin.df), score) if isinstance(margin, margins.StudentT) else ndtr(score)


def _empirical_pareto(x: np.ndarray, tail_fraction: float) -> Estimate:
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
    options = {"xatol": 1e-10}
    best = minimize_scalar(
        lambda point: profile(point)[0], bounds=(start - 0.25, start + 0.25), options=options
    )
    _, shape, scale = profile(best.x)
    return Estimate(margins.EmpiricalPareto(ordered, threshold, shape, scale * excess[-1]))


ESTIMATORS = {
    "lognormal": Estimator(_lognormal, 2, positive=True, traceable=True),
    "normal": Estimator(_normal, 2, traceable=True),
    "gamma": Estimator(_gamma, 2, positive=True),
    "weibull": Estimator(_weibull, 2, positive=True),
    "pareto": Estimator(_pareto, 2, positive=True),
    "t": Estimator(_student, 3),
    "empirical": Estimator(lambda x: Estimate(margins.Empirical(x)), traceable=True),
    "empirical-pareto": Estimator(_empirical_pareto),
}
