"""Read the treatment: which level is the treated one, and which the controls'."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._data.values import distinct_values, level_key, meaning
from attest._messages import count, listing
from attest._solve.tape import Array
from attest.exceptions import DataError

_Key = float | str


class Levels:
    """The levels of a treatment, whatever their case, spaces or type."""

    def __init__(self, values: Any, name: str) -> None:
        self._codes, distinct = distinct_values(pd.Series(values), name)
        if n_missing := int((self._codes < 0).sum()):
            raise DataError(f"{name} is undefined in {count(n_missing, 'row')}.")
        self._name, self._keys = name, [level_key(level) for level in distinct]
        self.labels: dict[_Key, str] = {}
        for key, level in zip(self._keys, distinct, strict=True):
            self.labels.setdefault(key, _label(level))

    def rows(self, key: _Key) -> Array:
        return np.array([other == key for other in self._keys])[self._codes]

    def __str__(self) -> str:
        sizes = dict.fromkeys(self.labels, 0)
        for key, size in zip(self._keys, np.bincount(self._codes), strict=True):
            sizes[key] += int(size)
        return listing(f"{self.labels[key]} ({count(size, 'row')})" for key, size in sizes.items())

    def find(self, argument: str, level: Any) -> _Key:
        wanted, meanings = level_key(level), {meaning(key): key for key in self.labels}
        if (key := wanted if wanted in self.labels else meanings.get(meaning(wanted))) is None:
            raise DataError(
                f"{argument}={level!r} is not a level of {self._name}, which has {self}."
            )
        return key

    def treated(self, treated: Any) -> _Key:
        """Return the treated one of exactly two levels."""
        if (size := len(self.labels)) != 2:
            remedy = " Recode it, or choose two with treated= and control=." if size > 2 else ""
            raise DataError(
                f"The treatment {self._name} must have two levels, but has {size:,}: {self}."
                + remedy
            )
        if treated is None and set(map(meaning, self.labels)) != {0.0, 1.0}:
            raise DataError(
                f"The treatment {self._name} has the levels {self}. Say which is the treated one, "
                f"with {' or '.join(f'treated={label}' for label in self.labels.values())}."
            )
        return self.find("treated", 1 if treated is None else treated)

    def pair(self, treated: Any, control: Any) -> tuple[_Key, _Key]:
        """Return the treated level and the controls', out of any number."""
        zero = self.find("control", control)
        others = [key for key in self.labels if key != zero]
        if treated is None and len(others) != 1:
            raise DataError(f"control= needs treated= too, since {self._name} has {self}.")
        one = others[0] if treated is None else self.find("treated", treated)
        if one == zero:
            raise DataError(f"treated= and control= are both the level {self.labels[one]}.")
        return one, zero


def _label(level: Any) -> str:
    if isinstance(level, str):
        return repr(level.strip())
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
