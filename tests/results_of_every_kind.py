"""One result of each kind. A new analysis joins the tests of all results by a line in `KINDS`."""

import numpy as np
from cases import dosed, followed, simulated, staggered

import attest


def model(data, outcome="amount", build=attest.att, **options):
    return build(f"{outcome} ~ a + c", "t ~ a + b", data, **options)


def fit(data, cov_type=None, **options):
    return model(data, **options).fit("aipw", cov_type)


def instrumented(data, outcome="amount", build=attest.att, **options):
    build = attest.late if build is attest.ate else attest.latt
    return build(f"{outcome} ~ a + c", "took", "t ~ a + b", data, **options)


def carried(data, outcome="amount", **options):
    source, target = data[data.t == 0], data[data.t == 1]
    return attest.transport(f"{outcome} ~ a + c", source, target, selection="a + b", **options)


def carried_effect(data, cov_type=None, **options):
    return carried(data, treatment="I(kind == 'p')", **options).fit("aipw", cov_type)


def two_samples(data, **options):
    data = data.assign(x=data.amount + 2 * np.exp(data.b))
    return attest.two_sample_iv(
        "y ~ x + c", "x ~ b + c", data[data.t == 1], data[data.t == 0], **options
    )


def levels(data, outcome="amount", build=attest.att, **options):
    named = {"treated": "low"} if build is attest.att else {"control": "none"}
    return build(f"{outcome} ~ a + c", "dose ~ a + b", data, **named, **options)


def curves(data, cov_type=None, build=attest.att, **options):
    estimand = "ATE" if build is attest.ate else "ATT"
    weights = attest.weigh("t ~ a + b + c", data, estimand=estimand, **options)
    return weights.survival("time", "died", cov_type)


def panel(data, outcome="y", **options):
    return attest.did(f"{outcome} ~ x", "first", data, time="year", unit="id", **options)


def study(data, cov_type=None, **options):
    return panel(data, **options).fit(cov_type=cov_type)


def imputed(data):
    return [data.assign(c=data.c + shift * np.sin(7 * data.a)) for shift in (-0.3, 0.1, 0.4)]


#: Each takes the data, a `cov_type` and options of the model.
KINDS = {
    "effect": fit,
    "comparison": lambda x, cov=None, **k: model(x, **k).compare(["lik2", "aipw"], cov),
    "subgroups": lambda x, cov=None, **k: model(x, **k).fit_by("half", "aipw", cov),
    "effect model": lambda x, cov=None, **k: fit(x, cov, **k).effect_model("a"),
    "stack": lambda x, cov=None, **k: attest.stack(
        {"cost": fit(x, cov, **k), "life": fit(x, cov, **{**k, "outcome": "event"})}
    ),
    "transform": lambda x, cov=None, **k: fit(x, cov, **k).transform(
        lambda p: {"share": p.iloc[0] / p["EY1"], "log": np.log(p["EY0"])}
    ),
    "pooled": lambda x, cov=None, **k: attest.pool(fit(own, cov, **k) for own in imputed(x)),
    "instrument": lambda x, cov=None, **k: instrumented(x, **k).fit("aipw", cov),
    "instrument comparison": lambda x, cov=None, **k: instrumented(x, **k).compare(
        ["lik2", "aipw"], cov
    ),
    "instrument subgroups": lambda x, cov=None, **k: instrumented(x, **k).fit_by(
        "half", "aipw", cov
    ),
    "carried mean": lambda x, cov=None, **k: carried(x, **k).fit("aipw", cov),
    "carried effect": carried_effect,
    "carried subgroups": lambda x, cov=None, **k: carried(x, **k).fit_by("half", "aipw", cov),
    "target regression": lambda x, cov=None, **k: carried_effect(x, cov, **k).effect_model("a"),
    "known means": lambda x, cov=None, **k: attest.transport(
        "amount ~ a + c", x, {"a": 0.2, "c": -0.1}, treatment="t", **k
    ).fit(None, cov),
    "two samples": lambda x, cov=None, **k: two_samples(x, **k).fit("aipw", cov),
    "two-sample comparison": lambda x, cov=None, **k: two_samples(x, **k).compare(
        ["lik2", "aipw"], cov
    ),
    "overlap": lambda x, cov=None, **k: model(x, **k | {"build": attest.ato}).fit(None, cov),
    "levels": lambda x, cov=None, **k: levels(x, **k).fit(None, cov),
    "level comparison": lambda x, cov=None, **k: levels(x, **k).compare(["lik2", "aipw"], cov),
    "level subgroups": lambda x, cov=None, **k: levels(x, **k).fit_by("half", "aipw", cov),
    "quantiles": lambda x, cov=None, **k: model(x, **k).fit("lik2", cov).quantiles([0.4, 0.6]),
    "risk": lambda x, cov=None, **k: curves(x, cov, **k).risk(6),
    "restricted mean": lambda x, cov=None, **k: curves(x, cov, **k).restricted_mean(6),
    "hazard ratio": lambda x, cov=None, **k: curves(x, cov, **k).hazard_ratio(),
    "cells": study,
    "events": lambda x, cov=None, **k: study(x, cov, **k).aggregate("event"),
    "overall effects": lambda x, cov=None, **k: panel(x, **k).compare(["or", "imputation"], cov),
}
#: The kinds that take long data, and those that have an EY1 and an EY0.
LONG = ("cells", "events", "overall effects")
OF_SURVIVAL = ("risk", "restricted mean", "hazard ratio")
OF_LEVELS = [kind for kind in KINDS if kind.startswith("level")]
WITH_MEANS = (
    "effect",
    "comparison",
    "subgroups",
    "stack",
    "pooled",
    "carried effect",
    "known means",
    "overlap",
    *OF_LEVELS,
    "quantiles",
    *OF_SURVIVAL,
)
OF_TWO_FRAMES = [kind for kind in KINDS if kind.startswith(("carried", "target", "two"))]


def data_for(kind, variant=0):
    """Return data for a kind. A variant has other values of one regressor, as an imputation has."""
    if kind in LONG:
        data = staggered(60, periods=4).assign(w=lambda x: 1 + x.id % 3)
        return data.assign(x=data.x + 0.2 * variant * np.sin(data.id))
    data = followed(dosed(simulated(200))).assign(
        half=lambda x: np.where(x.index % 2, "odd", "even")
    )
    data["took"] = data.t.where(data.index % 7 > 0, 1 - data.t)
    return data.assign(c=data.c + 0.2 * variant * np.cos(5 * data.b))
