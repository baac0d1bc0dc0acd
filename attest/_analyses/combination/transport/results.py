"""A mean or an effect in the target, by one method."""

from __future__ import annotations

from typing import Any

from attest._analyses.combination import describe
from attest._analyses.combination.results import OfTwoSamples
from attest._analyses.combination.transport.carried import Carried
from attest._analyses.combination.transport.regression import TargetRegression, regress
from attest._analyses.fitting.ratios import log_ratio
from attest._formula.scope import callers_names
from attest._notes import Note, by_row
from attest._report import facts
from attest._report.summary import Summary
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description
from attest._storage.codec import saved
from attest.exceptions import DataError


@saved("transport")
class TransportResults(OfTwoSamples):
    """A mean or an effect in the target, with its inference and diagnostics.

    Returned by `TransportModel.fit`. The estimate is ``mean``. With a treatment they are ``ATE``,
    ``EY1`` and ``EY0``.

    Attributes
    ----------
    method : str
    n_source, n_target : int
        The rows used. A target that is known by its means has none.
    n_dropped : int
        The rows of both frames that were left out for missing values.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.transport("re78 ~ age + educ", data, {"age": 27, "educ": 10.5}).fit()
    >>> result, round(result.ess["source"])
    (<TransportResults (hir): mean 5524.75, standard error 348.342>, 411)
    """

    def __init__(self, model: Any, carried: Carried) -> None:
        design = carried.design
        super().__init__(
            carried.estimate, carried.names, [model], design, carried.variance, carried.fits
        )
        self._carried, (self.n_source, self.n_target) = carried, design.sizes

    @property
    def _noticed(self) -> list[Note]:
        return self._carried.notes

    def _log_ratios(self, name: str) -> LogRatios:
        if not self._model._treatment:
            return super()._log_ratios(name)
        return LogRatios([log_ratio(self._design, self._estimate, name)])

    def _on_intervals(self, estimate: Any) -> list[Note]:
        means = estimate.base.parts if self._model._treatment else [estimate]
        pairs = zip(self._names[-len(means) :], self._fits, means, strict=True)
        return by_row({name: fit.on_intervals(mean) for name, fit, mean in pairs})

    def _about(self) -> About:
        about = super()._about()
        sizes = dict(about.sizes)
        if self._model._treatment:
            sizes["Treated"], sizes["Controls"] = (fit.design.n_control for fit in self._fits)
        names = ["treated", "controls"] if self._model._treatment else ["source"]
        for name, fit in zip(names, self._fits, strict=True):
            if fit.weights is not None:
                sizes[f"Effective {name}"] = fit.effective_sizes[0]
        return about._replace(
            estimand=self._names[0], treatment=self._model._treatment, sizes=sizes
        )

    def _describe(self) -> Description:
        model, methods, fits = self._model, [self._method], self._fits
        return Description(
            subject=f"the target's {self._names[0]}",
            facts=facts.method_fact(self._method) + model._facts(methods),
            variance=facts.covariance_fact(self._variance, sum(x.factor.n_refits for x in fits)),
            doubts=describe.doubts(self._design, fits, self._noticed),
            remarks=describe.remarks(fits, self._noticed)
            + model._closing_notes(methods, self._variance),
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        what = "Average treatment effect" if self._model._treatment else "Mean"
        more = self._more_facts()
        if self.use_t and not self._on_intervals(self._estimate):
            more.append(self._df_fact())
        return self._summary(f"{what} in the target", alpha, *more)

    def effect_model(self, formula: str, data: None = None) -> TargetRegression:
        """Fit the outcome, or with a treatment the effect, on some terms in the target.

        Parameters
        ----------
        formula : str
            A right-hand side, as in `EffectResults.effect_model`. Both frames need its columns.
        data : None
            A transport has two frames, so it cannot take further columns after the fit.
        """
        if data is not None:
            raise DataError("A transport takes no data=. Add the column to both frames, and refit.")
        return regress(self, formula, callers_names())
