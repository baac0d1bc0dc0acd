"""A regression in the target: of the outcome, or of the effect, which is the difference of two."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from attest._analyses.effect_model.modifiers import Projected, project_on, read_modifiers
from attest._analyses.effect_model.results import EffectModel, on_coefficients
from attest._design.design import Design
from attest._design.terms import Terms
from attest._inference.covariance import Covariance
from attest._inference.stacked import Stacked
from attest._inference.transformed import ChainRule, Linear, Transformed
from attest._notes import Note, announce
from attest._report import facts
from attest._results.description import About, Description
from attest._results.sampling import Sampling
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError


class _ByArm(ChainRule):
    """A coefficient has no more degrees of freedom than its two parts have between them."""

    def __init__(self, base: Stacked, slopes: Array) -> None:
        super().__init__(base.analytic, slopes)
        self._parts = [part.analytic for part in base.parts]

    def df(self, contrast: Array) -> float:
        variances = np.array([part.of(contrast) for part in self._parts])
        each = np.array([part.df(contrast) for part in self._parts])
        welch = variances.sum() ** 2 / np.sum(variances**2 / each) if variances.any() else np.inf
        return min(super().df(contrast), float(welch))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Difference(Transformed):
    base: Stacked

    @cached_property
    def analytic(self) -> Covariance:
        return _ByArm(self.base, self.slopes)


@saved("target regression")
class TargetRegression(EffectModel):
    """`terms` are on all the rows of `result`. Each of its fits has a projection on them."""

    def __init__(self, result: Any, terms: Terms, projections: Sequence[Projected]) -> None:
        parts = [x.estimate() for x in projections]
        estimate: Any = parts[0]
        if len(parts) == 2:
            difference = Linear(np.hstack([parts[0].each, -parts[0].each]))
            estimate = _Difference.of(result._carried.stacked(parts), difference)
        self._start(estimate, terms, result._model, result.cov_type, result._estimate.values[0])
        self._result, self._projections = result, projections
        self._what = "effect" if len(parts) == 2 else "outcome"

    def _sampling(self) -> Sampling:
        return self._result._sampling()

    def _columns(self) -> list[Hashable]:
        return self._result._columns() + self._terms.columns

    def _about(self) -> About:
        about = self._result._about()
        sizes = {name: x for name, x in about.sizes.items() if not name.startswith("Effective")}
        return about._replace(sizes=sizes, reading=())

    def _on_intervals(self, estimate: Any) -> list[Note]:
        parts: Any = estimate.base.parts if isinstance(estimate, _Difference) else [estimate]
        pairs = zip(self._projections, parts, strict=True)
        notes = (note for x, own in pairs for note in on_coefficients(x.fit, own, self._index))
        return list(dict.fromkeys(notes))

    def _describe(self) -> Description:
        own = self._result._describe()
        meaning = (
            f"These are the coefficients of the least-squares fit of the {self._what} on these "
            "terms, in the target. They need the source to be like the target, given the "
            "regressors."
        )
        said = [note for x in self._projections for note in x.notes]
        return replace(
            own,
            subject="the regression in the target",
            facts=[("Terms", facts.shortened(self._terms.text)), *own.facts],
            variance=facts.covariance_fact(self._result._variance),
            remarks=[*said, *own.remarks[:-1], Note("reading", meaning)],
        )


def regress(result: Any, formula: Any, caller: Mapping[str, Any]) -> TargetRegression:
    whole = result._design
    if not whole.n_treated:
        raise DataError("A regression in the target needs its rows, and you gave its means.")
    terms = read_modifiers(whole, result._method, formula, caller)
    projections = [project_on(fit, _of_part(terms, fit.design)) for fit in result._fits]
    announce(dict.fromkeys(note for x in projections for note in x.notes))
    return TargetRegression(result, terms, projections)


def _of_part(terms: Terms, part: Design) -> Terms:
    """Keep the coding of all the rows, so that both arms have the same columns."""
    if part is terms.design:
        return terms
    matrix = terms.on_kept.take(terms.design.places(part))
    return replace(terms, design=part, kept=np.ones(part.nobs, dtype=bool), on_kept=matrix)
