"""What the user asked for, apart from the data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from attest._design.families import OutcomeFamily
from attest._estimators.estimands import Estimand
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._formula.formulas import Formula, parse
from attest._formula.scope import Scope

#: The nuisances that can be supplied or learned; and those that have regressors.
MODELS = (Nuisance.PROPENSITY, *OUTCOMES)
WITH_REGRESSORS = (*MODELS, *CALIBRATIONS)

#: A vector that comes beside the formulas.
Given: TypeAlias = Literal["weights", "groups"] | Nuisance
#: Stands for a subset that was given as values.
LISTED_ROWS = "a list of rows"


@dataclass(frozen=True)
class Spec:
    estimand: Estimand
    #: The calibration formulas are absent where they are the outcome's.
    formulas: dict[Nuisance, str]
    family: OutcomeFamily
    ps_link: str
    pooled: bool
    treated: Any
    scope: Scope
    #: What to call each vector that was given.
    labels: dict[Given, str]
    #: Whether the rows came with an index. If not, a Series is matched by position.
    has_index: bool
    #: Whether the formulas were written by us, for arrays.
    from_arrays: bool = False
    #: Whether a fit leaves out the rows that have no comparable rows, and does not raise.
    drop_incomparable: bool = False
    #: Whether it is for the cells of a difference in differences. They have no frame of their
    #: own to evaluate formulas on, and may have a single treated row.
    in_cells: bool = False
    #: Whether gaps in the regressors are filled. The formulas then have their indicators.
    fill_gaps: bool = False
    #: The right-hand side that models whether the outcome is observed.
    observed: str | None = None
    #: The columns that the formulas have only through a dot.
    dotted: tuple[Hashable, ...] = ()
    #: The columns that the other arguments name.
    named: tuple[Hashable, ...] = ()
    #: In words, the other choices that fix the question, such as "subset" and "control".
    choices: dict[str, str] = field(default_factory=dict)
    #: Without an outcome, the treatment's formula stands in for the outcome's, and y is 0.
    has_outcome: bool = True
    #: Where the target has no rows, its means: of regressors, of levels and of columns.
    target_means: dict[str, float] | None = None

    def choosing(self, name: str, choice: str) -> Spec:
        """Record a further step that narrows the rows."""
        steps = ", then ".join(filter(None, [self.choices.get(name), choice]))
        return replace(self, choices={**self.choices, name: steps})

    def settings(self) -> dict[str, str]:
        """Describe all that was asked for, apart from the data."""

        def terms(formula: Formula | None) -> str:
            return " + ".join(sorted(formula.term_names)) if formula else ""

        def words(key: Given) -> str:
            return key if isinstance(key, str) else str(key.name).lower().replace("_", " ")

        return {
            **{f"{words(key)} regressors": terms(x) for key, x in self.parsed().items()},
            "regressors of observed=": terms(self.missingness_formula()),
            "constants": " ".join(note.text for note in self.scope.notes()),
            "family": f"{self.family.name}, {self.family.link} link",
            "target's means": str(sorted((self.target_means or {}).items()) or ""),
            "ps_link": self.ps_link,
            "pooled": str(self.pooled),
            "overlap": "drop" if self.drop_incomparable else "raise",
            **{words(key): label for key, label in self.labels.items()},
            **{k: x.replace(" ", "") if k == "subset" else x for k, x in self.choices.items()},
        }

    def missingness_formula(self) -> Formula | None:
        return None if self.observed is None else parse(self.observed, "observed", False)

    def factors(self) -> list[str]:
        """List the expressions on the right of any formula, in the order that messages have."""
        parsed = self.parsed()
        formulas = [*(parsed[x] for x in (*CALIBRATIONS, *MODELS)), self.missingness_formula()]
        return list(dict.fromkeys(code for x in formulas if x for code in x.factors))

    def parsed(self) -> dict[Nuisance, Formula]:
        """Return the formula of each nuisance that has regressors."""
        texts = self.formulas
        formulas = {Nuisance.PROPENSITY: parse(texts[Nuisance.PROPENSITY], "treatment", True)}
        for outcome in OUTCOMES:
            formulas[outcome] = parse(texts[outcome], "outcome", True)
        for calibration, outcome in zip(CALIBRATIONS, OUTCOMES, strict=True):
            if calibration in texts:
                formulas[calibration] = parse(texts[calibration], "calibrate", False)
            else:
                formulas[calibration] = formulas[outcome]
        return formulas
