"""Read the `family` argument: a name, or a statsmodels family with its link."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from attest._messages import choose, count
from attest._solve import families
from attest._solve.links import LINKS
from attest._solve.tape import Array
from attest.exceptions import DataError

_DEFAULT_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
_PROBABILITY_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchy")
_POWER_LINKS = ("identity", "power", "sqrt", "inversepower", "inversesquared")
_POSITIVE = ("poisson", "gamma", "inversegaussian", "negativebinomial", "tweedie")


@dataclass(frozen=True)
class OutcomeFamily:
    """A family and a link by name, and statsmodels' object if the user gave one."""

    name: str
    link: str
    given: Any = None

    @classmethod
    def read(cls, family: Any) -> OutcomeFamily:
        if isinstance(family, OutcomeFamily):
            return family
        if isinstance(family, str):
            name = choose("family", family.lower(), _DEFAULT_LINKS, "family")
            return cls(name, _DEFAULT_LINKS[name])
        from statsmodels.genmod.families import Family

        if isinstance(family, type) and issubclass(family, Family):
            family = family()
        if not isinstance(family, Family):
            raise DataError(
                "family must be 'gaussian', 'binomial', 'poisson' or a statsmodels family "
                f"such as sm.families.Gamma(sm.families.links.Log()), not {family!r}."
            )
        family = copy.deepcopy(family)
        family.link = _as_it_acts(family.link)
        return cls(_name(family), _name(family.link), family)

    @property
    def means(self) -> tuple[float, float]:
        """The range in which the variance function is defined."""
        if self.name == "binomial":
            return 0.0, 1.0
        return (0.0 if self.name in _POSITIVE else -np.inf), np.inf

    def check(self, y: Array, outcome: str) -> None:
        low, high = self.means
        if outside := int(((y < low) | (y > high)).sum()):
            allowed = "between 0 and 1" if high == 1 else "of at least 0"
            raise DataError(
                f"The {self.name} family needs an outcome {allowed}, but {outcome} runs from "
                f"{y.min():g} to {y.max():g}, and is outside in {count(outside, 'row')}. "
                "Recode it, or use family='gaussian'."
            )

    def core(self) -> families.Family:
        if (self.name, self.link) == ("gaussian", "identity"):
            return families.GAUSSIAN
        if (self.name, self.link) == ("poisson", "log"):
            return families.POISSON
        if self.name == "binomial" and self.link in LINKS:
            return families.binomial(LINKS[self.link])
        if self.given is None:
            raise DataError("Refitting needs your own family or link, which is not saved.")
        low = 0.0 if self.link in ("log", *_PROBABILITY_LINKS) else -np.inf
        high = 1.0 if self.link in _PROBABILITY_LINKS else np.inf
        return families.quasi(self.given, self.means, (low, high), self.link in _POWER_LINKS)

    def statsmodels(self) -> Any:
        from statsmodels.genmod import families as known

        return copy.deepcopy(self.given) if self.given else getattr(known, self.name.title())()


def _as_it_acts(link: Any) -> Any:
    """A probit or Cauchy link can be given another distribution, and is then neither."""
    from statsmodels.genmod.families.links import CDFLink

    if not (isinstance(link, CDFLink) and from_statsmodels(link)):
        return link
    return link if type(link.dbn) is type(type(link)().dbn) else CDFLink(link.dbn)


def _name(instance: Any) -> str:
    """Name a family or link. The user's own classes never pass for the ones we know."""
    name = type(instance).__name__.lower().replace("_", "")
    return name if from_statsmodels(instance) else f"own {name}"


def from_statsmodels(instance: Any) -> bool:
    return type(instance).__module__.startswith("statsmodels")
