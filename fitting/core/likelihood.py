"""Log-likelihoods of copulas and joint laws, with row weights and right-censoring."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from fitting.core.parameters import Parameters
from fitting.core.staged import Staged
from pujax import Copula, Rotated
from pujax.core.model import as_floats, compiled, effort_for, is_traced, nan_unless_valid
from pujax.core.tables import (
    column_names,
    require_column_order,
    require_row_order,
    uniform_table,
    varying_table,
)
from pujax.numerics.probability import Prob
from pujax.numerics.xla import sharding
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.compiling import Effort, is_outermost
from pujax.numerics.xla.sizes import padded_size

_CENSORING_PATTERNS = ((True, False), (False, True), (True, True))
# Up to this many rows, running twice as many costs less than compiling again.
_COARSE_ROWS = 2**14


class Rows(NamedTuple):
    """Checked data: uniforms for a copula, raw values for a joint law."""

    values: Array
    weights: Array | None = None
    censored: Array | None = None
    covariates: Array | None = None

    @property
    def total_weight(self) -> Any:
        if self.weights is None:
            return len(self.values)
        return self.weights.sum() if is_traced(self.weights) else np.asarray(self.weights).sum()

    def padded(self, coarse_until: int) -> "Rows":
        """With rows of no weight added up to a usual size, so that similar data share their programs."""
        if is_traced(self):
            return self
        n, size = len(self.values), padded_size(len(self.values), coarse_until)
        weights = np.zeros(size, self.values.dtype)
        weights[:n] = 1.0 if self.weights is None else self.weights
        # The copies are of a row that counts, which cannot be an impossible one.
        index = np.r_[np.arange(n), np.full(size - n, weights.argmax())]
        censored = None if self.censored is None else np.pad(self.censored, ((0, size - n), (0, 0)))
        covariates = None if self.covariates is None else np.asarray(self.covariates)[index]
        return Rows(*jax.device_put((np.asarray(self.values)[index], weights, censored, covariates)))


def require_fittable(model: Any, name: str) -> None:
    if not isinstance(model, Copula) and not isinstance(getattr(model, "copula", None), Copula):
        raise ValueError(f"{name} must be a copula or a Joint, such as pujax.Clayton(1.0), but is {model!r}.")


def checked_rows(model: Any, data: Any, weights: Any = None, censored: Any = None) -> Rows:
    """Raise for bad concrete input; bad traced input becomes NaN."""
    is_copula = isinstance(model, Copula)
    name, dim = ("u", model.dim) if is_copula else ("x", model.copula.dim)
    values = uniform_table(data, name) if is_copula else varying_table(data, name, min_columns=2)
    if values.shape[1] != dim:
        raise ValueError(
            f"{name} has {values.shape[1]} columns, but the model has dimension {dim}. "
            "Build the model with one axis for each column."
        )
    require_matching_labels(model, data, weights, censored)
    if is_copula and is_traced(values):
        values = jnp.where((values > 0) & (values < 1), values, jnp.nan)
    return Rows(
        as_floats(values, name),
        None if weights is None else _checked_weights(weights, len(values)),
        None if censored is None else _checked_censoring(censored, values.shape),
    )


def require_matching_labels(model: Any, data: Any, weights: Any = None, censored: Any = None) -> None:
    """Whatever has names for its rows or columns must have them in the same order."""
    require_column_order(data, column_names(model), "The table")
    require_column_order(censored, column_names(data) or column_names(model), "censored", "the data's")
    require_row_order(weights, data, "weights")
    require_row_order(censored, data, "censored")


def _checked_weights(given: Any, n: int) -> Array:
    weights = as_floats(given, "weights")
    if weights.shape != (n,):
        raise ValueError(
            f"weights must have one entry for each of the {n} rows, but has shape {weights.shape}."
        )
    if is_traced(weights):
        return jnp.where(weights >= 0, weights, jnp.nan)
    numbers = np.asarray(weights)
    if (bad := np.flatnonzero(~np.isfinite(numbers) | (numbers < 0))).size:
        raise ValueError(
            f"weights must be finite and not negative, but row {bad[0]} has {numbers[bad[0]]:g}."
        )
    if np.count_nonzero(numbers) < 2:
        raise ValueError("weights must be positive in at least 2 rows.")
    return weights


def _checked_censoring(given: Any, shape: tuple[int, ...]) -> Array:
    flags = as_floats(given, "censored")
    if shape[1] != 2:
        raise ValueError(f"censored needs a bivariate model, but the data have {shape[1]} columns.")
    if flags.shape != shape:
        raise ValueError(
            f"censored must have the data's shape {shape}, True where the real value is larger than the one "
            f"given, but has shape {flags.shape}. For one censored column, stack it with a column of False."
        )
    if is_traced(flags):
        return flags != 0
    if not np.isin(flags, (0, 1)).all():
        raise ValueError("censored must hold only True and False, or 1 and 0.")
    return jax.device_put(np.asarray(flags) != 0)


def random_rows(key: Array, count: int, n: int) -> Array:
    """`count` indices below `n`, with replacement. It compiles faster than `randint`."""
    return jax.random.bits(key, (count,), jnp.uint32) % jnp.uint32(n)


def censoring_capacity(rows: Rows) -> tuple[int, ...]:
    """Room for the rows of each censoring pattern, rounded up so that similar data share one program."""
    if rows.censored is None:
        return ()
    if is_traced(rows.censored):
        return (len(rows.values),) * len(_CENSORING_PATTERNS)
    counts = [int((np.asarray(rows.censored) == pattern).all(1).sum()) for pattern in _CENSORING_PATTERNS]
    return tuple(count and max(64, 4 ** int(np.ceil(np.log2(count) / 2))) for count in counts)


class Likelihood(eqx.Module):
    """A model's free parameters together with the rows they are fitted to."""

    parameters: Parameters
    rows: Rows
    capacity: tuple[int, ...] = eqx.field(static=True, default=())
    mesh: Mesh | None = eqx.field(static=True, default=None)
    leave_one_out: bool = eqx.field(static=True, default=False)
    penalty: Staged | None = None
    # How much of the penalty these rows bear, if they are a batch of a larger table.
    share: Any = None
    # The weight, per row, of the barrier that keeps a matrix's cells from emptying.
    barrier: Any = None

    @property
    def is_of_copula(self) -> bool:
        """Whether the rows are uniforms."""
        return isinstance(self.parameters.template, Copula)

    def penalty_of(self, free: Array) -> Any:
        return 0.0 if self.penalty is None else self.penalty(self.parameters.model(free))

    def error(self, free: Any) -> Any:
        """`loglik_error` at those parameters."""
        if not self.is_approximate:
            return 0.0
        return loglik_error(self.parameters.model(free), self.rows, self.capacity)

    @property
    def is_approximate(self) -> bool:
        return _is_approximate(self.parameters.template, self.capacity)

    @property
    def effort(self) -> Effort:
        is_dear = self.is_approximate or self.leave_one_out
        return effort_for(self.parameters.template, self.rows.values.size, is_dear)

    def padded(self) -> "Likelihood":
        """The same function of the parameters, on rows of a usual number."""
        if self.leave_one_out or not is_outermost():
            return self
        return dataclasses.replace(self, rows=self.rows.padded(0 if self.is_approximate else _COARSE_ROWS))

    def by_row(self, free: Array, rows: Rows) -> Array:
        """The log-likelihood of each row, before weighting."""
        model = self.parameters.model(free)
        if self.leave_one_out:
            return nan_unless_valid(model, model.leave_one_out_logpdf(Prob.of(rows.values.T)))
        return row_logliks(model, rows, self.capacity)


def loss(free: Array, likelihood: Likelihood) -> Array:
    """The negative log-likelihood per unit of weight, with any penalty."""

    def weighted_rows(shared: tuple[Array, Likelihood], rows: Rows) -> Array:
        return weighted(shared[1].by_row(shared[0], rows), rows)

    if likelihood.mesh is None:
        total = weighted_rows((free, likelihood), likelihood.rows).sum()
    else:
        # Padding repeats the last row, which may be censored, so every row needs room.
        room = tuple(count and len(likelihood.rows.values) for count in likelihood.capacity)
        shared = dataclasses.replace(likelihood, rows=Rows(jnp.zeros(0)), capacity=room, mesh=None)
        total = sharding.sum_rows(weighted_rows, likelihood.mesh)((free, shared), likelihood.rows)
    if likelihood.penalty is not None:
        total -= likelihood.penalty_of(free) * (1.0 if likelihood.share is None else likelihood.share)
    value, parameters = -total / likelihood.rows.total_weight, likelihood.parameters
    if likelihood.barrier is None:
        return value
    return value + likelihood.barrier * parameters.sparseness(parameters.model(free))


def weighted(logliks: Array, rows: Rows) -> Array:
    if rows.weights is None:
        return logliks
    # A row of no weight may be impossible. Any other still has a derivative in its weight.
    return rows.weights * jnp.where((rows.weights == 0) & ~jnp.isfinite(logliks), 0.0, logliks)


def row_logliks(model: Any, rows: Rows, capacity: tuple[int, ...] = ()) -> Array:
    """The log-density of each row, with each censored value integrated from there upwards."""
    if rows.censored is None:
        return model.logpdf(rows.values)
    from_copula = _by_pattern(_log_beyond, model, rows, capacity)
    if isinstance(model, Copula):
        return from_copula
    densities = jnp.stack(
        [margin.logpdf(x) for margin, x in zip(model.margins, rows.values.T, strict=True)], axis=1
    )
    return from_copula + jnp.where(rows.censored, 0.0, densities).sum(1)


def _is_approximate(model: Any, capacity: tuple[int, ...]) -> bool:
    copula = model if isinstance(model, Copula) else getattr(model, "copula", None)
    if copula is None:
        return False
    censorings = [pattern for pattern, room in zip(_CENSORING_PATTERNS, capacity, strict=False) if room]
    derivatives = [(True,) * copula.dim, *((not first, not second) for first, second in censorings)]
    return any(map(copula.is_approximate, derivatives))


def loglik_error(model: Any, rows: Rows, capacity: tuple[int, ...] = ()) -> Any:
    """A likely bound on the error that integrals leave in the log-likelihood. Exact models cost nothing."""
    if not _is_approximate(model, capacity):
        return 0.0
    return _summed_error(model, rows.padded(0) if is_outermost() else rows, capacity)


@partial(compiled, effort=lambda model, rows, _: effort_for(model, rows.values.size, True), static_argnums=2)
def _summed_error(model: Any, rows: Rows, capacity: tuple[int, ...]) -> Array:
    if rows.censored is None:
        errors = model.logpdf(rows.values, return_error=True)[1]
    else:
        errors = _by_pattern(_error_beyond, model, rows, capacity)
    # All rows share one rule, so their errors need not cancel.
    return weighted(errors, rows).sum()


def _by_pattern(term: Callable[..., Array], model: Any, rows: Rows, capacity: tuple[int, ...]) -> Array:
    """`term(copula, pattern, u)` at each row, for that row's pattern of censoring."""
    if isinstance(model, Copula):
        copula, u = model, Prob.of(rows.values.T)
    else:
        columns = zip(model.margins, rows.values.T, strict=True)
        copula, u = model.copula, Prob.stack([Prob(one.cdf(x), one.sf(x)) for one, x in columns]).interior()
    model.require_density()
    assert rows.censored is not None
    n, total = len(rows.values), map_blocks(eqx.Partial(term, copula, (False, False)), u, copula.point_cost)
    for pattern, room in zip(_CENSORING_PATTERNS, capacity, strict=True):
        if room:
            (index,) = jnp.nonzero(
                (rows.censored == np.array(pattern)).all(1), size=min(room, n), fill_value=n
            )
            chosen = u[:, jnp.minimum(index, n - 1)]
            beyond = map_blocks(eqx.Partial(term, copula, pattern), chosen, copula.point_cost)
            total = total.at[index].set(beyond, mode="drop")
    return nan_unless_valid(copula, total)


def _log_beyond(copula: Copula, censored: tuple[bool, bool], u: Prob) -> Array:
    """log P(the censored axes exceed u | the other axis equals u)."""
    if not any(censored):
        return copula.block_logpdf(u)
    # Turning those axes over makes this a cdf, which keeps its digits far in the tail.
    turned = u.flip_where(np.array(censored)[:, None])
    return Rotated(copula, censored).block_log_partial(turned, (not censored[0], not censored[1]))


def _error_beyond(copula: Copula, censored: tuple[bool, bool], u: Prob) -> Array:
    turned = Rotated(copula, censored) if any(censored) else copula
    given = (not censored[0], not censored[1])
    return turned.block_estimate(u.flip_where(np.array(censored)[:, None]), given).error
