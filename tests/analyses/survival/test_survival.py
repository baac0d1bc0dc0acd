"""Survival. The oracles are R's survival, statsmodels' curves and Cox model, and identities."""

import numpy as np
import pandas as pd
import pytest
from cases import SHARED, dosed, few_refits, followed, kinds, needs_shared, quietly, shared_data
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import attest
from attest._inference.evaluation import refit
from attest._inference.refits import Refitter

pytestmark = few_refits
DATA = followed()
MEASURES = [lambda x: x.risk(6), lambda x: x.restricted_mean(6), lambda x: x.hazard_ratio()]


def curves(data=DATA, cov_type=None, formula="t ~ a + b", event="died", **options):
    return attest.weigh(formula, data, **options).survival("time", event, cov_type)


@needs_shared
def test_the_reference_table():
    table = pd.read_csv(SHARED / "reference/survival.csv")
    for (name, time, event, formula, estimand, method), rows in table.groupby(list(table)[:6]):
        weights = quietly(
            attest.weigh, formula, shared_data(name), estimand=estimand, method=method
        )
        own = weights.survival(time, event, "HC0")
        for (quantity, at), terms in rows.groupby(["quantity", "time"], dropna=False):
            measure = {"survival": own.risk, "rmst": own.restricted_mean}.get(quantity)
            result = measure(at) if measure else own.hazard_ratio()
            places = terms.term.map({"difference": 0, "treated": 1, "control": 2}).to_numpy()
            values = result.params.to_numpy()[places]
            values = (places > 0) - values if quantity == "survival" else values
            np.testing.assert_allclose(values, terms.estimate, rtol=1e-6, atol=1e-9)
            # WeightIt's error for Cox's model under a logit is not the estimate's derivative.
            if measure or method == "hir":
                np.testing.assert_allclose(result.bse.to_numpy()[places], terms.se, rtol=1e-6)


def test_without_regressors_they_are_greenwoods_and_coxs():
    ours = curves(cov_type="HC0", formula="t ~ 1")
    for name, (_, own) in zip(("EY0", "EY1"), DATA.groupby("t"), strict=True):
        theirs = SurvfuncRight(own.time, own.died)
        last = np.searchsorted(theirs.surv_times, 6, "right") - 1
        assert ours.risk(6).params[name] == pytest.approx(1 - theirs.surv_prob[last])
        assert ours.risk(6).bse[name] == pytest.approx(theirs.surv_prob_se[last])
    assert ours.table.loc["treated", "median"] == theirs.quantile(0.5)
    np.testing.assert_allclose(ours.curves["treated"][theirs.surv_times], theirs.surv_prob)
    plain = curves(formula="t ~ 1", estimand="ATE", propensity=0.5).hazard_ratio()
    assert plain.params.iloc[0] == pytest.approx(
        PHReg(DATA.time, DATA[["t"]], DATA.died).fit().params[0]
    )


@pytest.mark.parametrize("estimand", ["ATT", "ATU", "ATE", "ATO"])
@pytest.mark.parametrize(
    "options", [{}, {"weights": "w", "groups": "g"}, {"survey": attest.Survey("w", psu="g")}]
)
def test_without_censoring_they_are_effects_on_an_outcome(estimand, options):
    data, method = DATA.assign(died=1), "ipw_ratio" if estimand == "ATO" else "hir"
    ours = attest.weigh("t ~ a + b", data, estimand=estimand, method=method, **options)
    own = ours.survival("time", "died", cov_kwds={"refits": "all"})
    for result, outcome in (
        (own.risk(1), "I(time <= 1)"),
        (own.restricted_mean(6), "np.minimum(time, 6)"),
    ):
        model = getattr(attest, estimand.lower())(f"{outcome} ~ 1", "t ~ a + b", data, **options)
        theirs = model.fit(method, cov_kwds={"refits": "all"})
        pd.testing.assert_frame_equal(result.summary_frame(), theirs.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("measure", MEASURES)
def test_the_influence_is_the_derivative_and_a_batch_is_single_refits(measure):
    found = measure(curves(weights="w"))._found
    statistics, step = found.statistics(), 1e-5 * np.sin(np.arange(len(DATA)) ** 2)
    (up,), (down,) = refit(statistics, 1 + step), refit(statistics, 1 - step)
    np.testing.assert_allclose((up - down) / 2, step @ found.influence, rtol=1e-4)
    times, batch = (
        list(np.random.default_rng(0).poisson(1, (5, len(DATA)))),
        Refitter(statistics, len(DATA), 5),
    )
    assert batch._program is not None
    np.testing.assert_allclose(batch(times), [refit(statistics, x) for x in times], rtol=1e-6)


@settings(max_examples=10)
@given(
    st.integers(0, 99),
    st.sampled_from([0.5, 30]),
    st.sampled_from([{0: "no", 1: "Yes"}, {0: False, 1: True}]),
)
def test_order_units_and_coding_change_nothing(seed, unit, codes):
    other = DATA.sample(frac=1, random_state=seed).assign(
        time=lambda x: unit * x.time, died=lambda x: x.died.map(codes)
    )
    ours, theirs = curves(), curves(other)
    np.testing.assert_allclose(theirs.risk(6 * unit).conf_int(), ours.risk(6).conf_int())
    np.testing.assert_allclose(
        theirs.restricted_mean(6 * unit).conf_int(), unit * ours.restricted_mean(6).conf_int()
    )
    np.testing.assert_allclose(theirs.hazard_ratio().conf_int(), ours.hazard_ratio().conf_int())


def test_by_hand_a_row_censored_at_a_time_is_at_risk_at_it():
    data = pd.DataFrame(
        {"t": [1] * 4 + [0] * 4, "time": [1, 2, 2, 4, 1, 1, 3, 3], "died": [1, 1, 0, 0, 0, 1, 1, 1]}
    )
    own = curves(data, formula="t ~ 1")
    assert own.risk(2).params[1:].to_list() == pytest.approx([1 - 3 / 4 * 2 / 3, 1 / 4])
    assert own.risk(3).params["EY0"] == 1
    assert own.restricted_mean(3).params[1:].to_list() == pytest.approx([2.25, 2.5])


def test_before_any_event_the_intervals_are_not_points():
    own = curves()
    risk, mean = own.risk(0.5), own.restricted_mean(1.01)
    assert "rare_events" in kinds(risk) and risk.conf_int().loc["EY1", 1] > 0.02
    assert (mean.conf_int().loc[["EY1", "EY0"], 1] <= 1.01).all()


def test_the_plot_the_summary_and_the_file(tmp_path):
    own = curves(groups="g")
    own.save(tmp_path / "curves.attest")
    loaded = attest.load(tmp_path / "curves.attest")
    assert str(loaded) == str(own) and "censoring must be unrelated" in " ".join(str(own).split())
    pd.testing.assert_frame_equal(
        loaded.risk(6).summary_frame(), own.risk(6).summary_frame(), rtol=1e-6
    )
    assert own.table["events"].to_list() == DATA.groupby("t").died.sum().to_list()[::-1]
    at_risk = [x.get_text() for x in loaded.plot().axes[0].texts]
    assert at_risk[:2] == ["Treated", str(DATA.t.sum())]
    ratio = own.hazard_ratio()
    assert f"{np.exp(ratio.params.iloc[0]):.3f}" in str(ratio)
    np.testing.assert_allclose(
        ratio.contrast()[["lower", "upper"]], np.exp(ratio.conf_int()).iloc[0]
    )


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: curves().risk(1000), "followed only until"),
        (lambda: curves().restricted_mean(-1), "at least 0"),
        (lambda: curves(DATA.assign(time=DATA.time - 2)), "negative"),
        (lambda: curves(DATA.assign(died=DATA.died + 1)), "as in R, subtract 1"),
        (lambda: curves(DATA.assign(died=DATA.died * DATA.w)), "competing risks"),
        (lambda: curves(DATA.assign(time=DATA.time.mask(DATA.index == 3))), "missing in 1 row"),
        (lambda: curves(DATA.assign(time=pd.to_timedelta(DATA.time, "D"))), r"dt\.days"),
        (lambda: curves(DATA[["t", "a", "time", "died"]], formula="t ~ ."), "among the regressors"),
        (lambda: curves(event="t"), "is the treatment"),
        (lambda: curves(DATA.assign(died=DATA.died * DATA.t)).hazard_ratio(), "2 events"),
        (lambda: curves(method="reg_cal"), "positive"),
        (lambda: curves(method="psmatch"), "Matching"),
        (lambda: curves(ps_learner=LogisticRegression(), seed=0), "ps_learner"),
        (lambda: curves(dosed(DATA), formula="dose ~ a", treated="low"), "two levels"),
        (lambda: attest.pool([curves().risk(5), curves().risk(6)]), "differ in their outcome"),
    ],
)
def test_errors(call, said):
    with pytest.raises(attest.DataError, match=said):
        call()


def test_before_any_event_the_time_lost_is_at_most_the_risk_times_the_time():
    time = DATA.time.min() / 2
    lost = time - curves().restricted_mean(time).conf_int().loc["EY1", 0]
    assert lost == pytest.approx(time * curves().risk(time).conf_int().loc["EY1", 1]) and lost > 0


def test_each_curve_and_its_band_end_with_its_own_arm():
    short = (DATA.t == 1) & (DATA.time > 4)
    data = DATA.assign(time=DATA.time.mask(short, 4), died=DATA.died.mask(short, 0))
    ax, ends = curves(data).plot().axes[0], data.groupby("t").time.max()[::-1]
    np.testing.assert_allclose([x.get_xdata().max() for x in ax.lines], ends)
    np.testing.assert_allclose(
        [x.get_paths()[0].vertices[:, 0].max() for x in ax.collections], ends
    )


def test_replicates_end_the_band_where_one_of_them_ends():
    data = DATA.assign(**{f"r{j}": DATA.w * (DATA.index % 8 != j) for j in range(8)})
    own = curves(data, survey=attest.Survey("w", replicates="r*", kind="jackknife"))
    assert len(own.plot().axes[0].collections) == 2
    with pytest.raises(attest.DataError, match="Choose an earlier time"):
        own.risk(own.table["last"].min())
