"""What anything with weights can show of them, whether or not it has an outcome."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting.fit import Fit
from attest._diagnostics.balance import effective_size
from attest._formula.scope import callers_names
from attest._report import plots
from attest.exceptions import DataError


class ShowsBalance:
    def _balance(self, extra: Any, caller: dict[str, Any]) -> Any:
        raise NotImplementedError

    def balance(self, extra: str | list[str] | None = None) -> Any:
        """Compare the groups on every regressor, before and after weighting.

        Parameters
        ----------
        extra : str or list of str, optional
            Further terms, as in a formula. They may use any column of the data.

        Returns
        -------
        Balance
            For a comparison of methods, a `BalanceComparison`.
        """
        return self._balance(extra, callers_names())

    def plot_balance(
        self, ax: Any = None, extra: str | list[str] | None = None, labels: Any = None
    ) -> Any:
        """Draw the Love plot of `balance`, and return the figure; see `Balance.plot`."""
        return self._balance(extra, callers_names()).plot(ax, labels)


class OfOneFit(ShowsBalance):
    _fit: Fit

    def _balance(self, extra: Any, caller: dict[str, Any]) -> Any:
        return self._fit.balance(extra, caller)

    def _exact_weights(self) -> pd.Series:
        if not self._fit.exact_weights:
            raise DataError(
                f"Here {self._fit.method.name!r} is not a weighted difference of outcomes, "
                "because it uses predictions that are not linear in them, so it has no weights. "
                "Balance uses the propensity weights instead. For weights, fit "
                + (
                    "'ipw_ratio'."
                    if self._fit.design.estimand.tilted
                    else "'lik2', 'hir' or 'ipw_ratio'."
                )
            )
        return self._fit.design.series(self._fit.balance_weights, "weights")

    def _effective(self) -> dict[str, float]:
        """The effective size of each arm that is reweighted, by its name in a table."""
        design, sizes = self._fit.design, self._fit.effective_sizes
        arms = () if self._fit.weights is None else design.estimand.reweighted
        return {f"Effective {design.words.group[arm]}": sizes[arm] for arm in arms}

    @property
    def propensity(self) -> Any:
        """The propensity score of each row, before any augmentation.

        It comes from the treatment formula even if the method did not need it. Learned
        scores are out of fold, and averaged over the splits. With three or more levels, it is a
        frame with a column for each.
        """
        return self._fit.propensity

    @property
    def ess(self) -> pd.Series:
        """The effective size of each arm: the squared sum of weights over the sum of squares."""
        weights, arms = self._fit.weights, self._fit.arms
        sizes = [np.nan if weights is None else effective_size(weights[x]) for x in arms.values()]
        return pd.Series(sizes, list(arms), name="ess")

    @property
    def matches(self) -> pd.DataFrame:
        """For matching, a line for each pair.

        It has the index labels of a target ``row`` and of its ``match``, the match's ``share`` in
        that row's imputed outcome, and their ``distance``.
        """
        return self._fit.matches()

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw each arm's propensity scores, on `ax` or a new figure, and return the figure."""
        return self._fit.plot_overlap(ax)

    def plot_weights(self, ax: Any = None) -> Any:
        """Draw each arm's weights, on `ax` or a new figure, and return the figure."""
        label = "Weight" if self._fit.exact_weights else "Propensity weight"
        weights, rows = self._fit.balance_weights, self._fit.arms
        arms = {x: weights[rows[x]] for x in (rows if self._fit.design.levels else reversed(rows))}
        return plots.weights(arms, self.ess, label, ax)
