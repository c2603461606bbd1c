"""Problem files as people save them, the shipped examples, and mappings, all to the same plain data."""

import os
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from datetime import date, time
from importlib import resources, util
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np
import tomli_w

from extremal.files.messages import embed_messages
from extremal.files.text import decode, read_bytes
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import nearest

MAX_FILE_BYTES = 1 << 20  # a problem takes under 1 kB, and ten thousand point masses still fit
MAX_NESTING = 16  # tables and lists within each other; a problem needs four levels

# The signs that a value may hold whose bytes mean nothing else in a unit in any Windows code page.
_LEGACY_SIGNS = set("°ºµ²³·\u00a0\u2013")
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?'
    r"|'''(?:[^']|'(?!''))*+(?:'{3,5})?"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200b\u202f\u3000\ufeff]")
# A pattern in the line that TOML refused, and what to do about it. The first match is used.
_HINTS = (
    ("[\u2018\u2019\u201c-\u201e«»]", 'use straight quotes ("), not curly ones'),
    (r"=\s*[+-]?\d+,\d+\s*$", "write a number with a decimal point and no comma"),
    (r"=\s*[+-]?(\.\d+|\d+\.)\s*$", "a number needs a digit on both sides of its point, as in 0.5"),
    (r"=\s*[\u2212\u2013]", "use a plain hyphen (-) as the minus sign"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*\d+[-/.]\d+[-/.]\d+", "write a date year first, as 2030-03-21 or 2030-03-21T12:00:00Z"),
    (
        r"^[^\"']*[\d.]\s*(?![eE][+-]?\d)[^\W\d_][^=]*$|^[^\"']*°",
        'put a value and its unit in quotes, as in "22 mN"',
    ),
    (r"=\s*[^\W\d]", 'put text in quotes, as in "earth"'),
    (r"=\s*$", "give the key a value, or remove the line"),
    (r'"[^"]*\\', "a backslash starts an escape between double quotes; use single quotes"),
    ("^```", "remove the lines of backticks that came with the pasted text"),
    (r"^\s*(;|//|%)", "a comment starts with #"),
    (r"^[^=\[]*:", "write key = value, with an equals sign"),
)

Source = str | os.PathLike[str] | Mapping[str, Any]


def read_problem(source: Source) -> dict[str, Any]:
    """The data of a problem, with keys in lower case, from a path, an example's name or a mapping.

    A file takes precedence over an example of the same name. The result shares nothing with `source`, and
    holds whatever it needs of the files that the problem names.
    """
    if isinstance(source, Mapping):
        return _whole(_plain_table(source, "", 1), "")
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "problem", f"must be a path, an example's name or a mapping, not {type(source).__name__}"
        )
    name = os.fsdecode(source)
    path = os.path.expanduser(name)
    # A folder does not hide an example: results are often kept in one named after it.
    if _example_file(name) and not os.path.isfile(path):
        return _parse(example_text(name), name, legacy=False)
    text, legacy = decode(_read_bytes(path, name), name)
    return _whole(_parse(text, name, legacy), os.path.dirname(path))


def _whole(data: dict[str, Any], folder: str) -> dict[str, Any]:
    embed_messages(data, folder)
    return _plain_table(data, "", 1)


def example_names() -> list[str]:
    """The names of the shipped problems, sorted."""
    return sorted(
        file.name.removesuffix(".toml") for file in _cases().iterdir() if file.name.endswith(".toml")
    )


def example_text(name: str) -> str:
    """A shipped problem's file."""
    file = _example_file(name)
    if file is None:
        raise InputError(name, f"no such example; {_example_advice(name)}")
    return file.read_text(encoding="utf-8")


def problem_text(data: Mapping[str, Any]) -> str:
    """TOML that `read_problem` reads back as `data`."""
    return tomli_w.dumps(_plain_table(data, "", 1))


def leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key that holds a value, with that value."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _cases() -> Traversable:
    # The import system knows where the package lies even where the link to it is missing. The module is
    # made but never run, so no study is imported.
    spec = util.find_spec("extremal.studies")
    if spec is None:
        raise ModuleNotFoundError("extremal.studies is missing; install the package with pip")
    return resources.files(util.module_from_spec(spec)).joinpath("cases")


def _example_file(name: str) -> Traversable | None:
    return next((file for file in _cases().iterdir() if file.name.lower() == f"{name.lower()}.toml"), None)


def _example_advice(name: str) -> str:
    close = nearest(os.path.basename(name).removesuffix(".toml"), example_names())
    return (
        f'did you mean the example "{close}"?' if close else "`extremal examples` lists the shipped problems"
    )


def _read_bytes(path: str, name: str) -> bytes:
    if os.path.isdir(path):
        raise InputError(name, "is a folder; give a problem file or an example's name")
    try:
        return read_bytes(path, name, MAX_FILE_BYTES)
    except FileNotFoundError:
        beside = next((ending for ending in (".toml", ".txt") if os.path.isfile(path + ending)), None)
        advice = f'did you mean "{name}{beside}"?' if beside else _example_advice(name)
        raise InputError(name or "problem", f"no such file or example; {advice}") from None


def _parse(text: str, name: str, legacy: bool) -> dict[str, Any]:
    # Word processors and web pages leave spaces that TOML does not know between keys and values.
    text = re.sub(
        f"{_STRING_OR_COMMENT.pattern}|({_ODD_SPACES.pattern})",
        lambda match: " " if match[1] else match[0],
        text,
        flags=re.DOTALL,
    )
    _refuse_deep_nesting(text, name)
    try:
        parsed = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(name, _syntax_cause(text, str(error), legacy)) from None
    except ValueError:
        raise InputError(name, "holds a number with too many digits") from None
    if not parsed:
        raise InputError(name, "is empty; `extremal examples NAME` prints a problem to start from")
    data = _plain_table(parsed, "", 1)
    if legacy:
        _refuse_unsure_characters(data, "")
    return data


def _refuse_deep_nesting(text: str, name: str) -> None:
    """Checked before parsing, which recurses on brackets and takes quadratic time on dotted keys."""
    bare = _STRING_OR_COMMENT.sub("", text)
    depth = dots = 0
    for mark in re.findall(r"[][{}.,=\n]", bare):
        depth = max(0, depth + (mark in "[{") - (mark in "]}"))
        dots = dots + 1 if mark == "." else 0
        if max(depth, dots) > MAX_NESTING:
            raise InputError(name, f"is nested deeper than the limit of {MAX_NESTING} levels")


def _syntax_cause(text: str, message: str, legacy: bool) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"\(at line (\d+), column \d+\)$", message)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()[:120]
    reason = message.rsplit(" (at ", 1)[0][:120]
    code = line if '"' in line else line.split("#")[0]
    if reason.startswith("Cannot"):
        hint = "each key and each table may appear only once"
    elif legacy and not line.isascii() and '"' in line:
        hint = "the file is in a legacy code page; save it as UTF-8"
    else:
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
    return f"line {number} is not valid TOML ({reason}): {line}" + (f"\nHint: {hint}" if hint else "")


def _refuse_unsure_characters(value: object, key: str) -> None:
    if isinstance(value, dict):
        for name, item in value.items():
            if name != "name":
                _refuse_unsure_characters(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list):
        for item in value:
            _refuse_unsure_characters(item, key)
    elif isinstance(value, str) and any(not c.isascii() and c not in _LEGACY_SIGNS for c in value):
        raise InputError(
            key,
            f'the file is not UTF-8, and what "{value[:60]}" says depends on its code page; '
            "save the file as UTF-8, or write the unit in plain letters (deg, uN, km^3/s^2)",
        )


def _plain_table(table: Mapping[Any, Any], path: str, depth: int) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for key, value in table.items():
        dotted = f"{path}.{key}".lower() if path else str(key).lower()
        if not isinstance(key, str):
            raise InputError(dotted, "a key must be text")
        if key.lower() in plain:
            raise InputError(dotted, "is given twice, in different letter case; keep one")
        if value is not None:  # TOML has no null: from Python, None stands for an omitted key
            plain[key.lower()] = _plain(value, dotted, depth)
    return plain


def _plain(value: object, key: str, depth: int) -> Any:
    """A copy of `value` made only of the types that TOML has."""
    if depth > MAX_NESTING:
        raise InputError(key, f"is nested deeper than the limit of {MAX_NESTING} levels")
    # Not isinstance for arrays: astropy's quantities are arrays, and would lose their unit.
    if type(value) is np.ndarray or isinstance(value, np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return _plain_table(value, key, depth + 1)
    if isinstance(value, list | tuple):
        return [_plain(item, key, depth + 1) for item in value]
    if isinstance(value, int) and value.bit_length() > sys.float_info.max_exp:
        raise InputError(key, "is a number with too many digits")
    if isinstance(value, str | int | float | date | time):
        return value
    raise InputError(key, f'cannot be a {type(value).__name__}; give a number, or text such as "22 mN"')
