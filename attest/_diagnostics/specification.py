"""Score tests of each parametric model against the squares and products of its regressors.

With residuals r, GLM weights v and further terms E, let E~ be E less its v-weighted
regression on the model's regressors, and U = w r E~, summed within clusters. Then
(sum U)' (sum U U')^-1 (sum U) is chi-squared on the number of terms. For a binary response, the
middle matrix is too small in just the samples that lack a rare event. So the statistic is also
taken with the variance that the model itself gives U, and the smaller of the two counts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, combinations_with_replacement, islice

import numpy as np

from attest._design.design import Design, Source
from attest._diagnostics.explanations import explained
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.nuisances import OUTCOMES, Nuisance, Nuisances
from attest._formula.matrix import Matrix
from attest._inference.clusters import by_unit
from attest._solve.columns import Columns, dense_basis
from attest._solve.families import Family, binomial
from attest._solve.glm import GlmFit
from attest._solve.tape import Array
from attest.exceptions import DataError, OverlapError

#: A test has at most so many terms, and needs so many rows (or events) and clusters for each.
MOST_TERMS, ROWS_PER_TERM, CLUSTERS_PER_TERM = 60, 10, 8
#: A survey's test has an F distribution, and so needs fewer degrees of freedom for each term.
DEGREES_PER_TERM = 5


@dataclass(frozen=True)
class ScoreTest:
    statistic: float = np.nan
    #: Each term's own z statistic. Their number is the degrees of freedom.
    terms: dict[str, float] = field(default_factory=dict)
    #: Whether there were other terms, which the data are too few to test.
    partial: bool = False
    #: Why there is no test, if there is none.
    reason: str = ""


@dataclass(frozen=True)
class _Model:
    """A fitted model, on the rows that it does not predict perfectly."""

    rows: Array
    #: The independent regressors as the user wrote them, on those rows.
    x: Matrix
    y: Array
    index: Array
    family: Family


def test_models(first_stages: FirstStages) -> dict[str, ScoreTest]:
    design = first_stages.design
    models = {"propensity": Nuisance.PROPENSITY}
    if design.spec.pooled:
        models["outcome"] = OUTCOMES[0]
    else:
        models |= {"control outcome": OUTCOMES[0], "treated outcome": OUTCOMES[1]}
    with first_stages.fitted() as fit:
        return {label: _test(design, fit, nuisance) for label, nuisance in models.items()}


def _test(design: Design, fit: Nuisances, nuisance: Nuisance) -> ScoreTest:
    if (source := design.source(nuisance)) is not Source.MODEL:
        return ScoreTest(reason=f"its values are {source.value}, so it has no formula to extend")
    try:
        with explained(design, [nuisance]):
            model = (_outcome if nuisance in OUTCOMES else _propensity)(design, fit, nuisance)
    except OverlapError:
        raise
    except DataError:
        return ScoreTest(reason="it has more columns than rows, and cannot be fitted")
    if not len(model.rows) or np.ptp(model.y) == 0:
        return ScoreTest(reason="it predicts every row exactly")
    return _score_test(design, model)


def _propensity(design: Design, fit: Nuisances, nuisance: Nuisance) -> _Model:
    fitted = fit.weighting.propensity_model()
    rows = _not_separated(np.arange(design.nobs), fitted)
    index, family = fit.sample.f.times(fitted.coef)[rows], binomial(fit.sample.link)
    x = _independent(design, nuisance).take(rows)
    return _Model(rows, x, fit.treatment[rows], index, family)


def _outcome(design: Design, fit: Nuisances, nuisance: Nuisance) -> _Model:
    model, x = fit.outcome_model(OUTCOMES.index(nuisance)), _independent(design, nuisance)
    rows = _not_separated(np.arange(design.nobs)[model.rows], model.fitted)
    if design.spec.pooled:
        x = replace(
            x, values=np.vstack([x.values, fit.treatment]), names=[*x.names, design.treatment_name]
        )
    index = model.index(fit.treatment)[rows]
    return _Model(rows, x.take(rows), design.y[rows], index, model.family)


def _independent(design: Design, nuisance: Nuisance) -> Matrix:
    matrix, kept = design.matrices[nuisance], design.regressors[nuisance].kept
    names, dummies = [matrix.names[j] for j in kept], matrix.dummies
    dummies = dummies and replace(dummies, position=int(np.searchsorted(kept, dummies.position)))
    return Matrix(matrix.values[kept], names, [], matrix.intercept, {}, dummies)


def _not_separated(rows: Array, fitted: GlmFit) -> Array:
    return rows if fitted.separated is None else rows[~fitted.separated]


def _score_test(design: Design, model: _Model) -> ScoreTest:
    residual, information = _residuals(model)
    w = design.w[model.rows]
    most = _most_terms(design, model)
    terms = _added_terms(model, w * information)
    if (first := next(terms, None)) is None:
        return ScoreTest(reason="it is saturated, so no square or product adds anything")
    if np.abs(residual).max() <= 1e-10 * np.abs(model.y).max():
        return ScoreTest(reason="it predicts every row exactly")
    if not most:
        return ScoreTest(reason="there are too few rows, events or clusters")
    weighted, names = np.zeros((most, len(w))).T, []
    for j, (name, term) in enumerate(chain([first], islice(terms, most - 1))):
        weighted[:, j] = w * term
        names.append(name)
    weighted, u = weighted[:, : len(names)], np.zeros((len(names), design.nobs)).T
    u[model.rows] = weighted * residual[:, None]
    total, whole = u.sum(axis=0), design.population
    by_units = (
        whole.survey.deviations if whole.survey else partial(by_unit, clusters=whole.clusters)
    )
    tests = [_chi_squared(total, by_units(design.widen(u)), names)]
    if model.family.edges == (0, 1) and np.isin(model.y, (0, 1)).all():
        tests.append(_chi_squared(total, weighted * np.sqrt(information)[:, None], names))
    return replace(min(tests, key=lambda x: x.statistic), partial=next(terms, None) is not None)


def _chi_squared(total: Array, d: Array, names: list[str]) -> ScoreTest:
    """Test the terms' total scores, given their covariance d'd."""
    basis = dense_basis(d.T)
    scores = {names[j]: float(total[j] / np.linalg.norm(d[:, j])) for j in basis.kept}
    return ScoreTest(float(np.square(total @ basis.transform).sum() / len(d)), scores)


def _residuals(model: _Model) -> tuple[Array, Array]:
    """Return each row's score in its index, and the expected curvature."""
    if model.family.equation.linear:
        return model.y - model.index, np.ones(len(model.y))
    terms = model.family.equation.terms
    return terms(model.index, model.y)[0], terms(model.index, model.family.mean(model.index))[1]


def _most_terms(design: Design, model: _Model) -> int:
    """Return how many terms the data can bear. With more, a right model is rejected too often."""
    rows = min(len(model.y) - model.x.width, *(np.sum(model.y != x) for x in model.family.edges))
    most = min(MOST_TERMS, max(rows, 0) // ROWS_PER_TERM)
    if survey := design.population.survey:
        most = min(most, (survey.design_df + 1) // DEGREES_PER_TERM)
    elif design.clusters is not None:
        n_clusters = len(np.unique(design.clusters.codes[model.rows]))
        most = min(most, (n_clusters + 1) // CLUSTERS_PER_TERM)
    return int(most)


def _added_terms(model: _Model, v: Array) -> Iterator[tuple[str, Array]]:
    """Yield the name and the E~ of each square or product that adds to those before it."""
    x, root = _Centred(model.x, v), np.sqrt(v)
    z = x.columns.scaled(root)
    span = z.orthonormal()
    added: list[Array] = []
    for i, j in islice(_pairs(x.correlations(model.index)), 20 * MOST_TERMS):
        product = x[i] * x[j] * root
        term = product - (span @ product) @ span / len(v)
        new = term - sum((earlier @ term) * earlier for earlier in added)
        if np.linalg.norm(new) > 1e-6 * np.linalg.norm(product):
            added.append(new / np.linalg.norm(new))
            name = _product_name(x.names[i], x.names[j])
            yield name, np.divide(term, root, out=0 * term, where=root > 0)


class _Centred:
    """The regressors that vary, less their v-weighted means. A dummy is made when it is needed."""

    def __init__(self, x: Matrix, v: Array) -> None:
        varies = np.ptp(x.values, axis=1) > 0
        dense = x.values[varies] - (x.values[varies] @ v / v.sum())[:, None]
        self._dense, self._dummies = dense / np.abs(dense).max(axis=1, keepdims=True), x.dummies
        self.names = [name for name, keep in zip(x.names, varies, strict=True) if keep]
        self.columns, self._at, self._levels = Columns.constant(len(v)), 0, np.zeros(0, dtype=int)
        if dummies := x.dummies:
            names, self._sizes = ["Intercept", *dummies.names], np.bincount(dummies.codes)
            self.columns = Columns.of_levels(dummies.codes, names, dummies.category)
            self._means = np.bincount(dummies.codes, v) / v.sum()
            self._levels = 1 + np.flatnonzero((self._sizes[1:] > 0) & (self._sizes[1:] < len(v)))
            self._at = int(varies[: dummies.position].sum())
        if self.names:
            self.columns += Columns.of(self._dense, self.names)
        self.names[self._at : self._at] = [self.columns.names[j] for j in self._levels]

    def __getitem__(self, j: int) -> Array:
        if self._dummies and 0 <= j - self._at < len(self._levels):
            level = self._levels[j - self._at]
            return np.asarray((self._dummies.codes == level) - self._means[level])
        return np.asarray(self._dense[j if j < self._at else j - len(self._levels)])

    def correlations(self, index: Array) -> Array:
        """Return each one's absolute correlation with the fitted index, up to a common factor."""
        index = index - index.mean()
        dense = np.abs(self._dense @ index) / np.linalg.norm(self._dense, axis=1)
        if not self._dummies:
            return np.asarray(dense)
        sizes, means = self._sizes[self._levels], self._means[self._levels]
        lengths = np.sqrt(sizes * (1 - 2 * means) + len(index) * means**2)
        sums = np.bincount(self._dummies.codes, index)[self._levels]
        return np.insert(dense, self._at, np.abs(sums) / lengths)


def _pairs(correlation: Array) -> list[tuple[int, int]]:
    """Order the pairs of columns: squares first, and then by how they correlate with the index."""
    pairs = combinations_with_replacement(np.argsort(-correlation)[: 2 * MOST_TERMS].tolist(), 2)
    ordered = sorted(pairs, key=lambda x: (x[0] != x[1], -correlation[x[0]] * correlation[x[1]]))
    return [(min(pair), max(pair)) for pair in ordered]


def _product_name(first: str, second: str) -> str:
    if first != second:
        return f"{first}:{second}"
    return f"I({first}**2)" if first.isidentifier() else f"the square of {first}"
