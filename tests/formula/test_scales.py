"""A formula shows whether its outcome is a logarithm or a change, whose ratio misleads."""

import pytest
from cases import few_refits, simulated

import attest


@few_refits
@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ("np.log(y)", "a logarithm"),
        ("I(100 * np.log1p(y))", "a logarithm"),
        ("y.apply(np.log)", "a logarithm"),
        ("I(y - c)", "a change"),
        ("I((-c + y) / 2)", "a change"),
        ("y.sub(c)", "a change"),
    ],
)
def test_a_ratio_of_logarithms_or_changes_is_warned_of(outcome, words):
    result = attest.att(f"{outcome} ~ a", "t ~ a", simulated()).fit()
    for source, name in ((result, "percent"), (result.bootstrap(9, seed=0), "ratio")):
        with pytest.warns(attest.AttestWarning, match=f"is {words}"):
            source.contrast(name)


@few_refits
@pytest.mark.parametrize(
    "outcome", ["I(np.log(y) > 1)", "I(1 - event)", "I(y / np.log(2))", "I(y - c > 3)", "log_y"]
)
def test_a_ratio_of_levels_is_not(outcome):
    """Nothing is guessed from a column's name."""
    result = attest.att(f"{outcome} ~ a", "t ~ a", simulated().eval("log_y = y")).fit()
    assert result.contrast()["estimate"] == pytest.approx(
        result.params["EY1"] / result.params["EY0"]
    )
