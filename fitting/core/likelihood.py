"""Log-likelihoods of copulas and joint laws, with row weights and intervals."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from fitting.core import identification
from fitting.core.parameters import Parameters
from fitting.core.rows import Rows
from fitting.core.staged import Staged
from pujax import Copula, GaussianMixture, Joint, Tawn
from pujax.core.accuracy import Estimate
from pujax.core.intervals import interval_logliks
from pujax.core.model import as_floats, compiled, effort_for, is_built_in, is_traced, walk
from pujax.numerics.xla import sharding
from pujax.numerics.xla.compiling import Effort, is_outermost, small_jit

# Up to this many rows, running twice as many costs less than compiling again.
_COARSE_ROWS, _COARSE_INTERVALS = 2**14, 2**10
# The effects of this many coordinates are compared, at one gradient each. The others must only have one.
_MOST_COMPARED = 32
# That of the loss at the estimate, for other row weights.
Gradient = Callable[[Any], Any]


def require_fittable(model: Any, name: str) -> None:
    if not isinstance(model, Copula) and not isinstance(getattr(model, "copula", None), Copula):
        raise ValueError(f"{name} must be a copula or a Joint, such as pujax.Clayton(1.0), but is {model!r}.")


def random_rows(key: Array, count: int, n: int) -> Array:
    """`count` indices below `n`, with replacement. It compiles faster than `randint`."""
    return jax.random.bits(key, (count,), jnp.uint32) % jnp.uint32(n)


class Likelihood(eqx.Module):
    """A model's free parameters together with the rows they are fitted to."""

    parameters: Parameters
    rows: Rows
    mesh: Mesh | None = eqx.field(static=True, default=None)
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
        if not _may_err(self.parameters.template, self.rows.wide):
            return 0.0
        return loglik_error(self.parameters.model(free), self.rows)

    @property
    def is_approximate(self) -> bool:
        return is_approximate(self.parameters.template, self.rows.wide)

    @property
    def effort(self) -> Effort:
        is_costly = self.is_approximate or any(self.rows.wide)
        return effort_for(self.parameters.template, self.rows.values.size, is_costly)

    def padded(self) -> "Likelihood":
        """The same function of the parameters, on rows of a usual number."""
        if not is_outermost():
            return self
        rows = self.rows.merged(_is_sampled(self.parameters.template, self.rows.wide))
        coarse_until = 0 if self.is_approximate else _COARSE_INTERVALS if any(rows.wide) else _COARSE_ROWS
        return dataclasses.replace(self, rows=rows.padded(coarse_until))

    def by_row(self, free: Array, rows: Rows) -> Array:
        """The log-likelihood of each row, before weighting."""
        return row_logliks(self.parameters.model(free), rows)

    def moves_logits(self, free: Any) -> Any:
        """Which coordinates move a matrix's logits in a way that the parameters do not show."""
        return False

    def undetermined(self, free: Any, gradient: Gradient, tested: Any, is_wanted: Any) -> tuple[Any, Any]:
        """Which of the `tested` coordinates the rows leave open, and how many moves have no effect."""
        parts = [part for _, part in walk(self.parameters.template)]
        is_plain = (
            self.is_of_copula
            and len(parts) == 1
            and is_built_in(type(parts[0]))
            and not isinstance(parts[0], GaussianMixture | Tawn)
        )
        if is_plain and self.rows.lower is None:
            # Points determine a plain built-in family, and a traced fit compiles sooner without the test.
            return np.zeros(self.parameters.size, bool), 0
        moments, idle = self.score_moments(free, gradient, tested, is_wanted, _MOST_COMPARED)
        return identification.undetermined(moments, idle), 0

    def score_moments(self, free: Any, gradient: Gradient, tested: Any, is_wanted: Any, most: int) -> Any:
        """`identification.second_moments` of the rows' scores. A penalty determines what it bends."""
        rows = self.rows
        xp: Any = jnp if is_traced((self, free)) else np
        weights = xp.ones(len(rows.values), rows.values.dtype) if rows.weights is None else rows.weights

        def draw(seed: Any) -> Any:
            drawn = as_floats(identification.random_weights(weights, seed), "weights")
            return gradient(dataclasses.replace(self, rows=rows._replace(weights=drawn)))

        # The scores of few rows are dependent, however well those determine the parameters.
        n = len(weights) if is_traced(weights) else int(np.count_nonzero(weights))
        most = min(most, max(1, n // 2)) if not rows.wide else most
        return identification.second_moments(draw, tested, most, self.stiffness(free), is_wanted)

    def stiffness(self, free: Any) -> Any:
        """The penalty's curvature, per row."""
        if self.penalty is None:
            return 0.0
        found = _stiffness(self, free)
        return (found if is_traced(found) else np.asarray(found)) / self.rows.total_weight


@small_jit
def _stiffness(likelihood: Likelihood, free: Array) -> Array:
    return jax.hessian(likelihood.penalty_of)(free)


def loss(free: Array, likelihood: Likelihood) -> Array:
    """The negative log-likelihood per unit of weight, with any penalty."""

    def weighted_rows(shared: tuple[Array, Likelihood], rows: Rows) -> Array:
        return weighted(shared[1].by_row(shared[0], rows), rows)

    if likelihood.mesh is None:
        total = weighted_rows((free, likelihood), likelihood.rows).sum()
    else:
        shared = dataclasses.replace(likelihood, rows=Rows(jnp.zeros(0)), mesh=None)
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


def row_logliks(model: Any, rows: Rows) -> Array:
    """The log-density of each row, integrated over its intervals."""
    if any(rows.wide):
        return _of_intervals(model, rows).log
    return model.log_density(rows.values) if isinstance(model, Joint) else model.logpdf(rows.values)


@partial(compiled, effort=lambda model, rows: effort_for(model, rows.values.size, True))
def _with_error(model: Any, rows: Rows) -> tuple[Array, Array]:
    """`row_logliks` and `loglik_error` from one program, since an integral gives both at once."""
    if not _may_err(model, rows.wide):
        return row_logliks(model, rows), jnp.zeros(())
    logs, errors = (
        _of_intervals(model, rows) if any(rows.wide) else model.logpdf(rows.values, return_error=True)
    )
    # Unless each row has its own random points, all share one rule, and their errors need not cancel.
    return logs, jnp.linalg.norm(weighted(errors, rows), 2 if _is_sampled(model, rows.wide) else 1)


def logliks_by_row(model: Any, rows: Rows) -> tuple[np.ndarray, float]:
    """Those of concrete rows, from a program that similar data share, and the error of their weighted sum."""
    n, is_costly = len(rows.values), any(rows.wide) or is_approximate(model, ())
    logs, error = _with_error(model, rows.padded(0 if is_costly else n))
    return np.asarray(logs)[:n], float(error)


def summed_loglik(model: Any, rows: Rows) -> tuple[float, float]:
    """That sum, and its error."""
    rows = rows.merged(_is_sampled(model, rows.wide))
    logs, error = logliks_by_row(model, rows)
    return float(weighted(jnp.asarray(logs), rows).sum()), error


def _of_intervals(model: Any, rows: Rows) -> Estimate:
    model.require_density()
    if isinstance(model, Copula):
        assert rows.lower is not None
        return interval_logliks(model, rows.lower, rows.values, rows.wide)
    return model.stacked().log_likelihoods(rows.lower, rows.values, rows.wide)


def _copula_in(model: Any) -> Any:
    return model if isinstance(model, Copula) else getattr(model, "copula", None)


def is_approximate(model: Any, wide: tuple[bool, ...]) -> bool:
    """Whether the likelihood of rows with intervals in the `wide` columns is a numerical integral."""
    if (copula := _copula_in(model)) is None:
        return False
    return copula.is_interval_approximate(wide) if any(wide) else copula.is_approximate((True,) * copula.dim)


def _may_err(model: Any, wide: tuple[bool, ...]) -> bool:
    """A joint law with an exact copula may still meet a loss whose level underflows."""
    return isinstance(model, Joint) or is_approximate(model, wide)


def _is_sampled(model: Any, wide: tuple[bool, ...]) -> bool:
    return any(wide) and (copula := _copula_in(model)) is not None and copula.samples_intervals(wide)


def loglik_error(model: Any, rows: Rows) -> Any:
    """A likely bound on the error that integrals or underflow leave in the log-likelihood."""
    if not _may_err(model, rows.wide):
        return 0.0
    usual = rows.merged(_is_sampled(model, rows.wide)).padded(0) if is_outermost() else rows
    is_exact = not is_approximate(model, rows.wide)
    if is_exact and not is_traced((model, usual)) and not model.stacked().may_underflow(usual.values):
        return 0.0
    return _with_error(model, usual)[1]
