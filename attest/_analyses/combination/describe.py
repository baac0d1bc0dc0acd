"""What the summaries of two samples have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from attest._analyses.combination.data.sampling import without_source
from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import remarks_of, warnings_of
from attest._analyses.fitting.fit import Fit
from attest._design.design import Design
from attest._diagnostics.imbalance import imbalance_fact, imbalance_notes
from attest._notes import Note, Topic, on
from attest._report import facts
from attest._report.facts import Facts


def sample_facts(design: Design, parts: Sequence[Design]) -> Facts:
    """With `parts`, which were each fitted alone, count just their rows."""
    sizes, (source, target) = (
        facts.summed_sizes([x.sizes for x in parts or [design]]),
        design.words.arms,
    )
    text = f"{sum(sizes):,} ({sizes[0]:,} {source}, {sizes[1]:,} {target})"
    lines = [("No. observations", text)]
    if design.spec.target_means is not None:
        lines = [
            ("No. observations", f"{sizes[0]:,} in the source"),
            ("Target", "known by its means"),
        ]
    if design.weights is not None:
        lines.append(("Sampling weights", design.spec.labels["weights"]))
    if design.survey:
        ((label, own),) = facts.survey_fact(without_source(design.survey, design.target))
        by = (
            f", with clusters by {design.spec.labels['groups']}"
            if "groups" in design.spec.labels
            else ""
        )
        lines += [(label, f"{target}: {own}"), ("", f"{source}: a stratum of its own{by}")]
    return lines


def weight_facts(fits: Sequence[Fit]) -> Facts:
    """Give each source's effective size, and the worst imbalance of any."""
    sizes = [
        (
            f"Effective {fit.design.words.group[0].removesuffix(' rows')}",
            f"{fit.effective_sizes[0]:,.1f}",
        )
        for fit in fits
        if fit.weights is not None
    ]
    imbalances = filter(None, (fit.imbalance for fit in fits))
    return sizes + imbalance_fact(
        max(imbalances, key=lambda x: (bool(x.undefined), x.size), default=None)
    )


def doubts(design: Design, fits: Sequence[Fit], notes: Sequence[Note]) -> list[Note]:
    learners = [note for fit in fits for note in learner_bias.notes(fit)]
    return on(design.notes, Topic.POPULATION) + learners + on(notes, Topic.OVERLAP)


def remarks(fits: Sequence[Fit], notes: Sequence[Note]) -> list[Note]:
    imbalances = [note for fit in fits for note in imbalance_notes(fit.imbalance)]
    return warnings_of(notes) + imbalances + remarks_of(notes) + fits[0].on_weights


def with_notes_of(design: Design, parts: Sequence[Design]) -> Design:
    """Add to a design's notes those that only its parts have."""
    return replace(
        design, notes=tuple(dict.fromkeys(x for own in [design, *parts] for x in own.notes))
    )
