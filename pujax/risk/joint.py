"""A copula and margins, joined by Sklar's theorem."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import warn_if_rough
from pujax.core.copula import as_points
from pujax.core.evaluation import log_density
from pujax.core.model import (
    Model,
    UnsupportedError,
    as_count,
    as_floats,
    as_key,
    compiled,
    effort_for,
    in_working_precision,
    is_traced,
    nan_unless_valid,
    require_single,
    whole_until,
)
from pujax.core.registry import register
from pujax.core.tables import column_names, describe_column, require_column_order
from pujax.families.fundamental import Independence
from pujax.generic.conditionals import draw_effort, require_draws
from pujax.generic.copula import Copula, require_copula
from pujax.generic.draws import draw_block
from pujax.margins import Margin
from pujax.margins.frozen import as_margin
from pujax.margins.stack import MarginStack
from pujax.numerics import random
from pujax.numerics.elementary import without_subnormals
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import map_rows
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.fusion import apart
from pujax.numerics.xla.sizes import in_chunks, stack_draws


@register
class Joint(Model):
    """The law of losses X with P(X ≤ x) = copula.cdf(F₁(x₁), …, F_d(x_d)).

    `margins` has one entry per axis, from `pujax.margins` or frozen SciPy distributions; a single
    one serves every axis. `columns` names the axes, by default as `fitting.fit_margins` found them.

    >>> joint = Joint(Independence(2), [margins.LogNormal(0, 1), margins.Pareto(3)])
    >>> losses = joint.sample(jax.random.key(0), 1000)
    """

    copula: Copula
    margins: tuple[Margin, ...]
    columns: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, copula: Copula, margins: Any, *, columns: Sequence[str] | None = None) -> None:
        self.copula = require_copula(copula, "copula")
        listed = margins if isinstance(margins, Sequence) and not isinstance(margins, str) else None
        given = [margins] * copula.dim if listed is None else listed
        self.margins = tuple(map(as_margin, given))
        self.columns = column_names(margins) if columns is None else tuple(str(name) for name in columns)
        require_column_order(margins, self.columns, "margins")
        for name, items in (("margins", self.margins), ("columns", self.columns)):
            if items is not None and len(items) != copula.dim:
                raise ValueError(
                    f"{name} must have one entry for each of the copula's {copula.dim} axes, "
                    f"but has {len(items)}."
                )

    @property
    def dim(self) -> int:
        return self.copula.dim

    def sample(self, key: Array, n: int, *, qmc: bool = False) -> Array:
        """`n` scenarios of shape (n, dim). `qmc=True` uses scrambled Sobol points."""
        joint, key, n = self.stacked(), as_key(key), as_count(n, "n", least=0)
        return stack_draws(
            lambda index, size: _sample(joint, key, index, size, bool(qmc)), n, self.dim, bool(qmc)
        )

    def logpdf(self, x: Any, *, return_error: bool = False) -> Any:
        """The log-density at losses of shape (..., dim); −inf outside the support. Errors as in `cdf`."""
        self.require_density()
        points = self._points(x)
        joint, is_dear = self.stacked(), self.copula.is_approximate((True,) * self.dim)
        with_error = return_error or (is_dear and not is_traced((self, points)))
        value, error = in_chunks(
            lambda rows: _logpdf(joint, rows, with_error), points, whole=whole_until(self.copula, is_dear)
        )
        if return_error:
            return value, error
        if not is_traced(value):
            warn_if_rough("Joint", "logpdf", self.dim, value, error)
        return value

    def pdf(self, x: Any) -> Array:
        """The density at losses of shape (..., dim)."""
        return in_chunks(jnp.exp, self.logpdf(x), 0)

    def cdf(self, x: Any, *, return_error: bool = False) -> Any:
        """P(X ≤ x) at losses of shape (..., dim). Its error is estimated as in `Copula.cdf`."""
        levels = in_chunks(partial(_levels, MarginStack(self.margins)), self._points(x))
        return self.copula.cdf(levels, return_error=return_error)

    def sample_conditional(self, key: Array, n: int, given: Mapping[int | str, Any]) -> Array:
        """`n` scenarios with some columns held at given losses, as in `given={"storm": 40.0}`."""
        if not isinstance(given, Mapping) or not given:
            raise ValueError(
                f"given must map one or more columns to losses, as in {{0: 40.0}}, but is {given!r}."
            )
        losses = {self._axis(column): as_floats(loss, "each loss in given") for column, loss in given.items()}
        if len(losses) < len(given):
            raise ValueError(f"given names a column twice: {list(given)}.")
        for axis, loss in losses.items():
            self._require_possible(axis, loss)
        axes = tuple(sorted(losses))
        held = jnp.stack([losses[axis] for axis in axes])
        fixed = MarginStack([self.margins[axis] for axis in axes])
        joint, key, n = self.stacked(), as_key(key), as_count(n, "n", least=0)
        draws = stack_draws(lambda *block: _sample_given(joint, key, *block, axes, fixed, held), n, self.dim)
        return require_draws(self.copula, axes, draws)

    def require_density(self) -> None:
        """At an atom the likelihood needs a difference of the copula's cdf, not its density."""
        self.copula.require_density()
        for axis, margin in enumerate(self.margins):
            if margin.has_atoms:
                raise UnsupportedError(
                    f"This Joint has no density, because the {type(margin).__name__} margin of "
                    f"{describe_column(self, axis)} puts mass on single values. Use cdf or sample, and fit "
                    "the margins with fit_margins and the copula to the ranks."
                )

    def stacked(self) -> "StackedJoint":
        require_single(self.copula)
        return StackedJoint(self.copula, MarginStack(self.margins))

    def _points(self, x: Any) -> Array:
        require_column_order(x, self.columns, "x")
        return as_points(self.copula, x, "x")

    def _axis(self, column: int | str) -> int:
        if self.columns is not None and column in self.columns:
            return self.columns.index(column)
        if isinstance(column, int | np.integer) and 0 <= column < self.dim:
            return int(column)
        names = "" if self.columns is None else f" or one of {self.columns}"
        raise ValueError(
            f"Each key of given must be an axis in 0..{self.dim - 1}{names}, but one is {column!r}."
        )

    def _require_possible(self, axis: int, loss: Array) -> None:
        if loss.ndim:
            raise ValueError(f"given needs one loss for axis {axis}, but has shape {loss.shape}.")
        possible = _is_possible(self.margins[axis], loss)
        if not is_traced(possible) and not possible:
            raise ValueError(
                f"given holds axis {axis} at {float(loss):g}, which its margin {self.margins[axis]!r} "
                f"does not reach. Choose a loss inside the support, such as margins[{axis}].ppf(0.995)."
            )


class StackedJoint(eqx.Module):
    """What compiled code sees of a `Joint`: no names, and one batched margin per family."""

    copula: Copula
    margins: MarginStack

    @property
    def dim(self) -> int:
        return self.copula.dim

    def draw(self, key: Array, block: Array, size: int, qmc: bool) -> Array:
        """Block number `block` of the stream of scenarios, of shape (dim, size)."""

        # Fused into one kernel, the copula's last step and the quantile run several times slower.
        return self.losses(apart(partial(draw_block, size=size, qmc=qmc), self.copula, key, block))

    def losses(self, u: Prob) -> Array:
        def quantile(margin: Margin, row: Prob) -> Array:
            return nan_unless_valid(margin, margin.block_quantile(row))

        with without_subnormals():
            return nan_unless_valid(self.copula, self.margins.map(quantile, u.interior()))


@partial(compiled, effort=draw_effort, static_argnums=(3, 4))
def _sample(joint: StackedJoint, key: Array, index: Array, size: int, qmc: bool) -> Array:
    return apart(lambda: joint.draw(key, index, size, qmc)).T


@partial(compiled, effort=lambda joint, x, _: effort_for(joint, x.size, True), static_argnums=2)
def _logpdf(joint: StackedJoint, x: Array, with_error: bool) -> tuple[Array, Any]:
    if x.size == 0:
        return jnp.zeros(x.shape[:-1]), jnp.zeros(x.shape[:-1])

    def block(points: Array) -> tuple[Array, Array]:
        densities = joint.margins.map(lambda margin, row: margin.logpdf(row), points)
        u = joint.margins.map(lambda margin, row: Prob(margin.cdf(row), margin.sf(row)), points)
        usable = (densities > -jnp.inf).all(0)
        # A loss at the end of its support is moved just inside the cube, as `Copula.logpdf` does.
        underflowed = (jnp.minimum(u.p, u.q) < float_info().tiny) & (
            densities < 0.5 * np.log(float_info().tiny)
        )
        edge = jnp.where(underflowed, float_info().tiny, float_info().eps ** 2)
        u = u.map(lambda half: jnp.where(half < float_info().tiny, edge, half))
        dependence, error = log_density(joint.copula, Prob.where(usable, u, Prob.of(0.5)), with_error)
        outside = jnp.where(jnp.isnan(densities).any(0), jnp.nan, -jnp.inf)
        value = nan_unless_valid(joint.copula, jnp.where(usable, dependence + densities.sum(0), outside))
        # How far in the tail an underflowed level lies is not known.
        lost = underflowed.any(0) & (not isinstance(joint.copula, Independence))
        return value, jnp.where(usable, jnp.where(lost, jnp.inf, 0.0 if error is None else error), 0.0)

    found = map_rows(block, x.reshape(-1, x.shape[-1]), joint.copula.point_cost)
    return jax.tree.map(lambda part: part.reshape(x.shape[:-1]), found)


@partial(compiled, effort=lambda margins, x: effort_for((), x.size))
def _levels(margins: MarginStack, x: Array) -> Array:
    return jnp.moveaxis(margins.map(lambda margin, row: margin.cdf(row), jnp.moveaxis(x, -1, 0)), 0, -1)


@partial(compiled, effort=lambda *_: Effort.LEAST)
def _is_possible(margin: Margin, loss: Array) -> Array:
    start, end = margin.atom(loss)
    return jnp.isfinite(loss) & (end.p > 0) & (start.q > 0)


@partial(compiled, effort=draw_effort, static_argnums=(3, 4))
def _sample_given(
    joint: StackedJoint,
    key: Array,
    index: Array,
    size: int,
    axes: tuple[int, ...],
    fixed: MarginStack,
    held: Array,
) -> Array:
    if len(axes) == joint.dim:
        return jnp.broadcast_to(held, (size, joint.dim))
    fixed = in_working_precision(fixed)
    start, end = fixed.map(lambda margin, loss: margin.atom(loss), held[:, None])
    held = held * jnp.where(fixed.map(_is_possible, held).all(), 1.0, jnp.nan)
    # An atom of a margin stands for a whole interval of its uniform.
    atom_key, draw_key = random.split(random.fold_in(key, index))
    values = start.towards(end, random.uniform(atom_key, (len(axes), size)))
    losses = joint.losses(joint.copula.draw_given(draw_key, axes, values))
    return jnp.where(jnp.isnan(held[0]), jnp.nan, losses.at[np.array(axes)].set(held[:, None])).T
