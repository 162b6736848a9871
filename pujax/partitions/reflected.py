"""A partition mirrored, for lower tails."""

from jax import Array

from pujax.numerics.probability import LogTails, Prob
from pujax.partitions.base import Partition, Quadrants, Split


class Reflected(Partition):
    """φ(s, 1 − u): what `partition` does at the upper end of an axis, this does at the lower end.

    The whole axis is mirrored, the driver's picture included. So with a data driver, negate the
    reflected columns to keep the model on the data: `PUCopula(Reflected(Gamma(5.0)), Patchwork(-x))`.

    >>> PUCopula(Reflected(NegativeBinomial(3.0)), Comonotone(2))
    """

    partition: Partition

    def __init__(self, partition: Partition) -> None:
        if not isinstance(partition, Partition):
            raise ValueError(
                f"Reflected takes a partition, such as pujax.Gamma(5.0), but got {partition!r}. "
                "Use pujax.Rotated to mirror a copula."
            )
        self.partition = partition

    @property
    def _discrete(self) -> bool:
        return self.partition._discrete

    @property
    def _n_cells(self) -> int | None:
        return self.partition._n_cells

    @property
    def _reflected(self) -> bool:
        return not self.partition._reflected

    @property
    def _sharpness(self) -> Array:
        return self.partition._sharpness

    @property
    def _tail_shape(self) -> Array | None:
        return self.partition._tail_shape

    def _edge(self, x: Array) -> Prob:
        return self.partition._edge(x)

    def _position(self, w: Prob) -> Array:
        return self.partition._position(w)

    @property
    def _splits(self) -> bool:
        return self.partition._splits

    def _split_density(self, s: Array, u: Prob) -> Split:
        return self.partition._split_density(s, u.flip())

    def _log_density(self, s: Array, u: Prob) -> Array:
        return self.partition._log_density(s, u.flip())

    def _log_cdf(self, s: Array, u: Prob) -> LogTails:
        return self.partition._log_cdf(s, u.flip()).flip()

    def _log_posterior(self, x: Array, u: Prob) -> LogTails:
        return self.partition._log_posterior(x, u.flip())

    def _quadrants(self, x: Array, u: Prob) -> Quadrants:
        plain = self.partition._quadrants(x, u.flip())
        return Quadrants(plain.below_above, plain.above_above, plain.below_below, plain.above_below)

    def _mean(self, s: Array) -> Array:
        return 1 - self.partition._mean(s)

    def _mean_below(self, x: Array) -> Array:
        return self._edge(x).p - self.partition._mean_below(x)

    def _settles(self, top: bool) -> bool:
        return self.partition._settles(top)

    def _quantile(self, s: Array, y: Prob) -> Prob:
        return self.partition._quantile(s, y.flip()).flip()

    def _drawn_quantile(self, s: Array, y: Prob) -> Prob:
        return self.partition._drawn_quantile(s, y.flip()).flip()

    def _draw(self, key: Array, s: Array) -> Prob:
        return self.partition._draw(key, s).flip()

    def _peak(self, u: Prob) -> Prob:
        return self.partition._peak(u.flip())

    @property
    def _kinked(self) -> bool:
        return self.partition._kinked

    def _diagonal_logpdf(self, u: Prob) -> Array | None:
        return self.partition._diagonal_logpdf(u.flip())
