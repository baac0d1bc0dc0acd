"""The lines above and below the table of a difference in differences."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from attest._analyses.did.cells import StudyFit
from attest._analyses.did.data.study import Cell, Study
from attest._analyses.did.entries import cell_name
from attest._analyses.did.regressions import RegressionFit
from attest._analyses.fitting.caveats import remarks_of
from attest._diagnostics.imbalance import LARGE_IMBALANCE, remaining
from attest._inference.variance import Sandwich
from attest._messages import count, listing
from attest._notes import Note, Topic, by_row, on
from attest._report import facts as shared
from attest._report.facts import Facts
from attest._report.remarks import LEARNED, UNUSED_CLUSTERS

ALONE = "Its treated or its controls are a single unit or cluster, whose variance is unknown."
RARE = Note(
    "rare_events",
    "The outcome has two values, and varies in few of an arm's units. So some intervals and "
    "p-values are widened as Wilson's are, beyond a multiple of the standard error.",
    Topic.INTERVALS,
)
NO_ERROR = Note(
    "one_unit",
    "A row whose treated or controls are a single unit or cluster has no standard error.",
    Topic.INTERVALS,
)

TITLES = {
    "cell": "Differences in differences, by cohort and period",
    "event": "Differences in differences, by time since treatment began",
    "cohort": "Differences in differences, by cohort",
    "time": "Differences in differences, by period",
    "overall": "Differences in differences, overall",
}

#: The one mean of each kind of rows. They weigh the cells differently, so each has its own name.
OVERALL = {
    "cell": "Overall ATT",
    "overall": "Overall ATT",
    "event": "Mean from 0 on",
    "cohort": "Mean of cohorts",
    "time": "Mean of periods",
}

MEANINGS = {
    "cell": "Each row is the effect on a cohort (those first treated in the same period) in one "
    "period. The overall ATT is the mean of the rows from treatment on, weighted by the "
    "cohorts' sizes. Earlier rows test the assumption, and should be near 0.",
    "event": "Each row is the mean effect at one time since treatment began, weighted by the "
    "sizes of the cohorts that are seen then. The mean from 0 on counts each of those rows alike, "
    "so it differs from the overall ATT. Any rows before 0 test the assumption, and should be "
    "near 0.",
    "cohort": "Each row is a cohort's mean effect over its treated periods. The mean of cohorts "
    "weights them by the cohorts' sizes.",
    "time": "Each row is the mean effect in one period, over the cohorts that are treated by then, "
    "weighted by their sizes. The mean of periods counts each row alike.",
    "overall": "The ATT is the mean effect over all cohorts and their treated periods, weighted "
    "by the cohorts' sizes.",
}

_PARALLEL = Note(
    "parallel_trends",
    "The estimates are causal only under parallel trends: without treatment, each cohort would "
    "have changed as controls with the same regressors did. Earlier periods can cast doubt on "
    "that, but cannot show it.",
)

CHANGING_COHORTS = Note(
    "changing_cohorts",
    "Not every cohort is seen at every event time. So a change from one to the next may be a "
    "change in who is averaged, which the bounds take for a trend. To follow the same cohorts "
    "throughout, give aggregate() a balance, and a later min_event.",
)
_PLACEBO = Note(
    "placebo",
    "One treated unit cannot show how much it varies. So the standard errors assume that its "
    "changes vary as the controls' do. If they vary twice as much, a 95% interval covers about "
    "70% of the time.",
    Topic.VARIANCE,
)
_OF_TWO = Note(
    "parallel_trends",
    "The ATT is the change in the treated's mean, less that of controls with the same "
    "regressors. It is causal only if, without treatment, the two would have changed alike. Two "
    "periods cannot show that.",
)


def has_two_periods(study: Study) -> bool:
    """Such a study has one effect, and nothing is said of cohorts or of earlier periods."""
    return len(study.periods) == 2


def title(study: Study, by: str) -> str:
    return "Difference in differences" if has_two_periods(study) else TITLES[by]


def assumption(study: Study) -> Note:
    return _OF_TWO if has_two_periods(study) else _PARALLEL


def reading(study: Study, by: str, *more: str) -> list[Note]:
    """Say what the rows are, and what they assume."""
    if has_two_periods(study):
        return [*(Note("rows", text) for text in more if text), _OF_TWO]
    return [Note("rows", " ".join(filter(None, [MEANINGS[by], *more]))), _PARALLEL]


def data_facts(study: Study) -> Facts:
    return [
        ("Data", _data(study)),
        ("Treatment", study.reading),
        ("Treated" if has_two_periods(study) else "Cohorts", cohorts(study)),
        ("Controls", _controls(study)),
        *(shared.survey_fact(study.survey) if study.survey else []),
    ]


def study_facts(study: Study, fit: StudyFit) -> Facts:
    design = study.design(next(iter(fit.cells)))
    facts = data_facts(study) + shared.method_fact(fit.method)
    if any(x.width > 1 for x in design.matrices.values()):
        facts += shared.model_facts(design, [fit.method])
    else:
        facts.append(("Outcome", f"{study.outcome_name}, with no regressors"))
    if study.plan.changing_mix:
        four = {"logit link": "multinomial logit of arm and period"}
        facts = [(k, four.get(x, x).replace("each arm", "each arm and period")) for k, x in facts]
    if not has_two_periods(study):
        facts.append(("Base period", f"{study.plan.base}: {base_period(study)}"))
    return facts + option_facts(study)


def option_facts(study: Study) -> Facts:
    facts = []
    if study.plan.lead:
        facts.append(("Anticipation", f"{study.calendar.length(study.plan.lead)}"))
    if study.weights is not None:
        facts.append(("Sampling weights", study.spec.labels["weights"]))
    return facts


def _data(study: Study) -> str:
    first, last = (study.calendar.spell(study.periods[j]) for j in (0, -1))
    periods = f"{count(len(study.periods), 'period')} of {study.plan.time}, {first} to {last}"
    n_rows = int(study.inside[study.units].sum())
    if study.structure == "cross_sections":
        return f"repeated cross-sections of {count(n_rows, 'row')}; {periods}"
    panel = "balanced panel" if study.structure == "panel" else "unbalanced panel"
    units = f"{count(int(study.inside.sum()), 'unit')} by {study.plan.unit}"
    return f"{panel} of {units}, {count(n_rows, 'row')}; {periods}"


def cohorts(study: Study) -> str:
    sizes = np.unique(study.first, return_counts=True)[1].tolist()
    if has_two_periods(study):
        return count(sizes[0], study.noun)
    pairs = zip(study.cohorts, sizes, strict=False)  # the never treated come last
    return listing((f"{study.calendar.spell(g)} ({count(n, study.noun)})" for g, n in pairs), 30)


def _controls(study: Study) -> str:
    never = f"the never treated ({count(int(np.isinf(study.first).sum()), study.noun)})"
    return never if study.plan.control == "never" else f"{never}, and the not yet treated"


def base_period(study: Study) -> str:
    last = f"the last before {'anticipation' if study.plan.lead else 'treatment'}"
    earlier = ", or for an earlier row the period before it"
    return last if study.plan.base == "universal" else last + earlier


def covariance_fact(fit: StudyFit | RegressionFit) -> Facts:
    """A panel's unit is always a cluster, even under "HC0"."""
    if fit.cov_type == "placebo":
        return [("Covariance type", "placebo (borrowed from the controls)")]
    study, variance = fit.study, Sandwich() if fit.cov_type == "HC0" else fit.variance
    if not study.plan.unit or study.survey or (study.groups and fit.cov_type != "HC0"):
        return shared.covariance_fact(variance)
    kind = "jackknife (corrected)" if fit.cov_type == "jackknife" else "sandwich"
    return [("Covariance type", f"{kind}, clustered by {study.plan.unit}")]


def data_notes(study: Study) -> list[Note]:
    return sorted(study.notes, key=lambda note: note.topic is Topic.WARNING)


def study_notes(study: Study, fit: StudyFit) -> list[Note]:
    texts = {}
    if study.structure == "panel" and any(x.width > 1 for x in study.matrices[0].values()):
        texts["earlier_regressors"] = (
            "The outcome model is fitted to the change between two periods. Regressors take their "
            "values from the earlier one."
        )
    if study.plan.changing_mix:
        texts["changing_mix"] = (
            "The mix of the rows may change between periods. So an effect is that on the treated "
            "rows of its own period."
        )
    if study.structure == "unbalanced" and (size := _entering_treated(study)):
        texts["entering_treated"] = (
            f"{count(size, 'unit')} of the {len(study.first):,} entered the data already treated. "
            "Other units of the same cohort stand for them before treatment."
        )
    if study.structure != "panel" and not study.plan.changing_mix:
        texts["fixed_composition"] = (
            "The rows of two periods are pooled. This also assumes that the share treated and the "
            "mix of regressors are the same in both."
        )
    gaps = np.diff(study.periods)
    if not study.calendar.counted and not np.allclose(gaps, gaps[0]):
        texts["uneven_periods"] = (
            f"The periods are unevenly spaced. Event time is a difference in {study.plan.time}, "
            "and not a count of periods. To count them, give dates."
        )
    notes = data_notes(study) + [Note(kind, text) for kind, text in texts.items()]
    notes += [LEARNED] * bool(study.cross_fit) + [_PLACEBO] * (fit.cov_type == "placebo")
    return notes + [UNUSED_CLUSTERS] * bool(study.groups and fit.cov_type == "HC0")


def _entering_treated(study: Study) -> int:
    first_rows = np.unique(study.units, return_index=True)[1]
    return int((study.places[first_rows] >= study.first).sum())


def failed_cells(fit: StudyFit) -> list[Note]:
    reasons = {cell_name(fit.study, cell): x for cell, x in fit.errors.items()}
    texts = [f"{name} has no estimate. {x}" for name, x in list(reasons.items())[:3]]
    if len(reasons) > 3:
        texts.append(f"Nor has {listing(list(reasons)[3:])}: see the reasons in .table.")
    return [Note("no_estimate", text) for text in texts]


def cell_notes(study: Study, fit: StudyFit, cells: Collection[Cell]) -> list[Note]:
    """Gather what was noticed in these cells."""
    own = {cell_name(study, cell): fit.cells[cell] for cell in cells}
    where = "" if has_two_periods(study) else "cohort, time"
    merged = by_row({name: x.notes for name, x in own.items()})
    notes = [Note("one_unit", text) for text in _lone_arms(study, fit, cells)]
    notes += _few(on(merged, Topic.POPULATION))
    if any(len(x.lost) for x in own.values()) and not has_two_periods(study):
        text = "In an average, a cell that left out some treated counts by those it kept."
        notes.append(Note("reduced_cohort", text))
    notes += on(merged, Topic.WARNING) + _few(on(merged, Topic.OVERLAP))
    if large := [name for name, x in own.items() if x.imbalance > LARGE_IMBALANCE]:
        notes.append(remaining(listing(large), f"balance({where})"))
    return notes + _few(remarks_of(merged))


def _lone_arms(study: Study, fit: StudyFit, cells: Collection[Cell]) -> Iterator[str]:
    def no_error(who: str, found: Iterable[Cell], unit: str) -> str:
        if has_two_periods(study):
            return f"All the weight of the {who} is in one {unit}, so there is no standard error."
        own = dict.fromkeys(study.calendar.spell(cell.cohort) for cell in found)
        names = f"{'cohorts' if len(own) > 1 else 'cohort'} {listing(own)}"
        return (
            f"For the {names}, all the weight of the {who} is in one {unit}. A row that "
            "rests on that one alone has no standard error, and is in no test or band."
        )

    if alone := [cell for cell in cells if fit.cells[cell].alone]:
        way = "" if has_two_periods(study) else " Averages over cohorts still have one."
        if study.structure == "panel" and np.isfinite(study.first).sum() == 1:
            way = " cov_type='placebo' borrows the controls' variance."
        yield no_error("treated", alone, "unit") + way
    for arm, who in ((1, "treated"), (0, "controls")):
        if sole := [x for x in cells if not fit.cells[x].alone and fit.cells[x].sole[arm] >= 0]:
            yield no_error(who, sole, "cluster" if study.groups else study.noun)


def _few(notes: list[Note], most: int = 4) -> list[Note]:
    """Many cells say the same with other figures."""
    if len(notes) <= most:
        return notes
    more = f"There are {len(notes) - most + 1} more such remarks: see the column notes of .table."
    return [*notes[: most - 1], Note("more_remarks", more)]
