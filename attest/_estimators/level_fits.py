"""The first stages for three or more levels of treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from attest._estimators.estimands import Estimand, Words
from attest._estimators.outcomes import Prediction, fit_outcome
from attest._estimators.sample import Sample, Support
from attest._estimators.target import TargetRows
from attest._notes import Note
from attest._solve.columns import Columns
from attest._solve.failures import CertainTreatment, Separated
from attest._solve.glm import fit_glm
from attest._solve.multinomial import Chances, fit_multinomial
from attest._solve.statistic import Memo
from attest._solve.tape import Array, Rows, Value, Var, plain
from attest._solve.trace import requires
from attest.exceptions import DataError, OverlapError


def one_level(estimand: Estimand, label: str, reference: str) -> Estimand:
    """Describe one level as arm 0, whose mean is carried to the population as arm 1."""
    at = f" at {reference!r}" * (not estimand.everyone)
    row, rows = (f"row at {label!r}", f"row{at}"), (f"rows at {label!r}", f"rows{at}")
    words = Words((repr(label), "population"), row, rows, (rows[0], "population"), side="level")
    return Estimand(estimand.name, "", (1,), "the population", carries=True, words=words)


@dataclass(frozen=True, eq=False)
class LevelSample:
    """A sample in which each level's rows are a slice."""

    whole: Sample
    #: The propensity regressors, with every category written out.
    f: Columns
    codes: Array
    rows: Sequence[slice]
    labels: Sequence[str]
    #: The level that the others are set against. For the ATT it is the treated one.
    reference: int
    #: Learned scores and predictions, with a row for each level.
    scores: Array | None = None
    predictions: Array | None = None
    #: Each level's outcome regressors, if they differ; and the rows that a level needs.
    g: Sequence[Columns] = ()
    fewest: int = 2

    @property
    def target(self) -> slice:
        everyone = self.whole.estimand.everyone
        return slice(0, len(self.codes)) if everyone else self.rows[self.reference]


class LevelFits(Memo):
    """The score, and each `Level`, at one set of row weights."""

    def __init__(self, sample: LevelSample, times: Value) -> None:
        super().__init__()
        self.sample, self.estimand, self.w = sample, sample.whole.estimand, sample.whole.w * times
        self.y: Value = Var(sample.whole.y) if isinstance(times, Var) else sample.whole.y
        self.counted = plain(times) != 0
        for label, rows in zip(sample.labels, sample.rows, strict=True):
            requires(times, rows, sample.fewest)
            if self.counted[rows].sum() < sample.fewest:
                raise DataError(f"The level {label!r} has too few rows.")

    def level(self, k: int) -> Level:
        return self.once(k, lambda: Level(self, k))

    @cached_property
    def chances(self) -> Chances:
        """Each level's chance, whether or not the estimand can do with it."""
        sample = self.sample
        if sample.scores is not None:
            return Chances.of(sample.scores)
        return fit_multinomial(sample.f, sample.codes, len(sample.labels), self.w)

    def _relative(self, k: int) -> Value:
        possible = self.chances.possible
        return (
            self.chances.relative[k] if possible is None else self.chances.relative[k] * possible[k]
        )

    @cached_property
    def _total(self) -> Value:
        return reduce(add, map(self._relative, range(len(self.sample.labels))))

    def p(self, k: int) -> Value:
        return self._relative(k) / self._total

    def inverse(self, k: int) -> Value:
        """Return 1 / p of a level. Where p is 0, it is finite and has no meaning."""
        return self._total / self.chances.relative[k]

    @cached_property
    def h(self) -> Value:
        """How much a row counts in the population, given its regressors."""
        self._require_overlap()
        if not self.estimand.everyone:
            return self.p(self.sample.reference)
        if not self.estimand.tilted:
            return np.ones(len(self.counted))
        possible = self.chances.possible
        everywhere = 1 if possible is None else 1.0 * possible.all(axis=0)
        return everywhere / reduce(add, map(self.inverse, range(len(self.sample.labels))))

    def _require_overlap(self) -> None:
        sample, chances = self.sample, self.chances
        if chances.possible is None:
            return
        needed = sample.codes == np.arange(len(sample.labels))[:, None]
        needed[:, sample.target] |= not self.estimand.tilted
        for k, lost in enumerate(needed & self.counted & ~chances.possible):
            if len(rows := np.flatnonzero(lost)):
                error = Separated("propensity model", rows, chances.columns)
                raise (error if sample.scores is None else CertainTreatment(rows)).at_level(k)
        shared = chances.possible.all(axis=0) & self.counted
        if not all(shared[rows].any() for rows in sample.rows):
            raise OverlapError("No rows could have had every level, so there is no overlap.")

    @cached_property
    def propensity_weights(self) -> Value:
        """v = h / p, with each row's p of its own level."""
        codes, levels = self.sample.codes, range(len(self.sample.labels))
        return self.h * reduce(add, (self.inverse(k) * (codes == k) for k in levels))

    @cached_property
    def target(self) -> TargetRows:
        """The rows of the population, with the weights w G."""
        if not self.estimand.tilted:
            return TargetRows(self.sample.target, self.w)
        v = self.propensity_weights  # as for two levels, v^2 stands for a learned h
        return TargetRows(
            self.sample.target, self.w * (self.h if self.sample.scores is None else v * v)
        )


class Level(Support, Memo):
    """One level's rows as arm 0, and the population's as arm 1."""

    def __init__(self, fits: LevelFits, k: int) -> None:
        sample, labels = fits.sample, fits.sample.labels
        Memo.__init__(self)
        Support.__init__(
            self, fits.w, 0, one_level(fits.estimand, labels[k], labels[sample.reference])
        )
        self.fits, self.k, self.y, self.target = fits, k, fits.y, fits.target
        self.rows, self.arms = sample.rows[k], (sample.rows[k], sample.target)
        self.notes: list[Note] = []

    @property
    def is_target(self) -> bool:
        return self.rows == self.target.rows

    @property
    def v(self) -> Value:
        """The propensity weights of its rows."""
        return self.fits.propensity_weights[self.rows]

    def with_weight(self, weight: Value) -> Rows:
        """Return the positions of those of its rows that have any of some weight."""
        counted = plain(weight)[self.rows] != 0
        return self.rows if counted.all() else self.rows.start + np.flatnonzero(counted)

    def that_count(self, positions: Array) -> Array:
        return positions[plain(self.target.all_weights)[positions] != 0]

    def prediction(self, weighted: bool = False) -> Prediction:
        """Return m for every row, fitted under the weights w, or w v."""
        return self.once(weighted, lambda: self._predict(weighted))

    def _predict(self, weighted: bool) -> Prediction:
        sample = self.fits.sample
        if sample.predictions is not None:
            return Prediction(self.words.arms[0], sample.predictions[self.k])
        own, others = (int(self.fits.counted[rows].sum()) for rows in self.arms)
        g = sample.g[self.k] if sample.g else sample.whole.g[0]
        whole = replace(sample.whole, sizes=(own, others), estimand=self.estimand, g=(g, g))
        weight = self.w * self.fits.propensity_weights if weighted else self.w
        model = fit_outcome(whole, self, self.y, 0, weight, fit_glm)
        prediction = model.predict(0)
        self.notes += model.notes
        return prediction
