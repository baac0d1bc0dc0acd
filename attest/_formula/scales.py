"""Tell from its expression whether an outcome is a logarithm or a change."""

from __future__ import annotations

import ast
from collections.abc import Container, Hashable, Mapping
from enum import Enum
from typing import Any

import numpy as np

_LOGS = {"log", "log1p", "log2", "log10", "ln", "arcsinh", "asinh", "logit"}
_CHANGES = {"diff", "sub", "subtract", "pct_change", "center", "standardize", "scale"}


class Scale(Enum):
    """Scales whose zero is arbitrary, so that a ratio of two means has no meaning."""

    LOG = "a logarithm"
    CHANGE = "a change or a difference"


def scale_of(outcome: str, columns: Container[Hashable], names: Mapping[str, Any]) -> Scale | None:
    if outcome in columns:
        return None
    try:
        tree = ast.parse(outcome, mode="eval").body
    except SyntaxError:
        return None
    for node in ast.walk(tree):  # a function goes by its own name, however it was imported
        if isinstance(node, ast.Name) and isinstance(names.get(node.id), np.ufunc):
            node.id = names[node.id].__name__
    return _scale(tree, columns)


def _scale(node: ast.AST, columns: Container[Hashable]) -> Scale | None:
    """Go down through sums and multiples, but not through a comparison or another function."""
    if not _uses(node, columns):
        return None
    inner: list[ast.expr] = []
    if isinstance(node, ast.Call):
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
        if name in ("apply", "map", "pipe", "transform") and node.args:
            name = ast.unparse(node.args[0]).rsplit(".", 1)[-1].strip("'")
        if name in _LOGS or name in _CHANGES:
            return Scale.LOG if name in _LOGS else Scale.CHANGE
        if name == "I":
            inner = node.args
        elif name in ("fillna", "astype", "clip") and isinstance(node.func, ast.Attribute):
            inner = [node.func.value]
    elif isinstance(node, ast.UnaryOp):
        inner = [node.operand]
    elif isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Pow):
        inner = [node.left, node.right]
    found = next(filter(None, (_scale(x, columns) for x in inner)), None)
    return found or (Scale.CHANGE if _is_difference(node, columns) else None)


def _is_difference(node: ast.AST, columns: Container[Hashable]) -> bool:
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Add | ast.Sub):
        return False
    sides = node.left, node.right
    negated = any(isinstance(getattr(side, "op", None), ast.USub) for side in sides)
    return (isinstance(node.op, ast.Sub) or negated) and all(_uses(x, columns) for x in sides)


def _uses(node: ast.AST, columns: Container[Hashable]) -> bool:
    names = (x.id for x in ast.walk(node) if isinstance(x, ast.Name))
    return any(name == "Q" or name in columns for name in names)
