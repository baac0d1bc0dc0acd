"""Save what can be saved of the user's family and names, without saving any code."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import Any

from attest._design.families import OutcomeFamily, from_statsmodels
from attest._formula.scope import Scope
from attest._storage.archive import decode, encode

#: The only modules that reading a file will import for its formulas.
_MODULES = ("numpy", "pandas", "math", "patsy", "scipy", "scipy.special", "scipy.stats")
_FUNCTION_MODULES = ("numpy", "patsy.builtins")


def write_family(family: OutcomeFamily) -> list[Any] | None:
    """Name the classes and options of a family and a link, if they are statsmodels' own."""
    given = family.given
    if not (given and from_statsmodels(given) and from_statsmodels(given.link)):
        return None
    if family.link == "cdflink":
        return None
    link = {"power": "power", "negativebinomial": "alpha"}.get(family.link)
    own = {"tweedie": "var_power", "negativebinomial": "alpha"}.get(family.name)
    return [
        [type(part).__name__, {key: float(getattr(part, key))} if key else {}]
        for part, key in ((given, own), (given.link, link))
    ]


def read_family(name: str, link: str, statsmodels: list[Any] | None) -> OutcomeFamily:
    if not statsmodels:
        return OutcomeFamily(name, link)
    from statsmodels.genmod import families

    def known(module: ModuleType, base: type, name: str) -> Any:
        classes = [x for x in vars(module).values() if isinstance(x, type) and issubclass(x, base)]
        by_name = {x.__name__.lower().replace("_", ""): x for x in reversed(classes)}
        return by_name[name.lower().replace("_", "")]

    (family, options), (link_class, link_options) = statsmodels
    own = known(families.links, families.links.Link, link_class)(**link_options)
    given = known(families.family, families.Family, family)(own, check_link=False, **options)
    return OutcomeFamily(name, link, given)


def write_scope(scope: Scope) -> dict[str, Any]:
    """Keep the constants, well-known modules and numpy functions that formulas use."""
    stored: dict[str, Any] = dict.fromkeys([*scope.used, *scope.lost])
    for name, value in scope.used.items():
        own_name = getattr(value, "__name__", "")
        if isinstance(value, ModuleType):
            stored[name] = {"module": own_name} if own_name in _MODULES else None
        elif callable(value):
            for module in _FUNCTION_MODULES:
                if vars(importlib.import_module(module)).get(own_name) is value:
                    stored[name] = {"module": module, "function": own_name}
        elif isinstance(value, str) or not isinstance(encode(value), str):
            stored[name] = {"constant": encode(value)}
    return stored


def _function(module: ModuleType, name: str) -> Any:
    function = vars(module)[name]
    if module.__name__ not in _FUNCTION_MODULES or not callable(function):
        raise ValueError(f"{name} is no function that a file can hold")
    return function


def read_scope(names: dict[str, Any], n_rows: int) -> Scope:
    scope = Scope({}, n_rows)
    scope.from_file, scope.trusted = True, False
    for name, entry in names.items():
        if entry and "constant" in entry:
            scope.used[name] = decode(entry["constant"])
        elif entry and entry["module"] in (*_MODULES, "patsy.builtins"):
            module = importlib.import_module(entry["module"])
            scope.used[name] = (
                _function(module, entry["function"]) if "function" in entry else module
            )
        else:
            scope.lost.append(name)
    return scope
