"""Divide the rows into folds, evenly within strata, and with clusters kept whole."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, cycle, islice

import numpy as np

from attest._solve.tape import Array

#: After so many draws in a row that bring no new division of the clusters, none is left.
PATIENCE = 200
#: With so few clusters, two seeds may well draw the same division. So a seed picks from a list.
FEW_CLUSTERS, LISTED = 15, 100
#: With more, each division is the most even of so many.
TRIES = 10


def split_seed(seed: int, split: int) -> int:
    return int(np.random.SeedSequence([seed, split]).generate_state(1)[0] >> 1)


def assign_folds(strata: Array, groups: Array | None, folds: int, seed: int, split: int) -> Array:
    """Give each row a fold. Clusters are divided anew in each split, while new ways remain."""
    from sklearn.model_selection import StratifiedKFold

    if groups is not None:
        counts = np.zeros((groups.max() + 1, strata.max() + 1))
        np.add.at(counts, (groups, strata), 1)
        return np.asarray(next(islice(cycle(_in_turn(counts, folds, seed)), split, None))[groups])
    splitter = StratifiedKFold(folds, shuffle=True, random_state=split_seed(seed, split))
    assigned = np.empty(len(strata), dtype=int)
    for j, (_, rows) in enumerate(splitter.split(strata, strata)):
        assigned[rows] = j
    return assigned


def _in_turn(counts: Array, folds: int, seed: int) -> Iterator[Array]:
    """Yield a seed's divisions of the clusters, given how many rows each has in each stratum."""
    rng = np.random.default_rng(seed)
    if len(counts) > FEW_CLUSTERS:
        return _divisions(counts, folds, rng, TRIES)
    rest = _divisions(counts, folds, np.random.default_rng(seed // LISTED), 1)
    listed = list(islice(rest, LISTED))
    first = listed.pop(seed % len(listed))
    return chain([first], rng.permutation(listed), rest)


def _divisions(counts: Array, folds: int, rng: np.random.Generator, tries: int) -> Iterator[Array]:
    """Yield different divisions: first those that balance the strata, and then any others.

    A stratum that lies in several clusters is not left in one fold, unless no other way is found.
    """
    holds = counts > 0
    by_rarity = counts[:, np.argsort(holds.sum(axis=0), kind="stable")]
    likeness = by_rarity / counts.sum(axis=1, keepdims=True)
    shared = holds[:, holds.sum(axis=0) > 1]
    seen: set[bytes] = set()
    for keys in (likeness, likeness[:, :0]):
        in_vain = 0
        while (in_vain := in_vain + 1) <= PATIENCE:
            dealt = [_deal(keys, folds, rng) for _ in range(tries)]
            division = min(dealt, key=lambda x: _unevenness(x, counts))
            if division.tobytes() not in seen and all(np.ptp(division[x]) for x in shared.T):
                seen.add(division.tobytes())
                in_vain = 0
                yield division
    if not seen:
        yield _deal(likeness, folds, rng)


def _deal(keys: Array, folds: int, rng: np.random.Generator) -> Array:
    """Sort the clusters by their keys, and deal each run of `folds` of them out at random."""
    order = np.lexsort((rng.random(len(keys)), *-keys.T[::-1]))
    hands = rng.permuted(np.tile(np.arange(folds), (len(keys) // folds + 1, 1)), axis=1)
    dealt = hands.ravel()[order.argsort()]
    firsts = np.unique(dealt, return_index=True)[1]  # equal divisions get equal numbers
    return np.asarray(firsts.argsort().argsort()[dealt])


def _unevenness(division: Array, counts: Array) -> float:
    """Return how much the folds differ in their shares of each stratum."""
    return float(sum(np.bincount(division, x).var() / x.sum() ** 2 for x in counts.T))
