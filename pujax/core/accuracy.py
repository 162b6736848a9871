"""Approximate results: their error, the tolerance that they aim for, and the warning where they miss it."""

import inspect
import os
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pujax.numerics.extrema import minimum
from pujax.numerics.probability import float_info
from pujax.numerics.scaled import weighted_sum


class AccuracyWarning(RuntimeWarning):
    """A numerical integral may miss its documented tolerance.

    Only an eager call can warn. Under `jax.jit`, pass `return_error=True` and look at the error.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=AccuracyWarning):
    ...     value = Gaussian(0.7).cdf([0.5, 0.5])  # would raise if it were too rough
    """


class Estimate(NamedTuple):
    """A logarithm, and a likely bound on its absolute error. Rounding is not counted."""

    log: Array
    error: Array

    @staticmethod
    def exact(log: Array) -> "Estimate":
        return Estimate(log, jnp.zeros_like(log))


def error_of_sum(terms: Estimate, weights: ArrayLike) -> Array:
    """The error in the logarithm of Σ weights · exp(terms.log), along the first axis."""
    logs, errors, weights = jax.lax.stop_gradient((*terms, weights))
    least, most = (weighted_sum(at, weights).log() for at in (logs, logs + minimum(errors, 1e6)))
    return jnp.where(most > least + 1e5, jnp.inf, jnp.where(most > least, most - least, 0.0))


def tolerance(dim: int, is_cdf: bool) -> float:
    """Absolute in a log-density, and for a cdf relative to the smaller of C and 1 − C."""
    wanted = 1e-4 if dim == 2 else 5e-3 if is_cdf else 1e-3
    return wanted if float_info().bits == 64 else max(wanted, 2e-3)


def is_too_rough(method: str, dim: int, value: ArrayLike, error: ArrayLike) -> np.ndarray:
    """Where results of `logpdf`, `pdf` or `cdf` may miss the tolerance by more than their own rounding."""
    value, eps = np.asarray(value), float(float_info().eps)
    allowed = tolerance(dim, method == "cdf")
    if method == "logpdf":
        return np.asarray(error) > allowed + 64 * eps * np.abs(value)
    scale = np.minimum(value, 1 - value) if method == "cdf" else value
    return np.asarray(error) > allowed * scale + 16 * eps * value


def warn_if_rough(name: str, method: str, dim: int, value: ArrayLike, error: ArrayLike) -> None:
    rough = is_too_rough(method, dim, value, error)
    if not rough.any():
        return
    errors = np.where(rough, error, 0.0)
    worst = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
    unit = {"logpdf": "", "pdf": " (relative)", "cdf": " (relative to the smaller of C and 1 − C)"}[method]
    place = f" at {rough.sum():,} of {rough.size:,} points, most at index {list(worst)}" if worst else ""
    warn(
        f"{name}.{method} may miss its tolerance of {tolerance(dim, method == 'cdf'):g}{unit}"
        f"{place}: the value {np.asarray(value)[worst]:.6g} has an estimated error of {errors[worst]:.2g}. "
        "Pass return_error=True for each point's error."
    )


def warn(message: str) -> None:
    """An `AccuracyWarning` that points to the caller's own line, however deep the call went."""
    inside = os.path.dirname(os.path.dirname(__file__)), "equinox"
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and any(part in frame.f_code.co_filename for part in inside):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)
