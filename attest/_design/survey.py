"""A survey's design as the user declares it, and the variance that it stands for."""

from __future__ import annotations

import fnmatch
import numbers
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import as_array, column, vector
from attest._inference.clusters import Clusters
from attest._inference.replicates import ReplicateWeights
from attest._inference.strata import LONELY, Linearisation, Strata
from attest._inference.variance import SurveyVariance
from attest._messages import choose, count, listing
from attest._notes import Note, announce
from attest._solve.tape import Array
from attest.exceptions import DataError

_KINDS = ("brr", "jackknife", "sdr", "bootstrap")


@dataclass(frozen=True, eq=False)
class Survey:
    """How a survey was drawn: its strata and PSUs, or else its replicate weights.

    Give it to a model as ``survey=``, with all the survey's rows. To study some of them, use
    ``subset=``, which keeps the design whole.

    Parameters
    ----------
    weights : str or array_like
        The sampling weights. None gives every row the same.
    strata : str or array_like, optional
    psu : str or array_like, optional
        The primary sampling units, whose ids may start again in each stratum. Without it, each
        row is one.
    fpc : str or array_like, optional
        The number of PSUs in the population of the row's stratum.
    lonely : {"raise", "certainty", "adjust", "average"}
        What a stratum with one PSU adds to the variance: nothing, its distance from the whole
        sample's mean, or the average of the other strata.
    replicates : str or list of str, optional
        The columns of full replicate weights, or a pattern such as ``"repwt*"``.
    kind : {"brr", "jackknife", "sdr", "bootstrap"}
        How the replicates were made. ``"sdr"`` is the successive differences of the ACS and CPS.
    rho : float
        Fay's coefficient, for ``"brr"``.
    scale : float, optional
        Multiplies the variance, in place of the usual factor for this kind.
    rscales : float or array_like, optional
        A further factor for each replicate. A stratified jackknife has (m - 1) / m, for a
        stratum of m PSUs.
    mse : bool
        Measure the replicates from the estimate, and not from their own mean.

    Examples
    --------
    >>> import attest
    >>> data = attest.simulate.household_survey(seed=1)
    >>> design = attest.Survey("weight", strata="stratum", psu="psu")
    >>> result = attest.att("y ~ x + urban", "t", data, survey=design).fit()
    >>> result, result.df_resid
    (<ATTResults (lik): ATT 2.0127, standard error 0.10028>, 40.0)
    """

    weights: Any
    strata: Any = None
    psu: Any = None
    fpc: Any = None
    lonely: str = "raise"
    replicates: Any = None
    kind: str | None = None
    rho: float = 0
    scale: float | None = None
    rscales: Any = None
    mse: bool = True

    def __post_init__(self) -> None:
        choose("value of lonely", self.lonely, LONELY)
        if not isinstance(self.mse, bool | np.bool_):
            raise DataError(f"mse must be True or False, not {self.mse!r}.")
        if self.replicates is None:
            self._refuse(["kind", "rho", "scale", "rscales", "mse"], "only with replicates=")
            return
        self._refuse(
            ["strata", "psu", "fpc", "lonely"], "only without replicates=, which replace it"
        )
        if self.kind is None or self.weights is None:
            raise DataError(f"Replicate weights need weights=, and their kind=: {listing(_KINDS)}.")
        if choose("kind of replicates", self.kind, _KINDS, "replicates") != "brr":
            self._refuse(["rho"], "only to kind='brr'")
        if not isinstance(self.rho, numbers.Real) or not 0 <= self.rho < 1:
            raise DataError(f"rho must be at least 0 and below 1, not {self.rho!r}.")
        if self.scale is not None:
            self._refuse(["rho"], "only without scale=, which replaces it")
            if not isinstance(self.scale, numbers.Real) or not 0 < self.scale < np.inf:
                raise DataError(f"scale must be a positive number, not {self.scale!r}.")

    def _given(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not (np.isscalar(value) or value is None) or value != getattr(Survey, name, ())
        }

    def _refuse(self, names: list[str], when: str) -> None:
        if given := [name for name in names if name in self._given()]:
            raise DataError(f"{given[0]}= applies {when}.")

    def __repr__(self) -> str:
        shown = (
            f"{k}={x!r}" if np.isscalar(x) else f"{k}=..."
            for k, x in self._given().items()
            if x is not None
        )
        return f"Survey({', '.join(shown)})"


def survey_variance(survey: Survey, frame: pd.DataFrame, by_label: bool) -> SurveyVariance:
    """Read the design from every row of the frame, whichever of them will be analysed."""
    if not len(frame):
        raise DataError("The data have no rows.")
    columns = {}
    for what in ("weights", "strata", "psu", "fpc"):
        if (value := getattr(survey, what)) is not None:
            name = value if isinstance(value, str) else what
            columns[what] = _complete(vector(value, frame, what, by_label), name)
    weights = np.ones(len(frame))
    if "weights" in columns:
        weights = read.as_weights(columns["weights"], columns["weights"].name, [])
    if survey.replicates is not None:
        return _replicates(survey, frame, weights)
    return _linearisation(columns, survey.lonely, len(frame))


def _complete(values: pd.Series, name: str) -> pd.Series:
    if size := int(read.missing(values, name).sum()):
        raise DataError(
            f"{name} is part of the survey's design, and is missing in {count(size, 'row')}. Fill "
            "it. A row that was not measured can have a weight of 0."
        )
    return values.rename(name)


def _ids(values: pd.Series) -> tuple[Array, list[Any]]:
    notes: list[Note] = []
    ids = read.as_groups(values, values.name, notes)
    announce(notes)
    return ids


def _linearisation(columns: dict[str, pd.Series], rule: str, n_rows: int) -> Linearisation:
    stratum, labels = np.zeros(n_rows, dtype=int), ["the whole sample"]
    if "strata" in columns:
        stratum, labels = _ids(columns["strata"])
    psus, clusters, codes = np.arange(n_rows), None, stratum
    if "psu" in columns:
        psus = pd.factorize(_ids(columns["psu"])[0] * len(labels) + stratum)[0]
        clusters = Clusters(psus, str(columns["psu"].name))
        codes = np.empty(clusters.size, dtype=int)
        codes[psus] = stratum
    labels, fractions = list(map(str, labels)), np.zeros(len(labels))
    if "fpc" in columns:
        fractions = _fractions(columns["fpc"], stratum, np.bincount(codes), labels)
    strata, psu, fpc = (
        str(columns[x].name) if x in columns else None for x in ("strata", "psu", "fpc")
    )
    design = Strata(codes, labels, fractions, rule, (strata, psu, fpc))
    return Linearisation(clusters, strata=design, psus=psus)


def _fractions(fpc: pd.Series, stratum: Array, drawn: Array, labels: list[str]) -> Array:
    values, population = read.as_numbers(fpc, fpc.name, []), np.empty(len(drawn))
    population[stratum] = values
    if len(varies := np.unique(stratum[population[stratum] != values])):
        raise DataError(
            f"{fpc.name} is the number of PSUs in a stratum's population, but it varies within "
            f"the stratum {listing(labels[j] for j in varies)}."
        )
    if len(short := np.flatnonzero(population < drawn)):
        found = (f"{labels[j]} ({population[j]:g}, with {drawn[j]:,} drawn)" for j in short)
        raise DataError(
            f"{fpc.name} is below the number of PSUs drawn in the stratum {listing(found, 4)}. It "
            "must be the number in the population, and not a fraction."
        )
    return np.asarray(drawn / population)


def _is_the_weight(name: Any, weights: Any, frame: pd.DataFrame) -> bool:
    """A pattern may match it, as PWGTP* does beside PWGTP1 to PWGTP80."""
    own = weights if isinstance(weights, str) else getattr(weights, "name", None)
    return name == own if own is not None else np.array_equal(column(frame, name), weights)


def _check_pattern(pattern: str, names: list[Any], weights: Any, frame: pd.DataFrame) -> None:
    """Replicates are numbered alike. A pattern must take all of those columns, and no others."""
    stems = {name: re.sub(r"\d+(?=\D*$)", "#", str(name)) for name in frame.columns}
    usual, size = Counter(stems[name] for name in names).most_common(1)[0]
    if "#" not in usual or size < 2:
        return
    alike = [x for x in stems if stems[x] == usual and not _is_the_weight(x, weights, frame)]
    for verb, odd in (
        ("also takes in", [x for x in names if x not in alike]),
        ("leaves out", [x for x in alike if x not in names]),
    ):
        if odd:
            raise DataError(
                f"The pattern {pattern!r} takes {count(size, 'column')} like {alike[0]}, but "
                f"{verb} {listing(odd, 5)}. In a pattern, * stands for any text and [0-9] for one "
                "digit. Mend it, or give replicates= a list of the columns."
            )


def replicate_columns(replicates: Any, weights: Any, frame: pd.DataFrame) -> list[Any]:
    if isinstance(replicates, str):
        names = [x for x in frame.columns if fnmatch.fnmatchcase(str(x), replicates)]
        names = [x for x in names if not _is_the_weight(x, weights, frame)]
        if not names:
            raise DataError(
                f"The pattern {replicates!r} matches no column. In a pattern, * stands for any "
                f"text. The last columns are {listing(map(repr, frame.columns[-4:]))}."
            )
        _check_pattern(replicates, names, weights, frame)
    elif np.ndim(replicates) == 1:
        names = list(replicates)
    else:
        raise DataError("replicates must be a list of column names, or a pattern such as 'repwt*'.")
    if len(set(names)) < max(len(names), 2):
        raise DataError(f"replicates must be at least 2 different columns, not {listing(names)}.")
    return names


def _replicates(survey: Survey, frame: pd.DataFrame, weights: Array) -> ReplicateWeights:
    names, counted = replicate_columns(survey.replicates, survey.weights, frame), weights > 0
    factors = np.zeros((len(names), len(frame)))
    for row, name in zip(factors, names, strict=True):
        values = read.as_numbers(_complete(column(frame, name), str(name)), name, [])
        if stray := int(np.count_nonzero(values[~counted])):
            raise DataError(f"{name} is not 0 in {count(stray, 'row')} whose weight is 0.")
        np.divide(values, weights, out=row, where=counted)
    _check_full(factors, weights, names)
    kind = "Fay's brr" if survey.rho else str(survey.kind)
    scales, labels = _scales(survey, len(names)), list(map(str, names))
    return ReplicateWeights(
        factors=factors, names=labels, scales=scales, mse=bool(survey.mse), kind=kind
    )


def _check_full(factors: Array, weights: Array, names: list[Any]) -> None:
    """A replicate's weights add up to about the same population as the sampling weights."""
    ratios = factors @ weights / (weights.sum() or 1)
    if len(odd := np.flatnonzero((ratios < 0.1) | (ratios > 10))) and weights.any():
        raise DataError(
            f"The weights in {listing((names[j] for j in odd), 4)} add up to {ratios[odd[0]]:.2g} "
            "times the sampling weights. Replicates must be full weights: if they are factors, "
            "multiply them by the sampling weights."
        )


def _scales(survey: Survey, size: int) -> Array:
    usual = {
        "brr": 1 / (size * (1 - survey.rho) ** 2),
        "sdr": 4 / size,
        "bootstrap": 1 / (size - 1),
        "jackknife": (size - 1) / size if survey.rscales is None else 1,
    }
    own = as_array(1 if survey.rscales is None else survey.rscales)
    if own.shape not in ((), (size,)):
        raise DataError(f"rscales must be one number, or one for each of the {size} replicates.")
    own = read.as_weights(np.broadcast_to(own, size), "rscales", [])
    if not own.any():
        raise DataError("rscales is 0 for every replicate.")
    return (survey.scale or usual[str(survey.kind)]) * own
