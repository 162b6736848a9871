"""A scikit-learn density estimator."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Float

import pujax
from fitting.core.atoms import at_atoms, log_steps
from fitting.core.extras import require
from fitting.core.intervals import tied_shares
from fitting.core.parameters import Fixed
from fitting.core.result import FitResult, copula_of
from fitting.estimators.margins import fit_margins
from fitting.estimators.maximum_likelihood import fit
from pujax.core.frames import column_names
from pujax.core.model import Model
from pujax.core.ranks import rank_intervals
from pujax.core.tables import finite_table, require_column_order
from pujax.numerics.probability import float_info

try:
    from sklearn.base import BaseEstimator, DensityMixin

    _BASES: Any = (DensityMixin, BaseEstimator)
except ImportError:
    # `from fitting import *` must work without it.
    _BASES = ()


_Method = TypeVar("_Method", bound=Callable)


def _in_own_precision(method: _Method) -> _Method:
    """A worker process does not inherit JAX's flags, so the estimator carries the one that matters."""

    @functools.wraps(method)
    def wrapped(self: "CopulaDensity", *arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(self._is_x64 or float_info().bits == 64):
            return method(self, *arguments, **keywords)

    return cast(_Method, wrapped)


class CopulaDensity(*_BASES):  # type: ignore[misc]
    """A density estimator for scikit-learn's pipelines and searches. It needs the extra `sklearn`.

    copula: a start for `fit`, which also receives `fixed` and `penalty`; or a function from uniforms to
        a fit or a copula. By default a Gaussian copula.
    margins: `None` if the rows are uniforms. Otherwise a `family` for `fit_margins`; the copula is then
        fitted to the ranks, or by `fit` to the intervals of heavy ties, and the
        density is that of the raw rows.

    After `fit`, `model_` is the copula or `Joint`, and `result_` the copula's `FitResult` if there is one.
    An estimator that is made or cloned with `jax_enable_x64` keeps float64 in worker processes.

    >>> CopulaDensity(pujax.Gumbel(2.0), "lognormal").fit(losses).sample(3, random_state=0).shape
    (3, 2)
    """

    _is_x64 = False
    _log_steps: Any = 0.0

    def __init__(
        self, copula: Any = None, margins: Any = None, fixed: Fixed = None, penalty: Any = None
    ) -> None:
        require("sklearn", "scikit-learn", "sklearn", "fitting.CopulaDensity")
        self.copula, self.margins, self.fixed, self.penalty = copula, margins, fixed, penalty
        self._is_x64 = float_info().bits == 64

    @_in_own_precision
    def __sklearn_clone__(self) -> "CopulaDensity":
        return super().__sklearn_clone__()

    def __getstate__(self) -> dict[str, Any]:
        # JAX would round its own arrays while they are unpickled in a process without the flag.
        return {
            name: jax.device_get(value) if isinstance(value, Model) else value
            for name, value in super().__getstate__().items()
        }

    @_in_own_precision
    def fit(self, X: Float[Any, "rows dim"], y: Any = None) -> "CopulaDensity":
        """Fit to the rows of `X`; `y` is ignored."""
        u, lower = X if self.margins is None else pujax.pseudo_observations(X), None
        if callable(self.copula):
            if self.fixed is not None or self.penalty is not None:
                raise ValueError("fixed and penalty go to fit, so copula must be a copula, not a function.")
            found = self.copula(u)
        else:
            start = pujax.Gaussian(np.eye(max(2, np.shape(u)[-1]))) if self.copula is None else self.copula
            if self.margins is not None and tied_shares(u).any():
                lower, u = rank_intervals(X)
            found = fit(start, u, lower=lower, fixed=self.fixed, penalty=self.penalty)
        model = found.model if isinstance(found, FitResult) else copula_of(found)
        self.model_ = model if self.margins is None else pujax.Joint(model, fit_margins(X, self.margins))
        self.result_ = found if isinstance(found, FitResult) else None
        self._log_steps = log_steps(finite_table(X, "X"))
        self.n_features_in_ = model.dim
        self.__dict__.pop("feature_names_in_", None)
        if columns := column_names(X):
            self.feature_names_in_ = np.array(columns, object)
        return self

    @_in_own_precision
    def score_samples(self, X: Float[Any, "rows dim"]) -> Float[np.ndarray, " rows"]:
        """The log-density of each row. A mass is divided by the smallest gap in its fitted column."""
        require_column_order(X, list(getattr(self, "feature_names_in_", ())), "X")
        logs = np.array(self._fitted().logpdf(X))
        return logs - (at_atoms(self.model_, X) * self._log_steps).sum(-1).astype(logs.dtype)

    def score(self, X: Float[Any, "rows dim"], y: Any = None) -> float:
        """The log-likelihood of the rows, summed."""
        return float(self.score_samples(X).sum(dtype=float))

    @_in_own_precision
    def sample(self, n_samples: int = 1, random_state: Any = None) -> Float[np.ndarray, "n dim"]:
        """Draws of shape (n_samples, dim). `random_state` is a seed, a `RandomState` or `None`."""
        from sklearn.utils import check_random_state

        key = jax.random.key(check_random_state(random_state).randint(2**31 - 1))
        return np.array(self._fitted().sample(key, n_samples))

    def _fitted(self) -> Any:
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(self)
        return self.model_
