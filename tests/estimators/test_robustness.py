"""Double robustness, and the efficiency bounds, in large simulated samples."""

import numpy as np
import pandas as pd
import pytest
from cases import METHODS, sandwich

import attest

RIGHT, WRONG = "x + I(x**2)", "x"
#: Without the square among their calibration regressors, these have no right outcome model.
NEED_MORE = {"hir", "ast", "el"}


def draw(n=100_000, seed=0):
    """Both true models are quadratic. The effect is 1 + x, and `att` is its treated mean."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n)
    p = 1 / (1 + np.exp(1 - 0.4 * x - 0.5 * x**2))
    t = (rng.random(n) < p).astype(int)
    y = x + x**2 + t * (1 + x) + rng.standard_normal(n)
    grid = np.linspace(-2, 2, 200_001)
    att = np.average(1 + grid, weights=1 / (1 + np.exp(1 - 0.4 * grid - 0.5 * grid**2)))
    return pd.DataFrame({"x": x, "t": t, "y": y, "p": p}), att


def z_scores(outcome, treatment):
    data, att = draw()
    table = (
        attest.att(f"y ~ {outcome}", f"t ~ {treatment}", data)
        .compare(METHODS, cov_type="HC0")
        .table
    )
    return ((table["estimate"] - att) / table["std_err"]).abs()


def test_a_right_propensity_model_is_enough_for_all_but_regression():
    z = z_scores(WRONG, RIGHT)
    assert (z.drop("or") < 4).all(), z
    assert z["or"] > 10


def test_a_right_outcome_model_is_enough_for_the_doubly_robust():
    z, robust = z_scores(RIGHT, WRONG), attest.methods().query("doubly_robust").index
    assert (z[[*set(robust) - NEED_MORE, "or"]] < 4).all(), z
    assert (z[["ipw", "ipw_ratio", "hir"]] > 10).all(), z


def test_balancing_methods_are_robust_when_the_outcome_is_linear_in_their_regressors():
    data, att = draw()
    data["y"] -= data.x**2
    table = attest.att("y ~ x", "t ~ x", data).compare(sorted(NEED_MORE), cov_type="HC0").table
    assert ((table["estimate"] - att).abs() < 4 * table["std_err"]).all()


def test_double_robustness_needs_one_right_model():
    assert (z_scores(WRONG, WRONG)[["aipw", "aipw_ratio", "ipwra", "lik2_onestep"]] > 10).all()


def test_the_bounds_are_in_order_and_are_reached():
    data, _ = draw()
    # The bounds differ if the propensity model's score spans a part of the effect, not all.
    data["y"] += 3 * data.t * (np.sin(3 * data.x) + data.x)
    formulas = f"y ~ {RIGHT} + np.sin(3 * x)", f"t ~ {RIGHT}"
    model = attest.att(*formulas, data)
    unknown, parametric, known = sandwich(model).efficiency_bounds()
    assert unknown > 1.05 * parametric > 1.05 * 1.02 * known
    assert sandwich(model, "aipw").bse["ATT"] == pytest.approx(unknown, rel=0.01)
    assert sandwich(model, "aipw_sp").bse["ATT"] == pytest.approx(parametric, rel=0.01)
    supplied = sandwich(attest.att(*formulas, data, propensity="p"), "aipw_sp")
    assert supplied.bse["ATT"] == pytest.approx(known, rel=0.01)
    assert supplied.bse["ATT"] == pytest.approx(supplied.efficiency_bounds()["known"], rel=0.01)
