"""The intercept along one fixed axis: the paper's determinants, and its three programmes on one example."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from extremal.files.problem import read_problem
from extremal.models.catalogue import problem_table
from extremal.models.core.arrays import Array
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.relative.fixed_axis_solution import (
    AXES,
    Intercept,
    determinant,
    grid,
    singular_durations,
)
from extremal.models.relative.hill import roots
from extremal.models.relative.reference import read_reference, read_state
from extremal.result import Result
from extremal.solving import solve
from extremal.studies.study import Comparison, Findings, Log

# The determinants as its eq. 5, 6 and 8 print them, of T, sin T and cos T.
_PUBLISHED: Mapping[str, Callable[[Array, Array, Array], Array]] = {
    "horizontal": lambda t, s, c: 3 * t**2 * (1 + c) - 14 * t * s + 16 * (1 - c),
    "vertical": lambda t, s, c: 4 * (1 - c) - 2 * t * s,
    "inertial": lambda t, s, c: 10.5 * t * s - 4.5 * t**2 * c + 4 * s**2 - 20 * (1 - c),
}
# A little over two revolutions, in radians; and the range searched, in seconds.
_TIMES = grid(0.3, 2 * REVOLUTION + 0.1)
_RANGE = (500, 12_000)


def _determinants() -> Comparison:
    rows = [["axis", "largest difference", "singular T, paper's formula", "singular T, ours"]]
    for axis, formula in _PUBLISHED.items():

        def printed(t: Array, formula: Callable[[Array, Array, Array], Array] = formula) -> Array:
            return formula(t, np.sin(t), np.cos(t))

        apart = np.abs(np.abs(printed(_TIMES)) - np.abs(determinant(axis, _TIMES))).max()
        found = roots(printed, _TIMES), singular_durations(axis, _TIMES[0], _TIMES[-1])
        rows.append([axis, f"{apart:.0e}", *(", ".join(f"{t:.8f}" for t in times) for times in found)])
    return Comparison(
        "Determinants over two revolutions, with T = n t",
        rows,
        ["Sizes are compared, since the sign depends on the order of the unknowns and the paper's axes."],
    )


def _intercept(axis: str) -> tuple[Intercept, float]:
    """The shipped example in metres and radians, and its mean motion."""
    problem = problem_table(read_problem(f"fixed-axis-{axis}"))
    reference = read_reference(problem)
    start, target = (read_state(problem.table(end), reference) for end in ("start", "target"))
    return Intercept(axis, start, target[:3]), reference.mean_motion


def _programmes(title: str, results: Mapping[str, Result], *notes: str) -> Comparison:
    rows = [
        [
            "axis",
            "duration, s",
            "impulse, m/s",
            "u, mm/s^2",
            "delta-v, m/s",
            "closed form",
            "two-body miss, m",
        ]
    ]
    for axis, result in results.items():
        (intercept, rate), details = _intercept(axis), result.details
        closed = intercept.cost(np.array([result.duration]) * rate)[0] * rate
        figures = details["impulse"], 1e3 * details["acceleration"], result.delta_v, closed
        miss = np.linalg.norm(details["two_body_miss"]["position"])
        rows.append([axis, f"{result.duration:.3f}", *(f"{value:z.8f}" for value in figures), f"{miss:.2f}"])
    return Comparison(title, rows, notes)


def _figure(fixed: Mapping[str, Result], free: Mapping[str, Result], folder: Path) -> Path:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    paths, costs = figure.subplots(1, 2)
    for axis in AXES:
        (intercept, rate), table = _intercept(axis), fixed[axis].table()
        (line,) = paths.plot(table["y_m"], table["x_m"], label=axis)
        costs.semilogy(_TIMES / rate, intercept.cost(_TIMES) * rate, color=line.get_color())
        costs.plot(free[axis].duration, free[axis].delta_v, "o", color=line.get_color())
    paths.plot(table["y_m"][-1], table["x_m"][-1], "k*", label="target")
    paths.set(xlabel="along-track, m", ylabel="radial, m", title="Paths at the example's duration")
    paths.legend()
    costs.set(xlabel="duration, s", ylabel="delta-v, m/s", ylim=(None, 100))
    costs.set_title("Cost in closed form, and the cheapest found in the range")
    path = folder / "fixed-axis.png"
    figure.savefig(path, dpi=110)
    return path


def run(folder: Path, log: Log) -> Findings:
    fixed, free = {}, {}
    for axis in AXES:
        log(f"the {axis} axis")
        problem = read_problem(f"fixed-axis-{axis}")
        fixed[axis], free[axis] = solve(problem), solve({**problem, "duration": [f"{t} s" for t in _RANGE]})
    failed = [result for result in (*fixed.values(), *free.values()) if result.status != "verified"]
    if failed:
        rows = [["problem", "outcome"], *([r.summary["name"], r.message] for r in failed)]
        return Findings([_determinants(), Comparison("Not verified", rows)], complete=False)
    tables = [
        _determinants(),
        _programmes(
            "The shipped example",
            fixed,
            "The paper gives formulas and no figures, so the closed form stands in for published values.",
            "It is the corrected one: eq. 6's numerators exchanged, eq. 7's forced response and a sign of "
            "eq. 8 mended, and absolute values in eq. 9.",
        ),
        _programmes(
            f"The cheapest duration from {_RANGE[0]} s to {_RANGE[1]} s",
            free,
            "The paper fixes the duration. Left free, it often falls where the impulse or u is zero.",
        ),
    ]
    return Findings(tables, [_figure(fixed, free, folder)])
