"""A study beside regressions, by subgroup, and with learners, surveys and one treated unit."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import did_model, few_refits, needs_shared, quietly, shared_data, staggered
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest

pytestmark = few_refits
DATA = staggered(200).assign(half=lambda x: x["id"] // 20 % 2, stratum=lambda x: x["g"] % 4)
UNITS = pytest.mark.parametrize("unit", ["id", None])


def overall(model, *args):
    return model.fit(*args).aggregate("overall").summary_frame().iloc[0]


@needs_shared
@pytest.mark.parametrize(
    ("name", "outcome", "unit", "expected"),
    [
        ("castle", "l_homicide", "sid", [[0.06939843, 0.05474143], [0.06689984, 0.05701448]]),
        ("mpdta", "lemp", "countyreal", [[-0.03232008, 0.01450890], [-0.03371585, 0.01468466]]),
    ],
)
def test_the_regressions_are_those_of_pyfixest(name, outcome, unit, expected):
    data = shared_data(name).query("first_treat != 2004")
    model = attest.did(f"{outcome} ~ 1", "first_treat", data, time="year", unit=unit)
    table = model.compare(["twfe", "imputation"], "HC0").table
    np.testing.assert_allclose(table[["estimate", "std_err"]], expected, atol=1e-8)


def test_with_regressors_and_weights_they_are_those_of_statsmodels():
    data = DATA.assign(w=1.0 + DATA["id"] % 3)
    ours, effects = did_model(data, weights="w").compare(), "C(id) + C(year) + C(year):x"
    untreated, treated = data.query("on == 0"), data.query("on == 1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # x times every period is collinear with the units
        twfe = smf.wls(f"y ~ on + {effects}", data, weights=data.w).fit()
        fitted = smf.wls(f"y ~ {effects}", untreated, weights=untreated.w).fit()
    imputed = np.average(treated.y - fitted.predict(treated), weights=treated.w)
    np.testing.assert_allclose(ours.params[["twfe", "imputation"]], [twfe.params["on"], imputed])
    assert "biased when the effect varies" in " ".join(str(ours.summary()).split())
    alone = overall(did_model(data, weights="w"), "or")
    np.testing.assert_allclose(ours.summary_frame().loc["or"], alone)


@UNITS
def test_a_subgroup_is_the_study_of_its_rows(unit):
    groups = did_model(DATA, unit=unit).fit_by("half", cov_type="HC0")
    each = [overall(did_model(x, unit=unit), None, "HC0") for _, x in DATA.groupby("half")]
    np.testing.assert_allclose(groups.summary_frame(), each)
    gap, error = groups.params.diff()[1], np.hypot(*groups.bse)
    assert groups.test_equal().statistic == pytest.approx((gap / error) ** 2)


def test_a_subgroup_may_not_change_within_a_unit():
    with pytest.raises(attest.DataError, match="within"):
        did_model(DATA).fit_by(DATA["z"] > 0)


def test_with_two_periods_a_survey_and_indicators_are_those_of_the_att():
    data = DATA.query("year in (2002, 2003) and first != 2005").assign(w=lambda x: 1 + x["id"] % 3)
    data = data.assign(x=data["x"].mask(data["id"] % 7 == 0))
    wide = data.query("year == 2003").assign(y=data.groupby("id")["y"].diff())
    options = {"survey": attest.Survey("w", "stratum", "g"), "missing": "indicator"}
    ours = overall(did_model(data, **options), "aipw_ratio", "survey")
    theirs = attest.att("y ~ x", "on", wide, **options).fit("aipw_ratio", "survey")
    np.testing.assert_allclose(ours, theirs.summary_frame().iloc[0])


@UNITS
def test_one_stratum_of_psus_is_clusters(unit):
    data = DATA.assign(w=1.0 + DATA["id"] % 3)
    ours = overall(did_model(data, unit=unit, survey=attest.Survey("w", psu="g")), None, "survey")
    theirs = overall(did_model(data, unit=unit, weights="w", groups="g"), None, "cluster")
    np.testing.assert_allclose(ours[:2], theirs[:2])


@UNITS
def test_learners_are_used_and_saved(unit, tmp_path):
    data = DATA.assign(y=DATA.y + 5 * DATA.x * (DATA.year - 2000))

    def learned(score, outcome):
        return did_model(data, unit=unit, ps_learner=score, outcome_learner=outcome, seed=1)

    model = learned(LogisticRegression(), LinearRegression())
    blind = learned(DummyClassifier(), DummyRegressor())
    # Each is near the formula that says the same, and those two are far apart.
    adjusted, plain = (overall(did_model(data, x, unit=unit)) for x in ("y ~ x", "y ~ 1"))
    apart = abs(adjusted["estimate"] - plain["estimate"])
    assert abs(overall(model)["estimate"] - adjusted["estimate"]) < apart / 2
    assert abs(quietly(overall, blind)["estimate"] - plain["estimate"]) < apart / 2
    (study := model.fit()).save(tmp_path / "study")
    loaded = attest.load(tmp_path / "study")
    pd.testing.assert_frame_equal(loaded.aggregate().table, study.aggregate().table)
    assert str(loaded.summary()) == str(study.summary())


def test_all_the_cells_share_each_units_fold():
    study = did_model(DATA, groups="g", outcome_learner=LinearRegression(), seed=1)._design
    folds = pd.Series(study.folds, study.labels)
    assert folds.nunique() == 5 and (folds.groupby(folds.index % 20).nunique() == 1).all()


def test_a_placebo_variance_is_that_of_a_prediction():
    data = staggered(15, periods=2).assign(first=lambda x: 2002 * (x["id"] == 0))
    change = data.groupby("id")["y"].diff().dropna().to_numpy()
    ours = overall(did_model(data, "y ~ 1"), None, "placebo")
    error = change[1:].std(ddof=1) * np.sqrt(1 + 1 / 14)
    expected = stats.t.interval(0.95, 13, change[0] - change[1:].mean(), error)
    np.testing.assert_allclose(ours[["lower", "upper"]], expected)
    with pytest.raises(attest.DataError, match="one treated unit"):
        did_model(DATA).fit(cov_type="placebo")


def test_the_raw_means_are_those_of_pandas():
    model, means = did_model(DATA), DATA.pivot_table("y", "first", "year").loc[[2003, 2005, 0]]
    np.testing.assert_allclose(model.means(), means)
    assert list(model.means().index) == [2003, 2005, "never"]
    np.testing.assert_allclose(model.plot_means().axes[0].lines[0].get_ydata(), means.iloc[0])
    two = did_model(DATA.query("year in (2002, 2003)"), "y ~ 1").fit()
    assert "Raw means" in str(two.summary())


def test_event_studies_share_an_axis():
    ax = plt.subplots()[1]
    for label, offset in ("Plain", -0.1), ("Again", 0.1):
        did_model(DATA).fit().aggregate().plot(ax, label=label, offset=offset, band=False)
    labels = [x.get_text() for x in ax.get_legend().get_texts()]
    assert {"Plain", "Again"} <= set(labels) and not any("band" in x for x in labels)
    early = did_model(DATA, anticipation=1).fit().aggregate().plot().axes[0]
    assert "Anticipation" in [x.get_text() for x in early.get_legend().get_texts()]


def test_two_way_effects_leave_out_anticipation():
    kept = DATA.query("year != first - 1")
    expected = smf.ols("y ~ on + C(id) + C(year)", kept).fit().params["on"]
    ours = did_model(DATA, "y ~ 1", anticipation=1).compare("twfe")
    assert ours.params.item() == pytest.approx(expected) and "Anticipation" in str(ours.summary())


def test_summaries_say_whose_rows_they_hold():
    assert "] Dropped 1 unit" in str(quietly(did_model, DATA[1:]).compare().summary())
    assert "half[1]:" in str(did_model(DATA).fit_by("half").summary())
    assert quietly(did_model, DATA.query("first > 0")).means().index[-1] == "not yet"
    with pytest.raises(attest.DataError, match="No level of first"):
        did_model(DATA).fit_by("first")
