"""Test linear hypotheses, and hand the tests over as statsmodels' ``ContrastResults``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from patsy import DesignInfo, PatsyError

from attest._inference import rare
from attest._inference.estimate import Estimate
from attest._inference.joint import JointTest
from attest._inference.variance import Variance
from attest._messages import choose, listing
from attest._notes import Note
from attest._report.numbers import PVALUE, show
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError


def linear_constraint(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Let patsy read R and q. It would take a name that starts with a sign for arithmetic."""
    signed = sorted((x for x in names if x[:1] in "()+-*/=,"), key=len, reverse=True)
    plain = {name: f"_name{j}_" for j, name in enumerate(signed)}

    def renamed(part: Any) -> Any:
        for name in signed if isinstance(part, str) else ():
            part = part.replace(name, plain[name])
        return part

    given = list(map(renamed, hypothesis)) if isinstance(hypothesis, list) else renamed(hypothesis)
    try:
        constraint = DesignInfo([plain.get(x, x) for x in names]).linear_constraint(given)
    except (PatsyError, ValueError, TypeError) as error:
        raise DataError(
            f"The hypothesis cannot be read: {getattr(error, 'message', error)}. "
            f"It must be linear in {listing(names, 25)}."
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def without_error(names: Sequence[str], reasons: Sequence[Note]) -> DataError:
    has, it = ("has", "it") if len(names) == 1 else ("have", "they")
    why = "".join(f" {x}" for x in reasons[:1])
    return DataError(f"{listing(names)} {has} no standard error, so {it} cannot be tested.{why}")


def require_variance(estimate: Estimate, r: Array, cov: Array) -> None:
    scale = np.abs(r) @ np.nan_to_num(estimate.errors)
    if (scale <= _rounding(estimate, r)).any() or (cov.diagonal() / scale**2).min() < 1e-13:
        raise DataError("The hypothesis has no sampling variance, so it cannot be tested.")


def _require_pairs(estimate: Estimate, together: Array) -> None:
    """Each row of the mask has values that are tested together."""
    if (unknown := estimate.unpaired).any() and ((together @ unknown) & together).any():
        raise DataError(
            "There is no test of matching against another method, because their covariance is "
            "unknown. Compare their intervals."
        )


def _rounding(estimate: Estimate, r: Array) -> Array:
    return np.asarray(np.where(r != 0, np.abs(r) * estimate.negligible, 0).max(axis=1))


def t_test(estimate: Estimate, r: Array, gaps: Array, use_t: bool) -> Any:
    """Test each of the contrasts r, which lie these gaps from their hypotheses."""
    from statsmodels.stats.contrast import ContrastResults

    _require_pairs(estimate, r != 0)
    cov, skewed = estimate.covariance.of(r), list(map(estimate.skewed, r))
    if not all(skewed):
        require_variance(estimate, r, cov)
    effect, sd = r @ estimate.values, np.sqrt(np.abs(cov.diagonal()))
    ratio = gaps / np.where(sd > _rounding(estimate, r), sd, np.nan)
    if use_t:
        df = estimate.covariance.each_df(r)
        test = ContrastResults(effect=effect, t=ratio, sd=sd, df_denom=df)
    else:
        test = ContrastResults(effect=effect, statistic=ratio, sd=sd, distribution="norm")
    if any(skewed):  # its own p-values and limits are symmetric
        test.pvalue = np.squeeze(estimate.test(r, gaps, ratio))
        test.conf_int = partial(_limits, effect, list(map(estimate.margins, r)))
    return test


def wald_test(estimate: Estimate, r: Array, gaps: Array, use_f: bool) -> JointTest:
    cov, n_tests = estimate.covariance.of(r), len(r)
    _require_pairs(estimate, np.atleast_2d(r.any(axis=0)))
    estimate.require_units(r)
    if n_tests > 1 and any(map(estimate.skewed, r)):
        raise DataError(
            "There is no Wald test: an arm has too few events, or an estimate is an instrument's "
            "ratio, or a quantile in a heap or a thin tail. Test one at a time."
        )
    require_variance(estimate, r, cov)
    statistic = _distance(gaps, cov)
    scale, df = estimate.covariance.joint_df(r) if use_f else (1.0, np.inf)
    if df < 1 and n_tests > 1:
        raise DataError(
            f"There is no Wald test: {n_tests} restrictions are too many for the few units "
            "that carry an arm's weight. Test fewer at once."
        )
    if n_tests == 1 and (margins := estimate.skewed(r[0])):
        statistic = _squared_t(rare.pvalue(margins, gaps[0]), df)
    if not use_f:
        return JointTest(statistic, n_tests)
    return JointTest(scale * statistic / n_tests, n_tests, df)


def _distance(gaps: Array, cov: Array) -> float:
    """Return Mahalanobis's squared distance of the gaps from 0."""
    sd = np.sqrt(cov.diagonal())
    correlation = cov / np.outer(sd, sd)
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise DataError(
            "The covariance of these hypotheses is singular: one follows from the others, "
            "or there are too few clusters. Test fewer at once."
        )
    return float((gaps / sd) @ np.linalg.solve(correlation, gaps / sd))


def is_wald(kind: Any, other: str, variance: Variance) -> bool:
    """Read the kind of a joint test. Under a textbook's covariance, its test is the default."""
    if kind is None:
        return variance.textbook
    return choose("kind of test", kind, [other, "wald"]) == "wald"


def as_results(test: JointTest, scalar: bool = True) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    statistic = np.float64(test.statistic) if scalar else np.array([[test.statistic]])
    if test.df_denom is not None:
        return ContrastResults(F=statistic, df_denom=test.df_denom, df_num=test.df)
    return ContrastResults(
        statistic=statistic, df_denom=test.df, distribution="chi2", dist_args=(test.df,)
    )


def _limits(effect: Array, margins: Sequence[Callable[[float], Array]], alpha: float = 0.05) -> Any:
    return effect[:, None] + np.array([own(alpha) for own in margins]) * [-1, 1]


def _squared_t(pvalue: float, df: float) -> float:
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
    return f"{law} = {test.statistic:.3f}, p-value {show(float(test.pvalue), PVALUE)}"


def first_sentence(error: AttestError) -> str:
    return str(error).split(". ")[0].rstrip(".") + "."
