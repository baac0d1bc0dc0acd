"""The model: an outcome, a treatment and an instrument."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.average import dividing
from attest._analyses.average.estimands import MODELS
from attest._analyses.fitting.analysis import Analysis
from attest._analyses.fitting.caveats import announce_rows
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.methods import read_method, to_compare
from attest._analyses.fitting.model import Labelled
from attest._analyses.fitting.variances import INFERENCE
from attest._analyses.instruments.reading import make_designs
from attest._analyses.instruments.results import InstrumentResults
from attest._analyses.instruments.rewording import explained
from attest._analyses.instruments.side_by_side import InstrumentComparison, InstrumentSubgroups
from attest._analyses.instruments.stages import TwoStages
from attest._design.design import Design
from attest._design.options import OPTION_NAMES, Options, refuse_unknown
from attest._design.restriction import restrict
from attest._estimators.estimands import ATE, ATT, Estimand
from attest._estimators.methods import Method
from attest._estimators.nuisances import Nuisance
from attest._formula.scope import namespace
from attest._inference.evaluation import attempt
from attest._inference.variance import Variance
from attest._notes import announce
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError


@saved("instrument model")
class InstrumentModel(Labelled):
    """A model for the effect of a treatment on those whom an instrument moves to take it.

    Returned by `attest.late` and `attest.latt`.

    Examples
    --------
    >>> import attest
    >>> attest.latt("nettfa ~ inc + age", "p401k", "e401k", attest.datasets.load_401k())
    <LATT model of nettfa on p401k, with the instrument e401k: 9,275 rows>
    """

    def __init__(self, reduced_form: Any, first_stage: Any, treated_level: str) -> None:
        self._reduced_form, self._first_stage = reduced_form, first_stage
        self._design, self._treated_level = reduced_form._design, treated_level
        self._labels = [f"L{self._design.estimand.name}", "reduced form", "first stage"]

    @classmethod
    def _of_designs(cls, reduced: Design, first: Design, treated_level: str) -> InstrumentModel:
        model = MODELS[reduced.estimand]
        return cls(model._of(reduced), model._of(first), treated_level)

    def fit(
        self,
        method: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> InstrumentResults:
        """Estimate the effect. The arguments are those of `ATT.fit`, and serve both stages."""
        refuse_unknown(unknown, ["method", *INFERENCE])
        inference = self._reduced_form._inference(cov_type, cov_kwds, use_t)
        (stages,) = self._fit([read_method(self._design, method)], *inference)
        if isinstance(stages, AttestError):
            raise stages
        announce(stages.notes)
        return InstrumentResults(self._behind(stages), stages)

    def compare(
        self,
        methods: Sequence[str] | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> InstrumentComparison:
        """Estimate the effect by several methods, as `ATT.compare` does.

        ``"raw"`` is Wald's estimator, which uses no regressors.
        """
        refuse_unknown(unknown, ["methods", *INFERENCE])
        chosen = to_compare(self._design, methods)
        outcomes = self._fit(chosen, *self._reduced_form._inference(cov_type, cov_kwds, use_t))
        rows = pd.Index([x.name for x in chosen], name="method")
        found = {k: x for k, x in zip(rows, outcomes, strict=True) if isinstance(x, TwoStages)}
        if not found:
            raise next(x for x in outcomes if isinstance(x, AttestError))
        announce_rows({name: x.notes for name, x in found.items()})
        return InstrumentComparison(self._behind(next(iter(found.values()))), rows, outcomes)

    def fit_by(
        self,
        column: Any,
        method: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> InstrumentSubgroups:
        """Estimate the effect within each level of a column, as `ATT.fit_by` does."""
        refuse_unknown(unknown, ["method", *INFERENCE])
        variance, use_t = self._reduced_form._inference(cov_type, cov_kwds, use_t)
        reduced, first = (
            dividing.divide(model, column, read_method(self._design, method), variance, use_t)
            for model in (self._reduced_form, self._first_stage)
        )
        outcomes = list(map(self._paired, reduced.outcomes, first.outcomes))
        dividing.announce_levels(reduced.rows, outcomes, reduced.notes)
        return InstrumentSubgroups(self, variance, reduced.rows, outcomes, *reduced[2:])

    def trim(
        self, max_score: float | None = None, min_score: float | None = None
    ) -> InstrumentModel:
        """Leave out the rows where the instrument's score is beyond a limit; see `ATT.trim`."""
        if self._design.observed:
            raise DataError("With an instrument, trim cannot follow observed=. Use subset=.")
        reduced = self._reduced_form.trim(max_score, min_score)._design
        self._share_learned_score()
        first = self._first_stage._design
        first = replace(first, spec=replace(first.spec, choices=reduced.spec.choices))
        first = restrict(first, np.isin(first.rows, reduced.rows), reduced.notes[-1], retrain=False)
        return self._of_designs(reduced, first, self._treated_level)

    def _fit(
        self, methods: Sequence[Method], variance: Variance, use_t: bool
    ) -> list[TwoStages | AttestError]:
        reduced = Analysis(self._reduced_form, variance, use_t).fit(methods)
        self._share_learned_score()
        first = Analysis(self._first_stage, variance, use_t).fit(methods)
        return [self._paired(reduced.outcome(x.name), first.outcome(x.name)) for x in methods]

    def _share_learned_score(self) -> None:
        """Spare the first stage from learning the same score on the same folds."""
        reduced, first = self._design.cross_fit, self._first_stage._design.cross_fit
        if reduced and not self._design.observed and Nuisance.PROPENSITY in reduced.fitted:
            first.fitted[Nuisance.PROPENSITY] = reduced.fitted[Nuisance.PROPENSITY]
            if Nuisance.PROPENSITY in reduced.mixtures:
                first.mixtures[Nuisance.PROPENSITY] = reduced.mixtures[Nuisance.PROPENSITY]

    def _paired(
        self, reduced: Fit | AttestError, first: Fit | AttestError
    ) -> TwoStages | AttestError:
        if isinstance(reduced, AttestError):
            return explained(reduced, self._design, "reduced form")
        if isinstance(first, AttestError):
            return explained(first, self._design, "first stage")
        return attempt(TwoStages(reduced, first).checked)

    def _behind(self, stages: TwoStages) -> InstrumentModel:
        """Return the model of the rows that were fitted, which may be fewer than these."""
        reduced, first = stages.reduced_form.model, stages.first_stage.model
        same = reduced is self._reduced_form
        return self if same else InstrumentModel(reduced, first, self._treated_level)

    def __repr__(self) -> str:
        first = self._first_stage._design
        return (
            f"<L{first.estimand.name} model of {self.endog_names} on {first.outcome_name}, with "
            f"the instrument {first.treatment_name}: {first.nobs:,} rows>"
        )


def _model(
    estimand: Estimand, formulas: tuple[Any, Any, Any], data: Any, options: dict, names: Any
) -> InstrumentModel:
    refuse_unknown(options, OPTION_NAMES)
    designs = make_designs(estimand, formulas, data, Options(**options), names)
    return InstrumentModel._of_designs(*designs)


def late(
    outcome: str | tuple[str, str], treatment: str, instrument: str, data: Any, **options: Any
) -> InstrumentModel:
    """Build a model for the local average treatment effect: the effect on compliers.

    It is the instrument's ATE on the outcome, over its ATE on the treatment.

    Parameters
    ----------
    outcome : str or tuple of str
        ``"y ~ x1 + x2"``, which is fitted at each level of the instrument; or a pair of them.
    treatment : str
        ``"d ~ x1 + x2"``, a logit at each level of the instrument; or just ``"d"``, for the
        outcome's regressors. The treatment must be binary.
    instrument : str
        ``"z ~ x1 + x2"``, the instrument's propensity model; or just ``"z"``. It must be binary.
    data : DataFrame or dict
    **options
        Those of `ATT.from_formula`, but for ``control`` and ``predictions``. ``family`` is the
        outcome's, ``treated`` is a level of the treatment, and ``outcome_learner`` learns both.
        ``ps_link``, ``propensity`` and ``ps_learner`` are for the instrument's score.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_401k()
    >>> attest.late("nettfa ~ inc + age", "p401k", "e401k", data).fit()
    <InstrumentResults (lik): LATE 11.8723, standard error 1.77496>
    """
    names = namespace(options.get("eval_env", 0))
    return _model(ATE, (outcome, treatment, instrument), data, options, names)


def latt(
    outcome: str | tuple[str, str], treatment: str, instrument: str, data: Any, **options: Any
) -> InstrumentModel:
    """Build a model for the effect on treated compliers.

    It is the instrument's ATT on the outcome, over its ATT on the treatment. The arguments are
    those of `attest.late`. The instrument must be coded so that 1 encourages the treatment.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_401k()
    >>> attest.latt("nettfa ~ inc + age", "p401k", "e401k", data).fit()
    <InstrumentResults (lik): LATT 14.2136, standard error 2.87039>
    """
    names = namespace(options.get("eval_env", 0))
    return _model(ATT, (outcome, treatment, instrument), data, options, names)
