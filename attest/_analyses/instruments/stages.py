"""The instrument's two effects, on the outcome and on the treatment, and their ratio."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from attest._analyses.fitting.fit import Fit
from attest._analyses.instruments.rewording import with_arms, with_first_stage
from attest._design.design import Design
from attest._diagnostics.balance import covariates
from attest._estimators.nuisances import WEIGHTED_OUTCOMES, Nuisance
from attest._inference.fieller import Quotient, Ratio
from attest._inference.rare import ENOUGH_EVENTS
from attest._inference.stacked import Stacked
from attest._inference.transformed import first_of
from attest._notes import Note, Topic, on
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError


@saved("two stages")
@dataclass(frozen=True, eq=False)
class TwoStages:
    """One method's fits, to the same rows. Their arms are those of the instrument."""

    reduced_form: Fit
    first_stage: Fit

    @property
    def name(self) -> str:
        return f"L{self.reduced_form.design.estimand.name}"

    @property
    def design(self) -> Design:
        return self.reduced_form.design

    @cached_property
    def estimate(self) -> Ratio:
        """The effect on compliers, the reduced form and the first stage."""
        design, variance = self.first_stage.design, self.reduced_form.variance
        fewest = np.array([min(x.sum(), (1 - x).sum()) for x in self._taken])
        # Where a whole arm is treated or untreated, that is the design, and not a rare event.
        by_design = (fewest == 0).any() and ((fewest == 0) | (fewest >= ENOUGH_EVENTS)).all()
        effects = [self.reduced_form.estimate, replace(self.first_stage.estimate, exact=by_design)]
        units = np.arange(variance.n_units(design.nobs))
        both = Stacked.of(
            list(map(first_of, effects)), variance=variance, n_units=len(units), units=[units] * 2
        )
        return Ratio.of(both, Quotient())

    @property
    def _taken(self) -> list[Array]:
        """The treatment of the rows without the instrument, and of those with it."""
        design = self.first_stage.design
        return [design.y[arm] for arm in design.arms]

    @property
    def no_always_takers(self) -> bool:
        return not self._taken[0].any()

    @property
    def no_never_takers(self) -> bool:
        return bool(self._taken[1].all())

    @property
    def discourages(self) -> bool:
        return bool(self.first_stage.values[0] < 0)

    @property
    def f_statistic(self) -> float:
        effect, error = self.estimate.values[2], self.estimate.errors[2]
        return np.inf if error <= self.estimate.negligible[2] else float((effect / error) ** 2)

    @property
    def shares(self) -> pd.Series:
        """With no defiers, those who are treated when discouraged always take the treatment."""
        low, high = sorted(self.first_stage.values[1:])
        low, high = 0 if self.no_always_takers else low, 1 if self.no_never_takers else high
        labels = ["compliers", "always-takers", "never-takers"]
        return pd.Series([high - low, low, 1 - high], labels, float, "share")

    def checked(self) -> TwoStages:
        """Refuse two fits whose ratio is not the effect that was asked for."""
        reduced, first = self.reduced_form.design, self.first_stage.design
        z, d = first.treatment_name, first.outcome_name
        dropped = [x for x in reduced.notes + first.notes if x.kind == "incomparable_dropped"]
        if dropped and not np.array_equal(reduced.rows, first.rows):
            raise DataError(
                "overlap='drop' would leave out different rows from the reduced form and from the "
                "first stage. Leave the rows without overlap out of both, with subset=."
            )
        if abs(self.first_stage.values[0]) < 1e-10:
            raise DataError(f"The first stage is 0: {z} does not move {d}, so nobody complies.")
        if self.name == "LATT" and self.discourages and self.estimate.base.pvalues()[1] < 0.05:
            raise DataError(
                f"The instrument {z} makes {d} less likely, so the compliers who have it are the "
                "untreated ones. For the LATT, reverse it: write "
                f"I({z} != {first.treated_level})."
            )
        return self

    @property
    def notes(self) -> list[Note]:
        """Those of the reduced form, and what the first stage has to add."""
        said = list(self.reduced_form.notes)
        skipped = {x.kind for x in on(said, Topic.OVERLAP)}
        if self.no_always_takers or self.no_never_takers:
            skipped.add("outcome_separation")
        said = with_first_stage(said, [x for x in self.first_stage.notes if x.kind not in skipped])
        return with_arms(said, self.first_stage.design)

    def compliers(self) -> pd.DataFrame:
        """Return the first stage of x times the treatment, over the first stage, for each x."""
        first, parts = self.first_stage.design, self._parts_of_first_stage()
        reduced = self.reduced_form.design.population
        weights = np.column_stack([parts / parts.sum(), first.w / first.w.sum()])
        means: dict[str, Array] = {}
        matrices = [*reduced.matrices.values(), *first.matrices.values()]
        for name, (x, levels) in covariates(matrices).items():
            if levels:
                shares = np.column_stack([np.bincount(x, w, len(levels)) for w in weights.T])
                means.update(zip(levels, shares, strict=True))
            else:
                means[name] = x @ weights
        index = pd.Index(list(means), name="covariate")
        return pd.DataFrame(list(means.values()), index, ["compliers", "everyone"], float)

    def _parts_of_first_stage(self) -> Array:
        """Return each row's term in the first stage: its predicted effect, and weighted residual.

        If m predicts the treatment, then x m predicts x times it. So x times these is the first
        stage of that product, with the method's own weights and models.
        """
        fit, design = self.first_stage, self.first_stage.design
        method, parts = fit.method, np.zeros(design.nobs)
        weighs = method.uses(Nuisance.PROPENSITY) or method.uses(Nuisance.ENTROPY_WEIGHTS)
        for arm, sign in ((0, -1), (1, 1)):
            m, rows = np.zeros(design.nobs), design.arms[arm]
            if method.predicts(arm):
                m = fit.first_stages.predictions(arm, method.uses(WEIGHTED_OUTCOMES[arm]))
            parts[design.target] += sign * (design.w * m)[design.target]
            if weighs or not method.predicts(arm):
                parts[rows] += sign * (fit.balance_weights * (design.y - m))[rows]
        return parts
