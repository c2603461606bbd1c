"""Textbook problems of optimal control, beside their published optima."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import casadi as ca

from extremal.files.problem import Source
from extremal.models.core.controls import Box, Throttled, Unbounded
from extremal.problem import Problem
from extremal.result import Result
from extremal.solving import solve
from extremal.studies.delta_iii import delta_iii
from extremal.studies.study import Comparison, Findings, Log

_RIGHT_ANGLE = math.pi / 2


def _symbols(names: str) -> list[ca.SX]:
    return [ca.SX.sym(name) for name in names.split()]


def bryson_denham(height: float = 1 / 9) -> Problem:
    """A bounce below a ceiling. It touches that from a `height` of 1/4, and runs along it below 1/6."""
    x, v, u = _symbols("x v u")
    return Problem(
        states=[x, v],
        rates=[v, u],
        controls=Unbounded(u),
        start=[0, 1],
        end=[0, -1],
        duration=1,
        integrand=u**2 / 2,
        limits=x <= height,
    )


def goddard() -> Problem:
    """In feet, seconds and slugs."""
    h, v, m, thrust = _symbols("h v m thrust")
    drag = 5.49153484923381e-5 * v**2 * ca.exp(-h / 23_800)
    rates = [v, (thrust - drag) / m - 32.174, -thrust / 1580.942527987656]
    return Problem(
        states=[h, v, m],
        rates=rates,
        controls=Box(thrust, 0, 193.044),
        start=[0, 0, 3],
        end=m == 1,
        duration=(20, 100),
        maximize=h,
    )


def goddard_with_a_speed_limit() -> Problem:
    r, v, m, u = _symbols("r v m u")
    rates = [v, (3.5 * u - 310 * v**2 * ca.exp(-500 * (r - 1))) / m - 1 / r**2, -7 * u]
    return Problem(
        states=[r, v, m],
        rates=rates,
        controls=Box(u, 0, 1),
        start=[1, 0, 1],
        end=m == 0.6,
        limits=v <= 0.1,
        maximize=r,
    )


def hypersensitive() -> Problem:
    x, u = _symbols("x u")
    return Problem(
        states=x,
        rates=u - x**3,
        controls=Unbounded(u),
        start=[1],
        end=[1.5],
        duration=10_000,
        integrand=x**2 + u**2,
    )


def linear_tangent() -> Problem:
    x, vx, y, vy, u = _symbols("x vx y vy u")
    return Problem(
        states=[x, vx, y, vy],
        rates=[vx, 100 * ca.cos(u), vy, 100 * ca.sin(u)],
        controls=Box(u, -_RIGHT_ANGLE, _RIGHT_ANGLE),
        start=[0, 0, 0, 0],
        end=[None, 45, 5, 0],
        minimize="time",
    )


def powered_descent() -> Problem:
    """On Mars, with the engines between 30% and 80% of their thrust."""
    (r, v, d), (m, throttle) = (ca.SX.sym(name, 3) for name in "rvd"), _symbols("m throttle")
    thrust = 16_572.721349903644 * (0.3 + 0.5 * throttle)
    return Problem(
        states=[r, v, m],
        rates=[v, thrust / m * d - ca.vertcat(0, 0, 3.7114), -thrust / 1966.0727211109481],
        controls=Throttled(d, throttle),
        start=[-200, 100, 1500, 85, 50, -65, 1905],
        end=[0, 0, 0, 0, 0, 0, None],
        minimize=1905 - m,
    )


def free_flying_robot() -> Problem:
    (x, y, vx, vy, theta, omega), u = _symbols("x y vx vy theta omega"), ca.SX.sym("u", 4)
    left, right = u[0] - u[1], u[2] - u[3]
    return Problem(
        states=[x, y, vx, vy, theta, omega],
        rates=[
            vx,
            vy,
            (left + right) * ca.cos(theta),
            (left + right) * ca.sin(theta),
            omega,
            0.2 * (left - right),
        ],
        controls=Box(u, 0, 1),
        start=[-10, -10, 0, 0, _RIGHT_ANGLE, 0],
        end=[0, 0, 0, 0, 0, 0],
        duration=12,
        integrand=ca.sum1(u),
    )


def solar_sail() -> Problem:
    """From the Earth's orbit to that of Mars, at a characteristic acceleration of 1 mm/s^2."""
    r, u, v, alpha = _symbols("r u v alpha")
    push = 0.16863167536918533 * ca.cos(alpha) ** 2 / r**2
    return Problem(
        states=[r, u, v],
        rates=[u, v**2 / r - 1 / r**2 + push * ca.cos(alpha), push * ca.sin(alpha) - u * v / r],
        controls=Box(alpha, -_RIGHT_ANGLE, _RIGHT_ANGLE),
        start=[1, 0, 1],
        end=[1.524, 0, 1.524**-0.5],
        minimize="time",
    )


def shuttle(heating: float | None = None) -> Problem:
    """The greatest cross-range of a glider, in feet, seconds and slugs. `heating` is in BTU/ft^2/s."""
    h, latitude, v, gamma, psi, alpha, beta = _symbols("h latitude v gamma psi alpha beta")
    r, density, attack = 20_902_900 + h, 0.002378 * ca.exp(-h / 23_800), alpha * 180 / math.pi
    pressure, gravity = density * v**2 / 2 * 2690 / (203_000 / 32.2), 1.40765e16 / r**2
    lift, drag = (
        pressure * (0.029244 * attack - 0.20704),
        pressure * (0.07854 - 0.0061592 * attack + 0.000621408 * attack**2),
    )
    shape = 1.0672181 - 0.019213774 * attack + 0.00021286289 * attack**2 - 1.0117249e-6 * attack**3
    return Problem(
        states=[h, latitude, v, gamma, psi],
        rates=[
            v * ca.sin(gamma),
            v / r * ca.cos(gamma) * ca.cos(psi),
            -drag - gravity * ca.sin(gamma),
            lift / v * ca.cos(beta) + ca.cos(gamma) * (v / r - gravity / v),
            lift * ca.sin(beta) / (v * ca.cos(gamma))
            + v / r * ca.cos(gamma) * ca.sin(psi) * ca.tan(latitude),
        ],
        controls=[Box(alpha, -_RIGHT_ANGLE, _RIGHT_ANGLE), Box(beta, -_RIGHT_ANGLE, math.radians(1))],
        start=[260_000, 0, 25_600, math.radians(-1), _RIGHT_ANGLE],
        end=[80_000, None, 2500, math.radians(-5), None],
        limits=[] if heating is None else 17_700 * ca.sqrt(density) * (1e-4 * v) ** 3.07 * shape <= heating,
        maximize=latitude,
    )


class Classic(NamedTuple):
    """`published` is the cost as `source` gives it, with as many digits."""

    name: str
    problem: Callable[[], Source]
    published: str
    source: str


CLASSICS = (
    Classic(
        "Bryson-Denham, touching",
        lambda: bryson_denham(0.2),
        "2.24",
        "closed form",
    ),
    Classic("Bryson-Denham, on the boundary", bryson_denham, "4", "closed form"),
    Classic("Goddard's rocket", goddard, "18550.8719", "the tests of yapss"),
    Classic("Goddard's rocket with a speed limit", goddard_with_a_speed_limit, "1.01257", "CTDirect.jl"),
    Classic("Hypersensitive", hypersensitive, "6.7241138", "closed form, from H = 0"),
    Classic("Linear tangent steering", linear_tangent, "0.5545709", "PSOPT"),
    Classic("Powered descent", powered_descent, "275.2054", "a separate shooting solve"),
    Classic("Free-flying robot", free_flying_robot, "7.91015", "as usually quoted"),
    Classic("Solar sail", solar_sail, "7.0163718", "a separate shooting solve"),
    Classic("Shuttle cross-range", shuttle, "0.5958801", "the tests of asset-asrl"),
    Classic("Delta III", delta_iii, "7529.7123", "the tests of yapss"),
)


def _structure(result: Result) -> str:
    def named(arc: dict[str, object]) -> str:
        return (
            "touch"
            if arc["touches"]
            else "bang"
            if arc["mode"] == "free" and arc["controls"]
            else str(arc["mode"])
        )

    phases = [", ".join(map(named, phase)) for phase in result.summary["arcs"]]
    return (
        " | ".join(phases)
        if max(map(len, result.summary["arcs"]), default=0) <= 5
        else f"{len(result.summary['arcs'][0])} arcs"
    )


def run(folder: Path, log: Log) -> Findings:
    rows, complete = [["problem", "published", "ours", "proved", "arcs", "seconds"]], True
    for classic in CLASSICS:
        log(classic.name)
        result = solve(classic.problem())
        complete &= result.status == "verified"
        cost, seconds = result.details.get("cost", math.nan), result.summary["seconds"]["total"]
        rows.append(
            [
                classic.name,
                classic.published,
                f"{cost:.10g}",
                result.optimality or result.status,
                _structure(result),
                f"{seconds:.1f}",
            ]
        )
    notes = [f"{classic.name}: {classic.source}." for classic in CLASSICS]
    return Findings([Comparison("Classic problems of optimal control", rows, notes)], complete=complete)
