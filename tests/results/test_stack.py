"""Fits to one frame, with their joint covariance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import did_model, few_refits, quietly, sandwich, simple_model, simulated, staggered

import attest

pytestmark = few_refits
DATA = simulated().assign(gap=lambda x: x.y - x.amount)
REPLICATES = {f"r{j}": DATA.w * (0.5 + (DATA.g % 6 == j)) for j in range(6)}
DESIGNS = {
    "rows": {},
    "clusters": {"groups": "g", "weights": "w"},
    "strata": {"survey": attest.Survey("w", strata="kind", psu="g")},
    "replicates": {"survey": attest.Survey("w", replicates="r*", kind="sdr")},
}
every_design = pytest.mark.parametrize("design", DESIGNS)


def fit(outcome="y", data=DATA, **options):
    return sandwich(simple_model(data.assign(**REPLICATES), outcome, **options), "aipw")


@every_design
def test_a_difference_of_effects_is_the_effect_on_the_difference(design):
    y, amount, gap = (fit(x, **DESIGNS[design]) for x in ("y", "amount", "gap"))
    test = attest.stack({"y": y, "amount": amount}).t_test("y:ATT = amount:ATT")
    np.testing.assert_allclose(test.conf_int(), gap.conf_int()[:1], rtol=1e-8)


def test_so_it_is_with_every_refit_of_the_jackknife_and_in_the_bootstrap():
    y, amount, gap = (
        simple_model(DATA, x, groups="g").fit("ipw_ratio", cov_kwds={"refits": "all"})
        for x in ("y", "amount", "gap")
    )
    ours = attest.stack({"y": y, "amount": amount}).transform(
        lambda p: p["y:ATT"] - p["amount:ATT"]
    )
    np.testing.assert_allclose(ours.summary_frame(), gap.summary_frame()[:1], rtol=1e-6)
    ours, theirs = (x.bootstrap(12, seed=1) for x in (ours, gap))
    for kind in ("t", "bca", "studentized"):
        np.testing.assert_allclose(
            ours.conf_int(0.3, kind), theirs.conf_int(0.3, kind)[:1], rtol=1e-6
        )


@pytest.mark.parametrize("groups", [None, "g"])
def test_outcomes_with_gaps_of_their_own_match_a_stacked_regression(groups):
    """The oracle is statsmodels' least squares on long data, clustered by row or by g."""
    data = DATA.assign(y=DATA.y.mask(DATA.g < 3), amount=DATA.amount.mask(DATA.index % 5 == 0))
    fits = {x: sandwich(attest.att(f"{x} ~ 1", "t", data, groups=groups)) for x in ("amount", "y")}
    long = data.reset_index().melt(["index", "t", "g"], ["amount", "y"]).dropna()
    options = {"groups": long[groups or "index"], "use_correction": False}
    theirs = smf.ols("value ~ 0 + variable + variable:t", long).fit("pinv", "cluster", options)
    factors = np.sqrt([25 / 24, 22 / 21]) if groups else np.ones(2)  # each fit has its G / (G - 1)
    both = attest.stack(fits)
    ours = both.cov_params().iloc[[0, 3], [0, 3]]
    np.testing.assert_allclose(ours, theirs.cov_params().iloc[2:, 2:] * np.outer(factors, factors))
    assert both.nobs == long["index"].nunique()


@every_design
def test_subsets_stack_to_the_subgroups(design):
    model = simple_model(DATA.assign(**REPLICATES), **DESIGNS[design])
    groups = model.fit_by(
        "event", "aipw", "cluster" if design == "clusters" else fit(**DESIGNS[design]).cov_type
    )
    both = attest.stack({j: fit(subset=f"event == {j}", **DESIGNS[design]) for j in (0, 1)})
    np.testing.assert_allclose(
        both.cov_params().iloc[[0, 3], [0, 3]], groups.cov_params(), atol=1e-12
    )
    if design != "replicates":
        ours, theirs = (x.bootstrap(4, seed=1).draws for x in (both, groups))
        np.testing.assert_allclose(ours.iloc[:, [0, 3]], theirs, rtol=1e-6)


def test_methods_stack_to_their_comparison():
    model = simple_model(groups="g")
    both = attest.stack({name: model.fit(name) for name in ("aipw", "lik")})
    ours, theirs = (
        both.t_test("aipw:ATT = lik:ATT"),
        model.compare(["aipw", "lik"]).t_test("aipw = lik"),
    )
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"groups": "g"}, {"unit": None}])
def test_studies_of_two_outcomes(options):
    data = staggered().assign(gap=lambda x: x.y - x.z)
    y, z, gap = (
        sandwich(did_model(data, f"{x} ~ x", **options)).aggregate("overall")
        for x in ("y", "z", "gap")
    )
    test = attest.stack({"y": y, "z": z}).t_test("y:ATT = z:ATT")
    np.testing.assert_allclose(test.conf_int(), gap.conf_int(), rtol=1e-8)


def test_loaded_fits_stack_as_fresh_ones_do(tmp_path):
    data = DATA.assign(
        g=DATA.g.astype(str), y=DATA.y.mask(DATA.g == 1), amount=DATA.amount.mask(DATA.g == 2)
    )
    fits = {x: fit(x, data, groups="g") for x in ("y", "amount")}
    for name, own in fits.items():
        own.save(tmp_path / name)
    loaded = attest.stack({name: attest.load(tmp_path / name) for name in fits})
    pd.testing.assert_frame_equal(loaded.cov_params(), attest.stack(fits).cov_params())


def test_a_fit_without_a_ratio_has_its_reason_among_the_rows():
    both = attest.stack({"event": fit("event"), "y": fit()})
    with pytest.warns(attest.AttestWarning, match="y has no odds_ratio"):
        table = both.contrast("odds_ratio")
    np.testing.assert_allclose(table.loc["event"], fit("event").contrast("odds_ratio"))
    assert table.loc["y"].isna().all()


GAPS = [DATA.assign(y=DATA.y.mask(DATA.index % 9 == j)) for j in (0, 1)]


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: fit(data=DATA[:200]), "different data, of 300 rows and 200 rows"),
        (lambda: fit(data=DATA[::-1]), "other rows, or in another order"),
        (lambda: fit(data=DATA[::-1].reset_index(drop=True)), "differ in a"),
        (lambda: simple_model(DATA).fit(), "differ in their covariance"),
        (lambda: fit(groups="g"), "differ in their covariance"),
        (lambda: simple_model(DATA, groups="g").fit("aipw", "HC0"), "Only some of the fits"),
        (lambda: fit().bootstrap(3), "Stack the fits, and bootstrap the stack"),
        (lambda: fit().balance(), "not Balance"),
        (lambda: attest.pool([fit(data=x) for x in GAPS]), "pooled result has no rows"),
        (lambda: did_model().fit(cov_type="HC0"), "different data"),
    ],
)
def test_what_cannot_be_stacked(other, words):
    with pytest.raises(attest.DataError, match=words):
        attest.stack({"one": fit(), "other": other()})


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({"groups": "g"}, {"groups": "kind"}, "different clusters"),
        ({"groups": DATA.g, "data": GAPS[0]}, {"groups": DATA.g, "data": GAPS[1]}, "column's name"),
        (DESIGNS["strata"], {"survey": attest.Survey("w", psu="g")}, "different survey designs"),
    ],
)
def test_designs_that_differ(first, second, words):
    with pytest.raises(attest.DataError, match=words):
        attest.stack({"one": quietly(fit, **first), "two": quietly(fit, **second)})
