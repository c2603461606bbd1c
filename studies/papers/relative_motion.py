"""Chou, Ishkov and Filippov's least-time relative motion: their Table 2, and their Figures 2 to 4."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from extremal.files.problem import read_problem
from extremal.result import Result
from extremal.solving import solve
from extremal.studies.study import Comparison, Findings, Log

# Table 2: joint control; and the in-plane stage, the lateral stage and the total of staged control.
_PUBLISHED = {
    1: (20.2447, 19.9914, 6.2832, 26.2746),
    2: (31.7952, 17.9401, 31.4159, 49.3560),
    3: (72.4283, 70.9021, 31.4159, 102.3180),
}
_TIMES = ("joint", "in-plane stage", "lateral stage", "staged total")
# Where the paper's text finds the steering abrupt.
_PUBLISHED_TURNS = {1: "alpha at 15", 2: "alpha at 6; beta at each swing", 3: "alpha and beta at 25"}
_TITLES = {1: "the in-plane oscillation", 2: "the lateral oscillation", 3: "the drift"}


def _figure(number: int, result: Result, folder: Path) -> Path:
    table = result.table()
    figure = Figure(figsize=(10, 8), layout="constrained")
    figure.suptitle(f"Case {number}, in which {_TITLES[number]} dominates: joint control, canonical units")
    (mean, swing), *steering = figure.subplots(3, 2)
    mean.plot(table["along_track_offset"], table["radial_offset"])
    mean.set(xlabel="along-track offset", ylabel="radial offset")
    swing.plot(table["time"], table["amplitude"], label="in-plane")
    swing.plot(table["time"], table["lateral_amplitude"], label="lateral")
    swing.set(xlabel="time", ylabel="amplitude")
    swing.legend()
    for name, (angle, rate) in zip(("alpha", "beta"), steering, strict=True):
        degrees = np.degrees(table[f"{name}_rad"])
        # A gap where the angle wraps round, so that the wrap is not taken for a flip.
        angle.plot(
            table["time"], np.where(np.abs(np.diff(degrees, prepend=degrees[0])) > 300, np.nan, degrees)
        )
        angle.set(xlabel="time", ylabel=f"{name}, deg")
        rate.plot(table["time"], table[f"{name}_rate"])
        rate.set(xlabel="time", ylabel=f"rate of {name}, in mean motions")
        for flip in result.details["flips"]:
            angle.axvline(flip["time"], color="grey", linestyle=":", label="flip")
    path = folder / f"case-{number}.png"
    figure.savefig(path, dpi=110)
    return path


def _times(joint: dict[int, Result], staged: dict[int, Result], misprinted: Result) -> Comparison:
    rows = [["case", "time of", "paper", "ours", "difference"]]
    for number, published in _PUBLISHED.items():
        stages = [staged[number].details[f"{part}_duration"] for part in ("in_plane", "lateral")]
        ours = np.array([joint[number].duration, *stages, staged[number].duration], dtype=float)
        rows += [
            [str(number), name, f"{theirs:.4f}", f"{mine:.8f}", f"{mine - theirs:+.5f}"]
            for name, theirs, mine in zip(_TIMES, published, ours, strict=True)
        ]
    gap = max(
        check.value
        for result in (*joint.values(), *staged.values())
        for check in result.checks
        if check.name.endswith("global optimum")
    )
    return Comparison(
        "Least times (the paper's Table 2), in radians of the reference orbit",
        rows,
        [
            "The paper prints four decimals; it differs from ours by less than one unit of the last.",
            f"Table 1 prints a radial offset of 1 for case 1, which takes {misprinted.duration:.8f}. "
            "Its times are those of an offset of 2, used here.",
            f"Each of our times is within {gap:.0e} (relative) of the convex lower bound, so the 71.3974 "
            "that the text gives for case 3 cannot be reached.",
        ],
    )


def _steering(joint: dict[int, Result]) -> Comparison:
    rows = [["case", "abrupt in the paper", "fastest alpha", "at", "fastest beta", "flips at"]]
    for number, result in joint.items():
        details, table = result.details, result.table()
        rows.append(
            [
                str(number),
                _PUBLISHED_TURNS[number],
                f"{details['greatest_alpha_rate']:.3g}",
                f"{table['time'][np.argmax(np.abs(table['alpha_rate']))]:.1f}",
                f"{details['greatest_beta_rate']:.3g}",
                ", ".join(f"{flip['time']:.2f}" for flip in details["flips"]) or "none",
            ]
        )
    return Comparison(
        "Steering under joint control, with rates in mean motions",
        rows,
        [
            "A flip is a turn of the thrust faster than ten mean motions; the paper judges by its plots.",
            "In case 1 alpha swings while the thrust is nearly cross-track, so the craft turns little.",
            "In case 2 the thrust flips between the two cross-track directions; alpha stays smooth.",
        ],
    )


def run(folder: Path, log: Log) -> Findings:
    joint, staged = {}, {}
    for number in _PUBLISHED:
        log(f"case {number}, joint and staged")
        joint[number], staged[number] = solve(f"relative-{number}"), solve(f"relative-{number}-staged")
    log("case 1 as printed")
    printed = dict(read_problem("relative-1"))
    misprinted = solve(printed | {"start": {**printed["start"], "radial_offset": 1}})
    failed = [r for r in (*joint.values(), *staged.values(), misprinted) if r.status != "verified"]
    if failed:
        rows = [["problem", "outcome"], *([r.summary["name"], r.message] for r in failed)]
        return Findings([Comparison("Not verified", rows)], complete=False)
    figures = [_figure(number, result, folder) for number, result in joint.items()]
    return Findings([_times(joint, staged, misprinted), _steering(joint)], figures)
