"""Formulas as people write them: gaps filled in a term, lookups, and names in any script."""

import datetime
import types

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from cases import answer, few_refits, says, simulated
from patsy.builtins import C as category  # noqa: F401

import attest

pytestmark = few_refits


def both(x, data, **options):
    return attest.att(f"y ~ {x}", f"t ~ {x}", data, eval_env=1, **options)


def gappy():
    data = simulated()
    return data.assign(
        a=data.a.mask(data.index % 7 == 0),
        b=data.b.mask(data.index % 5 == 0),
        kind=data.kind.mask(data.index % 6 == 0),
    )


@pytest.mark.parametrize("store", [lambda x: x, lambda x: x.convert_dtypes()])
@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("a.fillna(0) + a.isna()", lambda x: [x.a.fillna(0), x.a.isna()]),
        ("np.where(pd.isna(a), 1, a)", lambda x: [x.a.fillna(1)]),
        ("np.nan_to_num(a) + np.isnan(a)", lambda x: [x.a.fillna(0), x.a.isna()]),
        ("center(a.fillna(a.mean())) + I(a != a)", lambda x: [x.a.fillna(x.a.mean()), x.a.isna()]),
        ("a.replace(np.nan, 2) + a.notnull():c", lambda x: [x.a.fillna(2), x.c * x.a.notna(), x.c]),
        ("C(kind.fillna('none'))", lambda x: [x.kind.fillna("none")]),
        ("a.fillna(b)", lambda x: [x.a.fillna(x.b)]),  # rows where both are missing go
        ("a.fillna(0) + I(b > 0)", lambda x: [x.a.fillna(0), np.sign(x.b)]),
        ("I(a.fillna(b) > 0)", lambda x: [np.sign(x.a.fillna(x.b))]),
        ("I(np.where(a.isna(), b, a) > 0)", lambda x: [np.sign(x.a.fillna(x.b))]),
        ("center(a.fillna(b))", lambda x: [x.a.fillna(x.b)]),
        ("center(a).fillna(0) + a.isna()", lambda x: [x.a.fillna(0), x.a.isna()]),
        ("np.where(a.isna(), 0, standardize(a)) + a.isna()", lambda x: [x.a.fillna(0), x.a.isna()]),
        ("I(a.fillna(b).isna()) + a.fillna(0)", lambda x: [x.a.isna() & x.b.isna(), x.a.fillna(0)]),
        ("a.isna() + I(a > 0)", lambda x: [np.sign(x.a)]),
        ("I(a + a.isna())", lambda x: [x.a]),
    ],
)
def test_a_term_that_deals_with_its_gaps_keeps_their_rows(terms, by_hand, store):
    data = gappy()
    columns = {f"v{j}": x for j, x in enumerate(by_hand(data))}
    expected = both(" + ".join(columns), data.assign(**columns))
    model = both(terms, store(data))
    ours, theirs = model.fit("aipw"), expected.fit("aipw")
    assert answer(ours) == pytest.approx(answer(theirs)) and ours.n_dropped == theirs.n_dropped
    if "mean" not in terms:
        assert answer(model.trim(0.6).fit("aipw")) == pytest.approx(
            answer(expected.trim(0.6).fit("aipw"))
        )


def test_mended_gaps_are_noted_and_others_still_raise():
    result = both("a.fillna(0)", gappy(), missing="raise").fit()
    assert says(result, "missing_values_kept", "a (43)")
    assert "a.isna()[True]" in result.balance("a.isna()").table.index
    with pytest.raises(attest.DataError, match=r"9 rows with missing values in a \(9\), b \(9\)"):
        both("a.fillna(b)", gappy(), missing="raise")


def test_a_treatment_that_stays_unknown_is_not_taken_for_a_control():
    data = simulated().assign(
        u=lambda x: x.t.mask(x.index % 5 == 0), v=lambda x: x.t.mask(x.index % 2 == 0)
    )
    result = attest.att("y ~ a", "I(u.fillna(v) > 0) ~ a", data).fit()
    assert answer(result) == pytest.approx(answer(both("a", data[data.index % 10 > 0]).fit()))


def test_gaps_that_spread_to_every_row_before_they_are_filled_are_warned_of():
    with pytest.warns(attest.AttestWarning, match="fill them first"):
        both("np.nan_to_num(a - np.median(a))", gappy())


LEVELS, SETTINGS, SHIFT = np.array([0.0, 2, 3, 7]), types.ModuleType("settings"), 2


@pytest.mark.parametrize(
    "term",
    [
        "C(C(kind), Sum)",
        "C(C(w, levels=[3, 1, 2]), Treatment)",
        "patsy.builtins.C(w)",
        "category(w, patsy.Sum)",
        "patsy.builtins.Q('a')",
        "LEVELS[w]",
        "LEVELS[w - 1]",
        "np.take(LEVELS, w)",
        "own(w)",
    ],
)
def test_terms_that_patsy_takes(term):
    def own(x):
        return patsy.builtins.C(x)

    data = simulated()
    logit = sm.Logit(data.t, patsy.dmatrix(term.replace("patsy.builtins.Q", "Q"), data)).fit(disp=0)
    np.testing.assert_allclose(both(term, data).fit().ps_results.params, logit.params, rtol=1e-6)


def test_a_series_as_a_lookup_table():
    table, data = pd.Series({3: 7.0, 1: 2, 2: 3}), simulated()  # noqa: F841
    for term in ("table[w]", "table.loc[w]"):
        assert answer(both(term, data).fit()) == pytest.approx(
            answer(both("LEVELS[w]", data).fit())
        )


def test_values_from_the_calling_code_are_kept_as_they_were():
    data, scores, limits = simulated(900), {"p": 0, "q": 1, "r": 5}, {"a": [0.2]}
    model = both("kind.map(scores) + I(a > limits['a'][0])", data)
    before = model.trim(0.5).fit("aipw").params, model.fit_by("w", "aipw").params
    scores["r"], limits["a"][0] = -3, 1
    assert model.trim(0.5).fit("aipw").params.equals(before[0])
    assert model.fit_by("w", "aipw").params.equals(before[1])


@pytest.mark.parametrize("term", ["shifted(a)", "I(a > SETTINGS.cut)"])
def test_code_that_has_changed_since_is_an_error(term, monkeypatch):
    def shifted(x):
        return np.log(x + SHIFT)

    monkeypatch.setattr(SETTINGS, "cut", 0, raising=False)
    model = both(term, simulated())
    model.trim(0.6)
    monkeypatch.setitem(globals(), "SHIFT", 5)
    monkeypatch.setattr(SETTINGS, "cut", 1)
    for refit in (lambda: model.trim(0.6), lambda: model.fit_by("kind")):
        with pytest.raises(attest.DataError, match="has changed since"):
            refit()


@pytest.mark.parametrize("name", ["उम्र", "อายุ", "น้ำหนัก", "வயது", "a\u0301ge"])
def test_names_with_combining_marks(name):
    data = simulated()
    result = both(f"{name} + I({name}**2) + kind:{name}", data.rename(columns={"a": name})).fit()
    assert answer(result) == pytest.approx(answer(both("a + I(a**2) + kind:a", data).fit()))
    assert name in result.ps_results.params.index


@pytest.mark.parametrize(
    "name", ["% poor", "2020_income", "log wage", "income-2020", "class", "a$"]
)
def test_a_name_that_needs_quotes_is_shown_in_them(name):
    data = simulated().rename(columns={"b": name})
    with pytest.raises(attest.DataError) as caught:
        both(f"a + {name}", data)
    assert f'Q("{name}")' in str(caught.value) and ": ." not in str(caught.value)
    assert both(f'a + Q("{name}")', data).fit().nobs == 300


def stata_file(folder, labels):
    data = simulated().assign(age=lambda x: (20 + x.g).astype("int8"))[["y", "t", "age"]]
    data.to_stata(folder / "data.dta", write_index=False, value_labels={"age": labels})
    return pd.read_stata(folder / "data.dta")


@pytest.mark.parametrize(
    "labels", [{44: "44 or over"}, {20: "youngest", 44: "oldest"}, {99: "refused"}]
)
def test_a_quantity_with_value_labels_is_warned_of(labels, tmp_path):
    data = stata_file(tmp_path, labels)
    with pytest.warns(attest.AttestWarning, match=r"age is a Categorical.*C\(age\).*numbers"):
        both("age", data)
    both("C(age)", data)


def test_categories_that_are_plainly_meant_are_not_warned_of():
    data = simulated()
    for values in (data.g, data.kind, data.w.astype(str).replace("3", "3+"), pd.cut(data.a, 3)):
        both("k", data.assign(k=values.astype("category")))


@pytest.mark.parametrize(
    "make",
    [
        lambda j: datetime.date(2020, 1, 1 + j),
        lambda j: datetime.datetime(2020, 1, 1 + j),
        lambda j: datetime.time(j),
        lambda j: datetime.timedelta(j),
        lambda j: pd.Period("2020-01-01", "D") + j,
    ],
)
def test_dates_as_objects_are_refused_unless_made_categories(make):
    data = simulated()
    data["when"] = pd.Series([make(j) for j in data.w.tolist()], dtype=object)
    for term in ("when", "I(when)", "a:when"):
        with pytest.raises(attest.DataError, match=r"when.* holds dates or durations"):
            both(term, data)
    expected = answer(both("C(w)", data).fit())
    assert answer(both("C(when)", data).fit()) == pytest.approx(expected)
    assert answer(both("when", data.astype({"when": "category"})).fit()) == pytest.approx(expected)


@pytest.mark.parametrize(
    "pair",
    [("Bogot\u00e1", "Bogota\u0301"), ("Jr", "Jr."), ("AB", "\uff21\uff22"), ("x", "\ufeffx")],
)
def test_levels_that_look_alike_are_warned_of(pair):
    data = simulated().replace({"kind": dict(zip("pq", pair, strict=True))})
    with pytest.warns(attest.AttestWarning, match="kind has levels that differ only"):
        both("kind", data)


def test_a_column_that_cannot_be_converted_matters_only_if_it_is_used(tmp_path):
    import polars as pl
    import pyarrow as pa

    data = simulated().drop(columns="kind")
    union = pa.UnionArray.from_sparse(pa.array([0] * 300, pa.int8()), [pa.array(range(300))])
    expected = answer(both("a + w", data).fit())
    for frame in (
        pl.from_pandas(data).with_columns(big=pl.col("w").cast(pl.Int128)),
        pa.table(data).append_column("big", union),
    ):
        result = both("a + w", frame).fit()
        assert answer(result) == pytest.approx(expected)
        result.save(tmp_path / "fit.attest")
    wide = pl.from_pandas(data).with_columns(pl.col("w").cast(pl.Int128))
    assert answer(both("a + w", wide).fit()) == pytest.approx(expected)
