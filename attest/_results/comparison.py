"""Several methods on the same data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from attest._core.estimate import EXPAND
from attest._core.registry import RAW, Method
from attest._report.summary import Summary
from attest._results import describe
from attest._results.bootstrap import BootstrapResults
from attest._results.fitting import Fit, fit_methods
from attest._results.inference import estimate_panel
from attest._results.options import Options
from attest._results.several import Several
from attest._results.single import ATTResults

if TYPE_CHECKING:
    from attest._model import ATT


class Comparison(Several):
    """The ATT by several methods, with their joint covariance.

    Returned by `ATT.compare`. `params`, `cov_params` and the tests cover the methods that
    gave an estimate; `table` also has those that did not.

    Attributes
    ----------
    results : dict
        The `ATTResults` of each method that gave an estimate.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
    >>> comparison = model.compare()
    >>> comparison.table["estimate"].round().loc[["raw", "aipw", "lik"]].tolist()
    [1794.0, 1744.0, 1711.0]
    >>> bool(comparison.t_test("lik = aipw").pvalue > 0.05)
    True
    """

    def __init__(self, model: ATT, methods: Sequence[Method], options: Options) -> None:
        fits = fit_methods(model._problem, methods, options)
        outcomes = {k: ATTResults(model, x) if isinstance(x, Fit) else x for k, x in fits.items()}
        d = {name: x.d @ EXPAND[:, 0] for name, x in fits.items() if isinstance(x, Fit)}
        super().__init__(model, "method", outcomes, d, options)
        self._methods = methods

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> "Entropy balancing" in str(model.compare(["hir", "lik"]).summary())
        True
        """
        problem, methods, table = self.model._problem, self._methods, self._table(alpha)
        facts = describe.model_facts(problem, methods) + describe.sample_facts(problem)
        facts += describe.covariance_fact(self._options)
        notes = [" ".join(f"{method.name}: {method.title}." for method in methods)]
        notes.append("eff. controls is the effective number of controls under each row's weights.")
        adjusted = [method for method in methods if method is not RAW]
        notes += describe.model_notes(problem, adjusted, self._options) + self._row_notes()
        panel = estimate_panel(table, alpha, None, ess_control=("eff.\ncontrols", ".1f"))
        return Summary("The ATT by several methods", facts, table, [panel], notes)

    def bootstrap(
        self,
        reps: int = 999,
        seed: Any = None,
        scheme: str = "pairs",
        groups: Any = None,
        n_jobs: int | None = 1,
    ) -> BootstrapResults:
        """Refit all methods on the same resamples. See `ATTResults.bootstrap`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> list(model.compare(["aipw", "hir"]).bootstrap(reps=9, seed=1).draws)
        ['aipw', 'hir']
        """
        fits = [result._fit for result in self.results.values()]
        return BootstrapResults(self.model, fits, True, reps, seed, scheme, groups, n_jobs)
