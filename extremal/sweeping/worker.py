"""Solving one point. Files travel as bytes both ways, so that workers need no shared file system."""

import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from extremal.models.core.errors import InputError
from extremal.models.core.machine.cores import on_one_core
from extremal.result import Result, load
from extremal.solving import solve

# CasADi's symbols are not safe to build from two threads, and a cluster's workers may have several.
_ONE_AT_A_TIME = threading.Lock()


class Outcome(NamedTuple):
    """The files of a result folder, or the cause for which the problem was refused."""

    files: Mapping[str, bytes]
    refusal: str = ""
    warm: bool = False


def _opened(files: Mapping[str, bytes]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        return load(folder)


def _solved(problem: Mapping[str, Any], options: Mapping[str, Any], start: Result | None) -> Outcome:
    result = solve(problem, start_from=start, **options)
    with tempfile.TemporaryDirectory() as folder:
        files = {file.name: file.read_bytes() for file in result.save(folder).iterdir()}
    return Outcome(files, warm=start is not None)


def solve_point(
    problem: Mapping[str, Any], options: Mapping[str, Any], neighbour: Mapping[str, bytes]
) -> Outcome:
    """Start from the `neighbour`'s result files, unless there are none or they do not suit the problem."""
    with _ONE_AT_A_TIME, on_one_core():
        try:
            start = _opened(neighbour) if neighbour else None
        except InputError:
            start = None
        try:
            try:
                return _solved(problem, options, start)
            except InputError as error:
                if error.key != "from":
                    raise
            return _solved(problem, options, None)
        except InputError as error:
            if error.key == "nlp":  # This worker lacks the back end, which is no verdict on the point.
                raise
            return Outcome({}, str(error))
