"""Laws on the line that are known only by a log-density: their mass, cdf and quantiles, many at once.

Each law halves its worst Gauss–Lobatto panel until all are resolved, so it finds its own peaks, kinks and
jumps. A density is a function `log_f(arguments, t)` that broadcasts, with one law on each place of the last
axis.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from pujax.numerics.elementary import polynomial
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.newton import solve_rising
from pujax.numerics.probability import LogTails, Prob, float_info
from pujax.numerics.scaled import LOG_ZERO, Scaled, total, weighted_sum

LogDensity = Callable[[Any, Array], Array]
ORDER = 17


@cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [0, 1], and rows that turn values into the mean and the last two Legendre coefficients."""
    nodes = np.r_[-1, legendre.Legendre.basis(ORDER - 1).deriv().roots().real, 1]
    return (nodes + 1) / 2, np.linalg.inv(legendre.legvander(nodes, ORDER - 1))[[0, -2, -1]]


def _on_nodes(log_f: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Log-densities and weights that sum to 1, on a new first axis."""
    # The ends move in a little, as a jump may lie on them.
    (nodes, rows), inset = _rule(), 8 * float(float_info().eps)
    places, weights = (
        jnp.asarray(x, float).reshape(-1, *[1] * low.ndim) for x in (nodes.clip(inset, 1 - inset), rows[0])
    )
    return log_f(low + (high - low) * places), weights


def _share_with_mass(values: Array, mass: Array) -> Array:
    """How far along a panel the polynomial through `values` gathers `mass`: a good start for a search."""
    powers = np.polynomial.polynomial.polyint(
        np.linalg.inv(np.vander(_rule()[0] - 0.5, increasing=True)), lbnd=-0.5
    )
    coefficients = list(jnp.tensordot(jnp.asarray(powers, float), values, 1, precision="highest"))

    def halve(step: Array, x: Array) -> Array:
        return x + jnp.where(polynomial(coefficients, x) < mass, 0.25, -0.25) * 0.5**step

    return 0.5 + jax.lax.fori_loop(0, float_info().bits // 2, halve, jnp.zeros_like(mass))


def _log(mass: Scaled) -> Array:
    return maximum(mass.log(), LOG_ZERO)


class Panels(NamedTuple):
    """Panel edges (count + 1, laws), and the mass below and above each, in units of exp(`shift`)."""

    edges: Array
    below: Array
    above: Array
    shift: Array

    @property
    def log_total(self) -> Array:
        return _log(Scaled(self.shift, self.below[-1]))

    def _search(self, passed: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """The last panel whose first edge is `passed`."""
        last = len(self.edges) - 2

        def halve(step: Array, panel: Array) -> Array:
            later = minimum(panel + (1 << last.bit_length() >> step + 1), last).astype(panel.dtype)
            return jnp.where(passed(later), later, panel)

        return jax.lax.fori_loop(0, last.bit_length(), halve, jnp.zeros(shape, jnp.int32))

    def _smaller_tail(
        self, log_f: Callable[[Array], Array], law: Array, panel: Array, t: Array
    ) -> tuple[Array, Array]:
        (low, high), below, above = ((x[panel, law], x[panel + 1, law]) for x in self[:3])
        is_lower, t = (
            below[0] + below[1] < above[0] + above[1],
            t + jax.lax.stop_gradient(clip(t, low, high) - t),
        )
        start, end = jnp.where(is_lower, low, t), jnp.where(is_lower, t, high)
        shift, mean = weighted_sum(*_on_nodes(log_f, start, end))
        part = Scaled(shift, mean * (end - start))
        whole = Scaled(
            jnp.broadcast_to(self.shift[law], part.shift.shape), jnp.where(is_lower, below[0], above[1])
        )
        return _log(total([part, whole])), is_lower

    def _shares(self, law: Array, log_tail: Array, is_lower: Array) -> LogTails:
        return LogTails.from_one(minimum(log_tail - self.log_total[law], -float_info().eps), is_lower)

    def tails(self, log_f: Callable[[Array], Array], law: Array, t: Array) -> LogTails:
        """The cdf of the laws number `law` at `t`, which broadcast. `log_f` has their arguments bound."""
        t = clip(t, self.edges[0, law], self.edges[-1, law])
        panel = self._search(lambda edge: self.edges[edge, law] < t, t.shape)
        return self._shares(law, *self._smaller_tail(log_f, law, panel, t))

    def quantile(self, log_f: Callable[[Array], Array], law: Array, y: Prob) -> Array:
        """The inverse of `tails`, for `law` and `y` of one shape; NaN where no mass was found."""
        whole = self.below[-1, law]

        def excess_at(edge: Array) -> Array:
            return jnp.where(
                y.p < y.q, self.below[edge, law] - y.p * whole, y.q * whole - self.above[edge, law]
            )

        def excess(t: Array) -> Array:
            tails = self._shares(law, *self._smaller_tail(log_f, law, panel, t))
            return tails.lower - tails.upper - y.logit()

        panel = self._search(lambda edge: excess_at(edge) < 0, y.shape)
        low, high = self.edges[panel, law], self.edges[panel + 1, law]
        values = jnp.exp(_on_nodes(log_f, low, high)[0] - self.shift[law]) * (high - low)
        share = _share_with_mass(*jax.lax.stop_gradient((values, -excess_at(panel))))
        t = solve_rising(excess, low + (high - low) * share, low, high)
        return jnp.where(self.log_total[law] > LOG_ZERO / 2, t, jnp.nan)

    def mean(self, log_f: Callable[[Array], Array], log_g: Callable[[Array], Array]) -> Array:
        """Each law's mean of the smooth function exp(log_g)."""
        logs, weights = _on_nodes(lambda t: log_f(t) + log_g(t), self.edges[:-1], self.edges[1:])
        return jnp.exp(
            _log(weighted_sum(logs, weights * jnp.diff(self.edges, axis=0), (0, 1))) - self.log_total
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _masses(log_f: LogDensity, arguments: Any, edges: Array, shift: Array, known: Array) -> Array:
    """The panels' masses are `known` from the search. Only a derivative needs to evaluate them again."""
    return known


@_masses.defjvp
def _masses_jvp(
    log_f: LogDensity, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    def again(arguments: Any) -> Array:
        logs, weights = _on_nodes(partial(log_f, arguments), primals[1][:-1], primals[1][1:])
        return (weights * jnp.exp(minimum(logs - primals[2], 60.0))).sum(0) * jnp.diff(primals[1], axis=0)

    return jax.jvp(again, primals[:1], tangents[:1])


def tabulate(
    log_f: LogDensity, arguments: Any, edges: Array, splits: int, tolerance: float, relative: bool = False
) -> Panels:
    """The laws between first `edges` (count + 1, laws), with at most `splits` further panels each.

    A panel is resolved when its relative error is within `tolerance`, with allowance for a small share of the
    mass. If `relative`, the allowance is slight, so that the far tails keep their digits too.
    """
    held, edges = jax.lax.stop_gradient((arguments, edges))
    log_tolerance, place = (
        np.log(max(tolerance, 200 * float_info().eps)),
        jnp.arange(len(edges) - 1 + splits)[:, None],
    )

    def measure(edges: Array) -> Array:
        """The logarithms of each panel's mass and of its relative error."""
        logs, widths = _on_nodes(partial(log_f, held), edges[:-1], edges[1:])[0], jnp.diff(edges, axis=0)
        top = logs.max(0)
        mean, *last = jnp.tensordot(
            jnp.asarray(_rule()[1], float), jnp.exp(logs - top), 1, precision="highest"
        )
        mass = maximum(top + jnp.log(mean * widths), LOG_ZERO)
        return jnp.stack([mass, jnp.log((jnp.abs(last[0]) + jnp.abs(last[1])) / mean)])

    def faults(measures: Array) -> Array:
        depth = measures[0] - measures[0].max(0)
        if not relative:
            return measures[1] + 0.6 * depth
        # The estimate reaches 1 where the logarithm falls by 60 in a panel; the true error is then 1e-7.
        return measures[1] + jnp.where(
            depth > np.log(float_info().tiny), maximum(0.15 * depth, log_tolerance), depth
        )

    def split(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        edges, measures, count = state
        # A resolved law stays as it is while the others go on: a further split could land on a jump.
        worst = jnp.where((faults(measures) > log_tolerance).any(0), faults(measures).argmax(0), len(place))[
            None
        ]
        low, high = (jnp.take_along_axis(edges, worst + k, 0, mode="clip") for k in (0, 1))
        halves, middle = measure(jnp.concatenate([low, (low + high) / 2, high])), (low + high) / 2
        kept = jnp.where(place < worst, measures, jnp.roll(measures, 1, 1))
        measures = jnp.where(
            place == worst, halves[:, :1], jnp.where(place == worst + 1, halves[:, 1:], kept)
        )
        later = jnp.where(place < worst, edges[1:], jnp.where(place == worst, middle, edges[:-1]))
        return jnp.concatenate([edges[:1], later]), measures, count + 1

    # The spare panels are empty, and wait at the upper end.
    measures = jnp.pad(measure(edges), ((0, 0), (0, splits), (0, 0)), constant_values=LOG_ZERO)
    start = jnp.pad(edges, ((0, splits), (0, 0)), mode="edge"), measures, 0
    edges, measures, _ = jax.lax.while_loop(
        lambda s: (faults(s[1]) > log_tolerance).any() & (s[2] < splits), split, start
    )
    shift = measures[0].max(0)
    masses = _masses(log_f, arguments, edges, shift, jnp.exp(measures[0] - shift))
    return Panels(edges, *running_sums(masses), shift)


def running_sums(masses: Array) -> tuple[Array, Array]:
    """The sums before and after each edge between `masses`, along the first axis."""
    nothing = jnp.zeros_like(masses, shape=(1, *masses.shape[1:]))
    below, above = (jax.lax.cumsum(masses, 0, reverse) for reverse in (False, True))
    return jnp.concatenate([nothing, below]), jnp.concatenate([above, nothing])
