"""When an estimate exists but deserves a warning."""

from __future__ import annotations

import numpy as np

from attest._design.design import Design
from attest._diagnostics.balance import concentration
from attest._diagnostics.first_stages import FirstStages
from attest._diagnostics.overlap import out_of_reach
from attest._estimators.methods import Method
from attest._estimators.nuisances import Nuisance
from attest._inference.clusters import Clusters
from attest._inference.jackknife import effective_df
from attest._messages import count, listing
from attest._solve.tape import Array
from attest.exceptions import ConvergenceError

#: The sandwich is flagged when its variance has fewer effective degrees of freedom, or one
#: control has a larger share of the weight. benchmarks/intervals.py measures how often.
FEW_DEGREES, HEAVY_SHARE = 15, 0.04


def poor_overlap(design: Design, weights: Array) -> list[str]:
    """Warn if the controls' weight is ten times as concentrated as the smaller arm's."""
    n0 = design.n_control
    size, share = concentration(weights[:n0])
    sizes, shares = zip(concentration(design.w[:n0]), concentration(design.w[n0:]), strict=True)
    if size >= min(sizes) / 10 and share <= max(10 * max(shares), 0.1):
        return []
    return [
        f"Overlap is poor: the effective number of controls is {size:,.1f} (of {n0:,}), and the "
        f"largest share of their weight on one row is {share:.1%}. Look at plot_overlap(), and "
        "consider model.trim(max_score)."
    ]


def extrapolation(first_stages: FirstStages, method: Method) -> list[str]:
    """Warn where regression alone predicts for treated rows that are beyond all controls."""
    design, outcome = first_stages.design, Nuisance.CONTROL_OUTCOME
    weighting = method.uses(Nuisance.PROPENSITY | Nuisance.ENTROPY_WEIGHTS)
    if weighting or outcome not in design.regressors_used(method):
        return []
    reason = next(out_of_reach(design, [design.matrices[outcome]]), None)
    if reason is None:
        try:
            fitted = first_stages.logit_on(outcome)
        except ConvergenceError:
            return ["Overlap could not be checked: a logit on the outcome regressors failed."]
        if fitted.limit is None or fitted.separated is None:
            return []
        if not (lost := int(fitted.separated[design.n_control :].sum())):
            return []
        reason = f"{listing(fitted.limit.columns)} separates {count(lost, 'treated row')}"
    return [f"The outcome model extrapolates beyond the controls: {reason}."]


def thin_clusters(design: Design, clusters: Clusters | None) -> list[str]:
    if clusters is None:
        return []
    n0 = design.n_control
    return [
        f"All the {arm} are in one cluster. The standard error cannot see how that cluster "
        "varies, and is too small."
        for arm, codes in (("controls", clusters.codes[:n0]), ("treated", clusters.codes[n0:]))
        if codes.min() == codes.max()
    ]


def dominance(design: Design, d: Array, weights: Array | None, unit: str) -> list[str]:
    """Say so if a few rows or clusters dominate the variance of the ATT.

    A heavy control pulls its own residual to zero, and so hides from the influence values
    d. That is why the weights are looked at too.
    """
    n0 = design.n_control
    share = 0.0 if weights is None else concentration(weights[:n0])[1]
    if effective_df(d) < FEW_DEGREES:
        squares = np.square(d / np.abs(d).max())
        sign = f"the largest three make up {np.sort(squares)[-3:].sum() / squares.sum():.0%} of it"
    elif share > max(HEAVY_SHARE, 5 * concentration(design.w[:n0])[1]):
        sign = f"one control has {share:.0%} of the controls' weight"
    else:
        return []
    return [
        f"A few {unit}s dominate the variance: {sign}. The interval may then be too narrow; "
        "use cov_type='jackknife'."
    ]
