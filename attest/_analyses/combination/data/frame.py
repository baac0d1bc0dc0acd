"""One of the two frames, with the options that apply to it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from attest._data.frames import as_frame, has_index
from attest._design.arguments import labels_of, read_rows
from attest._design.options import Options
from attest._design.rows import CommonSample, Pair, RowArguments, common_sample
from attest._design.spec import Spec
from attest._formula.expressions import Expression
from attest._notes import Note
from attest.exceptions import DataError


@contextmanager
def naming(frame: str) -> Iterator[None]:
    """Say which frame an error is in."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In the {frame}: {error}") from None


@dataclass(frozen=True, eq=False)
class Frame:
    """`name` is what messages call it, such as "source"."""

    name: str
    data: pd.DataFrame
    has_index: bool
    options: Options

    @classmethod
    def of(cls, name: str, data: Any, options: Options) -> Frame:
        with naming(name):
            return cls(name, as_frame(data), has_index(data), options)

    def arguments(self, spec: Spec) -> RowArguments:
        with naming(self.name):
            return read_rows(self._own(spec), self.data, self.options)

    def rows(
        self,
        spec: Spec,
        terms: Sequence[Expression],
        arguments: RowArguments,
        pair: Pair | None = None,
    ) -> CommonSample:
        """Choose the rows that have all that these terms need."""
        with naming(self.name):
            sample = common_sample(self.data, terms, self._own(spec), arguments, pair)
        return sample._replace(notes=self.named(sample.notes))

    def named(self, notes: Sequence[Note]) -> list[Note]:
        return [replace(note, text=f"In the {self.name}: {note}") for note in notes]

    def _own(self, spec: Spec) -> Spec:
        return replace(spec, labels=labels_of(self.options), has_index=self.has_index)


def with_own_options(
    source: Frame, target: Frame | None, target_first: bool
) -> tuple[Frame, Frame | None]:
    """Divide the options. A survey is the target's, and leaves weights and groups to the source.

    A pair has the order in which the user gave the frames.
    """
    options, order = source.options, -1 if target_first else 1
    own: tuple[dict[str, Any], ...] = {"survey": None}, {}
    for name in ("weights", "groups", "subset"):
        value = getattr(options, name)
        if isinstance(value, tuple) and len(value) == 2:
            pair = value[::order]
        elif target is None or (options.survey and name != "subset"):
            pair = value, None
        else:
            pair = _for_both(name, value, *(source, target)[::order])[::order]
        if target is None and pair[1] is not None:
            raise DataError(f"A target that is known by its means has no rows for {name}=.")
        own[0][name], own[1][name] = pair
    return (
        replace(source, options=replace(options, **own[0])),
        target and replace(target, options=replace(options, **own[1])),
    )


def _for_both(name: str, value: Any, one: Frame, two: Frame) -> tuple[Any, Any]:
    """A column serves each frame that has it. A query serves both."""
    if value is None or (name == "subset" and isinstance(value, str)):
        return value, value
    if not isinstance(value, str):
        raise DataError(
            f"There are two frames, so {name}= must be a column's name, or a pair "
            f"({one.name}, {two.name}). Either of the pair may be None."
        )
    has = [value in x.data.columns or _has_one_like(value, x.data) for x in (one, two)]
    first, second = np.array(has) | (not any(has))
    return value if first else None, value if second else None


def _has_one_like(name: str, frame: pd.DataFrame) -> bool:
    """Such a frame is asked for the column, so that the misspelling is named."""
    return name.strip().casefold() in (str(x).strip().casefold() for x in frame.columns)
