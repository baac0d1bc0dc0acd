"""Estimates and standard errors from other software."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    SHARED,
    X,
    answer,
    birth_weights,
    every_method,
    ignore_overlap,
    lalonde,
    needs_shared,
    reference_fits,
    sandwich,
    shared_data,
)

import attest

# LaLonde's trainees with the CPS controls: source, method, link, ATT and standard error.
OTHER_SOFTWARE = [
    ("DRDID::reg_did_panel 1.3.0", "or", "logit", 1133.275395, 630.8748332),
    ("DRDID::drdid_imp_panel 1.3.0", "hir", "logit", 1406.304229, 667.5778809),
    ("DRDID::ipw_did_panel 1.3.0", "ipw", "logit", 1293.004025, 668.3860038),
    ("DRDID::std_ipw_did_panel 1.3.0", "ipw_ratio", "logit", 1377.118788, 667.1848643),
    ("WeightIt::glm 1.5.1", "ipw_ratio", "probit", 1214.120755, 658.6127451),
    ("RCAL::mn.aipw 2.0", "aipw", "logit", 1494.897195, None),
    ("RCAL::mn.aipw 2.0", "aipw_hir", "logit", 1406.304229, None),
    ("DRDID::drdid_panel 1.3.0", "aipw_ratio", "logit", 1488.881196, 668.0893253),
    ("WeightIt::glm 1.5.1", "ipwra", "logit", 1402.756087, None),
    ("iWeigReg 1.1 solver on ATT inputs", "lik", "logit", 1353.675952, None),
    ("iWeigReg 1.1 solver on ATT inputs", "lik2", "logit", 1373.817643, None),
    ("iWeigReg 1.1 solver on ATT inputs", "lik2_onestep", "logit", 1409.042667, None),
    ("iWeigReg 1.1 solver on ATT inputs", "reg", "logit", 1285.370836, None),
    ("iWeigReg 1.1 solver on ATT inputs", "reg2", "logit", 1382.087485, None),
    ("WeightIt::glm 1.5.1", "ipwra", "probit", 1385.289831, None),
]

# From an independent implementation that was differentiated automatically: the ATT and its
# standard error for LaLonde with CPS controls, and then for death in NHEFS.
SECOND_IMPLEMENTATION = {
    "or": (1133.275395, 630.8748332, 0.004943004496, 0.02176357464),
    "ipw": (1293.004025, 668.3860038, 0.01016470159, 0.02198811152),
    "ipw_ratio": (1377.118788, 667.1848643, 0.009864073474, 0.02191073514),
    "aipw": (1494.897195, 670.0651681, 0.004363553246, 0.02183346432),
    "aipw_ratio": (1488.881196, 668.0893253, 0.004362745427, 0.02183380581),
    "aipw_sp": (1494.897195, 670.0651681, 0.007109132735, 0.02200260239),
    "ipwra": (1402.756087, 667.547133, 0.006222083613, 0.02161542515),
    "hir": (1406.304229, 667.5778808, 0.01128995191, 0.02188194962),
    "aipw_hir": (1406.304229, 667.5778808, 0.005165962051, 0.0217573401),
    "ast": (1366.837398, 668.9978436, 0.01217233272, 0.02182375893),
    "el": (1426.728178, 685.3593473, 0.01405213222, 0.02182700208),
    "reg": (1285.370836, 718.0413437, 0.003068340214, 0.02198159408),
    "reg2": (1382.087485, 678.8288296, 0.004630750893, 0.0218030297),
    "reg_cal": (1791.529095, 831.8401872, 0.01679445395, 0.021505129),
    "reg_uncalibrated": (1203.544678, 671.1718002, 0.002998880268, 0.02191774342),
    "lik": (1353.675956, 689.9250101, 0.003227147025, 0.02192499576),
    "lik2": (1373.817579, 676.3951294, 0.004643810578, 0.02180141935),
    "lik2_onestep": (1409.042694, 667.9789735, 0.004951130243, 0.02177597302),
    "lik_cal": (1641.535008, 697.0889913, 0.01546483826, 0.02125541954),
    "lik_uncalibrated": (1330.937608, 695.4013914, 0.003210063625, 0.02190406591),
}
NHEFS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + smokeyrs + C(exercise)"
    " + C(active) + wt71"
)


@pytest.mark.parametrize(("source", "method", "link", "att", "se"), OTHER_SOFTWARE)
def test_other_software(source, method, link, att, se):
    data = attest.datasets.load_lalonde()
    result = sandwich(attest.att(f"re78 ~ {X}", f"treat ~ {X}", data, ps_link=link), method)
    assert result.params["ATT"] == pytest.approx(att, rel=1e-6)
    assert se is None or result.bse["ATT"] == pytest.approx(se, rel=1e-6)


@pytest.fixture(scope="module")
def nhefs():
    data = attest.datasets.load_nhefs()
    return attest.att(f"death ~ {NHEFS}", f"qsmk ~ {NHEFS}", data, family="binomial")


@every_method
def test_second_implementation(method, nhefs):
    ours = (*answer(sandwich(lalonde(), method)), *answer(sandwich(nhefs, method)))
    assert ours == pytest.approx(SECOND_IMPLEMENTATION[method], rel=1e-6)


@pytest.mark.parametrize(
    ("source", "method", "link", "att", "se"),
    [
        ("DRDID::reg_did_panel 1.3.0", "or", "logit", 3.393098, 0.479960),
        ("WeightIt::cbps 1.5.1", "hir", "logit", 3.377695, 0.486269),
        ("DRDID::ipw_did_panel 1.3.0", "ipw", "logit", 3.338156, 0.490133),
        ("PSweight::PSweight 2.1.2", "ipw_ratio", "logit", 3.336258, 0.490959),
        ("WeightIt::glm 1.5.1", "ipw_ratio", "probit", 3.339094, 0.490041),
        ("DRDID::drdid_panel 1.3.0", "aipw_ratio", "logit", 3.365373, 0.486997),
        ("iWeigReg 1.1 solver on ATT inputs", "lik", "logit", 3.360215, None),
        ("iWeigReg 1.1 solver on ATT inputs", "reg", "logit", 3.366221, None),
    ],
)
def test_weight_gain_in_nhefs(source, method, link, att, se):
    x = f"{NHEFS} + I(smokeintensity**2) + I(smokeyrs**2) + I(wt71**2)"
    model = attest.att(f"wt82_71 ~ {x}", f"qsmk ~ {x}", attest.datasets.load_nhefs(), ps_link=link)
    estimate, error = answer(sandwich(model, method))
    assert (estimate, error) == pytest.approx((att, se or error), abs=1e-6)


@pytest.mark.parametrize(
    ("method", "att", "se"),
    [
        ("or", -223.30165083857, 22.742195167601),
        ("ipw_ratio", -225.17726054799, 23.664582726945),
        ("ipwra", -223.54526198669, 23.79401566757),
    ],
)
def test_birth_weights_match_stata(method, att, se):
    """Stata's teffects ra, ipw and ipwra, with the option atet."""
    outcome = "bweight ~ prenatal1 + mmarried + mage + fbaby"
    treatment = "mbsmoke ~ mmarried + mage + I(mage**2) + fbaby + medu"
    model = attest.att(outcome, treatment, birth_weights(), ps_link="probit")
    assert answer(sandwich(model, method)) == pytest.approx((att, se), rel=1e-6)


@needs_shared
@ignore_overlap
@pytest.mark.parametrize(("name", "n_rows"), [("other_software", 336), ("all_methods", 100)])
def test_every_reference_row(name, n_rows):
    table = pd.read_csv(SHARED / "reference" / f"{name}.csv").replace({np.nan: None})
    assert len(table) >= n_rows
    for row, data, result in reference_fits(attest.att, table):
        if name == "all_methods":
            ours = (*answer(result), result.params["EY0"], result.bse["EY0"])
            assert ours == pytest.approx([row[x] for x in ("att", "se", "ey0", "se_ey0")], rel=1e-6)
        else:
            tolerance = 1e-6 * data[result.model.endog_names].std()
            assert result.params["ATT"] == pytest.approx(row["att"], abs=tolerance), row
            assert row["se"] is None or result.bse["ATT"] == pytest.approx(row["se"], rel=1e-6), row


@needs_shared
def test_differences_in_differences_match_drdid():
    """DRDID 1.3.0: drdid_imp_panel and drdid_panel."""
    data = pd.concat([shared_data("nsw").query("treat == 0").assign(treat=1), shared_data("cps1")])
    x = "age + educ + black + married + nodegr + hisp + re74"
    model = attest.att(f"I(re78 - re75) ~ {x}", f"treat ~ {x}", data)
    assert answer(sandwich(model, "hir")) == pytest.approx((-901.270, 393.613), abs=5e-4)
    assert answer(sandwich(model, "aipw_ratio")) == pytest.approx((-871.327, 396.021), abs=5e-4)


def test_contrasts_match_weightit():
    """WeightIt 1.5.1."""
    treatment = "mbsmoke ~ mmarried + mage + I(mage**2) + fbaby + medu"
    result = sandwich(attest.att("lbweight ~ 1", treatment, birth_weights()), "ipw_ratio")
    expected = {"ratio": (0.568927442, 0.133997030), "odds_ratio": (0.621139116, 0.146937393)}
    for name, values in expected.items():
        contrast = result.contrast(name)
        ours = np.log(contrast["estimate"]), contrast["log_std_err"]
        assert ours == pytest.approx(values, rel=1e-6)


@needs_shared
def test_balance_matches_cobalt():
    """cobalt 4.6.2."""
    expected = pd.read_csv(SHARED / "reference" / "balance.csv", index_col=0)
    formula = "treat ~ " + " + ".join(expected.index)
    result = sandwich(attest.att("re78 ~ 1", formula, shared_data("lalonde_matchit")), "ipw_ratio")
    ours = result.balance().table.loc[expected.index, expected.columns]
    np.testing.assert_allclose(ours, expected, atol=1e-6, rtol=0)
    assert result.ess["control"] == pytest.approx(99.815386, abs=1e-6)
