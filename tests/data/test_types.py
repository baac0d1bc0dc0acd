"""However the data are coded and stored, the answer is that of the clean frame."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import (
    answer,
    assert_is_read_as,
    base,
    did_model,
    few_refits,
    note,
    says,
    simple_model,
    simulated,
    staggered,
    stratified,
    text,
)

import attest

pytestmark = few_refits


BASE = (2.75, 0.678924)
WITHOUT_FIRST_ROW = (2.666667, 0.703003)

DATA = simulated()
GRADES = ["low", "mid", "high"]


def model(data, outcome="y ~ x", treatment="t ~ x", **options):
    return attest.att(outcome, treatment, data, **options)


def recoded(column, zero, one):
    return base().assign(**{column: [one if x else zero for x in base()[column]]})


def test_the_expected_values_follow_from_the_stratified_formula():
    assert stratified(base()) == pytest.approx(BASE, abs=1e-6)
    assert stratified(base().iloc[1:]) == pytest.approx(WITHOUT_FIRST_ROW, abs=1e-6)


@pytest.mark.parametrize(
    "levels",
    [
        (False, True),
        (0.0, 1.0),
        ("no", "yes"),
        (" No", "YES "),
        ("FALSE", "True"),
        ("0", " 1"),
        ("Control", "treated"),
        ("N", "Y"),
        (b"no", b"yes"),
    ],
)
@pytest.mark.parametrize("categorical", [False, True])
def test_treatment_codings(levels, categorical):
    data = recoded("t", *levels)
    if categorical:
        data["t"] = pd.Categorical(data.t, levels[::-1])
    assert_is_read_as(model(data), BASE)
    label = {True: "True" if levels[1] is True else "1"}.get(levels[1], levels[1])
    label = label.decode() if isinstance(label, bytes) else label
    assert f"t is {label.strip()}" in note(model(data).fit(), "reading").replace("'", "")


def test_one_level_may_be_spelt_in_several_ways():
    t = ["no", "No", " no", "NO", "no", "no", "yes", "Yes ", "YES", "yes"]
    assert_is_read_as(model(base().assign(t=t)), BASE)


@pytest.mark.parametrize("levels", [(1, 2), ("A", "B"), (-1, 1)])
def test_an_ambiguous_treatment_needs_its_level_named(levels):
    data = recoded("t", *levels)
    with pytest.raises(attest.DataError, match="treated="):
        model(data)
    assert_is_read_as(model(data, treated=levels[1]), BASE)
    assert model(data, treated=levels[0]).fit("aipw").params["ATT"] == pytest.approx(-7 / 3)
    with pytest.raises(attest.DataError, match="not a level"):
        model(data, treated="Z")


def test_a_treatment_needs_two_levels():
    with pytest.raises(attest.DataError, match=r"has 1: 1 \(10 rows\)"):
        model(base().assign(t=1))
    with pytest.raises(attest.DataError, match=r"0 \(6 rows\), 1 \(3 rows\), 2 \(1 row\)"):
        model(base().assign(t=[0] * 6 + [1, 1, 1, 2]))


def test_true_and_yes_are_one():
    assert_is_read_as(model(base().assign(dose=5 * base().t), treatment="I(dose > 0) ~ x"), BASE)
    event = base().y > 4
    expected = stratified(base().assign(y=event.astype(int)))
    for y in (event, event.map({True: "Yes", False: "no"}), event.astype("category")):
        assert_is_read_as(model(base().assign(y=y)), expected)
    assert_is_read_as(model(base(), "I(y > 4) ~ x"), expected)
    with pytest.raises(attest.DataError, match="'alive', 'dead'"):
        model(base().assign(y=event.map({True: "dead", False: "alive"})))


def mixed():
    return base().assign(t=base().t == 1, x=base().x.map({0: "a", 1: "b"}))


STORAGE = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda data: data.astype(object),
    "polars": lambda data: pl.from_pandas(data.convert_dtypes()),
    "arrow table": lambda data: pa.Table.from_pandas(data.convert_dtypes()),
    "dict": lambda data: {name: values.to_numpy() for name, values in data.items()},
}


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("frame", [base, mixed])
@pytest.mark.parametrize("gap", [None, "x", "t", "y"])
def test_storage_types_with_and_without_gaps(store, frame, gap):
    data = frame()
    if gap:
        data[gap] = data[gap].convert_dtypes().mask(data.index == 0)
    fitted = model(STORAGE[store](data))
    assert_is_read_as(fitted, WITHOUT_FIRST_ROW if gap else BASE)
    result = fitted.fit("or", "HC0")
    assert result.n_dropped == bool(gap)
    assert not gap or says(result, "missing_values", "1 row ", f"{gap} (1)")


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float32", "float16", "Int8", "int8[pyarrow]"])
def test_small_types_do_not_overflow(dtype):
    data = simulated().assign(age=lambda x: (45 + 15 * x.a).round())
    formulas = "y ~ age + I(age**2) + I((40 - age)**3)", "t ~ age + I(age**2)"
    small = model(data.astype({"age": dtype}), *formulas)
    assert answer(small.fit()) == pytest.approx(answer(model(data, *formulas).fit()), rel=1e-12)


def test_booleans_add_as_numbers_and_dummies_combine_as_booleans():
    data = simulated().assign(u=lambda x: x.a > 0, v=lambda x: x.b > 0)
    numbers = data.astype({"u": int, "v": int}).assign(s=lambda x: x.u + x.v, n=data.u & ~data.v)
    expected = answer(model(numbers, "y ~ s + n", "t ~ a").fit())
    for frame in (data, numbers):
        assert answer(model(frame, "y ~ I(u + v) + I(u & ~v)", "t ~ a").fit()) == pytest.approx(
            expected
        )


@pytest.mark.parametrize("convert", [str, lambda x: f" {x!r} ", Decimal])
def test_numbers_stored_as_text(convert):
    data = simulated().assign(c=lambda x: x.c.round())
    stored = data.assign(**{name: [convert(x) for x in data[name]] for name in ("y", "a", "c")})
    for outcome in ("y ~ a + I(c**2)", "y ~ a + C(c)"):
        expected = answer(model(data, outcome, "t ~ a").fit())
        stored["c"] = [convert(x + 0.0) for x in data.c]
        assert answer(model(stored, outcome, "t ~ a").fit()) == pytest.approx(expected)


@pytest.mark.parametrize("stray", ["1,5", "1,234", "n/a", "$12", "7%", "."])
@pytest.mark.parametrize("column", ["x", "y"])
def test_unreadable_numbers_are_quoted(stray, column):
    data = base().astype({column: str})
    data.loc[3, column] = stray
    with pytest.raises(attest.DataError, match="cannot be read") as caught:
        model(data)
    assert repr(stray) in str(caught.value)


def test_levels_that_look_alike_are_named():
    data = simulated()
    data["kind"] = data.kind.map({"p": "Male", "q": "male ", "r": "Female"})
    with pytest.warns(attest.AttestWarning, match="'Male' and 'male '"):
        model(data, "y ~ kind", "t ~ a")


def test_unused_levels_are_ignored():
    data = pd.concat([mixed(), pd.DataFrame({"x": ["gone"], "t": [True], "y": [np.nan]})])
    data["x"] = pd.Categorical(data.x, ["never", "gone", "b", "a"])
    assert_is_read_as(model(data), BASE)
    assert_is_read_as(model(data, "y ~ C(x, Treatment('a'))", "t ~ C(x, Sum)"), BASE)


INDEXES = {
    "duplicated": pd.Index([0, 0, 1, 1, 2, 2, 3, 3, 4, 4]),
    "shuffled": pd.Index([7, 2, 9, 0, 4, 1, 8, 3, 6, 5]),
    "strings": pd.Index(list("jihgfedcba")),
    "levels": pd.MultiIndex.from_product([["u", "v"], range(5)]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_any_index_and_any_form_of_weights(index):
    plain = base().assign(w=np.arange(1.0, 11), g=[0, 1, 2, 3, 4] * 2).iloc[::-1]
    expected = model(plain, weights="w", groups="g").fit()
    data = plain.set_axis(INDEXES[index])
    before = data.copy()
    for w, g in (("w", "g"), (data.w, data.g), (data.w.to_numpy(), list(data.g))):
        result = model(data, weights=w, groups=g).fit()
        assert answer(result) == pytest.approx(answer(expected))
        for name in ("influence", "weights", "propensity"):
            assert getattr(result, name).index.equals(data.index)
            np.testing.assert_allclose(getattr(result, name), getattr(expected, name))
    pd.testing.assert_frame_equal(data, before)


def test_a_series_is_matched_by_label_or_refused():
    data = base().assign(w=np.arange(1.0, 11))
    assert_is_read_as(model(data, weights=data.w[::-1]), stratified(data))
    with pytest.raises(attest.DataError, match="index of weights"):
        model(data.set_axis(INDEXES["duplicated"]), weights=data.w)


def test_the_model_owns_its_data():
    data, w = simulated(), np.ones(300)
    fitted = model(data, "y ~ a", "t ~ a", weights=w)
    before = fitted.fit_by("kind").table
    data.loc[:, ["y", "a"]], data.loc[:9, "kind"], w[:9] = 0.0, "p", 50
    pd.testing.assert_frame_equal(fitted.fit_by("kind").table, before)


@pytest.mark.parametrize(
    "term", ["center(x)", "standardize(x)", "bs(x, df=1, degree=1)", "I(x == 1)"]
)
def test_a_gap_under_a_transformation_drops_its_row(term):
    data = base().assign(x=base().x.mask(base().index == 0))
    assert_is_read_as(model(data, f"y ~ {term}", f"t ~ {term}"), WITHOUT_FIRST_ROW)


def test_gaps_in_weights_groups_and_text_join_the_common_sample():
    gap = np.r_[np.nan, np.ones(9)]
    assert_is_read_as(model(base(), weights=gap), WITHOUT_FIRST_ROW)
    assert_is_read_as(
        model(base(), weights=np.ma.masked_equal(np.r_[9, gap[1:]], 9)), WITHOUT_FIRST_ROW
    )
    assert model(base(), groups=[np.nan, *"abcabcabc"]).fit().nobs == 9
    assert_is_read_as(model(mixed().assign(x=[" ", *mixed().x[1:]])), WITHOUT_FIRST_ROW)
    assert_is_read_as(model(base().assign(unused=np.nan)), BASE)
    with pytest.raises(attest.DataError, match=r"x \(1\), weights \(1\)"):
        model(base().assign(x=gap[::-1]), weights=gap, missing="raise")


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"outcome": "y ~ np.log(x)"}, r"np.log\(x\) is infinite or undefined in 5 rows"),
        ({}, {"outcome": "np.sqrt(y - 2) ~ x"}, r"np.sqrt\(y - 2\) is .* in 1 row"),
        ({"y": [np.inf, *range(9)]}, {}, "y is infinite or undefined in 1 row"),
        ({"x": [-np.inf] * 2 + [1] * 8}, {"outcome": "y ~ I(x > 0)"}, "x is infinite .* 2 rows"),
        ({"y": np.nan}, {}, r"No rows are left.*y \(10\)"),
        ({"w": [-1] + [1] * 9}, {"weights": "w"}, "w is negative in 1 row"),
        ({"x": pd.date_range("2020", periods=10)}, {}, "x holds dates"),
        ({"x": [[1]] * 10}, {}, "x holds lists"),
        ({}, {"weights": [1, 2]}, "one value for each of the 10 rows"),
        ({}, {"subset": [0, 1, 1, 0]}, "make it boolean"),
    ],
)
def test_unusable_values(changes, options, words):
    with pytest.raises(attest.DataError, match=words):
        model(base().assign(**changes), **options)


def test_subset_takes_a_mask_or_labels():
    data = base().set_axis(list("abcdefghij"))
    for subset in (data.index != "a", data.y != 1, list("bcdefghij")):
        assert_is_read_as(model(data, subset=subset), WITHOUT_FIRST_ROW)


def test_files_as_people_save_them(tmp_path):
    data = base().assign(y=base().y / 2)
    clean = (BASE[0] / 2, BASE[1] / 2)
    csv = data.to_csv(index=False)
    for good in (
        "\ufeff" + csv,
        csv.replace("\n", "\r\n"),
        csv + ",,\n,,\n",
        csv.replace(",", ",\t").replace("\t", "", 2),
    ):
        assert_is_read_as(model(pd.read_csv(io.BytesIO(good.encode()))), clean)
    for bad, words in (
        (data.to_csv(index=False, sep=";"), "separator"),
        (data.to_csv(index=False, decimal=","), "decimal="),
        ("Study results,,\n" + csv, "skiprows"),
        (csv.replace("x,t,y", "x, t, y"), "Did you mean ' y'"),
        (csv + csv, r"'t' \(1 row\)"),
    ):
        with pytest.raises(attest.DataError, match=words):
            model(pd.read_csv(io.StringIO(bad)))
    labelled = mixed().assign(t=pd.Categorical(base().t.map({0: "control", 1: "treated"})))
    labelled.to_stata(tmp_path / "data.dta", write_index=False)
    labelled.to_parquet(tmp_path / "data.parquet")
    assert_is_read_as(model(pd.read_stata(tmp_path / "data.dta")), BASE)
    assert_is_read_as(
        model(pd.read_parquet(tmp_path / "data.parquet", dtype_backend="pyarrow")), BASE
    )


def test_polars_masks_nested_columns_and_large_ids():
    ids = [None, *(2**60 + j % 3 for j in range(9))]
    data = pl.from_pandas(base()).with_columns(nested=pl.struct("x", "y"), id=pl.Series(ids))
    assert_is_read_as(model(data, subset=data["y"] != 1), WITHOUT_FIRST_ROW)
    assert "3 clusters" in text(model(data, groups="id").fit().summary())


def test_labels_cannot_select_from_a_duplicated_index():
    with pytest.raises(attest.DataError, match="make it boolean"):
        model(base().set_axis(INDEXES["duplicated"]), subset=[0, 1] * 5)


def test_two_words_for_no_are_not_an_outcome():
    with pytest.raises(attest.DataError, match="Recode"):
        model(base().assign(y=["C", "F"] * 5))


def ordered(values, levels):
    """The same ordered column, as polars and Arrow hold it."""
    arrow = pa.array(pd.Categorical(values, levels, ordered=True))
    enum = pl.Series(list(values), dtype=pl.Enum(levels))
    return {
        "polars": enum,
        "arrow": arrow,
        "pandas": pd.Series(pd.arrays.ArrowExtensionArray(arrow)),
    }


@pytest.mark.parametrize("library", ["polars", "arrow", "pandas", "dict"])
def test_ordered_categories_keep_their_order(library):
    def frame(data, name, values, levels):
        own = ordered(values, levels)
        if library == "polars":
            return pl.from_pandas(data).with_columns(**{name: own[library]})
        if library == "arrow":
            return pa.table(data).append_column(name, own[library])
        return (
            {**data, name: own["polars"]}
            if library == "dict"
            else data.assign(**{name: own[library]})
        )

    data = frame(DATA, "edu", np.take(GRADES, DATA.w - 1), GRADES)
    ours = attest.att("y ~ I(edu >= 'mid')", "t", data, subset="edu >= 'low'").fit()
    assert ours.params.equals(attest.att("y ~ I(w >= 2)", "t", DATA).fit().params)
    panel = staggered().query("year > 2002 and first != 2003").reset_index(drop=True)
    waves = np.take(GRADES, panel.year - 2003)
    expected = did_model(panel, "y ~ 1", "on").fit().params.tolist()
    for given, time in (
        (frame(panel, "wave", waves, GRADES), "wave"),
        (panel, ordered(waves, GRADES).get(library, ordered(waves, GRADES)["polars"])),
    ):
        assert did_model(given, "y ~ 1", "on", time=time).fit().params.tolist() == expected


def test_the_callers_array_may_change_afterwards():
    names = ["y", "t", "a", "b", "c", "event"]
    values = DATA[names].to_numpy(copy=True)
    model = simple_model(pd.DataFrame(values, columns=names, copy=False))
    values[:] = values[::-1] * 2
    for call in (lambda x: x.fit_by("event"), lambda x: x.trim(0.6).fit()):
        assert call(model).params.tolist() == pytest.approx(call(simple_model()).params.tolist())
