"""Calls whose results a release promises, and the interface that it offers.

tests/compatibility holds what attest 0.1.0 gave for them. To record a new release, add its
cases here and run this file with that release installed, giving it a new folder to write to.
files.json has `of_file` of each saved file, by the last release that wrote its format.
Never write an existing record anew.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
from cases import (
    METHODS,
    did_model,
    followed,
    lottery,
    sandwich,
    simple_model,
    simulated,
    staggered,
    textbook,
)
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest


def learners():
    logit = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    return {"ps_learner": logit, "outcome_learner": LinearRegression(), "seed": 1}


def supplied(data):
    score = 1 / (1 + np.exp(0.3 - 0.5 * data.a))
    return {"propensity": score.mask(data.index < 3, 0), "predictions": (3 + data.a, 3 + data.c)}


def awkward():
    """Gaps, text, a redundant column, a weight of 0 and a level with only controls."""
    data = simulated(400).assign(twice=lambda x: 2 * x.a, t=lambda x: np.where(x.t, "Yes", "no"))
    data.loc[:4, "c"], data.loc[7, "w"] = np.nan, 0
    data.loc[(data.t == "no") & (data.g == 3), "kind"] = "s"
    return attest.att("y ~ a + c + twice", "t ~ a + b + kind", data, weights="w")


MODELS = {
    "plain": simple_model,
    "weights and clusters": lambda: simple_model(weights="w", groups="g", ps_link="probit"),
    "binary": lambda: simple_model(outcome="event", family="binomial"),
    "pooled counts": lambda: simple_model(outcome="amount", family="poisson", pooled=True),
    "supplied": lambda: simple_model(**supplied(simulated())),
    "learners": lambda: simple_model(repeats=4, **learners()),
    "awkward": awkward,
}

#: Results that are kept as files of format 1.
SAVED = {
    "clusters": lambda x: simple_model(x, weights="w", groups="g").fit(
        "lik", "cluster", use_t=True
    ),
    "jackknife": lambda x: simple_model(x).fit("aipw", "jackknife", {"groups": "g", "refits": 5}),
    "trimmed": lambda x: sandwich(simple_model(x, "event", family="binomial").trim(0.6), "ipwra"),
    "supplied": lambda x: sandwich(simple_model(x, **supplied(x))),
    "learners": lambda x: sandwich(simple_model(x, repeats=2, **learners())),
}


def of_format_4():
    """Return the results that are kept as files of format 4. Together they have every record."""
    data, long = simulated(60), staggered(30, periods=4)
    gaps = data.assign(y=data.y.mask(data.index % 7 == 0))
    survey = {"survey": attest.Survey("w", strata="event", psu="g"), "observed": "t"}
    replicates = data.assign(**{f"r{j}": data.w * (1 + (data.index % 4 == j)) for j in range(4)})
    fit, model = simple_model(data).fit("aipw"), simple_model(data, repeats=2, **learners())
    both = attest.stack({"kinds": fit.model.fit_by("event", "or"), "slope": fit.effect_model("a")})
    lone = long.assign(first=2003 * (long["id"] == 0))
    late = attest.late("y ~ a", "d", "z", lottery(80))
    curves = attest.weigh("t ~ a", followed(data)).survival("time", "died")
    many = simulated(250).assign(pair=lambda x: x.groupby("t").cumcount() % 41)
    return {
        "stack": both,
        "transform": both.transform(lambda p: p.iloc[0] / p.iloc[1]).bootstrap(5, 1, "bayesian"),
        "comparison": model.compare(["aipw", "lik2", "lik"], "HC0"),
        "survey": simple_model(gaps, **survey).fit("ipw").bootstrap(5, seed=1),
        "replicates": simple_model(
            replicates, survey=attest.Survey("w", replicates="r*", kind="sdr")
        ).fit("ipw"),
        "pool": attest.pool(
            attest.att("y ~ C(pair)", "t ~ 1", x).fit("or") for x in (many, many[1:])
        ),
        "instrument": attest.stack(
            {"one": late.fit("or"), "two": late.compare(["or"]), "by": late.fit_by("event", "or")}
        ),
        "transport": attest.transport(
            "y ~ a",
            data,
            replicates,
            treatment="t",
            survey=attest.Survey("w", replicates="r*", kind="sdr"),
        )
        .fit("or")
        .effect_model("1"),
        "matching": fit.model.compare(
            ["psmatch", attest.Matching("mahalanobis", 2, exact="event")]
        ),
        "levels": attest.ate("y ~ a", "kind", data, control="p").fit("aipw"),
        "quantiles": simple_model(data).fit("hir").quantiles(0.5),
        "risk": curves.risk(3),
        "curves": curves,
        "overall effects": did_model(long).compare(["or", "twfe"]),
        "placebo": did_model(lone, "y ~ 1").fit(cov_type="placebo"),
        "weights": attest.weigh("t ~ a", data),
        "known means": attest.transport("y ~ a", data, {"a": 0.1}).fit(),
        "two samples": attest.two_sample_iv(
            "y ~ x", "x ~ z0", *attest.simulate.two_samples(50, 90, seed=1)
        ).fit("aipw"),
        "events": did_model(long, "y ~ 1").fit().aggregate().bootstrap(5, 1, "bayesian"),
    }


def numbers(values):
    return np.asarray(values, dtype=float).ravel().tolist()


def of_result(result):
    return {
        "table": numbers(result.summary_frame()),
        "covariance": numbers(result.cov_params()),
        "influence": numbers(result.influence[:4]),
        "scores": numbers(result.propensity[:4]),
        "balance": numbers(result.balance().table["smd_after"]),
        "bounds": numbers(result.efficiency_bounds()),
        "draws": numbers(result.bootstrap(3, seed=1).draws),
    }


def of_model(model):
    comparison, result = model.compare(METHODS, textbook(model)), sandwich(model)
    boot = model.fit("aipw").bootstrap(19, seed=2, scheme="bayesian")
    halves = model.fit_by(np.arange(result.nobs) % 2, "aipw", textbook(model))
    return {
        **of_result(result),
        "methods": numbers(comparison.table[["estimate", "std_err", "ess_control"]]),
        "weights": numbers(result.weights[:4]),
        "intervals": numbers([boot.conf_int(0.2, kind) for kind in ("bca", "studentized")]),
        "ratio": numbers(result.contrast()),
        "subgroups": numbers(halves.cov_params()),
        "trimmed": numbers(model.trim(0.6).fit("aipw").params),
    }


def of_file(path):
    """What a saved result shows when it is opened."""
    result = attest.load(path)
    if isinstance(result, getattr(attest, "Weights", ())):
        return {"weights": numbers(result.weights)}
    if isinstance(result, getattr(attest, "Survival", ())):
        return {"risk": numbers(result.risk(3).summary_frame())}
    if not isinstance(result, attest.DiDResults):
        return {
            "table": numbers(result.summary_frame()),
            "covariance": numbers(result.cov_params()),
        }
    events = result.aggregate("event")
    return {
        "table": numbers(result.summary_frame()),
        "events": numbers(events.summary_frame()),
        "overall": numbers(events.overall),
    }


def public_objects():
    """Return one object of each public kind, by the name of its class or module."""
    model = simple_model()
    result, data = model.fit(), simulated()
    simulate, formulas = attest.simulate, ("y ~ a", "t ~ a")
    study = simulate.monte_carlo(simulate.qin_zhang, "y ~ 1", "t ~ 1", truth=2, reps=2, seed=0)
    objects = [
        *(model, result, model.compare(), model.fit_by("kind", "aipw"), result.bootstrap(2, 0)),
        *(result.balance(), result.summary(), result.outcome_results, study),
        simulate.against_experiment(*formulas, data, data[data.t == 0], reps=2, seed=0),
        simulate.kang_schafer_table(reps=2, seed=0),
    ]
    modules = {module.__name__: module for module in (attest, attest.datasets, simulate)}
    return modules | {type(x).__name__: x for x in objects}


def arguments(function):
    """List a function's arguments, each with its kind and its default."""
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{x.kind.name} {x.name}={'' if x.default is x.empty else x.default}" for x in parameters
    ]


def interface():
    """Map each public name to its arguments, or to None if it is no function."""
    found = {"ATT()": arguments(attest.ATT)}
    for owner, value in public_objects().items():
        for name in value.__all__ if inspect.ismodule(value) else dir(value):
            if not name.startswith("_") and not hasattr(tuple, name):
                member = getattr(value, name, None)
                found[f"{owner}.{name}"] = arguments(member) if inspect.isroutine(member) else None
    return found


def write(path, record):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", attest.AttestWarning)
    folder = Path(sys.argv[1])
    write(folder / "interface.json", interface())
    write(folder / "models.json", {name: of_model(build()) for name, build in MODELS.items()})
    saved = {name: fit(simulated(150)) for name, fit in SAVED.items()}
    for name, result in saved.items():
        result.save(folder / "format-1" / f"{name}.attest")
    write(folder / "saved.json", {name: of_result(result) for name, result in saved.items()})
