"""Read the arguments of `fit` that concern inference."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from attest._core.jackknife import DEFAULT_REFITS
from attest._core.tape import Array
from attest._design.design import Design
from attest._design.problem import Problem
from attest._design.values import Remarks, as_groups
from attest._messages import choose, suggestion, warn, whole_number
from attest.exceptions import DataError


class UnknownArgument(DataError, TypeError):
    """A keyword that does not exist: a TypeError as usual, but with the nearest name."""


def refuse_unknown(unknown: Mapping[str, Any], valid: list[str], hint: str = "") -> None:
    for name in unknown:
        raise UnknownArgument(
            f"Unknown argument {name!r}.{hint or suggestion(name, valid)} "
            f"The arguments are {', '.join(valid)}."
        )


@dataclass(frozen=True)
class Options:
    cov_type: str
    use_t: bool
    #: The cluster of each row, if the covariance is clustered.
    groups: Array | None = None
    groups_name: str = ""
    #: The most units that the jackknife refits. None is all.
    refits: int | None = DEFAULT_REFITS

    @property
    def n_groups(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1


def read_groups(design: Design, groups: Any) -> tuple[Array, str]:
    """Read clusters given after the model was built. Return their codes and a name."""
    name, remarks = groups if isinstance(groups, str) else "groups", Remarks()
    codes = as_groups(design.lookup(groups, name, complete=True), name, remarks)
    for message in remarks.warnings:
        warn(message)
    return codes[design.order], name


def read_options(problem: Problem, cov_type: Any, cov_kwds: Any, use_t: Any) -> Options:
    design = problem.design
    if not isinstance(cov_kwds, Mapping | None):
        raise DataError("cov_kwds must be a dict, such as {'groups': 'school'}.")
    if not isinstance(use_t, bool | np.bool_ | None):
        raise DataError(f"use_t must be True, False or None, not {use_t!r}.")
    keywords = {
        choose("key of cov_kwds", k, ["groups", "refits"]): v for k, v in (cov_kwds or {}).items()
    }

    groups, name = design.vectors.get("groups"), design.spec.sources.get("groups", "")
    if keywords.get("groups") is not None:
        if problem.cross_fit:
            raise DataError("With learners, pass groups= to the model: the folds need them too.")
        groups, name = read_groups(design, keywords["groups"])
    if cov_type is None:
        cov_type = "HC0" if groups is None else "cluster"
    cov_type = choose("cov_type", cov_type, ["HC0", "cluster", "jackknife"])
    if cov_type == "cluster" and groups is None:
        raise DataError(
            "cov_type='cluster' needs clusters: pass groups= to the model, or "
            "cov_kwds={'groups': ...} to fit."
        )
    if cov_type == "HC0" and keywords.get("groups") is not None:
        raise DataError("cov_type='HC0' would ignore the groups. Use 'cluster' or 'jackknife'.")
    if "refits" in keywords and cov_type != "jackknife":
        raise DataError("cov_kwds={'refits': ...} applies only to cov_type='jackknife'.")

    refits = keywords.get("refits", DEFAULT_REFITS)
    refits = None if refits == "all" else whole_number("refits, unless 'all',", refits, 1)
    use_t = cov_type == "jackknife" if use_t is None else bool(use_t)
    return Options(cov_type, use_t, None if cov_type == "HC0" else groups, name, refits)
