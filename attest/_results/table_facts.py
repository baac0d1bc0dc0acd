"""The rows beneath a table's estimates: the sizes, and whatever tells its columns apart."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any

from attest._messages import choose
from attest._results.choices import CHOICES
from attest._results.description import About

_SIZES = [
    *("Observations", "Units", "Source", "Target", "Primary", "Auxiliary", "Treated", "Controls"),
    *("Rows at", "Treated events", "Control events", "Events at"),
    *("Effective treated", "Effective controls", "Effective source"),
]
#: In their order. A row that no result has is left out, and so is a choice that all share.
FACTS = ["Outcome", "Method", *CHOICES, *_SIZES, "Covariance", "Clusters", "Imputations"]
_ALWAYS = "Instrument", "Target means", "Base period"
#: These have a row for each level of the treatment.
_BY_LEVEL = "Rows at", "Events at"
#: A choice, or a list of regressors, goes into the notes if it is longer than this.
WIDEST, WIDEST_TERMS = 24, 36

#: A label, and a value for each column.
Line = list[Any]


def lines(abouts: Sequence[About], wanted: Iterable[str] | None) -> list[Line]:
    """A choice that is asked for by name is shown even if all the columns share it."""
    found: list[Line] = []
    for name in FACTS if wanted is None else [choose("fact", x, FACTS) for x in wanted]:
        if name == "Regressors":
            found += _regressors(abouts, wanted is not None)
            continue
        if name in _BY_LEVEL:
            labels = dict.fromkeys(k for x in abouts for k in x.sizes if k.startswith(name))
            found += [[label, *(x.sizes.get(label, "") for x in abouts)] for label in labels]
            continue
        values = [_facts(x).get(name, "") for x in abouts]
        always = name not in CHOICES or name in _ALWAYS or wanted is not None
        if always or len(set(values) - {""}) > 1:
            found.append([name, *values])
        if name == "Covariance":
            found.append(["Clustered by", *(x.clustered_by or x.unit for x in abouts)])
    return [line for line in found if any(value != "" for value in line[1:])]


def _facts(about: About) -> dict[str, Any]:
    is_sandwich = about.cov_type == "cluster" or (about.cov_type == "HC0" and about.unit)
    return {
        "Outcome": about.outcome,
        "Method": about.method,
        "Covariance": "sandwich" if is_sandwich else about.cov_type,
        **about.choices,
        **about.sizes,
    }


def _regressors(abouts: Sequence[About], shared_too: bool) -> list[Line]:
    """Give a row to each set of terms that the same columns have."""
    sets: dict[tuple[str, ...], list[str]] = {}
    for term in dict.fromkeys(term for x in abouts for term in x.regressors or ()):
        roles = tuple("" if x.regressors is None else x.regressors.get(term, "No") for x in abouts)
        if shared_too or len(set(roles) - {""}) > 1:
            sets.setdefault(roles, []).append(term)
    return [[f"With {', '.join(terms)}", *roles] for roles, terms in sets.items()]


def shown(found: Sequence[Line], abouts: Mapping[str, About]) -> tuple[list[list[str]], list[str]]:
    """Return the cells of the lines that fit, and a note for each of the others."""
    cells, notes, sets = [], [], count(1)
    for label, *values in found:
        texts = [x if isinstance(x, str) else f"{x:,.0f}" for x in values]
        if label == "Clustered by":
            cells.append(["", *(x and f"clustered by {x}" for x in texts)])
        elif label.startswith("With ") and len(label) > WIDEST_TERMS:
            cells.append([f"With set {(number := next(sets))}", *texts])
            notes.append(f"Set {number} is {label.removeprefix('With ')}.")
        elif label in CHOICES and max(map(len, texts)) > WIDEST:
            notes += _in_words(label, dict(zip(abouts, texts, strict=True)))
        else:
            cells.append([label, *texts])
    return cells, notes


def _in_words(label: str, by_heading: Mapping[str, str]) -> list[str]:
    """Give a sentence to each value of a choice, with the columns that have it."""
    sentences = []
    for value in filter(None, dict.fromkeys(by_heading.values())):
        own = [heading for heading, x in by_heading.items() if x == value]
        where = "" if len(own) == len(by_heading) else f" in {', '.join(own)}"
        sentences.append(f"{label}{where}: {value}.")
    return sentences
