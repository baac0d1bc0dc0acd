"""The model: a source with an outcome, and a target without."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from attest._analyses.combination import describe, known
from attest._analyses.combination.carrying import Carrying
from attest._analyses.combination.transport.carried import Carried
from attest._analyses.combination.transport.reading import make_designs
from attest._analyses.combination.transport.results import TransportResults
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.methods import read_methods
from attest._analyses.fitting.trimming import dropping_note
from attest._analyses.side_by_side.model import MethodModel
from attest._design.design import Design
from attest._design.options import OPTION_NAMES, Options, refuse_unknown
from attest._design.restriction import restrict
from attest._estimators.methods import RAW, Method
from attest._estimators.nuisances import OUTCOMES
from attest._formula.scope import namespace
from attest._inference.variance import Variance
from attest._notes import Note
from attest._report import facts, remarks
from attest._report.facts import Facts
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError

_FIXED = Note(
    "fixed_means",
    "The target's means are taken as known, so the standard error is for the source's sampling "
    "alone.",
)


@saved("transport model")
class TransportModel(MethodModel[TransportResults]):
    """A model that carries a mean or an effect from a source to a target.

    Returned by `attest.transport`. In a comparison, ``"raw"`` is the source as it is.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> attest.transport("re78 ~ age + educ", data, {"age": 27, "educ": 10.5}, treatment="treat")
    <Transport model of re78 on treat = 1: 445 source rows, and the target's means>
    """

    def __init__(self, design: Design, arms: Sequence[Carrying], treatment: str) -> None:
        self._design, self._arms, self._treatment = design, arms, treatment
        self._labels = ["ATE", "EY1", "EY0"] if treatment else ["mean"]

    @property
    def _by_means(self) -> bool:
        return self._design.spec.target_means is not None

    def _read_method(self, name: Any) -> Method:
        return super()._read_method("hir" if name is None and self._by_means else name)

    def _to_compare(self, names: Any) -> list[Method]:
        if names is not None or not self._by_means:
            return super()._to_compare(names)
        usual = read_methods(self._design.estimand, [RAW.name, "or", "hir"])
        return [method for method in usual if not known.refusal(self._design, method)]

    def _attempt(
        self, methods: Sequence[Method], variance: Variance, use_t: bool
    ) -> list[Carried | AttestError]:
        if not self._treatment:
            fits = self._arms[0].attempt(methods, variance, use_t)
            return [Carried(x.design, x.variance, [x]) if isinstance(x, Fit) else x for x in fits]
        model, lost = self, np.zeros(self._design.n_given, dtype=bool)
        while True:
            own = self._design.narrow(variance, model._design)[0]
            each = [
                arm.attempt(methods, model._design.narrow(own, arm._design)[0], use_t)
                for arm in model._arms
            ]
            if not (more := model._dropped(each)).any():
                return [_paired(model._design, own, fits) for fits in zip(*each, strict=True)]
            lost |= more
            model = self._without(lost)

    def _dropped(self, each: Sequence[Sequence[Fit | AttestError]]) -> Array:
        """Mark the rows that overlap="drop" has left out for either arm."""
        lost = np.zeros(self._design.n_given, dtype=bool)
        for arm, fits in zip(self._arms, each, strict=True):
            for fit in (x for x in fits if isinstance(x, Fit) and x.model is not arm):
                lost |= arm._design.used & ~fit.design.used
        return lost

    def _without(self, lost: Array) -> TransportModel:
        """Both arms must be carried to the same target."""
        whole = self._design
        note = dropping_note(whole, [int((~lost[whole.rows[arm]]).sum()) for arm in whole.arms])
        return self._narrowed(lambda x: restrict(x, ~lost[x.rows], note, retrain=True))

    def _result(self, found: Carried) -> TransportResults:
        arms: list[Any] = [fit.model for fit in found.fits]
        same = found.design is self._design
        model = self if same else TransportModel(found.design, arms, self._treatment)
        return TransportResults(model, found)

    def _narrowed(self, narrow: Callable[[Design], Design]) -> TransportModel:
        whole = narrow(self._design)
        parts = [narrow(arm._design) for arm in self._arms] if self._treatment else [whole]
        return TransportModel(whole, list(map(Carrying._of, parts)), self._treatment)

    def _check_divisible(self) -> None:
        if self._by_means:
            raise DataError(
                "fit_by needs the target's rows. Give each subgroup's own means to transport, with "
                "subset= for the source."
            )
        super()._check_divisible()

    def _facts(self, methods: Sequence[Method], parts: Sequence[TransportResults] = ()) -> Facts:
        design, where = (
            self._design,
            "in each arm of the source" if self._treatment else "to the source",
        )
        if self._treatment and methods:
            methods = [
                replace(x, nuisances=x.nuisances | OUTCOMES[1]) if x.predicts(0) else x
                for x in methods
            ]
        lines = facts.outcome_facts(design, methods, where=[where] * 3)
        lines += facts.weighting_facts(design, methods, "Selection")
        if self._treatment:
            models = [x._model for x in parts] or [self]
            sizes = [sum(x._arms[arm]._design.n_control for x in models) for arm in (0, 1)]
            lines.append(
                ("Treatment", f"{self._treatment} in {sizes[0]:,} of {sum(sizes):,} source rows")
            )
        return lines + describe.sample_facts(design, [x._design for x in parts])

    def _closing_notes(
        self, methods: Sequence[Method], variance: Variance, meaning: str = ""
    ) -> list[Note]:
        design = describe.with_notes_of(self._design, [x._design for x in self._arms])
        notes = remarks.model_notes(design, methods, variance) + [_FIXED] * self._by_means
        text = (
            f"This is the mean of {design.outcome_name} in the target. It holds only if the "
            "regressors include all that both differs between the samples and bears on the outcome"
        )
        if self._treatment:
            text = (
                f"EY1 is the mean of {design.outcome_name} that the target would have with "
                "treatment, and EY0 without it; ATE = EY1 - EY0. It holds only if the regressors "
                "include every confounder in the source, and all that both differs between the "
                "samples and changes the effect"
            )
        reading = f"{meaning} {text}, which the data cannot show.".strip()
        return [*notes, Note("reading", reading)]

    def __repr__(self) -> str:
        design, on = self._design, f" on {self._treatment}" * bool(self._treatment)
        target = "the target's means" if self._by_means else f"{design.n_treated:,} target rows"
        sizes = f"{design.n_control:,} source rows, and {target}"
        return f"<Transport model of {design.outcome_name}{on}: {sizes}>"


def _paired(design: Design, variance: Variance, fits: Sequence[Any]) -> Carried | AttestError:
    errors = [x for x in fits if isinstance(x, AttestError)]
    return errors[0] if errors else Carried(design, variance, list(fits))


def transport(
    outcome: str | tuple[str, str],
    source: Any,
    target: Any,
    *,
    treatment: str | None = None,
    selection: str | None = None,
    **options: Any,
) -> TransportModel:
    """Build a model that carries a mean, or an effect, from one sample to another population.

    Parameters
    ----------
    outcome : str or tuple of str
        ``"y ~ x1 + x2"``, which is fitted to the source. With a treatment it is fitted in each
        arm, and may be a pair (controls, treated).
    source : DataFrame or dict
        The rows that have the outcome.
    target : DataFrame, dict or Series
        The target's rows, which need only the regressors. Or else its means, as in
        ``{"age": 61.2, "I(age**2)": 3850, "race": {"black": 0.2, "white": 0.8}}``. The
        default method is then ``"hir"``, and the only other is ``"or"``.
    treatment : str, optional
        A column of the source. Each arm is then carried to the target, for the effect there.
    selection : str, optional
        The right-hand side that models which sample a row is in. The default is the outcome's.
    **options
        Those of `ATT.from_formula`, but for ``pooled``, ``observed``, ``propensity`` and
        ``predictions``. ``weights``, ``groups`` and ``subset`` may each be a pair (source, target).
        A single column serves each frame that has it. ``survey`` is the target's design.
        ``ps_link`` and ``ps_learner`` are for the selection model.

    Examples
    --------
    >>> import attest
    >>> trial = attest.datasets.load_lalonde("experimental")
    >>> target = trial.query("married == 1 or age > 22")
    >>> attest.transport("re78 ~ age + married", trial, target, treatment="treat").fit()
    <TransportResults (lik): ATE 2710.09, standard error 919.832>
    """
    refuse_unknown(options, [*OPTION_NAMES, "treatment", "selection"])
    names, formulas = namespace(options.get("eval_env", 0)), (outcome, treatment, selection)
    whole, parts, label = make_designs(formulas, source, target, Options(**options), names)
    return TransportModel(whole, list(map(Carrying._of, parts)), label)
