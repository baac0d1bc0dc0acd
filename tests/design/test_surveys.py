"""Designs against groups=, refits by brute force and the textbook's formulas; and their errors."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import every_method, few_refits, ignore_overlap, quietly, simple_model, simulated, text
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import hadamard
from sklearn.dummy import DummyRegressor

import attest

pytestmark = ignore_overlap
DATA = simulated(360).assign(
    stratum=lambda x: x.index % 6, psu=lambda x: x.index // 6 % 4, size=10, part=lambda x: x.a > 0
)
DESIGN = attest.Survey("w", "stratum", "psu")
FACTORS = np.random.default_rng(0).choice([0.3, 1, 1.7], (12, len(DATA)))
DATA = DATA.assign(**{f"w{j}": DATA["w"] * x for j, x in enumerate(FACTORS)})
REPLICATES = attest.Survey("w", replicates="w*", kind="sdr")
both_kinds = pytest.mark.parametrize("survey", [DESIGN, REPLICATES], ids=["strata", "replicates"])


def by_hand(influence, data, fraction=0):
    """The textbook's variance of a total, for influence values on some rows of the data."""
    z = influence.reindex(data.index, fill_value=0).groupby([data["stratum"], data["psu"]]).sum()
    return (1 - fraction) * (z.groupby("stratum").var() * z.groupby("stratum").size()).sum()


@few_refits
@every_method
def test_one_stratum_is_groups(method):
    clustered = simple_model(DATA, weights="w", groups="g").fit(method, use_t=True)
    result = simple_model(DATA, survey=attest.Survey("w", psu="g")).fit(method)
    pd.testing.assert_frame_equal(result.summary_frame(), clustered.summary_frame(), rtol=1e-6)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([attest.att, attest.ate, attest.atu]))
def test_rows_that_leave_stay_in_the_design(seed, build):
    rng = np.random.default_rng(seed)
    data = DATA.assign(
        c=DATA["c"].mask(rng.random(360) < 0.05), w=DATA["w"] * (DATA["g"] != seed % 25)
    ).sample(frac=1, random_state=seed)
    domain = (data["stratum"] > 0) & ((data["stratum"] != 1) | (data["psu"] > 1))
    survey = attest.Survey("w", "stratum", "psu", "size")
    result = (
        simple_model(data, build=build, survey=survey, subset=domain)
        .trim(0.7)
        .fit("aipw", "survey")
    )
    expected = by_hand(result.influence.iloc[:, 0] / result.nobs, data, fraction=0.4)
    assert result.bse.iloc[0] ** 2 == pytest.approx(expected)
    assert result.df_resid == 18 - 5


@few_refits
@both_kinds
@pytest.mark.parametrize("cov_type", [None, "survey"])
def test_a_subgroup_is_a_domain(survey, cov_type):
    data = DATA.assign(part=DATA["stratum"] + DATA["psu"] > 3)
    groups = simple_model(data, survey=survey).fit_by("part", "aipw", cov_type)
    for level in (False, True):
        alone = simple_model(data, survey=survey, subset=data["part"] == level).fit(
            "aipw", cov_type
        )
        expected = alone.summary_frame().loc["ATT"].tolist()
        assert groups.summary_frame().loc[level].tolist() == pytest.approx(expected)
    design_df = simple_model(data, survey=survey).fit(cov_type="survey").df_resid
    assert groups.test_equal().df_denom <= design_df
    assert not cov_type or groups.test_equal().df_denom == design_df


def test_replicate_weights_have_no_further_jackknife():
    with pytest.raises(attest.DataError, match="already refit"):
        simple_model(DATA, survey=REPLICATES).fit(cov_type="jackknife")


def test_subgroups_covary_through_their_strata():
    groups = simple_model(DATA, survey=DESIGN).fit_by("part", "aipw", "survey")
    one, two = (x.influence["ATT"] / x.nobs for x in groups.results.values())
    gap = groups.t_test("part[False] = part[True]")
    assert gap.sd.item() ** 2 == pytest.approx(by_hand(pd.concat([one, -two]), DATA))


@pytest.mark.parametrize("mse", [True, False])
def test_everything_is_refitted_in_each_replicate(mse):
    def values(result):
        bounds = result.sensitivity().bounds(0.1, 0.1)
        slope = result.effect_model("a").summary_frame().loc["a"]
        estimates = [*result.params, slope["estimate"], bounds["lower"]]
        return np.array(estimates), [*result.bse, slope["std_err"], bounds["se_lower"]]

    survey = attest.Survey("w", replicates="w*", kind="brr", rho=0.5, mse=mse)
    estimates, errors = values(simple_model(DATA, survey=survey).fit())
    fits = (simple_model(DATA, weights=f"w{j}").fit(cov_type="HC0") for j in range(12))
    refits = np.array([values(fit)[0] for fit in fits])
    centre = estimates if mse else refits.mean(axis=0)
    assert errors == pytest.approx(np.sqrt(4 * np.mean((refits - centre) ** 2, axis=0)), rel=1e-6)


def test_negative_and_zero_replicate_weights_count_as_they_are():
    data = DATA.assign(w0=DATA["w0"] * np.where(DATA.index < 5, -1, DATA.index > 30))

    def by_least_squares(w):
        x, controls = sm.add_constant(data[["a", "c"]]).to_numpy(), (w * (1 - data["t"])).to_numpy()
        coef = np.linalg.solve((x.T * controls) @ x, (x.T * controls) @ data["y"])
        return np.average(data["y"] - x @ coef, weights=w * data["t"])

    d = [by_least_squares(data[f"w{j}"]) - by_least_squares(data["w"]) for j in range(12)]
    comparison = simple_model(data, survey=REPLICATES).compare()
    assert comparison.bse["or"] == pytest.approx(np.linalg.norm(d) * np.sqrt(4 / 12))
    assert len(comparison.params) == 8


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, {}),
        (DATA, {"fpc": "size"}),
        (DATA.assign(psu=DATA["psu"] * (DATA["stratum"] > 2)), {"lonely": "adjust"}),
        (DATA.assign(psu=DATA["psu"] * (DATA["stratum"] > 2)), {"lonely": "certainty"}),
    ],
)
def test_the_bootstrap_has_the_variance_of_the_design(data, options):
    """For a total, Rao and Wu's weights give the linearised variance, but for simulation error."""
    survey = attest.Survey("w", "stratum", "psu", **options)
    result = simple_model(data, survey=survey, subset=data["g"] > 3).fit("aipw")
    boot = result.bootstrap(20, seed=1)
    scheme, influence = boot._replicates.scheme, result._fit.influence[:, 0]
    totals = [scheme.draw(j) @ influence for j in range(3000)]
    assert np.std(totals) == pytest.approx(result.bse["ATT"], rel=0.04)
    assert "PSUs within strata" in text(boot.summary(kind="bca"))


@few_refits
def test_folds_keep_psus_whole():
    seen = []

    class Spy(DummyRegressor):
        def fit(self, X, y, sample_weight=None):
            seen.append(set(X["id"]))
            return super().fit(X, y, sample_weight)

    data = DATA.assign(id=DATA["stratum"] * 4 + DATA["psu"])
    model = attest.att(
        "y ~ id", "t ~ a", data, survey=DESIGN, outcome_learner=Spy(), folds=4, seed=1
    )
    assert model.fit("aipw").df_resid <= 24 - 6
    assert sorted(j for ids in seen for j in set(range(24)) - ids) == list(range(24))


def test_first_stages_and_checks_use_the_design():
    model = simple_model(DATA, survey=DESIGN)
    result, x = model.fit(), sm.add_constant(DATA[["a", "b"]])
    p = result.propensity
    bread = np.linalg.inv((x.T * (DATA["w"] * p * (1 - p))) @ x)
    influence = x.mul(DATA["w"] * (DATA["t"] - p), axis=0) @ bread
    expected = [np.sqrt(by_hand(influence[j], DATA)) for j in range(3)]
    assert result.ps_results.bse.tolist() == pytest.approx(expected, rel=1e-6)
    assert "survey" in str(result.outcome_results.control.summary())
    assert result.efficiency_bounds()["nonparametric"] == pytest.approx(result.bse["ATT"], rel=0.2)
    # Hotelling's test of the strata's PSU totals, with 3 terms and 18 degrees of freedom.
    row = model.check().table.loc["propensity"]
    assert row["pvalue"] == pytest.approx(stats.f.sf(row["statistic"] * 16 / (18 * 3), 3, 16))


@few_refits
@both_kinds
def test_a_result_is_saved_with_its_design(survey, tmp_path):
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 7 == 0))
    model = simple_model(data, survey=survey, subset=data["g"] > 2, observed="t + a")
    for cov_type in (None, "survey"):
        result = model.fit("aipw", cov_type)
        result.save(tmp_path / "survey.attest", columns=["part"])
        loaded = attest.load(tmp_path / "survey.attest")
        for report in (
            lambda x: x,
            lambda x: x.effect_model("a"),
            lambda x: x.model.fit_by("part"),
            lambda x: x.model.check(),
        ):
            assert str(report(loaded).summary()) == str(report(result).summary())


@few_refits
def test_the_summary_gives_the_design():
    said = text(simple_model(DATA, survey=DESIGN, subset=DATA["psu"] > 0).fit().summary())
    assert "24 PSUs by psu, in 6 strata by stratum; 18 of the PSUs have rows here; 12 deg" in said
    said = text(simple_model(DATA, survey=REPLICATES).compare().summary())
    assert "12 sdr replicates, w0 to w11; 11 degrees of freedom" in said
    assert repr(DESIGN) == "Survey(weights='w', strata='stratum', psu='psu')"


@few_refits
def test_a_handful_of_large_groups_points_to_surveys():
    data = attest.simulate.household_survey(seed=1)
    with pytest.warns(attest.AttestWarning, match="only 3 values on 2,400 rows.*attest.Survey"):
        model = attest.att("y ~ x", "t", data, groups="psu")
    with pytest.warns(attest.AttestWarning, match="attest.Survey"):
        model.fit(cov_kwds={"groups": "psu"})
    assert attest.att("y ~ x", "t", data, groups="stratum").fit().df_resid == 19


def change(name, value, rows=slice(0, 1)):
    data = DATA.astype({name: float})
    data.loc[rows, name] = value
    return data


def design(data=DATA, **options):
    survey = attest.Survey("w", **{"strata": "stratum", "psu": "psu", **options})
    return simple_model(data, survey=survey)


def replicated(data=DATA, **options):
    survey = attest.Survey("w", **{"replicates": "w*", "kind": "sdr", **options})
    return simple_model(data, survey=survey)


@pytest.mark.parametrize("weights", [DATA["w"], DATA["w"].to_numpy()])
def test_a_pattern_leaves_out_the_weight_however_that_is_given(weights):
    design = attest.Survey(weights, replicates="w*", kind="sdr")
    by_values, by_name = (simple_model(DATA, survey=x).fit("aipw") for x in (design, REPLICATES))
    assert by_values.bse.tolist() == pytest.approx(by_name.bse.tolist())


LONELY = change("psu", 0, DATA["stratum"] == 4)
REFUSALS = {
    "stratum is part of the survey's design, and is missing in 2": lambda: design(
        change("stratum", np.nan)
    ),
    "w is part of the survey's design": lambda: design(change("w", np.nan)),
    "w3 is part of the survey's design": lambda: replicated(change("w3", np.nan)),
    "w is negative in 2 rows": lambda: design(change("w", -1)),
    "varies within the stratum 0, 1": lambda: design(change("size", 11), fpc="size"),
    "stratum 2 (3, with 4 drawn)": lambda: design(
        change("size", 3, DATA["stratum"] == 2), fpc="size"
    ),
    "stratum has 1 such: 4": lambda: design(LONELY),
    "no form for lonely='average'": lambda: design(LONELY, lonely="average").fit().bootstrap(9),
    "no degrees of freedom": lambda: simple_model(DATA, survey=DESIGN, subset=DATA["psu"] == 0),
    "'rw*' matches no column": lambda: replicated(replicates="rw*"),
    "no column 'w99'": lambda: replicated(replicates=["w1", "w99"]),
    "2 different columns": lambda: replicated(replicates=["w1", "w1"]),
    "The replicate w5 cannot be fitted": lambda: replicated(change("w5", 0, DATA["t"] == 1)).fit(),
    "must be full weights": lambda: replicated(DATA.assign(w=100 * DATA["w"])),
    "w0 is not 0 in 2 rows": lambda: replicated(change("w", 0)),
    "all in proportion": lambda: replicated(DATA.assign(w0=DATA["w1"]), replicates=["w0", "w1"]),
    "one for each of the 12": lambda: replicated(rscales=[1, 2]),
    "their kind=": lambda: replicated(kind=None),
    "rho= applies only": lambda: replicated(rho=0.5),
    "strata= applies only without": lambda: replicated(strata="stratum"),
    "mse= applies only with": lambda: design(mse=False),
    "replaces weights= and groups=": lambda: simple_model(DATA, survey=DESIGN, groups="g"),
    "must be an attest.Survey": lambda: simple_model(DATA, survey="w"),
    "would ignore the survey's design": lambda: design().fit(cov_type="HC0"),
    "the clusters are its psu=": lambda: design().fit(cov_kwds={"groups": "g"}),
    "needs a design": lambda: simple_model().fit(cov_type="survey"),
    "Leave out scheme=": lambda: design().fit().bootstrap(9, scheme="bayesian"),
    "nothing to resample": lambda: replicated().fit().bootstrap(9),
    "studentized interval is not": lambda: design().fit().bootstrap(9).conf_int(kind="studentized"),
}


@few_refits
@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(attest.DataError, match=re.escape(message)):
        quietly(REFUSALS[message])


@pytest.mark.parametrize("kind", ["brr", "jackknife", "jk2", "bootstrap"])
def test_calibrated_replicates_still_show_how_few_psus_an_arm_has(kind):
    rng, psu = np.random.default_rng(0), np.arange(1000) // 50
    cell, sign, pairs = rng.integers(8, size=1000), 2 * (psu % 2) - 1, np.arange(10)[:, None]
    factors = {
        "brr": 1 + 0.5 * hadamard(16)[:, 1 + psu // 2] * sign,
        "jackknife": (np.arange(20)[:, None] != psu) * 20 / 19,
        "jk2": 1 + (pairs == psu // 2) * sign,
        "bootstrap": rng.multinomial(19, [1 / 20] * 20, 30)[:, psu] * 20 / 19 + 0.01,
    }[kind]
    calibrated = [x * (np.bincount(cell) / np.bincount(cell, x))[cell] for x in factors]
    data = pd.DataFrame({"y": rng.standard_normal(1000), "t": psu < 3, "w": 1.0})
    survey = attest.Survey("w", replicates="r*", kind=kind.replace("jk2", "jackknife"))
    for own in (factors, calibrated):
        model = attest.att(
            "y ~ 1", "t", data.join(pd.DataFrame(own).T.add_prefix("r")), survey=survey
        )
        # By hand, for 3 and 17 PSUs: (1/3 + 1/17)^2 / (1/18 + 1/(17^2 16)).
        assert model.fit("ipw_ratio").df_resid == pytest.approx(2.757, abs=1e-3)
