"""Only fits that ask the same question of the same rows can be pooled."""

import pytest
from cases import did_model, few_refits, simple_model, simulated, staggered

import attest

pytestmark = few_refits
DATA, PANEL = simulated(), staggered()


def levels(control):
    return attest.att("y ~ a", "kind", DATA, treated="p", control=control)


PAIRS = {
    "control: q; r": lambda: (levels("q"), levels("r")),
    "propensity regressors: a \\+ b; a": lambda: (
        simple_model(),
        attest.att("y ~ a + c", "t ~ a", DATA),
    ),
    "control outcome regressors": lambda: (simple_model(), attest.att("y ~ a", "t ~ a + b", DATA)),
    "weights: none; w": lambda: (simple_model(), simple_model(weights="w")),
    "their weights\\.": lambda: (simple_model(weights=DATA.w), simple_model(weights=1 / DATA.w)),
    "subset: a>0; a<0": lambda: (simple_model(subset="a > 0"), simple_model(subset="a < 0")),
    "rows: two share only 0": lambda: (
        simple_model(subset=DATA.a > 0),
        simple_model(subset=DATA.a < 0),
    ),
    "limit=0; .*limit=1": lambda: [
        attest.att("y ~ a", "t", DATA, subset="a < @limit", eval_env={"limit": x}) for x in (0, 1)
    ],
    "family": lambda: (simple_model(), simple_model(family="poisson")),
    "unit of the covariance": lambda: (simple_model(), simple_model(groups="g")),
    "survey": lambda: (simple_model(weights="w"), simple_model(survey=attest.Survey("w", "kind"))),
    "trimming: 0.6; 0.7": lambda: (simple_model().trim(0.6), simple_model().trim(0.7)),
    "subgroup: kind is p": lambda: [
        x.model for x in simple_model().fit_by("kind").results.values()
    ],
    "kind of data: panel": lambda: (did_model(), did_model(unit=None)),
    "control='not_yet'": lambda: (did_model(), did_model(control="not_yet")),
}


@pytest.mark.parametrize("words", PAIRS)
def test_fits_that_differ_are_refused(words):
    with pytest.raises(attest.DataError, match=words):
        attest.pool([model.fit("or", cov_kwds={"refits": 1}) for model in PAIRS[words]()])


def test_the_same_call_is_pooled_however_it_is_spelt_or_saved(tmp_path):
    options = {"subset": "b > -1", "weights": DATA.w.to_numpy()}
    attest.att("y ~ a + c", "t", DATA, **options).fit().save(tmp_path / "one.attest")
    other = attest.att("y ~ c+a", "t", DATA.assign(b=DATA.b + 0.1), **options).fit()
    fits = [attest.load(tmp_path / "one.attest"), other]
    assert attest.pool(fits).params.tolist() == pytest.approx(
        ((fits[0].params + other.params) / 2).tolist()
    )
