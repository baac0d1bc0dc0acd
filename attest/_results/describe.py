"""The lines above and below a summary's table: what was fitted, and to what."""

from __future__ import annotations

from collections.abc import Sequence

from attest._core.registry import Method
from attest._design.problem import Problem
from attest._messages import count
from attest._results.options import Options

Facts = list[tuple[str, str]]

MEANING = (
    "EY1 is the mean outcome of the treated; EY0 is the mean they would have had without "
    "treatment; ATT = EY1 - EY0."
)
ASSUMPTION = (
    "The estimate is causal only if the regressors include every confounder, which the data "
    "cannot show."
)


def method_fact(method: Method) -> Facts:
    return [("Method", f"{method.title} ({method.name})")]


def model_facts(problem: Problem, methods: Sequence[Method]) -> Facts:
    """Describe the models that these methods use, and no others."""
    design, spec = problem.design, problem.design.spec
    targets = {target for method in methods for target in problem.targets(method)}
    facts: Facts = []

    def formulas(label: str, *roles: str) -> Facts:
        texts = [design.formula(role) for role in roles]
        if len(set(texts)) == 1:
            return [(label, texts[0])]
        return [(label, f"controls: {texts[0]}"), ("", f"treated: {texts[1]}")]

    def how(target: str, learner: str, model: str) -> str:
        if problem.cross_fit and problem.source(target) == "learned":
            return problem.cross_fit.descriptions[learner]
        return model

    if "m0" not in targets or problem.source("m0") == "supplied":
        facts.append(("Outcome", design.outcome_name))
    if "m0" in targets and problem.source("m0") == "supplied":
        facts.append(("Predictions", f"supplied: {spec.sources['m0']}, {spec.sources['m1']}"))
    elif "m0" in targets:
        both = "m1" in targets
        rows = "pooled" if spec.pooled else "fitted in each arm" if both else "fitted to controls"
        facts += formulas("Outcome model", *["g0", "g1"][: 1 + both])
        glm = f"{spec.family.name} family, {spec.family.link} link"
        facts.append(("", f"{how('m0', 'outcome_learner', glm)}, {rows}"))

    if "propensity" in targets and problem.source("propensity") == "supplied":
        facts.append(("Propensity score", f"supplied: {spec.sources['propensity']}"))
    elif "propensity" in targets:
        facts += formulas("Propensity model", "f")
        facts.append(("", how("propensity", "ps_learner", f"{spec.ps_link} link")))
    if any(method.uses("balance") for method in methods) and (
        "propensity" not in targets or problem.source("propensity") == "supplied"
    ):
        facts += formulas("Balancing model", "f")
    if any(method.uses("calibration") for method in methods):
        facts += formulas("Calibrated on", "c0", "c1")
    if cross_fit := problem.cross_fit:
        splits = f"median of {cross_fit.repeats} splits, " * (cross_fit.repeats > 1)
        facts.append(("Cross-fitting", f"{cross_fit.folds} folds, {splits}seed {cross_fit.seed}"))
    return facts


def sample_facts(problem: Problem) -> Facts:
    design = problem.design
    arms = f"{design.n_treated:,} treated, {count(design.n_control, 'control')}"
    facts = [("No. observations", f"{design.nobs:,} ({arms})")]
    if "weights" in design.vectors:
        facts.append(("Sampling weights", design.spec.sources["weights"]))
    return facts


def covariance_fact(options: Options, n_refits: int | None = None) -> Facts:
    clusters = f"{count(options.n_groups, 'cluster')} by {options.groups_name}"
    if options.cov_type == "jackknife":
        unit = "row" if options.groups is None else "cluster"
        limit = "all refitted" if options.refits is None else f"up to {options.refits} refitted"
        text = "jackknife" if options.groups is None else f"jackknife, {clusters}"
        text += f" ({limit if n_refits is None else count(n_refits, unit) + ' refitted'})"
    else:
        text = "HC0" if options.groups is None else f"cluster, {clusters}"
        text += " (sandwich, through all fitted stages)" * (options.groups is None)
    return [("Covariance type", text)]


def model_notes(problem: Problem, methods: Sequence[Method], options: Options | None) -> list[str]:
    """List what was dropped or recoded, and what the standard errors take as given."""
    design = problem.design
    notes = [f"The treated are the rows where {design.treatment_name} is {design.treated_level}."]
    notes += [*design.row_notes, *design.notes, *design.warnings]
    sources = {problem.source(x) for method in methods for x in problem.targets(method)}
    if "supplied" in sources:
        notes.append(
            "Supplied scores and predictions are held fixed: the standard error treats them "
            "as known."
        )
    if "learned" in sources:
        notes.append(
            "The learners' out-of-fold values are held fixed. The standard error, the jackknife "
            "and the bootstrap refit every later stage, but not the learners, which is valid "
            "when both models are close to the truth."
        )
    if options and options.cov_type == "HC0" and "groups" in design.vectors:
        notes.append("As asked, cov_type='HC0' does not use the model's clusters.")
    return notes
