"""The Cramér–von Mises test of Genest and Rémillard (2008), with ties treated as in Kojadinovic (2017)."""

import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray

from fitting.core import limits
from fitting.core.information import StandardErrors
from fitting.core.intervals import tied_shares
from fitting.core.likelihood import Likelihood
from fitting.core.parameters import Fixed, Parameters
from fitting.core.report import Summarised
from fitting.core.result import FitResult, copula_of, warn
from fitting.core.rows import Rows
from fitting.estimators.maximum_likelihood import fit, maximize
from fitting.inference.distances import empirical_cdf
from fitting.inference.replicates import is_reliable, replicate, uncached
from pujax import Copula, Empirical, GaussianMixture, Patchwork
from pujax.core import display
from pujax.core.intervals import LEAST_POINTS, Wide
from pujax.core.model import as_count, as_floats, as_key, walk
from pujax.core.ranks import rank_bounds, rank_intervals
from pujax.core.tables import require_column_order, varying_table
from pujax.drivers.matrix import BlockAndTail


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Summarised):
    """A small `p_value` says that the data do not come from the family of the fitted `copula`.

    It is NaN if more than 10 % of the resamples failed.

    >>> test = goodness_of_fit(pujax.Clayton(1.0), x, key=key, n_resamples=200)
    >>> test.replicates.shape
    (200,)
    """

    statistic: float
    p_value: float
    copula: Copula
    replicates: Float[np.ndarray, " resamples"]
    n_failed: int

    def summary(self) -> display.Report:
        facts = [
            ("Statistic", self.statistic),
            ("p-value", "none: too many resamples failed" if np.isnan(self.p_value) else self.p_value),
            ("Resamples", len(self.replicates)),
        ]
        return display.report(
            "Cramér–von Mises test",
            display.model_text(self.copula),
            display.Grid(None, facts),
            f"Warning: {self.n_failed} more resamples failed and were left out." if self.n_failed else None,
        )


class Ranks(NamedTuple):
    """Scaled ranks: the average of each tied group for estimation, and its highest for the cdf."""

    average: Array
    highest: Array
    # The lower and the upper ends, if the estimate is from intervals.
    ends: tuple[Array, Array] | None = None


def goodness_of_fit(
    model: Any,
    x: Float[Any, "rows dim"],
    *,
    key: PRNGKeyArray,
    n_resamples: int = 1000,
    fixed: Fixed = None,
    mesh: Mesh | None = None,
) -> GoodnessOfFit:
    """Test a family by S = Σᵢ (Cₙ(uᵢ) − C(uᵢ))², where u are the ranks of `x` and C is fitted to them.

    `model` is a copula to start `fit` from, a result of `fit`, or a function from ranks to a fit or
    a copula. Each resample is drawn from C, given the ties of `x` and fitted again. The p-value is
    (1 + the number of resamples with S at least as large) / (1 + `n_resamples`).

    Heavy ties are fitted as `rank_intervals`. A function gets those if it has an argument `lower`.

    >>> goodness_of_fit(pujax.Clayton(1.0), x, key=key, n_resamples=200).p_value
    """
    key, count = as_key(key), as_count(n_resamples, "n_resamples", least=2)
    values = varying_table(x, "x", min_rows=3, min_columns=2, ordinal=True)
    limits.tested_rows(len(values))
    below, through = rank_bounds(values)
    scaled = [ranks / (len(below) + 1) for ranks in ((below + through + 1) / 2, through)]
    observed = Ranks(as_floats(scaled[0], "x"), as_floats(scaled[1], "x"))
    if _takes_intervals(model, values):
        observed = observed._replace(ends=rank_intervals(below))
    lower, upper = observed.ends or (None, observed.average)
    if isinstance(model, FitResult):
        require_column_order(x, model.columns, "x")
        model, fixed = model.copula, _held_in(model) if fixed is None else fixed
    if isinstance(model, Copula):
        _check_refittable(model)
        estimator: Any = Parameters(model, fixed)
        copula = fit(model, upper, lower=lower, fixed=fixed).copula if estimator.size else estimator.template
        estimator = Parameters(copula, fixed)
    elif callable(model) and fixed is None:
        copula, estimator = copula_of(_call(model, observed)), uncached(model)
    else:
        raise ValueError(f"model must be a copula, a fit, or (without fixed=) a function, but is {model!r}.")
    statistic = float(_statistic(copula, observed.highest))
    if np.isnan(statistic):
        raise ValueError("The fitted copula's cdf is NaN, so it cannot be tested. Try another start.")
    pattern = jax.tree.map(lambda ranks: as_floats(np.sort(ranks, axis=0), "x"), observed)
    wide = () if lower is None else Wide((np.asarray(lower) < np.asarray(upper)).any(0), summed=LEAST_POINTS)
    shared = (copula, estimator, pattern, wide)
    replicates, n_failed = replicate(
        _resampled_statistic, shared, key, count, mesh, "Goodness of fit", callable(estimator)
    )
    # Few rows allow few values of S, and rounding must not decide between equal ones.
    p_value = (1 + (replicates >= statistic * (1 - 1e-5)).sum()) / (1 + len(replicates))
    p_value = p_value if is_reliable(len(replicates), n_failed) else np.nan
    return GoodnessOfFit(statistic, float(p_value), copula, replicates, n_failed)


def _takes_intervals(model: Any, x: Any) -> bool:
    """A fit is repeated as it was made. Otherwise heavy ties are intervals, if a function takes them."""
    if isinstance(model, FitResult):
        if model.lower is not None and not (
            model.lower.shape == np.shape(x) and np.allclose(model.lower, rank_intervals(x)[0], atol=1e-6)
        ):
            raise ValueError(
                "This fit is to censored values, or to intervals other than rank_intervals(x), which the "
                "resamples cannot imitate. Compare models by cross_validate instead."
            )
        return model.lower is not None
    if callable(model):
        return "lower" in inspect.signature(model).parameters and bool(tied_shares(x).any())
    return bool(tied_shares(x).any())


def _call(estimator: Any, ranks: Ranks) -> Any:
    return estimator(ranks.average) if ranks.ends is None else estimator(ranks.ends[1], lower=ranks.ends[0])


def _check_refittable(copula: Copula) -> None:
    """What is estimated from the data but not from each resample makes the p-value far too high."""
    remedy = "Pass a function that builds the model from ranks, such as lambda u: pujax.Bernstein(...)."
    parts = [part for _, part in walk(copula)]
    if any(isinstance(part, Patchwork | Empirical) for part in parts):
        raise ValueError(f"This model holds data, which would not be replaced in the resamples. {remedy}")
    if any(isinstance(part, BlockAndTail | GaussianMixture) for part in parts):
        warn(f"A matrix or clusters are not refitted, so they must not come from x. {remedy}")


def _held_in(result: FitResult) -> list[Any]:
    errors = result.errors
    if type(errors) is not StandardErrors or result.weights is not None:
        raise ValueError(
            "Only a result of fit, without weights, can be fitted again as it is. Pass the "
            "estimator instead, as in goodness_of_fit(lambda u: fit_mixing_matrix(u, partition), x, key=key)."
        )
    if not isinstance(result.model, Copula):
        raise ValueError("The test uses ranks only. Pass the joint fit's .copula.")
    return errors.likelihood.parameters.held


@jax.jit
def _statistic(copula: Copula, u: Array) -> Array:
    return ((empirical_cdf(u, u) - copula.cdf(u)) ** 2).sum()


def _resampled_statistic(shared: tuple[Copula, Any, Ranks, tuple[bool, ...]], key: Array) -> Array:
    copula, estimator, pattern, wide = shared
    order = jnp.argsort(jnp.argsort(copula.sample(key, len(pattern.average)), axis=0), axis=0)
    ranks = jax.tree.map(lambda column: jnp.take_along_axis(column, order, axis=0), pattern)
    if not isinstance(estimator, Parameters):
        result = _call(estimator, ranks)
    else:
        lower, upper = ranks.ends or (None, ranks.average)
        rows = Rows(upper, lower=lower if any(wide) else None, wide=wide)
        # Parameters that fit equally well give the same statistic.
        result = maximize(Likelihood(estimator, rows), must_be_determined=False) if estimator.size else copula
    statistic = _statistic(copula_of(result), ranks.highest)
    return result.nan_if_failed(statistic) if isinstance(result, FitResult) else statistic
