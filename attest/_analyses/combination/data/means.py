"""Read a target that is known only by its means, as from a published table."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import column
from attest._design.design import Design
from attest._diagnostics.balance import covariates
from attest._estimators.nuisances import Nuisance
from attest._estimators.target import KnownMeans
from attest._messages import listing, suggestion
from attest._notes import Note, Topic
from attest._solve.columns import Columns
from attest._solve.tape import Array
from attest.exceptions import DataError, OverlapError

#: Published shares are rounded, so those of a category may miss 1 by so much for each level.
ROUNDING = 0.005


def are_means(target: Any) -> bool:
    """A dict of columns is a frame. One of means may have some levels' shares among them."""
    if not isinstance(target, Mapping):
        return isinstance(target, pd.Series)
    columns = [x for x in target.values() if _is_column(x)]
    if columns and len(columns) == len(target) and all(len(x) == 2 for x in columns):
        raise DataError(
            "The target has two values for each column. Give each mean as one number, with no "
            "standard deviation. If they really are two rows, pass a DataFrame."
        )
    return not columns or len(columns) < len(target)


def _is_column(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return not (value.name == "proportion" or value.index.inferred_type == "string")
    return pd.api.types.is_list_like(value) and not isinstance(value, Mapping)


def variables(design: Design) -> dict[str, Array]:
    """Return all that a mean can be given for: each regressor, each level and each column."""
    found: dict[str, Array] = {}
    for name, (x, levels) in covariates(design.matrices.values()).items():
        found |= {level: 1.0 * (x == j) for j, level in enumerate(levels)} if levels else {name: x}
    for own in design.columns_of(design.spec.factors()):
        if str(own) not in found:
            with suppress(DataError):  # labels have no mean
                found[str(own)] = read.as_numbers(column(design.frame, own), own, [])[design.order]
    return found


def read_means(given: Any, design: Design, notes: list[Note]) -> dict[str, float]:
    """Return the means that the formulas use, under the names of `variables`."""
    x, means, unused = variables(design), {}, []
    known = {_spelling(name.removesuffix("[True]")): name for name in x}  # a condition's mean
    known |= {_spelling(name): name for name in x}
    for key, value in _flattened(given):
        if (name := known.get(_spelling(key))) is None:
            if _is_unused(key, value, design, list(x)):
                unused.append(key)
        elif name in means:
            raise DataError(f"The target has two means for {name}.")
        else:
            means[name] = _mean(name, value, x[name])
    for name, (_, levels) in covariates(design.matrices.values()).items():
        if levels:
            means |= _shares(name, levels, means, notes)
    if unused:
        text = (
            f"The target's mean of {listing(unused)} is not used, since no formula has it. To "
            "balance it, add it to the formula."
        )
        notes.append(Note("unused_means", text, Topic.REMARK))
    return means


def _flattened(given: Any) -> Iterator[tuple[Hashable, Any]]:
    for key, value in given.items():
        if isinstance(value, Mapping | pd.Series):
            yield from ((f"{key}[{level}]", share) for level, share in value.items())
        else:
            yield key, value


def _spelling(name: Hashable) -> tuple[str, float | str]:
    """Let race[b] stand for C(race)[T.b] too, b:a for a:b, and ignore the spaces in a term."""
    level = re.fullmatch(r"([^\[\]]+)\[(?:T\.)?([^\[\]]+)\]", str(name))
    term, label = (level[1], level[2]) if level else (str(name), "")
    term = re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", term.replace(" ", "")) if level else term
    return ":".join(sorted(term.replace(" ", "").split(":"))), read.level_key(
        {"True": 1, "False": 0}.get(label, label)
    )


def _is_unused(key: Hashable, value: Any, design: Design, names: list[str]) -> bool:
    """Allow a mean of a column that no formula has, and a share of 0. Refuse any other stranger."""
    term, level = _spelling(key)
    levels = [name for name in names if _spelling(name)[0] == term and _spelling(name)[1] != ""]
    if levels and level != "":
        if value == 0:
            return False
        raise OverlapError(
            f"The target has a share for {key}, a level that the source lacks."
            f"{suggestion(key, levels, 0.8)} The source has {listing(levels)}."
        )
    if levels:
        shares = ", ".join(f"{name[name.index('[') + 1 : -1]!r}: ..." for name in levels[:3])
        raise DataError(
            f"{key} is a category, so it has no mean. Give the target's shares of its levels, as "
            f"in {{{key!r}: {{{shares}}}}}."
        )
    if term in (_spelling(name)[0] for name in names):
        raise DataError(f"{term} is a number in the formulas, so give its mean, and not shares.")
    if term in (_spelling(name)[0] for name in design.frame.columns):
        return True
    raise DataError(
        f"The target has a mean for {key!r}, which is no column of the source and no term of the "
        f"formulas.{suggestion(key, [*names, *design.frame.columns])}"
    )


def _mean(name: str, value: Any, x: Array) -> float:
    percent = isinstance(value, str) and value.strip().endswith("%")
    number = read.level_key(value.strip()[:-1] if percent else value)
    if isinstance(number, str) or not np.isfinite(number):
        raise DataError(f"The target's mean of {name} must be one number, not {value!r}.")
    if percent or (x.min() >= 0 and x.max() <= 1 < number <= 100):
        raise DataError(
            f"The target's mean of {name} is {value}, which looks like a percentage. In the "
            f"source it runs from {x.min():g} to {x.max():g}. If it is a share, give it as "
            f"{number / 100:g}."
        )
    return number


def _shares(
    name: str, levels: list[str], means: Mapping[str, float], notes: list[Note]
) -> dict[str, float]:
    """Complete a category's shares. The last follows from the others."""
    given = {level: means[level] for level in levels if level in means}
    total, lacking = sum(given.values()), [level for level in levels if level not in given]
    if total > 1 + ROUNDING * len(given) or (not lacking and total < 1 - ROUNDING * len(given)):
        raise DataError(f"The target's shares of {name} add up to {total:g}, and not to 1.")
    if len(lacking) == 1:
        return {lacking[0]: max(round(1 - total, 12), 0)}
    if lacking or abs(total - 1) < 1e-9:
        return {}
    text = f"The target's shares of {name} add up to {total:g}, and were scaled to add up to 1."
    notes.append(Note("rounded_shares", text))
    return {level: share / total for level, share in given.items()}


def means_and_values(design: Design) -> tuple[dict[str, float], dict[str, Array]]:
    """Return the means that this design has terms for, and the values behind each.

    An arm's formula may lack a term, and its rows may lack a level.
    """
    x = variables(design)
    categories = tuple(f"{name}[" for own in design.matrices.values() for name in own.categories)
    given = (design.spec.target_means or {}).items()
    means = {name: mean for name, mean in given if name in x or name.startswith(categories)}
    return means, {name: x.get(name, np.zeros(design.nobs)) for name in means}


def unused_by(design: Design, nuisance: Nuisance) -> list[Note]:
    """Tell of the means that only the other formula has."""
    z = design.regressors[nuisance].columns
    if not (names := [k for k, x in means_and_values(design)[1].items() if not _in_span(x, z)]):
        return []
    text = f"The {design.title(nuisance)} does not use the target's mean of {listing(names)}."
    return [Note("unused_means", text)]


def known_means(design: Design, nuisance: Nuisance) -> KnownMeans:
    """Return the target for one model's regressors, or say which mean it lacks or cannot reach."""
    means, x = means_and_values(design)
    matrix, z = design.matrices[nuisance].dense(), design.regressors[nuisance].columns
    given = Columns.of(np.array([np.ones(design.nobs), *x.values()]), ["Intercept", *x])
    pairs = zip(matrix.names, matrix.values, strict=True)
    if lacking := [name.replace("[T.", "[") for name, own in pairs if not _in_span(own, given)]:
        raise DataError(
            f"The target has no mean for {listing(lacking)}, which the {design.title(nuisance)} "
            "needs. Give each under that name, or leave the term out."
        )
    used = {name: mean for name, mean in means.items() if _in_span(x[name], z)}
    for name, mean in used.items():
        _require_within_reach(name, mean, x[name], design.words.rows[0])
    return KnownMeans.of(used, x, [z]) if used else KnownMeans({z.names: np.ones(1)})


def _in_span(x: Array, z: Columns) -> bool:
    return (z + Columns.single(x, "")).basis.rank == z.basis.rank


def _require_within_reach(name: str, mean: float, x: Array, rows: str) -> None:
    low, high = x.min(), x.max()
    if low < mean < high or low == mean == high:
        return
    span = f"is always {low:g}" if low == high else f"ranges from {low:g} to {high:g}"
    way_out = "Check its units, or leave it out of the formula."
    if mean in (low, high):
        way_out = (
            f"Only the rows where it is {mean:g} are like the target. Keep those with subset=."
        )
    raise OverlapError(
        f"The target's mean of {name} is {mean:g}, but among the {rows} it {span}, so no positive "
        f"weights reach that mean. {way_out}"
    )
