"""A design says what was done to the data, each thing with a kind and a topic."""

import numpy as np
import pytest
from cases import quietly, simulated

from attest._design.arguments import make_design
from attest._design.options import Options
from attest._design.restriction import restrict
from attest._estimators.estimands import ATT
from attest._notes import Note, Topic

DATA = simulated().assign(
    holed=lambda x: x.a.mask(x.index % 50 == 0),
    digits=lambda x: x.w.astype(str),
    spelt=lambda x: x.kind.replace("q", "P"),
    some=lambda x: x.w * (x.index > 2),
)


def design(outcome, **options):
    return quietly(make_design, ATT, outcome, "t ~ a", DATA, Options(**options), {"limit": 1})


@pytest.mark.parametrize(
    ("outcome", "options", "kind", "topic"),
    [
        ("y ~ a", {"subset": "g > 0"}, "subset", Topic.ROWS),
        ("y ~ a", {"control": 0}, "control_level", Topic.ROWS),
        ("y ~ a", {"weights": "some"}, "zero_weights", Topic.ROWS),
        ("y ~ holed", {}, "missing_values", Topic.ROWS),
        ("y ~ holed.fillna(0)", {}, "missing_values_kept", Topic.ROWS),
        ("holed ~ b", {"observed": "b"}, "missing_outcomes", Topic.ROWS),
        ("y ~ holed", {"missing": "indicator"}, "missing_indicators", Topic.REMARK),
        ("y ~ digits", {}, "text_as_numbers", Topic.REMARK),
        ("y ~ I(a * limit)", {}, "outside_variable", Topic.REMARK),
        ("y ~ spelt", {}, "similar_levels", Topic.WARNING),
    ],
)
def test_kinds(outcome, options, kind, topic):
    assert [(x.kind, x.topic) for x in design(outcome, **options).notes] == [(kind, topic)]


def test_a_restriction_adds_its_note_last_and_repeats_none():
    whole, note = design("y ~ digits + kind"), Note("subgroup", "Just p.", Topic.ROWS)
    part = restrict(whole, np.asarray(DATA.kind == "p"), note, retrain=True)
    assert [x.kind for x in part.notes] == ["text_as_numbers", "single_level", "subgroup"]
