"""Small pieces of wording that errors, warnings and notes share."""

from __future__ import annotations

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

from attest._vocabulary import Kind, advice
from attest.exceptions import AttestWarning, DataError


def count(number: int, noun: str) -> str:
    """Return, say, '1 row' or '2,490 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items, and count the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Return ' Did you mean ...?', with the nearest of the user's own names, if one is close."""
    folded = {str(choice).strip().casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).strip().casefold(), folded, 1, 0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def correction(word: object, choices: Iterable[object], kind: Kind | None = None) -> str:
    """Say what a word of another program's stands for here, or mend a slip of the fingers.

    Any other guess would be the nearest spelling, which is often another thing altogether.
    """
    if kind and (said := advice(kind, word)):
        return said
    typed = str(word).strip().casefold()
    allowed = 0 if len(typed) < 3 else 1 if len(typed) < 8 else 2
    near = [x for x in choices if abs(len(str(x)) - len(typed)) <= allowed]
    slips = {choice: _slips(typed, str(choice).casefold(), allowed) for choice in near}
    best = min(slips, key=slips.__getitem__, default=None)
    return f" Did you mean {best!r}?" if best is not None and slips[best] <= allowed else ""


def _slips(a: str, b: str, most: int) -> int:
    """Count the letters added, lost, changed or swapped, up to one more than `most`."""
    while a and a[:1] == b[:1]:
        a, b = a[1:], b[1:]
    if a == b or most == 0:
        return int(a != b)
    mended = [(a[1:], b), (a, b[1:]), (a[1:], b[1:]), (a[1:2] + a[:1] + a[2:], b)]
    return 1 + min(_slips(x, y, most - 1) for x, y in mended)


def choose(what: str, value: Any, choices: Iterable[str], kind: Kind | None = None) -> str:
    """Return `value` if it is one of the choices, or say what it may have meant."""
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return value
    hint = correction(value, valid, kind)
    raise DataError(f"Unknown {what} {value!r}.{hint} The choices are {', '.join(valid)}.")


def whole_number(what: str, value: Any, least: int) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise DataError(f"{what} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def fraction(what: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise DataError(f"{what} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def warn(message: str, category: type[AttestWarning] = AttestWarning) -> None:
    """Warn, pointing at the caller's line and not at one of ours."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
