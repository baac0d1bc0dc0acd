"""Ratios of subgroups, comparisons and pooled fits; and a pooled effect's diagnostics."""

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, quietly, simple_model, simulated
from results_of_every_kind import imputed
from scipy import stats

import attest

pytestmark = few_refits
DATA = simulated().assign(rare=lambda x: 1 * (x.groupby(["kind", "t"]).cumcount() < 3))


def fits(outcome="event", method="aipw"):
    return [simple_model(x, outcome).fit(method) for x in imputed(DATA)]


@pytest.mark.parametrize("outcome", ["event", "rare"])
def test_each_row_has_the_contrast_of_its_own_fit(outcome):
    model = simple_model(DATA, outcome)
    comparison = model.compare(["hir", "lik2"])
    for several in (comparison, model.fit_by("kind", "hir")):
        expected = pd.DataFrame({key: x.contrast() for key, x in several.results.items()}).T
        np.testing.assert_allclose(several.contrast(), expected)
        assert several.contrast().index.equals(several.params.index)
    ours, theirs = (x.bootstrap(9, 1, "bayesian") for x in (comparison, comparison.results["hir"]))
    np.testing.assert_allclose(ours.contrast().loc["hir"], theirs.contrast(), rtol=1e-6)


def test_a_subgroup_without_a_ratio_says_why():
    data = DATA.assign(event=DATA.event.mask((DATA.kind == "p") & (DATA.t == 0), 0))
    with pytest.warns(attest.AttestWarning, match="p has no ratio. The ratio needs EY1 and EY0"):
        table = simple_model(data, "event").fit_by("kind", "ipw_ratio").contrast()
    assert table["estimate"].isna().tolist() == [True, False, False]
    assert "p has no ratio" in repr(table) and type(table[1:]) is pd.DataFrame


@pytest.mark.parametrize("name", ["ratio", "odds_ratio"])
def test_a_ratio_is_pooled_on_the_log_scale(name):
    """The oracle is Rubin's rules, with Barnard and Rubin's degrees of freedom, by hand."""
    own = [simple_model(x, "event").fit("aipw", "HC0") for x in imputed(DATA)]
    each = pd.DataFrame([x.contrast(name) for x in own])
    logs, complete = np.log(each["estimate"]), len(DATA) - 1
    between = 4 / 3 * logs.var()
    total = (each["log_std_err"] ** 2).mean() + between
    observed = (1 - between / total) * complete * (complete + 1) / (complete + 3)
    law = stats.t(1 / (1 / observed + (between / total) ** 2 / 2), logs.mean(), np.sqrt(total))
    expected = [np.exp(logs.mean()), np.sqrt(total), *np.exp(law.interval(0.95))]
    np.testing.assert_allclose(attest.pool(own).contrast(name)[:4], expected)


def test_pooling_copies_of_a_fit_with_rare_events_keeps_its_limits():
    result = simple_model(DATA[:200], "rare").fit("ipw_ratio")
    pooled = quietly(attest.pool, [result] * 3).contrast()
    np.testing.assert_allclose(pooled, result.contrast())
    assert pooled["upper"] / pooled["estimate"] != pytest.approx(
        pooled["estimate"] / pooled["lower"]
    )


def test_pooled_subgroups_have_a_row_each():
    groups = [simple_model(x, "event").fit_by("kind", "aipw") for x in imputed(DATA)]
    alone = attest.pool(x.results["q"] for x in groups)
    np.testing.assert_allclose(attest.pool(groups).contrast().loc["q"], alone.contrast())
    with pytest.raises(attest.DataError, match="these are SubgroupResults"):
        attest.pool(groups).balance()


def test_contrasts_are_not_pooled_themselves():
    with pytest.raises(attest.DataError, match=r"pool\(fits\).contrast"):
        attest.pool(x.contrast() for x in fits())


def test_the_evalue_is_vanderweele_and_dings_of_the_pooled_ratio():
    pooled = attest.pool(fits("amount", "lik2"))
    with pytest.raises(attest.DataError, match="needs a binary outcome"):
        pooled.sensitivity().evalue()
    pooled = attest.pool(fits("I(y > 3.4)"))
    ratios = pooled.contrast(alpha=0.2)[["estimate", "lower"]].to_numpy()
    assert ratios.min() > 1
    found = pooled.sensitivity(alpha=0.2)
    np.testing.assert_allclose(found.evalue(), ratios + np.sqrt(ratios * (ratios - 1)))
    assert f"{found.evalue()['estimate']:.2f}" in str(found)


def test_balance_is_the_mean_over_the_imputations():
    own = fits()
    tables = [x.balance("I(c**2)").table for x in own]
    balance = attest.pool(own).balance("I(c**2)")
    pd.testing.assert_frame_equal(balance.table, sum(tables) / 3)
    assert f"{max(x['smd_after'].abs().max() for x in tables):.3f}" in str(balance)
    assert balance.plot().axes
