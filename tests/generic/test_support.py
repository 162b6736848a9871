"""The table in docs/measures.md says what each model supports. Tracing shows it without compiling."""

from pathlib import Path

import jax
import numpy as np
import pytest

import pujax as pj
from tests.catalogue import CATALOGUE, CORR, TIED

EXAMPLES = {name: entry.build for name, entry in CATALOGUE.items()} | {
    "singular-gaussian": lambda: pj.Gaussian([[1, 0, 0], [0, 1, 1], [0, 1, 1]]),
    "gaussian-mixture-3": lambda: pj.GaussianMixture([0.5, 0.5], np.eye(3)[:2], [CORR, np.eye(3)]),
    "upper-patchwork": lambda: pj.Patchwork(TIED, pj.Comonotone(3)),
    "gamma-upper-3": lambda: pj.PUCopula(pj.Gamma(4.0), pj.Patchwork(TIED, pj.Comonotone(3))),
    "singular-base-3": lambda: pj.CompositeBernstein(pj.Patchwork(TIED), pj.Comonotone(3), 3),
}
PAGE = (Path(__file__).parents[2] / "docs" / "measures.md").read_text(encoding="utf-8")
SECTION = PAGE.split("## What each model supports")[1].split("\n## ")[0]
ROWS = [line.strip("| ").split(" | ") for line in SECTION.splitlines() if line.startswith("| `")]
QUICK = {"independence", "comonotone", "empirical", "upper-patchwork", "matrix"}


def check(operation, cell):
    # Some refusals depend on the parameters' values, so they are made outside a trace.
    if cell.startswith("no"):
        with pytest.raises(pj.UnsupportedError):
            operation()
    else:
        assert cell.startswith("yes")
        assert all(leaf.dtype == float for leaf in jax.tree.leaves(jax.eval_shape(operation)))


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=row[0][1:-1], marks=() if row[0][1:-1] in QUICK else pytest.mark.slow)
        for row in ROWS
    ],
)
def test_a_row_of_the_table(row):
    copula, key = EXAMPLES[row[0][1:-1]](), jax.random.key(0)
    u = np.full(copula.dim, 0.4)
    check(lambda: copula.logpdf(u), row[2])
    check(lambda: copula.rosenblatt(u), row[2])
    check(copula.tail_dependence, row[3])
    check(lambda: copula.inverse_rosenblatt(u), row[4])
    check(lambda: copula.sample_conditional(key, 2, {0: 0.4}), row[5])
    if copula.dim > 2:
        check(lambda: copula.sample_conditional(key, 2, {0: 0.4, 1: 0.4}), row[6])
    check(copula.spearman_rho, "yes")
    check(copula.kendall_tau, "yes")
