"""Models as a user writes them, with nothing but the public protocols."""

import math

import jax
import jax.numpy as jnp
from jax.scipy import stats

import pujax as pj


@pj.register
class FGM(pj.Copula):
    theta: jax.Array = pj.parameter(low=-1.0, high=1.0)
    dim = 2

    def point_cdf(self, u):
        return u[0] * u[1] * (1 + self.theta * (1 - u[0]) * (1 - u[1]))


class OwnClayton(pj.Copula):
    """The textbook formula, which overflows near 0."""

    theta: jax.Array = pj.parameter(low=0.0, exclude="low")
    dim: int = 2

    def point_cdf(self, u):
        return ((u**-self.theta).sum() - self.dim + 1) ** (-1 / self.theta)


class OwnGumbel(pj.Copula):
    theta: jax.Array = pj.parameter(low=1.0)
    dim = 2

    def point_cdf(self, u):
        return jnp.exp(-(((-jnp.log(u)) ** self.theta).sum() ** (1 / self.theta)))


@pj.register
class LogLogistic(pj.margins.Margin):
    power: jax.Array = pj.parameter(low=0.0, exclude="low")
    median: jax.Array = pj.parameter(low=0.0, exclude="low")
    support = (0.0, math.inf)

    def point_cdf(self, x):
        return 1 / (1 + (x / self.median) ** -self.power)


@pj.register
class Hats(pj.FinitePartition):
    cells = 3

    def log_phi(self, i, u):
        return jnp.log(jnp.maximum(1 - jnp.abs(2 * u - i), 0))


class Geometric(pj.DiscretePartition):
    def log_phi(self, i, u):
        return i * jnp.log(u) + jnp.log1p(-u)

    def latent_cdf(self, i):
        return (i + 1) / (i + 2)


class Exponential(pj.ContinuousPartition):
    support = (0.0, math.inf)

    def log_phi(self, s, u):
        return jnp.log(-jnp.log(u)) + s * jnp.log(u)

    def latent_cdf(self, s):
        return s / (1 + s)


class OwnNegativeBinomial(pj.DiscretePartition):
    beta: jax.Array = pj.parameter(low=0.0, exclude="low")

    def log_phi(self, i, u):
        return stats.nbinom.logpmf(i, self.beta, 1 - u)

    def latent_cdf(self, i):
        return (i + 1) / (i + 1 + self.beta)


class OwnPoisson(pj.DiscretePartition):
    gamma: jax.Array = pj.parameter(low=0.0, exclude="low")

    def log_phi(self, i, u):
        return stats.poisson.logpmf(i, -self.gamma * jnp.log1p(-u))

    def latent_cdf(self, i):
        return 1 - (self.gamma / (1 + self.gamma)) ** (i + 1)


class OwnGamma(pj.ContinuousPartition):
    a: jax.Array = pj.parameter(low=0.0, exclude="low")
    support = (0.0, math.inf)

    def log_phi(self, s, u):
        return stats.gamma.logpdf(s, self.a, scale=-1 / jnp.log(u))

    def latent_cdf(self, s):
        return (s / (1 + s)) ** self.a


class OwnPower(pj.ContinuousPartition):
    """It has a kink at s = u, which nobody tells the library."""

    beta: jax.Array = pj.parameter(low=2.0, exclude="low")
    support = (0.0, 1.0)

    def log_phi(self, s, u):
        return jnp.log(self.beta) + (self.beta - 1) * jnp.log(jnp.minimum(s / u, (1 - s) / (1 - u)))

    def latent_cdf(self, s):
        return (self.beta * s - s**self.beta + (1 - s) ** self.beta - 1) / (self.beta - 2)


class Tilted(pj.FinitePartition):
    """Two cells whose masses move with the parameter."""

    power: jax.Array = pj.parameter(low=0.0, exclude="low")
    cells = 2

    def log_phi(self, i, u):
        return jnp.log(jnp.where(i == 1, u**self.power, 1 - u**self.power))
