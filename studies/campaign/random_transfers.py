"""Seeded random transfers about the Earth, as a user might type them."""

from typing import Any

import numpy as np

from extremal.models.astro.bodies import BODIES
from extremal.models.catalogue import problem_table
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.guess.route import routes
from extremal.models.transfer.request import read_request

_RADIUS = BODIES["earth"].radius / 1e3
_LOWEST, _LARGEST = (
    _RADIUS + 300,
    60_000.0,
)  # km: the least periapsis radius, and the greatest semi-major axis
_MOST_REVOLUTIONS = 3000
_MASS = 1000.0  # kg


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _shape(random: np.random.Generator) -> dict[str, Any]:
    e = 0.0 if random.random() < 0.35 else round(random.uniform(0, 0.8), 4)
    return {"a": f"{_log_uniform(random, _LOWEST / (1 - e), _LARGEST):.1f} km", "e": e}


def _planes(random: np.random.Generator) -> list[tuple[float, float]]:
    """The inclination and node, in degrees, of two planes up to 90 degrees apart."""
    kind = random.random()
    i = (
        0.0
        if kind < 0.25
        else 180.0
        if kind < 0.3
        else random.uniform(90, 180)
        if kind < 0.45
        else random.uniform(0, 90)
    )
    raan = random.uniform(0, 360)
    kind = random.random()
    turn = np.radians(
        0.0 if kind < 0.15 else random.uniform(0, 30) if kind < 0.65 else random.uniform(30, 90)
    )
    tilt, node, heading = np.radians(i), np.radians(raan), random.uniform(0, REVOLUTION)
    normal = np.array([np.sin(tilt) * np.sin(node), -np.sin(tilt) * np.cos(node), np.cos(tilt)])
    line = np.array([np.cos(node), np.sin(node), 0])
    other = normal * np.cos(turn) + np.sin(turn) * (
        line * np.cos(heading) + np.cross(normal, line) * np.sin(heading)
    )
    second = (
        float(np.degrees(np.arctan2(np.hypot(*other[:2]), other[2]))),
        float(np.degrees(np.arctan2(other[0], -other[1])) % 360),
    )
    planes = [(i, raan), second if turn else (i, raan)]
    return planes if random.random() < 0.5 else planes[::-1]


def _orbits(random: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
    start, target = (
        _shape(random)
        | {"i": f"{i:.3f} deg", "raan": f"{raan:.3f} deg", "argp": f"{random.uniform(0, 360):.3f} deg"}
        for i, raan in _planes(random)
    )
    start["true_anomaly"] = f"{random.uniform(0, 360):.3f} deg"
    frees = [(), ("argp",), ("argp", "raan"), ("argp", "raan", "i"), ("argp", "e")]
    free = frees[random.choice(len(frees), p=[0.45, 0.2, 0.25, 0.05, 0.05])]
    return start, {key: value for key, value in target.items() if key not in free}


def random_transfer(seed: int, number: int) -> dict[str, Any]:
    """Problem `number` of the campaign `seed`. Every third is least propellant, and every fourth has forces.

    The thrust is set from a rough estimate so that the revolutions are log-uniform from 1 to 3,000.
    """
    random = np.random.default_rng([seed, number])
    start, target = _orbits(random)
    craft = {"mass": f"{_MASS:g} kg", "thrust": "1 N", "isp": f"{random.uniform(1200, 4000):.0f} s"}
    problem = {"name": f"Random transfer {number} of seed {seed}", "model": "transfer", "minimize": "time"}
    tables = {"body": {"name": "earth"}, "spacecraft": craft, "start": start, "target": target}
    request = read_request(problem_table(problem | tables))
    route = routes(request)[0]
    turns = _log_uniform(random, 1, _MOST_REVOLUTIONS)
    leisure = random.uniform(1.15, 2.0) if number % 3 == 0 else 1.0
    thrust = route.transfer_angles(request)[-1] / REVOLUTION * leisure / turns
    craft["thrust"] = f"{thrust:.5g} N"
    if leisure > 1:
        # Within few revolutions the estimate is too hopeful, by up to about a period of the larger orbit.
        seconds = (
            leisure * route.times(request)[-1] / thrust + REVOLUTION / route.motion.min()
        ) * request.units.time
        problem |= {"minimize": "propellant", "duration": f"{seconds / 86400:.5g} d"}
    if number % 4 == 0:
        kind = random.integers(3)
        tables["forces"] = {
            "zonal_degree": int(random.choice([2, 4])) if kind != 0 else 0,
            "eclipse": bool(kind != 1),
        }
        problem["epoch"] = (
            f"{random.integers(2026, 2036)}-{random.integers(1, 13):02d}-{random.integers(1, 29):02d}"
        )
    return problem | tables
