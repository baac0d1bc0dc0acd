"""A statistic is a function of the row weights. That is all that inference sees."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from attest._solve.tape import Array, Value, Var, plain

T = TypeVar("T")


class Memo:
    """Keeps what has been computed, so that each thing is computed once."""

    def __init__(self) -> None:
        self.computed: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self.computed:
            self.computed[key] = compute()
        return self.computed[key]

    def release(self) -> None:
        """Free it all now. Fitted stages refer back to their owner, which would delay that."""
        for value in self.computed.values():
            if isinstance(value, Memo):
                value.release()
        self.computed.clear()


class RowWeights(Memo):
    """How many times each row counts, and the stages that have been fitted at those weights.

    They multiply the sampling weights, so 1 is the sample as it stands and 0 leaves a row
    out. Integers count repeated rows. Use this in a ``with`` block, which lets trial steps
    overflow in silence (the results are checked), and frees the stages at its end.

    Parameters
    ----------
    value : array or Var
    borrow : bool
        Assume that columns which were independent in the whole sample still are. A solve
        that has reason to doubt this raises `NeedsOwnBasis`.
    """

    def __init__(self, value: Value, borrow: bool = False) -> None:
        super().__init__()
        self.value, self.borrow = value, borrow

    @classmethod
    def tracked(cls, n_rows: int) -> RowWeights:
        """Count each row once, and record derivatives."""
        return cls(Var(np.broadcast_to(1.0, n_rows)))

    def __enter__(self) -> RowWeights:
        self._errors = np.seterr(all="ignore")
        return self

    def __exit__(self, *_: object) -> None:
        np.seterr(**self._errors)
        self.release()


class Statistic(ABC):
    """Named values that depend on the row weights, but not on their common scale."""

    #: The first is the one of most interest.
    names: Sequence[str]

    @abstractmethod
    def __call__(self, w: RowWeights) -> Sequence[Value]:
        """Return the values at these weights, or raise an `AttestError`."""

    @property
    def magnitude(self) -> float:
        """The size of the numbers that go in, against which rounding is judged."""
        return 1.0

    def fixed_span(self) -> Statistic | None:
        """Return a stand-in for when this statistic's derivative is too local to be of use.

        It has the same values, and is differentiated with everything `holdable` held.
        """
        return None

    def is_fragile(self, w: RowWeights) -> bool:
        """Say whether its derivative may be lost in rounding, so that only the stand-in will do."""
        return False

    def arm_shares(self, w: RowWeights) -> Array:
        """Return each row's share of the absolute weight of the controls, and of the treated.

        With more arms, each has a column. Where they are compared within several periods, the shape
        is rows by periods by arms. A statistic without arms counts every row alike.
        """
        n_rows = len(plain(w.value))
        return np.broadcast_to(1 / n_rows, (n_rows, 2))

    def leverages(self, weights: Array) -> list[Array]:
        """Return each row's hat values under these weights, in the regressions that it enters."""
        return []

    @property
    def own_leverage(self) -> float:
        """The largest hat value in a regression whose coefficients are among the values."""
        return 0.0

    @property
    def of_plain_means(self) -> bool:
        """Whether the values are just the arms' weighted means, and their differences."""
        return False
