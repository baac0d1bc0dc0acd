"""The bootstrap of a difference in differences: refit the cells and the shares, and average."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.did.averages import Average, Mean, Shares
from attest._inference.bootstrap import Bootstrap, Scheme
from attest._inference.clusters import Clusters
from attest._inference.workers import entropy
from attest._messages import choose, whole_number
from attest._report.summary import Summary
from attest._results.did.entries import Aggregation, Entries, aggregated, is_alone
from attest._results.did.findings import StudyContext, losses
from attest._results.did.shown import StudyEstimates, overall_entries, overall_fact, overall_row
from attest._results.resampled import Replicates, Resampled
from attest._results.resampling import Request, finished
from attest._solve.statistic import Statistic
from attest._solve.tape import Array
from attest.exceptions import DataError

_ABSENT = "a cohort was not drawn"


@dataclass(frozen=True)
class _Draws:
    """Some cells and all the shares in each replicate, from which any mean of them follows."""

    job: Bootstrap
    clusters: Clusters | None
    statistics: dict[int, Statistic]
    shares: Shares
    #: By replicate: each cell's effect or NaN, why it failed or "", and the shares.
    effects: dict[int, Array]
    causes: dict[int, Array]
    drawn_shares: Array

    def of(self, mean: Mean) -> tuple[Array, Array]:
        """Return a mean's value in each replicate, and the cause of each failure."""
        values, causes = zip(*(self._one(mean, j) for j in range(self.job.reps)), strict=True)
        return np.array(values), np.array(causes, dtype=object)

    def _one(self, mean: Mean, replicate: int) -> tuple[float, str]:
        causes = []

        def cell(j: int) -> float:
            causes.append(self.causes[j][replicate])
            return float(self.effects[j][replicate])

        try:
            return mean(cell, self.drawn_shares[replicate]), next(filter(None, causes), "")
        except DataError:
            return np.nan, _ABSENT


def resample(entries: Entries, context: StudyContext, request: Request) -> DiDBootstrap:
    if request.groups is not None:
        raise DataError("Pass groups= to attest.did: the bootstrap resamples the model's clusters.")
    if request.scheme == "stratified":
        raise DataError(
            "scheme='stratified' would hold the cohorts' shares fixed, and so understate the "
            "variance of an aggregate. To keep small cohorts in every replicate, use 'bayesian'."
        )
    context = replace(context, findings=context.linearised())
    study, cells = context.study, list(context.findings.cells)
    clusters, shares = study.clusters(grouped=True), study.shares(losses(context.findings.cells))
    units = study.members if clusters is None else clusters.codes
    name, reps = choose("scheme", request.scheme, ["pairs", "bayesian"]), request.reps
    scheme = Scheme(name, entropy(request.seed), units, int(units.max()) + 1)
    needed = sorted({j for mean in entries.means for j in mean.cells})
    statistics = {j: context.statistic(cells[j]) for j in needed}
    splits = [[*statistics.values(), shares]]
    job = Bootstrap(splits, scheme, whole_number("reps", reps, 2), request.n_jobs)
    (*values, drawn_shares), causes = job.values()
    effects = {j: x[:, 0] for j, x in zip(needed, values, strict=True)}
    why = dict(zip(needed, causes.T[:-1], strict=True))
    grouped = clusters if study.groups else None
    return DiDBootstrap(
        entries, context, _Draws(job, grouped, statistics, shares, effects, why, drawn_shares)
    )


class DiDBootstrap(Resampled, StudyEstimates):
    """The cells of a difference in differences, or their means, refitted on resamples.

    Returned by `DiDResults.bootstrap` and `DiDAggregate.bootstrap`. It has the attributes and
    the intervals of `BootstrapResults`, and the `table` and `plot` of the result that it is from.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_castle()
    >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
    >>> boot = study.bootstrap(reps=49, seed=1, scheme="bayesian")
    >>> boot.aggregate("overall").conf_int().round(2)
                0     1
    overall
    ATT      0.01  0.21
    """

    def __init__(
        self, entries: Entries, context: StudyContext, draws: _Draws, quiet: bool = False
    ) -> None:
        found = context.findings.averages(entries.means)
        replicates = _replicates(entries, context, draws, quiet)
        self._draws, self._influence = draws, found.influence
        super().__init__(found.values, found.influence, found.arms, replicates, context.study.y)
        self._attach(entries, context)

    def _limits_of(self, j: int, kind: str, alpha: float) -> Array:
        def errors(replicates: pd.Index) -> Array:
            return np.sqrt(self._covariances[j][replicates, 0, 0])

        draws = self.draws.iloc[: 0 if self._alone[j] else None, j]
        return self._interval(
            kind, alpha, self._params.iloc[j], draws, self._influence[:, j], errors
        )

    @cached_property
    def _averages(self) -> list[Average]:
        return [Average(x, self._draws.statistics, self._draws.shares) for x in self._entries.means]

    @cached_property
    def _covariances(self) -> list[Array]:
        """Each replicate's own variance of each mean. This runs them all again."""
        return replace(self._draws.job, splits=[self._averages]).covariances()

    def aggregate(
        self, by: str = "event", min_event: Any = None, max_event: Any = None, balance: Any = None
    ) -> DiDBootstrap:
        """Average the cells within each replicate, with no refit. See `DiDResults.aggregate`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> boot = study.bootstrap(reps=49, seed=1, scheme="bayesian")
        >>> boot.aggregate("event", min_event=0, max_event=1).bse.round(2).to_dict()
        {0: 0.05, 1: 0.06}
        """
        if self._entries.by != "cell":
            raise DataError("These are aggregates already. Aggregate the bootstrap of the cells.")
        asked = Aggregation(by, min_event, max_event, balance)
        return DiDBootstrap(
            aggregated(self._study, self._findings, asked), self._context, self._draws
        )

    @property
    def overall(self) -> pd.Series:
        """As `DiDAggregate.overall`, from the draws."""
        if self._entries.by == "cell":
            return self.aggregate("overall").overall
        return self._overall(0.05)

    def _whole(self) -> DiDBootstrap | None:
        entries = overall_entries(self._entries)
        return DiDBootstrap(entries, self._context, self._draws, quiet=True) if entries else None

    def _overall(self, alpha: float, kind: str = "t") -> pd.Series:
        whole = self._whole()
        return overall_row(whole.summary_frame(alpha, kind) if whole else None)

    def summary(self, alpha: float = 0.05, kind: str = "t") -> Summary:
        """Return a report to print or export; see `BootstrapResults.conf_int` for the arguments.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_castle()
        >>> study = attest.did("l_homicide ~ 1", "adopted", data, time="year", unit="sid").fit()
        >>> print(study.aggregate("overall").bootstrap(reps=19, seed=1).summary())
        Differences in differences, overall
        ...
        Resampling:     pairs, of units
        ...
        """
        table = self._table(self.summary_frame(alpha, kind))
        facts = self._resampling_facts(kind, f"{self._study.noun}s")
        if self._entries.by not in ("cell", "overall"):
            facts += overall_fact(self._overall(alpha, kind), alpha)
        panel, notes = self._panel(table, alpha, kind)
        return self._summary(table, panel, facts, notes)

    def __repr__(self) -> str:
        return f"<DiDBootstrap: {self.reps:,} replicates, {self.n_failed:,} failed>"


def _replicates(entries: Entries, context: StudyContext, draws: _Draws, quiet: bool) -> Replicates:
    """A replicate has failed if it lacks their overall mean, or any estimate but a lone one."""
    values, causes = zip(*map(draws.of, entries.means), strict=True)
    alone = [is_alone(mean, context.findings) for mean in entries.means]
    counted: Sequence[Array] = [x for x, skip in zip(causes, alone, strict=True) if not skip]
    if entries.overall and not is_alone(entries.overall, context.findings):
        counted = [*counted, draws.of(entries.overall)[1]]
    if not counted:
        raise DataError(
            "The treated or the controls are a single unit or cluster, so resampling says nothing "
            "of their variance."
        )
    first_causes = np.array([[next(filter(None, row), "")] for row in zip(*counted, strict=True)])
    frame = pd.DataFrame(np.column_stack(values), columns=entries.index)
    frame.loc[:, alone] = np.nan
    return finished(draws.job, draws.clusters, frame, first_causes, ["study"], quiet)
