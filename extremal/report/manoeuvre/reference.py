"""Whether a result is a small manoeuvre, and the unpowered flights that its path is compared with."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_classical, equinoctial_to_cartesian, true_anomalies_of
from extremal.models.astro.ends.coasting import coast
from extremal.models.astro.ends.mean_elements import equation_of_centre
from extremal.models.astro.gauss import Orbit
from extremal.models.astro.physics import Force
from extremal.models.catalogue import problem_table
from extremal.models.core.arrays import Array, compiled, evaluate
from extremal.models.core.errors import InputError
from extremal.models.transfer.planets.itinerary import is_by_date
from extremal.models.transfer.request import Request, read_request
from extremal.report.scene import Scene

# Below this share of the orbital speed, the delta-v changes the orbit too little to see in a figure to scale.
_SMALL = 0.05


class States(NamedTuple):
    """Inertial, with a row for each row of the scene."""

    position: Array
    velocity: Array


def small_request(scene: Scene) -> Request | None:
    """The transfer as it was asked for, if the result is a small manoeuvre between closed orbits."""
    result = scene.result
    if result.status == "failed" or result.summary["model"] != "transfer" or result.delta_v is None:
        return None
    r, v = scene.sample.position, scene.sample.velocity
    # The square of the speed on the circle of the same period, which is negative on an open orbit.
    square = np.min(2 * scene.mu / np.linalg.norm(r, axis=1) - np.sum(v**2, axis=1))
    table = problem_table(result.problem, scene.mission.revision)
    return read_request(table) if result.delta_v**2 < _SMALL**2 * square and not is_by_date(table) else None


def _mean_longitude() -> ca.Function:
    orbit = Orbit()
    return compiled(
        "mean_longitude", [orbit.elements], [orbit.longitude - equation_of_centre(orbit.along, orbit.across)]
    )


def _unpowered(request: Request, forces: Sequence[Force], r: Array, v: Array, times: Array) -> States | None:
    """From that state at time 0. None if it escapes or comes down first.

    Between the integrator's steps, the slow elements and the mean longitude are interpolated: on a Kepler
    orbit those are linear in time.
    """
    from scipy.interpolate import make_interp_spline

    mu, units, axes = request.body.mu, request.units, request.axes
    period = 2 * np.pi * np.sqrt(cartesian_to_classical(mu, r, v).a ** 3 / mu)
    try:
        # A revolution more gives even the shortest flight enough steps.
        steps = coast(mu, forces, r, v, 0.0, times[-1] + period, "start")
    except InputError:
        return None
    # The last step is cut short, and may have next to no length.
    knots, elements = steps.times[:-1], request.elements(steps.positions[:-1], steps.velocities[:-1])
    elements[:, 5] = np.unwrap(elements[:, 5])
    elements[:, 5] = evaluate(_mean_longitude(), elements)[0][:, 0]
    aloft = np.linalg.norm(steps.positions, axis=1) > request.body.radius
    if not (aloft.all() and np.isfinite(elements).all() and np.all(np.diff(knots) > 0)):
        return None
    p, f, g, h, k, longitude = make_interp_spline(knots, elements, k=5)(times).T
    apse = np.arctan2(g, f)
    r, v = equinoctial_to_cartesian(
        1.0, p, f, g, h, k, apse + true_anomalies_of(longitude - apse, np.hypot(f, g))
    )
    return States(r @ axes.T * units.length, v @ axes.T * units.speed)


def coast_of(scene: Scene, request: Request) -> States | None:
    """Where the craft would have gone with no burn, under all the forces."""
    sample = scene.sample
    return _unpowered(request, request.forces, sample.position[0], sample.velocity[0], sample.time)


def target_of(scene: Scene, request: Request) -> States | None:
    """The satellite that is met, if there is one. It feels gravity alone, as it does in the solver."""
    end = request.arrival
    if end is None or end.satellite is None or end.orbit.true_anomaly is None:
        return None
    return _unpowered(request, request.scene.gravity, *end.satellite, scene.sample.time)
