"""How the rows behind a result were drawn: for its bootstrap, and for joining it to others."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._inference.bootstrap import SCHEMES, Scheme
from attest._inference.clusters import Clusters
from attest._inference.draws import Source
from attest._inference.strata import Linearisation, Rescaled
from attest._inference.variance import SurveyVariance, Variance
from attest._messages import choose
from attest._solve.tape import Array
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """The rows that have a row weight, in the order of those weights."""

    #: The number of each in the user's data, and how many rows those data have.
    ids: Array
    n_given: int
    #: The same rows in the user's order, and the columns that are outcomes.
    frame: pd.DataFrame
    outcomes: set[Hashable]
    #: The number under which each is drawn, unless it is in a cluster, and what it is called.
    units: Array
    noun: str = "row"
    variance: Variance
    #: The clusters that the bootstrap draws. It keeps the model's even if the variance does not.
    clusters: Clusters | None
    #: Each row's arm.
    treated: Array | None = None
    #: Where clusters that are given later can be looked up.
    design: Design | None = None

    @classmethod
    def of(cls, design: Design, variance: Variance) -> Sampling:
        whole = design.population
        responses = [x.response for x in whole.spec.parsed().values() if x.response]
        return cls(
            ids=whole.rows[whole.order],
            n_given=whole.n_given,
            frame=whole.frame,
            outcomes=whole.columns_of(responses),
            units=whole.order,
            variance=variance,
            clusters=variance.clusters or whole.clusters,
            treated=whole.codes,
            design=whole,
        )

    def places(self, ids: Array) -> Array:
        """Return the place of some rows among these, or -1."""
        places = np.full(self.n_given, -1)
        places[self.ids] = np.arange(len(self.ids))
        return np.asarray(places[ids])

    def rows_of(self, sources: Sequence[Source]) -> dict[Source, Array | None]:
        """Place each source's rows. Those that share their rows get the very same array."""
        found: dict[int, Array | None] = {}
        for ids in (x.ids for x in sources if id(x.ids) not in found):
            found[id(ids)] = None if np.array_equal(ids, self.ids) else self.places(ids)
        return {source: found[id(source.ids)] for source in sources}

    def scheme(self, name: str, seed: int, groups: Any) -> tuple[Scheme, Clusters | None]:
        """Read the arguments of a bootstrap. Also return the clusters that it draws."""
        if isinstance(self.variance, SurveyVariance):
            return _under_design(self.variance, name, seed, groups), self.clusters
        clusters = self.clusters
        if groups is not None:
            if self.design is None:
                raise DataError("These fits have different rows. Pass groups= to each model.")
            clusters = self.design.read_clusters(groups)
        units, unit = (clusters.codes, "cluster") if clusters else (self.units, self.noun)
        return Scheme.of(choose("scheme", name, SCHEMES), seed, units, unit, self.treated), clusters

    def units_of(self, part: Sampling) -> Array:
        """Return the place, among this variance's units, of each unit of a part's variance."""
        ours, theirs = self.variance, part.variance
        if isinstance(ours, SurveyVariance):
            return np.arange(ours.n_units(len(self.ids)))
        if not (ours.clusters and theirs.clusters):
            return self.places(part.ids)
        units = np.empty(theirs.clusters.size, dtype=int)
        units[theirs.clusters.codes] = ours.clusters.codes[self.places(part.ids)]
        return units


def _under_design(survey: SurveyVariance, name: str, seed: int, groups: Any) -> Scheme:
    if not isinstance(survey, Linearisation):
        raise DataError(
            "Replicate weights do not say which rows were drawn together, so there is nothing to "
            "resample. The fit's standard errors already come from refitting every model."
        )
    if groups is not None or name != "pairs":
        raise DataError(
            "Under a survey's design the bootstrap draws PSUs within strata. Leave out scheme= "
            "and groups=."
        )
    return Rescaled.under(survey, seed)
