"""Open a saved file of any version, or say why it cannot be opened."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

from attest._formula.scope import Scope
from attest._limits import MAX_UNPACKING, SMALL
from attest._storage import older, records  # noqa: F401  (importing declares the records)
from attest._storage.archive import Reader, checksum, checksums
from attest._storage.codec import FORMAT, VERSION, Decoder, NewerFile
from attest.exceptions import DataError


def load(path: str | os.PathLike[str], trusted: bool = False) -> Any:
    """Read any result that its ``save`` method wrote.

    No call runs code from the file. Some, such as ``model.fit_by``, must evaluate its formulas
    again. They do so if those hold only columns, numbers, operators, patsy's functions and
    numpy's elementwise ones, and otherwise raise an error.

    Parameters
    ----------
    path : str or path
    trusted : bool
        Allow any Python in the file's formulas to run.

    Raises
    ------
    DataError
        If the file is damaged, or comes from a newer version of attest.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import attest
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
    >>> result.save(folder / "lalonde.attest")
    >>> attest.load(folder / "lalonde.attest")
    <ATTResults (lik): ATT 1710.73, standard error 664.559>
    """
    if not isinstance(trusted, bool):
        raise DataError(f"trusted must be True or False, not {trusted!r}.")
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive, os.fstat(file.fileno()).st_size)
                return _read(archive, trusted)
        except NewerFile as error:
            reason = f"{error}, from a newer attest. Upgrade attest to open it"
        except MemoryError:
            reason = "needs more memory than this process may use"
        except Exception as error:  # what damage makes a parser raise cannot be listed
            reason = f"is damaged, or is not a saved attest result ({error})"
    raise DataError(f"{os.fspath(path)} {reason}.")


def _check_size(archive: zipfile.ZipFile, packed: int) -> None:
    size = sum(member.file_size for member in archive.infolist())
    if size > max(SMALL, MAX_UNPACKING * packed):
        raise ValueError(
            f"it unpacks to {size:,} bytes, over the limit of {MAX_UNPACKING} times its size"
        )


def _read(archive: zipfile.ZipFile, trusted: bool) -> Any:
    file = Decoder(Reader(archive))
    manifest = file.reader.manifest()
    version = manifest["version"]
    if manifest["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError("it has another format")
    if version > VERSION:
        raise NewerFile(f"has format version {version}")
    if version > 1 and manifest["checksum"] != checksum(manifest, checksums(archive)):
        raise ValueError("it has changed since it was written")
    if version < 4:
        older.read(file, manifest)
    else:
        file.read(manifest["records"])
    for scope in (x for x in file.records if isinstance(x, Scope)):
        scope.trusted = trusted
    return file.records[-1]
