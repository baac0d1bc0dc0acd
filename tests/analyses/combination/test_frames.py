"""Two frames, as people store them. Each gives what clean ones give, or an error that names it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import says, two_frames

import attest

SOURCE, TARGET = (x.assign(man=1 * (x.b > 0), code=x.g % 3) for x in two_frames())
FORMULA = "y ~ a + kind + man + C(code)"


def fit(source=SOURCE, target=TARGET, formula=FORMULA, **options):
    return attest.transport(formula, source, target, **options).fit("aipw", "HC0")


STORED = {
    "categories": lambda x: x.astype({"kind": "category", "code": "category"}),
    "another order": lambda x: x.astype({"kind": pd.CategoricalDtype(list("rsqp"), ordered=True)}),
    "booleans": lambda x: x.astype({"man": bool}),
    "nullable": lambda x: x.astype({"man": "boolean"}).convert_dtypes(),
    "numbers as text": lambda x: x.astype({"a": str, "code": str}),
    "floats": lambda x: x.astype({"man": float, "code": float}),
    "columns reversed": lambda x: x.iloc[:, ::-1],
    "labels that repeat": lambda x: x.set_index(["kind", "code"], drop=False),
    "polars": lambda x: pl.DataFrame(x.to_dict("list")),
    "a dict": lambda x: x.to_dict("list"),
    "odd further columns": lambda x: x.assign(
        **{"in target": 1, "w": [[]] * len(x), "b": pd.Timestamp(0)}
    ),
}


@pytest.mark.parametrize("way", STORED)
def test_either_frame_may_be_stored_its_own_way(way, tmp_path):
    change, expected = STORED[way], fit().summary_frame()
    for frames in [
        (change(SOURCE), TARGET),
        (SOURCE, change(TARGET)),
        map(change, (SOURCE, TARGET)),
    ]:
        result = fit(*frames)
        pd.testing.assert_frame_equal(result.summary_frame(), expected)
        result.save(tmp_path / "fit.attest")
        np.testing.assert_allclose(attest.load(tmp_path / "fit.attest").weights, result.weights)


def test_the_targets_own_outcome_is_never_read_or_kept():
    result = fit(target=TARGET.assign(y="secret"))
    assert result.params.equals(fit().params) and "secret" not in set(result._design.frame.y)


def test_neither_frame_is_changed_or_shared():
    source, target = SOURCE.copy(), TARGET.copy()
    model = attest.transport(FORMULA, source, target)
    assert source.equals(SOURCE) and target.equals(TARGET) and not source.attrs
    source.loc[:, "a"], target.loc[:, "a"] = 0.0, 0.0
    assert model.fit("aipw", "HC0").params.equals(fit().params)


def test_gaps_are_counted_in_each_frame():
    source = SOURCE.assign(y=SOURCE.y.mask(np.arange(len(SOURCE)) < 3))
    target = TARGET.assign(a=TARGET.a.mask(np.arange(len(TARGET)) < 2))
    result = fit(source, target)
    assert result.params.equals(fit(SOURCE[3:], TARGET[2:]).params) and result.n_dropped == 5
    assert says(result, "missing_values", "In the source", "y (3)")
    assert says(result, "missing_values", "In the target", "a (2)")


def test_a_dot_leaves_out_the_treatment_and_the_weights():
    source = SOURCE[["y", "a", "kind", "arm", "w"]]
    options = {"treatment": "arm", "weights": "w"}
    assert fit(source, formula="y ~ .", **options).params.equals(
        fit(formula="y ~ a + kind", **options).params
    )


def test_options_may_be_pairs_or_serve_one_frame():
    assert fit(subset=("c > 0", None)).params.equals(fit(SOURCE.query("c > 0")).params)
    assert fit(subset="c > 0").params.equals(
        fit(SOURCE.query("c > 0"), TARGET.query("c > 0")).params
    )
    one = fit(SOURCE.drop(columns="w"), weights="w")
    assert one.params.equals(fit(weights=(None, TARGET.w.to_numpy())).params)
    assert says(one, "weights_of_one_frame", "Only the target", "source count equally")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": TARGET.drop(columns="a")}, "In the target: .* no column 'a'"),
        ({"source": SOURCE.drop(columns="a")}, "In the source: .* no column 'a'"),
        ({"source": TARGET, "target": SOURCE}, "In the source: .* no column 'y'"),
        ({"treatment": "arms"}, "In the source: .* Did you mean 'arm'"),
        (
            {"target": TARGET.assign(man=TARGET.man.map({0: "F", 1: "M"}))},
            "man holds numbers in the source .* labels in the target",
        ),
        (
            {"source": SOURCE.assign(code=SOURCE.kind)},
            "code holds labels in the source .* numbers in the target",
        ),
        (
            {"target": TARGET.astype({"man": "category"})},
            "numbers in the source .* categories in the target",
        ),
        (
            {"target": TARGET.assign(a=TARGET.a.astype(str).str.replace(".", ","))},
            "In the target: a looks numeric",
        ),
        ({"target": TARGET.assign(a=np.inf)}, "In the target: a is infinite"),
        ({"target": TARGET.assign(a=np.nan)}, "In the target: No rows are left"),
        (
            {"target": TARGET.assign(a=TARGET.a + 9)},
            "a ranges from .* source rows, but .* target rows",
        ),
        (
            {"source": SOURCE.query("kind != 'r'")},
            "the level 'r' of kind has .* target rows and no source rows",
        ),
        (
            {"target": TARGET.assign(w=-1), "weights": "w"},
            "In the target: Weights cannot be negative",
        ),
        (
            {"target": TARGET.rename(columns={"w": "W"}), "weights": "w"},
            "In the target: .* Did you mean 'W'",
        ),
        ({"weights": "wait"}, "no column 'wait'"),
        ({"weights": SOURCE.w}, r"a pair \(source, target\)"),
        ({"subset": "arm == 1"}, "In the target"),
        ({"target": 3}, "In the target: data must be"),
        ({"treatment": "arm ~ a"}, "It needs no formula"),
        ({"treatment": "kind"}, "treatment kind is among the regressors"),
        ({"treatment": "g"}, "In the source: The treatment g must have two levels"),
        ({"treatment": "y"}, "both the outcome and the treatment"),
        ({"selection": "t ~ a"}, "selection must be a right-hand side"),
        ({"selection": "a + y"}, "The outcome y is among the regressors"),
        ({"formula": ("y ~ a", "y ~ c")}, "needs treatment= too"),
        ({"treated": 1}, "needs treatment= too"),
        *(
            ({name: value}, f"does not take {name}=")
            for name, value in [
                ("observed", "a"),
                ("pooled", True),
                ("propensity", 0.5),
                ("predictions", ("a", "c")),
            ]
        ),
    ],
)
def test_an_error_names_its_cause_and_its_frame(arguments, message):
    with pytest.raises(attest.DataError, match=message):
        fit(**arguments)


def test_a_later_column_must_be_in_both_frames():
    with pytest.raises(attest.DataError, match="must be in both the source and the target"):
        fit().effect_model("amount")


def test_further_columns_may_differ_in_how_they_store_numbers():
    def by_groups(target):
        model = attest.transport("y ~ a", SOURCE, target)
        return model.fit_by("code", "aipw", "cluster", {"groups": "g"}).summary_frame()

    pd.testing.assert_frame_equal(
        by_groups(TARGET.astype({"code": str, "g": str})), by_groups(TARGET), check_index_type=False
    )


@pytest.mark.parametrize("arguments", [{"formula": "zzz ~ a"}, {"selection": "a + y"}])
def test_no_error_shows_the_column_that_marks_the_target(arguments):
    with pytest.raises(attest.DataError) as error:
        fit(SOURCE[["y", "a", "kind", "man", "code"]], **arguments)
    assert "in target" not in str(error.value) and "treatment" not in str(error.value)
