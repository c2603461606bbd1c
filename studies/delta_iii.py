"""The ascent of a Delta III to a geostationary transfer orbit, in four phases."""

import math

import casadi as ca
import numpy as np

from extremal.models.core.controls import Direction
from extremal.problem import Phase, Problem

MU, RADIUS, SPIN = 3.986012e14, 6_378_145.0, 7.29211585e-5
# The whole mass and the propellant in kg, the thrust in N, and the burn time in s.
_BOOSTER, _FIRST, _SECOND = (
    (19_290, 17_010, 628_500, 75.2),
    (104_380, 95_550, 1_083_100, 261),
    (19_300, 16_820, 110_094, 700),
)
_PAYLOAD = 4164


def _target() -> tuple[float, np.ndarray, np.ndarray]:
    """Its angular momentum, its unit normal, and its eccentricity vector."""
    a, e, (i, node, argp) = 24_361_140.0, 0.7308, np.radians([28.5, 269.8, 130.5])
    line = np.array([math.cos(node), math.sin(node), 0])
    normal = np.array([math.sin(i) * line[1], -math.sin(i) * line[0], math.cos(i)])
    return (
        math.sqrt(MU * a * (1 - e**2)),
        normal,
        e * (math.cos(argp) * line + math.sin(argp) * np.cross(normal, line)),
    )


def delta_iii() -> Problem:
    """From Benson, "A Gauss pseudospectral transcription for optimal control", in SI units."""
    r, v = (ca.vertcat(*map(ca.SX.sym, names.split())) for names in ("x y z", "vx vy vz"))
    mass, u = ca.SX.sym("mass"), ca.SX.sym("u", 3)
    wind, distance = v - ca.cross([0, 0, SPIN], r), ca.norm_2(r)
    drag = -0.5 * 1.225 * ca.exp((RADIUS - distance) / 7200) * 0.5 * 4 * math.pi * ca.norm_2(wind) * wind

    def burning(*engines: tuple[float, float, float, float]) -> ca.SX:
        thrust, flow = sum(e[2] for e in engines), sum(e[1] / e[3] for e in engines)
        return ca.vertcat(v, -MU * r / distance**3 + (thrust * u + drag) / mass, -flow)

    def dropping(stage: tuple[float, float, float, float], count: int = 1) -> dict[ca.SX, ca.SX]:
        return {mass: mass - count * (stage[0] - stage[1])}

    site = RADIUS * np.array([math.cos(math.radians(28.5)), 0, math.sin(math.radians(28.5))])
    momentum, normal, eccentricity = _target()
    h = ca.cross(r, v)
    shape = ca.cross(v, h) / MU - r / distance - eccentricity
    return Problem(
        name="Delta III: the greatest mass to a transfer orbit, in four phases",
        states=[r, v, mass],
        controls=Direction(u),
        phases=[
            Phase(
                name="six boosters",
                rates=burning(_FIRST, *[_BOOSTER] * 6),
                duration=75.2,
                jump=dropping(_BOOSTER, 6),
            ),
            Phase(
                name="three boosters",
                rates=burning(_FIRST, *[_BOOSTER] * 3),
                duration=75.2,
                jump=dropping(_BOOSTER, 3),
            ),
            Phase(name="first stage", rates=burning(_FIRST), duration=110.6, jump=dropping(_FIRST)),
            Phase(name="second stage", rates=burning(_SECOND), duration=(0, 700)),
        ],
        start=[*site, *np.cross([0, 0, SPIN], site), 9 * _BOOSTER[0] + _FIRST[0] + _SECOND[0] + _PAYLOAD],
        end=[
            h == momentum * normal,
            ca.dot(shape, eccentricity) == 0,
            ca.dot(shape, np.cross(normal, eccentricity)) == 0,
        ],
        limits=distance >= RADIUS,
        maximize=mass,
    )
