"""Monte Carlo studies of any design."""

from __future__ import annotations

import inspect
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import Design
from attest._design.formula.scope import callers_names
from attest._design.samples import effects
from attest._estimators.estimands import Estimand
from attest._estimators.methods import Method
from attest._estimators.nuisances import Nuisance
from attest._inference.evaluation import attempt, evaluate
from attest._inference.workers import entropy, generator, run
from attest._messages import fraction, warn, whole_number
from attest._models.base import Model
from attest._models.estimands import MODELS
from attest._models.fitting import Analysis
from attest._models.methods import default_methods, read_estimand, read_methods
from attest._models.variances import read_variance
from attest._report import plots
from attest._report.numbers import shared_spec
from attest._report.summary import Panel, Summary
from attest._solve.statistic import RowWeights
from attest.exceptions import AttestError, DataError

#: The estimate, its standard error and its limits; or the reason why there are none.
_Outcome = list[float] | str

_SIZES = ("n", "N", "size", "nobs", "n_obs", "n_rows", "rows", "n_samples", "sample_size")
_NO_GENERATOR = (
    "design must be a function that takes a generator and returns a frame. The generator is "
    "passed as seed= or rng=, or else as the first argument."
)


@dataclass(frozen=True)
class _Study:
    design: Callable[..., Any]
    keyword: str | None
    estimand: Estimand
    #: The outcome and treatment formulas of each pair of models.
    models: list[tuple[Any, str]]
    methods: list[Method]
    options: dict[str, Any]
    cov_type: str | None
    alpha: float | None
    seed: int

    def __call__(self, replicate: int) -> list[_Outcome]:
        rng = generator(self.seed, replicate)
        data = self.design(**{self.keyword: rng}) if self.keyword else self.design(rng)
        return [x for formulas in self.models for x in self._analyse(formulas, data, rng)]

    def _analyse(self, formulas: tuple[Any, str], data: Any, rng: Any) -> list[_Outcome]:
        try:
            model = MODELS[self.estimand].from_formula(*formulas, data, seed=rng, **self.options)
            if self.alpha is None and not model._design.spec.drop_incomparable:
                return self._points(model._design)
            return self._intervals(model)
        except AttestError as error:
            return [str(error)] * len(self.methods)

    def _points(self, design: Design) -> list[_Outcome]:
        if not design.parametric:
            raise DataError("alpha=None is only for models without learners or supplied values.")
        (statistics,) = effects(design, self.methods, {})
        with RowWeights(np.ones(design.nobs)) as w:
            values = [attempt(partial(evaluate, statistic, w)) for statistic in statistics]
        return [str(x) if isinstance(x, AttestError) else [x[0], *[np.nan] * 3] for x in values]

    def _intervals(self, model: Model) -> list[_Outcome]:
        variance = read_variance(model._design, self.cov_type, None)
        analysis = Analysis(model, variance, variance.use_t).fit(self.methods)
        outcomes: list[_Outcome] = []
        for name in (method.name for method in self.methods):
            if name in analysis.errors:
                outcomes.append(str(analysis.errors[name]))
            elif self.alpha is None:
                outcomes.append([analysis.findings[name].estimate.values[0], *[np.nan] * 3])
            else:
                outcomes.append(analysis.result(name)._first_row(self.alpha))
        return outcomes


def _generator_keyword(design: Any) -> str | None:
    """Find the keyword by which a design takes its generator. None is the first argument."""
    try:
        signature = inspect.signature(design)
    except (TypeError, ValueError):
        raise DataError(_NO_GENERATOR) from None
    defaults = {name: x.default for name, x in signature.parameters.items()}

    def accepts(*args: None, **kwargs: None) -> bool:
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
    raise DataError(_NO_GENERATOR)


def _model_facts(study: _Study) -> list[tuple[str, str]]:
    """Describe each model as it is used: fitted, learned or supplied."""
    facts = []
    for label, side, supplied, learner in (
        ("Outcome model", 0, "predictions", "outcome_learner"),
        ("Propensity model", 1, "propensity", "ps_learner"),
    ):
        if study.options.get(supplied) is not None:
            facts.append((supplied.title(), "supplied"))
            continue
        facts += [(label, x) for x in dict.fromkeys(str(pair[side]) for pair in study.models)]
        if study.options.get(learner) is not None:
            facts.append(("", f"learned by {' '.join(repr(study.options[learner]).split())}"))
    return facts


def monte_carlo(
    design: Callable[..., Any],
    outcome: str | Mapping[str, str],
    treatment: str | Mapping[str, str],
    *,
    truth: float,
    methods: Sequence[str] | None = None,
    reps: int = 1000,
    seed: Any = None,
    cov_type: str | None = None,
    alpha: float | None = 0.05,
    n_jobs: int | None = 1,
    estimand: str = "ATT",
    **options: Any,
) -> MonteCarloResults:
    """Draw many samples from a design, and see how each method does on them.

    Parameters
    ----------
    design : callable
        Takes a `numpy.random.Generator` and returns a frame. If it needs no argument but
        ``seed`` or ``rng``, like the built-in designs, the generator is passed there.
    outcome, treatment : str or dict
        The formulas. A dict of named formulas runs every pair of them on the same samples.
    truth : float
        The design's true effect.
    methods : list of str, optional
        The default is that of `attest.ATT.compare`.
    reps : int
        The number of samples.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same samples for any `n_jobs`.
    cov_type : str, optional
        As in `attest.ATT.fit`.
    alpha : float or None
        One less the level of the intervals whose coverage is counted. None skips the
        standard errors and intervals, which halves the time.
    n_jobs : int
        The number of joblib workers; -1 uses every core.
    estimand : {"ATT", "ATE", "ATU"}
    **options
        Passed to `attest.att`.

    Examples
    --------
    >>> import attest
    >>> study = attest.simulate.monte_carlo(
    ...     attest.simulate.qin_zhang, "y ~ 1", "t ~ x1 + x2",
    ...     truth=2, methods=["or", "lik"], reps=20, seed=1,
    ... )
    >>> (study.table["bias"].abs() < 0.2).tolist()
    [False, True]
    """
    target = read_estimand(estimand)
    if not isinstance(truth, numbers.Real):
        raise DataError(f"truth must be the design's {target.name}, a number, not {truth!r}.")
    outcomes, treatments = (x if isinstance(x, Mapping) else {"": x} for x in (outcome, treatment))
    pairs = {(f, g): (outcomes[g], treatments[f]) for f in treatments for g in outcomes}
    visible = callers_names()
    words = set(re.findall(r"\w+", str([*pairs.values(), options.get("calibrate")])))
    options.setdefault("eval_env", {name: visible[name] for name in words & set(visible)})
    if methods is None:
        learned = any(options.get(x) is not None for x in ("ps_learner", "outcome_learner"))
        methods = default_methods(learned)
        if options.get("propensity") is not None:
            methods = [
                x.name for x in read_methods(target, methods) if not x.uses(Nuisance.FULL_SCORE)
            ]
    study = _Study(
        design,
        _generator_keyword(design),
        target,
        list(pairs.values()),
        read_methods(target, methods),
        options,
        cov_type,
        None if alpha is None else fraction("alpha", alpha),
        entropy(seed),
    )
    rows = run(study, whole_number("reps", reps, 2), n_jobs, "Monte Carlo")
    labels = [(*pair, method.name) for pair in pairs for method in study.methods]
    index: Any = pd.MultiIndex.from_tuples(labels, names=["ps_model", "or_model", "method"])
    named = {"ps_model": treatment, "or_model": outcome}
    for level, formulas in named.items():
        index = index if isinstance(formulas, Mapping) else index.droplevel(level)
    return MonteCarloResults(rows, index, float(truth), study)


class MonteCarloResults:
    """The outcome of `monte_carlo`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each method, and each named model: ``bias``, ``variance``, ``rmse`` and
        ``coverage``, each with its Monte Carlo error (``bias_mcse`` and so on); the mean
        ``std_err`` and interval ``length``; and ``failures``, which the rest leave out.
    estimates : pandas.DataFrame
        A row for each sample, with NaN for a failure.
    seed : int
        Passing this as the seed gives the same samples again.

    Examples
    --------
    >>> from attest.simulate import monte_carlo, qin_zhang
    >>> study = monte_carlo(qin_zhang, "y ~ x1", "t ~ x1 + x2", truth=2, reps=5, seed=1)
    >>> study.estimates.shape
    (5, 8)
    """

    def __init__(
        self, rows: list[list[_Outcome]], index: pd.Index, truth: float, study: _Study
    ) -> None:
        values = np.array(
            [[[np.nan] * 4 if isinstance(x, str) else x for x in row] for row in rows]
        )
        reasons = {
            label: failed
            for label, column in zip(index, zip(*rows, strict=True), strict=True)
            if (failed := [x for x in column if isinstance(x, str)])
        }
        if np.isnan(values).all():
            raise DataError(f"Every sample failed. The first: {next(iter(reasons.values()))[0]}")
        self.estimates, errors, lower, upper = (pd.DataFrame(x.T, columns=index) for x in values.T)
        self.seed, self._truth = study.seed, truth
        self._facts = [
            ("Samples", f"{len(rows):,}; seed {study.seed}"),
            (f"True {study.estimand.name}", f"{truth:g}"),
            *_model_facts(study),
        ]
        if study.alpha:
            level = f"{100 * (1 - study.alpha):g}%"
            self._facts.append(("Intervals", f"{level}, {study.cov_type or 'sandwich'}"))
        self._notes = [
            f"{label} failed in {len(failed):,} samples, which its figures leave out. "
            f"The first: {failed[0]}"
            for label, failed in reasons.items()
        ]
        if any(len(failed) > len(rows) / 100 for failed in reasons.values()):
            warn("Some methods failed in over 1% of the samples; the summary says why.")
        if (self.estimates.nunique() <= 1).all() and self.estimates.count().max() > 1:
            warn("Every sample gave the same estimates. Draw from the generator that is passed.")

        miss, root = self.estimates - truth, np.sqrt(self.estimates.count())
        rmse = np.sqrt((miss**2).mean())
        covered = ((lower <= truth) & (truth <= upper)).astype(float).where(lower.notna()).mean()
        self.table = pd.DataFrame(
            {
                "bias": miss.mean(),
                "bias_mcse": miss.std() / root,
                "variance": miss.var(),
                "variance_mcse": ((miss - miss.mean()) ** 2).std() / root,
                "rmse": rmse,
                "rmse_mcse": (miss**2).std() / root / (2 * rmse),
                "coverage": covered,
                "coverage_mcse": np.sqrt(covered * (1 - covered)) / root,
                "std_err": errors.mean(),
                "length": (upper - lower).mean(),
                "failures": miss.isna().sum(),
            }
        )

    def summary(self) -> Summary:
        """Return a report to print or export.

        Examples
        --------
        >>> from attest.simulate import monte_carlo, qin_zhang
        >>> study = monte_carlo(qin_zhang, "y ~ x1", "t ~ x1 + x2", truth=2, reps=5, seed=1)
        >>> "coverage" in str(study.summary())
        True
        """
        table = self.table

        def columns(name: str, heading: str) -> dict[str, tuple[str, Any]]:
            spec = ".3f" if name == "coverage" else shared_spec(table[name].abs(), table[name])
            return {name: (heading, spec), f"{name}_mcse": ("MC err", spec)}

        size = columns("rmse", "RMSE")
        more = {
            "std_err": ("mean\nstd err", size["rmse"][1]),
            "length": ("mean\nlength", size["rmse"][1]),
            "failures": ("failures", ".0f"),
        }
        panels = [
            Panel(columns("bias", "bias") | columns("variance", "variance") | size),
            Panel(columns("coverage", "coverage") | more),
        ]
        notes = ["MC err is the Monte Carlo standard error of the figure to its left."]
        if table.index.nlevels > 1:
            notes.append(f"Rows are labelled by {', '.join(map(str, table.index.names))}.")
        return Summary("Monte Carlo study", self._facts, table, panels, notes + self._notes)

    def plot(self, ax: Any = None, limits: tuple[float, float] | None = None) -> Any:
        """Draw box plots of the estimates less the truth, and return the figure.

        Each pair of models has a panel. Values beyond the axis are counted at its ends.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw, if there is only one pair of models.
        limits : tuple, optional
            The ends of the common axis. The default holds every whisker.

        Examples
        --------
        >>> from attest.simulate import monte_carlo, qin_zhang
        >>> study = monte_carlo(qin_zhang, "y ~ x1", "t ~ x1 + x2", truth=2, reps=5, seed=1)
        >>> figure = study.plot(limits=(-1, 1))
        """
        return error_boxes(self.estimates - self._truth, limits, ax)

    def __repr__(self) -> str:
        return f"<MonteCarloResults: {len(self.estimates):,} samples; see .table and .summary()>"


def error_boxes(errors: pd.DataFrame, limits: tuple[float, float] | None, ax: Any = None) -> Any:
    label = "Estimate less the truth"
    if errors.columns.nlevels == 1:
        return plots.boxes(errors, 0, limits, label, ax)
    if ax is not None:
        raise DataError("Several pairs of models need a figure of their own, so omit ax.")
    return plots.box_panels(by_panel(errors), 0, limits, label)


def by_panel(draws: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split columns by all levels but the last, which is the method."""
    words = {"ps_model": "PS ", "or_model": "OR ", "truth": "truth "}
    prefixes = [words.get(str(name), "") for name in draws.columns.names]
    panels: dict[str, dict[str, pd.Series]] = {}
    for key, values in zip(draws.columns, (x for _, x in draws.items()), strict=True):
        title = ", ".join(f"{word}{part}" for word, part in zip(prefixes, key[:-1], strict=False))
        panels.setdefault(title, {})[key[-1]] = values
    return {title: pd.DataFrame(columns) for title, columns in panels.items()}
