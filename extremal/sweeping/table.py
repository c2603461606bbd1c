"""The table of a sweep: a row for each point."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from extremal.files.atomic import write_whole
from extremal.files.tables import text_cell
from extremal.sweeping.grid import Grid, Point, value_text
from extremal.sweeping.store import POINTS, Entry, point_name

_FIGURES = {"duration": "_s", "delta_v": "_m_s", "propellant": "_kg", "final_mass": "_kg", "revolutions": ""}
_PENDING = Entry({"status": "pending", "message": "not solved yet; run the sweep again to go on"})


def figures_of(entry: Entry) -> dict[str, float | None]:
    """The figures and the cost of a point. The best stage of a failure is no answer, so it gives none."""
    summary = {} if entry.summary["status"] == "failed" else entry.summary
    stage = summary.get("indirect") or summary.get("direct") or {}
    return {**{name: summary.get(name) for name in _FIGURES}, "cost": stage.get("cost")}


def sweep_row(grid: Grid, point: Point, entry: Entry | None) -> dict[str, Any]:
    entry = entry or _PENDING
    found = {
        "status": entry.summary["status"],
        "obtained": entry.obtained,
        **{
            name + ("" if grid.canonical else _FIGURES.get(name, "")): v
            for name, v in figures_of(entry).items()
        },
        "seconds": entry.summary.get("seconds", {}).get("total"),
        "folder": f"{POINTS}/{point_name(grid, point)}",
        "started_from": entry.started_from,
        "message": entry.summary["message"],
    }
    given: dict[str, Any] = {}
    for axis, index in zip(grid.axes, point, strict=True):
        given[f"given_{axis.key}" if axis.key in found else axis.key] = axis.values[index]
        if axis.measured and axis.measured.unit:
            given[f"{axis.key}_si"] = float(axis.measured.numbers[index])
    return given | found


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return value_text(value) if isinstance(value, int | float) else text_cell(value_text(value))


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)
    write_whole(path, text.getvalue().encode(errors="backslashreplace"))
