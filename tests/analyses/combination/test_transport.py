"""A mean or an effect in a target. The oracles are other software, and identities with the ATT."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    METHODS,
    SHARED,
    few_refits,
    kinds,
    needs_shared,
    quietly,
    says,
    shared_data,
    stacked,
    text,
    textbook,
    two_frames,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest

pytestmark = few_refits
SOURCE, TARGET = two_frames()
BOTH = stacked(SOURCE, TARGET)


def model(source=SOURCE, target=TARGET, outcome="y", terms="a + c", **options):
    return attest.transport(f"{outcome} ~ {terms}", source, target, selection="a + b", **options)


def att(data=BOTH, outcome="y", terms="a + c", **options):
    return attest.att(f"{outcome} ~ {terms}", "t ~ a + b", data, **options)


def assert_same(ours, row, theirs, their_row):
    assert ours.params[row] == pytest.approx(theirs.params[their_row], rel=1e-7)
    assert ours.bse[row] == pytest.approx(theirs.bse[their_row], rel=1e-6)


@needs_shared
def test_the_reference_values():
    """From R maicplus 0.1.2 with delicatessen 4.3, and from a second implementation."""
    table = pd.read_csv(SHARED / "reference" / "combination.csv").replace({np.nan: None})
    rows = list(table.query("call == 'transport'").itertuples())
    assert len(rows) == 23
    for row in rows:
        source = shared_data(row.data)
        if row.means:
            pairs = (x.strip().split("=") for x in row.means.split(";"))
            target, options = {name: float(value) for name, value in pairs}, {}
        else:
            chosen = (source.index % 3 == 0) | ((source.index % 3 == 1) & (source.age > 45))
            source, target = source[~chosen], source[chosen]
            options = {x: getattr(row, x) for x in ("treatment", "selection", "family")}
        built = attest.transport(row.outcome_formula, source, target, **options)
        result = quietly(built.fit, row.method, "HC0")
        assert result.params[row.term] == pytest.approx(row.estimate, rel=1e-6)
        assert result.bse[row.term] == pytest.approx(row.se, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outcome": "event", "family": "binomial", "ps_link": "probit"},
        {"outcome": "amount", "family": "poisson", "groups": "g"},
        {"terms": "bs(a, df=4) + kind + standardize(c)", "calibrate": "a"},
    ],
    ids=["plain", "binary", "clusters", "splines"],
)
def test_every_method_gives_the_ey0_of_the_stack(options):
    ours, theirs = (
        x.compare(METHODS, textbook(x)).results for x in (model(**options), att(**options))
    )
    assert list(ours) == METHODS
    for name, result in ours.items():
        assert result.params["mean"] == pytest.approx(theirs[name].params["EY0"], rel=1e-7), name
        if "fixed_span" not in kinds(result) + kinds(theirs[name]):
            assert result.bse["mean"] == pytest.approx(theirs[name].bse["EY0"], rel=1e-5), name


def test_the_default_is_lik_with_the_jackknife_of_the_stack():
    ours, theirs = (x.fit(cov_kwds={"refits": "all"}) for x in (model(), att()))
    assert (ours.method, ours.cov_type) == ("lik", "jackknife")
    assert ours.params["mean"] == pytest.approx(theirs.params["EY0"])
    # The ATT's lik reweights the treated too, which slightly changes their leverage.
    assert ours.bse["mean"] == pytest.approx(theirs.bse["EY0"], rel=1e-3)


def test_saturated_models_give_the_cells_means_at_the_targets_shares():
    shares = TARGET.kind.value_counts(normalize=True)
    cells = SOURCE.groupby(["arm", "kind"]).y.mean()
    fits = attest.transport("y ~ kind", SOURCE, TARGET, treatment="arm").compare(METHODS, "HC0")
    np.testing.assert_allclose(fits.params, (cells[1] - cells[0]) @ shares[cells[0].index])


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), scales=st.tuples(st.floats(1e-3, 1e4), st.floats(1e-3, 1e4)))
def test_each_samples_weights_are_scaled_to_its_rows(seed, scales):
    frames = two_frames(300, seed)
    source, target = (x.assign(w=x.w * scale) for x, scale in zip(frames, scales, strict=True))
    both = stacked(*(x.assign(w=x.w / x.w.mean()) for x in frames))
    ours = quietly(model(source, target, weights="w").fit, "ipw", "HC0")
    assert_same(ours, "mean", quietly(att(both, weights="w").fit, "ipw", "HC0"), "EY0")


@pytest.mark.parametrize("cov_type", ["HC0", None])
def test_an_effect_is_each_arm_carried_on_its_own(cov_type):
    formulas, options = ("y ~ bs(a, df=4)", "y ~ a + c"), {"weights": "w", "selection": "a + b"}
    effect = attest.transport(formulas, SOURCE, TARGET, treatment="arm", **options).fit(
        "lik", cov_type
    )
    for arm, formula in enumerate(formulas):
        alone = attest.transport(formula, SOURCE[SOURCE.arm == arm], TARGET, **options)
        row = alone.fit("lik", cov_type).summary_frame().loc["mean"]
        np.testing.assert_allclose(effect.summary_frame().loc[f"EY{arm}"], row, rtol=1e-6)


def test_an_effects_error_is_that_of_its_influence_by_hand():
    """With saturated models, each cell's mean and share has its textbook influence."""
    result = attest.transport("y ~ kind", SOURCE, TARGET, treatment="arm").fit("aipw", "HC0")
    cells, shares = SOURCE.groupby(["arm", "kind"]).y, TARGET.kind.value_counts(normalize=True)
    own = (SOURCE.y - cells.transform("mean")) * SOURCE.kind.map(shares) / cells.transform("size")
    effects = TARGET.kind.map(cells.mean()[1] - cells.mean()[0])
    assert result.bse["ATE"] ** 2 == pytest.approx(own @ own + effects.var(ddof=0) / len(TARGET))


def test_two_levels_of_a_treatment_can_be_picked():
    ours = model(treatment="kind", treated="q", control="p").fit("aipw", "HC0")
    two = SOURCE.query("kind != 'r'").assign(arm=lambda x: x.kind == "q")
    assert_same(ours, "ATE", model(two, treatment="arm").fit("aipw", "HC0"), "ATE")
    assert says(ours, "control_level", "In the source", "kind is 'p'")


@pytest.mark.parametrize("cov_type", ["survey", None])
@pytest.mark.parametrize("groups", [None, "g"])
def test_under_a_survey_the_source_is_a_stratum_of_its_own(cov_type, groups):
    target = TARGET.assign(stratum=TARGET.g % 3, psu=TARGET.g, w=TARGET.w / TARGET.w.mean())
    source = SOURCE.assign(stratum=9, psu=SOURCE.g if groups else SOURCE.index, w=1.0)
    survey = attest.Survey("w", strata="stratum", psu="psu")
    models = (
        model(SOURCE, target, survey=survey, groups=groups),
        att(stacked(source, target), survey=survey),
    )
    ours, theirs = (
        x.fit("aipw", cov_type, None if cov_type else {"refits": "all"}) for x in models
    )
    assert_same(ours, "mean", theirs, "EY0")
    assert "25 PSUs by psu, in 3 strata" in text(ours) and "a stratum of its own" in text(ours)


def test_replicate_weights_add_their_variance_to_the_sources():
    """The mean by regression is linear in the target's means, so its two parts can be had apart."""
    factors = {f"r{j}": TARGET.w * (TARGET.g != j) * 25 / 24 for j in range(25)}
    target, survey = TARGET.assign(**factors), attest.Survey("w", replicates="r*", kind="jackknife")
    result = model(target=target, survey=survey).fit("or", "survey")

    def at(weights):
        means = weights @ target[["a", "b", "c"]] / weights.sum()
        return model(target=means).fit("or", "HC0")

    changes = (
        np.array([at(target[name]).params["mean"] for name in factors]) - result.params["mean"]
    )
    of_source = at(target.w).bse["mean"] ** 2 * len(SOURCE) / (len(SOURCE) - 1)
    assert result.bse["mean"] ** 2 == pytest.approx(24 / 25 * changes @ changes + of_source)
    default = model(target=target, survey=survey, treatment="arm").fit_by("kind", "or")
    textbooks = model(target=target, survey=survey, treatment="arm").fit_by("kind", "or", "survey")
    assert (default.bse > textbooks.bse).all()


@pytest.mark.parametrize("replicates", [False, True])
def test_where_all_the_error_is_the_surveys_so_are_the_degrees_of_freedom(replicates):
    target = TARGET.assign(stratum=TARGET.index % 4, psu=TARGET.index % 8 // 4)
    for j in range(4):
        target[f"r{j}"] = target.w * (1 + (target.stratum == j) * (2 * target.psu - 1) / 2)
    design = (
        {"replicates": "r*", "kind": "sdr"} if replicates else {"strata": "stratum", "psu": "psu"}
    )
    result = model(SOURCE.assign(y=SOURCE.a), target, survey=attest.Survey("w", **design)).fit("or")
    assert result.df_resid == pytest.approx(3 if replicates else 4)


def test_a_cluster_is_shared_only_if_its_column_has_one_name():
    def clusters(groups, target=TARGET):
        return attest.table([model(target=target, groups=groups).fit("or")], facts=["Clusters"])

    assert " 25" in str(clusters("g", TARGET.assign(g=TARGET.g.astype(str))))
    assert " 50" in str(clusters(("g", "h"), TARGET.assign(h=TARGET.g)))
    assert f" {25 + len(TARGET)}" in str(clusters("g", TARGET.drop(columns="g")))


def test_learners_are_those_of_the_stack():
    learners = {
        "ps_learner": LogisticRegression(),
        "outcome_learner": LinearRegression(),
        "seed": 1,
    }
    ours, theirs = (x.fit("aipw", "HC0") for x in (model(**learners), att(**learners)))
    assert_same(ours, "mean", theirs, "EY0")
    effect = model(treatment="arm", repeats=3, **learners).fit()
    assert effect.method == "lik2" and "treated source outcome: RMSE" in text(effect)


def test_rare_events_get_wilsons_limits():
    """Without regressors it is a proportion, of 2 in 200. Wilson's formula, with t for z."""
    from scipy import stats

    source = pd.DataFrame(
        {"y": np.arange(400) % 200 < [2] * 200 + [6] * 200, "arm": np.arange(400) // 200}
    )
    one = attest.transport("y ~ 1", source[:200], {}).fit()
    z, p, n = stats.t.ppf(0.975, 199), 0.01, 199  # the jackknife's variance is worth n - 1 rows
    limits = (n * p + z**2 / 2 + z * np.sqrt(n * p * (1 - p) + z**2 / 4) * np.array([-1, 1])) / (
        n + z**2
    )
    np.testing.assert_allclose(one.conf_int().loc["mean"], limits)
    ratio = attest.transport("y ~ 1", source, {}, treatment="arm").fit().contrast()
    plain = attest.ate("y ~ 1", "arm", source).fit().contrast()
    np.testing.assert_allclose(ratio[["lower", "upper"]], plain[["lower", "upper"]], rtol=0.02)


@pytest.mark.parametrize("treatment", [None, "arm"])
def test_a_regression_in_the_target_is_least_squares_of_the_predictions(treatment):
    def predicted(rows):
        return LinearRegression().fit(rows[["a", "c"]], rows.y).predict(TARGET[["a", "c"]])

    arms = [SOURCE[SOURCE.arm == arm] for arm in (1, 0)]
    values = predicted(arms[0]) - predicted(arms[1]) if treatment else predicted(SOURCE)
    fitted = model(treatment=treatment).fit("or").effect_model("a")
    np.testing.assert_allclose(fitted.params[::-1], np.polyfit(TARGET.a, values, 1))
    assert fitted.predict({"a": [0]}).estimate[0] == pytest.approx(fitted.params["Intercept"])
    assert fitted.plot().axes


@pytest.mark.parametrize("treatment", [None, "arm"])
@pytest.mark.parametrize("method", ["aipw", "lik"])
def test_a_regression_on_a_constant_is_the_estimate(method, treatment):
    result = model(treatment=treatment, weights="w").fit(method, "HC0")
    assert_same(result.effect_model("1"), "Intercept", result, result.params.index[0])


def test_subgroups_are_fits_to_their_own_rows():
    groups = model(treatment="arm", weights="w").fit_by("kind", "aipw", "HC0")
    alone = model(treatment="arm", weights="w", subset="kind == 'q'").fit("aipw", "HC0")
    assert_same(groups, "q", alone, "ATE")
    assert groups.table.loc["q", "n_target"] == (TARGET.kind == "q").sum()


def test_dropping_leaves_the_same_target_rows_out_for_both_arms():
    source = SOURCE[(SOURCE.kind != "r") | (SOURCE.arm == 0)]
    with pytest.raises(
        attest.OverlapError, match=r"'r' of kind has .* no treated source rows"
    ) as error:
        model(source, terms="a + kind", treatment="arm").fit()
    assert error.value.rows.equals(TARGET.index[TARGET.kind == "r"])
    with pytest.warns(attest.OverlapWarning, match="target rows, which have no comparable"):
        dropped = model(source, terms="a + kind", treatment="arm", overlap="drop").fit("aipw")
    kept = model(source, TARGET.query("kind != 'r'"), terms="a + kind", treatment="arm").fit("aipw")
    pd.testing.assert_frame_equal(dropped.summary_frame(), kept.summary_frame())


def test_target_rows_beyond_a_trials_range_are_warned_of():
    with pytest.warns(
        attest.OverlapWarning, match="c ranges from .* of the target rows lie beyond"
    ):
        model(SOURCE[SOURCE.c < 0.8]).fit()
    assert "beyond_the_source" not in kinds(model().fit())


@pytest.mark.parametrize("method", ["or", "hir", "lik"])
def test_the_weights_give_the_means_on_the_sources_index(method):
    source = SOURCE.set_axis(pd.date_range("2020", periods=len(SOURCE), name="day"))
    result = model(source, treatment="arm", weights="w").fit(method)
    assert result.weights.index.equals(source.index) and result.weights.index.name == "day"
    means = (result.weights * source.y).groupby(source.arm).mean()
    np.testing.assert_allclose(means[[1, 0]], result.params[["EY1", "EY0"]])
    own = result.weights[source.arm == 1]
    assert result.ess["treated source"] == pytest.approx(own.sum() ** 2 / (own @ own))


def test_balance_sets_each_arm_beside_the_target():
    result = model(treatment="arm").fit("ipw_ratio")
    row, treated = result.balance("I(a**2)").table.loc["a"], SOURCE.arm == 1
    after = np.average(SOURCE.a[treated], weights=result.weights[treated])
    assert row["mean_target"] == pytest.approx(TARGET.a.mean())
    assert row["smd_treated_source_after"] == pytest.approx(
        (TARGET.a.mean() - after) / TARGET.a.std()
    )
    assert abs(row["smd_after"]) == row.filter(regex="smd_.*_after").abs().max()


@pytest.mark.parametrize("target", [TARGET, TARGET[["a", "b", "c"]].mean()], ids=["rows", "means"])
def test_a_mean_speaks_only_of_a_source_and_a_target(target):
    built = model(target=target)
    result = built.fit()
    figures = [result.plot_balance(), result.plot_weights()]
    figures += [result.plot_overlap()] if result.n_target else []
    labels = [
        x.get_text() for figure in figures for x in figure.findobj(lambda x: hasattr(x, "get_text"))
    ]
    said = " ".join(map(text, [result, result.balance(), built.compare(), *labels])).lower()
    assert "source" in said and "target" in said
    assert not any(word in said for word in ("treated", "control", "propensity", " arm"))
