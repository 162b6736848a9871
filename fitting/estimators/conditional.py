"""Maximum likelihood for a copula that depends on covariates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from jaxtyping import Bool, Float, PRNGKeyArray

from fitting.core import identification
from fitting.core.coefficients import Layout, shifts, split
from fitting.core.float32 import resolved
from fitting.core.intervals import with_unseen_pairs
from fitting.core.likelihood import (
    Gradient,
    Likelihood,
    is_approximate,
    loglik_error,
    row_logliks,
    weighted,
)
from fitting.core.parameters import Fixed, Parameters, domains, follow, names
from fitting.core.report import Summarised
from fitting.core.result import FitResult, warn
from fitting.core.rows import Rows, remark_on_copies, rows_to_fit
from fitting.core.solution import Tolerances
from fitting.core.staged import Staged, stage, stage_number
from fitting.estimators import maximum_likelihood
from fitting.estimators.maximum_likelihood import Callback, maximize
from fitting.solvers.descent import Optimizer
from pujax import Copula, Independence, UnsupportedError
from pujax.core import display
from pujax.core.copula import as_points
from pujax.core.domains import Logits, Simplex
from pujax.core.frames import as_amounts, column_names
from pujax.core.model import as_floats, as_numbers, in_working_precision, is_traced
from pujax.core.tables import require_column_order, require_row_order
from pujax.numerics.xla import sharding
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.compiling import Effort, small_jit, tuned_jit
from pujax.numerics.xla.sizes import pad_rows, padded_size

_NETWORK_STEPS, _NETWORK_RATE = 2000, 0.01


class _Builder(eqx.Module):
    """A user's `build`, with what is known of the copulas that it returns."""

    build: Staged
    dim: int = eqx.field(static=True)
    cost: int = eqx.field(static=True)
    is_approximate: bool = eqx.field(static=True)
    has_logits: bool = eqx.field(static=True)
    has_weights: bool = eqx.field(static=True)

    def by_row(self, term: Callable[[Copula, Rows], Any], parts: Any, rows: Rows) -> Array:
        """`term` of each row's copula and that row alone. Only one block of copulas exists at a time."""

        def of_row(row: Rows) -> Array:
            return jnp.sum(term(self.build(parts, row.covariates), jax.tree.map(lambda x: x[None], row)))

        return map_blocks(jax.vmap(of_row), rows._replace(weights=None), self.cost, axis=0)


def _builder(build: Any, layout: Layout, parts: Any, x: Array, wide: tuple[bool, ...] = ()) -> _Builder:
    facts: dict[str, Any] = {}

    def check(copula: Any) -> Copula:
        if not isinstance(copula, Copula):
            raise ValueError(
                "build must return the copula of one row, such as pujax.Clayton(jnp.exp(params @ x_row)), "
                f"but returned {'an array' if isinstance(copula, Array) else type(copula).__name__}."
            )
        copula.require_density()
        values = copula.point_cost + sum(map(np.size, jax.tree.leaves(copula)))
        cost = 16 * values + sum(map(np.size, jax.tree.leaves(parts))) // 16
        facts.update(dim=copula.dim, cost=cost, is_approximate=is_approximate(copula, wide))
        kinds = set(map(type, domains(copula).values()))
        facts.update(has_logits=Logits in kinds, has_weights=Simplex in kinds)
        return copula

    row = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
    staged = stage(build, "build", check, parts, row, adapt=lambda own, row: (layout.join(own), row))
    return _Builder(staged, **facts)


class _ConditionalLikelihood(Likelihood):
    builder: Any = None

    @property
    def is_of_copula(self) -> bool:
        return True

    @property
    def is_approximate(self) -> bool:
        return self.builder.is_approximate

    @property
    def effort(self) -> Effort:
        return Effort.FULL if len(self.rows.values) * self.builder.cost > 2**16 else Effort.SOME

    def by_row(self, free: Array, rows: Rows) -> Array:
        return self.builder.by_row(row_logliks, self.parameters.model(free), rows)

    def error(self, free: Array) -> Any:
        return _summed_error(self, free) if self.is_approximate else 0.0

    def moves_logits(self, free: Any) -> Any:
        if not self.builder.has_logits:
            return False
        moves = _change(self, free, True, 0) != _change(self, free, False, 0)
        return moves if is_traced(moves) else np.asarray(moves)

    def undetermined(self, free: Any, gradient: Gradient, tested: Any, is_wanted: Any) -> tuple[Any, Any]:
        """Logits that are equivalent by construction are no fault, but AIC must not count them."""
        if self.builder.has_logits:
            # An empty cell has no score, so the copulas' own parameters are watched instead.
            stiffness = self.stiffness(free)
            found, counted = (
                identification.second_moments(partial(_change, self, free, centred), tested, len(free), known)
                for centred, known in ((False, stiffness), (True, 0.0))
            )
        else:
            found = counted = self.score_moments(free, gradient, tested, True, len(free))
        moments, idle = found
        if self.builder.has_weights:
            moments = identification.holding(moments, shifts(self.parameters, free)[:, : len(moments)])
        return identification.undetermined(moments, idle), identification.n_idle(*counted)


@small_jit
def _change(likelihood: _ConditionalLikelihood, free: Array, centred: Array, seed: Array) -> Array:
    """The gradient of a random sum of the parameters of all rows' copulas, whose logits may be `centred`."""
    rows = likelihood.rows
    shares = (1.0 if rows.weights is None else rows.weights) / rows.total_weight
    factors = jnp.sqrt(shares) * identification.normal_noise(2 * seed, (len(rows.values),))

    def term(copula: Copula, row: Rows) -> Array:
        values = [
            jnp.where(centred, Logits.centred(value), value) if isinstance(domain, Logits) else value
            for path, domain in domains(copula).items()
            for value in [jnp.asarray(follow(copula, path), float)]
        ]
        flat = ravel_pytree(values)[0]
        return row.values * (flat * identification.normal_noise(2 * seed + 1, flat.shape)).sum()

    noisy = Rows(factors, covariates=rows.covariates)
    return jax.grad(lambda x: likelihood.builder.by_row(term, likelihood.parameters.model(x), noisy).sum())(
        free
    )


@tuned_jit
def _summed_error(likelihood: _ConditionalLikelihood, free: Array) -> Array:
    parts = likelihood.parameters.model(free)
    return weighted(likelihood.builder.by_row(loglik_error, parts, likelihood.rows), likelihood.rows).sum()


@tuned_jit
def _logpdf(builder: _Builder, parts: Any, rows: Rows) -> Array:
    return builder.by_row(row_logliks, parts, rows)


def _as_numbers(x: Any, name: str) -> Array:
    """Whole numbers stay whole, so that a group's number can be an index."""
    values = as_floats(x, name)
    given = x if is_traced(x) and isinstance(x, Array) else values if is_traced(x) else as_amounts(x, name)
    if given.dtype.kind not in "iub" or not (is_traced(x) or (np.abs(values) < 2**31).all()):
        return values
    return jnp.asarray(given, int)


def _covariates(x: Any, u: Any, n: int) -> Array:
    values = _as_numbers(x, "x")
    if values.shape[:1] != (n,):
        has = f"{len(values)} rows" if values.ndim else "none"
        raise ValueError(f"x must have one row for each of the {n} rows of u, but has {has}.")
    require_row_order(x, u, "x")
    if not is_traced(values) and (bad := np.argwhere(~np.isfinite(values))).size:
        raise ValueError(
            f"x must be finite, but row {bad[0, 0]} (counting from 0) holds "
            f"{np.asarray(values)[tuple(bad[0])]:g}. Drop that row from both u and x."
        )
    return values


def _delegated(name: str) -> Any:
    return property(lambda self: getattr(self._fit, name), doc=f"As `FitResult.{name}`.")


class ConditionalFit(eqx.Module, Summarised):
    """The result of `fit_conditional`: the fitted `.params`, and how the fit ended, as on a `FitResult`.

    >>> def build(params, year):
    ...     return pujax.Clayton(jnp.exp(params["level"] + params["trend"] * year))
    >>> result = fit_conditional(build, {"level": 0.0, "trend": 0.0}, u, np.linspace(-1, 1, len(u)))
    >>> latest = result.copula(1.0)
    """

    _fit: FitResult
    _build: Callable[[Any, Any], Copula] = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True)
    _covariates: tuple[str, ...] | None = eqx.field(static=True)
    _row_shape: tuple[int, ...] = eqx.field(static=True)

    loglik = _delegated("loglik")
    loglik_error = _delegated("loglik_error")
    aic = _delegated("aic")
    bic = _delegated("bic")
    n_rows = _delegated("n_rows")
    n_parameters = _delegated("n_parameters")
    converged = _delegated("converged")
    status = _delegated("status")
    message = _delegated("message")
    n_steps = _delegated("n_steps")
    history = _delegated("history")

    @property
    def params(self) -> Any:
        """The pytree that was passed, with the fitted numbers."""
        return self._layout.join(self._fit.model)

    def copula(self, x_row: Any) -> Copula:
        """The fitted copula at one row of covariates."""
        return self._build(self.params, self._like_fitted(_as_numbers(x_row, "x_row"), 0))

    def _like_fitted(self, x: Array, leading: int) -> Array:
        if x.shape[leading:] != self._row_shape:
            raise ValueError(
                f"A row of x must have shape {self._row_shape}, as in the fit, but has shape "
                f"{x.shape[leading:]}."
            )
        return x

    def logpdf(self, u: Float[Any, "rows dim"], x: Float[Any, "rows ..."]) -> Float[Array, " rows"]:
        """The log-density of each row of `u` under the copula at that row of `x`, such as held-out rows."""
        require_column_order(u, self._fit.columns, "u")
        require_column_order(x, self._covariates, "x")
        points = jnp.atleast_2d(as_points(Independence(self._fit.data.shape[-1]), u))
        rows = Rows(points, covariates=self._like_fitted(_covariates(x, u, n := len(points)), 1))
        builder = _builder(self._build, self._layout, self._fit.model, rows.covariates)  # type: ignore[arg-type]
        if is_traced((self._fit.model, rows)):
            return _logpdf(builder, self._fit.model, rows)
        padded = jax.tree.map(lambda one: pad_rows(one, padded_size(n, 2**14)), rows)
        return _logpdf(builder, self._fit.model, padded)[:n]

    def standard_errors(self, **options: Any) -> Any:
        """Standard errors shaped like `params`, with 0 for what was held. Options are a `FitResult`'s."""
        if self._layout.is_network:
            raise UnsupportedError(
                "A network has no standard errors: many settings of its weights give the same copulas, so "
                "the data determine none of them. Compare models by .logpdf on held-out rows."
            )
        if np.ndim(self.status):
            return jax.jit(jax.vmap(lambda one: one.standard_errors(**options)))(self)
        errors, labels = self._errors(**options), self._layout.names(self._fit.model)
        if not is_traced(errors) and (missing := [labels[k] for k, v in errors.items() if np.isnan(v).any()]):
            cause = "The data do not determine them." if self.converged else self.message
            warn(f"There are no standard errors for {', '.join(missing)}. {cause}")
        return self._layout.shaped_like(self._fit.model, errors)

    def _errors(self, **options: Any) -> dict[Any, Array]:
        assert self._fit.errors is not None
        found = self._fit.nan_if_failed(self._fit.errors(**options))
        return {path: found[name] for path, name in names(self._fit.model).items() if name in found}

    def summary(self) -> display.Report:
        """A report with the estimates and, unless they are a network's, their standard errors."""
        if np.ndim(self.status) or self._layout.is_network:
            return self._report("A network's weights have no standard errors." * self._layout.is_network)
        labels, values = self._layout.names(self._fit.model), self._fit.parameters
        rows = [
            (
                labels[path] + (str(list(at)) if at else ""),
                np.asarray(values[labels[path]])[at],
                np.asarray(error)[at],
            )
            for path, error in self._errors().items()
            for at in np.ndindex(np.shape(error))
        ]
        return self._report(display.Grid(["Parameter", "Estimate", "Std. error"], rows))

    def _report(self, *parts: Any) -> display.Report:
        title = f"Conditional fit by {self._fit.method}"
        if np.ndim(self.status):
            return display.report(title, self.message)
        facts = {
            "Rows": self.n_rows,
            "Parameters": self.n_parameters,
            "Log-likelihood": self.loglik,
            "AIC": self.aic,
        }
        return display.report(title, display.Grid(None, facts.items()), *parts, self.message)

    def __repr__(self) -> str:
        return "ConditionalFit(traced)" if is_traced(self) else str(self._report())

    def _repr_html_(self) -> str:
        return self._report().html


def plain_result(fit: Any) -> Any:
    """The `FitResult` inside a `ConditionalFit`. Anything else is returned as it is."""
    return fit._fit if isinstance(fit, ConditionalFit) else fit


def held_out_logliks(
    fit: ConditionalFit, rows: Rows, training: np.ndarray, x: Any = None, **options: Any
) -> tuple[ConditionalFit, Array]:
    """`fit` made again with the `training` weights, and the log-likelihood of each of the `rows` under it."""
    likelihood, layout = fit._fit.errors.likelihood, fit._layout  # type: ignore[union-attr]
    covariates = likelihood.rows.covariates if x is None else _covariates(x, None, len(rows.values))
    if x is None and not np.array_equal(fit._fit.data, rows.values):
        raise ValueError("u is not the table of this conditional fit, so pass its covariates too, as x=.")
    # From the first start, since the estimate has seen the rows that are held out.
    start = likelihood.parameters.template
    held = [layout.names(start)[path] for path in likelihood.parameters.held]
    penalty = None if likelihood.penalty is None else likelihood.penalty.program.function
    options = {"fixed": held, "penalty": penalty} | options
    again = fit_conditional(
        fit._build, layout.join(start), rows.values, covariates, lower=rows.lower, weights=training, **options
    )
    rows = rows._replace(covariates=covariates)
    return again, _logpdf(_builder(fit._build, layout, start, covariates, rows.wide), again._fit.model, rows)


def fit_conditional(
    build: Callable[[Any, Any], Copula],
    params: Any,
    u: Float[Any, "rows dim"],
    x: Float[Any, "rows ..."],
    *,
    lower: Float[Any, "rows dim"] | None = None,
    optimizer: Optimizer = None,
    fixed: Fixed = None,
    weights: Float[Any, " rows"] | None = None,
    censored: Bool[Any, "rows dim"] | None = None,
    max_steps: int | None = None,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
    penalty: Callable[[Any], Any] | None = None,
    callback: Callback = None,
) -> ConditionalFit:
    """Maximise Σᵢ wᵢ log cᵢ(uᵢ) over `params`, where cᵢ is the density of `build(params, x[i])`.

    `params` is any pytree, an Equinox network included. Its arrays are fitted as unconstrained numbers, and a
    partition or copula in it within its own ranges. The options are those of `fit`; `fixed` names parts of
    `params`, and `penalty` and `callback` receive `params` in place of a model.

    >>> def build(params, year):
    ...     return pujax.Clayton(jnp.exp(params["level"] + params["trend"] * year))
    >>> fit_conditional(build, {"level": 0.0, "trend": 0.0}, u, np.linspace(-1, 1, len(u))).params
    """
    sharding.device_count(mesh)
    parts, layout = split(params)
    parameters = Parameters(parts, layout.held(parts, fixed))
    dim = np.shape(u)[1] if np.ndim(u) == 2 else 2
    rows = rows_to_fit(Independence(max(dim, 2)), u, weights, censored, lower)
    covariates = _covariates(x, u, n := len(rows.values))
    if covariates.dtype.kind == "f":
        checked = resolved((covariates if is_traced(x) else as_numbers(x, "x")).reshape(n, -1), "x", x)
        covariates = checked.reshape(covariates.shape) if is_traced(x) else covariates
    rows, parts = rows._replace(covariates=covariates), in_working_precision(parts)
    builder = _builder(build, layout, parts, rows.covariates, rows.wide)  # type: ignore[arg-type]
    if builder.dim != dim:
        raise ValueError(f"u has {dim} columns, but build returns a copula of dimension {builder.dim}.")
    staged = stage_number(penalty, "penalty", parts, adapt=lambda own: (layout.join(own),))
    likelihood = _ConditionalLikelihood(parameters, rows, mesh, penalty=staged, builder=builder)
    watch, start, limits = (
        maximum_likelihood.watcher(callback, likelihood, layout.join),
        None,
        Tolerances.default(),
    )
    if batch_size is not None:
        if layout.is_network:
            max_steps = _NETWORK_STEPS if max_steps is None else max_steps
            optimizer = optimizer or maximum_likelihood.decaying_adam(max_steps, _NETWORK_RATE)
        start = maximum_likelihood.after_minibatches(likelihood, optimizer, max_steps, batch_size, key, watch)
        optimizer, max_steps, limits = (
            None,
            20 if layout.is_network else None,
            maximum_likelihood.within_sampling_error(n),
        )
    if layout.is_network:
        # A gradient this small is lost in the sampling error, and to follow it would only fit the noise.
        limits = limits.down_to(max(0.01 / n**0.5, 2e-4))
    result = maximize(likelihood, optimizer, max_steps, start, limits, watch, not layout.is_network)
    errors: Any = result.errors
    label = {names(parts)[path]: name for path, name in layout.names(parts).items()}
    result = result.replace(
        estimates={label[name]: value for name, value in (result.estimates or {}).items()},
        at_edge={label[name]: flag for name, flag in (result.at_edge or {}).items()},
        columns=column_names(u),
        loglik_error=jax.lax.stop_gradient(likelihood).error(jax.lax.stop_gradient(errors.free))
        if builder.is_approximate
        else 0.0,
    )
    if rows.lower is not None and (dim == 2 or builder.has_logits or parameters.has_free_pairs(dim)):
        result = with_unseen_pairs(result, rows.known())
    result = result.with_warnings(*remark_on_copies(rows, u))
    return ConditionalFit(result, build, layout, column_names(x), np.shape(x)[1:])
