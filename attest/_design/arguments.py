"""Check a model's arguments, and build its problem from them."""

from __future__ import annotations

from typing import Any

import numpy as np

from attest._core.links import LINKS
from attest._core.workers import entropy
from attest._design.build import build
from attest._design.design import Spec
from attest._design.families import OutcomeFamily
from attest._design.frames import has_index, own_frame, subset_mask, vector
from attest._design.learners import CrossFit
from attest._design.problem import Problem
from attest._design.scope import Scope
from attest._messages import choose, warn, whole_number
from attest.exceptions import DataError


def make_problem(
    outcome: Any,
    treatment: Any,
    data: Any,
    options: dict[str, Any],
    namespace: Any,
    from_arrays: bool = False,
) -> Problem:
    """Build a problem. `options` has every keyword of `ATT.from_formula`."""
    frame = own_frame(data)
    if not isinstance(options["pooled"], bool | np.bool_):
        raise DataError(f"pooled must be True or False, not {options['pooled']!r}.")
    formulas = {"f": treatment, **_by_arm("g", outcome, "outcome")}
    if options["pooled"] and formulas["g0"] != formulas["g1"]:
        raise DataError("pooled=True fits one outcome model, so it takes one outcome formula.")
    if options["calibrate"] is not None:
        formulas |= _by_arm("c", options["calibrate"], "calibrate")

    given = {key: options[key] for key in ("weights", "groups", "propensity")}
    if options["predictions"] is not None:
        pair = options["predictions"]
        if not isinstance(pair, tuple | list) or len(pair) != 2 or any(x is None for x in pair):
            raise DataError("predictions must be a pair (m0, m1) of column names or arrays.")
        given["m0"], given["m1"] = pair
    given = {key: value for key, value in given.items() if value is not None}
    spec = Spec(
        formulas=formulas,
        family=OutcomeFamily.read(options["family"]),
        ps_link=choose("ps_link", options["ps_link"], LINKS),
        pooled=bool(options["pooled"]),
        treated=options["treated"],
        scope=Scope(namespace, len(frame)),
        sources={key: value if isinstance(value, str) else key for key, value in given.items()},
        has_index=has_index(data),
        from_arrays=from_arrays,
    )
    cross_fit = _cross_fit(options)
    design = build(
        spec,
        frame,
        {key: vector(value, frame, key, spec.has_index) for key, value in given.items()},
        None
        if options["subset"] is None
        else subset_mask(options["subset"], frame, spec.has_index),
        choose("value of missing", options["missing"], ["drop", "raise"]),
    )
    spec.scope.close()
    _ = design.sample  # so that faults in the regressors show now, and not at the first fit
    for message in design.warnings:
        warn(message)
    return Problem(design, cross_fit)


def _by_arm(symbol: str, value: Any, what: str) -> dict[str, Any]:
    pair = value if isinstance(value, tuple | list) else (value, value)
    if len(pair) != 2 or (symbol == "c" and isinstance(value, list)):
        raise DataError(f"{what} must be one formula, or a tuple of two: (controls, treated).")
    return {f"{symbol}{arm}": formula for arm, formula in enumerate(pair)}


def _cross_fit(options: dict[str, Any]) -> CrossFit | None:
    rivals = {"ps_learner": "propensity", "outcome_learner": "predictions"}
    learners = {name: options[name] for name in rivals if options[name] is not None}
    for name in learners:
        if options[rivals[name]] is not None:
            raise DataError(f"Give either {name} or {rivals[name]}, not both.")
    folds = whole_number("folds", options["folds"], 2)
    repeats = whole_number("repeats", options["repeats"], 1)
    if learners:
        return CrossFit.of(learners, folds, repeats, entropy(options["seed"]))
    if (folds, repeats) != (5, 1):
        raise DataError("folds and repeats apply only with ps_learner or outcome_learner.")
    return None
