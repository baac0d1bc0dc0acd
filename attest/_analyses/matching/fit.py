"""A finished matching, in the form of any other fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from attest._analyses.fitting.fit import Fit, Stages
from attest._analyses.matching.neighbours import Neighbours
from attest._analyses.matching.options import Matching, MatchingMethod
from attest._diagnostics.balance_table import Balance
from attest._formula.scanning import quoted
from attest._inference.matched import MatchedMeans
from attest._inference.two_means import OfMeans
from attest._limits import MAX_PAIRS
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._report.facts import Facts
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchedFit(Fit):
    """Its design has all the rows. Any that have no matches, and were dropped, have no weight."""

    method: MatchingMethod
    #: The rows that were matched, and for each arm of the target, their matches.
    rows: Array
    neighbours: dict[int, Neighbours]
    #: What multiplies each standard error in tests and intervals.
    widening: Array

    smooth: ClassVar[bool] = False

    def require_smooth(self, what: str) -> None:
        raise DataError(
            f"Matching has no {what}, because a small change in the rows can change who is matched "
            "with whom. Use a weighting method, such as 'ipw_ratio'."
        )

    @property
    def estimate(self) -> MatchedMeans:
        own = super().estimate
        shared = {x.name: getattr(own, x.name) for x in fields(own)}
        return MatchedMeans(widening=self.widening, **shared)

    def on_intervals(self, estimate: OfMeans) -> list[Note]:
        notes = super().on_intervals(estimate)
        if self.widening[0] >= 1.005 and not self.no_error:
            fitted = [
                *["fitting the score"] * (self.method.options.on == "score"),
                *["the adjustment for bias"] * self.method.options._adjusts,
            ]
            text = (
                f"The effect's test and interval take a standard error {self.widening[0] - 1:.0%} "
                "above Abadie and Imbens', which understates the error of "
                f"{' and '.join(fitted)}."
            )
            notes.append(Note("widened", text, Topic.INTERVALS))
        return notes

    @property
    def counts(self) -> tuple[int, int]:
        n_control = int(np.searchsorted(self.rows, self.design.n_control))
        return n_control, len(self.rows) - n_control

    @property
    def columns_named(self) -> list[Hashable]:
        return list(self.method.options.exact or ())

    def balance(self, extra: Any, caller: Mapping[str, Any], *notes: Note) -> Balance:
        """Show the exact columns too."""
        design, listed = self.design, [extra] if isinstance(extra, str) else extra
        shown = design.columns_of(design.spec.factors())
        exact = [f"C({quoted(x)})" for x in self.columns_named if x not in shown]
        if exact and isinstance(listed, list | tuple | None):
            extra = [*exact, *(listed or ())]
        return super().balance(extra, caller, *notes)

    @property
    def on_weights(self) -> list[Note]:
        if not (self.method.options._adjusts and self.design.spec.has_outcome):
            return []
        text = (
            "The weights and the balance are those of the matches, before the adjustment for bias."
        )
        return [Note("stand_in_weights", text)]

    @property
    def facts(self) -> Facts:
        options, words = self.method.options, self.design.words
        rules = [f"{options.neighbors} nearest, with ties and replacement"]
        rules += [f"exact in {listing(options.exact)}"] if options.exact else []
        rules += [f"within {options.caliper:g}"] if options.caliper is not None else []
        lines = [("Matches", "; ".join(rules))]
        for arm, own in self.neighbours.items():
            used, most = int(np.count_nonzero(own.received(own.sizes))), own.distances.max()
            rows = f"{count(used, words.row[1 - arm])} for {count(len(own.own), words.row[arm])}"
            if short := int((own.sizes < options.neighbors).sum()):
                rows += f" ({short:,} with fewer than {options.neighbors} inside the caliper)"
            lines.append(("", f"{rows}, at distances of up to {most:.3g}"))
        return lines

    def matches(self) -> pd.DataFrame:
        size = sum(int(own.sizes.sum()) for own in self.neighbours.values())
        if size > MAX_PAIRS:
            raise DataError(
                f"With their ties, the matches make {size:,} pairs, over the limit of "
                f"{MAX_PAIRS:,} for a list. The weights say how much each row is used."
            )
        design, parts = self.design, []
        arms = np.split(design.order[self.rows], self.counts[:1])
        for arm, own in self.neighbours.items():
            pairs = own.pairs()
            parts.append(
                pairs.assign(row=arms[arm][pairs["row"]], match=arms[1 - arm][pairs["match"]])
            )
        # Matches that tie are listed in the frame's order, whatever rounding does to them.
        order = ["row", "distance", "match"]
        table = pd.concat(parts).sort_values(order, key=lambda x: x.round(9), ignore_index=True)
        labels = design.frame.index.to_flat_index()
        return table.assign(**{x: labels[table[x].to_numpy()] for x in ("row", "match")})


def _read(stages: Stages, method: Matching, **fields: Any) -> MatchedFit:
    spec = stages.model._design.spec
    own = MatchingMethod.of(method, spec.estimand, spec.has_outcome)
    return MatchedFit(stages=stages, method=own, **fields)


saved("matched fit", _read, omit=["memo"], method=lambda fit: fit.method.options)(MatchedFit)
