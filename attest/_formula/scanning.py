"""Look at a formula's text, for what patsy's parser cannot read or would misread."""

from __future__ import annotations

import json
import keyword
import re
from collections.abc import Hashable, Iterable
from typing import Any

from attest._data.queries import STRING
from attest._vocabulary import advice
from attest.exceptions import DataError

_WORD = re.compile(rf"{STRING}|(?:\w|[^\x00-\x7f\s])+")
#: A call such as as.factor(g), a prefix such as i.race or ib2.race, or Stata's product.
_FOREIGN = re.compile(r"(?<![\w.])(?:([\w.]+)\s*\(|(i|c|ib)\d*\.(?=[^\W\d]))|(#)")


def masked(text: str) -> str:
    """Blank out the strings, so that each other character keeps its place."""
    return re.sub(STRING, lambda found: "_" * len(found[0]), text)


class AsciiNames:
    """Stands ASCII names in for names with combining marks, as in Hindi and Thai.

    Python reads them, but before version 3.12 the tokenizer that patsy uses does not.
    """

    def __init__(self, text: str) -> None:
        self._stem = "_name"
        while self._stem in text:
            self._stem += "_"
        self._names: dict[str, str] = {}
        self.text = _WORD.sub(lambda match: self._alias(match[0]), text)

    def _alias(self, word: str) -> str:
        if not word.isidentifier() or re.fullmatch(r"\w+", word):
            return word
        return self._names.setdefault(word, f"{self._stem}{len(self._names)}_")

    def restore(self, code: str) -> str:
        for word, stand_in in self._names.items():
            code = code.replace(stand_in, word)
        return code


def hints(texts: Iterable[object], columns: Iterable[Hashable], error: str) -> str:
    """Say what formulas that failed with this error may have meant."""
    text = masked(" ".join(x for x in texts if isinstance(x, str)))
    odd = [
        name
        for name in columns
        if isinstance(name, str) and _needs_quotes(name) and name in text
        if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
    ]
    if odd:
        name = max(odd, key=len)
        return f" For the column {name!r}, write Q({json.dumps(name, ensure_ascii=False)})."
    for match in _FOREIGN.finditer(text):
        word = match[1] or match[2] or match[3]
        if word.split(".")[0] in error and (said := advice("formula", word)):
            return said
    return ""


def _needs_quotes(name: str) -> bool:
    readable = all(x.isidentifier() and not keyword.iskeyword(x) for x in name.split(".", 1))
    return bool(name.strip()) and not readable


def quoted(name: Hashable) -> str:
    """Write a column's name as a formula needs it."""
    plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return str(name) if plain else f"Q({name!r})"


def refuse_bars(text: Any) -> None:
    """Other programs divide a formula with |. Here it would run as Python's "or" on bits."""
    in_call: list[bool] = []
    for found in re.finditer(r"(\w\s*)?\(|[\[\])|&]", masked(str(text))):
        if found[0][-1] in "([":
            in_call.append(found[0] != "(")
        elif found[0] in ")]":
            in_call = in_call[:-1]
        elif not any(in_call):
            raise DataError(
                f"The formula {text!r} has {found[0]} outside I(). For fixed effects, write "
                "+ C(f). For an interaction, write a:b. For a condition, write "
                f"I((a > 0) {found[0]} (b > 0)). For clusters, give the model groups=. For an "
                "instrument, use attest.late or attest.latt. Random effects are not offered."
            )


def right_side(text: str) -> str | None:
    """Return what follows the ~ of a formula, or None if it has none."""
    depth = 0
    for match in re.finditer(r"[~()\[\]]", masked(text)):
        depth += (match[0] in "([") - (match[0] in ")]")
        if match[0] == "~" and depth <= 0:
            return text[match.end() :].strip()
    return None
