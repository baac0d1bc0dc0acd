"""Programs and files from attest 0.1.0 still work. The records come from that release."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
from cases import did_model, ignore_overlap, quietly, sandwich, simulated, staggered

import attest
from attest._storage.codec import DECLARED

HERE = Path(__file__).parent


#: Defaults that the changelog changes, with their upgrade steps.
CHANGED = {"kind=percentile": "kind=t"}


def record(name):
    return json.loads((HERE / f"{name}.json").read_text())


def assert_as_recorded(ours, theirs):
    for key, values in theirs.items():
        np.testing.assert_allclose(ours[key], values, rtol=1e-6, atol=1e-9, err_msg=key)


def test_every_name_remains_and_new_arguments_follow_the_old():
    now = quietly(released.interface)
    for name, old in record("interface").items():
        assert name in now
        if old is None:
            continue
        old = [f"{kind} {CHANGED.get(x, x)}" for kind, x in (x.split(" ", 1) for x in old)]
        by_position = [x for x in old if x.startswith("POSITIONAL")]
        for before, after in zip(by_position, now[name], strict=False):  # it may gain a default
            assert after == before or (before.endswith("=") and after.startswith(before)), name
        assert len(now[name]) >= len(by_position), name
        assert set(old) - set(by_position) <= set(now[name]), name
        assert not any(x.endswith("=") for x in set(now[name]) - set(old)), name


@pytest.mark.parametrize("name", released.MODELS)
def test_the_numbers_are_those_of_the_release(name):
    ours = quietly(lambda: released.of_model(released.MODELS[name]()))
    expected = record("models")[name]
    del expected["jackknife"]  # it is now corrected
    assert_as_recorded(ours, expected)


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("format-*/*")), ids=lambda x: x.parent.name + x.stem
)
def test_a_file_keeps_the_numbers_that_it_was_saved_with(path, tmp_path):
    expected = record("files")[f"{path.parent.name}/{path.stem}"]
    assert_as_recorded(released.of_file(path), expected)
    attest.load(path).save(tmp_path / "again.attest")
    assert_as_recorded(released.of_file(tmp_path / "again.attest"), expected)
    assert {"weights": "effective", "curves": "events"}.get(path.stem, "std err") in str(
        attest.load(path)
    )


@ignore_overlap
@pytest.mark.parametrize("name", released.SAVED)
def test_a_file_of_format_1_opens_whole_and_refits(name, tmp_path):
    result = attest.load(HERE / "format-1" / f"{name}.attest")
    expected, fresh = record("saved")[name], released.SAVED[name](simulated(150))
    if name == "jackknife":  # it was uncorrected, and once had more degrees of freedom than units
        del expected["table"]
    else:
        assert str(result.summary()) == str(fresh.summary())
    assert_as_recorded(released.of_result(result), expected)
    np.testing.assert_allclose(result.model.fit(result.method).params, result.params, rtol=1e-7)
    for refit in (lambda x: x.compare(), lambda x: x.trim(0.55).fit("aipw")):
        np.testing.assert_allclose(refit(result.model).bse, refit(fresh.model).bse, rtol=1e-6)
    result.save(tmp_path / "again.attest")
    assert str(attest.load(tmp_path / "again.attest").summary()) == str(result.summary())


#: The models of some files in format-2, from `simulated(150)`.
FORMAT_2 = {
    "ate": lambda x: attest.ate("y ~ a + c", "t ~ a + b", x, weights="w", groups="g"),
    "atu": lambda x: attest.atu("y ~ a + c", "t ~ a + b", x, overlap="drop"),
    "survey": lambda x: attest.att(
        "y ~ I(a**2) + c",
        "t",
        x.assign(y=x.y.mask(x.index % 7 == 0), c=x.c.mask(x.index % 9 == 0)),
        survey=attest.Survey("w", strata="kind", psu="g"),
        observed="t + a",
        missing="indicator",
    ),
    "replicates": lambda x: attest.att(
        "y ~ a + C(pair)",
        "t ~ a",
        x.assign(pair=x.groupby("t").cumcount() % 41).join(
            pd.DataFrame({f"r{j}": x.w * (1 + (x.index % 5 == j)) for j in range(5)})
        ),
        survey=attest.Survey("w", replicates="r*", kind="sdr"),
    ),
}


@ignore_overlap
@pytest.mark.parametrize("name", FORMAT_2)
def test_a_file_of_format_2_opens_whole_and_refits(name):
    result = attest.load(HERE / "format-2" / f"{name}.attest")
    fresh = sandwich(FORMAT_2[name](simulated(150)), "lik" if name == "ate" else "aipw")
    assert type(result) is type(fresh)
    assert str(result.summary()) == str(fresh.summary())
    assert_as_recorded(result.summary_frame(), fresh.summary_frame())
    np.testing.assert_allclose(result.influence, fresh.influence, atol=1e-8)
    filled = ["c"] * (name == "survey")  # its gaps had the unweighted mean
    assert_as_recorded(
        *(x.balance().table.drop(filled).select_dtypes(float) for x in (result, fresh))
    )
    if result.cov_type != "survey":
        assert_as_recorded(released.of_result(result), released.of_result(fresh))
    assert result.sensitivity("a").rv_alpha == pytest.approx(fresh.sensitivity("a").rv_alpha)


def test_a_saved_difference_in_differences_opens_whole_and_refits():
    result = attest.load(HERE / "format-2" / "did.attest")
    fresh = did_model(staggered(60), base="universal", weights="w", groups="g").fit(
        "lik2", "cluster"
    )
    for report in (
        lambda x: x,
        lambda x: x.aggregate("event"),
        lambda x: x.balance(2003, 2004),
        lambda x: x.aggregate("overall").bootstrap(9, seed=1, scheme="bayesian"),
        lambda x: x.model.fit("or", "jackknife"),
    ):
        assert str(quietly(report, result).summary()) == str(quietly(report, fresh).summary())


def test_records_keep_their_names_and_keys():
    """A new record, or a new key with a default, is added to records.json. None may leave it."""
    ours = {x.name: x.keys for cls, x in DECLARED.items() if cls.__module__.startswith("attest.")}
    assert ours == record("records")


def test_the_kept_files_have_every_record():
    names = set()
    for path in HERE.glob("format-4/*"):
        with zipfile.ZipFile(path) as file:
            names |= {x["name"] for x in json.loads(file.read("manifest.json"))["records"]}
    assert names == set(record("records"))


def test_the_saturated_file_with_text_labels_and_a_gap():
    result = attest.load(HERE / "format-1" / "saturated.attest")
    assert (result.params["ATT"], result.bse["ATT"]) == pytest.approx((2.75, 0.678924), abs=1e-6)
    assert (result.n_dropped, list(result.weights.index)) == (1, list("abcdefghij"))
    assert result.model.trim(0.9).fit("aipw").params["ATT"] == pytest.approx(2.75)
    assert result.bootstrap(5, seed=0, scheme="bayesian").n_failed == 0
    assert "x[low]" in str(result.balance().summary())
