"""Quasi-likelihood families: the mean as a function of the index, and the score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from attest._solve.links import Link
from attest._solve.newton import Equation
from attest._solve.tape import Array


@dataclass(frozen=True)
class Family:
    """A model for a mean."""

    equation: Equation
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    index: Callable[[float], float]
    #: The means that the link approaches as the index goes to minus and plus infinity.
    edges: tuple[float, float] = (-np.inf, np.inf)


def _least_squares(v: Array, y: None) -> tuple[Array, float]:
    return -v, 1.0


def _poisson(v: Array, y: Array) -> tuple[Array, Array]:
    mean = np.exp(v)
    return y - mean, mean


#: h(v) = -v. With -y as the offset, this is least squares.
LINEAR = Equation(_least_squares, linear=True)
GAUSSIAN = Family(LINEAR, np.asarray, np.ones_like, float)
POISSON = Family(Equation(_poisson), np.exp, np.exp, np.log, (0.0, np.inf))


def binomial(link: Link) -> Family:
    return Family(Equation(link.score), link.mean, link.density, link.index, (0.0, 1.0))


def quasi(
    family: Any, means: tuple[float, float], edges: tuple[float, float], relative: bool
) -> Family:
    """Adapt a statsmodels family, whose variance is defined for the given means."""
    link = family.link
    equation = Equation(
        partial(_quasi_score, family, means, True),
        relative=relative,
        scoring=partial(_quasi_score, family, means, False),
    )
    return Family(equation, link.inverse, link.inverse_deriv, link, edges)


def _quasi_score(
    family: Any, means: tuple[float, float], observed: bool, v: Array, y: Array
) -> tuple[Array, Array]:
    """Return (y - mu) mu' / V(mu), with its observed or its expected curvature."""
    mean, slope = family.link.inverse(v), family.link.inverse_deriv(v)
    variance = np.where((mean > means[0]) & (mean < means[1]), family.variance(mean), np.nan)
    ratio = slope / variance
    information = slope * ratio
    if observed:
        ratio_slope = family.link.inverse_deriv2(v) / variance
        ratio_slope -= ratio**2 * family.variance.deriv(mean)
        information = information - (y - mean) * ratio_slope
    return (y - mean) * ratio, information
