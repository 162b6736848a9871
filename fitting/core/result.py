"""What every estimator returns."""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from fitting.core import report, spearman
from fitting.core.parameters import by_label, follow, names
from fitting.core.records import Records
from fitting.core.solution import Solution, Status
from pujax import AccuracyWarning, Copula, UnsupportedError
from pujax.core import display
from pujax.core.domains import REAL, Correlation, Domain, Interval, Simplex
from pujax.core.model import is_traced
from pujax.generic.copula import require_copula
from pujax.numerics.xla.compiling import small_jit

# An error of this size in a log-likelihood moves AIC, or a likelihood-ratio statistic, by 1.
MATERIAL_ERROR = 0.5
_IN_RESAMPLE = contextvars.ContextVar("in_resample", default=False)


class FitWarning(UserWarning):
    """A fit did not converge, ended on a boundary, or gave a figure that should not be trusted.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=FitWarning):
    ...     result = fit(pujax.Clayton(1.0), u)  # would raise if it failed
    """


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Issue a warning from the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while (
        frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("fitting", "equinox")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def one_accuracy_warning() -> Iterator[None]:
    """For a loop over many models or samples, where the first `AccuracyWarning` speaks for all."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_first(message: Any, category: type[Warning], *rest: Any) -> None:
            if issubclass(category, AccuracyWarning):
                warnings.simplefilter("ignore", AccuracyWarning)
            show(message, category, *rest)

        warnings.showwarning = show_first  # type: ignore[assignment]
        yield


@contextlib.contextmanager
def in_resample() -> Iterator[None]:
    """Nobody reads a status inside a resample, so there a failed fit has a model of NaN."""
    token = _IN_RESAMPLE.set(True)
    try:
        # The mark is part of jit's key, so a function that was traced outside is traced again.
        with set_xla_metadata(in_resample=True):
            yield
    finally:
        _IN_RESAMPLE.reset(token)


def as_level(level: float) -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be a confidence level in (0, 1), such as 0.95, but is {level!r}.")
    return float(level)


class ConfidenceInterval(NamedTuple):
    """The two ends of an interval, each shaped like the estimate."""

    low: Any
    high: Any


class FitResult(eqx.Module):
    """A fitted model with its log-likelihood, summed over rows, and an account of how the fit ended.

    It is a pytree. From `jax.vmap` every field has a leading batch axis, and `result[i]` is one fit.

    >>> result = fit(pujax.Clayton(1.0), u)
    >>> list(result.parameters), bool(result.converged)
    (['theta'], True)
    """

    model: Any
    """The fitted copula, or the `Joint` of a joint fit."""
    loglik: Any
    """The log-likelihood, summed over rows."""
    n_rows: Any
    """The n of BIC."""
    n_parameters: Any
    """The number of free parameters."""
    status: Any
    """How the fit ended, as a `Status`."""
    n_steps: Any
    """The steps that the solver took."""
    history: Any
    """The log-likelihood at the start and after each step."""
    data: Any = None
    """The uniforms that were fitted, for the comparison of Spearman's ρ."""
    weights: Any = None
    estimates: dict[str, Array] | None = None
    """The fitted parameters by name, where they are not simply all of the model's."""
    at_edge: dict[str, Any] | None = None
    """By name, whether the status is about that parameter: it is on its boundary, or undetermined."""
    errors: Callable[..., dict[str, Array]] | None = None
    """Computes the standard errors on demand. It must pickle, and be a pytree if the fit is traced."""
    candidates: Records | None = eqx.field(static=True, default=None)
    """The models that `fit_auto` tried, or the pairs that `fit_vine` chose."""
    columns: tuple[str, ...] | None = eqx.field(static=True, default=None)
    """The column names, from a frame or a `Table`."""
    method: str = eqx.field(static=True, default="maximum likelihood")
    remarks: tuple[str, ...] = eqx.field(static=True, default=())
    loglik_error: Any = 0.0
    """A likely bound on what numerical integrals add to `loglik` or keep from it; 0 for an exact model."""
    lower: Any = None
    """The lower ends, if intervals were fitted."""
    upper: Any = None
    """After `censored=`, the upper ends of those intervals. Otherwise they are `data`."""

    @staticmethod
    def of(model: Any, solution: Solution, n_rows: Any, n_parameters: Any, **fields: Any) -> "FitResult":
        """From a minimum of the negative log-likelihood per row. `fields` add to or override the rest."""
        as_array: Any = jnp.asarray if is_traced((solution, n_rows)) else np.asarray
        history = -as_array(solution.history) * n_rows
        if is_traced(history) and not jax.config.jax_debug_nans:  # type: ignore[attr-defined]
            history = jnp.where(
                jnp.arange(len(history)) > solution.n_steps, jnp.nan, jax.lax.stop_gradient(history)
            )
        derived = {
            "loglik": -as_array(solution.value) * n_rows,
            "status": solution.status,
            "n_steps": solution.n_steps,
            "history": history,
        }
        return FitResult(model, n_rows=n_rows, n_parameters=n_parameters, **(derived | fields))._on_host()

    def replace(self, **fields: Any) -> "FitResult":
        """A copy with other values in the given fields."""
        return dataclasses.replace(self, **fields)

    @property
    def copula(self) -> Copula:
        """The fitted copula. After a joint fit, `.model` is the `Joint` that holds it."""
        return self.model if isinstance(self.model, Copula) else self.model.copula

    @property
    def parameters(self) -> dict[str, Array]:
        """The fitted parameters on their natural scale, by plain name or, if ambiguous, by dotted path."""
        if self.estimates is None:
            return {name: follow(self.model, path) for path, name in names(self.model).items()}
        order = {name: place for place, name in enumerate(names(self.model).values())}
        return dict(sorted(self.estimates.items(), key=lambda item: order.get(item[0], len(order))))

    @property
    def converged(self) -> Any:
        """Whether the fit reached a maximum inside the parameters' ranges, which the data determine."""
        return self.status == Status.CONVERGED.value

    @property
    def at_boundary(self) -> Any:
        """Whether the likelihood is highest where a parameter's range ends, or rises without limit."""
        return self.status == Status.BOUNDARY.value

    @property
    def is_rough(self) -> Any:
        """Whether `loglik_error` is large enough to sway a test or a comparison of models."""
        return self.loglik_error > MATERIAL_ERROR

    @property
    def aic(self) -> Any:
        """2 k − 2 loglik, with k = `n_parameters`."""
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> Any:
        """k ln n − 2 loglik, with k = `n_parameters` and n = `n_rows`."""
        log_n = jnp.log(self.n_rows) if isinstance(self.n_rows, Array) else np.log(self.n_rows).tolist()
        return self.n_parameters * log_n - 2 * self.loglik

    @property
    def message(self) -> str:
        """How the fit ended, and what to do if it failed."""
        return " ".join([self._outcome(), *self._roughness()])

    def _roughness(self) -> list[str]:
        return [report.roughness(self.loglik_error, self.is_rough)] if np.any(self.is_rough) else []

    def _outcome(self) -> str:
        if np.ndim(self.status):
            return report.batch_outcome(self.status)
        values = self.parameters if self.at_boundary else {}
        edges = {name: values.get(name) for name, flag in (self.at_edge or {}).items() if flag}
        return report.outcome(Status(int(self.status)), int(self.n_steps), edges)

    def standard_errors(self, **options: Any) -> dict[str, Array]:
        """Standard errors on the natural scale, keyed and shaped like `parameters`.

        Options are `ranks`, whether to correct for the use of ranks (by default, when the data are
        pseudo-observations), and `robust=True` for the sandwich form, which allows a wrong model.
        A fit that failed, or a parameter on its boundary, has NaN.
        """
        if self.errors is None:
            raise UnsupportedError(
                f"A fit by {self.method} has no standard errors from its likelihood. Use fitting.bootstrap."
            )
        if np.ndim(self.status):
            return jax.jit(jax.vmap(lambda one: one.standard_errors(**options)))(self)
        found = self.nan_if_failed(self.errors(**options))
        order = [name for name in self.parameters if name in found]
        errors = {name: found[name] for name in (*order, *found)}
        if not is_traced(errors) and (missing := [k for k, v in errors.items() if np.isnan(v).any()]):
            cause = "The data do not determine them." if self.converged else self.message
            warn(f"There are no standard errors for {', '.join(missing)}. {cause}")
        return errors

    def matrix_standard_errors(self, **options: Any) -> Any:
        """Standard errors of p_ij, shaped like p; for a model with several matrices, a dict of them by path.

        They allow for the margins that p must have, and for the other fitted parameters. An entry that is
        estimated at zero, or that such entries fix, has no normal law and gets NaN. `options` are those of
        `standard_errors`.
        """
        if not hasattr(self.errors, "of_matrices"):
            raise UnsupportedError(
                "This fit has no standard errors for a matrix: they need a dense block of moderate size, "
                "fitted by fit or fit_mixing_matrix. Use fitting.bootstrap."
            )
        if np.ndim(self.status):
            return jax.jit(jax.vmap(lambda one: one.matrix_standard_errors(**options)))(self)
        errors = self.nan_if_failed(self.errors.of_matrices(**options))  # type: ignore[union-attr]
        if not is_traced(errors) and (missing := sum(int(np.isnan(one).sum()) for one in errors.values())):
            total = sum(map(np.size, errors.values()))
            cause = "They are estimated at zero, or fixed by those that are. Use fitting.posterior for them."
            if missing == total:
                cause = "The zeros fix them all, or the maximum is flat or on a kink. Use fitting.posterior."
                cause = cause if self.converged else self.message
            warn(f"There are no standard errors for {missing} of the {total} entries of p. {cause}")
        return errors if len(errors) > 1 else next(iter(errors.values()))

    def confidence_intervals(self, level: float = 0.95, **options: Any) -> dict[str, ConfidenceInterval]:
        """Wald intervals, formed on a log or logit scale so that they stay inside each parameter's range.

        `options` go to `standard_errors`.
        """
        return self._intervals(self.standard_errors(**options), as_level(level))

    def spearman_rho(self) -> tuple[float, float]:
        """Spearman's ρ of the model and of the data; above two dimensions, the means over all pairs.

        After a fit to intervals, the model's is that of draws which are given the data's ties.
        """
        model, data = self._spearman_pairs()
        return float(model.mean()), float(data.mean())

    def notes(self) -> list[str]:
        """Everything that should make a reader doubt this fit, as sentences."""
        return self._doubts() + self._spearman_verdict()[1]

    def summary(self) -> display.Report:
        """A report with estimates, standard errors, criteria, and Spearman's ρ of model and data."""
        if np.ndim(self.status):
            return self._brief()
        result, (lines, far_apart) = self._on_host(), self._spearman_verdict()
        has_errors = result.errors is not None and result.status <= Status.BOUNDARY
        has_errors &= not getattr(result.errors, "is_too_large", False)
        spreads = result._spreads if has_errors else None
        table, left_out = report.estimates(result.model, result.parameters, result.columns, spreads)
        method = getattr(result.errors, "description", None) if table and has_errors else None
        candidates = None if result.candidates is None else result.candidates.grid()
        return result._report(lines, [table, method, left_out, candidates], far_apart)

    def nan_if_failed(self, tree: Any) -> Any:
        """`tree`, or NaN if the search broke off. A boundary still counts as an estimate."""
        if isinstance(self.status, Status) and self.status <= Status.BOUNDARY:
            return tree
        return jax.tree.map(lambda leaf: jnp.where(self.status > Status.BOUNDARY.value, jnp.nan, leaf), tree)

    def warn_unless_converged(self, *remarks: str) -> "FitResult":
        """This result with those further remarks, after one `FitWarning` for them and any failure."""
        has_failed = not is_traced(self.status) and not np.all(self.converged)
        if doubts := [*([self._outcome()] if has_failed else []), *remarks]:
            warn(" ".join(doubts))
        return self.replace(remarks=self.remarks + remarks) if remarks else self

    def with_warnings(self, *remarks: str) -> "FitResult":
        """As `warn_unless_converged`, with an `AccuracyWarning` too if the likelihood `is_rough`."""
        result = self._on_host().warn_unless_converged(*remarks)
        if not is_traced(self.loglik_error):
            for doubt in self._roughness():
                warn(doubt, AccuracyWarning)
        if _IN_RESAMPLE.get():
            fields = {name: getattr(result, name) for name in ("model", "estimates", "loglik")}
            return result.replace(**result.nan_if_failed(fields))
        return result

    def __getitem__(self, index: Any) -> "FitResult":
        if not np.ndim(self.status):
            raise TypeError("Only a batch of fits, from jax.vmap, can be indexed.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"The batch has {len(self.status)} fits, so there is none at {index}.")
        return jax.tree.map(lambda leaf: leaf[index], self)._on_host()

    def __repr__(self) -> str:
        return "FitResult(traced)" if is_traced(self) else str(self._brief())

    def _repr_html_(self) -> str:
        return self._brief().html

    def _brief(self) -> display.Report:
        """What can be said without computing anything."""
        if np.ndim(self.status):
            return display.report(f"Batch of fits by {self.method}", self.message)
        return self._on_host()._report([], [], [])

    def _report(self, more_facts: list, parts: list, more_doubts: list[str]) -> display.Report:
        facts = [
            *([("Columns", ", ".join(self.columns))] if self.columns else []),
            ("Rows", self.n_rows),
            ("Parameters", self.n_parameters),
            ("Log-likelihood", report.loglik_text(self.loglik, self.loglik_error)),
            ("AIC", f"{self.aic:,.2f}"),
            ("BIC", f"{self.bic:,.2f}"),
            ("Converged", f"yes, in {self.n_steps} steps" if self.converged else "no"),
        ]
        head = display.model_text(self.model), display.Grid(None, facts + more_facts)
        warned = [f"Warning: {doubt}" for doubt in self._doubts() + more_doubts]
        return display.report(f"Fit by {self.method}", *head, *parts, *warned)

    def _doubts(self) -> list[str]:
        return [*([] if np.all(self.converged) else [self._outcome()]), *self._roughness(), *self.remarks]

    def _spearman_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        if self.data is None or np.ndim(self.status):
            raise UnsupportedError("Spearman's ρ is compared for a single fit that kept its data.")
        if self.lower is None and not any(one.has_atoms for one in getattr(self.model, "margins", ())):
            return spearman.by_pair(self.copula, self.data, self.weights)
        ends = (0.0, 1.0) if isinstance(self.model, Copula) else (-np.inf, np.inf)
        values = spearman.representatives(*intervals_of(self), *ends)
        return spearman.by_pair_with_ties(self.copula, values, self.weights)

    def _spearman_verdict(self) -> tuple[list[tuple[str, Any]], list[str]]:
        try:
            return spearman.verdict(*self._spearman_pairs(), len(self.data))
        except UnsupportedError:
            return [], []

    def _spreads(self) -> dict[str, tuple]:
        """Errors and 95 % intervals, with no warning: the summary shows a missing error as an empty cell."""
        errors = self.errors() if self.errors else {}
        return {name: (errors[name], *ends) for name, ends in self._intervals(errors, 0.95).items()}

    def _intervals(self, errors: dict[str, Array], level: float) -> dict[str, ConfidenceInterval]:
        ranges = {name: _entry_range(domain) for name, (_, domain) in by_label(self.model).items()}
        values, z = self.parameters, NormalDist().inv_cdf((1 + level) / 2)
        return {k: _wald(ranges.get(k, REAL), values[k], errors[k], z) for k in errors if k in values}

    def _on_host(self) -> "FitResult":
        """Plain Python numbers and a history without padding, for one concrete fit."""
        is_plain = isinstance(self.status, Status) and type(self.loglik) is type(self.loglik_error) is float
        if (is_plain and len(self.history) <= self.n_steps + 1) or is_traced(self) or np.ndim(self.status):
            return self
        counts = {name: float(getattr(self, name)) for name in ("n_rows", "n_parameters", "n_steps")}
        return self.replace(
            loglik=float(self.loglik),
            loglik_error=float(self.loglik_error),
            status=Status(int(self.status)),
            history=np.asarray(self.history)[: int(self.n_steps) + 1],
            **{name: int(count) if count.is_integer() else count for name, count in counts.items()},
        )


def copula_of(estimate: Any) -> Copula:
    """The copula in what a user's estimator returned."""
    return require_copula(estimate.copula if isinstance(estimate, FitResult) else estimate, "The estimate")


def _entry_range(domain: Domain) -> Interval:
    """Entry by entry, weights lie in (0, 1) and correlations in (−1, 1)."""
    if isinstance(domain, Simplex | Correlation):
        return Interval(0.0 if isinstance(domain, Simplex) else -1.0, 1.0)
    return domain if isinstance(domain, Interval) else REAL


@functools.partial(small_jit, static_argnums=0)
def _wald(domain: Interval, value: Array, error: Array, z: float) -> ConfidenceInterval:
    half_width = z * jnp.asarray(error, float)
    centre, spread = jax.jvp(domain.unconstrain, (jnp.asarray(value, float),), (half_width,))
    ends = (jnp.where(half_width == 0, value, domain.constrain(centre + side * spread)) for side in (-1, 1))
    return ConfidenceInterval(*ends)


def intervals_of(result: FitResult) -> tuple[Any, Any]:
    """The lower and the upper ends of what was fitted. They agree for a point."""
    lower, upper = (result.data if end is None else end for end in (result.lower, result.upper))
    return lower, upper
