"""Solve one stage's equation, and record how its solution depends on its inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from attest._solve.basis import Basis
from attest._solve.batch import BatchStage
from attest._solve.columns import Columns
from attest._solve.curvature import Cholesky, Factor, squared_lengths
from attest._solve.newton import (
    TINY_MOVE,
    TINY_MOVE_OF_MANY,
    Chunk,
    Equation,
    Iterate,
    System,
    newton,
)
from attest._solve.tape import Array, Value, Var, plain, record
from attest._solve.trace import Trace, Traced, Untraceable, untraceable
from attest.exceptions import ConvergenceError

#: Newton steps before looking for the reason that there may be no solution, and after.
PATIENCE = (16, 200)
#: With more rows than this, a subsample's solution is the starting point.
MANY_ROWS = 100_000


class NeedsOwnBasis(Exception):
    """A refit on the full sample's basis was ill-conditioned: its columns may have lost rank."""


@dataclass(frozen=True)
class Stage:
    """The equation  sum of weight * h(offset + scale * z'b) * z = target,  in b."""

    name: str
    equation: Equation
    z: Columns
    weight: Value
    y: Array | None = None
    offset: Value | None = None
    scale: Value | None = None
    target: Value | None = None
    #: Solve as accurately as derivatives need, even if none are being recorded.
    precise: bool = False

    def index(self, coef: Value) -> Value:
        """Return v = offset + scale * z'b."""
        v = self.z.times(coef)
        if self.scale is not None:
            v = v * self.scale
        return v if self.offset is None else v + self.offset

    def solve(
        self, start: Array | None = None, diagnose: Callable[[Array], None] | None = None
    ) -> Value:
        """Return b, with zeros for redundant columns.

        If the steps fail or are ill-conditioned, `diagnose` gets the current b. It raises
        if it can show that no solution exists; otherwise the steps go on.
        """
        if self.z.coded or self.equation.scoring:
            untraceable(self.weight)
        found = self._iterate(start, diagnose)
        coef = self.z.basis.transform @ found.b
        if isinstance(self.weight, Traced):
            return self._repeatable(coef, found, self.weight.trace)
        return self._differentiable(coef, found.factor)

    def _iterate(self, start: Array | None, diagnose: Callable[[Array], None] | None) -> Iterate:
        basis, system = self.z.basis, self._system()
        b = np.zeros(len(system.target)) if start is None else basis.coordinates @ start
        can_subsample = self.y is not None and not self.equation.linear and not self.z.coded
        if self.z.n_rows > MANY_ROWS and can_subsample:
            rough = newton(system.subsample(16), b, PATIENCE[0])
            b = rough.b if rough.well_conditioned else b
        for steps in PATIENCE:
            if self.equation.scoring:
                b = newton(system, b, steps, self.equation.scoring).b
            found = newton(system, b, steps)
            b = found.b
            if found.well_conditioned:
                return found
            if self.z.borrowed:
                raise NeedsOwnBasis
            if diagnose:
                diagnose(basis.transform @ b)
            if found.converged:
                return found
        raise ConvergenceError(
            f"The equations of the {self.name} could not be solved. This happens when a few "
            "rows carry nearly all the weight, or when fitted values reach the edge of "
            "their range. Try fewer regressors, another link or another method."
        )

    def _system(self) -> System:
        basis = self.z.basis
        weight, optional = plain(self.weight), [plain(x) for x in (self.y, self.offset, self.scale)]
        many, chunks = self.z.n_rows > MANY_ROWS, []
        clear = many and isinstance(basis, Basis) and basis.independence > 0.01
        regressors = self.z.unwritten if clear else self.z.orthonormal
        for rows in self.z.chunks():
            y, offset, scale = (x if x is None else x[rows] for x in optional)
            chunks.append(Chunk(regressors(rows), weight[rows], y, offset, scale))
        target = np.zeros(len(self.z)) if self.target is None else plain(self.target)
        precise = self.precise or isinstance(self.weight, Var)
        tiny = (TINY_MOVE_OF_MANY if many else TINY_MOVE) if precise else np.inf
        return System(self.equation, chunks, target @ basis.transform, tiny, basis.unused)

    def _repeatable(self, coef: Array, found: Iterate, trace: Trace) -> Traced:
        """Note in the trace how to solve a batch of refits, starting from this solution."""
        blocks, basis, weight = self.z.by_block(), self.z.basis, plain(self.weight)
        assert isinstance(found.factor, Cholesky) and isinstance(basis, Basis)
        rank_may_change = self.z.varies and not basis.rank_is_clear
        if rank_may_change or not (found.well_conditioned and weight.all()):
            raise Untraceable
        transform = basis.transform @ found.factor.inverse_root()
        fixed = replace(self, z=self.z.fixed(), offset=plain(self.offset), scale=plain(self.scale))
        v, scale = fixed.index(coef), 1 if fixed.scale is None else fixed.scale
        curvature = self.equation.terms(v, self.y)[1] * weight * scale
        lengths = [squared_lengths(transform.T @ self.z.values(x)) for x in self.z.chunks()]
        unit = _unit(plain(self.offset)) if self.equation.linear else 1.0
        moved = curvature * np.square(v if self.equation.relative else unit) / np.square(scale)
        batch = BatchStage(
            equation=self.equation,
            matrices=[matrix for matrix, _ in blocks],
            y=self.y,
            start=found.factor.upper @ found.b,
            transform=transform,
            weight=weight,
            leverage=curvature * np.concatenate(lengths),
            unit=unit,
            one_step=self.equation.solved_in_one_step(found.factor),
            total_curvature=float(np.abs(moved[curvature != 0]).sum()),
        )
        target = np.zeros(len(self.z)) if self.target is None else self.target
        again = batch, self.weight, self.offset, self.scale, target, *(x for _, x in blocks)
        trace.stages.append(trace.add(again))
        return Traced(coef, trace, trace.stages[-1])

    def _differentiable(self, coef: Array, factor: Factor | None) -> Value:
        """Apply the implicit function theorem.

        The solution's derivative in any input is the inverse curvature times that of the
        equation's residual, with b held fixed. So record the residual, for the tape to
        differentiate.
        """
        if not isinstance(self.weight, Var):
            return coef
        v = self.index(coef)
        h, information = self.equation.terms(plain(v), self.y)
        residual = self.z.total(self.weight * record(h, (v, lambda d: -information * d)))
        if self.target is not None:
            residual = residual - self.target
        assert factor is not None
        transform = self.z.basis.transform
        return record(coef, (residual, lambda d: transform @ factor.solve(d @ transform)))


def _unit(offset: Array | None) -> float:
    """Return the size of a linear equation's smaller offsets. A few can be 1e10 times the rest."""
    if offset is None or not offset.any():
        return 1.0
    return float(np.quantile(np.abs(offset[offset != 0]), 0.1))
