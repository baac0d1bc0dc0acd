"""Folds of clusters. The numbers of divisions are counted by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attest._learners.folds import assign_folds


def division(strata, groups, folds, seed, split):
    assigned = assign_folds(strata, groups, folds, seed, split)
    return frozenset(frozenset(groups[assigned == j]) for j in range(folds))


@pytest.mark.parametrize(
    ("treated", "folds", "ways"),
    [
        ([1, 1, 1, 0, 0, 0], 5, 15),  # any two of six share a fold
        ([1, 1, 0, 0], 2, 2),  # the third way would leave an arm in one fold
        ([1, 1, 0, 0, 0], 5, 1),
    ],
)
def test_repeats_and_seeds_use_every_division_before_any_comes_again(treated, folds, ways):
    groups = np.repeat(np.arange(len(treated)), 3 + np.arange(len(treated)))
    strata = np.array(treated)[groups]
    found = [division(strata, groups, folds, 7, split) for split in range(ways + 1)]
    assert len(set(found[:-1])) == ways and found[-1] == found[0]
    assert len({division(strata, groups, folds, seed, 0) for seed in range(ways)}) == ways


def test_seeds_divide_a_dozen_unequal_clusters_differently():
    groups = np.repeat(np.arange(12), 10 + 7 * np.arange(12))
    strata = 1 * (np.random.default_rng(0).random(len(groups)) < (groups + 1) / 14)
    assert len({division(strata, groups, 5, seed, 0) for seed in range(10)}) == 10


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(2, 9), st.integers(14, 30), st.integers(2, 5), st.integers(0, 10**6))
def test_clusters_stay_whole_and_each_arm_is_spread_evenly(treated, controls, folds, seed):
    groups = np.repeat(np.arange(treated + controls), 3)
    strata = 1 * (groups < treated)
    assigned = assign_folds(strata, groups, folds, seed, 0).reshape(-1, 3)
    assert (assigned == assigned[:, :1]).all()
    for arm in (assigned[:treated, 0], assigned[treated:, 0]):
        assert np.ptp(np.bincount(arm, minlength=folds)) <= 2  # two runs are shared
