"""A posterior density in coordinates that a sampler may roam freely, with weak default priors."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.likelihood import Likelihood, loss
from fitting.core.parameters import Chart, follow
from fitting.core.staged import Staged
from pujax.core.domains import Interval, Logits
from pujax.core.model import Path
from pujax.numerics.linalg import log_volume

_SPREAD, _LOGIT_SPREAD = 2.5, 2.0


def _contrasts(shape: tuple[int, ...]) -> np.ndarray:
    """Orthonormal columns that span the centred logits. No other change of logits moves the matrix."""
    bases = [np.linalg.qr(np.eye(size) + np.eye(size)[0] * (1 - np.eye(size)))[0] for size in shape]
    varying = (np.indices(shape) > 0).sum(0).ravel()
    return functools.reduce(np.kron, bases)[:, varying >= 2]


def _log_volume(chart: Chart, free: Array) -> Array:
    """The logarithm of the volume on the parameter's own scale, per volume of its coordinates."""
    if isinstance(chart.domain, Interval):
        return jnp.log(jnp.abs(jax.jvp(chart.to_value, (free,), (jnp.ones_like(free),))[1])).sum()
    return log_volume(jax.jacfwd(chart.to_value)(free).reshape(-1, len(free)))


def _default(chart: Chart, free: Array) -> Array:
    """Uniform on a bounded range; otherwise normal in the coordinates."""
    domain = chart.domain
    if isinstance(domain, Interval) and math.isinf(domain.high - domain.low):
        return -((free / (_LOGIT_SPREAD if isinstance(domain, Logits) else _SPREAD)) ** 2).sum() / 2
    return _log_volume(chart, free)


class Target(eqx.Module):
    """Its coordinates are those of `fit`, but that a matrix has one for each degree of freedom."""

    likelihood: Likelihood
    log_prior: Staged | None

    def _bases(self) -> dict[Path, np.ndarray]:
        parameters = self.likelihood.parameters
        return {path: _contrasts(follow(parameters.template, path).shape) for path in parameters.matrices}

    def position(self, free: Array) -> Array:
        bases, spans = self._bases(), self.likelihood.parameters.spans()
        return jnp.concatenate(
            [free[at] @ bases[path] if path in bases else free[at] for path, at in spans.items()]
        )

    def free(self, position: Array) -> Array:
        bases, parts = self._bases(), []
        for path, span in self.likelihood.parameters.spans().items():
            own, position = jnp.split(
                position, [bases[path].shape[1] if path in bases else span.stop - span.start]
            )
            parts.append(jnp.matmul(bases[path], own, precision="highest") if path in bases else own)
        return jnp.concatenate(parts)

    def potential(self, position: Array) -> Array:
        """The negative logarithm of the posterior density, up to a constant."""
        parameters, free = self.likelihood.parameters, self.free(position)
        term, spans = _default if self.log_prior is None else _log_volume, parameters.spans()
        prior = sum(term(chart, free[spans[path]]) for path, chart in parameters.charts().items())
        if self.log_prior is not None:
            prior += self.log_prior(parameters.model(free))
        return self.likelihood.rows.total_weight * loss(free, self.likelihood) - prior
