"""Every summary in every format, with hostile names."""

import io
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import did_model, few_refits, ignore_overlap, simple_model, simulated, text
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.iolib.summary2 import summary_col

import attest
from attest._report.renderer import Document, Grid
from attest._report.summary import Panel, Summary

pytestmark = few_refits


HOSTILE = ["<b>x_1 & 5%</b>", "=1+1", '[a]{b}^~$#|"q",', "*β ½ 年 é", "w" * 90]


@pytest.fixture(scope="module")
def summaries():
    data = simulated(600)
    for j, name in enumerate(HOSTILE):
        data[name] = (data.a * (j + 2)) % 1
    data["@site"] = data.kind.map({"p": "<script>x</script>", "q": "+cmd\\", "r": "-1\n$x$"})
    x = " + ".join(f"Q({name!r})" for name in [*HOSTILE[1:], "@site"])
    model = attest.att(f"Q({HOSTILE[0]!r}) ~ {x}", f"t ~ {x}", data)
    result = model.fit("aipw")
    return {
        "fit": result.summary(),
        "bootstrap": result.bootstrap(9, seed=0).summary(),
        "comparison": model.compare().summary(),
        "balance": result.balance(f"Q({HOSTILE[0]!r})").summary(),
        "subgroups": model.fit_by("@site", "aipw").summary(),
    }


@pytest.fixture(params=["fit", "bootstrap", "comparison", "balance", "subgroups"])
def summary(request, summaries):
    return summaries[request.param]


def test_text_stays_within_80_columns(summary):
    assert max(map(len, summary.as_text().splitlines())) == 80


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1, 1e4, 1e8, 1e15])
def test_numbers_read_well_at_any_scale(scale):
    model = simple_model(outcome=f"I(y * {scale})")
    result = model.fit()
    row = next(line for line in str(result.summary()).splitlines() if line.startswith("ATT"))
    shown = [float(x) for x in row.split()[1:3]]
    assert shown == pytest.approx([result.params["ATT"], result.bse["ATT"]], rel=5e-3, abs=0)
    for report in (result.summary(), model.compare(["reg_uncalibrated"]).summary()):
        assert max(map(len, str(report).splitlines())) == 80


def test_html_has_no_tags_of_the_users(summary):
    tags, words = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), words.append
    parser.feed(summary._repr_html_())
    assert tags == {"div", "p", "strong", "table", "tr", "th", "td", "ol", "li"}
    assert HOSTILE[0] in "".join(words)


def test_csv_reads_back_and_holds_no_formula(summary):
    table = pd.read_csv(io.StringIO(summary.as_csv()))
    assert (table.dtypes.iloc[1:-1] == "float64").all()
    cells = pd.concat([table["name"], table["text"]]).dropna()
    assert not cells.str.lstrip().str.startswith(("=", "+", "-", "@")).any()
    assert cells.str.contains(HOSTILE[0], regex=False).any()


def test_csv_has_the_numbers_in_full():
    result = simple_model().fit()
    table = pd.read_csv(io.StringIO(result.summary().as_csv()), index_col=0)
    pd.testing.assert_frame_equal(
        table.iloc[:3, :6], result.summary_frame(), check_names=False, rtol=1e-13
    )


def test_latex_is_escaped(summary):
    assert r"\textless{}b\textgreater{}x\_1" in summary.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(summaries, tmp_path):
    body = "\n\\newpage\n".join(summary.as_latex() for summary in summaries.values())
    source = f"\\documentclass{{article}}\n\\begin{{document}}\n{body}\n\\end{{document}}\n"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


def test_results_stand_beside_ols_in_other_packages_tables():
    import maketables

    result = simple_model().fit()
    fits = [sm.formula.ols("y ~ t", simulated()).fit(), result, result.bootstrap(19, seed=0)]
    shown = str(summary_col(fits, float_format="%.3f", info_dict={"N": lambda x: f"{x.nobs:.0f}"}))
    made = maketables.ETable(fits).make(type="tex")
    for table in (shown, made):
        assert table.count(f"{result.params['ATT']:.3f}") == 2 and "EY0" in table
        assert all(f"({fit.bse['ATT']:.3f})" in table for fit in fits[1:])
    assert result.params.index.name is None


def test_a_balance_table_without_covariates():
    summary = attest.att("y ~ 1", "t ~ 1", simulated()).fit().balance().summary()
    for shown in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "effectively" in shown


def test_a_long_panel_is_split_between_printed_pages():
    frame = pd.DataFrame({"x": -1.0}, index=[f"row{j}" for j in range(81)])
    latex = Summary("Title", [], frame, [Panel({"x": ("heading", ".1f")})], []).as_latex()
    assert latex.count(r"\begin{tabular}") == latex.count("heading") == 3
    assert latex.count(r"\ensuremath{-}1.0") == 81


@pytest.mark.parametrize("n_facts", [14, 15])
def test_facts_are_never_split_around_the_numbers(n_facts):
    facts = [("First", "a"), *[("Fact", "b")] * (n_facts - 2), ("Last", "c")]
    frame, panel = pd.DataFrame({"x": [1.0]}, index=["estimate"]), Panel({"x": ("x", ".1f")})
    summary = Summary("Title", facts, frame, [panel], [], [("Found", "d")])
    above = ["First", "Last", "estimate", "Found"]
    for shown in (summary.as_text(), summary.as_markdown(), summary.as_html(), summary.as_latex()):
        places = [shown.index(x) for x in (above if n_facts == 14 else above[2:] + above[:2])]
        assert places == sorted(places)


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("export", ["as_text", "as_html", "as_latex"])
def test_a_new_kind_of_table_needs_no_writer(paper, export):
    headings = [["", "Before", "After"], ["", "treated", "weighted"]]
    grids = [
        Grid(headings, [["age", "25.8 (7.2)", "26.1 (7.0)"]], [["Size", "185", "184"]], "center"),
        Grid([["", "Events"]], [["died", "12 (6.5)"]], [], "right"),
    ]
    shown = getattr(Document("Baseline", grids, ["Mean (SD)."], [], paper), export)()
    cells = [cell for grid in grids for rows in grid.sections for row in rows for cell in row]
    places = [shown.index(x) for x in ["Baseline", *filter(None, cells), "Mean (SD)."]]
    assert places == sorted(places)


@ignore_overlap
def test_the_estimate_is_within_twenty_lines():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.standard_normal((900, 72))).add_prefix("covariate_")
    wide = wide.join(simulated(900)[["y", "t", "w", "g"]])
    wide["y"] = wide["y"].mask(wide.index % 9 == 0)
    learners = {"ps_learner": LogisticRegression(), "outcome_learner": LinearRegression()}
    options = {"survey": attest.Survey("w", psu="g"), "observed": "t", "seed": 1, **learners}
    result = attest.att(("y ~ .", "y ~ . - covariate_0"), "t", wide, **options).fit()
    for summary in (result.summary(), result.bootstrap(3, seed=1).summary()):
        lines = str(summary).splitlines()
        assert any(line.startswith("ATT ") for line in lines[:20])
        assert "+ ... (72 terms)" in text(summary) and "Survey design" in summary.as_latex()
    study = did_model(weights="w", anticipation=1, control="not_yet").fit("lik")
    assert any(line.startswith("2003, 2002") for line in str(study).splitlines()[:20])
