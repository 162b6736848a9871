"""A copula or a joint law as a NumPyro distribution."""

import functools
import math
from typing import Any

from jax import Array

from fitting.core.extras import require
from fitting.core.likelihood import require_fittable
from pujax import Copula
from pujax.core.model import is_traced, require_single


def to_numpyro(model: Any) -> Any:
    """A NumPyro distribution with the density and the draws of a copula or `Joint`, for rows of shape (dim,).

    Build the model inside your NumPyro model, from sampled parameters. It needs the extra `bayes`.

    >>> to_numpyro(pujax.Clayton(2.0)).log_prob(u).shape
    (20,)
    """
    require_fittable(model, "model")
    require_single(model)
    return _distribution(require("numpyro.distributions", "numpyro", "bayes", "fitting.to_numpyro"))(model)


@functools.cache
def _distribution(distributions: Any) -> Any:
    constraints = distributions.constraints

    class PujaxDistribution(distributions.Distribution):
        pytree_data_fields = ("model",)

        def __init__(self, model: Any) -> None:
            self.model = model
            super().__init__(event_shape=(model.dim,))

        @constraints.dependent_property(is_discrete=False, event_dim=1)
        def support(self) -> Any:
            return constraints.independent(_support(self.model, constraints), 1)

        def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
            return self.model.sample(key, math.prod(sample_shape)).reshape(*sample_shape, self.model.dim)

        def log_prob(self, value: Any) -> Array:
            return self.model.logpdf(value)

        def cdf(self, value: Any) -> Array:
            return self.model.cdf(value)

    return PujaxDistribution


def _support(model: Any, constraints: Any) -> Any:
    if isinstance(model, Copula):
        return constraints.unit_interval

    def of_margin(low: Any, high: Any) -> Any:
        # A traced end may be infinite. The density is 0 beyond it all the same.
        has_low, has_high = (not is_traced(end) and math.isfinite(end) for end in (low, high))
        if has_low:
            return constraints.interval(low, high) if has_high else constraints.greater_than_eq(low)
        return constraints.less_than_eq(high) if has_high else constraints.real

    return constraints.cat([of_margin(*margin.support) for margin in model.margins], -1)
