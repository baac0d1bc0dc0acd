"""Scores and predictions that are learned by cross-fitting."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    METHODS,
    answer,
    few_refits,
    ignore_overlap,
    kinds,
    quietly,
    simple_model,
    simulated,
)
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import attest
from attest._estimators.nuisances import Nuisance

pytestmark = few_refits


SERVED = ["aipw", "aipw_ratio", "reg2", "lik2", "lik2_onestep"]


class Spy(RegressorMixin, BaseEstimator):
    """Records what it is trained on and asked about, and predicts a half."""

    calls = []  # noqa: RUF012

    def fit(self, x, y, sample_weight=None):
        self.train_ = x.assign(target=y, weight=sample_weight)
        return self

    def predict(self, x):
        Spy.calls.append((self.train_, x))
        return np.full(len(x), 0.5)


@pytest.mark.parametrize("groups", [None, "g"])
def test_folds_are_stratified_keep_clusters_whole_and_pass_weights(groups):
    # Each cluster lies in one arm, so unstratified folds would be far out of proportion.
    data, Spy.calls = simulated().assign(g=lambda x: x.g + 100 * x.t), []
    options = {"ps_learner": Spy(), "outcome_learner": Spy(), "weights": "w", "groups": groups}
    simple_model(data, folds=3, seed=0, **options).fit("aipw")
    scores, outcomes = Spy.calls[:3], Spy.calls[3:]
    assert sorted(row for _, test in scores for row in test.index) == list(data.index)
    for (train, test), (controls, same_test) in zip(scores, outcomes, strict=True):
        assert (list(test), list(same_test)) == (["a", "b"], ["a", "c"])
        assert same_test.index.equals(test.index) and not set(train.index) & set(test.index)
        assert controls.index.equals(train.index[train.target == 0])
        np.testing.assert_allclose(train.weight, data.w[train.index] / data.w.mean())
        assert abs(data.t[test.index].mean() - data.t.mean()) < (0.05 if groups else 0.01)
        assert not groups or not set(data.g[train.index]) & set(data.g[test.index])


def test_weights_reach_the_end_of_a_pipeline_or_are_refused():
    def att(learner):
        return simple_model(outcome_learner=learner, weights="w", seed=0).fit("aipw").params["ATT"]

    pipeline = make_pipeline(StandardScaler(), Ridge())
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1e-9]}, cv=2)
    assert att(pipeline.set_params(ridge__alpha=1e-9)) == pytest.approx(att(LinearRegression()))
    assert att(search) == pytest.approx(att(LinearRegression()))
    with pytest.raises(attest.DataError, match="takes no sample_weight"):
        att(make_pipeline(StandardScaler(), KNeighborsRegressor()))


def test_the_seed_fixes_folds_and_forests():
    forest = RandomForestClassifier(8, min_samples_leaf=20)
    one, same, other = (simple_model(ps_learner=forest, seed=seed).fit() for seed in (1, 1, 2))
    assert one.params.equals(same.params) and not one.params.equals(other.params)
    assert forest.random_state is None and not hasattr(forest, "estimators_")
    assert one.method == "lik2"
    assert "learned_values" in kinds(one.bootstrap(3, seed=0))


@pytest.mark.parametrize("repeats", [3, 4])
def test_repeats_take_the_median_and_add_the_spread(repeats):
    data = simulated()
    model = simple_model(data, ps_learner=LogisticRegression(), repeats=repeats, seed=0)
    result = model.fit()
    design, scores = model._design, model._design.cross_fit.fitted[Nuisance.PROPENSITY]
    fits = [simple_model(data, propensity=design.in_frame_order(p)).fit() for p in scores]
    estimates, errors = np.array([answer(fit) for fit in fits]).T
    median = np.median(estimates)
    variance = np.sort(errors**2 + (estimates - median) ** 2)[repeats // 2]
    assert answer(result) == pytest.approx((median, np.sqrt(variance)))
    assert result.weights @ (data.y * (2 * data.t - 1)) / data.t.sum() == pytest.approx(median)
    assert model.compare().bse["lik2"] == pytest.approx(np.sqrt(variance))


def test_only_some_methods_take_learners():
    model = simple_model(
        ps_learner=DummyClassifier(), outcome_learner=DummyRegressor(), pooled=True, seed=0
    )
    assert list(model.compare().results) == ["raw", *SERVED]
    for method in set(METHODS) - set(SERVED):
        with pytest.raises(attest.DataError, match=", ".join(SERVED)):
            model.fit(method)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ps_learner": LinearSVC()}, "without predict_proba"),
        ({"ps_learner": LogisticRegression}, "must be a scikit-learn estimator"),
        ({"outcome_learner": LogisticRegression()}, "Use a regressor"),
        ({"ps_learner": DummyRegressor(strategy="constant", constant=2)}, r"\[0, 1\)"),
        ({"ps_learner": LogisticRegression(), "propensity": "a"}, "not both"),
        ({"ps_learner": LogisticRegression(), "groups": "kind"}, "3 clusters"),
    ],
)
def test_learners_that_cannot_be_used(options, words):
    with pytest.raises(attest.DataError, match=words):
        simple_model(**options).fit()


@ignore_overlap
def test_a_forests_scores_of_zero_and_one():
    model = simple_model(simulated(600), ps_learner=RandomForestClassifier(10), seed=0)
    with pytest.raises(attest.OverlapError, match="exactly 1") as caught:
        model.fit()
    scores = model._design.series(model._first_stages.scores(), "p")
    assert caught.value.rows.equals(scores.index[scores == 1])
    data = simulated(600).assign(p=scores).query("p < 1")
    result = simple_model(data, propensity="p").fit()
    zero = (data.p == 0) & (data.t == 0)
    assert zero.any() and (result.weights[zero] == 0).all()


def test_a_learner_cannot_hide_a_level_without_controls():
    data = simulated().assign(z=lambda x: (x.t == 1) & (x.index < 20))
    model = attest.att("y ~ a", "t ~ a + z", data, ps_learner=LogisticRegression(), seed=0)
    with pytest.raises(attest.OverlapError, match="of z"):
        model.fit()
    assert model.trim(0.99).fit().nobs == (~data.z).sum()


def test_boosting_removes_the_bias_of_two_wrong_linear_models():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    t = rng.random(4000) < 1 / (1 + np.exp(1.5 - 0.6 * x**2))
    data = pd.DataFrame({"x": x, "t": t, "y": t + x**2 + rng.standard_normal(4000)})
    options = {"max_iter": 40, "max_depth": 3, "learning_rate": 0.2}
    learners = {
        "ps_learner": HistGradientBoostingClassifier(**options),
        "outcome_learner": HistGradientBoostingRegressor(**options),
    }
    linear = attest.att("y ~ x", "t ~ x", data).fit("aipw")
    boosted = attest.att("y ~ x", "t ~ x", data, seed=0, **learners).compare(SERVED)
    assert linear.params["ATT"] - 1 > 10 * linear.bse["ATT"]
    assert ((boosted.params - 1).abs() < 3 * boosted.bse).all()


@ignore_overlap
def test_trimming_cures_a_forests_scores_of_one():
    model = simple_model(simulated(600), ps_learner=RandomForestClassifier(10), seed=0)
    assert model.trim(0.95).fit().propensity.max() <= 0.95


def test_a_learner_that_fails_in_one_subgroup_gives_its_reason():
    model = simple_model(outcome_learner=KNeighborsRegressor(40), seed=0)
    table = quietly(model.fit_by, simulated().index < 50, "aipw").table
    assert table["reason"].str.contains("outcome_learner failed").tolist() == [False, True]
