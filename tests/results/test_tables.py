"""The table for a paper, and how results print."""

import io
import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import (
    did_model,
    few_refits,
    ignore_overlap,
    note,
    quietly,
    says,
    simple_model,
    simulated,
    text,
)
from statsmodels.genmod.families import Binomial

import attest

pytestmark = [ignore_overlap, few_refits]
DATA = simulated()
ODD = "50% of <b>&_$#\\ =1"


def every_kind():
    result, study = simple_model(DATA, groups="g").fit(), did_model().fit()
    return {
        "effect": result,
        "bootstrap": result.bootstrap(19, seed=1),
        "methods": result.model.compare(["raw", "aipw"]),
        "groups": result.model.fit_by("kind", "aipw"),
        "modifiers": result.effect_model("a"),
        "ratio": result.contrast(),
        "cells": study,
        "events": study.aggregate(),
        "pooled": attest.pool(simple_model(simulated(seed=j)).fit() for j in range(2)),
    }


def test_the_saturated_case_by_hand():
    data = {"y": [1, 3, 4, 8], "t": [0, 0, 1, 1]}
    result = attest.att("y ~ 1", "t", data).fit("ipw_ratio", "HC0")  # 4; variance 2/4 + 8/4
    said = text(attest.table({"A": result}, rows={"ATT": "Effect"}, stars=True))
    assert "Effect 4.00** (1.58)" in said and "EY1" not in said
    assert "Method ipw_ratio Observations 4 Treated 2 Controls 2 Effective controls 2 Cov" in said
    said = text(attest.table([result], beneath="interval", alpha=0.1, digits=1))
    assert "ATT 4.0 [1.4, 6.6]" in said and "90% intervals" in said and "*" not in said


def test_every_kind_of_result_keeps_its_own_numbers():
    results = every_kind() | {"OLS": smf.ols("y ~ t", DATA).fit()}
    table = attest.table(results, stars=True)
    back = pd.read_csv(io.StringIO(table.as_csv()), index_col=[0, 1]).sort_index()
    for heading, label, expected in [
        ("effect", "EY0", results["effect"].params["EY0"]),
        ("methods", "aipw", results["methods"].params["aipw"]),
        ("groups", "kind[q]", results["groups"].params["q"]),
        ("ratio", "ratio", results["ratio"]["estimate"]),
        ("cells", "ATT(2003,2004)", results["cells"].params[2003, 2004]),
        ("events", "Overall", results["events"].overall["estimate"]),
        ("OLS", "t", results["OLS"].params["t"]),
    ]:
        assert float(back.loc[(label, "estimate"), heading]) == pytest.approx(expected)
    assert float(back.loc[("ATT", "std_err"), "bootstrap"]) == results["bootstrap"].bse["ATT"]
    assert "Clusters 25 25 25 25 25 25 Imputations 2" in text(table)


def test_a_table_says_what_is_missing_or_changed():
    model = simple_model(DATA.assign(part=np.where(DATA.index < 2, "few", "rest")))
    trimmed = model.trim(0.55).fit()
    said = text(attest.table([quietly(model.fit_by, "part"), trimmed]))
    assert "part[few] . part[rest]" in said and "A dot marks" in said
    assert f"(2): {note(trimmed, 'trimmed')}" in said


def odd_table(**options):
    result = attest.att(f"Q({ODD!r}) ~ a", "t", DATA.rename(columns={"y": ODD})).fit()
    return attest.table({ODD: result, "=1+1": result}, rows={"ATT": f"[{ODD}"}, **options)


def test_users_text_stays_text():
    table = odd_table(title=ODD)
    assert "<b>" not in table.as_html() and table.as_html().count("&lt;b&gt;") == 5
    assert table.as_csv().splitlines()[0].endswith('"\'=1+1"')
    assert ODD in table.as_text()


@pytest.mark.skipif(not shutil.which("kpsewhich"), reason="LaTeX is not installed")
def test_the_latex_compiles(tmp_path):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("booktabs is not installed")
    body = odd_table(title=ODD, stars=True).as_latex() + odd_table(beneath="interval").as_latex()
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(start + body + r"\end{document}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": ["ATE"]}, "No result has the row 'ATE'"),
        ({"rows": {"EY1": "x", "EY0": "x"}}, "the same label"),
        ({"facts": ["Metod"]}, "Did you mean 'Method'"),
        ({"beneath": "t"}, "Unknown value of beneath"),
        ({"results": []}, "at least one result"),
        ({"results": [simple_model()]}, "not ATT"),
        ({"results": [simple_model().fit().contrast(alpha=0.1)]}, "alpha=0.1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(attest.DataError, match=message):
        attest.table(**{"results": [simple_model().fit()], **options})


def test_every_result_prints_as_a_table():
    results = every_kind()
    effect = results["effect"]
    others = [
        effect.balance(),
        effect.sensitivity("a"),
        effect.model.check(),
        results["methods"].balance(),
    ]
    for result in [*results.values(), *others]:
        assert "-" * 80 in str(result) and "<table" in result._repr_html_()


def test_a_contrast_is_still_a_series():
    contrast = simple_model().fit().contrast("percent", alpha=0.1)
    assert isinstance(contrast, pd.Series) and "0.95]" in repr(pickle.loads(pickle.dumps(contrast)))
    assert type(contrast.round(1)) is type(contrast[:2]) is type(2 * contrast) is pd.Series
    assert pd.DataFrame([contrast]).loc["percent", "upper"] == contrast.to_dict()["upper"]
    contrast["mine"] = 1
    assert "mine" in repr(contrast)


def test_a_table_says_when_a_subgroup_left_out_treated_rows():
    lonely = DATA.index[(DATA.t == 1) & (DATA.kind == "p")][:2]
    data = DATA.assign(site=DATA.index.isin(lonely))
    by_kind = attest.att("y ~ a + site", "t", data, overlap="drop").fit_by("kind", "aipw")
    assert says(by_kind, "incomparable_dropped", "p: ", " 2 of")
    assert note(by_kind, "incomparable_dropped") in text(attest.table([by_kind]))


def test_a_contrast_keeps_the_facts_and_the_trimming_note_of_its_fit():
    result = simple_model(DATA.assign(y=DATA.y + 30)).trim(0.55).fit()
    shown = " ".join(str(attest.table([result.contrast()])).split())
    assert f"Observations {result.nobs}" in shown and note(result, "trimmed") in shown


def test_few_replicates_limit_the_stars_aloud():
    boot = simple_model(DATA.assign(y=DATA.y + 30)).fit().bootstrap(39, seed=1)
    ratio = boot.contrast(kind="percentile")
    assert "below 0.050" in text(attest.table([ratio], stars=True))  # 2 / 40
    assert "< 0.050" in repr(ratio)
    assert "below" not in str(attest.table([boot, boot.contrast()], stars=True))


def test_t_tests_and_statsmodels_results_without_labels():
    result, ols = simple_model().fit(), smf.ols("y ~ t + a", DATA).fit()
    columns = [result, result.t_test("EY1 - EY0"), ols, ols.get_robustcov_results("HC1")]
    table = attest.table(columns, rows=dict.fromkeys(["ATT", "test", "t"], "effect"), facts=[])
    estimates = pd.read_csv(io.StringIO(table.as_csv())).iloc[0, 2:].tolist()
    assert estimates == pytest.approx([result.params["ATT"]] * 2 + [ols.params["t"]] * 2)
    with pytest.raises(attest.DataError, match="has several"):
        attest.table([smf.mnlogit("w ~ a", DATA).fit(disp=0)])


def test_a_t_test_keeps_the_facts_and_the_trimming_note_of_its_fit():
    result = simple_model().trim(0.55).fit()
    shown = text(attest.table([result.t_test("ATT = 1")], title=None))
    assert f"Observations {result.nobs}" in shown and note(result, "trimmed") in shown
    assert "None" not in shown


def test_other_regressions_and_arguments_that_are_no_lists():
    cox = smf.phreg("amount ~ t", DATA).fit()
    grouped = smf.glm("event + I(1 - event) ~ t", DATA, family=Binomial()).fit()
    shown = text(attest.table([cox, grouped], rows=["t"], digits=3))
    assert f"t {cox.params[0]:.3f} {grouped.params['t']:.3f}" in shown
    for options in ({"facts": False}, {"rows": 0}):
        with pytest.raises(attest.DataError, match="must be a list of labels"):
            attest.table([grouped], **options)


def test_subgroups_count_just_the_rows_that_they_used():
    data = DATA.assign(kind=DATA["kind"].where(DATA.index >= 50))
    groups, treated = simple_model(data).fit_by("kind", "aipw"), data["t"][50:].sum()
    assert groups.nobs == 250 and f"250 ({treated} treated" in text(groups.summary())
    assert f"Observations 250 Treated {treated} " in text(attest.table([groups]))
