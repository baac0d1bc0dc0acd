"""Hand a design to the estimators: one sample, or with learners one for each split."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from attest._design.design import Design, Source, models_used, with_values
from attest._design.overlap import hidden_by_learners
from attest._estimators.domain import Domain
from attest._estimators.effect import Effect
from attest._estimators.methods import Method
from attest._estimators.nuisances import Nuisance
from attest._estimators.sample import Sample
from attest._learners.learners import out_of_fold
from attest._solve.failures import Separated
from attest._solve.tape import Array


def samples(design: Design, needed: Sequence[Nuisance]) -> list[Sample]:
    """Return the samples, with those of the needed values that are learned."""
    learned = [x for x in needed if design.source(x) is Source.LEARNED]
    if not learned:
        return [design.sample]
    if found := hidden_by_learners(design, learned):
        columns = dict.fromkeys(name for error in found for name in error.columns)
        positions = np.unique(np.concatenate([error.positions for error in found]))
        raise Separated(found[0].model, positions, list(columns))
    by_split = zip(*(out_of_fold(design, nuisance) for nuisance in learned), strict=True)
    sample = replace(design.sample, learned_score=Nuisance.PROPENSITY in learned)
    return [
        with_values(sample, design.supplied | dict(zip(learned, values, strict=True)))
        for values in by_split
    ]


def domains(
    design: Design, needed: Sequence[Nuisance], starts: Mapping[Nuisance, Array]
) -> list[Domain]:
    """Place each sample among the rows that the weights refer to."""
    if not (observed := design.observed):
        return [Domain(sample, starts=starts) for sample in samples(design, needed)]
    rows = observed.whole.places(design)
    multipliers = observed.multipliers[rows]
    return [
        Domain(x, rows, starts, observed.missingness, multipliers) for x in samples(design, needed)
    ]


def effects(
    design: Design, methods: Sequence[Method], starts: Mapping[Nuisance, Array]
) -> list[list[Effect]]:
    """Return each method's statistic in each split. Those of one split share their domain."""
    splits = domains(design, models_used(*methods), starts)
    return [[Effect(domain, method) for method in methods] for domain in splits]
