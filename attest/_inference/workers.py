"""Run numbered tasks on joblib's workers, with seeds that do not depend on the workers."""

from __future__ import annotations

import numbers
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from attest.exceptions import DataError

T = TypeVar("T")

#: A run shows its progress once it has taken this many seconds.
PROGRESS_DELAY = 1.5


def entropy(seed: Any) -> int:
    """Reduce a seed, a generator or None to one integer."""
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and int(seed) >= 0:
        return int(seed)
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31))
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**53))
    raise DataError(f"seed must be a non-negative integer, a Generator or None, not {seed!r}.")


def generator(seed: int, task: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(task,)))


@contextmanager
def progress(total: int, what: str) -> Iterator[Any]:
    """Give a progress bar that appears on long runs, in a terminal or a notebook."""
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    disable = False if in_notebook else None  # None: on a terminal only
    with (
        _with_streams(),
        tqdm(total=total, desc=what, delay=PROGRESS_DELAY, leave=False, disable=disable) as bar,
    ):
        yield bar


@contextmanager
def _with_streams() -> Iterator[None]:
    """Stand in for a missing console, as under pythonw. tqdm and joblib both need one."""
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is None or getattr(stream, "closed", False):
                stack.enter_context(redirect(stack.enter_context(open(os.devnull, "w"))))
        yield


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _run_together(task: Callable[[range], list[T]], batches: Sequence[range]) -> list[T]:
    # One BLAS thread: workers do not fight for cores, and rounding is the same everywhere.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return [result for batch in batches for result in task(batch)]


def _one_by_one(task: Callable[[int], T], batch: range) -> list[T]:
    return [task(number) for number in batch]


def run(task: Callable[[int], T], n_tasks: int, n_jobs: int | None, what: str) -> list[T]:
    """Return [task(0), task(1), ...]."""
    batches = [range(number, number + 1) for number in range(n_tasks)]
    return run_batches(partial(_one_by_one, task), batches, n_jobs, what)


def run_batches(
    task: Callable[[range], list[T]], batches: Sequence[range], n_jobs: int | None, what: str
) -> list[T]:
    """Return the results for all the numbers in some batches, given a task that does a batch."""
    from joblib import Parallel, delayed, effective_n_jobs

    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    size = -(-len(batches) // max(50, 4 * effective_n_jobs(n_jobs)))
    shares = [batches[start : start + size] for start in range(0, len(batches), size)]
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # some backends hand back all results at once
        parallel = Parallel(n_jobs)
    results: list[T] = []
    # The outer limit restores the caller's threads even if workers share this process.
    with _thread_pools().limit(limits=1, user_api="blas"), progress(batches[-1].stop, what) as bar:
        for done in parallel(delayed(_run_together)(task, share) for share in shares):
            results += done
            bar.update(len(done))
    return results
