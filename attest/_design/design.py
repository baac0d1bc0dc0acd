"""The clean data that a model owns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._data.frames import as_array, column, vector
from attest._data.values import as_groups, distinct_values, missing
from attest._design.cross_fit import CrossFit
from attest._design.levels import SeveralLevels
from attest._design.spec import MODELS, WITH_REGRESSORS, Spec
from attest._estimators.estimands import ATE, Estimand, Words
from attest._estimators.methods import Method
from attest._estimators.missingness import MissingnessModel
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._estimators.sample import Sample
from attest._formula.conditioning import Regressors, condition
from attest._formula.expressions import Expression
from attest._formula.matrix import Matrix
from attest._formula.scanning import right_side
from attest._formula.scope import Scope
from attest._inference.clusters import Clusters
from attest._inference.variance import SurveyVariance, Variance
from attest._messages import count, listing
from attest._notes import Note, Topic, announce
from attest._solve.links import LINKS
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array, plain
from attest.exceptions import DataError

#: So few clusters, on so many rows, get a warning.
HANDFUL, MANY_ROWS = 5, 400
#: So many levels, with fewer rows than this each, get a note.
MANY_EFFECTS, FEW_ROWS = 20, 20

_USE_SURVEY = (
    "use survey=attest.Survey(weights, strata=..., psu=...) in place of weights= and groups="
)


class Source(Enum):
    """Where the scores or the predictions come from."""

    MODEL = "fitted"
    SUPPLIED = "supplied"
    LEARNED = "learned"


@dataclass(frozen=True, eq=False)
class Design:
    """The common sample. Arrays have the controls first; `frame` keeps the user's order."""

    spec: Spec
    frame: pd.DataFrame
    #: The position in the user's data of each row of `frame`, and how many rows those data have.
    rows: Array
    n_given: int
    #: The position in `frame` of each row of the arrays.
    order: Array
    n_control: int
    y: Array
    weights: Array | None
    clusters: Clusters | None
    #: Scores and predictions from elsewhere, and the learners that give others.
    supplied: dict[Nuisance, Array]
    cross_fit: CrossFit | None
    matrices: dict[Nuisance, Matrix]
    outcome_name: str
    treatment_name: str
    treated_level: str
    n_dropped: int
    #: Notes on which rows are here, and on how the columns were read.
    notes: tuple[Note, ...]
    #: Where the rows are from two periods, marks those that are not from the base period.
    current: Array | None = None
    survey: SurveyVariance | None = None
    #: Where these are just the rows that have an outcome, how they stand for the others.
    observed: Observed | None = None
    #: With three or more levels of treatment. The two arms are then one level and all the others.
    levels: SeveralLevels | None = None

    @property
    def population(self) -> Design:
        """The rows that the row weights belong to: these, and any that lack only an outcome."""
        return self.observed.whole if self.observed else self

    @property
    def used(self) -> Array:
        """A mask of the user's rows. It is not kept, since every subgroup would have one."""
        used = np.zeros(self.n_given, dtype=bool)
        used[self.rows] = True
        return used

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def n_treated(self) -> int:
        return self.nobs - self.n_control

    @property
    def estimand(self) -> Estimand:
        return self.spec.estimand

    @property
    def words(self) -> Words:
        return self.estimand.words

    @property
    def arms(self) -> tuple[slice, slice]:
        return slice(0, self.n_control), slice(self.n_control, self.nobs)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.n_control, self.n_treated

    @property
    def counts(self) -> tuple[int, int]:
        """The controls and the treated that are analysed, with those that lack only an outcome."""
        whole = self.population
        lacking = [int(np.isnan(whole.y[arm]).sum()) if self.observed else 0 for arm in whole.arms]
        return self.n_control + lacking[0], self.n_treated + lacking[1]

    @property
    def whom(self) -> str:
        """Those whom the effect is averaged over, in words."""
        if self.levels and not self.estimand.everyone:
            return f"the rows where {self.treatment_name} is {self.treated_level}"
        if self.estimand == ATE and "control" in self.spec.choices and not self.levels:
            return f"the rows at these two levels of {self.treatment_name}"
        return self.estimand.population

    @property
    def target(self) -> slice:
        """The rows that the effect is averaged over."""
        return self.estimand.rows(self.n_control)

    @property
    def treated(self) -> Array:
        """A mask of the treated rows."""
        return np.arange(self.nobs) >= self.n_control

    @cached_property
    def is_binary(self) -> bool:
        """Whether the outcome is 0 in some rows, and 1 in all the others."""
        return bool(np.isin(self.y, (0, 1)).all() and np.ptp(self.y) and not self.spec.in_cells)

    @property
    def codes(self) -> Array:
        """Number each row's arm or level. With two periods, each arm has a level in each."""
        if self.levels:
            return self.levels.codes
        return 1 * self.treated if self.current is None else 2 * self.treated + self.current

    @property
    def w(self) -> Array:
        return np.broadcast_to(1.0, self.nobs) if self.weights is None else self.weights

    @cached_property
    def regressors(self) -> dict[Nuisance, Regressors]:
        done: dict[Matrix, Regressors] = {}
        for nuisance, matrix in self.matrices.items():
            if matrix not in done:
                done[matrix] = condition(matrix, self.formula(nuisance))
        return {nuisance: done[matrix] for nuisance, matrix in self.matrices.items()}

    @cached_property
    def sample(self) -> Sample:
        f, g0, g1, c0, c1 = (self.regressors[x].columns for x in WITH_REGRESSORS)
        sample = Sample(
            y=self.y,
            w=self.w if self.weights is None else self.weights / self.weights.mean(),
            n_control=self.n_control,
            sizes=self.sizes,
            f=f,
            g=(g0, g1),
            c=(c0, c1),
            link=LINKS[self.spec.ps_link],
            family=self.spec.family.core(),
            pooled=self.spec.pooled,
            estimand=self.estimand,
            current=self.current,
            fewest_treated=1 if self.spec.in_cells else 2,
        )
        return with_values(sample, self.supplied)

    def with_outcome(self, y: Array, weights: Array | None) -> Design:
        """Return the same rows and regressors, which are not prepared again, with other values."""
        other = replace(self, y=y, weights=weights)
        vars(other)["regressors"] = self.regressors
        return other

    def source(self, nuisance: Nuisance) -> Source:
        if nuisance in self.supplied:
            return Source.SUPPLIED
        learned = self.cross_fit and nuisance in self.cross_fit.descriptions
        return Source.LEARNED if learned else Source.MODEL

    @property
    def parametric(self) -> bool:
        """Whether nothing is supplied or learned."""
        return not (self.supplied or self.cross_fit)

    def regressors_used(self, method: Method) -> list[Nuisance]:
        """List the nuisances whose regressors a method uses."""
        used = [x for x in models_used(method) if x not in self.supplied]
        if method.uses(Nuisance.ENTROPY_WEIGHTS | Nuisance.DISTANCE):
            used.append(Nuisance.PROPENSITY)
        return used + [x for x in CALIBRATIONS if method.uses(x)]

    def exog(self, nuisance: Nuisance) -> pd.DataFrame:
        """Return regressors as the user wrote them, less the redundant ones."""
        matrix, regressors = self.matrices[nuisance], self.regressors[nuisance]
        kept = regressors.kept
        if matrix.dummies:
            matrix, redundant = matrix.dense(), set(regressors.redundant)
            kept = [j for j, name in enumerate(matrix.names) if name not in redundant]
        return pd.DataFrame(matrix.values[kept].T, columns=[matrix.names[j] for j in kept])

    def formula(self, nuisance: Nuisance) -> str:
        """Return a formula as the summary shows it."""
        formulas = self.spec.formulas
        if self.spec.from_arrays:
            right = " + ".join(self.matrices[nuisance].names[1:])
            left = self.outcome_name if nuisance in OUTCOMES else self.treatment_name
            return right if nuisance in CALIBRATIONS else f"{left} ~ {right}"
        if nuisance is Nuisance.PROPENSITY and self.estimand.carries:
            return str(right_side(formulas[nuisance]))
        if nuisance in formulas:
            return formulas[nuisance]
        return formulas[OUTCOMES[CALIBRATIONS.index(nuisance)]].split("~", 1)[1].strip()

    def columns_of(self, codes: Iterable[str]) -> set[Hashable]:
        """Return the data's columns that some of the model's own terms use."""
        scope = self.spec.scope
        names = Scope({**dict.fromkeys(scope.lost, object), **scope.used}, scope.n_rows)
        return {name for code in codes for name in Expression(code, self.frame, names).columns}

    def settings(self) -> dict[str, str]:
        """Describe all that was asked for, apart from the data."""
        learners = self.cross_fit.descriptions.values() if self.cross_fit else ()
        return {**self.spec.settings(), "learners": ", ".join(learners)}

    def title(self, nuisance: Nuisance) -> str:
        """Name the model that some regressors are for."""
        if nuisance is Nuisance.PROPENSITY:
            return f"{self.words.score if self.spec.target_means is None else 'balancing'} model"
        return "outcome model" if nuisance in OUTCOMES else "calibration regressors"

    def remarks(self, nuisance: Nuisance) -> list[Note]:
        """Say which of its regressors are redundant."""
        regressors, notes = self.regressors[nuisance], []
        if regressors.redundant:
            names = listing(regressors.redundant, 20)
            text = f"Dropped from the {self.title(nuisance)} as redundant: {names}."
            notes.append(Note("redundant_regressors", text))
        if regressors.doubtful:
            text = (
                f"{listing(regressors.doubtful)} cannot be told from the other regressors within "
                "rounding, and is dropped. Centre a variable before raising it to a power."
            )
            notes.append(Note("nearly_redundant_regressors", text, Topic.WARNING))
        return notes + self._small_levels(nuisance)

    def _small_levels(self, nuisance: Nuisance) -> list[Note]:
        """Note a category whose levels are too many and too small for a logit or a probit."""
        binary = nuisance in OUTCOMES and self.spec.family.name == "binomial"
        if self.source(nuisance) is not Source.MODEL or not (
            binary or nuisance is Nuisance.PROPENSITY
        ):
            return []
        return [
            Note(
                "small_levels",
                f"{name} has {size:,} levels, with {self.nobs / size:.1f} rows each. So "
                f"many effects from so few rows bias the {self.title(nuisance)}, and make the "
                "standard error unreliable. Consider merging levels.",
            )
            for name, size in self.matrices[nuisance].level_counts().items()
            if size >= MANY_EFFECTS and self.nobs < FEW_ROWS * size
        ]

    def in_frame_order(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def series(self, values: Array, name: str) -> pd.Series:
        """Put one value per row on the user's index."""
        return pd.Series(self.in_frame_order(values), self.frame.index.copy(), name=name)

    def labels(self, positions: Array) -> pd.Index:
        return self.frame.index[np.sort(self.order[positions])]

    def places(self, part: Design) -> Array:
        """Return the position here of each row of a design that was cut from this one."""
        return np.flatnonzero(part.used[self.used][self.order])

    def narrow(self, variance: Variance, part: Design) -> tuple[Variance, Array]:
        """Return a variance of this design for a part of it, and the places of its units."""
        return variance.take(self.population.places(part.population), part.population.order)

    def widen(self, values: Array) -> Array:
        """Put values for these rows among those of the population, with zeros."""
        if not self.observed:
            return values
        wide = np.zeros((self.population.nobs, *values.shape[1:]))
        wide[self.population.places(self)] = values
        return wide

    def _is_ours(self, index: pd.Index) -> bool:
        return index[self.rows].equals(self.frame.index)

    def lookup(self, value: Any, what: str, complete: bool) -> pd.Series:
        """Read a column name, or a vector over the user's rows or over the rows used."""
        by_label = self.spec.has_index
        if not isinstance(value, str) and np.shape(value) == (self.n_given,):
            if not isinstance(value, pd.Series | pd.Index):
                value = as_array(value)[self.rows]
            elif not by_label or isinstance(value, pd.Index) or self._is_ours(value.index):
                value = value[self.used]
        series = vector(value, self.frame, what, by_label)
        if complete and (n_missing := int(missing(series, what).sum())):
            raise DataError(
                f"{what} is missing in {count(n_missing, 'row')} of the fit. Pass groups= to the "
                "model, which takes one common sample."
            )
        return series

    def read_clusters(self, groups: Any) -> Clusters:
        """Read clusters that are given after the model was built."""
        name = groups if isinstance(groups, str) else "groups"
        notes: list[Note] = []
        codes = cluster_codes(self.lookup(groups, name, complete=True), name, notes)
        dotted = {x: distinct_values(column(self.frame, x), x)[0] for x in self.spec.dotted}
        taken = [x for x, own in dotted.items() if np.array_equal(own, codes)]
        if taken and codes.max() + 1 < len(codes):  # any continuous column has a value for each row
            raise DataError(
                f"The dot in the formula has made the clusters, {taken[0]}, a regressor. Pass "
                "groups= to the model, and the dot will leave them out."
            )
        announce(notes)
        return Clusters(codes[self.order], name)


@dataclass(frozen=True, eq=False)
class Observed:
    """All the rows, with NaN where an outcome is missing, and the regressors that explain that."""

    whole: Design
    matrix: Matrix

    @cached_property
    def missingness(self) -> MissingnessModel:
        z, w = condition(self.matrix, str(self.whole.spec.observed)).columns, self.whole.w
        return MissingnessModel(z, w / w.mean(), ~np.isnan(self.whole.y))

    @cached_property
    def multipliers(self) -> Array:
        with RowWeights.tracked(self.whole.nobs) as w:  # to solve it as exactly as a fit does
            return np.asarray(plain(self.missingness.multipliers(w.value)))


def cluster_codes(
    values: pd.Series, name: str, notes: list[Note], remedy: str = _USE_SURVEY
) -> Array:
    """Number the clusters. Warn if they are so few and large that they may restart in strata."""
    codes, labels = as_groups(values, name, notes)
    if len(codes) >= MANY_ROWS and 2 <= (size := len(labels)) <= HANDFUL:
        text = (
            f"{name} has only {size} values on {len(codes):,} rows, too few clusters for a "
            "reliable variance. If they are a survey's PSU ids, which start again in each "
            f"stratum, {remedy}."
        )
        notes.append(Note("few_clusters", text, Topic.WARNING))
    return codes


def models_used(*methods: Method) -> list[Nuisance]:
    """List which of the score and the two predictions these methods need."""
    needs = [(x.uses(Nuisance.PROPENSITY), x.predicts(0), x.predicts(1)) for x in methods]
    return [model for j, model in enumerate(MODELS) if any(need[j] for need in needs)]


def with_values(sample: Sample, values: Mapping[Nuisance, Array]) -> Sample:
    """Put scores and predictions from elsewhere in the place of their models."""
    score, m0, m1 = (values.get(nuisance) for nuisance in MODELS)
    return replace(sample, score=score, predictions=(m0, m1))
