"""Saving and loading."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import few_refits, simple_model, simulated
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest
from attest._storage import archive

pytestmark = few_refits


def reloaded(result, folder):
    result.save(folder / "fit.attest", columns="all")
    return attest.load(folder / "fit.attest")


def assert_same(loaded, result):
    assert str(loaded.summary()) == str(result.summary())
    for read in (
        lambda x: x.summary_frame(),
        lambda x: x.influence,
        lambda x: x.propensity,
        lambda x: x.balance("I(b**2)").table,
        lambda x: x.bootstrap(4, seed=1).draws,
        lambda x: x.model.compare().table.drop(columns="reason"),
        lambda x: x.efficiency_bounds(),
    ):
        ours, theirs = (pd.DataFrame(read(x)) for x in (loaded, result))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({}, {}),
        ({"weights": "w", "groups": "g", "ps_link": "probit"}, {"cov_type": "jackknife"}),
        ({"outcome": "event", "family": "binomial", "pooled": True}, {"method": "aipw"}),
        ({"outcome": "amount", "family": sm.families.Tweedie(var_power=1.3)}, {}),
        ({"outcome": "amount", "family": sm.families.Poisson(sm.families.links.Sqrt())}, {}),
        ({"calibrate": "b", "treated": 0}, {"method": "lik_cal", "cov_kwds": {"groups": "g"}}),
        ({"propensity": np.full(300, 0.4), "predictions": ("a", "c")}, {}),
        (
            {
                "ps_learner": LogisticRegression(),
                "outcome_learner": LinearRegression(),
                "repeats": 2,
            },
            {},
        ),
    ],
)
def test_a_loaded_result_does_what_the_original_did(options, arguments, tmp_path):
    result = simple_model(**options).fit(**arguments)
    assert_same(reloaded(result, tmp_path), result)
    with zipfile.ZipFile(tmp_path / "fit.attest") as file:
        for name in set(file.namelist()) - {"manifest.json"}:
            assert np.load(file.open(name), allow_pickle=False).dtype != object


INDEXES = [
    pd.Index([f"r{j // 2}" for j in range(300)], name="id"),
    pd.MultiIndex.from_product([["u", "v"], pd.date_range("2020", periods=150)]),
    pd.date_range("2020", periods=300, tz="Europe/Paris"),
    pd.period_range("2000-01", periods=300, freq="M"),
]


@pytest.mark.parametrize("index", INDEXES)
def test_the_frame_comes_back_whole(index, tmp_path):
    data = simulated()
    data = data.assign(
        band=pd.cut(data.b, 2),
        flag=(data.a > 0).convert_dtypes().mask(data.g == 1),
        number=data.g.astype("Int64").mask(data.g == 2),
        words=data.kind.astype("string").mask(data.g == 3),
        mixed=pd.Series([1, "x", 2.5] * 100, dtype=object),
        when=pd.Timestamp("2020-01-01").date(),
    ).set_axis(index)
    cutoff = 0.2  # noqa: F841
    result = attest.att("y ~ np.exp(a) + I(c > cutoff) + kind", "t ~ a + band", data).fit()
    loaded = reloaded(result, tmp_path)
    pd.testing.assert_frame_equal(loaded.model._design.frame, data, check_freq=False)
    pd.testing.assert_frame_equal(
        loaded.model.fit_by("flag").table, result.model.fit_by("flag").table
    )
    assert loaded.ps_results.params.equals(result.ps_results.params)


def test_what_needs_the_users_code_says_so(tmp_path):
    def square(x):
        return x * x

    result = attest.att("y ~ square(a)", "t ~ a", simulated()).fit()
    loaded = reloaded(result, tmp_path)
    assert_same(loaded, result)
    with pytest.raises(attest.DataError, match="your own square"):
        loaded.model.fit_by("kind")
    loaded = reloaded(simple_model(outcome_learner=LinearRegression()).fit("aipw"), tmp_path)
    with pytest.raises(attest.DataError, match="learners, which are not saved"):
        loaded.model.fit("lik2")


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "fit.attest"
    simple_model().fit().save(path)
    content = path.read_bytes()
    with zipfile.ZipFile(path) as file:
        manifest = json.loads(file.read("manifest.json"))
        within_manifest = file.getinfo("manifest.json").header_offset + 100
    flipped = bytearray(content)
    flipped[within_manifest] ^= 0xFF
    for damaged in (b"", b"y,t\n1,0\n", content[:-40], flipped):
        path.write_bytes(damaged)
        with pytest.raises(attest.DataError, match="damaged"):
            attest.load(path)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("manifest.json", json.dumps({**manifest, "version": 99}))
    with pytest.raises(attest.DataError, match="version 99, from a newer attest"):
        attest.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    result = reloaded(simple_model().fit(), tmp_path)

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(archive.Writer, "manifest", full_disk)
    with pytest.raises(OSError, match="No space"):
        simple_model().fit("or").save(tmp_path / "fit.attest")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.attest"]
    assert attest.load(tmp_path / "fit.attest").params.equals(result.params)
