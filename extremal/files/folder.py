"""Writing and reading a result folder.

New files are first written to a hidden folder inside it, which is renamed once whole and then emptied into
place. A write that stops before the rename leaves the earlier result untouched; one that stops after it is
finished by whoever opens the folder next.
"""

import json
import os
import re
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from extremal.files.problem import problem_text, read_problem
from extremal.files.stages import pack, revision_of, unpack
from extremal.files.tables import write_table
from extremal.models.catalogue import mission_of
from extremal.models.core.errors import Failure, InputError
from extremal.models.core.mission import Mission
from extremal.results.record import Record
from extremal.results.sampling import burn_table, trajectory_table
from extremal.results.summary import FORMAT

SUMMARY, PROBLEM, STAGES, TRAJECTORY, BURNS = (
    "result.json",
    "problem.toml",
    "stages.npz",
    "trajectory.csv",
    "burns.csv",
)
EPHEMERIS, REPORT = "trajectory.oem", "report.html"
# Everything that describes one result, and so must not outlive it.
_OURS = (SUMMARY, PROBLEM, STAGES, TRAJECTORY, BURNS, EPHEMERIS, REPORT)
# The report's images, and nothing else in their folder, go with it.
FIGURES = "figures"
IMAGES = re.compile(
    r"(burns|geostationary|relative|path|system|elements|variables|steering|power|throttle|limits"
    r"|(states|controls|costates)(-\d+)?)\.png"
)
_WRITING, _READY, _PREVIOUS = ".writing", ".ready", "previous"
_LISTING = "files.json"


def require_writable(folder: str | os.PathLike[str]) -> Path:
    """Refuse a place where a result cannot go, or would overwrite files that are not a result's."""
    path = Path(folder)
    try:
        nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    except OSError as error:
        raise InputError("out", f"cannot use {path}: {error.strerror}") from error
    if not nearest.is_dir():
        raise InputError("out", f"{nearest} is a file; give a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("out", f"{nearest} is not writable; give another folder")
    clash = next((name for name in _OURS if name != REPORT and (path / name).exists()), None)
    if clash and not (path / _READY).exists() and "status" not in _earlier(path):
        raise InputError("out", f"{path} holds a {clash} that is not part of a result; give another folder")
    return path


def require_foreign(file: str | os.PathLike[str], folder: str | os.PathLike[str]) -> Path:
    """Refuse a file that is a folder, or is one of the result's own in `folder`."""
    path = Path(file)
    if path.is_dir():
        raise InputError("--out", f"{path} is a folder; give a file's name")
    if path.name in _OURS and path.resolve().parent == Path(folder).resolve():
        raise InputError("--out", f"{path} is part of the result; give another name")
    return path


def _earlier(folder: Path) -> Mapping[str, Any]:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return summary if isinstance(summary, dict) else {}


def _finish_writing(folder: Path) -> None:
    ready = folder / _READY
    if (ready / _LISTING).exists():
        written = json.loads((ready / _LISTING).read_text())
        # The summary goes last, so that it never vouches for files that are not yet there.
        for name in reversed(_OURS):
            if (ready / name).exists():
                (ready / name).replace(folder / name)
            elif name not in written:
                (folder / name).unlink(missing_ok=True)
        for file in (folder / FIGURES).glob("*.png"):
            if IMAGES.fullmatch(file.name):
                file.unlink()
    shutil.rmtree(ready, ignore_errors=True)


def _write(result: Record, folder: Path) -> None:
    (folder / SUMMARY).write_text(json.dumps(result.summary, indent=2) + "\n", encoding="utf-8")
    (folder / PROBLEM).write_text(problem_text(result.problem), encoding="utf-8")
    if not result._legs:
        return
    np.savez(folder / STAGES, allow_pickle=False, **pack(result._legs))
    write_table(folder / TRAJECTORY, *trajectory_table(result._legs))
    if any(leg.mission.problem.switches or leg.mission.form.phase.shadow for leg in result._legs):
        write_table(folder / BURNS, *burn_table(result._legs))
    if "epoch" in result.problem:
        from extremal.files.export import export

        with suppress(InputError):
            export(result, "oem", folder / EPHEMERIS)


def _same_problem(path: Path, problem: Mapping[str, Any]) -> bool:
    try:
        return path.exists() and read_problem(path) == problem
    except InputError:
        return False


def save(result: Record, folder: str | os.PathLike[str]) -> Path:
    path = require_writable(folder)
    path.mkdir(parents=True, exist_ok=True)
    _finish_writing(path)
    writing = path / _WRITING
    shutil.rmtree(writing, ignore_errors=True)
    writing.mkdir()
    try:
        _write(result, writing)
        if _same_problem(path / PROBLEM, result.problem):
            shutil.copyfile(path / PROBLEM, writing / PROBLEM)  # It may be the user's own, with comments.
        (writing / _LISTING).write_text(json.dumps([file.name for file in writing.iterdir()]))
        for file in writing.iterdir():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
        if _earlier(path).get("obtained") and not result.summary["obtained"]:
            _keep_earlier(path)
        writing.rename(path / _READY)
    finally:
        shutil.rmtree(writing, ignore_errors=True)
    _finish_writing(path)
    return path


def _keep_earlier(folder: Path) -> None:
    """A failure does not wipe out a success: that is copied to a folder within."""
    (folder / _PREVIOUS).mkdir(exist_ok=True)
    for name in _OURS:
        (folder / _PREVIOUS / name).unlink(missing_ok=True)
        if (folder / name).exists():
            shutil.copyfile(folder / name, folder / _PREVIOUS / name)


def _mission(problem: Mapping[str, Any], summary: Mapping[str, Any], revision: int) -> Mission:
    if "guidance" not in summary:
        return mission_of(problem, revision)
    from extremal.guidance.mission import guided_mission

    return guided_mission(problem, summary["guidance"], revision)


def read(folder: str | os.PathLike[str]) -> Record:
    """Open a result folder. Raises `InputError` if it is not one, or is damaged."""
    path = Path(folder)
    if not path.is_dir():
        raise InputError(str(path), "is not a folder; give the folder that solve or guide wrote")
    name = SUMMARY
    try:
        _finish_writing(path)
        summary = json.loads((path / SUMMARY).read_bytes())
        if summary["format"] != FORMAT:
            raise InputError(
                str(path / SUMMARY), f"has format {summary['format']}; this version reads format {FORMAT}"
            )
        str(Record(summary, {}))
        name = PROBLEM
        problem = read_problem(path / PROBLEM)
        if summary["duration"] is None and not (path / STAGES).exists():
            return Record(summary, problem)
        name = STAGES
        with np.load(path / STAGES, allow_pickle=False) as saved:
            arrays = dict(saved)
        revision, name = revision_of(arrays), PROBLEM
        mission, name = _mission(problem, summary, revision), STAGES
        return Record(summary, problem, unpack(mission, arrays))
    except InputError:
        raise
    except OSError as error:
        raise InputError(str(path / name), f"cannot be read: {error.strerror or error}") from error
    except (
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        RecursionError,
        Failure,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(str(path / name), f"is damaged or is not part of this result: {error}") from error
