"""How far trends may be from parallel, as a user holds it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.trends.bounds import Target
from attest._messages import choose, fraction, listing
from attest._notes import Note
from attest._report import plots
from attest._report.numbers import shared_spec, show
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest._results.estimates import Estimates
from attest.exceptions import DataError

_SIZES = (0, 0.5, 1, 1.5, 2)


def read_target(events: Estimates, bases: Sequence[float], event: Any, alpha: Any) -> Target:
    """`events` is an event study with a universal base, which is at the event times `bases`."""
    times = np.sort([*events._index, *bases])
    if not bases or times[0] >= min(bases):
        raise DataError(
            "A sensitivity analysis needs the base period, and at least one before it. Leave out "
            "min_event, or lower it. With two periods, nothing shows how far trends may differ."
        )
    if len(bases) > 1 or not np.allclose(np.diff(times), times[1] - times[0]):
        raise DataError(
            "A sensitivity analysis needs evenly spaced event times, but they are "
            f"{listing(times, 20)}. Keep a span without gaps, with min_event and max_event, or "
            "number the periods."
        )
    is_time = isinstance(event, numbers.Real) and not isinstance(event, bool)
    wanted = (times >= 0) & (event is None or (is_time and times == event))
    if not wanted.any():
        raise DataError(
            "event must be one of the event times from 0 on: "
            f"{listing(times[times >= 0]) or 'there are none'}."
        )
    needed = (events._index < bases[0]) | events._index.isin(times[wanted])
    if len(
        lacking := events._index[needed & ~(events._estimate.errors > events._estimate.negligible)]
    ):
        raise DataError(
            "A sensitivity analysis needs a standard error at each event time, but there is none "
            f"at {listing(lacking)}. Narrow the event study with min_event and max_event."
        )
    base = int(times.searchsorted(bases[0]))
    return Target(events._estimate, base, wanted / wanted.sum(), fraction("alpha", alpha))


class TrendSensitivity(Printable):
    """What an event study still shows if trends are not parallel (Rambachan and Roth 2023).

    Returned by `DiDAggregate.sensitivity`. The periods before treatment show how far the treated's
    trend strays from the controls'. Each kind of bound says how much further it may stray
    afterwards.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_castle()
    >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
    >>> bounds = study.aggregate("event", min_event=-3, max_event=3).sensitivity(event=0)
    >>> bounds.relative([0, 0.5]).round(3)
         lower  upper  ci_lower  ci_upper
    M
    0.0  0.097  0.097     0.013     0.182
    0.5  0.065  0.129    -0.018     0.219
    """

    def __init__(
        self, events: Estimates, target: Target, event: float | None, doubts: list[Note]
    ) -> None:
        self._events, self._target, self._doubts = events, target, doubts
        self._what = (
            "the mean effect from 0 on" if event is None else f"the effect at event time {event:g}"
        )

    def relative(self, M: Any = _SIZES) -> pd.DataFrame:
        """Let each later change in the gap be at most `M` times its largest earlier change.

        Returns
        -------
        pandas.DataFrame
            For each `M`, the ``lower`` and ``upper`` bounds on the effect, and its confidence
            limits ``ci_lower`` and ``ci_upper``.
        """
        return _table(self._target.relative, M, ["lower", "upper", "ci_lower", "ci_upper"])

    def smoothness(self, M: Any = 0) -> pd.DataFrame:
        """Let the slope of the gap in trends change by at most `M` in each period.

        `M` is in the outcome's units, and 0 allows any straight line.

        Returns
        -------
        pandas.DataFrame
            For each `M`, the confidence limits ``ci_lower`` and ``ci_upper``.
        """
        return _table(self._target.smoothness, M, ["ci_lower", "ci_upper"])

    @cached_property
    def breakdown(self) -> float:
        """The least `M` of `relative` whose interval holds 0."""
        return _breakdown(self._target.relative, 1)

    @cached_property
    def breakdown_smoothness(self) -> float:
        """The least `M` of `smoothness` whose interval holds 0."""
        return _breakdown(self._target.smoothness, self._unit)

    @property
    def _unit(self) -> float:
        """A smoothness that adds about a standard error of bias."""
        target = self._target
        steps = np.maximum(np.arange(len(target.weights)) - target.base, 0)
        return float(
            target.spread(target.weights)[0] / (target.weights @ (steps * (steps + 1) / 2))
        )

    def _verdicts(self, spec: str) -> list[Note]:
        largest = max(abs(self._target.value(x)) for x in self._target.changes)
        relative = "The interval holds 0 even if trends are parallel."
        if self.breakdown:
            relative = (
                "The interval holds 0 once the gap in trends may change, in each period after "
                f"the base, by {self.breakdown:.2f} times its largest change before."
            )
        smooth = "If the earlier gap may go on in a straight line, the interval holds 0."
        if self.breakdown_smoothness:
            smooth = (
                "If the earlier gap goes on in a straight line, the interval does not hold 0. It "
                f"does once the slope may change by {self.breakdown_smoothness:.2g} in each "
                "period."
            )
        how = (
            "M is how many times that change is allowed. The bounds are the effects that the "
            "estimates then allow, and the limits add sampling error. All are measured from one "
            "base period."
        )
        texts = f"{relative} The largest earlier change is {show(largest, spec)}.", how, smooth
        return list(map(Note, ("breakdown", "definition", "smoothness"), texts))

    def summary(self) -> Summary:
        """Return a report to print or export."""
        target, table, own = self._target, self.relative(), self._events._describe()
        spec, level = (
            shared_spec([target.spread(target.weights)[0]], table.to_numpy().ravel()),
            100 * (1 - target.alpha),
        )
        facts = [("Of", f"{self._what}, on {self._events._about().outcome}")]
        facts += [("Estimate", show(target.value(target.weights), spec))]
        facts += [("Earlier periods", f"{target.base}, and the base"), *own.variance]
        facts += [("Breakdown value", f"{self.breakdown:.2f}")]
        headings = [
            "lower\nbound",
            "upper\nbound",
            f"lower\n{level:g}% limit",
            f"upper\n{level:g}% limit",
        ]
        panel = Panel({name: (x, spec) for name, x in zip(map(str, table), headings, strict=True)})
        table = table.set_axis([f"M = {x:g}" for x in table.index])
        return Summary(
            "If trends are not parallel",
            facts,
            table,
            [panel],
            self._verdicts(spec) + self._doubts + [x for x in own.doubts if x.kind != "one_unit"],
        )

    def plot(self, ax: Any = None, kind: str = "relative") -> Any:
        """Draw the interval against M, on `ax` or a new figure, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        kind : {"relative", "smoothness"}
        """
        by_size = choose("kind", kind, ["relative", "smoothness"]) == "relative"
        ax, breakdown = plots.axes(ax), self.breakdown if by_size else self.breakdown_smoothness
        end = max(2 * (1 if by_size else self._unit), 1.3 * np.nan_to_num(breakdown, posinf=0))
        table = (self.relative if by_size else self.smoothness)(np.linspace(0, end, 21))
        shade = {"color": plots.CONTROL, "linewidth": 0}
        level = f"{100 * (1 - self._target.alpha):g}% interval"
        ax.fill_between(
            table.index, table["ci_lower"], table["ci_upper"], alpha=0.2, label=level, **shade
        )
        if by_size:
            ax.fill_between(
                table.index, table["lower"], table["upper"], alpha=0.5, label="Bounds", **shade
            )
        ax.axhline(0, color=plots.GREY, linewidth=0.8)
        if 0 < breakdown < np.inf:
            ax.axvline(
                breakdown, color=plots.TREATED, linestyle="--", label=f"Breakdown, {breakdown:.2g}"
            )
        xlabel = (
            "each later change in the gap, over the largest earlier one"
            if by_size
            else "the change in the gap's slope"
        )
        ax.set(
            xlim=(0, end),
            xlabel=f"M: {xlabel}",
            ylabel=self._what.removeprefix("the ").capitalize(),
        )
        plots.legend_above(ax, ncols=3)
        return ax.figure

    def __repr__(self) -> str:
        return f"<TrendSensitivity of {self._what}: see .summary() and .plot()>"


def _table(limits: Callable[[float], list[float]], sizes: Any, columns: list[str]) -> pd.DataFrame:
    listed = list(sizes) if pd.api.types.is_list_like(sizes) else [sizes]
    for size in listed:
        if (
            isinstance(size, bool)
            or not isinstance(size, numbers.Real)
            or not 0 <= float(size) < np.inf
        ):
            raise DataError(f"M must be a number of at least 0, or a list of them, not {size!r}.")
    return pd.DataFrame(list(map(limits, listed)), pd.Index(listed, float, name="M"), columns)


def _breakdown(limits: Callable[[float], list[float]], start: float) -> float:
    from scipy.optimize import brentq

    def clearance(size: float) -> float:
        *_, lower, upper = limits(size)
        return max(lower, -upper)

    if clearance(0) <= 0:
        return 0.0
    low, high = 0.0, start / 4
    while clearance(high) > 0:
        if high > 1e9 * start:
            return np.inf
        low, high = high, 2 * high
    return float(brentq(clearance, low, high, rtol=1e-6))
