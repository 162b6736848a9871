"""SciPy's distributions as margins."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.generic.margin import Margin, nan_if_subnormal
from pujax.numerics.probability import Prob
from pujax.numerics.xla.autodiff import forbid_gradient

# What a frozen distribution's methods are called in those of the newer kind, such as `scipy.stats.Normal()`.
_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}


class SciPy(Margin):
    """A SciPy distribution, such as `scipy.stats.invgauss(0.5)` or `scipy.stats.Normal()`.

    `Joint` wraps one by itself. SciPy does the work on the host, so this margin is slower than the others
    and has no gradient. The `pdf` of a discrete one is its mass.

    >>> from scipy import stats
    >>> margins.SciPy(stats.uniform(0, 4)).cdf(1.0)  # 0.25
    """

    distribution: Any = eqx.field(static=True)

    def __init__(self, distribution: Any) -> None:
        is_frozen = all(hasattr(distribution, name) for name in ("dist", "cdf", "support", *_NEWER_NAMES))
        if isinstance(distribution, type) or not (is_frozen or hasattr(distribution, "iccdf")):
            raise ValueError(
                "A margin must come from pujax.margins, or be a SciPy distribution with its parameters, such "
                f"as scipy.stats.gamma(2.0) or scipy.stats.Normal(), but is {distribution!r}."
            )
        self.distribution = distribution
        median = self._method("ppf")(0.5)
        if np.ndim(median) or not np.isfinite(median):
            given = (
                f"{distribution.dist.name} with {distribution.args} and {distribution.kwds}"
                if is_frozen
                else distribution
            )
            raise ValueError(f"A SciPy margin needs one valid value for each parameter, but is {given}.")

    @property
    def has_atoms(self) -> bool:
        # The newer laws all have a pmf, and SciPy does not export their base classes.
        kinds = type(getattr(self.distribution, "dist", self.distribution)).__mro__
        return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in kinds)

    def _method(self, name: str) -> Callable[..., Any]:
        """The distribution's method that a frozen one calls `name`."""
        if hasattr(self.distribution, "dist"):
            return getattr(self.distribution, name)
        method = getattr(self.distribution, _NEWER_NAMES.get(name, name))
        # The newer discrete laws may interpolate between whole numbers.
        return (lambda x: method(np.floor(x))) if name in ("cdf", "sf") and self.has_atoms else method

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        low, high = self.distribution.support()
        return float(low), float(high)

    @property
    def tail_index(self) -> float:
        """The power at which the density falls, far out.

        SciPy's moments may be finite where none exists, so they can only lower it.
        """
        if np.isfinite(self.support[1]):
            return math.inf
        median, far = self._method("ppf")(np.array([0.5, 0.99]))
        distances = max(far - median, float(self.has_atoms)) * 10.0 ** np.arange(
            12 if self.has_atoms else 100
        )
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            logs = self._method("logpmf" if self.has_atoms else "logpdf")(median + distances)
            mean, variance = self.distribution.stats("mv") if hasattr(self.distribution, "stats") else (0, 0)
        # A density that underflows has lost its digits before.
        slopes = (
            -np.diff(logs[np.logical_and.accumulate(np.isfinite(logs) & (logs > -690))]) / math.log(10) - 1
        )
        index = float(np.median(slopes)) if len(slopes) > 3 else 0.0
        is_power = index > 0 and np.mean(abs(slopes - index) < 0.01) > 0.5
        if np.isfinite(variance) or (is_power and np.isnan(variance)):
            return round(index, 4) if is_power else math.inf
        return min(round(index, 4) if is_power else math.inf, 2.0 if mean < math.inf else 1.0)

    def block_tails(self, x: Array) -> Prob:
        return Prob(_on_host(self._method("cdf"), x), _on_host(self._method("sf"), x))

    def atom(self, x: Array) -> tuple[Prob, Prob]:
        tails = self.block_tails(x)
        mass = _on_host(self.distribution.pmf, x) if self.has_atoms else 0.0
        return Prob(tails.p - mass, tails.q + mass), tails

    def block_logpdf(self, x: Array) -> Array:
        return _on_host(self.distribution.logpmf if self.has_atoms else self.distribution.logpdf, x)

    def block_quantile(self, u: Prob) -> Array:
        def from_nearer_tail(p: np.ndarray, q: np.ndarray) -> np.ndarray:
            result, lower = np.empty_like(p), p <= q
            result[lower] = self._method("ppf")(p[lower])
            result[~lower] = self._method("isf")(q[~lower])
            return result

        return nan_if_subnormal(u, _on_host(from_nearer_tail, u.p, u.q))


def as_margin(margin: Any) -> Margin:
    """A margin as it is, or a SciPy distribution as one."""
    return margin if isinstance(margin, Margin) else SciPy(margin)


def _on_host(function: Callable[..., Any], *arrays: Array) -> Array:
    arrays = forbid_gradient(arrays, "A SciPy margin has no gradient. Use a margin from pujax.margins.")
    shape, dtype = arrays[0].shape, arrays[0].dtype

    def call(*values: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(function(*(np.asarray(value, np.float64) for value in values)), dtype)

    return jax.pure_callback(call, jax.ShapeDtypeStruct(shape, dtype), *arrays, vmap_method="broadcast_all")
