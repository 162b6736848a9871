"""Distances between copulas on a grid, from Yang, Chen, Wang and Wang (2014)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from fitting.core.result import FitResult, copula_of
from fitting.inference.replicates import is_reliable, replicate, uncached
from pujax import Copula
from pujax.core.frames import column_names
from pujax.core.model import as_count, as_floats, as_key, is_traced
from pujax.core.tables import require_column_order, uniform_table
from pujax.generic.copula import require_copula
from pujax.numerics.probability import float_info
from pujax.numerics.xla.blocks import map_rows

_MOST_POINTS = 10**7


class MeanDistance(NamedTuple):
    """A simulated mean distance with its standard error."""

    mean: float
    standard_error: float


@jax.jit
def empirical_cdf(u: Array, points: Array) -> Array:
    """The share of the rows of `u` at or below each row of `points`."""

    def share(block: Array) -> Array:
        # A rank and a grid point that are equal as fractions may differ in their last digit.
        return (u.T[:, :, None] <= block[:, None, :] * (1 + 2 * float_info().eps)).all(0).mean(0, dtype=float)

    return map_rows(share, points, len(u))


def grid_distance(
    first: Any, second: Any, *, size: int = 100, alpha: float | None = None
) -> Float[Array, ""]:
    """The mean of |C₁ − C₂| over the grid (i / K, j / K), i, j = 1, …, K = `size`: equation (11).

    With `alpha` in (0, 1] it is the lower-tail distance (17), over (α i / K, α j / K) for i, j < K.
    Each argument is a copula, a fit, or a table of uniforms, which stands for its empirical copula.

    >>> grid_distance(pujax.Gaussian(0.7), pujax.Bernstein(pujax.Gaussian(0.7), 10))  # 0.01104
    """
    require_column_order(second, column_names(first), "second", "the first's")
    pair = [_operand(first, "first"), _operand(second, "second")]
    dims = [item.dim if isinstance(item, Copula) else item.shape[1] for item in pair]
    if dims[0] != dims[1]:
        raise ValueError(f"first and second must have the same dimension, but have {dims[0]} and {dims[1]}.")
    points = as_floats(_grid(dims[0], size, alpha), "grid")
    return jnp.abs(_cdf(pair[0], points) - _cdf(pair[1], points)).mean()


def expected_grid_distance(
    estimator: Callable[[Array], Any],
    copula: Copula,
    n: int,
    *,
    key: PRNGKeyArray,
    n_repeats: int = 1000,
    size: int = 100,
    alpha: float | None = None,
    mesh: Mesh | None = None,
) -> MeanDistance:
    """The mean `grid_distance` from `copula` to `estimator(draws)`, over samples of `n` draws: (16).

    The result has the `.mean` and its `.standard_error`.

    >>> expected_grid_distance(lambda u: u, pujax.Gaussian(0.7), 50, key=key)  # the empirical copula: 0.04
    """
    if not callable(estimator):
        raise ValueError(f"estimator must be a function from draws to a copula, but is {estimator!r}.")
    points = as_floats(_grid(require_copula(copula, "copula").dim, size, alpha), "grid")
    shared = (uncached(estimator), copula, as_count(n, "n", least=2), points, copula.cdf(points))
    count = as_count(n_repeats, "n_repeats", least=2)
    distances, n_failed = replicate(_one_distance, shared, as_key(key), count, mesh, "Simulating")
    if not is_reliable(len(distances), n_failed):
        return MeanDistance(np.nan, np.nan)
    return MeanDistance(float(distances.mean()), float(distances.std(ddof=1) / len(distances) ** 0.5))


def _one_distance(shared: tuple[Callable[[Array], Any], Copula, int, Array, Array], key: Array) -> Array:
    estimator, copula, n, points, truth = shared
    return jnp.abs(_cdf(_operand(estimator(copula.sample(key, n)), "The estimate"), points) - truth).mean()


def _operand(value: Any, name: str) -> Any:
    if isinstance(value, Copula | FitResult):
        return copula_of(value)
    return as_floats(uniform_table(value, name), name)


def _cdf(operand: Any, points: Array) -> Array:
    return operand.cdf(points) if isinstance(operand, Copula) else empirical_cdf(operand, points)


def _grid(dim: int, size: int, alpha: float | None) -> np.ndarray:
    size = as_count(size, "size", least=2)
    if size**dim > _MOST_POINTS:
        raise ValueError(
            f"A grid of {size}^{dim} points is too large; the limit is {_MOST_POINTS:,}. "
            "Lower size, or compare pairs of axes with .marginal."
        )
    if alpha is not None and (is_traced(alpha) or not 0 < alpha <= 1):
        raise ValueError(f"alpha must be a plain number in (0, 1], but is {alpha}.")
    axis = np.arange(1, size + 1) / size if alpha is None else np.arange(1, size) * alpha / size
    return np.stack(np.meshgrid(*[axis] * dim), axis=-1).reshape(-1, dim)
