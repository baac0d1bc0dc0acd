"""On awkward random frames, a fit satisfies its own equations or raises an AttestError."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import METHODS, few_refits, kinds
from hypothesis import given, settings
from hypothesis import strategies as st

import attest

pytestmark = few_refits
BOUNDED = attest.methods()["sample_bounded"]


def awkward(seed, n, family, strength):
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((2, n))
    level = rng.choice(list("pqrs"), n, p=[0.6, 0.3, 0.07, 0.03])
    t = rng.random(n) < 1 / (1 + np.exp(-strength * a))
    y = a + (level == "q") + rng.standard_normal(n)
    y = {"binomial": y > 1, "poisson": np.floor(np.exp(y) / 2)}.get(
        family, y * 10.0 ** rng.integers(-6, 7)
    )
    data = pd.DataFrame(
        {
            "y": y,
            "t": np.where(t, "Yes", "no") if seed % 2 else t,
            "a": (a + rng.choice([0, 1e4])) * 10.0 ** rng.integers(-9, 10),
            "b": pd.array(np.round(3 * b), "Int8") if seed % 3 else b.astype(str),
            "level": pd.Categorical(level) if seed % 5 else level,
            "flag": rng.random(n) < 0.15,
            "w": rng.exponential(size=n) * (rng.random(n) < 0.95),
        }
    )
    return data.convert_dtypes().mask(rng.random(data.shape) < 0.01)


def check_report(result):
    assert all(len(line) <= 80 for line in str(result.summary()).splitlines())
    assert result.ess.isna().all() or len(result.balance().arms) == 2


def check(result, data, f, g, family):
    """`data` has just the rows that were used, with y as numbers and t as booleans."""
    assert np.isfinite(result.params.to_numpy()).all()
    assert np.isfinite(result.conf_int().to_numpy()).all() or "one_unit" in kinds(result)
    influence, y, t = result.influence.to_numpy(), data.y.to_numpy(), data.t.to_numpy()
    scale = np.abs(y).max() + np.abs(influence).max()
    np.testing.assert_allclose(influence.mean(axis=0), 0, atol=1e-6 * scale)
    try:
        weights = result.weights.to_numpy()
    except attest.DataError:
        assert family != "gaussian"
        return
    n1 = weights[t].sum() if result.method != "reg_uncalibrated" else None
    if n1:
        by_hand = (weights[t] @ y[t] - weights[~t] @ y[~t]) / n1
        assert by_hand == pytest.approx(result.params["ATT"], abs=1e-6 * scale)
    if BOUNDED[result.method]:
        assert (weights >= 0).all()
    # These methods' equations say that the weighted arms have the same means.
    terms = {"hir": f, "lik_cal": g, "reg_cal": g, "ast": g, "el": g}.get(result.method, [])
    table = result.balance().table if terms else None
    for term in terms:
        rows = table[(table.index == term) | table.index.str.startswith(f"{term}[")]
        size = data[term].astype(float).std() if term in "ab" else 1
        gap = rows["mean_treated_after"] - rows["mean_control_after"]
        assert len(rows) and (gap.abs() <= 1e-6 * size).all()


TERMS = st.lists(st.sampled_from(["a", "b", "level", "flag"]), unique=True)


MODELS = {
    "seed": st.integers(0, 10**6),
    "family": st.sampled_from(["gaussian", "binomial", "poisson"]),
    "link": st.sampled_from(["logit", "probit", "cloglog"]),
    "weighted": st.booleans(),
    "pooled": st.booleans(),
}


def n_checked(seed, n, strength, family, link, f, g, weighted, pooled):
    """Check every method that gives an estimate, and count them."""
    data = awkward(seed, n, family, strength)
    formulas = (" + ".join([left, *terms]) for left, terms in (("y ~ 1", g), ("t ~ 1", f)))
    options = {"family": family, "ps_link": link, "pooled": pooled}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", attest.AttestWarning)
        try:
            model = attest.att(*formulas, data, weights="w" if weighted else None, **options)
            results = model.compare(METHODS, "HC0").results
        except attest.AttestError:
            return 0
        fits = list(results.values())
        if fits:  # refits and reports are slow, so the methods take turns at them
            fits.append(model.fit(list(results)[seed % len(results)]))
            data = data.loc[fits[0].influence.index]
            data = data.assign(y=data.y.astype(float), t=data.t.isin([True, "Yes"]).to_numpy(bool))
        for result in fits:
            check(result, data, f, g, family)
        for result in fits[seed % 5 : -1 : 5] + fits[-1:]:
            check_report(result)
    return len(results)


COMMON = st.lists(st.sampled_from(["a", "b", "flag"]), unique=True)


@settings(max_examples=30)
@given(f=COMMON, g=COMMON, **MODELS)
def test_every_method_fits_where_overlap_is_good(f, g, **model):
    assert n_checked(n=1000, strength=0.3, f=f, g=g, **model) == len(METHODS)


def test_a_hard_fit_is_right_or_says_why_not_and_most_are_not_refused():
    counts = []

    @settings(max_examples=120)
    @given(
        n=st.sampled_from([8, 15, 30, 60, 150]),
        strength=st.sampled_from([0.3, 1, 3, 12]),
        f=TERMS,
        g=TERMS,
        **MODELS,
    )
    def each(**case):
        counts.append(n_checked(**case))

    each()
    assert np.mean(counts) > len(METHODS) / 2
