"""Pooling over imputations, against the same thing done by hand."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import (
    did_model,
    few_refits,
    ignore_overlap,
    kinds,
    simple_model,
    simulated,
    staggered,
    text,
)
from scipy import stats
from statsmodels.imputation.bayes_mi import MI

import attest

pytestmark = ignore_overlap
FULL = simulated(400)
ROW = FULL.index
GAPS = FULL.assign(a=FULL["a"].mask(ROW % 5 == 0), kind=FULL["kind"].mask(ROW % 7 == 0))
GAPS["code"] = (FULL["g"] % 3).mask(ROW % 9 == 0)


def imputed(j):
    return GAPS.fillna({"a": pd.Series(np.random.default_rng(j).uniform(-1.5, 1.5, 400))})


def test_pooling_by_hand():
    fits = [simple_model(imputed(j), groups="g").fit("aipw", "cluster") for j in range(5)]
    pooled, values = attest.pool(fits), [x.params["ATT"] for x in fits]
    between = 1.2 * np.var(values, ddof=1)
    total = np.mean([x.bse["ATT"] ** 2 for x in fits]) + between
    share = between / total
    df = 1 / (share**2 / 4 + 1 / (25 / 27 * 24 * (1 - share)))
    limits = stats.t.interval(0.95, df, np.mean(values), np.sqrt(total))
    assert pooled.conf_int().loc["ATT"].tolist() == pytest.approx(limits)
    increase = between / (total - between)
    fmi = (increase + 2 / (df + 3)) / (increase + 1)  # Rubin's, as R's mice has it
    assert (pooled.df_resid, pooled.frac_miss_info["ATT"]) == pytest.approx((df, fmi))
    assert f"{df:.1f} {fmi:.2f}" in text(pooled.summary())


def test_pooling_agrees_with_statsmodels():
    fits = [simple_model(imputed(j)).fit("aipw") for j in range(4)]
    theirs = MI._combine(None, [x.params.to_numpy() for x in fits], [x.cov_params() for x in fits])
    pooled = attest.pool(fits)
    for ours, expected in zip((pooled.params, pooled.cov_params()), theirs[:2], strict=True):
        assert ours.to_numpy() == pytest.approx(np.asarray(expected))


@few_refits
@pytest.mark.parametrize(
    "fit",
    [
        lambda j: simple_model(imputed(j)).compare(),
        lambda j: simple_model(imputed(j)).fit_by("kind", "aipw"),
        lambda j: simple_model(imputed(j)).fit().effect_model("c"),
        lambda j: simple_model(imputed(j), survey=attest.Survey("w", psu="g")).fit(),
        lambda j: did_model(staggered().assign(x=staggered(seed=j)["z"])).fit().aggregate(),
    ],
)
def test_any_kind_of_result_is_pooled(fit):
    one, two = fit(1), fit(2)
    pooled = attest.pool([one, two])
    pd.testing.assert_series_equal(pooled.params, (one.params + two.params) / 2)
    expected = (one.bse**2 + two.bse**2) / 2 + 0.75 * (one.params - two.params) ** 2
    assert (pooled.bse**2).tolist() == pytest.approx(expected.tolist())
    assert "Pooled over 2" in text(pooled.summary())


@few_refits
def test_a_pooled_event_study_has_its_overall_effect():
    one, two = (did_model(staggered(seed=seed)).fit().aggregate("event") for seed in (1, 2))
    pooled, a, b = attest.pool([one, two]), one.overall, two.overall
    variance = (a["std_err"] ** 2 + b["std_err"] ** 2) / 2 + 0.75 * (a - b)["estimate"] ** 2
    assert pooled.overall["estimate"] == pytest.approx((a + b)["estimate"] / 2)
    assert pooled.overall["std_err"] == pytest.approx(np.sqrt(variance))
    assert "Mean from 0 on:" in text(pooled.summary()) and "parallel_trends" in kinds(pooled)
    assert "Mean from 0 on" in str(attest.table([pooled]))
    boots = attest.pool(x.bootstrap(9, seed=1) for x in (one, two))
    assert boots.overall["estimate"] == pytest.approx(pooled.overall["estimate"])
    assert not hasattr(pair(simple_model(GAPS.astype({"t": bool})).fit()), "overall")


def pair(other):
    return attest.pool([simple_model(FULL).fit(), other])


UNPOOLED = {
    "differ in their method: lik; aipw": lambda: pair(simple_model(FULL).fit("aipw")),
    "differ in their estimand": lambda: pair(simple_model(FULL, build=attest.ate).fit()),
    "differ in their outcome": lambda: pair(simple_model(FULL, "amount").fit()),
    "differ in their treatment: t = 1; t = 0": lambda: pair(simple_model(FULL, treated=0).fit()),
    "limited by max_event=0": lambda: attest.pool(
        did_model().fit().aggregate("overall", max_event=x) for x in (None, 0)
    ),
    "control='not_yet'": lambda: attest.pool(
        did_model(control=x).fit() for x in ("never", "not_yet")
    ),
    "differ in their labels": lambda: attest.pool(
        simple_model(FULL).fit().effect_model(x) for x in "ac"
    ),
    "not ATT": lambda: pair(simple_model(FULL)),
    "at least 2 results": lambda: attest.pool(simple_model(FULL).fit()),
}


@few_refits
@pytest.mark.parametrize("message", UNPOOLED)
def test_what_cannot_be_pooled(message):
    with pytest.raises(attest.DataError, match=re.escape(message)):
        UNPOOLED[message]()
