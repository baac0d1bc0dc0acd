"""One arm's mean, carried to a target: some rows, or their known means."""

import numpy as np
import pandas as pd
import pytest
from cases import simulated

import attest
from attest._estimators.classical import balanced_mean, predicted_mean
from attest._estimators.domain import Domain
from attest._estimators.target import KnownMeans, TargetRows
from attest._solve.statistic import RowWeights
from attest._solve.tape import gradients, plain

#: With the controls first, as a sample has them.
DATA = simulated(600).sort_values("t", kind="stable", ignore_index=True)
DATA = DATA.assign(year=2000 + DATA.c, huge=1e30 * DATA.b, site=DATA.index % 40)
DATA = DATA.join(pd.get_dummies(DATA.site, prefix="site", dtype=float))
N, TREATED = len(DATA), (DATA.t == 1).to_numpy()
CARRY = {"or": predicted_mean, "hir": balanced_mean}
both_methods = pytest.mark.parametrize("method", CARRY)


def model_of(terms="a + b", data=DATA, build=attest.att, outcome="y", **options):
    return build(f"{outcome} ~ {terms}", f"t ~ {terms}", data, **options)


def carried(model, method, means, data=DATA):
    """Return the controls' mean in a target of known means, and each row's influence."""
    sample = model._design.sample
    target = KnownMeans.of(dict(means), data, [sample.f, *sample.g])
    with RowWeights.tracked(N) as w:
        mean = CARRY[method](Domain(sample).fit(w), 0, target)
        return plain(mean), N * gradients([mean], w.value)[0]


@both_methods
@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("a + b", ["b", "c", "a"]),
        ("year + huge", ["year", "huge"]),
        ("a + C(site)", ["a", *(f"site_{j}" for j in range(40))]),
    ],
    ids=["plain", "rescaled", "levels"],
)
def test_the_treated_means_give_the_atts_ey0(method, terms, columns):
    model = model_of(terms, weights="w")
    means = DATA.w[TREATED] @ DATA.loc[TREATED, columns] / DATA.w[TREATED].sum()
    mean, influence = carried(model, method, means)
    expected = model.fit(method, cov_type="HC0")
    assert mean == pytest.approx(expected.params["EY0"], rel=1e-9)
    np.testing.assert_allclose(influence[~TREATED], expected.influence["EY0"][~TREATED], atol=1e-7)
    assert not influence[TREATED].any()


def test_a_pooled_model_is_carried_too():
    model = model_of(pooled=True)
    mean, _ = carried(model, "or", DATA.loc[TREATED, ["a", "b"]].mean())
    assert mean == pytest.approx(model.fit("or", cov_type="HC0").params["EY0"], rel=1e-9)


@both_methods
def test_a_refit_keeps_the_means_and_needs_no_treated_rows(method):
    model, means = model_of(), DATA.loc[TREATED, ["a", "b"]].mean()
    sample = model._design.sample
    target = KnownMeans.of(dict(means), DATA, [sample.f, *sample.g])
    with RowWeights(1 - DATA.t.to_numpy(), borrow=True) as w:
        mean = CARRY[method](Domain(sample).fit(w), 0, target)
    assert mean == pytest.approx(carried(model, method, means)[0], rel=1e-8)


@both_methods
def test_all_the_rows_as_the_target_give_the_ates_means(method):
    expected = model_of(build=attest.ate).fit(method, cov_type="HC0")
    with RowWeights.tracked(N) as w:
        fit = Domain(model_of()._design.sample).fit(w)
        means = [CARRY[method](fit, arm, TargetRows(slice(None), fit.w)) for arm in (1, 0)]
        influence = N * gradients(means, w.value).T
    np.testing.assert_allclose([plain(x) for x in means], expected.params[["EY1", "EY0"]])
    np.testing.assert_allclose(influence, expected.influence[["EY1", "EY0"]], atol=1e-8)


@both_methods
def test_a_missing_mean_is_refused(method):
    with pytest.raises(attest.DataError, match="needs a mean"):
        carried(model_of(), method, {"a": 0.0})


def test_a_curved_outcome_model_is_refused():
    with pytest.raises(attest.DataError, match="linear outcome model"):
        carried(model_of(outcome="event", family="binomial"), "or", {"a": 0.0, "b": 0.0})


def test_a_mean_beyond_the_controls_cannot_be_balanced():
    with pytest.raises(attest.OverlapError) as caught:
        carried(model_of(), "hir", {"a": DATA.a.max() + 1, "b": DATA.b.mean()})
    assert "a" in caught.value.columns


@both_methods
def test_a_mean_of_what_is_constant_among_the_controls_is_refused(method):
    data = DATA.assign(b=np.where(TREATED, DATA.b, 0))
    sample = model_of(data=data)._design.sample
    target = KnownMeans.of({"a": 0.0, "b": 0.5}, data, [sample.f, *sample.g])
    with RowWeights(1 - DATA.t.to_numpy()) as w, pytest.raises(attest.OverlapError):
        CARRY[method](Domain(sample).fit(w), 0, target)


def test_means_that_contradict_each_other_are_refused():
    with pytest.raises(attest.OverlapError, match="year"):
        KnownMeans.of({"c": 0.0, "year": 2001.0}, DATA, [])
