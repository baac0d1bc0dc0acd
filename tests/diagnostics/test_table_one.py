"""Table 1. The oracles are pandas and statsmodels' weighted statistics."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import did_model, few_refits, simulated
from results_of_every_kind import KINDS, data_for

import attest

pytestmark = few_refits
DATA = simulated()
WEIGHTS = attest.weigh("t ~ bs(a, df=4) + kind + event + np.exp(b)", DATA)
LABELS = {"a": "Age", "kind": "Kind", "kind[p]": "plain", "treated": "Exposed"}


def figures(balance, **options):
    return pd.read_csv(io.StringIO(attest.table(balance, **options).as_csv()), index_col=[0, 1])


def test_its_figures():
    table, controls = figures(WEIGHTS.balance()), DATA[DATA.t == 0]
    before, after, w = (
        table["Before: Controls"],
        table["After: Controls"],
        WEIGHTS.weights[controls.index],
    )
    assert before["Rows"].item() == len(controls)
    assert before["a"].to_list() == pytest.approx([controls.a.mean(), controls.a.std()])
    q = controls.kind == "q"
    assert before["kind: q"].to_list() == pytest.approx([q.sum(), 100 * q.mean()])
    assert after["kind: q"].to_list() == pytest.approx([w[q].sum(), 100 * w[q].sum() / w.sum()])
    expected = np.average(controls.a, weights=w), np.sqrt(np.cov(controls.a, aweights=w))
    assert after["a"].to_list() == pytest.approx(expected)
    assert table.loc[("b", "mean"), "After: Std diff"] == pytest.approx(
        WEIGHTS.balance().table.loc["b", "smd_after"]
    )


def test_it_shows_variables_under_their_labels_in_every_format():
    table = attest.table(WEIGHTS.balance(), labels=LABELS)
    for shown in (table.as_text(), table.as_html(), table.as_latex(), table.as_csv()):
        assert all(x in shown for x in ("Age", "Kind: plain", "Kind: q", "Exposed"))
        assert "bs(" not in shown
    names = {x.get_text() for x in WEIGHTS.plot_balance(labels=LABELS).axes[0].get_yticklabels()}
    assert names == {"Age", "Kind: plain", "Kind: q", "Kind: r", "event", "b", "np.exp(b)"}


def test_rows_pick_the_variables():
    table = figures(WEIGHTS.balance(extra="c"), rows=["c", "event"])
    assert list(table.index.unique(0))[3:] == ["c", "event"]
    with pytest.raises(attest.DataError, match="no variable 'z'"):
        attest.table(WEIGHTS.balance(), rows=["z"])


def test_a_filled_gap_is_not_counted_as_a_value():
    data = DATA.assign(**{x: DATA[x].mask(DATA.index % 5 == 0) for x in ("a", "event")})
    table = figures(attest.weigh("t ~ a + event", data, missing="indicator").balance())
    events = data.event[data.t == 1]
    expected = [events.sum(), 100 * events.mean()]
    assert table["Before: Treated"]["event"].to_list() == pytest.approx(expected)
    own = data.a[data.t == 1]
    assert table["Before: Treated"]["a"].to_list() == pytest.approx([own.mean(), own.std()])


@pytest.mark.parametrize(
    "kind", ["comparison", "pooled", "instrument", "carried effect", "known means", "two samples"]
)
def test_every_balance_has_one(kind):
    data = data_for(kind)
    table = figures(KINDS[kind](data).balance())
    before = table.filter(regex="^Before: (?!Std)").loc["c", "mean"]
    assert before.between(-0.3, 0.3).all() and len(before) >= 2


def test_a_cell_of_a_study_has_one():
    assert "x" in figures(did_model().fit().balance(2003, 2003)).index
