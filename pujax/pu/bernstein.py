"""Bernstein and composite Bernstein copulas: PU copulas with binomial partitions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from pujax.core.parameters import arguments
from pujax.core.registry import register
from pujax.drivers.empirical import Empirical
from pujax.drivers.patchwork import Patchwork
from pujax.generic.copula import Copula, require_copula
from pujax.partitions.binomial import Binomial
from pujax.pu.copula import PUCopula


def _binomials(target: Copula, m: int | Sequence[int] | None) -> Binomial | list[Binomial]:
    require_copula(target, "target")
    if m is None:
        if not isinstance(target, Empirical | Patchwork):
            raise ValueError("m has a default only if the target is data (Patchwork or Empirical); pass m.")
        if target.n_rows is None:
            raise ValueError(
                "The number of rows of a Patchwork that passed through jit is not known; pass m."
            )
        m = round(target.n_rows ** (2 / 3))
    if np.ndim(m) == 0:
        return Binomial(m)  # type: ignore[arg-type]
    orders = list(m)  # type: ignore[arg-type]
    if len(orders) != target.dim:
        raise ValueError(
            f"m must be one whole number or {target.dim} of them, one for each axis, but is {m}."
        )
    return [Binomial(order) for order in orders]


class _BinomialCopula(PUCopula):
    @property
    def target(self) -> Copula:
        return self.driver

    @property
    def m(self) -> int | tuple[int, ...]:
        orders = tuple(partition.cells for partition in self.each_partition())
        return orders if isinstance(self.partitions, tuple) else orders[0]

    def _orders(self, axes: tuple[int, ...]) -> int | list[int]:
        return self.m if isinstance(self.m, int) else [self.m[k] for k in axes]


@register
class CompositeBernstein(_BinomialCopula):
    """E[target(F⁻¹_{Bin(m, u₁)}(U₁) / m, …)] with 1 − U from `base`; (3) of Yang et al. (2014).

    It equals `base` at m = 1 and tends to `target` as m grows. `m` is a whole number or one per axis; for
    a data target with N rows it defaults to N^(2/3) (Remark 3.4). `Empirical(u)` as the target gives the
    paper's estimator, and `Patchwork(data)` one whose margins are exactly uniform.

    >>> CompositeBernstein(Patchwork(losses), Comonotone(2), 7)
    """

    def __init__(self, target: Copula, base: Copula, m: int | Sequence[int] | None = None) -> None:
        super().__init__(_binomials(target, m), target, require_copula(base, "base"))

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        assert self.base is not None
        return CompositeBernstein(self.target.take_axes(axes), self.base.take_axes(axes), self._orders(axes))


@register
class Bernstein(_BinomialCopula):
    """Σ target(i / m, j / m, …) Bin(i; m, u₁) Bin(j; m, u₂) ⋯; (1) of Yang et al. (2014).

    `m` is a whole number or one per axis; for a data target with N rows it defaults to N^(2/3).

    >>> Bernstein(Patchwork(losses), 7)
    """

    def __init__(self, target: Copula, m: int | Sequence[int] | None = None) -> None:
        super().__init__(_binomials(target, m), target)

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Bernstein(self.target.take_axes(axes), self._orders(axes))


@register
class EmpiricalBeta(_BinomialCopula):
    """The Bernstein copula of raw `data` with m equal to its number of rows.

    Its density is the mean over the rows of ∏_k Beta(u_k; r_k, n + 1 − r_k), for a row's ranks r.
    See Segers, Sibuya and Tsukahara (2017).

    >>> EmpiricalBeta(losses)
    """

    def __init__(self, data: Float[Any, "rows dim"]) -> None:
        target = Patchwork(data)
        super().__init__(Binomial(target.n_rows or 0), target)

    @property
    def data(self) -> Any:
        return arguments(self.target)["data"]

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        return Bernstein(self.target.take_axes(axes), self.m)
