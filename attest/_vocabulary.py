"""What users of Stata and R call things, and what to write here instead.

Error messages come from this table, and docs/migrating.md is tested against it.
"""

from __future__ import annotations

from typing import Literal, TypeAlias

Kind: TypeAlias = Literal[
    "method", "contrast", "cov_type", "family", "argument", "formula", "did", "replicates"
]

_ESTIMAND = "The call sets the estimand: `attest.att`, `attest.ate` or `attest.atu`"
_OFFSET = (
    "An offset is not offered. For a rate, model `I(events / exposure)` with `family='poisson'`. "
    "Do not weight by the exposure, which treatment may change"
)

#: For each kind, the words with their advice. Dots, dashes and case do not matter in a word.
VOCABULARY: dict[Kind, dict[tuple[str, ...], str]] = {
    "method": {
        ("ra", "gcomp", "gformula", "regression", "ols"): "Use `'or'`, outcome regression",
        ("dr", "doubly_robust", "aiptw"): "Use `'aipw'`. The default is doubly robust too",
        (
            "drdid",
        ): "Use `'hir'` for DRDID's default, or `'aipw_ratio'` for its traditional estimator",
        ("ebal", "ebalance", "entropy"): "Use `'hir'`, entropy balancing",
        (
            "cbps",
        ): "For the ATT or ATU, use `'hir'`, which is the same. For the ATE it is not offered",
        ("ipt",): "For the ATT or ATU, use `'hir'`. For the ATE, use `'ast'`",
        ("iptw", "glm", "ps", "hajek", "stdipw"): "Use `'ipw_ratio'`, normalised weighting",
        ("att", "atet", "atte", "ate", "atu", "atc"): _ESTIMAND,
        ("psmatch", "nnmatch"): (
            "Matching is only for `attest.att`, `attest.ate` or `attest.atu`, with two levels"
        ),
        ("psmatch2", "matching", "nearest", "psm", "mahalanobis"): (
            "Use `'psmatch'` to match on the score, or `'nnmatch'` for Mahalanobis's distance"
        ),
        ("cem", "exact"): "Use `attest.Matching('mahalanobis', exact=...)` on coarsened columns",
        ("tmle", "dml", "gbm", "bart", "super"): (
            "It is not offered as a method. Use `ps_learner='auto'` and `outcome_learner='auto'`"
        ),
    },
    "contrast": {
        ("risk_ratio", "rr", "relative_risk", "rate_ratio", "irr", "lnratioavg", "ratioavg"): (
            "Use `'ratio'`"
        ),
        ("or", "odds", "lnor", "lnoravg"): "Use `'odds_ratio'`",
        ("difference", "risk_difference", "rd"): "The difference is the first row of `params`",
    },
    "cov_type": {
        ("robust", "sandwich"): "Use `'HC0'`, or `'cluster'` with groups",
        ("hc1", "hc2", "hc3"): (
            "It is not offered. Did you mean `'HC0'`, which has no small-sample factor? "
            "The default, `'jackknife'`, is close to HC2"
        ),
        ("bootstrap", "boot", "fwb"): "Fit first, and then call `result.bootstrap()`",
    },
    "family": {
        ("logit", "logistic", "flogit", "quasibinomial"): "Use `'binomial'`",
        ("probit",): "Use `sm.families.Binomial(sm.families.links.Probit())`",
        ("quasipoisson",): "Use `'poisson'`, which is fitted by quasi-likelihood",
        ("linear", "normal"): "Use `'gaussian'`",
    },
    "argument": {
        ("cluster", "clusters", "clustervar", "cluster_by"): "Give the model `groups=`",
        ("pweight", "pweights", "pw", "s.weights", "sample_weight", "sampw"): (
            "Give the model `weights=`, which are sampling weights"
        ),
        ("fweight", "freq_weights", "aweight", "iweight", "var_weights"): (
            "Only sampling weights are offered, as `weights=`. For frequencies, repeat the rows"
        ),
        ("offset", "exposure"): _OFFSET,
        ("vce", "vcov", "robust"): "Give `fit` a `cov_type=`. `'HC0'` is Stata's and R's",
        ("link",): "Give the model `ps_link=`, or for the outcome a statsmodels `family=`",
        ("estimand", "atet", "ate"): _ESTIMAND,
        ("instrument", "instruments", "iv"): (
            "For an instrument, use `attest.late` or `attest.latt`"
        ),
        ("caliper", "neighbors", "nneighbor", "ematch", "biasadj"): (
            "Matching takes its options in `attest.Matching`"
        ),
        ("tlevel", "focal"): "Give the model `treated=`",
        ("strata", "psu", "fpc", "design", "svy"): "Give the model `survey=attest.Survey(...)`",
        ("na.action",): "Give the model `missing=`",
        ("ps", "pscore"): "Give the model `propensity=`",
        ("random_state",): "Give the model `seed=`",
    },
    "formula": {
        ("factor", "as.factor", "i.", "ib."): "Write `C(g)`",
        ("relevel",): "Write `C(g, Treatment('reference'))`",
        ("poly",): "Write the powers out, as in `x + I(x**2)`",
        (
            "c.",
            "#",
        ): "Write `a:b` for a product, `a * b` with its parts, and `I(x**2)` for a square",
        ("ns", "s", "rcs"): "Write `cr(x, df=4, constraints='center')` or `bs(x, df=4)`",
        ("ln",): "Write `np.log(x)`",
        ("ifelse", "cond"): "Write `np.where(condition, a, b)`",
        ("is.na", "missing"): "Write `x.isna()`",
        ("cut",): "Write `pd.cut(x, bins)`, with pandas imported as `pd`",
        ("as.numeric",): "Write `x.astype(float)`",
        ("offset",): _OFFSET,
    },
    "replicates": {
        ("fay",): "Use `kind='brr'` with `rho=`",
        ("jk1",): "Use `kind='jackknife'`",
        ("jk2",): "Use `kind='jackknife'` with `rscales=1`",
        (
            "jkn",
        ): "Use `kind='jackknife'` with `rscales=`, which is (m - 1) / m in a stratum of m PSUs",
        ("acs", "successive-difference"): "Use `kind='sdr'`",
    },
    "did": {
        ("nevertreated",): "Use `control='never'`",
        ("notyettreated", "notyet"): "Use `control='not_yet'`",
        ("long2",): "Use `base='universal'`",
        ("dynamic",): "Use `aggregate('event')`",
        ("group",): "Use `aggregate('cohort')`",
        ("calendar",): "Use `aggregate('time')`",
        ("simple",): "Use `aggregate('overall')`",
    },
}


def _plain(word: object) -> str:
    return str(word).strip().casefold().translate(str.maketrans("", "", "._- "))


def advice(kind: Kind, word: object) -> str:
    """Return a sentence on a word from another program, or nothing if it is none."""
    for words, text in VOCABULARY[kind].items():
        if _plain(word) in map(_plain, words):
            return f" {text.replace('`', '')}."
    return ""
