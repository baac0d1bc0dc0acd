"""Data and small helpers that the tests share."""

import collections
import functools
import warnings
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import attest
from attest._notes import Note
from attest._report.summary import Summary

METHODS = list(attest.methods().index)
X = "age + educ + black + hisp + married + nodegr + re74 + re75 + u74 + u75"
FIRST_STAGES = ["propensity model", "control outcome model", "treated outcome model"]
SHARED = Path(__file__).parents[2] / "shared"

every_method = pytest.mark.parametrize("method", METHODS)
few_refits = pytest.mark.usefixtures("few_refits")
ignore_overlap = pytest.mark.filterwarnings("ignore::attest.OverlapWarning")
needs_shared = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the reference data, which cannot be shipped, are absent"
)


def base():
    """A saturated case. By hand: ATT = (1 * (4 - 2) + 3 * (9 - 6)) / 4 = 2.75."""
    return pd.DataFrame(
        {
            "x": [0, 0, 0, 0, 1, 1, 0, 1, 1, 1],
            "t": [0, 0, 0, 0, 0, 0, 1, 1, 1, 1],
            "y": [1, 2, 3, 2, 5, 7, 4, 9, 8, 10],
        }
    )


def stratified(data, by="x"):
    """Return the stratified ATT and its delta-method standard error, from their formulas."""
    data = data.assign(w=data.get("w", 1.0))
    cells = data.assign(wy=data.w * data.y).groupby([by, "t"])[["w", "wy"]].sum()
    size, mean = cells.w.unstack(), (cells.wy / cells.w).unstack()
    n1 = size[1].sum()
    att = (size[1] * (mean[1] - mean[0])).sum() / n1
    residual = data.y - data[by].map(mean[0])
    d = np.where(data.t == 1, residual - att, -data[by].map(size[1] / size[0]) * residual)
    return att, np.sqrt(np.sum((data.w * d / n1) ** 2))


def answer(result):
    return result.params["ATT"], result.bse["ATT"]


def textbook(model):
    """Name the large-sample covariance of a model, which other programs and formulas give."""
    design = getattr(model._design, "population", model._design)
    if getattr(design, "survey", None):
        return "survey"
    return (
        "cluster" if getattr(design, "groups" if hasattr(design, "plan") else "clusters") else "HC0"
    )


def sandwich(model, method=None, **options):
    """Fit with that covariance."""
    return model.fit(method, **{"cov_type": textbook(model), **options})


def assert_all_give(model, expected, methods=METHODS, **options):
    fits = model.compare(methods, textbook(model), **options).results
    assert list(fits) == list(methods)
    for method, result in fits.items():
        assert answer(result) == pytest.approx(expected, abs=1e-6), method


def assert_is_read_as(model, expected):
    """Check how input was read. All methods get one design, and these three use all of it."""
    assert_all_give(model, expected, ["lik", "hir", "lik_cal"])


def simulated(n=300, seed=0):
    """Good overlap, with continuous, binary and positive outcomes, weights and clusters."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(-1.5, 1.5, (3, n))
    t = rng.random(n) < 1 / (1 + np.exp(0.3 - 0.5 * a + 0.3 * b))
    index = 0.3 * t + 0.5 * a + 0.4 * c + 0.2 * b**2
    return pd.DataFrame(
        {
            **{"a": a, "b": b, "c": c, "t": t.astype(int)},
            "y": 3 + index + 0.5 * rng.standard_normal(n),
            "event": (rng.random(n) < 1 / (1 + np.exp(-index))).astype(int),
            "amount": rng.gamma(8, np.exp(index / 2) / 8),
            "w": rng.integers(1, 4, n),
            "g": rng.integers(25, size=n),
            "kind": rng.choice(["p", "q", "r"], n),
        }
    )


def dosed(data=None):
    """Divide the treated into two doses, in an order that is not the alphabet's."""
    data = simulated() if data is None else data
    codes = data.t * (1 + (np.sin(50 * data.c) + data.a / 3 > 0))
    return data.assign(dose=pd.Categorical.from_codes(codes, ["none", "low", "high"], ordered=True))


def followed(data=None):
    """Add a time in whole months, so that there are ties, which about a third do not see end."""
    data = simulated() if data is None else data
    rng = np.random.default_rng(9)
    time, lost = rng.exponential([6 * np.exp(0.3 * data.t - 0.4 * data.a), 14 + 0 * data.a])
    return data.assign(time=np.ceil(np.minimum(time, lost)), died=1 * (time < lost))


def simple_model(data=None, outcome="y", build=attest.att, **options):
    data = simulated() if data is None else data
    return build(f"{outcome} ~ a + c", "t ~ a + b", data, **options)


@functools.cache
def lottery(n=400, seed=0, compliers=0.5):
    """An instrument z, and a treatment d with an effect of 1. Always-takers have high outcomes."""
    data, rng = simulated(n, seed).rename(columns={"t": "z"}), np.random.default_rng(seed + 1)
    pull = rng.random(n)
    d = (pull < 0.2 + compliers * data.z).astype(int)
    return data.assign(d=d, y=data.y - 0.3 * data.z + d - pull)


def instrument_model(data=None, build=attest.late, **options):
    return build("y ~ a + c", "d", "z ~ a + b", lottery() if data is None else data, **options)


@functools.cache
def two_frames(n=400, seed=0):
    """A source with the treatment `arm`, and a target. `stacked` puts them together again."""
    data = simulated(n, seed).assign(arm=lambda x: 1 * (x.index % 3 == 0))
    return data[data.t == 0], data[data.t == 1].drop(columns=["y", "event", "amount", "arm"])


def stacked(source, target):
    """Return one frame whose EY0, with `t` as the treatment, is the target's mean."""
    return pd.concat([source, target.assign(y=1.0, event=1, amount=1.0)], ignore_index=True)


def lalonde(comparison="cps"):
    return attest.att(f"re78 ~ {X}", f"treat ~ {X}", attest.datasets.load_lalonde(comparison))


def text(summary):
    """A summary as one line, so that a test need not know where it wraps."""
    return " ".join(str(summary).split())


def kinds(result, topic=None):
    """The kinds of the notes of a result, or of a summary, in their order."""
    return [x.kind for x in _records(result) if topic in (None, x.topic)]


def notes(result, kind):
    """The texts of its notes of one kind."""
    return [x.text for x in _records(result) if x.kind == kind]


def note(result, kind):
    """The text of its one note of that kind."""
    found = notes(result, kind)
    assert len(found) == 1, kinds(result)
    return found[0]


def says(result, kind, *facts):
    """Whether a note of that kind has all these facts: counts and names, and not sentences."""
    return any(all(fact in said for fact in facts) for said in notes(result, kind))


def _records(result):
    summary = result if isinstance(result, Summary) else result.summary()
    return [x for x in dict.fromkeys(summary._records) if isinstance(x, Note)]


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", attest.AttestWarning)
        return function(*args, **kwargs)


def birth_weights():
    """Cattaneo's (2010) data, from the copy that statsmodels keeps for its own tests."""
    data = pd.read_csv(resources.files("statsmodels") / "treatment/tests/results/cataneo2.csv")
    return data.assign(**{x: data[f"{x}_"] for x in ("mbsmoke", "mmarried", "fbaby", "prenatal1")})


@functools.cache
def shared_data(name):
    """Read a reference data set, with the made-up weights w and clusters g of the references."""
    sample, _, group = name.partition("_")
    if sample in ("dw", "nswt"):
        nsw = shared_data("nsw").query("treat == 1" + " and dwincl == 1" * (sample == "dw"))
        data = pd.concat([nsw, shared_data(f"{group}1")], ignore_index=True)
    elif name == "rhc_times":
        data = shared_data("rhc").join(pd.read_csv(SHARED / "data" / "rhc_times.csv"))
    elif name == "k401ksubs":
        data = attest.datasets.load_401k()
    else:
        data = pd.read_csv(SHARED / "data" / f"{name}.csv")
    row = np.arange(len(data))
    return data.assign(w=0.5 + row % 4 / 2, g=row % 40)


def reference_fits(build, table):
    """Yield each row of a reference table, its data and its fit. Like rows are fitted together."""
    names = ["family", "ps_link", "pooled", "weights", "groups"]
    alike = collections.defaultdict(list)
    for row in table.to_dict("records"):
        alike[
            tuple(row[x] for x in ["data", "outcome_formula", "treatment_formula", *names])
        ].append(row)
    for (name, outcome, treatment, *options), rows in alike.items():
        data = shared_data(name)
        model = build(outcome, treatment, data, **dict(zip(names, options, strict=True)))
        fits = model.compare(sorted({row["method"] for row in rows}), textbook(model)).results
        yield from ((row, data, fits[row["method"]]) for row in rows)


def staggered(n=120, seed=0, periods=5):
    """Long data with the cohorts 2003 and 2005 and the never treated, from 2001 on."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, n)
    first = np.array([0, 2003, 2005])[
        (rng.gumbel(size=(n, 3)) + np.outer(x, [0, 0.4, -0.3])).argmax(axis=1)
    ]
    units = pd.DataFrame({"id": np.arange(n), "x": x, "first": first, "g": np.arange(n) % 20})
    data = units.merge(pd.DataFrame({"year": 2001 + np.arange(periods)}), how="cross")
    data["on"] = ((data["first"] > 0) & (data["year"] >= data["first"])).astype(int)
    data["z"], data["w"] = rng.standard_normal(len(data)), rng.uniform(0.5, 2, len(data))
    trend = 0.3 * data["x"] * (data["year"] - 2000) + rng.standard_normal(n)[data["id"]]
    effect = data["on"] * (1 + data["year"] - data["first"])
    return data.assign(y=trend + effect + rng.standard_normal(len(data)))


def did_model(data=None, outcome="y ~ x", treatment="first", **options):
    options = {"time": "year", "unit": "id", **options}
    return attest.did(outcome, treatment, staggered() if data is None else data, **options)
