"""A model's specification, and the clean data that it owns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._core.links import LINKS
from attest._core.sample import Sample
from attest._core.tape import Array
from attest._design.conditioning import Regressors, condition
from attest._design.families import OutcomeFamily
from attest._design.frames import as_array, vector
from attest._design.matrices import Matrix
from attest._design.scope import Scope
from attest._design.values import missing
from attest._messages import count, listing
from attest.exceptions import DataError

#: The five sets of regressors, by the paper's symbols. 0 is the controls, 1 the treated.
ROLES = {
    "f": "propensity model",
    "g0": "outcome model",
    "g1": "outcome model",
    "c0": "calibration regressors",
    "c1": "calibration regressors",
}


@dataclass(frozen=True)
class Spec:
    """What the user asked for, apart from the data."""

    #: The formula of each role. c0 and c1 are absent where they are g0 and g1.
    formulas: dict[str, str]
    family: OutcomeFamily
    ps_link: str
    pooled: bool
    treated: Any
    scope: Scope
    #: How to name each of weights, groups, propensity, m0 and m1 that was given.
    sources: dict[str, str]
    #: Whether the rows came with an index. If not, a Series is matched by position.
    has_index: bool
    #: Whether the formulas were written by us, for arrays.
    from_arrays: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """The common sample. Arrays have the controls first; `frame` keeps the user's order."""

    spec: Spec
    frame: pd.DataFrame
    #: Which rows of the user's data are in `frame`.
    used: Array
    #: The position in `frame` of each row of the arrays.
    order: Array
    n_control: int
    y: Array
    #: Those of weights, groups (as codes), propensity, m0 and m1 that were given.
    vectors: dict[str, Array]
    matrices: dict[str, Matrix]
    outcome_name: str
    treatment_name: str
    treated_level: str
    n_dropped: int
    #: Notes on which rows are here, and on how the columns were read.
    row_notes: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def n_treated(self) -> int:
        return self.nobs - self.n_control

    @property
    def treated(self) -> Array:
        """A mask of the treated rows."""
        return np.arange(self.nobs) >= self.n_control

    @cached_property
    def w(self) -> Array:
        return self.vectors["weights"] if "weights" in self.vectors else np.ones(self.nobs)

    @cached_property
    def regressors(self) -> dict[str, Regressors]:
        done: dict[Matrix, Regressors] = {}
        for role, matrix in self.matrices.items():
            if matrix not in done:
                done[matrix] = condition(matrix, self.formula(role))
        return {role: done[matrix] for role, matrix in self.matrices.items()}

    @cached_property
    def sample(self) -> Sample:
        f, g0, g1, c0, c1 = (self.regressors[role].columns for role in ROLES)
        return Sample(
            y=self.y,
            w=self.w if "weights" not in self.vectors else self.w / self.w.mean(),
            n_control=self.n_control,
            sizes=(self.n_control, self.n_treated),
            f=f,
            g=(g0, g1),
            c=(c0, c1),
            link=LINKS[self.spec.ps_link],
            family=self.spec.family.core(),
            pooled=self.spec.pooled,
            score=self.vectors.get("propensity"),
            predictions=(self.vectors.get("m0"), self.vectors.get("m1")),
        )

    def exog(self, role: str) -> pd.DataFrame:
        """Return a role's columns as the user wrote them, less the redundant ones."""
        matrix, kept = self.matrices[role], self.regressors[role].kept
        return pd.DataFrame(matrix.values[kept].T, columns=[matrix.names[j] for j in kept])

    def formula(self, role: str) -> str:
        """Return a role's formula, as the summary shows it."""
        if not self.spec.from_arrays:
            formulas = self.spec.formulas
            return formulas.get(role) or formulas[f"g{role[1]}"].split("~", 1)[1].strip()
        left = {"f": f"{self.treatment_name} ~ ", "g": f"{self.outcome_name} ~ ", "c": ""}[role[0]]
        return left + " + ".join(self.matrices[role].names[1:])

    def remarks(self, role: str) -> tuple[list[str], list[str]]:
        """Return the notes and the warnings on a role's redundant columns."""
        regressors, notes, warnings = self.regressors[role], [], []
        if regressors.redundant:
            notes.append(f"Dropped from the {ROLES[role]} as redundant: ")
            notes[0] += f"{listing(regressors.redundant, 20)}."
        if regressors.doubtful:
            warnings.append(
                f"{listing(regressors.doubtful)} cannot be told from the other regressors within "
                "rounding, and is dropped. Centre a variable before raising it to a power."
            )
        return notes, warnings

    def in_frame_order(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def series(self, values: Array, name: str) -> pd.Series:
        """Put one value per row on the user's index."""
        return pd.Series(self.in_frame_order(values), self.frame.index.copy(), name=name)

    def labels(self, positions: Array) -> pd.Index:
        return self.frame.index[np.sort(self.order[positions])]

    def _is_ours(self, index: pd.Index) -> bool:
        return index[self.used].equals(self.frame.index)

    def lookup(self, value: Any, what: str, complete: bool) -> pd.Series:
        """Read a column name, or a vector over the user's rows or over the rows used."""
        by_label = self.spec.has_index
        if not isinstance(value, str) and np.shape(value) == self.used.shape:
            if not isinstance(value, pd.Series | pd.Index):
                value = as_array(value)[self.used]
            elif not by_label or isinstance(value, pd.Index) or self._is_ours(value.index):
                value = value[self.used]
        series = vector(value, self.frame, what, by_label)
        if complete and (gaps := int(missing(series, what).sum())):
            raise DataError(
                f"{what} is missing in {count(gaps, 'row')} of the fit. Pass groups= to the "
                "model, which takes one common sample."
            )
        return series
