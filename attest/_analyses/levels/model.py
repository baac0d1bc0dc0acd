"""A model whose treatment has three or more levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from attest._analyses.fitting.methods import read_each, refusal
from attest._analyses.fitting.model import Model
from attest._analyses.levels.analysis import fit_levels
from attest._analyses.levels.fit import LevelFit
from attest._analyses.levels.results import LevelsResults, definition, only_for_two
from attest._analyses.matching.options import SHORT_NAMES
from attest._analyses.side_by_side.model import MethodModel
from attest._design.design import Design
from attest._estimators.estimands import ATT
from attest._estimators.levels import OF_LEVELS
from attest._estimators.methods import METHODS, RAW, Method
from attest._inference.variance import Variance
from attest._messages import choose, listing
from attest._notes import Note
from attest._report import facts, remarks
from attest._report.facts import Facts
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError


@saved("levels model", lambda design: LevelsModel._of(design))
class LevelsModel(Model, MethodModel[LevelsResults]):
    """A model for the effects of three or more levels of a treatment, in one population.

    Returned by `attest.ate` or `attest.ato` with ``control=``, and by `attest.att` with
    ``treated=``. The methods are ``"lik2"``, which is the default, ``"or"``, ``"ipw_ratio"``,
    ``"ipwra"``, ``"aipw"``, ``"aipw_ratio"`` and ``"hir"``. The ATO has ``"aipw_ratio"``, which is
    its default, and ``"ipw_ratio"``.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.ate("wt82_71 ~ age + sex", "exercise", data, control=0)
    <ATE model of wt82_71 on exercise: 3 levels, 1,566 rows>
    """

    def _look_up(self, name: Any, raw: bool) -> Method:
        known = {k: x for k, x in OF_LEVELS[self._design.estimand].items() if raw or x != RAW}
        name = getattr(name, "_short_name", name)
        if isinstance(name, str) and name in (*METHODS[ATT], *SHORT_NAMES) and name not in known:
            raise DataError(
                f"The method {name!r} has no form for the {self._design.estimand.name} of three or "
                f"more levels. Use one of {listing(known)}."
            )
        return known[choose("method", name, known, "method")]

    def _read_method(self, name: Any) -> Method:
        default = "aipw_ratio" if self._design.estimand.tilted else "lik2"
        method = self._look_up(default if name is None else name, raw=False)
        if reason := refusal(self._design, method):
            raise reason
        return method

    def _to_compare(self, names: Any) -> list[Method]:
        if names is None:
            return [
                x for x in OF_LEVELS[self._design.estimand].values() if not refusal(self._design, x)
            ]
        return read_each(names, lambda name: self._look_up(name, raw=True))

    def _attempt(
        self, methods: Sequence[Method], variance: Variance, use_t: bool
    ) -> list[LevelFit | AttestError]:
        return fit_levels(self, methods, variance, use_t)

    def _result(self, found: LevelFit) -> LevelsResults:
        return LevelsResults(found)

    def _narrowed(self, narrow: Callable[[Design], Design]) -> LevelsModel:
        return self._of(narrow(self._design))

    def _size_columns(self, sizes: Array) -> dict[str, Array]:
        return {"nobs": np.sum(sizes, axis=0)}

    def _facts(self, methods: Sequence[Method], parts: Sequence[LevelsResults] = ()) -> Facts:
        sample = facts.sample_facts(self._design, [x._design for x in parts])
        return facts.model_facts(self._design, methods) + sample

    def _closing_notes(
        self, methods: Sequence[Method], variance: Variance, meaning: str = ""
    ) -> list[Note]:
        design = self._design
        reading = remarks.reading(design, f"{definition(design)} {meaning}".strip())
        return [*remarks.model_notes(design, methods, variance), reading]

    def check(self) -> NoReturn:
        """Is only for two levels."""
        raise only_for_two("check")

    def trim(self, *_: Any, **__: Any) -> NoReturn:
        """Is only for two levels. Under poor overlap, use `attest.ato`."""
        raise only_for_two("trim", " Under poor overlap, use attest.ato.")

    def __repr__(self) -> str:
        design, levels = self._design, self._design.levels
        assert levels is not None
        return (
            f"<{design.estimand.name} model of {design.outcome_name} on {design.treatment_name}: "
            f"{len(levels.labels)} levels, {design.nobs:,} rows>"
        )
