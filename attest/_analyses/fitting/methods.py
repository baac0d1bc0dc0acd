"""The methods by name: listing them, reading a choice, and which a design allows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from attest._design.design import Design
from attest._estimators.estimands import ATT, ESTIMANDS, Estimand
from attest._estimators.levels import OF_LEVELS
from attest._estimators.methods import LEARNER_METHODS, METHODS, RAW, WITH_RAW, Method, Trait
from attest._estimators.nuisances import WEIGHTED_OUTCOMES, Nuisance
from attest._messages import choose, listing
from attest.exceptions import DataError


def default_methods(estimand: Estimand, learners: bool) -> list[str]:
    """Name the methods that a comparison shows unless told otherwise."""
    if estimand.tilted:
        return [RAW.name, *["ipw_ratio"] * (not learners), "aipw_ratio"]
    usual = ["or", "ipw_ratio", "aipw", "hir", "reg", "lik", "lik2"]
    return [RAW.name, *(LEARNER_METHODS if learners else usual)]


def read_estimand(name: Any) -> Estimand:
    return ESTIMANDS[choose("estimand", name.upper() if isinstance(name, str) else name, ESTIMANDS)]


def _look_up(estimand: Estimand, name: Any, choices: Mapping[str, Method]) -> Method:
    if isinstance(name, str) and name in METHODS[ATT] and name not in choices:
        other = "lik" if estimand.carries else "lik_cal"
        others = "'aipw_ratio' or 'ipw_ratio'" if estimand.tilted else repr(other)
        raise DataError(f"The method {name!r} has no form for the {estimand.name}. Use {others}.")
    # A Matching has a short name, which the vocabulary knows.
    return choices[choose("method", getattr(name, "_short_name", name), choices, "method")]


def read_methods(
    estimand: Estimand, names: Any, other: Callable[[Any], Method | None] = lambda _: None
) -> list[Method]:
    """Look up a list of methods, which may include "raw". `other` may read further kinds."""
    return read_each(names, lambda x: other(x) or _look_up(estimand, x, WITH_RAW[estimand]))


def read_each(names: Any, read: Callable[[Any], Method]) -> list[Method]:
    names = list(names) if pd.api.types.is_list_like(names) else [names]
    if not names:
        raise DataError("Name at least one method.")
    return list(dict.fromkeys(map(read, names)))


def to_compare(design: Design, names: Any) -> list[Method]:
    """Look up a list of methods. The default is the usual ones that can serve this design."""
    if names is not None:
        return read_methods(design.estimand, names)
    usual = read_methods(
        design.estimand, default_methods(design.estimand, design.cross_fit is not None)
    )
    return [method for method in usual if not refusal(design, method)]


def read_method(design: Design, name: str | None) -> Method:
    """Look up one method, or the default, and refuse it if it cannot serve this design."""
    if name is None:
        name = "aipw_ratio" if design.estimand.tilted else "lik" if design.parametric else "lik2"
    method = _look_up(design.estimand, name, METHODS[design.estimand])
    if reason := refusal(design, method):
        raise reason
    return method


def refusal(design: Design, method: Method) -> DataError | None:
    """Return the reason why a method cannot serve this design, if there is one."""
    if (
        design.cross_fit
        and design.spec.has_outcome
        and method != RAW
        and not method.has(Trait.LEARNERS)
    ):
        return DataError(
            f"The method {method.name!r} cannot be used with learners: it needs more than "
            "their fitted values, or its standard error would not be valid. "
            f"Use {_taking_learners(design)}."
        )
    if method.uses(Nuisance.FULL_SCORE) and Nuisance.PROPENSITY in design.supplied:
        return DataError(
            f"The method {method.name!r} needs the fitted propensity model, so it cannot use "
            "supplied scores. Use lik2, reg2, lik2_onestep or aipw."
        )
    if method.uses(WEIGHTED_OUTCOMES[0]) and Nuisance.CONTROL_OUTCOME in design.supplied:
        return DataError(
            f"The method {method.name!r} refits the outcome models, so it cannot use "
            "supplied predictions. Use lik2, aipw or aipw_ratio."
        )
    return None


def _taking_learners(design: Design) -> str:
    known = OF_LEVELS[design.estimand] if design.codes.max() > 1 else METHODS[design.estimand]
    names = [name for name in LEARNER_METHODS if name in known]
    return f"one of {listing(names)}" if len(names) > 1 else names[0]


def methods(estimand: str = "ATT") -> pd.DataFrame:
    """List the estimators and their properties.

    Parameters
    ----------
    estimand : {"ATT", "ATE", "ATU", "ATO"}

    Returns
    -------
    pandas.DataFrame
        A row for each method. ``doubly_robust``: consistent if either model is right, under
        any ``condition``. ``locally_efficient``: likewise reaches the nonparametric bound if
        both are.
        ``intrinsically_efficient``: if the propensity model is right, no other use of the
        outcome fit as a control variate does better. ``sample_bounded``: each mean stays
        within its arm's outcomes. ``learners``: accepts cross-fitted learners.

    Examples
    --------
    >>> import attest
    >>> table = attest.methods()
    >>> list(table.index[table["doubly_robust"] & table["intrinsically_efficient"]])
    ['reg', 'lik']
    """
    declared = METHODS[read_estimand(estimand)]
    traits = {
        "doubly_robust": Trait.ROBUST,
        "locally_efficient": Trait.EFFICIENT,
        "intrinsically_efficient": Trait.INTRINSIC,
        "sample_bounded": Trait.BOUNDED,
        "learners": Trait.LEARNERS,
    }
    rows = [
        {
            "description": x.title,
            **{k: x.has(v) for k, v in traits.items()},
            "condition": x.condition,
        }
        for x in declared.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(declared), name="method"))
