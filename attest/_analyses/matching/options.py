"""Matching as the user asks for it, and as a method."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._estimators.estimands import Estimand
from attest._estimators.methods import Method
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._messages import choose, count, whole_number
from attest._storage.codec import saved
from attest.exceptions import DataError

#: What each short name matches on.
SHORT_NAMES = {"psmatch": "score", "nnmatch": "mahalanobis"}


@saved("matching")
@dataclass(frozen=True)
class Matching:
    """Nearest-neighbour matching, as a method for `ATT.fit`, `ATT.compare` and `attest.weigh`.

    Each row of the target takes its nearest rows of the other arm, and all that tie with the last,
    in equal shares. A row can serve as a match many times. ``"psmatch"`` is short for
    ``Matching("score")``, and ``"nnmatch"`` for ``Matching("mahalanobis")``.

    Parameters
    ----------
    on : {"score", "mahalanobis"}
        The distance: the difference in the propensity score, or Mahalanobis's on the treatment
        formula's columns.
    neighbors : int
        How many matches each row takes.
    adjust : bool, optional
        Whether the outcome formula corrects for what still differs between a row and its matches.
        By default it does for Mahalanobis's distance, and not for the score.
    exact : str or list of str, optional
        Columns in which a row and its matches must agree.
    caliper : float, optional
        The largest distance at which a row counts as a match, in the distance's own units.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> model = attest.att("re78 ~ age + educ + re75", "treat", data)
    >>> model.fit(attest.Matching("mahalanobis", neighbors=4, exact="married"))
    <ATTResults (nnmatch(neighbors=4, exact=married)): ATT 2217.46, standard error 700.722>
    """

    on: str
    neighbors: int = 1
    adjust: bool | None = None
    exact: Sequence[Hashable] | None = None
    caliper: float | None = None

    def __post_init__(self) -> None:
        choose("value of on", self.on, SHORT_NAMES.values())
        object.__setattr__(self, "neighbors", whole_number("neighbors", self.neighbors, 1))
        if not isinstance(self.adjust, bool | np.bool_ | None):
            raise DataError(
                f"adjust must be True, False or None, not {self.adjust!r}. The outcome formula "
                "says what to adjust for."
            )
        if self.exact is not None:
            if isinstance(self.exact, pd.Series | pd.DataFrame | np.ndarray):
                raise DataError("exact must list the names of columns. Put the values in the data.")
            listed = self.exact if pd.api.types.is_list_like(self.exact) else [self.exact]
            object.__setattr__(self, "exact", tuple(listed) or None)
        is_number = isinstance(self.caliper, numbers.Real) and not isinstance(self.caliper, bool)
        if self.caliper is not None and not (is_number and self.caliper >= 0):
            raise DataError(f"caliper must be a distance of at least 0, not {self.caliper!r}.")

    @property
    def _adjusts(self) -> bool:
        return self.on == "mahalanobis" if self.adjust is None else bool(self.adjust)

    @property
    def _short_name(self) -> str:
        return next(name for name, on in SHORT_NAMES.items() if on == self.on)

    @property
    def _name(self) -> str:
        """The short name, with whatever differs from it."""
        own = {
            x.name: getattr(self, x.name)
            for x in fields(self)[1:]
            if getattr(self, x.name) != x.default
        }
        if self.exact:
            own["exact"] = "+".join(map(str, self.exact))
        listed = ", ".join(f"{key}={value}" for key, value in own.items())
        return f"{self._short_name}({listed})" if own else self._short_name


def _not_of_weights(*_: Any) -> NoReturn:
    raise NotImplementedError("Matching is no smooth function of the row weights.")


@dataclass(frozen=True)
class MatchingMethod(Method):
    options: Matching = field(default=Matching("score"))

    @classmethod
    def of(cls, options: Matching, estimand: Estimand, has_outcome: bool = True) -> MatchingMethod:
        if options.adjust and not has_outcome:
            raise DataError("There is no outcome to adjust. Leave out adjust=.")
        if options._adjusts == (options.on == "mahalanobis"):  # so that it has the short name
            options = replace(options, adjust=None)
        adjusts = options._adjusts and has_outcome
        uses = Nuisance.PROPENSITY if options.on == "score" else Nuisance.DISTANCE
        for arm in estimand.reweighted if adjusts else ():
            uses |= OUTCOMES[arm]
        title = "Matching on " + (
            "the score" if options.on == "score" else "Mahalanobis's distance"
        )
        title += ", adjusted for bias" * adjusts
        return cls(options._name, title, _not_of_weights, uses, options=options)


def read_matching(
    method: Any, estimand: Estimand, has_outcome: bool = True
) -> MatchingMethod | None:
    """Return nothing if the method is no kind of matching, or the estimand has none."""
    if estimand.tilted:
        return None
    if isinstance(method, str) and method in SHORT_NAMES:
        method = Matching(SHORT_NAMES[method])
    return (
        MatchingMethod.of(method, estimand, has_outcome) if isinstance(method, Matching) else None
    )


def refusal(design: Design, method: MatchingMethod, clustered: bool) -> DataError | None:
    """Return the reason why matching cannot serve this design, if there is one."""
    adjusts, by_score = method.options._adjusts, method.options.on == "score"
    obstacles = {
        "survey=": design.survey,
        "observed=": design.observed,
        "weights=": design.weights is not None,
        "clusters": clustered or design.clusters,
        "learners": design.cross_fit,
    }
    for name in (name for name, present in obstacles.items() if present):
        return DataError(
            f"Matching cannot be used with {name}. Its standard error is for independent rows of "
            "equal weight, and for a score that is known or from a formula. Use a weighting "
            "method, such as 'lik2'."
        )
    trimmed = "trimming" in design.spec.choices  # then the scores have served for that
    unused = {
        "propensity=": Nuisance.PROPENSITY in design.supplied and not (by_score or trimmed),
        "predictions=": OUTCOMES[0] in design.supplied,
        "pooled=True": design.spec.pooled and adjusts,
    }
    for name in (name for name, present in unused.items() if present):
        return DataError(f"Matching by {method.name!r} would ignore {name}. Leave it out.")
    if (
        size := min(design.sizes[arm] for arm in design.estimand.reweighted)
    ) < method.options.neighbors:
        return DataError(
            f"An arm of {count(size, 'row')} cannot give {method.options.neighbors} neighbors."
        )
    return None
