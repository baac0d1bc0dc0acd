"""Batches of refits. The oracle is the same statistic, refitted alone by Newton's method."""

import io
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import METHODS, base, quietly, simple_model, simulated
from hypothesis import given, settings
from hypothesis import strategies as st

import attest
from attest._inference import refits, workers
from attest._inference.evaluation import refit
from attest._inference.refits import Refitter, batches
from attest._solve.failures import cause
from attest._solve.statistic import Statistic
from attest._solve.tape import plain, record, total


def weights(n_rows, seed=0, each=3):
    """Deletions of a row and of a tenth of the rows, resamples, and exponential weights."""
    rng, rows = np.random.default_rng(seed), np.arange(n_rows)
    return [
        *(rows != j for j in rng.integers(n_rows, size=each)),
        *(rows % 10 != j for j in range(each)),
        *(np.bincount(rng.integers(n_rows, size=n_rows), minlength=n_rows) for _ in range(each)),
        *rng.standard_exponential((each, n_rows)),
    ]


@pytest.fixture
def alone(monkeypatch):
    """Count the refits that a batch leaves to be done one by one."""
    calls = []

    def counted(statistics, times, borrow):
        calls.extend(statistics)
        return refit(statistics, times, borrow)

    monkeypatch.setattr(refits, "refit", counted)
    return calls


def assert_as_one_by_one(statistics, errors, times):
    """Values agree to a millionth of a standard error, and failures have the same causes.

    A refit that the batch gave up may be so ill-conditioned that rounding decides more than that.
    It must then be exactly what the statistic gives on its own basis.
    """
    for own, found in zip(times, Refitter(statistics, len(times[0]), 99)(times), strict=True):
        oracles = refit(statistics, own), refit(statistics, own, borrow=False)
        for ours, theirs, alone, error in zip(found, *oracles, errors, strict=True):
            if isinstance(theirs, attest.AttestError):
                assert isinstance(ours, attest.AttestError) and cause(ours) == cause(theirs)
            elif not np.array_equal(ours, alone):
                assert np.all(np.abs(ours - theirs) <= 1e-6 * error + 1e-12 * np.abs(theirs).max())


def assert_model_agrees(model, methods, times):
    comparison = quietly(model.compare, methods, "survey" if model._design.survey else "HC0")
    fits = [result._fit for result in comparison.results.values()]
    errors = [np.sqrt(fit.factor.covariance().diagonal()).max() for fit in fits]
    assert_as_one_by_one([fit.statistics()[0] for fit in fits], errors, times)


GAPS = simulated().assign(y=lambda x: x.y.mask(x.index % 6 == 0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"build": attest.ate, "weights": "w", "ps_link": "probit"},
        {"build": attest.atu, "outcome": "event", "family": "binomial", "ps_link": "cloglog"},
        {"outcome": "amount", "family": "poisson", "pooled": True},
        {"data": GAPS, "observed": "t + a"},
        {"propensity": 0.4, "predictions": ("a", "c")},
    ],
)
def test_every_method_is_batched_and_agrees(options, alone):
    methods = [x for x in METHODS if x != "el" or options.get("build") is not attest.ate]
    assert_model_agrees(simple_model(**options), methods, weights(300, each=1))
    assert len(alone) <= 4


def hard_design(seed):
    """Few rows, rare levels, poor overlap and heavy tails, so that many refits fail."""
    rng = np.random.default_rng(seed)
    n, strength = rng.choice([25, 60, 150]), rng.choice([0, 1, 2.5])
    a = rng.standard_t(3, n) if seed % 2 else rng.integers(3, size=n) - 1
    kind = rng.choice(list("pqrs"), n, p=[0.55, 0.3, 0.1, 0.05])
    t = rng.permutation(n) < 3
    t |= rng.random(n) < 1 / (1 + np.exp(0.8 - strength * a))
    y = rng.choice([0, 1]) * a + rng.standard_normal(n)
    b = rng.standard_normal(n)
    return pd.DataFrame({"a": a, "b": b, "kind": kind, "t": t, "y": y, "event": y > 0.8})


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    outcome=st.sampled_from(["y ~ a", "y ~ a + b + kind", "y ~ kind", "event ~ a + kind", "y ~ 1"]),
    treatment=st.sampled_from(["t ~ a", "t ~ a + kind", "t ~ b", "t ~ kind"]),
    build=st.sampled_from([attest.att, attest.ate]),
)
def test_hard_designs_agree_and_fail_for_the_same_reasons(seed, outcome, treatment, build):
    data, family = hard_design(seed), "binomial" if "event" in outcome else "gaussian"
    model = build(outcome, treatment, data, family=family)
    methods = ["raw", "or", "ipw", "hir", "reg", "lik", "lik2"]
    assert_model_agrees(model, methods, weights(len(data), seed, each=2))


@pytest.mark.parametrize(
    ("seed", "build", "outcome", "treatment", "method"),
    [
        (313, attest.atu, "y ~ kind", "t ~ 1", "reg_uncalibrated"),  # the predictions separate
        (141, attest.ate, "y ~ a", "t ~ a", "reg_cal"),  # some scores are within 1e-10 of 1
        (417, attest.ate, "event ~ a + kind", "t ~ a + kind", "reg2"),  # and here too
        (103, attest.ate, "event ~ b", "t ~ 1", "reg_uncalibrated"),  # a prediction is all but flat
    ],
)
def test_designs_at_the_edge_agree(seed, build, outcome, treatment, method):
    data, family = hard_design(seed), "binomial" if "event" in outcome else "gaussian"
    model = build(outcome, treatment, data, family=family)
    assert_model_agrees(model, [method], weights(len(data), seed, each=2))


def test_exact_ties_in_the_data_do_not_mislead_the_trace():
    """The slope of y in z is exactly 0 in both arms, but not in any refit."""
    data = pd.concat([base().assign(z=z) for z in (-1, 0, 1)], ignore_index=True)
    model = attest.att("y ~ z", "t ~ x", data)
    assert_model_agrees(model, ["reg", "lik", "lik2"], weights(30))


def test_an_arm_that_is_down_to_one_row_fails_as_before():
    model, rows = attest.att("y ~ 1", "t ~ 1", base()[:8]), np.arange(8)
    assert_model_agrees(model, ["ipw_ratio"], [rows != j for j in (0, 6, 7)])


def test_many_columns_take_bfgs_steps(alone):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((1500, 40))).add_prefix("x")
    data = data.assign(t=rng.random(1500) < 0.4, y=data.sum(axis=1) + rng.standard_normal(1500))
    assert_model_agrees(attest.att("y ~ .", "t", data), ["aipw", "lik"], weights(1500, each=1))
    assert not alone


def test_further_statistics_of_a_fit_are_batched(alone):
    model = simple_model().fit("lik", "HC0").effect_model("a + c")
    assert_as_one_by_one(model._projected.statistics(), [model.bse.min()], weights(300))
    assert not alone


def test_a_statistic_with_an_operation_of_its_own_is_refitted_one_by_one(alone):
    class Root(Statistic):
        names = ("root",)

        def __call__(self, w):
            size = total(w.value)
            return [record(np.sqrt(plain(size)), (size, lambda d: d))]

    found = Refitter([Root()], 4, 9)([np.full(4, 4.0), np.full(4, 9.0)])
    assert np.ravel(found).tolist() == [4, 6] and len(alone) == 2


@given(n_refits=st.integers(1, 500), n_rows=st.integers(1, 10**7))
def test_batches_cover_the_refits_and_are_bounded(n_refits, n_rows):
    found = batches(n_refits, n_rows)
    assert [j for batch in found for j in batch] == list(range(n_refits))
    assert max(map(len, found)) * n_rows <= max(n_rows, refits.MOST_WEIGHTS)


def test_memory_does_not_grow_with_the_replicates():
    result, peaks = simple_model(simulated(2000)).fit("aipw", "HC0"), []
    for reps in (64, 64, 256):
        tracemalloc.start()
        result.bootstrap(reps, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_several_batches_give_the_same_draws_on_two_workers():
    result = simple_model().fit("lik", "HC0")
    one, two = (result.bootstrap(140, seed=3, n_jobs=n_jobs).draws for n_jobs in (1, 2))
    assert len(batches(140, 300)) == 3 and one.equals(two)


def test_a_slow_default_fit_shows_its_progress(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(workers, "PROGRESS_DELAY", 0)
    simple_model().fit()
    assert "jackknife" in terminal.getvalue()
