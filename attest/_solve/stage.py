"""Solve one stage's equation, and record how its solution depends on its inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from attest._solve.columns import Columns
from attest._solve.curvature import Factor
from attest._solve.newton import Equation, Iterate, Piece, System, newton
from attest._solve.tape import Array, Value, Var, plain, record
from attest.exceptions import ConvergenceError

#: Newton steps before looking for the reason that there may be no solution, and after.
PATIENCE = (16, 200)
#: With more rows than this, a subsample's solution is the starting point.
MANY_ROWS = 100_000


class NeedsOwnBasis(Exception):
    """A solve on a borrowed basis met trouble, which a lost column could explain."""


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

        After a sign of trouble, `diagnose` gets the current b. It raises if it
        can show that no solution exists; otherwise the steps go on.
        """
        found = self._search(start, diagnose)
        coef = self.z.basis.transform @ found.b
        return self._with_history(coef, found.factor)

    def _search(self, start: Array | None, diagnose: Callable[[Array], None] | None) -> Iterate:
        basis, system = self.z.basis, self._system()
        b = np.zeros(len(system.target)) if start is None else basis.coordinates @ start
        thinnable = self.y is not None and not self.equation.linear and not self.z.coded
        if self.z.n_rows > MANY_ROWS and thinnable:
            rough = newton(system.thinned(16), b, PATIENCE[0])
            b = rough.b if rough.clean else b
        for steps in PATIENCE:
            if self.equation.scoring:
                b = newton(system, b, steps, self.equation.scoring).b
            found = newton(system, b, steps)
            b = found.b
            if found.clean:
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
        pieces = []
        for rows in self.z.chunks():
            y, offset, scale = (x if x is None else x[rows] for x in optional)
            pieces.append(Piece(self.z.orthonormal(rows), weight[rows], y, offset, scale))
        target = np.zeros(len(self.z)) if self.target is None else plain(self.target)
        precise = self.precise or isinstance(self.weight, Var)
        return System(self.equation, pieces, target @ basis.transform, precise, basis.unused)

    def _with_history(self, coef: Array, factor: Factor | None) -> Value:
        """Apply the implicit function theorem.

        When an input changes, the equation opens a gap at the old solution, and
        the solution moves by the inverse curvature times that gap. So it is enough
        to write the gap down, with b held fixed, and let the tape differentiate it.
        """
        if not isinstance(self.weight, Var):
            return coef
        v = self.index(coef)
        h, bend = self.equation.terms(plain(v), self.y)
        gap = self.z.total(self.weight * record(h, (v, lambda d: -bend * d)))
        if self.target is not None:
            gap = gap - self.target
        assert factor is not None
        transform = self.z.basis.transform
        return record(coef, (gap, lambda d: transform @ factor.solve(d @ transform)))
