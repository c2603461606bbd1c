"""The [forces] table: each key, and the force that it asks for."""

from collections.abc import Callable

from extremal.models.astro.bodies import BODIES, Body
from extremal.models.astro.gravity import ThirdBody, Zonal
from extremal.models.astro.physics import Ephemeris, Force
from extremal.models.astro.sun import Sun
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


def _sun(problem: Table, body: Body, key: str) -> Ephemeris | None:
    """The Sun's ephemeris, if the flag `key` asks for it."""
    forces, epoch = problem.table("forces"), problem.epoch("epoch")
    if not forces.flag(key):
        return None
    if problem.canonical:
        raise forces.error(key, "needs physical units and a named body")
    if epoch is None:
        raise problem.error("epoch", f"missing; forces.{key} needs it, such as epoch = 2030-01-01T00:00:00Z")
    return Sun(body, epoch)


def _solar_gravity(problem: Table, body: Body) -> Force | None:
    sun = _sun(problem, body, "sun")
    return ThirdBody(sun, BODIES["sun"].mu / body.mu) if sun else None


# Each reads its own key from the whole problem, and gives None if that key does not ask for a force.
FORCES: dict[str, Callable[[Table, Body], Force | None]] = {"zonal_degree": _zonal, "sun": _solar_gravity}


def read_forces(problem: Table, body: Body) -> tuple[tuple[Force, ...], Ephemeris | None]:
    """The forces, and the Sun if the body's shadow stops the engine."""
    problem.table("forces").allow(*FORCES, "eclipse")
    eclipse = _sun(problem, body, "eclipse")
    return tuple(filter(None, (read(problem, body) for read in FORCES.values()))), eclipse
