"""The few lines that say to a person what result.json holds."""

from collections.abc import Mapping, Sequence
from typing import Any

from extremal.models.inputs.table import printable
from extremal.models.inputs.units import DAY
from extremal.results.rows import Figures


def time_text(value: float, canonical: bool) -> str:
    if canonical:
        return f"{value:.9g}"
    size, unit = (DAY, "d") if value >= 2 * DAY else (3600, "h") if value >= 2 * 3600 else (1, "s")
    return f"{value / size:.9g} {unit}"


def figure_table(summary: Mapping[str, Any]) -> list[list[str]]:
    """A header and a row for each figure, with a column for each stage."""
    canonical = summary["units"] == "canonical"
    stages = {name: summary[name] for name in ("direct", "indirect") if summary.get(name)} or {
        "result": summary
    }

    def text(name: str, value: float | None) -> str:
        if value is None:
            return "-"
        if name == "duration":
            return time_text(value, canonical)
        unit = (
            "" if canonical else {"delta_v": " m/s", "propellant": " kg", "final_mass": " kg"}.get(name, "")
        )
        return f"{value:.2f}" if name == "seconds" else f"{value:.9g}{unit}"

    names = [*Figures._fields, *(["iterations", "seconds"] if "result" not in stages else [])]
    if summary["model"] == "own":
        names.insert(0, "cost")
    rows = [
        [
            name.replace("_", " ").replace("delta v", "delta-v"),
            *(text(name, s.get(name)) for s in stages.values()),
        ]
        for name in names
        if any(stage.get(name) is not None for stage in stages.values())
    ]
    if summary["details"].get("thrust") and "result" not in stages:
        rows.insert(0, ["thrust", *(f"{s['cost']:.9g}{'' if canonical else ' N'}" for s in stages.values())])
    return [["", *stages], *rows] if rows else []


def check_table(summary: Mapping[str, Any]) -> list[list[str]]:
    def text(value: float | None) -> str:
        return "-" if value is None else f"{value:.2g}"

    rows = [
        [c["name"], text(c["value"]), text(c["limit"]), "ok" if c["passed"] else "FAILED"]
        for c in summary["checks"]
    ]
    return [["check", "value", "limit", ""], *rows] if rows else []


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def summary_text(summary: Mapping[str, Any]) -> str:
    name = printable(summary["name"])
    parts = [f"{name}\n{summary['status']}: {summary['message']}".strip()]
    # Folders from before a key was added do not have it.
    parts += [f"Warning: {warning}" for warning in summary.get("warnings", ())]
    parts += [aligned(rows) for rows in (figure_table(summary), check_table(summary)) if rows]
    others = summary["other_optima"]
    if count := sum(other["verified"] for other in others):
        parts.append(f"Other local optima found: {count} (see other_optima in result.json).")
    return "\n\n".join(parts)
