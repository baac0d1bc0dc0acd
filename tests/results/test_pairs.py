"""Where two features meet. The oracles are identities. A new feature is a line in `FEATURES`."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, quietly, staggered
from results_of_every_kind import KINDS, LONG, OF_LEVELS, OF_SURVIVAL, OF_TWO_FRAMES, data_for
from sklearn.linear_model import LinearRegression

import attest

pytestmark = few_refits


def without(column, every):
    return lambda x: x.assign(**{column: x[column].mask(x.row % every == 3)})


#: For each feature: its options, and what it does to the data.
FEATURES = {
    "weights": ({"weights": "w"}, None),
    "clusters": ({"groups": "g"}, None),
    "survey": ({"survey": attest.Survey("w", strata="half", psu="g")}, None),
    "ATE": ({"build": attest.ate}, None),
    "family": ({"family": "poisson"}, None),
    "subset": ({"subset": "b > -1.2"}, None),
    "dropped rows": ({}, without("b", 17)),
    "indicators": ({"missing": "indicator"}, without("c", 7)),
    "observed": ({"observed": "t + a"}, without("amount", 6)),
    "supplied": ({"propensity": "score"}, None),
    "learners": ({"outcome_learner": LinearRegression(), "seed": 1, "folds": 2}, None),
}
#: The pairs that refuse each other, with a word of their refusal.
REFUSED = {("weights", "survey"): "replaces weights=", ("clusters", "survey"): "replaces weights="}
#: The features that a difference in differences has.
OF_A_STUDY = ("weights", "clusters")


def cases():
    """Give each pair of features to one kind of result, in turn; and each feature to each kind."""
    wide = [
        kind
        for kind in KINDS
        if kind not in (*LONG, *OF_TWO_FRAMES, *OF_LEVELS, *OF_SURVIVAL, "known means")
    ]
    pairs = [pair for pair in itertools.combinations(FEATURES, 2) if pair not in REFUSED]
    yield from zip(itertools.cycle(wide), pairs)
    yield from ((kind, (x,)) for kind in wide for x in ("clusters", "survey", "observed"))
    yield from zip(
        itertools.cycle(OF_LEVELS), (x for x in pairs if not {"observed", "supplied"} & set(x))
    )
    blind = (x for x in pairs if not {"observed", "family", "learners"} & set(x))
    yield from zip(itertools.cycle(OF_SURVIVAL), blind)
    both = [pair for pair in pairs if not {"ATE", "observed", "supplied", "indicators"} & set(pair)]
    yield from zip(itertools.cycle(OF_TWO_FRAMES), both)
    yield from ((kind, (x,)) for kind in OF_TWO_FRAMES for x in ("clusters", "survey"))
    yield "carried effect", ("indicators", "weights")
    yield from (
        (kind, x)
        for kind in (*LONG, "known means")
        for x in [("weights",), ("clusters",), OF_A_STUDY]
    )


def prepared(kind, features):
    data, options = data_for(kind), {}
    data = data.assign(row=data.get("id", data.index))
    if kind not in LONG:
        data["score"] = 1 / (1 + np.exp(0.3 - 0.5 * data.a))
    for own, change in map(FEATURES.get, features):
        data, options = change(data) if change else data, options | own
    return data, options


def fitted(kind, data, cov_type=None, **options):
    return quietly(KINDS[kind], data, cov_type, **options)


@pytest.mark.parametrize(("kind", "features"), list(cases()), ids=lambda x: "+".join(np.ravel(x)))
def test_identities(kind, features, tmp_path):
    data, options = prepared(kind, features)
    result = fitted(kind, data, **options)
    result.save(tmp_path / "fit.attest")
    loaded = attest.load(tmp_path / "fit.attest")
    assert str(loaded) == str(result)
    if kind not in ("pooled", "transform"):
        ours, theirs = (quietly(x.bootstrap, 3, seed=1).draws for x in (loaded, result))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)
    if "learners" in features:  # their folds follow the rows
        return

    shuffled = fitted(kind, data.sample(frac=1, random_state=0), **options)
    pd.testing.assert_frame_equal(shuffled.summary_frame(), result.summary_frame(), rtol=1e-6)
    if "survey" not in features and kind not in OF_TWO_FRAMES:  # those scale each frame's weights
        assert_weights_count_rows(kind, data, options)


def assert_weights_count_rows(kind, data, options):
    """Integer weights are repeated rows, and the copies of a row are one cluster."""
    options = {"groups": "row", **options}
    weighted = fitted(kind, data, "cluster", **{**options, "weights": "w"})
    copies = data.loc[data.index.repeat(data.w)]
    if kind in LONG:
        copies = copies.assign(id=10 * copies.id + copies.groupby(level=0).cumcount())
    repeated = fitted(
        kind, copies.reset_index(drop=True), "cluster", **{**options, "weights": None}
    )
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(weighted.cov_params(), repeated.cov_params(), rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("features", REFUSED, ids="+".join)
def test_a_pair_that_cannot_meet_says_so(features):
    data, options = prepared("effect", features)
    with pytest.raises(attest.DataError, match=REFUSED[features]):
        fitted("effect", data, **options)


@pytest.mark.parametrize(
    ("options", "cov_type"),
    [
        ({}, None),
        ({}, "HC0"),
        ({"groups": "g"}, None),
        ({"groups": "g", "weights": "w"}, "cluster"),
    ],
)
def test_a_study_of_two_periods_is_the_att_of_the_change(options, cov_type):
    long = staggered(150).query("year in (2002, 2003) and first < 2005")
    before, after = (x.set_index("id") for _, x in long.groupby("year"))
    wide = before.assign(change=after.y - before.y, t=before["first"] > 0)
    study = attest.did("y ~ x", "first", long, time="year", unit="id", **options).fit(
        "lik2", cov_type
    )
    effect = attest.att("change ~ x", "t", wide, **options).fit("lik2", cov_type)
    theirs = effect.bootstrap(15, seed=2)
    for result in (study, study.aggregate("overall")):
        np.testing.assert_allclose(result.summary_frame(), effect.summary_frame()[:1], rtol=1e-6)
        ours = result.bootstrap(15, seed=2)
        for kind in ("t", "percentile", "basic", "normal", "bca", "studentized"):
            expected = theirs.summary_frame(0.3, kind)[:1]
            np.testing.assert_allclose(ours.summary_frame(0.3, kind), expected, rtol=1e-6)
