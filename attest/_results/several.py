"""What a comparison of methods and a set of subgroups share: a row for each ATT."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from attest._core.estimate import EXPAND
from attest._core.tape import Array
from attest._messages import listing, warn
from attest._report import plots
from attest._results.inference import Inference
from attest._results.options import Options
from attest._results.single import ATTResults
from attest.exceptions import AttestError, OverlapWarning

if TYPE_CHECKING:
    from attest._model import ATT


class Several(Inference):
    """Several estimates of an ATT, with their joint covariance. Some may have failed."""

    def __init__(
        self,
        model: ATT,
        name: Hashable,
        outcomes: Mapping[Any, ATTResults | AttestError],
        d: Mapping[Any, Array],
        options: Options,
    ) -> None:
        self.model, self.nobs = model, model._problem.design.nobs
        self.results = {key: x for key, x in outcomes.items() if isinstance(x, ATTResults)}
        self._errors = {key: x for key, x in outcomes.items() if isinstance(x, AttestError)}
        if not self.results:
            raise next(iter(self._errors.values()))
        self._index = pd.Index(list(outcomes), name=name, tupleize_cols=False)
        fits = [result._fit for result in self.results.values()]
        index = self._index[[key in self.results for key in outcomes]]
        super().__init__(
            pd.Series([fit.params[0] for fit in fits], index),
            np.column_stack([d[key] for key in self.results]),
            np.diag([(fit.spread @ EXPAND[:, 0]).item() for fit in fits]),
            np.eye(len(fits)),
            options,
            model._problem.design.y,
        )
        for message in self._by_row("warnings"):
            warn(message)
        for message in self._by_row("overlap_warnings")[:1]:
            others = [key for key, x in self.results.items() if x._fit.overlap_warnings][1:]
            warn(message + f" Likewise for {listing(others)}." * bool(others), OverlapWarning)

    def _by_row(self, field: str) -> list[str]:
        """Collect the fits' remarks, each once, with the rows that it applies to."""
        rows: dict[str, list[Any]] = {}
        for key, result in self.results.items():
            for text in getattr(result._fit, field):
                rows.setdefault(text, []).append(key)
        everywhere = len(self.results)
        return [
            x if len(keys) == everywhere else f"{listing(keys)}: {x}" for x, keys in rows.items()
        ]

    def _row_notes(self) -> list[str]:
        notes = [f"{key} has no estimate. {error}" for key, error in self._errors.items()]
        return notes + [
            x for f in ("notes", "warnings", "overlap_warnings") for x in self._by_row(f)
        ]

    def _table(self, alpha: float) -> pd.DataFrame:
        table = self.summary_frame(alpha)
        for arm in ("treated", "control"):
            table[f"ess_{arm}"] = [result.ess[arm] for result in self.results.values()]
        table = table.reindex(self._index)
        table["reason"] = [str(self._errors.get(key, "")) for key in self._index]
        return table

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate, with 95% limits. A row that failed has its ``reason``."""
        return self._table(0.05)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw a forest plot, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> figure = model.compare(["aipw", "lik"]).plot()
        """
        label = f"ATT on {self.model.endog_names}, with {100 * (1 - alpha):g}% interval"
        return plots.forest(self._table(alpha), label, str(self._index.name), ax)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {listing(self._index)}: see .table and .summary()>"
