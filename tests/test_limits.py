"""What is too big is refused before it is expanded."""

import io
import subprocess
import sys
import textwrap
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cases import answer, few_refits, simple_model

import attest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")

CAPPED = """
import os, resource
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["POLARS_MAX_THREADS"] = "1"
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # its own pool would reserve half the cap
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import numpy as np, pandas as pd, attest

def frame(n, levels=2):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 20))).add_prefix("v")
    return data.assign(y=rng.random(n), t=np.arange(n) % 2, k=rng.integers(levels, size=n))

def fit(x, data, method=None):
    attest.att(f"y ~ {x}", f"t ~ {x}", data).fit(method)

def refused(call, *args):
    try:
        call(*args)
    except attest.DataError as error:
        print(error)
    else:
        print("accepted")
"""


def capped(script):
    """Run under a cap of 2 GB. The time-out only stops a hang: expanding would take minutes."""
    command = [sys.executable, "-c", CAPPED + textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_formulas_with_too_many_terms_or_columns():
    said = capped("""
        v = [f"v{j}" for j in range(20)]
        for x in (" * ".join(v), f"({' + '.join(v)})**9", " + ".join(v * 9000)):
            refused(fit, x, frame(100))
        for x in ("bs(v0, df=20000)", "cr(v0, 9000)", "te(cr(v0, 90), cr(v1, 90))", "C(k):C(-k)"):
            refused(fit, x, frame(2000, 300))
        refused(fit, ":".join(f"I({x} > 0.5)" for x in v), frame(100))
    """)
    assert all("more terms than the limit of 5,000" in line for line in said[:3])
    assert all("The limit is 5,000 columns" in line for line in said[3:]) and len(said) == 8


def test_a_design_that_fits_the_machine_but_not_the_process():
    said = capped("""
        refused(fit, "C(k, Sum)", frame(200_000, 1000))
        refused(fit, "bs(v0, df=1000)", frame(200_000))
        refused(fit, "C(k)", frame(2000, 10))
    """)
    assert all("memory" in line.lower() for line in said[:2]) and said[2] == "accepted"


def test_levels_without_controls_are_found_before_any_algebra():
    said = capped("""
        import attest._solve.basis
        attest._solve.basis.Basis.__init__ = None
        data = frame(5000, 4000)
        refused(fit, "C(k)", data)
        refused(fit, "C(k % 50):C(k // 50 % 40)", data, "or")
        refused(fit, "C(k, Sum)", frame(20000, 9000))
    """)
    assert all(line.startswith("No comparable controls") for line in said) and len(said) == 3
    assert ["The limit" in line for line in said] == [False, False, True]


def refused_unread(path):
    """Return why a file is refused, which must not take a tenth of the bomb's 50 MB."""
    tracemalloc.start()
    try:
        with pytest.raises(attest.DataError) as caught:
            attest.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5 * 10**6
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.mark.parametrize("member", ["manifest.json", "0.npy"])
def test_files_that_unpack_to_too_much(member, tmp_path):
    """Format 1 has no checksum, which would refuse them first."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(
        Path(__file__).parent / "compatibility/format-1/saturated.attest"
    ) as whole:
        for name, chunks in (("bomb", [bytes(10**7)] * 5), ("liar", [header.getvalue()])):
            with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as file:
                for other in set(whole.namelist()) - {member}:
                    file.writestr(other, whole.read(other))
                with file.open(member, "w") as out:
                    out.writelines(chunks)
    bomb, liar = (refused_unread(tmp_path / name) for name in ("bomb", "liar"))
    assert "over the limit of 500 times its size" in bomb and "damaged" in liar
    assert member == "manifest.json" or "another size than its header claims" in liar


@few_refits
@pytest.mark.parametrize("answers", [OSError(), ValueError(), -1, 0])
def test_a_machine_that_does_not_say_its_memory(answers, monkeypatch):
    def sysconf(_):
        if isinstance(answers, Exception):
            raise answers
        return answers

    expected = answer(simple_model().fit())
    monkeypatch.setattr("os.sysconf", sysconf)
    assert answer(simple_model().fit()) == expected


def test_running_out_of_memory_in_a_fit_is_explained(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("attest._solve.stage.Stage.solve", exhausted)
    with pytest.raises(attest.DataError, match="not enough memory"):
        simple_model().fit()
