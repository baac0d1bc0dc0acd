"""Whose average effect is wanted, and the words for the arms. 0 is the controls, 1 the treated."""

from __future__ import annotations

from dataclasses import dataclass

ARMS = ("control", "treated")
#: One row of each arm, several, and the arm as a whole.
ROW = ("control", "treated row")
ROWS = ("controls", "treated rows")
GROUP = ("controls", "treated")


@dataclass(frozen=True)
class Estimand:
    name: str
    title: str
    #: The arms that it averages over. Each of their rows needs comparable rows in the other.
    targets: tuple[int, ...]
    population: str

    @property
    def names(self) -> tuple[str, str, str]:
        return self.name, "EY1", "EY0"

    @property
    def everyone(self) -> bool:
        """Whether it averages over both arms."""
        return len(self.targets) == 2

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
ESTIMANDS = {estimand.name: estimand for estimand in (ATT, ATE, ATU)}
