"""What each command does. Each imports only what it needs."""

import json
import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from extremal.files.problem import example_names, example_text, read_problem
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table

if TYPE_CHECKING:
    from extremal.result import Result


def _columns() -> int:
    """Of the terminal on standard error; 0 if there is none. Windows' NUL is a terminal with no size."""
    try:
        return (os.get_terminal_size(2).columns or 80) if sys.stderr.isatty() else 0
    except (OSError, ValueError):
        return 0


@contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """Reports to standard error: on a terminal one line that is overwritten, otherwise a line each.

    Meanwhile standard output is sent there too, so that nothing a library prints can spoil the result.
    """
    began, terminal = time.monotonic(), _columns() > 0

    def log(text: str) -> None:
        line = f"[{time.monotonic() - began:5.1f} s] {text}"
        if terminal:
            line = f"\r{line[: _columns() - 1]}\x1b[K"
        print(line, end="" if terminal else "\n", file=sys.stderr, flush=True)

    sys.stdout.flush()
    usual, kept = sys.stdout, os.dup(1)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    try:
        yield log
    finally:
        sys.stdout = usual
        os.dup2(kept, 1)
        os.close(kept)
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _seconds(text: str | None) -> float | None:
    if text is None:
        return None
    unit = "" if text.strip()[-1:].isalpha() else " s"
    return Table({"--time-limit": text + unit}).quantity("--time-limit", "time", positive=True)


def _ipopt(pairs: list[str]) -> dict[str, str | int | float]:
    options: dict[str, str | int | float] = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise InputError("--ipopt", f"needs NAME=VALUE, such as max_iter=500, not {pair!r}")
        options[name] = text
        for kind in (float, int):
            try:
                options[name] = kind(text)
            except ValueError:
                break
    return options


def _show(result: "Result", as_json: bool, *notes: str) -> int:
    print(json.dumps(result.summary, indent=2) if as_json else "\n\n".join([str(result), *notes]))
    if not result.summary["obtained"]:
        print(f"extremal: {result.message}", file=sys.stderr)
    return 0 if result.summary["obtained"] else 1


def _produce(options: Namespace, make: "Callable[[Callable[[str], None]], Result]") -> int:
    """Make a result, write its folder and show it."""
    from extremal.files.folder import require_writable

    folder = require_writable(options.out or f"{Path(options.problem).stem}-result")
    with progress_line() as log:
        result = make(log)
        log(f"writing {folder}")
        try:
            result.save(folder)
            if options.report:
                log("drawing the report")
                result.report(folder)
        except OSError as error:
            trouble = (
                f"could not write {folder}: {error.strerror or error}. Any earlier result there is untouched"
            )
        else:
            trouble = ""
    status = _show(result, options.json, *([] if trouble else [f"Written to {folder}"]))
    if trouble:
        print(f"extremal: {trouble}", file=sys.stderr)
    return 1 if trouble else status


def _solve(options: Namespace) -> int:
    problem, time_limit, ipopt = (
        read_problem(options.problem),
        _seconds(options.time_limit),
        _ipopt(options.ipopt),
    )
    from extremal.solving import solve

    return _produce(
        options,
        lambda log: solve(
            problem,
            transcription=options.transcription,
            nlp=options.nlp,
            method=options.method,
            start_from=options.start_from,
            time_limit=time_limit,
            ipopt=ipopt,
            progress=log,
        ),
    )


def _guide(options: Namespace) -> int:
    problem, time_limit = read_problem(options.problem), _seconds(options.time_limit)
    from extremal.guiding import guide

    settings = {"coast": options.coast, "efficiency": options.efficiency, "tolerance": options.tolerance}
    return _produce(
        options, lambda log: guide(problem, options.law, **settings, time_limit=time_limit, progress=log)
    )


def _report(options: Namespace) -> int:
    from extremal.result import load

    print(f"Written to {load(options.folder).report(options.folder)}")
    return 0


def _export(options: Namespace) -> int:
    from extremal.files.export import FILE_NAMES, export
    from extremal.files.folder import require_foreign
    from extremal.result import load

    path = require_foreign(options.out or Path(options.folder, FILE_NAMES[options.format]), options.folder)
    ephemeris = export(load(options.folder), options.format, path)
    print(f"Written to {path}: {len(ephemeris.times):,} states, interpolated to {ephemeris.error:.2g} m")
    return 0


def _sweep(options: Namespace) -> int:
    from extremal.cli.sweep import run_sweep

    settings = {"transcription": options.transcription, "nlp": options.nlp, "method": options.method}
    settings |= {"time_limit": _seconds(options.time_limit), "ipopt": _ipopt(options.ipopt)}
    folder = Path(options.out or f"{Path(options.problem).stem}-sweep")
    with progress_line() as log:
        text, complete = run_sweep(options.problem, options.vary, folder, options.scheduler, settings, log)
    print(text)
    return 0 if complete else 1


def _study(options: Namespace) -> int:
    # Studies build on this package, so they are found by name and not imported by it.
    studies = import_module("extremal.studies.study")
    if options.name is None:
        print("\n".join(f"{name:18} {text}" for name, text in studies.STUDIES.items()))
        return 0
    with progress_line() as log:
        findings = studies.run(options.name, Path(options.out or f"{options.name}-study"), log)
    print(findings)
    return 0 if findings.complete else 1


def _verify(options: Namespace) -> int:
    from extremal.verifying import verify

    return _show(verify(options.folder), options.json)


def _examples(options: Namespace) -> int:
    if options.name:
        print(example_text(options.name), end="")
        return 0
    names = example_names()
    for name in names:
        problem = read_problem(name)
        goal = (
            f" (least {problem['minimize']})" if "minimize" in problem and problem["model"] != "own" else ""
        )
        print(f"{name:{max(map(len, names))}}  {problem.get('name', '')}{goal}")
    return 0


_COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "solve": _solve,
    "guide": _guide,
    "verify": _verify,
    "report": _report,
    "export": _export,
    "sweep": _sweep,
    "study": _study,
    "examples": _examples,
}


def run(options: Namespace) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _COMMANDS[options.command](options)
    except InputError as error:
        print(f"extremal: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        raise
    except OSError as error:
        print(f"extremal: {error.filename or 'a file'}: {error.strerror or error}", file=sys.stderr)
        return 1
