"""Read a treatment's formula alone, and fit a method that needs no outcome."""

from __future__ import annotations

from typing import Any

from attest._analyses.average.estimands import MODELS
from attest._analyses.fitting.methods import read_estimand
from attest._analyses.levels.model import LevelsModel
from attest._analyses.matching.options import read_matching
from attest._analyses.weighing.weights import Weights, fit_weights
from attest._design.arguments import make_design
from attest._design.options import OPTION_NAMES, Options, refuse_options, refuse_unknown
from attest._estimators.estimands import ATT
from attest._estimators.levels import OF_LEVELS
from attest._estimators.methods import BY_SCORE_ALONE, METHODS, RAW, WITH_RAW, Method
from attest._formula.formulas import parse
from attest._formula.scanning import right_side
from attest._formula.scope import namespace
from attest._messages import listing
from attest.exceptions import DataError

_OF_AN_OUTCOME = dict.fromkeys(
    ["family", "pooled", "predictions", "outcome_learner", "observed"], "There is no outcome."
)


def weigh(
    treatment: str, data: Any, *, method: Any = "ipw_ratio", estimand: str = "ATT", **options: Any
) -> Weights:
    """Weight or match the rows, and look at their balance, with no outcome.

    The weights are those that a full fit by the same method has.

    Parameters
    ----------
    treatment : str
        ``"t ~ x1 + x2"``.
    data : DataFrame or dict
    method : str or Matching
        One that needs no outcome: ``"ipw"``, ``"ipw_ratio"``, ``"hir"``, ``"ast"``, ``"el"``,
        ``"reg_cal"``, ``"lik_cal"``, ``"psmatch"``, ``"nnmatch"``, or an `attest.Matching`.
    estimand : {"ATT", "ATE", "ATU", "ATO"}
    **options
        Those of `ATT.from_formula` that are not for the outcome. ``calibrate`` is by default the
        treatment's regressors.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("psid").drop(columns="re78")
    >>> weights = attest.weigh("treat ~ age + educ + married + re75", data, method="hir")
    >>> weights.ess.round().to_dict()
    {'treated': 185.0, 'control': 60.0}
    """
    unknown = {name: x for name, x in options.items() if name not in OPTION_NAMES}
    refuse_unknown(
        unknown, [*(x for x in OPTION_NAMES if x not in _OF_AN_OUTCOME), "method", "estimand"]
    )
    given, whose = Options(**options), read_estimand(estimand)
    refuse_options(given, "weigh", _OF_AN_OUTCOME)
    if not isinstance(treatment, str) or right_side(treatment) is None:
        parse(treatment, "treatment", response=True)
    design = make_design(
        whose, None, treatment, data, given, namespace(given.eval_env), without_outcome=True
    )
    model = (LevelsModel if design.levels else MODELS[whose])._of(design)
    return fit_weights(model, _read_method(method, model, given))


def _read_method(name: Any, model: Any, options: Options) -> Method:
    design, estimand = model._design, model._design.estimand
    if not design.levels and (matching := read_matching(name, estimand, has_outcome=False)):
        return matching
    known = (OF_LEVELS if design.levels else METHODS)[estimand]
    allowed = [k for k, x in known.items() if x != RAW and not (x.predicts(0) or x.predicts(1))]
    if isinstance(name, str) and name in WITH_RAW[ATT] and name not in allowed:
        raise DataError(
            f"For this {estimand.name}, the method {name!r} has no weights without an outcome. Use "
            + listing(allowed)
            + ("." if design.levels or estimand.tilted else ", or matching.")
        )
    (method,) = model._to_compare([name])
    if options.ps_learner is not None and method.name not in BY_SCORE_ALONE:
        raise DataError(f"With ps_learner=, weigh takes {' or '.join(BY_SCORE_ALONE)}.")
    return method
