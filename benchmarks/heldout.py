"""Five-fold held-out log-likelihood per row of `fit_auto`, beside pyvinecopulib's two kinds of vine.

Run it as `python -m benchmarks.heldout [TABLE[:COLUMN,COLUMN] ...]`. By default it uses the daily
S&P 500 and NASDAQ series of the `arch` package.
"""

import argparse

import jax
import numpy as np
import pyvinecopulib as pv

import fitting
import pujax as pj
from fitting.core.records import Records

FOLDS = 5
PEERS = {"parametric": pv.families.parametric, "kernel": [pv.families.tll]}


def market_data() -> dict[str, np.ndarray]:
    from arch.data import nasdaq, sp500

    index, other = sp500.load(), nasdaq.load()
    series = [index["Adj Close"], other["Adj Close"], index["Volume"], index["High"] / index["Low"]]
    changes = np.diff(np.log(np.stack(series, axis=1)), axis=0)
    return {
        "S&P 500, NASDAQ": changes[:1500, :2],
        "S&P 500, its volume": changes[-1000:, [0, 2]],
        "both, volume and range": changes[-1000:],
    }


def read(argument: str) -> np.ndarray:
    path, _, columns = argument.partition(":")
    return fitting.read_table(path, columns=columns.split(",") if columns else None).values


def held_out(x: np.ndarray) -> dict[str, float]:
    """Ties are broken at random first, so that no method gains from repeated values."""
    u = np.asarray(pj.pseudo_observations(x, ties="random", key=jax.random.key(0)))
    means = dict.fromkeys(["pujax", *PEERS], 0.0)
    for fold, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(len(u)), FOLDS)):
        seen, unseen = np.asfortranarray(np.delete(u, rows, axis=0)), np.asfortranarray(u[rows])
        ours = fitting.fit_auto(seen, key=jax.random.key(fold)).copula
        means["pujax"] += float(ours.logpdf(unseen).sum()) / len(u)
        for name, families in PEERS.items():
            controls = pv.FitControlsVinecop(family_set=families, selection_criterion="aic")
            means[name] += pv.Vinecop.from_data(seen, controls=controls).loglik(unseen) / len(u)
    return means | {"lead": means["pujax"] - max(means[name] for name in PEERS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE[:COLUMN,COLUMN]")
    tables = {name: read(name) for name in parser.parse_args().tables} or market_data()
    jax.config.update("jax_enable_x64", True)
    print(Records({"data": name, "shape": x.shape, **held_out(x)} for name, x in tables.items()))


if __name__ == "__main__":
    main()
