"""A copula or a joint law as a NumPyro distribution."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.extras import require
from fitting.core.likelihood import require_fittable
from pujax import Copula
from pujax.core.model import is_traced, require_single
from pujax.margins import Bernoulli, Margin, SciPy, ZeroInflated
from pujax.margins.counts import Count


def to_numpyro(model: Any) -> Any:
    """A NumPyro distribution with the density and the draws of a copula or `Joint`, for rows of shape (dim,).

    Build the model inside your NumPyro model, from sampled parameters. A batch of models, from
    `jax.vmap`, gives the distribution its batch shape. It needs the extra `bayes`.

    >>> to_numpyro(pujax.Clayton(2.0)).log_prob(u).shape
    (20,)
    """
    require_fittable(model, "model")
    return _distribution(require("numpyro.distributions", "numpyro", "bayes", "fitting.to_numpyro"))(model)


def _batch_shape(model: Any) -> tuple[int, ...]:
    """The fewest leading axes that all leaves share, and without which the model is a single one."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(model)]
    for ndim in range(1 + min(map(len, shapes), default=0)):
        if len({shape[:ndim] for shape in shapes}) > 1:
            break
        with contextlib.suppress(ValueError):
            require_single(jax.tree.map(lambda x, ndim=ndim: np.broadcast_to(0.0, np.shape(x)[ndim:]), model))
            return shapes[0][:ndim] if shapes else ()
    require_single(model)
    return ()


def _by_member(function: Callable[[Any, Any], Array], model: Any, shape: tuple[int, ...], x: Any) -> Array:
    """`function` of each model and its own entry on the leading axes of `x`, which are those of `shape`."""
    if not shape:
        return function(model, x)
    return jax.vmap(lambda one, part: _by_member(function, one, shape[1:], part))(model, x)


def _at_rows(method: str, model: Any, shape: tuple[int, ...], value: Any) -> Array:
    """That method at rows (..., dim), whose last leading axes broadcast with the batch `shape`."""
    if not shape:
        return getattr(model, method)(value)
    rows = jnp.broadcast_to(value, (*np.broadcast_shapes(np.shape(value)[:-1], shape), np.shape(value)[-1]))
    back, front = tuple(range(rows.ndim - 1 - len(shape), rows.ndim - 1)), tuple(range(len(shape)))
    whole = tuple(rows.shape[axis] for axis in back)
    models = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, whole + leaf.shape[len(shape) :]), model)
    found = _by_member(lambda one, x: getattr(one, method)(x), models, whole, jnp.moveaxis(rows, back, front))
    return jnp.moveaxis(found, front, back)


@functools.cache
def _distribution(distributions: Any) -> Any:
    constraints = distributions.constraints

    class PujaxDistribution(distributions.Distribution):
        pytree_data_fields = ("model",)

        def __init__(self, model: Any) -> None:
            self.model = model
            super().__init__(_batch_shape(model), (model.dim,))

        def __reduce__(self) -> tuple[Any, ...]:
            return to_numpyro, (self.model,)

        @constraints.dependent_property(event_dim=1)
        def support(self) -> Any:
            return constraints.independent(_support(self.model, self.batch_shape, constraints), 1)

        def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
            shape, n = self.batch_shape, math.prod(sample_shape)
            keys = jax.random.split(key, shape) if shape else key
            draws = _by_member(lambda one, own: one.sample(own, n), self.model, shape, keys)
            return jnp.moveaxis(draws, -2, 0).reshape(self.shape(sample_shape))

        def log_prob(self, value: Any) -> Array:
            return _at_rows("logpdf", self.model, self.batch_shape, value)

        def cdf(self, value: Any) -> Array:
            return _at_rows("cdf", self.model, self.batch_shape, value)

    return PujaxDistribution


def _is_count(margin: Margin) -> bool:
    if isinstance(margin, ZeroInflated):
        return _is_count(margin.positive)
    return isinstance(margin, Count) or (isinstance(margin, SciPy) and margin.has_atoms)


def _support(model: Any, shape: tuple[int, ...], constraints: Any) -> Any:
    if isinstance(model, Copula):
        return constraints.unit_interval

    def of_margin(margin: Margin) -> Any:
        low, high = (
            _by_member(lambda one, _: jnp.array(one.support), margin, shape, None).T
            if shape
            else margin.support
        )
        # A traced end may be infinite. The density is 0 beyond it all the same.
        low = -math.inf if is_traced(low) else float(np.min(low))
        high = math.inf if is_traced(high) else float(np.max(high))
        if _is_count(margin):
            if isinstance(margin, SciPy) and low < 0:
                return constraints.integer_greater_than(max(low, -(2**31)))
            return constraints.boolean if isinstance(margin, Bernoulli) else constraints.nonnegative_integer
        if math.isfinite(low):
            return (
                constraints.interval(low, high) if math.isfinite(high) else constraints.greater_than_eq(low)
            )
        return constraints.less_than_eq(high) if math.isfinite(high) else constraints.real

    return constraints.cat([of_margin(margin) for margin in model.margins], -1)
