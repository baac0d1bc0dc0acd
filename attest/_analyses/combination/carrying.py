"""The building block: one source's mean, carried to a target by some methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from attest._analyses.combination.known import fit_to_means
from attest._analyses.fitting.analysis import Analysis
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.model import Model
from attest._design.design import Design, Source
from attest._design.overlap import number
from attest._diagnostics.balance import covariates
from attest._estimators.methods import RAW, Method
from attest._estimators.nuisances import OUTCOMES
from attest._inference.variance import Variance
from attest._messages import count
from attest._notes import Note, Topic
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError

#: So much of the target may lie beyond the source's range; or, if that is more, the share of so
#: many source rows. Chance seldom passes the latter, even where the target is twice as dense.
BEYOND, BY_CHANCE = 0.05, 12


@saved("carrying", lambda design: Carrying._of(design))
class Carrying(Model):
    """A design whose arm 0 is the source, and whose arm 1 is the target."""

    def attempt(
        self, methods: Sequence[Method], variance: Variance, use_t: bool
    ) -> list[Fit | AttestError]:
        refused = {x.name: error for x in methods if (error := _saturated(self._design, x))}
        allowed = [method for method in methods if method.name not in refused]
        by_means = self._design.spec.target_means is not None
        fits = iter(
            (fit_to_means if by_means else Carrying._to_rows)(self, allowed, variance, use_t)
        )
        return [refused.get(method.name) or next(fits) for method in methods]

    def _to_rows(
        self, methods: Sequence[Method], variance: Variance, use_t: bool
    ) -> list[Fit | AttestError]:
        analysis = Analysis(self, variance, use_t).fit(methods)
        notes = _beyond_the_source(analysis.model._design)
        return [
            replace(x, notes=(*x.notes, *notes)) if isinstance(x, Fit) and x.method != RAW else x
            for x in map(analysis.outcome, (method.name for method in methods))
        ]


def _saturated(design: Design, method: Method) -> DataError | None:
    """A model with a column for each row has no residuals, so the source would seem exact."""
    modelled = method.predicts(0) and design.source(OUTCOMES[0]) is Source.MODEL
    if not (modelled and design.n_control <= len(design.sample.g[0])):
        return None
    return DataError(
        f"The model of {design.outcome_name} has {len(design.sample.g[0])} columns and only "
        f"{count(design.n_control, design.words.row[0])}, which leaves no error to measure. Use "
        "fewer regressors."
    )


def _beyond_the_source(design: Design) -> list[Note]:
    """Warn of the column in which most of the target lies beyond all the source's rows.

    A trial's rules for who may join do that. A smooth score cannot show it, so no fit fails.
    """
    source, target = design.arms
    w, shares, columns = design.w[target], {}, {}
    for name, (x, levels) in covariates(design.matrices.values()).items():
        if not levels:
            beyond = (x[target] < x[source].min()) | (x[target] > x[source].max())
            shares[name], columns[name] = np.sum(w[beyond]) / w.sum(), x
    most = max(BEYOND, BY_CHANCE / design.n_control)
    if not (large := [name for name, share in shares.items() if share > most]):
        return []
    name = max(large, key=lambda x: (x in design.frame.columns, shares[x]))
    x, (rows, others) = columns[name], design.words.rows
    text = (
        f"{name} ranges from {number(x[source].min(), x)} to {number(x[source].max(), x)} among "
        f"the {rows}, and {shares[name]:.0%} of the {others} lie beyond that. For those the "
        "estimate extrapolates. Consider leaving them out with subset=."
    )
    return [Note("beyond_the_source", text, Topic.OVERLAP)]
