"""Imports run one way, the general solvers know nothing of orbits, and the public names are as listed."""

import ast
import re
import tomllib
from importlib.util import resolve_name
from pathlib import Path

import pytest

import extremal

ROOT = Path(__file__).resolve().parent.parent
TOP = ("models", "transcription", "indirect", "studies")
# An entry imports only itself and those before it.
LAYERS = [
    *(
        f"models.{name}"
        for name in (
            "core",
            "inputs",
            "astro",
            "transfer",
            "three_body",
            "asteroid",
            "relative",
            "user",
            "catalogue",
        )
    ),
    *(f"transcription.{name}" for name in ("nlp", "radau", "averaged", "linearised", "pyomo_model")),
    *(f"indirect.{name}" for name in ("integrate", "pmp", "bvp", "homotopy", "multirev", "verify")),
    *("results", "guidance", "files", "report", "strategy"),
    *("result", "solving", "guiding", "verifying", "problem", "pyomo_export", "sweeping", "cli", "__main__"),
    "studies",
]
GENERAL = (
    "transcription.nlp",
    "transcription.radau",
    "indirect.integrate",
    "indirect.pmp",
    "indirect.bvp",
    "indirect.homotopy",
)
ORBITAL = re.compile(
    r"revolution|shadow|eclipse|fast.angle|longitude|orbit|\bJ2\b|oblate|averag|\bspin", re.IGNORECASE
)
MOST_FILES = 14


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts[1:] if parts[0] == "extremal" else parts)


SOURCES = {
    module_name(path): path
    for folder in (*TOP, "extremal")
    for path in (ROOT / folder).rglob("*.py")
    if path.resolve() == path
}


def layer_of(module):
    return next((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), None)


def imports_in(module, text):
    """Every import of the project, relative ones and those within functions included."""
    package = f"extremal.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = ""
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package) + "."
            names = [base + alias.name for alias in node.names]
            yield from (name.removeprefix("extremal.") for name in names if name.startswith("extremal."))


def layered():
    modules = [(name, path) for name, path in SOURCES.items() if layer_of(name)]
    return [
        (name, imported) for name, path in modules for imported in imports_in(name, path.read_text("utf-8"))
    ]


def test_relative_and_late_imports_are_seen():
    text = (
        "def late():\n    from ...report import page\n    from . import flow\n    import extremal.files.oem"
    )
    assert list(imports_in("indirect.pmp.arcs", text)) == ["report.page", "indirect.pmp.flow", "files.oem"]


def test_every_module_has_its_layer():
    assert [name for name in SOURCES if not (layer_of(name) or name.endswith("__init__"))] == []


def test_imports_run_one_way():
    pairs = layered()
    assert len(pairs) > 500
    assert [(a, b) for a, b in pairs if LAYERS.index(layer_of(b)) > LAYERS.index(layer_of(a))] == []


def test_the_solvers_know_no_particular_model_nor_each_other():
    def allowed(name, imported):
        if imported.startswith((name.partition(".")[0], "models.core")):
            return True
        # The user's choice of back end and its options are read like any other input.
        return name.startswith("transcription.nlp") and imported.startswith("models.inputs")

    solvers = [pair for pair in layered() if pair[0].startswith(("transcription", "indirect"))]
    assert [pair for pair in solvers if not allowed(*pair)] == []


def test_the_checks_use_nothing_of_shooting():
    used = {layer_of(imported) for name, imported in layered() if name.startswith("indirect.verify")}
    assert used == {"models.core", "indirect.integrate", "indirect.pmp", "indirect.verify"}


@pytest.mark.parametrize("layer", GENERAL)
def test_general_code_says_nothing_of_orbits(layer):
    texts = {name: path.read_text("utf-8") for name, path in SOURCES.items() if layer_of(name) == layer}
    assert texts
    assert [(name, word) for name, text in texts.items() for word in ORBITAL.findall(text)] == []


def test_no_folder_is_a_long_list():
    folders = [path.parent for path in (*SOURCES.values(), *(ROOT / "tests").rglob("*.py"))]
    assert {folder.name for folder in folders if folders.count(folder) > MOST_FILES} == set()


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {f"extremal.{name}".rpartition(".")[0] for name in SOURCES}


def test_the_public_names_are_these_and_all_resolve():
    assert set(extremal.__all__) == {
        *("solve", "guide", "sweep", "load", "verify", "pyomo_problem", "Result", "InputError"),
        *("Problem", "Phase", "Direction", "Throttled", "Box", "Unbounded"),
    }
    assert all(callable(getattr(extremal, name)) for name in extremal.__all__)
    # A submodule of the same name would take the function's place once it is imported.
    assert set(extremal.__all__).isdisjoint(name.partition(".")[0] for name in SOURCES)
