"""A learner is judged by what it can do, and gets its seed, weights and clusters at any depth."""

import numpy as np
import pandas as pd
import patsy
import pytest
import sklearn
from cases import answer, few_refits, simple_model, simulated
from sklearn import ensemble
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingRegressor,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import attest

pytestmark = few_refits


def estimate(data=None, **options):
    return simple_model(data, seed=1, folds=2, **options).fit("aipw").params["ATT"]


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
@pytest.mark.parametrize("wrap", [lambda x: x, make_pipeline])
def test_boosters_take_categories_booleans_products_and_splines(library, wrap, capfd):
    if library == "lightgbm":
        from lightgbm import LGBMClassifier as Classifier
        from lightgbm import LGBMRegressor as Regressor

        options = {"verbose": -1}
    else:
        from xgboost import XGBClassifier as Classifier
        from xgboost import XGBRegressor as Regressor

        options = {}
    options |= {"n_estimators": 5, "max_depth": 2, "n_jobs": 1}
    learners = {"ps_learner": Classifier(**options), "outcome_learner": Regressor(**options)}
    data, x = simulated(), "kind + I(a < 0) + a:b + bs(c, df=3)"
    plain = pd.DataFrame(np.asarray(patsy.dmatrix(x, data))[:, 1:]).add_prefix("v")

    def fit(x, **learners):
        formulas = f"y ~ {x}", f"t ~ {x}"
        return answer(
            attest.att(*formulas, data.join(plain), weights="w", seed=0, folds=2, **learners).fit()
        )

    ours = fit(x, **{name: wrap(learner) for name, learner in learners.items()})
    assert ours == pytest.approx(fit(" + ".join(plain), **learners))
    assert capfd.readouterr().err == ""


class Fussy(LinearRegression):
    def fit(self, x, y):
        if list(x) != ["kind_T_q", "kind_T_r", "a"]:
            raise RuntimeError("special characters")
        return super().fit(x, y)


def test_a_learner_gets_the_names_that_it_can_use():
    def fit(learner):
        model = attest.att("y ~ kind + a", "t ~ a", simulated(), outcome_learner=learner, seed=0)
        return answer(model.fit())

    by_name = make_column_transformer(("passthrough", ["kind[T.q]", "kind[T.r]", "a"]))
    assert fit(Fussy()) == pytest.approx(fit(LinearRegression()))
    assert fit(make_pipeline(by_name, LinearRegression())) == pytest.approx(fit(LinearRegression()))


class Untagged(BaseEstimator):
    def fit(self, x, y):
        self.inner_ = LogisticRegression().fit(x, y)
        return self

    def predict(self, x):
        return self.inner_.predict(x)

    def predict_proba(self, x):
        return self.inner_.predict_proba(x)


class MixinLast(Untagged, ClassifierMixin):
    pass


@pytest.mark.parametrize("learner", [Untagged(), MixinLast(), make_pipeline(MixinLast())])
def test_whatever_has_probabilities_gives_them(learner):
    def fit(learner):
        return estimate(outcome="event", ps_learner=learner, outcome_learner=learner)

    assert fit(learner) == pytest.approx(fit(LogisticRegression()))


def test_a_stack_has_probabilities_only_once_it_is_fitted():
    members = [("logit", LogisticRegression())]
    explicit = estimate(ps_learner=StackingClassifier(members, LogisticRegression()))
    for learner in (StackingClassifier(members), make_pipeline(StackingClassifier(members))):
        assert estimate(ps_learner=learner) == pytest.approx(explicit)


FORESTS = {"last": [RandomForestRegressor(3), RandomForestRegressor(3, max_depth=2)]}


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        make_pipeline(StandardScaler(), LassoCV(cv=ShuffleSplit(2))),
        GridSearchCV(Pipeline([("last", Ridge())]), FORESTS, cv=2),
        GridSearchCV(Pipeline([("last", Ridge())]), [FORESTS], cv=2),
        StackingRegressor([("ridge", Ridge())], cv=KFold(2, shuffle=True)),
    ],
)
def test_one_seed_gives_one_answer(learner):
    before = repr(learner)
    assert estimate(outcome_learner=learner) == estimate(outcome_learner=learner)
    assert repr(learner) == before


def weighted(estimator, request=True):
    return estimator.set_fit_request(sample_weight=request)


@pytest.mark.parametrize(
    "build",
    [
        lambda: make_pipeline(weighted(StandardScaler()), KNeighborsRegressor()),
        lambda: make_pipeline(weighted(StandardScaler()), weighted(Ridge(), False)),
        lambda: VotingRegressor([("a", weighted(Ridge())), ("b", KNeighborsRegressor())]),
        lambda: GridSearchCV(make_pipeline(weighted(StandardScaler()), KNeighborsRegressor()), {}),
        lambda: GridSearchCV(
            Pipeline([("scale", weighted(StandardScaler())), ("last", weighted(Ridge()))]),
            {"last": [KNeighborsRegressor()]},
        ),
    ],
)
def test_with_routing_weights_that_would_be_lost_are_refused(build):
    with sklearn.config_context(enable_metadata_routing=True):
        with pytest.raises(attest.DataError, match="takes no sample_weight"):
            estimate(outcome_learner=build(), weights="w")
        routed = estimate(outcome_learner=make_pipeline(weighted(Ridge())), weights="w")
    assert routed == pytest.approx(estimate(outcome_learner=Ridge(), weights="w"))


def test_bagging_uses_the_weights_itself():
    learner = BaggingRegressor(KNeighborsRegressor(), 3)
    try:
        learner.fit(np.eye(9), np.arange(9), sample_weight=np.ones(9))
    except ValueError:  # older scikit-learn hands them to the neighbours, which take none
        with pytest.raises(attest.DataError, match="sample weight"):
            estimate(outcome_learner=learner, weights="w")
    else:
        assert estimate(outcome_learner=learner, weights="w") != estimate(outcome_learner=learner)


class Watched(GroupKFold):
    """Checks its groups against the first column, which holds them."""

    calls = 0

    def split(self, x, y=None, groups=None):
        first = np.asarray(x)[:, 0]
        assert len(set(zip(first, groups, strict=True))) == len(set(groups)) == len(set(first))
        Watched.calls += 1
        return super().split(x, y, groups)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "options",
    [
        {"outcome_learner": GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=Watched(2), scoring="r2")},
        {"outcome_learner": make_pipeline(StandardScaler(), LassoCV(cv=Watched(2)))},
        {"outcome_learner": StackingRegressor([("lasso", LassoCV(cv=Watched(2)))], Ridge(), cv=2)},
        {"outcome_learner": make_pipeline(StackingRegressor([("a", Ridge())], cv=Watched(2)))},
        {"outcome_learner": GridSearchCV(AdaBoostRegressor(n_estimators=2), {}, cv=Watched(2))},
        {"outcome_learner": GridSearchCV(Ridge(), {}, cv=Watched(2), scoring=["r2"], refit="r2")},
        {"ps_learner": CalibratedClassifierCV(LogisticRegression(), cv=Watched(2))},
    ],
)
def test_an_inner_group_splitter_gets_the_clusters(options, weights):
    Watched.calls = 0
    given = {"groups": "g", "weights": weights, "folds": 3, "seed": 0}
    attest.att("y ~ g + a", "t ~ g + a", simulated(), **given, **options).fit("aipw")
    assert Watched.calls >= 3


def test_the_weights_travel_with_the_clusters():
    search = GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1]}, cv=GroupKFold(2))
    options = {"groups": "g", "weights": "w"}
    expected = estimate(outcome_learner=Ridge(), **options)
    assert estimate(outcome_learner=search, **options) == pytest.approx(expected)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_stack_whose_member_gets_the_clusters_keeps_its_final_estimator(weights):
    def fit(member, final, grid=None):
        learner = StackingRegressor([("member", member)], final, cv=2)
        learner = GridSearchCV(learner, grid, cv=2) if grid else learner
        return estimate(outcome_learner=learner, groups="g", weights=weights)

    grouped, expected = GridSearchCV(Ridge(), {}, cv=GroupKFold(2)), fit(Ridge(), Ridge(500))
    assert fit(grouped, None) == pytest.approx(fit(Ridge(), None))
    assert fit(grouped, Ridge(500)) == pytest.approx(expected)
    assert fit(grouped, Ridge(), {"final_estimator__alpha": [500]}) == pytest.approx(expected)


def test_a_stack_of_classifiers_gets_the_clusters():
    def fit(member):
        return estimate(ps_learner=StackingClassifier([("m", member)], cv=2), groups="g")

    grouped = GridSearchCV(LogisticRegression(), {}, cv=GroupKFold(2))
    assert fit(grouped) == pytest.approx(fit(LogisticRegression()))


def test_levels_that_hide_behind_a_learner_are_named_in_a_sentence():
    data = simulated().assign(site=lambda x: np.where(x.kind == "r", "far", "near"))
    data.loc[data.index[(data.t == 1) & (data.kind == "p")][:3], "site"] = "far"
    model = attest.att("y ~ kind + site", "t ~ a", data, outcome_learner=Ridge(), seed=0)
    sentence = "a combination of the level '.+' of .+, the level '.+' of .+ sets them apart"
    with pytest.raises(
        attest.OverlapError, match=f"3 treated rows.*{sentence} in the outcome model"
    ):
        model.fit()


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("kind", [ensemble.VotingRegressor, ensemble.StackingRegressor])
def test_weights_reach_the_pipelines_of_an_ensemble(kind, groups):
    def predictions(wrap):
        learner = kind([("one", wrap(LinearRegression())), ("two", wrap(Ridge(50)))])
        model = simple_model(weights="w", groups=groups, outcome_learner=learner, seed=1, folds=2)
        return model.fit("aipw", "HC0").predictions["m0"].tolist()

    piped = predictions(lambda x: make_pipeline(FunctionTransformer(), x))
    assert piped == pytest.approx(predictions(lambda x: x))
