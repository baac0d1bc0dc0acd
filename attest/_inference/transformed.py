"""A function of a finished estimate: by the chain rule, and applied to each draw."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from attest._inference.covariance import Covariance
from attest._inference.draws import Draws, Replicates, Source, first_cause
from attest._inference.estimate import Estimate
from attest._inference.rare import Margins
from attest._inference.variance import CovarianceFactor
from attest._solve.tape import Array

T = TypeVar("T", bound="Transformed")
UNDEFINED = "the function is undefined"


class Function(ABC):
    """Takes an estimate's values to others, which are NaN where it is undefined."""

    @abstractmethod
    def __call__(self, values: Array) -> Array: ...

    @abstractmethod
    def slopes(self, values: Array) -> Array:
        """Return the derivatives, with a row for each of the new values."""

    def on_draws(self, base: Estimate, slopes: Array) -> tuple[Array, Array]:
        """Return its values in each replicate, and why any are missing."""
        assert base.draws is not None
        with np.errstate(all="ignore"):
            values = np.array([self(draw) for draw in base.draws.values])
        causes = np.column_stack([first_cause(base.draws.causes[:, x != 0]) for x in slopes])
        causes = np.where((causes == "") & ~np.isfinite(values), UNDEFINED, causes)
        return np.where(causes == "", values, np.nan), causes


@dataclass(frozen=True, eq=False)
class Linear(Function):
    matrix: Array

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.matrix @ np.nan_to_num(values))

    def slopes(self, values: Array) -> Array:
        return self.matrix


class ChainRule(Covariance):
    """A contrast of the new values is a contrast of the old."""

    def __init__(self, base: Covariance, slopes: Array) -> None:
        super().__init__(slopes @ base.matrix @ slopes.T)
        self.widened, self._base, self._slopes = base.of(slopes), base, slopes

    def df(self, contrast: Array) -> float:
        return self._base.df(contrast @ self._slopes)

    def joint_df(self, contrasts: Array) -> tuple[float, float]:
        return self._base.joint_df(contrasts @ self._slopes)

    def factor(self) -> CovarianceFactor:
        return self._base.factor().mapped(self._slopes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Transformed(Estimate):
    base: Estimate
    function: Function
    #: The function's derivatives at the estimate.
    slopes: Array

    @classmethod
    def of(cls: type[T], base: Estimate, function: Function, **fields: Any) -> T:
        return cls.at(base, function, function(base.values), function.slopes(base.values), **fields)

    @classmethod
    def at(
        cls: type[T],
        base: Estimate,
        function: Function,
        values: Array,
        slopes: Array,
        **fields: Any,
    ) -> T:
        """Take the function's values and slopes as they are given."""
        fields = {"negligible": np.abs(slopes) @ base.negligible, "use_t": base.use_t, **fields}
        return cls(values=values, base=base, function=function, slopes=slopes, **fields)

    @cached_property
    def analytic(self) -> Covariance:
        return ChainRule(self.base.analytic, self.slopes)

    def has_no_error(self, contrasts: Array) -> Array:
        return self.base.has_no_error(contrasts @ self.slopes)

    @property
    def unpaired(self) -> Array:
        if not (unknown := self.base.unpaired).any():
            return super().unpaired
        return np.asarray((self.slopes != 0) @ unknown @ (self.slopes != 0).T)

    def _skewed(self, contrast: Array) -> Margins | None:
        return self.base._skewed(contrast @ self.slopes)

    def in_steps(self, contrast: Array) -> bool:
        return self.base.in_steps(contrast @ self.slopes)

    def smaller_arm(self, contrasts: Array) -> float:
        return self.base.smaller_arm(contrasts @ self.slopes)

    def sources(self) -> list[Source]:
        return self.base.sources()

    def resampled(self, replicates: Replicates) -> Transformed:
        base = self.base.resampled(replicates)
        assert base.draws is not None
        values, causes = self.function.on_draws(base, self.slopes)
        factor, widening = base.draws.factor.mapped(self.slopes), _widening(base, self.slopes)
        draws = Draws(replicates, values, causes, factor, widening)
        return replace(self, base=base, draws=draws, use_t=True)

    def slopes_in(self, replicate: int) -> Array:
        assert self.base.draws is not None
        with np.errstate(all="ignore"):
            own = self.function.slopes(self.base.draws.values[replicate])
        return np.asarray(np.nan_to_num(own) @ self.base.slopes_in(replicate))


def first_of(estimate: Estimate) -> Transformed:
    """Keep just the first value."""
    return Transformed.of(estimate, Linear(estimate.each[:1]))


def _widening(base: Estimate, slopes: Array) -> Array:
    """Widen each new value as the contrast of the old ones that it is, to first order."""
    cov, each = np.nan_to_num(base.covariance.matrix), base.covariance.widening
    plain, wide = (np.sum((x @ cov) * x, axis=1) for x in (slopes, slopes * each))
    most = np.where(slopes != 0, each, 0).max(axis=1)
    return np.asarray(np.sqrt(np.divide(np.abs(wide), plain, out=most**2, where=plain > 0)))
