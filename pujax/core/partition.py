"""The interface of a partition of unity on one axis.

A partition couples a uniform W with a uniform U through a latent S = Q(W). The methods are
elementwise and broadcast. A discrete latent is a cell index that counts from 0, held as a float.
A continuous one may be any rising function of the paper's s.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pujax.core.model import Model
from pujax.numerics import random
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


class Partition(Model):
    """A family φ(s, u) of laws of a latent s, indexed by u in (0, 1)."""

    @property
    def discrete(self) -> bool:
        return True

    @property
    def cells(self) -> int | None:
        """The number of cells, if it is finite."""
        return None

    @property
    def reflected(self) -> bool:
        """Whether U falls as W rises."""
        return False

    @property
    @abc.abstractmethod
    def sharpness(self) -> Array:
        """About 1 / variance of logit W given U, at its narrowest. Quadrature rules scale with it."""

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

    @property
    def splits(self) -> bool:
        """Whether there is a `split_component`, which turns a sum over many axes into a matrix product."""
        return False

    def split_component(self, s: Array, u: Prob) -> Split:
        raise NotImplementedError

    def settles(self, top: bool) -> bool:
        """Whether the law of S given U has a limit at the end of the axis where S is largest, or smallest."""
        return self.discrete and (not top or self.cells is not None)

    def latent(self, w: Prob) -> Array:
        """S = Q(w). A w on an edge, as ranks often are, belongs to the cell below it."""
        position = self.position(w)
        if not self.discrete:
            return position
        return self.clip_cell(jnp.ceil(position * (1 - 2 * float_info().eps)) - 1)

    def clip_cell(self, index: Array) -> Array:
        return jnp.clip(index, 0, None if self.cells is None else self.cells - 1)

    def drawn_quantile(self, s: Array, y: Prob) -> Prob:
        """`component_quantile` where `s` came from `latent`, so that a discrete one is a whole number."""
        return self.component_quantile(s, y)

    def draw(self, key: Array, s: Array) -> Prob:
        """One U for each S in `s`. Override it where something beats inversion."""
        return self.component_quantile(s, random.uniform(key, s.shape))

    def peak(self, u: Prob) -> Prob:
        """About the w at which f(Q(w), u) is largest."""
        return u

    @property
    def kinked(self) -> bool:
        """Whether f(Q(w), u) has a kink, which is then exactly at `peak`."""
        return False

    def diagonal_logpdf(self, u: Prob) -> Array | None:
        """A direct formula for the bivariate diagonal copula at points (2, n), if there is one."""
        return None

    @property
    def tail_shape(self) -> Array | None:
        """β, if (1 − U) / (1 − W) tends to Gamma(β + 1) / β as W → 1; `None` if it has no such limit."""
        return None
