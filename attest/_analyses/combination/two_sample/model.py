"""The model: an outcome in one sample, and its regressor's first stage in another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

from attest._analyses.combination import describe
from attest._analyses.combination.carrying import Carrying
from attest._analyses.combination.two_sample.reading import exogenous, make_design
from attest._analyses.combination.two_sample.results import TwoSampleResults
from attest._analyses.combination.two_sample.stages import TwoSamples, both_stages
from attest._analyses.fitting.fit import Fit
from attest._analyses.side_by_side.model import MethodModel
from attest._design.design import Design
from attest._design.options import OPTION_NAMES, Options, refuse_unknown
from attest._design.restriction import regressors_of
from attest._estimators.methods import Method
from attest._estimators.nuisances import OUTCOMES
from attest._formula.formulas import Formula, parse
from attest._formula.scope import namespace
from attest._inference.evaluation import attempt
from attest._inference.variance import Variance
from attest._notes import Note
from attest._report import facts, remarks
from attest._report.facts import Facts
from attest._storage.codec import saved
from attest.exceptions import AttestError


@saved("two-sample model")
class TwoSampleModel(MethodModel[TwoSampleResults]):
    """A linear model with an instrument, whose first stage lies in another sample.

    Returned by `attest.two_sample_iv`. Comparisons and subgroups show the coefficient of the
    instrumented regressor. ``"or"`` with a linear first stage is two-sample least squares, and
    ``"raw"`` takes the auxiliary sample's moments of that regressor as they are.

    Examples
    --------
    >>> import attest
    >>> primary, auxiliary = attest.simulate.two_samples(seed=1)
    >>> attest.two_sample_iv("y ~ x + z1 + z2", "x ~ z0 + z1 + z2", primary, auxiliary)
    <Two-sample model of y on x: 2,000 primary rows, and 1,000 auxiliary rows>
    """

    _shown: ClassVar = {"ess_auxiliary": ("eff.\nauxiliary", ".1f"), "first_stage_f": ("F", ",.1f")}

    def __init__(self, first_stage: Carrying) -> None:
        self._first_stage, self._design, self._labels = first_stage, first_stage._design, []

    @property
    def _outcome(self) -> Formula:
        return parse(self._design.spec.choices["outcome formula"], "outcome", response=True)

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return str(self._outcome.response)

    def _attempt(
        self, methods: Sequence[Method], variance: Variance, use_t: bool
    ) -> list[TwoSamples | AttestError]:
        fits = self._first_stage.attempt(methods, variance, use_t)
        return [attempt(partial(self._second_stage, x)) if isinstance(x, Fit) else x for x in fits]

    def _second_stage(self, fit: Fit) -> TwoSamples:
        """As in statsmodels, x follows the categories and the terms that were written before it."""
        outcome, x = self._outcome, str(fit.design.spec.parsed()[OUTCOMES[0]].response)
        others = regressors_of(fit.design, exogenous(outcome, x)).dense()
        later = {":".join(term) for term in outcome.terms[outcome.terms.index((x,)) + 1 :]}
        after = [j for j, name in enumerate(others.names) if name in later]
        return both_stages(fit, others, min(after, default=len(others.names)))

    def _result(self, found: TwoSamples) -> TwoSampleResults:
        own: Any = found.fit.model
        return TwoSampleResults(self if own is self._first_stage else TwoSampleModel(own), found)

    def _narrowed(self, narrow: Callable[[Design], Design]) -> TwoSampleModel:
        return TwoSampleModel(Carrying._of(narrow(self._design)))

    def _facts(self, methods: Sequence[Method], parts: Sequence[TwoSampleResults] = ()) -> Facts:
        design = self._design
        first = [("First-stage model", facts.shortened(design.formula(OUTCOMES[0])))]
        if any(method.predicts(0) for method in methods):
            first = facts.outcome_facts(design, methods, "First-stage", ["to the auxiliary rows"])
        return [
            ("Outcome model", facts.shortened(self._outcome.text)),
            *first,
            *facts.weighting_facts(design, methods, "Selection"),
            *describe.sample_facts(design, [x._design for x in parts]),
        ]

    def _closing_notes(
        self, methods: Sequence[Method], variance: Variance, meaning: str = ""
    ) -> list[Note]:
        x, y = self._design.outcome_name, self.endog_names
        text = (
            f"{meaning} The estimates are for the primary sample. They hold only if the "
            f"instruments affect {y} through {x} alone, and {x} has the same mean in both "
            "samples, given the instruments and the regressors. The data cannot show that."
        )
        return [
            *remarks.model_notes(self._design, methods, variance),
            Note("reading", text.strip()),
        ]

    def __repr__(self) -> str:
        design = self._design
        return (
            f"<Two-sample model of {self.endog_names} on {design.outcome_name}: "
            f"{design.n_treated:,} primary rows, and {design.n_control:,} auxiliary rows>"
        )


def two_sample_iv(
    outcome: str,
    first_stage: str,
    primary: Any,
    auxiliary: Any,
    *,
    selection: str | None = None,
    **options: Any,
) -> TwoSampleModel:
    """Build a model with an instrument, where no sample has both the outcome and its regressor.

    Parameters
    ----------
    outcome : str
        ``"y ~ x + w"``, the linear model whose coefficients are wanted.
    first_stage : str
        ``"x ~ z + w"``. Its terms that `outcome` lacks are the instruments.
    primary : DataFrame or dict
        The rows with y, z and w.
    auxiliary : DataFrame or dict
        The rows with x, z and w.
    selection : str, optional
        The right-hand side that models which sample a row is in. The default is the first stage's.
    **options
        As in `attest.transport`, with the auxiliary sample as the source. But a pair of
        ``weights``, ``groups`` or ``subset`` is (primary, auxiliary). ``family`` and
        ``outcome_learner`` are for the first stage, and ``survey`` is the primary sample's design.

    Examples
    --------
    The true coefficient is 0.5.

    >>> import attest
    >>> primary, auxiliary = attest.simulate.two_samples(seed=1)
    >>> attest.two_sample_iv("y ~ x + z1 + z2", "x ~ z0 + z1 + z2", primary, auxiliary).fit()
    <TwoSampleResults (lik): x 0.521654, standard error 0.0249047>
    """
    refuse_unknown(options, [*OPTION_NAMES, "selection"])
    names, formulas = namespace(options.get("eval_env", 0)), (outcome, first_stage, selection)
    design = make_design(formulas, primary, auxiliary, Options(**options), names)
    return TwoSampleModel(Carrying._of(design))
