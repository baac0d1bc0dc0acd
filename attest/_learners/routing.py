"""Take sampling weights and clusters to the parts of a learner that need them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from attest._solve.tape import Array
from attest.exceptions import DataError


def parts(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Yield every estimator and splitter within a learner, those in a grid included."""
    seen = set() if seen is None else seen
    if id(value) in seen or isinstance(value, type):
        return
    seen.add(id(value))
    inner: Any = ()
    if hasattr(value, "get_params") or hasattr(value, "get_n_splits"):
        yield value
        inner = getattr(value, "__dict__", {}).values()
    elif isinstance(value, dict):
        inner = value.values()
    elif isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        inner = value
    for member in list(inner):
        yield from parts(member, seen)


def fit_with(
    learner: Any, name: str, x: pd.DataFrame, y: Array, weights: Array | None, groups: Array | None
) -> None:
    from sklearn import config_context, get_config

    routing, options = get_config().get("enable_metadata_routing", False), {}
    if groups is not None:
        _make_splits(learner, x, y, groups)
        if any(map(_wants_clusters, parts(learner))):
            options["groups"] = groups
    # Only scikit-learn's routing can take clusters to any depth, or weights through an ensemble.
    needed = bool(options) or (weights is not None and _has_pipelines_in_ensemble(learner))
    with config_context(enable_metadata_routing=routing or needed):
        if needed and not routing:
            _request(learner, weighted=weights is not None)
        if weights is not None:
            options[_weight_keyword(learner, name, routing or needed)] = weights
        if "groups" in options:
            _shield_final_estimators(learner)
        learner.fit(x, y, **options)


def _has_pipelines_in_ensemble(learner: Any) -> bool:
    ensembles = (x for x in parts(learner) if isinstance(getattr(x, "estimators", None), list))
    return any(hasattr(part, "steps") for x in ensembles for part in parts(x))


def _is_stack(part: Any) -> bool:
    return hasattr(part, "final_estimator") and hasattr(part, "cv")


def _make_splits(learner: Any, x: pd.DataFrame, y: Array, groups: Array) -> None:
    """Give ready splits to each part that sees all these rows, so that it needs no routing."""
    if _wants_clusters(getattr(learner, "cv", None)):
        learner.cv = list(learner.cv.split(x, y, groups))
    for _, step in getattr(learner, "steps", ()):
        _make_splits(step, x, y, groups)
    if getattr(learner, "regressor", None) is not None:
        _make_splits(learner.regressor, x, y, groups)


def _shield_final_estimators(learner: Any) -> None:
    """Let a stack's final estimator ignore the clusters, which it is handed unasked."""
    from sklearn.base import is_classifier
    from sklearn.linear_model import LogisticRegression, RidgeCV

    for stack in filter(_is_stack, list(parts(learner))):
        if stack.final_estimator is None:
            stack.final_estimator = LogisticRegression() if is_classifier(stack) else RidgeCV()
        if not any(map(_wants_clusters, parts(stack.final_estimator))):
            stack.final_estimator = _IgnoringGroups(stack.final_estimator)


class _IgnoringGroups:
    """Stands in for an estimator, and drops `groups` from its fit."""

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator

    def fit(self, x: Any, y: Any, groups: Any = None, **options: Any) -> _IgnoringGroups:
        self._estimator.fit(x, y, **options)
        return self

    def __getattr__(self, name: str) -> Any:
        return getattr(self._estimator, name)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return type(self), (self._estimator,)

    def __sklearn_clone__(self) -> _IgnoringGroups:
        from sklearn.base import clone

        return type(self)(clone(self._estimator))


def _takes(estimator: Any, keyword: str) -> bool:
    from sklearn.utils.validation import has_fit_parameter

    return hasattr(estimator, "fit") and bool(has_fit_parameter(estimator, keyword))


def _wants_clusters(part: Any) -> bool:
    if hasattr(part, "get_n_splits") and hasattr(part, "get_metadata_routing"):
        return bool(part.get_metadata_routing().split.requests.get("groups"))
    return _takes(part, "groups")


def _request(learner: Any, weighted: bool) -> None:
    """Ask for the clusters, and for the weights in all that predicts or scores."""
    from sklearn.metrics import get_scorer

    for part in parts(learner):
        if hasattr(part, "set_fit_request") and _takes(part, "groups"):
            part.set_fit_request(groups=True)
        if not weighted:
            continue
        if hasattr(part, "set_fit_request") and _takes(part, "sample_weight"):
            part.set_fit_request(sample_weight=hasattr(part, "predict"))
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if isinstance(getattr(part, "scoring", None), str) and hasattr(part, "cv"):
            part.scoring = get_scorer(part.scoring).set_score_request(sample_weight=True)


def _weight_keyword(learner: Any, name: str, routed: bool) -> str:
    """Find the argument of `fit` that takes sampling weights to every final estimator."""
    inner = [
        x
        for x in (getattr(learner, key, None) for key in ("estimator", "regressor"))
        if x is not None
    ]
    # Bagging and boosting use the weights themselves.
    resamples = hasattr(learner, "estimator_params")
    grid = getattr(learner, "param_grid", None) or getattr(learner, "param_distributions", None)
    for candidate in _candidates(grid) if routed else ():  # unrouted, such a candidate fails aloud
        _weight_keyword(candidate, name, routed)
    if hasattr(learner, "steps"):
        step, last = learner.steps[-1]
        keyword = _weight_keyword(last, name, routed)
        return keyword if routed else f"{step}__{keyword}"
    if isinstance(getattr(learner, "estimators", None), list):  # voting and stacking
        for member in (x for _, x in learner.estimators if x != "drop"):
            _weight_keyword(member, name, routed)
        return "sample_weight"
    if inner and not resamples and (routed or not _takes(learner, "sample_weight")):
        return _weight_keyword(inner[0], name, routed)
    if _takes(learner, "sample_weight") and not (routed and _declines(learner)):
        return "sample_weight"
    raise DataError(
        f"The model has sampling weights, but {type(learner).__name__} in {name} takes no "
        "sample_weight. Choose a learner that does."
    )


def _candidates(grid: Any) -> Iterator[Any]:
    """Yield the estimators that a search's grid may put in the place of a final one."""
    for options in grid if isinstance(grid, list) else [grid or {}]:
        for values in (x for x in options.values() if isinstance(x, list | tuple)):
            yield from (x for x in values if hasattr(x, "predict"))


def _declines(estimator: Any) -> bool:
    """Say whether an estimator has told the routing not to give it the weights."""
    with suppress(AttributeError):  # one that routes further has no requests of its own
        return estimator.get_metadata_routing().fit.requests.get("sample_weight") not in (
            True,
            None,
        )
    return False
