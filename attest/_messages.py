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
    """Return, say, '1 row', '2,490 rows' or '3 rows at home'."""
    head, at, place = noun.partition(" at ")
    return f"{number:,} {head}{'' if number == 1 else 's'}{at}{place}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items, and count the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: object, choices: Iterable[object], cutoff: float = 0.5) -> str:
    """Return ' Did you mean ...?', with the nearest choice, if one is as close as `cutoff`."""
    folded = {str(choice).strip().casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).strip().casefold(), folded, 1, cutoff)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def correction(word: object, choices: Iterable[object], kind: Kind | None = None) -> str:
    """Say what a word of another program's stands for here, or correct a typing error.

    The cutoff is high, since the nearest of our own words is often another thing altogether.
    """
    return (advice(kind, word) if kind else "") or suggestion(word, choices, cutoff=0.75)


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
