"""Evaluate the Python expressions in a formula.

Reading each expression first tells us which columns it uses, so that one common
sample can be taken before anything is computed, and so that a variable of the
caller's cannot stand in for a misspelt column.
"""

from __future__ import annotations

import ast
import builtins
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from attest._design.frames import no_such_column
from attest._design.scope import Scope
from attest._messages import suggestion
from attest.exceptions import AttestError, DataError

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_ABSENT = object()


@dataclass(frozen=True)
class Coded:
    """The value of C(): data to be read as categories."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _arithmetic(x: Any) -> Any:
    """Count True as 1, where numpy would make True + True equal True."""
    return x.astype(float) if getattr(x, "dtype", None) == np.dtype(bool) else x


def _logical(x: Any) -> Any:
    """Let 0/1 columns, which are floats by now, take part in & | and ~."""
    is_float = getattr(x, "dtype", None) == np.dtype(float)
    return x.astype(bool) if is_float and np.isin(x, (0, 1)).all() else x


class Expression(ast.NodeTransformer):
    """One factor of a formula, with its names resolved against a frame and a scope."""

    def __init__(self, code: str, frame: pd.DataFrame, scope: Scope) -> None:
        self.name = code
        self._frame, self._scope = frame, scope
        #: For each placeholder, its column and whether it is wanted as labels.
        self._inputs: dict[str, tuple[Hashable, bool]] = {}
        self._globals: dict[str, Any] = {"_arithmetic": _arithmetic, "_logical": _logical}
        try:
            tree = ast.parse(code, mode="eval")
        except SyntaxError:
            raise DataError(
                f"The term {code!r} cannot be read. Join terms with +, and write a name "
                "with spaces or signs as Q('odd name')."
            ) from None
        self._bound = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }
        self._tree = self.visit(tree)
        self.columns = list(dict.fromkeys(name for name, _ in self._inputs.values()))
        if not self.columns:
            raise no_such_column(code, frame)
        #: Whether this is a column as it stands.
        self.bare = isinstance(self._tree.body, ast.Name)
        if self.bare:
            self.name = str(self.columns[0])

    def evaluate(self, read: Callable[[Hashable, bool], Any]) -> Any:
        """Compute the value, from `read(column, as_labels)`."""
        inputs = {key: read(*wanted) for key, wanted in self._inputs.items()}
        if self.bare:
            return next(iter(inputs.values()))
        for key, values in inputs.items():
            name, as_labels = self._inputs[key]
            if isinstance(values, pd.Categorical) and not (as_labels or values.ordered):
                values = np.asarray(values)
            inputs[key] = pd.Series(values, name=name, copy=True)
        try:
            with np.errstate(all="ignore"):  # infinities are counted afterwards
                code = compile(ast.fix_missing_locations(self._tree), "<formula>", "eval")
                return eval(code, {**self._globals, **inputs})
        except AttestError:
            raise
        except Exception as error:
            raise DataError(
                f"The term {self.name} cannot be computed: {type(error).__name__}: {error}"
            ) from None

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        if node.id in self._frame.columns:
            return self._column(node.id)
        return self._outside(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(base := node.value, ast.Name):
            if isinstance(self._scope.peek(base.id, np if base.id == "np" else None), ModuleType):
                return ast.Attribute(self._outside(base.id), node.attr, node.ctx)
            if (dotted := f"{base.id}.{node.attr}") in self._frame.columns:
                return self._column(dotted)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self._bound:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1:
            quoted = node.args[0]
            label = getattr(quoted, "value", None) if isinstance(quoted, ast.Constant) else None
            if isinstance(quoted, ast.Name):
                label = self._scope.take(quoted.id, quoted.id)
            if not isinstance(label, Hashable) or label not in self._frame.columns:
                raise no_such_column(label, self._frame)
            return self._column(label)
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = self._constant(self._function(name))
        first = getattr(node.args[0], "id", None) if node.args else None
        if name == "C" and first in self._inputs:
            self._inputs[first] = (self._inputs[first][0], True)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            base, power = ast.unparse(node.left), ast.unparse(node.right)
            base = f"({base})" if isinstance(node.left, ast.BinOp) else base
            raise DataError(f"In {self.name}, ^ is not a power. Write I({base}**{power}).")
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
        left, right = (self._operand(side, logical) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(node.op, self._operand(node.operand, isinstance(node.op, ast.Invert)))

    def _operand(self, node: ast.expr, logical: bool) -> ast.expr:
        convert = ast.Name("_logical" if logical else "_arithmetic", ast.Load())
        return ast.Call(convert, [self.visit(node)], [])

    def _column(self, name: Hashable) -> ast.expr:
        key = f"_column{len(self._inputs)}"
        self._inputs[key] = (name, False)
        return ast.Name(key, ast.Load())

    def _constant(self, value: Any) -> ast.expr:
        key = f"_value{len(self._globals)}"
        self._globals[key] = value
        return ast.Name(key, ast.Load())

    def _function(self, name: str) -> Any:
        if name in ("C", "I"):
            return Coded if name == "C" else _PATSY["I"]
        if callable(self._scope.peek(name)):
            return self._scope.take(name)
        function = _PATSY.get(name) or getattr(builtins, name, None)
        if function is None:
            hint = f" Did you mean np.{name}?" if hasattr(np, name) else suggestion(name, _PATSY)
            raise DataError(f"The term {self.name} calls {name}, which is not defined.{hint}")
        return function

    def _outside(self, name: str) -> ast.expr:
        """Allow a constant or a module from the calling code, but no data."""
        value = self._scope.peek(name, _ABSENT)
        if value is _ABSENT:
            value = {"np": np, **_PATSY}.get(name, getattr(builtins, name, _ABSENT))
            if value is _ABSENT:
                raise no_such_column(name, self._frame)
            return self._constant(value)
        is_data = isinstance(value, pd.DataFrame) or (
            pd.api.types.is_list_like(value)
            and not isinstance(value, dict)
            and hasattr(value, "__len__")
            and len(value) == self._scope.n_rows
        )
        if is_data:
            more = f" Your variable {name} is not used: to use it, add it to the data."
            raise no_such_column(name, self._frame, more)
        return self._constant(self._scope.take(name))
