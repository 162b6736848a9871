"""A partition mirrored, for lower tails."""

from jax import Array

from pujax.core.partition import Partition, Quadrants, Split
from pujax.core.registry import register
from pujax.numerics.probability import LogTails, Prob


@register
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
    def discrete(self) -> bool:
        return self.partition.discrete

    @property
    def cells(self) -> int | None:
        return self.partition.cells

    @property
    def reflected(self) -> bool:
        return not self.partition.reflected

    @property
    def sharpness(self) -> Array:
        return self.partition.sharpness

    @property
    def tail_shape(self) -> Array | None:
        return self.partition.tail_shape

    def edge(self, x: Array) -> Prob:
        return self.partition.edge(x)

    def position(self, w: Prob) -> Array:
        return self.partition.position(w)

    @property
    def splits(self) -> bool:
        return self.partition.splits

    def split_component(self, s: Array, u: Prob) -> Split:
        return self.partition.split_component(s, u.flip())

    def log_component(self, s: Array, u: Prob) -> Array:
        return self.partition.log_component(s, u.flip())

    def component_tails(self, s: Array, u: Prob) -> LogTails:
        return self.partition.component_tails(s, u.flip()).flip()

    def posterior_tails(self, x: Array, u: Prob) -> LogTails:
        return self.partition.posterior_tails(x, u.flip())

    def quadrants(self, x: Array, u: Prob) -> Quadrants:
        plain = self.partition.quadrants(x, u.flip())
        return Quadrants(plain.below_above, plain.above_above, plain.below_below, plain.above_below)

    def component_mean(self, s: Array) -> Array:
        return 1 - self.partition.component_mean(s)

    def mean_below(self, x: Array) -> Array:
        return self.edge(x).p - self.partition.mean_below(x)

    def settles(self, top: bool) -> bool:
        return self.partition.settles(top)

    def component_quantile(self, s: Array, y: Prob) -> Prob:
        return self.partition.component_quantile(s, y.flip()).flip()

    def drawn_quantile(self, s: Array, y: Prob) -> Prob:
        return self.partition.drawn_quantile(s, y.flip()).flip()

    def draw(self, key: Array, s: Array) -> Prob:
        return self.partition.draw(key, s).flip()

    def peak(self, u: Prob) -> Prob:
        return self.partition.peak(u.flip())

    @property
    def kinked(self) -> bool:
        return self.partition.kinked

    def diagonal_logpdf(self, u: Prob) -> Array | None:
        return self.partition.diagonal_logpdf(u.flip())
