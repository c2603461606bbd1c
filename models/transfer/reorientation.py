"""Turning an orbit in space, to the same size and shape.

The problem is that of Pankratov, Sapunkov and Chelnokov, "Quaternion models and algorithms for solving the
general problem of optimal reorientation of spacecraft orbit". Their variables are singular on a circular
orbit and on a straight one, and the best turns come close to both, so they serve for the report only.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from extremal.models.astro.bodies import Body, read_body
from extremal.models.astro.closest_approach import clearance, grid, least
from extremal.models.astro.elements import DEGENERATE, cartesian_to_classical, local_axes
from extremal.models.astro.ends.orbit_input import ALIASES, SHAPE_KEYS, Target, read_start
from extremal.models.astro.spacecraft import read_goal, read_spacecraft
from extremal.models.core.arrays import Array, column
from extremal.models.core.mission import Mission
from extremal.models.core.trajectory import REVOLUTION, Samples, Trajectory
from extremal.models.inputs.table import Table
from extremal.models.transfer.cartesian import cartesian_mission
from extremal.models.transfer.equinoctial import transfer_mission
from extremal.models.transfer.guess.cartesian import Starts, course_of
from extremal.models.transfer.request import REQUEST_KEYS, Request, read_conditions

# Rounding to four decimals stays within this; a mistyped digit in the first two places does not.
_NORM_TOLERANCE = 1e-3
# Below this eccentricity the direction of periapsis is set by the error that the ends allow.
_CIRCULAR = 1e-8
_QUATERNION = ("q0", "q1", "q2", "q3")
_ANGLES = ("i", "raan", "argp")


def _read_quaternion(table: Table, rivals: tuple[str, ...]) -> Array:
    for key in filter(table.has, rivals):
        raise table.error(key, "conflicts with quaternion: both set the orientation; keep one")
    quaternion = table.vector("quaternion", "number", 4)
    norm = float(np.linalg.norm(quaternion))
    if abs(norm - 1) > _NORM_TOLERANCE:
        raise table.error(
            "quaternion",
            f"has norm {norm:.6g}, which is more than {_NORM_TOLERANCE:g} from 1; check its four numbers",
        )
    return quaternion / norm


def _axes(quaternion: Array) -> Array:
    """Columns: the directions of periapsis, of the motion there and of the normal. The scalar comes first."""
    return np.asarray(Rotation.from_quat(np.roll(quaternion, -1)).as_matrix())


def _read_start(table: Table, body: Body) -> tuple[Array, Array, Array]:
    """Position, velocity, and the quaternion whose sign the report starts from."""
    table, quaternion = table.aliased(ALIASES), np.array([1.0, 0.0, 0.0, 0.0])
    if table.has("quaternion"):
        quaternion = _read_quaternion(table, (*_ANGLES, *"fghk", "true_longitude", "position", "velocity"))
    position, velocity = read_start(table, body, ("quaternion",))
    return _axes(quaternion) @ position, _axes(quaternion) @ velocity, quaternion


def _read_target(table: Table, a: float, e: float) -> Target:
    table = table.aliased(ALIASES)
    for key in filter(table.has, SHAPE_KEYS):
        raise table.error(
            key, 'cannot be set: the orbit keeps the size and shape of the start; use model = "transfer"'
        )
    table.allow("quaternion", *_ANGLES, "true_anomaly")
    i, raan, argp = (table.quantity(key, "angle", None) for key in _ANGLES)
    anomaly = table.quantity("true_anomaly", "angle", None)
    if table.has("quaternion"):
        periapsis, ahead, _ = _axes(_read_quaternion(table, _ANGLES)).T
        # Any orbit with these axes will do, such as one of eccentricity 0.44.
        i, raan, argp = map(float, cartesian_to_classical(1.0, periapsis, 1.2 * ahead)[2:5])
    if i is not None and not 0 <= i <= np.pi * (1 + DEGENERATE):
        raise table.error("i", f"must lie from 0 to 180 deg, not {np.degrees(i):.10g} deg")
    if i is None and raan is None and argp is None:
        raise table.error("", "gives no orientation; give quaternion, or any of i, raan and argp")
    if e == 0 and i is None and raan is None:
        raise table.error("argp", "has no meaning on a circular orbit; give i or raan, or start.e")
    return Target(a=a, e=e, i=i and min(i, np.pi), raan=raan, argp=argp, true_anomaly=anomaly)


def _paper_variables(rows: Array, mu: float, first: Array) -> dict[str, Array]:
    """The paper's state and control from successive rows of position, velocity and thrust.

    The quaternion takes the sign that keeps it continuous, starting nearest to `first`.
    """
    position, velocity, thrust = np.hsplit(rows, 3)
    r, c = np.linalg.norm(position, axis=1), np.linalg.norm(np.cross(position, velocity), axis=1)
    local = local_axes(position, velocity).transpose(0, 2, 1)
    v1 = np.sum(local[..., 0] * velocity, axis=1)
    shape = c**2 / (mu * r) - 1 + 1j * c * v1 / mu  # e exp(i phi)
    # A circular orbit has no periapsis, so it borrows the anomaly of the rows beside it.
    known = np.flatnonzero(np.abs(shape) > _CIRCULAR)
    phi = np.zeros(len(rows))
    if len(known):
        phi = np.interp(np.arange(len(rows)), known, np.unwrap(np.angle(shape[known])))
        phi -= REVOLUTION * np.floor(phi[0] / REVOLUTION + _CIRCULAR)
    perifocal = Rotation.from_matrix(local) * Rotation.from_rotvec(np.outer(phi, [0.0, 0.0, -1.0]))
    quaternions = np.roll(perifocal.as_quat(), 1, axis=1)
    flipped = np.sum(quaternions * np.vstack([first, quaternions[:-1]]), axis=1) < 0
    quaternions *= (-1.0) ** np.cumsum(flipped)[:, None]
    values = [r, v1, c, np.abs(shape), phi, *quaternions.T, *np.einsum("ni,nia->an", thrust, local)]
    return dict(zip(("r", "v1", "c", "e", "phi", *_QUATERNION, "p1", "p2", "p3"), values, strict=True))


def _reported(mission: Mission, request: Request, first: Array) -> Mission:
    """`mission` with the paper's variables in its table, its details and its notes."""
    view = mission.view
    motion = column(view.position, view.velocity, view.throttle * view.direction)
    endings = {} if request.canonical else {"r": "_m", "v1": "_m_s", "c": "_m2_s", "phi": "_rad"}

    def variables(samples: Samples) -> dict[str, Array]:
        rows = mission.form.measure(motion, samples.states, samples.controls)
        return _paper_variables(rows, request.body.mu, first)

    def derived(samples: Samples) -> dict[str, Array]:
        return {name + endings.get(name, ""): values for name, values in variables(samples).items()}

    def notes(path: Trajectory) -> dict[str, Any]:
        samples = path.sample(grid(path))
        found = variables(samples)
        return {
            **clearance(mission, path, samples, request.body.radius),
            "least_eccentricity": least(path, lambda at: variables(at)["e"], samples),
            "greatest_eccentricity": -least(path, lambda at: -variables(at)["e"], samples),
            "final_true_anomaly": found["phi"][-1] % REVOLUTION,
            "start_quaternion": [found[name][0] for name in _QUATERNION],
            "final_quaternion": [found[name][-1] for name in _QUATERNION],
        }

    return replace(
        mission,
        views=[replace(view, columns={}, derived=derived)],
        details=lambda path: mission.details(path) | notes(path),
        notes=notes,
    )


def read_mission(problem: Table) -> Mission:
    problem.allow(*REQUEST_KEYS)
    goal = read_goal(problem, ("time", "propellant"))
    problem.table("body").allow("name", "mu", "radius")
    body = read_body(problem.table("body"))
    craft = read_spacecraft(problem, goal)
    position, velocity, quaternion = _read_start(problem.table("start", required=True), body)
    a, e, *_ = cartesian_to_classical(body.mu, position, velocity)
    target = _read_target(
        problem.table("target", required=True), float(a), float(e) if e > DEGENERATE else 0.0
    )
    request = read_conditions(problem, body, craft, goal, position, velocity, target)
    starts = Starts(course_of(request))
    mission = transfer_mission(request) if starts.suit_elements else cartesian_mission(starts)
    return _reported(mission, request, quaternion)
