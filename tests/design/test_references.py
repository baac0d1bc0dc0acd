"""Every number of R's survey 4.5, and those for missing outcomes from a second implementation."""

import functools

import numpy as np
import pandas as pd
import pytest
from cases import SHARED, needs_shared, quietly, sandwich, shared_data

import attest
from attest._inference import evaluation

pytestmark = needs_shared
KINDS = {"JKn": "jackknife", "JKn_fpc": "jackknife", "BRR": "brr", "Fay0.3": "brr", "SDR": "sdr"}


def table(name):
    path = SHARED / "reference" / f"{name}.csv"
    return [row.dropna() for _, row in pd.read_csv(path).iterrows()] if path.exists() else []


@functools.cache
def with_replicates(scheme):
    factors = pd.read_csv(SHARED / "data" / "nhanes_replicates.csv").query("scheme == @scheme")
    wide = factors.pivot(index=["SDMVSTRA", "SDMVPSU"], columns="replicate", values="factor")
    data = shared_data("nhanes")
    weights = data[["SDMVSTRA", "SDMVPSU"]].join(wide, on=["SDMVSTRA", "SDMVPSU"])[wide.columns]
    data = data.join(weights.mul(data["WTMEC2YR"], axis=0).add_prefix("rep"))
    return data, factors.groupby("replicate")["rscale"].first().to_numpy()


def model(row, data, survey):
    domain = data.eval(row["domain"]) if "domain" in row else None
    outcome = f"{row['outcome']} ~ {row['covariates']}"
    return attest.att(outcome, row["treatment"], data, survey=survey, subset=domain)


def agrees(result, row, data):
    assert result.params["ATT"] == pytest.approx(row["att"], abs=1e-6 * data[row["outcome"]].std())
    assert result.bse["ATT"] == pytest.approx(row["se"], rel=1e-5)
    assert (result.df_resid, result.use_t) == (row["df"], True)


@pytest.mark.parametrize("row", table("survey"), ids=lambda row: str(row.name))
def test_survey(row):
    if "scheme" in row:
        (data, rscales), scheme = with_replicates(row["scheme"]), row["scheme"]
        options = {"replicates": "rep*", "kind": KINDS.get(scheme, scheme), "mse": row["mse"]}
        options |= {"rho": 0.3} if scheme == "Fay0.3" else {}
        options |= {"rscales": rscales} if scheme.startswith("JKn") else {}
    else:
        data = shared_data(row["data"])
        data = data.query(row["sample"]) if "sample" in row else data
        options = {name: row[name] for name in ("strata", "psu", "fpc", "lonely") if name in row}
    result = sandwich(model(row, data, attest.Survey(row["weights"], **options)), row["method"])
    agrees(result, row, data)
    assert result.cov_type == "survey"


@pytest.mark.parametrize(
    "row",
    [x for x in table("survey") if x.get("scheme", "").startswith("JKn") and x["mse"]],
    ids=lambda row: str(row.name),
)
def test_the_jackknife_of_a_design_is_that_of_its_replicate_weights(row, monkeypatch):
    monkeypatch.setattr("attest._inference.jackknife.shrinkage", np.ones_like)  # R has none
    data, fpc = shared_data("nhanes"), "npsu" if row["scheme"] == "JKn_fpc" else None
    survey = attest.Survey("WTMEC2YR", "SDMVSTRA", "SDMVPSU", fpc)
    result = model(row, data, survey).fit(row["method"], cov_kwds={"refits": "all"})
    assert result.bse["ATT"] == pytest.approx(row["se"], rel=1e-5)


@pytest.mark.parametrize(
    "row", [x for x in table("effects") if x["block"] == "observed"], ids=lambda row: str(row.name)
)
def test_observed(row, monkeypatch):
    monkeypatch.setattr(evaluation, "TOO_LOCAL", np.inf)  # the reference is the exact derivative
    data = shared_data(row["data"])
    i = np.arange(len(data))
    data = data.assign(
        re78=data["re78"].mask(data.eval(row["gaps"]) & (i % 3 == 0) | (i % 11 == 0))
    )
    formulas, options = (
        row[["outcome_formula", "treatment_formula"]],
        {"weights": row.get("weights")},
    )
    built = getattr(attest, row["estimand"])(*formulas, data, observed=row["formula"], **options)
    result = quietly(built.fit, row["method"], "HC0")
    assert result.params[row["term"]] == pytest.approx(
        row["estimate"], abs=1e-6 * data["re78"].std()
    )
    assert result.bse[row["term"]] == pytest.approx(row["se"], rel=1e-5)
