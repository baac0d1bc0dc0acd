"""The cells, or means of them, as a finished estimate: a transform of the cells and the shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from attest._analyses.did.averages import Averaging, Mean
from attest._analyses.did.cells import StudyFit
from attest._analyses.did.data.study import Cell
from attest._analyses.did.entries import is_alone
from attest._inference import rare
from attest._inference.arms import Arms
from attest._inference.covariance import Covariance, OwnUnits, SameUnits
from attest._inference.draws import Draws, Replicates
from attest._inference.estimate import Fitted, rounding_of
from attest._inference.jackknife import remainder, shrinkage
from attest._inference.stacked import Stacked
from attest._inference.transformed import Transformed
from attest._inference.variance import CovarianceFactor
from attest._messages import count
from attest._solve.tape import Array
from attest.exceptions import DataError


class _Units(NamedTuple):
    """The units of a cell or a mean: their places, corrected deviations, and shares of the arms."""

    places: Array
    e: Array
    shares: Array | None

    @property
    def leverage(self) -> Array:
        return np.zeros(len(self.e)) if self.shares is None else self.shares.max(axis=1)


def _inflation(h: Array) -> Array:
    """Return what the jackknife multiplies an influence value by."""
    return shrinkage(h) / remainder(h)


@dataclass(frozen=True, eq=False, kw_only=True)
class CellMeans(Transformed):
    """Each mean is treated as one fit, whose arms are all those of its cells."""

    fit: StudyFit
    function: Averaging
    #: Whether the means are just the cells, whose covariance is then kept sparse.
    of_cells: bool
    #: The bootstrap that it has been given, whose units are then those that count.
    replicates: Replicates | None = None

    @classmethod
    def of_study(cls, fit: StudyFit, means: Sequence[Mean], of_cells: bool) -> CellMeans:
        function, cells, shares = Averaging(means), list(fit.cells.values()), fit.shares
        part = partial(Fitted, variance=fit.variance, use_t=fit.use_t)
        none, rounding = np.zeros(len(shares.values)), rounding_of(fit.study.y, len(means))
        parts = [
            part(values=np.array([x.estimate]), negligible=none[:1], source=x, factor=x.factor)
            for x in (cells[j] for j in function.cells)
        ]
        factor = CovarianceFactor.of(shares.d)
        parts.append(part(values=shares.values, negligible=none, source=shares, factor=factor))
        base = Stacked.of(parts, variance=fit.variance)
        return cls.of(base, function, fit=fit, of_cells=of_cells, negligible=rounding)

    def _cell_units(self) -> list[_Units]:
        cells = [list(self.fit.cells.values())[j] for j in self.function.cells]
        if not self.replicates:
            return [_Units(x.units, x.factor.d[:, 0], x.shares) for x in cells]
        return [
            _Units(np.arange(len(x.d)), x.d[:, 0] * _inflation(x.shares.max(axis=1)), x.shares)
            for x in (self.replicates.refitted[cell] for cell in cells)
        ]

    @cached_property
    def _units(self) -> list[_Units]:
        """Give each mean its influence by the chain rule, and then its own correction."""
        fit, cells, found = self.fit, self._cell_units(), []
        if self.of_cells:
            return cells
        shares = self.replicates.refitted[fit.shares].d if self.replicates else fit.shares.d
        followed, places = fit.study.follows(fit.variance.clusters), np.arange(len(shares))
        for slopes in self.slopes:
            own = [(slopes[j], cells[j]) for j in np.flatnonzero(slopes[: len(cells)])]
            mean = _Units(places, shares @ slopes[len(cells) :], _pooled_shares(own, len(places)))
            d, leverage = mean.e, mean.leverage
            for slope, cell in own:  # its own correction is undone
                h = cell.leverage if followed else leverage[cell.places]
                d[cell.places] += slope * cell.e / _inflation(h)
            found.append(mean._replace(e=d * _inflation(leverage)))
        return found

    @property
    def _arms(self) -> tuple[Arms, ...]:
        return tuple(Arms.of(x.shares) for x in self._units if x.shares is not None)

    @cached_property
    def analytic(self) -> Covariance:
        fit, cells = self.fit, self.fit.cells.values()
        if self.of_cells:
            factors, units = [x.factor for x in cells], [x.units for x in cells]
            return OwnUnits(factors, units, len(fit.shares.d), fit.variance)
        factor = CovarianceFactor.of(np.column_stack([x.e for x in self._units]))
        return SameUnits([replace(factor, arms=self._arms)], fit.variance)

    def resampled(self, replicates: Replicates) -> CellMeans:
        own = replace(self, base=self.base.resampled(replicates), replicates=replicates)
        d = np.column_stack([x.e / _inflation(x.leverage) for x in own._units])
        draws = Draws.of(replicates, *self.function.on_draws(own.base, self.slopes), d, own._arms)
        return replace(own, draws=draws, use_t=True)

    @cached_property
    def alone(self) -> Array:
        return np.array([is_alone(mean, self.fit) for mean in self.function.means])

    def has_no_error(self, contrasts: Array) -> Array:
        return np.asarray(contrasts[:, self.alone].any(axis=1))

    def cells_in(self, rows: Array) -> list[Cell]:
        """Return the cells behind the estimates in a mask."""
        cells, means = list(self.fit.cells), compress(self.function.means, rows)
        return [cells[j] for j in sorted({j for mean in means for j in mean.cells})]

    def _arm_sizes(self, rows: Array) -> tuple[int, int]:
        """Count the independent controls and treated behind the estimates in a mask."""
        sizes = self.fit.study.independent(self.cells_in(rows), self.fit.cov_type != "HC0")
        return (sizes[0], sizes[0]) if self.fit.cov_type == "placebo" else sizes

    def smaller_arm(self, contrasts: Array) -> float:
        return min(self._arm_sizes(np.asarray(contrasts.any(axis=0))))

    def require_units(self, contrasts: Array) -> None:
        """Each cohort must carry the restrictions on its own cells, too."""
        super().require_units(contrasts)
        cohorts = np.array([cell.cohort for cell in self.fit.cells])
        for cohort in np.unique(cohorts) if self.of_cells else ():
            super().require_units(contrasts[~contrasts[:, cohorts != cohort].any(axis=1)])

    def require_three_treated(self, rows: Array, what: str) -> None:
        if (units := self._arm_sizes(rows)[1]) < 3:
            raise DataError(
                f"There is no {what}: the treated are only {count(units, 'independent unit')}."
            )

    def band_alpha(self, alpha: float, seed: int) -> float:
        own = super().band_alpha(alpha, seed)
        if np.count_nonzero(~self.alone) > 1:
            self.require_three_treated(~self.alone, "simultaneous band")
        return own

    @property
    def band_errors(self) -> Array:
        """A band reaches far into the tails, so it takes the jackknife's uncorrected changes."""
        if np.count_nonzero(~self.alone) < 2:
            return self.widened
        size = np.linalg.norm
        ratios = [
            size(x.e / shrinkage(x.leverage)) / size(x.e) if x.e.any() else 1 for x in self._units
        ]
        return np.asarray(self.widened * ratios)

    @cached_property
    def rare_arms(self) -> list[Array]:
        """For each estimate, the sizes of the arms behind it that have few events."""
        study, cells, found = self.fit.study, list(self.fit.cells), []
        for mean, alone in zip(self.function.means, self.alone, strict=True):
            own, sizes = [cells[j] for j in mean.cells], np.zeros(0)
            if self.fit.has_arms and not alone and study.events:
                few = np.sum([study.events[x] for x in own], axis=0) < rare.ENOUGH_EVENTS
                sizes = np.array(study.independent(own, grouped=False))[few] if few.any() else sizes
            found.append(sizes / 2 if study.structure == "cross_sections" else sizes)
        return found

    def _skewed(self, contrast: Array) -> rare.Margins | None:
        arms = [self.rare_arms[j] for j in np.flatnonzero(contrast)]
        if not any(map(len, arms)):
            return None
        step = np.ptp(self.fit.study.y) or 1
        steps = step * np.repeat(contrast[contrast != 0], list(map(len, arms)))
        error, df = float(np.sqrt(abs(self.covariance.of(contrast)))), self.df(contrast[None])[0]
        return partial(rare.symmetric_margins, error, df, steps, np.concatenate(arms))


def _pooled_shares(cells: Sequence[tuple[float, _Units]], n_units: int) -> Array | None:
    """Give a unit its shares in the cells that it enters, in proportion to their weights."""
    shares = np.zeros((n_units, 2))
    for weight, cell in cells:
        if cell.shares is None:
            return None
        shares[cell.places] += weight * cell.shares
    return shares
