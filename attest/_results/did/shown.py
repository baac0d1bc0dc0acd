"""The table, the summary and the plot that all results of a difference in differences share."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did import event_plots
from attest._analyses.did.data.periods import spell
from attest._analyses.did.data.study import Cell, Study
from attest._inference import rare
from attest._inference.jackknife import shrinkage
from attest._messages import count, listing
from attest._report.numbers import shared_spec, show
from attest._report.summary import Panel, Summary
from attest._results.describe import Facts
from attest._results.did import describe
from attest._results.did.entries import (
    Entries,
    base_cells,
    cell_index,
    cell_name,
    event_of,
    is_alone,
)
from attest._results.did.findings import StudyContext, StudyFindings
from attest._results.estimates import About, Estimates
from attest._solve.tape import Array
from attest.exceptions import DataError

OVERALL = ["estimate", "std_err", "pvalue", "lower", "upper"]
_DETAILS = ["n_treated", "n_control", "ess_treated", "ess_control", "imbalance", "notes", "reason"]


class StudyEstimates(Estimates):
    """Estimates that are cells, or means of cells."""

    def _attach(self, entries: Entries, context: StudyContext) -> None:
        self._entries, self._context, self._names = entries, context, entries.names
        self._study, self._findings = context.study, context.findings
        self._alone = np.array([is_alone(mean, self._findings) for mean in entries.means])
        self._withhold(self._alone)
        self.model, self.method = context.model(entries.names), self._findings.method.name
        self.nobs, self.n_dropped = len(self._study.y), self._study.n_dropped

    def _about(self) -> About:
        study, findings = self._study, self._findings
        never = int(np.isinf(study.first).sum())
        sizes = {
            "Observations": len(study.y),
            "Treated": len(study.first) - never,
            "Controls": never,
        }
        if study.plan.unit:
            sizes["Units"] = len(study.first)
        if study.groups and findings.cov_type != "HC0":
            sizes["Clusters"] = study.groups.size
        dropped = any(len(findings.cells[cell].lost) for cell in self._cells_used())
        left_out = ["Some cells leave out treated that have no comparable controls."] * dropped
        plan, lead = study.plan, study.calendar.length(study.plan.lead)
        compared = f"control={plan.control!r}, base={plan.base!r}, anticipation={lead}."
        treatment = " ".join([f"{study.treatment_name}, with {compared}", *self._entries.notes])
        about = About("ATT", study.outcome_name, treatment, self.method, dict(sizes), left_out)
        reasons = [describe.NO_ERROR] if self._alone.any() else []
        return about._replace(on_intervals=(*reasons, *self._on_rare_events))

    @cached_property
    def _rare(self) -> list[Array]:
        """For each estimate, the sizes of the arms behind it that have few events."""
        study, cells, found = self._study, list(self._findings.cells), []
        for mean, alone in zip(self._entries.means, self._alone, strict=True):
            own, sizes = [cells[j] for j in mean.cells], np.zeros(0)
            if self._findings.has_arms and not alone and study.events:
                few = np.sum([study.events[x] for x in own], axis=0) < rare.ENOUGH_EVENTS
                sizes = np.array(study.independent(own, grouped=False))[few] if few.any() else sizes
            found.append(sizes / 2 if study.structure == "cross_sections" else sizes)
        return found

    @property
    def _on_rare_events(self) -> list[str]:
        return [describe.RARE] if any(map(len, self._rare)) else []

    def _skewed(self, contrast: Array) -> rare.Margins | None:
        used = np.flatnonzero(contrast).tolist()
        if not any(len(self._rare[j]) for j in used):
            return None
        rows = np.concatenate([self._rare[j] for j in used])
        steps = np.repeat(contrast[used], [len(self._rare[j]) for j in used])
        slopes, df = contrast * self._covariance.widening, self._covariance.df(contrast)
        error, size = float(np.sqrt(abs(slopes @ self._cov @ slopes))), np.ptp(self._study.y) or 1
        return partial(
            rare.symmetric_margins, error, df if self.use_t else np.inf, size * steps, rows
        )

    def _cells_in(self, rows: Array) -> list[Cell]:
        """Return the cells behind the estimates in a mask."""
        cells, means = list(self._findings.cells), compress(self._entries.means, rows)
        return [cells[j] for j in sorted({j for mean in means for j in mean.cells})]

    def _arm_sizes(self, rows: Array) -> tuple[int, int]:
        """Count the independent controls and treated behind the estimates in a mask."""
        return self._study.independent(self._cells_in(rows), self._findings.cov_type != "HC0")

    def _smaller_arm(self, r: Array) -> float:
        return min(self._arm_sizes(np.asarray(r.any(axis=0))))

    def _require_three_treated(self, rows: Array, what: str) -> None:
        if (units := self._arm_sizes(rows)[1]) < 3:
            raise DataError(
                f"There is no {what}: the treated are only {count(units, 'independent unit')}."
            )

    def _pointwise(self, alpha: float, simultaneous: Any, seed: Any) -> float:
        own = super()._pointwise(alpha, simultaneous, seed)
        if simultaneous and np.count_nonzero(~self._alone) > 1:
            self._require_three_treated(~self._alone, "simultaneous band")
        return own

    @property
    def _band_errors(self) -> Array:
        """A band reaches far into the tails, so it takes the jackknife's uncorrected changes."""
        if np.count_nonzero(~self._alone) < 2:
            return self._widened
        size = np.linalg.norm
        ratios = [size(e / shrinkage(h)) / size(e) if e.any() else 1.0 for e, h in self._units()]
        return np.asarray(self._widened * ratios)

    def _units(self) -> Iterator[tuple[Array, Array]]:
        """Yield, for each estimate, the deviations e and the shares h of its units."""
        if self._entries.by == "cell":
            yield from ((x.root.d[:, 0], x.leverage) for x in self._findings.cells.values())
        else:
            averages = self._findings.averages(self._entries.means)
            yield from zip(averages.root.d.T, averages.leverage.T, strict=True)

    def _whole(self) -> StudyEstimates | None:
        """Return the overall effect of an aggregate as a result of its own, if there is one."""
        return None

    def _overall(self, alpha: float) -> pd.Series:
        whole = self._whole()
        return overall_row(whole.summary_frame(alpha) if whole else None)

    @property
    def _has_overall(self) -> bool:
        """Whether there is an overall effect besides the rows."""
        return self._entries.by != "overall" and self._entries.overall is not None

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        if self._entries.by == "cell":
            names = [cell_name(self._study, cell) for cell in self._study.cells]
            return self._table(self.summary_frame(alpha)).set_axis(names)
        frame = super()._paper_rows(alpha)
        return with_overall(frame, self._overall(alpha)) if self._has_overall else frame

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. One that lacks a figure has its ``reason``."""
        return self._table(self.summary_frame())

    def _table(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._entries.by != "cell":
            return frame.assign(reason=np.where(self._alone, describe.ALONE, ""))
        study, findings = self._study, self._findings
        table = frame.reindex(cell_index(study, study.cells))
        table.insert(0, "event", [event_of(study, cell) for cell in study.cells])
        details = [_details(study, findings, cell) for cell in study.cells]
        return pd.concat([table, pd.DataFrame(details, table.index, _DETAILS)], axis=1)

    def _cells_used(self) -> list[Cell]:
        return self._cells_in(np.ones(len(self._alone), dtype=bool))

    def _summary(
        self, table: pd.DataFrame, panel: Panel, facts: Facts, notes: list[str]
    ) -> Summary:
        """`facts` and `notes` are on the inference."""
        study, findings, by = self._study, self._findings, self._entries.by
        first = []
        if by == "cell":
            reasons = {cell_name(study, cell): x for cell, x in findings.errors.items()}
            first = [f"{name} has no estimate. {x}" for name, x in list(reasons.items())[:3]]
            if len(reasons) > 3:
                first.append(f"Nor has {listing(list(reasons)[3:])}: see the reasons in .table.")
        first += self._on_rare_events
        notes = first + describe.cell_notes(study, findings, self._cells_used()) + notes
        notes += describe.study_notes(study, findings)
        reading = [describe.MEANINGS[by], *self._entries.notes]
        if references := self._entries.references:
            reading.append(f"Event time {listing(references)} is the base, so it has no row.")
        notes += [" ".join(reading), describe.ASSUMPTION]
        labels = [tuple(map(spell, x)) if by == "cell" else spell(x) for x in table.index]
        table = table.set_axis(pd.Index(labels, tupleize_cols=False))
        leading = [fact for fact in facts if fact[0] in ("Overall effect", "Pre-trends")]
        facts = (
            leading + describe.study_facts(study, findings) + [x for x in facts if x not in leading]
        )
        return Summary(describe.TITLES[by], facts, table, [panel], notes)

    def plot(self, ax: Any = None, alpha: float = 0.05, cohort: Any = None) -> Any:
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

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> figure = study.aggregate("event", min_event=-5).plot()
        >>> figure.axes[0].get_xlabel()
        'Time since treatment began (year)'
        """
        study, by, points = self._study, self._entries.by, self._points(alpha)
        labels = event_plots.Labels(f"Effect on {study.outcome_name}", study.plan.time, 1 - alpha)
        if by == "cell":
            return event_plots.by_cohort(self._panels(points, cohort, ax), labels, ax)
        if cohort is not None:
            raise DataError("cohort= picks cells, so it does not apply to an aggregate.")
        if by != "event":
            x = {"time": study.plan.time, "cohort": "Cohort (first treated period)", "overall": ""}
            points = points.assign(after=True).set_axis(list(map(spell, points.index)))
            return event_plots.effects(points, labels._replace(x=x[by]), ax)
        points = points.reindex(sorted([*points.index, *self._entries.references]))
        points["after"], points["base"] = points.index >= 0, points["estimate"].isna()
        unit = "periods" if study.calendar.counted else study.plan.time
        return event_plots.effects(
            points, labels._replace(x=f"Time since treatment began ({unit})"), ax
        )

    def _points(self, alpha: float) -> pd.DataFrame:
        limits = self.conf_int(alpha)
        try:
            band = self.conf_int(alpha, simultaneous=True)
        except DataError:  # the plot then has none, and its legend names none
            band = limits * np.nan
        columns = [self.params.to_frame(), limits, band]
        names = ["estimate", "lower", "upper", "band_lower", "band_upper"]
        return pd.concat(columns, axis=1).set_axis(names, axis=1).assign(base=False)

    def _panels(self, points: pd.DataFrame, cohort: Any, ax: Any) -> dict[str, pd.DataFrame]:
        study, calendar, panels = self._study, self._study.calendar, {}
        cohorts = study.cohorts.tolist() if cohort is None else [self._place(cohort, "cohort")]
        if ax is not None and len(cohorts) > 1:
            raise DataError("The cohorts get a panel each. To draw on ax, choose one with cohort=.")
        cells, bases = list(self._findings.cells), {x.cohort: x.time for x in base_cells(study)}
        for place in cohorts:
            own = points[[x.cohort == place for x in cells]]
            own = own.set_axis([x.time for x in cells if x.cohort == place]).reindex(study.periods)
            own["after"], own["base"] = study.periods >= place, study.periods == bases.get(place)
            times = [calendar.label(x) for x in study.periods]
            title = f"First treated in {calendar.spell(place)}"
            panels[title] = own.set_axis(list(map(spell, times)) if calendar.counted else times)
        return panels

    def _place(self, label: Any, what: str) -> float:
        """Find a cohort or a period by its label, or by the way in which it is printed."""
        calendar = self._study.calendar
        places = self._study.cohorts if what == "cohort" else self._study.periods
        for place in places.tolist():
            if spell(label) == calendar.spell(place) or label == calendar.label(place):
                return float(place)
        raise DataError(
            f"There is no {what} {label!r}, only {listing(map(calendar.spell, places), 20)}."
        )


def _details(study: Study, findings: StudyFindings, cell: Cell) -> list[Any]:
    if cell in findings.errors:
        controls, treated = study.arms(cell)
        return [len(treated), len(controls), np.nan, np.nan, np.nan, "", str(findings.errors[cell])]
    found = findings.cells[cell]
    said, reason = found.caveats, describe.ALONE if found.alone or max(found.sole) >= 0 else ""
    notes = " ".join(said.dropped + said.warnings + said.overlap_warnings + said.notes)
    return [*found.sizes[::-1], *found.effective_sizes[::-1], found.imbalance, notes, reason]


def overall_fact(row: pd.Series, alpha: float) -> Facts:
    estimate, error, _, lower, upper = row[OVERALL]
    spec = shared_spec([error], [estimate, lower, upper])
    if np.isnan(estimate):
        return [("Overall effect", "none, since no row is from treatment on")]
    if np.isnan(error):
        return [("Overall effect", f"{show(estimate, spec)}, with no standard error")]
    interval = f"{100 * (1 - alpha):g}% interval {show(lower, spec)} to {show(upper, spec)}"
    return [("Overall effect", f"{show(estimate, spec)} (std err {show(error, spec)}), {interval}")]


def with_overall(frame: pd.DataFrame, overall: pd.Series) -> pd.DataFrame:
    return pd.concat([frame, overall.to_frame("Overall").T])


def overall_entries(entries: Entries) -> Entries | None:
    if entries.overall is None:
        return None
    return Entries(
        "overall", pd.Index(["ATT"], name="overall"), ["ATT"], [entries.overall], entries.overall
    )


def overall_row(frame: pd.DataFrame | None) -> pd.Series:
    values = np.nan if frame is None else frame[OVERALL].to_numpy()[0]
    return pd.Series(values, OVERALL, name="overall")
