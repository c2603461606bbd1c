"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

from extremal.models.catalogue import mission_of

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def pages(keep):
    return [pytest.param(page, id=str(page.relative_to(ROOT))) for page in PAGES if keep(page)]


@pytest.mark.parametrize("page", pages(lambda page: blocks(page, "python")))
def test_python_examples_run_and_nothing_fails(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
        assert "failed" not in [value.status for value in names.values() if type(value).__name__ == "Result"]


@pytest.mark.parametrize(
    "page", pages(lambda page: any("model =" in block for block in blocks(page, "toml")))
)
def test_problem_files_are_accepted(page):
    problems = [data for data in map(tomllib.loads, blocks(page, "toml")) if "model" in data]
    assert all(mission_of(data).form.size > 0 for data in problems)


@pytest.mark.parametrize("page", pages(lambda _: True))
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
