"""Whose average is wanted, and the words for the arms. 0 is the controls, 1 the treated."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Words:
    """What messages call the two arms. Pairs are (0, 1)."""

    #: As in "the control outcome model".
    arms: tuple[str, str] = ("control", "treated")
    #: One row of each arm, several, and the arm as a whole.
    row: tuple[str, str] = ("control", "treated row")
    rows: tuple[str, str] = ("controls", "treated rows")
    group: tuple[str, str] = ("controls", "treated")
    #: What the model of a row's arm is of, and what an arm is.
    score: str = "propensity"
    side: str = "arm"

    def column(self, figure: str, arm: int) -> str:
        """Name an arm's column in a table, such as ess_control."""
        return f"{figure}_{self.arms[arm].replace(' ', '_')}"

    @classmethod
    def of_samples(cls, source: str, target: str) -> Words:
        rows = f"{source} rows", f"{target} rows"
        return cls(
            (source, target), (f"{source} row", f"{target} row"), rows, rows, "selection", "sample"
        )


@dataclass(frozen=True)
class Estimand:
    name: str
    title: str
    #: The arms that it averages over.
    targets: tuple[int, ...]
    population: str
    #: Whether only arm 0 has an outcome, whose mean is carried to arm 1.
    carries: bool = False
    #: Whether the calibrated methods take each outcome regressor times m, and not m alone.
    products: bool = False
    words: Words = field(default=Words(), compare=False)
    #: Whether rows count by how likely they are to be in either arm, as for the ATO.
    tilted: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,) if self.carries else (self.name, "EY1", "EY0")

    @property
    def everyone(self) -> bool:
        """Whether it averages over both arms."""
        return len(self.targets) == 2

    @property
    def needing_overlap(self) -> tuple[int, ...]:
        """The arms whose every row needs comparable rows in the other."""
        return () if self.tilted else self.targets

    @property
    def reweighted(self) -> tuple[int, ...]:
        """The arms that stand in for a target's missing outcomes."""
        return tuple(sorted(1 - arm for arm in self.targets))

    def rows(self, n_control: int) -> slice:
        """Return the target's rows, when the controls come first."""
        return slice(
            0 if 0 in self.targets else n_control, None if 1 in self.targets else n_control
        )


ATT = Estimand("ATT", "Average treatment effect on the treated", (1,), "the treated")
ATU = Estimand("ATU", "Average treatment effect on the untreated", (0,), "the untreated")
ATE = Estimand("ATE", "Average treatment effect", (0, 1), "all rows")
ATO = Estimand(
    "ATO", "Average treatment effect in the overlap", (0, 1), "the overlap population", tilted=True
)
#: The average effects, by name.
ESTIMANDS = {estimand.name: estimand for estimand in (ATT, ATE, ATU, ATO)}

#: A source's mean outcome, in a target that has only the regressors. It is the ATT's EY0.
MEAN = Estimand(
    "mean",
    "Mean in the target",
    (1,),
    "the target rows",
    carries=True,
    words=Words.of_samples("source", "target"),
)
#: The same, for when the target's regression of the outcome on its regressors is wanted too.
FIRST_STAGE = Estimand(
    "first stage",
    "First stage in the primary sample",
    (1,),
    "the primary rows",
    carries=True,
    products=True,
    words=Words.of_samples("auxiliary", "primary"),
)
EVERY_ESTIMAND = {**ESTIMANDS, MEAN.name: MEAN, FIRST_STAGE.name: FIRST_STAGE}
