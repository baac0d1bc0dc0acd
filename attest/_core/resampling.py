"""The bootstrap: draw a multiplier for each row's weight, and refit every stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from attest._core.covariance import by_unit
from attest._core.estimate import Estimate, estimates, refit
from attest._core.failures import cause
from attest._core.registry import Method
from attest._core.sample import Sample
from attest._core.tape import Array
from attest._core.workers import generator, run
from attest.exceptions import AttestError, DataError

SCHEMES = ("pairs", "stratified", "bayesian")


@dataclass(frozen=True)
class Scheme:
    """A way to resample units, which are rows or clusters."""

    name: str
    seed: int
    n_units: int
    #: The units of each arm, if they are drawn separately.
    strata: tuple[Array, ...] = ()

    @classmethod
    def of(cls, name: str, seed: int, units: Array, n_control: int) -> Scheme:
        n_units = int(units.max()) + 1
        if name != "stratified":
            return cls(name, seed, n_units)
        strata = np.unique(units[:n_control]), np.unique(units[n_control:])
        if both := sum(map(len, strata)) - n_units:
            raise DataError(
                f"The bootstrap cannot be stratified by arm, because {both:,} of the {n_units:,} "
                "clusters span both arms. Use scheme='pairs' or scheme='bayesian'."
            )
        return cls(name, seed, n_units, strata)

    def draw(self, replicate: int) -> Array:
        """Return how many times each unit counts in a replicate."""
        rng = generator(self.seed, replicate)
        if self.name == "bayesian":
            return rng.standard_exponential(self.n_units)
        if self.strata:
            drawn = np.concatenate([rng.choice(units, len(units)) for units in self.strata])
        else:
            drawn = rng.integers(self.n_units, size=self.n_units)
        return np.bincount(drawn, minlength=self.n_units)


@dataclass(frozen=True)
class Analysis:
    """Methods to refit on a sample. Several splits of a cross-fit take turns."""

    splits: Sequence[Sample]
    methods: Sequence[Method]
    starts: dict[str, Array]
    #: The unit that each row belongs to.
    units: Array

    def refit(self, replicate: int, times: Array, errors: bool) -> list[Array | AttestError]:
        """Return each method's (ATT, EY1, EY0).

        With `errors`, return instead the column (EY1, EY0) beside its own covariance.
        """
        per_row = times[self.units]
        sample = self.splits[replicate % len(self.splits)]
        if not errors:
            return refit(sample, per_row, self.methods, self.starts)
        # A unit drawn m times is m units, each with 1 / m of its influence.
        units, root = self.units[per_row > 0], np.sqrt(per_row[per_row > 0])[:, None]

        def with_covariance(fit: Estimate) -> Array:
            d = by_unit(fit.influence / root, units)
            return np.column_stack([fit.params[1:], d.T @ d])

        fits = estimates(sample.reweighted(per_row), self.methods, self.starts)
        return [x if isinstance(x, AttestError) else with_covariance(x) for x in fits]


def _replicate(
    analyses: Sequence[Analysis], scheme: Scheme, errors: bool, replicate: int
) -> list[Array | str]:
    times = scheme.draw(replicate)
    results = (x for analysis in analyses for x in analysis.refit(replicate, times, errors))
    return [cause(x) if isinstance(x, AttestError) else x for x in results]


def resample(
    analyses: Sequence[Analysis],
    scheme: Scheme,
    reps: int,
    n_jobs: int | None,
    errors: bool = False,
) -> tuple[Array, Array]:
    """Run all analyses on the same resamples.

    Return the values, by replicate and method, with NaN for a failure; and the
    causes, with "" for a success.
    """
    rows = run(partial(_replicate, analyses, scheme, errors), reps, n_jobs, "bootstrap")
    failed = np.full((2, 3) if errors else 3, np.nan)
    values = np.array([[failed if isinstance(x, str) else x for x in row] for row in rows])
    return values, np.array([[x if isinstance(x, str) else "" for x in row] for row in rows])
