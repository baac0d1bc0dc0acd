"""Weights with no outcome, and trimming. The oracles are the full fit, and direct sums."""

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, kinds, quietly, simulated
from sklearn.linear_model import LogisticRegression

import attest

pytestmark = few_refits
DATA = simulated()
BLIND = DATA.drop(columns="y")
METHODS = ["ipw", "ipw_ratio", "hir", "ast", "reg_cal", "lik_cal", "psmatch", "nnmatch"]


def assert_as_the_full_fit(method, estimand="ATT", **options):
    ours = attest.weigh("t ~ a + b", BLIND, method=method, estimand=estimand, **options)
    full = getattr(attest, estimand.lower())("y ~ a + b", "t ~ a + b", DATA, **options).fit(method)
    pd.testing.assert_series_equal(ours.weights, full.weights)
    pd.testing.assert_series_equal(ours.ess, full.ess)
    pd.testing.assert_frame_equal(ours.balance().table, full.balance().table, atol=1e-9)
    return ours


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "ATU"])
@pytest.mark.parametrize("method", METHODS)
def test_they_are_those_of_the_full_fit(method, estimand):
    assert_as_the_full_fit(method, estimand)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "groups": "g"},
        {"survey": attest.Survey("w", psu="g")},
        {"subset": "c > -1", "ps_link": "probit"},
    ],
)
def test_with_the_models_options(options, tmp_path):
    ours = assert_as_the_full_fit("ipw_ratio", **options)
    ours.save(tmp_path / "weights.attest")
    loaded = attest.load(tmp_path / "weights.attest")
    assert str(loaded) == str(ours) and kinds(ours) and max(map(len, str(ours).split("\n"))) <= 80
    assert str(attest.table(loaded.balance())) == str(attest.table(ours.balance()))
    assert loaded.plot_overlap().axes and loaded.plot_weights().axes and loaded.plot_balance().axes


def test_learned_scores_give_their_odds():
    ours = attest.weigh("t ~ a + b", BLIND, method="ipw", ps_learner=LogisticRegression(), seed=1)
    p = ours.propensity
    np.testing.assert_allclose(ours.weights, np.where(DATA.t, 1, p / (1 - p)))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"method": "lik"}, "no weights without an outcome"),
        ({"family": "binomial"}, "no outcome"),
        ({"estimand": "LATE"}, "estimand"),
    ],
)
def test_what_needs_an_outcome_is_refused(options, said):
    with pytest.raises(attest.DataError, match=said):
        attest.weigh("t ~ a", BLIND, **options)


def test_trimming_can_keep_the_first_scores():
    model = attest.ate("y ~ a", "t ~ a + b", DATA)
    p = model.fit("ipw").propensity
    kept = DATA.assign(p=p)[p.between(0.3, 0.55)]
    ours = model.trim(0.55, 0.3, refit=False).fit("ipw_ratio")
    theirs = attest.ate("y ~ a", "t ~ a + b", kept, propensity="p").fit("ipw_ratio")
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())
    weights = attest.weigh("t ~ a + b", BLIND, estimand="ATE").trim(0.55, 0.3, refit=False)
    pd.testing.assert_series_equal(weights.weights, ours.weights)


@pytest.mark.parametrize("build", [attest.att, attest.atu, attest.ate])
def test_crumps_rule_minimises_the_variance_bound(build):
    rng = np.random.default_rng(1)  # the regressors come from 0
    data = DATA.assign(t=1 * (rng.logistic(size=300) < 2.5 * DATA.a))
    model = build("y ~ a", "t ~ a", data)
    p = quietly(model.fit, "ipw").propensity
    cost = {attest.att: 1 / (1 - p), attest.atu: 1 / p, attest.ate: 1 / (p * (1 - p))}[build]
    target = cost[{attest.att: data.t == 1, attest.atu: data.t == 0, attest.ate: p > 0}[build]]
    best = min(target, key=lambda x: target[target <= x].mean() / (target <= x).sum())
    kept = model.trim("crump").fit("ipw").weights.index
    assert list(kept.intersection(target.index)) == list(target.index[target <= best])
    assert len(kept) < len(data)
