"""Parse a formula into terms, and refuse those that do not mean what they seem to."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import lru_cache
from tokenize import TokenError
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from attest._formula.scanning import AsciiNames, masked
from attest._limits import MAX_TERMS
from attest.exceptions import DataError


@dataclass(frozen=True)
class Formula:
    """A formula whose terms are tuples of Python expressions, to be multiplied."""

    text: str
    response: str | None
    intercept: bool
    terms: tuple[tuple[str, ...], ...]
    #: Terms that are subtracted where there is none like them, which does nothing.
    idle: tuple[str, ...] = ()

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms for code in term))

    @property
    def term_names(self) -> list[str]:
        """Name each term, so that a:b and b:a read alike."""
        return [":".join(sorted(term)) for term in self.terms]


def parse(text: Any, what: str, response: bool) -> Formula:
    """Parse a whole formula, or with `response` false a right-hand side."""
    example = "'y ~ x1 + x2'" if response else "'x1 + x2'"
    if not isinstance(text, str):
        raise DataError(f"{what} must be a formula such as {example}, not {type(text).__name__}.")
    formula, n_left = _parse(_one_line(text))
    if n_left != response:
        need = "one variable to the left of ~" if response else "nothing to the left of ~"
        raise DataError(f"{what} needs {need}, as in {example}; got {text!r}.")
    return formula


def idle_terms(text: str) -> tuple[str, ...]:
    return _parse(_one_line(text))[0].idle


def _one_line(text: str) -> str:
    return text.strip().replace("\r", " ").replace("\n", " ")


@lru_cache(maxsize=128)
def _parse(text: str) -> tuple[Formula, int]:
    aliased, limit = AsciiNames(text), sys.getrecursionlimit()
    operators = sum(map(masked(text).count, "+-*:/"))
    if operators > 10 * MAX_TERMS:
        raise _too_many_terms(text)
    if "#" in masked(text):
        raise DataError(f"The formula {_short(text)!r} cannot be read: # has no meaning in it.")
    idle: set[frozenset[str]] = set()
    try:
        sys.setrecursionlimit(limit + 3 * operators)  # patsy recurses on each term
        tree = parse_formula(aliased.text)
        for side in tree.args:
            _expand(side, text, idle)
        _refuse_arithmetic_on_the_left(tree)
        _refuse_squares(tree)
        description = ModelDesc.from_formula(_balanced(tree))
    except DataError as error:
        raise DataError(aliased.restore(str(error))) from None
    except (
        PatsyError,
        SyntaxError,
        AssertionError,
        TokenError,
        ValueError,
        RecursionError,
    ) as error:
        reason = aliased.restore(str(getattr(error, "message", error))) or "a term is malformed"
        raise DataError(
            f"The formula {_short(text)!r} cannot be read: {reason}. "
            'Write a name with spaces or signs as Q("odd name").'
        ) from None
    finally:
        sys.setrecursionlimit(limit)

    def codes(term: Any) -> tuple[str, ...]:
        return tuple(aliased.restore(factor.code) for factor in term.factors)

    left = [code for term in description.lhs_termlist for code in codes(term)]
    terms = [codes(term) for term in description.rhs_termlist]
    response = left[0] if left else None
    unmatched = tuple(sorted(aliased.restore(":".join(sorted(term))) for term in idle))
    return Formula(text, response, () in terms, tuple(filter(None, terms)), unmatched), len(left)


def _short(text: str) -> str:
    return text if len(text) <= 300 else f"{text[:200]} ... {text[-50:]}"


def _too_many_terms(text: str) -> DataError:
    return DataError(
        f"The formula {_short(text)!r} has more terms than the limit of {MAX_TERMS:,}. Note that "
        "a * b * c has every product of its parts; (a + b + c)**2 stops at pairs."
    )


def _expand(node: Any, text: str, idle: set[frozenset[str]]) -> set[frozenset[str]]:
    """Find a side's terms as patsy will, but stop as soon as there are too many.

    Those that are subtracted to no effect are added to `idle`.
    """

    def products(left: set[frozenset[str]], right: set[frozenset[str]]) -> set[frozenset[str]]:
        found: set[frozenset[str]] = set()
        for term in left:
            found.update(term | other for other in right)
            if len(found) > MAX_TERMS:
                raise _too_many_terms(text)
        return found

    if not node.args:
        return {frozenset([node.token.extra])} if node.type == "PYTHON_EXPR" else set()
    terms = _expand(node.args[0], text, idle)
    right = _expand(node.args[1], text, idle) if node.args[1:] else set()
    if node.type == "-":
        idle |= right - terms
        terms -= right
    elif node.type == ":":
        terms = products(terms, right)
    elif node.type == "*":
        terms |= products(terms, right) | right
    elif node.type == "/":
        terms |= products({frozenset().union(*terms)}, right)
    elif node.type == "**" and node.args[1].type == "NUMBER":
        base = set(terms)
        for _ in range(min(len(base), int(node.args[1].token.extra)) - 1):
            terms |= products(terms, base)
    else:
        terms |= right
    if len(terms) > MAX_TERMS:
        raise _too_many_terms(text)
    return terms


def _balanced(node: Any) -> Any:
    """Regroup a + b + c + d as (a + b) + (c + d), since patsy copies the terms at every plus."""
    last: list[Any] = []
    while node.type == "+" and len(node.args) == 2 and _is_plain_term(node.args[1]):
        last.append(node)
        node = node.args[0]
    head = ParseNode(node.type, node.token, [_balanced(x) for x in node.args], node.origin)
    terms = [plus.args[1] for plus in reversed(last)]

    def added(parts: list[Any]) -> Any:
        if (half := len(parts) // 2) == 0:
            return parts[0]
        halves = [added(parts[:half]), added(parts[half:])]
        return ParseNode("+", last[0].token, halves, last[0].origin)

    return added([head, added(terms)]) if terms else head


def _is_plain_term(node: Any) -> bool:
    """Whether it is a variable or a product of them. Where a 0 or a 1 stands would matter."""
    if node.type in ("*", ":"):
        return all(map(_is_plain_term, node.args))
    return bool(node.type == "PYTHON_EXPR")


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
