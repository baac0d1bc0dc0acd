"""What a comparison of methods and a set of subgroups share: a row for each effect."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from attest._analyses.average.results import effect_results
from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import remarks_of, warnings_of
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.model import Model
from attest._analyses.fitting.ratios import log_ratio
from attest._design.design import Design
from attest._diagnostics.imbalance import LARGE_IMBALANCE, remaining
from attest._estimators.methods import RAW
from attest._inference.estimate import Estimate
from attest._inference.stacked import Stacked
from attest._inference.transformed import first_of
from attest._inference.variance import Variance
from attest._messages import listing
from attest._notes import Note, Topic, by_row, on
from attest._report import plots
from attest._results.contrasts import LogRatios
from attest._results.description import About
from attest._results.result import Result
from attest._results.sampling import Sampling
from attest.exceptions import AttestError


def spell(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


class SideBySide(Result):
    """Several estimates of an effect, with their joint covariance.

    Each of the `rows` has a fit among the `outcomes`, or else the reason why it has none.
    """

    _separate = True
    #: Each row's own design, where they differ.
    _parts: Sequence[Design] = ()

    def __init__(
        self,
        model: Model,
        variance: Variance,
        design: Design,
        rows: pd.Index,
        outcomes: Sequence[Fit | AttestError],
    ) -> None:
        self._variance, self._design, self._rows, self._outcomes = variance, design, rows, outcomes
        pairs = list(zip(rows, outcomes, strict=True))
        self._fits = {key: x for key, x in pairs if isinstance(x, Fit)}
        self._errors = {key: x for key, x in pairs if isinstance(x, AttestError)}
        self.results = {key: self._result(fit) for key, fit in self._fits.items()}
        index = rows[[isinstance(x, Fit) for x in outcomes]]
        effects = [first_of(x._estimate) for x in self.results.values()]
        super().__init__(self._stack(effects), index, [model], variance.cov_type)

    def _result(self, fit: Fit) -> Any:
        return effect_results(fit)

    @abstractmethod
    def _stack(self, effects: Sequence[Estimate]) -> Stacked:
        """Join the effects of the fits."""

    def _sampling(self) -> Sampling:
        return Sampling.of(self._design, self._variance)

    def _columns(self) -> list[Hashable]:
        return [name for fit in self._fits.values() for name in fit.clusters_column]

    def _log_ratios(self, name: str) -> LogRatios:
        rows = [log_ratio(x, name) if isinstance(x, Fit) else x for x in self._outcomes]
        return LogRatios(rows, self._rows)

    def _on_intervals(self, estimate: Any) -> list[Note]:
        pairs = zip(self.results.items(), estimate.parts, strict=True)
        return by_row({key: own._on_intervals(effect.base) for (key, own), effect in pairs})

    def _merged(self) -> list[Note]:
        return by_row({key: fit.notes for key, fit in self._fits.items()})

    def _about(self) -> About:
        methods = [fit.method for fit in self._fits.values()]
        about = About.of(self._design, methods, self._variance, self._parts)
        notes = dict.fromkeys(about.notes + on(self._merged(), Topic.POPULATION))
        return about._replace(notes=list(notes))

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        return self._table(alpha).set_axis(list(map(self._label, self._rows)))

    def _label(self, key: Any) -> str:
        return spell(key)

    def _doubts(self) -> list[Note]:
        merged = self._merged()
        notes = [Note("no_estimate", f"{k} has no estimate. {x}") for k, x in self._errors.items()]
        notes += on(merged, Topic.POPULATION)
        if doubted := [key for key, fit in self._fits.items() if learner_bias.doubts(fit)]:
            reasons = f"for {listing(doubted)} overlap is poor, or lik2 and aipw disagree"
            notes.append(learner_bias.coverage_note(self._design, reasons))
        beaten = {key: learner_bias.beaten(x.design, [x.method]) for key, x in self._fits.items()}
        return notes + by_row(beaten) + on(merged, Topic.OVERLAP)

    def _remarks(self) -> list[Note]:
        merged, on_weights = self._merged(), {key: x.on_weights for key, x in self._fits.items()}
        return warnings_of(merged) + self._imbalances() + remarks_of(merged) + by_row(on_weights)

    def _imbalances(self) -> list[Note]:
        large = []
        for key, fit in self._fits.items():
            worst = None if fit.method == RAW else fit.imbalance
            if worst and worst.undefined:
                large.append(f"{key} (undefined, in {next(iter(worst.undefined))})")
            elif worst and worst.size > LARGE_IMBALANCE:
                large.append(f"{key} ({worst.size:.2f}, in {worst.where})")
        return [remaining(listing(large, 20), "balance() of those results")] if large else []

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self.summary_frame(alpha)
        for arm in (1, 0):
            table[f"ess_{self._design.words.arms[arm]}"] = [
                fit.effective_sizes[arm] for fit in self._fits.values()
            ]
        lacking = (x.no_error if isinstance(x, Fit) else [x] for x in self._outcomes)
        reasons = ["".join(map(str, why)) for why in lacking]
        return table.reindex(self._rows).assign(reason=reasons)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. One that lacks a figure has its ``reason``."""
        return self._table(0.05)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a forest plot, on `ax` or a new figure, and return the figure."""
        about = self._about()
        label = f"{about.estimand} on {about.outcome}, with {100 * (1 - alpha):g}% interval"
        table = self._table(alpha).set_axis(list(map(spell, self._rows)))
        return plots.forest(table, label, spell(tuple(self._rows.names)), ax)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {listing(self._rows)}: see .table and .summary()>"
