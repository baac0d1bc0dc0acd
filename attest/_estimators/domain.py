"""The building block of a statistic: two arms, on some rows of the whole."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from attest._estimators.missingness import MissingnessModel
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._estimators.sample import Sample
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, plain, scatter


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

    def fit(self, w: RowWeights) -> Nuisances:
        """Return the nuisances at these weights. Statistics of one domain share them."""
        return w.once(self, lambda: self._fit(w))

    def _fit(self, w: RowWeights) -> Nuisances:
        times = w.value if self.rows is None else w.value[self.rows]
        if missingness := self.missingness:
            refitted = w.once(missingness, lambda: missingness.multipliers(w.value))
            times = times * refitted[self.rows] / self.multipliers
        sample, kept = self.sample.drawn(plain(times), w.borrow)
        fit = Nuisances(sample, sample.w * (times if kept is None else times[kept]), self.starts)
        fit.kept = kept
        return fit

    def placed(self, values: Array, n_rows: int) -> Array:
        """Put a value for each of these rows among the rows of the whole, with zeros."""
        return values if self.rows is None else scatter(values, self.rows, n_rows)
