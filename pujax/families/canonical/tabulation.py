"""The cdf of each output of a map of uniforms, found once on the host and stored as a table.

The body comes from Sobol points. Each tail is then followed by subset simulation (Au and Beck 2001),
which finds it wherever in the cube it lies, and keeps a relative accuracy that plain draws cannot.
"""

from collections.abc import Callable

import numpy as np

HostMap = Callable[[np.ndarray], np.ndarray]

DEEPEST_LEVEL = 1e-10
_LOGIT_STEP = 0.02
_SEEDS = 2**10
_MOVES = 5
_SPLIT = 4


def _power_of_two(budget: float, least: int, most: int) -> int:
    return 2 ** int(np.clip(np.log2(budget), least, most))


def reference_inputs(n_inputs: int, n: int) -> np.ndarray:
    """Fixed scrambled Sobol points of shape (n_inputs, n)."""
    from scipy.stats import qmc

    return qmc.Sobol(n_inputs, rng=0).random(n).T + 2.0**-31


def _follow_tail(score: HostMap, seeds: np.ndarray, threshold: float, level: float, size: int) -> np.ndarray:
    """Rows of thresholds t and of P(score < t), from inputs `seeds` that lie below the first one."""
    from scipy.special import ndtr, ndtri

    rng, step = np.random.default_rng(0), 0.5
    found: list[list[np.ndarray]] = []
    normals, scores = ndtri(seeds), score(seeds)
    while level > DEEPEST_LEVEL and len(scores):
        copies = np.resize(np.arange(len(scores)), size)
        normals, scores = normals[:, copies], scores[copies]
        # The first seeds are the fewest, so their copies need longer to part.
        for _ in range(_MOVES if found else 3 * _MOVES):
            # This move keeps the normal law in any dimension; the threshold alone rejects it.
            proposed = np.sqrt(1 - step**2) * normals + step * rng.standard_normal(normals.shape)
            proposed_scores = score(ndtr(proposed))
            accepted = proposed_scores < threshold
            normals, scores = (
                np.where(accepted, proposed, normals),
                np.where(accepted, proposed_scores, scores),
            )
            step = min(step * np.exp(3 * (accepted.mean() - 0.35)), 1.0)
        ordered = np.sort(scores)
        ranks = np.unique((size * np.exp(-np.arange(_LOGIT_STEP, np.log(_SPLIT), _LOGIT_STEP))).astype(int))
        found.append([ordered[ranks], level * (ranks + 0.5) / size])
        threshold = ordered[size // _SPLIT]
        kept = scores < threshold
        normals, scores, level = normals[:, kept], scores[kept], level * kept.mean()
    return np.concatenate(found, axis=1) if found else np.empty((2, 0))


def tabulate(outputs: HostMap, n_inputs: int, axes: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of `axes`, rising values of that output and the logit of its cdf at them."""
    from scipy.special import expit, logit

    n = _power_of_two(2**23 / max(n_inputs, len(axes)), 16, 20)
    size = _power_of_two(2**17 / (n_inputs * len(axes)), 11, 14)
    inputs = reference_inputs(n_inputs, n)
    tables = []
    for axis, values in zip(axes, outputs(inputs)[axes], strict=True):
        order = np.argsort(values)
        ordered, edge = values[order], -logit(_SEEDS / n)
        if (flat := ordered[n // 1000 :] == ordered[: -(n // 1000)]).any():
            raise ValueError(
                f"Canonical: output {axis} of transform takes the value {ordered[flat.argmax()]:g} with "
                "positive probability, so no cdf makes it uniform. Every output must be continuous."
            )
        ranks = np.unique((n * expit(np.arange(-edge, edge, _LOGIT_STEP))).astype(int))
        knots, logits = [(ordered[ranks - 1] + ordered[ranks]) / 2], [logit(ranks / n)]
        for sign, extreme in ((1, order), (-1, order[::-1])):

            def score(points: np.ndarray, sign: int = sign, axis: int = axis) -> np.ndarray:
                return sign * outputs(points)[axis]

            start = sign * values[extreme[_SEEDS]]
            thresholds, levels = _follow_tail(score, inputs[:, extreme[:_SEEDS]], start, _SEEDS / n, size)
            knots.append(sign * thresholds)
            logits.append(sign * logit(levels))
        # Rounding ties the deepest values of a bounded output; a tie takes its mean level.
        distinct, group = np.unique(np.concatenate(knots), return_inverse=True)
        means = logit(np.bincount(group, expit(np.concatenate(logits))) / np.bincount(group))
        finite = np.isfinite(distinct)
        tables.append((distinct[finite], np.maximum.accumulate(means)[finite]))
    return tables
