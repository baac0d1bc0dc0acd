"""What a comparison of methods and a set of subgroups share: a row for each effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._estimators.methods import RAW
from attest._inference.covariance import Covariance
from attest._inference.rare import Margins
from attest._inference.variance import Variance
from attest._messages import listing
from attest._report import plots
from attest._results import describe, learning, risks
from attest._results.describe import LARGE_IMBALANCE
from attest._results.effect import EffectResults
from attest._results.estimates import About, Estimates
from attest._results.findings import Caveats, Findings, by_row
from attest._solve.tape import Array
from attest.exceptions import AttestError


def spell(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


@dataclass(frozen=True)
class Rows:
    """The rows of a table. Each has a result with its findings, or else an error."""

    index: pd.Index
    results: dict[Any, EffectResults] = field(default_factory=dict)
    findings: dict[Any, Findings] = field(default_factory=dict)
    errors: dict[Any, AttestError] = field(default_factory=dict)

    def labels(self) -> list[str]:
        """Spell the rows that have a result, so that 1 and "1" stay apart."""
        plain = [spell(key) for key in self.results]
        return plain if len(set(plain)) == len(plain) else [repr(key) for key in self.results]


class SideBySide(Estimates):
    """Several estimates of an effect, with their joint covariance. Some may have failed."""

    _variance: Variance
    #: Each row's own design, where they differ.
    _parts: Sequence[Design] = ()

    def __init__(self, rows: Rows, covariance: Covariance, model: Any, design: Design) -> None:
        self.model, self.nobs, self.results = model, sum(design.counts), rows.results
        self._design, self._index, self._errors = design, rows.index, rows.errors
        self._findings = rows.findings
        found = list(rows.findings.values())
        index = rows.index[[key in rows.results for key in rows.index]]
        params = pd.Series([x.estimate.values[0] for x in found], index)
        outcome = np.nan_to_num(design.y)  # subgroups are cut from rows that may lack theirs
        super().__init__(params, covariance, found[0].variance.cov_type, found[0].use_t, outcome)
        self._withhold(np.array([bool(x.no_error) for x in found]))

    def _skewed(self, contrast: Array) -> Margins | None:
        if len(used := np.flatnonzero(contrast)) != 1:
            return None
        own = list(self.results.values())[used[0]]._skewed(np.eye(3)[0])
        return own and partial(risks.scaled, own, contrast[used[0]])

    @property
    def _on_intervals(self) -> list[str]:
        return by_row({key: x._on_intervals for key, x in self.results.items()})

    def _about(self) -> About:
        methods = [x.method for x in self._findings.values()]
        about = describe.about(self._design, methods, self._variance, self._parts)
        dropped = by_row({key: x.caveats.dropped for key, x in self._findings.items()})
        left_out = list(dict.fromkeys(about.left_out + dropped))
        return about._replace(left_out=left_out, on_intervals=tuple(self._on_intervals))

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        return self._table(alpha).set_axis(list(map(self._label, self._index)))

    def _label(self, key: Any) -> str:
        return spell(key)

    def _row_notes(self) -> list[str]:
        merged = Caveats.merged({key: x.caveats for key, x in self._findings.items()})
        notes = [f"{key} has no estimate. {error}" for key, error in self._errors.items()]
        notes += merged.dropped + self._learner_notes()
        notes += merged.overlap_warnings + self._on_intervals
        notes += merged.warnings + self._imbalances() + merged.notes
        return notes + by_row({key: x._weight_notes for key, x in self.results.items()})

    def _learner_notes(self) -> list[str]:
        notes = []
        if doubted := [key for key, result in self.results.items() if result._doubts]:
            reasons = f"for {listing(doubted)} overlap is poor, or lik2 and aipw disagree"
            notes.append(learning.coverage_note(self._design, reasons))
        beaten = {
            key: learning.beaten(x._design, [x._findings.method]) for key, x in self.results.items()
        }
        return notes + by_row(beaten)

    def _imbalances(self) -> list[str]:
        large = []
        for key, result in self.results.items():
            worst = None if self._findings[key].method == RAW else result._imbalance
            if worst and worst.undefined:
                large.append(f"{key} (undefined, in {next(iter(worst.undefined))})")
            elif worst and worst.size > LARGE_IMBALANCE:
                large.append(f"{key} ({worst.size:.2f}, in {worst.where})")
        if not large:
            return []
        return [
            f"After weighting, an imbalance above {LARGE_IMBALANCE} standard deviations remains "
            f"for {listing(large, 20)}. Look at balance() of those results."
        ]

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self.summary_frame(alpha)
        for arm in ("treated", "control"):
            table[f"ess_{arm}"] = [result.ess[arm] for result in self.results.values()]
        table = table.reindex(self._index)
        reasons = {key: x.no_error for key, x in self._findings.items()} | self._errors
        table["reason"] = [str(reasons[key]) for key in self._index]
        return table

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. One that lacks a figure has its ``reason``."""
        return self._table(0.05)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a forest plot, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> figure = model.compare(["aipw", "lik"]).plot()
        """
        design = self._design
        label = (
            f"{design.estimand.name} on {design.outcome_name}, with {100 * (1 - alpha):g}% interval"
        )
        return plots.forest(
            self._table(alpha).set_axis(list(map(spell, self._index))),
            label,
            spell(tuple(self._index.names)),
            ax,
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {listing(self._index)}: see .table and .summary()>"
