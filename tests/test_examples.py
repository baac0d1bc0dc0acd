"""Run the examples in the docstrings, the README and the manual."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import attest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.md"))]
DOCSTRINGS = [
    test
    for module in pkgutil.walk_packages(attest.__path__, "attest.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name), globs={})
    if test.examples
]


NEGATIVE_ZERO = re.compile(r"(?<![\w.])-0(\.0*)?(?![\w.])")


def run(test):
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert doctest.DocTestRunner(optionflags=flags).run(test).failed == 0
    assert not [x.want for x in test.examples if NEGATIVE_ZERO.search(x.want)]


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(test):
    run(test)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if ">>>" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = re.sub(r"(?m)^```.*$", "", page.read_text("utf-8"))
    run(doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0))


BLOCKS = [
    pytest.param(kind, code, excuse, id=f"{page.name}-{number}")
    for page in PAGES
    for number, (excuse, kind, code) in enumerate(
        re.findall(
            r"(?ms)^(?:<!-- not run: (.+?) -->\n)?```([^\n]*)\n(.*?)^```$", page.read_text("utf-8")
        )
    )
    if not kind.startswith("{")
]


@pytest.mark.parametrize(("kind", "code", "excuse"), BLOCKS)
def test_every_block_of_code_runs_or_says_why_not(kind, code, excuse, tmp_path, monkeypatch):
    if kind == "pycon":
        assert code.startswith(">>> ")  # so `test_page` runs it
    elif not excuse:
        assert kind == "python", "put <!-- not run: the reason --> on the line above it"
        (tmp_path / "example.py").write_text(code)
        monkeypatch.chdir(tmp_path)
        if "__main__" in code:  # it starts processes, which import it
            subprocess.run([sys.executable, "example.py"], check=True, timeout=300)
        else:
            runpy.run_path("example.py")


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (attest, attest.datasets, attest.simulate)
    for name in module.__all__
}


def test_every_public_class_and_function_has_an_example():
    assert not [
        name for name, x in PUBLIC.items() if callable(x) and ">>>" not in (x.__doc__ or "")
    ]


def test_every_public_method_has_a_docstring():
    assert not [
        f"{name}.{label}"
        for name, public in PUBLIC.items()
        if inspect.isclass(public)
        for label, method in inspect.getmembers(public, inspect.isroutine)
        if not label.startswith("_") and not method.__doc__
    ]


def test_the_demonstration_runs_and_imports_stay_light():
    shown = subprocess.run([sys.executable, "-m", "attest"], capture_output=True, text=True)
    assert (shown.returncode, shown.stderr) == (0, "")
    assert "1353.68" in shown.stdout and "The ATT by several methods" in shown.stdout
    assert max(map(len, shown.stdout.splitlines())) <= 80
    heavy = (
        "{'statsmodels.api', 'scipy.stats', 'scipy.optimize', 'matplotlib', 'sklearn', 'joblib'}"
    )
    subprocess.run(
        [sys.executable, "-c", f"import attest, sys; assert not {heavy} & set(sys.modules)"],
        check=True,
    )


def test_the_six_studies_are_short_and_each_ends_in_a_table_and_a_figure():
    page = (ROOT / "docs" / "examples.md").read_text("utf-8")
    studies = re.findall(r"(?ms)^```python\n(.*?)^```$", page)
    assert len(studies) == 6 and "not run" not in page
    for code in studies:
        assert len(code.splitlines()) <= 20 and "attest.table(" in code and ".savefig(" in code
