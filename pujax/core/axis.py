"""What the integration rules need to know of a partition of unity on one axis.

A partition couples a uniform W with a uniform U through a latent S = Q(W). The methods are
elementwise and broadcast. A discrete latent is a cell index that counts from 0, held as a float.
A continuous one may be any rising function of the paper's s.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pujax.core.model import Module
from pujax.numerics import random
from pujax.numerics.extrema import clip, maximum
from pujax.numerics.probability import LogTails, Prob, float_info


class Quadrants(NamedTuple):
    """Joint probabilities of S below or above an edge, and U below or above a point."""

    below_below: Array
    above_below: Array
    below_above: Array
    above_above: Array

    @staticmethod
    def from_crossing(w: Prob, u: Prob, crossing: Array) -> "Quadrants":
        """From the mass that a comonotone pair would not have: P(W > w, U ≤ u) if u < w, else its mirror."""
        gap = w.minus(u)
        short = gap > 0
        return Quadrants(
            jnp.where(short, u.p, w.p) - crossing,
            jnp.where(short, 0.0, -gap) + crossing,
            jnp.where(short, gap, 0.0) + crossing,
            jnp.where(short, w.q, u.q) - crossing,
        )


class Split(NamedTuple):
    """log f(s, u) = of_latent(s) + of_point(u) + slope(s) · statistic(u), as in an exponential family."""

    of_latent: Array
    of_point: Array
    slope: Array
    statistic: Array

    def total(self) -> Array:
        return self.of_point + self.of_latent + self.slope * self.statistic


class Profile(NamedTuple):
    """The shape of f(Q(w), u) as a function of w, by which the rules place their nodes."""

    # About 1 / variance of logit W given U, at its narrowest.
    sharpness: ArrayLike
    # β, if (1 − U) / (1 − W) tends to Gamma(β + 1) / β as W → 1.
    tail_shape: Array | None = None
    # Whether it has a kink, which is then exactly at `peak`.
    kinked: bool = False
    # Whether the law of a continuous S given U has a limit at both ends of the axis.
    tails_from_base: bool = False
    # Whether it is known to be otherwise smooth, with a monotone likelihood ratio and the tails stated here.
    known: bool = True
    # How many values one point occupies in `posterior` or `quadrants`.
    point_cost: int = 1


class Axis(Module):
    """The laws of S, of U given S and of S given U. A partition that knows them inherits from this too."""

    if TYPE_CHECKING:
        # As on `Partition`.
        discrete: ClassVar[Any]
        cells: ClassVar[Any]
        reflected: ClassVar[Any]

    @property
    @abc.abstractmethod
    def profile(self) -> Profile: ...

    @abc.abstractmethod
    def edge(self, x: Array) -> Prob:
        """A(x) = P(S < x). For a discrete partition it is smooth between whole numbers."""

    @abc.abstractmethod
    def position(self, w: Prob) -> Array:
        """The inverse of `edge`, finite for every w strictly inside (0, 1)."""

    @abc.abstractmethod
    def log_component(self, s: Array, u: Prob) -> Array:
        """log f(s, u): the density of U given S = s, and also that of W given U = u. Smooth in s.

        It is called for every pair of many s and many u, so keep the work on each apart from the other.
        """

    @abc.abstractmethod
    def component_tails(self, s: Array, u: Prob) -> LogTails:
        """F(s, u), the cdf of U given S = s."""

    @abc.abstractmethod
    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        """P(S < x | U = u), for an edge x strictly inside the latent's range."""

    @abc.abstractmethod
    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        """The joint law of S < x and U ≤ u, for an edge x strictly inside the latent's range."""

    @abc.abstractmethod
    def component_quantile(self, s: Array, y: Prob) -> Prob:
        """The inverse of F(s, ·)."""

    @abc.abstractmethod
    def component_mean(self, s: Array) -> Array:
        """E[U | S = s]."""

    def mean_below(self, x: Array) -> Array:
        """E[U; S < x] for whole x ≥ 0. Only a discrete partition needs it."""
        raise NotImplementedError

    def posterior(self, u: Prob) -> Callable[[Array], LogTails]:
        """`posterior_tails` at `u`, prepared for many calls."""
        return lambda x: self.posterior_tails(x, u)

    def encode(self, s: Array) -> Array:
        """The latent that stands for the paper's s."""
        return s

    def log_factors(self, s: Array, u: Prob) -> tuple[Array, Array]:
        """log α(s) and log f(s, u) at the paper's s."""
        if self.discrete:
            mass = self.edge(s + 1).minus(self.edge(s))
        else:
            w, slope = jax.jvp(lambda s: self.edge(self.encode(s)), (s,), (jnp.ones_like(s),))
            mass = jnp.where(w.p < w.q, slope.p, -slope.q)
        return jnp.log(maximum(mass, 0.0)), self.log_component(self.encode(s), u)

    def latent(self, w: Prob) -> Array:
        """S = Q(w). A w on an edge, as ranks often are, belongs to the cell below it."""
        position = self.position(w)
        if not self.discrete:
            return position
        return self.clip_cell(jnp.ceil(position * (1 - 2 * float_info().eps)) - 1)

    def clip_cell(self, index: Array) -> Array:
        return clip(index, 0, None if self.cells is None else self.cells - 1)

    def drawn_quantile(self, s: Array, y: Prob) -> Prob:
        """`component_quantile` where `s` came from `latent`, so that a discrete one is a whole number."""
        return self.component_quantile(s, y)

    def draw(self, key: Array, s: Array) -> Prob:
        """One U for each S in `s`. Override it where something beats inversion."""
        return self.drawn_quantile(s, random.uniform(key, s.shape))

    def peak(self, u: Prob) -> Prob:
        """About the w at which f(Q(w), u) is largest."""
        return u

    def diagonal_logpdf(self, u: Prob) -> Array | None:
        """A direct formula for the bivariate diagonal copula at points (2, n), if there is one."""
        return None


class ExponentialFamily(Axis):
    """Components whose logarithm splits, which turns a sum over many axes into a matrix product."""

    @abc.abstractmethod
    def split_component(self, s: Array, u: Prob) -> Split: ...

    def log_component(self, s: Array, u: Prob) -> Array:
        return self.split_component(s, u).total()
