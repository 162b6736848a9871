"""Models as a user writes them, with nothing but the public protocols."""

import math

import jax
import jax.numpy as jnp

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
