"""How strong a confounder each observed column would be, were it left out."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._analyses.fitting.fit import Fit
from attest._analyses.sensitivity.confounding import Adjustment
from attest._design.design import Design, models_used
from attest._design.restriction import without_columns
from attest._design.spec import MODELS
from attest._diagnostics.explanations import explained
from attest._estimators.effect import Effect
from attest._estimators.methods import Method
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._inference.workers import progress
from attest._learners.splits import domains
from attest._messages import choose
from attest._solve.statistic import RowWeights
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError

#: The arms whose residuals a confounder may explain, by the name that the user gives them.
RESIDUALS = {"controls": (0,), "treated": (1,), "pooled": (0, 1)}


class Strength(NamedTuple):
    """How much an observed column adds to the two models, and what leaving it out does."""

    cy: float
    cd: float
    rho: float
    change: float


def strengths(fit: Fit, benchmark: Any, arms: tuple[int, ...]) -> dict[str, Strength]:
    if not (benchmarks := _benchmarks(benchmark)):
        return {}
    with explained(fit.design, MODELS):
        whole = _adjustments(effects_for(fit.design, fit.method, fit.stages.starts, arms), arms)
    found = {}
    with progress(len(benchmarks), "benchmarks") as bar:
        for columns in benchmarks:
            shorter = _without(fit.design, columns, fit.method, arms)
            found[", ".join(map(str, columns))] = _strength(whole, shorter)
            bar.update()
    return found


def read_residuals(design: Design, residuals: Any) -> str:
    estimand = design.estimand
    usual = next(name for name, arms in RESIDUALS.items() if arms == estimand.reweighted)
    name = usual if residuals is None else choose("residuals", residuals, RESIDUALS)
    if not set(estimand.reweighted) <= set(RESIDUALS[name]):
        raise DataError(
            f"residuals={name!r} leaves out an arm whose outcomes can bias the {estimand.name}. "
            f"Use {' or '.join(map(repr, dict.fromkeys([usual, 'pooled'])))}."
        )
    return name


def _benchmarks(benchmark: Any) -> list[tuple[Hashable, ...]]:
    if benchmark is None:
        return []
    several = pd.api.types.is_list_like(benchmark) and not isinstance(benchmark, tuple)
    listed = benchmark if several else [benchmark]
    return [tuple(x) if isinstance(x, tuple | list) else (x,) for x in listed]


def effects_for(
    design: Design, method: Method, starts: Mapping[Nuisance, Array], arms: Sequence[int]
) -> list[Effect]:
    """Return the effect in each split, with any learned predictions that the residuals need."""
    needed = dict.fromkeys([*models_used(method), *(OUTCOMES[arm] for arm in arms)])
    return [Effect(domain, method) for domain in domains(design, list(needed), starts)]


def _without(
    design: Design, columns: Sequence[Hashable], method: Method, arms: tuple[int, ...]
) -> list[Adjustment]:
    """Fit each split again, when some columns leave both models."""
    if design.supplied:
        raise DataError(
            "A benchmark refits both models, so it cannot be used with supplied values. "
            "Use bounds(cy, cd) with strengths of your own."
        )
    shorter = without_columns(design, columns)
    try:
        with explained(shorter, MODELS):
            return _adjustments(effects_for(shorter, method, {}, arms), arms)
    except AttestError as error:
        raise DataError(f"Without {', '.join(map(str, columns))}: {error}") from None


def _adjustments(splits: Sequence[Effect], arms: Sequence[int]) -> list[Adjustment]:
    found = []
    for effect in splits:
        with RowWeights(np.ones(effect.domain.n_rows)) as w:
            found.append(Adjustment.of(effect, arms, w))
    return found


def _strength(whole: Sequence[Adjustment], shorter: Sequence[Adjustment]) -> Strength:
    """Set each split against the same split without the benchmark, and take medians."""
    cy, cd, most = np.median([x.gains(y) for x, y in zip(whole, shorter, strict=True)], axis=0)
    change = np.median([x.effect for x in shorter]) - np.median([x.effect for x in whole])
    return Strength(cy, cd, change / most if min(cy, cd) > 1e-12 else np.nan, float(change))
