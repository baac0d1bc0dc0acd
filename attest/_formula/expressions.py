"""Evaluate the Python expressions in a formula.

Reading each expression first tells us which columns it uses, so that one common
sample can be taken before anything is computed, and so that a variable of the
caller's cannot stand in for a misspelt column.
"""

from __future__ import annotations

import ast
import builtins
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from attest._data.frames import no_such_column
from attest._data.values import unwrap
from attest._formula.functions import CHOOSERS, FILLERS, FINDERS, PATSY, categorical, guarded
from attest._formula.plain import is_plain
from attest._formula.scope import Scope
from attest._messages import correction
from attest._vocabulary import advice
from attest.exceptions import AttestError, DataError

_TYPES = {kind.__name__: kind for kind in (bool, int, float, str)}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "map", "replace"}
_ABSENT = object()


def _kind(x: Any) -> str:
    return getattr(getattr(x, "dtype", None), "kind", "")


def _arithmetic(x: Any) -> Any:
    """Count True as 1, where numpy would make True + True equal True."""
    return x.astype(float) if _kind(x) == "b" else x


def _logical(x: Any) -> Any:
    """Let whole numbers, which are floats by now, take part in & | and ~."""
    if _kind(x) != "f" or (x != np.round(x)).any():
        return x
    return x.astype(bool if np.isin(x, (0, 1)).all() else np.int64)


def _tests_missing(node: ast.AST) -> bool:
    names = (getattr(x, "attr", None) or getattr(x, "id", None) for x in ast.walk(node))
    return not FINDERS.isdisjoint(names)


def _integers(x: pd.Series) -> pd.Series:
    return x.astype(np.int64) if _kind(x) == "f" and (x == np.round(x)).all() else x


class Expression(ast.NodeTransformer):
    """One factor of a formula, with its names resolved against a frame and a scope."""

    def __init__(
        self,
        code: str,
        frame: pd.DataFrame,
        scope: Scope,
        remember: bool = False,
        fill: bool = False,
    ) -> None:
        """With `remember`, later evaluations keep the first one's knots, means and the like.

        With `fill`, it is given its columns with any gaps filled, unless it deals with them itself.
        """
        self.name, self._remember = code, remember
        self._frame, self._scope = frame, scope
        #: For each placeholder, its column and its use: as a "value", "labels" or "text", or
        #: "compared" with a number.
        self._inputs: dict[str, tuple[Hashable, str]] = {}
        # Python normalises identifiers, so that the micro sign becomes a Greek mu, say.
        self._identifiers = {
            unicodedata.normalize("NFKC", x): x
            for x in (() if code.isascii() else frame)
            if isinstance(x, str) and not x.isascii()
        }
        self._globals: dict[str, Any] = {"_arithmetic": _arithmetic, "_logical": _logical}
        try:
            tree = ast.parse(code, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise DataError(
                f"The term {code!r} cannot be read. Join terms with +, and write a name "
                'with spaces or signs as Q("odd name").'
            ) from None
        self._bound = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }
        #: The columns whose gaps this looks for or fills, so that their rows can stay.
        self.mended: set[Hashable] = set()
        #: Whether it fills any, and masks of the rows that were left unfilled when it last ran.
        self.fills, self._depth = False, 0
        self.unfilled: list[Any] = []
        self._against_text: list[Hashable] = []
        try:
            self._tree = self.visit(tree)
        except RecursionError:
            raise DataError(f"The term {code[:60]!r}... is nested too deeply.") from None
        self.columns = list(dict.fromkeys(name for name, _ in self._inputs.values()))
        if not self.columns:
            raise no_such_column(code, frame)
        self.uses = list(dict.fromkeys(self._inputs.values()))
        self.filled = set(self.columns) - self.mended if fill else set()
        #: The columns in which a gap leaves it undefined.
        self.needed = [x for x in self.columns if x not in self.mended | self.filled]
        self.compares = any(use in ("text", "compared") for _, use in self._inputs.values())
        #: Whether this is a column as it stands.
        self.bare = isinstance(self._tree.body, ast.Name)
        if self.bare:
            self.name = str(self.columns[0])

    @property
    def is_plain(self) -> bool:
        """Whether it has only columns, constants, operators and a few harmless functions."""
        own = [name for name, x in self._globals.items() if getattr(x, "__self__", None) is self]
        return is_plain(self._tree, self._globals, [*self._inputs, "_arithmetic", "_logical", *own])

    def require_trust(self) -> None:
        if not (self._scope.trusted or self.is_plain):
            raise DataError(
                f"This would run the term {self.name}, which comes from a file and could do "
                "anything. If you trust the file, open it with attest.load(path, trusted=True)."
            )

    def evaluate(self, read: Callable[[Hashable, str], Any]) -> Any:
        """Compute the value, from `read(column, use)`."""
        self.require_trust()
        for name in (x for x in self._against_text if self._frame[x].dtype.kind in "biuf"):
            raise DataError(
                f"The term {self.name} compares {name}, which holds numbers, with text. The two "
                "are never equal. Write a number without quotes."
            )
        self.unfilled = []
        inputs = {key: read(*wanted) for key, wanted in self._inputs.items()}
        if self.bare:
            return next(iter(inputs.values()))
        for key, values in inputs.items():
            name, use = self._inputs[key]
            if isinstance(values, pd.Categorical) and use != "labels":
                values = unwrap(values, use)
            inputs[key] = pd.Series(values, name=name, copy=True)
        try:
            with np.errstate(all="ignore"):  # infinities are counted afterwards
                return self._run(inputs)
        except AttestError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            if "truth value" in reason:
                reason = "for and, or and in, write (a > 0) & (b > 0), | and a.isin([...])."
            raise DataError(f"The term {self.name} cannot be computed: {reason}") from None

    def _run(self, inputs: dict[str, pd.Series]) -> Any:
        code = compile(ast.fix_missing_locations(self._tree), "<formula>", "eval")
        try:
            return eval(code, {**self._globals, **inputs})
        except (IndexError, TypeError):  # whole numbers are floats by now, and cannot index
            whole = {key: _integers(values) for key, values in inputs.items()}
            return eval(code, {**self._globals, **whole})

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Let a table be looked up by a column. The rows then keep the column's order."""
        before = len(self._inputs)
        node.value = self.visit(node.value)
        between = len(self._inputs)
        node.slice = self.visit(node.slice)
        if before == between < len(self._inputs):
            return ast.Call(self._constant(np.asarray), [node], [])
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        if (name := self._identifiers.get(node.id, node.id)) in self._frame.columns:
            return self._column(name)
        return self._outside(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(base := node.value, ast.Name):
            if isinstance(self._scope.peek(base.id, np if base.id == "np" else None), ModuleType):
                return ast.Attribute(self._outside(base.id), node.attr, node.ctx)
            if (dotted := f"{base.id}.{node.attr}") in self._frame.columns:
                return self._column(dotted)
        self.generic_visit(node)
        if node.attr in ("str", "cat"):
            self._use(node.value, "text" if node.attr == "str" else "labels")
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        with_itself = ast.dump(node.left) == ast.dump(node.comparators[0])  # x != x finds gaps
        with self._mending(with_itself):
            self.generic_visit(node)
        self._compare([node.left, *node.comparators])
        return node

    def _compare(self, sides: list[ast.expr]) -> None:
        """Leave compared columns as the user sees them: "1" as text, 0.1 in float32."""
        leaves = [leaf for side in sides for leaf in ast.walk(side)]
        values = [x.value for x in leaves if isinstance(x, ast.Constant)]
        for value in (self._globals.get(x.id) for x in leaves if isinstance(x, ast.Name)):
            values += list(value) if isinstance(value, list | tuple | set | dict) else [value]
        if all(isinstance(x, ast.Name | ast.Constant | ast.List | ast.Tuple) for x in sides):
            known = [x for x in values if isinstance(x, str | int | float)]
            against_text = known and all(isinstance(x, str) for x in known)
            keys = [getattr(x, "id", "") for x in sides if against_text]
            self._against_text += [self._inputs[key][0] for key in keys if key in self._inputs]
        for side in sides:
            self._use(side, "text" if any(isinstance(x, str) for x in values) else "compared")

    def _use(self, node: ast.expr, use: str) -> None:
        if isinstance(node, ast.Name) and node.id in self._inputs:
            self._inputs[node.id] = (self._inputs[node.id][0], use)

    @contextmanager
    def _mending(self, mends: bool) -> Iterator[None]:
        """Count the columns that the block visits as mended, if it does mend."""
        before, depth = len(self._inputs), self._depth
        self._depth += int(mends)
        yield
        self._depth = depth
        if mends:
            self.mended.update(name for name, _ in list(self._inputs.values())[before:])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
        replaces_na = name == "replace" and re.search(r"\b(nan|NA)\b", ast.unparse(node))
        if own_name := self._patsy_name(node.func):
            node.func = ast.Name(own_name, ast.Load())
        fills = name in FILLERS or bool(replaces_na) or (name in CHOOSERS and _tests_missing(node))
        outermost = not self._depth
        with self._mending(fills or name in FINDERS):
            call = self._call(node, is_patsy=bool(own_name))
        if not (fills and outermost):
            return call
        self.fills = True
        return ast.Call(self._constant(self._record_unfilled), [call], [])

    def _record_unfilled(self, filled: Any) -> Any:
        """Note the gaps that filling has left, before a comparison can turn them into False."""
        if np.ndim(filled):
            self.unfilled.append(np.asarray(pd.isna(filled)).reshape(len(filled), -1).any(axis=1))
        return filled

    def _patsy_name(self, node: ast.expr) -> str | None:
        """Recognise one of patsy's functions under any name, such as patsy.builtins.C."""
        base, *path = ast.unparse(node).split(".")
        value = None if base in self._bound else self._scope.peek(base)
        for name in path:
            value = getattr(value, name, None) if isinstance(value, ModuleType) else None
        known = [name for name, function in PATSY.items() if function is value]
        if known and (path or base not in known):
            self._scope.take(base)
            return known[0]
        return None

    def _call(self, node: ast.Call, is_patsy: bool) -> ast.expr:
        if not isinstance(node.func, ast.Name) or node.func.id in self._bound:
            to_text = re.search(r"\.astype\('?str(ing)?'?\)$", ast.unparse(node))
            self.generic_visit(node)
            if isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
                self._compare([node.func.value, *node.args])
            elif to_text:
                self._use(node.func.value, "text")  # type: ignore[attr-defined]
            return node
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
        function = PATSY[name] if is_patsy and name != "C" else self._function(name)
        node.func = self._constant(guarded(function, self.name, self._remember))
        if name == "C" and node.args:
            self._use(node.args[0], "labels")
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
        self._inputs[key] = (name, "value")
        return ast.Name(key, ast.Load())

    def _constant(self, value: Any) -> ast.expr:
        key = f"_value{len(self._globals)}"
        self._globals[key] = value
        return ast.Name(key, ast.Load())

    def _function(self, name: str) -> Any:
        if name in ("C", "I"):
            return categorical if name == "C" else PATSY["I"]
        if callable(self._scope.peek(name)):
            return self._scope.take(name)
        function = PATSY.get(name) or getattr(builtins, name, None)
        if function is None:
            hint = f" Did you mean np.{name}?" if hasattr(np, name) else correction(name, PATSY)
            hint = advice("formula", name) or hint
            raise DataError(f"The term {self.name} calls {name}, which is not defined.{hint}")
        return function

    def _outside(self, name: str) -> ast.expr:
        """Allow a constant or a module from the calling code, but no data."""
        value = self._scope.peek(name, _ABSENT)
        if value is _ABSENT:
            value = {"np": np, **_TYPES, **PATSY}.get(name, _ABSENT)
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
