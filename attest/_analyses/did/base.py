"""What the cells of a study and their means share as results."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did import describe, drawing
from attest._analyses.did.cells import StudyFit, fit_study
from attest._analyses.did.data.periods import spell
from attest._analyses.did.data.study import Study
from attest._analyses.did.entries import Entries
from attest._analyses.did.estimate import CellMeans
from attest._analyses.did.event_plots import Style
from attest._analyses.did.raw_means import two_by_two
from attest._analyses.did.resampled import DiDBootstrap
from attest._analyses.fitting.model import Labelled
from attest._inference.bootstrap import Scheme
from attest._inference.clusters import Clusters
from attest._inference.jackknife import Jackknife
from attest._inference.replicates import ReplicateWeights
from attest._inference.strata import Linearisation
from attest._inference.variance import Variance
from attest._messages import choose, listing
from attest._notes import Note, Topic
from attest._report.facts import Facts
from attest._report.summary import Panel, Summary
from attest._results.description import About, Description, clusters_name
from attest._results.result import Result
from attest._results.sampling import Sampling
from attest.exceptions import DataError

_LEFT_OUT = Note(
    "incomparable_dropped",
    "Some cells leave out treated that have no comparable controls.",
    Topic.POPULATION,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Members(Sampling):
    """A study's members are drawn by unit, or by the model's clusters."""

    def scheme(self, name: str, seed: int, groups: Any) -> tuple[Scheme, Clusters | None]:
        if groups is not None:
            raise DataError(
                "Pass groups= to attest.did: the bootstrap resamples the model's clusters."
            )
        if name == "stratified":
            raise DataError(
                "scheme='stratified' would hold the cohorts' shares fixed, and so understate the "
                "variance of an aggregate. To keep small cohorts in every replicate, "
                "use 'bayesian'."
            )
        return super().scheme(choose("scheme", name, ["pairs", "bayesian"]), seed, None)


def sampling_of(study: Study, variance: Variance) -> Sampling:
    members = study.members
    frame = pd.DataFrame({"their periods": study.places[: len(members)]}, study.labels[members])
    if study.inside.all():
        frame.insert(0, "their cohorts", study.first[members])
    return _Members(
        ids=np.arange(len(members)),
        n_given=len(members),
        frame=frame,
        outcomes=set(),
        units=members,
        noun=study.noun,
        variance=variance,
        clusters=study.clusters(grouped=True) if study.groups else None,
    )


def about_study(study: Study, method: str, cov_type: str) -> About:
    plan, inside = study.plan, study.inside
    sizes = {"Observations": inside[study.units].sum(), "Treated": np.isfinite(study.first).sum()}
    sizes["Controls"] = np.isinf(study.first).sum()
    if plan.unit:
        sizes["Units"] = inside.sum()
    if study.groups and cov_type != "HC0":
        sizes["Clusters"] = len(np.unique(study.groups.codes[inside]))
    lead = study.calendar.length(plan.lead)
    compared = f"control={plan.control!r}, base={plan.base!r}, anticipation={lead}."
    treatment = f"{study.treatment_name}, with {compared}"
    about = About("ATT", study.outcome_name, treatment, method, {}, [])
    return about._replace(
        sizes={name: int(x) for name, x in sizes.items()},
        clustered_by=clusters_name(study.groups) if "Clusters" in sizes else "",
        unit="" if cov_type == "placebo" or study.survey else plan.unit or "",
        choices={
            "Treatment": study.treatment_name,
            "Control level": "",
            "Control group": "never treated" if plan.control == "never" else "not yet treated",
            "Anticipation": f"{lead}",
            "Composition": "varying" if plan.changing_mix else "fixed",
        },
    )


class StudyResult(Result):
    """Estimates that are cells, or means of cells."""

    _estimate: CellMeans
    _bootstrap_class = DiDBootstrap
    #: The arguments that limit the cells.
    _limits = "all"

    def __init__(self, model: Labelled, fit: StudyFit, entries: Entries) -> None:
        estimate = CellMeans.of_study(fit, entries.means, entries.by == "cell")
        super().__init__(estimate, entries.index, [model], fit.cov_type, entries.names)
        self._fit, self._entries, self._study = fit, entries, fit.study
        self._used = estimate.cells_in(np.ones(len(entries.means), dtype=bool))
        self.method, self.n_dropped = fit.method.name, fit.study.n_dropped

    @abstractmethod
    def _of_fit(self, fit: StudyFit) -> StudyResult:
        """Return the same estimates from another fit."""

    @abstractmethod
    def _table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the other columns of `table` to a summary frame."""

    def _sampling(self) -> Sampling:
        return sampling_of(self._study, self._fit.variance)

    def _to_resample(self) -> Result:
        """The bootstrap allows for small arms, which only the jackknife's cells know."""
        survey = self._study.survey
        if self._fit.has_arms or isinstance(survey, ReplicateWeights):
            return self
        variance = Jackknife(self._study.clusters(grouped=True), refits=0)
        variance = survey.jackknife(0) if isinstance(survey, Linearisation) else variance
        return self._of_fit(fit_study(self._study, self._fit.method, variance, "jackknife", True))

    def _about(self) -> About:
        study, fit, by = self._study, self._fit, self._entries.by
        about = about_study(study, self.method, fit.cov_type)
        has_earlier_rows = by in ("cell", "event") and not describe.has_two_periods(study)
        base = describe.base_period(study) if has_earlier_rows else ""
        treated = int(np.isin(study.first, [cell.cohort for cell in self._used]).sum())
        return about._replace(
            sizes={**about.sizes, "Treated": treated},
            treatment=f"{about.treatment} {self._entries.limits}".strip(),
            notes=[_LEFT_OUT] if any(len(fit.cells[cell].lost) for cell in self._used) else [],
            design=describe.title(study, by),
            reading=tuple(describe.reading(study, by)),
            labels=self._row_labels(),
            bases=list(self._bases),
            choices={**about.choices, "Base period": base, "Limits": self._limits},
        )

    @property
    def _bases(self) -> dict[str, float]:
        """The event times that only serve as the base, by the names of their rows."""
        two = describe.has_two_periods(self._study)
        return {} if two else {f"event[{spell(x)}]": x for x in self._entries.references}

    def _row_labels(self) -> dict[str, str]:
        by, labels = self._entries.by, {"Overall": describe.OVERALL[self._entries.by]}
        if describe.has_two_periods(self._study):
            return labels | dict.fromkeys(self._names, "ATT")
        if word := {"event": "Event time", "cohort": "Cohort", "time": "Period"}.get(by):
            keys = dict(zip(self._names, self._index, strict=True)) | self._bases
            labels |= {name: f"{word} {spell(key)}" for name, key in keys.items()}
        return labels

    def _on_intervals(self, estimate: CellMeans) -> list[Note]:
        notes = [describe.NO_ERROR] if estimate.alone.any() else []
        return notes + [describe.RARE] * any(map(len, estimate.rare_arms))

    def _describe(self) -> Description:
        study, fit, entries = self._study, self._fit, self._entries
        base = f"Event time {listing(self._bases.values())} is the base, so it has no row."
        doubts = describe.failed_cells(fit) if entries.by == "cell" else []
        doubts += [describe.RARE] * any(map(len, self._estimate.rare_arms))
        return Description(
            subject=f"the {describe.title(study, entries.by).lower()}",
            facts=describe.study_facts(study, fit),
            variance=describe.covariance_fact(fit),
            doubts=doubts + describe.cell_notes(study, fit, self._used),
            remarks=[
                *describe.study_notes(study, fit),
                *describe.reading(study, entries.by, entries.limits, base * bool(self._bases)),
            ],
        )

    def _report(
        self, own: Description, table: pd.DataFrame, panel: Panel, found: Facts, notes: list[Note]
    ) -> Summary:
        """`found` has the facts that go beneath the table, and `notes` are on the inference."""
        by, study = self._entries.by, self._study
        labels = [tuple(map(spell, x)) if by == "cell" else spell(x) for x in table.index]
        if describe.has_two_periods(study):
            labels, found = ["ATT"], two_by_two(study)
        table = table.set_axis(pd.Index(labels, tupleize_cols=False))
        return own.summary(describe.title(study, by), table, [panel], notes, found)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. One that lacks a figure has its ``reason``."""
        return self._table(self.summary_frame())

    def plot(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        cohort: Any = None,
        *,
        label: str | None = None,
        offset: float = 0,
        band: bool = True,
    ) -> Any:
        """Draw the estimates with their intervals and their band, and return the figure.

        Cells are drawn against time, in a panel for each cohort.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Cells then need a `cohort`, unless there is only one.
        alpha : float
            One less the confidence level.
        cohort : optional
            The one cohort whose cells to draw.
        label : str, optional
            Names this result in the legend, and gives it one colour, so that several can share
            `ax`.
        offset : float
            Moves the points sideways, so that they do not hide another result's.
        band : bool
            Whether to draw the simultaneous band.
        """
        return drawing.plot(
            self, self._fit, self._entries, ax, cohort, Style(alpha, label, offset, band)
        )
