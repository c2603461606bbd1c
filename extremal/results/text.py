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


def amount_text(value: float, unit: str) -> str:
    """To two digits, and with no exponent unless it is tiny."""
    if unit == "s" and value >= 120:
        size, unit = (DAY, "d") if value >= 2 * DAY else (3600, "h") if value >= 2 * 3600 else (60, "min")
        value /= size
    rounded = float(f"{value:.2g}")
    return f"{rounded:.12g} {unit}".strip()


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


def body_name(name: str) -> str:
    """A planet's begins with a capital, and a user's own stays as it is."""
    return name.title() if name.isalpha() and name.islower() else name


def event_table(summary: Mapping[str, Any]) -> list[list[str]]:
    def text(value: float | None, size: float, unit: str) -> str:
        return "" if value is None else f"{value / size:.{3 * (unit != 'km')}f} {unit}"

    rows = [
        [
            event["kind"],
            printable(body_name(event["body"] or "")),
            " to ".join(event[key][:16].replace("T", " ") for key in ("date", "until") if key in event),
            text(event["mass"], 1, "kg"),
            text(event["v_infinity"], 1e3, "km/s"),
            text(event.get("altitude"), 1e3, "km"),
        ]
        for event in summary.get("events", ())
    ]
    header = ["event", "body", "date, UTC", "mass", "excess speed", "altitude"]
    return _without_blank_columns(header, rows)


def opportunity_table(summary: Mapping[str, Any]) -> list[list[str]]:
    """The other verified optima of a flight by date."""
    rows = [
        [
            *(event["date"][:10] for event in other["events"]),
            time_text(float(f"{other['duration'] / DAY:.5g}") * DAY, False),
            "" if other["final_mass"] is None else f"{other['final_mass']:.3f} kg",
            "" if other["delta_v"] is None else f"{other['delta_v']:.1f} m/s",
        ]
        for other in summary["other_optima"]
        if other["verified"] and other.get("events")
    ]
    names = [event["kind"] for event in summary.get("events", ())]
    return _without_blank_columns([*names, "duration", "final mass", "delta-v"], rows)


def _without_blank_columns(header: list[str], rows: list[list[str]]) -> list[list[str]]:
    kept = [n for n in range(len(header)) if any(row[n] for row in rows)]
    return [[row[n] for n in kept] for row in (header, *rows)] if rows else []


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def summary_text(summary: Mapping[str, Any]) -> str:
    name = printable(summary["name"])
    parts = [f"{name}\n{summary['status']}: {summary['message']}".strip()]
    # Folders from before a key was added do not have it.
    parts += [f"Warning: {warning}" for warning in summary.get("warnings", ())]
    parts += [
        aligned(rows) for rows in (figure_table(summary), event_table(summary), check_table(summary)) if rows
    ]
    others = summary["other_optima"]
    if count := sum(other["verified"] for other in others):
        parts.append(f"Other local optima found: {count} (see other_optima in result.json).")
    parts += [aligned(rows) for rows in [opportunity_table(summary)] if rows]
    return "\n\n".join(parts)
