"""Say in the user's terms where overlap fails: a level, a column or a combination."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from attest._design.design import Design
from attest._design.overlap import number, numeric_columns, outside_span, ranges, single_causes
from attest._estimators.estimands import Estimand
from attest._estimators.nuisances import CALIBRATIONS, Nuisance
from attest._formula.matrix import Matrix
from attest._messages import count, listing
from attest._solve.failures import CertainTreatment, Separated, Unbalanceable
from attest._solve.tape import Array
from attest.exceptions import AttestError, OverlapError


def trim_call(design: Design) -> str:
    if design.spec.in_cells or design.estimand.carries:
        return "a narrower subset="
    limits = {(1,): "max_score", (0,): "min_score=...", (0, 1): "max_score, min_score"}
    return f"model.trim({limits[design.estimand.targets]})"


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
    estimand = design.estimand
    if isinstance(error, CertainTreatment):
        return (
            f"The {design.words.score} score is exactly {' or '.join(map(str, estimand.targets))} "
            f"in {count(int(lost.sum()), 'row')}, which leaves them no comparable "
            f"{_others(estimand)}. Use a smoother learner (a forest with a larger "
            "min_samples_leaf, say), or leave them out with overlap='drop' or "
            f"{trim_call(design)}."
        )
    sizes = {arm: size for arm in estimand.targets if (size := int(lost[design.arms[arm]].sum()))}
    whom = " and no comparable ".join(
        f"{error.lacking or design.words.rows[1 - arm]} for {count(size, design.words.row[arm])} "
        f"(of {design.sizes[arm]:,})"
        for arm, size in sizes.items()
    )
    reasons = _reasons(error, design, matrices, lost, sizes)
    more = f"; and {len(reasons) - 4} more" if len(reasons) > 4 else ""
    way_out = ""
    tried = design.spec.drop_incomparable or estimand.name == "ATO"
    if not tried and all(size < design.sizes[arm] for arm, size in sizes.items()):
        way_out = (
            f", or estimate {'it' if estimand.carries else 'the effect'} for those who do have "
            f"comparable {_others(estimand)}: overlap='drop' leaves out just these rows, and "
            f"{trim_call(design)} also those with few like them"
        )
    return (
        f"No comparable {whom}, so the {estimand.name} is not identified: "
        f"{'; '.join(reasons[:4])}{more}. Drop or coarsen the variable{way_out}."
    )


def _others(estimand: Estimand) -> str:
    return (
        "rows in the other arm"
        if estimand.everyone
        else estimand.words.rows[estimand.reweighted[0]]
    )


def _reasons(
    error: Separated, design: Design, matrices: list[Matrix], lost: Array, arms: Iterable[int]
) -> list[str]:
    reasons, named = [], np.zeros_like(lost)
    for reason, rows in (cause for arm in arms for cause in single_causes(design, matrices, arm)):
        if (rows & lost & ~named).any() and not (rows & ~lost).any():
            reasons.append(reason)
            named |= rows
    if (lost & ~named).any():
        names = [_in_words(name) for name in error.columns]
        what = names[0] if len(names) == 1 else f"a combination of {listing(names) or 'regressors'}"
        reasons.append(f"{what} sets them apart in the {error.model}")
    return reasons


def _in_words(column: str) -> str:
    level = re.fullmatch(r"([^\[\]]+)\[T\.([^\[\]]+)\]", column)
    return f"the level {level[2]!r} of {level[1]}" if level else column


def out_of_reach(design: Design, matrices: Iterable[Matrix], source: int) -> Iterator[str]:
    """Describe each column whose mean in the target lies beyond the range of one arm."""
    own, target = design.arms[source], design.target
    for name, x in (pair for matrix in matrices for pair in numeric_columns(matrix)):
        low, high = x[own].min(), x[own].max()
        if x[target].min() < low or x[target].max() > high:
            mean = np.average(x[target], weights=design.w[target])
            if not low < mean < high:
                whose = "an overall mean of" if design.estimand.everyone else "mean"
                yield f"{ranges(design, name, x, 1 - source)}, with {whose} {number(mean, x)}"


def _unbalanceable(error: Unbalanceable, design: Design, matrices: list[Matrix]) -> str:
    columns = listing(error.columns) or "the regressors"
    reason = f"no weights of the required form can balance {columns}"
    if error.arm is not None and error.arm in design.estimand.reweighted:
        reason = next(out_of_reach(design, matrices, error.arm), reason)
    others = "'lik2' or 'aipw'" if design.current is None else "'aipw_ratio'"
    of_predictions = design.current is None and any("predicted" in x for x in error.columns)
    others = "'aipw'" if design.words.side == "level" or of_predictions else others
    return (
        f"The {error.stage} has no solution: {reason}. Drop or coarsen the variable, or use "
        f"a method that asks for less exact balance, such as {others}."
    )


def incomparable(errors: Iterable[AttestError], design: Design) -> Array:
    """Mark the rows that these failures show to have no comparable rows in the other arm."""
    lost = np.zeros(design.nobs, dtype=bool)
    for error in errors:
        if isinstance(error, Separated):
            lost[error.positions] = True
        elif isinstance(error, Unbalanceable):
            for arm in design.estimand.targets:
                lost[outside_span(design, CALIBRATIONS[1 - arm], arm)[0]] = True
    return lost
