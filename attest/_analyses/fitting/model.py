"""What every model holds."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any, TypeVar

from attest._design.design import Design
from attest._diagnostics.first_stages import FirstStages
from attest._solve.statistic import Memo

L = TypeVar("L", bound="Labelled")


class Labelled:
    """What statsmodels asks of the model of a result."""

    _design: Any
    _labels: list[str]

    def _start(self, design: Any) -> None:
        self._design, self._labels = design, []

    @classmethod
    def _of(cls: type[L], design: Any) -> L:
        """Make a model of a design that is built already."""
        model = cls.__new__(cls)
        model._start(design)
        return model

    def _labelled(self: L, labels: Iterable[str]) -> L:
        """Return this model for a result that has other rows.

        statsmodels' ``summary_col`` asks a result's model for the labels, not the result.
        """
        if (labels := list(labels)) == self._labels:
            return self
        twin = copy.copy(self)
        twin._labels = labels
        return twin

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._design.outcome_name

    @property
    def data(self) -> SimpleNamespace:
        """Holds ``param_names``, where statsmodels' ``summary_col`` looks for its labels."""
        return SimpleNamespace(param_names=list(self._labels))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labelled) and other._design is self._design

    def __hash__(self) -> int:
        return id(self._design)


class Model(Labelled):
    """A design, and the first stages that have been fitted to it."""

    _design: Design

    def _start(self, design: Design) -> None:
        self._design, self._first_stages = design, FirstStages(design)
        self._labels = list(design.estimand.names)
        #: This model less some rows without overlap, so that learners are trained once there too.
        self._parts: dict[bytes, Model] = {}
        self._memo = Memo()
