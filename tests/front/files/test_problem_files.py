"""Problem files as people save them."""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from extremal.files.problem import MAX_FILE_BYTES, example_names, example_text, problem_text, read_problem
from extremal.models.core.errors import InputError

TEXT = '# Café\nName = "Télécom"\n[Start]\nI = "98°"\n[spacecraft]\nthrust = "22 µN"\n'
DATA = {"name": "Télécom", "start": {"i": "98°"}, "spacecraft": {"thrust": "22 µN"}}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "problem.toml"

    def read_content(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(path)

    return read_content


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(read, encoding, mark, line_end):
    assert read((mark + TEXT.replace("\n", line_end)).encode(encoding)) == DATA


def test_legacy_code_pages(read):
    assert read(TEXT.encode("cp1252")) == DATA
    russian = '# Орбита\nname = "Перелёт"\ni = "98°"\n'
    assert read(russian.encode("cp1251")) == {"name": "Перелёт", "i": "98°"}
    assert read(russian.encode("utf-16-le")) == {"name": "Перелёт", "i": "98°"}
    assert read('name = "軌道の表"'.encode("cp932")) == {"name": "軌道の表"}
    assert read("# 軌道\n".encode("shift_jis") + TEXT.encode()) == DATA


@pytest.mark.parametrize("encoding", ["cp437", "mac_roman", "shift_jis"])
def test_a_unit_that_depends_on_the_code_page_is_not_guessed(read, encoding):
    with pytest.raises(InputError, match=r"^start\.i: .*code page"):
        read('[start]\ni = "98°"\n'.encode(encoding))


def test_pasted_spaces_are_spaces_but_text_is_left_alone(read):
    assert read('\u00a0name\u00a0=\u00a0"a\u00a0b"\n\x1a') == {"name": "a\u00a0b"}


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("thrust = 22 mN", "value and its unit in quotes"),
        ("i = 98°", "value and its unit in quotes"),
        ("position = [1 km, 2 km, 3 km]", "value and its unit in quotes"),
        ("thrust = \u201c22 mN\u201d", "straight quotes"),
        ("model = transfer", "text in quotes"),
        ("```toml", "backticks"),
        ("e = 0,5", "decimal point"),
        ("e = .5", "both sides"),
        ("eclipse = True", "lower case"),
        ("epoch = 21/03/2030", "year first"),
        ("e: 0.5", "equals sign"),
        ("a = 2", "only once"),
    ],
)
def test_syntax_errors_give_the_line_and_a_hint(read, line, hint):
    with pytest.raises(InputError, match=rf"(?s)problem\.toml: line 2 .*Hint: .*{hint}"):
        read(f"a = 1\n{line}\nb = 2\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("[start]\n[START]\n", "start: is given twice"),
        ("#" * (MAX_FILE_BYTES + 1), "larger than the limit"),
        ("a = " + "[" * 100_000, "nested deeper"),
        ("a = " + "{b = " * 100_000, "nested deeper"),
        ("a." * 400_000 + "a = 1", "nested deeper"),
        ("a = " + "9" * 10_000, "too many digits"),
        ("a = 0x" + "f" * 10_000, "too many digits"),
        ('a = """' + '\\"' * 400_000, "not valid TOML"),
        (b"PK\x03\x04rest", "plain text"),
        (bytes(range(256)), "not a text file"),
        ("a = 1\n".encode("utf-16")[:-1], "damaged UTF-16"),
    ],
    ids=lambda value: ascii(value[:16]),
)
def test_refused_files(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_brackets_and_dots_in_text_are_not_nesting(read):
    noise = "[{." * 50
    data = read(f"# {noise}\na = \"{noise}\"\nb = '''\n{noise}'''\nc = {[0.5] * 50}\n")
    assert data == {"a": noise, "b": noise, "c": [0.5] * 50}


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.integers(0, len(TEXT)), st.binary(max_size=4), st.sampled_from(["utf-8", "utf-16", "cp1252"]))
def test_a_damaged_file_is_refused_or_read_as_plain_data(read, place, damage, encoding):
    raw = TEXT.encode(encoding)
    with contextlib.suppress(InputError):
        data = read(raw[:place] + damage + raw[place:])
        assert read_problem(data) == data


def test_paths_and_example_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("earth-mars").mkdir()
    Path("results").mkdir()
    Path("leo-heo-time").write_text("mine = true")
    assert read_problem("earth-mars")["body"]["name"] == "sun"
    assert read_problem("leo-heo-time") == {"mine": True}
    for source, cause in (
        ("results", "is a folder"),
        ("erth-mars.toml", 'example "earth-mars"'),
        ("a\0", "cannot"),
    ):
        with pytest.raises(InputError, match=cause):
            read_problem(source)
    with pytest.raises(InputError, match="no such example"):
        example_text("../expected")


def test_every_example_survives_writing_and_reading(read):
    assert "leo-heo-time" in example_names()
    for name in example_names():
        assert read(problem_text(read_problem(name))) == read(example_text(name))


def test_listing_examples_imports_no_study():
    code = (
        "import sys; from extremal.files.problem import example_names;"
        "sys.exit(not example_names() or 'extremal.studies' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_mappings_are_copied_to_plain_data(read):
    source = {"Start": {"Position": np.arange(2.0), "e": np.float64(0.5), "v": [1], "i": None}, "t": (1, 2)}
    data = read_problem(source)
    source["Start"]["v"].append(2)
    assert (
        data == read(problem_text(data)) == {"start": {"position": [0, 1], "e": 0.5, "v": [1]}, "t": [1, 2]}
    )


def test_refused_mappings():
    endless = {}
    endless["a"] = endless
    for source, cause in (
        (endless, "nested deeper"),
        ({1: 2}, "must be text"),
        ({"a": {1}}, "a: cannot"),
        (3, "path"),
    ):
        with pytest.raises(InputError, match=cause):
            read_problem(source)
