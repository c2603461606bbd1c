"""Pankratov, Sapunkov and Chelnokov, "Quaternion models and algorithms for solving the general problem of
optimal reorientation of spacecraft orbit" (2020).
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from extremal.files.problem import read_problem
from extremal.models.astro.bodies import BODIES
from extremal.models.astro.elements import cartesian_to_classical
from extremal.result import Result
from extremal.solving import solve
from extremal.studies.study import Comparison, Findings, Log

_LENGTH, _TIME = 37e6, 11_272.855470  # the paper's units, in m and s
# The secant method in the arrival's true anomaly: its first and longest step, and when it is done (rad).
_FIRST_STEP, _LONGEST_STEP, _CLOSE, _MOST_STEPS = 0.01, 0.15, 1e-7, 25


class _Printed(NamedTuple):
    """The duration, and the start's node, inclination and argument of periapsis less the target's (deg)."""

    duration: float
    differences: tuple[float, float, float]


_PRINTED = {
    "small": _Printed(0.565439, (-3.30, -1.51, -1.59)),
    "large": _Printed(5.112605, (-32.00, -117.57, 39.96)),
}


def paper_problem(case: str) -> dict[str, Any]:
    """A shipped case with the Earth's surface added."""
    return {**read_problem(f"reorientation-{case}"), "body": {"radius": BODIES["earth"].radius / _LENGTH}}


def _shortened_condition(result: Result) -> float:
    """rho v1 + s1 (c^2 / r^3 - 1 / r^2) at arrival: the transversality condition without its N3 term.

    The whole condition is the costates' product with the rates of a coast. Its N3 term is their product with
    the part of those rates that turns position and velocity about the normal.
    """
    end = result.sample(result.summary["duration"])
    of_r, of_v = (np.array([end.costate[prefix + axis] for axis in "xyz"]) for prefix in ("", "v"))
    r, v = end.position, end.velocity
    turning = np.cross(r, v) / (r @ r)
    return float(of_r @ (v - np.cross(turning, r)) - of_v @ (r / (r @ r) ** 1.5 + np.cross(turning, v)))


def papers_extremal(problem: Mapping[str, Any], anomaly: float) -> Result | None:
    """The quickest turn to the place on the target, near `anomaly`, where the shortened condition holds."""
    result, before = None, None
    for _ in range(_MOST_STEPS):
        target = {**problem["target"], "true_anomaly": f"{anomaly!r} rad"}
        result = solve({**problem, "target": target}, start_from=result)
        if result.status != "verified":
            return None
        value, step = _shortened_condition(result), _FIRST_STEP
        if before is not None:
            step = -value * (anomaly - before[0]) / (value - before[1])
        if abs(step) < _CLOSE:
            return result
        before, anomaly = (anomaly, value), anomaly + float(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
    return None


def _optima(result: Result) -> list[Mapping[str, Any]]:
    return [{**result.details, "duration": result.duration}, *result.summary["other_optima"]]


def _optima_table(result: Result) -> Comparison:
    rows = [["time", "lowest radius (km)", "eccentricity", "ends at", ""]]
    wanted = result.problem["target"]["quaternion"]
    for found in _optima(result):
        rows.append(
            [
                f"{found['duration']:.8f}",
                f"{found['lowest_radius'] * _LENGTH / 1e3:,.0f}",
                f"{found['least_eccentricity']:.4f} to {found['greatest_eccentricity']:.4f}",
                "+Q*" if np.dot(found["final_quaternion"], wanted) > 0 else "-Q*",
                "passes under the surface" if found["under_surface"] else "",
            ]
        )
    return Comparison("Local minima of the large turn", rows, ["The paper reports several, and prints one."])


def _angles_table(results: Mapping[str, Result]) -> Comparison:
    rows = [["case", "source", "node", "inclination", "periapsis"]]
    for case, result in results.items():
        ends = result.sample([0.0, result.summary["duration"]])
        orbits = cartesian_to_classical(1.0, ends.position, ends.velocity)
        ours = (180 - np.degrees(np.diff([orbits.raan, orbits.i, orbits.argp])[:, 0])) % 360 - 180
        for source, angles in (("paper", _PRINTED[case].differences), ("its quaternions", ours)):
            rows.append([case, source, *(f"{angle:.2f}" for angle in angles)])
    note = "The printed angles do not follow from the quaternions, which are what the times refer to."
    return Comparison("Start less target, in degrees", rows, [note])


def _figure(ours: Result, theirs: Result, title: str, path: Path) -> Path:
    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = {
        "angular momentum c": ["c"],
        "eccentricity": ["e"],
        "quaternion": ["q0", "q1", "q2", "q3"],
        "control": ["p1", "p2", "p3"],
    }
    tables = (ours.table(), "-"), (theirs.table(), "--")
    for axes, (label, names) in zip(figure.subplots(2, 2).ravel(), panels.items(), strict=True):
        for table, style in tables:
            for number, name in enumerate(names):
                axes.plot(table["time"], table[name], f"C{number}{style}", label=name if style == "-" else "")
        axes.set(xlabel="time", ylabel=label)
        if len(names) > 1:
            axes.legend(ncols=len(names), loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    figure.suptitle(f"{title}: least time (solid), and with the paper's end condition (dashed)")
    figure.savefig(path, dpi=120)
    return path


def run(folder: Path, log: Log) -> Findings:
    rows = [["case", "paper", "its end condition", "least time", "hours", "saving"]]
    results, figures = {}, []
    for case, printed in _PRINTED.items():
        log(f"the {case} turn")
        problem = paper_problem(case)
        best = solve(problem)
        if best.status != "verified":
            rows.append([case, str(printed.duration), "-", best.status, "-", "-"])
            continue
        results[case], time = best, best.summary["duration"]
        log(f"the {case} turn with the paper's end condition")
        # Moving the arrival off a minimum can only cost time, so the paper's branch starts below its figure.
        below = [found for found in _optima(best) if found["duration"] < printed.duration]
        theirs = papers_extremal(problem, below[-1]["final_true_anomaly"]) if below else None
        if theirs:
            figures.append(_figure(best, theirs, f"The {case} turn", folder / f"{case}-turn.png"))
        again = f"{theirs.duration:.6f}" if theirs else "not found"
        ours = f"{time:.8f}", f"{time * _TIME / 3600:.3f}", f"{1 - time / printed.duration:.1%}"
        rows.append([case, str(printed.duration), again, *ours])
    notes = [
        "The paper's transversality condition lacks the term (N3 / 2) c / r^2, so its paths do not arrive at "
        "the best place on the target orbit. Dropping that term gives the third column.",
        "The second and third columns differ by about the rounding of the six-digit quaternions.",
    ]
    tables = [Comparison("Duration of the turn, in the paper's units", rows, notes)]
    if "large" in results:
        tables.append(_optima_table(results["large"]))
    return Findings([*tables, _angles_table(results)], figures, complete=len(figures) == len(_PRINTED))
