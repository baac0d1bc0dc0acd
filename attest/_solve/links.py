"""Links for a probability, computed so that neither tail is rounded or clipped."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from attest._solve.tape import Array


def _special() -> Any:
    import scipy.special  # slow to import, and the logit does without it

    return scipy.special


class Link(ABC):
    """A distribution function p = Pi(v)."""

    name: str

    @abstractmethod
    def mean(self, v: Array) -> Array:
        """Return p."""

    def complement(self, v: Array) -> Array:
        """Return 1 - p."""
        return self.mean(-v)

    @abstractmethod
    def density(self, v: Array) -> Array:
        """Return dp/dv."""

    @abstractmethod
    def index(self, p: float) -> float:
        """Return the v that gives p."""

    @abstractmethod
    def log_odds(self, v: Array) -> Array:
        """Return log(p / (1 - p))."""

    @abstractmethod
    def rho(self, v: Array) -> Array:
        """Return the slope of the log odds: the paper's rho = (dp/dv) / {p (1 - p)}."""

    @abstractmethod
    def rho_slope(self, v: Array) -> Array:
        """Return the derivative of rho."""

    def mirrored(self) -> Link:
        """Return the link that gives 1 - p at -v. A symmetric link is its own."""
        return self

    def residual(self, v: Array, y: Array) -> tuple[Array, Array]:
        """Return y - p and its curvature."""
        return y * self.complement(v) - (1 - y) * self.mean(v), self.density(v)

    def score(self, v: Array, y: Array) -> tuple[Array, Array]:
        """Return the derivative of the binomial log likelihood, and its curvature."""
        (residual, density), rho = self.residual(v, y), self.rho(v)
        return residual * rho, density * rho - residual * self.rho_slope(v)


class Logit(Link):
    name = "logit"

    def mean(self, v: Array) -> Array:
        return 1 / (1 + np.exp(-v))

    def density(self, v: Array) -> Array:
        return 0.5 / (1 + np.cosh(v))

    def index(self, p: float) -> float:
        return float(np.log(p) - np.log1p(-p))

    def log_odds(self, v: Array) -> Array:
        return v

    def rho(self, v: Array) -> Array:
        return np.ones_like(v)

    def rho_slope(self, v: Array) -> Array:
        return np.zeros_like(v)

    def residual(self, v: Array, y: Array) -> tuple[Array, Array]:
        p = self.mean(v)
        return y - p, p * (1 - p)

    score = residual


class Probit(Link):
    name = "probit"

    def mean(self, v: Array) -> Array:
        return _special().ndtr(v)

    def density(self, v: Array) -> Array:
        return np.exp(-v * v / 2) / np.sqrt(2 * np.pi)

    def index(self, p: float) -> float:
        return float(_special().ndtri(p))

    def log_odds(self, v: Array) -> Array:
        return _special().log_ndtr(v) - _special().log_ndtr(-v)

    def rho(self, v: Array) -> Array:
        far = np.abs(v)
        return np.sqrt(2 / np.pi) / (_special().erfcx(far / np.sqrt(2)) * self.mean(far))

    def rho_slope(self, v: Array) -> Array:
        rho = self.rho(v)
        return rho * (-v - rho * (1 - 2 * self.mean(v)))


class CLogLog(Link):
    name = "cloglog"

    def mean(self, v: Array) -> Array:
        return -np.expm1(-np.exp(v))

    def complement(self, v: Array) -> Array:
        return np.exp(-np.exp(v))

    def density(self, v: Array) -> Array:
        return np.exp(v - np.exp(v))

    def index(self, p: float) -> float:
        return float(np.log(-np.log1p(-p)))

    def log_odds(self, v: Array) -> Array:
        return v + np.exp(v) - np.log(self.rho(v))

    def rho(self, v: Array) -> Array:
        return 1 / _special().exprel(-np.exp(v))

    def rho_slope(self, v: Array) -> Array:
        rho = self.rho(v)
        return rho * (1 - rho * self.complement(v))

    def mirrored(self) -> Link:
        return LogLog()


class LogLog(Link):
    """The mirror image of the complementary log-log link."""

    name = "loglog"
    _image = CLogLog()

    def mean(self, v: Array) -> Array:
        return self._image.complement(-v)

    def complement(self, v: Array) -> Array:
        return self._image.mean(-v)

    def density(self, v: Array) -> Array:
        return self._image.density(-v)

    def index(self, p: float) -> float:
        return -self._image.index(1 - p)

    def log_odds(self, v: Array) -> Array:
        return -self._image.log_odds(-v)

    def rho(self, v: Array) -> Array:
        return self._image.rho(-v)

    def rho_slope(self, v: Array) -> Array:
        return -self._image.rho_slope(-v)


LOGIT = Logit()
LINKS: dict[str, Link] = {link.name: link for link in (LOGIT, Probit(), CLogLog())}
