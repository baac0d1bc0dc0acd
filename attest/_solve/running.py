"""Running sums and products for the tape. Each works along the last axis, and so on a batch too."""

from __future__ import annotations

from functools import partial

import numpy as np

from attest._solve.tape import Array, Value, plain, record


def _tail_sums(x: Array) -> Array:
    sums = np.zeros((*x.shape[:-1], x.shape[-1] + 1))
    sums[..., :-1] = np.cumsum(x[..., ::-1], axis=-1)[..., ::-1]
    return sums


def tail_sums(x: Value) -> Value:
    """Return the sum from each position to the end, and then a last sum of nothing."""
    return record(_tail_sums(plain(x)), (x, lambda d: np.cumsum(d[:-1])), again=(_tail_sums, x))


def gather(x: Value, positions: Array) -> Value:
    """Return x at some positions, which may be repeated."""
    size, take = len(plain(x)), partial(np.take, indices=positions, axis=-1)
    return record(take(plain(x)), (x, lambda d: np.bincount(positions, d, size)), again=(take, x))


def running_product(x: Value) -> Value:
    """A factor of 0 must be one that cannot change, for it gets no derivative."""
    factors, product = plain(x), partial(np.cumprod, axis=-1)
    value, divisor = product(factors), np.where(factors != 0, factors, 1)
    return record(value, (x, lambda d: _tail_sums(d * value)[:-1] / divisor), again=(product, x))
