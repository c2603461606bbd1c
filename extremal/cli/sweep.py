"""`extremal sweep`: its --vary arguments, and what it prints."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from extremal.files.problem import MAX_NESTING
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import printable
from extremal.results.text import aligned, time_text
from extremal.sweeping.grid import value_text
from extremal.sweeping.ranges import expanded
from extremal.sweeping.running import sweep
from extremal.sweeping.store import PLOT, TABLE, published

_EXAMPLE = "such as thrust=20mN,22mN"
_MOST_ROWS_SHOWN = 40
_SHOWN = {"duration_s": "duration", "delta_v_m_s": "delta-v, m/s", "propellant_kg": "propellant, kg"}
_SHOWN |= {name: name.replace("_", "-") for name in ("duration", "delta_v", "propellant", "revolutions")}


def _values(key: str, text: str) -> list[Any]:
    """Values between the commas that lie outside quotes and brackets."""
    parts, depth, quote = [""], 0, ""
    for letter in text:
        if quote or letter in "\"'":
            quote = "" if letter == quote else quote or letter
        else:
            depth += (letter == "[") - (letter == "]")
        if not 0 <= depth <= MAX_NESTING:
            break
        if letter == "," and not (depth or quote):
            parts.append("")
        else:
            parts[-1] += letter
    if depth or quote:
        raise InputError(key, "has a bracket or a quote that is not matched, or too many brackets")
    return [_value(key, part.strip()) for part in parts]


def _value(key: str, text: str) -> Any:
    if not text:
        raise InputError(key, f"has an empty value; separate the values by single commas, {_EXAMPLE}")
    if text[0] == "[" and text[-1] == "]":
        return _values(key, text[1:-1])
    if text[0] in "\"'" and text[-1] == text[0]:
        return text[1:-1]
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            if math.isfinite(kind(text)):
                return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def read_vary(arguments: Sequence[str]) -> dict[str, list[Any]]:
    vary: dict[str, list[Any]] = {}
    for argument in arguments:
        key, equals, text = (part.strip() for part in argument.partition("="))
        if not (key and equals):
            raise InputError("--vary", f"needs KEY=V1,V2,..., {_EXAMPLE}, not {argument[:60]!r}")
        if key in vary:
            raise InputError(key, "is varied twice; give all its values in one list")
        vary[key] = [value for given in _values(key, text) for value in expanded(key, given)]
    return vary


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        return time_text(value, False) if name == "duration_s" else f"{value:.9g}"
    return "-" if value is None else printable(value_text(value))


def _text(rows: Sequence[Mapping[str, Any]], folder: Path) -> str:
    names = list(rows[0])
    keys = [name for name in names[: names.index("status")] if not name.endswith("_si")]
    figures = [name for name in _SHOWN if name not in keys and any(row.get(name) is not None for row in rows)]
    if not {"delta_v", "delta_v_m_s"} & set(figures) and any(row["cost"] is not None for row in rows):
        figures.append("cost")
    shown = [*keys, "status", *figures]
    cells = [[_cell(name, row[name]) for name in shown] for row in rows[:_MOST_ROWS_SHOWN]]
    parts = [aligned([[*keys, "status", *(_SHOWN.get(name, name) for name in figures)], *cells])]
    if len(rows) > _MOST_ROWS_SHOWN:
        parts[0] += f"\n  and {len(rows) - _MOST_ROWS_SHOWN} more"
    missed = [row for row in rows if not row["obtained"]]
    causes = [
        f"{', '.join(_cell(key, row[key]) for key in keys)}: {_cell('', row['message'])}"
        for row in missed[:_MOST_ROWS_SHOWN]
    ]
    count = f"{len(rows) - len(missed)} of {len(rows)} points obtained."
    parts += [
        "\n".join(causes),
        f"{count} Written to {published(folder / TABLE)} and {published(folder / PLOT)}",
    ]
    return "\n\n".join(filter(None, parts))


def run_sweep(
    problem: str,
    vary: list[str],
    folder: Path,
    scheduler: str | None,
    settings: Mapping[str, Any],
    log: Callable[[str], None],
) -> tuple[str, bool]:
    """The text for standard output, and whether every point was obtained."""
    try:
        rows = sweep(problem, read_vary(vary), folder, scheduler=scheduler, progress=log, **settings)
    except KeyboardInterrupt:
        return (
            f"Interrupted. The finished points are in {folder}; the same command goes on from there.",
            False,
        )
    except ConnectionError as error:
        return f"Stopped: {error}. The finished points are in {folder}.", False
    return _text(rows, folder), all(row["obtained"] for row in rows)
