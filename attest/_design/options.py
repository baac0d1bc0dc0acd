"""The keyword arguments that every model takes, as the user gave them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from attest._messages import correction
from attest.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Options:
    """See `attest.ATT.from_formula` for their meaning. `arguments` checks them."""

    family: Any = "gaussian"
    ps_link: str = "logit"
    pooled: bool = False
    calibrate: Any = None
    weights: Any = None
    groups: Any = None
    treated: Any = None
    subset: Any = None
    missing: str = "drop"
    eval_env: Any = 0
    propensity: Any = None
    predictions: Any = None
    ps_learner: Any = None
    outcome_learner: Any = None
    folds: int = 5
    repeats: int = 1
    seed: Any = None
    overlap: str = "raise"
    control: Any = None
    survey: Any = None
    observed: Any = None


OPTION_NAMES = [field.name for field in fields(Options)]


class UnknownArgument(DataError, TypeError):
    """A keyword that does not exist: a TypeError as usual, but with the nearest name."""


def refuse_unknown(given: Mapping[str, Any], valid: Sequence[str]) -> None:
    for name in given:
        if name not in valid:
            hint = correction(name, valid, "argument")
            if name in OPTION_NAMES:
                hint = " Pass it to attest.att, or whichever builds the model."
            raise UnknownArgument(
                f"Unknown argument {name!r}.{hint} The arguments are {', '.join(valid)}."
            )


def refuse_options(options: Options, call: str, reasons: Mapping[str, str]) -> None:
    """Refuse each of some options that is not at its default."""
    for name, reason in reasons.items():
        value, default = getattr(options, name), getattr(Options, name)
        if value is not default and not (isinstance(value, str) and value == default):
            raise DataError(f"{call} does not take {name}=. {reason}")
