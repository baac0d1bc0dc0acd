"""Three formulas on one sample, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, instrument_model, lottery, quietly, says, text

import attest

pytestmark = few_refits
DATA = lottery()


def figures(model):
    return quietly(model.fit, "aipw", "HC0").summary_frame()


def assert_same(one, two):
    pd.testing.assert_frame_equal(figures(one), figures(two), rtol=1e-7)


def test_bare_names_and_dots_leave_out_the_three_roles():
    data = DATA[["y", "d", "z", "a", "b", "w"]]
    expected = attest.late("y ~ a + b", "d ~ a + b", "z ~ a + b", data, weights="w")
    for formulas in [("y ~ a + b", "d", "z"), ("y ~ .", "d", "z"), ("y ~ a + b", "d ~ .", "z ~ .")]:
        assert_same(attest.late(*formulas, data, weights="w"), expected)


def test_formulas_see_the_callers_names():
    def half(x):
        return x / 2

    assert_same(
        attest.latt("y ~ a", "d ~ half(c)", "z", DATA), attest.latt("y ~ a", "d ~ c", "z", DATA)
    )


@pytest.mark.parametrize(
    ("d", "z", "options"),
    [
        ({0: "no", 1: "Yes "}, {0: False, 1: True}, {}),
        ({0: "placebo", 1: "drug"}, {0: "no", 1: "yes"}, {"treated": "drug"}),
        ({0: 2, 1: 1}, {0: "0", 1: "1"}, {"treated": 1}),
    ],
)
def test_other_codings(d, z, options):
    coded = DATA.assign(d=DATA.d.map(d), z=DATA.z.map(z))
    assert_same(instrument_model(coded, **options), instrument_model(DATA))


@pytest.mark.parametrize("column", ["y", "d", "z", "a", "b", "c"])
def test_a_gap_in_any_formula_costs_the_row_in_both_stages(column):
    gaps = DATA.assign(**{column: DATA[column].mask(DATA.index % 9 == 0)})
    ours, theirs = (attest.late("y ~ a", "d ~ b", "z ~ c", x) for x in (gaps, gaps.dropna()))
    assert_same(ours, theirs)
    assert says(ours.fit("aipw", "HC0"), "missing_values", "45 rows", column)


def test_missing_outcomes_leave_the_first_stage_whole():
    gaps = DATA.assign(y=DATA.y.mask((DATA.index % 4 == 0) & (DATA.d == 1)))
    result = instrument_model(gaps, observed="d + a").fit("aipw")
    reduced = attest.ate("y ~ a + c", "z ~ a + b", gaps, observed="d + a").fit("aipw")
    whole = instrument_model(DATA).fit("aipw")
    np.testing.assert_allclose(result.params[1:], [reduced.params["ATE"], whole.params.iloc[2]])
    assert says(result, "missing_outcomes", "instrument z is 1")
    with pytest.raises(attest.DataError, match="trim cannot follow observed="):
        result.model.trim(0.9)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (("y ~ a", "d", "g"), {}, "instrument g must be binary, but has 25 levels"),
        (("y ~ a", "kind", "z"), {}, "treatment kind must be binary, but has 3 levels"),
        (("y ~ a", "d", "z"), {"subset": "z == 1"}, "instrument z must be binary, but has 1 level"),
        (("y ~ a", "d", "kind"), {"subset": "kind != 'r'"}, r"encourages.*I\(kind == 'p'\)"),
        (("y ~ a", "kind", "z"), {"subset": "kind != 'r'"}, "treated='p'"),
        (("y ~ a", "d", "I(a == a.max())"), {}, "among the regressors"),
        (("y ~ b", "d", "I(a == a.max())"), {}, "at least 2 rows at each"),
        (("y ~ a + z", "d ~ a", "z ~ a"), {}, "instrument z is among the regressors in 'y ~"),
        (("y ~ a", "d ~ a * z", "z"), {}, "instrument z is among the regressors in 'd ~"),
        (("y ~ d + a", "d ~ a", "z ~ a"), {}, "treatment d is among the regressors"),
        (("y ~ a", "d ~ y", "z"), {}, "outcome y is among the regressors"),
        (("y ~ a", "d", "d"), {}, "d is both the treatment and the instrument"),
        (("d ~ a", "d", "z"), {}, "d is both the outcome and the treatment"),
        (("y ~ a", "d", "zz"), {}, "no column 'zz'"),
        (("y ~ a", "d", "z + w"), {}, "one variable to the left"),
        (("y ~ a", "d", None), {}, "instrument must be a formula"),
        (("y ~ a | z", "d", "z"), {}, "attest.late"),
        (("y ~ a", "d", "z"), {"control": 0}, "control= is not offered"),
        (("y ~ a", "d", "z"), {"predictions": ("a", "b")}, "predictions= is not offered"),
        (("y ~ a", "d", "z"), {"cluster": "g"}, "groups="),
    ],
)
def test_what_is_refused(formulas, options, message):
    with pytest.raises(attest.DataError, match=message):
        attest.late(*formulas, DATA, **options)


def test_other_models_point_here():
    with pytest.raises(attest.DataError, match=r"attest\.late or attest\.latt"):
        attest.att("y ~ a", "d", DATA, instrument="z")
    with pytest.raises(attest.DataError, match=r"attest\.late or attest\.latt"):
        attest.ate("y ~ a | z", "d", DATA)


def test_a_first_stage_of_zero_is_refused():
    data = {"y": np.arange(8) ** 2, "d": [0, 1] * 4, "z": [0] * 4 + [1] * 4}
    with pytest.raises(attest.DataError, match="first stage is 0"):
        attest.late("y ~ 1", "d", "z", data).fit("ipw_ratio")


def test_no_overlap_in_the_instrument():
    data = DATA.assign(kind=DATA.kind.mask((DATA.index < 30) & (DATA.z == 1), "s"))
    with pytest.raises(attest.OverlapError, match=r"instrument z lacks overlap.*kind") as error:
        attest.late("y ~ a + kind", "d", "z", data).fit()
    assert list(error.value.rows) == list(data.index[data.kind == "s"])

    dropping = attest.late("y ~ a + kind", "d", "z", data, overlap="drop")
    assert_same(dropping, attest.late("y ~ a + kind", "d", "z", data[data.kind != "s"]))
    with pytest.warns(attest.OverlapWarning, match="instrument z is 1"):
        assert text(dropping.fit()).count("overlap='drop' left out") == 1
    with pytest.raises(attest.DataError, match="different rows"):
        attest.late("y ~ a", "d ~ kind", "z", data, overlap="drop").fit("aipw")


def test_diagnostics_are_across_the_instrument():
    result = instrument_model(DATA).fit()
    theirs = attest.ate("y ~ a + c", "z ~ a + b", DATA).fit()
    pd.testing.assert_frame_equal(result.balance("w").table, theirs.balance("w").table)
    assert says(result.balance(), "arms", "instrument z is 1") and result.plot_balance().axes
    assert result.plot_overlap().axes[0].get_legend_handles_labels()[1][0].startswith("With z")
    assert says(result.model.compare(["hir", "aipw"]).balance(), "arms", "instrument z is 1")
