"""The [forces] table: each key, and the force that it asks for."""

from collections.abc import Callable
from datetime import datetime
from functools import partial

from extremal.models.astro.bodies import BODIES, Body
from extremal.models.astro.ephemerides.jpl import PLANETS
from extremal.models.astro.forces.drag import Drag, read_atmosphere
from extremal.models.astro.forces.gravity import ThirdBody, Zonal
from extremal.models.astro.forces.moon import Companion
from extremal.models.astro.forces.planets import Planet
from extremal.models.astro.forces.radiation import RadiationPressure
from extremal.models.astro.forces.sun import Sun
from extremal.models.astro.physics import Ephemeris, Force
from extremal.models.inputs.table import Table


def _zonal(problem: Table, body: Body) -> Force | None:
    forces = problem.table("forces")
    if (degree := forces.integer("zonal_degree", 0, low=0, high=4)) < 2:
        return None
    if not any(body.zonal):
        raise forces.error(
            "zonal_degree", "needs the body's harmonics; give body.j2, and j3 and j4 if wanted"
        )
    return Zonal(body.zonal[: degree - 1], body.zonal_radius)


def _epoch(problem: Table, key: str) -> datetime:
    if problem.canonical:
        raise problem.table("forces").error(key, "needs physical units and a named body")
    if (epoch := problem.epoch("epoch")) is None:
        raise problem.error("epoch", f"missing; forces.{key} needs it, such as epoch = 2030-01-01T00:00:00Z")
    return epoch


def _sun(problem: Table, body: Body, key: str) -> Ephemeris | None:
    """The Sun's ephemeris, if the flag `key` asks for it."""
    if not problem.table("forces").flag(key):
        return None
    return Sun(body, _epoch(problem, key))


def _solar_gravity(problem: Table, body: Body) -> Force | None:
    sun = _sun(problem, body, "sun")
    return ThirdBody(sun, BODIES["sun"].mu / body.mu) if sun else None


def _pull(name: str, problem: Table, body: Body) -> Force | None:
    """That of a planet, or of the Moon at the Earth."""
    if not problem.table("forces").flag(name):
        return None
    epoch, mass_ratio = _epoch(problem, name), BODIES[name].mu / body.mu
    if {name, body.name} == {"earth", "moon"}:
        return ThirdBody(Companion(body, epoch), mass_ratio)
    if name == "moon":
        raise problem.table("forces").error(name, 'is known only about body.name = "earth"')
    if body.name in (name, ""):
        raise problem.table("forces").error(name, "needs another body, with a name, as the central one")
    return ThirdBody(Planet(name, body, epoch), mass_ratio)


def _loading(problem: Table, key: str, coefficient: str, usual: float) -> float:
    """The craft's `coefficient` times its area, over its mass."""
    craft = problem.table("spacecraft")
    for needed in ("mass", "area"):
        if not craft.has(needed):
            raise craft.error(needed, f"missing; forces.{key} needs the craft's mass and its area")
    area, mass = craft.quantity("area", "area", positive=True), craft.quantity("mass", "mass", positive=True)
    return craft.number(coefficient, usual, positive=True) * area / mass


def _drag(problem: Table, body: Body) -> Force | None:
    if not problem.table("forces").flag("drag"):
        if problem.has("atmosphere") and not problem.table("forces").has("drag"):
            raise problem.error(
                "atmosphere", "has no effect without drag = true in [forces]; add that, or false"
            )
        return None
    return Drag(read_atmosphere(problem, body), _loading(problem, "drag", "drag_coefficient", 2.2))


def _radiation_pressure(problem: Table, body: Body) -> Force | None:
    if (sun := _sun(problem, body, "radiation_pressure")) is None:
        return None
    return RadiationPressure(sun, _loading(problem, "radiation_pressure", "reflectivity", 1.3), body.radius)


# Each reads its own key from the whole problem, and gives None if that key does not ask for a force.
FORCES: dict[str, Callable[[Table, Body], Force | None]] = {
    "zonal_degree": _zonal,
    "sun": _solar_gravity,
    **{name: partial(_pull, name) for name in ("moon", *PLANETS) if name in BODIES},
    "drag": _drag,
    "radiation_pressure": _radiation_pressure,
}


def read_forces(problem: Table, body: Body) -> tuple[tuple[Force, ...], Ephemeris | None]:
    """The forces, and the Sun if the body's shadow stops the engine."""
    problem.table("forces").allow(*FORCES, "eclipse")
    eclipse = _sun(problem, body, "eclipse")
    return tuple(filter(None, (read(problem, body) for read in FORCES.values()))), eclipse
