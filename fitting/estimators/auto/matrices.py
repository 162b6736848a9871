"""Bernstein and composite Bernstein matrices in the plane. Stopping EM early is their smoothing."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from fitting.core.solution import small_jit
from fitting.estimators.auto.candidate import Candidate, Fitted, in_chunks
from fitting.estimators.auto.families import correlation
from fitting.estimators.matrix.basis import log_products
from pujax import Binomial, Gaussian, Independence, MixingMatrix, PUCopula
from pujax.numerics.probability import LogTails, Prob

_EM_STEPS = (8, 48)


class _WholeCells(Binomial):
    """At whole cells the components' cdfs are binomial tails, which compile far faster than the Beta's."""

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        counts = jnp.arange(self.m + 1.0).reshape(-1, *[1] * u.p.ndim)
        masses = jnp.exp(Binomial(self.m + 1).log_component(counts, u)) / (self.m + 1)
        return LogTails(*(jnp.log((masses * side).sum(0)) for side in (counts > s, counts <= s)))


@partial(small_jit, static_argnums=0)
def _cell_densities(m: int, base: Gaussian | None, u: Array) -> Array:
    """Each cell's density (m², n)."""
    family = PUCopula(_WholeCells(m), Independence(2), base)
    return jnp.exp(log_products(family, (m, m), Prob.of(u.T))).reshape(m * m, -1)


def _with_uniform_margins(p: np.ndarray, sweeps: int) -> np.ndarray:
    m = p.shape[-1]
    for _ in range(sweeps):
        p = p / (m * p.sum(-1, keepdims=True))
        p = p / (m * p.sum(-2, keepdims=True))
        if np.abs(m * p.sum(-1) - 1).max() < 1e-14:
            break
    return p


def _fit(m: int, rho: float, steps: int, u: np.ndarray, masks: np.ndarray) -> list[Fitted]:
    base = Gaussian(rho) if rho else None
    cells = partial(_cell_densities, m, base)

    def fitted(p: np.ndarray) -> Fitted:
        def logpdf(u: np.ndarray) -> np.ndarray:
            return np.log(in_chunks(lambda rows: p.ravel() @ np.asarray(cells(rows)), u) + 1e-300)

        def build() -> PUCopula:
            return PUCopula(Binomial(m), MixingMatrix(_with_uniform_margins(p, 100_000)), base)

        return Fitted(logpdf, build, (m - 1) ** 2 + bool(rho))

    densities, p = in_chunks(cells, u) + 1e-300, np.full((len(masks), m * m), 1 / m**2)
    for _ in range(steps):
        # One extra row, spread over all cells, keeps each of them positive.
        counts = p * ((masks / (p @ densities)) @ densities.T) + 1 / m**2
        p = _with_uniform_margins(counts.reshape(-1, m, m), 6).reshape(p.shape)
    return [fitted(one) for one in _with_uniform_margins(p.reshape(-1, m, m), 5000)]


def candidates(u: np.ndarray) -> Iterator[Candidate]:
    if u.shape[1] > 2:
        return
    # The matrix supplies the rest of the dependence.
    rho = 0.8 * float(correlation(special.ndtri(u), np.ones(len(u)))[0, 1])
    for name, m, coupling in [("Bernstein", 12, 0.0), *(("composite Bernstein", m, rho) for m in (4, 12))]:
        for steps in _EM_STEPS if len(u) >= 8 * m else ():
            yield Candidate(f"{name}, m = {m}, {steps} EM steps", partial(_fit, m, coupling, steps))
