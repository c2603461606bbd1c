"""The passive craft's orbit: reading it and states relative to it, and what linearising about it costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from extremal.models.astro.bodies import BODIES, read_body
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Units
from extremal.models.core.trajectory import REVOLUTION, Trajectory
from extremal.models.inputs.table import Table
from extremal.models.relative.hill import TO_CARTESIAN

_CARTESIAN_KEYS = ("position", "velocity")
_OFFSET_KEYS = (
    *("radial_offset", "along_track_offset", "amplitude", "phase", "lateral_amplitude", "lateral_phase"),
)
# The two-body miss is a diagnostic, good to about four digits.
_MISS_TOLERANCE, _MISS_SAMPLES_A_REVOLUTION = 1e-7, 64


@dataclass(frozen=True)
class Reference:
    """In the problem's units. `radius` is None where no body is known."""

    mean_motion: float
    radius: float | None


def read_reference(problem: Table) -> Reference:
    if problem.canonical:
        for key in ("reference", "body"):
            if problem.has(key):
                raise problem.error(
                    key, 'has no place beside units = "canonical", where the mean motion is 1'
                )
        return Reference(1.0, None)
    table = problem.table("reference", required=True)
    table.allow("mean_motion", "altitude")
    body = read_body(problem.table("body")) if problem.has("body") else BODIES["earth"]
    if table.has("altitude"):
        if table.has("mean_motion"):
            raise table.error("altitude", "conflicts with mean_motion; give one of the two")
        radius = body.radius + table.quantity("altitude", "length", positive=True)
        return Reference(math.sqrt(body.mu / radius**3), radius)
    if not table.has("mean_motion"):
        raise table.error("", 'needs altitude, such as "400 km", or mean_motion, such as "0.001 rad/s"')
    rate = table.quantity("mean_motion", "angular_rate", positive=True)
    radius = (body.mu / rate**2) ** (1 / 3)
    if radius < body.radius and problem.has("body"):
        raise table.error("mean_motion", "is that of an orbit below the body's surface")
    return Reference(rate, radius if radius >= body.radius else None)


def read_state(table: Table, reference: Reference) -> Array:
    """A Cartesian state, with its velocity divided by the mean motion. What is omitted is zero."""
    table.allow(*_CARTESIAN_KEYS, *_OFFSET_KEYS)
    if given := next((key for key in _CARTESIAN_KEYS if table.has(key)), None):
        if other := next((key for key in _OFFSET_KEYS if table.has(key)), None):
            raise table.error(other, f"conflicts with {given}; give position and velocity, or the offsets")
        position = table.vector("position", "length") if table.has("position") else np.zeros(3)
        velocity = table.vector("velocity", "speed") if table.has("velocity") else np.zeros(3)
        return np.concatenate([position, velocity / reference.mean_motion])
    offsets = [table.quantity(key, "length", 0.0) for key in _OFFSET_KEYS[:2]]
    for prefix in ("", "lateral_"):
        amplitude = table.quantity(f"{prefix}amplitude", "length", 0.0)
        if amplitude < 0:
            raise table.error(f"{prefix}amplitude", "must not be negative; add 180 deg to its phase instead")
        phase = table.quantity(f"{prefix}phase", "angle", 0.0)
        offsets += [amplitude * math.cos(phase), amplitude * math.sin(phase)]
    return np.asarray(TO_CARTESIAN @ offsets)


def span_text(time: float, units: Units) -> str:
    """A time in the model's units, as a problem file would give it."""
    return f"{time * units.time:.10g}{'' if units.canonical else ' s'}"


def two_body_miss(
    legs: Sequence[Trajectory], target: Array, reference: Reference, units: Units
) -> dict[str, Array] | None:
    """The final state less `target` when the thrust of `legs` is flown under the body's full gravity.

    The paths' first six states are Cartesian, and their independent variable is the time. The thrust is the
    same in both motions, so it drops out of the equation of their difference, which is integrated as in
    Encke's method. None if there is no body, or if the flight breaks down.
    """
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicHermiteSpline

    if reference.radius is None:
        return None
    size = units.length / reference.radius

    def rates(time: float, apart: Array, linear: CubicHermiteSpline) -> list[float]:
        (x, y, z), (dx, _, dz, dvx, dvy, dvz) = linear(time) + apart[:3], apart
        # The share of gravity that is lost with distance, in a form that does not cancel for a near craft.
        lost = -math.expm1(-1.5 * math.log1p(size * (2 * x + size * (x * x + y * y + z * z))))
        radial = lost * (1 / size + x) - 3 * (x - dx)
        return [dvx, dvy, dvz, radial + 2 * dvy, lost * y - 2 * dvx, lost * z - dz]

    apart = np.zeros(6)
    for path in legs:
        count = _MISS_SAMPLES_A_REVOLUTION * (2 + int(path.span / REVOLUTION))
        times = np.unique(np.append(np.linspace(0, path.span, count), path.switches()))
        states = path.sample(times).states[:, :6]
        if not np.isfinite(states).all():
            return None
        if path.span > 0:
            flight = solve_ivp(
                rates,
                (0, path.span),
                apart,
                "DOP853",
                rtol=_MISS_TOLERANCE,
                atol=max(_MISS_TOLERANCE * size * np.abs(states).max(), 1e-14) * np.abs(states).max()
                + 1e-300,
                args=(CubicHermiteSpline(times, states[:, :3], states[:, 3:]),),
            )
            if not flight.success:
                return None
            apart = flight.y[:, -1]
    miss = states[-1] + apart - target
    return {"position": miss[:3] * units.length, "velocity": miss[3:] * units.speed}
