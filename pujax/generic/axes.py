"""All routes of a partition from `log_phi` and `latent_cdf` alone.

The latent's range has two parts: the first cells, which are summed one by one, and the rest, which is
integrated. A finite partition has only the first part, and a continuous one only the second.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.axis import Profile, Quadrants
from pujax.core.domains import REAL, Interval
from pujax.generic.cells import relative_position
from pujax.generic.components import Components, all_components, between_cells, log_phi, smooth_log_phi
from pujax.generic.pair_grids import deep_edges
from pujax.numerics.adaptive import Panels, running_sums, tabulate
from pujax.numerics.bisection import first_root
from pujax.numerics.elementary import expm1
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.ratios import log_exprel
from pujax.numerics.scaled import LOG_ZERO

_SUMMED_CELLS = 256
# A cdf or a mean is a cubic in w on each of this many intervals.
_INTERVALS = 192
_NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
_CUBIC_INTEGRALS = np.linalg.inv(np.vander(_NODES, increasing=True)) / np.arange(1, 5)[:, None]
_POSTERIOR_LOGITS = np.array([-40.0, -20, -12, -7, -4, -2, 0, 2, 4, 7, 12, 20, 40])


def _resolved(w: Prob) -> Prob:
    """`w`, kept as far from the ends as a `latent_cdf` needs to resolve it."""
    least = 64 * float_info().epsneg
    return Prob.where(w.p < least, Prob.of(least), Prob.where(w.q < least, Prob.of(least).flip(), w))


def _log(x: Array) -> Array:
    return jnp.where(x <= 0, LOG_ZERO, jnp.log(jnp.where(x <= 0, 1.0, x)))


class GenericAxis(Components):
    """The routes that sum or integrate over the latent."""

    sharpness: Array
    reflected = False

    @property
    def discrete(self) -> bool:
        return self.partition.discrete

    @property
    def cells(self) -> int | None:
        return self.partition.cells

    @property
    def profile(self) -> Profile:
        return Profile(self.sharpness, known=False, point_cost=4 * self.cells if self.cells else 2000)

    @property
    def _first_cells(self) -> Array:
        return jnp.arange(self.cells or _SUMMED_CELLS * self.discrete, dtype=float)

    @abc.abstractmethod
    def log_mass(self, s: Array) -> Array:
        """log α(s), from the edges."""

    def rest(self, u: Prob) -> tuple[Array, Callable[[Array], LogTails]]:
        """The log of the sum of φ beyond the first cells, and the law of S given that it lies there."""
        return jnp.full(u.shape, LOG_ZERO), lambda x: LogTails(jnp.zeros(()), jnp.zeros(()))

    def log_component(self, s: Array, u: Prob) -> Array:
        return smooth_log_phi(self.partition, s, u.p) - self.log_mass(s)

    def _first_sums(self, table: Array, x: Array, column: Array) -> list[Array]:
        """The sums of a table (first cells, columns) below and from the edges x."""
        row = clip(x, 0, len(table)).astype(jnp.int32)
        return [sums[row, column] for sums in running_sums(table)]

    def posterior(self, u: Prob) -> Callable[[Array], LogTails]:
        log_rest, in_rest = self.rest(u)
        if not self.discrete:
            return in_rest
        table = jnp.exp(log_phi(self.partition, self._first_cells[:, None], u.p.ravel()))

        def at(x: Array) -> LogTails:
            sums = self._first_sums(table, x, jnp.arange(u.p.size).reshape(u.shape))
            return LogTails(
                *(
                    jnp.logaddexp(_log(one), log_rest + tail)
                    for one, tail in zip(sums, in_rest(x), strict=True)
                )
            )

        return at

    def log_sum(self, u: Prob) -> Array:
        """The log of the sum or integral of φ over all s, at a row of points."""
        first = log_phi(self.partition, self._first_cells[:, None], u.p)
        return jax.nn.logsumexp(jnp.vstack([first, self.rest(u)[0]]), 0)

    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        return self.posterior(u)(x)

    def _integrals(self, values: Callable[[Array], Array], x: Array, column: Array) -> list[Array]:
        """E[g(S); S < x] and E[g(S); S ≥ x], where `values` tabulates functions g as (latents, columns)."""
        first = self._first_cells
        masses = jnp.exp(self.log_mass(first))[:, None]
        if self.cells:
            return self._first_sums(masses * values(first), x, column)
        start = self.edge(jnp.asarray(len(first), float)) if self.discrete else Prob.of(0.0)
        edges = start.towards(Prob.of(1.0), deep_edges(_INTERVALS, -np.log(64 * float_info().eps)))
        nodes = self.position(edges[:-1, None].towards(edges[1:, None], Prob.of(_NODES))).ravel()
        table = values(jnp.concatenate([first, maximum(nodes - 0.5, len(first)) if self.discrete else nodes]))
        cubics = table[len(first) :].reshape(_INTERVALS, 4, -1) * edges[1:].minus(edges[:-1])[:, None, None]
        powers = jnp.matmul(jnp.asarray(_CUBIC_INTEGRALS, float), cubics, precision="highest")
        w = self.edge(maximum(x, len(first)) if self.discrete else x)
        row = (w[..., None].minus(edges[1:-1]) > 0).sum(-1)
        fraction = relative_position(edges[row], edges[row + 1], w)[0].p
        part = sum(powers[row, k, column] * fraction ** (k + 1) for k in range(4))
        below, above = (sums[row, column] for sums in running_sums(powers.sum(1)))
        summed = self._first_sums(masses * table[: len(first)], x, column) if self.discrete else [0.0, 0.0]
        return [summed[0] + below + part, summed[1] + above - part]

    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        def tails(s: Array) -> Array:
            return jnp.exp(jnp.concatenate(self.component_tails(s[:, None], u.map(jnp.ravel)), 1))

        column = jnp.arange(u.p.size).reshape((1,) * (x.ndim - u.p.ndim) + u.shape)
        below, above = self._integrals(tails, x, jnp.stack([column, column + u.p.size]))
        return Quadrants(below[0], above[0], below[1], above[1])

    def mean_below(self, x: Array) -> Array:
        return self._integrals(lambda s: self.component_mean(s)[:, None], x, jnp.zeros((), int))[0]

    def measure_sharpness(self) -> Array:
        """From the variance of logit W given U, and the bend of its density, which grows at a kink."""
        step, u = 0.005, Prob.from_logit(jnp.linspace(-6.9, 6.9, 11)[:, None])
        t = jnp.arange(-1800, 1801) * step
        w = Prob.from_logit(t)
        logs = self.log_component(self.latent(w), u)
        shares = jax.nn.softmax(logs + jnp.log(w.p * w.q))
        variance = (shares * (t - (shares * t).sum(1, keepdims=True)) ** 2).sum(1).min()
        heights = shares / shares.max(1, keepdims=True)
        fine, coarse = (jnp.abs(jnp.diff(heights[:, ::k], 2)).max() / (k * step) ** 2 for k in (1, 4))
        return clip(maximum(2 / variance, 0.0 if self.discrete else 4 * fine**2 / coarse), 2.0, 1e6)


class _Cells(GenericAxis):
    """Between whole numbers, `edge` is linear."""

    @abc.abstractmethod
    def whole_edge(self, cell: Array) -> Prob: ...

    @abc.abstractmethod
    def cell_of(self, w: Prob) -> Array: ...

    def mass(self, cell: Array) -> Array:
        return maximum(self.whole_edge(cell + 1).minus(self.whole_edge(cell)), float_info().tiny)

    def edge(self, x: Array) -> Prob:
        cell = jnp.floor(x)
        start, step = self.whole_edge(cell), (x - cell) * self.mass(cell)
        return Prob(start.p + step, maximum(start.q - step, 0.0))

    def position(self, w: Prob) -> Array:
        w = w if self.cells else Prob.where(w.p < w.q, w, _resolved(w))
        cell = jax.lax.stop_gradient(self).cell_of(jax.lax.stop_gradient(w))
        fraction = w.minus(self.whole_edge(cell)) / self.mass(cell)
        return cell + fraction + jax.lax.stop_gradient(clip(fraction, 0.0, 1.0) - fraction)


class FiniteAxis(_Cells):
    edges: Prob
    components: Panels

    @staticmethod
    def of(partition: Any, has_latent_cdf: bool) -> "FiniteAxis":
        components = all_components(partition)
        masses = jnp.exp(components.log_total)
        edges = Prob(*running_sums(masses / masses.sum()))
        if has_latent_cdf:
            edges = Prob.of(
                jnp.pad(partition.latent_cdf(jnp.arange(partition.cells - 1)), 1, constant_values=(0, 1))
            )
        # At this sharpness no rule takes the cells for smooth.
        return FiniteAxis(partition, jnp.asarray(partition.cells**2 + 1.0), edges, components)

    def laws(self, s: Array, formula: Callable[..., Array]) -> tuple[Panels, Array]:
        return self.components, jnp.round(s).astype(jnp.int32)

    def component_mean(self, s: Array) -> Array:
        return self._means(self.components, self._first_cells)[jnp.round(s).astype(jnp.int32)]

    def whole_edge(self, cell: Array) -> Prob:
        return self.edges[minimum(cell, self.partition.cells).astype(jnp.int32)]

    def cell_of(self, w: Prob) -> Array:
        return jnp.searchsorted(self.edges.p[1:-1], w.p).astype(float)

    def log_mass(self, s: Array) -> Array:
        return jnp.log(self.mass(jnp.round(s)))


def _summand(arguments: tuple[Any, Array], t: Array) -> Array:
    """In t = log s, the log of the function whose integral from i − ½ to i + ½ is φ_i(u)."""
    partition, u = arguments
    value, slope, bend = between_cells(lambda cells: log_phi(partition, cells, u), jnp.exp(t), u.ndim)
    return value + slope / 2 - log_exprel(slope) - bend / 24 + t


class DiscreteAxis(_Cells):
    def whole_edge(self, cell: Array) -> Prob:
        return Prob.of(jnp.where(cell < 1, 0.0, self.partition.latent_cdf(maximum(cell - 1, 0.0))))

    def cell_of(self, w: Prob) -> Array:
        return jnp.floor(first_root(lambda x: self.whole_edge(jnp.floor(x) + 1).minus(w), w.shape, 0.0, 1e30))

    def mass(self, cell: Array) -> Array:
        """Far out a cell's two edges share most of their digits, so the slope is taken across several."""
        rest = maximum(self.whole_edge(cell).q, float_info().eps)
        reach = jax.lax.stop_gradient(jnp.floor(cell * minimum(jnp.cbrt(float_info().eps / rest), 0.2)))
        before, after = self.whole_edge(cell - reach), self.whole_edge(cell + 1 + reach)
        across = after.minus(before)
        rate = jnp.log1p(across / maximum(after.q, float_info().epsneg)) / (2 * reach + 1)
        return maximum(jnp.where(reach > 0, -rest * expm1(-rate), across), rest * float_info().eps ** 2)

    def log_mass(self, s: Array) -> Array:
        return between_cells(lambda cells: jnp.log(self.mass(cells)), s, s.ndim)[0]

    def rest(self, u: Prob) -> tuple[Array, Callable[[Array], LogTails]]:
        edges = np.linspace(np.log(_SUMMED_CELLS - 0.5), -np.log(float_info().eps), 14)[:, None]
        panels = tabulate(
            _summand,
            (self.partition, u.p.ravel()),
            jnp.tile(jnp.asarray(edges, float), u.p.size),
            35,
            1e-6,
            relative=True,
        )
        law, density = jnp.arange(u.p.size).reshape(u.shape), partial(_summand, (self.partition, u.p))
        return panels.log_total[law], lambda x: panels.tails(density, law, jnp.log(maximum(x - 0.5, 1.0)))


def from_line(partition: Any, t: Array) -> Array:
    """The latent of a continuous partition that stands for the real number `t`."""
    support = Interval(*partition.support)
    return jnp.sinh(t) if support == REAL else support.constrain(t)


def _to_line(partition: Any, s: Array) -> Array:
    support = Interval(*partition.support)
    return jnp.arcsinh(s) if support == REAL else support.unconstrain(s)


def _integrand(arguments: tuple[Any, Array], t: Array) -> Array:
    s, slope = jax.jvp(partial(from_line, arguments[0]), (t,), (jnp.ones_like(t),))
    return log_phi(arguments[0], s, arguments[1]) + _log(slope)


class ContinuousAxis(GenericAxis):
    def edge(self, x: Array) -> Prob:
        return Prob.of(clip(self.partition.latent_cdf(x), 0.0, 1.0))

    def position(self, w: Prob) -> Array:
        w, (low, high) = _resolved(w), self.partition.support
        return first_root(
            lambda s: self.partition.latent_cdf(s) - w.p,
            w.shape,
            low,
            jnp.nextafter(jnp.asarray(high, float), low),
        )

    def log_mass(self, s: Array) -> Array:
        return jnp.log(
            maximum(jax.jvp(self.partition.latent_cdf, (s,), (jnp.ones_like(s),))[1], float_info().tiny)
        )

    def rest(self, u: Prob) -> tuple[Array, Callable[[Array], LogTails]]:
        latents = jax.lax.stop_gradient(self).position(Prob.from_logit(jnp.asarray(_POSTERIOR_LOGITS, float)))
        edges = jnp.tile(_to_line(self.partition, latents)[:, None], u.p.size)
        panels = tabulate(_integrand, (self.partition, u.p.ravel()), edges, 36, 1e-6, relative=True)
        law, density = jnp.arange(u.p.size).reshape(u.shape), partial(_integrand, (self.partition, u.p))
        return panels.log_total[law], lambda x: panels.tails(density, law, _to_line(self.partition, x))
