"""The partition-of-unity copula."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.accuracy import Estimate
from pujax.core.axis import Axis
from pujax.core.copula import Densities
from pujax.core.intervals import MOST_WIDE, is_point, log_widths
from pujax.core.limits import MOST_MATRIX_ENTRIES, require_at_most
from pujax.core.model import UnsupportedError, as_count, compiled, nan_unless_valid, owner, walk
from pujax.core.pieces import Boxes, Grid, LowRankGrid, Patches, Piece
from pujax.core.registry import register
from pujax.families.fundamental import Comonotone, Independence
from pujax.families.rotated import Rotated
from pujax.generic.copula import Copula, require_copula
from pujax.generic.jumps import moving_breaks
from pujax.generic.measures import kendall_by_cdf, require_answer
from pujax.generic.pair_grids import Table, counted_pair_cdfs
from pujax.generic.partition import Partition, require_unity
from pujax.numerics import random
from pujax.numerics.extrema import minimum
from pujax.numerics.probability import Prob
from pujax.numerics.xla.autodiff import forbid_gradient, nan_gradient_where
from pujax.partitions.reflected import Reflected
from pujax.pu import measures, rosenblatt, sampling, sharpness, tails
from pujax.pu.integrate import estimate_integral, log_integral
from pujax.pu.kernels import Kernel
from pujax.pu.rectangles import rectangle_masses
from pujax.pu.rules.segments import closest
from pujax.pu.spans import Span, wide_axes

_KINKED = (
    "This density is a quadrature on fixed nodes, across a kink of the partition that moves with the point "
    "and the parameter, so a second derivative in those would be biased. Take differences of the gradient."
)


class Construction(Copula):
    """All that follows from partitions, a driver and a base, whether the driver is stored or derived."""

    _AXES_FROM = "The driver"

    if TYPE_CHECKING:
        partitions: Partition | tuple[Partition, ...]
        base: Copula | None

        @property
        def driver(self) -> Copula: ...

    def _set_family(self, partitions: Partition | Sequence[Partition], base: Copula | None) -> None:
        self.base = None if base is None else require_copula(base, "base", self.dim)
        self.partitions = tuple(partitions) if isinstance(partitions, list | tuple) else partitions  # type: ignore[assignment]
        if not all(isinstance(partition, Partition) for partition in self.each_partition()):
            raise ValueError(
                "partitions must be a partition, such as pujax.Gamma(10.0), or a list of them, "
                f"but is {partitions!r}."
            )
        if len(self.each_partition()) != self.dim:
            raise ValueError(
                f"{self._AXES_FROM} has dimension {self.dim}, but there are {len(self.each_partition())} "
                "partitions. Give one for all axes, or one for each."
            )
        require_unity(self.partitions)

    @property
    def dim(self) -> int:
        return self.driver.dim

    def mixing_matrix(self, shape: int | Sequence[int]) -> Float[Array, "*shape"]:
        """The probabilities p_ij of the first `shape` cells of discrete partitions, counting from 0.

        >>> PUCopula(Binomial(2), Comonotone(2)).mixing_matrix(2)  # 0.5 on the diagonal
        """
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,) * self.dim
        if len(sizes) != self.dim:
            raise ValueError(f"shape must have {self.dim} entries, one for each axis, but is {shape}.")
        if not all(partition.discrete for partition in self.each_partition()):
            raise UnsupportedError("A continuous partition has no cells, so this copula has no matrix p_ij.")
        sizes = tuple(as_count(size, "shape") for size in sizes)
        remedy = "Ask for fewer cells, or take a marginal."
        require_at_most(math.prod(sizes), MOST_MATRIX_ENTRIES, "entries", "mixing_matrix", remedy)
        return _mixing_matrix(self, sizes)

    @property
    def _driver_parts(self) -> Copula:
        """What decides the driver's rules of integration."""
        return self.driver

    def each_partition(self) -> tuple[Partition, ...]:
        return self.partitions if isinstance(self.partitions, tuple) else (self.partitions,) * self.dim

    @property
    def coupling(self) -> Copula | None:
        """The base, unless it is independence."""
        return None if isinstance(self.base, Independence) else self.base

    def kernel(self, given: tuple[bool, ...] | None = None, wide: tuple[bool, ...] | None = None) -> Kernel:
        return Kernel(self.partitions, self.coupling, given or (False,) * self.dim, wide)

    @property
    def has_density(self) -> bool:
        return self.base is None or self.base.has_density

    def require_density(self) -> None:
        if self.base is not None:
            try:
                self.base.require_density()
            except UnsupportedError as error:
                raise UnsupportedError(
                    f"This copula has no density, because its base has none. {error}"
                ) from None

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        if self.coupling is None and isinstance(self.driver, Independence):
            return self.driver.block_log_partial(u, given)
        kernel, pieces, u = self._integrand(u, given)
        return log_integral(kernel, pieces, u) + self._rounding(given, pieces)

    def _rounding(self, given: tuple[bool, ...], pieces: list[Piece]) -> Array | float:
        """NaN if rounding loses a density. Boxes take differences of cdfs, which keep their digits."""
        in_boxes = self.coupling is None and all(
            isinstance(one, Boxes | Grid | LowRankGrid) for one in pieces
        )
        return sharpness.nan_if_rounded(self.partitions) if any(given) and not in_boxes else 0.0

    def _integrand(self, u: Prob, given: tuple[bool, ...]) -> tuple[Kernel, list[Piece], Prob]:
        """The kernel, the driver's pieces and the points, without the derivatives that nodes would miss."""
        kernel, pieces = self.kernel(given, wide_axes(u)), self.driver.pieces(Boxes.unit(self.dim))
        if not all(given):
            return kernel, pieces, u
        for one in self._own_continuous():
            u = jax.tree.map(partial(nan_gradient_where, tuple(x[-1] for x in moving_breaks(one))), u)
        on_fixed_nodes = Patches if self.coupling is None else Patches | Boxes | Grid | LowRankGrid
        if any(kernel.describe(lambda one: one.profile.kinked)) and any(
            isinstance(piece, on_fixed_nodes) for piece in pieces
        ):
            groups, u = forbid_gradient((kernel.groups, u), _KINKED, order=2)
            kernel = eqx.tree_at(lambda old: old.groups, kernel, groups)
        return kernel, pieces, u

    def _own_continuous(self) -> list[Partition]:
        """The continuous partitions that are known by their φ alone."""
        parts = (part for _, part in walk(self.partitions) if isinstance(part, Partition))
        return [one for one in parts if not (one.discrete or isinstance(one, Axis | Reflected))]

    @property
    def _is_diagonal(self) -> bool:
        return self.coupling is None and self.dim == 2 and isinstance(self.driver, Comonotone)

    def _diagonal_logpdf(self, u: Prob) -> Array | None:
        if self._is_diagonal and isinstance(self.partitions, Partition) and not isinstance(u, Span):
            log = self.partitions.axis().diagonal_logpdf(u)
            # The discrete families' formulas are powers of ratios, in which nothing cancels.
            return (
                log
                if log is None or self.partitions.discrete
                else log + sharpness.nan_if_rounded(self.partitions)
            )
        return None

    def block_logpdf(self, u: Prob) -> Array:
        closed_form = self._diagonal_logpdf(u)
        return self.block_log_partial(u, (True,) * self.dim) if closed_form is None else closed_form

    @property
    def least_level(self) -> float:
        in_boxes = self._driver_parts.has_density and not self.is_approximate((True,) * self.dim)
        one = self.partitions
        while isinstance(one, Reflected):
            one = one.partition
        has_formula = (
            self._is_diagonal and isinstance(one, Axis) and owner(one, "diagonal_logpdf") is not Axis
        )
        return super().least_level if in_boxes or has_formula else closest()

    def require_resolved(self, values: Array, points: Array) -> None:
        if (fault := sharpness.fault(self.partitions)) is not None:
            require_answer(self, np.asarray(values)[..., None], points, fault)

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        whole = any(
            isinstance(part, Copula) and owner(part, "pieces") is Densities
            for _, part in walk(self._driver_parts)
        )
        return self.coupling is not None or whole or bool(self._own_continuous())

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        if all(given) and (closed_form := self._diagonal_logpdf(u)) is not None:
            return Estimate.exact(closed_form)
        if self.coupling is None and isinstance(self.driver, Independence):
            return self.driver.block_estimate(u, given)
        kernel, pieces, u = self._integrand(u, given)
        log, error = estimate_integral(kernel, pieces, u)
        u = Prob(u.p, u.q)
        # A part that is itself approximate is taken to err over the integral as it does at this point.
        smooth = self.driver.has_density and (any(given) or self.kernel().lattice_shape is None)
        for part, wanted in ((self.coupling, given), (self.driver, (smooth,) * self.dim)):
            if part is not None and part.is_approximate(wanted):
                error += jax.lax.stop_gradient(part).block_estimate(jax.lax.stop_gradient(u), wanted).error
        return Estimate(log + self._rounding(given, pieces), error)

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        if self.coupling is not None or not any(wide):
            return super().block_interval(lower, upper, wide)
        spans = Span.between(lower, upper, wide)
        if self.is_interval_approximate(wide):
            mean, error = self.block_estimate(spans, (True,) * self.dim)
        else:
            mean, error = Estimate.exact(self.block_logpdf(spans))
        return Estimate(mean + log_widths(lower, upper, is_point(lower, upper, wide)).sum(0), error)

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        return self.is_approximate((True,) * self.dim)

    @property
    def most_differenced(self) -> int:
        return self.dim if self.coupling is None else MOST_WIDE

    def _partitions_of(self, axes: tuple[int, ...]) -> Partition | list[Partition]:
        return [self.partitions[k] for k in axes] if isinstance(self.partitions, tuple) else self.partitions

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return PUCopula(
            self._partitions_of(axes), self.driver.take_axes(axes), self.base and self.base.take_axes(axes)
        )

    @property
    def n_uniforms(self) -> int:
        return self.driver.n_uniforms + (self.dim if self.base is None else self.base.n_uniforms)

    def from_uniforms(self, w: Prob) -> Prob:
        split = self.driver.n_uniforms
        y = w[split:] if self.base is None else self.base.from_uniforms(w[split:]).interior()
        return sampling.by_inversion(self.kernel(), self.driver.from_uniforms(w[:split]).interior(), y)

    def draw(self, key: Array, n: int) -> Prob:
        driver_key, base_key = random.split(key)
        w = self.driver.draw(driver_key, n).interior()
        if self.coupling is None:
            return sampling.by_any_method(self.kernel(), w, base_key)
        return sampling.by_inversion(self.kernel(), w, self.coupling.draw(base_key, n).interior())

    def spearman_matrix(self) -> Array:
        return measures.spearman_rho(self.kernel(), self.driver)

    def pair_cdfs(self, points: Prob) -> Table:
        if self.coupling is None:
            return measures.smooth_pair_cdfs(self.kernel(), self.driver, points)
        return counted_pair_cdfs(self, points)

    def kendall_matrix(self) -> Array:
        return kendall_by_cdf(self)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        kernel = self.kernel()
        if not all(kernel.describe(lambda partition: partition.cells or partition.profile.known)):
            return super().tail_matrix(first_upper, second_upper)
        return tails.tail_coefficient(kernel, self.driver, (first_upper, second_upper))

    def mirrored(self, flip: tuple[bool, ...]) -> Copula:
        each = [Reflected(one) if up else one for one, up in zip(self.each_partition(), flip, strict=True)]
        partitions = each[0] if all(flip) and isinstance(self.partitions, Partition) else each
        return PUCopula(partitions, self.driver, self.coupling and Rotated(self.coupling, flip))

    def _by_components(self, points: Prob, inverse: bool) -> Prob | None:
        pieces = self.driver.pieces(Boxes.unit(self.dim))
        if self.coupling is not None or any(isinstance(piece, Patches) for piece in pieces):
            return None
        return rosenblatt.transform(self.kernel((True,) * self.dim), pieces, points, inverse=inverse)

    def block_rosenblatt(self, u: Prob) -> Prob:
        return self._by_components(u, inverse=False) or super().block_rosenblatt(u)

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return self._by_components(w, inverse=True) or super().block_inverse_rosenblatt(w)

    def resamples(self, axes: tuple[int, ...]) -> bool:
        return sampling.resamples(self.driver, axes)

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        known = Kernel(self._partitions_of(axes), None, (True,) * len(axes))
        return sampling.draw_given(self.kernel(), known, self.driver, key, axes, values)


@register
class PUCopula(Construction):
    """A partition-of-unity copula: its `driver`, smoothed on each axis by a partition.

    It is the law of U_k = F_k⁻¹(Q_k(W_k), Y_k), with W from `driver` and Y from `base`. Q_k is the quantile
    function of the latent S_k, and F_k the cdf of its component.

    `partitions` is one partition, whose parameter all axes share, or one per axis. With the default base,
    independence, the density is (2.10) of Pfeifer et al. (2016) or (4) and (5) of Pfeifer et al. (2019),
    and exists for every driver. With another base it exists if the base has one.

    >>> PUCopula(Gamma(10.0), Patchwork(losses, Comonotone(2)))
    >>> PUCopula([NegativeBinomial(1.0), Poisson(2.0)], Comonotone(2))
    """

    partitions: Partition | tuple[Partition, ...]
    driver: Copula
    base: Copula | None

    def __init__(
        self, partitions: Partition | Sequence[Partition], driver: Copula, base: Copula | None = None
    ) -> None:
        self.driver = require_copula(driver, "driver")
        self._set_family(partitions, base)

    def pruned(self) -> Copula:
        if self.coupling is not None or (driver := self.driver.pruned()) is self.driver:
            return self
        return eqx.tree_at(lambda old: old.driver, self, driver)


@partial(compiled, static_argnums=1)
def _mixing_matrix(copula: Construction, shape: tuple[int, ...]) -> Array:
    edges = [
        partition.axis().edge(minimum(jnp.arange(size + 1.0), partition.cells or size))
        for partition, size in zip(copula.each_partition(), shape, strict=True)
    ]
    return nan_unless_valid(copula, rectangle_masses(copula.driver, edges)[0])
