"""The copulas of the multivariate normal and t laws."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pujax.core.accuracy import Estimate
from pujax.core.domains import POSITIVE, Correlation, Interval, as_matrix
from pujax.core.intervals import Wide
from pujax.core.model import UnsupportedError, as_floats, is_traced
from pujax.core.parameters import arguments, parameter
from pujax.core.registry import register
from pujax.families.elliptical.correlation import (
    inverse_factor,
    is_singular,
    lower_factor,
    safe_root,
)
from pujax.families.elliptical.laws import Law, NormalLaw, StudentLaw, sum_before
from pujax.families.elliptical.orthants import log_orthant_mass, orthant_mass
from pujax.families.elliptical.rectangles import log_interval
from pujax.generic.copula import Copula
from pujax.numerics.extrema import clip, minimum
from pujax.numerics.probability import Prob, float_info
from pujax.numerics.special import student
from pujax.numerics.xla.autodiff import forbid_gradient
from pujax.numerics.xla.blocks import map_blocks
from pujax.numerics.xla.rows import add_rows, times

_ONE_CORRELATION = Interval(-1.0, 1.0, include_low=True, include_high=True)
_SINGULAR = (
    "corr is singular, so some limits of this cdf are met by no draw, and its gradient would be biased. "
    "Shrink corr towards the identity by 1e-4 or more."
)


class Elliptical(Copula):
    """The copula of L Z, where Z follows a spherical law and L Lᵀ = corr."""

    dim: int
    corr: Array = parameter(
        constraint=lambda model: Correlation() if model.corr.ndim > 1 else _ONE_CORRELATION
    )

    def __init__(self, corr: Any) -> None:
        self.corr = as_floats(corr, "corr")
        shape = self.corr.shape
        if shape and (len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2):
            raise ValueError(
                f"{type(self).__name__}: corr must be one number in [-1, 1] or a square matrix of two or "
                f"more rows, but has shape {shape}. Use jax.vmap for a batch."
            )
        self.dim = shape[0] if shape else 2

    @property
    @abc.abstractmethod
    def _law(self) -> Law: ...

    @property
    def _matrix(self) -> Array:
        return as_matrix(self.corr)

    def _is_regular(self, axes: Sequence[int]) -> bool:
        """Whether these axes have a density, as far as is known: a traced singular matrix gives NaN."""
        if is_traced(self.corr) or self.corr.ndim not in (0, 2) or len(axes) < 2:
            return True
        corr = np.asarray(self.corr)
        return not is_singular(corr[np.ix_(axes, axes)] if corr.ndim else corr)

    @property
    def has_density(self) -> bool:
        return self._is_regular(range(self.dim))

    def require_density(self) -> None:
        if not self.has_density:
            raise UnsupportedError(
                f"This {type(self).__name__} copula has no density: corr is singular in "
                f"{float_info().dtype}. Use sample or cdf, or shrink corr towards the identity."
            )

    def cdf(self, u: Float[Any, "*batch dim"], *, return_error: bool = False) -> Float[Array, "*batch"] | Any:
        """As `Copula.cdf`. Above three dimensions, that of a singular matrix has no gradient."""
        # Under `jax.grad` alone the matrix is still known.
        held = jax.lax.stop_gradient(self) if is_traced(self) else self
        if self.dim > 3 and is_traced((self, u)) and not held.has_density:
            self, u = forbid_gradient((self, as_floats(u, "u")), _SINGULAR)
        return super().cdf(u, return_error=return_error)

    def sample_conditional(self, key: Array, n: int, given: Mapping[int, Any]) -> Array:
        """`n` draws of shape (n, dim) with the axes in `given` held at their values, as in {0: 0.995}."""
        draws = super().sample_conditional(key, n, given)
        if not self._is_regular(list(given)):
            raise UnsupportedError(
                f"corr is singular on the given axes {list(given)}: some of them fix the others. Give fewer."
            )
        return draws

    def _correlate(self, spherical: Array, log_scale: Array) -> Prob:
        return self._law.tails(times(lower_factor(self._matrix), spherical), log_scale).interior()

    def from_uniforms(self, w: Prob) -> Prob:
        return self._correlate(*self._law.from_uniforms(w))

    def block_inverse_rosenblatt(self, w: Prob) -> Prob:
        return self.from_uniforms(w)

    def draw(self, key: Array, n: int) -> Prob:
        return self._correlate(*self._law.draw(key, self.dim, n))

    def block_logpdf(self, u: Prob) -> Array:
        whitener = inverse_factor(self._matrix)
        return jnp.log(whitener.diagonal()).sum() + self._law.log_density_ratio(u, whitener)

    def block_cdf(self, u: Prob) -> Array:
        return orthant_mass(self._law, self._matrix, u)

    def mirrored(self, flip: tuple[bool, ...]) -> Copula:
        signs = np.where(np.equal.outer(flip, flip), 1, -1)
        return eqx.tree_at(
            lambda model: model.corr, self, self.corr * (signs if self.corr.ndim else signs[0, 1])
        )

    def take_axes(self, axes: tuple[int, ...]) -> Copula:
        if self.corr.ndim == 0:
            return self
        index = np.array(axes)
        corr = self.corr if is_traced(self.corr) else np.asarray(self.corr)
        return type(self)(**{**arguments(self), "corr": corr[index[:, None], index]})

    def block_rosenblatt(self, u: Prob) -> Prob:
        x, log_scale = self._law.scores(u)
        z = times(inverse_factor(self._matrix), x)
        later = self._law.given(jnp.arange(1, self.dim)[:, None])
        rest = later.tails(z[1:] / self._law.spread(sum_before(z * z)[1:], log_scale))
        return Prob.concatenate([u[:1], rest])

    def _regression(self, known: Sequence[int], x: Array, log_scale: Array) -> tuple[Array, Array, Array]:
        """The other axes' means, spread and lower factor, given the scores `x` of the `known` ones."""
        count, order = len(known), np.array([*known, *(k for k in range(self.dim) if k not in known)])
        matrix = self._matrix[order[:, None], order]
        factor, z = lower_factor(matrix), times(inverse_factor(matrix[:count, :count]), x)
        spread = self._law.spread(add_rows(z * z), log_scale)
        return times(factor[count:, :count], z), spread, factor[count:, count:]

    def draw_given(self, key: Array, axes: tuple[int, ...], values: Prob) -> Prob:
        free = [k for k in range(self.dim) if k not in axes]
        if free:
            x, log_scale = self._law.scores(values)
            means, spread, factor = self._regression(axes, x, log_scale)
            noise, noise_scale = self._law.given(len(axes)).draw(key, len(free), values.shape[1])
            drawn = means + spread * jnp.exp(noise_scale) * times(factor, noise)
            values = Prob.concatenate([values, self._law.tails(drawn, log_scale).interior()])
        return values[np.argsort([*axes, *free])]

    def is_approximate(self, given: tuple[bool, ...]) -> bool:
        return given.count(False) > 2

    def block_log_partial(self, u: Prob, given: tuple[bool, ...]) -> Array:
        return self.block_estimate(u, given).log

    def block_estimate(self, u: Prob, given: tuple[bool, ...]) -> Estimate:
        known, free = np.flatnonzero(given), np.flatnonzero(np.logical_not(given))
        if all(given):
            return Estimate.exact(self.block_logpdf(u))
        if not any(given):
            return log_orthant_mass(self._law, self._matrix, u)
        x, log_scale = self._law.scores(u)
        means, spread, factor = self._regression(known.tolist(), x[known], log_scale)
        scales = jnp.sqrt((factor * factor).sum(1, keepdims=True) + float_info().eps ** 2)
        rest, limits = self._law.given(len(known)), (x[free] - means) / (scales * spread)
        if len(free) == 1:
            mass = Estimate.exact(rest.log_tails(limits[0]).lower)
        else:
            matrix = as_matrix(jnp.matmul(factor / scales, (factor / scales).T, precision="highest"))
            mass = log_orthant_mass(rest, matrix, rest.tails(limits).interior())
        if len(known) == 1:
            return mass
        return Estimate(mass.log + self.take_axes(tuple(known)).block_logpdf(u[known]), mass.error)

    def block_interval(self, lower: Prob, upper: Prob, wide: tuple[bool, ...]) -> Estimate:
        if self.dim == 2 or not any(wide):
            return super().block_interval(lower, upper, wide)
        return log_interval(self._law, self._matrix, lower, upper, Wide.of(wide))

    def is_interval_approximate(self, wide: tuple[bool, ...]) -> bool:
        return Wide.of(wide).most > 2

    def samples_intervals(self, wide: tuple[bool, ...]) -> bool:
        return Wide.of(wide).most > 2

    def kendall_matrix(self) -> Array:
        return 2 / math.pi * jnp.arcsin(self._off_diagonal)

    @property
    def _off_diagonal(self) -> Array:
        """The matrix with 0 on its diagonal, where the measures have an infinite slope."""
        matrix = self._matrix
        return jnp.where(np.eye(self.dim, dtype=bool), 0.0, clip(matrix, -1.0, 1.0))


@register
class Gaussian(Elliptical):
    """The copula of a multivariate normal law: C(u) = Φ_corr(Φ⁻¹(u₁), …, Φ⁻¹(u_d)).

    `corr` is a correlation matrix, or one number in [−1, 1] for two dimensions. With a singular
    matrix the copula can be sampled and has a cdf, but no density.

    >>> Gaussian(0.7).cdf([0.5, 0.5])  # 0.3734
    """

    def __init__(self, corr: Float[Any, "dim dim"] | float) -> None:
        super().__init__(corr)

    @property
    def _law(self) -> Law:
        return NormalLaw()

    def spearman_matrix(self) -> Array:
        return 6 / math.pi * jnp.arcsin(self._off_diagonal / 2)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        return jnp.where(self._off_diagonal == (1 if first_upper == second_upper else -1), 1.0, 0.0)


@register
class StudentT(Elliptical):
    """The copula of a multivariate t law: C(u) = t_{df,corr}(t_df⁻¹(u₁), …, t_df⁻¹(u_d)).

    `df` is any real number above 0, and `corr` is as for `Gaussian`.
    Both tail coefficients are 2 t_{df+1}(−√((df + 1)(1 − ρ) / (1 + ρ))).

    >>> StudentT(0.7, df=4.5).tail_dependence()
    """

    df: Array = parameter(constraint=POSITIVE)

    def __init__(self, corr: Float[Any, "dim dim"] | float, df: Float[Any, ""]) -> None:
        super().__init__(corr)
        self.df = as_floats(df, "df")

    @property
    def _law(self) -> Law:
        return StudentLaw(self.df)

    def spearman_matrix(self) -> Array:
        """6/π E[asin(ρ / √((1 + G₀/G₁)(1 + G₀/G₂)))] over three Gamma(df / 2) variables."""
        a = self.df / 2
        # The nodes are log(G₀/G₁) ± log(G₀/G₂), dense near 0, where the integrand bends most.
        width, extent = minimum(1.0, 2 / jnp.sqrt(a)), 60 / a + 20 / jnp.sqrt(a)
        t = jnp.linspace(-1.0, 1.0, 129) * jax.lax.stop_gradient(jnp.arcsinh(extent / width))
        line = jax.lax.stop_gradient(width) * jnp.sinh(t)
        first, second = line[:, None], line[None, :]
        log_total = jnp.logaddexp(0.0, jnp.logaddexp(-first, -second))
        log_weights = jnp.log(jnp.cosh(t)[:, None] * jnp.cosh(t)) - a * (first + second + 3 * log_total)
        weights = jax.nn.softmax(log_weights.ravel())
        shrink = jnp.exp(-(jax.nn.softplus(first) + jax.nn.softplus(second)) / 2).ravel()

        def average(rho: Array) -> Array:
            return (weights * jnp.arcsin(rho[:, None] * shrink)).sum(1)

        pairs = np.tril_indices(self.dim, -1)
        values = 6 / math.pi * map_blocks(average, self._off_diagonal[pairs], len(weights))
        return jnp.eye(self.dim).at[pairs].set(values).at[pairs[::-1]].set(values)

    def tail_matrix(self, first_upper: bool, second_upper: bool) -> Array:
        rho = self._off_diagonal * (1 if first_upper == second_upper else -1)
        depth = safe_root(-jnp.log1p((jnp.where(rho > -1, rho, 0.0) - 1) / 2))
        return jnp.where(rho > -1, 2 * student.depth_tails(self.df + 1, depth).q, 0.0)

    def tail_function(self, x: Array, y: Array, upper: tuple[bool, bool]) -> Array:
        """Nikoloulopoulos, Joe and Li (2009)."""
        signed = self._off_diagonal[0, 1] * (1 if upper[0] == upper[1] else -1)
        rho, sides = jnp.where(jnp.abs(signed) < 1, signed, 0.0), jnp.stack(jnp.broadcast_arrays(x, y))
        ratios = jnp.exp(minimum(jnp.log(sides / sides[::-1]) / self.df, 40.0))
        shares = student.student_tails(self.df + 1, jnp.sqrt((self.df + 1) / (1 - rho**2)) * (rho - ratios)).p
        return jnp.where(jnp.abs(signed) < 1, (sides * shares).sum(0), (signed > 0) * minimum(x, y))
