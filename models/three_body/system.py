"""Two bodies in circular orbit, and the motion of a third in the frame that turns with them.

The unit of length is their distance, and that of time is one radian of their orbit. The larger is at
x = -mass_ratio, and the smaller at 1 - mass_ratio.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from extremal.models.astro.bodies import BODIES
from extremal.models.core.arrays import Array, compiled, evaluate
from extremal.models.core.mission import Units
from extremal.models.inputs.table import Table
from extremal.models.inputs.units import ASTRONOMICAL_UNIT

_SUN_AND_EARTH = BODIES["sun"].mu + BODIES["earth"].mu + BODIES["moon"].mu
# The names of the bodies, the mass ratio, the length and the time. The Moon counts with the Earth about the
# Sun.
_SYSTEMS = {
    "earth-moon": (("earth", "moon"), 0.01215058560962404, 384_400e3, 375_190.26),
    "sun-earth": (
        ("sun", "earth"),
        1 - BODIES["sun"].mu / _SUN_AND_EARTH,
        ASTRONOMICAL_UNIT,
        (ASTRONOMICAL_UNIT**3 / _SUN_AND_EARTH) ** 0.5,
    ),
}
POINTS = ("L1", "L2", "L3")


def _distances(mass_ratio: ca.SX, r: ca.SX) -> list[ca.SX]:
    """Squared."""
    return [(r[0] + mass_ratio - body) ** 2 + r[1] ** 2 + r[2] ** 2 for body in (0, 1)]


def tides(mass_ratio: ca.SX, r: ca.SX) -> list[ca.SX]:
    """Each body's mu / distance^3."""
    first, second = _distances(mass_ratio, r)
    return [(1 - mass_ratio) * first**-1.5, mass_ratio * second**-1.5]


def sundman(mass_ratio: ca.SX, r: ca.SX) -> ca.SX:
    """dt/ds. Near either body s runs about as the angle round it, and far from both as the frame turns."""
    return (1 + sum(tides(mass_ratio, r))) ** -0.5


def acceleration(mass_ratio: ca.SX, r: ca.SX, v: ca.SX) -> ca.SX:
    first, second = tides(mass_ratio, r)
    pull = ca.vertcat(second * (1 - mass_ratio) - first * mass_ratio, 0, 0) - (first + second) * r
    return pull + ca.vertcat(r[0] + 2 * v[1], r[1] - 2 * v[0], 0)


def jacobi(mass_ratio: ca.SX, r: ca.SX, v: ca.SX) -> ca.SX:
    first, second = _distances(mass_ratio, r)
    return (
        r[0] ** 2
        + r[1] ** 2
        + 2 * (1 - mass_ratio) * first**-0.5
        + 2 * mass_ratio * second**-0.5
        - ca.sumsqr(v)
    )


def runge_kutta(rates: ca.SX, y: ca.SX, step: ca.SX) -> ca.SX:
    """One step of the classical method of the fourth order."""
    slopes = [rates]
    for share in (0.5, 0.5, 1.0):
        slopes.append(ca.substitute(rates, y, y + share * step * slopes[-1]))
    return y + step / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


@dataclass(frozen=True)
class System:
    """`radii` are in its own units, and zero for bodies with no name."""

    mass_ratio: float
    units: Units
    names: tuple[str, str] = ("primary", "secondary")
    radii: tuple[float, float] = (0.0, 0.0)

    @property
    def masses(self) -> Array:
        return np.array([1 - self.mass_ratio, self.mass_ratio])

    @property
    def centres(self) -> Array:
        return np.outer([-self.mass_ratio, 1 - self.mass_ratio], [1.0, 0, 0])

    @property
    def hill(self) -> float:
        """About how far the smaller body's pull prevails."""
        return float((self.mass_ratio / 3) ** (1 / 3))

    def distances(self, states: Array) -> Array:
        """From each body, along the last axis."""
        return np.asarray(np.linalg.norm(states[..., None, :3] - self.centres, axis=-1))

    def frequency(self, states: Array) -> Array:
        """ds/dt."""
        return np.asarray(np.sqrt(1 + np.sum(self.masses / self.distances(states) ** 3, axis=-1)))

    @cached_property
    def _jacobi(self) -> ca.Function:
        state = ca.SX.sym("state", 6)
        return compiled("jacobi", [state], [jacobi(self.mass_ratio, state[:3], state[3:])])

    def jacobi(self, states: Array) -> Array:
        """Of a state, or of each row."""
        return evaluate(self._jacobi, states[..., :6])[0].reshape(states.shape[:-1])

    @cached_property
    def libration_points(self) -> Array:
        """Rows from L1 to L5. On the axis the pull rises between the bodies, so bisection finds them."""
        first, second = self.centres[:, 0]
        low, high = np.array([first, second, -2.0]), np.array([second, 2.0, first])
        for _ in range(60):
            apart = (x := (low + high) / 2)[:, None] - self.centres[:, 0]
            outwards = x > np.sum(self.masses * apart / np.abs(apart) ** 3, axis=1)
            low, high = np.where(outwards, low, x), np.where(outwards, x, high)
        corners = [[first + 0.5, side * 0.75**0.5, 0] for side in (1, -1)]
        return np.vstack([np.outer(x, [1.0, 0, 0]), corners])

    def about(self, body: int, states: Array, angles: Array) -> Array:
        """Rows of states from that body, in inertial axes from which the frame has turned by `angles`."""
        r = states[:, :3] - self.centres[body]
        return np.hstack([turned(r, angles), turned(states[:, 3:6] + np.cross([0, 0, 1.0], r), angles)])

    def rotating(self, body: int, states: Array, angles: Array) -> Array:
        """The inverse of `about`."""
        r = turned(states[:, :3], -angles)
        return np.hstack([r + self.centres[body], turned(states[:, 3:6], -angles) - np.cross([0, 0, 1.0], r)])


def turned(vectors: Array, angles: Array) -> Array:
    """About z."""
    (x, y, z), cos, sin = vectors.T, np.cos(angles), np.sin(angles)
    return np.column_stack([cos * x - sin * y, sin * x + cos * y, z])


def turning(angle: ca.SX) -> ca.SX:
    """The matrix that does the same."""
    cos, sin = ca.cos(angle), ca.sin(angle)
    return ca.blockcat([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def read_system(table: Table) -> System:
    table.allow("name", "mass_ratio", *(() if table.canonical else ("length", "time")))
    if (name := table.choice("name", _SYSTEMS, None)) is None:
        if not table.has("mass_ratio"):
            raise table.error(
                "name", f"missing; give {' or '.join(_SYSTEMS)}, or mass_ratio, length and time"
            )
        length, time = (
            1.0 if table.canonical else table.quantity(key, key, positive=True) for key in ("length", "time")
        )
        system = System(table.number("mass_ratio", positive=True), Units(length, time, table.canonical))
    else:
        names, mass_ratio, length, time = _SYSTEMS[name]
        length, time = (
            table.quantity(key, key, usual, positive=True)
            for key, usual in (("length", length), ("time", time))
        )
        first, second = (BODIES[body].radius / length for body in names)
        units = Units(1.0, 1.0, True) if table.canonical else Units(length, time)
        system = System(table.number("mass_ratio", mass_ratio, positive=True), units, names, (first, second))
    if not 1e-10 <= system.mass_ratio <= 0.5:
        raise table.error(
            "mass_ratio", "is the smaller mass over the sum of both, and must lie from 1e-10 to 0.5"
        )
    if sum(system.radii) >= 0.5:
        raise table.error("length", "is so short that the two bodies nearly touch; check it and its unit")
    return system
