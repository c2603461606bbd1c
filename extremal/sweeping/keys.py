"""Naming one value of a problem: spacecraft.thrust, start.position[0], or just thrust."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from extremal.files.problem import leaves
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import nearest

# Tables that a problem may leave out altogether, and in which a short key is looked for too.
_OPTIONAL_TABLES = ("forces", "limits")
_KEY = re.compile(r"[^.\[\]]+(\.[^.\[\]]+|\[[0-9]{1,9}\])*")


def _steps(key: str) -> list[str | int]:
    return [int(index) if index else name for index, name in re.findall(r"\[(\d+)\]|([^.\[\]]+)", key)]


def with_values(problem: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `problem` with a value at each dotted key. Missing tables are added."""
    changed = copy.deepcopy(dict(problem))
    for key, value in values.items():
        holder: Any = changed
        steps = _steps(key)
        for count, step in enumerate(steps, start=1):
            if isinstance(step, int) and not (isinstance(holder, list) and step < len(holder)):
                raise InputError(
                    key, f"the problem has no list there with an item {step}; items count from 0"
                )
            if isinstance(step, str) and not isinstance(holder, dict):
                raise InputError(key, f"{steps[count - 2]} is not a table, so it has no key {step}")
            if count == len(steps):
                holder[step] = value
            else:
                holder = holder[step] if isinstance(step, int) else holder.setdefault(step, {})
    return changed


def overlap(first: str, second: str) -> bool:
    """Whether two keys name the same value, or one a part of the other."""
    return all(a == b for a, b in zip(_steps(first), _steps(second), strict=False))


def _known(problem: Mapping[str, Any], key: str, value: Any) -> bool:
    """Whether the problem's model takes `key`, whatever it thinks of the value."""
    try:
        mission_of(with_values(problem, {key: value}))
    except InputError as error:
        return not (error.cause.startswith("unknown key") and overlap(error.key, key))
    return True


def full_key(problem: Mapping[str, Any], key: str, value: Any) -> str:
    """The dotted form of `key`. A short key is looked for in the problem, then among its model's keys."""
    key = str(key).strip().lower()
    if not _KEY.fullmatch(key):
        raise InputError("vary", f"{key[:60]!r} is not a key; write it as thrust or spacecraft.thrust")
    name, bracket, index = key.partition("[")
    if "." in name or name in problem:
        return key
    present = [dotted for dotted, _ in leaves(problem)]
    found = [dotted for dotted in present if dotted.endswith(f".{name}")]
    if not found:
        tables = [table for table, content in problem.items() if isinstance(content, Mapping)]
        places = [name, *(f"{table}.{name}" for table in dict.fromkeys([*tables, *_OPTIONAL_TABLES]))]
        found = [place for place in places if _known(problem, place, value)]
        found = [name] if name in found else found
    if len(found) > 1:
        raise InputError(
            key, f"is ambiguous; write {' or '.join(place + bracket + index for place in found)}"
        )
    if not found:
        close = nearest(name, [dotted.rpartition(".")[2] for dotted in present])
        advice = f'did you mean "{close}"? ' if close else ""
        raise InputError(key, f"unknown key; {advice}The problem has: {', '.join(present)}")
    return found[0] + bracket + index
