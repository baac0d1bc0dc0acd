"""A category that is held as codes gives what its dummies give, written out."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import (
    METHODS,
    did_model,
    few_refits,
    quietly,
    says,
    simulated,
    staggered,
    text,
    textbook,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import attest
from attest._formula import coding

pytestmark = few_refits


def both_ways(work):
    """Return what some work gives, or raises, with every category coded and with none."""
    results = []
    for threshold in (1, 10**9):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(coding, "MANY_LEVELS", threshold)
            try:
                results.append(quietly(work))
            except attest.AttestError as error:
                results.append(error)
    return results


def sites(seed, kind, n=400):
    """The kind says which levels lack something. The first level is special to the coding."""
    rng = np.random.default_rng(seed)
    data = simulated(n, seed).assign(site=rng.integers(7, size=n))
    odd = data["site"].isin(rng.choice([0, 3, 6], 2))
    if kind in ("no treated", "no controls"):
        data["t"] = data["t"].mask(odd, int(kind == "no controls"))
    if kind == "no events":
        data["event"] = data["event"].mask(odd, 0)
    return data.assign(size=np.sqrt(data["site"] + 1.0))


def same_numbers(coded, dense):
    columns = ["estimate", "std_err", "ess_control"]
    pd.testing.assert_frame_equal(coded.table[columns], dense.table[columns], rtol=2e-6, atol=1e-8)


FORMULAS = [
    ("a + c + C(site)", "a + b + C(site)"),
    ("C(site)", "C(site) + a"),
    ("a + C(site) + kind", "a + b"),
    ("a + kind", "a + size + C(site) + kind"),
]


@settings(max_examples=24, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["full", "no treated", "no events"]),
    st.sampled_from(FORMULAS),
    st.sampled_from([attest.att, attest.att, attest.ate, attest.atu]),
    st.sampled_from([{}, {"weights": "w", "groups": "g"}, {"ps_link": "probit", "pooled": True}]),
)
def test_every_method_agrees(seed, kind, formulas, build, options):
    outcome, family = ("event", "binomial") if kind == "no events" else ("y", "gaussian")
    methods = [x for x in METHODS if x != "el" or build != attest.ate]
    pair = f"{outcome} ~ {formulas[0]}", f"t ~ {formulas[1]}"
    options = {**options, "family": family, "overlap": "drop"}

    def comparisons():
        model = build(*pair, sites(seed, kind), **options)
        in_turn = methods[seed % 4 :: 4]  # each method's refit solves every stage anew
        rest = [x for x in methods if x not in in_turn]
        return model.compare(rest, textbook(model)), model.compare(in_turn, None, {"refits": 1})

    for coded, dense in zip(*both_ways(comparisons), strict=True):
        assert any(x.dummies for x in coded._design.matrices.values())
        same_numbers(coded, dense)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["full", "no treated", "no controls", "no events"])
def test_notes_and_errors_agree(seed, kind):
    outcome, family = ("event", "binomial") if kind == "no events" else ("y", "gaussian")

    def said(method):
        model = attest.att(f"{outcome} ~ a + size + C(site)", "t", sites(seed, kind), family=family)
        return text(model.fit(method, "jackknife", {"refits": 1 + seed}).summary())

    for method in ("lik", "or", "hir"):
        coded, dense = both_ways(lambda: said(method))  # noqa: B023
        assert type(coded) is type(dense)
        assert re.sub(r"set apart by .*?\) had", "", str(coded)) == re.sub(
            r"set apart by .*?\) had", "", str(dense)
        )


def test_what_follows_a_fit_agrees(tmp_path):
    def work():
        data = sites(1, "no treated")
        attest.att("y ~ a + c + C(site)", "t", data, weights="w").fit().save(
            tmp_path / "fit.attest"
        )
        result = attest.load(tmp_path / "fit.attest")
        return [
            result.balance().table,
            result.model.check().table,
            result.bootstrap(5, seed=1).draws,
            result.sensitivity("a").odds_bounds([1.5])[["lower", "upper"]],
            result.sensitivity("site").benchmarks,
            result.effect_model("a").summary_frame(),
            result.efficiency_bounds().to_frame(),
            result.ps_results.params.to_frame(),
            result.outcome_results.treated.bse.to_frame(),
            result.model.trim(0.6).fit_by(data["b"] > 0, "aipw").table,
            did_model(staggered(200).eval("site = id % 3"), "y ~ x + C(site)").fit("lik").table,
        ]

    for coded, dense in zip(*both_ways(work), strict=True):
        pd.testing.assert_frame_equal(coded, dense, rtol=1e-6, atol=1e-7)


def test_nothing_of_rows_times_levels_is_made(tmp_path):
    n, levels = 60_000, 6000
    rng = np.random.default_rng(0)
    site, x = np.arange(n) % levels, rng.standard_normal(n)
    t = (np.arange(n) >= levels) & (site % 10 > 0) & (rng.logistic(size=n) < x / 2)
    data = pd.DataFrame(
        {"y": t + x + site % 3 + rng.standard_normal(n), "t": t, "x": x, "site": site}
    )
    tracemalloc.start()
    model = attest.att("y ~ x + C(site)", "t", data)
    result = model.fit("lik", "jackknife", {"refits": 1})
    summary = result.summary()
    assert model.fit("hir").params["ATT"] == pytest.approx(1, abs=0.05)
    assert len(result.balance().table) == levels + 1 and model.check().table["df"].all()
    assert result.bootstrap(2, seed=1, scheme="bayesian").n_failed == 0
    result.save(tmp_path / "wide.attest")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * levels / 20
    assert abs(result.params["ATT"] - 1) < 3 * result.bse["ATT"]
    assert says(summary, "small_levels", "C(site)", "6,000 levels", "10.0 rows")
    with pytest.raises(attest.DataError, match="limit is 5,000 columns"):
        _ = result.ps_results


@pytest.mark.filterwarnings("ignore::attest.OverlapWarning")
def test_the_small_cells_of_an_interaction_get_the_note_too():
    row = np.arange(450)
    data = simulated(450).assign(u=row % 5, v=row // 5 % 5, t=row // 25 % 2)
    result = attest.att("y ~ a", "t ~ C(u):C(v)", data).fit("aipw")
    assert says(result, "small_levels", "C(u):C(v)", "25 levels", "18.0 rows")


def test_a_first_level_without_events_is_not_blamed_on_the_others():
    data = simulated().assign(event=lambda x: x["event"] * (x["kind"] != "p"))
    model = attest.att("event ~ a + kind", "t ~ a", data, family="binomial")
    assert says(model.fit("aipw"), "outcome_separation", "by kind)")
