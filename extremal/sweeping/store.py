"""A sweep's folder. A point counts as finished once its own folder, made whole elsewhere, is renamed in."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from extremal.files.atomic import write_whole
from extremal.files.folder import PROBLEM, STAGES, SUMMARY
from extremal.files.problem import leaves
from extremal.models.core.errors import InputError
from extremal.sweeping.grid import Grid, Point, value_text
from extremal.sweeping.keys import with_values

MANIFEST, TABLE, PLOT, POINTS = "sweep.json", "sweep.csv", "sweep.png", "points"
_RECORD, _LOCK, _WRITING = "point.json", ".lock", ".writing"
_FORMAT = 1
_READABLE_LENGTH = 60


@dataclass(frozen=True)
class Entry:
    """What became of a point. `summary` is its result.json, or only a status and a message if it has none."""

    summary: Mapping[str, Any]
    started_from: str = ""

    @property
    def obtained(self) -> bool:
        return bool(self.summary.get("obtained"))


def _json(value: Any) -> bytes:
    return json.dumps(value, indent=2, sort_keys=True, default=str).encode() + b"\n"


def point_name(grid: Grid, point: Point) -> str:
    """The same whatever other values the sweep has, and distinct even where letter case is ignored."""
    values = dict(sorted(grid.values(point).items()))
    texts = [value_text(value) for value in values.values()]
    readable = re.sub(r"[^A-Za-z0-9._-]", "", "_".join(texts)).lstrip(".-")[:_READABLE_LENGTH]
    return f"{readable or 'point'}-{hashlib.sha256(_json(texts)).hexdigest()[:10]}"


def _identity(grid: Grid, method: str) -> dict[str, Any]:
    """All that decides what a point's answer means. The other options only decide how it is sought."""
    problem = with_values(grid.problem, dict.fromkeys((axis.key for axis in grid.axes), "(varied)"))
    return dict(json.loads(_json({"format": _FORMAT, "method": method, "problem": dict(leaves(problem))})))


def _require_same(folder: Path, identity: Mapping[str, Any]) -> None:
    try:
        earlier = json.loads((folder / MANIFEST).read_bytes())
        old, new = ({**each["problem"], "--method": each["method"]} for each in (earlier, identity))
        if earlier["format"] != _FORMAT:
            raise ValueError(f"it has format {earlier['format']}")
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(str(folder / MANIFEST), f"is damaged ({error}); give another folder") from None
    for key in sorted({*old, *new} - {"name"}):
        if old.get(key) != new.get(key):
            was, now = (value_text(each.get(key, "absent"))[:100] for each in (old, new))
            raise InputError(
                "out",
                f"{folder} holds a sweep of another problem: {key} was {was} and is now {now}; "
                "give another folder, or remove that one",
            )


@contextmanager
def opened(folder: Path, grid: Grid, method: str) -> Iterator[None]:
    """Hold the folder for this sweep alone. The system drops the lock if the process is killed."""
    import locket  # type: ignore[import-untyped]

    try:
        folder.mkdir(parents=True, exist_ok=True)
        clash = next((name for name in (TABLE, PLOT, POINTS) if (folder / name).exists()), None)
        if clash and not (folder / MANIFEST).exists():
            raise InputError("out", f"{folder / clash} is not part of a sweep; give another folder")
        lock = locket.lock_file(str(folder / _LOCK), timeout=0)
        lock.acquire()
    except locket.LockError:
        raise InputError("out", f"another sweep is running in {folder}; wait, or give another") from None
    except OSError as error:
        raise InputError("out", f"cannot use {folder} as a folder: {error.strerror or error}") from None
    try:
        if any(folder.glob(f"{POINTS}/[!.]*")):
            _require_same(folder, _identity(grid, method))
        else:
            write_whole(folder / MANIFEST, _json(_identity(grid, method)))
        (folder / POINTS).mkdir(exist_ok=True)
        yield
    finally:
        lock.release()


def _spare(path: Path) -> Path:
    return path.with_suffix(f".new{path.suffix}")


def publish(path: Path, write: Callable[[Path], None], log: Callable[[str], None]) -> None:
    """Write the table or the plot; beside the old one if that is locked, as by a spreadsheet."""
    try:
        write(path)
    except OSError as error:
        if not _spare(path).exists():
            log(f"{path.name} cannot be replaced ({error.strerror}), so {_spare(path).name} stands in for it")
        try:
            write(_spare(path))
        except OSError as again:
            log(f"{_spare(path).name} cannot be written either ({again.strerror}), and is out of date")
    else:
        with suppress(OSError):
            _spare(path).unlink()


def published(path: Path) -> Path:
    """Where `publish` left the latest one."""
    return _spare(path) if _spare(path).exists() else path


def finished(path: Path, options: Mapping[str, Any]) -> Entry | None:
    """The entry in a point's folder. A failure under other options, or a damaged folder, does not count."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        record = json.loads((path / _RECORD).read_bytes())
        summary = {"status": "refused", "message": record["refusal"]}
        if not record["refusal"] or (path / SUMMARY).exists():
            summary = json.loads((path / SUMMARY).read_bytes())
        entry = Entry({**summary, **{k: summary[k] for k in ("status", "message")}}, record["started_from"])
        if entry.obtained:
            return entry if (path / STAGES).exists() and (path / PROBLEM).exists() else None
        return entry if _json(record["options"]) == _json(options) else None
    return None


def keep(
    path: Path, files: Mapping[str, bytes], refusal: str, started_from: str, options: Mapping[str, Any]
) -> None:
    """Write a point's folder, in place of any earlier attempt."""
    record = {"refusal": refusal, "started_from": started_from, "options": options}
    writing = path.with_name(_WRITING)
    shutil.rmtree(writing, ignore_errors=True)
    writing.mkdir()
    for name, content in {**files, _RECORD: _json(record)}.items():
        write_whole(writing / os.path.basename(name), content)
    shutil.rmtree(path, ignore_errors=True)
    writing.rename(path)


def seed(path: Path) -> dict[str, bytes]:
    """The files that a warm start needs from a point's folder; none if they cannot be read."""
    try:
        return {name: (path / name).read_bytes() for name in (SUMMARY, PROBLEM, STAGES)}
    except OSError:
        return {}
