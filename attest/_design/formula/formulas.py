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
    formula, n_left = _parse(text.strip().replace("\r", " ").replace("\n", " "))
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
        _refuse_arithmetic_on_the_left(tree)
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


def _refuse_arithmetic_on_the_left(tree: Any) -> None:
    """In a formula, post - pre means post without pre, which is just post."""
    if len(tree.args) == 2 and tree.args[0].type != "PYTHON_EXPR":
        left = tree.origin.code.split("~")[0].strip()
        raise DataError(
            f"A formula needs one variable to the left of ~, not {left}. "
            f"For arithmetic, write I({left})."
        )


def _refuse_squares(node: Any) -> None:
    """In a formula x**2, x*x and x:x all mean x, so the square would vanish unnoticed."""
    if node.type == "**" and len(terms := _terms(node.args[0])) == 1:
        base = _code(node.args[0]).replace(" : ", " * ")
        base = base if node.args[0].type == "PYTHON_EXPR" else f"({base})"
        power = f"{base}**{_code(node.args[1])}"
        raise DataError(
            f"In a formula, {power} is just {terms[0]}. For the power, write I({power})."
        )
    if node.type in ("*", ":"):
        for name in _product(node.args[0]) & _product(node.args[1]):
            raise DataError(
                f"In a formula, {name}{node.type}{name} is just {name}. "
                f"For the square, write I({name}**2)."
            )
    for argument in node.args:
        _refuse_squares(argument)


def _code(node: Any) -> str:
    """Write a part of a formula out again."""
    if not node.args:
        return str(node.token.extra)
    parts = [f"({_code(x)})" if x.args else _code(x) for x in node.args]
    return f" {node.type} ".join(parts) if len(parts) == 2 else node.type + parts[0]


def _terms(node: Any) -> list[str]:
    return [x.name() for x in ModelDesc.from_formula(_code(node)).rhs_termlist if x.factors]


def _product(node: Any) -> set[str]:
    """Return the variables that a chain of * and : multiplies."""
    if node.type in ("*", ":"):
        return _product(node.args[0]) | _product(node.args[1])
    return {node.token.extra} if node.type == "PYTHON_EXPR" else set()
