"""What an estimator is computed from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from attest._estimators.estimands import Estimand
from attest._estimators.target import TargetRows
from attest._solve.columns import Columns
from attest._solve.families import Family
from attest._solve.links import Link
from attest._solve.tape import Array, Value, dot, join, plain, scatter


@dataclass(frozen=True)
class Span:
    """What the fixed-span statistic holds at its full-fit values, for every row."""

    k: Columns
    #: m0 and m1 less any constant, or nothing for a method that has no use for them.
    predictions: tuple[Array, ...]


@dataclass(frozen=True)
class Sample:
    """Clean arrays with the controls first, so that each arm is a slice.

    Pairs are (controls, treated). Each set of columns starts with the constant.
    """

    y: Array
    #: The sampling weights.
    w: Array
    n_control: int
    #: The rows in each arm, counting a resampled row as often as it was drawn.
    sizes: tuple[int, int]
    #: The propensity regressors f, outcome regressors g and calibration regressors c.
    f: Columns
    g: tuple[Columns, Columns]
    c: tuple[Columns, Columns]
    link: Link
    family: Family
    pooled: bool
    estimand: Estimand
    #: Scores and predictions from elsewhere, which replace the models and stay fixed.
    score: Array | None = None
    predictions: tuple[Array | None, Array | None] = (None, None)
    span: Span | None = None
    #: Where the rows are from two periods, marks those that are not from the base period.
    current: Array | None = None
    #: An effect has a variance only with 2, but one of 1 can still be part of an average.
    fewest_treated: int = 2
    #: Whether `score` is a learner's, and so only an estimate of the true one.
    learned_score: bool = False


class Support:
    """The rows that a stage works on: all the target's, and all or some of the others.

    The ATU is the ATT with the arms exchanged. So for it, `treated`, `control` and `t` are
    exchanged, and the ATT's estimators serve as they are. `arms` and `treatment` never are.
    """

    def __init__(self, w: Value, n_control: int, estimand: Estimand) -> None:
        self.w, self.size, self.estimand = w, len(plain(w)), estimand
        self.words = estimand.words
        self.arms = slice(0, n_control), slice(n_control, self.size)
        self.exchanged = 1 not in estimand.targets
        self.control, self.treated = self.arms[self.arm_of(0)], self.arms[self.arm_of(1)]
        self.target = TargetRows(estimand.rows(n_control), w)
        #: Positions in the whole sample, or None where this is the whole sample.
        self.positions: Array | None = None
        self._whole = self.size

    @property
    def n_target(self) -> Value:
        """S[T] in the ATT's formulas, and S[1] in the ATE's."""
        return self.target.size

    def arm_of(self, role: int) -> int:
        """Return the arm that plays the part of the controls (0) or of the treated (1)."""
        return 1 - role if self.exchanged else role

    def name(self, role: int) -> str:
        return f"{self.words.arms[self.arm_of(role)]} {self.words.side}"

    @cached_property
    def treatment(self) -> Array:
        t = np.zeros(self.size)
        t[self.arms[1]] = 1
        return t

    @cached_property
    def t(self) -> Array:
        return 1 - self.treatment if self.exchanged else self.treatment

    def join(self, control: Value, treated: Value) -> Value:
        """Make one vector from its two arms."""
        return join(treated, control) if self.exchanged else join(control, treated)

    def by_arm(self, weights: Callable[[int], Value]) -> Value:
        """Gather each reweighted arm's weights for the whole sample. Another arm's are 1."""
        parts = (
            weights(arm) if arm in self.estimand.reweighted else np.ones(rows.stop - rows.start)
            for arm, rows in enumerate(self.arms)
        )
        return self.widen(join(*parts))

    def that_count(self, positions: Array) -> Array:
        """Of some target rows, keep those that have any weight in the target."""
        return positions

    def S(self, z: Value) -> Value:
        """Return the weighted sum of z."""
        return dot(self.w, z)

    def without(self, controls: Array) -> tuple[Support, Array]:
        """Leave out the controls in a mask. Also return the positions that stay."""
        stay = np.flatnonzero(~controls)
        n_control = int(np.searchsorted(stay, self.arms[1].start))
        smaller = Support(self.w[stay], n_control, self.estimand)
        smaller.positions = stay if self.positions is None else self.positions[stay]
        smaller._whole = self._whole
        return smaller, stay

    def within(self, larger: Support) -> Array | None:
        """Return the positions of these rows in a larger set, or None if it is the same."""
        if self.positions is None or larger.positions is None:
            return self.positions
        return None if self is larger else np.searchsorted(larger.positions, self.positions)

    def narrow(self, z: Value) -> Value:
        """Restrict z from the whole sample to these rows."""
        return z if self.positions is None else z[self.positions]

    def widen(self, z: Value) -> Value:
        """Extend z to the whole sample, with zeros."""
        return z if self.positions is None else scatter(z, self.positions, self._whole)
