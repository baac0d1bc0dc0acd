"""Several finished estimates as one, with their joint covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from attest._inference import rare
from attest._inference.covariance import Covariance, OwnUnits, used
from attest._inference.draws import Draws, Replicates, Source
from attest._inference.estimate import Estimate
from attest._inference.rare import Margins
from attest._inference.variance import CovarianceFactor, Variance
from attest._solve.tape import Array

S = TypeVar("S", bound="Stacked")


class Blocks(Covariance):
    """Each part keeps its own covariance. The joint one serves whatever spans several."""

    def __init__(self, parts: Sequence[Covariance], joint: Covariance) -> None:
        super().__init__(joint.matrix.copy())
        self._parts, self._joint = parts, joint
        self._blocks = _blocks([len(x.matrix) for x in parts])
        self.widened = self.matrix.copy()
        for part, block in zip(parts, self._blocks, strict=True):
            self.matrix[block, block], self.widened[block, block] = part.matrix, part.widened

    def _owner(self, contrasts: Array) -> tuple[Covariance, Array]:
        """Return the covariance that answers for some contrasts, and them in its terms."""
        if len(own := _touched(self._blocks, contrasts)) == 1:
            return self._parts[own[0]], contrasts[..., self._blocks[own[0]]]
        return self._joint, contrasts

    def df(self, contrast: Array) -> float:
        owner, own = self._owner(contrast)
        return owner.df(own)

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        owner, own = self._owner(contrasts)
        return owner.joint_df(own)

    def smaller_arm(self, contrasts: Array) -> float:
        return self._joint.smaller_arm(contrasts)

    def factor(self) -> CovarianceFactor:
        return self._joint.factor()


@dataclass(frozen=True, eq=False, kw_only=True)
class Stacked(Estimate):
    """Estimates on the units of one sample. Each may rest on just some of them."""

    parts: Sequence[Estimate]
    #: The variance of the whole sample, its number of units, and each part's places among those.
    variance: Variance
    n_units: int = 0
    units: Sequence[Array] = ()
    #: Each value's own variance, if the parts are subgroups with rows of their own.
    own_variances: Sequence[Variance] = ()

    @classmethod
    def of(cls: type[S], parts: Sequence[Estimate], **fields: Any) -> S:
        return cls(
            values=np.concatenate([x.values for x in parts]),
            negligible=np.concatenate([x.negligible for x in parts]),
            use_t=parts[0].use_t,
            parts=parts,
            **fields,
        )

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each part's values are."""
        return _blocks([len(x.values) for x in self.parts])

    @cached_property
    def joint(self) -> Covariance:
        """The covariance that the parts' deviations give."""
        factors, units = [], []
        for part, own in zip(self.parts, self.units, strict=True):
            factor = part.analytic.factor()
            factors += [factor.columns(slice(j, j + 1)) for j in range(len(part.values))]
            units += [own] * len(part.values)
        return OwnUnits(factors, units, self.n_units, self.variance, self.own_variances)

    @cached_property
    def analytic(self) -> Covariance:
        return Blocks([x.analytic for x in self.parts], self.joint)

    def has_no_error(self, contrasts: Array) -> Array:
        pairs = zip(self.parts, self.blocks, strict=True)
        return np.any([part.has_no_error(contrasts[:, own]) for part, own in pairs], axis=0)

    @property
    def band_errors(self) -> Array:
        return np.concatenate([x.band_errors for x in self.parts])

    def _skewed(self, contrast: Array) -> Margins | None:
        """Add the parts' margins as one adds standard errors."""
        touched = _touched(self.blocks, contrast)
        terms = [(self.parts[j], contrast[self.blocks[j]]) for j in touched]
        skewed = [part.skewed(own) for part, own in terms]
        if len(terms) == 1 or not any(skewed):
            return skewed[0] if skewed else None
        pieces = np.zeros((len(touched), len(contrast)))
        for piece, j in zip(pieces, touched, strict=True):
            piece[self.blocks[j]] = contrast[self.blocks[j]]
        correlations = rare.correlation(pieces @ np.nan_to_num(self.covariance.matrix) @ pieces.T)
        return partial(rare.summed, [part.margins(own) for part, own in terms], correlations)

    def in_steps(self, contrast: Array) -> bool:
        touched = _touched(self.blocks, contrast)
        return all(self.parts[j].in_steps(contrast[self.blocks[j]]) for j in touched)

    def require_units(self, contrasts: Array) -> None:
        """Each part must also carry the restrictions that are on it alone."""
        super().require_units(contrasts)
        for part, block in zip(self.parts, self.blocks, strict=True):
            elsewhere = np.delete(contrasts, block, axis=1).any(axis=1)
            part.require_units(contrasts[~elsewhere, block])

    def sources(self) -> list[Source]:
        return [source for part in self.parts for source in part.sources()]

    def resampled(self, replicates: Replicates) -> Stacked:
        parts = [part.resampled(replicates) for part in self.parts]
        draws = Draws.joined([x.draws for x in parts if x.draws])
        return replace(self, parts=parts, draws=draws, use_t=True)

    def slopes_in(self, replicate: int) -> Array:
        return np.vstack([part.slopes_in(replicate) for part in self.parts])


def _blocks(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


def _touched(blocks: Sequence[slice], contrasts: Array) -> list[int]:
    """List the parts that enter some contrasts."""
    owners = np.searchsorted([block.stop for block in blocks], used(contrasts), "right")
    return list(np.unique(owners).tolist())
