"""The multinomial logit, with the limiting fit where no finite one exists.

Level k has the chance exp(x'b_k) / sum exp(x'b_j), with b_0 = 0. The b are one vector, level by
level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from attest._solve.columns import Columns, dense_basis
from attest._solve.families import LINEAR
from attest._solve.newton import TINY_MOVE, Iterate, System, Terms, newton
from attest._solve.separation import involved, separate
from attest._solve.stage import PATIENCE
from attest._solve.tape import Array, Value, Var, exp, join, plain, record
from attest._solve.trace import untraceable
from attest.exceptions import ConvergenceError


@dataclass(frozen=True)
class Chances:
    """Each level's chance in each row, up to a factor of that row's own."""

    relative: list[Value]
    #: With a row for each level: False where its chance is 0, whatever `relative` has.
    possible: Array | None = None
    #: The regressors that make it so.
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, scores: Array) -> Chances:
        """Wrap probabilities from elsewhere, which have a row for each level."""
        return cls(list(np.where(scores > 0, scores, 1)), None if scores.all() else scores > 0)


@dataclass(frozen=True, kw_only=True)
class _Likelihood(System):
    #: Orthonormal regressors, the levels' indicators, and the weights.
    x: Array
    chosen: Array
    weight: Array
    possible: Array | None = None
    #: The combinations of b that still matter, when some chances are 0. They are the unknowns.
    span: Array | None = None

    def coefficients(self, b: Array) -> Array:
        return b if self.span is None else self.span @ b

    def index(self, b: Array) -> Array:
        return np.asarray(self.coefficients(b).reshape(-1, len(self.x)) @ self.x)

    def chances(self, b: Array) -> Array:
        relative = np.vstack([np.ones(len(self.weight)), np.exp(self.index(b))])
        relative = relative if self.possible is None else relative * self.possible
        return np.asarray(relative / relative.sum(axis=0))

    def at(self, b: Array, terms: Terms | None = None) -> tuple[Array, Array] | None:
        p, x, size = self.chances(b)[1:], self.x, len(self.chosen) - 1
        gradient = (((self.chosen[1:] - p) * self.weight) @ x.T).ravel()
        blocks = np.empty((size, len(x), size, len(x)))
        for j, k in combinations_with_replacement(range(size), 2):
            blocks[j, :, k] = blocks[k, :, j] = (x * (self.weight * p[j] * ((j == k) - p[k]))) @ x.T
        curvature = blocks.reshape(len(gradient), -1)
        if self.span is not None:
            gradient, curvature = gradient @ self.span, self.span.T @ curvature @ self.span
        return (gradient, curvature) if np.isfinite(gradient).all() else None

    def largest_move(self, b: Array, step: Array, decrement: float) -> float:
        return float(np.abs(self.index(step)).max())


def fit_multinomial(z: Columns, codes: Array, n_levels: int, weight: Value) -> Chances:
    """Fit the levels `codes` on z, which starts with the constant."""
    x, chosen = np.asarray(z.orthonormal()), codes == np.arange(n_levels)[:, None]
    equation = replace(LINEAR, linear=False)  # only its flags are used
    system = _Likelihood(
        equation, [], np.zeros(0), TINY_MOVE, x=x, chosen=chosen, weight=plain(weight)
    )
    found, columns = newton(system, _start(system), PATIENCE[0]), list[str]()
    if not found.well_conditioned:
        untraceable(weight)
        system, direction = _at_the_limit(system)
        columns = [name for b in direction for name in involved(z, z.basis.transform @ b)]
        found = _solved(system)
    b, basis = _with_history(system, found, weight), Columns.of(x, [""] * len(x))
    relative = [exp(basis.times(b[k * len(x) : (k + 1) * len(x)])) for k in range(n_levels - 1)]
    return Chances([np.ones(len(codes)), *relative], system.possible, tuple(dict.fromkeys(columns)))


def _start(system: _Likelihood) -> Array:
    """Give every row the levels' overall shares."""
    sizes, constant = system.chosen @ system.weight, system.x.mean(axis=1)
    return np.outer(np.log(sizes[1:] / sizes[0]), constant).ravel()


def _solved(system: _Likelihood) -> Iterate:
    assert system.span is not None
    if not system.span.size:  # every row is certain of its level
        return Iterate(np.zeros(0))
    found = newton(system, np.zeros(system.span.shape[1]), PATIENCE[1])
    if not found.converged:
        raise ConvergenceError(
            "The equations of the multinomial logit could not be solved. Try fewer regressors, or "
            "merge the smallest levels of the treatment."
        )
    return found


def _at_the_limit(system: _Likelihood) -> tuple[_Likelihood, Array]:
    """Find the levels that each row is separated from. Also return the direction that does it.

    There is a point for each row and each other level: the slope in b of its own level's lead.
    """
    size, x = len(system.chosen), system.x
    levels, rows = np.nonzero(~system.chosen & (system.weight != 0))
    leads = (1.0 * system.chosen[:, rows] - (levels == np.arange(size)[:, None]))[1:]
    points = (leads[:, None] * x[:, rows]).reshape(-1, len(rows))
    apart, direction = separate(points)
    possible = np.ones_like(system.chosen)
    possible[levels[apart], rows[apart]] = False
    span = np.zeros((len(points), 0))
    if not apart.all():
        basis = dense_basis(np.where(np.abs(points) > 1e-9, points, 0)[:, ~apart])
        span = np.linalg.qr(basis.coordinates.T)[0]
    limited = replace(system, possible=possible if apart.any() else None, span=span)
    return limited, direction.reshape(size - 1, -1) if apart.any() else np.zeros((0, len(x)))


def _with_history(system: _Likelihood, found: Iterate, weight: Value) -> Value:
    """Record how b depends on the weights, by the implicit function theorem."""
    b, factor = system.coefficients(found.b), found.factor
    if factor is None:
        return b
    if not isinstance(weight, Var):
        return record(b, (weight, np.asarray), again=(partial(_refit, system, found.b), weight))
    basis = Columns.of(system.x, [""] * len(system.x))
    residuals = (system.chosen - system.chances(found.b))[1:]
    score = join(*(basis.total(weight * own) for own in residuals))
    span = np.eye(len(b)) if system.span is None else system.span
    return record(b, (score, lambda d: span @ factor.solve(d @ span)))


def _refit(system: _Likelihood, start: Array, weights: Array) -> Array:
    """Solve for each row of a batch's weights. One that is in any doubt gets NaN."""
    fits = (
        newton(replace(system, weight=w, tiny_move=np.inf), start, PATIENCE[0]) for w in weights
    )
    return np.array([x.b if x.well_conditioned else np.nan * start for x in fits])
