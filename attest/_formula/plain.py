"""Tell a term that only does arithmetic on each row from one that could run any code."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from attest._formula.functions import PATSY, categorical

_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
#: patsy's Q looks a name up among the caller's variables. Quoted columns never reach it.
_FUNCTIONS = [categorical, abs, *(PATSY[name] for name in PATSY if name != "Q")]
#: numpy's elementwise functions that are no ufuncs.
_FUNCTIONS += [np.where, np.clip, np.round, np.around, np.nan_to_num, np.isclose, np.sinc]
#: missing="indicator" writes the first of these.
_METHODS = ("isna", "notna")


def is_plain_value(value: Any) -> bool:
    """Say whether a value is data, one of patsy's functions, or an elementwise one of numpy's."""
    if not (callable(value) or isinstance(value, ModuleType)):
        return True
    value = getattr(value, "guards", value)
    return isinstance(value, np.ufunc) or any(value is x for x in _FUNCTIONS)


def is_plain(node: ast.AST, values: Mapping[str, Any], own: Collection[str]) -> bool:
    """Check a term's tree. `values` has its names from outside, and `own` those that we gave it."""
    if isinstance(node, ast.Name):
        return node.id in own or (node.id in values and is_plain_value(values[node.id]))
    if isinstance(node, ast.Attribute):
        if isinstance(node.value, ast.Name) and values.get(node.value.id) is np:
            member = vars(np).get(node.attr, np)
            return isinstance(member, float) or (callable(member) and is_plain_value(member))
        return node.attr in _METHODS and is_plain(node.value, values, own)
    parts = ast.iter_child_nodes(node)
    return isinstance(node, _SYNTAX) and all(is_plain(x, values, own) for x in parts)
