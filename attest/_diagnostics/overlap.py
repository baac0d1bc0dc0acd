"""Say in the user's terms where overlap fails: a level, a column or a combination."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from attest._design.design import Design
from attest._design.formula.matrices import Matrix
from attest._design.one_sided import numeric_columns, outside_span, ranges, single_causes
from attest._estimators.nuisances import Nuisance
from attest._messages import count, listing
from attest._solve.failures import CertainTreatment, Separated, Unbalanceable
from attest._solve.tape import Array
from attest.exceptions import AttestError, OverlapError

_WAY_OUT = (
    "Drop or coarsen the variable, or estimate the effect for the treated who do have "
    "comparable controls: overlap='drop' leaves out just these rows, and model.trim(max_score) "
    "also those with few controls like them."
)


def explain(error: AttestError, design: Design, nuisances: Sequence[Nuisance]) -> AttestError:
    """Rewrite a failure of the solver with labels and figures. Others pass unchanged."""
    matrices = list(dict.fromkeys(design.matrices[nuisance] for nuisance in nuisances))
    if isinstance(error, Separated):
        lost = np.zeros(design.nobs, dtype=bool)
        lost[error.positions] = True
        return OverlapError(_separated(error, design, matrices, lost), design.labels(lost))
    if isinstance(error, Unbalanceable):
        return OverlapError(_unbalanceable(error, design, matrices))
    return error


@contextmanager
def explained(design: Design, nuisances: Sequence[Nuisance]) -> Iterator[None]:
    """Raise what `explain` makes of any failure in the block."""
    try:
        yield
    except (Separated, Unbalanceable) as error:
        raise explain(error, design, nuisances) from None


def _separated(error: Separated, design: Design, matrices: list[Matrix], lost: Array) -> str:
    if isinstance(error, CertainTreatment):
        return (
            f"The propensity score is exactly 1 in {count(int(lost.sum()), 'row')}, which leaves "
            "them no comparable controls. Use a smoother learner (a forest with a larger "
            "min_samples_leaf, say), or leave them out with overlap='drop' or "
            "model.trim(max_score)."
        )
    reasons, explained = [], np.zeros_like(lost)
    for reason, rows in single_causes(matrices, design.n_control):
        if (rows & lost & ~explained).any() and not (rows & ~lost).any():
            reasons.append(reason)
            explained |= rows
    if (lost & ~explained).any():
        names = [_in_words(name) for name in error.columns]
        what = names[0] if len(names) == 1 else f"a combination of {listing(names) or 'regressors'}"
        reasons.append(f"{what} sets them apart in the {error.model}")
    more = f"; and {len(reasons) - 4} more" if len(reasons) > 4 else ""
    return (
        f"No comparable controls for {count(int(lost.sum()), 'treated row')} (of "
        f"{design.n_treated:,}), so the ATT is not identified: {'; '.join(reasons[:4])}{more}. "
        + (_WAY_OUT if lost.sum() < design.n_treated else "Drop or coarsen the variable.")
    )


def _in_words(column: str) -> str:
    level = re.fullmatch(r"([^\[\]]+)\[T\.([^\[\]]+)\]", column)
    return f"the level {level[2]!r} of {level[1]}" if level else column


def out_of_reach(design: Design, matrices: Iterable[Matrix]) -> Iterator[str]:
    """Describe each column whose treated mean lies beyond the controls' range."""
    n0 = design.n_control
    for name, x in (pair for matrix in matrices for pair in numeric_columns(matrix)):
        low, high = x[:n0].min(), x[:n0].max()
        if x[n0:].min() < low or x[n0:].max() > high:
            target = np.average(x[n0:], weights=design.w[n0:])
            if not low < target < high:
                yield ranges(name, x, n0, target)


def _unbalanceable(error: Unbalanceable, design: Design, matrices: list[Matrix]) -> str:
    columns = listing(error.columns) or "the regressors"
    reason = f"no weights of the required form can balance {columns}"
    if error.arm == 0:
        reason = next(out_of_reach(design, matrices), reason)
    return (
        f"The {error.stage} has no solution: {reason}. Drop or coarsen the variable, or use "
        "a method that asks for less exact balance, such as 'lik2' or 'aipw'."
    )


def incomparable(errors: Iterable[AttestError], design: Design) -> Array:
    """Mark the rows that these failures show to have no comparable rows in the other arm."""
    lost = np.zeros(design.nobs, dtype=bool)
    for error in errors:
        if isinstance(error, Separated):
            lost[error.positions] = True
        elif isinstance(error, Unbalanceable):
            lost[outside_span(design, Nuisance.CONTROL_CALIBRATION)[0]] = True
    return lost
