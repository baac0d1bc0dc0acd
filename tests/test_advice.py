"""Follow each piece of advice that an error or the manual gives, and find that it runs."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import did_model, few_refits, instrument_model, quietly, simulated, staggered
from sklearn.linear_model import LinearRegression

import attest
from attest._vocabulary import VOCABULARY

pytestmark = few_refits


DATA = simulated().assign(p=0.4, events=lambda x: x.w - 1, exposure=lambda x: x.amount)
DATA = DATA.assign(
    **{f"rep{j}": DATA.w * (1 + (DATA.g % 4 == j) - (DATA.g % 4 == 3)) for j in range(3)}
)
PANEL = staggered(60)
SURVEY = attest.Survey("w", "kind", "g")
LEARNED = {"outcome_learner": LinearRegression(), "seed": 1}


def model(outcome="y ~ a", treatment="t", data=DATA, build=attest.att, **options):
    return build(outcome, treatment, data, **options)


def fit(*args, **options):
    return model(*args, **options).fit()


def study(outcome="y ~ 1", treatment="first", data=PANEL, **options):
    return did_model(data, outcome, treatment, **options).fit()


def replicates(**options):
    return fit(survey=attest.Survey("w", replicates="rep*", **options))


def term(code):
    """The manual's x, a and b stand for numbers, and g for a category."""
    data = DATA.assign(x=DATA.c + 2, g=DATA.kind.replace("p", "reference"), condition=DATA.c > 0)
    return attest.att(f"y ~ {code}", "t", data, eval_env={"pd": pd, "bins": [0, 2, 4]}).fit()


#: For each kind of word, how the code in its advice is run.
RUNNERS = {
    "method": lambda code: model().fit(eval(code)),
    "contrast": lambda code: fit("event ~ a").contrast(eval(code)),
    "cov_type": lambda code: model(groups="g").fit(cov_type=eval(code)),
    "family": lambda code: fit("event ~ a", family=eval(code, {"sm": sm})),
    "formula": term,
    "did": lambda code: eval(f"study().{code}" if "(" in code else f"study({code})"),
    "replicates": lambda code: eval(f"replicates({code})"),
}
#: The code that is no whole argument of its kind.
FRAGMENTS = {
    **{f"attest.{x}": lambda x=x: fit(build=getattr(attest, x)) for x in ("att", "ate", "atu")},
    "attest.late": lambda: instrument_model(build=attest.late).fit(),
    "attest.latt": lambda: instrument_model(build=attest.latt).fit(),
    "ps_learner='auto'": lambda: fit(ps_learner="auto", folds=2),
    "outcome_learner='auto'": lambda: model(outcome_learner="auto", folds=2).fit("aipw"),
    "'ast'": lambda: model(build=attest.ate).fit("ast"),
    "attest.Matching('mahalanobis', exact=...)": lambda: model().fit(
        attest.Matching("mahalanobis", exact="kind")
    ),
    "attest.Matching": lambda: model().fit(attest.Matching("score", 2)),
    "params": lambda: fit().params.iloc[0],
    "result.bootstrap()": lambda: fit().bootstrap(2),
    "groups=": lambda: fit(groups="g"),
    "weights=": lambda: fit(weights="w"),
    "I(events / exposure)": lambda: fit("I(events / exposure) ~ a", family="poisson"),
    "family='poisson'": lambda: fit("events ~ a", family="poisson"),
    "fit": lambda: fit(),
    "cov_type=": lambda: model().fit(cov_type="HC0"),
    "'HC0'": lambda: model().fit(cov_type="HC0"),
    "ps_link=": lambda: fit(ps_link="probit"),
    "family=": lambda: fit("amount ~ a", family=sm.families.Gamma(sm.families.links.Log())),
    "treated=": lambda: fit(treated=0),
    "survey=attest.Survey(...)": lambda: fit(survey=SURVEY),
    "missing=": lambda: fit(missing="raise"),
    "propensity=": lambda: fit(propensity="p"),
    "seed=": lambda: fit(**LEARNED),
    "pd": lambda: term("pd.qcut(x, 3)"),
    "rho=": lambda: replicates(kind="brr", rho=0.5),
    "rscales=": lambda: replicates(kind="jackknife", rscales=[0.5] * 3),
    "rscales=1": lambda: replicates(kind="jackknife", rscales=1),
}
IN_THE_MANUAL = [
    (kind, code)
    for kind, entries in VOCABULARY.items()
    for code in dict.fromkeys(re.findall("`(.+?)`", " ".join(entries.values())))
]


@pytest.mark.parametrize(("kind", "code"), IN_THE_MANUAL)
def test_the_advice_for_words_of_other_programs(kind, code):
    assert str(quietly(FRAGMENTS[code]) if code in FRAGMENTS else quietly(RUNNERS[kind], code))


def test_the_advice_for_jk2_gives_the_sum_of_the_squared_changes():
    estimates = [fit(weights=f"rep{j}").params["ATT"] for j in range(3)]
    result = replicates(kind="jackknife", rscales=1)
    assert result.bse["ATT"] == pytest.approx(np.linalg.norm(estimates - result.params["ATT"]))


LONELY = DATA.assign(s=np.where(DATA.g == 0, "alone", "rest"))
APART = DATA.assign(z=DATA.index.isin(DATA.index[DATA.t == 1][:3]))
GAPS = DATA.assign(y=DATA.y.mask(DATA.index % 5 == 0))
TEXT = DATA.assign(z=DATA.w.astype(str).replace("3", "n/a"))
BEYOND = PANEL.assign(x=np.where(PANEL["first"] > 0, 2 + PANEL.x, PANEL.x))
FROM_ZERO = PANEL.assign(year=PANEL.year - 2001, first=1 * (PANEL["first"] > 0))
LAWS = PANEL.assign(law=PANEL["first"].where(PANEL["first"] > 0))
STARTS = PANEL.assign(first=PANEL["first"].where(PANEL["first"] > 0, -1))

#: What an error advises; a call that raises it; and calls that follow the advice.
ERRORS = [
    ("use pooled=True too", lambda: fit("y ~ a + t"), [lambda: fit(pooled=True)]),
    (
        "Leave it out: pooled=True adds",
        lambda: fit("y ~ a + t", pooled=True),
        [lambda: fit(pooled=True)],
    ),
    (
        "Give the Survey weights and psu=",
        lambda: fit(survey=SURVEY, groups="g"),
        [lambda: fit(survey=SURVEY)],
    ),
    (
        "To compare them all",
        lambda: fit("y ~ a", "kind"),
        [
            lambda: fit("y ~ a", "kind", treated="p", control="q"),
            lambda: fit("y ~ a", "kind", treated="p"),
        ],
    ),
    ("or write C(z)", lambda: fit("y ~ z", data=TEXT), [lambda: fit("y ~ C(z)", data=TEXT)]),
    (
        "na_values=).",
        lambda: fit("z ~ a", data=TEXT),
        [lambda: fit("z ~ a", data=TEXT.replace("n/a", None))],
    ),
    ("use family='gaussian'", lambda: fit(family="binomial"), [lambda: fit(family="gaussian")]),
    ("Write I(a**2)", lambda: fit("y ~ I(a^2)"), [lambda: fit("y ~ I(a**2)")]),
    ("write I(a**2)", lambda: fit("y ~ a*a"), [lambda: fit("y ~ I(a**2)")]),
    ("write I(y - b)", lambda: fit("y - b ~ a"), [lambda: fit("I(y - b) ~ a")]),
    (
        "write (a > 0) & (b > 0)",
        lambda: fit("y ~ I(a > 0 and b > 0)"),
        [lambda: fit("y ~ I((a > 0) & (b > 0))"), lambda: fit("y ~ w.isin([1, 2])")],
    ),
    (
        "+ C(f). For an interaction, write a:b. For a condition, write I((a > 0) | (b > 0))",
        lambda: fit("y ~ a | kind"),
        [lambda: fit("y ~ a + C(kind) + a:b + I((a > 0) | (b > 0))", groups="g")],
    ),
    (
        'write Q("% poor")',
        lambda: fit("y ~ % poor", data=DATA.assign(**{"% poor": DATA.c})),
        [lambda: fit('y ~ Q("% poor")', data=DATA.assign(**{"% poor": DATA.c}))],
    ),
    (
        "Store it as a column",
        lambda: fit("y ~ a.diff()"),
        [lambda: fit("y ~ z", data=DATA.assign(z=DATA.a.diff()))],
    ),
    (
        "use missing='drop'",
        lambda: fit(data=GAPS, missing="raise"),
        [lambda: fit(data=GAPS, missing="drop")],
    ),
    (
        "overlap='drop' leaves out just these rows, and model.trim(",
        lambda: fit("y ~ a + z", data=APART),
        [
            lambda: fit("y ~ a + z", data=APART, overlap="drop"),
            lambda: model("y ~ a + z", data=APART).trim(0.99).fit(),
        ],
    ),
    (
        "or with overlap='drop'",
        lambda: fit(propensity=DATA.p.mask(APART.z, 1)),
        [
            lambda: fit(propensity=DATA.p.mask(APART.z, 1), overlap="drop"),
            lambda: fit(propensity=DATA.p.mask(APART.z, 1), subset=~APART.z),
        ],
    ),
    (
        "Use 'lik_cal'",
        lambda: model(build=attest.ate).fit("el"),
        [lambda: model(build=attest.ate).fit("lik_cal")],
    ),
    (
        "Use lik2, reg2, lik2_onestep or aipw",
        lambda: model(propensity="p").fit("lik"),
        [
            lambda x=x: model(propensity="p").fit(x)
            for x in ("lik2", "reg2", "lik2_onestep", "aipw")
        ],
    ),
    (
        "Use lik2, aipw or aipw_ratio",
        lambda: model(predictions=("a", "b")).fit("ipwra"),
        [lambda x=x: model(predictions=("a", "b")).fit(x) for x in ("lik2", "aipw", "aipw_ratio")],
    ),
    (
        "Use bounds(cy, cd)",
        lambda: fit(propensity="p").sensitivity("a"),
        [lambda: fit(propensity="p").sensitivity().bounds(0.1, 0.1)],
    ),
    (
        "use rv or odds_bounds(2)",
        lambda: fit().sensitivity().evalue(),
        [lambda: fit().sensitivity().odds_bounds(2)],
    ),
    (
        "Use subset= for each level",
        lambda: model(data=GAPS, observed="a").trim(0.55).fit_by("kind"),
        [lambda: model(data=GAPS, observed="a", subset="kind == 'p'").trim(0.55).fit()],
    ),
    (
        "leave out observed=",
        lambda: fit(data=GAPS, weights=DATA.w * GAPS.y.notna(), observed="a"),
        [
            lambda: fit(data=GAPS, weights=DATA.w * GAPS.y.notna()),
            lambda: fit(data=GAPS, weights="w", observed="a"),
        ],
    ),
    ("with pandas.qcut", lambda: model().fit_by("b"), [lambda: model().fit_by(pd.qcut(DATA.b, 3))]),
    (
        "or cov_kwds={'groups'",
        lambda: model().fit(cov_type="cluster"),
        [lambda: model().fit(cov_type="cluster", cov_kwds={"groups": "g"})],
    ),
    (
        "Use 'cluster' or 'jackknife'",
        lambda: model().fit("or", "HC0", {"groups": "g"}),
        [lambda x=x: model().fit("or", x, {"groups": "g"}) for x in ("cluster", "jackknife")],
    ),
    (
        "pass groups= to the model",
        lambda: model(**LEARNED).fit(cov_kwds={"groups": "g"}),
        [lambda: fit(groups="g", **LEARNED)],
    ),
    (
        "Use scheme='pairs' or scheme='bayesian'",
        lambda: fit(groups="g").bootstrap(2, 0, "stratified"),
        [lambda x=x: fit(groups="g").bootstrap(2, 0, x) for x in ("pairs", "bayesian")],
    ),
    (
        "lonely='certainty', 'adjust' or 'average'",
        lambda: fit(data=LONELY, survey=attest.Survey("w", "s", "g")),
        [
            lambda x=x: fit(data=LONELY, survey=attest.Survey("w", "s", "g", lonely=x))
            for x in ("certainty", "adjust", "average")
        ],
    ),
    (
        "Use 'adjust'",
        lambda: fit(data=LONELY, survey=attest.Survey("w", "s", "g", lonely="average")).bootstrap(
            2
        ),
        [
            lambda: fit(
                data=LONELY, survey=attest.Survey("w", "s", "g", lonely="adjust")
            ).bootstrap(2)
        ],
    ),
    (
        "Use center(), standardize()",
        lambda: fit().effect_model("I(a - a.mean())").predict({"a": [1]}),
        [
            lambda x=x: fit().effect_model(x).predict({"a": [1]})
            for x in ("center(a)", "standardize(a)")
        ],
    ),
    (
        "leave out unit= and give groups='g'",
        lambda: study(unit="g"),
        [lambda: study(unit=None, groups="g")],
    ),
    (
        "such as 'aipw_ratio'.",
        lambda: did_model(BEYOND, unit=None).fit("hir"),
        [lambda: did_model(BEYOND, unit=None).fit("aipw_ratio", "HC0")],
    ),
    (
        "Use one of or, ipw_ratio",
        lambda: did_model(unit=None).fit("lik"),
        [
            lambda x=x: did_model(unit=None).fit(x, "HC0")
            for x in ("or", "ipw_ratio", "ipwra", "aipw", "aipw_ratio", "hir", "lik2")
        ],
    ),
    (
        "instead, with a gap for never",
        lambda: study(data=FROM_ZERO),
        [lambda: study(data=FROM_ZERO.assign(first=FROM_ZERO["first"].replace(0, np.nan)))],
    ),
    (
        "recode it as missing",
        lambda: study(data=STARTS),
        [lambda: study(data=STARTS.replace({"first": {-1: np.nan}}))],
    ),
    (
        "subset='`law`.notna()'",
        lambda: study("y ~ 1", "I(year >= law)", LAWS),
        [
            lambda: study("y ~ 1", "law", LAWS),
            lambda: study("y ~ 1", "I(year >= law)", LAWS, subset="`law`.notna()"),
        ],
    ),
    (
        "as groups=",
        lambda: did_model().fit(cov_type="cluster"),
        [lambda: did_model(groups="g").fit(cov_type="cluster")],
    ),
    (
        "use 'bayesian'",
        lambda: study().bootstrap(2, 0, "stratified"),
        [lambda: study().bootstrap(2, 0, "bayesian")],
    ),
    (
        "Use aggregate('event')",
        lambda: study().aggregate("time").test_pretrends(),
        [lambda: study().aggregate("event").test_pretrends()],
    ),
    (
        "test_pretrends(kind='averages')",
        lambda: study(groups=PANEL.id % 3).test_pretrends("wald"),
        [lambda: study(groups=PANEL.id % 3).test_pretrends(kind="averages")],
    ),
]


@pytest.mark.parametrize(("advice", "mistake", "mended"), ERRORS, ids=[x[0] for x in ERRORS])
def test_the_advice_of_errors(advice, mistake, mended):
    with pytest.raises(attest.AttestError, match=re.escape(advice)):
        quietly(mistake)
    assert all(str(quietly(call)) for call in mended)
