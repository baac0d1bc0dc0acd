"""When a summary sets the jackknife's interval beside the sandwich's."""

import numpy as np
import pytest
from cases import ignore_overlap, quietly, simple_model, simulated, text

import attest
from attest._results import advice


def poor(n=500, seed=0, **options):
    data = attest.simulate.qin_zhang(n, 0.5, seed=seed)
    return attest.att("y ~ x1 + x2", "t ~ x1 + x2", data.assign(g=data.index % 2), **options)


@ignore_overlap
@pytest.mark.parametrize("alpha", [0.05, 0.1])
def test_it_is_printed_exactly_when_it_is_a_tenth_longer(alpha):
    shown = []
    for seed in range(8):
        model = poor(seed=seed)
        result, limits = model.fit("aipw"), model.fit("aipw", "jackknife").conf_int(alpha).iloc[0]
        before, summary = result.summary_frame(), text(result.summary(alpha))
        shown.append(np.ptp(limits) > 1.1 * np.ptp(result.conf_int(alpha).iloc[0]))
        assert ("jackknife" in summary) == shown[-1]
        assert (f"{limits[0]:.4f} to {limits[1]:.4f}" in summary) == shown[-1]
        assert result.summary_frame().equals(before) and result.cov_type == "HC0"
    assert any(shown) and not all(shown)


def test_a_fit_does_not_run_it_and_a_summary_runs_it_once(solves):
    result = simple_model().fit()
    assert solves["propensity model"] == 1
    result.summary()
    after_one = solves["propensity model"]
    result.summary(0.1)
    assert solves["propensity model"] == after_one > 30


def test_clusters_are_left_out_whole_and_a_loaded_result_says_the_same(tmp_path):
    result = simple_model(groups=simulated().index % 4).fit()
    assert "when a few clusters carry" in text(result.summary())
    result.save(tmp_path / "fit.attest")
    assert text(attest.load(tmp_path / "fit.attest").summary()) == text(result.summary())


@ignore_overlap
def test_a_large_fit_keeps_a_hint(monkeypatch, solves):
    assert advice.is_cheap(poor(50_000)._design) and not advice.is_cheap(poor(50_001)._design)
    monkeypatch.setattr(advice, "CHEAP_SIZE", 0)
    assert "rows dominate the variance" in text(poor().fit().summary())
    assert "jackknife" not in text(simple_model().fit().summary())
    assert solves["propensity model"] == 2


def test_tables_of_several_estimates_name_the_rows():
    assert "For lik, the jackknife's" in text(quietly(poor().compare, ["raw", "lik"]).summary())
    assert "For 0, 1, the jackknife's" in text(quietly(poor().fit_by, "g").summary())
    assert "Prefer" not in text(quietly(poor().fit_by, "g", cov_type="jackknife").summary())
