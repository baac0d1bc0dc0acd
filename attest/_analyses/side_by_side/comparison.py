"""Several methods on the same data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import announce_rows
from attest._analyses.fitting.weighted import ShowsBalance
from attest._analyses.side_by_side.base import SideBySide
from attest._diagnostics.balance_by_method import BalanceComparison
from attest._estimators.methods import PLAIN_NAMES, RAW, WITH_RAW, Method, Trait
from attest._inference.covariance import Covariance, SameUnits
from attest._inference.estimate import Estimate
from attest._inference.rare import Margins
from attest._inference.stacked import Stacked
from attest._inference.variance import CovarianceFactor, Variance
from attest._messages import listing
from attest._notes import Note, by_row
from attest._report import events, facts
from attest._report.summary import Summary
from attest._results.description import About, Description, estimate_panel
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import AttestError, OverlapError


def compare(model: Any, methods: Sequence[Method], variance: Variance, use_t: bool) -> Comparison:
    rows = pd.Index([x.name for x in methods], name="method")
    outcomes = model._attempt(methods, variance, use_t)
    found = {k: x for k, x in zip(rows, outcomes, strict=True) if not isinstance(x, AttestError)}
    if not found:
        raise outcomes[0]
    announce_rows({name: x.notes for name, x in found.items()})
    results = map(model._result, found.values())  # overlap="drop" may have left out rows
    first = max(results, key=lambda x: x._fits[0].smooth)
    return Comparison(first._model, first._variance, rows, outcomes)


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfOneEffect(Stacked):
    """Several methods' estimates, which share their rows, their splits and their events."""

    #: For each method, its covariance in each split.
    factors: Sequence[Sequence[CovarianceFactor]]
    #: Whether a contrast of several methods needs their margins. Their rare events cancel in it.
    adds_margins: bool = False

    #: Marks the methods whose covariance with the others is unknown.
    apart: Array

    @cached_property
    def joint(self) -> Covariance:
        splits = zip(*self.factors, strict=True)
        leading = slice(len(self.parts[0].values))
        joined = [CovarianceFactor.joined([x.columns(leading) for x in split]) for split in splits]
        return SameUnits(joined, self.variance)

    @property
    def unpaired(self) -> Array:
        return np.asarray((self.apart | self.apart[:, None]) & (self.each == 0))

    def _skewed(self, contrast: Array) -> Margins | None:
        needed = self.adds_margins or sum(contrast[own].any() for own in self.blocks) == 1
        return super()._skewed(contrast) if needed else None


@saved("comparison")
class Comparison(ShowsBalance, SideBySide):
    """The effect by several methods, with their joint covariance.

    Returned by `ATT.compare`. `params`, `cov_params` and the tests cover the methods that
    gave an estimate; `table` also has those that did not.

    Attributes
    ----------
    results : dict
        The results of each method that gave an estimate.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
    >>> comparison = model.compare()
    >>> comparison.table["estimate"].round().loc[["raw", "aipw", "lik"]].tolist()
    [1794.0, 1744.0, 1711.0]
    >>> print(comparison.t_test("lik = aipw").pvalue.round(2))
    0.53
    """

    def __init__(
        self, model: Any, variance: Variance, rows: pd.Index, outcomes: Sequence[Any]
    ) -> None:
        super().__init__(model, variance, model._design, rows, outcomes)

    def _stack(self, effects: Sequence[Estimate]) -> _OfOneEffect:
        results, variance = self.results.values(), self._variance
        apart = np.array([not x._fits[0].smooth for x in results])
        nothing = [
            CovarianceFactor.of(np.zeros((variance.n_units(self._design.population.nobs), 1)))
        ]
        factors = [
            [replace(*nothing, arms=x._factors()[0].arms)] if alone else x._factors()
            for x, alone in zip(results, apart, strict=True)
        ]
        return _OfOneEffect.of(
            effects,
            variance=variance,
            factors=factors,
            adds_margins=bool(self._weak),
            apart=np.repeat(apart, len(self._effects)),
        )

    def _sizes_of(self, each: Sequence[dict[str, float]]) -> dict[str, float]:
        return max(each, key=lambda sizes: sizes["Observations"])

    def _for_table(self) -> About:
        kinds = dict.fromkeys(x.cov_type for x in self.results.values())
        return super()._for_table()._replace(cov_type=", ".join(kinds))

    def _plain_names(self) -> dict[str, str]:
        ends = ["", *(f"{mark}{effect}" for effect in self._effects for mark in (":", ", "))]
        return {name + end: words + end for name, words in PLAIN_NAMES.items() for end in ends}

    @property
    def _asked_for(self) -> list[Method]:
        """The method of each row, but for any matching that gave no estimate."""
        known = WITH_RAW[self._design.estimand] | {x.name: x for x in self._methods}
        return [known[name] for name in self._rows if name in known]

    def _describe(self) -> Description:
        return Description(
            subject=f"the {self._about().estimand}",
            facts=self._model._facts(self._asked_for),
            variance=facts.covariance_fact(self._variance),
            doubts=self._doubts(),
            remarks=self._remarks()
            + self._on_matching()
            + self._model._closing_notes(self._asked_for, self._variance),
        )

    def _on_matching(self) -> list[Note]:
        if not (names := [key for key, x in self.results.items() if not x._fits[0].smooth]):
            return []
        text = (
            f"The standard error of {listing(names)} is Abadie and Imbens'. It gives no covariance "
            "with another method, so there is no test of their difference."
        )
        return [Note("matching", text)]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        table, own = self._table(alpha), self._describe()
        titles = " ".join(f"{x.name}: {x.title}." for x in self._asked_for)
        columns, meaning = (self._model._shown, "") if self._model._shown else self._effective()
        own.remarks.insert(-1, Note("definition", f"{titles} {meaning}".strip()))
        designs = [fit.design for fit in next(iter(self.results.values()))._fits]
        about = self._about()
        risks = events.event_facts(designs) if about.binary and len(designs) == 1 else []
        return own.summary(
            f"The {about.estimand} by several methods" + ", as a risk difference" * about.binary,
            table,
            [estimate_panel(table, alpha, None, **columns)],
            self._on_limits(alpha),
            [*risks, *(y for x in designs for y in learner_bias.score_facts(x, self._methods))],
        )

    def _effective(self) -> tuple[dict[str, tuple[str, str]], str]:
        """Return the columns of the effective sizes, and what they mean."""
        if self._design.levels:
            said = "fewest eff. is the effective number of rows at the level that has fewest."
            return {"ess_smallest": ("fewest\neff.", ".1f")}, said
        columns = {}
        for design in (fit.design for fit in next(iter(self.results.values()))._fits):
            for arm in design.estimand.reweighted:
                heading = design.words.group[arm].split()[0]
                columns[design.words.column("ess", arm)] = f"eff.\n{heading}", ".1f"
        meanings = ["eff. is the effective number of rows under each method's weights."]
        fits = {key: x._fits[0] for key, x in self.results.items()}
        if implied := [
            k for k, x in fits.items() if x.exact_weights and x.method.has(Trait.IMPLIED)
        ]:
            meanings.append(
                f"For {listing(implied)}, those are the weights that the outcome model implies."
            )
        return columns, " ".join(meanings)

    def _balance(self, extra: str | list[str] | None, caller: dict[str, Any]) -> BalanceComparison:
        adjusted = {key: x for key, x in self.results.items() if key != RAW.name} or self.results
        weighted = {
            key: x for key, x in adjusted.items() if all(y.weights is not None for y in x._fits)
        }
        notes = by_row({key: x._fits[0].on_weights for key, x in weighted.items()})
        if without := [key for key in self._rows if key not in weighted and key != RAW.name]:
            text = f"There are no weights to show for {listing(without, 20)}."
            notes.insert(0, Note("no_weights", text))
        if not weighted:
            raise OverlapError(f"{notes[0]} model.fit('ipw') says why.")
        balances = {key: x._balance(extra, caller) for key, x in weighted.items()}
        return BalanceComparison(balances, notes)
