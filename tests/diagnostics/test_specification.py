"""`model.check()`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import kinds, notes, says, simple_model, simulated, text
from scipy import stats
from sklearn.linear_model import LinearRegression

import attest

links = sm.families.links


def by_hand(data, left, columns, family, w, groups):
    """The score test, from a statsmodels fit."""
    x = sm.add_constant(data[columns].to_numpy(float))
    fit = sm.GLM(data[left], x, family, var_weights=w).fit(tol=1e-13)
    slope, variance = 1 / family.link.deriv(fit.mu), family.variance(fit.mu)
    r, v = (data[left] - fit.mu) * slope / variance, w * slope**2 / variance
    pairs = [(a, b) for a in columns for b in columns if a <= b and not a == b == "t"]
    tilde = np.column_stack([sm.WLS(data[a] * data[b], x, v).fit().resid for a, b in pairs])
    u = pd.DataFrame(np.asarray(w * r)[:, None] * tilde).groupby(np.asarray(groups)).sum()
    statistic = u.sum() @ np.linalg.solve(u.T @ u, u.sum())
    if isinstance(family, sm.families.Binomial):  # or with the model's own variance, if smaller
        expected = tilde.T * np.asarray(w * v) @ tilde
        statistic = min(statistic, u.sum() @ np.linalg.solve(expected, u.sum()))
    return [statistic, len(pairs), stats.chi2(len(pairs)).sf(statistic)]


@pytest.mark.parametrize(
    ("outcome", "family", "link"),
    [
        ("y", sm.families.Gaussian(), links.Logit()),
        ("event", sm.families.Binomial(), links.Probit()),
        ("amount", sm.families.Poisson(), links.CLogLog()),
        ("amount", sm.families.Gamma(links.Log()), links.Logit()),
    ],
)
@pytest.mark.parametrize("design", [False, True])
@pytest.mark.parametrize("pooled", [False, True])
def test_the_statistic_by_hand(outcome, family, link, design, pooled):
    data = simulated(600).assign(g=lambda x: x.index % 50 if design else x.index)
    data["w"] = data.w if design else 1
    options = {"family": family, "ps_link": type(link).__name__.lower(), "pooled": pooled}
    given = {"weights": "w", "groups": "g"} if design else {}
    table = simple_model(data, outcome, **options, **given).check().table
    expected = {"propensity": (data, "t", ["a", "b"], sm.families.Binomial(link))}
    if pooled:
        expected["outcome"] = data, outcome, ["a", "c", "t"], family
    else:
        for arm, name in enumerate(["control outcome", "treated outcome"]):
            expected[name] = data[data.t == arm], outcome, ["a", "c"], family
    assert (list(table.index), list(table)) == (list(expected), ["statistic", "df", "pvalue"])
    for name, (rows, *model) in expected.items():
        assert table.loc[name].tolist() == pytest.approx(by_hand(rows, *model, rows.w, rows.g))


def test_units_and_origin_do_not_matter():
    moved = simulated().assign(a=lambda x: 1e6 * x.a + 1e9, y=lambda x: x.y / 1e5)
    pd.testing.assert_frame_equal(simple_model(moved).check().table, simple_model().check().table)


def test_the_summary_names_the_wrong_model_and_the_missing_term():
    data = simulated(3000)

    def check(f, g):
        return attest.att(f"y ~ {g}", f"t ~ {f}", data, pooled=True).check()

    assert says(check("a", "a + b + c"), "wrong_model", "outcome model", "I(b**2)")
    assert says(check("a + b", "a + b + c"), "double_robustness", "if the propensity model")
    assert len(notes(check("np.exp(3 * a)", "a + b + c"), "wrong_model")) == 2
    assert "both look wrong" in text(check("np.exp(3 * a)", "a + b + c").summary())
    assert "no tested model looks wrong" in text(check("a + b", "a + c + I(b**2)").summary())


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x: attest.att("y ~ kind", "t ~ kind", x), "saturated"),
        (lambda x: attest.att("y ~ 1", "t ~ 1", x), "saturated"),
        (lambda x: simple_model(x, propensity=x.w / 4, predictions=("a", "b")), "are supplied"),
        (
            lambda x: simple_model(x, propensity=x.w / 4, outcome_learner=LinearRegression()),
            "learned",
        ),
        (lambda x: simple_model(x, groups="kind"), "too few rows, events or clusters"),
    ],
)
def test_a_model_with_nothing_to_test_says_so(model, words):
    check = model(simulated()).check()
    assert (check.table["df"] == 0).all() and check.table["pvalue"].isna().all()
    assert says(check, "untested", words) and "no model could be tested" in repr(check)


def test_many_regressors_get_fewer_terms_and_separated_rows_do_no_harm():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((400, 30))).add_prefix("x")
    x = " + ".join(data)
    data = data.assign(t=rng.random(400) < 0.5, y=rng.standard_normal(400))
    data["alone"] = ~data.t & (data.index < 20)
    check = attest.att(f"y ~ {x}", f"t ~ {x} + alone", data).check()
    assert check.table["df"].between(10, 20).all() and "partly_tested" in kinds(check)
    assert (check.table["pvalue"] > 0.001).all()


def test_right_models_are_rejected_one_time_in_twenty():
    samples = (attest.simulate.qin_zhang(seed=seed) for seed in range(200))
    pvalues = [attest.att("y ~ x1 + x2", "t ~ x1 + x2", x).check().table["pvalue"] for x in samples]
    low, high = stats.binom(600, 0.05).interval(0.999)
    assert low <= (np.array(pvalues) < 0.05).sum() <= high
