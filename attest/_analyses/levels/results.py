"""The results of one method, for three or more levels."""

from __future__ import annotations

from itertools import combinations
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import remarks_of, warnings_of
from attest._analyses.fitting.ratios import log_ratio
from attest._analyses.fitting.result import MethodResult
from attest._analyses.fitting.weighted import OfOneFit
from attest._analyses.levels.fit import LevelFit
from attest._design.design import Design, models_used
from attest._diagnostics.imbalance import imbalance_fact, imbalance_notes
from attest._diagnostics.learner_scores import learner_scores
from attest._diagnostics.population import population_fact
from attest._inference import joint, rare
from attest._inference.transformed import Linear, Transformed
from attest._inference.variance import CovarianceFactor
from attest._notes import Note, Topic, on
from attest._report import events, facts, plots
from attest._report.summary import Summary
from attest._results import hypotheses
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description
from attest._storage.codec import saved
from attest.exceptions import DataError


def only_for_two(call: str, more: str = "") -> DataError:
    return DataError(
        f"{call}() is only for two levels. Pick a pair with treated= and control=.{more}"
    )


def definition(design: Design) -> str:
    """Say what the estimates are."""
    assert design.levels is not None
    reference, name = design.levels.labels[design.levels.reference], design.estimand.name
    what = "risk" if design.is_binary else "mean outcome"
    difference = ["EY[level]", f"EY[{reference}]"][:: 1 if design.estimand.everyone else -1]
    return (
        f"EY[level] is the {what} that {design.whom} would have at that level of "
        f"{design.treatment_name}; {name}[level] = {' - '.join(difference)}"
        f"{' is a risk difference' * design.is_binary}."
    )


@saved("level effects")
class LevelsResults(OfOneFit, MethodResult):
    """The effects of three or more levels of a treatment, all in one population.

    Returned by `LevelsModel.fit`. The estimates are each other level's contrast with the one that
    you named, such as ``ATE[level]``, and then every level's mean, ``EY[level]``. It has the tests,
    the bootstrap, the contrasts and the files of `EffectResults`.

    Attributes
    ----------
    method : str
    levels : list of str
        In their order.
    nobs, n_dropped : int
        The rows used, and those left out for missing values.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> result = attest.ate("wt82_71 ~ age + sex", "exercise", data, control=0).fit()
    >>> result.params.round(2).to_dict()
    {'ATE[1]': 0.12, 'ATE[2]': 0.19, 'EY[0]': 2.55, 'EY[1]': 2.67, 'EY[2]': 2.74}
    >>> print(result.t_test("EY[2] = EY[1]").pvalue.round(2))
    0.87
    """

    _fit: LevelFit
    _estimate: Transformed

    def __init__(self, fit: LevelFit) -> None:
        design, self.levels, reference = fit.design, list(fit.levels.labels), fit.levels.reference
        means = np.eye(len(self.levels))
        others = [k for k in range(len(means)) if k != reference]
        sign = 1 if design.estimand.everyone else -1
        #: For each effect, the level whose mean it adds and the one whose mean it takes away.
        self._pairs = [[k, reference][::sign] for k in others]
        effects = sign * (means[others] - means[reference])
        names = [f"{design.estimand.name}[{self.levels[k]}]" for k in others]
        names += [f"EY[{label}]" for label in self.levels]
        estimate = Transformed.of(fit.estimate, Linear(np.vstack([effects, means])))
        super().__init__(estimate, names, [fit.model], design, fit.variance, [fit])
        self._fit = fit

    @property
    def _leads(self) -> list[int]:
        return list(range(len(self._pairs)))

    def _factors(self) -> list[CovarianceFactor]:
        return [x.mapped(self._estimate.slopes[self._leads]) for x in self._fit.factors]

    def _figures(self) -> dict[str, float]:
        return {"ess_smallest": np.nan if self._fit.weights is None else self.ess.min()}

    def _log_ratios(self, name: str) -> LogRatios:
        ratios = [log_ratio(self._design, self._estimate.base, name, x) for x in self._pairs]
        labels = [" / ".join(self.levels[k] for k in pair) for pair in self._pairs]
        return LogRatios(ratios, pd.Index(labels, name=self._design.treatment_name))

    def _on_intervals(self, estimate: Any) -> list[Note]:
        return self._fit.on_intervals(estimate.base)

    def _about(self) -> About:
        about = About.of(self._design, [self._method], self._variance)
        sizes = {k: x for k, x in about.sizes.items() if k not in ("Treated", "Controls")}
        design = self._design
        return about._replace(
            treatment=design.treatment_name if design.estimand.everyone else about.treatment,
            sizes=sizes | self._sizes_by_level(),
            reading=(Note("rows", definition(design)),),
            binary=design.is_binary,
            compared=("one level's EY", "another's"),
            labels=self._row_labels(),
        )

    def _sizes_by_level(self) -> dict[str, float]:
        outcomes = {name: self._design.y[own] for name, own in self._fit.levels.rows.items()}
        sizes: dict[str, float] = {f"Rows at {name}": len(y) for name, y in outcomes.items()}
        if self._design.is_binary:
            sizes |= {f"Events at {name}": int(y.sum()) for name, y in outcomes.items()}
        return sizes

    def _row_labels(self) -> dict[str, str]:
        effects = [" vs ".join(self.levels[k] for k in pair) for pair in self._pairs]
        means = [f"{'Risk' if self._design.is_binary else 'Mean'} at {x}" for x in self.levels]
        return dict(zip(self._names, effects + means, strict=True))

    def _describe(self) -> Description:
        fit, design, methods = self._fit, self._design, [self._method]
        *on_the_model, reading = self._model._closing_notes(methods, fit.variance)
        return Description(
            subject=f"the {design.estimand.name} of each level",
            facts=facts.method_fact(fit.method) + self._model._facts(methods),
            variance=facts.covariance_fact(fit.variance, fit.factor.n_refits),
            doubts=on(design.notes, Topic.POPULATION)
            + learner_bias.notes(fit)
            + on(fit.notes, Topic.OVERLAP),
            remarks=[
                *warnings_of(fit.notes),
                *imbalance_notes(fit.imbalance),
                *on_the_model,
                *remarks_of(fit.notes),
                *fit.on_weights,
                reading,
            ],
        )

    @property
    def weights(self) -> pd.Series:
        """Weights, sampling weights included, under which each level's mean outcome is its ``EY``.

        They sum to the population's total at each level. See `EffectResults.weights` for the
        methods that have none.
        """
        return self._exact_weights()

    @property
    def learner_scores(self) -> pd.DataFrame:
        """How well the learners predict at each level; see `EffectResults.learner_scores`."""
        return learner_scores(self._design, models_used(self._method))

    def test_equal(self) -> Any:
        """Test that the mean outcome would be the same at every level.

        It is the Wald test of all the effects. If a level has few events, it joins the tests of all
        the pairs of levels instead, since their covariance cannot be trusted.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        means = self._estimate.base
        if not means.skewed(means.each[0]):
            return self.wald_test(self._estimate.each[self._leads])
        pairs = np.array([a - b for a, b in combinations(means.each, 2)])
        gaps, correlation = pairs @ means.values, rare.correlation(means.covariance.of(pairs))
        return hypotheses.as_results(joint.all_zero(means.test(pairs, gaps, gaps), correlation))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        fit, design, own, frame = (
            self._fit,
            self._design,
            self._describe(),
            self.summary_frame(alpha),
        )
        more = [("Equal means", hypotheses.verdict(self.test_equal))]
        more += events.event_facts([design])
        if fit.weights is not None:
            sizes = "; ".join(f"{label}: {size:,.1f}" for label, size in self.ess.items())
            more += [("Effective rows", sizes), *imbalance_fact(fit.imbalance)]
        more += population_fact(design, fit.population) + learner_bias.score_facts(
            design, [fit.method]
        )
        panel = self._layout(frame, alpha, self._statistic)
        title = f"{design.estimand.title}, by level"
        return own.summary(title, frame, [panel], self._on_intervals(self._estimate), more)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw each level's effect with its interval, on `ax` or a new figure, and return it."""
        labels = [" less ".join(self.levels[k] for k in pair) for pair in self._pairs]
        table = self.summary_frame(alpha).iloc[self._leads].set_axis(labels)
        label = f"{self._about().label}, with {100 * (1 - alpha):g}% interval"
        return plots.forest(table, label, self._design.treatment_name, ax)

    def effect_model(self, *_: Any, **__: Any) -> NoReturn:
        """Is only for two levels. `LevelsModel.fit_by` gives the effects in subgroups."""
        raise only_for_two("effect_model", " Or use fit_by.")

    def quantiles(self, *_: Any, **__: Any) -> NoReturn:
        """Is only for two levels."""
        raise only_for_two("quantiles")

    def sensitivity(self, *_: Any, **__: Any) -> NoReturn:
        """Is only for two levels."""
        raise only_for_two("sensitivity")

    def __repr__(self) -> str:
        effects = ", ".join(f"{self._names[j]} {self._estimate.values[j]:.6g}" for j in self._leads)
        return f"<LevelsResults ({self.method}): {effects}>"
