"""The data-generating designs of the paper, a survey, and two samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from attest._messages import choose, whole_number
from attest._solve.links import LOGIT


def qin_zhang(
    n: int = 1000, selection: float = 0.2, outcome: str = "linear", seed: Any = None
) -> pd.DataFrame:
    """Draw a sample from the design of Qin and Zhang (2008). The ATT is 2.

    X1 is standard normal, and X2 is normal around 1 + 0.6 X1 with variance 1. The log odds
    of treatment are 1 + selection (X1 + X2), and Y = m0 + 2 T + X2 e with e standard normal.

    Parameters
    ----------
    n : int
        The number of rows.
    selection : float
        The strength of selection. The paper uses 0.1, 0.2 and 0.5.
    outcome : {"linear", "quadratic"}
        m0 is 2 X1 + 2 X2, or 2 X1^2 + 3 X2^2 - X2.
    seed : int or numpy.random.Generator, optional

    Examples
    --------
    >>> import attest
    >>> attest.simulate.qin_zhang(seed=1).groupby("t").mean().round(1)
         y   x1   x2
    t
    0  0.6 -0.3  0.6
    1  4.2  0.0  1.1
    """
    rng, n = np.random.default_rng(seed), whole_number("n", n, 1)
    linear = choose("outcome", outcome, ["linear", "quadratic"]) == "linear"
    x1 = rng.standard_normal(n)
    x2 = 1 + 0.6 * x1 + rng.standard_normal(n)
    t = (rng.random(n) < LOGIT.mean(1 + selection * (x1 + x2))).astype(int)
    m0 = 2 * x1 + 2 * x2 if linear else 2 * x1**2 + 3 * x2**2 - x2
    return pd.DataFrame({"y": m0 + 2 * t + x2 * rng.standard_normal(n), "t": t, "x1": x1, "x2": x2})


def kang_schafer(n: int = 1000, interaction: bool = False, seed: Any = None) -> pd.DataFrame:
    """Draw a sample from the design of Kang and Schafer (2007). The ATT is 0.

    Both true models are linear in the independent standard normals ``z1`` to ``z4``. Models
    in their distortions ``x1`` to ``x4`` are wrong, but look nearly right.

    Parameters
    ----------
    n : int
        The number of rows.
    interaction : bool
        Add 20 z1 z2 to the outcome, which gives McCaffrey's design.
    seed : int or numpy.random.Generator, optional

    Examples
    --------
    >>> import attest
    >>> attest.simulate.kang_schafer(seed=1).groupby("t")[["y", "z1"]].mean().round(1)
           y   z1
    t
    0  217.1  0.3
    1  199.9 -0.4
    """
    rng, n = np.random.default_rng(seed), whole_number("n", n, 1)
    z1, z2, z3, z4, noise = rng.standard_normal((5, n))
    return pd.DataFrame(
        {
            "y": 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + 20 * interaction * z1 * z2 + noise,
            "t": (rng.random(n) < LOGIT.mean(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4)).astype(int),
            **{"z1": z1, "z2": z2, "z3": z3, "z4": z4},
            "x1": np.exp(z1 / 2),
            "x2": z2 / (1 + np.exp(z1)) + 10,
            "x3": (0.04 * z1 * z3 + 0.6) ** 3,
            "x4": (z2 + z4 + 20) ** 2,
        }
    )


def mccaffrey(n: int = 1000, seed: Any = None) -> pd.DataFrame:
    """Draw from McCaffrey's design: `kang_schafer` with its interaction. The ATT is 0.

    Parameters
    ----------
    n : int
        The number of rows.
    seed : int or numpy.random.Generator, optional

    Examples
    --------
    >>> import attest
    >>> attest.simulate.mccaffrey(seed=1).groupby("t")[["y", "z1"]].mean().round(1)
           y   z1
    t
    0  218.3  0.3
    1  200.4 -0.4
    """
    return kang_schafer(n, interaction=True, seed=seed)


def household_survey(n: int = 2400, seed: Any = None) -> pd.DataFrame:
    """Draw a made-up survey of 20 strata, with 3 PSUs in each. The ATT is 2.

    The effect differs much between strata and a little between PSUs, so a standard error needs
    both. Rows with ``urban`` = 0 are drawn twice as often, and have half the ``weight``. Both
    true models are linear in ``x`` and ``urban``. ``psu`` starts again in each ``stratum``.

    Parameters
    ----------
    n : int
        The number of rows.
    seed : int or numpy.random.Generator, optional

    Examples
    --------
    >>> import attest
    >>> attest.simulate.household_survey(seed=1).head(2).round(2)
           y  t     x  urban  stratum  psu  weight
    0  13.55  0  0.35      1        1    1  1000.0
    1  10.01  1  0.82      0        1    1   500.0
    """
    rng, n = np.random.default_rng(seed), whole_number("n", n, 60)
    place = np.arange(n) * 60 // n
    x, urban = rng.standard_normal(n), (rng.random(n) < 0.5).astype(int)
    t = (rng.random(n) < LOGIT.mean(-0.8 + 0.6 * x + 0.5 * urban)).astype(int)
    effect = 2 + (place // 3 - 9.5) / 5 + 0.5 * rng.standard_normal(60)[place]
    y = 10 + 2 * x + urban + t * effect + rng.standard_normal(n)
    design = {"stratum": 1 + place // 3, "psu": 1 + place % 3, "weight": 500.0 * (1 + urban)}
    return pd.DataFrame({"y": y, "t": t, "x": x, "urban": urban, **design})


def two_samples(
    n_primary: int = 2000, n_auxiliary: int = 1000, seed: Any = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw two samples for an instrument, after Shu and Tan (2020). The coefficient of x is 0.5.

    ``z0``, ``z1`` and ``z2`` are normal with variance 1, and have mean 0.5 in the primary sample
    and 0 in the auxiliary one. So a selection model that is linear in them is right. ``z0`` is the
    instrument. With errors of variance 1 and correlation 0.8, x = z0 + 0.6 z1 - 0.5 z2 + 0.5 z0 z1
    + 0.4 z0^2 + e, and y = 0.5 x - 0.4 z1 + 0.5 z2 + u.

    Parameters
    ----------
    n_primary, n_auxiliary : int
        The rows of each sample.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    primary, auxiliary : pandas.DataFrame
        Only the first has ``y``, and only the second has ``x``.

    Examples
    --------
    >>> import attest
    >>> primary, auxiliary = attest.simulate.two_samples(seed=1)
    >>> list(primary), list(auxiliary)
    (['y', 'z0', 'z1', 'z2'], ['x', 'z0', 'z1', 'z2'])
    """
    rng = np.random.default_rng(seed)

    def draw(n: int, mean: float) -> pd.DataFrame:
        (z0, z1, z2), (e, own) = mean + rng.standard_normal((3, n)), rng.standard_normal((2, n))
        x = z0 + 0.6 * z1 - 0.5 * z2 + 0.5 * z0 * z1 + 0.4 * z0**2 + e
        y = 0.5 * x - 0.4 * z1 + 0.5 * z2 + 0.8 * e + 0.6 * own
        return pd.DataFrame({"y": y, "x": x, "z0": z0, "z1": z1, "z2": z2})

    primary = draw(whole_number("n_primary", n_primary, 1), 0.5)
    auxiliary = draw(whole_number("n_auxiliary", n_auxiliary, 1), 0)
    return primary.drop(columns="x"), auxiliary.drop(columns="y")
