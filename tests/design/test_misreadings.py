"""Input that could be taken for something else gives the right number, or an error."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import few_refits, quietly, simple_model, simulated, text
from scipy import stats

import attest

pytestmark = few_refits


DATA = simulated()


@pytest.mark.parametrize("groups", ["g", DATA.g, DATA.g.astype(str), pd.factorize(DATA.g)[0]])
def test_clusters_that_a_dot_has_made_a_regressor(groups, tmp_path):
    data = DATA[["y", "t", "a", "g"]]
    result = attest.att("y ~ .", "t", data).fit()
    result.save(tmp_path / "fit.attest")
    for later in (
        lambda: result.model.fit(cov_kwds={"groups": groups}),
        lambda: result.bootstrap(2, groups=groups),
        lambda: attest.load(tmp_path / "fit.attest").model.compare(cov_kwds={"groups": groups}),
    ):
        with pytest.raises(attest.DataError, match="made the clusters, g, a regressor"):
            later()
    without = attest.att("y ~ . - g", "t", data).fit(cov_kwds={"groups": groups})
    assert without.bse.tolist() == pytest.approx(
        attest.att("y ~ .", "t", data, groups="g").fit().bse.tolist()
    )


@pytest.mark.parametrize(("name", "value"), [("w", 0), ("w", np.nan), ("c", np.nan)])
def test_observed_needs_the_rows_that_lack_an_outcome(name, value):
    lost = DATA.index % 3 == 0
    data = DATA.assign(y=DATA.y.mask(lost), **{name: DATA[name].mask(lost & (DATA.t == 1), value)})
    with pytest.raises(attest.DataError, match=r"treated rows that lack y, but (\d+) of those \1 "):
        simple_model(data, weights="w", observed="t")
    few = data.assign(**{name: DATA[name].mask(DATA.index < 10, value)})
    assert simple_model(few, weights="w", observed="t").fit().nobs == 290


@pytest.mark.parametrize(
    ("pattern", "words"), [("rep[1-9]", "leaves out rep10, rep11"), ("rep*", "also takes in rep.")]
)
def test_a_pattern_takes_all_the_replicates_and_nothing_else(pattern, words):
    data = DATA.assign(rep=1, **{f"rep{j}": DATA.w * (DATA.g != j) for j in range(1, 13)})
    with pytest.raises(attest.DataError, match=words):
        simple_model(data, survey=attest.Survey("w", replicates=pattern, kind="jackknife"))


def test_whole_weights_are_repeated_rows_when_gaps_are_filled():
    data = DATA.assign(a=DATA.a.mask(DATA.index % 5 == 0))
    repeated, formula = data.loc[data.index.repeat(data.w)], "y ~ a:c + np.exp(a)"
    one = attest.att(formula, "t", data, weights="w", missing="indicator")
    two = attest.att(formula, "t", repeated, missing="indicator")
    for call in (
        lambda x: x.fit().params,
        lambda x: x.fit_by("kind").params,
        lambda x: x.fit().effect_model("a").predict({"a": [1, np.nan]})["estimate"],
    ):
        assert call(one).tolist() == pytest.approx(call(two).tolist())


def test_filled_columns_take_levels_and_serve_as_modifiers():
    data = DATA.assign(a=DATA.a.mask(DATA.index % 5 == 0), kind=DATA.kind.mask(DATA.index % 7 == 0))
    filled = data.fillna({"a": data.a.mean(), "kind": "z"}).assign(gap=1.0 * data.a.isna())
    ours = attest.att("y ~ a + C(kind, levels=['r', 'q', 'p'])", "t", data, missing="indicator")
    theirs = attest.att("y ~ a + gap + kind", "t", filled)
    fitted = ours.fit().effect_model("a")
    expected = theirs.fit().effect_model("a + gap").params
    assert sorted(fitted.params) == pytest.approx(sorted(expected))
    assert fitted.plot().axes[0].get_xlabel() == "a"
    with pytest.raises(attest.DataError, match="c is missing in 1 row of the new data"):
        quietly(ours.fit().effect_model, "c").predict({"c": [np.nan]})


def test_a_probit_link_with_another_distribution(tmp_path):
    links = sm.families.links
    fits = [
        simple_model(outcome="event", family=sm.families.Binomial(link)).fit("or")
        for link in (links.Probit(stats.t(1)), links.Cauchy(), links.Probit())
    ]
    assert fits[0].summary_frame().to_numpy() == pytest.approx(fits[1].summary_frame().to_numpy())
    assert abs(fits[0].params["ATT"] - fits[2].params["ATT"]) > 1e-4
    fits[0].save(tmp_path / "fit.attest")
    with pytest.raises(attest.DataError, match="your own family or link"):
        attest.load(tmp_path / "fit.attest").model.fit()


@pytest.mark.filterwarnings("ignore::attest.OverlapWarning")
def test_rows_that_are_left_out_under_observed_are_not_counted():
    rare = DATA.index.isin(DATA.index[(DATA.t == 1) & (DATA.index % 4 > 0)][:4])
    data = DATA.assign(y=DATA.y.mask(DATA.index % 4 == 0), rare=rare, half=DATA.index % 3 == 0)
    model = attest.att("y ~ a", "t ~ a + rare", data, observed="a", overlap="drop")
    result, trimmed = model.fit(), model.trim(0.99).fit()
    assert (
        (result.nobs, result.n_treated)
        == (trimmed.nobs, DATA.t.sum() - 4)
        == (296, trimmed.n_treated)
    )
    assert "No. observations: 296" in text(result.summary())
    halves = result.model.fit_by("half")
    alone = attest.att("y ~ a", "t ~ a + rare", data[data.half], observed="a", overlap="drop").fit()
    assert halves.summary_frame().loc[True].tolist() == pytest.approx(
        alone.summary_frame().iloc[0].tolist()
    )


def test_a_treatment_with_one_level_names_the_rows_that_were_dropped():
    with pytest.raises(attest.DataError, match=r"has 1: .* missing values in a \("):
        simple_model(DATA.assign(a=DATA.a.mask(DATA.t == 1)))
