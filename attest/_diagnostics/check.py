"""The specification tests of a model, and what they mean."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._diagnostics.specification import ScoreTest
from attest._estimators.methods import METHODS
from attest._messages import count, listing
from attest._notes import Note, on_rows
from attest._report.facts import model_facts, sample_facts
from attest._report.numbers import PVALUE, show
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary

LEVEL = 0.05

_HOW = Note(
    "reading",
    "Each row is a score test of that model against the squares and products of its "
    "regressors. A small p-value says that the model is wrong. A large one does not prove it "
    "right, and no test can find a confounder that was left out.",
)


class ModelCheck(Printable):
    """A test of each model against the squares and products of its regressors.

    Returned by `ATT.check`.

    Attributes
    ----------
    table : pandas.DataFrame
        The chi-squared ``statistic``, its ``df`` and its ``pvalue``, with a row for each model.
        A model with nothing to test has 0 degrees of freedom and no statistic.

    Examples
    --------
    >>> import attest
    >>> data = attest.simulate.qin_zhang(outcome="quadratic", seed=1)
    >>> attest.att("y ~ x1 + x2", "t ~ x1 + x2", data).check()
    <ModelCheck: the control outcome and treated outcome models look wrong; see .summary()>
    """

    def __init__(self, tests: Mapping[str, ScoreTest], design: Design) -> None:
        from scipy.special import chdtrc, fdtrc

        self._tests, self._design = tests, design
        statistic = np.array([test.statistic for test in tests.values()])
        df = np.array([len(test.terms) for test in tests.values()])
        columns = {"statistic": statistic, "df": df, "pvalue": chdtrc(df, statistic)}
        if survey := design.population.survey:  # its covariance is itself estimated from few units
            left = survey.design_df - df + 1
            columns["pvalue"] = fdtrc(
                df, left, statistic * left / (survey.design_df * np.maximum(df, 1))
            )
        self.table = pd.DataFrame(columns, pd.Index(list(tests), name="model"))
        self._wrong = list(self.table.index[self.table["pvalue"] < LEVEL])

    def summary(self) -> Summary:
        """Return a report that says which model looks wrong, and which terms would help most."""
        design, method = self._design, METHODS[self._design.estimand]["aipw_ratio"]
        facts = model_facts(design, [method]) + sample_facts(design)
        if (clusters := design.clusters) and not design.survey:
            facts.append(("Clusters", f"{clusters.size:,} by {clusters.name}"))
        facts.append(("Verdict", f"{self._verdict()}, at the {LEVEL:.0%} level"))
        notes = [Note("wrong_model", self._help(name)) for name in self._wrong]
        notes += [Note("double_robustness", text) for text in self._meaning()]
        notes += self._limits()
        if design.survey:
            text = "The p-values are from an F distribution, for the design's degrees of freedom."
            notes.append(Note("design_df", text))
        notes += [_HOW, *on_rows(design.notes)]
        formats = {"statistic": ("chi2", ".2f"), "df": ("df", ".0f"), "pvalue": ("p-value", PVALUE)}
        return Summary("Checks of the models", facts, self.table, [Panel(formats)], notes)

    def _limits(self) -> Iterator[Note]:
        """Say which models were not tested, or only in part."""
        for name, test in self._tests.items():
            if test.reason:
                yield Note("untested", f"The {name} model has nothing to test: {test.reason}.")
            elif test.partial:
                yield Note(
                    "partly_tested",
                    f"The {name} model was tested against only {count(len(test.terms), 'term')}, "
                    "as more would make the test unreliable. Squares come first, then products "
                    "of its strongest regressors.",
                )

    def _verdict(self) -> str:
        if not self.table["df"].any():
            return "no model could be tested"
        if not self._wrong:
            return "no tested model looks wrong"
        *others, last = self._wrong
        if others:
            return f"the {', '.join(others)} and {last} models look wrong"
        return f"the {last} model looks wrong"

    def _help(self, name: str) -> str:
        ranked = sorted(self._tests[name].terms.items(), key=lambda term: -abs(term[1]))
        best = ranked[:1] + [term for term in ranked[1:3] if abs(term[1]) > 2]
        terms = listing(f"{term} (z = {show(z, '.1f')})" for term, z in best)
        which = "terms that would help most are" if best[1:] else "term that would help most is"
        return f"The {name} model looks wrong. The {which} {terms}."

    def _meaning(self) -> list[str]:
        """Say what the tests imply for a doubly robust estimate."""
        score = "propensity" in self._wrong
        estimand = self._design.estimand
        needed = [
            "outcome",
            *(f"{estimand.words.arms[arm]} outcome" for arm in estimand.reweighted),
        ]
        outcome = any(name in self._wrong for name in needed)
        if estimand.tilted:
            return ["The ATO needs a right propensity model. Add terms, and check again."] * score
        if score and outcome:
            return [
                "A doubly robust estimate needs one right model, and here both look wrong, so "
                "it may be biased and its interval may miss. Add terms, and check again."
            ]
        if score or outcome:
            other = "outcome" if score else "propensity"
            return [
                f"A doubly robust estimate is still consistent if the {other} model is right, "
                "but it now rests on that model alone, and can be biased when overlap is poor. "
                "Add the terms, and see whether the estimate moves."
            ]
        if self._wrong:
            return [
                f"The outcomes of {estimand.population} are observed, so a doubly robust estimate "
                f"of the {estimand.name} does not need their model to be right. Mending it can "
                "only add precision."
            ]
        return []

    def __repr__(self) -> str:
        return f"<ModelCheck: {self._verdict()}; see .summary()>"
