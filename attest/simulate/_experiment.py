"""Check estimators against a randomised experiment, as LaLonde did."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.average.estimands import ATT
from attest._analyses.fitting.analysis import Analysis
from attest._analyses.fitting.methods import read_methods
from attest._data.frames import as_frame
from attest._design.design import Design
from attest._estimators.domain import Domain
from attest._estimators.effect import Effect
from attest._estimators.methods import RAW, Method
from attest._estimators.nuisances import Nuisance
from attest._formula.expressions import Expression
from attest._formula.formulas import parse
from attest._formula.scope import Scope, callers_names
from attest._inference.bootstrap import Bootstrap, Scheme, Task
from attest._inference.variance import Sandwich
from attest._inference.workers import entropy
from attest._messages import fraction, whole_number
from attest._notes import Note, Topic, by_row, on, on_rows
from attest._report.facts import Facts, shortened
from attest._report.numbers import shared_spec
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest._results.failures import count_failures, failure_note, warn_of_failures
from attest._solve.tape import Array
from attest.exceptions import DataError
from attest.simulate._plots import box_panels, by_panel

_OUTCOME, _SCORE = Nuisance.CONTROL_OUTCOME, Nuisance.PROPENSITY
METHODS = ("or", "ipw_ratio", "aipw", "hir", "lik", "lik2")
QUANTITIES = ("effect", "bias", "difference", "error")
_MEMBER = "in the experiment"


def against_experiment(
    outcome: str,
    treatment: str,
    experiment: Any,
    comparison: Any,
    *,
    methods: Sequence[str] = METHODS,
    components: float | None = None,
    reps: int = 500,
    seed: Any = None,
    n_jobs: int | None = 1,
    family: Any = "gaussian",
    ps_link: str = "logit",
    pooled: bool = False,
    treated: Any = None,
) -> ExperimentResults:
    """Set both arms of an experiment against a non-experimental comparison group.

    The *effect* sets the experiment's treated against the comparison group. The *bias* does
    the same with its controls, for whom the answer should be 0. Their *difference* estimates
    the experimental effect even if unobserved confounders bias both, so its *error* against
    that benchmark tests the estimator alone.

    Parameters
    ----------
    outcome, treatment : str
        The two formulas. Both arms use the same outcome formula.
    experiment, comparison : DataFrame
        Both arms of the experiment, and the untreated comparison group.
    methods : list of str
    components : float, optional
        Replace each set of regressors by its principal components, standardised over all
        rows, keeping those whose standard deviation is at least this share of the largest.
        They stay fixed in the bootstrap. The paper uses 0.3 for the PSID group.
    reps, seed, n_jobs
        For the bootstrap, which resamples all rows together and runs every analysis on each.
    family, ps_link, pooled, treated
        As in `attest.att`.

    Examples
    --------
    >>> import attest
    >>> nsw = attest.datasets.load_lalonde("experimental")
    >>> cps = attest.datasets.load_lalonde("cps").query("treat == 0")
    >>> check = attest.simulate.against_experiment(
    ...     "re78 ~ age + re75", "treat ~ age + re75", nsw, cps, methods=["aipw"], reps=9, seed=1
    ... )
    >>> print(check.benchmark["estimate"].round())
    1794.0
    """
    scope = callers_names()
    parse(outcome, "outcome", response=True)
    given = {"family": family, "treated": treated, "eval_env": scope}
    trial = ATT.from_formula(outcome, treatment, experiment, **given)._design
    whole = _pool(trial, as_frame(comparison), scope)
    inside = whole.treated
    arm = np.full(whole.nobs, -1)
    arm[inside] = trial.in_frame_order(trial.treated)

    g, f = (_regressors(whole, nuisance, components) for nuisance in (_OUTCOME, _SCORE))
    chosen, plan = read_methods(trial.estimand, methods), _Plan()
    options = {"family": family, "ps_link": ps_link, "pooled": pooled}
    for what, rows in (("effect", arm != 0), ("bias", arm != 1)):
        plan.add(what, ATT(whole.y[rows], inside[rows], g[rows], f[rows], **options), rows, chosen)
    ones = np.ones(trial.nobs)
    plan.add("benchmark", ATT(whole.y[inside], arm[inside], ones, ones), inside, [RAW])
    scheme = Scheme("pairs", entropy(seed), np.arange(whole.nobs), whole.nobs)
    job = Bootstrap(plan.tasks, scheme, whole_number("reps", reps, 2), n_jobs)
    values, causes = job.values()

    sizes = f"{trial.n_treated:,} treated, {trial.n_control:,} controls"
    facts = [
        ("Outcome model", shortened(trial.formula(_OUTCOME)) + (", pooled" if pooled else "")),
        ("Propensity model", shortened(trial.formula(_SCORE))),
        ("Rows", f"{sizes}, {whole.n_control:,} in the comparison group"),
    ]
    if components is not None:
        kept = f"{g.shape[1] - 1} for the outcome, {f.shape[1] - 1} for the score"
        facts.append(("Components", kept))
    facts.append(("Bootstrap", f"{reps:,} replicates; seed {scheme.seed}"))
    failures = count_failures(causes, plan.labels)
    warn_of_failures(causes, failures)
    notes = failure_note(causes, failures)
    notes += [replace(x, text=f"Experiment: {x}") for x in on_rows(trial.notes)]
    notes += [replace(x, text=f"Comparison group: {x}") for x in on_rows(whole.notes)]
    notes += by_row(plan.notes)
    table = np.vstack([plan.estimates, np.column_stack([x[:, 0] for x in values])])
    table[:, np.isnan(plan.estimates)] = np.nan
    n_failed = int((causes != "").any(axis=1).sum())
    return ExperimentResults(table, [x.name for x in chosen], n_failed, facts, notes)


@dataclass(frozen=True)
class _Plan:
    """Statistics on some of the pooled rows, with their estimates from the full sample."""

    tasks: list[Task] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    notes: dict[str, list[Note]] = field(default_factory=dict)

    def add(self, what: str, model: ATT, rows: Array, methods: Sequence[Method]) -> None:
        analysis = Analysis(model, Sandwich(), use_t=False).fit(methods)
        domain = Domain(model._design.sample, starts=analysis.starts)
        places = np.flatnonzero(rows)[model._design.order]
        for method in methods:
            if fit := analysis.fits.get(method.name):
                estimate, said = fit.values[0], on(fit.notes, Topic.WARNING, Topic.OVERLAP)
            else:
                estimate, said = np.nan, [Note("no_estimate", str(analysis.errors[method.name]))]
            self.tasks.append(Task([Effect(domain, method)], places))
            self.labels.append(f"{method.name} ({what})")
            self.estimates.append(estimate)
            self.notes[self.labels[-1]] = said


def _pool(trial: Design, comparison: pd.DataFrame, scope: dict[str, Any]) -> Design:
    """Build one design over all rows, so that every analysis has the same columns.

    Its treatment is membership of the experiment.
    """
    formulas = trial.spec.parsed()
    y, t = formulas[_OUTCOME].response, formulas[_SCORE].response
    for code in (str(y), *formulas[_OUTCOME].factors, *formulas[_SCORE].factors):
        try:
            Expression(code, comparison, Scope(scope, len(comparison)))
        except DataError as error:
            raise DataError(f"In the comparison group: {error}") from None
    parts = trial.frame.assign(**{_MEMBER: 1}), comparison.assign(**{_MEMBER: 0})
    both = pd.concat(parts, ignore_index=True)

    n_treated = 0
    with contextlib.suppress(DataError):  # the comparison group may code its treatment otherwise
        given = {"treated": trial.spec.treated, "eval_env": scope}
        coded = ATT.from_formula(f"{y} ~ 1", f"{t} ~ 1", both, **given)._design
        n_treated = int((coded.labels(coded.treated) >= trial.nobs).sum())
    if n_treated:
        raise DataError(f"The comparison group has {n_treated:,} treated rows. Leave them out.")
    membership = f"Q({_MEMBER!r}) ~ {formulas[_SCORE].text.split('~', 1)[1]}"
    return ATT.from_formula(formulas[_OUTCOME].text, membership, both, eval_env=scope)._design


def _regressors(design: Design, nuisance: Nuisance, share: float | None) -> pd.DataFrame:
    x = design.exog(nuisance)
    if share is None or x.shape[1] == 1:
        return x
    x = x.loc[:, x.std() > 0]
    u, sd, _ = np.linalg.svd((x - x.mean()) / x.std(), full_matrices=False)
    scores = pd.DataFrame(u[:, sd >= fraction("components", share) * sd[0]])
    return scores.rename(columns=lambda j: f"component {j + 1}").assign(Intercept=1.0)


class ExperimentResults(Printable):
    """The outcome of `against_experiment`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``estimate`` and bootstrap ``std_err``, by quantity (effect, bias, difference and
        error) and method.
    benchmark : pandas.Series
        The experiment's own ``estimate`` and bootstrap ``std_err``.
    draws : pandas.DataFrame
        The replicates, with NaN for a failure.
    n_failed : int
        The replicates in which any fit failed.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> cps = attest.datasets.load_lalonde("cps").query("treat == 0")
    >>> formulas = "re78 ~ re75", "treat ~ re75"
    >>> check = attest.simulate.against_experiment(*formulas, data, cps, methods=["or"], reps=3)
    >>> check.table["estimate"].xs("or", level="method").round().to_dict()
    {'effect': -69.0, 'bias': -1679.0, 'difference': 1610.0, 'error': -184.0}
    """

    def __init__(
        self, rows: Array, names: list[str], n_failed: int, facts: Facts, notes: list[Note]
    ) -> None:
        # The first row is the full sample, and the others are the replicates. The columns
        # are each method's effect, then each one's bias, and last the benchmark.
        (effect, bias), benchmark = np.hsplit(rows[:, :-1], 2), rows[:, -1:]
        rows = np.hstack([effect, bias, effect - bias, effect - bias - benchmark])
        index = pd.MultiIndex.from_product([QUANTITIES, names], names=["quantity", "method"])
        self.draws = pd.DataFrame(rows[1:], columns=index)
        self.table = pd.DataFrame({"estimate": rows[0], "std_err": self.draws.std()}, index)
        self.benchmark = pd.Series(
            {"estimate": benchmark[0, 0], "std_err": np.nanstd(benchmark[1:], ddof=1)}
        )
        self.n_failed, self._facts, self._notes = n_failed, facts, notes

    def summary(self) -> Summary:
        """Return a report to print or export."""
        spec = shared_spec(self.table["std_err"], self.table["estimate"])
        wide = {name: self.table["estimate"][name] for name in QUANTITIES}
        wide |= {f"{name}_std_err": self.table["std_err"][name] for name in QUANTITIES}
        effect, bias, difference, error = (
            {name: (name, spec), f"{name}_std_err": ("std err", spec)} for name in QUANTITIES
        )
        benchmark = "{estimate:{0}} (std err {std_err:{0}})".format(spec, **dict(self.benchmark))
        meaning = (
            "effect sets the experiment's treated against the comparison group. bias does the "
            "same with its controls, and should be 0. difference is effect less bias, and error "
            "is difference less the experiment's own estimate."
        )
        return Summary(
            "Estimators against an experiment",
            [*self._facts, ("Experiment", benchmark)],
            pd.DataFrame(wide),
            [Panel(effect | bias), Panel(difference | error)],
            [Note("definition", meaning), *self._notes],
        )

    def plot(self, limits: tuple[float, float] | None = None) -> Any:
        """Draw box plots of the replicates less what each should be, and return the figure.

        Parameters
        ----------
        limits : tuple, optional
            The ends of the common axis. Values beyond them are counted there.
        """
        draws, target = by_panel(self.draws), self.benchmark["estimate"]
        panels = {
            "Effect less the experiment's": draws["effect"] - target,
            "Bias": draws["bias"],
            "Difference less the experiment's": draws["difference"] - target,
        }
        return box_panels(panels, limits, "Replicate less its target")

    def __repr__(self) -> str:
        return "<ExperimentResults: see .table, .benchmark and .summary()>"
