"""The warm time of `aggregate_risk` with each margin, as a multiple of the time with lognormal ones.

Run it as `python -m benchmarks.margin_speed`, with `JAX_ENABLE_X64=1` for float64.
"""

from functools import partial

import jax
import numpy as np

import pujax as pj
from benchmarks.timing import machine, markdown_table, measure_together
from pujax.margins import GEV, Burr, LogNormal, Lomax, Spliced, ZeroInflated
from pujax.margins.empirical import Ogive

SCENARIOS = 500_000


def main() -> None:
    body = LogNormal(0.0, 1.0)
    margins = {
        "LogNormal": body,
        "Lomax": Lomax(4.0),
        "Burr": Burr(2.0, 2.0),
        "GEV": GEV(0.2),
        "ZeroInflated lognormal": ZeroInflated(0.3, body),
        "Spliced lognormal": Spliced(body, 3.0, 0.2, 2.0),
        "Spliced ogive": Spliced(Ogive(np.linspace(0, 2, 101) ** 2), 3.0, 0.2, 2.0),
    }
    ratios = []
    for copula in (
        pj.PUCopula(pj.Gamma(10.0), pj.Patchwork(pj.datasets.natural_perils())),
        pj.Independence(19),
    ):
        runs = [
            partial(pj.aggregate_risk, pj.Joint(copula, margin), jax.random.key(0), SCENARIOS)
            for margin in margins.values()
        ]
        times = [timing.warm for timing in measure_together(runs, repeats=9)]
        ratios.append([f"{time / times[0]:.2f}" for time in times])
    print(machine())
    print(markdown_table(["Margin", "Gamma(10), rook", "Independence"], zip(margins, *ratios, strict=True)))


if __name__ == "__main__":
    main()
