"""The names that formulas take from the calling code."""

from __future__ import annotations

import contextlib
import copy
import importlib
import pickle
import reprlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from patsy import EvalEnvironment

from attest._formula.plain import is_plain_value
from attest._notes import Note
from attest.exceptions import DataError


def callers_names() -> dict[str, Any]:
    """Return the variables of the code that called the function which calls this one."""
    frame = sys._getframe(2)
    return {**frame.f_globals, **frame.f_locals}


def namespace(eval_env: Any) -> Any:
    """Return the names that formulas may use. A depth counts from our caller's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int | EvalEnvironment):
        raise DataError(f"eval_env must be a depth or an EvalEnvironment, not {eval_env!r}.")
    try:
        return {} if eval_env == -1 else EvalEnvironment.capture(eval_env, reference=2).namespace
    except ValueError:
        raise DataError(f"eval_env={eval_env} is deeper than the calls so far.") from None


class Scope:
    """Looks names up in the caller's namespace, and keeps those that are used.

    A model needs them again to rebuild itself on a subgroup, or after trimming.
    """

    def __init__(self, caller: Any, n_rows: int) -> None:
        self._caller, self.n_rows = caller, n_rows
        self.used: dict[str, Any] = {}
        #: Names that did not survive saving or pickling.
        self.lost: list[str] = []
        #: Whether the formulas and names were read from a file, and whether any of them may run.
        self.from_file, self.trusted = False, True

    def peek(self, name: str, default: Any = None) -> Any:
        return self.used[name] if name in self.used else self._caller.get(name, default)

    def take(self, name: str, default: Any = None) -> Any:
        """Keep a name's value as it is now. What code will do later cannot be kept."""
        if name not in self.used:
            self.used[name] = value = self.peek(name, default)
            if not (callable(value) or isinstance(value, ModuleType)):
                with contextlib.suppress(TypeError, copy.Error, RecursionError):
                    self.used[name] = copy.deepcopy(value)
        return self.used[name]

    def close(self) -> None:
        """Let go of the caller's namespace."""
        self._caller = {}

    def lent(self) -> dict[str, Any]:
        """Return the names that a further formula of the user's may take from this model."""
        return {name: x for name, x in self.used.items() if self.trusted or is_plain_value(x)}

    def notes(self) -> list[Note]:
        source = "comes from the calling code, not from the data"
        return [
            Note("outside_variable", f"{name} = {reprlib.repr(value)} {source}.")
            for name, value in self.used.items()
            if not (callable(value) or isinstance(value, ModuleType))
        ]

    def __getstate__(self) -> dict[str, Any]:
        """Pickle each name alone, so that a local function cannot sink the whole result."""
        packed: dict[str, str | bytes | None] = dict.fromkeys([*self.used, *self.lost])
        for name, value in self.used.items():
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                is_module = isinstance(value, ModuleType)
                packed[name] = value.__name__ if is_module else pickle.dumps(value)
        return {**vars(self), "_caller": {}, "used": {}, "packed": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "packed"})
        for name, packed in state["packed"].items():
            with contextlib.suppress(ImportError, AttributeError):
                if isinstance(packed, str):
                    self.used[name] = importlib.import_module(packed)
                elif packed is not None:
                    self.used[name] = pickle.loads(packed)
        self.lost = [name for name in state["packed"] if name not in self.used]
