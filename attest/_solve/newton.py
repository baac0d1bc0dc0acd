"""Damped Newton steps for the one form of equation that every stage has.

With regressors z and the index v = offset + scale * z'b, a stage solves

    sum of weight * h(v) * z  =  target.

The left side less the right is the gradient of a function that is concave in b
(except under some outcome links), so the solution is its maximum. With g that gradient and H minus
the Hessian, the *decrement* of a step is g'H^-1 g.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from attest._solve.curvature import (
    Curvature,
    Factor,
    Regressors,
    ScaledRows,
    cross_products,
    factorise,
)
from attest._solve.tape import Array

#: Maps the index v and the response y to h and its curvature, -dh/dv.
Terms: TypeAlias = Callable[[Array, Any], tuple[Array, Any]]

#: Stop once no row's index would move by more. The last step is still taken, and
#: Newton's method squares the error, so the solution is good to about 1e-9.
SMALL_MOVE = 3e-5
#: Derivatives use the curvature from before that last step, so they need a smaller one,
#: unless rounding has stopped the steps from shrinking.
TINY_MOVE = 1e-10
#: With many rows a step is costly, and the largest move is far above a typical row's.
TINY_MOVE_OF_MANY = 1e-6


@dataclass(frozen=True)
class Equation:
    """The function h. It returns NaN where the index is outside its domain."""

    terms: Terms
    linear: bool = False
    #: Whether the index has units, so that its changes are judged relative to it.
    relative: bool = False
    #: Terms with the expected curvature, for an h that is not monotone.
    scoring: Terms | None = None

    def solved_in_one_step(self, factor: Factor) -> bool:
        """One step solves a linear equation. If it is ill-conditioned, more steps refine it."""
        return self.linear and _pivot_ratio(factor) > 0.1


@dataclass(frozen=True)
class Chunk:
    """Some rows of a system. A missing offset is 0, and a missing scale is 1."""

    z: Regressors | ScaledRows
    weight: Array
    y: Array | None
    offset: Array | None
    scale: Array | None

    def change(self, b: Array) -> Array:
        return b @ self.z if self.scale is None else (b @ self.z) * self.scale

    def index(self, b: Array) -> Array:
        return self.change(b) if self.offset is None else self.change(b) + self.offset


@dataclass(frozen=True)
class Iterate:
    """Where the steps ended. `factor` is the Cholesky factor of the curvature."""

    b: Array
    factor: Factor | None = None

    @property
    def converged(self) -> bool:
        return self.factor is not None

    @property
    def well_conditioned(self) -> bool:
        """Whether it converged, at a curvature that is far from singular."""
        return self.factor is not None and _pivot_ratio(self.factor) > 1e-5


@dataclass(frozen=True)
class System:
    """An equation on orthonormal columns."""

    equation: Equation
    chunks: list[Chunk]
    target: Array
    #: Derivatives need an accurate curvature too, and so a last move that is below this.
    tiny_move: float = math.inf
    #: With a category that is held as codes, marks the levels' regressors that are all 0.
    unused: Array | None = None

    def at(self, b: Array, terms: Terms) -> tuple[Array, Curvature] | None:
        """Return the gradient and the curvature, or None outside the domain."""
        gradient: Any = -self.target
        curvature: Any = None
        for chunk in self.chunks:
            h, information = terms(chunk.index(b), chunk.y)
            information = information * chunk.weight
            if chunk.scale is not None:
                information *= chunk.scale
            gradient = gradient + chunk.z @ (chunk.weight * h)
            products = cross_products(chunk.z, information)
            curvature = products if curvature is None else curvature + products
        return (gradient, curvature) if math.isfinite(gradient.sum() * curvature.trace()) else None

    @cached_property
    def _total_weight(self) -> float:
        """For h = 1 / v, the decrement over this is the mean squared relative change in v."""
        if self.equation.scoring:
            return math.inf
        return sum(
            np.abs(p.weight if p.scale is None else p.weight / p.scale).sum() for p in self.chunks
        )

    def largest_move(self, b: Array, step: Array, decrement: float) -> float:
        """Return the most that any row's index would move, or less if it is plainly large."""
        if self.equation.relative:
            if (typical := math.sqrt(abs(decrement) / self._total_weight)) > 100 * SMALL_MOVE:
                return typical
            return max(np.abs(p.change(step) / p.index(b)).max() for p in self.chunks)
        # The columns are orthonormal, so this is a typical row's move, and at most the largest.
        typical = math.sqrt(step @ step)
        if typical > 100 * SMALL_MOVE and self.chunks[0].scale is None and not self.equation.linear:
            return typical
        move = max(np.abs(p.change(step)).max() for p in self.chunks)
        if self.equation.linear:  # the offset sets the units
            return move / (max(np.abs(p.index(0 * b)).max() for p in self.chunks) or 1)
        return move

    def subsample(self, every: int) -> System:
        """Return the system on one row in `every`. Its solution is a good start."""

        def thin(name: str) -> Any:
            parts = [getattr(chunk, name) for chunk in self.chunks]
            if parts[0] is None:
                return None
            return np.concatenate([part[..., ::every] for part in parts], axis=-1)

        chunk = Chunk(*(thin(name) for name in ("z", "weight", "y", "offset", "scale")))
        return replace(self, chunks=[chunk], target=self.target / every, tiny_move=math.inf)


def newton(system: System, b: Array, steps: int, terms: Terms | None = None) -> Iterate:
    """Take at most `steps` Newton steps from b."""
    terms = terms or system.equation.terms
    here, last_move = system.at(b, terms), np.inf
    for _ in range(steps):
        if here is None:
            break
        if (factor := factorise(here[1], system.unused)) is None:
            break
        step = factor.solve(here[0])
        decrement = float(here[0] @ step)
        exact = system.equation.solved_in_one_step(factor)
        move = 0.0 if exact else system.largest_move(b, step, decrement)
        improvable = system.tiny_move < move <= last_move / 2
        if move <= SMALL_MOVE and not improvable:
            return Iterate(b + step, factor)
        b, here = _line_search(system, terms, b, step, decrement, accept=move <= SMALL_MOVE)
        last_move = move
    return Iterate(b)


def _pivot_ratio(factor: Factor) -> float:
    """Return the smallest pivot of a Cholesky factor, over the largest."""
    pivots = factor.pivots
    return float(pivots.min() / pivots.max())


def _line_search(
    system: System, terms: Terms, b: Array, step: Array, decrement: float, accept: bool
) -> tuple[Array, tuple[Array, Curvature] | None]:
    """Halve a step until it ends short of the maximum along its line, or just beyond it.

    The test uses directional derivatives and not the objective, whose differences are lost
    to rounding much sooner. With `accept`, any point inside the domain will do.
    """
    for halvings in range(60):
        end = b + step / 2**halvings
        there = system.at(end, terms)
        if there is not None:
            slope, half = there[0] @ step, decrement / 2
            if accept or slope >= 0 or (slope >= -half and step @ there[1] @ step >= half):
                return end, there
    return b, None
