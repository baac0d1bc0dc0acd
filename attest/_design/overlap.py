"""Say in the user's terms where overlap fails: a level, a column or a combination."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from attest._core.failures import Separated, Unbalanceable
from attest._core.tape import Array
from attest._design.design import Design
from attest._design.matrices import Matrix
from attest._messages import count, listing
from attest.exceptions import AttestError, OverlapError

_WAY_OUT = (
    "Drop or coarsen the variable, or use model.trim(max_score) to estimate the effect "
    "for the treated who do have comparable controls."
)


def explain(error: AttestError, design: Design, roles: Sequence[str]) -> AttestError:
    """Rewrite a failure of the core with labels and figures. Others pass unchanged."""
    matrices = list(dict.fromkeys(design.matrices[role] for role in roles))
    if isinstance(error, Separated):
        lost = np.zeros(design.nobs, dtype=bool)
        lost[error.positions] = True
        return OverlapError(_separated(error, design, matrices, lost), design.labels(lost))
    if isinstance(error, Unbalanceable):
        return OverlapError(_unbalanceable(error, design, matrices))
    return error


def _separated(error: Separated, design: Design, matrices: list[Matrix], lost: Array) -> str:
    if error.model == "fitted score":
        return (
            f"The propensity score is exactly 1 in {count(int(lost.sum()), 'row')}, which leaves "
            "them no comparable controls. Use a smoother learner (a forest with a larger "
            "min_samples_leaf, say), or model.trim(max_score) to leave them out."
        )
    reasons, explained = [], np.zeros_like(lost)
    for reason, rows in single_causes(matrices, design.n_control):
        if (rows & lost & ~explained).any() and not (rows & ~lost).any():
            reasons.append(reason)
            explained |= rows
    if (lost & ~explained).any():
        columns = listing(error.columns) or "the regressors"
        several = "a combination of " * (len(error.columns) > 1)
        reasons.append(f"{several}{columns} sets them apart in the {error.model}")
    more = f"; and {len(reasons) - 4} more" if len(reasons) > 4 else ""
    return (
        f"No comparable controls for {count(int(lost.sum()), 'treated row')} (of "
        f"{design.n_treated:,}), so the ATT is not identified: {'; '.join(reasons[:4])}{more}. "
        + (_WAY_OUT if lost.sum() < design.n_treated else "Drop or coarsen the variable.")
    )


def single_causes(matrices: Iterable[Matrix], n_control: int) -> Iterator[tuple[str, Array]]:
    """Yield each level, cell or column that alone separates treated rows, with a mask of them."""
    for matrix in matrices:
        for name, (codes, levels) in matrix.categories.items():
            controls = np.bincount(codes[:n_control], minlength=len(levels))
            for level in np.flatnonzero(controls == 0):
                rows = codes == level
                size = count(int(rows.sum()), "treated row")
                yield f"the level {levels[level]!r} of {name} has {size} and no controls", rows
        for (a, (first, a_levels)), (b, (second, b_levels)) in combinations(
            matrix.categories.items(), 2
        ):
            if any(f"{a}[" in name and f"{b}[" in name for name in matrix.names):  # interacted
                cells = first.astype(int) * len(b_levels) + second
                for cell in np.setdiff1d(cells[n_control:], cells[:n_control]):
                    i, j = divmod(cell, len(b_levels))
                    where = f"{a} is {a_levels[i]!r} and {b} is {b_levels[j]!r}"
                    yield f"there are no controls where {where}", cells == cell
        for name, x in _numeric(matrix):
            low, high = x[:n_control].min(), x[:n_control].max()
            if x[n_control:].min() >= high or x[n_control:].max() <= low:
                rows = (x > high) | (x < low)
                if rows.any():
                    yield _ranges(name, x, n_control), rows


def _numeric(matrix: Matrix) -> Iterator[tuple[str, Array]]:
    columns = zip(matrix.names, matrix.values, matrix.kinds, strict=True)
    return ((name, x) for name, x, kind in columns if kind != "level" and name != "Intercept")


def _ranges(name: str, x: Array, n_control: int, target: float | None = None) -> str:
    digits = 6 + max(0, int(np.log10(np.abs(x).max() / np.ptp(x))))

    def span(values: Array) -> str:
        low, high = (f"{end:.{digits}g}" for end in (values.min(), values.max()))
        return f"is always {low}" if low == high else f"ranges from {low} to {high}"

    mean = x[n_control:].mean() if target is None else target
    return (
        f"{name} {span(x[:n_control])} among the controls, but {span(x[n_control:])} among "
        f"the treated, with mean {mean:.{digits}g}"
    )


def out_of_reach(design: Design, matrices: Iterable[Matrix]) -> Iterator[str]:
    """Describe each column whose treated mean lies beyond the controls' range."""
    n0 = design.n_control
    for name, x in (pair for matrix in matrices for pair in _numeric(matrix)):
        low, high = x[:n0].min(), x[:n0].max()
        if x[n0:].min() < low or x[n0:].max() > high:
            target = np.average(x[n0:], weights=design.w[n0:])
            if not low < target < high:
                yield _ranges(name, x, n0, target)


def _unbalanceable(error: Unbalanceable, design: Design, matrices: list[Matrix]) -> str:
    columns = listing(error.columns) or "the regressors"
    reason = f"no weights of the required form can balance {columns}"
    if "control" in error.stage:
        reason = next(out_of_reach(design, matrices), reason)
    return (
        f"The {error.stage} has no solution: {reason}. Drop or coarsen the variable, or use "
        "a method that asks for less exact balance, such as 'lik2' or 'aipw'."
    )
