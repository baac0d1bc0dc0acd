"""Weights need no outcome, and are fitted once however many outcomes use them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from cases import simulated

import attest
from attest._estimators.domain import Domain
from attest._estimators.effect import Effect
from attest._estimators.methods import METHODS
from attest._notes import Topic
from attest._solve.families import binomial
from attest._solve.links import LOGIT
from attest._solve.statistic import RowWeights
from attest._solve.tape import gradients, plain

#: With the controls first, as a sample has them.
DATA = simulated().sort_values("t", kind="stable", ignore_index=True)
N, BINOMIAL = len(DATA), binomial(LOGIT)
RESAMPLE = np.bincount(np.random.default_rng(0).integers(N, size=N), minlength=N)
every_estimand = pytest.mark.parametrize("build", [attest.att, attest.atu, attest.ate])


def domain_of(build=attest.att, outcome="y", data=DATA, **options):
    return Domain(build(f"{outcome} ~ a + c", "t ~ a + b", data, **options)._design.sample)


def effect(domain, method):
    return Effect(domain, METHODS[domain.sample.estimand][method])


def linearised(outputs, w):
    return np.array([plain(x) for x in outputs]), gradients(outputs, w.value)


@every_estimand
@pytest.mark.parametrize("times", [np.ones(N), RESAMPLE], ids=["full", "resample"])
def test_weights_need_no_outcome(build, times):
    sample = domain_of(build, weights="w").sample
    bare = Domain(replace(sample, y=None, g=None, c=None, family=None, predictions=None))
    with RowWeights(times) as w:
        weighting = bare.weighting(w)
        v, r = weighting.propensity_weights, weighting.entropy_weights
    data = DATA.assign(w=DATA.w * times)[times > 0]
    p = build("y ~ 1", "t ~ a + b", data, weights="w").fit("ipw", cov_type="HC0").propensity
    chances, targets = (1 - p, p), sample.estimand.targets
    np.testing.assert_allclose(v, sum(chances[t] for t in targets) / p.where(data.t == 1, 1 - p))
    x, in_target = data[["a", "b"]].assign(one=1), data.t.isin(targets)
    for arm in (0, 1):
        np.testing.assert_allclose((data.w * r * (data.t == arm)) @ x, (data.w * in_target) @ x)


@pytest.mark.parametrize(
    ("build", "method", "stage"),
    [
        (attest.att, "aipw", "propensity model"),
        (attest.atu, "lik2", "propensity model"),
        (attest.ate, "ipwra", "propensity model"),
        (attest.att, "hir", "balancing of the controls"),
    ],
)
def test_fifty_thresholds_fit_the_weights_once(build, method, stage, solves):
    domain = domain_of(build)
    below = [1.0 * (DATA.y <= x) for x in DATA.y.quantile(np.linspace(0.3, 0.7, 50))]
    effects = [effect(domain.with_outcome(y.to_numpy(), BINOMIAL), method) for y in below]
    with RowWeights.tracked(N) as w:
        shared = [linearised(x(w), w) for x in effects]
    assert solves[stage] == 1
    for y, (values, influence) in zip(below, shared, strict=True):
        alone = domain_of(build, "below", DATA.assign(below=y), family="binomial")
        with RowWeights.tracked(N) as w:
            expected = linearised(effect(alone, method)(w), w)
        np.testing.assert_allclose(values, expected[0], atol=1e-12)
        np.testing.assert_allclose(influence, expected[1], atol=1e-12)


def test_refits_share_the_score_after_new_starts_and_pickling(solves):
    domain = domain_of()
    effects = [effect(x, "aipw") for x in (domain, domain.with_outcome(DATA.amount.to_numpy()))]
    with RowWeights(np.ones(N)) as w:
        effects[0](w)
        starts = domain.fit(w).starts()
    effects = pickle.loads(pickle.dumps([x.starting_from(starts) for x in effects]))
    solves.clear()
    with RowWeights(RESAMPLE, borrow=True) as w:
        values = [x(w) for x in effects]
    assert solves == {"propensity model": 1, "control outcome model": 2}
    with RowWeights(RESAMPLE) as w:
        np.testing.assert_allclose(values[1], effect(domain_of(outcome="amount"), "aipw")(w))


def test_other_rows_weights_or_models_share_nothing():
    domain, sample = (x := domain_of()), x.sample
    changes = [
        {"w": DATA.w.to_numpy()},
        {"f": sample.g[0]},
        {"score": np.full(N, 0.5)},
        {"link": domain_of(ps_link="probit").sample.link},
        {"estimand": domain_of(attest.ate).sample.estimand},
        {"n_control": sample.n_control + 1},
    ]
    others = [Domain(replace(sample, **change)) for change in changes]
    with RowWeights(np.ones(N)) as w:
        for other in [*others, Domain(sample, np.arange(N)[::-1])]:
            assert other.weighting(w) is not domain.weighting(w)


def test_another_outcome_does_not_inherit_predictions():
    domain, y = domain_of(), DATA.amount.to_numpy()
    supplied = Domain(replace(domain.sample, predictions=(DATA.y.to_numpy(), None)))
    with RowWeights(np.ones(N)) as w:
        first, second = (effect(x.with_outcome(y), "aipw")(w) for x in (domain, supplied))
    assert first == second


def test_a_ratio_of_two_effects_is_differentiated_through_one_score(solves):
    outcome = domain_of(attest.ate)
    uptake = outcome.with_outcome(1.0 * (DATA.t + DATA.c > 0.5).to_numpy())

    def ratio(w):
        return effect(outcome, "aipw")(w)[0] / effect(uptake, "aipw")(w)[0]

    with RowWeights.tracked(N) as w:
        _, influence = linearised([ratio(w)], w)
    assert solves["propensity model"] == 1
    step = 1e-5 * np.random.default_rng(1).uniform(-1, 1, N)
    slope = (ratio(RowWeights(1 + step)) - ratio(RowWeights(1 - step))) / 2
    assert influence[0] @ step == pytest.approx(slope, rel=1e-5)


def test_every_outcome_is_told_of_controls_without_weight():
    data = DATA.assign(b=1.0 * (DATA.index < 5))
    domain = domain_of(data=data)
    with RowWeights.tracked(N) as w:
        for x in (domain, domain.with_outcome(DATA.amount.to_numpy())):
            (note,) = effect(x, "ipw").by_products(w).notes
            assert (note.kind, note.topic) == ("zero_weights", Topic.REMARK)
            assert effect(x, "or").by_products(w).notes == []
