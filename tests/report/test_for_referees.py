"""What a reader sees in tables, summaries and plots, without the code beside them."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from cases import (
    did_model,
    dosed,
    few_refits,
    followed,
    ignore_overlap,
    instrument_model,
    notes,
    quietly,
    simple_model,
    simulated,
    staggered,
    text,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import attest
from attest._report.renderer import Document, Grid

pytestmark = [few_refits, ignore_overlap]
DATA = simulated(600)


def rows(table):
    """Read a table's cells back from its Markdown."""
    html = MarkdownIt().enable("table").render(table.as_markdown())
    lines = re.findall(r"(?s)<tr>(.*?)</tr>", html)
    return [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", line) for line in lines]


def fit(outcome="y ~ a + b", treatment="t", **options):
    return attest.att(outcome, treatment, DATA, **options).fit()


@pytest.mark.parametrize(
    ("other", "line"),
    [
        (lambda: fit(weights="w"), ["Weights", "none", "w"]),
        (lambda: fit(subset="g != 0"), ["Subset", "all", "g != 0"]),
        (lambda: fit("y ~ a + b + c + kind"), ["With c, kind", "No", "Yes"]),
        (lambda: fit("y ~ a + b", "t ~ a"), ["With b", "Yes", "Outcome only"]),
        (lambda: fit(ps_link="probit"), ["Score link", "logit", "probit"]),
        (lambda: fit(pooled=True), ["Outcome model", "in each arm", "pooled"]),
        (lambda: fit(groups="g"), ["", "", "clustered by g"]),
        (lambda: attest.ate("y ~ a + b", "t", DATA).fit(), ["Estimand", "ATT", "ATE"]),
        (lambda: fit(weights="w").bootstrap(5, seed=1), ["Weights", "none", "w"]),
    ],
)
def test_a_table_shows_what_tells_its_columns_apart(other, line):
    other = other()
    assert line in rows(attest.table([fit(), other]))
    if line[0]:
        assert line[0] not in [x[0] for x in rows(attest.table([other, other]))]


def test_a_table_shows_the_control_level_and_puts_a_long_choice_into_its_notes():
    data = dosed(DATA)
    first, second, third = data["dose"].unique()[:3]
    fits = [
        attest.att("y ~ a", "dose", data, treated=first, control=x).fit() for x in (second, third)
    ]
    assert ["Control level", str(second), str(third)] in rows(attest.table(fits))
    matched = [simple_model().fit(attest.Matching("mahalanobis", neighbors=k)) for k in (1, 4)]
    assert re.search(r"in \(1\): 1 nearest.* in \(2\): 4 nearest", text(attest.table(matched)))


def test_a_table_of_event_studies_has_plain_rows_a_base_and_its_clusters():
    never = did_model(base="universal").fit(cov_type="HC0").aggregate("event", -2, 0)
    not_yet = did_model(base="universal", control="not_yet").fit().aggregate("event", -3, 1)
    shown = rows(attest.table([never, not_yet.bootstrap(9, seed=1, scheme="bayesian")]))
    times = [f"Event time {x}" for x in range(-3, 2)]
    assert [x[0] for x in shown[1:13:2]] == [*times, "Mean from 0 on"]
    assert shown[5:7] == [["Event time -1", "0", "0"], ["", "(base)", "(base)"]]
    assert ["Control group", "never treated", "not yet treated"] in shown
    assert shown[-2:] == [["Covariance", "sandwich", "bootstrap"], ["", *["clustered by id"] * 2]]
    assert rows(attest.table([never], rows={"event[0]": "Impact"}))[1][0] == "Impact"
    assert "event[0]" in pd.read_csv(io.StringIO(attest.table([never]).as_csv()))["name"].tolist()
    assert "sandwich, clustered by id" in text(never.summary())


def test_each_mean_of_a_studys_rows_has_its_own_name():
    study = did_model().fit()
    results = [study, *(study.aggregate(by) for by in ("event", "cohort", "time"))]
    names = [re.search(r"(?m)^(.*?): +\S+ \(std err", str(x))[1] for x in results]
    assert len(set(names)) == 4


def test_a_study_of_two_periods_has_no_cohorts_or_earlier_rows():
    model = did_model(staggered().query("year in (2002, 2003) and first in (0, 2003)"))
    study = model.fit()
    for report in (
        study,
        study.aggregate("event"),
        study.bootstrap(5, seed=1),
        model.compare(["aipw_ratio", "twfe"]),
        attest.table([study]),
        quietly(attest.pool, [study, study]),
    ):
        assert not re.search(r"(?i)cohort|cell|earlier (row|period)|ATT\(", text(report))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.text("ab_*|[]()<>`\\$#&~^!1", min_size=1))
def test_markdown_keeps_any_label_as_text(label):
    grid = Grid([["", label]], [[label, "1"]], [], "center")
    tokens = MarkdownIt().enable("table").parse(Document("", [grid], [], [], True).as_markdown())
    cells = [x.children for x in tokens if x.type == "inline" and x.children]
    assert {x.type for cell in cells for x in cell} == {"text"}
    assert ["".join(x.content for x in cell) for cell in cells] == [label, label, "1"]


def test_a_binary_outcome_is_described_in_risks():
    """By hand: 30 of 100 against 40 of 200."""
    trial = {"t": [1] * 100 + [0] * 200, "died": [1] * 30 + [0] * 70 + [1] * 40 + [0] * 160}
    model = attest.att("died ~ 1", "t", trial)
    result = model.fit()
    for said in map(text, (result, model.compare(["or", "lik"]))):
        assert "risk difference" in said and "Crude difference: 0.1000" in said
        assert "treated: 30 of 100 (30.0%) controls: 40 of 200 (20.0%)" in said
    assert "Risk ratio: 1.500" in text(result)
    ratio = result.contrast("ratio")
    assert re.search("risk ratio.*Outcome: died Treatment: t = 1", text(ratio))
    shown = rows(attest.table([result, ratio]))
    assert [x[0] for x in shown[1:5:2]] == ["Risk difference (ATT)", "Risk ratio"]
    assert ["Treated events", "30", "30"] in shown
    assert "risk" not in text(fit()).lower()


def test_the_events_of_an_instruments_arms_are_not_given_as_the_treateds():
    result = instrument_model().fit()
    binary = attest.late("I(1 * (y > 1)) ~ 1", "d", "z", result.model._design.frame).fit()
    assert "Treated events" not in text(attest.table([binary]))


def test_a_small_p_value_is_not_printed_as_zero():
    model = attest.att("I(y + 5 * t + 3 * a * t + a**2) ~ a", "t", DATA)
    result = model.fit()
    for report in (result, model.compare(), result.effect_model("a"), model.check()):
        assert "< 0.001" in text(report) and not re.search(
            r" 0\.000(?!\d)(?! standard)", text(report)
        )


def test_no_plot_calls_outcome_regression_or():
    comparison = simple_model().compare(["or", "lik"])
    for figure in (
        comparison.plot(),
        comparison.plot_balance(),
        comparison.bootstrap(5, seed=1).plot(),
        did_model().compare(["or", "twfe"]).plot(),
    ):
        words = {x.get_text() for x in figure.findobj(lambda x: hasattr(x, "get_text"))}
        assert "outcome regression" in words and "or" not in words


def test_a_comparison_speaks_of_poor_overlap_once():
    data = attest.simulate.qin_zhang(selection=1.5, seed=1)
    comparison = quietly(attest.att("y ~ x1 + x2", "t", data).compare)
    warned = [key for key, x in comparison.results.items() if notes(x, "poor_overlap")]
    (said,) = notes(comparison, "poor_overlap")
    assert len(warned) > 3 and all(key in said for key in warned)


@pytest.mark.parametrize("build", [attest.att, attest.ate])
@pytest.mark.parametrize("terms", ["a + b", "bs(a, df=5)", "bs(c, df=6) + a"])
@pytest.mark.parametrize("method", ["ipw_ratio", "lik"])
def test_the_worst_imbalance_is_the_love_plots_or_says_why_not(build, terms, method):
    result = build(f"y ~ {terms}", "t", DATA).fit(method)
    (line,) = (x for x in result.plot_balance().axes[0].lines if x.get_label() == "After")
    same = f"Worst imbalance: {np.abs(line.get_xdata()).max():.3f}" in text(result)
    assert same or "Love plot" in text(result)


def test_balance_is_one_table_with_whole_names():
    name = "household_income_in_the_year_before_the_programme"
    balance = (
        attest.ate(f"y ~ {name} + kind", "t", DATA.rename(columns={"a": name})).fit().balance()
    )
    assert str(balance).count("-" * 80) == 1 and str(balance).count(name) == 1
    assert set(balance.table) < set(pd.read_csv(io.StringIO(balance.summary().as_csv())))


def test_a_table_names_the_levels_and_the_quantiles_that_it_compares():
    levels = attest.ate("y ~ a", "dose", dosed(DATA), control="none").fit()
    labels = [line[0] for line in rows(attest.table([levels], beneath=None))]
    assert labels[1:4] == ["low vs none", "high vs none", "Mean at none"]
    labels = [line[0] for line in rows(attest.table([fit().quantiles([0.5])], beneath=None))]
    assert labels[1] == "Quantile 0.5"


def test_a_table_of_methods_does_not_credit_matching_with_the_jackknife():
    table = attest.table([attest.att("y ~ a + b", "t", DATA).compare(["psmatch", "lik"])])
    assert ["Covariance", "Abadie-Imbens, jackknife"] in rows(table)


def test_a_table_names_the_instrument_and_ignores_the_family_of_its_first_stage():
    table = attest.table([fit(), instrument_model().fit()])
    assert ["Instrument", "", "z = 1"] in rows(table) and "binomial" not in str(table)


def test_weights_and_rows_that_came_as_values_are_told_apart():
    table = attest.table([fit(weights=1 + DATA.g % 2), fit(weights=1 + DATA.g % 3)])
    assert ["Weights", "from 1 to 2", "from 1 to 3"] in rows(table)
    table = attest.table([fit(subset=DATA.index < 200), fit(subset=DATA.index >= 200)])
    assert ["Subset", "200 chosen rows", "400 chosen rows"] in rows(table)


def test_a_long_list_of_regressors_is_whole_in_the_notes():
    more = ["I(a ** 2)", "I(b ** 2)", "I(c ** 2)", "I(a ** 3)"]
    table = attest.table([fit(), fit(f"y ~ a + b + {' + '.join(more)}")])
    assert ["With set 1", "No", "Yes"] in rows(table)
    assert f"Set 1 is {', '.join(more)}." in text(table) and ", ".join(more) in table.as_csv()


def test_a_table_tells_apart_two_outcome_formulas_two_bootstraps_and_two_targets():
    table = attest.table([fit(), fit(("y ~ a + b", "y ~ a"))])
    assert "in (2): a + b for controls, a for the treated" in text(table)
    boots = [fit().bootstrap(5, seed=1, scheme=x) for x in ("pairs", "bayesian")]
    assert ["Bootstrap", "pairs", "bayesian"] in rows(attest.table(boots))
    carried = [attest.transport("y ~ a", DATA, {"a": mean}).fit() for mean in (0.1, 0.2)]
    assert ["Target means", "a 0.1", "a 0.2"] in rows(attest.table(carried))


def test_levels_have_their_rows_and_events_and_the_control_is_not_called_the_treatment():
    data = dosed(DATA)
    fits = [attest.ate("event ~ a", "dose", data, control=x).fit() for x in ("none", "low")]
    lines, high = rows(attest.table(fits)), data.query("dose == 'high'")
    assert "Treatment" not in [line[0] for line in lines]
    assert ["Rows at high", *[str(len(high))] * 2] in lines
    assert ["Events at high", *[f"{high.event.sum():.0f}"] * 2] in lines


def test_each_row_of_a_contrast_says_its_kind():
    model = attest.att("event ~ a", "t", DATA.assign(half=DATA.g % 2), family="binomial")
    halves = model.fit_by("half")
    table = attest.table([halves.contrast(), halves.contrast("odds_ratio")], beneath=None)
    assert {"Risk ratio, half 0", "Odds ratio, half 1"} < {line[0] for line in rows(table)}
    curves = attest.weigh("t ~ a", followed(DATA)).survival("time", "died")
    effects = curves.risk(3), curves.restricted_mean(3), curves.hazard_ratio()
    lines = rows(attest.table([x.contrast() for x in effects], beneath=None))
    assert [line[0] for line in lines[1:4]] == ["Risk ratio", "Ratio of mean times", "Hazard ratio"]


def test_rows_that_empty_a_column_are_warned_of():
    with pytest.warns(attest.AttestWarning, match="leaves out all of B, which has ratio"):
        attest.table({"A": fit("amount ~ a"), "B": fit("amount ~ a").contrast()}, rows="ATT")


def test_effect_model_points_to_data_for_a_column_that_it_lacks():
    with pytest.raises(attest.DataError, match=r"no column 'later'.*pass data="):
        fit().effect_model("later")


@pytest.fixture(scope="module")
def laws():
    states = attest.datasets.load_castle()
    return attest.did("l_homicide ~ 1", "adopted", states, time="year", unit="sid").fit()


def test_an_event_study_counts_and_names_the_cohorts_that_it_keeps(laws):
    early = laws.aggregate("event", 0, 1, balance=4)  # 1 state began in 2005, and 13 in 2006
    assert ["Treated", "21", "14"] in rows(attest.table([laws.aggregate("event", 0, 1), early]))
    assert "only the cohorts of 2005, 2006." in text(early.summary())
    assert "Pre-trends: of the whole study" in text(early.summary())


def test_bounds_speak_of_changing_cohorts_only_where_they_read_them(laws):
    events = laws.aggregate("event", -3, 3)  # the last cohort is seen up to 1
    assert "Not every cohort" not in text(events.sensitivity(event=1).summary())
    assert "Not every cohort" in text(events.sensitivity(event=2).summary())


def test_a_small_cohort_does_not_flatten_the_plot_of_the_others(laws):
    figure = laws.plot()
    assert laws.params.abs().max() < figure.axes[0].get_ylim()[1] < 4
    assert any("reach the edge" in x.get_text() for x in figure.texts)


def test_a_study_has_the_sensitivity_of_its_event_study():
    study = did_model(staggered()).fit()
    assert study.sensitivity(0).breakdown == study.aggregate("event").sensitivity(0).breakdown
