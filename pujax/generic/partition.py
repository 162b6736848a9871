"""The base classes of every partition of unity, with the papers' φ, α, f and A."""

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.axis import Axis
from pujax.core.model import (
    DefinitionError,
    Model,
    as_floats,
    compiled,
    effort_for,
    is_built_in,
    is_traced,
    nan_unless_valid,
    owner,
    require_method,
    walk,
)
from pujax.generic.axes import ContinuousAxis, DiscreteAxis, FiniteAxis, GenericAxis
from pujax.generic.components import log_phi
from pujax.generic.jumps import moving_breaks
from pujax.numerics.extrema import clip
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.xla.autodiff import forbid_gradient, nan_gradient_where
from pujax.numerics.xla.compiling import Effort


class Partition(Model):
    """Functions φ(s, u) ≥ 0 whose sum or integral over the latent s is 1 at every u in (0, 1).

    Derive your own from `FinitePartition`, `DiscretePartition` or `ContinuousPartition`. Cells count from 0,
    and the methods broadcast. `cells` is their number, or None if it is not finite.
    `discrete` says whether s is a cell, and `support` is its range.

    >>> Binomial(3).phi([0, 1, 2], 0.5).sum()  # 1
    """

    if TYPE_CHECKING:
        discrete: ClassVar[Any]
        cells: ClassVar[Any]
        support: ClassVar[Any]

    # Whether U falls as W rises.
    reflected: ClassVar[Any] = False

    def __check_init__(self) -> None:
        if not hasattr(self, "discrete"):
            raise DefinitionError(
                f"Derive {type(self).__name__} from pujax.FinitePartition, DiscretePartition or "
                "ContinuousPartition."
            )
        name, route = type(self).__name__, "log_component" if isinstance(self, Axis) else "log_phi"
        require_method(
            self, "log_phi", Partition, route, "def log_phi(self, s, u)`, which gives `log φ(s, u)"
        )
        if isinstance(self, FinitePartition):
            if not isinstance(getattr(self, "cells", None), int | np.integer) or self.cells < 1:
                raise DefinitionError(
                    f"{name} needs cells, their whole number. Write `cells = 3` in the class."
                )
        elif not isinstance(self, Axis):
            require_method(
                self, "latent_cdf", Partition, "latent_cdf", "def latent_cdf(self, s)`, which gives `P(S ≤ s)"
            )
        if np.shape(getattr(self, "support", ())) != (2,) or not self.support[0] <= self.support[1]:
            raise DefinitionError(
                f"{name} needs support, the range of s. Write `support = (0.0, math.inf)` in the class."
            )

    def phi(self, s: Float[Any, "*#batch"], u: Float[Any, "*#batch"]) -> Float[Array, "*batch"]:
        """φ(s, u): the probability or density of S = s given U = u. It is 0 for an s that cannot occur."""
        return _evaluate(self, as_floats(s, "s"), as_floats(u, "u"), "phi")

    def mass(self, s: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """α(s) = ∫ φ(s, u) du: the probability or density of S."""
        return _evaluate(self, as_floats(s, "s"), as_floats(0.5, "u"), "mass")

    def component(self, s: Float[Any, "*#batch"], u: Float[Any, "*#batch"]) -> Float[Array, "*batch"]:
        """f(s, u) = φ(s, u) / α(s): the density of U given S = s."""
        return _evaluate(self, as_floats(s, "s"), as_floats(u, "u"), "component")

    def latent_cdf(self, s: Float[Any, "*batch"]) -> Float[Array, "*batch"]:
        """A(s) = P(S ≤ s)."""
        return _latent_cdf(self, as_floats(s, "s"))

    def log_phi(self, s: Float[Array, "*#batch"], u: Float[Array, "*#batch"]) -> Float[Array, "*batch"]:
        """log φ(s, u), elementwise, for s in the support and u strictly inside (0, 1)."""
        return jnp.add(*self.axis().log_factors(jnp.asarray(s, float), Prob.of(u)))

    def axis(self) -> Axis:
        """The routes for the integration rules: the class's own if it is an `Axis`, or else generic ones."""
        return self if isinstance(self, Axis) else _generic_axis(self)


class FinitePartition(Partition):
    """The base class of partitions with finitely many cells: φ_0(u) + … + φ_{cells−1}(u) = 1.

    A subclass needs `cells` and `log_phi(i, u)`, for integers i < cells. `latent_cdf` is optional.

    >>> class Hats(FinitePartition):
    ...     cells = 3
    ...     def log_phi(self, i, u):
    ...         return jnp.log(jnp.maximum(1 - jnp.abs(2 * u - i), 0))
    >>> np.round(Hats().mass([0, 1, 2]), 4).tolist()
    [0.25, 0.5, 0.25]
    """

    discrete = True

    @property
    def support(self) -> tuple[float, float]:
        return 0, self.cells - 1


class DiscretePartition(Partition):
    """The base class of partitions with infinitely many cells: φ_0(u) + φ_1(u) + … = 1.

    A subclass needs `log_phi(i, u)` and `latent_cdf(i)` = P(S ≤ i), for whole i ≥ 0, held as floats.
    Far cells are integrated, not summed, so both should vary smoothly from cell to cell there.

    >>> class Geometric(DiscretePartition):
    ...     def log_phi(self, i, u):
    ...         return i * jnp.log(u) + jnp.log1p(-u)
    ...     def latent_cdf(self, i):
    ...         return (i + 1) / (i + 2)
    """

    discrete, cells, support = True, None, (0, np.inf)


class ContinuousPartition(Partition):
    """The base class of partitions with a real latent: ∫ φ(s, u) ds = 1.

    A subclass needs `support`, `log_phi(s, u)` and a differentiable `latent_cdf(s)` = P(S ≤ s).

    >>> class Exponential(ContinuousPartition):
    ...     support = (0.0, np.inf)
    ...     def log_phi(self, s, u):
    ...         return jnp.log(-jnp.log(u)) + s * jnp.log(u)
    ...     def latent_cdf(self, s):
    ...         return s / (1 + s)
    """

    discrete, cells = False, None


@jax.jit
def _generic_axis(partition: Partition) -> GenericAxis:
    leaves, structure = jax.tree.flatten(partition)
    if leaves:
        # A sum over cells has no nodes, so it follows a kink as a formula does.
        faults = moving_breaks(partition)[: 1 if partition.discrete else 2]
        partition = jax.tree.unflatten(
            structure,
            [nan_gradient_where(tuple(one[k] for one in faults), leaf) for k, leaf in enumerate(leaves)],
        )
    if partition.cells:
        return FiniteAxis.of(partition, owner(partition, "latent_cdf") is not Partition)
    kind = DiscreteAxis if partition.discrete else ContinuousAxis
    return kind(partition, kind(jax.lax.stop_gradient(partition), jnp.ones(())).measure_sharpness())


def _inside(partition: Partition, s: Array) -> Array:
    """The nearest s at which every formula is finite."""
    (low, high), info = partition.support, float_info()
    if partition.discrete:
        return clip(jnp.floor(s), low, min(high, 1 / info.eps**2))
    low, high = max(low, -(info.max**0.4)), min(high, info.max**0.4)
    return clip(s, low + abs(low) * info.eps + info.tiny**0.4, high - abs(high) * info.eps - info.tiny**0.4)


@partial(
    compiled, effort=lambda partition, s, u, _: effort_for((), s.size * u.size // 8, True), static_argnums=3
)
def _evaluate(partition: Partition, s: Array, u: Array, what: str) -> Array:
    low, high = partition.support
    latent, point = _inside(partition, s), Prob.of(clip(u, float_info().tiny, 1 - float_info().epsneg))
    if what == "phi":
        value = log_phi(partition, latent, point.p)
    else:
        value = partition.axis().log_factors(latent, point)[what == "component"]
    impossible = (s < low) | (s > high) | (u < 0) | (u > 1) | (partition.discrete & (s != latent))
    return nan_unless_valid(
        partition, jnp.where(jnp.isnan(s + u), jnp.nan, jnp.where(impossible, 0.0, jnp.exp(value)))
    )


@compiled
def _latent_cdf(partition: Partition, s: Array) -> Array:
    axis, (low, high) = partition.axis(), partition.support
    value = axis.edge(axis.encode(_inside(partition, s)) + partition.discrete).p
    value = jnp.where(
        s >= high, 1.0, jnp.where((s < low) | ((s == low) & (not partition.discrete)), 0.0, value)
    )
    return nan_unless_valid(partition, jnp.where(jnp.isnan(s), jnp.nan, value))


@partial(compiled, effort=lambda _: Effort.LEAST)
def _probe(partition: Partition) -> tuple[Array, Array]:
    """The sums of φ over s, and the integrals of f over u, at three places each."""
    axis, levels = partition.axis(), Prob.of([0.21, 0.48, 0.83])
    assert isinstance(axis, GenericAxis)
    s = axis.latent(levels)
    return jnp.exp(axis.log_sum(levels)), jnp.exp(axis.log_factors(s, levels)[0] - axis.log_mass(s))


def _forbid_moving_jumps(partition: Partition) -> None:
    """Under `jax.grad` alone the parameters' values are known, so the cause can be named."""
    if is_traced(held := jax.lax.stop_gradient(partition)) or is_traced(jumps := moving_breaks(held)[0]):
        return
    forbid_gradient(
        [leaf for leaf, moves in zip(jax.tree.leaves(partition), np.asarray(jumps), strict=False) if moves],
        f"This parameter of {type(partition).__name__} moves a jump of φ, so a gradient in it would be "
        "biased. Hold it fixed, or make φ continuous.",
    )


def require_unity(partitions: Any) -> None:
    """A wrong formula would give no copula, so a user's partition is probed when it is put to use."""
    own = {
        id(part): part
        for _, part in walk(partitions)
        if isinstance(part, Partition) and not is_built_in(type(part))
    }
    for partition in own.values():
        if isinstance(partition, Axis):
            continue
        if is_traced(partition):
            _forbid_moving_jumps(partition)
            continue
        if is_traced(found := _probe(partition)):
            continue
        faults = (
            "φ(s, u) must add up to 1 over s",
            "latent_cdf(s) must be P(S ≤ s), so that each f(s, u) integrates to 1 over u",
        )
        for fault, sums in zip(faults, np.asarray(found), strict=True):
            if not np.abs(sums - 1).max() < (1e-3 if float_info().bits == 64 else 2e-2):
                raise ValueError(
                    f"{type(partition).__name__} is no partition of unity: {fault}, but gives "
                    f"{sums.round(4)} at three places."
                )
