"""Imports run one way, and the public names are the listed ones."""

import ast
from pathlib import Path

import pytest

import extremal

ROOT = Path(__file__).resolve().parent.parent
LAYERS = ("models", "transcription", "indirect", "studies")
ALLOWED = {
    "models": {"models"},
    "transcription": {"models", "transcription"},
    "indirect": {"models", "indirect"},
    "extremal": {"models", "transcription", "indirect", "extremal"},
}
# What the solvers may know of `models`: the general statement, and no physical system.
GENERAL = {
    "arrays",
    "controls",
    "form",
    "graph",
    "inputs",
    "mission",
    "statement",
    "symmetry",
    "trajectory",
    "watch",
}


def imports_of(folder):
    for path in (ROOT / folder).rglob("*.py"):
        if path.resolve().relative_to(ROOT).parts[0] == folder:
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    names = [(prefix + alias.name).split(".") for alias in node.names]
                    yield from ((path.name, [*parts, ""][1:3]) for parts in names if parts[0] == "extremal")


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_run_one_way(folder):
    found = [(name, parts[0] if parts[0] in LAYERS else "extremal") for name, parts in imports_of(folder)]
    assert found
    assert [pair for pair in found if pair[1] not in ALLOWED[folder]] == []


@pytest.mark.parametrize("folder", ["transcription", "indirect"])
def test_the_solvers_know_no_particular_model(folder):
    assert {parts[1] for _, parts in imports_of(folder) if parts[0] == "models"} <= GENERAL


def test_the_public_names_are_these_and_all_resolve():
    assert set(extremal.__all__) == {
        *("solve", "guide", "sweep", "load", "verify", "pyomo_problem", "Result", "InputError"),
        *("Problem", "Direction", "Throttled", "Box", "Unbounded"),
    }
    assert all(callable(getattr(extremal, name)) for name in extremal.__all__)
