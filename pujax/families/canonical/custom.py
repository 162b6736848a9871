"""The copula of a user's own map of independent uniforms."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pujax.core.accuracy import Estimate
from pujax.core.model import Model, UnsupportedError, as_count, as_floats, is_traced
from pujax.core.parameters import constant
from pujax.families.canonical.tabulation import HostMap, reference_inputs, tabulate
from pujax.generic.cells import estimate_of
from pujax.generic.copula import Copula
from pujax.numerics.extrema import clip, maximum, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.random import sobol
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.blocks import map_blocks

_HOST_BLOCK = 2**11
_RUNS = 16
_COUNTED = "This value of a Canonical copula counts points, so it has no useful gradient."
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass(frozen=True, eq=False)
class _Held:
    """Any object as a static field: compiled code is reused for the very same object."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


@dataclass(frozen=True)
class _Map:
    """The user's function, however it is written, as a map from (n_inputs, n) to (dim, n)."""

    function: _Held
    style: str
    axes: tuple[int, ...] | None = None

    def __repr__(self) -> str:
        name = getattr(self.function.value, "__name__", "function")
        return name if self.axes is None else f"{name}{list(self.axes)}"

    def _at_point(self, u: Array) -> Array:
        function = self.function.value
        result = (
            function(*u) if self.style == "separate" else function(u[None] if self.style == "rows" else u)
        )
        return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(result)])

    def __call__(self, inputs: Array) -> Array:
        inside = clip(inputs, float_info().tiny, 1 - float_info().epsneg)
        values = jax.vmap(self._at_point, in_axes=1, out_axes=1)(inside)
        return values if self.axes is None else values[np.array(self.axes)]


def _calling_style(function: Callable[..., Any], n_inputs: int) -> str:
    """Whether the function takes one "vector", "separate" numbers, or "rows" of points as in u[:, 0]."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return "separate"
    except ValueError:
        return "vector"
    # JAX would clamp an index beyond n_inputs in silence; NumPy raises.
    point = np.linspace(0.3, 0.7, n_inputs)
    for style, argument in (("vector", point), ("rows", point[None])):
        try:
            with np.errstate(all="ignore"), contextlib.suppress(AttributeError, TypeError):
                function(argument)
        except IndexError:
            continue
        return style
    raise ValueError(f"Canonical: transform reads more inputs than n_inputs = {n_inputs}.")


class _GivenMargin(Model):
    """A cdf that JAX can trace."""

    law: _Held = eqx.field(static=True)

    def _tails(self, x: Array) -> Prob:
        law = self.law.value
        p = jax.vmap(getattr(law, "cdf", law))(x).reshape(x.shape)
        if hasattr(law, "sf"):
            return Prob(p, jax.vmap(law.sf)(x)).interior()
        return Prob(clip(p, float_info().tiny, 1.0), clip(1 - p, float_info().epsneg / 2, 1.0))


class _TabulatedMargin(Model):
    """A cdf whose logit is linear between knots, and constant beyond them."""

    knots: Array = constant(ndim=1)
    logits: Array = constant()

    def _tails(self, x: Array) -> Prob:
        right = clip(jnp.searchsorted(self.knots, x), 1, len(self.knots) - 1)
        start, width = self.knots[right - 1], self.knots[right] - self.knots[right - 1]
        # jnp.interp would take knots that are very close, as they are near 0, for equal ones.
        fraction = clip((x - start) / maximum(width, float_info().tiny), 0.0, 1.0)
        return Prob.from_logit(
            self.logits[right - 1] + fraction * (self.logits[right] - self.logits[right - 1])
        )


_Margin = _GivenMargin | _TabulatedMargin


def _on_host(mapping: _Map) -> HostMap:
    """`mapping` on NumPy arrays of any length, compiled for one shape."""
    compiled = jax.jit(mapping)

    def outputs(inputs: np.ndarray) -> np.ndarray:
        n = inputs.shape[1]
        padded = np.pad(inputs, ((0, 0), (0, -n % _HOST_BLOCK)), mode="edge").astype(float_info().dtype)
        blocks = [compiled(block) for block in np.split(padded, padded.shape[1] // _HOST_BLOCK, axis=1)]
        if is_traced(blocks):
            raise ValueError(
                "Canonical: margins cannot be found numerically for a transform with traced values in it. "
                "Give margins written with jax.numpy, or build the copula outside jit, vmap and grad."
            )
        return np.concatenate(blocks, axis=1)[:, :n].astype(float)

    return outputs


def _traceable(law: Any) -> _GivenMargin | None:
    if law is None:
        return None
    margin = _GivenMargin(_Held(law))
    try:
        jax.eval_shape(lambda x: margin._tails(x), jnp.zeros(2))
    except _UNTRACEABLE:
        return None
    return margin


def _host_tails(law: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cdf that JAX cannot trace, such as SciPy's, and its complement."""
    p = np.vectorize(getattr(law, "cdf", law), otypes=[float])(x)
    return p, np.maximum(law.sf(x) if hasattr(law, "sf") else 1 - p, np.finfo(float).epsneg / 2)


def _find_margins(mapping: _Map, n_inputs: int, laws: list[Any]) -> tuple[_Margin, ...]:
    margins: list[Any] = [_traceable(law) for law in laws]
    missing = [axis for axis, margin in enumerate(margins) if margin is None]
    tables = tabulate(_on_host(mapping), n_inputs, missing) if missing else []
    for axis, (knots, logits) in zip(missing, tables, strict=True):
        if laws[axis] is not None:
            p, q = _host_tails(laws[axis], knots)
            logits = np.log(np.maximum(p, np.finfo(float).tiny)) - np.log(q)
        margins[axis] = _TabulatedMargin(as_floats(knots, "knots"), as_floats(logits, "logits"))
    return tuple(margins)


def _check_outputs(values: Array) -> None:
    if not is_traced(values) and (bad := ~np.isfinite(values).all(1)).any():
        raise ValueError(
            f"Canonical: output {bad.argmax()} of transform is not finite all over the open cube."
        )


def _check_margins(margins: Sequence[_Margin], values: Array) -> None:
    levels = jax.jit(_levels)(margins, values).p
    if is_traced(levels):
        return
    n = levels.shape[1]
    distances = np.abs(np.sort(levels) - (np.arange(n) + 0.5) / n).max(1)
    # Chance alone passes this distance less than once in 10⁷ times.
    if (wrong := ~(distances < 3 / np.sqrt(n))).any():
        axis = wrong.argmax()
        raise ValueError(
            f"Canonical: margins[{axis}] is not the cdf of output {axis} of transform; it is off by "
            f"{distances[axis]:.2g}. Correct it, or put None in its place to have it found numerically."
        )


def _levels(margins: Sequence[_Margin], values: Array) -> Prob:
    return Prob.stack([margin._tails(values[axis]) for axis, margin in enumerate(margins)])


class Canonical(Copula):
    """The copula of `transform(U)`, where U holds `n_inputs` independent uniforms (Pfeifer 2025).

    `transform` is written with `jax.numpy` for one point, and returns two or more continuous outputs.
    `margins` has one cdf per output: a function, an object with `.cdf`, or None. Those not given are
    found numerically, once, far into both tails. The cdf and the rank correlations count Sobol
    points, to about 1e-3; the density and the conditional laws are not known.

    >>> Canonical(lambda u: (u[0] + u[1], u[0] * u[2]), n_inputs=3).spearman_rho()
    """

    transform: _Map = eqx.field(static=True)
    n_inputs: int = eqx.field(static=True)
    margins: tuple[_Margin, ...]
    has_density = False

    def __init__(self, transform: Callable[..., Any], n_inputs: int, margins: Any = None) -> None:
        self.n_inputs = as_count(n_inputs, "n_inputs")
        if isinstance(transform, _Map):
            self.transform, self.margins = transform, tuple(margins)
            return
        if not callable(transform):
            raise ValueError(f"Canonical: transform must be a function, but is {transform!r}.")
        self.transform = _Map(_Held(transform), _calling_style(transform, self.n_inputs))
        with jax.ensure_compile_time_eval():
            values = self._probe()
            laws = [None] * len(values) if margins is None else margins
            if not isinstance(laws, Sequence) or len(laws) != len(values):
                raise ValueError(f"Canonical: margins must list {len(values)} cdfs, one per output.")
            if unusable := [law for law in laws if not (law is None or callable(getattr(law, "cdf", law)))]:
                raise ValueError(f"Canonical: a margin must be a cdf or have one, but is {unusable[0]!r}.")
            self.margins = _find_margins(self.transform, self.n_inputs, list(laws))
            if margins is not None:
                _check_margins(self.margins, values)

    def _probe(self) -> Array:
        """The outputs at reference points, after checking that they can be outputs of a copula."""
        inputs = reference_inputs(self.n_inputs, 2**14).astype(float_info().dtype)
        try:
            values = jax.jit(self.transform)(inputs)
        except _UNTRACEABLE as error:
            raise ValueError(
                "Canonical: transform must be written with jax.numpy, as in jnp.minimum(u[0], u[1]) and "
                "jnp.where; NumPy, math, min, max and if cannot be compiled."
            ) from error
        if len(values) < 2:
            raise ValueError(
                f"Canonical: transform must return two or more outputs, but gives {len(values)}."
            )
        _check_outputs(values)
        return values

    @property
    def dim(self) -> int:
        return len(self.margins)

    def _unknown(self, what: str) -> NoReturn:
        raise UnsupportedError(
            f"A Canonical copula of your own map has no {what} that pujax can derive. It has sample, cdf "
            "and rank correlations; smooth it as the target of a Bernstein copula for the rest."
        )

    def require_density(self) -> None:
        self._unknown("density")

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self._unknown("conditional law") if any(given) else jnp.log(self.block_cdf(u))

    @property
    def n_uniforms(self) -> int:
        return self.n_inputs

    def from_uniforms(self, w: Prob) -> Prob:
        return _levels(self.margins, self.transform(w.p))

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        outputs = self.transform.axes or range(self.dim)
        chosen = replace(self.transform, axes=tuple(outputs[axis] for axis in axes))
        return Canonical(chosen, self.n_inputs, [self.margins[axis] for axis in axes])

    @property
    def _n_draws(self) -> int:
        return 2**18 if max(self.dim, self.n_inputs) <= 16 else 2**16

    def _reference_draws(self, copies: int = 1) -> list[Array]:
        """Independent sets of draws (dim, n), from one fixed set of Sobol points."""
        w = sobol.points(jax.random.key(0), copies * self.n_inputs, jnp.uint32(0), self._n_draws)
        return [self.from_uniforms(w[k::copies]).p for k in range(copies)]

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        return not any(given)

    @property
    def absolute_tolerance(self) -> float:
        """Four standard errors of a count of independent draws, at their largest."""
        return 2 / self._n_draws**0.5

    def block_cdf(self, u: Prob) -> Array:
        return self._count(u)[0]

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        return self._unknown("conditional law") if any(given) else estimate_of(*self._count(u))

    def _count(self, u: Prob) -> tuple[Array, Array]:
        """The cdf and its absolute error."""
        (draws,), u = forbid_gradient((self._reference_draws(), u), _COUNTED)

        def count(points: Array) -> Array:
            below = draws[0] <= points[0, :, None]
            for axis in range(1, self.dim):
                below &= draws[axis] <= points[axis, :, None]
            return below.reshape(len(below), _RUNS, -1).sum(2, dtype=jnp.int32).T.astype(float)

        # Each run of points is balanced by itself, so their spread errs on the safe side.
        counts, n = map_blocks(count, u.p, draws.shape[1]), draws.shape[1]
        error = 3 * (_RUNS**0.5 * counts.std(0, ddof=1) + 1) / n
        tabulated = np.array([[isinstance(margin, _TabulatedMargin)] for margin in self.margins])
        # A table is itself a count, of no fewer points.
        error += tabulated.any() * error + (tabulated * minimum(0.2 * minimum(u.p, u.q), 1e-4)).sum(0)
        # Fréchet's bounds make the margins exact.
        low, high = maximum(1 - u.q.sum(0), 0.0), u.p.min(0)
        return clip(counts.sum(0) / n, low, high), clip(high - low, 0.0, error)

    def spearman_matrix(self) -> Array:
        centred = self._reference_draws()[0] - 0.5
        centred = centred / jnp.linalg.norm(centred, axis=1, keepdims=True)
        return jnp.matmul(centred, centred.T, precision="highest")

    def kendall_matrix(self) -> Array:
        first, second = forbid_gradient(self._reference_draws(2), _COUNTED)
        signs = jnp.sign(first - second)
        return jnp.matmul(signs, signs.T, precision="highest") / signs.shape[1]
