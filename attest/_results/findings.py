"""What a model hands to a result."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from attest._design.design import Design
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.methods import Method
from attest._inference.bootstrap import Splits
from attest._inference.evaluation import Linearised
from attest._inference.variance import CovarianceFactor, Variance
from attest._messages import listing, warn
from attest._solve.tape import Array
from attest.exceptions import OverlapWarning


@dataclass(frozen=True)
class Caveats:
    """What the user should know. All are in the summary, and the warnings are raised too."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    overlap_warnings: list[str] = field(default_factory=list)
    #: What overlap="drop" did. It is also among the design's notes on its rows.
    dropped: list[str] = field(default_factory=list)

    @classmethod
    def merged(cls, rows: Mapping[Any, Caveats]) -> Caveats:
        """Say each thing once, with the rows of a table that it applies to."""
        return cls(
            by_row({key: x.notes for key, x in rows.items()}),
            by_row({key: x.warnings for key, x in rows.items()}),
            by_row({key: x.overlap_warnings for key, x in rows.items()}),
            by_row({key: x.dropped for key, x in rows.items()}),
        )

    def announce(self, ending: str = "") -> None:
        for message in self.dropped:
            warn(message, OverlapWarning)
        for message in self.warnings:
            warn(message)
        for message in self.overlap_warnings:
            warn(message + ending, OverlapWarning)


def by_row(texts: Mapping[Any, list[str]]) -> list[str]:
    rows: dict[str, list[Any]] = {}
    for key, said in texts.items():
        for text in said:
            rows.setdefault(text, []).append(key)
    return [x if len(keys) == len(texts) else f"{listing(keys)}: {x}" for x, keys in rows.items()]


@dataclass(frozen=True)
class Findings:
    """One method's finished numbers, in the design's row order."""

    method: Method
    variance: Variance
    use_t: bool
    estimate: Linearised
    root: CovarianceFactor
    #: Weights for balance and plots, and whether they also give the effect.
    weights: Array | None
    exact_weights: bool
    caveats: Caveats
    #: Why there is no standard error, if there is none.
    no_error: str = ""


@dataclass(frozen=True)
class Context:
    """Where a result's numbers came from, for the methods that look further into them."""

    #: Only to hand back to the user. A result does not look inside.
    model: Any
    design: Design
    first_stages: FirstStages
    #: Gives the statistics to refit. It is a call, since a loaded model may be unable to.
    statistics: Callable[[], Splits]
    #: Fits a method again with another variance.
    refit: Callable[[Method, Variance], Findings]
    #: Fits an effect model, given the findings, its formula, the caller's names and a call for
    #: the notes on learners.
    project: Callable[..., Any]
    #: Makes a sensitivity analysis, given the findings and the user's question.
    sensitivity: Callable[[Findings, Any], Any]
    write: Callable[[str | os.PathLike[str], Design, Findings, Any], None]
