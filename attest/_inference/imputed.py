"""Rubin's rules, for the same estimate from several imputations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from attest._inference.covariance import Covariance
from attest._inference.draws import Replicates
from attest._inference.estimate import Estimate
from attest._inference.rare import Margins, t_margins
from attest._solve.tape import Array


class Rubin(Covariance):
    """The mean covariance within the imputations, and that between them."""

    def __init__(self, parts: Sequence[Estimate]) -> None:
        self._within = [x.covariance for x in parts]
        values = np.array([x.values for x in parts])
        self.between = (1 + 1 / len(parts)) * np.atleast_2d(np.cov(values.T))
        super().__init__(np.mean([x.covariance.of(x.each) for x in parts], axis=0) + self.between)

    def missing_share(self, contrast: Array) -> float:
        total = contrast @ self.matrix @ contrast
        return float(contrast @ self.between @ contrast / total) if total > 0 else 0.0

    def df(self, contrast: Array) -> float:
        """Barnard and Rubin (1999), from the mean degrees of freedom without any gaps."""
        share = self.missing_share(contrast)
        complete = np.mean([x.df(contrast) for x in self._within])
        observed = (1 - share) * complete * (complete + 1) / (complete + 3)
        return float(observed / (1 + observed * share**2 / (len(self._within) - 1)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Imputed(Estimate):
    """The mean over the imputations. It has no rows of its own, and so no bootstrap."""

    parts: Sequence[Estimate]

    @classmethod
    def of(cls, parts: Sequence[Estimate]) -> Imputed:
        values = np.mean([x.values for x in parts], axis=0)
        return cls(values=values, use_t=True, negligible=parts[0].negligible, parts=parts)

    @cached_property
    def analytic(self) -> Rubin:
        return Rubin(self.parts)

    def has_no_error(self, contrasts: Array) -> Array:
        return np.any([contrasts[:, np.isnan(x.errors)].any(axis=1) for x in self.parts], axis=0)

    @property
    def unpaired(self) -> Array:
        return self.parts[0].unpaired

    def _skewed(self, contrast: Array) -> Margins | None:
        if not any(x.skewed(contrast) for x in self.parts):
            return None
        return partial(self._margins, contrast)

    def _margins(self, contrast: Array, alpha: float) -> Array:
        """Apply the rules to each fit's squared margins, in place of its variance."""
        within = np.mean([x.margins(contrast)(alpha) ** 2 for x in self.parts], axis=0)
        between = np.sqrt(abs(contrast @ self.analytic.between @ contrast))
        return np.asarray(np.sqrt(within + t_margins(between, len(self.parts) - 1, alpha) ** 2))

    def in_steps(self, contrast: Array) -> bool:
        return self.parts[0].in_steps(contrast)

    def smaller_arm(self, contrasts: Array) -> float:
        return min(x.smaller_arm(contrasts) for x in self.parts)

    def sources(self) -> NoReturn:
        raise NotImplementedError

    def resampled(self, replicates: Replicates) -> NoReturn:
        raise NotImplementedError

    def slopes_in(self, replicate: int) -> NoReturn:
        raise NotImplementedError
