"""What the summaries of an instrument say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from attest._analyses.instruments.rewording import with_arms
from attest._analyses.instruments.stages import TwoStages
from attest._design.design import Design
from attest._estimators.methods import Method
from attest._inference.fieller import WEAK, Ratio
from attest._inference.variance import Variance
from attest._notes import Note, Topic
from attest._report import facts, remarks
from attest._report.facts import Facts
from attest._report.numbers import shared_spec, show
from attest._results.choices import choices_of
from attest._results.description import About, at_level

TITLES = {"LATE": "Local average treatment effect", "LATT": "Effect on treated compliers"}
_INVERTED = Note(
    "inverted_test",
    "The effect's default interval and p-value invert a test, as Fieller's and Anderson and "
    "Rubin's do. So they hold even if the instrument is weak.",
)


def about(own: About, model: Any, first: Design) -> About:
    """Turn what the reduced form says of itself into the words of an instrument."""
    treated = int(first.y.sum())
    sizes = {key: x for key, x in own.sizes.items() if not key.startswith("Effective")}
    sizes = {key: x for key, x in sizes.items() if not key.endswith("events")}
    sizes |= {"Treated": treated, "Controls": sizes["Observations"] - treated}
    taken = at_level(first.outcome_name, model._treated_level)
    treatment = f"{taken}, with the instrument {own.treatment}"
    family = choices_of([model])["Family"]  # the outcome's, and not the first stage's logit
    choices = {"Treatment": taken, "Instrument": own.treatment, "Family": family}
    own = own._replace(choices=choices, labels={})
    return own._replace(estimand=f"L{own.estimand}", treatment=treatment, sizes=sizes)


def model_facts(model: Any, methods: Sequence[Method], firsts: Sequence[Design]) -> Facts:
    """Describe the three models, and the rows of the first stages that were fitted."""
    reduced, first = model._design, model._first_stage._design
    z, d = first.treatment_name, first.outcome_name
    where = f"without {z}", f"with {z}", f"at each level of {z}"
    weighting = facts.weighting_facts(reduced, methods, "Instrument")
    lines = [
        *facts.outcome_facts(reduced, methods, "Outcome", where),
        *facts.outcome_facts(first, methods, "Treatment", where),
        *(weighting or [("Instrument", z)]),
    ]
    sizes = np.sum([[x.nobs, x.n_treated, x.y.sum()] for x in firsts], axis=0).astype(int)
    with_z = f"{sizes[1]:,} where {z} is {first.treated_level}"
    rows = f"{sizes[0]:,} ({with_z}; {sizes[2]:,} where {d} is {model._treated_level})"
    rest = [x for x in facts.sample_facts(reduced)[1:] if x[0] != "Outcomes used"]
    return [*lines, ("No. observations", rows), *rest]


def first_stage_facts(stages: TwoStages) -> Facts:
    shares = ", ".join(f"{show(100 * x, '.1f')}% {kind}" for kind, x in stages.shares.items())
    first = stages.first_stage.design
    if stages.name == "LATT":
        shares += f", where {first.treatment_name} is {first.treated_level}"
    return [*f_fact(stages.f_statistic), ("Shares", shares)]


def f_fact(statistic: float) -> Facts:
    return [("First-stage F", "unknown" if np.isnan(statistic) else f"{statistic:,.1f}")]


def weakness(stages: TwoStages) -> list[Note]:
    if not stages.f_statistic < WEAK:
        return []
    text = (
        f"The instrument is weak: its first-stage F is {stages.f_statistic:.1f}. So the "
        f"{stages.name} may be far off, and its standard error says little. Go by its default "
        "interval and p-value, which invert a test."
    )
    return [Note("weak_instrument", text)]


def on_compliance(stages: TwoStages) -> list[Note]:
    first, notes = stages.first_stage.design, []
    z, d = f"{first.treatment_name} is {first.treated_level}", first.outcome_name
    if stages.no_always_takers and stages.no_never_takers:
        text = f"Everyone complies, so the {stages.name} is the {first.estimand.name} of {d}."
        notes.append(Note("perfect_compliance", text))
    elif stages.no_always_takers:
        text = (
            f"Nobody is treated unless {z}, so there are no always-takers. The treated are then "
            f"all compliers, and the LATT is the ATT of {d}."
        )
        notes.append(Note("no_always_takers", text))
    elif stages.no_never_takers:
        text = f"Everyone is treated if {z}, so there are no never-takers."
        notes.append(Note("no_never_takers", text))
    if stages.discourages:
        text = (
            f"The first stage is negative. So the compliers are taken to be those who are treated "
            f"unless {z}."
        )
        if stages.name == "LATT":
            text += " If so, these are the untreated ones: reverse the instrument for the LATT."
        notes.append(Note("negative_first_stage", text))
    return notes


def on_interval(name: str, ratio: Ratio, alpha: float | None) -> list[Note]:
    """Say if the interval is unbounded. Given an alpha, it is for the ratio's own summary."""
    if np.isnan(ratio.errors[0]):
        return []
    if not ratio.inverted:
        text = f"The {name} has the Wald interval, which needs a strong instrument."
        return [Note("wald_interval", text, Topic.INTERVALS)]
    if ratio.is_bounded(alpha or 0.05):
        return []
    text = (
        f"The {name}'s {100 * (1 - (alpha or 0.05)):g}% interval is unbounded, because the first "
        "stage cannot be told from 0 at that level."
    )
    if alpha:
        text += f" {_in_words(ratio.accepted(alpha))}"
    return [Note("unbounded_interval", text, Topic.INTERVALS)]


def _in_words(pieces: Sequence[tuple[float, float]]) -> str:
    if len(pieces) == 1:
        return "The test rejects no value at all."
    ends = pieces[0][1], pieces[1][0]
    low, high = (show(x, shared_spec([(ends[1] - ends[0]) / 4], ends)) for x in ends)
    return f"The confidence set has every value up to {low}, and every value from {high}."


def closing_notes(model: Any, methods: Sequence[Method], variance: Variance) -> list[Note]:
    """List the notes on the data, and then how to read the result."""
    reduced, first = model._design, model._first_stage._design
    both = replace(reduced, notes=tuple(dict.fromkeys(reduced.notes + first.notes)))
    y, d, z = reduced.outcome_name, first.outcome_name, first.treatment_name
    whom = "compliers" if first.estimand.everyone else "treated compliers"
    text = (
        f"The L{first.estimand.name} is the mean effect of {d} on {whom}, whose treatment follows "
        f"{z}. It is the reduced form, the {first.estimand.name} of {z} on {y}, over the first "
        f"stage, that on {d}. It is causal only if {z} is as good as random given the regressors, "
        f"affects {y} only through {d}, and moves nobody the opposite way. The data cannot show "
        "that."
    )
    return [
        *with_arms(remarks.model_notes(both, methods, variance), first),
        _INVERTED,
        Note("reading", text),
    ]
