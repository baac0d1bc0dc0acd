"""How well each learner predicts out of fold, beside the formula's GLM and a constant."""

from __future__ import annotations

from collections.abc import Sequence
from types import EllipsisType

import numpy as np
import pandas as pd

from attest._design.design import Design, Source
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._learners import members, mixture
from attest._learners.learners import out_of_fold
from attest._learners.task import Task
from attest._solve.tape import Array


def learner_scores(design: Design, models: Sequence[Nuisance]) -> pd.DataFrame:
    """Score those of the models that are learned. With several splits, take the first."""
    cross_fit = design.cross_fit
    learned = {_name(design, x): x for x in models if design.source(x) is Source.LEARNED}
    if not (cross_fit and learned):
        return pd.DataFrame(
            [], pd.Index([], name="model"), ["metric", "learner", "glm", "constant"]
        )
    rows: dict[str, dict[str, str | float]] = {}
    for name, nuisance in learned.items():
        levels = [f"{x!r} {name}" for x in design.levels.labels] if design.levels else [name]
        if levels[0] not in cross_fit.scores:
            for k, task in enumerate(Task.each(design, nuisance, 0)):
                cross_fit.scores[levels[k]] = _row(task, k if design.levels else ...)
        rows |= {name: cross_fit.scores[name] for name in levels}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))


def _name(design: Design, nuisance: Nuisance) -> str:
    if nuisance is Nuisance.PROPENSITY:
        return design.words.score
    return (
        "outcome"
        if design.spec.pooled or design.levels
        else f"{design.words.arms[OUTCOMES.index(nuisance)]} outcome"
    )


def _row(task: Task, level: int | EllipsisType) -> dict[str, str | float]:
    design, nuisance = task.design, task.nuisance
    assert design.cross_fit is not None
    rivals = {
        "learner": {
            key: design.in_frame_order(out_of_fold(design, key)[0, :, level]) for key in task.at
        },
        "glm": mixture.predictions(task, members.glm),
        "constant": mixture.predictions(task, members.constant),
    }
    metric, loss = ("log loss", _log_loss) if nuisance is Nuisance.PROPENSITY else ("RMSE", _rmse)
    row: dict[str, str | float] = {"metric": metric}
    row |= {name: loss(task.own(x), *task.truth) if x else np.nan for name, x in rivals.items()}
    shares = design.cross_fit.mixtures.get(nuisance, {})
    return row | {f"weight_{name}": x[0 if level is ... else level] for name, x in shares.items()}


def _rmse(predicted: Array, y: Array, w: Array) -> float:
    return float(np.sqrt(w @ (y - predicted) ** 2))


def _log_loss(scores: Array, t: Array, w: Array) -> float:
    with np.errstate(divide="ignore"):
        return float(-w @ np.log(np.where(t == 1, scores, 1 - scores)))
