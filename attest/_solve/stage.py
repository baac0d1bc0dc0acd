"""Solve one stage's equation, and record how its solution depends on its inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from attest._solve.columns import Columns
from attest._solve.curvature import Factor
from attest._solve.newton import Chunk, Equation, Iterate, System, newton
from attest._solve.tape import Array, Value, Var, plain, record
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
        found = self._iterate(start, diagnose)
        coef = self.z.basis.transform @ found.b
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
        chunks = []
        for rows in self.z.chunks():
            y, offset, scale = (x if x is None else x[rows] for x in optional)
            chunks.append(Chunk(self.z.orthonormal(rows), weight[rows], y, offset, scale))
        target = np.zeros(len(self.z)) if self.target is None else plain(self.target)
        precise = self.precise or isinstance(self.weight, Var)
        return System(self.equation, chunks, target @ basis.transform, precise, basis.unused)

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
