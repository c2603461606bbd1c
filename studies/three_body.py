"""Flights about the Earth and the Moon beside others' optima, and fifteen problems of ESA's TOPS set."""

from pathlib import Path

from extremal.files.problem import example_names
from extremal.models.inputs.units import DAY
from extremal.report.drawing import png
from extremal.result import Result
from extremal.solving import solve
from extremal.studies.study import Comparison, Findings, Log

# What others have found, and who.
_FLIGHTS = {
    "three-body-halo-propellant": (
        "1365.842128 kg",
        "Zhang, Topputo, Bernelli-Zazzera and Zhao's costates, converged",
    ),
    "three-body-halo-spiral": ("66.609112 d", "pumpkyn's extremal, replayed"),
    "three-body-l2-l1": ("973.939 kg", "Caleb's DADDy solver, replayed"),
    "three-body-gto-nrho": ("-", ""),
    "three-body-free-places": ("-", ""),
}
_CREDIT = "The TOPS set is by Izzo, Holt, Acciarini, Beauregard and Shimane, and ships with pykep."


def _answer(result: Result) -> str:
    if result.status == "failed" or result.duration is None:
        return "-"
    if result.problem["minimize"] == "time":
        return f"{result.duration / DAY:.6f} d"
    return f"{result.final_mass:.10g}{' kg' * (result.summary['units'] == 'SI')}"


def _outcome(result: Result) -> list[str]:
    revolutions = "-" if result.revolutions is None else f"{result.revolutions:.1f}"
    return [result.optimality or result.status, revolutions, f"{result.summary['seconds']['total']:.1f}"]


def run(folder: Path, log: Log) -> Findings:
    flights = [["flight", "others", "ours", "proved", "revolutions", "seconds"]]
    tops = [["problem", "final mass", "duration", "proved", "revolutions", "seconds"]]
    figures, complete = [], True
    for name in (*_FLIGHTS, *(name for name in example_names() if name.startswith("tops-"))):
        log(name)
        result = solve(name)
        complete &= result.status == "verified"
        if name not in _FLIGHTS:
            tops.append([name, _answer(result), f"{result.duration or 0:.6g}", *_outcome(result)])
            continue
        flights.append([name, _FLIGHTS[name][0], _answer(result), *_outcome(result)])
        if path := result.figures().get("path"):
            figures.append(folder / f"{name}.png")
            figures[-1].write_bytes(png(path))
    sources = [f"{name}: {source}." for name, (_, source) in _FLIGHTS.items() if source]
    tables = [
        Comparison("About the Earth and the Moon", flights, sources),
        Comparison("TOPS", tops, [_CREDIT]),
    ]
    return Findings(tables, figures, complete)
