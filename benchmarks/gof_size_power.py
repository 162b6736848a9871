"""How often `goodness_of_fit` rejects at 5 %, for true and false families, with and without ties.

Run it as `python -m benchmarks.gof_size_power`. Ties come from rounding the first column to ten values.
"""

import argparse
import warnings

import jax
import numpy as np

import fitting
import pujax as pj
from fitting.core.records import Records
from pujax.host.progress import progress_bar

# Kendall's τ is 0.5 for each.
COPULAS = {"Clayton": pj.Clayton(2.0), "Gumbel": pj.Gumbel(2.0), "Frank": pj.Frank(5.7363)}
CASES = [("Clayton", "Clayton"), ("Clayton", "Gumbel"), ("Clayton", "Frank")]


def rejected(tested: pj.Copula, samples: np.ndarray, resamples: int) -> float:
    """The percentage of samples with a p-value of at most 0.05."""
    p_values = []
    with progress_bar(len(samples), "Testing", "sample") as bar:
        for index, x in enumerate(samples):
            test = fitting.goodness_of_fit(tested, x, key=jax.random.key(index + 1), n_resamples=resamples)
            p_values.append(test.p_value)
            bar.update()
    return 100 * float(np.mean(np.array(p_values) <= 0.05))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200, help="for size; power takes half as many")
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--resamples", type=int, default=39)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fitting.FitWarning)
    rows = []
    for tested, truth in CASES:
        draws = np.asarray(COPULAS[truth].sample(jax.random.key(0), options.samples * options.rows))
        plain = draws.reshape(-1, options.rows, 2)[: options.samples // (1 if tested == truth else 2)]
        tied = np.stack([np.floor(10 * plain[..., 0]), plain[..., 1]], axis=-1)
        shares = [rejected(COPULAS[tested], samples, options.resamples) for samples in (plain, tied)]
        rows.append(
            {"tested": tested, "true": truth, "samples": len(plain), "no ties": shares[0], "ties": shares[1]}
        )
    print(Records(rows))


if __name__ == "__main__":
    main()
