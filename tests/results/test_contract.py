"""What every result with estimates must do, and its bootstrap too. The oracles are identities."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, quietly
from results_of_every_kind import KINDS, WITH_MEANS, data_for

import attest

pytestmark = few_refits
REPS = 12
RESAMPLED = [kind for kind in KINDS if kind != "pooled"]
EVERY = [*KINDS, *(f"{kind} bootstrap" for kind in RESAMPLED)]
every_kind = pytest.mark.parametrize("kind", EVERY)


def bootstrap(result):
    return result.bootstrap(REPS, seed=3, scheme="bayesian")


@functools.cache
def result_of(kind, variant=0):
    if kind.endswith(" bootstrap"):
        return bootstrap(result_of(kind.removesuffix(" bootstrap"), variant))
    return KINDS[kind](data_for(kind, variant))


def assert_same(ours, theirs):
    assert type(ours) is type(theirs) and str(ours) == str(theirs)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-7)
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params(), rtol=1e-7)
    assert str(attest.table([ours])) == str(attest.table([theirs]))


def test_every_exported_result_with_estimates_is_among_the_kinds():
    exported = [getattr(attest, name) for name in attest.__all__]
    classes = {x for x in exported if isinstance(x, type) and hasattr(x, "conf_int")}
    met = {base for kind in EVERY for base in type(result_of(kind)).__mro__}
    assert classes - met == {attest.ATEResults, attest.ATUResults}


@every_kind
def test_its_figures_agree_with_each_other(kind):
    result = result_of(kind)
    frame, each = result.summary_frame(0.1), np.eye(len(result.params))
    np.testing.assert_allclose(frame["std_err"] ** 2, np.diag(result.cov_params()))
    np.testing.assert_allclose(frame[["lower", "upper"]], result.conf_int(0.1))
    np.testing.assert_allclose(result.t_test(each).conf_int(0.1), result.conf_int(0.1))
    np.testing.assert_allclose(result.t_test(each).pvalue, result.pvalues)
    assert result.wald_test(each[:1]).pvalue == pytest.approx(result.pvalues.iloc[0])
    assert result.t_test((each[:1], frame["lower"].iloc[:1])).pvalue == pytest.approx(0.1)
    assert result.nobs == len(data_for(kind.removesuffix(" bootstrap")))
    assert len(result.model.data.param_names) == len(frame)


@every_kind
def test_it_prints_and_goes_into_a_table(kind):
    result = result_of(kind)
    assert max(map(len, str(result).splitlines())) <= 80 and "\n" not in repr(result)
    assert all(note.kind for note in result.summary()._records)
    assert "<table" in result.summary().as_html() and "tabular" in result.summary().as_latex()
    assert repr(float(result.params.iloc[0])) in attest.table([result]).as_csv()


@every_kind
def test_it_is_the_same_when_saved_or_pickled(kind, tmp_path):
    result = result_of(kind)
    result.save(tmp_path / "once.attest")
    attest.load(tmp_path / "once.attest").save(tmp_path / "twice.attest")
    for again in (attest.load(tmp_path / "twice.attest"), pickle.loads(pickle.dumps(result))):
        assert_same(again, result)


@pytest.mark.parametrize("kind", [kind for kind in RESAMPLED if kind != "transform"])
def test_a_saved_result_gives_the_same_bootstrap(kind, tmp_path):
    result_of(kind).save(tmp_path / "fit.attest")
    boot, loaded = result_of(f"{kind} bootstrap"), bootstrap(attest.load(tmp_path / "fit.attest"))
    pd.testing.assert_frame_equal(loaded.draws, boot.draws, rtol=1e-6)
    boot.save(tmp_path / "boot.attest")
    interval = "bca" if kind == "quantiles" else "studentized"  # which needs a derivative
    ours, theirs = (
        x.conf_int(0.3, interval) for x in (attest.load(tmp_path / "boot.attest"), boot)
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize("kind", RESAMPLED)
def test_its_bootstrap_has_its_estimates_and_every_interval(kind):
    result, boot = result_of(kind), result_of(f"{kind} bootstrap")
    assert isinstance(boot, attest.BootstrapResults) and boot.n_failed == 0
    pd.testing.assert_series_equal(boot.params, result.params)
    np.testing.assert_allclose(boot.bse, boot.draws.std())
    np.testing.assert_allclose(boot.conf_int(0.2, "percentile"), boot.draws.quantile([0.1, 0.9]).T)
    for name in ("basic", "normal", "bca"):
        assert (np.diff(boot.conf_int(0.4, name)) > 0).all()
    assert boot.plot().axes


def test_a_pooled_result_says_why_it_has_no_bootstrap():
    pooled = result_of("pooled")
    for result in (pooled, pooled.transform(lambda p: 2 * p.iloc[0])):
        with pytest.raises(attest.DataError, match="imputations would have to be drawn again"):
            result.bootstrap()


@every_kind
def test_a_linear_transform_is_the_t_test(kind):
    result = result_of(kind)
    slopes = np.zeros(len(result.params))
    slopes[[0, -1]] = 3, -2
    ours, test = result.transform(lambda p: slopes @ p.to_numpy() + 5), result.t_test(slopes)
    assert ours.params["value"] == pytest.approx(test.effect.item() + 5)
    np.testing.assert_allclose(ours.conf_int(), test.conf_int() + 5, rtol=1e-7)
    assert ours.bse["value"] ** 2 == pytest.approx(slopes @ result.cov_params() @ slopes)


@pytest.mark.parametrize("kind", RESAMPLED)
def test_transforming_and_bootstrapping_can_come_in_either_order(kind):
    def function(params):
        return np.exp(params.iloc[0]) * params.iloc[-1]

    boot = result_of(f"{kind} bootstrap")
    after = boot.transform(function)
    np.testing.assert_allclose(after.draws["value"], boot.draws.apply(function, axis=1))
    assert_same(bootstrap(result_of(kind).transform(function)), after)


@pytest.mark.parametrize("kind", [*RESAMPLED, "effect bootstrap"])
def test_pooling_follows_rubins_rules(kind):
    fits = [result_of(kind, variant) for variant in range(3)]
    pooled, values = attest.pool(fits), pd.DataFrame([x.params for x in fits])
    # A bootstrap's variance is widened for a small sample, as it is in its own tests.
    within = np.mean([x.t_test(np.eye(len(x.params))).sd ** 2 for x in fits], axis=0)
    np.testing.assert_allclose(pooled.params, values.mean())
    np.testing.assert_allclose(pooled.bse**2, within + 4 / 3 * values.var())


@pytest.mark.parametrize("kind", RESAMPLED)
def test_stacked_with_itself_it_keeps_its_figures_and_is_perfectly_correlated(kind):
    result = result_of(kind)
    both, size = attest.stack({"a": result, "b": result}), len(result.params)
    np.testing.assert_allclose(both.summary_frame(), np.vstack([result.summary_frame()] * 2))
    np.testing.assert_allclose(
        both.cov_params().iloc[:size, size:], result.cov_params(), atol=1e-12
    )
    np.testing.assert_allclose(
        bootstrap(both).draws.iloc[:, size:], result_of(f"{kind} bootstrap").draws
    )


@every_kind
def test_it_has_a_contrast_if_it_has_two_means(kind):
    result = result_of(kind)
    if kind.removesuffix(" bootstrap") not in WITH_MEANS:
        with pytest.raises(attest.DataError, match="needs an EY1 and an EY0"):
            result.contrast()
        return
    ratio, percent = (np.atleast_2d(quietly(result.contrast, x)) for x in ("ratio", "percent"))
    np.testing.assert_allclose(100 * (ratio[:, [0, 2, 3]] - 1), percent[:, [0, 2, 3]])
    assert ((ratio[:, 2] < ratio[:, 0]) & (ratio[:, 0] < ratio[:, 3])).all()
    assert f"{ratio[0, 0]:.2f}"[:3] in str(attest.table([quietly(result.contrast)]))
