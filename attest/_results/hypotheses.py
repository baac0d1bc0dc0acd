"""Hand tests to the user as statsmodels' ``ContrastResults``, and put them into words."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from patsy import DesignInfo

from attest._inference.joint import JointTest
from attest._inference.variance import Variance
from attest._messages import choose
from attest._solve.tape import Array
from attest.exceptions import AttestError


def linear_constraint(hypothesis: Any, names: Sequence[str]) -> Any:
    """Let patsy read a hypothesis. It would take a name that starts with a sign for arithmetic."""
    signed = sorted((x for x in names if x[:1] in "()+-*/=,"), key=len, reverse=True)
    plain = {name: f"_name{j}_" for j, name in enumerate(signed)}

    def renamed(part: Any) -> Any:
        for name in signed if isinstance(part, str) else ():
            part = part.replace(name, plain[name])
        return part

    given = list(map(renamed, hypothesis)) if isinstance(hypothesis, list) else renamed(hypothesis)
    return DesignInfo([plain.get(x, x) for x in names]).linear_constraint(given)


def is_wald(kind: Any, other: str, variance: Variance) -> bool:
    """Read the kind of a joint test. Under a textbook's covariance, its test is the default."""
    if kind is None:
        return not variance.corrected
    return choose("kind of test", kind, [other, "wald"]) == "wald"


def as_results(test: JointTest, scalar: bool = True) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    statistic = np.float64(test.statistic) if scalar else np.array([[test.statistic]])
    if test.df_denom is not None:
        return ContrastResults(F=statistic, df_denom=test.df_denom, df_num=test.df)
    return ContrastResults(
        statistic=statistic, df_denom=test.df, distribution="chi2", dist_args=(test.df,)
    )


def with_limits(test: Any, pvalues: Array, margins: Sequence[Callable[[float], Array]]) -> Any:
    """Give a t test other p-values and limits than its own, which are symmetric."""
    test.pvalue, test.conf_int = np.squeeze(pvalues), partial(_limits, test.effect, margins)
    return test


def _limits(effect: Array, margins: Sequence[Callable[[float], Array]], alpha: float = 0.05) -> Any:
    return effect[:, None] + np.array([own(alpha) for own in margins]) * [-1, 1]


def squared_t(pvalue: float, df: float) -> float:
    """Return the F on 1 and `df` degrees of freedom that has this p-value."""
    from scipy.special import stdtrit

    return float(stdtrit(df, pvalue / 2) ** 2)


def verdict(run: Callable[[], Any]) -> str:
    """Put a joint test into one line, or else the first sentence of why there is none."""
    try:
        test = run()
    except AttestError as error:
        return first_sentence(error)
    if test.distribution == "F":
        law = f"F({round(test.df_num, 1):g}, {test.df_denom:.1f})"
    else:
        law = f"chi2({round(test.df_denom, 1):g})"
    return f"{law} = {test.statistic:.3f}, p-value {test.pvalue:.3f}"


def first_sentence(error: AttestError) -> str:
    return str(error).split(". ")[0].rstrip(".") + "."
