"""Pooled average effects, which have their balance and their E-value too."""

from __future__ import annotations

from typing import Any

from attest._analyses.sensitivity.evalues import PooledSensitivity
from attest._diagnostics.balance_table import Balance
from attest._formula.scope import callers_names
from attest._results.pooling import PooledResults
from attest._storage.codec import saved


@saved("pooled effect")
class PooledEffect(PooledResults):
    results: list[Any]

    def balance(self, extra: str | list[str] | None = None) -> Balance:
        """Average the balance of the fits. See `EffectResults.balance`."""
        caller = callers_names()
        return Balance._pooled([x._fit.balance(extra, caller) for x in self.results])

    def sensitivity(self, *, value: float = 0, alpha: float = 0.05) -> PooledSensitivity:
        """Return the E-value of the pooled ratio, as ``.evalue()``.

        `value` and `alpha` are as in `EffectResults.sensitivity`. Each fit has its own bounds.
        """
        return PooledSensitivity(self, value, alpha)
