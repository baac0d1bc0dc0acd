"""Open a saved file of any version and kind, or say why it cannot be opened."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import TypeAlias

from attest._analyses.did.data.study import Study
from attest._design.design import Design
from attest._limits import MAX_UNPACKING, SMALL, fits_in_memory, memory_limit
from attest._results.did.findings import StudyFindings
from attest._results.findings import Findings
from attest._storage import integrity, studies
from attest._storage import manifest as effects
from attest._storage.archive import Reader, checksums
from attest._storage.manifest import FORMAT, VERSION, Stored
from attest.exceptions import DataError

Saved: TypeAlias = tuple[Design, Findings] | tuple[Study, StudyFindings]


class _Refused(DataError):
    """A file that may be whole, but cannot be opened here."""


def read(path: str | os.PathLike[str]) -> Saved:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive, os.fstat(file.fileno()).st_size)
                return _read(archive)
        except _Refused as error:
            reason = str(error)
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
    if not fits_in_memory(size):
        raise _Refused(f"unpacks to {size / 1e9:,.1f} GB. The limit is {memory_limit()}")


def _read(archive: zipfile.ZipFile) -> Saved:
    reader = Reader(archive)
    manifest = reader.manifest()
    version = manifest["version"]
    if manifest["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError("it has another format")
    if version > VERSION:
        raise _Refused(
            f"has format version {version}, from a newer attest; this one reads up to version "
            f"{VERSION}. Upgrade attest to open it"
        )
    if version > 1 and manifest["checksum"] != integrity.checksum(manifest, checksums(archive)):
        raise ValueError("it has changed since it was written")
    _migrate(manifest)
    if manifest.get("kind") == studies.KIND:
        return studies.read(reader, manifest)
    return effects.read(reader, manifest)


def _migrate(manifest: Stored) -> None:
    """Bring an older manifest up to the present format."""
    if manifest["version"] < 2:
        manifest["spec"] |= {"estimand": "ATT", "overlap": "raise"}
    if manifest["version"] < 3:
        _without_arms(manifest)


def _without_arms(manifest: Stored) -> None:
    """Files before format 3 hold no arms, so nothing lowers their degrees of freedom."""
    fit = manifest["fit"]
    options = fit if manifest.get("kind") == studies.KIND else manifest["options"]
    options |= {"refits": options["refits"] or "all", "corrected": False}
    fit |= {"arms": [], "no_error": ""}
    for cell in fit.get("cells", []):
        cell |= {"sole": [-1, -1], "shares": None}
