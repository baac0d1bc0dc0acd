"""Save a result to a file, and read it back. docs/saving.md describes the format.

Files outlive releases. To change what is written, raise `VERSION`, migrate older
manifests in `read`, and keep their files in the tests.
"""

from __future__ import annotations

import importlib
import os
import zipfile
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

from attest._core.registry import WITH_RAW
from attest._design.design import Design, Spec
from attest._design.families import OutcomeFamily
from attest._design.learners import CrossFit
from attest._design.matrices import Matrix
from attest._design.problem import Problem
from attest._design.scope import Scope
from attest._results.archive import Reader, Writer, decode, encode, writing
from attest._results.fitting import Fit
from attest._results.options import Options
from attest.exceptions import DataError

FORMAT, VERSION = "attest-result", 1

#: The only modules that reading a file will import for its formulas.
_MODULES = ("numpy", "pandas", "math", "patsy", "scipy", "scipy.special", "scipy.stats")

# The fields that go into the manifest as they are, and those that go in as arrays.
_SPEC = ("formulas", "ps_link", "pooled", "sources", "has_index", "from_arrays")
_DESIGN = ("n_control", "outcome_name", "treatment_name", "treated_level", "n_dropped")
_DESIGN_TEXTS = ("row_notes", "notes", "warnings")
_DESIGN_ARRAYS = ("used", "order", "y")
_MATRIX = ("names", "kinds", "intercept")
_CROSS_FIT = ("descriptions", "folds", "repeats", "seed")
_OPTIONS = ("cov_type", "use_t", "groups_name", "refits")
_FIT = ("exact_weights", "n_refits", "notes", "warnings", "overlap_warnings")
_FIT_ARRAYS = ("params", "influence", "d", "spread", "weights")


def _fields(source: Any, names: tuple[str, ...], convert: Any = lambda x: x) -> dict[str, Any]:
    values = source if isinstance(source, dict) else vars(source)
    return {name: convert(values[name]) for name in names}


def _each(values: dict[str, Any], convert: Any) -> dict[str, Any]:
    return {name: convert(value) for name, value in values.items()}


def write(path: str | os.PathLike[str], problem: Problem, fit: Fit) -> None:
    design, spec, cross_fit = problem.design, problem.design.spec, problem.cross_fit
    matrices = list(dict.fromkeys(design.matrices.values()))
    with writing(path) as out:
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "spec": {
                **_fields(spec, _SPEC),
                "treated": encode(spec.treated),
                "family": _write_family(spec.family),
                "names": _write_scope(spec.scope),
            },
            "frame": out.frame(design.frame),
            "design": {
                **_fields(design, _DESIGN + _DESIGN_TEXTS),
                **_fields(design, _DESIGN_ARRAYS, out.array),
                "vectors": _each(design.vectors, out.array),
                "roles": _each(design.matrices, matrices.index),
            },
            "matrices": [_write_matrix(out, matrix) for matrix in matrices],
            "cross_fit": cross_fit
            and {**_fields(cross_fit, _CROSS_FIT), "fitted": _each(cross_fit.fitted, out.array)},
            "options": {**_fields(fit.options, _OPTIONS), "groups": out.array(fit.options.groups)},
            "fit": {
                "method": fit.method.name,
                **_fields(fit, _FIT),
                **_fields(fit, _FIT_ARRAYS, out.array),
            },
        }
        out.manifest(manifest)


def read(path: str | os.PathLike[str]) -> tuple[Problem, Fit]:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if broken := archive.testzip():
                    raise ValueError(f"{broken} fails its checksum")
                reader = Reader(archive)
                manifest = reader.manifest()
                if manifest["format"] != FORMAT:
                    raise ValueError("it has another format")
                if manifest["version"] <= VERSION:
                    return _read_problem(reader, manifest), _read_fit(reader, manifest)
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(LookupError, ValueError, TypeError, AttributeError),
        ) as error:
            raise DataError(
                f"{os.fspath(path)} is damaged, or is not a saved attest result ({error})."
            ) from None
    raise DataError(
        f"{os.fspath(path)} has format version {manifest['version']}, from a newer attest; this "
        f"one reads up to version {VERSION}. Upgrade attest to open it."
    )


def _read_problem(reader: Reader, manifest: dict[str, Any]) -> Problem:
    stored = manifest["design"]
    arrays = _fields(stored, _DESIGN_ARRAYS, reader.array)
    spec = Spec(
        **_fields(manifest["spec"], _SPEC),
        treated=decode(manifest["spec"]["treated"]),
        family=_read_family(manifest["spec"]["family"]),
        scope=_read_scope(manifest["spec"]["names"], len(arrays["used"])),
    )
    matrices = [_read_matrix(reader, matrix) for matrix in manifest["matrices"]]
    design = Design(
        spec=spec,
        frame=reader.frame(manifest["frame"]),
        vectors=_each(stored["vectors"], reader.array),
        matrices=_each(stored["roles"], matrices.__getitem__),
        **arrays,
        **_fields(stored, _DESIGN),
        **_fields(stored, _DESIGN_TEXTS, tuple),
    )
    if not (learned := manifest["cross_fit"]):
        return Problem(design)
    fitted = _each(learned["fitted"], reader.array)
    return Problem(design, CrossFit({}, fitted=fitted, **_fields(learned, _CROSS_FIT)))


def _read_fit(reader: Reader, manifest: dict[str, Any]) -> Fit:
    stored, options = manifest["fit"], manifest["options"]
    return Fit(
        method=WITH_RAW[stored["method"]],
        options=Options(groups=reader.array(options["groups"]), **_fields(options, _OPTIONS)),
        **_fields(stored, _FIT),
        **_fields(stored, _FIT_ARRAYS, reader.array),
    )


def _write_matrix(out: Writer, matrix: Matrix) -> dict[str, Any]:
    categories = _each(matrix.categories, lambda x: [out.array(x[0]), x[1]])
    return {
        **_fields(matrix, _MATRIX),
        "values": out.array(matrix.values),
        "categories": categories,
    }


def _read_matrix(reader: Reader, stored: dict[str, Any]) -> Matrix:
    categories = _each(stored["categories"], lambda x: (reader.array(x[0]), x[1]))
    return Matrix(reader.array(stored["values"]), categories=categories, **_fields(stored, _MATRIX))


def _write_family(family: OutcomeFamily) -> dict[str, Any]:
    stored: dict[str, Any] = {"name": family.name, "link": family.link, "statsmodels": None}
    given = family.given
    if given and "own " not in family.name + family.link and family.link != "cdflink":
        link = {"power": "power", "negativebinomial": "alpha"}.get(family.link)
        own = {"tweedie": "var_power", "negativebinomial": "alpha"}.get(family.name)
        stored["statsmodels"] = [
            [type(part).__name__, {key: float(getattr(part, key))} if key else {}]
            for part, key in ((given, own), (given.link, link))
        ]
    return stored


def _read_family(stored: dict[str, Any]) -> OutcomeFamily:
    if not stored["statsmodels"]:
        return OutcomeFamily(stored["name"], stored["link"])
    from statsmodels.genmod import families

    def known(module: ModuleType, base: type, name: str) -> Any:
        classes = [x for x in vars(module).values() if isinstance(x, type) and issubclass(x, base)]
        by_name = {x.__name__.lower().replace("_", ""): x for x in reversed(classes)}
        return by_name[name.lower().replace("_", "")]

    (family, options), (link, link_options) = stored["statsmodels"]
    link = known(families.links, families.links.Link, link)(**link_options)
    given = known(families.family, families.Family, family)(link, check_link=False, **options)
    return OutcomeFamily(stored["name"], stored["link"], given)


def _write_scope(scope: Scope) -> dict[str, Any]:
    """Keep the constants, well-known modules and numpy functions that formulas use."""
    stored: dict[str, Any] = dict.fromkeys([*scope.used, *scope.lost])
    for name, value in scope.used.items():
        own_name = getattr(value, "__name__", "")
        if isinstance(value, ModuleType):
            stored[name] = {"module": own_name} if own_name in _MODULES else None
        elif callable(value):
            for module in ("numpy", "patsy.builtins"):
                if vars(importlib.import_module(module)).get(own_name) is value:
                    stored[name] = {"module": module, "function": own_name}
        elif isinstance(value, str) or not isinstance(encode(value), str):
            stored[name] = {"constant": encode(value)}
    return stored


def _read_scope(stored: dict[str, Any], n_rows: int) -> Scope:
    scope = Scope({}, n_rows)
    for name, entry in stored.items():
        if entry and "constant" in entry:
            scope.used[name] = decode(entry["constant"])
        elif entry and entry["module"] in (*_MODULES, "patsy.builtins"):
            module = importlib.import_module(entry["module"])
            scope.used[name] = vars(module)[entry["function"]] if "function" in entry else module
        else:
            scope.lost.append(name)
    return scope
