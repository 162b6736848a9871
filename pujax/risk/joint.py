"""A copula and margins, joined by Sklar's theorem."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.accuracy import Estimate, warn_if_rough
from pujax.core.copula import as_points
from pujax.core.evaluation import log_density, plain_logs
from pujax.core.frames import column_names
from pujax.core.intervals import is_point
from pujax.core.model import (
    Model,
    UnsupportedError,
    as_count,
    as_floats,
    as_key,
    compiled,
    effort_for,
    in_working_precision,
    is_built_in,
    is_traced,
    nan_unless_valid,
    require_single,
    walk,
    whole_until,
)
from pujax.core.registry import register
from pujax.core.tables import require_column_order
from pujax.families.fundamental import Independence
from pujax.generic.conditionals import draw_effort, require_draws
from pujax.generic.copula import Copula, require_copula
from pujax.generic.draws import draw_block
from pujax.margins import Margin
from pujax.margins.frozen import as_margin
from pujax.margins.gaps import forbid_gradient_across_gaps
from pujax.margins.stack import MarginStack
from pujax.numerics import random
from pujax.numerics.elementary import without_subnormals
from pujax.numerics.extrema import maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.blocks import map_rows
from pujax.numerics.xla.compiling import Effort
from pujax.numerics.xla.fusion import apart
from pujax.numerics.xla.sizes import for_blocks, in_chunks, stack_draws
from pujax.risk.atoms import LEAST_POOL, draw_given_box


@register
class Joint(Model):
    """The law of losses X with P(X ≤ x) = copula.cdf(F₁(x₁), …, F_d(x_d)).

    `margins` has one entry per axis, from `pujax.margins` or SciPy's distributions; a single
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
        given = [as_margin(margins)] * copula.dim if listed is None else listed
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

    def sample(self, key: PRNGKeyArray, n: int, *, qmc: bool = False) -> Float[Array, "n dim"]:
        """`n` scenarios of shape (n, dim). `qmc=True` uses scrambled Sobol points."""
        joint, key, n = self.stacked(), as_key(key), as_count(n, "n", least=0)
        return stack_draws(lambda *blocks: _sample(joint, key, *blocks, bool(qmc)), n, self.dim, bool(qmc))

    def logpdf(
        self, x: Float[Any, "*batch dim"], *, return_error: bool = False
    ) -> Float[Array, "*batch"] | Any:
        """The log-density at losses of shape (..., dim); −inf outside the support. Errors as in `cdf`.

        At an atom of a margin, such as a count or a loss of 0, it is a mass along that axis. A loss too rare
        for the working precision raises an error, or gives NaN if it is traced.
        """
        # A copula that may lose digits has only a loose bound on that error, and warns of it.
        return self.log_density(x, return_error, not (return_error or self.copula.may_lose_digits))

    def log_density(self, x: Any, return_error: bool = False, is_strict: bool = False) -> Any:
        """`logpdf`. Unless it `is_strict`, too rare a loss has a rough value, on which a search goes on."""
        self.require_density()
        points = self._points(x)
        joint, wide = self.stacked(), tuple(margin.has_atoms for margin in self.margins)
        is_costly = (
            self.copula.is_interval_approximate(wide)
            if any(wide)
            else self.copula.is_approximate((True,) * self.dim)
        )
        is_doubtful = is_costly or self.copula.may_lose_digits
        with_error = return_error or (is_doubtful and not is_traced((self, points)))
        value, error = in_chunks(
            lambda rows: _logpdf(joint, rows, with_error, wide, is_strict),
            points,
            whole=whole_until(self.copula, is_costly or any(wide)),
        )
        if return_error:
            return value, error
        if not is_traced(value):
            if is_strict and np.isinf(error).any():
                raise ValueError(
                    f"Row {np.isinf(error).argmax()} (counting from 0) holds a loss so far in a tail of its "
                    f"margin that {value.dtype} cannot resolve the copula's density there. Check the "
                    f"margin's units and tail{', or set jax_enable_x64' if float_info().bits < 64 else ''}."
                )
            self.copula.require_resolved(value, points)
            if any(wide) and (np.isnan(value) & ~np.isnan(points).any(-1)).any():
                self.require_few_atoms()
            warn_if_rough("Joint", "logpdf", self.dim, value, error)
        return value

    def pdf(self, x: Float[Any, "*batch dim"]) -> Float[Array, "*batch"]:
        """The density at losses of shape (..., dim)."""
        return in_chunks(jnp.exp, self.logpdf(x), 0)

    def cdf(self, x: Float[Any, "*batch dim"], *, return_error: bool = False) -> Float[Array, "*batch"] | Any:
        """P(X ≤ x) at losses of shape (..., dim). Its error is estimated as in `Copula.cdf`."""
        levels = in_chunks(partial(_levels, self.stacked().margins), self._points(x))
        return self.copula.cdf(levels, return_error=return_error)

    def sample_conditional(
        self, key: PRNGKeyArray, n: int, given: Mapping[int | str, Any]
    ) -> Float[Array, "n dim"]:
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
        in_box = len(axes) > 1 and any(_may_be_atom(self.margins[axis], losses[axis]) for axis in axes)
        draws = stack_draws(
            lambda *blocks: _sample_given(joint, key, *blocks, axes, in_box, fixed, held), n, self.dim
        )
        return require_draws(self.copula, axes, draws)

    def require_density(self) -> None:
        self.copula.require_density()

    def require_few_atoms(self) -> None:
        """To explain a NaN: a row may have had too many corners."""
        if (count := sum(margin.has_atoms for margin in self.margins)) > self.copula.most_differenced:
            raise UnsupportedError(
                f"{count} margins have atoms, and this {type(self.copula).__name__} copula takes at most "
                f"{self.copula.most_differenced} in one row. Gaussian, StudentT and PU copulas without a "
                "base take any number."
            )

    def stacked(self) -> "StackedJoint":
        require_single(self.copula)
        for margin in self.margins if float_info().bits < 64 else ():
            margin.require_resolved()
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
                f"does not reach. Choose a loss that can occur, such as margins[{axis}].ppf(0.995)."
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

    def log_likelihoods(self, lower: Array | None, upper: Array, wide: tuple[bool, ...]) -> Estimate:
        """For rows (n, dim) of intervals of losses, or of single losses where the ends agree."""
        densities, start, end = self.margins.map(_as_levels, (None if lower is None else lower.T, upper.T))
        points = is_point(start, end, wide)
        densities = jnp.where(points, densities, 0.0)
        usable, (inside, lost) = (densities > -jnp.inf).all(0), _inside_cube(self.copula, end, densities)
        start, end = (
            Prob.where(usable, Prob.where(points, inside, one), Prob.of(0.5)) for one in (start, end)
        )
        with without_subnormals():
            log, error = self.copula.block_interval(start, end, wide)
        return _with_margins(self.copula, plain_logs(log), error, densities, lost)

    def may_underflow(self, x: Array) -> Array:
        """Whether rows (n, dim) hold so rare a loss that its level may be lost. It compiles quickly."""
        return _has_rare_loss(self.margins, x)

    def losses(self, u: Prob) -> Array:
        def quantile(margin: Margin, row: Prob) -> Array:
            margin, row = forbid_gradient_across_gaps(margin, row)
            return nan_unless_valid(margin, margin.block_quantile(row))

        with without_subnormals():
            return nan_unless_valid(self.copula, self.margins.map(quantile, u.interior()))


def _as_levels(margin: Margin, ends: tuple[Array | None, Array]) -> tuple[Array, Prob, Prob]:
    """The log-density of single losses, and the interval of the uniform that each observation stands for."""
    lower, upper = ends
    single = jnp.isfinite(upper) if lower is None else lower == upper
    x = jnp.where(single, upper, 1.0)
    start, end = margin.atom(x)
    if margin.has_atoms and margin.has_density:
        # So near underflow, an atom's far end may be lost already. Then both are taken for lost.
        faint = minimum(end.p, start.q) < 4096 * float_info().tiny
        start, end = (Prob.where(faint, Prob.of(jnp.round(end.p)), one) for one in (start, end))
    density = jnp.where(single, margin.log_between_atoms(x), -jnp.inf)
    if lower is None:
        start = Prob.where(single, start, end)
    else:
        start, end = (
            Prob.where(single, own, Prob(margin.cdf(at), margin.sf(at)))
            for own, at in ((start, lower), (end, upper))
        )
    # The ends of an invalid margin or a missing loss are made to agree, so that its NaN is seen.
    density = nan_unless_valid(margin, jnp.where(jnp.isnan(upper), jnp.nan, density))
    start, end = (Prob.where(jnp.isnan(density), Prob.of(0.5), one) for one in (start, end))
    return density, start, end


def _is_rare(densities: Array) -> Array:
    return densities < 0.5 * np.log(float_info().tiny)


@partial(compiled, effort=lambda *_: Effort.LEAST)
def _has_rare_loss(margins: MarginStack, x: Array) -> Array:
    densities = margins.map(lambda margin, row: margin.log_between_atoms(row), x.T)
    return (_is_rare(densities) & (densities > -jnp.inf)).any()


def _inside_cube(copula: Copula, u: Prob, densities: Array) -> tuple[Prob, Array]:
    """Levels of 0 or 1 moved just inside, as in `Copula.logpdf`, and the rows with one beyond reach."""
    level = minimum(u.p, u.q)
    underflowed = (level < float_info().tiny) & _is_rare(densities)
    edge = jnp.where(underflowed, float_info().tiny, float_info().eps ** 2)
    lost = underflowed | ((level >= float_info().tiny) & (level < copula.least_level))
    return u.map(lambda half: jnp.where(half < float_info().tiny, edge, half)), lost.any(0)


def _is_rounded_away(copula: Copula, u: Prob, log: Array) -> Array:
    """A user's formula sees u but not 1 − u. The rows where that moves the log-density visibly."""
    seen = maximum(1 - u.p, float_info().epsneg)
    drift = jnp.abs(jnp.log2(seen / u.q))
    moved = Prob.where(drift > 1e-3, Prob.of(2 * seen).flip(), u)
    other = jax.lax.cond((drift > 1e-3).any(), lambda: log_density(copula, moved, False)[0], lambda: log)
    return jnp.abs(other - log) * drift.max(0) > 0.05


def _with_margins(copula: Copula, log: Array, error: Array | None, densities: Array, lost: Array) -> Estimate:
    usable, outside = (densities > -jnp.inf).all(0), jnp.where(jnp.isnan(densities).any(0), jnp.nan, -jnp.inf)
    # How far in the tail an underflowed level lies is not known.
    error = jnp.where(lost & (not isinstance(copula, Independence)), jnp.inf, 0.0 if error is None else error)
    return Estimate(
        nan_unless_valid(copula, jnp.where(usable, log + densities.sum(0), outside)),
        jnp.where(usable, error, 0.0),
    )


@partial(compiled, effort=draw_effort, static_argnums=(3, 4))
@for_blocks
def _sample(joint: StackedJoint, key: Array, index: Array, size: int, qmc: bool) -> Array:
    return joint.draw(key, index, size, qmc)


@partial(compiled, effort=lambda joint, x, *_: effort_for(joint, x.size, True), static_argnums=(2, 3, 4))
def _logpdf(
    joint: StackedJoint, x: Array, with_error: bool, wide: tuple[bool, ...], is_strict: bool
) -> tuple[Array, Any]:
    if x.size == 0:
        return jnp.zeros(x.shape[:-1]), jnp.zeros(x.shape[:-1])

    def block(points: Array) -> tuple[Array, Array]:
        densities = joint.margins.map(lambda margin, row: margin.logpdf(row), points)
        u = joint.margins.map(lambda margin, row: Prob(margin.cdf(row), margin.sf(row)), points)
        usable, (u, lost) = (densities > -jnp.inf).all(0), _inside_cube(joint.copula, u, densities)
        dependence, error = log_density(joint.copula, u := Prob.where(usable, u, Prob.of(0.5)), with_error)
        if (is_strict or with_error) and not all(is_built_in(type(part)) for _, part in walk(joint.copula)):
            lost |= _is_rounded_away(*jax.lax.stop_gradient((joint.copula, u, dependence)))
        return _with_margins(joint.copula, dependence, error, densities, lost)

    rows = x.reshape(-1, x.shape[-1])
    value, error = (
        joint.log_likelihoods(None, rows, wide)
        if any(wide)
        else map_rows(block, rows, joint.copula.point_cost)
    )
    value *= jnp.where(jnp.isinf(error) & is_strict, jnp.nan, 1.0)
    return value.reshape(x.shape[:-1]), error.reshape(x.shape[:-1])


@partial(compiled, effort=lambda margins, x: effort_for((), x.size))
def _levels(margins: MarginStack, x: Array) -> Array:
    return jnp.moveaxis(margins.map(lambda margin, row: margin.cdf(row), jnp.moveaxis(x, -1, 0)), 0, -1)


@partial(compiled, effort=lambda *_: Effort.LEAST)
def _is_possible(margin: Margin, loss: Array) -> Array:
    start, end = margin.atom(loss)
    can_occur = (end.minus(start) > 0) | (margin.log_between_atoms(loss) > -jnp.inf)
    return jnp.isfinite(loss) & (end.p > 0) & (start.q > 0) & can_occur


@partial(compiled, effort=lambda *_: Effort.LEAST)
def _mass_at(margin: Margin, loss: Array) -> Array:
    start, end = margin.atom(loss)
    return end.minus(start)


def _may_be_atom(margin: Margin, loss: Array) -> bool:
    return margin.has_atoms and (is_traced(mass := _mass_at(margin, loss)) or bool(mass > 0))


@partial(compiled, effort=draw_effort, static_argnums=(3, 4, 5))
@for_blocks
def _sample_given(
    joint: StackedJoint,
    key: Array,
    index: Array,
    size: int,
    axes: tuple[int, ...],
    in_box: bool,
    fixed: MarginStack,
    held: Array,
) -> Array:
    if len(axes) == joint.dim:
        return jnp.broadcast_to(held[:, None], (joint.dim, size))
    fixed = in_working_precision(fixed)
    start, end = fixed.map(lambda margin, loss: margin.atom(loss), held[:, None])
    held = held * jnp.where(fixed.map(_is_possible, held).all(), 1.0, jnp.nan)
    # An atom of a margin stands for a whole interval of its uniform.
    atom_key, draw_key = random.split(random.fold_in(key, index))
    values = start.towards(end, random.uniform(atom_key, (len(axes), max(size, LEAST_POOL * in_box))))
    if in_box:
        losses = joint.losses(draw_given_box(joint.copula, draw_key, axes, values, size))
    else:
        losses = joint.losses(joint.copula.draw_given(draw_key, axes, values))
    return jnp.where(jnp.isnan(held[0]), jnp.nan, losses.at[np.array(axes)].set(held[:, None]))
