"""The building block of a statistic: two arms, on some rows of the whole."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from attest._estimators.glms import GlmSolver
from attest._estimators.missingness import MissingnessModel
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._estimators.sample import Sample
from attest._estimators.weighting import Weighting
from attest._solve.families import Family
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, Value, scatter


@dataclass(frozen=True, eq=False)
class Domain:
    """A sample, and its place among the rows that the weights refer to."""

    sample: Sample
    #: The position in the whole of each row of the sample. None if it is the whole.
    rows: Array | None = None
    #: Coefficients from the full fit, from which refits start.
    starts: Mapping[Nuisance, Array] = field(default_factory=dict)
    #: Where the rows stand for others that lack an outcome: the model of that, over the whole,
    #: and what it multiplies these rows' sampling weights by. The sample's weights include that.
    missingness: MissingnessModel | None = None
    multipliers: Array | None = None

    @property
    def n_rows(self) -> int:
        """The number of row weights, for a domain that is not part of a larger study."""
        return len(self.missingness.w if self.missingness else self.sample.y)

    def with_outcome(
        self,
        y: Array,
        family: Family | None = None,
        predictions: tuple[Array | None, Array | None] = (None, None),
    ) -> Domain:
        """Return the domain of another outcome, in the sample's order. The score is shared."""
        family = family or self.sample.family
        sample = replace(self.sample, y=y, family=family, predictions=predictions, span=None)
        starts = {x: coef for x, coef in self.starts.items() if x & Nuisance.PROPENSITY}
        return replace(self, sample=sample, starts=starts)

    def fit(self, w: RowWeights) -> Nuisances:
        """Return the nuisances at these weights. Statistics of one domain share them."""
        return w.once(
            self, lambda: Nuisances(self.sample, self.weighting(w), GlmSolver(self.starts))
        )

    def weighting(self, w: RowWeights) -> Weighting:
        """Return the part that needs no outcome.

        Domains share it if they hold the same objects for their rows, arms and propensity model.
        """
        sample = self.sample
        arrays = _ByIdentity(self.rows, self.multipliers, sample.w, sample.score)
        key = arrays, self.missingness, sample.n_control, sample.f, sample.link, sample.estimand
        return w.once(
            key, lambda: Weighting(sample, self._times(w), GlmSolver(self.starts), w.borrow)
        )

    def _times(self, w: RowWeights) -> Value:
        """Return how many times each row of the sample counts."""
        times = w.value if self.rows is None else w.value[self.rows]
        if missingness := self.missingness:
            refitted = w.once(missingness, lambda: missingness.multipliers(w.value))
            times = times * refitted[self.rows] / self.multipliers
        return times

    def placed(self, values: Array, n_rows: int) -> Array:
        """Put a value for each of these rows among the rows of the whole, with zeros."""
        return values if self.rows is None else scatter(values, self.rows, n_rows)


class _ByIdentity:
    """Arrays as a dictionary's key. It keeps them alive, so that their ids are not used again."""

    def __init__(self, *arrays: Array | None) -> None:
        self._arrays, self._ids = arrays, tuple(map(id, arrays))

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self._ids == other._ids
