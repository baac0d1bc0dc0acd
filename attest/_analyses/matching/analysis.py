"""Match a model's rows, and estimate the effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from attest._analyses.fitting.fit import Stages
from attest._analyses.fitting.model import Model
from attest._analyses.fitting.trimming import dropping_note, without_incomparable
from attest._analyses.matching import distances
from attest._analyses.matching.adjustment import adjust
from attest._analyses.matching.estimator import Matched, match
from attest._analyses.matching.fit import MatchedFit
from attest._analyses.matching.fitted_score import FittedScore
from attest._analyses.matching.neighbours import Space
from attest._analyses.matching.options import Matching, MatchingMethod, refusal
from attest._design.design import Design
from attest._design.overlap import outside_span, single_causes
from attest._diagnostics import cautions
from attest._diagnostics.explanations import explain
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._inference.arms import Arms
from attest._inference.jackknife import effective_df
from attest._inference.matched import AbadieImbens
from attest._inference.variance import CovarianceFactor, Variance
from attest._limits import enough_memory
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.columns import dense_basis
from attest._solve.failures import Separated
from attest._solve.tape import Array
from attest.exceptions import OverlapError

#: The rows, itself included, from which a row's variance is taken. Stata has the same.
FOR_THE_VARIANCE = {"mahalanobis": 3, "score": 2}

_UNCORRECTED = Note(
    "uncorrected_variance",
    "In this sample, the correction for the fitted score would take away all of a variance. So it "
    "is left out, and the standard errors treat the score as known.",
    Topic.WARNING,
)


@enough_memory()
def fit_matching(
    model: Model, method: MatchingMethod, variance: Variance, use_t: bool
) -> MatchedFit:
    if reason := refusal(model._design, method, bool(variance.clusters)):
        raise reason
    options, notes = method.options, list[Note]()
    model = _with_overlap(model, method, notes)
    design, matched, rows = model._design, *_matched(model, options, notes)
    weights = np.zeros(design.nobs)
    weights[rows] = matched.weights
    values, factor = np.zeros(3), CovarianceFactor.of(np.zeros((design.nobs, 3)))
    widening = np.ones(3)
    if design.spec.has_outcome:
        values, factor.d[rows], widening = _estimate(
            model, options, matched, rows, variance.corrected, notes
        )
    shares = np.column_stack([weights * ~design.treated, weights * design.treated])
    factor = replace(factor, arms=(Arms.of(shares),) * 3)
    notes += [x for own in design.regressors_used(method) for x in design.remarks(own)]
    notes += cautions.poor_overlap(design, weights) + cautions.no_error(
        design, variance, factor.arms[0]
    )
    return MatchedFit(
        stages=Stages(model, []),
        method=method,
        variance=AbadieImbens(small_samples=variance.corrected),
        use_t=use_t,
        values=values,
        influence=np.zeros((0, 3)),
        factors=[factor],
        weights=weights,
        exact_weights=True,
        notes=tuple(dict.fromkeys(notes)),
        rows=rows,
        widening=widening,
        neighbours=dict(matched.matches),
    )


def _with_overlap(model: Model, method: MatchingMethod, notes: list[Note]) -> Model:
    """Refuse models that set target rows apart, or leave those out, as every method does."""
    whole = model._design
    while error := _set_apart(model, method):
        smaller = whole.spec.drop_incomparable and without_incomparable(model, [error], whole)
        if not smaller:
            raise explain(error, model._design, model._design.regressors_used(method))
        model, notes[:] = smaller, smaller._design.notes[-1:]
    return model


def _set_apart(model: Model, method: MatchingMethod) -> Separated | None:
    design = model._design
    for arm in design.estimand.targets:
        # A nearest row exists in any case, so the distance's own columns count only if asked to.
        asked = design.spec.drop_incomparable and method.options.on != "score"
        for own in [OUTCOMES[1 - arm]] * method.predicts(1 - arm) + [Nuisance.PROPENSITY] * asked:
            lost, columns = outside_span(design, own, arm)
            if len(lost):
                return Separated(design.title(own), lost, columns)
    try:
        with model._first_stages.fitted() as fit:
            _ = method.options.on == "score" and fit.propensity
    except Separated as error:
        return error
    return None


def _matched(model: Model, options: Matching, notes: list[Note]) -> tuple[Matched, Array]:
    """Also return the rows that remain. Dropping some does not change the others' distances."""
    design = model._design
    strata, rows = distances.exact_strata(design, options.exact, notes), np.arange(design.nobs)
    if options.on == "score":
        whole = distances.by_score(model._first_stages.scores(), strata, design.n_control)
    else:
        whole = distances.by_mahalanobis(design, strata)
    space, targets = whole, design.estimand.targets
    while (found := match(space, targets, options.neighbors, options.caliper))[1].any():
        rows, lost = rows[~found[1]], rows[found[1]]
        left = np.bincount(design.treated[rows], minlength=2).tolist()
        if not design.spec.drop_incomparable or min(left) < 2:
            raise _unmatched(design, options, lost)
        space = whole.take(rows)
    if space is not whole:
        notes.append(dropping_note(design, left))
    elif options.on != "score":
        notes += _unlike(design)
    return found[0], rows


def _unmatched(design: Design, options: Matching, lost: Array) -> OverlapError:
    words, sizes = design.words, np.bincount(design.treated[lost], minlength=2)
    whom = " and ".join(
        f"{count(sizes[arm], words.row[arm])} (of {design.sizes[arm]:,})"
        for arm in (1, 0)
        if sizes[arm]
    )
    needs, ways = [], []
    if options.exact:
        needs.append(
            f"{count(options.neighbors, 'row')} of the other arm with the same "
            f"{listing(options.exact)}"
        )
        ways.append("Coarsen the exact columns")
    if options.caliper is not None:
        needs.append(f"a row of the other arm within {options.caliper:g}")
        ways.append("widen the caliper" if ways else "Widen the caliper")
    if not design.spec.drop_incomparable:
        ways.append(
            "or give the model overlap='drop', for the effect on the rows that have matches"
        )
    text = f"There are no matches for {whom}: each needs {', and '.join(needs)}. {', '.join(ways)}."
    return OverlapError(text, design.labels(lost))


def _unlike(design: Design) -> list[Note]:
    """A nearest row always exists, even for a row that is unlike all of the other arm."""
    matrices = [design.matrices[Nuisance.PROPENSITY]]
    causes = [
        why for arm in design.estimand.targets for why, _ in single_causes(design, matrices, arm)
    ]
    text = f"Some rows are matched to rows that are unlike them: {listing(causes, 3)}."
    return [Note("extrapolation", text, Topic.OVERLAP)] if causes else []


def _estimate(
    model: Model,
    options: Matching,
    matched: Matched,
    rows: Array,
    small_samples: bool,
    notes: list[Note],
) -> tuple[Array, Array, Array]:
    """Return the values, the root of each row's part in their variances, and their widening."""
    design = model._design
    y, m, held = design.y[rows], np.zeros((2, len(rows))), None
    if options._adjusts:
        m, held = adjust(design, rows, matched, small_samples, notes)
    parts = matched.variances(y, m, FOR_THE_VARIANCE[options.on])
    variances, changes, doubt = parts.sum(axis=1), np.zeros(3), np.zeros(3)
    if options.on == "score" and Nuisance.PROPENSITY not in design.supplied:
        score = _fitted_score(model, options, matched, rows)
        changes = score.changes(y, m)
        if (variances + changes)[variances > 0].min(initial=1) <= 0:
            changes = np.zeros(3)
            notes.append(_UNCORRECTED)
        doubt = score.doubt(changes, effective_df(np.sqrt(parts[0])))
    corrected = variances + changes
    widened = (
        (held.widen(variances, matched) if held else variances) + changes + doubt * small_samples
    )
    parts *= _ratio(corrected, variances)[:, None]
    return matched.estimate(y, m), np.sqrt(parts.T), np.sqrt(_ratio(widened, corrected))


def _ratio(new: Array, old: Array) -> Array:
    return np.asarray(np.divide(new, old, out=np.ones(len(old)), where=old > 0))


def _fitted_score(model: Model, options: Matching, matched: Matched, rows: Array) -> FittedScore:
    design, p = model._design, model._first_stages.scores()
    with model._first_stages.fitted() as fit:
        index = fit.sample.f.times(fit.weighting.propensity_model().coef)
        slope = np.where((p > 0) & (p < 1), fit.sample.link.density(index), 0)
        information = np.where(slope > 0, slope * fit.sample.link.rho(index), 0)
    f = distances.whitened(design)
    f = f @ dense_basis(f.T * np.sqrt(information)).transform / np.sqrt(design.nobs)
    strata = distances.exact_strata(design, options.exact, [])
    by_regressors: Space = distances.by_mahalanobis(design, strata).take(rows)
    return FittedScore(matched, f[rows], p[rows], slope[rows], by_regressors, options.neighbors)
