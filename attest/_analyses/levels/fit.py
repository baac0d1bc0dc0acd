"""One method's finished fit to several levels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting.fit import Fit, Stages, extra_terms
from attest._analyses.fitting.model import Model
from attest._analyses.levels import drawing
from attest._analyses.levels.beside import Beside
from attest._design.design import Design, Source
from attest._design.levels import SeveralLevels
from attest._design.overlap import hidden_by_learners
from attest._diagnostics.balance_table import Balance
from attest._diagnostics.balance_to_target import BalanceOfSeveral
from attest._diagnostics.cautions import one_unit
from attest._diagnostics.imbalance import Imbalance, worst_imbalance
from attest._estimators.level_fits import LevelFits, LevelSample
from attest._estimators.levels import OF_LEVELS, LevelMeans
from attest._estimators.nuisances import Nuisance
from attest._formula.conditioning import condition
from attest._inference.estimate import Fitted
from attest._inference.two_means import OfMeans
from attest._learners.learners import out_of_fold
from attest._notes import Note, Topic
from attest._solve.failures import Separated
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError


def samples(model: Model, needed: Sequence[Nuisance]) -> list[LevelSample]:
    """Return the sample; or with learners, one for each split."""
    design = model._design
    learned = [x for x in needed if design.source(x) is Source.LEARNED]
    return model._memo.once(tuple(learned), lambda: _samples(design, learned))


def _samples(design: Design, learned: list[Nuisance]) -> list[LevelSample]:
    levels, matrix = design.levels, design.matrices[Nuisance.PROPENSITY]
    assert levels is not None
    f = condition(matrix.dense(), "").columns if matrix.dummies else design.sample.f
    rows = list(levels.rows.values())
    sample = LevelSample(design.sample, f, levels.codes, rows, levels.labels, levels.reference)
    if not learned:
        return [sample]
    for k, error in _hidden(design, learned) if design.estimand.needing_overlap else ():
        raise error.at_level(k)
    values = {x: out_of_fold(design, x) for x in learned}
    if design.estimand.tilted and Nuisance.PROPENSITY in learned:
        values[Nuisance.PROPENSITY] = values[Nuisance.PROPENSITY].copy()
        for k, error in _hidden(design, [Nuisance.PROPENSITY]):
            values[Nuisance.PROPENSITY][:, error.positions, k] = 0
    names = ["scores" if x is Nuisance.PROPENSITY else "predictions" for x in learned]
    return [
        replace(sample, **{name: x.T for name, x in zip(names, split, strict=True)})
        for split in zip(*values.values(), strict=True)
    ]


def _hidden(design: Design, learned: list[Nuisance]) -> Iterator[tuple[int, Separated]]:
    """Yield each level with the rows that it plainly has none like. Learners would hide them."""
    for k, beside in enumerate(Beside.each(design)):
        for error in hidden_by_learners(beside.design, learned):
            yield k, Separated(error.model, beside.rows[error.positions], error.columns)


def propensity_weights(model: Model) -> Array | None:
    """Return w times the propensity weights, or None if the model gives none."""
    try:
        with RowWeights(np.ones(model._design.nobs)) as w:
            method = OF_LEVELS[model._design.estimand]["ipw_ratio"]
            return LevelMeans(samples(model, [])[0], method).weights(w)
    except AttestError:
        return None


@dataclass(frozen=True, eq=False)
class LevelFit(Fit):
    """Its values are the levels' means."""

    @property
    def levels(self) -> SeveralLevels:
        assert self.design.levels is not None
        return self.design.levels

    def statistics(self) -> list[LevelMeans]:  # type: ignore[override]
        return [LevelMeans(x, self.method) for x in samples(self.model, self.stages.needed)]

    @property
    def estimate(self) -> OfMeans:
        return self._of_arms(OfMeans, self.levels.rows.values())

    def why_no_error(self, estimate: Fitted) -> list[Note]:
        if not (estimate.draws and estimate.no_error):
            return super().why_no_error(estimate)
        pairs = zip(self.levels.labels, estimate.draws.factor.arms, strict=True)
        label, unit = next(k for k, x in pairs if x.lone), estimate.draws.replicates.scheme.unit
        return [replace(one_unit(f"rows at {label!r}", unit), topic=Topic.INTERVALS)]

    @property
    def arms(self) -> dict[str, slice]:
        return self.levels.rows

    @cached_property
    def _scores(self) -> Array:
        """With a column for each level, and averaged over any splits."""
        levels, splits = range(len(self.levels.labels)), samples(self.model, [Nuisance.PROPENSITY])
        with RowWeights(np.ones(self.design.nobs)) as w:
            each = [list(map(LevelFits(x, w.value).p, levels)) for x in splits]
        return np.asarray(np.mean(each, axis=0).T)

    @property
    def propensity(self) -> pd.DataFrame:
        scores, index = self.design.in_frame_order(self._scores), self.design.frame.index.copy()
        return pd.DataFrame(scores, index, list(self.levels.labels))

    @cached_property
    def population(self) -> Array | None:
        """For the ATO, each row's weight w h in the population, on the scale of w."""
        if not self.design.estimand.tilted:
            return None
        with np.errstate(divide="ignore"):
            weights = self.design.w / (1 / self._scores).sum(axis=1)
        return np.asarray(weights * self.design.w.sum() / weights.sum())

    @cached_property
    def imbalance(self) -> Imbalance | None:
        """The worst of any level's."""
        if self.weights is None:
            return None
        each = {
            x.label: worst_imbalance(x.design, x.weights(self.weights))
            for x in Beside.each(self.design, self.population)
        }
        found = {label: own for label, own in each.items() if own}
        if not found:
            return None
        label = max(found, key=lambda x: (bool(found[x].undefined), round(found[x].size, 9)))
        worst = found[label]
        return replace(worst, where=worst.where and f"{worst.where} at {label!r}")

    def balance(self, extra: Any, caller: Mapping[str, Any], *notes: Note) -> Balance:
        matrices, each = extra_terms(self.design, extra, caller), dict[str, Balance]()
        for beside in Beside.each(self.design, self.population):
            own = [matrix.take(beside.rows) for matrix in matrices]
            each[beside.label] = self._measured(
                beside.design, beside.weights(self.balance_weights), own, *notes
            )
        return BalanceOfSeveral(each)

    def plot_overlap(self, ax: Any, arms: Sequence[str] = ()) -> Any:
        codes = self.design.in_frame_order(self.levels.codes)
        return drawing.overlap(self.propensity, codes, self.design.treatment_name, ax)


def _read(stages: Stages, method: str, **fields: Any) -> LevelFit:
    return LevelFit(stages, OF_LEVELS[stages.model._design.estimand][method], **fields)


saved("level fit", _read, omit=["memo"], method=lambda fit: fit.method.name)(LevelFit)
