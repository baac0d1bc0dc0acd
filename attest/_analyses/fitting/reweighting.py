"""Apply a method's weights to something other than a mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from attest._analyses.fitting.caveats import remarks_of, warnings_of
from attest._analyses.fitting.fit import Fit
from attest._design.design import Source
from attest._diagnostics.imbalance import imbalance_notes
from attest._estimators.effect import Derived
from attest._estimators.methods import METHODS, RAW, Method, Trait
from attest._estimators.nuisances import Nuisance
from attest._inference.variance import Variance
from attest._messages import listing
from attest._notes import Note, Topic, on
from attest._report import facts, remarks
from attest._results.description import Description
from attest._solve.statistic import RowWeights
from attest._solve.tape import Value, scatter
from attest.exceptions import DataError


@dataclass(frozen=True)
class Reweighted(Derived):
    """A statistic of an effect's weights, and so of every stage that they come from."""

    def weights(self, w: RowWeights) -> Value:
        """Return W for all the sample's rows, sampling weights included."""
        fit, multipliers = self.effect.domain.fit(w), self.effect.means(w).weights
        assert multipliers is not None
        # Only Cox's model depends on an arm's total. It takes plain propensity weights, as in R.
        weights = fit.w * (
            fit.propensity_weights if self.effect.method.name == "ipw_ratio" else multipliers()
        )
        return (
            weights
            if fit.kept is None
            else scatter(weights, fit.kept, len(self.effect.domain.sample.y))
        )


def _is_positive(method: Method) -> bool:
    return method.has(Trait.BOUNDED) or method.name in ("ipw", RAW.name)


def require_distributions(fit: Fit, what: str) -> None:
    """Refuse a fit whose weights do not give each of two arms a distribution."""
    design = fit.design
    fit.require_smooth(what)
    if design.levels:
        raise DataError(
            f"There are {what} only for two levels. Pick a pair with treated= and control=."
        )
    if not _is_positive(fit.method):
        usable = [x for x in METHODS[design.estimand].values() if x.has(Trait.BOUNDED)]
        names = [x.name for x in usable if design.spec.has_outcome or not x.predicts(0)]
        raise DataError(
            f"{what.capitalize()} need weights that are sure to be positive, which "
            f"{fit.method.name!r} does not have. Use {listing(names, 12)}."
        )
    if (
        fit.method.uses(Nuisance.PROPENSITY)
        and design.source(Nuisance.PROPENSITY) is Source.LEARNED
    ):
        raise DataError(
            f"{what.capitalize()} cannot use ps_learner=. They rest on the score alone, so nothing "
            "would correct the learner's bias, and their standard errors would not be valid. Use a "
            "formula, with splines if need be."
        )


def describe(
    fit: Fit,
    variance: Variance,
    subject: str,
    own: facts.Facts,
    notes: Sequence[Note],
    meaning: str,
) -> Description:
    """`own` and `notes` are those of the further statistic."""
    design, methods = fit.design, [fit.method]
    said = [x for x in fit.notes if x.topic is not Topic.VARIANCE]
    alone = (
        ""
        if design.estimand.tilted
        else " These figures rest on the weights, and on no outcome model."
    )
    return Description(
        subject=subject,
        facts=facts.method_fact(fit.method)
        + own
        + facts.weighting_facts(design, methods)
        + facts.sample_facts(design),
        variance=facts.covariance_fact(variance),
        doubts=on(dict.fromkeys([*design.notes, *said]), Topic.POPULATION, Topic.OVERLAP),
        remarks=[
            *warnings_of(said),
            *imbalance_notes(fit.imbalance),
            *remarks.model_notes(design, methods, variance),
            *remarks_of([*said, *notes]),
            remarks.reading(design, meaning + alone * (fit.method != RAW)),
        ],
    )
