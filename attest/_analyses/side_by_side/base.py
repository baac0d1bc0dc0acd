"""What a comparison of methods and a set of subgroups share: a row for each effect."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import remarks_of, warnings_of
from attest._analyses.fitting.fit import Fit
from attest._design.design import Design
from attest._diagnostics.imbalance import LARGE_IMBALANCE, remaining
from attest._estimators.methods import RAW
from attest._inference.estimate import Estimate
from attest._inference.stacked import Stacked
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

    Each of the `rows` has among the `outcomes` what the model found, or why it found nothing.
    """

    _separate = True

    def __init__(
        self,
        model: Any,
        variance: Variance,
        design: Design,
        rows: pd.Index,
        outcomes: Sequence[Any],
    ) -> None:
        self._variance, self._design, self._rows, self._outcomes = variance, design, rows, outcomes
        pairs = list(zip(rows, outcomes, strict=True))
        self._errors = {key: x for key, x in pairs if isinstance(x, AttestError)}
        self.results = {key: model._result(x) for key, x in pairs if key not in self._errors}
        self._methods = list(dict.fromkeys(x._method for x in self.results.values()))
        self._weak = [key for key, x in self.results.items() if x._weak]
        first = next(iter(self.results.values()))
        #: The names of each row's estimates. With several levels, there is more than one.
        self._effects = [first._names[j] for j in first._leads]
        index = self._by_effect(rows[[key in self.results for key in rows]])
        effects = [x._leading() for x in self.results.values()]
        super().__init__(self._stack(effects), index, [model], variance.cov_type)
        if len(self._effects) > 1:
            self._labels = self._names = self._spelled(self.results)

    def _by_effect(self, rows: pd.Index) -> pd.Index:
        """Give each row a line for each of its effects."""
        if len(self._effects) == 1:
            return rows
        keys = [key if rows.nlevels > 1 else (key,) for key in rows]
        lines = [(*key, effect) for key in keys for effect in self._effects]
        return pd.MultiIndex.from_tuples(lines, names=[*rows.names, "effect"])

    def _each_line(self, values: Iterable[Any]) -> list[Any]:
        return [x for x in values for _ in self._effects]

    def _spelled(self, keys: Iterable[Any]) -> list[str]:
        """Name some rows' lines, as a hypothesis does."""
        endings = [f":{x}" for x in self._effects] if len(self._effects) > 1 else [""]
        return [self._label(key) + ending for key in keys for ending in endings]

    @abstractmethod
    def _stack(self, effects: Sequence[Estimate]) -> Stacked:
        """Join the leading estimates of the results."""

    @abstractmethod
    def _sizes_of(self, each: Sequence[dict[str, float]]) -> dict[str, float]:
        """Count the rows behind all the results, given those behind each."""

    def _sampling(self) -> Sampling:
        each = self.results.values()  # any that cannot be resampled says so
        outcomes = min(each, key=lambda x: x._fits[0].smooth)._sampling().outcomes
        return replace(Sampling.of(self._design, self._variance), outcomes=outcomes)

    def _columns(self) -> list[Hashable]:
        return [name for x in self.results.values() for name in x._columns()]

    def _log_ratios(self, name: str) -> LogRatios:
        ratios = {key: x._log_ratios(name).rows for key, x in self.results.items()}
        ratios |= {key: self._each_line([x]) for key, x in self._errors.items()}
        return LogRatios(
            [x for key in self._rows for x in ratios[key]], self._by_effect(self._rows)
        )

    def _on_intervals(self, estimate: Any) -> list[Note]:
        pairs = zip(self.results.items(), estimate.parts, strict=True)
        return by_row({key: own._on_intervals(effect.base) for (key, own), effect in pairs})

    def _on_limits(self, alpha: float) -> list[Note]:
        return by_row({key: x._on_limits(alpha) for key, x in self.results.items()})

    def _by_row(self, notes: Callable[[Fit], list[Note]]) -> list[Note]:
        """Say once what each of the fits behind the rows has to say."""
        each = {key: [y for x in own._fits for y in notes(x)] for key, own in self.results.items()}
        return by_row({key: dict.fromkeys(own) for key, own in each.items()})

    def _merged(self) -> list[Note]:
        return by_row({key: x._noticed for key, x in self.results.items()})

    def _about(self) -> About:
        each = [x._about() for x in self.results.values()]
        sizes = self._sizes_of([x.sizes for x in each])
        sizes = {name: x for name, x in sizes.items() if not name.startswith("Effective")}
        if clusters := self._variance.clusters:
            sizes["Clusters"] = clusters.size
        notes = dict.fromkeys(on([*self._design.notes, *self._merged()], Topic.POPULATION))
        methods = ", ".join(method.name for method in self._methods)
        about = each[0]._replace(method=methods, sizes=sizes, notes=list(notes))
        return about._replace(labels=self._plain_names())

    def _plain_names(self) -> dict[str, str]:
        """Return other words for the lines whose names would mislead."""
        return {}

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        return self._table(alpha).set_axis(self._spelled(self._rows))

    def _label(self, key: Any) -> str:
        return spell(key)

    def _doubts(self) -> list[Note]:
        merged = self._merged()
        notes = [Note("no_estimate", f"{k} has no estimate. {x}") for k, x in self._errors.items()]
        if self._weak:
            text = (
                f"The instrument is weak for {listing(self._weak)}. The standard errors say little "
                "there."
            )
            notes.insert(0, Note("weak_instrument", text))
        notes += on(merged, Topic.POPULATION)
        return notes + self._by_row(learner_bias.notes) + on(merged, Topic.OVERLAP)

    def _remarks(self) -> list[Note]:
        merged, on_weights = self._merged(), self._by_row(lambda fit: fit.on_weights)
        return warnings_of(merged) + self._imbalances() + remarks_of(merged) + on_weights

    def _imbalances(self) -> list[Note]:
        large = []
        for key, fit in ((key, fit) for key, x in self.results.items() for fit in x._fits):
            worst = None if fit.method.name == RAW.name else fit.imbalance
            if worst and worst.undefined:
                large.append(f"{key} (undefined, in {next(iter(worst.undefined))})")
            elif worst and worst.size > LARGE_IMBALANCE:
                large.append(f"{key} ({worst.size:.2f}, in {worst.where})")
        return [remaining(listing(large, 20), "balance() of those results")] if large else []

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self.summary_frame(alpha)
        figures = pd.DataFrame(
            self._each_line(x._figures() for x in self.results.values()), table.index
        )
        table = pd.concat([table, figures], axis=1).reindex(self._by_effect(self._rows))
        return table.assign(reason=self._each_line(map(self._reason, self._rows)))

    def _reason(self, key: Any) -> str:
        """Say why a row lacks a figure, if it does."""
        if key in self._errors:
            return str(self._errors[key])
        notes = (note for fit in self.results[key]._fits for note in fit.no_error)
        return " ".join(dict.fromkeys(map(str, notes)))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. One that lacks a figure has its ``reason``."""
        return self._table(0.05)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a forest plot, on `ax` or a new figure, and return the figure."""
        label = f"{self._about().label}, with {100 * (1 - alpha):g}% interval"
        table = self._table(alpha).set_axis(list(map(spell, self._by_effect(self._rows))))
        table = table.rename(index=self._plain_names())
        return plots.forest(table, label, spell(tuple(self._rows.names)), ax)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {listing(self._rows)}: see .table and .summary()>"
