"""Read the treatment: which level is the treated one, and which the controls'."""

from __future__ import annotations

import ast
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._data.values import distinct_values, level_key, meaning
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import DataError

_Key = float | str
MOST_LEVELS = 20


def level_codes(values: pd.Series, name: str) -> tuple[Array, dict[_Key, str]]:
    """Number the levels, whatever their case, spaces or type, and label them. A gap is -1."""
    codes, distinct = distinct_values(values, name)
    keys, labels = [level_key(level) for level in distinct], dict[_Key, str]()
    for key, level in zip(keys, distinct, strict=True):
        labels.setdefault(key, _label(level))
    if len(labels) < len(keys):
        codes = np.append(pd.factorize(pd.Series(keys, dtype=object))[0], -1)[codes]
    return codes, labels


class Levels:
    """The levels of a treatment that has no gaps."""

    def __init__(self, values: pd.Series, name: str) -> None:
        self._name, self._values = name, values
        self._codes, self.labels = level_codes(values, name)
        if n_missing := int((self._codes < 0).sum()):
            raise DataError(f"{name} is undefined in {count(n_missing, 'row')}.")

    def __len__(self) -> int:
        return len(self.labels)

    def require_few(self) -> None:
        """Refuse a treatment that is a quantity."""
        size, numeric = len(self), all(isinstance(key, float) for key in self.labels)
        if size > MOST_LEVELS or (numeric and size > max(5, len(self._codes) / 4)):
            raise DataError(
                f"The treatment {self._name} has {size:,} values in {len(self._codes):,} rows"
                f"{', and looks continuous' * numeric}. attest compares from 2 to {MOST_LEVELS} "
                f"levels. {'Cut it into a few, with pandas.cut' if numeric else 'Merge some'}, or "
                "choose two with treated= and control=."
            )

    def in_order(self, reference: _Key) -> tuple[Array, list[str], int]:
        """Return the codes, the plain labels and one level's place. Categories keep their order."""
        keys = sorted(self.labels, key=lambda key: (isinstance(key, str), key))
        if isinstance(self._values.dtype, pd.CategoricalDtype):
            listed = dict.fromkeys(map(level_key, self._values.cat.categories))
            keys = [key for key in listed if key in self.labels]
        places, labels = np.array([keys.index(key) for key in self.labels]), []
        for label in (self.labels[key] for key in keys):
            labels.append(ast.literal_eval(label) if label[0] in "'\"" else label)
        return places[self._codes], labels, keys.index(reference)

    @cached_property
    def _spellings(self) -> dict[_Key, list[str]]:
        """The levels of text that are written in more than one case."""
        found: dict[_Key, dict[str, None]] = {}
        for level in distinct_values(self._values, self._name)[1]:
            found.setdefault(level_key(level), {})[_label(level)] = None
        return {k: list(x) for k, x in found.items() if len(x) > 1 and isinstance(meaning(k), str)}

    def merged(self) -> list[Note]:
        """Warn of them, where each might have been meant as a level of its own."""
        texts = (
            f"{' and '.join(own)} are read as one level of {self._name}. If they differ, rename "
            "them."
            for own in self._spellings.values()
        )
        return [Note("merged_levels", text, Topic.WARNING) for text in texts]

    def rows(self, key: _Key) -> Array:
        return np.equal(self._codes, list(self.labels).index(key))

    def __str__(self) -> str:
        spelled = (" or ".join(self._spellings.get(key, [x])) for key, x in self.labels.items())
        sizes = zip(spelled, np.bincount(self._codes).tolist(), strict=True)
        return listing(f"{label} ({count(size, 'row')})" for label, size in sizes)

    def find(self, argument: str, level: Any) -> _Key:
        wanted, meanings = level_key(level), {meaning(key): key for key in self.labels}
        if (key := wanted if wanted in self.labels else meanings.get(meaning(wanted))) is None:
            raise DataError(
                f"{argument}={level!r} is not a level of {self._name}, which has {self}."
            )
        return key

    def treated(self, treated: Any, several: bool = False) -> _Key:
        """Return the treated one of exactly two levels. Say if `several` could be compared."""
        if (size := len(self.labels)) != 2:
            remedy = " Recode it, or choose two with treated= and control=." if size > 2 else ""
            if size > 2 and several:
                self.require_few()
                first, second, *_ = self.labels.values()
                raise DataError(
                    f"The treatment {self._name} has {size} levels: {self}. To compare them all, "
                    f"use attest.ate(..., control={first}) for the effects on everyone, or "
                    f"attest.att(..., treated={second}) for those on one level's rows. To compare "
                    "just two, give both treated= and control=."
                )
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
            raise DataError(
                f"Here control= needs treated= too, since {self._name} has {self}. Only the ATE "
                "and the ATO take control= alone, to compare all the levels, and only with "
                "formulas: attest.ate, attest.ato, or attest.weigh with estimand=."
            )
        one = others[0] if treated is None else self.find("treated", treated)
        if one == zero:
            raise DataError(f"treated= and control= are both the level {self.labels[one]}.")
        return one, zero


def _label(level: Any) -> str:
    if isinstance(level, str):
        return repr(level.strip())
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
