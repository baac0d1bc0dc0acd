"""Arrays in place of formulas, and arguments that cannot be honoured."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    METHODS,
    answer,
    base,
    few_refits,
    simple_model,
    simulated,
    text,
)

import attest

pytestmark = few_refits


def test_a_family_checks_its_outcome():
    with pytest.raises(attest.DataError, match="between 0 and 1, but y runs from 1 to 10"):
        attest.att("y ~ x", "t ~ x", base(), family="binomial")
    with pytest.raises(attest.DataError, match="at least 0"):
        attest.att("I(y - 2) ~ x", "t ~ x", base(), family="poisson")


def test_arrays_give_what_formulas_give():
    data = simulated()
    g, f = (sm.add_constant(data[list(names)]) for names in ("ac", "ab"))
    expected = simple_model(weights="w", groups="g", calibrate="b").compare(METHODS).table
    for convert in (lambda x: x, np.asarray):
        arrays = map(convert, (data.y, data.t, g, f))
        options = {"weights": data.w, "groups": data.g, "calibrate": convert(f[["const", "b"]])}
        model = attest.ATT(*map(convert, arrays), **{k: convert(v) for k, v in options.items()})
        pd.testing.assert_frame_equal(model.compare(METHODS).table, expected, rtol=1e-8)
    assert list(model.fit().balance().table.index) == ["x1", "x3", "x2"]
    pair = attest.ATT(data.y, data.t, (g, f), f).fit()
    assert answer(pair) == pytest.approx(
        answer(attest.att(("y~a+c", "y~a+b"), "t~a+b", data).fit())
    )
    assert "controls: y ~ const + a + c treated: y ~ const + a + b" in text(pair.summary())
    with pytest.raises(attest.DataError, match="column of ones"):
        attest.ATT(data.y, data.t, data[["a"]], f)
    with pytest.raises(attest.DataError, match="index of exog_outcome"):
        attest.ATT(data.y, data.t, g[::-1], f)
    with pytest.raises(attest.DataError, match="299 rows"):
        attest.ATT(data.y, data.t[1:], g, f)


@pytest.mark.parametrize(
    ("options", "arguments", "words"),
    [
        ({"famly": "binomial"}, {}, "Did you mean 'family'"),
        ({"family": "binomal"}, {}, "Did you mean 'binomial'"),
        ({"ps_link": "probot"}, {}, "Did you mean 'probit'"),
        ({"missing": "rase"}, {}, "Did you mean 'raise'"),
        ({"weights": "ww"}, {}, "Did you mean 'w'"),
        ({"pooled": "no"}, {}, "True or False"),
        ({"repeats": 3}, {}, "only with ps_learner"),
        ({}, {"method": "aiwp"}, "Did you mean 'aipw'"),
        ({}, {"cov_type": "jacknife"}, "Did you mean 'jackknife'"),
        ({}, {"cov_type": "HC3"}, "Did you mean 'HC0'"),
        ({}, {"covtype": "HC0"}, "Did you mean 'cov_type'"),
        ({}, {"weights": "w"}, "Pass it to attest.att"),
        ({}, {"cov_type": "cluster"}, "needs clusters"),
        ({}, {"cov_type": "HC0", "cov_kwds": {"groups": "g"}}, "would ignore the groups"),
        ({}, {"cov_kwds": {"group": "g"}}, "Did you mean 'groups'"),
        ({}, {"cov_type": "HC0", "cov_kwds": {"refits": 5}}, "only to cov_type='jackknife'"),
        ({}, {"cov_type": "jackknife", "cov_kwds": {"refits": 0}}, "at least 1"),
        ({}, {"use_t": "yes"}, "True, False or None"),
    ],
)
def test_arguments_that_cannot_be_honoured(options, arguments, words):
    with pytest.raises(attest.DataError, match=words):
        simple_model(**options).fit(**arguments)


def test_a_series_beside_unlabelled_data_is_matched_by_position():
    data = simulated().sample(frac=1, random_state=0)
    expected = attest.att("y ~ a", "t ~ a", data, weights="w").fit_by("kind").params
    x, columns = sm.add_constant(data.a.to_numpy()), {k: v.to_numpy() for k, v in data.items()}
    for model in (
        attest.ATT(data.y.to_numpy(), data.t.to_numpy(), x, x, weights=data.w),
        attest.att("y ~ a", "t ~ a", columns, weights=data.w),
    ):
        np.testing.assert_allclose(model.fit_by(data.kind).params, expected)
