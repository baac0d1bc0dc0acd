"""Stack a source and a target as one design, whose arm 0 is the source."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.combination.data import columns, sampling
from attest._analyses.combination.data.frame import Frame, naming, with_own_options
from attest._data.frames import STACKED, column
from attest._design import missing_values
from attest._design.arguments import choices_of, finished, make_spec, read_cross_fit
from attest._design.build import Formulas, build, read_formulas
from attest._design.design import Design
from attest._design.rows import CommonSample, RowArguments
from attest._design.spec import Spec
from attest._estimators.estimands import FIRST_STAGE, Estimand
from attest._formula.expressions import Expression
from attest._formula.matrices import rows_of
from attest._formula.scanning import quoted, right_side
from attest._messages import count
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError

#: The options that no model of two samples takes, each with its reason.
REFUSED = {
    "observed": "Rows without an outcome are left out, and the others are weighted to the target. "
    "So put whatever explains the gaps into both formulas.",
    "propensity": (
        "The selection model is fitted to both frames. Use ps_learner= for a flexible one."
    ),
    "predictions": "Use outcome_learner= for a flexible model.",
    "pooled": "Each outcome model is fitted to the rows whose mean it carries.",
}


@dataclass(frozen=True, eq=False)
class Stack:
    """The frames and their formulas. A target that is known by its means has no frame."""

    frames: Sequence[Frame]
    spec: Spec
    formulas: Formulas
    #: For each frame.
    arguments: Sequence[RowArguments]

    @classmethod
    def of(
        cls,
        estimand: Estimand,
        formulas: tuple[Any, Any],
        frames: tuple[Frame, Frame | None],
        namespace: Any,
        in_use: Sequence[Hashable] = (),
    ) -> Stack:
        """The formulas are the outcome's and the selection's. A dot leaves out what is `in_use`."""
        options, (source, target) = (
            frames[0].options,
            with_own_options(*frames, estimand is FIRST_STAGE),
        )
        given = [source, target] if target else [source]
        marker = f"in {estimand.words.arms[1]}"
        while any(marker in x.data.columns for x in given):
            marker += "_"
        data, outcome = source.data.assign(**{marker: False}), formulas[0]
        selection = _selection_formula(marker, formulas[1])
        own = replace(source.options, treated=None, control=None)
        spec = make_spec(
            estimand, outcome, selection, data, own, namespace, source.has_index, in_use
        )
        spec = replace(spec, choices=choices_of(options, namespace))
        spec.parsed()  # a formula that cannot be read is not the source's fault
        with naming(source.name), _hiding(marker):
            found = read_formulas(spec, data)
        for name in (x for term in found.regressors.values() for x in term.columns if target):
            with naming(given[1].name):
                column(given[1].data, name)
        return cls(given, spec, found, [x.arguments(spec) for x in given])

    @property
    def regressors(self) -> list[Expression]:
        return list(self.formulas.regressors.values())

    def design(
        self, samples: Sequence[CommonSample], y_target: Array | None = None, **spec: Any
    ) -> Design:
        """Build the design from each frame's rows. The target's outcomes are 0 unless given."""
        used, notes = [x.used for x in samples], [note for x in samples for note in x.notes]
        for frame, sample in zip(self.frames, samples, strict=True):
            _require_two_rows(frame, sample)
        arguments, labels = sampling.joined(self.frames, self.arguments, used, notes)
        y = np.zeros(len(arguments.subset))
        y[: used[0].sum()] = self.outcome(0, self.formulas.outcome, used[0], notes)
        y[used[0].sum() :] = 0 if y_target is None else y_target
        data = self._stacked(used, notes)
        sample = CommonSample(arguments.subset, ~arguments.subset, notes)
        cross_fit = read_cross_fit(self.frames[0].options)
        own = replace(self.spec, labels=labels, **spec)
        design = finished(build(own, data, arguments, cross_fit, None, sample, y))
        given = np.concatenate(used)
        n_dropped = sum(int(x.dropped.sum()) for x in samples)
        return replace(design, rows=np.flatnonzero(given), n_given=len(given), n_dropped=n_dropped)

    def outcome(self, which: int, term: Expression, used: Array, notes: list[Note]) -> Array:
        """Read a left side on one frame's rows."""
        frame = self.frames[which]
        with naming(frame.name):
            return missing_values.outcome(rows_of(frame.data, [term], used), term, notes)

    def _stacked(self, used: Sequence[Array], notes: list[Note]) -> pd.DataFrame:
        """Join the columns that both frames have. The outcome's are the source's alone."""
        parts = {
            x.name: x.data if rows.all() else x.data[rows]
            for x, rows in zip(self.frames, used, strict=True)
        }
        first, *others = parts.values()
        sizes, (marker,) = list(map(len, parts.values())), self.formulas.treatment.columns
        found = columns.alike(parts, self.regressors, notes)
        for name in self.formulas.outcome.columns:
            found.setdefault(name, [column(first, name)])
        for name in first.columns.drop_duplicates(keep=False):
            if name not in found and all(list(x.columns).count(name) == 1 for x in others):
                found[name] = columns.further(list(parts.values()), name)
        everyone = pd.RangeIndex(sum(sizes))
        joined = {
            name: columns.beneath(*x) if x[1:] else x[0].reset_index(drop=True).reindex(everyone)
            for name, x in found.items()
        }
        data = pd.DataFrame({**joined, marker: everyone >= sizes[0]}, copy=False)
        data.index = _labels([x.index for x in parts.values()])
        data.attrs[STACKED] = " and the ".join(parts) if others else ""
        return data


@contextmanager
def _hiding(marker: str) -> Iterator[None]:
    """Keep the column that marks the target's rows out of an error. The user has no such column."""
    try:
        yield
    except DataError as error:
        text = str(error).replace(f", {marker!r}", "").replace(f"{quoted(marker)} ~ ", "")
        raise DataError(text) from None


def _selection_formula(marker: str, selection: Any) -> str:
    """A bare left side takes the outcome's regressors."""
    if selection is None:
        return marker
    if not isinstance(selection, str) or (right_side(selection) and selection.strip()[0] != "~"):
        raise DataError(
            f"selection must be a right-hand side, such as 'x1 + x2', not {selection!r}."
        )
    return f"{quoted(marker)} ~ {right_side(selection) or selection}"


def _require_two_rows(frame: Frame, sample: CommonSample) -> None:
    if (size := int(sample.used.sum())) < 2:
        hint = " If it holds means, give them as a Series or a dict." * (len(frame.data) == 1)
        with sample.explaining():
            raise DataError(
                f"The {frame.name} has {count(size, 'row')}. A variance needs at least 2.{hint}"
            )


def _labels(indexes: Sequence[pd.Index]) -> pd.Index:
    """Each row keeps its own label, so two rows may have the same."""
    first, *others = indexes
    if all((x.nlevels, x.dtype) == (first.nlevels, first.dtype) for x in others):
        return first.append(others).set_names(first.names)
    labels = [label for index in indexes for label in index]
    return pd.Index(labels, dtype=object, name=first.name, tupleize_cols=False)
