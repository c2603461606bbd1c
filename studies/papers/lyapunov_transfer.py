"""Samarov's feedback laws: his Tables 3 to 6 and Figures 1 to 7, and the optimal front that he lacks."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from extremal.files.problem import read_problem
from extremal.guiding import guide
from extremal.models.astro.bodies import BODIES
from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.core.arrays import Array
from extremal.models.inputs.units import DAY
from extremal.result import Result
from extremal.solving import solve
from extremal.studies.study import Comparison, Findings, Log

_MU, _TARGET = BODIES["earth"].mu, (72_731e3, 0.742462, np.radians(98))
# The thesis does not state its tolerances. These are of the size of the errors in its tables.
_STEADY_TOLERANCES = {"equinoctial": 3e-3, "aei": 1e-4, "q-law": 1e-3}
_COASTING_TOLERANCE, _USUAL_TOLERANCE = 1e-4, 1e-3
_FIGURES = ("days", "revolutions", "propellant, kg", "error in a, km", "error in i, deg", "error in e")
_TABLE_3 = {
    "equinoctial": (247.02, 1360, 36.71, 411, 0.07, 1e-3),
    "aei": (236.40, 1136, 35.24, 1, 0, 1e-6),
    "q-law": (240.22, 1149, 36.00, 439, 0.0065, 2.5e-5),
}
# Days, motor days and kilograms at each threshold.
_TABLE_4 = {
    "grid": {
        0.05: (255.15, 252.83, 35.69),
        0.09: (260.00, 249.83, 34.24),
        0.15: (269.16, 244.96, 32.30),
        0.20: (287.03, 243.86, 31.05),
        0.25: (297.72, 238.56, 29.98),
    },
    "bound": {
        0.05: (265.68, 256.96, 34.08),
        0.09: (277.04, 261.31, 31.81),
        0.15: (317.60, 252.28, 29.14),
        0.20: (364.42, 233.96, 27.69),
        0.25: (477.01, 225.29, 26.58),
    },
}
_NO_COASTING = (247.02, 247.02, 36.71)
# Tables 5 and 6: the flight at this threshold, and then the constant-power optimum.
_COMPARED = 0.09
_TABLES_5_6 = {
    "grid": ((260.0, 1391, 34.24, 3.33, 0.0026, 2.4e-5), (260.0, 1391, 23.75, 24553.8, 2.77e-7, 0.1148)),
    "bound": ((277.04, 1419, 31.81, 8.77, 0.0176, 2.92e-5), (277.04, 1419, 23.12, 22228.11, 3.33e-7, 0.096)),
}
# The thesis coasts with its first law only; these thresholds put the other two on the last figure.
_OTHER_THRESHOLDS = {"aei": (0.6, 0.75, 0.9), "q-law": (0.3, 0.45, 0.6)}
_FRONT_DAYS = (230, 240, 260, 290, 330, 400, 480)


class _Run(NamedTuple):
    """What the study keeps of a result. `figures` follow `_FIGURES`."""

    obtained: bool
    figures: tuple[float, ...]
    motor_days: float

    @property
    def days(self) -> float:
        return self.figures[0]

    @property
    def kilograms(self) -> float:
        return self.figures[2]


_FAILED = _Run(False, (np.nan,) * len(_FIGURES), np.nan)


def _motion(result: Result) -> tuple[Array, Array, Array]:
    table = result.table()
    rows = np.column_stack([table[name] for name in ("x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s")])
    return table["time_s"] / DAY, rows[:, :3], rows[:, 3:]


def _kept(result: Result) -> _Run:
    if not result.summary["obtained"]:
        return _FAILED
    end = result.sample(result.summary["duration"])
    a, e, i = np.abs(np.subtract(cartesian_to_classical(_MU, end.position, end.velocity)[:3], _TARGET))
    days, turns, kilograms = (result.summary[name] for name in ("duration", "revolutions", "propellant"))
    figures = (days / DAY, turns, kilograms, a / 1e3, np.degrees(i), e)
    return _Run(True, figures, result.details.get("motor_time", np.nan) / DAY)


def _optimum(result: Result) -> _Run:
    return _kept(result) if result.status == "verified" else _FAILED


def _problem(law: str) -> str:
    """As in the thesis, only the first law is given the target's node and periapsis."""
    return "leo-heo-time" if law == "equinoctial" else "leo-heo-free-angles"


def _text(value: float) -> str:
    if np.isnan(value):
        return "failed"
    return f"{value:.2f}" if value >= 1 else f"{value:.2g}"


def _table_3(steady: Mapping[str, _Run]) -> Comparison:
    rows = [["law", "figure", "thesis", "ours"]]
    for law, published in _TABLE_3.items():
        pairs = zip(_FIGURES, published, steady[law].figures, strict=True)
        rows += [[law, name, f"{theirs:g}", _text(ours)] for name, theirs, ours in pairs]
    tolerances = ", ".join(f"{law} {value:g}" for law, value in _STEADY_TOLERANCES.items())
    notes = [
        f"The laws creep near the target, so times and errors follow the tolerance: {tolerances}.",
        "Where the equinoctial law chatters, we burn only the mean of its thrust, which saves a little.",
        "The thesis gives no weights for its Q-law, flown with another program; ours are the nominal ones.",
    ]
    return Comparison("Table 3: the three laws without coasting", rows, notes)


def _table_4(coasting: Mapping[str, Mapping[float, _Run]], stalled: Sequence[str]) -> Comparison:
    rows = [["efficiency", "threshold"]]
    rows[0] += [f"{name} {whose}" for name in ("days,", "motor days,", "kg,") for whose in ("thesis", "ours")]
    for efficiency, runs in coasting.items():
        for threshold, run in runs.items():
            theirs = _TABLE_4[efficiency].get(threshold, _NO_COASTING)
            pairs = zip(theirs, (run.days, run.motor_days, run.kilograms), strict=True)
            rows.append([efficiency, f"{threshold:.2f}", *(_text(value) for pair in pairs for value in pair)])
    notes = [
        "Our motor time is the integral of the throttle. The thesis's does not fit its own propellant: "
        "249.83 days at 22 mN would burn 37.24 kg, not 34.24.",
        "The last revolutions take over two days each and burn next to nothing, so durations depend on the "
        "tolerance and on the last approach far more than propellant does.",
        *(
            f"At {which} the efficiency sinks below the threshold all round the orbit, and the law stalls "
            f"short of the tolerance {_COASTING_TOLERANCE:g}; that row is flown to {_USUAL_TOLERANCE:g}."
            for which in stalled
        ),
    ]
    return Comparison("Table 4: the equinoctial law with coasting", rows, notes)


def _table_5_or_6(number: int, efficiency: str, flown: _Run, optimum: _Run) -> Comparison:
    theirs = _TABLES_5_6[efficiency]
    rows = [["figure", "law, thesis", "law, ours", "constant power, thesis", "constant power, ours"]]
    rows += [
        [name, f"{theirs[0][n]:g}", _text(flown.figures[n]), f"{theirs[1][n]:g}", _text(optimum.figures[n])]
        for n, name in enumerate(_FIGURES)
    ]
    notes = [
        f"The thesis's optimised mass is low because its run missed a by {theirs[1][3]:,.0f} km.",
        "A constant-power engine has no bound on its thrust; the front below is for the law's own engine.",
    ]
    title = f"Table {number}: coasting at {_COMPARED} by the {efficiency}, and the constant-power optimum"
    return Comparison(title, rows, notes)


def _gaps(flights: Mapping[str, Mapping[float, _Run]], front: Sequence[_Run]) -> list[Comparison]:
    from scipy.interpolate import PchipInterpolator

    rows = [["days", "propellant, kg", "revolutions"]]
    rows += [[_text(run.days), _text(run.kilograms), _text(run.figures[1])] for run in front]
    tables = [Comparison("The verified front: least time, then least propellant at each duration", rows)]
    known = [run for run in front if run.obtained]
    if len(known) < 2:
        return tables
    best = PchipInterpolator([run.days for run in known], [run.kilograms for run in known], extrapolate=False)
    rows = [["law", "threshold", "days", "kg", "optimum, kg", "excess"]]
    for name, runs in flights.items():
        for threshold, run in runs.items():
            least = float(best(run.days))
            gap = ["-", "-"] if np.isnan(least) else [_text(least), f"{run.kilograms / least - 1:.1%}"]
            rows.append([name, f"{threshold:.2f}", _text(run.days), _text(run.kilograms), *gap])
    notes = ["The optimum is interpolated along the front, and left out beyond it."]
    return [*tables, Comparison("What feedback costs", rows, notes)]


def _saved(figure: Figure, path: Path) -> Path:
    figure.savefig(path, dpi=110)
    return path


def _history_figures(results: Mapping[str, Result], folder: Path) -> list[Path]:
    figure = Figure(figsize=(10, 4), layout="constrained")
    shape, plane = figure.subplots(1, 2)
    for law, result in results.items():
        days, position, velocity = _motion(result)
        elements = cartesian_to_classical(_MU, position, velocity)
        shape.plot(days, elements.e, label=law, linewidth=1)
        plane.plot(days, np.degrees(elements.i), label=law, linewidth=1)
    shape.set(title="Figure 1: eccentricity", xlabel="days", ylabel="e")
    plane.set(title="Figure 2: inclination", xlabel="days", ylabel="i, deg")
    plane.ticklabel_format(useOffset=False)
    shape.legend()

    space = Figure(figsize=(7, 6), layout="constrained")
    axes = space.add_subplot(projection="3d")
    axes.plot(*(_motion(results["equinoctial"])[1].T / 1e6), linewidth=0.25)
    axes.set(title="Figure 3: the flight of the equinoctial law", xlabel="x, 1000 km", zlabel="z, 1000 km")
    axes.set(ylabel="y", yticks=[0], aspect="equal")
    axes.xaxis.labelpad = 20
    return [_saved(figure, folder / "elements.png"), _saved(space, folder / "trajectory.png")]


def _coasting_figure(coasting: Mapping[str, Mapping[float, _Run]], folder: Path) -> Path:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    labels = ("coasting threshold", "days", "motor time, days", "propellant, kg")
    panels = zip(figure.subplots(2, 2).ravel(), ((0, 3), (0, 1), (1, 3), (2, 3)), strict=True)
    for number, (axes, (x, y)) in enumerate(panels, start=4):
        for colour, (efficiency, runs) in zip(("C0", "C3"), coasting.items(), strict=True):
            ours = np.array([(at, run.days, run.motor_days, run.kilograms) for at, run in runs.items()])
            theirs = np.array([(at, *_TABLE_4[efficiency].get(at, _NO_COASTING)) for at in runs])
            axes.plot(ours[:, x], ours[:, y], "o-", color=colour, label=f"{efficiency}, ours")
            axes.plot(theirs[:, x], theirs[:, y], "x:", color=colour, label=f"{efficiency}, thesis")
        axes.set(title=f"Figure {number}", xlabel=labels[x], ylabel=labels[y])
    figure.axes[0].legend()
    return _saved(figure, folder / "coasting.png")


def _front_figure(flights: Mapping[str, Mapping[float, _Run]], front: Sequence[_Run], folder: Path) -> Path:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for marker, (name, runs) in zip("os^v", flights.items(), strict=True):
        points = np.array([(run.days, run.kilograms) for run in runs.values()])
        axes.plot(*points.T, marker=marker, linewidth=1, markersize=5, label=name)
    points = np.array([(run.days, run.kilograms) for run in front])
    axes.plot(*points.T, "k.-", linewidth=2, markersize=9, label="verified optimum")
    axes.set(title="Feedback laws and the optimum: 800 km circle to a = 72,731 km, e = 0.74")
    axes.set(xlabel="duration, days", ylabel="propellant, kg")
    axes.grid(alpha=0.3)
    axes.legend()
    return _saved(figure, folder / "optimal-front.png")


def _front(log: Log) -> list[_Run]:
    log("solving for the least time")
    front, earlier = [_optimum(solve("leo-heo-time"))], None
    for days in _FRONT_DAYS:
        log(f"solving for the least propellant in {days} days")
        result = solve(read_problem("leo-heo-propellant") | {"duration": f"{days} d"}, start_from=earlier)
        front.append(_optimum(result))
        earlier = result if result.status == "verified" else earlier
    return front


def run(folder: Path, log: Log) -> Findings:
    def flown(law: str, tolerance: float, coast: float | None = None, efficiency: str = "grid") -> Result:
        log(f"flying the law {law}" + (f", coasting at {coast} by the {efficiency}" if coast else ""))
        return guide(_problem(law), law, coast=coast, efficiency=efficiency, tolerance=tolerance)

    stalled: list[str] = []

    def coasted(threshold: float, efficiency: str) -> _Run:
        result = flown("equinoctial", _COASTING_TOLERANCE, threshold, efficiency)
        if result.details["ending"] == "stall":
            stalled.append(f"{threshold} by the {efficiency}")
            result = flown("equinoctial", _USUAL_TOLERANCE, threshold, efficiency)
        return _kept(result)

    results = {law: flown(law, tolerance) for law, tolerance in _STEADY_TOLERANCES.items()}
    steady = {law: _kept(result) for law, result in results.items()}
    figures = _history_figures(results, folder)
    coasting = {
        efficiency: {0.0: steady["equinoctial"]} | {at: coasted(at, efficiency) for at in published}
        for efficiency, published in _TABLE_4.items()
    }
    flights = {f"equinoctial, {efficiency}": runs for efficiency, runs in coasting.items()} | {
        f"{law}, grid": {0.0: steady[law]}
        | {at: _kept(flown(law, _USUAL_TOLERANCE, at)) for at in thresholds}
        for law, thresholds in _OTHER_THRESHOLDS.items()
    }
    tables, optima = [_table_3(steady), _table_4(coasting, stalled)], []
    for number, (efficiency, (_, (days, turns, *_))) in enumerate(_TABLES_5_6.items(), start=5):
        log(f"solving for constant power in {days} days")
        problem = read_problem("leo-heo-energy") | {"duration": f"{days} d", "revolutions": turns}
        optima.append(_optimum(solve(problem)))
        tables.append(_table_5_or_6(number, efficiency, coasting[efficiency][_COMPARED], optima[-1]))
    front = _front(log)
    figures += [_coasting_figure(coasting, folder), _front_figure(flights, front, folder)]
    every = [*front, *optima, *(each for runs in flights.values() for each in runs.values())]
    return Findings([*tables, *_gaps(flights, front)], figures, all(each.obtained for each in every))
