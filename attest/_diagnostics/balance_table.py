"""The balance table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from attest._diagnostics.balance import GAPS, MEANS, OVERALL
from attest._estimators.estimands import Estimand
from attest._notes import Note
from attest._report import plots
from attest._report.facts import Facts
from attest._report.numbers import spec
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary

_NOTES = [
    "Before uses the sampling weights, if any, and after uses the method's weights. Within each "
    "arm, the weights w are scaled to sum to 1.",
    "std diff is the treated mean less the control mean, divided by the standard deviation of "
    "{whose} before weighting: sqrt(p(1-p)) for a binary covariate, and otherwise the root "
    "of the variance below, which has the denominator n-1 when weights are equal.",
    "var ratio is treated over controls, each variance being sum(w (x-mean)^2) / (1 - sum(w^2)). "
    "KS is the largest gap between the two weighted distribution functions. The effective size "
    "is 1 / sum(w^2).",
    "A dot marks a figure that is undefined: a binary covariate's variance ratio, or one that "
    "needs a variance which is zero, or negative under negative weights.",
]
_OVERALL = (
    "Both arms are reweighted to look like the whole sample. The last table has each one's "
    "weighted mean less that of the whole sample, over the root of the two arms' mean variance."
)


class Balance(Printable):
    """How alike the arms are, before and after weighting.

    Returned by `EffectResults.balance`, and by that of pooled effects.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each covariate: the mean of each arm, the standardised difference
        (``smd``), the variance ratio and the Kolmogorov-Smirnov distance. For the ATE, also
        the whole sample's mean, and each weighted arm's standardised difference from it.
    arms : pandas.DataFrame
        For each arm, its rows, its effective size before and after weighting, its largest
        weight and that weight's share, and the number of negative weights.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
    >>> result.balance().table.loc["age", ["smd_before", "smd_after"]].abs().round(2).tolist()
    [0.11, 0.0]
    """

    def __init__(
        self,
        table: pd.DataFrame,
        arms: pd.DataFrame,
        facts: Facts,
        notes: list[Note],
        estimand: Estimand,
    ) -> None:
        self.table, self.arms, self._facts, self._notes = table, arms, facts, notes
        self._estimand = estimand

    @classmethod
    def _pooled(cls, each: Sequence[Balance]) -> Balance:
        """Average every figure over some imputations."""

        def mean(frames: list[pd.DataFrame]) -> pd.DataFrame:
            return pd.concat(frames).groupby(level=0, sort=False).mean()

        first, tables = each[0], [x.table for x in each]
        text = f"Each figure is the mean over {len(each)} imputations."
        if len(sizes := pd.concat(tables)["smd_after"].abs().dropna()):
            text += f" In any one, the largest std diff after weighting is {sizes.max():.3f}."
        notes = [Note("pooled_balance", text), *(x for own in each for x in own._notes)]
        return cls(mean(tables), mean([x.arms for x in each]), first._facts, notes, first._estimand)

    def summary(self) -> Summary:
        """Return the table with its definitions, to print or export."""
        table, facts = self.table, list(self._facts)
        for label, text in (
            ("Rows", "{rows:,.0f}"),
            ("Effective size", "{ess_before:,.1f} before, {ess_after:,.1f} after"),
            ("Largest weight", "{largest_weight:.4g}, or {largest_share:.1%} of the arm"),
            ("Negative weights", "{negative:,.0f}"),
        ):
            lines = [f"{arm}: {text.format(**dict(row))}" for arm, row in self.arms.iterrows()]
            facts += [(label, lines[0]), ("", lines[1])]
        specs = [spec(size, size) for size in table[MEANS].abs().max(axis=1)]
        gaps = [
            f"{x}\n{when}" for x in ("std diff", "var ratio", "KS") for when in ("before", "after")
        ]
        panels = [
            Panel({name: (name.replace("_", "\n"), specs) for name in MEANS}),
            Panel({name: (heading, ".3f") for name, heading in zip(GAPS, gaps, strict=True)}),
        ]
        whose = "the two arms pooled," if self._estimand.everyone else self._estimand.population
        notes = [*self._notes, *(Note("definition", x.format(whose=whose)) for x in _NOTES)]
        if self._estimand.everyone:
            arms = [(f"{arm} less\noverall", ".3f") for arm in ("treated", "control")]
            panels.append(Panel(dict(zip(OVERALL, [("mean\noverall", specs), *arms], strict=True))))
            notes.append(Note("definition", _OVERALL))
        return Summary("Covariate balance", facts, table, panels, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the Love plot, on `ax` or on a new figure, and return the figure."""
        table = self.table[["smd_before", "smd_after"]]
        return plots.love(table.set_axis(["Before", "After weighting"], axis=1), ax)

    def __repr__(self) -> str:
        return f"<Balance of {len(self.table)} covariates: see .table, .summary() and .plot()>"
