"""Words from Stata and R get what they mean, and only a slip of the fingers gets a guess."""

import re
from pathlib import Path

import pytest
from cases import few_refits, instrument_model, simple_model, simulated

import attest
from attest._vocabulary import VOCABULARY

pytestmark = few_refits


DATA = simulated().drop(columns="c")
CALLS = {
    "method": lambda word: instrument_model().fit(word),
    "contrast": lambda word: simple_model().fit().contrast(word),
    "cov_type": lambda word: simple_model().fit(cov_type=word),
    "family": lambda word: simple_model(family=word),
    "argument": lambda word: simple_model(**{word: "g"}),
    "replicates": lambda word: attest.Survey("w", replicates="w*", kind=word),
    "did": lambda word: attest.did("y ~ 1", "t", DATA, time="g", control=word),
    "formula": lambda word: attest.att(f"y ~ a + {as_term(word)}", "t ~ a", DATA),
}


def as_term(word):
    return "a#b" if word == "#" else f"{word}kind" if word.endswith(".") else f"{word}(b, 2)"


def refusal(kind, word):
    with pytest.raises(attest.DataError) as caught:
        CALLS[kind](word)
    return str(caught.value)


@pytest.mark.parametrize("kind", VOCABULARY)
def test_each_word_gets_its_advice_and_the_manual_has_the_same(kind):
    page = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text("utf-8")
    for words, advice in VOCABULARY[kind].items():
        assert f"| {', '.join(f'`{word}`' for word in words)} | {advice}. |" in page
        for word in words:
            assert refusal(kind, word).count(advice.replace("`", "")) == 1, word


@pytest.mark.parametrize(
    ("kind", "word", "meant"),
    [
        ("method", "ra", "'or'"),
        ("method", "DR", "'aipw'"),
        ("method", "e-bal", "'hir'"),
        ("method", "aiwp", "Did you mean 'aipw'"),
        ("method", "ipw ratio", "Did you mean 'ipw_ratio'"),
        ("contrast", "risk ratio", "Use 'ratio'"),
        ("argument", "cluster", "groups="),
        ("argument", "offset", "not offered"),
        ("formula", "centre", "Did you mean 'center'"),
    ],
)
def test_what_is_offered(kind, word, meant):
    assert meant in refusal(kind, word)


@pytest.mark.parametrize(
    ("kind", "word"),
    [("method", "iv"), ("method", "lasso"), ("argument", "caliper"), ("formula", "spline")],
)
def test_another_word_gets_no_guess(kind, word):
    assert not re.search("Did you mean", refusal(kind, word))


def test_an_ambiguous_treatment_is_offered_both_levels():
    data = simulated().assign(t=lambda x: x.t.map({0: "Placebo", 1: "Drug"}))
    with pytest.raises(attest.DataError) as caught:
        simple_model(data)
    assert "treated='Drug'" in str(caught.value) and "treated='Placebo'" in str(caught.value)
