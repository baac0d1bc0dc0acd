"""The model: an outcome, a treatment and an instrument."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from attest._analyses.average.estimands import MODELS
from attest._analyses.fitting.analysis import Analysis
from attest._analyses.fitting.fit import Fit
from attest._analyses.instruments import describe
from attest._analyses.instruments.reading import make_designs
from attest._analyses.instruments.results import InstrumentResults
from attest._analyses.instruments.rewording import explained
from attest._analyses.instruments.stages import TwoStages
from attest._analyses.side_by_side.model import MethodModel
from attest._design.design import Design
from attest._design.options import OPTION_NAMES, Options, refuse_unknown
from attest._design.restriction import restrict
from attest._estimators.estimands import ATE, ATT, Estimand
from attest._estimators.methods import Method
from attest._estimators.nuisances import Nuisance
from attest._formula.scope import namespace
from attest._inference.evaluation import attempt
from attest._inference.variance import Variance
from attest._notes import Note
from attest._report.facts import Facts
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError


@saved("instrument model")
class InstrumentModel(MethodModel[InstrumentResults]):
    """A model for the effect of a treatment on those whom an instrument moves to take it.

    Returned by `attest.late` and `attest.latt`. A method serves both stages. In a comparison,
    ``"raw"`` is Wald's estimator, which uses no regressors.

    Examples
    --------
    >>> import attest
    >>> attest.latt("nettfa ~ inc + age", "p401k", "e401k", attest.datasets.load_401k())
    <LATT model of nettfa on p401k, with the instrument e401k: 9,275 rows>
    """

    _shown: ClassVar = {"first_stage": ("first\nstage", ".3f"), "first_stage_f": ("F", ",.1f")}

    def __init__(self, reduced_form: Any, first_stage: Any, treated_level: str) -> None:
        self._reduced_form, self._first_stage = reduced_form, first_stage
        self._design, self._treated_level = reduced_form._design, treated_level
        self._labels = [f"L{self._design.estimand.name}", "reduced form", "first stage"]

    @classmethod
    def _of_designs(cls, reduced: Design, first: Design, treated_level: str) -> InstrumentModel:
        model = MODELS[reduced.estimand]
        return cls(model._of(reduced), model._of(first), treated_level)

    @property
    def _designs(self) -> list[Design]:
        return [self._design, self._first_stage._design]

    def _narrowed(self, narrow: Callable[[Design], Design]) -> InstrumentModel:
        try:
            reduced, first = map(narrow, self._designs)
        except AttestError as error:
            raise explained(error, self._design, "reduced form") from None
        return self._of_designs(reduced, first, self._treated_level)

    def _size_columns(self, sizes: Array) -> dict[str, Array]:
        return {"nobs": sizes.sum(axis=0)}

    def _facts(self, methods: Sequence[Method], parts: Sequence[InstrumentResults] = ()) -> Facts:
        firsts = [x.first_stage._design for x in parts] or [self._first_stage._design]
        return describe.model_facts(self, methods, firsts)

    def _closing_notes(
        self, methods: Sequence[Method], variance: Variance, meaning: str = ""
    ) -> list[Note]:
        return describe.closing_notes(self, methods, variance)

    def trim(
        self,
        max_score: float | str | None = None,
        min_score: float | None = None,
        refit: bool = True,
    ) -> InstrumentModel:
        """Leave out the rows where the instrument's score is beyond a limit; see `ATT.trim`."""
        if self._design.observed:
            raise DataError("With an instrument, trim cannot follow observed=. Use subset=.")
        reduced = self._reduced_form.trim(max_score, min_score, refit)._design
        self._share_learned_score()
        first = self._first_stage._design
        spec = replace(first.spec, choices=reduced.spec.choices, labels=reduced.spec.labels)
        first = replace(first, spec=spec)
        first = restrict(first, np.isin(first.rows, reduced.rows), reduced.notes[-1], retrain=False)
        return self._of_designs(
            reduced, replace(first, supplied=reduced.supplied), self._treated_level
        )

    def _attempt(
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

    def _result(self, found: TwoStages) -> InstrumentResults:
        """Its model is that of the rows that were fitted, which may be fewer than these."""
        reduced, first = found.reduced_form.model, found.first_stage.model
        same = reduced is self._reduced_form
        model = self if same else InstrumentModel(reduced, first, self._treated_level)
        return InstrumentResults(model, found)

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
