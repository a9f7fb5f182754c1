"""Shared code knows no survey method, and says what each class is for."""

import ast
import re

import pytest

from tests.paths import ROOT

# As a word, or as a part of a name such as `TemSounding` or `HEM_BATCH`.
_WORDS = "hem|lock-?in|mmr|rmt|tem|vlf|bird"
_TITLES = _WORDS.title().replace("In", "in")
METHOD = re.compile(rf"(?<![A-Za-z])({_WORDS}|{_WORDS.upper()})(?![A-Za-z])|({_TITLES})(?![a-z])")
DAEMON, DSP = ROOT / "daemon" / "emdaq", ROOT / "dsp" / "emdaq_dsp"
OWN = [DAEMON / "methods", *(DSP / name for name in ("hem", "lockin", "mmr", "rmt", "tem"))]
PUBLIC_NAME = DSP / "earth" / "tem.py"
"""`emdaq_dsp.earth.tem.TemForward` is physics, under a name that has been released."""
PACKAGES = [DAEMON, DSP, ROOT / "drivers" / "emdaq_drivers", ROOT / "simulators" / "emdaq_simulators"]


@pytest.mark.parametrize(
    ("text", "found"),
    [
        *(
            (text, True)
            for text in ('== "tem"', "HemSample", "HEM_BATCH", "isRmt(", "view-mmr.js", "a Lock-in")
        ),
        *((text, False) for text in ("system", "them", "Template", "item", "TEMPERATURE", "blocking")),
    ],
)
def test_the_search_finds_names_of_methods(text, found):
    assert bool(METHOD.search(text)) == found


def test_shared_python_and_javascript_name_no_method():
    files = [file for package in (DAEMON, DSP) for file in package.rglob("*")]
    shared = [
        file
        for file in files
        if file.suffix in (".py", ".js", ".html", ".css")
        and file != PUBLIC_NAME
        and not any(map(file.is_relative_to, OWN))
    ]
    assert len(shared) > 100
    assert [
        f"{file.relative_to(ROOT)}: {line.strip()}"
        for file in shared
        for line in (file.name, *file.read_text("utf-8").splitlines())
        if METHOD.search(line)
    ] == []


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.name)
def test_every_module_and_public_class_has_a_docstring(package):
    lacking = []
    for file in package.rglob("*.py"):
        module = ast.parse(file.read_text("utf-8"))
        classes = [node for node in module.body if isinstance(node, ast.ClassDef) and node.name[0] != "_"]
        lacking += [
            f"{file.name}: {getattr(n, 'name', '')}" for n in (module, *classes) if not ast.get_docstring(n)
        ]
    assert lacking == []
