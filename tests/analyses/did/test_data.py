"""Long data as people hold it: what is dropped, what is refused, and what is said."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import did_model, few_refits, ignore_overlap, kinds, quietly, says, staggered, text
from statsmodels.iolib.summary2 import summary_col

import attest

pytestmark = few_refits


DATA = staggered()
EARLY, NEVER = (DATA.loc[DATA["first"] == x, "id"].unique() for x in (2003, 0))


def changed(unit, year, **values):
    data = DATA.copy()
    data.loc[(data["id"] == unit) & (data["year"] == year), list(values)] = list(values.values())
    return data


REFUSALS = {
    f"switches off again in 1 unit ({EARLY[0]})": (
        changed(EARLY[0], 2004, on=0),
        {"treatment": "on"},
    ),
    "first varies within 1 unit (3)": (changed(3, 2002, first=2004), {}),
    "g varies within 1 unit (3)": (changed(3, 2002, g=99), {"groups": "g"}),
    "seems to look across periods": (DATA, {"outcome": "y ~ z.groupby(id).transform('first')"}),
    "from one period at a time": (DATA, {"outcome": "y ~ z.groupby(g).transform('first')"}),
    "depends on the order of the rows": (DATA, {"outcome": "y ~ z.cumsum()"}),
    "z.diff() looks at neighbouring rows": (DATA, {"outcome": "y ~ z.diff()"}),
    "z.diff().fillna(0)' depends on the order": (DATA, {"outcome": "y ~ z.diff().fillna(0)"}),
    "I(z.shift(1) > 0)' depends on the order": (DATA, {"outcome": "y ~ I(z.shift(1) > 0)"}),
    "z.ffill()' depends on the order": (
        DATA.assign(z=DATA["z"].mask((DATA["year"] == 2003) & (DATA["id"] % 3 == 1))),
        {"outcome": "y ~ z.ffill()"},
    ),
    "more than once: 0 in 2002": (pd.concat([DATA, DATA.iloc[[1]]]), {}),
    "never changes within a unit, and year has 5 periods": (DATA, {"treatment": "I(first > 0)"}),
    "0 is also one of the periods": (
        DATA.assign(year=DATA["year"] - 2002, first=DATA["first"] % 2002),
        {},
    ),
    "no period is negative": (DATA.assign(first=DATA["first"].replace(0, -99)), {}),
    "have no order: 'y2001'": (DATA.assign(year="y" + DATA["year"].astype(str)), {}),
    "not like the periods in year": (DATA.assign(first=DATA["first"].replace(0, "never")), {}),
    "not seen before treatment": (
        DATA.query("year in [2002, 2003]"),
        {"treatment": "on", "unit": None},
    ),
    f"start of treatment is unknown for 1 unit ({EARLY[0]})": (
        DATA[(DATA["id"] != EARLY[0]) | (DATA["year"] != 2002)],
        {"treatment": "on", "unbalanced": "keep"},
    ),
    "at least 2 periods": (DATA[DATA["year"] == 2004], {}),
    "Nobody is seen both before and during": (DATA[DATA["first"] == 2003], {}),
    "year is among the regressors": (DATA, {"outcome": "y ~ x + C(year)"}),
    "time and unit are both id": (DATA, {"time": "id"}),
    "Did you mean 'year'": (DATA, {"time": "yaer"}),
    "anticipation must be": (DATA, {"anticipation": -1}),
    "family= is not offered": (DATA, {"family": "poisson"}),
    "pooled=True applies only to balanced panels": (DATA, {"pooled": True, "unit": None}),
    "need an intercept": (DATA, {"outcome": "y ~ x - 1"}),
    "missing values in y (1)": (changed(3, 2002, y=np.nan), {"missing": "raise"}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_ambiguous_is_refused(message):
    data, options = REFUSALS[message]
    with pytest.raises(attest.DataError, match=re.escape(message)):
        did_model(data, **options)


CALLS = {
    "needs a balanced panel": lambda _: did_model(unit=None).fit("lik"),
    "as groups=": lambda x: x.model.fit(cov_kwds={"groups": "g"}),
    "Give the clusters": lambda x: x.model.fit(cov_type="cluster"),
    "Pass groups= to attest.did": lambda x: x.bootstrap(9, groups="g"),
    "shares fixed": lambda x: x.bootstrap(9, scheme="stratified"),
    "balance applies only": lambda x: x.aggregate("cohort", balance=1),
    "max_event applies only": lambda x: x.aggregate("time", max_event=1),
    "min_event must be": lambda x: x.aggregate(min_event="-1"),
    "run from -3 to 2": lambda x: x.aggregate(min_event=5),
    "only 2003, 2005": lambda x: x.balance(2004, 2004),
    "only serves as a base": lambda x: x.balance(2003, 2001),
    "aggregates already": lambda x: x.aggregate().bootstrap(3).aggregate(),
    "choose one with cohort=": lambda x: x.plot(ax=object()),
    "simultaneous must be": lambda x: x.conf_int(simultaneous="yes"),
    "no cohort is seen twice": lambda _: (
        did_model(DATA[DATA["year"] > 2003]).fit().test_pretrends()
    ),
    "rest on too few clusters": lambda _: (
        quietly(did_model, groups=DATA["id"] % 3).fit().test_pretrends("wald")
    ),
}


@pytest.fixture(scope="module")
def fitted():
    return did_model().fit()


@pytest.mark.parametrize("message", CALLS)
def test_calls_that_are_refused(message, fitted):
    with pytest.raises(attest.DataError, match=message):
        CALLS[message](fitted)


@pytest.mark.parametrize(
    ("data", "same", "options", "said"),
    [
        (
            changed(3, 2002, x=np.nan),
            DATA[DATA["id"] != 3],
            {},
            {
                "missing_values": ["x (1)", "0 ever-treated rows (0%", "1 never-treated row (1%"],
                "incomplete_units": ["1 unit (3)"],
            },
        ),
        (
            DATA[DATA["year"] > 2002],
            DATA[(DATA["year"] > 2002) & (DATA["first"] != 2003)],
            {},
            {"always_treated": ["period, 2003"]},
        ),
        (
            DATA[~(DATA["id"].isin(EARLY) & (DATA["year"] == 2005))],
            DATA[DATA["first"] != 2003],
            {},
            {"cohorts_dropped": ["cohort 2003"]},
        ),
        (
            DATA[~(DATA["id"].isin(NEVER) & (DATA["year"] == 2001))],
            DATA[(DATA["first"] > 0) & (DATA["year"] < 2004)].replace({"first": {2005: 0}}),
            {"anticipation": 1},
            {"last_cohort_as_controls": ["2005", "from 2004"]},
        ),
    ],
)
def test_what_is_left_out_is_said(data, same, options, said):
    study = did_model(data, **options).fit()
    for kind, facts in said.items():
        assert says(study, kind, *facts)
    pd.testing.assert_frame_equal(study.table, did_model(same, **options).fit().table)


def test_a_row_without_an_outcome_still_says_when_treatment_began():
    data = DATA.assign(y=DATA["y"].where(DATA["year"] != 2003))
    study = did_model(data, treatment="on").fit()
    assert study.table.loc[2003, "event"].tolist() == [-1, 1, 2]
    assert "uneven_periods" in kinds(study)


def without_overlap():
    """One unit of the cohort 2005 has a level that no control has, but only in 2004."""
    unit = DATA.loc[DATA["first"] == 2005, "id"].iloc[0]
    return DATA.assign(rare=1.0 * ((DATA["id"] == unit) & (DATA["year"] == 2004))), unit


def test_nothing_is_averaged_over_the_cells_that_happened_to_fit(tmp_path):
    data, unit = without_overlap()
    study = did_model(data, "y ~ x + rare").fit()
    assert "No comparable controls" in study.table.loc[(2005, 2005), "reason"]
    assert len(study.params) == len(study.table) - 1 and "1 that failed" in repr(study)
    assert "Overall ATT: This needs ATT(2005,2005)" in text(study.summary())
    with pytest.raises(attest.OverlapError) as caught:
        study.balance(2005, 2005)
    assert caught.value.rows.tolist() == [unit]
    study.save(tmp_path / "study.attest")
    for result in (study, attest.load(tmp_path / "study.attest"), study.bootstrap(3, seed=1)):
        with pytest.raises(attest.OverlapError, match=r"This needs ATT\(2005,2005\)"):
            result.aggregate("event")
        assert result.aggregate("event", min_event=1).params.index.tolist() == [1, 2]


@ignore_overlap
def test_terms_see_the_rows_in_the_order_given():
    stored = DATA.assign(last_y=DATA["y"].shift(1).fillna(0), last_z=DATA["z"].shift(1).bfill())
    for formulas, options in (
        (("y.shift(1).fillna(0) ~ x", "last_y ~ x"), {}),
        (("y ~ z.shift(1).bfill()", "y ~ last_z"), {"unit": None}),
        (("y ~ I(z - z.groupby(year).transform('mean'))", "y ~ z"), {}),
    ):
        one, two = (did_model(stored, x, **options).fit().params for x in formulas)
        pd.testing.assert_series_equal(one, two)


def test_a_cell_must_be_named_unless_it_is_the_only_one():
    one = did_model(DATA.query("year in [2002, 2003]")).fit()
    pd.testing.assert_frame_equal(one.balance().table, one.balance(2003, 2003).table)
    assert one.plot_overlap().axes
    plt.close("all")
    with pytest.raises(attest.DataError, match=re.escape("as in (cohort=2003, time=2002)")):
        did_model().fit().plot_overlap()


def test_a_handful_of_clusters_gets_a_warning():
    with pytest.warns(attest.AttestWarning, match="psu has only 3 values on 600 rows"):
        did_model(DATA.assign(psu=DATA["id"] % 3), groups="psu")


def test_overlap_drop_applies_within_each_cell():
    data, unit = without_overlap()
    with pytest.warns(attest.OverlapWarning, match=r"ATT\(2005,2005\): overlap='drop' left out 1"):
        study = did_model(data, "y ~ x + rare", overlap="drop").fit()
    columns = ["estimate", "std_err", "n_treated"]
    whole, less = (did_model(x).fit().table[columns] for x in (data, data[data["id"] != unit]))
    pd.testing.assert_frame_equal(study.table[columns], pd.concat([whole[:-1], less[-1:]]))
    assert study.bootstrap(5, seed=1).n_failed == 0


@ignore_overlap
@pytest.mark.parametrize("cov_type", [None, "cluster"])
def test_a_cohort_of_one_unit(cov_type):
    one = DATA[(DATA["first"] != 2003) | (DATA["id"] == EARLY[0])]
    study = did_model(one, "y ~ 1", groups="g").fit(cov_type=cov_type)
    own = study.table.loc[2003]
    assert own["estimate"].notna().all() and own[["std_err", "pvalue", "lower"]].isna().all(
        axis=None
    )
    assert own["reason"].str.contains("single unit").all()
    assert study.test_pretrends("wald").statistic == pytest.approx(
        study.wald_test("ATT(2005,2002), ATT(2005,2003), ATT(2005,2004)").statistic
    )
    with pytest.raises(attest.DataError, match=r"ATT\(2003,2003\) has no standard error"):
        study.t_test("ATT(2003,2003) = ATT(2005,2005)")
    events = study.aggregate("event")
    assert events.conf_int(simultaneous=True)[0].notna().tolist() == [True] * 4 + [False] * 2
    size = study.table.loc[(2005, 2005), "n_treated"]
    cells = study.params[[(2003, 2003), (2005, 2005)]]
    assert events.params[0] == pytest.approx(np.average(cells, weights=[1, size]))

    boot = events.bootstrap(20, seed=1)
    assert boot.n_failed == 0  # the overall effect lets the lone rows go when they are not drawn
    assert boot.draws[0].count() == 20 and boot.table["lower"].notna().sum() == 4
    assert boot.t_test("event[0] = 0").pvalue < 0.5


def test_cross_sections_need_treated_rows_that_span_the_regressors():
    data = DATA.assign(
        rare=1.0 * ((DATA["id"] % 5 == 0) & ((DATA["year"] < 2005) | (DATA["first"] == 0)))
    )
    model = did_model(data, "y ~ rare", unit=None, composition="fixed")
    assert "the effect of rare" in model.fit().table.loc[(2005, 2005), "reason"]
    assert (model.fit("or").table["reason"] == "").all()
    lacking = did_model(DATA[(DATA["first"] != 2003) | (DATA["year"] != 2004)], unit=None).fit()
    assert "2004 has 0 rows of the cohort 2003" in lacking.table.loc[(2003, 2004), "reason"]


def test_the_summary_speaks_of_this_design():
    study = did_model(control="not_yet", weights="w", groups="g", anticipation=1).fit(
        "lik", "cluster"
    )
    said = text(study.summary())
    for part in (
        "Treatment: first is the first treated period; 0 is never",
        f"Cohorts: 2003 ({len(EARLY)} units)",
        f"the never treated ({len(NEVER)} units), and the not yet treated",
        "Anticipation: 1 Sampling weights: w Covariance type: cluster, 20 clusters by g",
        f"Overall ATT: {study.aggregate('overall').overall['estimate']:.4f}",
        f"Pre-trends: chi2(2) = {study.test_pretrends().statistic:.3f}",
    ):
        assert part in said
    assert "parallel_trends" in kinds(study) and "confounder" not in said
    assert max(map(len, str(study.summary()).splitlines())) <= 80
    assert "event[-1]" in str(summary_col([study.aggregate(), study.aggregate(max_event=0)]))
    assert "ATT(2003,2004)" in str(summary_col([study]))


def test_an_event_study_with_no_row_from_treatment_on_has_no_overall_effect():
    early = did_model().fit().aggregate("event", max_event=-1)
    assert early.overall.isna().all() and "Mean from 0 on: none" in text(early.summary())


def test_the_plots_show_the_estimates_and_the_base():
    study = did_model(base="universal").fit()
    events = study.aggregate("event")
    lines = {x.get_label(): x.get_xydata() for x in events.plot().axes[0].lines}
    assert lines["Base period"].tolist() == [[-1, 0]]
    shown = np.vstack([lines["Before treatment"], lines["During treatment"]])
    assert shown == pytest.approx(events.params.reset_index().to_numpy())
    assert [x.get_title()[-4:] for x in study.plot().axes] == ["2003", "2005"]
    _, ax = plt.subplots()
    assert study.plot(ax, cohort=2005) is ax.figure
    for by in ("cohort", "time", "overall"):
        boot = quietly(study.aggregate(by).bootstrap, 9, seed=1)
        assert len(boot.plot().axes[0].get_xticks()) == len(boot.params)
    plt.close("all")
