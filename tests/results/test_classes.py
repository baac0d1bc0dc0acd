"""What every result has in common."""

import dataclasses
import inspect

import numpy as np
import pytest
from cases import few_refits, quietly, simple_model, simulated
from released import public_objects
from scipy import stats

import attest
from attest._design.options import Options

pytestmark = few_refits

DATA = simulated()


def test_every_result_class_is_exported():
    for name, value in quietly(public_objects).items():
        if not inspect.ismodule(value):
            home = attest.simulate if "simulate" in type(value).__module__ else attest
            assert name in home.__all__ and isinstance(value, getattr(home, name))


def test_the_options_record_has_the_defaults_of_the_signature():
    assert dataclasses.asdict(Options()) == attest.att.__kwdefaults__


def test_a_bootstrap_tests_hypotheses_with_the_covariance_of_its_draws():
    boot = simple_model().compare(["or", "lik"]).bootstrap(40, seed=0)
    shares = [
        x.weights.abs().groupby(simulated().t).transform(lambda w: w / w.sum())
        for x in boot.model.compare(["or", "lik"]).results.values()
    ]
    q = np.array([(h**2).groupby(simulated().t).sum().max() for h in shares])
    gap, error = np.diff(boot.params)[0], np.diff(boot.draws / np.sqrt(1 - q)).std(ddof=1)
    expected = 2 * stats.norm.sf(abs(gap) / error)
    assert boot.t_test("lik = or", use_t=False).pvalue == pytest.approx(expected)
    assert boot.wald_test("lik = or", use_f=False).pvalue == pytest.approx(expected)
    test = boot.t_test("lik = or")
    assert test.pvalue == pytest.approx(2 * stats.t(test.df_denom.item()).sf(abs(gap) / error))
    assert boot.wald_test("lik = or").pvalue == pytest.approx(test.pvalue)


def test_names_that_start_with_a_sign_can_be_tested():
    result = simple_model(DATA.rename(columns={"kind": "(s)"})).fit_by("(s)")
    assert result.t_test("(s)[p] = (s)[q]").effect == pytest.approx(result.params @ [1, -1, 0])
