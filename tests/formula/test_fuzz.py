"""Any formula gives a result or an AttestError, and a result has the columns that patsy's has."""

import warnings

import numpy as np
import patsy
from cases import simulated

import attest

DATA = simulated(200).assign(**{"उम्र": lambda x: x.a**3, "odd name": lambda x: x.b**3})
TERMS = ["a", "b", "c", "kind", "C(w)", "I(a**2)", "np.exp(b)", "bs(c, df=3)", "Q('odd name')"]
JOINS = [" + ", " + ", " + ", " - ", " * ", ":", " / "]
NOISE = [
    *"()[]{}'\"\\`~+-*/:^%#$@!?,.;=<>&| \n\t\x00",
    *["**", "0", "1", "2", "1e9", "0x", "2a", "é", "\u0301", "उम्र", "😀", "\ud800", "lambda", "if"],
    *["C(", "I(", "Q(", "np.", "None", "[w]", ".isna()", ".fillna(", "a", "kind", "t", "f'{a}'"],
]


def formula(rng, depth=2):
    if depth == 0 or rng.random() < 0.25:
        return str(rng.choice(TERMS))
    joined = formula(rng, depth - 1) + rng.choice(JOINS) + formula(rng, depth - 1)
    return rng.choice([joined, f"({joined})", f"({joined})**2"], p=[0.6, 0.3, 0.1])


def damaged(text, rng):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(text) + 1)
        text = text[:at] + NOISE[rng.integers(len(NOISE))] + text[at + rng.integers(3) :]
    return text


def estimate(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return attest.att(text, "t ~ 1", DATA, eval_env=-1).fit("or", "HC0").params["ATT"]
        except attest.AttestError:
            return None


def test_sound_formulas_give_least_squares_on_patsys_columns():
    rng, fitted, t = np.random.default_rng(0), 0, DATA.t.to_numpy(bool)
    for text in (formula(rng) for _ in range(150)):
        if (ours := estimate(f"y ~ {text}")) is not None:
            x, fitted = np.asarray(patsy.dmatrix(text, DATA)), fitted + 1
            m0 = x @ np.linalg.lstsq(x[~t], DATA.y[~t], rcond=1e-10)[0]
            np.testing.assert_allclose(ours, (DATA.y - m0)[t].mean(), rtol=1e-5, err_msg=text)
    assert fitted > 100


def test_damaged_formulas_raise_nothing_else():
    rng = np.random.default_rng(1)
    results = [estimate(damaged(f"y ~ {formula(rng, 1)}", rng)) for _ in range(2500)]
    assert 20 < sum(x is not None for x in results) < 2000


def test_deep_nesting():
    for text in (
        "(" * 3000 + "a" + ")" * 3000,
        "I(" + "-" * 3000 + "a)",
        "I(" + "a+" * 3000 + "a)",
    ):
        assert estimate(f"y ~ {text}") in (None, estimate("y ~ a"))
