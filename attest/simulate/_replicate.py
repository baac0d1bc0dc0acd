"""One sample of a Monte Carlo study: draw it, and apply every estimator."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._analyses.average.estimands import MODELS
from attest._analyses.average.model import TreatmentModel
from attest._analyses.matching.options import MatchingMethod
from attest._design.design import Design
from attest._estimators.estimands import Estimand
from attest._estimators.methods import Method
from attest._inference.evaluation import attempt, evaluate
from attest._inference.variance import Sandwich
from attest._inference.workers import generator
from attest._learners.splits import effects
from attest._solve.statistic import RowWeights
from attest.exceptions import AttestError, DataError

_SIZES = ("n", "N", "size", "nobs", "n_obs", "n_rows", "rows", "n_samples", "sample_size")
_NO_GENERATOR = (
    "design must be a function that takes a generator and returns a frame. The generator is "
    "passed as seed= or rng=, or else as the first argument."
)


class Outcome(NamedTuple):
    """What one estimator makes of one sample, or the reason why it has no estimate."""

    estimate: float = np.nan
    std_err: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    failure: str | None = None


@dataclass(frozen=True)
class Study:
    design: Callable[..., Any]
    keyword: str | None
    estimand: Estimand
    #: The outcome and treatment formulas of each pair of models.
    models: list[tuple[Any, Any]]
    #: Our methods and the user's functions, by their labels.
    estimators: dict[str, Method | Callable[[Any], Any]]
    #: The sample sizes to ask the design for. None leaves that to it.
    sizes: list[int | None]
    truth: float | Callable[[Any], float]
    options: dict[str, Any]
    cov_type: str | None
    alpha: float | None
    seed: int

    @property
    def methods(self) -> list[Method]:
        return list(dict.fromkeys(x for x in self.estimators.values() if isinstance(x, Method)))

    @property
    def has_own(self) -> bool:
        return any(map(callable, self.estimators.values()))

    def __call__(self, replicate: int) -> list[tuple[float, Outcome]]:
        """Return the truth and the outcome, by size, then by pair of models, then by estimator."""
        return [pair for size in self.sizes for pair in self._sample(replicate, size)]

    def _sample(self, replicate: int, size: int | None) -> list[tuple[float, Outcome]]:
        rng, sized = generator(self.seed, replicate), {} if size is None else {"n": size}
        if self.keyword:
            data = self.design(**{self.keyword: rng}, **sized)
        else:
            data = self.design(rng, **sized)
        truth = self.truth(data) if callable(self.truth) else self.truth
        if not isinstance(truth, numbers.Real) or not np.isfinite(float(truth)):
            raise DataError(f"truth must give a number for each sample, not {truth!r}.")
        own = {name: self._own(name, x, data) for name, x in self.estimators.items() if callable(x)}
        outcomes = []
        for formulas in self.models:
            ours = dict(zip(self.methods, self._analyse(formulas, data, rng), strict=True))
            outcomes += [
                ours[x] if isinstance(x, Method) else own[name]
                for name, x in self.estimators.items()
            ]
        return [(float(truth), outcome) for outcome in outcomes]

    def _own(self, name: str, function: Callable[[Any], Any], data: Any) -> Outcome:
        """Apply one of the user's estimators. Its interval is the normal one."""
        from scipy.special import ndtri

        try:
            answer = function(data.copy() if isinstance(data, pd.DataFrame) else data)
        except (AttestError, np.linalg.LinAlgError) as error:
            return Outcome(failure=str(error))
        except (ArithmeticError, LookupError, ValueError) as error:  # as an empty stratum gives
            return Outcome(failure=f"{type(error).__name__}: {error}")
        figures = list(answer) if isinstance(answer, tuple | list) else [answer, np.nan]
        if len(figures) != 2 or not all(isinstance(x, numbers.Real) for x in figures):
            raise DataError(
                f"The estimator {name!r} must return an estimate, or a pair (estimate, standard "
                f"error), not {type(answer).__name__}."
            )
        estimate, spread = map(float, figures)
        if not np.isfinite(estimate):
            return Outcome(failure=f"The estimate is {estimate}.")
        if self.alpha is None:
            return Outcome(estimate)
        if isinstance(answer, tuple | list) and not 0 <= spread < np.inf:
            return Outcome(failure=f"The standard error is {spread}.")
        half = spread * ndtri(1 - self.alpha / 2)
        return Outcome(estimate, spread, estimate - half, estimate + half)

    def _analyse(self, formulas: tuple[Any, str], data: Any, rng: Any) -> list[Outcome]:
        if not self.methods:
            return []
        try:
            model = MODELS[self.estimand].from_formula(*formulas, data, seed=rng, **self.options)
            if model._design.levels:
                raise DataError(
                    "For three or more levels, give a function of your own as the method."
                )
            smooth = not any(isinstance(x, MatchingMethod) for x in self.methods)
            if self.alpha is None and smooth and not model._design.spec.drop_incomparable:
                return self._points(model._design)
            return self._intervals(model)
        except AttestError as error:
            return [Outcome(failure=str(error))] * len(self.methods)

    def _points(self, design: Design) -> list[Outcome]:
        if not design.parametric:
            raise DataError("alpha=None is only for models without learners or supplied values.")
        (statistics,) = effects(design, self.methods, {})
        with RowWeights(np.ones(design.population.nobs)) as w:
            values = [attempt(partial(evaluate, statistic, w)) for statistic in statistics]
        return [
            Outcome(failure=str(x)) if isinstance(x, AttestError) else Outcome(x[0]) for x in values
        ]

    def _intervals(self, model: TreatmentModel) -> list[Outcome]:
        variance, _ = model._inference(self.methods, self.cov_type, None, None)
        variance = Sandwich() if self.alpha is None else variance  # then nothing need be refitted
        outcomes: list[Outcome] = []
        for fit in model._attempt(self.methods, variance, variance.use_t):
            if isinstance(fit, AttestError):
                outcomes.append(Outcome(failure=str(fit)))
            elif self.alpha is None:
                outcomes.append(Outcome(fit.values[0]))
            else:
                own = fit.estimate
                outcomes.append(Outcome(own.values[0], own.errors[0], *own.limits(self.alpha)[0]))
        return outcomes


def generator_keyword(design: Any, sized: bool) -> str | None:
    """Find the keyword by which a design takes its generator. None is the first argument."""
    try:
        signature = inspect.signature(design)
    except (TypeError, ValueError):
        raise DataError(_NO_GENERATOR) from None
    defaults = {name: x.default for name, x in signature.parameters.items()}

    def accepts(*args: None, **kwargs: None) -> bool:
        kwargs |= {"n": None} if sized else {}
        try:
            return set(kwargs) <= set(signature.bind(*args, **kwargs).arguments)
        except TypeError:
            return False

    for name in ("seed", "rng", "random_state", "generator"):
        if accepts(**{name: None}):
            return name
    first = next(iter(defaults.values()), None)
    if accepts(None) and not (isinstance(first, numbers.Real) and next(iter(defaults)) in _SIZES):
        return None
    unset = [name for name, default in defaults.items() if default is None]
    if len(unset) == 1 and accepts(**{unset[0]: None}):
        return unset[0]
    raise DataError(_NO_GENERATOR + " With n=, it must also take the sample size as n." * sized)
