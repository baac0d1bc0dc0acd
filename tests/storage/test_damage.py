"""Files that are damaged, files from other versions of pandas, and the file that is replaced."""

import copy
import io
import json
import os
import stat
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import simple_model, simulated

import attest
from attest._storage import archive

OLD = Path(__file__).parents[1] / "compatibility" / "format-1"


def unpack(path):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    return json.loads(members.pop("manifest.json")), members


def pack(path, manifest, members):
    with zipfile.ZipFile(path, "w") as file:
        for name, content in {**members, "manifest.json": json.dumps(manifest)}.items():
            file.writestr(name, content)
    return path


def changed(content, change):
    out = io.BytesIO()
    np.save(out, change(np.load(io.BytesIO(content))))
    return out.getvalue()


@pytest.fixture
def new(tmp_path):
    simple_model(simulated(150), weights="w", groups="g").fit("aipw", "cluster").save(
        tmp_path / "new"
    )
    return tmp_path / "new"


def fields(manifest, name):
    return next(x["fields"] for x in manifest["records"] if x["name"] == name)


@pytest.mark.parametrize(
    ("section", "key", "change"),
    [
        ("design", "n_control", lambda n: n - 1),
        ("design", "n_control", lambda n: n + 1),
        ("design", "n_control", str),
        ("design", "vectors", lambda x: {"groups": x["groups"]}),
        ("design", "notes", lambda _: [1]),
        ("options", "cov_type", lambda _: "HC0"),
        ("options", "groups", lambda _: None),
        ("spec", "ps_link", lambda _: "tobit"),
        ("spec", "names", lambda _: {"center": {"module": "numpy", "function": "pi"}}),
        ("spec", "names", lambda _: {"center": {"module": "pandas", "function": "read_pickle"}}),
    ],
)
def test_format_1_has_no_checksum_but_its_parts_must_agree(section, key, change, tmp_path):
    manifest, members = unpack(OLD / "clusters.attest")
    manifest[section][key] = change(manifest[section][key])
    with pytest.raises(attest.DataError, match="damaged"):
        attest.load(pack(tmp_path / "bad.attest", manifest, members))


def test_any_array_that_is_short(new, tmp_path):
    for manifest, members in map(unpack, (OLD / "clusters.attest", new)):
        for name, content in members.items():
            short = {**members, name: changed(content, lambda x: x[..., :-1])}
            with pytest.raises(attest.DataError, match="damaged"):
                attest.load(pack(tmp_path / "bad.attest", manifest, short))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x["records"][-1].update(name="unheard of"), "'unheard of', from a newer attest"),
        (lambda x: fields(x, "stages").update(starts=1), "damaged.*no key 'starts'"),
    ],
)
def test_only_declared_records_and_keys_are_built(change, words, new):
    manifest, members = unpack(new)
    change(manifest)
    with zipfile.ZipFile(new) as file:
        manifest["checksum"] = archive.checksum(manifest, archive.checksums(file))
    with pytest.raises(attest.DataError, match=words):
        attest.load(pack(new, manifest, members))


def places(part, path=()):
    keys = part if isinstance(part, dict) else range(len(part)) if isinstance(part, list) else ()
    for key in keys:
        yield (*path, key)
        yield from places(part[key], (*path, key))


VALUES = [None, 0, -1, 3, 10**12, 0.5, True, "", "x", "0.npy", "17.npy", [], [[]], {}, {"a": 1}]


def mutated(manifest, rng):
    manifest, paths = copy.deepcopy(manifest), list(places(manifest))
    *path, key = paths[rng.integers(len(paths))]
    holder = manifest
    for step in path:
        holder = holder[step]
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = VALUES[rng.integers(len(VALUES))]
    return manifest


@pytest.mark.parametrize("name", ["format-1/learners", "format-2/did", "format-4/stack"])
def test_any_damage_gives_the_same_result_or_an_error(name, tmp_path):
    source, target = OLD.parent / f"{name}.attest", tmp_path / "bad.attest"
    whole, rng, refused = attest.load(source), np.random.default_rng(0), 0
    manifest, members = unpack(source)
    for trial in range(90):
        if trial % 3 and manifest["version"] > 1:
            pack(target, mutated(manifest, rng), members)
        else:
            content = bytearray(source.read_bytes())
            content[-rng.integers(1, 3000)] = rng.integers(256)  # the manifest and the directory
            target.write_bytes(content)
        try:
            result = attest.load(target)
        except attest.DataError:
            refused += 1
        else:
            assert result.summary_frame().equals(whole.summary_frame())
    assert refused > 45


@pytest.mark.parametrize(
    ("old", "new"),
    [("A-DEC", "Y-DEC"), ("H", "h"), ("15T", "15min"), ("S", "s"), ("A-JUN", "Y-JUN")],
)
def test_periods_open_under_either_name_of_their_frequency(old, new, tmp_path):
    ours = new if tuple(map(int, pd.__version__.split(".")[:2])) >= (2, 2) else old
    data = simulated().assign(when=pd.period_range("1900", periods=300, freq=ours))
    simple_model(data).fit().save(tmp_path / "fit.attest", columns=["when"])
    manifest, members = unpack(tmp_path / "fit.attest")
    for theirs in (old, new):
        column = fields(manifest, "design")["frame"]["frame"]["columns"][-1]
        column["dtype"] = f"period[{theirs}]"
        column["labels"] = [{"period": [x["period"][0], theirs]} for x in column["labels"]]
        loaded = attest.load(pack(tmp_path / "other.attest", manifest, members))
        pd.testing.assert_series_equal(loaded.model._design.frame["when"], data["when"])


@pytest.mark.skipif(os.name == "nt", reason="Windows has no modes, and links need privileges")
def test_saving_keeps_the_mode_and_the_link(tmp_path):
    result, path, link = simple_model().fit(), tmp_path / "fit.attest", tmp_path / "link.attest"
    link.symlink_to(path.name)  # it points at nothing yet
    result.save(link)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        simple_model().fit("or").save(link)
        assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == mode
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"read-only.*fit\.attest"):
        result.save(path)
    assert attest.load(path).method == "or"
    with pytest.raises(IsADirectoryError, match=tmp_path.name):
        result.save(tmp_path)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["fit.attest", "link.attest"]
