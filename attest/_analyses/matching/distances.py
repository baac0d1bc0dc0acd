"""Place a design's rows in the space in which they are matched."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from attest._analyses.matching.neighbours import Space
from attest._data import values as read
from attest._data.frames import column
from attest._design.design import Design
from attest._estimators.nuisances import Nuisance
from attest._formula.conditioning import condition
from attest._messages import count
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError

#: Distances are equal if they differ by less than so many standard deviations.
ROUNDING = 1e-9


def whitened(design: Design) -> Array:
    """Return the treatment formula's columns, with a row for each row, as uncorrelated ones."""
    matrix = design.matrices[Nuisance.PROPENSITY]
    f = condition(matrix.dense(), "").columns if matrix.dummies else design.sample.f
    return np.asarray(f.orthonormal()).T


def by_mahalanobis(design: Design, strata: Array | None) -> Space:
    """Mahalanobis's distance is Euclid's between uncorrelated columns of variance 1."""
    f = whitened(design)
    coordinates = f[:, 1:] * np.sqrt(1 - 1 / design.nobs) if f.shape[1] > 1 else np.zeros_like(f)
    return Space(coordinates, np.full(design.nobs, ROUNDING), strata, design.n_control)


def by_score(p: Array, strata: Array | None, n_control: int) -> Space:
    """Scores that differ only by rounding become one. Small ones keep their relative precision."""
    values, place = np.unique(p, return_inverse=True)
    rounding = ROUNDING * np.minimum(values, 1 - values) / 10 + 1e-15 * values
    is_new = np.append(True, np.diff(values) > rounding[1:])
    merged = values[is_new][np.cumsum(is_new) - 1]
    return Space(merged[place, None], rounding[place], strata, n_control)


def exact_strata(
    design: Design, names: Sequence[Hashable] | None, notes: list[Note]
) -> Array | None:
    """Number the combinations of the columns that must agree."""
    if not names:
        return None
    codes = np.zeros(design.nobs, dtype=int)
    for name in names:
        values = column(design.frame, name)
        if gaps := int(read.missing(values, name).sum()):
            raise DataError(
                f"{name} is missing in {count(gaps, 'row')}, which cannot be matched exactly. Fill "
                "the gaps, or leave those rows out with subset=."
            )
        own, levels = read.as_groups(values, name, notes)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return np.asarray(codes[design.order])
