"""The default intervals and tests, with no options: python benchmarks/intervals.py

For each design it prints how often the 95% interval covers, its median width over that of the
shortest fixed interval that covers as often as it should, and its power against a value 2.8
standard deviations away, at which a known standard error would give 80%. Then the size and the
power of the tests. Takes about 80 minutes of CPU time. --cache keeps the finished designs.
"""

from __future__ import annotations

import argparse
import re
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import designs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import attest
from attest.simulate import kang_schafer, qin_zhang

Figures = dict[str, float]
X = "x1 + x2"


class Design(NamedTuple):
    table: str
    name: str
    run: Callable[[np.random.Generator], Figures]
    samples: int = 1000


def interval(row: pd.Series, truth: float, prefix: str = "") -> Figures:
    return {prefix + name: row[name] - truth for name in ("estimate", "lower", "upper")}


def first(result: Any, truth: float, prefix: str = "") -> Figures:
    return interval(result.summary_frame().iloc[0], truth, prefix)


def model(data: pd.DataFrame, x: str = X, build: Any = attest.att, **options: Any) -> Any:
    return build(f"y ~ {x}", "t", data, **options)


def fit(draw: Callable[..., Any], *args: Any, truth: float = 1, **options: Any) -> Any:
    """Return a design that sets the default beside the large-sample formula."""

    def run(rng: np.random.Generator) -> Figures:
        built = model(draw(rng, *args), **options)
        other = "survey" if "survey" in options else "cluster" if "groups" in options else "HC0"
        return first(built.fit(), truth) | first(built.fit(cov_type=other), truth, "other ")

    return run


def resampled(draw: Callable[..., Any], *args: Any, truth: float = 1, **options: Any) -> Any:
    def run(rng: np.random.Generator) -> Figures:
        result = model(draw(rng, *args), **options).fit(cov_kwds={"refits": 1})
        boot = result.bootstrap(99, seed=rng)
        percentile = boot.summary_frame(kind="percentile").iloc[0]
        return first(boot, truth) | interval(percentile, truth, "other ")

    return run


def seeded(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda rng, *args: function(*args, seed=rng)


def replicated(rng: np.random.Generator, kind: str, *args: Any) -> pd.DataFrame:
    return designs.with_replicates(designs.clusters(rng, *args), kind)


def learned(rng: np.random.Generator) -> Figures:
    built = model(designs.rows(rng, 300, -1), ps_learner="auto", outcome_learner="auto", seed=rng)
    return first(built.fit(), 1) | first(built.fit(cov_type="HC0"), 1, "other ")


def risk_ratio(rng: np.random.Generator) -> Figures:
    built, names = model(designs.events(rng, 500, 0.04)), ["estimate", "lower", "upper"]
    logs = [np.log(built.fit(cov_type=x).contrast()[names]) for x in (None, "HC0")]
    return interval(logs[0], 0) | interval(logs[1], 0, "other ")


def rare_in_a_panel(rng: np.random.Generator) -> Figures:
    built = attest.did("y ~ 1", "t", designs.first_events(rng, 50, 500), time="period", unit="unit")
    return first(built.fit(), 0) | first(built.fit(cov_type="HC0"), 0, "other ")


def rare_level(rng: np.random.Generator) -> Figures:
    built = model(designs.levels(rng, 300, 2), f"{X} + rare")
    rows = [built.fit(cov_type=x).effect_model("rare").summary_frame() for x in (None, "HC0")]
    return interval(rows[0].iloc[1], 0) | interval(rows[1].iloc[1], 0, "other ")


def slope(rng: np.random.Generator) -> Figures:
    data = designs.rows(rng, 200)
    built = model(data.assign(y=data["y"] + data["t"] * data["x1"] / 2))
    rows = [built.fit(cov_type=x).effect_model("x1").summary_frame() for x in (None, "HC0")]
    return interval(rows[0].iloc[1], 0.5) | interval(rows[1].iloc[1], 0.5, "other ")


def or_none(figure: Callable[[], Any]) -> float:
    try:
        return float(figure())
    except attest.DataError:
        return np.nan


def band_covers(result: Any, truth: Any) -> bool:
    band = result.conf_int(simultaneous=True)
    return not ((band[0] > truth) | (band[1] < truth)).any()


def study(cohorts: list[int], never: int, x: str = "1", **options: Any) -> Any:
    """Return a design of a difference in differences. Its power is against a steady drift."""

    def fitted(rng: np.random.Generator, drift: float) -> Any:
        draw = designs.cross_sections if "unit" in options else designs.panel
        data = draw(rng, cohorts, never, drift, 0.2 * (x != "1"))
        data = data[~data["lost"]] if "unbalanced" in options else data
        given = {"time": "period", "unit": "unit", **options}
        return attest.did(f"y ~ {x}", "first", data, **given).fit()

    def run(rng: np.random.Generator) -> Figures:
        result = fitted(rng, 0)
        events = result.aggregate("event")
        figures = first(result.aggregate("overall"), 1) | interval(events.overall, 1, "other ")
        figures["band"] = or_none(lambda: band_covers(events, events.params.index >= 0))
        figures["size"] = or_none(lambda: result.test_pretrends().pvalue < 0.05)
        if rng.random() < 0.25:
            figures["power"] = or_none(lambda: fitted(rng, 0.5).test_pretrends().pvalue < 0.05)
        return figures

    return run


def equal(n: int, size: int, x: str = X, **options: Any) -> Any:
    def run(rng: np.random.Generator) -> Figures:
        def fitted(slope: float) -> Any:
            data = designs.levels(rng, n, size, slope).assign(g=np.arange(n) // size % 12)
            if x == "1":  # then nothing may confound
                data["y"] -= (data["x1"] + data["x2"]) / np.sqrt(2)
            return model(data, x, **options).fit_by("level")

        result = fitted(0)
        figures = {"size": result.test_equal().pvalue < 0.05, "band": band_covers(result, 1)}
        if rng.random() < 0.25:
            figures["power"] = fitted(0.6).test_equal().pvalue < 0.05
        return {name: float(value) for name, value in figures.items()}

    return run


def constant(n: int, modifiers: str, **options: Any) -> Any:
    def run(rng: np.random.Generator) -> Figures:
        def rejects(slope: float) -> float:
            data = designs.rows(rng, n).assign(g=np.arange(n) % 12)
            data["y"] += slope * data["t"] * data["x1"]
            result = model(data, **options).fit()
            return float(result.effect_model(modifiers).test_constant().pvalue < 0.05)

        return {"size": rejects(0)} | ({"power": rejects(0.4)} if rng.random() < 0.25 else {})

    return run


QZ, KS = seeded(qin_zhang), seeded(kang_schafer)
WIDE = " + ".join(f"x{j}" for j in range(1, 21))
UNEQUAL = [150, 90, 60, 40, 30, 25, 20, 15, 15, 10, 10, 10, 10, 10, 5]
PSUS, PAIRS = attest.Survey("one", psu="g"), attest.Survey("one", "stratum", "g")
DELETED = attest.Survey("one", replicates="rep*", kind="jackknife")
FAY = attest.Survey("one", replicates="rep*", kind="brr", rho=0.5)
by_cluster = partial(fit, designs.clusters, groups="g")

DESIGNS = [
    Design("fits", "40 rows", fit(designs.rows, 40)),
    Design("fits", "100 rows", fit(designs.rows, 100)),
    Design("fits", "200 rows, 5% treated", fit(designs.rows, 200, -3.1)),
    Design(
        "fits",
        "5 treated, three times as variable as 5 controls",
        fit(designs.experiment, 5, 5, 3, x="1"),
    ),
    Design("fits", "150 rows, a skewed outcome", fit(designs.skewed, 150)),
    Design("fits", "200 rows, uneven weights", fit(designs.rows, 200, weights="w")),
    Design("fits", "400 rows, 20 regressors", fit(designs.rows, 400, 0, 20, x=WIDE), 500),
    Design("fits", "3,000 rows, 20 regressors", fit(designs.rows, 3000, 0, 20, x=WIDE), 200),
    Design("fits", "200 rows, `observed=`", fit(designs.gaps, 200, observed="t + x1"), 500),
    Design("fits", "the ATE, 60 rows", fit(designs.rows, 60, build=attest.ate)),
    Design(
        "fits",
        "the ATE, poor overlap",
        fit(QZ, 1000, 0.5, truth=2, build=attest.ate),
        500,
    ),
    Design("fits", "poor overlap", fit(QZ, 1000, 0.5, truth=2)),
    Design("fits", "the same, 12,000 rows", fit(QZ, 12_000, 0.5, truth=2), 500),
    Design("fits", "Kang and Schafer's design", fit(KS, truth=0, x="z1 + z2 + z3 + z4"), 500),
    Design("fits", '300 rows, `"auto"` as the learners', learned, 200),
    Design("fits", "an effect model's slope, 200 rows", slope, 500),
    Design("fits", "an effect model's level of 12 rows", rare_level, 500),
    Design("fits", "10 clusters", by_cluster([30] * 10)),
    Design("fits", "15 clusters of 5 to 150 rows", by_cluster(UNEQUAL)),
    Design("fits", "3 of 20 clusters treated", by_cluster([20] * 20, 3)),
    Design("fits", "the 5 largest of those 15 treated", by_cluster(UNEQUAL, 5)),
    Design("fits", "3 of 20 PSUs treated", fit(designs.clusters, [20] * 20, 3, survey=PSUS), 500),
    Design("fits", "8 strata of 2 PSUs", fit(designs.clusters, [20] * 16, survey=PAIRS), 500),
    Design(
        "fits",
        "calibrated jackknife replicates, 3 of 20 PSUs treated",
        fit(replicated, "jackknife", [20] * 20, 3, survey=DELETED),
        500,
    ),
    Design(
        "fits",
        "Fay's replicates, 14 PSUs of unequal size",
        fit(replicated, "brr", UNEQUAL[1:], survey=FAY),
        500,
    ),
    Design(
        "fits", "about 2 events among the treated", fit(designs.events, 500, 0.02, truth=0), 500
    ),
    Design(
        "fits",
        "the same, `y ~ 1` and half an event",
        fit(designs.events, 500, 0.005, truth=0, x="1"),
    ),
    Design("fits", "a cost that 6 of 60 treated have", fit(designs.costs, 60, 600, truth=0, x="1")),
    Design("fits", "a panel with 1.5 events among the treated", rare_in_a_panel, 500),
    Design("fits", "the log risk ratio, about 5 events", risk_ratio, 500),
    Design("bootstrap", "10 clusters", resampled(designs.clusters, [30] * 10, groups="g"), 300),
    Design("bootstrap", "5 of 50 rows treated", resampled(designs.experiment, 5, 45, x="1"), 300),
    Design("bootstrap", "2 of 50 rows treated", resampled(designs.experiment, 2, 48, x="1"), 300),
    Design("bootstrap", "poor overlap", resampled(QZ, 1000, 0.5, truth=2), 300),
    Design("panels", "2 of 50 units treated", study([2], 48)),
    Design("panels", "5 of 50", study([5], 45)),
    Design("panels", "cohorts of 1, 2 and 5", study([1, 2, 5], 42)),
    Design("panels", "five cohorts of one", study([1] * 5, 45)),
    Design("panels", "three cohorts of 10", study([10] * 3, 20)),
    Design("panels", "the same, uneven weights", study([10] * 3, 20, weights="w")),
    Design(
        "panels", "the same, `not_yet` and 5 never treated", study([10] * 3, 5, control="not_yet")
    ),
    Design("panels", "the same, a universal base", study([10] * 3, 20, base="universal")),
    Design("panels", "10 of 40, with a regressor", study([10], 30, "x"), 400),
    Design("panels", "10 of 40, unbalanced", study([10], 30, unbalanced="keep"), 400),
    Design("panels", "4 of 12 clusters", study([20], 40, groups="state"), 400),
    Design("panels", "cross-sections, 6 treated rows a period", study([6, 6], 30, unit=None), 400),
    Design("tests", "`test_equal`, 4 subgroups of 100", equal(400, 4), 300),
    Design("tests", "the same, sharing 12 clusters", equal(400, 4, groups="g"), 300),
    Design("tests", "`test_equal`, 20 subgroups of 100", equal(2000, 20), 100),
    Design("tests", "`test_equal`, 50 subgroups of 40, `y ~ 1`", equal(2000, 50, "1"), 300),
    Design("tests", "`test_constant`, 200 rows, 2 modifiers", constant(200, X), 500),
    Design("tests", "the same, 12 clusters", constant(200, X, groups="g"), 500),
    Design("tests", "`test_constant`, 2,000 rows", constant(2000, X), 500),
    Design("tests", "the same, a spline of 5 columns", constant(2000, "bs(x1, df=5)"), 300),
]


def one_sample(design: Design, number: int) -> Figures:
    warnings.simplefilter("ignore", attest.AttestWarning)
    rng = np.random.default_rng([zlib.crc32(f"{design.table} {design.name}".encode()), number])
    try:
        return design.run(rng)
    except attest.AttestError:
        return {"refused": 1.0}


def simulate(design: Design, args: argparse.Namespace) -> pd.DataFrame:
    samples = round(design.samples * args.scale)
    name = re.sub(r"\W+", "-", f"{design.table} {design.name} {samples}")
    path = args.cache and args.cache / f"{name}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    tasks = (delayed(one_sample)(design, number) for number in range(samples))
    records = pd.DataFrame(Parallel(args.n_jobs)(tasks))
    if path:
        records.to_csv(path, index=False)
    return records


def percent(values: pd.Series | None) -> str:
    return "" if values is None or not values.count() else f"{100 * values.mean():.1f}"


def covers(records: pd.DataFrame, prefix: str = "") -> str:
    limits = records[[prefix + "lower", prefix + "upper"]].dropna()
    return percent((limits.iloc[:, 0] <= 0) & (limits.iloc[:, 1] >= 0))


def width_and_power(records: pd.DataFrame) -> list[str]:
    fitted = records.dropna(subset="lower")
    errors, held = np.sort(fitted["estimate"]), int(np.ceil(0.95 * len(fitted)))
    shortest = np.min(errors[held - 1 :] - errors[: len(errors) - held + 1])
    away = 2.8 * errors.std()
    power = (1.0 * (fitted["lower"] > -away) + 1.0 * (fitted["upper"] < away)) / 2
    return [f"{(fitted['upper'] - fitted['lower']).median() / shortest:.2f}", percent(power)]


def cells(table: str, records: pd.DataFrame) -> list[str]:
    tests = [percent(records.get(name)) for name in ("band", "size", "power")]
    if table == "tests":
        return [f"{records['size'].count():,}", *tests]
    figures = [f"{records['lower'].count():,}", covers(records), *width_and_power(records)]
    return [*figures, covers(records, "other "), *tests * (table == "panels")]


INTERVAL, TEST = ["Covers", "Width", "Power"], ["Band covers", "Test rejects", "Its power"]
HEADINGS = {
    "fits": [*INTERVAL, "Large-sample formula covers"],
    "bootstrap": [*INTERVAL, "Percentile covers"],
    "panels": [*INTERVAL, "Event study's overall covers", *TEST],
    "tests": TEST,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the designs' tables and names")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the samples")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--cache", type=Path)
    args = parser.parse_args()
    for table, headings in HEADINGS.items():
        print(f"\n| Design | Samples | {' | '.join(headings)} |")
        print("|---|" + "--:|" * (1 + len(headings)))
        for design in DESIGNS:
            if design.table == table and re.search(args.only, f"{table} {design.name}"):
                figures = cells(table, simulate(design, args))
                print(f"| {design.name} | {' | '.join(figures)} |", flush=True)
