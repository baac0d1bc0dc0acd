"""A query gives the same rows however its columns are stored, or says why it cannot."""

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, simple_model, simulated

import attest

pytestmark = few_refits


DATA = simulated().assign(region=lambda x: 1 + x.index % 4)
DATA["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["region"], "D")
STORED = {
    "numbers": DATA["region"],
    "text": DATA["region"].astype(str),
    "categories of text": DATA["region"].astype(str).astype("category"),
    "as read_stata has it": pd.Categorical(DATA["region"].astype(str), ordered=True),
    "mixed": pd.Series([1, "2", 3.0, "4"] * 75, dtype=object),
}


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(
    "query",
    [
        *("region != 4", "4 != region", "`region` < 4", "region not in [4]", "region != @last"),
        *(
            "region.isin(@first)",
            "0 < region <= 3",
            "region != 4 & y > -9",
            "region != four",
            "region != @first[-1] + 1",
            "~region.isin(values=[4])",
            "region != four.max()",
        ),
    ],
)
def test_text_that_is_compared_with_a_number(stored, query):
    last, first = 4, [1, 2, 3]  # noqa: F841
    data = DATA.assign(region=STORED[stored], four=4)
    assert attest.att("y ~ a", "t", data, subset=query).fit("or", "HC0").nobs == 225


@pytest.mark.parametrize("day", [DATA["day"], DATA["day"].dt.date, DATA["day"].astype(str)])
@pytest.mark.parametrize(
    "query", ["!= '2020-01-05'", "not in ['2020-01-05']", "!= @last", "< @last"]
)
def test_dates(day, query):
    last = "2020-01-05"  # noqa: F841
    for days in (
        day,
        pd.to_datetime(day).dt.tz_localize("Asia/Tokyo"),
        pd.to_datetime(day).dt.to_period("D"),
    ):
        model = attest.att("y ~ a", "t", DATA.assign(day=days), subset=f"day {query}")
        assert model.fit("or", "HC0").nobs == 225


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("region != '4'", "region, read as numbers, with text"),
        ("region.isin(['1', '2'])", "region, read as numbers, with text"),
        ("kind != 4", "compares kind with a number"),
        ("kind != region", "compares kind with a number"),
        ("day != 2020", "day, read as dates, with numbers"),
        ("day.dt.day != '5'", "a term, read as numbers, with text"),
        ("kind.str.strip() != 4", "a term, read as text, with numbers"),
        ("day - day.min() != 3", "read as durations, with numbers"),
        ("day.dt.to_period('D') != day.max()", "read as periods, with dates"),
        ("flag != 'yes'", "flag, read as numbers, with text"),
    ],
)
def test_no_other_mixture_passes(query, words):
    with pytest.raises(attest.DataError, match=words):
        simple_model(DATA.assign(flag=np.arange(300) > 9), subset=query)


def test_one_date_against_dates_and_against_text():
    data = DATA.assign(same=DATA["day"].astype(str))
    assert (
        simple_model(data, subset="day != '2020-01-05' and same != '2020-01-05'").fit().nobs == 225
    )


@pytest.mark.parametrize("term", ["region != '4'", "region.isin(['1', '2'])", "'4' == region"])
def test_a_formula_refuses_numbers_against_text_too(term):
    with pytest.raises(attest.DataError, match="compares region, which holds numbers, with text"):
        attest.att("y ~ a", f"I((t == 1) & ({term}))", DATA)
