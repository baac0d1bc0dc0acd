"""However periods are written, they give what consecutive numbers give."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import did_model, few_refits, says, staggered

import attest

pytestmark = few_refits


#: The periods are 0 to 7, and the cohorts start in 3 and 5.
DATA = staggered(40, periods=8)
DATA = DATA.assign(year=DATA["year"] - 2001, first=(DATA["first"] - 2000).where(DATA["first"] > 0))
MONTHS = pd.period_range("2020-10", periods=8, freq="M")
QUARTERS = pd.period_range("2020Q2", periods=8, freq="Q")
DAYS = pd.date_range("2020-12-29", periods=8)
HOURS = pd.date_range("2021-11-07 02:00", periods=8, freq="60min", tz="UTC")
NEW_YORK = "America/New_York"

WAYS = {
    "months": MONTHS,
    "quarters": QUARTERS,
    "202012": MONTHS.strftime("%Y%m").astype(int),
    "202012 as text": MONTHS.strftime("%Y%m"),
    "2020.12": MONTHS.strftime("%Y.%m").astype(float),
    "2012": MONTHS.strftime("%y%m").astype(int),
    "school years": [201516 + 101 * j for j in range(8)],
    "20204": QUARTERS.strftime("%Y%q").astype(int),
    "2020.4": QUARTERS.strftime("%Y.%q").astype("float32"),
    "20201231": DAYS.strftime("%Y%m%d").astype(int),
    "a spreadsheet's days": (MONTHS.start_time - pd.Timestamp("1899-12-30")).days,
    "Stata's days": (MONTHS.end_time - pd.Timestamp("1960-01-01")).days,
    "first days": MONTHS.start_time,
    "last days": MONTHS.end_time.normalize(),
    "last working days": pd.date_range("2020-10", periods=8, freq=pd.offsets.BMonthEnd()),
    "first days of quarters": QUARTERS.start_time,
    "years": pd.to_datetime([f"{2001 + j}-0{3 + j % 3}-1{j}" for j in range(8)]),
    "weeks": pd.date_range("2021-02-20", periods=8, freq="7D", tz=NEW_YORK),
    "working days": pd.bdate_range("2021-01-06", periods=8),
    "ISO days": DAYS.strftime("%Y-%m-%d"),
    "ISO months": MONTHS.strftime("%Y-%m"),
    "the hour when clocks go back": HOURS.tz_convert(NEW_YORK),
    "the same in ISO": HOURS.tz_convert(NEW_YORK).astype(str),
}


def written(periods, starts=None, data=DATA):
    starts = pd.Series(periods if starts is None else starts)
    first = starts.reindex(data["first"].fillna(-1).astype(int)).array
    return data.assign(year=pd.Series(periods).iloc[data["year"]].array, first=first)


def events(data, **options):
    study = did_model(data, "y ~ 1", **options).fit(cov_type="HC0")
    return study.aggregate("event").params.round(9).to_dict()


@functools.cache
def numbered(skipped=None, **options):
    """What the periods give as consecutive numbers."""
    return events(DATA[DATA["year"] != skipped], **options)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("skipped", [None, 4, 5])
def test_event_time_and_anticipation_follow_the_calendar(way, skipped):
    data = DATA[DATA["year"] != skipped]
    starts = (
        WAYS[way]
        if way != "years" or skipped != 5
        else WAYS[way].delete(5).insert(5, pd.Timestamp("2006-01-01"))
    )
    if way == "last working days":
        starts = MONTHS.start_time
    assert events(written(WAYS[way], starts, data), anticipation=1) == numbered(
        skipped, anticipation=1
    )


def test_numbers_that_only_look_like_quarters_stay_numbers():
    data = DATA.query("year in [2, 3] and first != 5").replace({"year": {2: 20454, 3: 20821}})
    assert list(events(data.assign(first=data["first"].replace(3, 20600)))) == [221]


def test_a_cohort_in_a_skipped_period_keeps_its_name(tmp_path):
    study = did_model(written(MONTHS, data=DATA[DATA["year"] != 5]), "y ~ 1").fit()
    study.save(tmp_path / "study.attest")
    for own in (study, attest.load(tmp_path / "study.attest")):
        assert own.aggregate("cohort").params.index.tolist() == MONTHS[[3, 5]].tolist()
        assert says(own, "skipped_periods", "year", "1 period")
    assert study.plot().axes[1].get_title().endswith("2021-03")


@pytest.mark.parametrize(
    ("periods", "starts"),
    [
        (HOURS.tz_convert(NEW_YORK), HOURS),
        (HOURS, HOURS.tz_convert("Asia/Tokyo")),
        (DAYS.tz_localize(NEW_YORK), DAYS.tz_localize(NEW_YORK).tz_convert("UTC")),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")),
        (DAYS, DAYS + pd.Timedelta(hours=9)),
        (MONTHS.start_time, MONTHS.start_time + pd.Timedelta(hours=9)),
        (DAYS.tz_localize(NEW_YORK), DAYS),
        (DAYS, DAYS.strftime("%Y-%m-%d")),
    ],
)
def test_starts_that_are_written_in_another_way(periods, starts):
    data = written(periods, starts)
    assert events(data) == events(pl.from_pandas(data)) == numbered()


def test_polars_keeps_its_zone_beside_plain_dates():
    data = pl.from_pandas(written(DAYS.tz_localize("Asia/Tokyo"), DAYS))
    assert events(data) == numbered()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (written(DAYS).fillna(pd.Timestamp("1960-01-01")), "1960-01-01 .* what a 0 becomes"),
        (written(MONTHS).fillna(pd.Period("1970-01", "M")), "1970-01 .* what a 0 becomes"),
        (written(DAYS.strftime("%d/%m/%Y")), "have no order"),
        (written(np.r_[202049:202053, 202101:202105]), "years with weeks"),
        (written(100 * QUARTERS.year + QUARTERS.quarter), "never passes 4"),
        (written([10 * (2019 + j // 2) + 1 + j % 2 for j in range(8)]), "never passes 2"),
        (written(HOURS.tz_localize(None), HOURS), "has a time zone, but not both"),
    ],
)
def test_what_is_ambiguous(data, words):
    with pytest.raises(attest.DataError, match=words):
        events(data)


def test_the_castle_laws_from_the_year_of_their_adoption():
    """Florida's law, the first, dates from 2005. A year late, the effect would be 0.019."""
    states = attest.datasets.load_castle()
    study = attest.did("l_homicide ~ 1", "adopted", states, time="year", unit="sid")
    overall = study.fit(cov_type="HC0").aggregate("overall").overall
    assert overall[["estimate", "std_err"]].tolist() == pytest.approx([0.110, 0.039], abs=5e-4)
