"""What one method gave. Comparisons and subgroups are made of such results."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.weighted import ShowsBalance
from attest._design.design import Design
from attest._inference.estimate import Estimate
from attest._inference.transformed import Linear, Transformed
from attest._inference.variance import CovarianceFactor, Variance
from attest._messages import choose
from attest._notes import Note
from attest._results.result import Result
from attest._results.sampling import Sampling

R = TypeVar("R", bound="InvertedResult")


class MethodResult(ShowsBalance, Result):
    """`design` has all the rows behind it, and `fits` are the ordinary fits that it is made of."""

    #: The place of the estimate that stands for it beside others.
    _lead = 0
    #: Whether its standard error says little, as under a weak instrument.
    _weak = False

    def __init__(
        self,
        estimate: Estimate,
        names: Sequence[str],
        models: Sequence[Any],
        design: Design,
        variance: Variance,
        fits: Sequence[Fit],
    ) -> None:
        super().__init__(estimate, pd.Index(names), models, variance.cov_type)
        self._design, self._variance, self._fits = design, variance, fits
        self._method, self.method = fits[0].method, fits[0].method.name
        self.n_dropped = design.n_dropped

    def _sampling(self) -> Sampling:
        self._fits[0].require_smooth("bootstrap, and no covariance with other fits")
        return Sampling.of(self._design, self._variance)

    def _columns(self) -> list[Hashable]:
        return self._fits[0].columns_named

    @property
    def _noticed(self) -> list[Note]:
        """The notes on this method's fit, and not on the model."""
        return list(dict.fromkeys(note for fit in self._fits for note in fit.notes))

    @property
    def _leads(self) -> list[int]:
        """The places of all the estimates that stand for it: with several levels, their effects."""
        return [self._lead]

    def _leading(self) -> Transformed:
        return Transformed.of(self._estimate, Linear(self._estimate.each[self._leads]))

    def _factors(self) -> list[CovarianceFactor]:
        """Return the covariance of the leading estimate, in each split that it has."""
        return [self._leading().analytic.factor()]

    def _figures(self) -> dict[str, float]:
        """Return the further columns of its row in a table."""
        return {
            fit.design.words.column("ess", arm): fit.effective_sizes[arm]
            for fit in self._fits
            for arm in (1, 0)
        }

    def _on_limits(self, alpha: float) -> list[Note]:
        """Say why an interval at this level is missing or unusual."""
        return self._on_intervals(self._estimate)

    def __repr__(self) -> str:
        return self._in_one_line(self.method, self._lead)


class InvertedResult(MethodResult):
    """A result whose leading estimate is a ratio. Its `Estimate` has the field `inverted`."""

    def _of_kind(self: R, kind: str) -> R:
        twin, kind = copy.copy(self), choose("kind of interval", kind, ["fieller", "wald"])
        twin._estimate = replace(self._estimate, inverted=kind == "fieller")  # type: ignore[call-arg]
        return twin

    def conf_int(
        self,
        alpha: float = 0.05,
        kind: str = "fieller",
        *,
        simultaneous: bool = False,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """Return confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        kind : {"fieller", "wald"}
            ``"fieller"`` has the effects that a test does not reject. If those are unbounded,
            both limits are infinite, and `summary` gives the set. ``"wald"`` is the estimate plus
            or minus a multiple of its standard error, which needs a strong instrument.
        simultaneous, seed
            As in `EffectResults.conf_int`.
        """
        return self._of_kind(kind)._conf_int(alpha, "t", simultaneous, seed)

    def summary_frame(self, alpha: float = 0.05, kind: str = "fieller") -> pd.DataFrame:
        """Return the estimates with their errors, tests and limits; see `conf_int`."""
        return self._of_kind(kind)._frame(alpha)
