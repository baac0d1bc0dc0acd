"""Parse a formula into terms, and refuse those that do not mean what they seem to."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

from attest.exceptions import DataError


@dataclass(frozen=True)
class Formula:
    """A formula whose terms are tuples of Python expressions, to be multiplied."""

    text: str
    response: str | None
    intercept: bool
    terms: tuple[tuple[str, ...], ...]

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms for code in term))


def parse(text: Any, what: str, response: bool) -> Formula:
    """Parse a whole formula, or with `response` false a right-hand side."""
    example = "'y ~ x1 + x2'" if response else "'x1 + x2'"
    if not isinstance(text, str):
        raise DataError(f"{what} must be a formula such as {example}, not {type(text).__name__}.")
    formula, n_left = _parse(text.strip().replace("\n", " "))
    if n_left != response:
        need = "one variable to the left of ~" if response else "nothing to the left of ~"
        raise DataError(f"{what} needs {need}, as in {example}; got {text!r}.")
    return formula


@lru_cache(maxsize=128)
def _parse(text: str) -> tuple[Formula, int]:
    limit = sys.getrecursionlimit()
    try:
        sys.setrecursionlimit(limit + 3 * text.count("+"))  # patsy recurses on each term
        tree = parse_formula(text)
        _refuse_squares(tree)
        description = ModelDesc.from_formula(tree)
    except (PatsyError, SyntaxError, AssertionError) as error:
        reason = getattr(error, "message", error)
        raise DataError(f"The formula {text!r} cannot be read: {reason}.") from None
    finally:
        sys.setrecursionlimit(limit)
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    response = left[0] if left else None
    return Formula(text, response, () in terms, tuple(filter(None, terms))), len(left)


def _refuse_squares(node: Any) -> None:
    """In a formula x**2, x*x and x:x all mean x, so the square would vanish unnoticed."""
    if node.type in ("**", "*", ":") and node.args[0].type == "PYTHON_EXPR":
        base, other = (arg.token.extra if arg.token else None for arg in node.args)
        if node.type == "**" or base == other:
            power = other if node.type == "**" else 2
            raise DataError(
                f"In a formula, {base}{node.type}{other} is just {base}. "
                f"For the power, write I({base}**{power})."
            )
    for argument in node.args:
        _refuse_squares(argument)
