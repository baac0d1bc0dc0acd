"""Write any declared record to a file, and read it back. docs/saving.md describes the format.

A class is declared under a name, and its keys are its constructor's arguments. Files outlive
releases, so `tests/compatibility` pins both. Reading builds only declared records, from plain data.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from attest._data.frames import FROM_FILE, no_such_column
from attest._storage.archive import Reader, Writer, decode, encode, writing
from attest.exceptions import DataError

FORMAT, VERSION = "attest-result", 4
C = TypeVar("C", bound=type)


@dataclass(frozen=True)
class Declaration:
    name: str
    keys: list[str]
    #: Builds the object from its keys.
    read: Callable[..., Any]
    #: For the keys that are not simply its attributes, what to write.
    written: dict[str, Callable[[Any], Any]]

    def fields(self, value: Any) -> dict[str, Any]:
        def attribute(key: str) -> Any:
            private = f"_{key}" in getattr(value, "__dict__", ())
            return getattr(value, f"_{key}" if private else key)

        return {k: self.written[k](value) if k in self.written else attribute(k) for k in self.keys}


DECLARED: dict[type, Declaration] = {}


def saved(
    name: str,
    /,
    read: Callable[..., Any] | None = None,
    omit: Collection[str] = (),
    **written: Callable[[Any], Any],
) -> Callable[[C], C]:
    """Declare a class. Each key is written from the attribute of that name, or of `_name`.

    `read` stands in for the constructor, `omit` lists arguments that are not kept, and any
    other keyword says what to write for that key.
    """

    def declare(cls: C) -> C:
        arguments = inspect.signature(read or cls).parameters
        if "fields" in arguments:  # it passes the rest on to the constructor
            arguments = inspect.signature(cls).parameters
        keys = [key for key in arguments if key not in omit]
        DECLARED[cls] = Declaration(name, keys, read or cls, written)
        return cls

    return declare


@dataclass(frozen=True, eq=False)
class UserData:
    """The user's frame. Only the columns in use are written, and any that are asked for."""

    frame: pd.DataFrame
    in_use: Collection[Hashable]


class _Encoder:
    def __init__(self, out: Writer, keep: Collection[Hashable] | None) -> None:
        """`keep` has further columns to write, or is None for all."""
        self._out, self._keep = out, keep
        self.records: list[dict[str, Any]] = []
        self.frames: list[pd.DataFrame] = []
        self._done: dict[int, tuple[Any, Any]] = {}  # each value is held, so that its id stays

    def __call__(self, value: Any) -> Any:
        declared = next((DECLARED[x] for x in type(value).__mro__ if x in DECLARED), None)
        if not (declared or isinstance(value, np.ndarray)):
            return self._plain(value)
        if id(value) not in self._done:
            stored = self._record(declared, value) if declared else self._array(value)
            self._done[id(value)] = value, stored
        return self._done[id(value)][1]

    def _array(self, values: Any) -> dict[str, Any]:
        return {"array": self._out.array(values)}

    def _record(self, declared: Declaration, value: Any) -> dict[str, int]:
        fields = {key: self(x) for key, x in declared.fields(value).items()}
        self.records.append({"name": declared.name, "fields": fields})
        return {"record": len(self.records) - 1}

    def _plain(self, value: Any) -> Any:
        if isinstance(value, UserData):
            self.frames.append(frame := value.frame)
            kept = [self._keep is None or x in value.in_use or x in self._keep for x in frame]
            return {"frame": self._out.frame(frame.loc[:, kept])}
        if type(value).__module__.startswith("attest."):
            raise TypeError(f"{type(value).__name__} is not declared, so it cannot be saved.")
        if isinstance(value, pd.Index):
            return {"index": self._out.index(value)}
        if isinstance(value, list):
            return list(map(self, value))
        if isinstance(value, tuple):
            return {"tuple": list(map(self, value))}
        if isinstance(value, dict):
            return {"dict": [[self(key), self(x)] for key, x in value.items()]}
        return {"label": label} if isinstance(label := encode(value), dict) else label


def write(
    path: str | os.PathLike[str], result: Any, in_use: Collection[Hashable], more: Any
) -> None:
    """Save a result, with the columns that its model uses, those `in_use`, and `more`."""
    everything = isinstance(more, str) and more == "all"
    listed = list(more) if pd.api.types.is_list_like(more) else [more]
    asked = [] if everything or more is None else listed
    with writing(path) as out:
        encoder = _Encoder(out, None if everything else [*in_use, *asked])
        encoder(result)
        if more is not None and not encoder.frames:
            raise DataError("This kind of result keeps no other columns. Leave out columns=.")
        for name in (x for x in asked if not any(x in frame.columns for frame in encoder.frames)):
            raise no_such_column(name, encoder.frames[0])
        out.manifest({"format": FORMAT, "version": VERSION, "records": encoder.records})


class Decoder:
    """Builds records by their names, and keeps them in order. The last is the result."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.records = reader, list[Any]()
        self._declared = {x.name: x for x in DECLARED.values()}
        self._arrays: dict[str, Any] = {}

    def build(self, name: str, /, **fields: Any) -> Any:
        if name not in self._declared:
            raise NewerFile(f"holds a record of the kind {name!r}")
        if unknown := fields.keys() - self._declared[name].keys:
            raise ValueError(f"the record {name!r} has no key {unknown.pop()!r}")
        self.records.append(self._declared[name].read(**fields))
        return self.records[-1]

    def frame(self, stored: Any) -> pd.DataFrame:
        frame = self.reader.frame(stored)
        frame.attrs[FROM_FILE] = True
        return frame

    def read(self, records: list[dict[str, Any]]) -> None:
        for record in records:
            self.build(record["name"], **{k: self._value(x) for k, x in record["fields"].items()})

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self.reader.array(name)
        return self._arrays[name]

    def _value(self, stored: Any) -> Any:
        if isinstance(stored, list):
            return list(map(self._value, stored))
        if not isinstance(stored, dict):
            return stored
        ((tag, content),) = stored.items()
        if tag in ("tuple", "dict"):
            return (tuple if tag == "tuple" else dict)(self._value(content))
        readers: dict[str, Callable[[Any], Any]] = {
            "record": self.records.__getitem__,
            "array": self._array,
            "frame": self.frame,
            "index": self.reader.index,
            "label": decode,
        }
        return readers[tag](content)


class NewerFile(Exception):
    """A file that may be whole, but has what only a later release can read."""
