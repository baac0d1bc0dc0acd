"""A bare treatment, the dot, and a query for subset give what the long forms give."""

import numpy as np
import pandas as pd
import pytest
from cases import did_model, few_refits, simple_model, simulated, staggered, text

import attest

pytestmark = few_refits


DATA = simulated()[["y", "t", "a", "b", "kind", "w", "g"]].assign(id=np.arange(300) ** 2)


def same(short, long):
    pd.testing.assert_frame_equal(short.fit().summary_frame(), long.fit().summary_frame())


@pytest.mark.parametrize("treatment", ["is on", "I(~(Q('is on') == 0))"])
def test_a_bare_treatment_takes_the_regressors_of_the_controls(treatment):
    data = DATA.rename(columns={"t": "is on"})
    outcomes = "y ~ a + b", "y ~ a"
    same(attest.att(outcomes, treatment, data), attest.att(outcomes, "Q('is on') ~ a + b", data))


@pytest.mark.parametrize(
    ("short", "long"),
    [
        (". - id", "a + b + kind"),
        (".-id-kind + I(a**2 - b)", "a + b + I(a**2 - b)"),
        ('I(0.5 * a.abs()) + . - Q("id")', "I(0.5 * a.abs()) + a + b + kind"),
        ("(. - id - kind)**2", "a * b"),
        ("kind:(. - id - kind)", "kind:a + kind:b"),
    ],
)
def test_the_dot_is_every_column_not_in_use(short, long):
    options = {"weights": "w", "groups": "g"}
    same(*(attest.att(f"np.log(y) ~ {x}", "t", DATA, **options) for x in (short, long)))


def test_the_dot_leaves_out_designs_supplied_values_and_periods():
    data = DATA.drop(columns="id").rename(columns={"b": "% poor"}).assign(p=0.4, s=DATA["g"] % 3)
    options = {"survey": attest.Survey("w", "s", "g"), "propensity": "p"}
    model = attest.att("y ~ .", "t ~ .", data, **options)
    assert "y ~ a + Q('% poor') + kind gaussian" in text(model.fit().summary())
    long = staggered()[["id", "year", "first", "y", "x", "z"]]
    same(did_model(long, "y ~ ."), did_model(long, "y ~ x + z"))


def test_a_query_is_a_mask():
    low = -1  # noqa: F841
    data = DATA.assign(c=DATA["b"], **{"a > 0": DATA["a"] < 1})
    queried = attest.att("y ~ a + c", "t ~ a + b", data, subset="a > @low and kind != 'p'")
    same(queried, simple_model(data, subset=(data["a"] > -1) & (data["kind"] != "p")))
    same(simple_model(data, subset="a > 0"), simple_model(data, subset=data["a"] < 1))  # a column


@pytest.mark.parametrize(
    ("outcome", "subset", "message"),
    [
        ("y ~ . - idd", None, "no column 'idd'. Did you mean 'id'"),
        ("y ~ . - a - b - kind - w - g - id", None, "stands for no columns"),
        ("y ~ a", "knd == 'p'", "no column 'knd'. Did you mean 'kind'"),
        ("y ~ a", "knd", "no column 'knd'"),
        ("y ~ a", "a + 1", "true or false in each row"),
        ("y ~ a", "a = 1", "true or false in each row"),
        ("y ~ a", "a >", "cannot be read as a query"),
    ],
)
def test_refusals(outcome, subset, message):
    with pytest.raises(attest.DataError, match=message):
        attest.att(outcome, "t", DATA, subset=subset)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.to_numpy(), lambda x: x.iloc[::-1]])
def test_the_dot_leaves_out_a_column_that_is_given_by_its_values(form):
    data = DATA[["y", "t", "a", "w", "g"]]
    by_values = attest.att("y ~ .", "t", data, weights=form(data.w), groups=form(data.g))
    same(by_values, attest.att("y ~ a", "t", data, weights="w", groups="g"))


def test_the_dot_keeps_a_column_that_weights_were_only_computed_from():
    data = DATA[["y", "t", "a", "w"]]
    same(*(attest.att(x, "t", data, weights=1 / data.w) for x in ("y ~ .", "y ~ a + w")))


@pytest.mark.parametrize("query", ["w != 2", "w in [1, 3]", "`w` > 1 and a != 0"])
def test_a_query_reads_numbers_that_are_stored_as_text(query):
    as_text = DATA.assign(w=DATA.w.astype(str))
    same(*(attest.att("y ~ a", "t", x, subset=query) for x in (as_text, DATA)))


def test_a_column_of_numbers_is_no_subset():
    with pytest.raises(attest.DataError, match="'w == 1'"):
        attest.att("y ~ a", "t", DATA, subset="w")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (". - id - C(kind)", "would do nothing"),
        (". - (id + kindd)", "kindd"),
        ("(. - id - np.log(w))**2", "would do nothing"),
        ("(. - id) - (C(kind) + a)", "would do nothing"),
        ("(.) - idd", "idd"),
        ('. - (Q("idd") + g)', "idd"),
    ],
)
def test_what_is_subtracted_from_the_dot_must_be_there(terms, message):
    with pytest.raises(attest.DataError, match=message):
        attest.att(f"y ~ {terms}", "t", DATA)


@pytest.mark.parametrize(
    "terms",
    [
        '. - (Q("later y"))',
        '. - Q( "later y" )',
        '(.) - Q("later y")',
        '(.) - Q("later y") - Q("w")',
    ],
)
def test_a_quoted_column_is_subtracted_however_it_is_spelt(terms):
    data = DATA[["y", "t", "a", "w"]].assign(**{"later y": DATA["y"] + DATA["b"]})
    same(*(attest.att(f"y ~ {x}", "t", data, weights="w") for x in (terms, "a")))


def test_a_dot_leaves_the_spelling_of_the_rest_alone():
    data = DATA[["y", "t", "a", "b"]].rename(columns={"y": "net pay", "b": "b.x"})
    outcomes = 'Q("net pay") ~ . - (b.x)', 'Q("net pay") ~ a'
    same(attest.att(outcomes, "t", data), attest.att(outcomes[1], "t", data))


def test_a_sum_or_a_written_term_can_be_subtracted():
    short = "y ~ . + I(a**2) - (id + g + w) - I(a ** 2)"
    same(attest.att(short, "t", DATA), attest.att("y ~ a + b + kind", "t", DATA))
    with pytest.raises(attest.DataError, match="In effect_model, name the terms"):
        simple_model().fit().effect_model(".")
