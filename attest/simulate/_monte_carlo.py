"""Monte Carlo studies of any design."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting.methods import default_methods, read_estimand, read_methods
from attest._analyses.matching.options import read_matching
from attest._estimators.estimands import Estimand
from attest._estimators.nuisances import Nuisance
from attest._formula.scope import callers_names
from attest._inference.workers import entropy, run
from attest._messages import fraction, listing, warn, whole_number
from attest._notes import Note
from attest._report.facts import Facts, shortened
from attest._report.numbers import shared_spec
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest.exceptions import DataError
from attest.simulate._plots import error_boxes
from attest.simulate._replicate import Outcome, Study, generator_keyword

_SD = "SD is that of the estimates, which a good standard error matches on average."
_SD_OF_SAMPLES = (
    "SD is that of the estimate less its own sample's truth. A standard error for the "
    "population's effect, as attest's are, is rightly larger where effects vary."
)


def _model_facts(study: Study) -> Facts:
    """Describe each model as it is used: fitted, learned or supplied."""
    facts: Facts = []
    if not study.methods:
        return facts
    for label, side, supplied, learner in (
        ("Outcome model", 0, "predictions", "outcome_learner"),
        ("Propensity model", 1, "propensity", "ps_learner"),
    ):
        if study.options.get(supplied) is not None:
            facts.append((supplied.title(), "supplied"))
            continue
        for text in dict.fromkeys(str(pair[side]) for pair in study.models):
            facts.append((label, shortened(text) if "~" in text else f"{text} ~ the same terms"))
        if study.options.get(learner) is not None:
            facts.append(("", f"learned by {' '.join(repr(study.options[learner]).split())}"))
    return facts


def monte_carlo(
    design: Callable[..., Any],
    outcome: str | Mapping[str, str] | None = None,
    treatment: str | Mapping[str, str] | None = None,
    *,
    truth: float | Callable[[Any], float],
    methods: Sequence[str] | Mapping[str, Any] | None = None,
    reps: int = 1000,
    seed: Any = None,
    cov_type: str | None = None,
    alpha: float | None = 0.05,
    n_jobs: int | None = 1,
    estimand: str = "ATT",
    n: int | Sequence[int] | None = None,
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
    truth : float or callable
        The design's true effect, or a function that computes it from each sample's frame.
    methods : list of str or dict, optional
        The default is that of `attest.ATT.compare`. A dict labels them, and may also have your own
        functions, from a frame to an estimate or to (estimate, standard error).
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
    estimand : {"ATT", "ATE", "ATU", "ATO"}
    n : int or list of int, optional
        Sample sizes, each passed to the design as ``n``.
    **options
        Passed to `attest.att`, and not to your own functions.

    Examples
    --------
    >>> from attest.simulate import monte_carlo, qin_zhang
    >>> methods = {"gap": lambda d: d.y[d.t == 1].mean() - d.y[d.t == 0].mean(), "lik": "lik"}
    >>> study = monte_carlo(qin_zhang, "y ~ x1 + x2", "t", truth=2, methods=methods, reps=5, seed=1)
    >>> study.table["bias"].round(1).to_dict()
    {'gap': 1.3, 'lik': -0.1}
    """
    target = read_estimand(estimand)
    if not (isinstance(truth, numbers.Real) or callable(truth)):
        raise DataError(
            f"truth must be the design's {target.name}, as a number or a function of the "
            f"frame, not {truth!r}."
        )
    outcomes, treatments = (x if isinstance(x, Mapping) else {"": x} for x in (outcome, treatment))
    pairs = {(f, g): (outcomes[g], treatments[f]) for f in treatments for g in outcomes}
    visible = callers_names()
    given = (options.get(name) for name in ("calibrate", "observed", "subset"))
    texts = [x for x in given if isinstance(x, str | tuple)]
    words = set(re.findall(r"\w+", str([*pairs.values(), *texts])))
    estimators = _estimators(methods, target, options)
    if all(map(callable, estimators.values())):
        if unused := [*options, *["cov_type"] * (cov_type is not None)]:
            raise DataError(f"{unused[0]}= is for attest's methods, and this study has none.")
    elif outcome is None or treatment is None:
        raise DataError("attest's own methods need the outcome and the treatment formulas.")
    options.setdefault("eval_env", {name: visible[name] for name in words & set(visible)})
    sizes: list[Any] = list(dict.fromkeys(n)) if isinstance(n, Iterable) else [n]
    study = Study(
        design=design,
        keyword=generator_keyword(design, sized=n is not None),
        estimand=target,
        models=list(pairs.values()),
        estimators=estimators,
        sizes=[None] if n is None else [whole_number("n", size, 1) for size in sizes or [n]],
        truth=truth,
        options=options,
        cov_type=cov_type,
        alpha=None if alpha is None else fraction("alpha", alpha),
        seed=entropy(seed),
    )
    rows = run(study, whole_number("reps", reps, 2), n_jobs, "Monte Carlo")
    labels = [(size, *pair, name) for size in sizes for pair in pairs for name in estimators]
    index: Any = pd.MultiIndex.from_tuples(labels, names=["n", "ps_model", "or_model", "method"])
    varied = {
        "n": isinstance(n, Iterable),
        "ps_model": isinstance(treatment, Mapping),
        "or_model": isinstance(outcome, Mapping),
    }
    index = index.droplevel([level for level, varies in varied.items() if not varies])
    return MonteCarloResults(rows, index, study)


def _estimators(methods: Any, estimand: Estimand, options: Mapping[str, Any]) -> dict[str, Any]:
    matching = partial(read_matching, estimand=estimand)
    if isinstance(methods, Mapping) and methods:
        return {
            name: x if callable(x) else read_methods(estimand, [x], matching)[0]
            for name, x in methods.items()
        }
    if isinstance(methods, list | tuple) and any(map(callable, methods)):
        raise DataError("Give your own estimators labels, as in methods={'ols': function}.")
    learned = any(options.get(x) is not None for x in ("ps_learner", "outcome_learner"))
    names = default_methods(estimand, learned) if methods is None else methods
    chosen = read_methods(estimand, names, matching)
    if methods is None and options.get("propensity") is not None:
        chosen = [x for x in chosen if not x.uses(Nuisance.FULL_SCORE)]
    return {method.name: method for method in chosen}


class MonteCarloResults(Printable):
    """The outcome of `monte_carlo`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each size, named model and method: ``bias``, ``variance``, ``rmse`` and
        ``coverage``, each with its Monte Carlo error (``bias_mcse`` and so on); the ``sd``, the
        mean ``std_err`` and interval ``length``; and ``failures``, which the rest leave out.
    estimates : pandas.DataFrame
        A row for each sample, with NaN for a failure.
    seed : int
        Passing this as the seed gives the same samples again.

    Examples
    --------
    >>> from attest.simulate import monte_carlo, qin_zhang
    >>> study = monte_carlo(qin_zhang, "y ~ x1", "t ~ x1 + x2", truth=2, reps=5, seed=1)
    >>> study.table.loc["lik", ["bias", "sd", "std_err"]].round(2).to_dict()
    {'bias': -0.11, 'sd': 0.09, 'std_err': 0.14}
    """

    def __init__(
        self, samples: list[list[tuple[float, Outcome]]], index: pd.Index, study: Study
    ) -> None:
        truth = pd.DataFrame([[x for x, _ in sample] for sample in samples], columns=index)
        figures = np.array([[x[:4] for _, x in sample] for sample in samples])
        failures = pd.DataFrame([[x.failure for _, x in sample] for sample in samples], None, index)
        reasons = {label: x.dropna().tolist() for label, x in failures.items() if x.count()}
        if np.isnan(figures).all():
            raise DataError(f"Every sample failed. The first: {next(iter(reasons.values()))[0]}")
        self.estimates, std_err, lower, upper = (pd.DataFrame(x.T, None, index) for x in figures.T)
        self.seed, self._errors = study.seed, self.estimates - truth
        self._sd = _SD_OF_SAMPLES if callable(study.truth) else _SD
        self._facts, self._notes = _facts(study, len(samples)), _notes(study, reasons)
        if failures.count().max() > len(samples) / 100:
            warn("Some methods failed in over 1% of the samples; the summary says why.")
        if (self.estimates.nunique() <= 1).all() and self.estimates.count().max() > 1:
            warn("Every sample gave the same estimates. Draw from the generator that is passed.")
        self.table = _performance(self._errors, std_err, lower, upper, truth)

    def summary(self) -> Summary:
        """Return a report to print or export."""
        table = self.table
        bias, variance, size = (
            shared_spec(table[name].abs(), table[name]) for name in ("bias", "variance", "rmse")
        )

        def with_error(name: str, heading: str, spec: str) -> dict[str, tuple[str, str]]:
            return {name: (heading, spec), f"{name}_mcse": ("MC err", spec)}

        accuracy = with_error("bias", "bias", bias) | with_error("variance", "variance", variance)
        accuracy |= with_error("rmse", "RMSE", size)
        intervals = with_error("coverage", "coverage", ".3f") | {
            "sd": ("SD", size),
            "std_err": ("mean\nstd err", size),
            "length": ("mean\nlength", size),
            "failures": ("failures", ".0f"),
        }
        texts = [f"MC err is the Monte Carlo standard error of the figure to its left. {self._sd}"]
        if table.index.nlevels > 1:
            texts.append(f"Rows are labelled by {', '.join(map(str, table.index.names))}.")
        notes = [Note("definition", text) for text in texts] + self._notes
        panels = [Panel(accuracy), Panel(intervals)]
        return Summary("Monte Carlo study", self._facts, table, panels, notes)

    def plot(self, ax: Any = None, limits: tuple[float, float] | None = None) -> Any:
        """Draw box plots of the estimates less the truth, and return the figure.

        Each pair of models has a panel. Values beyond the axis are counted at its ends.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw, if there is only one pair of models.
        limits : tuple, optional
            The ends of the common axis. The default holds every whisker.
        """
        return error_boxes(self._errors, limits, ax)

    def __repr__(self) -> str:
        return f"<MonteCarloResults: {len(self.estimates):,} samples; see .table and .summary()>"


def _facts(study: Study, reps: int) -> Facts:
    true = "that of each sample" if callable(study.truth) else f"{study.truth:g}"
    facts = [
        ("Samples", f"{reps:,}; seed {study.seed}"),
        (f"True {study.estimand.name}", true),
        *_model_facts(study),
    ]
    if study.alpha:
        usual = "the survey's default" if study.options.get("survey") else "jackknife"
        kinds = [study.cov_type or usual] * bool(study.methods)
        kinds += ["normal for your own estimators"] * study.has_own
        facts.append(("Intervals", f"{100 * (1 - study.alpha):g}%, {'; '.join(kinds)}"))
    return facts


def _notes(study: Study, reasons: Mapping[Any, list[str]]) -> list[Note]:
    notes = []
    for label, failed in reasons.items():
        text = f"{label} failed in {len(failed):,} samples, which its figures leave out."
        notes.append(Note("failed_samples", f"{text} The first: {failed[0]}"))
    if study.has_own and (given := [x for x in study.options if x != "eval_env"]):
        text = f"Your own estimators get each frame whole. Only attest's get {listing(given)}."
        notes.append(Note("own_estimators", text))
    return notes


def _performance(
    error: pd.DataFrame,
    std_err: pd.DataFrame,
    lower: pd.DataFrame,
    upper: pd.DataFrame,
    truth: pd.DataFrame,
) -> pd.DataFrame:
    """Return each method's performance measures, with their Monte Carlo standard errors."""
    root_n = np.sqrt(error.count())
    rmse = np.sqrt((error**2).mean())
    covered = ((lower <= truth) & (truth <= upper)).astype(float).where(lower.notna()).mean()
    return pd.DataFrame(
        {
            "bias": error.mean(),
            "bias_mcse": error.std() / root_n,
            "variance": error.var(),
            "variance_mcse": ((error - error.mean()) ** 2).std() / root_n,
            "rmse": rmse,
            "rmse_mcse": (error**2).std() / root_n / (2 * rmse),
            "coverage": covered,
            "coverage_mcse": np.sqrt(covered * (1 - covered)) / root_n,
            "std_err": std_err.mean(),
            "length": (upper - lower).mean(),
            "failures": error.isna().sum(),
            "sd": error.std(),
        }
    )
