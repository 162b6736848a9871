"""The regular vine copula."""

import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pujax.core.accuracy import Estimate, is_too_rough, warn, warn_if_rough
from pujax.core.copula import as_uniforms
from pujax.core.intervals import Wide, is_point
from pujax.core.model import UnsupportedError, as_count, as_key
from pujax.core.registry import register
from pujax.families.vine import boxes, eager, pairs, steps, structure
from pujax.families.vine.loop import Loop, Outcome, point_cost, run
from pujax.families.vine.steps import Op, Plan, Role
from pujax.generic.conditionals import with_rows
from pujax.generic.copula import Copula, Marginal, require_copula
from pujax.generic.measures import pairs_as_reported, require_answer
from pujax.generic.pair_grids import Table, counted_pair_cdfs
from pujax.numerics import random
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.compiling import is_outermost, small_jit, tuned_jit
from pujax.numerics.xla.sizes import is_on_host, power_above

_RANKED_DRAWS, _TAIL_DRAWS = 2**16, 2**10
_LEAST_POOL, _LEAST_EFFECTIVE_SIZE = 2**16, 500
_RESAMPLED = "These conditional draws of a Vine are resampled, so their gradient would be biased."
_NO_ANSWER = "A pair of this Vine gave NaN for a conditional law. Try pujax.testing.check_copula on each."
_Method = TypeVar("_Method", bound=Callable)


def _unless_one_pair(method: _Method) -> _Method:
    """A vine of two axes is its only pair, which has exact routes of its own."""

    @functools.wraps(method)
    def either(vine: "Vine", *arguments: Any) -> Any:
        if vine.dim > 2:
            return method(vine, *arguments)
        return getattr(vine.copulas[0].take_axes(vine.edges[0]), method.__name__)(*arguments)

    return cast(_Method, either)


@register
class Vine(Copula):
    """A regular vine: c(u) = ∏ c_{ij|D}(F(u_i | u_D), F(u_j | u_D)), with one factor for each of `pairs`.

    `pairs` maps (i, j, *given) to any bivariate copula, whose first axis is i. The keys (i, j) must connect
    the axes 0, 1, … as a tree. Pairs left out of later trees are independent. `fitting.fit_vine` chooses
    the pairs, and `fitting.fit` refines all of them together. With `in_axis_order`, as after `marginal`, the
    Rosenblatt transform takes the axes as they stand, or raises an error if the trees do not allow that.

    >>> vine = Vine({(0, 1): Clayton(2.0), (1, 2): Gaussian(0.5), (0, 2, 1): Gaussian(-0.3)})
    >>> round(float(vine.logpdf([0.2, 0.3, 0.6])), 3)
    0.81
    """

    copulas: tuple[Copula, ...]
    edges: tuple[structure.Edge, ...] = eqx.field(static=True)
    in_axis_order: bool

    def __init__(self, pairs: Mapping[tuple[int, ...], Copula], in_axis_order: bool = False) -> None:
        if not isinstance(pairs, Mapping) or not pairs:
            raise ValueError(
                "Vine: pairs must map (i, j, *given) to bivariate copulas, as in {(0, 1): Clayton(2.0)}, "
                f"but is {pairs!r}."
            )
        self.edges = tuple(map(structure.as_edge, pairs))
        self.copulas = tuple(require_copula(pair, f"pairs[{key}]", 2) for key, pair in pairs.items())
        structure.trees(self.edges)
        self.in_axis_order = bool(in_axis_order) and self.order != tuple(range(self.dim))

    @property
    def pairs(self) -> Mapping[tuple[int, ...], Copula]:
        """The pair copulas by (i, j, *given), with the given axes in rising order."""
        return MappingProxyType(dict(zip(self.edges, self.copulas, strict=True)))

    @property
    def order(self) -> tuple[int, ...]:
        """The order in which `rosenblatt` takes the axes: from 0, and rising wherever the trees allow it."""
        return self._forwards().order

    @property
    def dim(self) -> int:
        return 1 + sum(len(edge) == 2 for edge in self.edges)

    def logpdf(
        self, u: Float[Any, "*batch dim"], *, return_error: bool = False
    ) -> Float[Array, "*batch"] | Any:
        """As `Copula.logpdf`."""
        points = as_uniforms(self, u)
        if not _is_plain(self, points):
            return super().logpdf(points, return_error=return_error)
        log, error = _stepped(self, Vine._density, points)
        if return_error:
            return log, error
        if _stepper(self, Vine._density).rounds:
            warn_if_rough("Vine", "logpdf", self.dim, log, error)
        return log

    def rosenblatt(self, u: Float[Any, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The cdf of each coordinate given those before it in `order`. Every axis keeps its column."""
        u = as_uniforms(self._in_wanted_order(), u)
        if _is_plain(self, u):
            levels = require_answer(self, _stepped(self, Vine._forwards, u), None, _NO_ANSWER)
        else:
            levels = super().rosenblatt(u)
        # The density is conditioned on the same levels.
        if self.may_lose_digits and is_outermost():
            rough = is_too_rough("logpdf", self.dim, *self.logpdf(u, return_error=True))
            if (rough & ((np.asarray(u) > 0) & (np.asarray(u) < 1)).all(-1)).any():
                warn("The Rosenblatt transform of this Vine may be inexact, as its logpdf is at some points.")
        return levels

    def inverse_rosenblatt(self, w: Float[Any, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The inverse of `rosenblatt`: it turns independent uniforms into draws."""
        w = as_uniforms(self._in_wanted_order(), w, "w")
        if not _is_plain(self, w):
            return super().inverse_rosenblatt(w)
        return require_answer(self, _stepped(self, Vine._backwards, w), None, _NO_ANSWER)

    def sample(self, key: PRNGKeyArray, n: int, *, qmc: bool = False) -> Float[Array, "n dim"]:
        """As `Copula.sample`."""
        key, n, qmc = as_key(key), as_count(n, "n", least=0), bool(qmc)
        if not (n and is_outermost()):
            return super().sample(key, n, qmc=qmc)
        draws = eager.draws(_stepper(self, Vine._backwards).for_rows(n), key, n, self.dim, qmc)
        return require_answer(self, draws, None, _NO_ANSWER)

    @_unless_one_pair
    def spearman_rho(self) -> Float[Array, "*pairs"]:
        """Spearman's ρ. Above two dimensions it comes from quasi-random draws, to about 1e-3."""
        return _reported(self.spearman_matrix())

    @property
    def _parts(self) -> tuple[Copula, ...]:
        return self.copulas

    @property
    def _has_integrals(self) -> bool:
        return any(map(pairs.is_approximate, self.copulas))

    @property
    def may_lose_digits(self) -> bool:
        return self.dim > 2 and any(map(pairs.loses_a_tail, self.copulas))

    def _plan(
        self, roles: Role | tuple[Role, ...], output: str | None = None, weigh: bool = True, start: Any = None
    ) -> Plan:
        roles = roles if isinstance(roles, tuple) else (roles,) * self.dim
        return steps.plan(self.edges, tuple(map(pairs.takes, self.copulas)), roles, output, weigh, start)

    def _checked(self, plan: Plan) -> Plan:
        """A singular pair can be drawn from, but what it leaves for later trees is not uniform."""
        for k in {step.pair for step in plan.steps if step.op in (Op.LEVEL, Op.DENSITY)}:
            if not self.copulas[k].has_density:
                raise UnsupportedError(
                    f"This needs the conditional cdf or the density of the pair {self.edges[k]}, but part of "
                    "its mass is singular. Smooth it as the driver of a PUCopula."
                )
        return plan

    def _run(self, plan: Plan, inputs: Prob, with_error: bool = False) -> Outcome:
        return run(self.copulas, self._checked(plan), inputs, with_error)

    @property
    def point_cost(self) -> int:
        return point_cost(self._density())

    @property
    def transform_order(self) -> tuple[int, ...]:
        return tuple(range(self.dim)) if self.in_axis_order else self.order

    def _in_wanted_order(self) -> "Vine":
        if self.in_axis_order:
            raise UnsupportedError(
                "The trees of this vine allow no Rosenblatt transform in the order that was asked of "
                f"marginal; of its axes, they allow {self.order}. Use sample_conditional, or the vine's own "
                "rosenblatt, which takes the axes in its order."
            )
        return self

    def block_logpdf(self, u: Prob) -> Array:
        return self._run(self._density(), u).log

    def _density(self) -> Plan:
        return self._plan(Role.POINT)

    def _forwards(self) -> Plan:
        return self._plan(Role.POINT, "levels", weigh=False, start=0)

    def _backwards(self) -> Plan:
        return self._plan(Role.FREE, "points", start=0)

    def block_rosenblatt(self, u: Prob) -> Prob:
        return self._in_wanted_order()._run(self._forwards(), u).values

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return self._in_wanted_order().from_uniforms(w)

    def from_uniforms(self, w: Prob) -> Prob:
        return self._run(self._backwards(), w).values

    def _roles(self, known: tuple[bool, ...], otherwise: Role) -> tuple[Role, ...]:
        return tuple(Role.POINT if point else otherwise for point in known)

    def _leads(self, known: tuple[bool, ...]) -> bool:
        """Whether the `known` axes can come before all others, as a vine of their own."""
        order = self._plan(self._roles(known, Role.FREE), "points").order
        return all(known[axis] for axis in order[: sum(known)])

    def _needs_draws(self, known: tuple[bool, ...]) -> bool:
        return known.count(False) > 1 or not self._leads(known)

    @_unless_one_pair
    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        return self._has_integrals or (not all(given) and self._needs_draws(given))

    @_unless_one_pair
    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        return (any(wide) and self.may_lose_digits) or self.is_approximate(tuple(not one for one in wide))

    @property
    def most_differenced(self) -> int:
        return self.dim

    def samples_intervals(self, wide: tuple[bool, ...]) -> bool:
        return self.is_interval_approximate(wide) and self.dim > 2 and not self._has_integrals

    def _loop(self, known: tuple[bool, ...], otherwise: Role) -> Loop:
        roles, starts = self._roles(known, otherwise), [None] if any(known) else range(self.dim)
        plans = [self._checked(self._plan(roles, start=start)) for start in starts]
        return Loop(self.copulas, plans, self._has_integrals)

    @_unless_one_pair
    def block_cdf(self, u: Prob) -> Array:
        return jnp.exp(self.block_log_partial(u, (False,) * self.dim))

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self.block_estimate(u, given).log

    @_unless_one_pair
    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        if all(given):
            return Estimate(*self._run(self._density(), u, self._has_integrals)[1:])
        if not any(given):
            return boxes.log_cdf(self._loop(given, Role.INTERVAL), u)
        return self._of_boxes(Prob.of(jnp.zeros(u.shape)), u, tuple(not one for one in given), Role.INTERVAL)

    @_unless_one_pair
    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        if not any(wide):
            return self.block_estimate(upper, (True,) * self.dim)
        return self._of_boxes(lower, upper, wide, Role.EITHER)

    def _of_boxes(self, lower: Prob, upper: Prob, wide: tuple[bool, ...], role: Role) -> Estimate:
        known = tuple(not one for one in wide)
        points, loop = is_point(lower, upper, wide), self._loop(known, role)
        if self._needs_draws(known):
            return boxes.log_mass(loop, lower, upper, points, Wide.of(wide).summed)
        return Estimate(*loop(Prob.concatenate([upper, lower]), 0, points)[1:])

    def resamples(self, axes: tuple[int, ...]) -> bool:
        return not self._leads(tuple(axis in axes for axis in range(self.dim)))

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        roles, n = self._roles(tuple(axis in axes for axis in range(self.dim)), Role.FREE), values.shape[1]
        if not self.resamples(axes):
            inputs = with_rows(random.uniform(key, (self.dim, n)), axes, values)
            return self._run(self._plan(roles, "points", weigh=False), inputs).values
        # Some free axes come before given ones, whose densities then weigh a pool of draws.
        (pool_key, choice_key), size = random.split(key), max(_LEAST_POOL, 8 * power_above(n))
        vine, values = forbid_gradient((self, values), _RESAMPLED)
        inputs = with_rows(random.uniform(pool_key, (self.dim, size)), axes, values[:, np.arange(size) % n])
        pool, logs, _ = vine._run(self._plan(roles, "points"), inputs)
        chosen, enough = random.resample(logs, random.uniform(choice_key, (n,)), _LEAST_EFFECTIVE_SIZE)
        return pool[:, chosen].map(lambda half: jnp.where(enough, half, jnp.nan))

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        if axes == tuple(range(self.dim)) == self.transform_order:
            return self
        dropped = {axis for axis, _ in structure.peel(self.edges, lambda axis: axis, axes)}
        left = [*axes, *(axis for axis in range(self.dim) if axis not in dropped and axis not in axes)]
        kept = {
            tuple(map(left.index, edge)): pair
            for edge, pair in self.pairs.items()
            if dropped.isdisjoint(edge)
        }
        if len(left) == 2:
            return next(pair.take_axes(edge) for edge, pair in kept.items())
        return (
            Vine(kept, in_axis_order=True)
            if len(left) == len(axes)
            else Marginal(Vine(kept), range(len(axes)))
        )

    def mirrored(self, flip: tuple[bool, ...]) -> Copula:
        turned = {e: pairs.turned(pair, (flip[e[0]], flip[e[1]])) for e, pair in self.pairs.items()}
        return Vine(turned, self.in_axis_order)

    @_unless_one_pair
    def spearman_matrix(self) -> Array:
        return _correlations(self.sample(jax.random.key(0), _RANKED_DRAWS, qmc=True))

    @_unless_one_pair
    def kendall_matrix(self) -> Array:
        return super().kendall_matrix()

    def pair_cdfs(self, points: Prob) -> Table:
        return counted_pair_cdfs(self, points)

    def joint_tails(self, levels: Array) -> Array:
        """P(U_j ≤ t, U_k ≤ t) and P(U_j > 1 − t, U_k > 1 − t), of shape (2, levels, dim, dim)."""
        (j, k), axes, t = np.triu_indices(self.dim, 1), np.arange(self.dim)[:, None], Prob.of(levels[:, None])
        zero, one, in_pair = Prob.of(0.0), Prob.of(1.0), ((axes == j) | (axes == k))[:, None, None]
        at_top = np.array([False, True])[:, None, None]
        ends = Prob.where(in_pair & at_top, t.flip(), zero), Prob.where(in_pair & ~at_top, t, one)
        lower, upper = (end.map(lambda x: x.reshape(self.dim, -1)) for end in ends)
        found = self._of_boxes(lower, upper, Wide((True,) * self.dim, summed=_TAIL_DRAWS), Role.INTERVAL)
        return (
            jnp.zeros((2, len(levels), self.dim, self.dim))
            .at[..., j, k]
            .set(jnp.exp(found.log).reshape(2, len(levels), -1))
        )

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        """Only the pairs of the first tree are known."""
        matrix = jnp.full((self.dim, self.dim), jnp.nan)
        for edge, pair in self.pairs.items():
            for i, j in (edge, edge[::-1]) if len(edge) == 2 else ():
                ordered = pair.take_axes((edge.index(i), edge.index(j)))
                matrix = matrix.at[i, j].set(ordered.tail_matrix(first_upper, second_upper)[0, 1])
        return matrix


@eager.remembered
def _is_exact(vine: Vine) -> bool:
    return vine.has_density and not vine._has_integrals


def _is_plain(vine: Vine, points: Array) -> bool:
    """Whether to step from Python. The cube's surface, NaN and integrals need the generic methods."""
    if not (is_outermost() and points.size and _is_exact(vine)):
        return False
    values = np.asarray(points) if is_on_host(points) else points
    return bool((values.min() >= float_info().tiny) & (values.max() < 1))


@eager.remembered
def _stepper(vine: Vine, plan: Callable[[Vine], Plan]) -> eager.Stepper:
    return eager.Stepper(vine.copulas, vine._checked(plan(vine)))


def _stepped(vine: Vine, plan: Callable[[Vine], Plan], points: Array) -> Any:
    return _stepper(vine, plan).for_rows(points.size // points.shape[-1])(points)


_reported = small_jit(pairs_as_reported)


@tuned_jit
def _correlations(draws: Array) -> Array:
    centred = (draws - 0.5) / jnp.linalg.norm(draws - 0.5, axis=0)
    return jnp.matmul(centred.T, centred, precision="highest")
