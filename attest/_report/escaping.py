"""Keep users' text as text in LaTeX, Markdown and CSV."""

from __future__ import annotations

import re
import unicodedata

_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    # In braces, these cannot be taken for the optional argument of a line break.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}
#: What pdflatex can set without further packages.
_LETTERS = "ßøØæÆœŒłŁ£€°±²³µ\u00d7\u2013\u2014\u2018\u2019\u201c\u201d"
_ACCENTED = "àáâãäåçèéêëìíîïñòóôõöùúûüýÿćčěńňőřśşšůűźżž"
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def latex(text: str) -> str:
    """Escape text. A character that pdflatex cannot set is shown by its code point."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text))).replace("--", "-{}-")


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character.isspace():
        return " "
    if " " < character < "\x7f" or character in _LETTERS + _ACCENTED + _ACCENTED.upper():
        return character
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"\\ensuremath{{\\{name.title() if character.isupper() else name}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def latex_signed(text: str) -> str:
    """Escape a cell, with a true minus sign if it starts with a negative number."""
    negative = text[:1] == "-" and text[1:2].isdigit()
    return r"\ensuremath{-}" + latex(text[1:]) if negative else latex(text)


def latex_starred(text: str) -> str:
    """Escape a number or an interval. Its stars take no width, so that it stays centred."""
    number = text.rstrip("*")
    stars = f"\\rlap{{$^{{{text[len(number) :]}}}$}}" if number != text else ""
    return latex(number).replace("-", "$-$") + stars


def markdown(text: str) -> str:
    """Escape text, and put it on one line. An underscore within a word is safe as it is."""
    marks = r"[\\`*\[\]<>|$~^&@#]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(marks, r"\\\g<0>", " ".join(text.split()))


def spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
