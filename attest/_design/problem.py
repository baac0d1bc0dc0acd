"""A design with its learners: which methods it allows, and the samples that they get."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from attest._core.failures import Separated
from attest._core.fits import Fits
from attest._core.outcomes import unsupported
from attest._core.registry import LEARNER_METHODS, METHODS, RAW, Method
from attest._core.sample import Sample
from attest._core.scores import fit_propensity
from attest._core.tape import Array
from attest._design.design import Design
from attest._design.learners import CrossFit
from attest._design.overlap import explain, single_causes
from attest._design.restriction import restrict
from attest._messages import listing
from attest.exceptions import AttestError, DataError

_ROLE = {"propensity": "f", "m0": "g0", "m1": "g1"}


@dataclass(frozen=True)
class Problem:
    design: Design
    cross_fit: CrossFit | None = None

    def source(self, target: str) -> str:
        """Say whether "propensity", "m0" or "m1" is "supplied", "learned" or a "model"."""
        if target in self.design.vectors:
            return "supplied"
        return "learned" if self.cross_fit and self.cross_fit.learns(target) else "model"

    @property
    def default_method(self) -> str:
        return "lik" if all(self.source(target) == "model" for target in _ROLE) else "lik2"

    def refusal(self, method: Method) -> DataError | None:
        """Return the reason why a method cannot serve this model, if there is one."""
        if self.cross_fit and method is not RAW and not method.has("learners"):
            return DataError(
                f"The method {method.name!r} cannot be used with learners: it needs more than "
                "their fitted values, or its standard error would not be valid. "
                f"Use one of {listing(LEARNER_METHODS)}."
            )
        if method.uses("full") and self.source("propensity") == "supplied":
            return DataError(
                f"The method {method.name!r} refits the propensity model, so it cannot use "
                "supplied scores. Use lik2, reg2, lik2_onestep or aipw."
            )
        if method.uses("weighted m0") and self.source("m0") == "supplied":
            return DataError(
                f"The method {method.name!r} refits the outcome models, so it cannot use "
                "supplied predictions. Use lik2, aipw or aipw_ratio."
            )
        return None

    def targets(self, method: Method) -> list[str]:
        """List which of the score and the two predictions a method needs."""
        needs = method.uses("propensity"), method.predicts(0), method.predicts(1)
        return [target for target, needed in zip(_ROLE, needs, strict=True) if needed]

    def roles(self, method: Method) -> list[str]:
        """List the sets of regressors that a method uses."""
        roles = [_ROLE[x] for x in self.targets(method) if self.source(x) != "supplied"]
        return roles + ["f"] * method.uses("balance") + ["c0", "c1"] * method.uses("calibration")

    def samples(self, methods: Sequence[Method]) -> list[Sample]:
        """Return the sample, or with learners one for each split."""
        design, cross_fit = self.design, self.cross_fit
        needed = {target for method in methods for target in self.targets(method)}
        learned = [x for x in _ROLE if x in needed and self.source(x) == "learned"]
        if cross_fit is None or not learned:
            return [design.sample]
        roles = [_ROLE[target] for target in learned if target != "m1"]
        if (lost := self._plainly_separated(roles)).any():
            raise explain(Separated("learner", np.flatnonzero(lost), []), design, roles)
        values = {target: cross_fit.values(design, target) for target in learned}

        def split(number: int) -> Sample:
            fixed = {**design.vectors, **{key: x[number] for key, x in values.items()}}
            predictions = fixed.get("m0"), fixed.get("m1")
            return replace(design.sample, score=fixed.get("propensity"), predictions=predictions)

        return [split(number) for number in range(cross_fit.repeats)]

    def _plainly_separated(self, roles: list[str]) -> Array:
        """Mark treated rows that a level, cell or column sets apart: learners smooth over them."""
        lost = np.zeros(self.design.nobs, dtype=bool)
        matrices = {self.design.matrices[role] for role in roles}
        for _, rows in single_causes(matrices, self.design.n_control):
            lost |= rows
        for role in roles:  # with more columns than controls, this would mark every row
            if len(self.design.regressors[role].columns) < self.design.n_control:
                lost[self._unsupported(role)] = True
        return lost

    def _unsupported(self, role: str) -> Array:
        z, n0 = self.design.regressors[role].columns, self.design.n_control
        return unsupported(z, z.take(slice(0, n0)), slice(n0, self.design.nobs))[0]

    def scores(self) -> Array:
        """Return the propensity scores: 1 for separated treated rows, 0 for such controls."""
        design = self.design
        if self.source("propensity") == "supplied":
            return design.vectors["propensity"]
        if self.cross_fit and self.source("propensity") == "learned":
            return self.cross_fit.values(design, "propensity").mean(axis=0)
        with np.errstate(all="ignore"):
            sample, rows = design.sample, Fits(design.sample)
            fitted = fit_propensity(rows, sample.f, sample.link)
            p = sample.link.mean(sample.f.times(fitted.coef))
        return p if fitted.separated is None else np.where(fitted.separated, rows.t, p)

    def scores_for_trimming(self) -> Array:
        """Return scores that are also 1 wherever else a fit would find no overlap."""
        design, scores = self.design, self.scores().copy()
        if self.cross_fit:
            learned = [_ROLE[x] for x in ("propensity", "m0") if self.source(x) == "learned"]
            scores[self._plainly_separated(learned)] = 1
            if self.source("propensity") == "learned":
                scores[(self.cross_fit.values(design, "propensity") == 1).any(axis=0)] = 1
        if self.source("m0") == "model":
            scores[self._unsupported("g0")] = 1
        if "c0" in design.spec.formulas:
            scores[self._unsupported("c0")] = 1
        if not self.cross_fit and scores.max() < 1:
            try:
                with np.errstate(all="ignore"):
                    METHODS[self.default_method].function(Fits(design.sample))
            except Separated as error:  # by the augmented score
                scores[error.positions] = 1
            except AttestError:
                pass  # not a matter of overlap; `fit` will report it
        return scores

    def restrict(self, keep: Array, note: str, retrain: bool) -> Problem:
        """Keep some rows, given as a mask in the frame's order."""
        cross_fit = self.cross_fit
        if cross_fit:
            stay = keep[self.design.order]
            fitted = {} if retrain else {key: x[:, stay] for key, x in cross_fit.fitted.items()}
            cross_fit = replace(cross_fit, fitted=fitted)
        return Problem(restrict(self.design, keep, note), cross_fit)
