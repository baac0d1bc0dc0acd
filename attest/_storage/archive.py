"""A zip file of JSON and .npy members, and plain encodings of pandas data. No pickle."""

from __future__ import annotations

import datetime
import hashlib
import json
import math
import numbers
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from attest._solve.tape import Array
from attest._storage.files import replacing

MANIFEST = "manifest.json"


class Writer:
    """Stores arrays as members, and returns descriptions that refer to them."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def manifest(self, content: dict[str, Any]) -> None:
        sealed = {**content, "checksum": checksum(content, checksums(self._archive))}
        self._archive.writestr(MANIFEST, json.dumps(sealed, indent=1))

    def array(self, values: Array | None) -> str | None:
        if values is None:
            return None
        name = f"{len(self._archive.namelist())}.npy"
        with self._archive.open(name, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
        return name

    def column(self, values: pd.Series | pd.Index) -> dict[str, Any]:
        dtype: Any = values.dtype
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return {"array": self.array(values.to_numpy())}
        if isinstance(dtype, pd.CategoricalDtype):
            codes = self.array(pd.Categorical(values).codes)
            return {
                "codes": codes,
                "levels": self.column(dtype.categories),
                "ordered": dtype.ordered,
            }
        try:
            positions, distinct = pd.factorize(values)
        except (TypeError, NotImplementedError):  # lists and the like are kept as text
            positions, distinct, dtype = *pd.factorize(pd.Index(list(map(str, values)))), "object"
        labels = [encode(x) for x in distinct]
        return {"codes": self.array(positions), "labels": labels, "dtype": str(dtype)}

    def index(self, index: pd.Index) -> dict[str, Any]:
        levels = [self.column(index.get_level_values(j)) for j in range(index.nlevels)]
        return {"names": [encode(name) for name in index.names], "levels": levels}

    def frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        columns = [{"name": encode(name), **self.column(x)} for name, x in frame.items()]
        return {"index": self.index(frame.index), "columns": columns}


class Reader:
    """The inverse of `Writer`. It reads no more than the archive says that it holds."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._unread = archive, set(archive.namelist())
        methods = {member.compress_type for member in archive.infolist()}
        if not methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise ValueError("it is compressed in another way")

    def manifest(self) -> Any:
        with self._archive.open(MANIFEST) as member:
            return json.loads(member.read(self._archive.getinfo(MANIFEST).file_size))

    def array(self, name: str | None) -> Any:
        if name is None:
            return None
        self._unread.remove(name)  # each member has one use
        with self._archive.open(name) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name} is no plain array")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            size = self._archive.getinfo(name).file_size - member.tell()
            if not dtype.itemsize or math.prod(shape) * dtype.itemsize != size:
                raise ValueError(f"{name} has another size than its header claims")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    def column(self, stored: dict[str, Any]) -> pd.Series:
        if "array" in stored:
            return pd.Series(self.array(stored["array"]))
        codes = self.array(stored["codes"])
        if "levels" in stored:
            levels = pd.Index(self.column(stored["levels"]))
            return pd.Series(pd.Categorical.from_codes(codes, levels, stored["ordered"]))
        if codes.dtype.kind != "i" or codes.min(initial=0) < -1:
            raise ValueError("a column's codes are out of range")
        labels = pd.Series([*map(decode, stored["labels"]), None], dtype=object)
        # The type may need pyarrow or a newer pandas. The values are whole without it.
        with suppress(TypeError, ValueError, ImportError, NotImplementedError):
            name, first = stored["dtype"], labels.iloc[0]
            if name.startswith("period") and isinstance(first, pd.Period):
                name = f"period[{first.freqstr}]"
            if (dtype := pd.api.types.pandas_dtype(name)).kind != "U":
                labels = labels.astype(dtype)
        return labels.iloc[codes].reset_index(drop=True)

    def index(self, stored: dict[str, Any]) -> pd.Index:
        levels, names = list(map(self.column, stored["levels"])), list(map(decode, stored["names"]))
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], name=names[0], dtype=levels[0].dtype)

    def frame(self, stored: dict[str, Any]) -> pd.DataFrame:
        columns = list(map(self.column, stored["columns"]))
        if len(set(map(len, columns))) != 1:
            raise ValueError("its columns differ in length")
        frame = pd.concat(columns, axis=1)
        frame.columns = pd.Index(
            [decode(x["name"]) for x in stored["columns"]], tupleize_cols=False
        )
        return frame.set_axis(self.index(stored["index"]))


def encode(value: Any) -> Any:
    """Describe one label or constant in JSON. Unknown types become their text."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        return float(value) if np.isfinite(float(value)) else {"float": str(float(value))}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode(value.left), encode(value.right), value.closed]}
    if isinstance(value, tuple | list | np.ndarray):
        kind = "array" if isinstance(value, np.ndarray) else type(value).__name__
        return {kind if kind in _DECODERS else "tuple": [encode(x) for x in value]}
    if isinstance(value, dict):
        return {"dict": [encode(item) for item in value.items()]}
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


#: Frequencies that pandas renamed in version 2.2.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_RENAMED |= {new: old for old, new in _RENAMED.items()}


def _period(text: str, frequency: str) -> pd.Period:
    """Read a period, whichever version of pandas named its frequency."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return pd.Period(text, frequency)
        except (ValueError, Warning):
            other = re.sub("[A-Za-z]+", lambda x: _RENAMED.get(x[0], x[0]), frequency, count=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.Period(text, other)


_DECODERS: dict[str, Any] = {
    "float": float,
    "timedelta": pd.Timedelta,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "period": lambda parts: _period(*parts),
    "interval": lambda parts: pd.Interval(*parts),
    "tuple": tuple,
    "list": list,
    "array": np.array,
    "dict": dict,
}


def decode(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    return _DECODERS[kind](list(map(decode, content)) if isinstance(content, list) else content)


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Writer]:
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        yield Writer(archive)


def checksums(archive: zipfile.ZipFile) -> dict[str, int]:
    return {x.filename: x.CRC for x in archive.infolist() if x.filename != MANIFEST}


def checksum(manifest: Mapping[str, Any], members: Mapping[str, int]) -> str:
    """Digest the manifest and the checksums of the arrays.

    How pandas spells a type or a period's frequency depends on its version, so is left out.
    """

    def essence(part: Any) -> Any:
        if isinstance(part, dict):
            return {
                k: essence(x) for k, x in part.items() if k not in ("dtype", "period", "checksum")
            }
        return [essence(x) for x in part] if isinstance(part, list | tuple) else part

    text = json.dumps([essence(manifest), members], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
