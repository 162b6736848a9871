"""Each column's own VaR and ES, from its margin, or for a period's sums by simulation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import set_current_trace, take_current_trace

from pujax.core.limits import USE_FLOAT64
from pujax.core.model import as_floats, compiled, is_traced
from pujax.generic.margin import Margin
from pujax.margins.stack import MarginStack
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.compiling import Effort
from pujax.risk.aggregation import Aggregate, traced_on_columns
from pujax.risk.far_tails import far_mean, far_nodes, last_tail
from pujax.risk.periods import EveryEvent, LargestEvents, sample_periods
from pujax.risk.precision import just_below
from pujax.risk.sample import expected_shortfall, value_at_risk
from pujax.risk.transformed import staggered, table_rows, transformed_figures

_PIECES = 512
# Simulated figures need all their values at once.
_MOST_SIMULATED = 2**26
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


@jax.tree_util.register_pytree_node_class
class Deferred:
    """A pytree of one array, which is computed when it is read or flattened. Until then it costs nothing."""

    def __init__(self, compute: Callable[[], Any] | None, value: Any = None) -> None:
        self._compute, self._value = compute, value

    def get(self) -> Any:
        if (compute := self._compute) is not None:
            self._value, self._compute = compute(), None
        return self._value

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.get(),), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "Deferred":
        return cls(None, *leaves)


def standalone_figures(
    margins: MarginStack, levels: np.ndarray, aggregate: Aggregate | None = None
) -> Callable[[], Array] | None:
    """A function that gives VaR and ES of shape (levels, columns, 2), as a call made now would.

    It is `None` if `aggregate` returns totals, and gives NaN if that mixes the columns in another way.
    """
    function = None
    if aggregate is not None:
        # Traced now, since the variables that it reads may have changed by the time it is needed.
        function = traced_on_columns(aggregate, table_rows(len(levels)), margins.dim)
        if function is None:
            return None
    at = just_below(levels) if margins.has_atoms else Prob(*np.array([levels, 1 - levels]))
    return _as_if_now(_of_margins, margins, at, function)


def period_figures(
    periods: EveryEvent | LargestEvents,
    key: Array,
    n: int,
    qmc: bool,
    levels: np.ndarray,
    margins: MarginStack,
    per_event: Aggregate | None,
    aggregate: Aggregate | None,
    infinite: list[int],
) -> Callable[[], Array] | None:
    """As `standalone_figures`, from up to `n` simulated periods. The `infinite` columns have no mean."""
    n = min(n, _MOST_SIMULATED // periods.dim)
    function = None if aggregate is None else traced_on_columns(aggregate, n, periods.dim)
    of_events = standalone_figures(margins, levels, per_event)
    if of_events is None or (aggregate is not None and function is None):
        return None

    def simulated(periods: Any, key: Array, function: Any) -> Array:
        sums, is_own = sample_periods(periods, key, n, qmc), jnp.array(True)
        if function is not None:
            turned, sums = function(staggered(sums.T).T), function(sums)
            is_own = jnp.isclose(staggered(sums.T).T, turned, 1e-5, 0.0).all()
        if per_event is not None:
            is_own &= ~jnp.isnan(of_events()).all()
        es = expected_shortfall(sums, levels) + np.where(np.isin(range(periods.dim), infinite), np.inf, 0.0)
        return jnp.stack([value_at_risk(sums, levels), es], -1) * jnp.where(is_own, 1.0, jnp.nan)

    if per_event is None or isinstance(periods, LargestEvents):
        return _as_if_now(simulated, periods, key, function)
    # The variables that `per_event` reads may have changed by the time that the figures are needed.
    figures = simulated(periods, key, function)
    return lambda: figures


def _as_if_now(compute: Callable[..., Array], *arguments: Any) -> Callable[[], Array]:
    """A function that computes later, in the precision and the transformation that hold now."""
    # Whatever is returned from a transformation is flattened before that ends, so its trace is still open.
    with take_current_trace() as trace:
        made_in = trace if is_traced(arguments) else None
    return partial(_as_when_made, partial(compute, *arguments), made_in, float_info().bits == 64)


def _as_when_made(compute: Callable[[], Array], trace: Any, x64: bool) -> Array:
    with jax.enable_x64(x64), jax.core.eval_context() if trace is None else set_current_trace(trace):
        return compute()


def _of_margins(margins: MarginStack, levels: Prob, function: Any) -> Array:
    if function is not None:
        return transformed_figures(function, margins, levels)
    if float_info().bits == 64 or is_traced(margins):
        return _figures(margins, levels)
    # A tail may reach far beyond float32's range although its mean does not.
    with jax.enable_x64(True):
        figures = np.asarray(_figures(margins, levels))
    if (abs(figures[np.isfinite(figures)]) > float_info().max).any():
        raise ValueError(f"A column's own VaR or ES is too large for float32. {USE_FLOAT64}")
    return as_floats(figures, "figures")


def _all_levels(margins: MarginStack, levels: Prob) -> Array:
    return jax.lax.map(
        lambda level: margins.map(_var_and_es, level.map(partial(jnp.full, margins.dim))), levels
    )


_figures = compiled(_all_levels, effort=lambda *_: Effort.LEAST)


def _var_and_es(margin: Margin, level: Prob) -> Array:
    """ES = VaR + ∫ sf / (1 − level), in pieces between quantiles: sf is flat between two atoms."""
    last = last_tail(level.q)
    depths = np.linspace(0, 1, _PIECES + 1) ** 2 * jnp.log(last / level.q)
    tails = jnp.append(level.q * jnp.exp(depths), last * np.array([10.0, 100.0]))
    u = Prob(jnp.where(tails == level.q, level.p, 1 - tails), tails)
    edges, (middle, near) = jnp.split(margin.ppf(u), [_PIECES + 1])
    widths = jnp.diff(edges)
    excess = (margin.sf(edges[:-1] + widths * jnp.array(_GAUSS_NODES)[:, None]).mean(0) * widths).sum()
    far, log_masses = far_nodes(margin, edges[-1], edges[-1] - middle, last)
    rest = jnp.where(
        log_masses[0] > -jnp.inf,
        far_mean(far - edges[-1], log_masses),
        last * _mean_excess(near, middle, edges[-1], margin.support[1]),
    )
    es = jnp.where(edges[-1] == jnp.inf, jnp.inf, edges[0] + (excess + rest) / level.q)
    return jnp.stack([edges[0], es])


def _mean_excess(near: Array, middle: Array, far: Array, end: Any) -> Array:
    """For a tail with no density: beyond `far`, of the Pareto law through three quantiles a decade apart."""
    rises = (middle > near) & (far > middle)
    step = jnp.where(rises, far - middle, 0.0)
    growth = jnp.where(rises, step, 1.0) / jnp.where(rises, middle - near, 1.0)
    shape = jnp.log10(jnp.where(abs(growth - 1) < 1e-4, 1 + 1e-4, growth))
    has_mean = shape < 1 - 1e-4
    shape = jnp.where(has_mean, shape, 0.5)
    mean = jnp.where(has_mean, step * shape / (1 - 10**-shape) / (1 - shape), jnp.inf)
    return minimum(mean, end - far)
