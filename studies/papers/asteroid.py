"""Shornikov, "Optimal control of spacecraft motion in the vicinity of Eros 433 asteroid"."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from extremal.files.problem import read_problem
from extremal.indirect.multirev.spiral import flow_of
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.monitor import Monitor
from extremal.models.inputs.units import DAY, STANDARD_GRAVITY
from extremal.result import Result
from extremal.results.candidate import Candidate
from extremal.results.verification import checked
from extremal.solving import solve, solve_mission
from extremal.strategy.context import Context
from extremal.strategy.plan import STRATEGY
from extremal.studies.study import Comparison, Findings, Log
from extremal.transcription.nlp.backends import solver_named

# As printed: thrust (N), days, propellant (kg), specific impulse (s) and the date of the start.
_THRUST, _DAYS, _PROPELLANT, _ISP, _EPOCH = 2.1e-6, 4.38, 3e-5, 2000.0, "2025-05-30"
# The thrust at which the paper's three quarters of a turn has an extremal of the paper's duration.
MATCHING_THRUST = "2.806849 mN"


def paper_problem(thrust: str, sun: bool = False) -> dict[str, Any]:
    problem = dict(read_problem("eros-3mN"))
    problem["spacecraft"] = {**problem["spacecraft"], "thrust": thrust}
    if sun:
        problem |= {"body": {**problem["body"], "name": "eros"}, "epoch": _EPOCH, "forces": {"sun": True}}
    return problem


def latest_arrival(earliest: Result) -> Candidate | None:
    """The extremal that arrives last on the branch of `earliest`, with the checks for a least time.

    It is found by maximising the time. Both problems have the same flow, since the cost enters only the
    transversality conditions.
    """
    (leg,) = earliest._legs
    mission, monitor = leg.mission, Monitor()
    slowest = replace(mission, ocp=mission.ocp.with_arrival(cost=-mission.form.phase.time.symbol))
    context = Context(slowest, STRATEGY, solver_named("casadi", {}), monitor)
    found = solve_mission(context, earlier=leg)[0][:1]
    if not (found and found[0].verified and found[0].extremal):
        return None
    arc = replace(found[0].extremal.only, flow=flow_of(mission.form))
    return checked(Candidate(mission, extremal=Extremal([arc])), monitor)


def _row(thrust: str, what: str, figures: Mapping[str, Any], verdict: str) -> list[str]:
    if figures["duration"] is None:
        return [thrust, what, "-", "-", "-", verdict]
    days, turns, used = figures["duration"] / DAY, figures["revolutions"], figures["propellant"]
    return [thrust, what, f"{days:.7f}", f"{turns:.2f}", f"{used:.3g}", verdict]


def _paths(results: Mapping[str, Result], path: Path) -> Path:
    figure = Figure(figsize=(11, 5), layout="constrained")
    plan, steering = figure.subplots(1, 2)
    for thrust, result in results.items():
        table = result.table()
        (line,) = plan.plot(table["x_m"] / 1e3, table["y_m"] / 1e3, label=thrust)
        for axis, angle, style in (("ux", "α", "-"), ("uy", "β", "--")):  # noqa: RUF001
            degrees = np.degrees(np.arccos(np.clip(table[axis], -1, 1)))
            label = f"{angle}, {thrust}"
            steering.plot(table["time_s"] / DAY, degrees, style, color=line.get_color(), label=label)
    masses = np.array(result.details["mass_positions"]) / 1e3
    plan.plot(masses[:, 0], masses[:, 1], "ko", markersize=3, label="masses at the start")
    plan.set(xlabel="x (km)", ylabel="y (km)", aspect="equal", title="Least-time paths")
    steering.set(xlabel="time (d)", ylabel="angle (deg)", title="Thrust from the x and y axes")
    figure.legend(loc="outside lower center", ncols=7, frameon=False)
    figure.savefig(path, dpi=120)
    return path


def _components(result: Result, path: Path) -> Path:
    figure, table = Figure(figsize=(11, 5.5), layout="constrained"), result.table()
    for (place, speed), axis in zip(figure.subplots(2, 3, sharex=True).T, "xyz", strict=True):
        place.plot(table["time_s"] / DAY, table[f"{axis}_m"] / 1e3)
        speed.plot(table["time_s"] / DAY, table[f"v{axis}_m_s"])
        place.set(ylabel=f"{axis} (km)")
        speed.set(ylabel=f"v{axis} (m/s)", xlabel="time (d)")
    figure.suptitle("Position and velocity at 3 mN, with the Sun's pull")
    figure.savefig(path, dpi=120)
    return path


def run(folder: Path, log: Log) -> Findings:
    literal = solve(paper_problem(f"{_THRUST} N"))
    rows = [
        ["thrust", "solution", "days", "revolutions", "propellant (kg)", "status"],
        ["2.1 uN", "paper", f"{_DAYS}", "0.75", f"{_PROPELLANT}", ""],
        _row("2.1 uN", "least time", literal.summary, literal.status),
    ]
    plain, tidal, latest = {}, {}, None
    for thrust in ("2.1 mN", MATCHING_THRUST, "3 mN"):
        log(f"least time at {thrust}")
        plain[thrust] = found = solve(paper_problem(thrust))
        rows.append(_row(thrust, "least time", found.summary, found.status))
        if found.status != "verified":
            continue
        log(f"least time at {thrust}, with the Sun")
        tidal[thrust] = solve(paper_problem(thrust, sun=True), start_from=found)
        rows.append(_row(thrust, "least time, with the Sun", tidal[thrust].summary, tidal[thrust].status))
        if thrust == MATCHING_THRUST and (latest := latest_arrival(found)):
            failed = ", ".join(check.name for check in latest.checks if not check.passed)
            rows.append(_row(thrust, "latest arrival", latest.rows.figures._asdict(), f"fails {failed}"))
    title = "From 200 km to 100 km about Eros"
    if latest is None or any(result.status != "verified" for result in (*plain.values(), *tidal.values())):
        return Findings([Comparison(title, rows)], complete=False)

    shifts = [abs(tidal[key].summary["duration"] / plain[key].summary["duration"] - 1) for key in plain]
    mass = plain["3 mN"].table()["mass_kg"][0]
    notes = [
        f"2.1 uN gives {_THRUST / mass * _DAYS * DAY:.1e} m/s in {_DAYS} days, so the printed thrust cannot "
        f"be the one flown. {literal.message}",
        f"That thrust would use {_THRUST * _DAYS * DAY / (_ISP * STANDARD_GRAVITY):.1e} kg in that time, not "
        f"{_PROPELLANT} kg.",
        "Read as 2.1 mN, the thrust needs one revolution more than the paper's three quarters.",
        f"At {MATCHING_THRUST} an extremal takes the paper's time, but it is the last arrival of its branch: "
        "the Hamiltonian has the sign of a greatest time.",
        f"The Sun's pull from {_EPOCH}, with z along Eros's pole, moves a time by up to {max(shifts):.3%}.",
    ]
    figures = [
        _paths({thrust: plain[thrust] for thrust in ("3 mN", "2.1 mN")}, folder / "paths.png"),
        _components(tidal["3 mN"], folder / "components.png"),
    ]
    return Findings([Comparison(title, rows, notes)], figures)
