"""Format 1 has no checksum. So check that those parts agree which could give wrong numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from attest._inference.variance import Sandwich
from attest._solve.links import LINKS


def check(fit: Any, cov_type: str) -> None:
    design, variance, factor = fit.design, fit.variance, fit.factor
    n, cross_fit = len(design.frame), design.cross_fit
    by_row = [design.rows, design.order, design.y, design.weights, fit.weights, fit.influence.T]
    by_row += [*design.supplied.values(), *(cross_fit.fitted.values() if cross_fit else ())]
    by_row += [x.codes for x in (design.clusters, variance.clusters) if x]
    for matrix in design.matrices.values():
        by_row += [matrix.values, *(codes for codes, _ in matrix.categories.values())]
    _require(all(x is None or x.shape[-1] == n for x in by_row), "the number of rows")
    _require(fit.values.shape == (3,) and len(factor.d) == variance.n_units(n), "the estimate")
    _require(all((np.diff(design.order[arm]) > 0).all() for arm in design.arms), "the arms")
    given = {"weights": design.weights, "groups": design.clusters, **design.supplied}
    named = {key for key, x in given.items() if x is not None}
    _require(named == set(design.spec.labels) and design.spec.ps_link in LINKS, "the options")
    _require(variance.cov_type == cov_type, "the covariance")
    if isinstance(variance, Sandwich) and not cross_fit:
        d = variance.deviations(fit.influence)
        _require(np.allclose(d, factor.d, atol=1e-9 * np.abs(d).max()), "the covariance")


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} does not agree with the rest")
