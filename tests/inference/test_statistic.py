"""A new statistic gets every kind of standard error, with no code of its own for them."""

import numpy as np
import pytest
from cases import simulated

import attest
from attest._estimators.classical import ipw_ratio
from attest._estimators.domain import Domain
from attest._inference.bootstrap import Bootstrap, Scheme, Task
from attest._inference.clusters import Clusters
from attest._inference.evaluation import linearise
from attest._inference.jackknife import Jackknife
from attest._inference.variance import Sandwich
from attest._solve.statistic import RowWeights, Statistic

DATA = simulated(120).assign(g=lambda x: x.index % 12)
SHARES = np.column_stack([(DATA.t == arm) / (DATA.t == arm).sum() for arm in (0, 1)])


class TwoHalves(Statistic):
    """The gap between the ATTs of two parts of the data, and their mean over all the treated."""

    names = ("gap", "mean")

    def __init__(self, data, part):
        self.cells = []
        for rows in (np.flatnonzero(part), np.flatnonzero(~part)):
            design = attest.att("y ~ 1", "t ~ 1", data.iloc[rows])._design
            self.cells.append(Domain(design.sample, rows[design.order]))

    def __call__(self, w):
        fits = [cell.fit(w) for cell in self.cells]
        a, b = (means.ey1 - means.ey0 for means in map(ipw_ratio, fits))
        n_a, n_b = (fit.n_target for fit in fits)
        return a - b, (n_a * a + n_b * b) / (n_a + n_b)

    def arm_shares(self, w):
        return SHARES


def by_hand(w):
    """The same two numbers, from weighted means."""
    cell = 2 * (DATA.a > 0).to_numpy() + DATA.t.to_numpy()  # by part, and then by arm
    sizes, totals = (np.bincount(cell, x).reshape(2, 2) for x in (w, w * DATA.y.to_numpy()))
    effects = np.diff(totals / sizes)[:, 0]
    return np.array([effects[1] - effects[0], np.average(effects, weights=sizes[:, 1])])


STATISTIC, ONES = TwoHalves(DATA, DATA.a > 0), np.ones(len(DATA))


@pytest.mark.parametrize("kind", [Sandwich, Jackknife])
@pytest.mark.parametrize("clustered", [False, True])
def test_its_variances(kind, clustered):
    units = (DATA.g if clustered else DATA.index).to_numpy()
    clusters, members = (
        Clusters(units, "g") if clustered else None,
        np.eye(units.max() + 1)[units].T,
    )
    with RowWeights.tracked(len(DATA)) as w:
        estimate = linearise(STATISTIC, w)
    np.testing.assert_allclose(estimate.values, by_hand(ONES))
    if kind is Sandwich:
        variance = Sandwich(clusters)
        d = np.array([by_hand(1 + 1e-5 * x) - by_hand(1 - 1e-5 * x) for x in members]) / 2e-5
        d *= np.sqrt(12 / 11) if clustered else 1
    else:
        variance = Jackknife(clusters, refits="all")
        d = np.array([by_hand(ONES) - by_hand(1 - x) for x in members])
        d *= np.sqrt(1 - (members @ SHARES).max(axis=1))[:, None]
    np.testing.assert_allclose(
        variance.factor(STATISTIC, estimate).covariance(), d.T @ d, rtol=1e-6
    )


def test_its_jackknife_refits_the_most_influential_rows():
    with RowWeights.tracked(len(DATA)) as w:
        estimate = linearise(STATISTIC, w)
    few, none = (Jackknife(refits=x).factor(STATISTIC, estimate).d for x in (5, 0))
    changed = set(np.flatnonzero((few != none).any(axis=1)))
    assert len(changed) == 5 and np.abs(estimate.influence[:, 0]).argmax() in changed


@pytest.mark.parametrize("name", ["pairs", "bayesian"])
def test_its_bootstrap(name):
    scheme = Scheme.of(name, 0, DATA.g.to_numpy(), "cluster", DATA.t.to_numpy(bool))
    (draws,), causes = Bootstrap([Task([STATISTIC])], scheme, reps=20, n_jobs=1).values()
    np.testing.assert_allclose(draws, [by_hand(scheme.draw(j)) for j in range(20)])
    assert (causes == "").all()
