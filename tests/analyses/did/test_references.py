"""Every number that R's did 2.5.1 and DRDID 1.3.0 give on four public data sets."""

import functools

import numpy as np
import pandas as pd
import pytest
from cases import SHARED, needs_shared, quietly, sandwich

import attest

pytestmark = needs_shared
PATH = SHARED / "reference" / "did.csv"
SPECS = list(pd.read_csv(PATH).groupby("spec")) if PATH.exists() else []
TWO_PERIODS = {"injury": ("highearn", "afchnge"), "kielmc": ("nearinc", "y81")}


def fit(spec):
    data = pd.read_csv(SHARED / "data" / f"{spec['data']}.csv")
    data = data.query(spec["subset"]) if "subset" in spec else data
    treatment, time = TWO_PERIODS.get(spec["data"], ("first_treat", "year"))
    options = {
        name: spec[name] for name in ("control", "base", "weights", "groups") if name in spec
    }
    if spec["structure"] != "cross_sections":
        options["unit"] = "sid" if spec["data"] == "castle" else "countyreal"
        options["unbalanced"] = "keep" if spec["structure"] == "unbalanced" else "drop"
    if spec["structure"] != "panel":
        options["composition"] = "fixed"
    formula = f"{spec['outcome']} ~ {spec['covariates']}"
    model = attest.did(
        formula, treatment, data, time=time, anticipation=spec["anticipation"], **options
    )
    clusters = data[spec["groups"]].nunique() if "groups" in spec else np.inf
    return (
        quietly(sandwich, model, spec["method"]),
        data[spec["outcome"]].std(),
        1 + 1 / (clusters - 1),
    )


def reader(study):
    """Return a function that gives our estimate and standard error for a row of the references."""
    columns = ["estimate", "std_err"]
    cells = study.table[columns]

    @functools.cache
    def averages(by, option):
        pairs = (x.split("=") for x in option.split(";")) if option else ()
        aggregate = study.aggregate(by, **{name: int(value) for name, value in pairs})
        return aggregate.table[columns], aggregate.overall[columns], aggregate._entries.references

    def ours(row):
        if row["kind"] == "cell":
            return cells.loc[(row["cohort"], row["time"])]
        by, _, overall = row["kind"].partition("_")
        table, whole, references = averages(by, row.get("option"))
        if overall or by == "overall":
            return whole
        if by == "event" and row["event"] not in table.index:
            assert row["event"] in references
            return 0, np.nan
        return table.loc[row[by]]

    return ours


@pytest.mark.parametrize(("number", "rows"), SPECS, ids=[str(number) for number, _ in SPECS])
def test_reference(number, rows):
    study, scale, factor = fit(rows.iloc[0].dropna())
    assert len(study.params) == ((rows["kind"] == "cell").sum() or 1)
    ours = reader(study)
    for _, row in rows.iterrows():
        row = row.dropna()
        if row["kind"] == "pretrends":
            test = study.test_pretrends()
            assert test.statistic == pytest.approx(row["value"] / factor, rel=1e-5)
            assert test.df_denom == row["df"]
            continue
        estimate, error = ours(row)
        assert estimate == pytest.approx(row["value"], abs=1e-6 * scale), row
        if "se" in row:
            assert error == pytest.approx(row["se"] * factor**0.5, rel=1e-5), row


def test_the_band_of_the_first_event_study():
    """The reference documents give 2.67 for its critical value."""
    events = fit(SPECS[0][1].iloc[0].dropna())[0].aggregate("event")
    critical = (events.conf_int(simultaneous=True)[1] - events.params) / events.bse
    assert critical.to_numpy() == pytest.approx(2.67, abs=0.02)


def test_the_loader_gives_the_reference_data():
    expected = pd.read_csv(SHARED / "data" / "castle.csv")
    pd.testing.assert_frame_equal(attest.datasets.load_castle()[list(expected)], expected)
