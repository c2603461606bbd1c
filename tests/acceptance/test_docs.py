"""The examples in the README and the manual print what they show, and their links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

from extremal.cli.parser import main
from extremal.models.catalogue import mission_of

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+(\.\d+)?")


def blocks(page, language):
    return [block for kind, block in FENCED.findall(page.read_text(encoding="utf-8")) if kind == language]


def pages(keep):
    return [pytest.param(page, id=str(page.relative_to(ROOT))) for page in PAGES if keep(page)]


def same(shown, printed):
    """Word by word. A line's last figure is the answer, and any before it may be the rough direct one."""
    words, found = shown.split(), printed.split()
    figures = [i for i, word in enumerate(words) if NUMBER.fullmatch(word)]

    def agrees(i):
        if i not in figures or not NUMBER.fullmatch(found[i]):
            return words[i] == found[i]
        rounding = 0.6 * 10.0 ** -len(words[i].partition(".")[2]) * ("." in words[i])
        share = 1e-7 if i == figures[-1] else 2e-3
        return float(found[i]) == pytest.approx(float(words[i]), rel=share, abs=rounding)

    return len(words) == len(found) and all(map(agrees, range(len(words))))


def missing(shown, printed):
    """The lines shown that were not printed, in that order."""
    rest = iter(printed.splitlines())
    return [line for line in shown if line.strip(". ") and not any(same(line, each) for each in rest)]


def test_a_wrong_figure_or_word_is_seen():
    assert missing(["mass 1.0 1.235 kg", "...", "done"], "mass 1.001 1.2346 kg\nother\ndone") == []
    for line in ("mass 1.0 1.236 kg", "mass 1.1 1.235 kg", "mass 1.0 1.235 g", "mass 1.0 1.235"):
        assert missing([line], "mass 1.001 1.2346 kg") == [line]


@pytest.mark.parametrize("page", pages(lambda page: blocks(page, "python") or blocks(page, "console")))
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capfd):
    """A problem file is saved if its first line names it."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, block in FENCED.findall(page.read_text(encoding="utf-8")):
        shown = re.findall(r"# prints: (.*)", block)
        if language == "toml" and (named := re.match(r"# (\S+\.toml)\n", block)):
            Path(named[1]).write_text(block, encoding="utf-8")
        elif language == "console":
            command, *shown = block.splitlines()
            assert main(command.removeprefix("$ extremal ").split()) == 0
        elif language == "python":
            exec(compile(block, str(page), "exec"), names)
            assert "failed" not in [each.status for each in names.values() if type(each).__name__ == "Result"]
        printed = capfd.readouterr().out
        assert missing(shown, printed) == [], printed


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
