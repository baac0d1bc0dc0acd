"""Speed and memory, as ratios measured in one run: python benchmarks/speed.py

Each contestant runs in a process of its own, on one thread, and reports its best CPU time.
The peers are installed into .venv-peers, unless --peers names a Python that has them.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import venv
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

PEERS = ["statspai==1.40.2", "drdid==1.1.7"]
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def synthetic(n: int, width: int, levels: int = 0) -> pd.DataFrame:
    """Draw a sample with two fifths treated, and an outcome that is not quite linear."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((width, n))
    index = x.sum(axis=0) / np.sqrt(width)
    t = (rng.random(n) < 1 / (1 + np.exp(0.5 - 0.8 * index))).astype(int)
    y = t + index + 0.3 * x[0] ** 2 + rng.standard_normal(n)
    frame = pd.DataFrame({"y": y, "t": t, **{f"x{j}": x[j] for j in range(width)}})
    return frame.assign(site=pd.Categorical(rng.integers(levels, size=n))) if levels else frame


def contestant(name: str, data: pd.DataFrame) -> tuple[Callable[[], Any], int]:
    """Return the work to time, and how many fits it makes."""
    x = [column for column in data if column not in ("y", "t")]
    outcome, treatment = (f"{left} ~ {' + '.join(x)}" for left in "yt")
    if name == "statspai":
        import statspai

        options = {"estimand": "ATT", "cross_fit": False}
        return lambda: statspai.aipw(data, "y", "t", x, **options).se, 1
    if name == "drdid":
        from drdid.drdid import drdid_panel

        def drdid() -> Any:
            covariates = np.column_stack([np.ones(len(data)), data[x]])
            y, t = data["y"].to_numpy(), data["t"].to_numpy()
            return np.std(drdid_panel(y, np.zeros(len(y)), t, covariates)[1])

        return drdid, 1

    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    import attest

    warnings.simplefilter("ignore", attest.OverlapWarning)
    if name == "ate":
        return lambda: attest.ate(outcome, treatment, data).fit("aipw").bse, 1
    if name == "logit":
        return lambda: smf.logit(treatment, data).fit(disp=0), 1
    if name == "logit replicate":
        exog, t = sm.add_constant(data[x].to_numpy(float)), data["t"].to_numpy()
        draws = np.random.default_rng(0).integers(len(t), size=(200, len(t)))
        resamples = [(t[rows], exog[rows]) for rows in draws]
        return lambda: [sm.Logit(*pair).fit(disp=0) for pair in resamples], 200
    if name.endswith("replicate"):
        result = attest.att(outcome, treatment, data).fit(name.split()[0])
        return lambda: result.bootstrap(200, seed=0), 200
    return lambda: attest.att(outcome, treatment, data).fit(name).bse, 1


def measure(name: str, source: str, what: str) -> float:
    """Measure one contestant, in this process."""
    data = pd.read_csv(source) if source.endswith(".csv") else synthetic(*json.loads(source))
    work, n_fits = contestant(name, data)
    if what == "memory":
        tracemalloc.start()
        work()
        return tracemalloc.get_traced_memory()[1]
    times: list[float] = []
    while len(times) < 3 or sum(times[1:]) < 3:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times) / n_fits


def two_workers() -> float:
    """Return how many times faster two workers finish a long bootstrap, by the clock."""
    from joblib.externals.loky import get_reusable_executor

    import attest

    data = attest.datasets.load_lalonde()
    x = " + ".join(data.columns.drop(["treat", "re78"]))
    result = attest.att(f"re78 ~ {x}", f"treat ~ {x}", data).fit()
    times: dict[int, list[float]] = {1: [], 2: []}
    for n_jobs in (1, 2) * 3:
        get_reusable_executor().shutdown()  # the time to start the workers counts
        start = time.perf_counter()
        result.bootstrap(2999, seed=0, n_jobs=n_jobs)
        times[n_jobs].append(time.perf_counter() - start)
    return min(times[1]) / min(times[2])


def output(python: str, *arguments: str) -> float:
    command = [python, "-W", "ignore", *arguments]
    done = subprocess.run(command, env=os.environ | ONE_THREAD, check=True, stdout=subprocess.PIPE)
    return float(done.stdout.split()[-1])


def peer_python() -> str:
    folder = Path(__file__).parents[1] / ".venv-peers"
    python = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    if not folder.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
    return python


def report(peers: str, folder: Path) -> None:
    import attest

    def get(name: str, source: Any, what: str = "time") -> float:
        python = peers if name in ("statspai", "drdid") else sys.executable
        return output(python, __file__, "--measure", name, str(source), what)

    def row(work: str, against: str, figures: list[float], targets: str) -> None:
        cells = " | ".join(f"{x:.2f}" if np.isfinite(x) else "" for x in figures)
        print(f"| {work} | {against} | {cells} | {targets} |", flush=True)

    def both(source: Any, what: str = "time", suffix: str = "") -> np.ndarray:
        return np.array([get(name + suffix, source, what) for name in ("aipw", "lik")])

    def best_peer(source: Any) -> tuple[str, float]:
        time, name = min((get(name, source), name) for name in ("statspai", "drdid"))
        return f"{name}, the faster peer ({time:.3f} s)", time

    lalonde = {}
    for name in ("cps", "psid"):
        lalonde[name] = folder / f"{name}.csv"
        data = attest.datasets.load_lalonde(name).rename(columns={"re78": "y", "treat": "t"})
        data.to_csv(lalonde[name], index=False)

    print(f"Python {platform.python_version()}, numpy {np.__version__}, pandas {pd.__version__}\n")
    print("| Work | Against | `aipw` | `lik` | Targets |\n|---|---|--:|--:|---|")
    million = [10**6, 10]
    times, logit, (peer, peer_time) = both(million), get("logit", million), best_peer(million)
    row("Frame to result, 1e6 x 10", f"`smf.logit` ({logit:.2f} s)", [*times / logit], "1.0, 2.0")
    row("The same", peer, [*times / peer_time], "0.4, 0.8")
    row("The ATE, 1e6 x 10", "the ATT", [get("ate", million) / times[0], np.nan], "1.3")
    peer, peer_time = best_peer(lalonde["cps"])
    row("Frame to result, LaLonde CPS", peer, [*both(lalonde["cps"]) / peer_time], "1.0, 1.5")
    logit = get("logit replicate", lalonde["psid"])
    ratios = both(lalonde["psid"], suffix=" replicate") / logit
    against = f"`sm.Logit` ({1000 * logit:.1f} ms)"
    row("One replicate, LaLonde PSID", against, [*ratios], "0.25, 0.75")
    memory = both(million, "memory")
    row("Peak memory, 1e6 x 10", "one design matrix (88 MB)", [*memory / 88e6], "none, 6")
    row("Time, 1e7 x 10", "1e6 x 10", [*both([10**7, 10]) / times], "12, 12")
    row("Peak memory, 1e7 x 10", "1e6 x 10", [*both([10**7, 10], "memory") / memory], "12, 12")
    for work, source, columns in (
        ("1e5 x 200", [10**5, 200], 201),
        ("1e5 x 10 and 500 levels", [10**5, 10, 500], 510),
    ):
        logit, size = get("logit", source), 8 * source[0] * columns
        row(f"Time, {work}", f"`smf.logit` ({logit:.1f} s)", [*both(source) / logit], "none")
        against = f"one design matrix ({size / 1e6:.0f} MB)"
        row(f"Peak memory, {work}", against, [*both(source, "memory") / size], "none")
    row("Speed of two workers, LaLonde CPS", "one worker", [np.nan, two_workers()], "at least 1.6")
    print("\n`import attest` adds to numpy, pandas, scipy.linalg and patsy:")
    # statsmodels 0.15 imports polars if it is installed.
    for label, hide in (("as installed", ""), ("without polars", "sys.modules['polars'] = None; ")):
        script = (
            f"import sys, time, numpy, pandas, scipy.linalg, patsy; {hide}"
            "start = time.perf_counter(); import attest; print(time.perf_counter() - start)"
        )
        print(f"{min(output(sys.executable, '-c', script) for _ in range(5)):.2f} s {label}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", help="a Python that has statspai and drdid")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(measure(*arguments.measure))
    else:
        with tempfile.TemporaryDirectory() as folder:
            report(arguments.peers or peer_python(), Path(folder))
