"""The bootstrap."""

import io
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from cases import (
    METHODS,
    few_refits,
    ignore_overlap,
    quietly,
    says,
    simple_model,
    simulated,
    text,
)
from scipy import stats

import attest
from attest._inference import workers


def multipliers(boot, replicate):
    """How often each row of the frame counts in a replicate."""
    return boot.model._design.in_frame_order(boot._replicates.scheme.draw(replicate))


@ignore_overlap
@pytest.mark.parametrize("scheme", ["pairs", "stratified", "bayesian"])
@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_a_replicate_is_a_fresh_fit(scheme, outcome, family):
    data = simulated()
    boot = simple_model(data, outcome, family=family, weights="w").compare(METHODS, "HC0")
    boot = boot.bootstrap(3, seed=5, scheme=scheme)
    for replicate, draws in boot.draws.iterrows():
        times = multipliers(boot, replicate)
        if scheme == "bayesian":
            resampled = data.assign(w=data.w * times)
        else:
            resampled = data.loc[data.index.repeat(times)]
            assert len(resampled) == len(data)
            assert scheme == "pairs" or resampled.t.sum() == data.t.sum()
        fresh = simple_model(resampled, outcome, family=family, weights="w")
        fresh = fresh.compare(METHODS, "HC0")
        np.testing.assert_allclose(draws, fresh.params, rtol=1e-7)


@few_refits
def test_clusters_are_resampled_whole():
    data = simulated()
    for boot in (
        simple_model(groups="g").fit().bootstrap(2, seed=0),
        simple_model().fit(cov_kwds={"groups": "g"}).bootstrap(2, seed=0, scheme="bayesian"),
        simple_model().fit().bootstrap(2, seed=0, groups=data.g),
    ):
        times = pd.Series(multipliers(boot, 0)).groupby(data.g)
        assert (times.nunique() == 1).all() and times.first().nunique() > 1
        assert "25 clusters" in text(boot.summary())
    with pytest.raises(attest.DataError, match="span the arms"):
        simple_model(groups="g").fit().bootstrap(scheme="stratified")
    nested = simple_model(groups=data.g + 100 * data.t).fit().bootstrap(2, 0, "stratified")
    drawn = pd.Series(multipliers(nested, 0))[data.t == 1].groupby(data.g).first()
    assert drawn.sum() == len(drawn)


@few_refits
def test_a_seed_fixes_the_draws_for_any_workers():
    result, state = simple_model().fit(), np.random.get_state()[1].copy()  # noqa: NPY002
    one = result.bootstrap(40, seed=3)
    assert one.draws.equals(result.bootstrap(40, seed=3, n_jobs=2).draws)
    assert not one.draws.equals(result.bootstrap(40, seed=4).draws)
    unseeded = result.bootstrap(5)
    assert unseeded.draws.equals(result.bootstrap(5, seed=unseeded.seed).draws)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_workers_have_one_blas_thread():
    def threads(_):
        from threadpoolctl import threadpool_info

        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with joblib.parallel_config("loky", inner_max_num_threads=2):
        assert workers.run(threads, 4, 2, "") == [1] * 4


@few_refits
def test_a_dask_cluster_does_the_work():
    """These workers are threads. The manual's example, which is also run, starts processes."""
    from distributed import Client, LocalCluster, get_task_stream

    result = simple_model().fit()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": False,
        "dashboard_address": None,
    }
    with (
        LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster,
        Client(cluster),
        get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        spread = result.bootstrap(60, seed=3, n_jobs=-1)
    assert stream.data
    assert spread.draws.equals(result.bootstrap(60, seed=3).draws)


@few_refits
def test_failures_are_counted_and_left_out():
    data = simulated()
    data["rare"] = data.index.isin([*data.index[data.t == 0][:1], *data.index[data.t == 1][:4]])
    result = attest.att("y ~ a", "t ~ a + rare", data).fit("ipw_ratio")
    with pytest.warns(attest.AttestWarning, match="replicates .* failed"):
        boot = result.bootstrap(60, seed=0)
    drawn = [multipliers(boot, j) * data.rare for j in range(60)]
    lost = [j for j, x in enumerate(drawn) if x @ data.t > 0 and x @ (1 - data.t) == 0]
    assert sorted(set(range(60)) - set(boot.draws.index)) == lost
    assert boot.failures.to_dict() == {"no overlap": len(lost)} and boot.n_failed == len(lost) > 0
    assert says(boot, "failed_replicates", f"no overlap ({len(lost)})")
    assert result.bootstrap(60, seed=0, scheme="bayesian").n_failed == 0
    both = quietly(result.model.compare(["or", "ipw_ratio"]).bootstrap, 60, seed=0)
    assert both.draws.isna().sum().to_dict() == {"or": 0, "ipw_ratio": len(lost)}


def test_intervals_match_scipy_on_a_difference_in_means():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.lognormal(size=160), "t": np.arange(160) < 40})
    arms = data.y[data.t], data.y[~data.t]
    boot = attest.att("y ~ 1", "t ~ 1", data).fit("ipw").bootstrap(999, 1, "stratified")

    def difference(a, b, axis):
        return a.mean(axis) - b.mean(axis)

    # scipy is handed our draws, so that only the formulas are compared.
    drawn = stats.bootstrap(arms, difference, n_resamples=2, method="basic")
    drawn.bootstrap_distribution = boot.draws["ATT"].to_numpy()
    for kind in ("percentile", "basic", "bca"):
        theirs = stats.bootstrap(
            arms, difference, n_resamples=0, method=kind, bootstrap_result=drawn
        )
        ours = boot.conf_int(kind=kind).loc["ATT"]
        assert ours.tolist() == pytest.approx(theirs.confidence_interval, abs=1e-3)
    assert boot.bse["ATT"] == pytest.approx(theirs.standard_error)
    assert (boot.conf_int(kind="bca") - boot.conf_int(kind="percentile")).loc["ATT", 1] > 0.01
    normal = stats.norm(boot.params["ATT"], boot.bse["ATT"]).interval(0.9)
    assert boot.conf_int(0.1, "normal").loc["ATT"].tolist() == pytest.approx(normal)


def test_studentized_intervals_and_contrasts_by_hand():
    data = simulated()
    result = simple_model(data).fit("aipw", "HC0")
    boot = result.bootstrap(30, seed=2)
    fits = [
        simple_model(data.loc[data.index.repeat(multipliers(boot, j))]).fit("aipw", "HC0")
        for j in range(30)
    ]

    def by_hand(figures):
        (estimate, error), draws = figures(result), np.array([figures(fit) for fit in fits])
        return estimate - error * np.quantile(
            (draws[:, 0] - estimate) / draws[:, 1], [0.975, 0.025]
        )

    def log_ratio(fit):
        return np.log(fit.contrast()["estimate"]), fit.contrast()["log_std_err"]

    expected = by_hand(lambda fit: (fit.params["ATT"], fit.bse["ATT"]))
    np.testing.assert_allclose(boot.conf_int(kind="studentized").loc["ATT"], expected)
    limits = boot.contrast("ratio", kind="studentized")[["lower", "upper"]]
    np.testing.assert_allclose(limits, np.exp(by_hand(log_ratio)))
    logs = np.log(boot.draws["EY1"] / boot.draws["EY0"])
    percent = boot.contrast("percent", kind="percentile")
    assert percent["upper"] == pytest.approx(100 * np.expm1(logs.quantile(0.975)))
    assert (percent["log_std_err"], percent["pvalue"]) == pytest.approx((logs.std(), 2 / 31))


def test_the_default_interval_by_hand():
    """Five treated rows and 45 controls: q = (1/5, 1/45), so the arms allow 4.933 degrees."""
    data = pd.DataFrame({"y": 5 + np.sin(np.arange(50)), "t": np.arange(50) < 5})
    boot = attest.att("y ~ 1", "t", data).fit().bootstrap(40, seed=0, scheme="stratified")
    t = stats.t((1 / 5 + 1 / 45) ** 2 / (1 / 100 + 1 / (45**2 * 44)))
    error, row = boot.draws["ATT"].std() / np.sqrt(1 - 1 / 5), boot.summary_frame().loc["ATT"]
    assert row["upper"] - row["estimate"] == pytest.approx(t.isf(0.025) * error)
    assert row["pvalue"] == pytest.approx(2 * t.sf(abs(row["estimate"]) / error))
    ratio, logs = boot.contrast(), np.log(boot.draws["EY1"] / boot.draws["EY0"])
    half = t.isf(0.025) * logs.std() / np.sqrt(1 - 1 / 5)
    assert np.log(ratio["upper"] / ratio["estimate"]) == pytest.approx(half)


@few_refits
@pytest.mark.parametrize("where", ["terminal", "notebook", "file"])
def test_the_progress_bar(monkeypatch, where):
    stream = io.StringIO()
    stream.isatty = lambda: where == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if where == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 1e6)
    simple_model().fit().bootstrap(3, seed=0)
    assert not stream.getvalue()
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    simple_model().fit().bootstrap(3, seed=0)
    assert ("bootstrap" in stream.getvalue()) == (where != "file")


@few_refits
@pytest.mark.parametrize(
    "bad", [{"reps": 1}, {"reps": 9.5}, {"seed": -1}, {"scheme": "wild"}, {"n_jobs": 0}]
)
def test_bad_arguments(bad):
    with pytest.raises(attest.DataError, match=next(iter(bad))):
        simple_model().fit().bootstrap(**bad)


@few_refits
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("closed", [False, True])
def test_a_long_run_without_a_console(monkeypatch, closed, n_jobs):
    expected, stream = simple_model().fit().bootstrap(3, seed=0).draws, io.StringIO()
    stream.close()
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream if closed else None)
    assert simple_model().fit().bootstrap(3, seed=0, n_jobs=n_jobs).draws.equals(expected)
