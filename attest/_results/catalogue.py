"""The methods by name: listing them, and reading a user's choice."""

from __future__ import annotations

from typing import Any

import pandas as pd

from attest._core.registry import LEARNER_METHODS, METHODS, RAW, WITH_RAW, Method
from attest._messages import choose
from attest.exceptions import DataError


def default_methods(learners: bool) -> list[str]:
    """Name the methods that a comparison shows unless told otherwise."""
    usual = ["or", "ipw_ratio", "aipw", "hir", "reg", "lik", "lik2"]
    return [RAW.name, *(LEARNER_METHODS if learners else usual)]


def read_methods(names: Any) -> list[Method]:
    """Look up a list of methods, which may include "raw"."""
    names = list(names) if pd.api.types.is_list_like(names) else [names]
    if not names:
        raise DataError("Name at least one method.")
    return [WITH_RAW[name] for name in dict.fromkeys(choose("method", x, WITH_RAW) for x in names)]


def methods() -> pd.DataFrame:
    """List the estimators and their properties.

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
    traits = {
        "doubly_robust": "robust",
        "locally_efficient": "efficient",
        "intrinsically_efficient": "intrinsic",
        "sample_bounded": "bounded",
        "learners": "learners",
    }
    rows = [
        {
            "description": x.title,
            **{k: x.has(v) for k, v in traits.items()},
            "condition": x.condition,
        }
        for x in METHODS.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(METHODS), name="method"))
