"""What a PU copula averages over its driver: a product of one factor per axis, coupled by the base.

An axis that is `given` contributes the density f(s, u), and any other the cdf F(s, u). So one
integral yields the density, the cdf and every partial derivative between them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate, error_of_sum
from pujax.core.axis import Axis, ExponentialFamily, Split
from pujax.core.copula import log_derivative
from pujax.core.model import stack_alike
from pujax.generic.copula import Copula
from pujax.generic.partition import Partition
from pujax.numerics.elementary import log1mexp
from pujax.numerics.exponentials import sum_of_exponentials
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.scaled import Scaled, total, weighted_sum
from pujax.numerics.xla.rows import add_rows, materialise, times
from pujax.pu.spans import OverSpans


class Term(NamedTuple):
    """The integral over one piece of the driver, prepared and ready for blocks of points (dim, n).

    Unless it is exact, `estimate` gives the same with its relative error.
    """

    cost: int
    at: Callable[[Prob], Scaled]
    estimate: Callable[[Prob], tuple[Scaled, Array]] | None = None

    @staticmethod
    def estimated(cost: int, estimate: Callable[[Prob], tuple[Scaled, Array]]) -> Term:
        return Term(cost, lambda u: estimate(u)[0], estimate)

    def with_error(self, u: Prob) -> tuple[Scaled, Array]:
        return self.estimate(u) if self.estimate else (self.at(u), jnp.zeros(u.shape[1]))

    @staticmethod
    def sum(terms: Sequence[Term]) -> Term:
        def estimate(u: Prob) -> tuple[Scaled, Array]:
            parts, errors = zip(*(term.with_error(u) for term in terms), strict=True)
            logs = jnp.stack([part.log() for part in parts])
            return total(parts), error_of_sum(Estimate(logs, jnp.stack(errors)), 1.0)

        if len(terms) == 1:
            return terms[0]
        return Term(
            max(term.cost for term in terms), lambda u: total([term.at(u) for term in terms]), estimate
        )


class Rule(NamedTuple):
    """A way to integrate over pieces of one `kind`, if the kernel and the piece are as it `needs`."""

    kind: Any
    term: Callable[[Kernel, Any], Term]
    needs: Callable[[Kernel, Any], bool] = lambda kernel, piece: True


class Factors(NamedTuple):
    """Per axis: log f or log F, and F itself if a base needs it."""

    log: Array
    cdf: Prob | None

    def at_nodes(self, index: Array) -> Factors:
        """Row index[k] of each axis k's table."""
        return jax.tree.map(lambda table: jax.vmap(lambda rows, i: rows[i])(table, index), self)


class _Group(eqx.Module):
    """Axes of one family. If `stacked`, the partition's leaves hold one parameter per axis."""

    partition: Axis
    axes: tuple[int, ...] = eqx.field(static=True)
    given: bool = eqx.field(static=True)
    stacked: bool = eqx.field(static=True)


class Kernel(eqx.Module):
    groups: tuple[_Group, ...]
    base: Copula | None
    given: tuple[bool, ...] = eqx.field(static=True)
    shared: bool = eqx.field(static=True)
    over_spans: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(
        self,
        partitions: Partition | Axis | Sequence[Partition],
        base: Copula | None,
        given: tuple[bool, ...],
        wide: tuple[bool, ...] | None = None,
    ) -> None:
        """With `wide`, it takes a `Span` for each point; there is then no base, and all axes are given."""
        self.over_spans, labels = wide is not None, wide or given
        self.base, self.given, self.shared = base, given, not isinstance(partitions, Sequence)
        if isinstance(partitions, Sequence):
            alike = [
                (axes, jax.vmap(lambda each: each.axis())(one) if stacked else one.axis(), stacked)
                for axes, one, stacked in stack_alike(partitions, labels)
            ]
        else:
            axis = partitions if isinstance(partitions, Axis) else partitions.axis()
            alike = [
                ([k for k, item in enumerate(labels) if item == flag], axis, False)
                for flag in sorted(set(labels))
            ]
        if wide is not None:
            alike = [(axes, OverSpans(one, wide[axes[0]]), stacked) for axes, one, stacked in alike]
        self.groups = tuple(_Group(one, tuple(axes), given[axes[0]], stacked) for axes, one, stacked in alike)

    @property
    def dim(self) -> int:
        return len(self.given)

    @property
    def cost(self) -> int:
        if self.over_spans:
            return 4 * self.dim
        return self.dim if self.base is None else 3 * self.dim + self.base.point_cost

    @property
    def point_cost(self) -> int:
        """About how many values one point occupies in the partitions' own tables."""
        return sum(self.describe(lambda partition: partition.profile.point_cost))

    def describe(self, read: Callable[[Axis], Any]) -> list[Any]:
        """A static property of each axis's partition."""
        found = {axis: read(group.partition) for group in self.groups for axis in group.axes}
        return [found[axis] for axis in range(self.dim)]

    @property
    def lattice_shape(self) -> tuple[int, ...] | None:
        """The number of cells on each axis, if all are finite."""
        sizes = self.describe(lambda partition: partition.cells)
        return None if None in sizes else tuple(sizes)

    def lattice_nodes(self) -> Array:
        """Every cell of each finite axis, as (dim, longest); shorter axes repeat their last cell."""
        sizes = np.array(self.lattice_shape)
        return jnp.asarray(np.minimum(np.arange(sizes.max()), sizes[:, None] - 1), float)

    def lattice_edges(self) -> Prob:
        """The edges in w of those cells, as (dim, longest + 1)."""
        sizes = np.array(self.lattice_shape)
        numbers = jnp.asarray(np.minimum(np.arange(sizes.max() + 1), sizes[:, None]), float)
        return self.map(lambda partition, _, numbers: partition.edge(numbers), numbers)

    def map(self, function: Callable[..., Any], *rows: Any) -> Any:
        """`function(partition, given, *rows)` on pytrees whose leading axis runs over the copula's axes."""

        def apply(group: _Group) -> Any:
            own = rows if len(self.groups) == 1 else jax.tree.map(lambda x: x[np.array(group.axes)], rows)
            if not group.stacked:
                return function(group.partition, group.given, *own)
            each = jax.vmap(lambda partition, items: function(partition, group.given, *items))
            return jax.tree.map(
                lambda x: x[:, 0], each(group.partition, jax.tree.map(lambda x: x[:, None], own))
            )

        parts = [apply(group) for group in self.groups]
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([group.axes for group in self.groups]))
        return jax.tree.map(lambda *xs: jnp.concatenate(xs)[order], *parts)

    def latents(self, w: Prob) -> Array:
        return self.map(lambda partition, _, w: partition.latent(w), w)

    def factors(self, s: Array, u: Prob) -> Factors:
        def of_axes(partition: Axis, given: bool, s: Array, u: Prob) -> Factors:
            if given and self.base is None:
                return Factors(partition.log_component(s, u), None)
            tails = partition.component_tails(s, u)
            log = partition.log_component(s, u) if given else tails.lower
            return Factors(log, None if self.base is None else tails.prob().interior())

        return self.map(of_axes, s, u)

    def combine(self, factors: Factors, complement: Array | None = None) -> Array:
        """The log of the integrand, or of 1 minus it if `complement` is true."""
        if complement is not None:
            log = self.combine(factors)
            return jnp.where(complement, log1mexp(minimum(log, -(float_info().eps ** 2))), log)
        if self.base is None or factors.cdf is None:
            return add_rows(factors.log)
        coupling = log_derivative(self.base, factors.cdf.map(lambda x: x.reshape(self.dim, -1)), self.given)
        coupling = coupling.reshape(factors.log.shape[1:])
        return coupling + add_rows(factors.log[np.flatnonzero(self.given)]) if any(self.given) else coupling

    @property
    def splits(self) -> bool:
        return (
            self.base is None
            and all(self.given)
            and all(self.describe(lambda partition: isinstance(partition, ExponentialFamily)))
        )

    @property
    def pair_cost(self) -> int:
        """About how many values `at_pairs` holds for each pair."""
        return 2 if self.splits else self.cost

    def _split(self, s: Array, u: Prob) -> Split:
        return materialise(
            self.map(lambda partition, _, s, u: partition.split_component(s, u), s, u[:, None])
        )

    def at_pairs(self, s: Array, u: Prob) -> Array:
        """The log of the integrand (count, n) for latents (dim, count, 1) and points (dim, n)."""
        if not self.splits:
            return self.combine(self.factors(s, u[:, None]))
        parts = self._split(s, u)
        product = times(parts.slope[..., 0].T, parts.statistic[:, 0])
        return add_rows(parts.of_point) + add_rows(parts.of_latent) + product

    def sum_at(self, s: Array, weights: Array, u: Prob) -> Scaled:
        """The sum of the integrand over those latents, with weights (count, 1)."""
        if not self.splits:
            return weighted_sum(self.at_pairs(s, u), weights)
        parts = self._split(s, u)
        levels, own = add_rows(parts.of_latent)[:, 0], add_rows(parts.of_point)[0]
        shift, value = sum_of_exponentials(weights[:, 0], levels, parts.slope[..., 0], parts.statistic[:, 0])
        held = jax.lax.stop_gradient(own)
        return Scaled(shift + held, value * jnp.exp(own - held))

    def peaks(self, u: Prob) -> Prob:
        """About where each axis's density, as a function of w, is largest."""
        return self.map(lambda partition, _, u: partition.peak(u), u)

    def sharpness(self) -> Array:
        return self.map(lambda partition, _, ones: partition.profile.sharpness * ones, jnp.ones(self.dim))
