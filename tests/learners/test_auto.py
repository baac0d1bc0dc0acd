"""The learner "auto", and what results say of any learner."""

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, ignore_overlap, kinds, note, says, simple_model, simulated, text
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.tree import DecisionTreeRegressor

import attest
from attest._learners import mixture, prepared

pytestmark = ignore_overlap
AUTO = {"ps_learner": "auto", "outcome_learner": "auto", "seed": 1, "folds": 3}
DOUBTS = {"learner_bias", "beaten_learner"}


def bent(n, strength=0.6):
    """Both linear models are wrong, and the ATT is 1."""
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-2, 2, (2, n))
    confounder = a**2 - 4 / 3 + np.sin(2 * b)
    t = rng.logistic(size=n) < strength * confounder - 0.7
    return pd.DataFrame({"a": a, "b": b, "t": t, "y": t + confounder + rng.standard_normal(n)})


def test_auto_finds_what_the_formulas_miss(tmp_path):
    data = bent(1500)
    result = attest.att("y ~ a + b", "t", data, **AUTO).fit()
    assert abs(result.params["ATT"] - 1) < 3 * result.bse["ATT"] < 0.3
    assert attest.att("y ~ a + b", "t", data).fit().params["ATT"] > 1.7
    scores = result.learner_scores
    assert scores.index.tolist() == ["propensity", "control outcome", "treated outcome"]
    assert (scores["learner"] < 0.95 * scores["glm"]).all()
    weights = scores.filter(like="weight_")
    assert weights.sum(axis=1).tolist() == pytest.approx([1] * 3)
    assert (weights.idxmin(axis=1) != "weight_splines").all()
    said = text(result.summary())
    assert f"propensity: log loss {scores['learner'].iloc[0]:.4g}, GLM" in said
    assert DOUBTS.isdisjoint(kinds(result))

    result.save(tmp_path / "auto.attest")
    loaded = attest.load(tmp_path / "auto.attest")
    pd.testing.assert_frame_equal(loaded.learner_scores, scores)
    assert len(loaded.model.fit_by(data["a"] > 0, "aipw").params) == 2  # it can be trained again


@few_refits
@pytest.mark.parametrize(
    ("n", "outcome", "terms", "options"),
    [
        (60, "y", "a + b + c + kind", {}),
        (60, "y", "1", {}),
        (80, "event", "a + kind", {"family": "binomial", "weights": "w"}),
        (500, "np.floor(amount**2)", "a + c", {"family": "poisson", "groups": "g"}),
        (150, "I(1e9 * y)", "a + I(1e-9 * c)", {"pooled": True, "repeats": 2}),
        (150, "I(t * event * (a > 1))", "a", {}),
    ],
)
def test_auto_copes_and_is_reproducible(n, outcome, terms, options):
    def fit():
        return attest.att(f"{outcome} ~ {terms}", "t", simulated(n), **AUTO, **options).fit()

    result = fit()
    assert result.params.equals(fit().params)
    assert result.propensity.between(0, 1, "neither").all()
    assert "Out-of-fold fit" in text(result.summary())
    if "family" in options:
        assert (result.predictions >= 0).all(axis=None)


@few_refits
def test_auto_uses_the_weights():
    """Nearly all the weight is on rows whose outcome is 5 higher."""
    data = simulated().assign(high=lambda x: x.index % 2)
    data = data.assign(y=data["y"] + 5 * data["high"], w=1 + 999 * data["high"])
    result = simple_model(data, weights="w", outcome_learner="auto", seed=1).fit("aipw")
    assert result.predictions["m0"].mean() > 7.5


@few_refits
def test_a_large_fold_is_thinned(monkeypatch):
    monkeypatch.setattr(prepared, "MOST_NUMBERS", 1)
    monkeypatch.setattr(prepared, "SEARCH_ROWS", 3000)
    result = attest.att(
        "y ~ a + b", "t", bent(50_000), outcome_learner="auto", folds=2, seed=1
    ).fit("aipw")
    assert result.learner_scores["learner"].item() == pytest.approx(1, abs=0.02)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_mixture_has_the_least_squared_error(seed):
    rng = np.random.default_rng(seed)
    y, w = rng.standard_normal(50), rng.dirichlet(np.ones(50))
    predicted = y[:, None] * rng.random(4) + rng.standard_normal((50, 4)) * rng.random(4) ** 2

    def loss(shares):
        return w @ (predicted @ shares - y) ** 2

    sums = {"type": "eq", "fun": lambda x: x.sum() - 1}
    best = minimize(loss, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=sums, tol=1e-12)
    shares = mixture._by_least_squares(predicted, y, w)
    assert (
        shares.min() >= 0 and shares.sum() == pytest.approx(1) and loss(shares) <= best.fun + 1e-9
    )


@few_refits
def test_scores_are_scikit_learns_losses_and_the_glm_is_the_formulas():
    data = simulated()
    learners = {
        "ps_learner": LogisticRegression(C=1e12, tol=1e-10),
        "outcome_learner": LinearRegression(),
    }
    result = simple_model(data, weights="w", seed=1, **learners).fit("aipw")
    scores, zero = result.learner_scores, data["t"] == 0
    error = mean_squared_error(
        data["y"][zero], result.predictions["m0"][zero], sample_weight=data["w"][zero]
    )
    expected = [log_loss(data["t"], result.propensity, sample_weight=data["w"]), np.sqrt(error)]
    assert scores["learner"].tolist() == pytest.approx(expected)
    assert scores["glm"].tolist() == pytest.approx(expected, rel=1e-6)
    assert list(scores) == ["metric", "learner", "glm", "constant"]
    assert simple_model().fit().learner_scores.empty


@few_refits
def test_the_summary_warns_of_a_learner_that_does_badly():
    data = simulated().assign(y=lambda x: x["b"].to_numpy()[::-1])
    model = simple_model(data, outcome_learner=DecisionTreeRegressor(), seed=1)
    for result in (model.fit("aipw"), model.compare()):
        assert says(result, "beaten_learner", "control outcome", "GLM", "constant")
    model = attest.att(
        "y ~ x1", "t ~ x1 + x2", attest.simulate.qin_zhang(seed=1), ps_learner=DummyClassifier()
    )
    said = note(model.fit(), "beaten_learner")
    assert "GLM" in said and "constant" not in said


def test_the_summary_warns_that_an_interval_may_not_cover():
    model = attest.att("y ~ a + b", "t", bent(1000, strength=1.8), **AUTO)
    result = model.fit()
    assert says(result, "learner_bias", "overlap") and "jackknife" not in note(
        result, "learner_bias"
    )
    assert "learner_bias" in kinds(model.compare(["lik2"]))
    # This outcome learner is shrunk, and the score is flat, so only lik2 recalibrates it.
    learners = {"ps_learner": DummyClassifier(), "outcome_learner": Ridge(1e5), "seed": 1}
    model = attest.att("y ~ x1 + x2", "t", attest.simulate.qin_zhang(seed=1), **learners)
    z = model.compare(["lik2", "aipw"]).t_test("lik2 = aipw").statistic.item()
    assert says(model.fit(), "learner_bias", f"z = {z:.1f}")


LINEAR = {"ps_learner": LogisticRegression(), "outcome_learner": LinearRegression(), "seed": 1}


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("C(g)", {"groups": "g"}),
        ("C(g)", {"groups": "state"}),
        ("C(g)", {"survey": attest.Survey("w", psu="g")}),
        (" + ".join(f"in_{j}" for j in range(1, 25)), {"groups": "g"}),
    ],
)
def test_learners_refuse_fixed_effects_that_the_folds_would_hide(terms, options):
    data = simulated(1000)
    data = data.join(pd.get_dummies(data["g"], prefix="in", dtype=int) + 1).assign(
        state=data["g"] // 2
    )
    with pytest.raises(attest.DataError, match="never saw their level"):
        attest.att(f"y ~ a + {terms}", "t", data, **LINEAR, **options).fit()


def test_an_outcome_learner_must_see_a_level_in_its_own_arm():
    """Each region has four clusters, but in half of the regions only one has controls."""
    cluster = np.arange(1200) // 10
    region = cluster // 4
    treated = 1 * (cluster % 4 < np.where(region % 2, 3, 1))
    data = simulated(1200).assign(g=cluster, region=region, t=treated)
    model = attest.att("y ~ C(region)", "t", data, groups="g", outcome_learner=Ridge(), seed=1)
    with pytest.raises(attest.DataError, match="never saw their level"):
        model.fit("aipw")


@few_refits
def test_learners_take_levels_that_every_fold_has_and_pairs_with_a_known_score():
    data = simulated().assign(
        g=np.arange(300) % 4, pair=np.arange(300) // 10, t=np.arange(300) // 5 % 2
    )
    few = attest.att("y ~ a + kind", "t", data, groups="g", folds=2, **LINEAR).fit()
    options = {"groups": "pair", "propensity": 0.5, "outcome_learner": Ridge(), "seed": 1}
    paired = attest.att("y ~ a + C(pair)", "t", data, **options).fit("aipw")
    for result in (few, paired):  # the treatment was redrawn, so it has no effect
        assert abs(result.params["ATT"]) < 0.3


@pytest.mark.parametrize("learner", ["ps_learner", "outcome_learner"])
def test_one_learner_may_miss_a_fixed_effect_that_the_other_model_has(learner):
    data = simulated(1500).assign(y=lambda x: x["y"] + x.groupby("g")["t"].transform("mean") * 9)
    formulas, one = ("y ~ a + c + C(g)", "t ~ a + b + C(g)"), {learner: LINEAR[learner], "seed": 1}
    learned = attest.att(*formulas, data, groups="g", **one).fit()
    assert abs(learned.params["ATT"] - 0.3) < 3 * learned.bse["ATT"] < 0.15
    lacking = ("y ~ a", formulas[1]) if learner == "ps_learner" else (formulas[0], "t ~ a")
    with pytest.raises(attest.DataError, match="never saw their level"):
        attest.att(*lacking, data, groups="g", **one).fit()


def test_learners_take_fixed_effects_that_span_clusters():
    data = simulated(1000).assign(state=lambda x: x["g"] // 5)
    options = {"outcome": "y ~ a + b + C(state)", "treatment": "t", "data": data, "groups": "g"}
    learned, plain = attest.att(**options, **LINEAR).fit(), attest.att(**options).fit("lik2")
    assert learned.params["ATT"] == pytest.approx(plain.params["ATT"], abs=plain.bse["ATT"])


@few_refits
def test_what_follows_from_a_fit_repeats_the_doubts_about_its_learners():
    options = {**LINEAR, "outcome_learner": DecisionTreeRegressor()}
    data = simulated(600).assign(t=lambda x: 1 * (3 * x["a"] > np.sin(1000 * x["b"]) * 4))
    model = simple_model(data, **options)
    result, other = model.fit(), simple_model(data, **{**options, "seed": 2}).fit()
    for report in (
        result,
        result.bootstrap(5, seed=1),
        result.effect_model("a"),
        result.sensitivity(),
        model.compare(["aipw", "lik2"]),
        model.fit_by(data["w"] > 1),
        attest.pool([result, other]),
    ):
        assert DOUBTS.issubset(kinds(report))


@few_refits
def test_auto_predicts_a_share_within_its_range():
    data = bent(300).assign(share=lambda x: 1 / (1 + np.exp(-2 * x["y"] - 3 * x["a"])))
    result = attest.att("share ~ a + b", "t", data, family="binomial", **AUTO).fit()
    assert result.predictions.stack().between(0, 1).all()
