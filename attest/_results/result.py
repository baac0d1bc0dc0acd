"""A result that can be bootstrapped and transformed; and what a transform gives."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from attest._inference.draws import Replicates
from attest._inference.transformed import Transformed
from attest._inference.workers import entropy
from attest._messages import listing, whole_number
from attest._notes import Note
from attest._report.summary import Panel, Summary
from attest._results.bootstrap import BootstrapResults
from attest._results.contrasts import LogRatios, log_ratio
from attest._results.description import About, Description, estimate_panel, panel_by_row
from attest._results.estimates import Estimates
from attest._results.functions import UserFunction
from attest._results.sampling import Sampling
from attest._storage.codec import saved


class Result(Estimates):
    """Every analysis returns one of these, which then has all that any result has."""

    #: Whether each estimate is a fit of its own, which can fail while the others do not.
    _separate = False
    _bootstrap_class: ClassVar[type[BootstrapResults]] = BootstrapResults

    @abstractmethod
    def _sampling(self) -> Sampling:
        """Say how its rows were drawn."""

    def _layout(self, frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
        return estimate_panel(frame, alpha, statistic)

    def _summary(self, title: str, alpha: float, *more: tuple[str, str]) -> Summary:
        """Return the usual summary, with any further facts."""
        frame, notes = self.summary_frame(alpha), self._on_intervals(self._estimate)
        panel = self._layout(frame, alpha, self._statistic)
        return self._describe().summary(title, frame, [panel], notes, more)

    def _df_fact(self) -> tuple[str, str]:
        return "Degrees of freedom", f"{self.df_resid:,.1f} for the {self._names[0]}"

    def _in_one_line(self, method: str, place: int) -> str:
        """Show one estimate, for a repr."""
        estimate, error = self._estimate.values[place], self._estimate.errors[place]
        shown = f"{self._names[place]} {estimate:.6g}, standard error {error:.6g}"
        return f"<{type(self).__name__} ({method}): {shown}>"

    def bootstrap(
        self,
        reps: int = 999,
        seed: Any = None,
        scheme: str = "pairs",
        groups: Any = None,
        n_jobs: int | None = 1,
    ) -> Any:
        """Resample, and refit every stage. Supplied and learned values stay fixed.

        Parameters
        ----------
        reps : int
            The number of replicates.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws for any `n_jobs`.
        scheme : {"pairs", "stratified", "bayesian"}
            Draw from all rows, draw within each arm, or give every row an exponential
            weight, which never loses a rare level.
        groups : str or array_like, optional
            Clusters to resample. The default is those of the fit or the model.
        n_jobs : int
            The number of joblib workers; -1 uses every core.

        Returns
        -------
        BootstrapResults
        """
        source = self._to_resample()
        sampling, reps = source._sampling(), whole_number("reps", reps, 2)
        drawing, clusters = sampling.scheme(scheme, entropy(seed), groups)
        rows = sampling.rows_of(source._estimate.sources())
        replicates = Replicates.draw(rows, drawing, reps, n_jobs)
        return self._bootstrap_class(source, replicates, clusters)._checked()

    def _to_resample(self) -> Result:
        """Return the result that the bootstrap is of. That is this one, unless it lacks a part."""
        return self

    def transform(self, function: Callable[[pd.Series], Any]) -> TransformedResults:
        """Estimate a function of `params` by the delta method, as Stata's ``nlcom`` does.

        Parameters
        ----------
        function : callable
            Takes `params`, and returns a number, or a dict or a Series of numbers.
        """
        return TransformedResults(self, UserFunction.of(function, self._estimate, self._index))


@saved("transform")
class TransformedResults(Result):
    """A function of another result's estimates.

    Returned by any result's ``transform``. A single number is labelled ``value``.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
    >>> share = result.transform(lambda p: {"share": p["ATT"] / p["EY1"]})
    >>> share.summary_frame()[["estimate", "std_err"]].round(3)
           estimate  std_err
    share     0.271    0.086
    """

    def __init__(self, source: Result, function: UserFunction) -> None:
        base, slopes = source._estimate, function.slopes_there
        rounding = np.abs(slopes) @ (base.negligible + 1e-8 * np.nan_to_num(base.errors))
        estimate = Transformed.at(base, function, function.values, slopes, negligible=rounding)
        super().__init__(estimate, pd.Index(function.names), source._models, source.cov_type)
        self._source, self._function = source, function

    def _about(self) -> About:
        return self._source._about()._replace(design="", reading=(), labels={}, bases=())

    def _describe(self) -> Description:
        own, used = self._source._describe(), self._function.slopes_there.any(axis=0)
        facts = [("Function of", listing(np.array(self._source._names)[used], 6)), *own.facts]
        if size := self._about().sizes.get("Imputations"):
            facts.append(("Imputations", f"{size}, pooled by Rubin's rules"))
        # What says how to read the source's own rows does not hold for these.
        remarks = [note for note in own.remarks if note.kind != "rows"]
        return replace(own, subject=f"a function of {own.subject}", facts=facts, remarks=remarks)

    def _on_intervals(self, estimate: Transformed) -> list[Note]:
        return self._function.notes + self._source._on_intervals(estimate.base)

    def _sampling(self) -> Sampling:
        return self._source._sampling()

    def _to_resample(self) -> Result:
        source = self._source._to_resample()
        return self if source is self._source else TransformedResults(source, self._function)

    def _columns(self) -> list[Hashable]:
        return self._source._columns()

    def _layout(self, frame: pd.DataFrame, alpha: float, statistic: str | None) -> Panel:
        return panel_by_row(frame, alpha, statistic)

    def _log_ratios(self, name: str) -> LogRatios:
        if not {"EY1", "EY0"} <= set(self._names):
            return super()._log_ratios(name)
        places = [self._names.index("EY1"), self._names.index("EY0")]
        return LogRatios([log_ratio(self._estimate, places, name)])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        return self._summary("A function of the estimates, by the delta method", alpha)

    def __repr__(self) -> str:
        return f"<TransformedResults of {listing(self._names)}: see .summary()>"
