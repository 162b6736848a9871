"""From the model flags to a fitted joint law."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import click
import numpy as np
from jax import Array

import fitting
import pujax
from fitting import FitResult, Status
from fitting.cli.ranks import Ranks
from fitting.core.intervals import known_values, with_unseen_pairs
from fitting.core.likelihood import summed_loglik
from fitting.core.rows import checked_rows
from fitting.estimators.dependence import blended_copula
from fitting.estimators.joint import loss_margins
from fitting.estimators.margins import family_name, standard_name
from pujax.core.frames import column_names, describe_column

_PAPER_PARAMETER = 10.0
_FEW_LOSSES = 10
_PATCHWORKS = {"rook": "rook", "upper": "upper Fréchet", "lower": "lower Fréchet"}
DRIVERS = ("diagonal", "matrix", *_PATCHWORKS)


class Family(NamedTuple):
    """`build(value, dim)` makes the model; `start` is where a fit begins, or `None` without a parameter."""

    label: str
    build: Callable[[Any, int], Any]
    start: float | None = None


def _survival(family: Family) -> Family:
    return Family(
        f"Survival {family.label}",
        lambda x, dim: pujax.Rotated(family.build(x, dim), [True] * dim),
        family.start,
    )


def _equicorrelation(rho: float, dim: int) -> Any:
    return rho if dim == 2 else np.where(np.eye(dim, dtype=bool), 1.0, rho)


_PARTITIONS = {
    "gamma": Family("Gamma", lambda a, _: pujax.Gamma(a), 2.0),
    "negative-binomial": Family("Negative binomial", lambda beta, _: pujax.NegativeBinomial(beta), 2.0),
    "poisson": Family("Poisson", lambda gamma, _: pujax.Poisson(gamma), 2.0),
    "binomial": Family("Binomial", lambda m, _: pujax.Binomial(m), 10),
    "log-series": Family("Log-series", lambda *_: pujax.LogSeries()),
    "power": Family("Power", lambda beta, _: pujax.Power(beta), 4.0),
}
_ARCHIMEDEAN = {
    "clayton": Family("Clayton", pujax.Clayton, 1.0),
    "gumbel": Family("Gumbel", pujax.Gumbel, 1.5),
    "joe": Family("Joe", pujax.Joe, 1.5),
}
_COPULAS = {
    "gaussian": Family("Gaussian", lambda rho, dim: pujax.Gaussian(_equicorrelation(rho, dim)), 0.0),
    "t": Family("Student t", lambda df, dim: pujax.StudentT(_equicorrelation(0.0, dim), df), 6.0),
    "frank": Family("Frank", pujax.Frank, 2.0),
    **_ARCHIMEDEAN,
    **{f"survival-{name}": _survival(family) for name, family in _ARCHIMEDEAN.items()},
    "independence": Family("Independence", lambda _, dim: pujax.Independence(dim)),
    "comonotone": Family("Comonotone", lambda _, dim: pujax.Comonotone(dim)),
    "countermonotone": Family("Countermonotone", lambda *_: pujax.Countermonotone()),
}
_CANONICAL = {
    "weighted-sum": Family(
        "Canonical weighted-sum", lambda alpha, _: pujax.canonical.weighted_sum(alpha), 0.3
    ),
    **{
        name: Family(
            f"Canonical {name}", lambda *_, name=name: getattr(pujax.canonical, name.replace("-", "_"))()
        )
        for name in (
            "sum-product",
            "power-product",
            "ratio-power-product",
            "ratio-sum",
            "min-product",
            "sum-max",
        )
    },
}
# These are built from the ranks, and their parameter is m.
_SMOOTHERS = {
    "bernstein": Family("Bernstein", lambda *_: None, 10),
    "composite-bernstein": Family("Comonotone-base Bernstein", lambda _, dim: pujax.Comonotone(dim), 10),
    "empirical-beta": Family("Empirical beta", lambda *_: None),
}
_FAMILIES = (
    _PARTITIONS
    | _COPULAS
    | _SMOOTHERS
    | _CANONICAL
    | {
        "blend": Family("Blended Gamma and t", lambda *_: None),
        "vine": Family("Vine", lambda *_: None),
        "auto": Family("Automatically chosen", lambda *_: None),
    }
)
MODELS = tuple(_FAMILIES)


@dataclass(frozen=True)
class Recipe:
    """The model flags with their defaults filled in. `param` is `None` where it is fitted or absent.

    `margins` is empty unless they were named.
    """

    model: str
    driver: str | None
    param: float | None
    size: int | None
    margins: tuple[str, ...]
    effort: str | None = None

    @staticmethod
    def from_flags(flags: dict[str, Any], *, for_risk: bool) -> "Recipe":
        """Take the model flags out of `flags`, and refuse those that do not go together."""
        model, driver, param, size, margins, effort = (
            flags.pop(name, None) for name in Recipe.__annotations__
        )
        model = model or ("gamma" if driver or param is not None or size else "blend" if for_risk else "auto")
        if model in _PARTITIONS:
            driver = driver or ("matrix" if size else "upper" if for_risk else "diagonal")
        elif driver:
            raise click.UsageError(f"--driver goes with {', '.join(_PARTITIONS)}, not with --model {model}.")
        if size and driver != "matrix":
            raise click.UsageError("--size is the size of the mixing matrix, so it needs --driver matrix.")
        if effort and model != "auto":
            raise click.UsageError(f"--effort goes with --model auto, not with --model {model}.")
        has_parameter = _FAMILIES[model].start is not None
        if not has_parameter and param not in (None, "fit"):
            raise click.UsageError(f"--model {model} has no parameter to set. Leave out --param.")
        if param is None and has_parameter and driver in _PATCHWORKS:
            param = _PAPER_PARAMETER
        try:
            families = tuple(map(standard_name, margins or ()))
        except ValueError as error:
            raise click.UsageError(f"--margins: {error}") from None
        return Recipe(model, driver, None if param == "fit" else param, size, families, effort)

    @property
    def copula_label(self) -> str:
        """Which copula this is, in words."""
        parts = [f"{_FAMILIES[self.model].label} copula"]
        if self.driver:
            parts.append(f"{_PATCHWORKS.get(self.driver, self.driver)} driver")
        if self.param is not None:
            parts.append(f"parameter {self.param:g}")
        return ", ".join(parts)

    def fit_table(self, table: pujax.Table, key: Array) -> "Fitted":
        if self.model == "blend" and not self.margins:
            joint = fitting.fit_joint(table, key=key, keep_missing=True)
            return Fitted(self, table, _as_given(joint.copula, Ranks.of(table)), joint)
        try:
            named = self.margins[0] if len(self.margins) == 1 else self.margins
            margins = fitting.fit_margins(table, named, keep_missing=True) if named else loss_margins(table)
        except ValueError as error:
            raise ValueError(f"{error} The flag is --margins.") from None
        result = self.fit_copula(table, key)
        if result.status in (Status.NOT_FINITE, Status.UNDETERMINED):
            raise ValueError(result.message)
        return Fitted(self, table, result, pujax.Joint(result.copula, margins, columns=table.columns))

    def fit_copula(self, x: Any, key: Array) -> FitResult:
        """The copula of the losses `x`. If nothing was fitted, its log-likelihood is left as NaN."""
        dim, ranks = x.shape[1], Ranks.of(x)
        if self.model == "blend":
            return _as_given(blended_copula(np.asarray(x)), ranks)
        if dim == 1:
            raise ValueError("One column has no copula. Leave out --model, --driver and --param.")
        if dim > 2 and (self.driver == "lower" or self.model in (*_CANONICAL, "countermonotone")):
            flag = "--driver lower" if self.driver else f"--model {self.model}"
            raise ValueError(f"{flag} exists for two columns only, but there are {dim}. Use --columns.")
        has_gaps = np.isnan(np.asarray(x)).any()
        if has_gaps and (self.driver in _PATCHWORKS or self.model in (*_SMOOTHERS, *_CANONICAL)):
            raise ValueError(
                f"The {self.copula_label} is built from complete rows. Use --drop-missing, or a model that "
                "is fitted by its likelihood, such as --model auto, --model t or --driver diagonal."
            )
        return self._fit_ranks(x, ranks, key)

    def _fit_ranks(self, x: Any, u: Ranks, key: Array) -> FitResult:
        family, dim = _FAMILIES[self.model], x.shape[1]
        if self.model == "auto":
            effort: dict[str, Any] = {"effort": "quick"} if self.effort == "quick" else {}
            return fitting.fit_auto(u.upper, key=key, lower=u.lower, **effort)
        if self.model == "vine":
            return fitting.fit_vine(u.upper, key=key, lower=u.lower)
        if self.model in _SMOOTHERS:
            return self._smooth(x, u, family.build(None, dim), key)
        model = family.build(family.start if self.param is None else self.param, dim)
        fitted = self.param is None and family.start is not None
        if self.model in _PARTITIONS:
            return self._fit_partition(model, x, u, fitted, key)
        if self.model == "t":
            return u.fit(pujax.StudentT(_start_correlation(u), model.df), fixed=None if fitted else "df")
        if not fitted:
            return _as_given(model, u)
        if self.model in _CANONICAL:
            rho = np.corrcoef(u.middle.T)[0, 1]
            return _as_given(fitting.match_spearman(model, rho), u, "matching Spearman's ρ", 1)
        return u.fit(pujax.Gaussian(_start_correlation(u)) if self.model == "gaussian" else model)

    def _fit_partition(
        self, partition: pujax.Partition, x: Any, u: Ranks, fitted: bool, key: Array
    ) -> FitResult:
        dim, choose_m = x.shape[1], fitted and self.model == "binomial"
        if self.driver == "matrix":
            partition = pujax.Binomial(self.size) if choose_m and self.size else partition
            rank = None if dim <= 3 else max(2, min(8, len(x) // 10))
            result = fitting.fit_mixing_matrix(
                u.upper, partition, self.size, lower=u.lower, fit_partitions=fitted, rank=rank
            )
            # A matrix's standard errors take several times as long to compile as its fit.
            return result.replace(errors=None)
        if self.driver == "diagonal":
            if choose_m:
                return _best_binomial(pujax.Comonotone(dim), u)
            copula = pujax.PUCopula(partition, pujax.Comonotone(dim))
            return u.fit(copula) if fitted else _as_given(copula, u)
        locals_ = {"upper": pujax.Comonotone(dim), "lower": pujax.Countermonotone()}
        local = locals_.get(str(self.driver))
        if choose_m:
            m = fitting.select_bernstein(x, key=key).m
            return _as_given(pujax.Bernstein(pujax.Patchwork(x, local), m), u, "cross-validation", 1)
        if fitted:
            return fitting.fit_patchwork(x, partition, local)
        return _as_given(pujax.PUCopula(partition, pujax.Patchwork(x, local)), u)

    def _smooth(self, x: Any, u: Ranks, base: pujax.Copula | None, key: Array) -> FitResult:
        if self.model == "empirical-beta":
            return _as_given(pujax.EmpiricalBeta(x), u)
        m: Any = fitting.select_bernstein(x, base, key=key).m if self.param is None else self.param
        target = pujax.Patchwork(x)
        copula = pujax.Bernstein(target, m) if base is None else pujax.CompositeBernstein(target, base, m)
        return _as_given(copula, u, "cross-validation", 1) if self.param is None else _as_given(copula, u)


class Fitted(NamedTuple):
    """A recipe applied to a table."""

    recipe: Recipe
    table: pujax.Table
    result: FitResult
    joint: pujax.Joint

    @property
    def reasons(self) -> list[str]:
        """A sentence for each column whose own losses are too few to shape its tail."""
        known = ~np.isnan(self.table.values)
        counts = (known & (self.table.values != 0)).sum(0)
        return [
            f"With {count} loss{'es' * (count > 1)}, {describe_column(self.table, k)} takes the shape of its "
            "tail mostly from the other columns and from the prior."
            for k, (count, family) in enumerate(zip(counts.tolist(), self.families, strict=True))
            if count < min(_FEW_LOSSES, counts.max()) and family.endswith("spliced")
        ]

    @property
    def complete(self) -> pujax.Table:
        """The rows without a gap, which alone have a total."""
        return pujax.Table(self.table.values[~np.isnan(self.table.values).any(1)], self.table.columns)

    @property
    def families(self) -> list[str]:
        """Each column's family, as it was named or else as it was chosen."""
        named = np.resize(self.recipe.margins or "auto", self.joint.dim).tolist()
        return [
            family_name(margin) if name == "auto" else name
            for name, margin in zip(named, self.joint.margins, strict=True)
        ]

    @property
    def label(self) -> str:
        names = list(dict.fromkeys(self.families))
        margins = f"{' and '.join(names)} margins" if len(names) <= 2 else f"margins of {len(names)} families"
        margins += " chosen from the data" * (self.recipe.margins == ("auto",))
        return f"{self.recipe.copula_label}, {margins}" if self.joint.dim > 1 else f"One column, {margins}"

    def refit(self, x: np.ndarray, key: Array) -> pujax.Joint | None:
        """The same families for a resample, whose ties would mislead a new choice. `None` if that fails."""
        margins = fitting.fit_margins(pujax.Table(x, self.table.columns), self.families, keep_missing=True)
        result = self.recipe.fit_copula(x, key)
        return pujax.Joint(result.copula, margins) if result.status <= Status.BOUNDARY else None


def _as_given(
    copula: pujax.Copula, u: Ranks, method: str = "given parameters", n_parameters: int = 0
) -> FitResult:
    """A model that no optimiser touched, in the form that the reports take."""
    fields: dict[str, Any] = {
        "data": np.asarray(u.upper),
        "lower": None if u.lower is None else np.asarray(u.lower),
        "estimates": {},
        "columns": column_names(u.upper),
        "method": method,
    }
    return FitResult(copula, np.nan, len(u.upper), n_parameters, Status.CONVERGED, 0, np.zeros(0), **fields)


def log_likelihood(copula: pujax.Copula, u: Any, lower: Any = None) -> tuple[float, float]:
    """Its value and error; NaN for a copula without a density."""
    try:
        if lower is not None:
            return summed_loglik(copula, checked_rows(copula, u, lower=lower))
        logs, errors = copula.logpdf(u, return_error=True)
    except pujax.UnsupportedError:
        return np.nan, 0.0
    return float(np.asarray(logs).sum()), float(np.asarray(errors).sum())


def _start_correlation(u: Ranks) -> Any:
    """The correlation of the normal scores, drawn in from the boundary."""
    from scipy.special import ndtri

    corr = 0.9 * np.corrcoef(ndtri(u.middle).T) + 0.1 * np.eye(u.upper.shape[1])
    return corr[0, 1] if len(corr) == 2 else corr


def _best_binomial(driver: pujax.Copula, u: Ranks) -> FitResult:
    """The likelihood rises and then falls in the whole number m: double m past the peak, then bisect."""
    score = functools.cache(lambda m: log_likelihood(pujax.PUCopula(pujax.Binomial(m), driver), *u)[0])
    low, best, most = 1, 1, max(len(u.upper), 1000)
    while 2 * best <= most and score(2 * best) > score(best):
        low, best = best, 2 * best
    high = 2 * best
    while high - low > 2:
        trial = (best + high) // 2 if high - best > best - low else (low + best) // 2
        if score(trial) > score(best):
            low, best, high = (best, trial, high) if trial > best else (low, trial, best)
        else:
            low, high = (low, trial) if trial > best else (trial, high)
    result = _as_given(pujax.PUCopula(pujax.Binomial(best), driver), u, "maximum likelihood", 1)
    status = Status.BOUNDARY if best == 1 or best > most else Status.CONVERGED
    result = result.replace(loglik=score(best), status=status, n_steps=score.cache_info().currsize)
    if u.lower is None or ((known := known_values(u.lower, np.asarray(u.upper))).sum(1) > 1).any():
        return result
    return with_unseen_pairs(result, known)
