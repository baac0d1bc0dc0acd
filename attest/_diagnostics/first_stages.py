"""A model's first stages at its sampling weights, kept for inspection."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from attest._design.design import Design, Source
from attest._diagnostics.explanations import explained
from attest._estimators.glms import GlmSolver
from attest._estimators.nuisances import OUTCOMES, Nuisance, Nuisances
from attest._estimators.sample import Sample
from attest._estimators.scores import propensity_stage
from attest._estimators.weighting import Weighting
from attest._learners.learners import out_of_fold
from attest._solve.glm import GlmFit, fit_glm
from attest._solve.links import LOGIT
from attest._solve.tape import Array
from attest.exceptions import AttestError


class FirstStages:
    """The coefficients that have been solved so far. Whatever asks first solves the rest."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.solved: dict[Nuisance, GlmFit] = {}

    @contextmanager
    def fitted(self, sample: Sample | None = None) -> Iterator[Nuisances]:
        """Give the nuisances of the design's sample, or of one of its splits."""
        sample = sample or self.design.sample
        solver = GlmSolver(solved=self.solved, precise=True)
        weighting = Weighting(sample, np.broadcast_to(1.0, len(sample.w)), solver)
        fit = Nuisances(sample, weighting, solver)
        with np.errstate(all="ignore"):
            yield fit
        fit.release()
        weighting.release()

    def scores(self) -> Array:
        """Return the propensity scores: 1 for separated treated rows, 0 for such controls."""
        design, source = self.design, self.design.source(Nuisance.PROPENSITY)
        if source is Source.SUPPLIED:
            return design.supplied[Nuisance.PROPENSITY]
        if source is Source.LEARNED:
            p = out_of_fold(design, Nuisance.PROPENSITY).mean(axis=0)
            return p if p.ndim == 1 else p[:, 2:].sum(axis=1)  # the treated of both periods
        with self.fitted() as fit:
            model = fit.weighting.propensity_model()
            p = fit.sample.link.mean(fit.sample.f.times(model.coef))
        return p if model.separated is None else np.where(model.separated, fit.treatment, p)

    def predictions(self, arm: int, weighted: bool) -> Array:
        if self.design.source(OUTCOMES[arm]) is Source.LEARNED:
            return out_of_fold(self.design, OUTCOMES[arm]).mean(axis=0)
        with explained(self.design, [OUTCOMES[arm]]), self.fitted() as fit:
            return np.asarray(fit.outcome(arm, weighted).mean)

    def propensity_weights(self) -> Array | None:
        """Return w times the propensity weights, or None if the model gives none."""
        try:
            with self.fitted() as fit:
                weights = fit.w * fit.propensity_weights
        except AttestError:
            return None
        return weights if np.isfinite(weights).all() else None

    def logit_on(self, nuisance: Nuisance) -> GlmFit:
        """Fit a logit of the treatment on any nuisance's regressors."""
        z = self.design.regressors[nuisance].columns
        with self.fitted() as fit:
            if z is fit.sample.f and fit.sample.link.name == LOGIT.name:
                return fit.weighting.propensity_model()
            return fit_glm(*propensity_stage(fit, z, LOGIT))
