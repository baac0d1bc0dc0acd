"""What a result says of itself: briefly for a table, and in full for a summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from attest._design.design import Design
from attest._estimators.methods import Method
from attest._inference.clusters import Clusters
from attest._inference.variance import Variance
from attest._notes import Note, Topic, on
from attest._report.facts import Facts, summed_sizes
from attest._report.numbers import PVALUE, shared_spec
from attest._report.summary import Panel, Summary


class About(NamedTuple):
    """What was estimated, for setting results side by side and for pooling them."""

    estimand: str
    outcome: str
    treatment: str
    method: str
    #: Counts of rows, units and clusters, by their names in `attest.table`.
    sizes: dict[str, float]
    #: The notes that a table repeats: on a changed population, and on the intervals.
    notes: list[Note]
    cov_type: str = ""
    #: The smallest p-value that a bootstrap's replicates can show.
    least_pvalue: float = 0.0
    #: For a pooled summary, unless it is of average effects: the design, and how to read it.
    design: str = ""
    reading: tuple[Note, ...] = ()
    #: What a contrast sets against what.
    compared: tuple[str, str] = ("EY1", "EY0")
    #: What their ratio is called, if it has a name of its own.
    ratio: str = ""
    #: Whether EY1 and EY0 are risks.
    binary: bool = False
    #: The column of the clusters, and that of a panel's units.
    clustered_by: str = ""
    unit: str = ""
    #: A table's words for some of the estimates, and its rows that only serve as a base.
    labels: Mapping[str, str] = {}
    bases: Sequence[str] = ()
    #: What a table shows if its columns differ in it: see `choices.py`.
    choices: Mapping[str, str] = {}
    regressors: Mapping[str, str] | None = None

    @property
    def label(self) -> str:
        """As in "ATT on earnings", for an axis."""
        if self.binary:
            return f"Difference in the risk of {self.outcome} ({self.estimand})"
        return f"{self.estimand} {'on' if self.treatment else 'of'} {self.outcome}"

    @classmethod
    def of(
        cls,
        design: Design,
        methods: Sequence[Method],
        variance: Variance,
        parts: Sequence[Design] = (),
    ) -> About:
        """With `parts`, which were each fitted alone, count just their rows."""
        controls, treated = summed_sizes([x.counts for x in parts or [design]])
        sizes = {"Observations": controls + treated, "Treated": treated, "Controls": controls}
        if variance.clusters:
            sizes["Clusters"] = variance.clusters.size
        return cls(
            estimand=design.estimand.name,
            outcome=design.outcome_name,
            treatment=at_level(design.treatment_name, design.treated_level),
            method=", ".join(dict.fromkeys(method.name for method in methods)),
            sizes=dict(sizes),
            notes=on(design.notes, Topic.POPULATION),
            clustered_by=clusters_name(variance.clusters),
        )


def clusters_name(clusters: Clusters | None) -> str:
    return str(clusters.name or "") if clusters else ""


def at_level(name: str, level: str) -> str:
    """Name a column's level, so that True and 1 read alike."""
    level = {"True": "1", "False": "0"}.get(level, level)
    return f"{name} = {level}"


NOTHING = About("", "", "", "", {}, [])


@dataclass(frozen=True)
class Description:
    """What was fitted, and to what. The bootstrap and a transform repeat it in their summaries."""

    #: Ends a title, as in "Bootstrap of the ATT".
    subject: str
    facts: Facts
    #: The facts on the standard errors.
    variance: Facts
    #: The notes that bear on trusting the estimates; and then what was done, and how to read it.
    doubts: list[Note] = field(default_factory=list)
    remarks: list[Note] = field(default_factory=list)

    def summary(
        self,
        title: str,
        frame: pd.DataFrame,
        panels: Sequence[Panel],
        on_intervals: Sequence[Note],
        more: Sequence[tuple[str, str]] = (),
    ) -> Summary:
        notes = [*self.doubts, *on_intervals, *self.remarks]
        return Summary(title, [*self.facts, *self.variance], frame, panels, notes, more)


def estimate_panel(
    frame: pd.DataFrame, alpha: float, statistic: str | None, **more: tuple[str, Any]
) -> Panel:
    """Lay out a table of estimates as statsmodels does, with any further columns."""
    spec = shared_spec(frame["std_err"], frame[["lower", "upper"]].to_numpy().ravel())
    return _panel(spec, alpha, statistic, more)


def panel_by_row(frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
    """Lay out estimates that each have units of their own, and so their own digits."""
    specs = [shared_spec([x["std_err"]], x[["lower", "upper"]]) for _, x in frame.iterrows()]
    return _panel(specs, alpha, statistic, {})


def _panel(spec: str | list[str], alpha: float, statistic: str | None, more: dict) -> Panel:
    columns = {"estimate": ("estimate", spec), "std_err": ("std err", spec)}
    if statistic:
        columns["statistic"] = (statistic, ".3f")
    columns["pvalue"] = (f"P>|{statistic}|" if statistic else "p-value", PVALUE)
    columns["lower"], columns["upper"] = (f"[{alpha / 2:g}", spec), (f"{1 - alpha / 2:g}]", spec)
    return Panel({**columns, **more})
