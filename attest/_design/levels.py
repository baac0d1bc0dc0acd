"""A treatment of three or more levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from attest._messages import count, listing
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False)
class SeveralLevels:
    #: Each row's level, in the design's row order, which keeps each level's rows together.
    codes: Array
    labels: list[str]
    #: The level that the others are set against: the controls', or for the ATT the treated one.
    reference: int

    @cached_property
    def sizes(self) -> dict[str, int]:
        counts = np.bincount(self.codes, minlength=len(self.labels))
        return dict(zip(self.labels, counts.tolist(), strict=True))

    @cached_property
    def rows(self) -> dict[str, slice]:
        starts = np.unique(self.codes, return_index=True)[1].tolist()
        pairs = zip(self.sizes.items(), starts, strict=True)
        return {label: slice(start, start + size) for (label, size), start in pairs}

    def take(self, rows: Array, name: str) -> SeveralLevels:
        """Keep some rows, of which every level needs two. `name` is the treatment's."""
        part = replace(self, codes=self.codes[rows])
        if small := [f"{k!r} ({count(x, 'row')})" for k, x in part.sizes.items() if x < 2]:
            raise DataError(
                f"Each level of {name} needs at least 2 rows, but there are too few at "
                f"{listing(small)}. Merge levels, or leave some out with subset=."
            )
        return part
