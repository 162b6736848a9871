"""Peak memory of `fit_conditional` on a million rows, with a line and then with a network.

Run `python -m benchmarks.conditional_memory [ROWS]`. It fails if the process ever holds more than 1.5 GB.
"""

import sys
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import fitting
import pujax as pj
from benchmarks.timing import machine, markdown_table, peak_memory


def main(n: int) -> int:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fitting.FitWarning)
    key, (x, z, noise) = jax.random.key(0), np.random.default_rng(0).normal(size=(3, n))
    rho = np.tanh(0.3 + 0.3 * x)
    u, rows = special.ndtr(np.column_stack([z, rho * z + np.sqrt(1 - rho**2) * noise])), []
    jobs = {
        "Gaussian, linear": (lambda b, x: pj.Gaussian(jnp.tanh(b[0] + b[1] * x)), np.zeros(2), {}),
        "4 × 4 matrix, network, in batches": (
            lambda net, x: pj.MatrixCopula(pj.Binomial(4), net(x[None]).reshape(4, 4)),
            eqx.nn.MLP(1, 16, 16, 1, jnp.tanh, key=key),
            {"batch_size": 512, "key": key},
        ),
    }
    for name, (build, params, options) in jobs.items():
        start = time.perf_counter()
        result = fitting.fit_conditional(build, params, u, x, **options)
        seconds = f"{time.perf_counter() - start:.0f}"
        rows.append(
            (name, result.status.name, f"{result.loglik / n:.4f}", seconds, f"{peak_memory() / 1e9:.2f}")
        )
    print(machine(), end="\n\n")
    print(markdown_table(("Model", "End", "Log-likelihood per row", "Seconds", "Peak GB"), rows))
    return int(peak_memory() > 1.5e9)


if __name__ == "__main__":
    sys.exit(main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000))
