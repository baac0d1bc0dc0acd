import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import base, few_refits, simple_model, simulated

import attest

pytestmark = few_refits
PLOTS = {
    "balance": lambda model, ax: model.fit().plot_balance(ax),
    "overlap": lambda model, ax: model.fit().plot_overlap(ax),
    "weights": lambda model, ax: model.fit("or").plot_weights(ax),
    "influence": lambda model, ax: model.fit().plot_influence(ax),
    "forest": lambda model, ax: model.compare().plot(ax),
    "bootstrap": lambda model, ax: model.fit().bootstrap(9, 0, "bayesian").plot(ax),
    "boxes": lambda model, ax: model.compare(["or", "hir"]).bootstrap(9, 0, "bayesian").plot(ax),
}


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("terms", ["1", r"Q('$\\bad{$')"])
def test_every_plot_is_labelled_and_leaves_the_style_alone(name, terms):
    data = base().rename(columns={"x": r"$\bad{$"})
    model, style = attest.att(f"y ~ {terms}", f"t ~ {terms}", data), dict(mpl.rcParams)
    figure = PLOTS[name](model, None)
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() and figure.axes[0].get_ylabel()
    own, ax = plt.subplots()
    assert PLOTS[name](model, ax) is own
    assert {**mpl.rcParams, "backend": 0} == {**style, "backend": 0}


def test_the_love_plot_shows_the_balance_table():
    result = simple_model().fit()
    ax = result.plot_balance().axes[0]
    table = result.balance().table.loc[[label.get_text() for label in ax.get_yticklabels()]]
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    np.testing.assert_array_equal(drawn["Before"], table["smd_before"])
    np.testing.assert_array_equal(drawn["After"], table["smd_after"])


def test_the_influence_plot_labels_the_leading_rows():
    result = simple_model(simulated().rename(index="row {}".format)).fit()
    labels = {label.get_text() for label in result.plot_influence().axes[0].texts}
    assert labels == set(result.influence["ATT"].abs().nlargest(5).index)


def test_the_subgroup_plot_shows_each_interval():
    groups = simple_model().fit_by("kind", "aipw")
    segments = groups.plot().axes[0].collections[0].get_segments()
    np.testing.assert_allclose([segment[:, 0] for segment in segments], groups.conf_int())


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        simple_model().fit().plot_overlap()
    monkeypatch.undo()


def test_a_love_plot_of_very_many_levels_shows_the_worst():
    data = simulated(1200).assign(site=np.arange(1200) % 120, t=np.arange(1200) // 120 % 2)
    balance = simple_model(data).fit().balance(extra="C(site)")
    ax = balance.plot().axes[0]
    shown = {label.get_text() for label in ax.get_yticklabels()}
    sizes = balance.table["smd_after"].abs()
    assert len(shown) == 50 and "50 of 123" in ax.get_ylabel()
    assert sizes[list(shown)].min() >= sizes.drop(list(shown)).max()
    plt.close("all")


@pytest.mark.parametrize("method", ["lik", "ipw"])
def test_the_plot_of_positive_weights_starts_at_zero(method):
    ax = simple_model().fit(method).plot_weights().axes[0]
    assert ax.get_xlim()[0] == 0 == pytest.approx(ax.patches[0].get_x(), abs=1e-12)
