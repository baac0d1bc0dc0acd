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
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

PEERS = {"statspai": "1.40.2", "drdid": "1.1.7", "diff-diff": "3.13.0", "pyfixest": "0.60.0"}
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


def long_data(n: int) -> pd.DataFrame:
    """Draw n units over 10 periods, in four cohorts and the never treated."""
    rng = np.random.default_rng(0)
    x, pull = rng.standard_normal((3, n)), np.array([0, 0.3, 0.2, 0.1, -0.1])
    first = np.array([0, 3, 5, 7, 9])[
        (rng.gumbel(size=(n, 5)) + np.outer(x.sum(0), pull)).argmax(1)
    ]
    units = pd.DataFrame({"unit": np.arange(n), "first": first, "a": x[0], "b": x[1], "c": x[2]})
    data = units.merge(pd.DataFrame({"period": np.arange(1, 11)}), how="cross")
    effect = (data["first"] > 0) * np.maximum(data["period"] - data["first"] + 1, 0)
    return data.assign(y=0.1 * data["a"] * data["period"] + effect + rng.standard_normal(len(data)))


def event_study(name: str, data: pd.DataFrame) -> tuple[Callable[[], Any], int]:
    if name == "diff-diff":
        from diff_diff import CallawaySantAnna

        columns = "y", "unit", "period", "first", ["a", "b", "c"]
        return lambda: CallawaySantAnna().fit(data, *columns, aggregate="event_study"), 1
    import attest

    def work() -> Any:
        model = attest.did("y ~ a + b + c", "first", data, time="period", unit="unit")
        return model.fit().aggregate("event").bse

    return work, 1


def under_design(name: str, data: pd.DataFrame) -> tuple[Callable[[], Any], int]:
    """The name is a method, and then weights, strata, rows, replicates or bootstrap."""
    import attest

    (method, kind), rng, row = name.split(" under "), np.random.default_rng(0), np.arange(len(data))
    outcome = f"y ~ {' + '.join(data.columns.drop(['y', 't']))}"
    data = data.assign(w=rng.uniform(1, 3, len(data)), stratum=row % 100, psu=row // 100 % 20)
    survey = {
        "strata": attest.Survey("w", "stratum", "psu"),
        "rows": attest.Survey("w", "stratum"),
    }.get(kind)
    if kind == "replicates":  # as in the ACS, a weight is multiplied by 0.3, 1 or 1.7
        factors = rng.choice([0.3, 1, 1, 1.7], (80, len(data)))
        data = data.join(pd.DataFrame(factors.T * data[["w"]].to_numpy()).add_prefix("rep"))
        survey = attest.Survey("w", replicates="rep*", kind="sdr")
    options = {"survey": survey} if survey else {"weights": "w"}

    def work() -> Any:
        result = attest.att(outcome, "t", data, **options).fit(method)
        return result.bootstrap(80, seed=0) if kind == "bootstrap" else result.conf_int()

    return work, 1


def contestant(name: str, data: pd.DataFrame) -> tuple[Callable[[], Any], int]:
    """Return the work to time, and how many fits it makes."""
    x = [column for column in data if column not in ("y", "t")]
    outcome, treatment = (f"{left} ~ {' + '.join(x)}" for left in "yt")
    if name == "statspai":
        import statspai

        options = {"estimand": "ATT", "cross_fit": False}
        return lambda: statspai.aipw(data, "y", "t", x, **options).se, 1
    if name == "pyfixest":
        import pyfixest

        formula = treatment.replace(" + site", " | site")
        return lambda: pyfixest.feglm(formula, data, family="logit").se(), 1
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
    if name == "subgroups":
        model = attest.att(outcome.replace(" + site", ""), "t", data)
        return lambda: model.fit_by("site", "aipw").bse, 1
    if name == "ate":
        return lambda: attest.ate(outcome, treatment, data).fit("aipw").bse, 1
    if name.startswith("cov_type"):
        model = attest.att(outcome, treatment, data)
        return lambda: model.fit(cov_type={"cov_type=HC0": "HC0"}.get(name)).bse, 1
    if name == "formula":  # a new text each time, since parsed formulas are kept
        texts = (outcome + " " * n + " + x0" for n in count())
        return lambda: attest.att(next(texts), "t", data), 1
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
    if name in ("did", "diff-diff"):
        work, n_fits = event_study(name, long_data(*json.loads(source)))
    else:
        data = pd.read_csv(source) if source.endswith(".csv") else synthetic(*json.loads(source))
        work, n_fits = (under_design if " under " in name else contestant)(name, data)
    if what == "memory":
        tracemalloc.start()
        work()
        return tracemalloc.get_traced_memory()[1]
    times: list[float] = []
    while sum(times) < 20 and (len(times) < 3 or sum(times[1:]) < 3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times) / n_fits


def two_workers() -> float:
    """Return how many times faster two workers finish 30 seconds of bootstrap, by the clock."""
    from joblib.externals.loky import get_reusable_executor

    import attest

    data = attest.datasets.load_lalonde()
    x = " + ".join(data.columns.drop(["treat", "re78"]))
    result = attest.att(f"re78 ~ {x}", f"treat ~ {x}", data).fit()
    times: dict[int, list[float]] = {1: [], 2: []}
    start = time.perf_counter()
    result.bootstrap(500, seed=0)
    reps = int(500 * 30 / (time.perf_counter() - start))
    for n_jobs in (1, 2) * 2:
        get_reusable_executor().shutdown()  # the time to start the workers counts
        start = time.perf_counter()
        result.bootstrap(reps, seed=0, n_jobs=n_jobs)
        times[n_jobs].append(time.perf_counter() - start)
    return min(times[1]) / min(times[2])


@contextmanager
def lalonde(controls: str) -> Iterator[Path]:
    """Give a temporary file of LaLonde's data."""
    import attest

    with tempfile.TemporaryDirectory() as folder:
        path, data = Path(folder) / "lalonde.csv", attest.datasets.load_lalonde(controls)
        data.rename(columns={"re78": "y", "treat": "t"}).to_csv(path, index=False)
        yield path


def output(python: str, *arguments: str) -> float:
    command = [python, "-W", "ignore", *arguments]
    done = subprocess.run(command, env=os.environ | ONE_THREAD, check=True, stdout=subprocess.PIPE)
    return float(done.stdout.split()[-1])


def peer_python() -> str:
    folder = Path(__file__).parents[1] / ".venv-peers"
    python = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    if not folder.exists():
        venv.create(folder, with_pip=True)
    pinned = [f"{name}=={version}" for name, version in PEERS.items()]
    subprocess.run([python, "-m", "pip", "install", "-q", *pinned], check=True)
    return python


class Report:
    """Measures each contestant in a process of its own, and prints the tables."""

    def __init__(self, peers: str) -> None:
        self._peers = peers

    def get(self, name: str, source: Any, what: str = "time") -> float:
        python = self._peers if name in PEERS else sys.executable
        return output(python, __file__, "--measure", name, str(source), what)

    def both(self, source: Any, what: str = "time", suffix: str = "") -> np.ndarray:
        return np.array([self.get(name + suffix, source, what) for name in ("aipw", "lik")])

    def best_peer(self, source: Any) -> tuple[str, float]:
        time, name = min((self.get(name, source), name) for name in ("statspai", "drdid"))
        return f"{name}, the faster peer ({time:.3f} s)", time

    def fits(self) -> None:
        heading("`aipw`", "`lik`")
        million = [10**6, 10]
        times, logit = self.both(million), self.get("logit", million)
        row("Frame to result, 1e6 x 10", f"`smf.logit` ({logit:.2f} s)", times / logit)
        peer, peer_time = self.best_peer(million)
        row("The same", peer, times / peer_time)
        row("The ATE, 1e6 x 10", "the ATT", [self.get("ate", million) / times[0], np.nan])
        memory = self.both(million, "memory")
        row("Peak memory, 1e6 x 10", "one design matrix (88 MB)", memory / 88e6)
        row("Time, 1e7 x 10", "1e6 x 10", self.both([10**7, 10]) / times)
        row("Peak memory, 1e7 x 10", "1e6 x 10", self.both([10**7, 10], "memory") / memory)
        wide = [10**5, 200]
        logit, memory = self.get("logit", wide), self.both(wide, "memory")
        row("Time, 1e5 x 200", f"`smf.logit` ({logit:.1f} s)", self.both(wide) / logit)
        row("Peak memory, 1e5 x 200", "one design matrix (161 MB)", memory / 160.8e6)

    def small(self) -> None:
        heading("`aipw`", "`lik`")
        with lalonde("cps") as cps:
            peer, peer_time = self.best_peer(cps)
            row("Frame to result, LaLonde CPS", peer, self.both(cps) / peer_time)
        heading("attest")
        longer = self.get("formula", [300, 2000]) / self.get("formula", [300, 200])
        row("Building a formula of 2,000 terms", "one of 200", [longer])

    def refits(self) -> None:
        heading("`aipw`", "`lik`")
        with lalonde("cps") as cps:
            for work, source in (
                ("1,000 x 5", [1000, 5]),
                ("5,000 x 70", [5000, 70]),
                ("LaLonde CPS", cps),
            ):
                plain, default = (self.get(f"cov_type={x}", source) for x in ("HC0", None))
                row(f"The default fit, {work}", f"`HC0` ({plain:.3f} s)", [np.nan, default / plain])
        with lalonde("psid") as psid:
            logit, ours = self.get("logit replicate", psid), self.both(psid, suffix=" replicate")
            row("One replicate, LaLonde PSID", f"`sm.Logit` ({1000 * logit:.1f} ms)", ours / logit)
        row("Speed of two workers, LaLonde CPS", "one worker", [np.nan, two_workers()])

    def did(self) -> None:
        heading("attest")
        work, peer = "Event study, 1e5 units x 10 periods", self.get("diff-diff", "[100000]")
        time, memory = (self.get("did", "[100000]", what) for what in ("time", "memory"))
        row(work, f"diff-diff ({peer:.2f} s)", [time / peer])
        row("Time, 1e6 units", "1e5 units", [self.get("did", "[1000000]") / time])
        larger = self.get("did", "[1000000]", "memory")
        row("Peak memory, 1e6 units", f"1e5 units ({memory / 1e6:.0f} MB)", [larger / memory])

    def levels(self) -> None:
        heading("`aipw`", "`lik`")
        source, work = [10**5, 10, 500], "1e5 x 10 and 500 levels"
        times, memory = self.both(source), self.both(source, "memory")
        logit, peer = self.get("logit", source), self.get("pyfixest", source)
        row(f"Time, {work}", f"`smf.logit` ({logit:.1f} s)", times / logit)
        row("The same", f"pyfixest's logit alone ({peer:.2f} s)", times / peer)
        row("The same", "the fit without the category", times / self.both(source[:2]))
        row(f"Peak memory, {work}", "one dense design (408 MB)", memory / 408e6)
        larger, name = [10**6, 10, 5000], "1e6 x 10 and 5,000 levels"
        row(f"Time, {name}", work, self.both(larger) / times)
        row(f"Peak memory, {name}", work, self.both(larger, "memory") / memory)
        subgroups = self.get("subgroups", source, "memory") / 8.8e6
        against = "one design matrix (8.8 MB)"
        row("Peak memory, 500 subgroups of 1e5 rows", against, [subgroups, np.nan])

    def surveys(self) -> None:
        heading("`aipw`", "`lik`")
        million, smaller = [10**6, 10], [10**5, 10]
        weighted = self.both(million, suffix=" under weights")
        for kind, work in (("strata", "2,000 PSUs"), ("rows", "each row a PSU")):
            ratios = self.both(million, suffix=f" under {kind}") / weighted
            row(f"100 strata and {work}, 1e6 x 10", "weights alone", ratios)
        replicates, boot = (
            self.both(smaller, suffix=f" under {x}") for x in ("replicates", "bootstrap")
        )
        row("80 replicate weights, 1e5 x 10", "80 bootstrap replicates", replicates / boot)

    def imports(self) -> None:
        print("\n`import attest` adds to numpy, pandas, scipy.linalg and patsy:")
        # statsmodels 0.15 imports polars if it is installed.
        hidden = "sys.modules['polars'] = None; "
        for label, hide in (("as installed", ""), ("without polars", hidden)):
            script = (
                f"import sys, time, numpy, pandas, scipy.linalg, patsy; {hide}"
                "start = time.perf_counter(); import attest; print(time.perf_counter() - start)"
            )
            print(f"{min(output(sys.executable, '-c', script) for _ in range(5)):.2f} s {label}")


def heading(*columns: str) -> None:
    print(f"\n| Work | Against | {' | '.join(columns)} |\n|---|---|{'--:|' * len(columns)}")


def row(work: str, against: str, figures: Any) -> None:
    cells = " | ".join(f"{x:.2f}" if np.isfinite(x) else "" for x in figures)
    print(f"| {work} | {against} | {cells} |", flush=True)


PARTS = ["fits", "small", "refits", "levels", "did", "surveys", "imports"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", help="a Python that has the peers")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(measure(*arguments.measure))
    else:
        print(
            f"Python {platform.python_version()}, numpy {np.__version__}, pandas {pd.__version__}"
        )
        report = Report(arguments.peers or peer_python())
        for part in arguments.only:
            getattr(report, part)()
