"""Several methods on the same data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from attest._estimators.estimands import ARMS, GROUP, ROWS
from attest._estimators.methods import RAW, Method, Trait
from attest._formula.scope import callers_names
from attest._inference.covariance import Covariance
from attest._messages import listing
from attest._report.summary import Summary
from attest._results import describe, learning
from attest._results.bootstrap import BootstrapResults
from attest._results.estimates import estimate_panel
from attest._results.findings import Context, by_row
from attest._results.method_balance import BalanceComparison
from attest._results.resampling import Request, bootstrap
from attest._results.side_by_side import Rows, SideBySide
from attest.exceptions import OverlapError


class Comparison(SideBySide):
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
        self, rows: Rows, covariance: Covariance, context: Context, methods: Sequence[Method]
    ) -> None:
        super().__init__(rows, covariance, context.model, context.design)
        self._context, self._methods = context, methods
        self._variance = next(iter(rows.findings.values())).variance

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> print(model.compare(["hir", "lik"]).summary())
        The ATT by several methods
        ...
        hir       1744.03 ...
        """
        design, methods, table = self._design, self._methods, self._table(alpha)
        facts = describe.model_facts(design, methods) + describe.sample_facts(design)
        facts += describe.covariance_fact(self._variance)
        notes, fitted = self._row_notes(), [x.method for x in self._findings.values()]
        facts += learning.score_facts(design, fitted)
        notes += describe.model_notes(design, [x for x in methods if x != RAW], self._variance)
        titles = " ".join(f"{method.name}: {method.title}." for method in methods)
        notes += [f"{titles} {self._whose_weights()}", describe.reading(design)]
        sizes = {f"ess_{ARMS[t]}": (f"eff.\n{GROUP[t]}", ".1f") for t in design.estimand.reweighted}
        panel = estimate_panel(table, alpha, None, **sizes)
        return Summary(
            f"The {design.estimand.name} by several methods", facts, table, [panel], notes
        )

    def _whose_weights(self) -> str:
        found = self._findings.items()
        implied = [key for key, x in found if x.exact_weights and x.method.has(Trait.IMPLIED)]
        note = " ".join(
            f"eff. {GROUP[t]} is the effective number of {ROWS[t]} under each row's weights."
            for t in self._design.estimand.reweighted
        )
        if implied:
            note += (
                f" For {listing(implied)}, those are the weights that the outcome model implies."
            )
        return note

    def balance(self, extra: str | list[str] | None = None) -> BalanceComparison:
        """Compare the arms under every method's weights. See `EffectResults.balance`.

        Examples
        --------
        >>> import attest
        >>> model = attest.att("re78 ~ age + re75", "treat", attest.datasets.load_lalonde())
        >>> model.compare(["or", "hir"]).balance(extra="I(age**2)").table.round(2)
                     before    or   hir
        covariate
        age           -1.04  0.00  0.00
        re75          -3.76  0.00  0.00
        I(age ** 2)   -1.18 -0.07 -0.12
        """
        return self._balance(extra, callers_names())

    def _balance(self, extra: str | list[str] | None, caller: dict[str, Any]) -> BalanceComparison:
        adjusted = [key for key in self.results if key != RAW.name] or list(self.results)
        weighted = {
            key: self.results[key] for key in adjusted if self._findings[key].weights is not None
        }
        notes = by_row({key: x._weight_notes for key, x in weighted.items()})
        if without := [key for key in self._index if key not in weighted and key != RAW.name]:
            notes.insert(0, f"There are no weights to show for {listing(without, 20)}.")
        if not weighted:
            raise OverlapError(f"{notes[0]} model.fit('ipw') says why.")
        balances = {key: result._balance(extra, caller) for key, result in weighted.items()}
        return BalanceComparison(balances, notes + list(self._design.row_notes))

    def plot_balance(self, ax: Any = None, extra: str | list[str] | None = None) -> Any:
        """Draw one Love plot for all the methods, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> model = attest.att("re78 ~ age + re75", "treat", attest.datasets.load_lalonde())
        >>> figure = model.compare().plot_balance()
        """
        return self._balance(extra, callers_names()).plot(ax)

    def bootstrap(
        self,
        reps: int = 999,
        seed: Any = None,
        scheme: str = "pairs",
        groups: Any = None,
        n_jobs: int | None = 1,
    ) -> BootstrapResults:
        """Refit all methods on the same resamples. See `EffectResults.bootstrap`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> model.compare(["aipw", "hir"]).bootstrap(reps=49, seed=1).conf_int().round()
                  0       1
        aipw  419.0  3068.0
        hir   419.0  3069.0
        """
        request = Request(reps, seed, scheme, groups, n_jobs)
        return bootstrap(self._context, list(self._findings.values()), request, side_by_side=True)
