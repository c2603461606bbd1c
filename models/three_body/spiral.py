"""The part of a flight that winds about one body, in equinoctial elements about it, with the other's pull.

Its unit of length makes that body's mu 1. Its end of the flight is stated in inertial axes that are the
rotating ones at that end. If the orbit there may turn about the pole, the elements take the rotating axes of
the junction instead: otherwise a change of the duration would have to turn the whole spiral to keep its aim,
which makes a long, curved valley of the cost.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_equinoctial, equinoctial_to_cartesian, local_axes
from extremal.models.astro.ends.orbit_input import Target
from extremal.models.astro.engine import Engine
from extremal.models.astro.forces.gravity import third_body_acceleration
from extremal.models.astro.gauss import Orbit
from extremal.models.astro.physics import Force, Setting, State
from extremal.models.core.arrays import Array, column
from extremal.models.core.mission import Units
from extremal.models.core.ocp import Conditions, Phase, Side, Variable
from extremal.models.three_body.system import System, turned, turning
from extremal.models.transfer.check_model import cartesian_check_model
from extremal.models.transfer.ends import Ends
from extremal.models.transfer.equinoctial import orbit_limits
from extremal.models.transfer.guess.blend import circular_speed
from extremal.models.transfer.guess.route import destination
from extremal.models.transfer.request import Request

# tan(i / 2) and e below which a turn about the pole changes an orbit's plane and shape little.
_FLAT, _ROUND = 0.27, 0.05


@dataclass(frozen=True)
class OtherBody(Force):
    """At x = `place` when the time is zero, and `mass_ratio` times as heavy as the central one."""

    place: float
    mass_ratio: float

    def _where(self, at: State, setting: Setting) -> ca.SX:
        return setting.constants("other_body", self.place) * ca.vertcat(ca.cos(at.time), ca.sin(at.time), 0)

    def acceleration(self, at: State, setting: Setting) -> ca.SX:
        body = at.from_inertial(self._where(at, setting))
        return third_body_acceleration(at.position, body, setting.constants("other_mass", self.mass_ratio))

    def reference(self, at: State, setting: Setting) -> ca.SX:
        body = self._where(at, setting)
        pulls = [to * ca.sumsqr(to) ** -1.5 for to in (body - at.position, body)]
        return setting.constants("other_mass", self.mass_ratio) * (pulls[0] - pulls[1])


@dataclass(frozen=True, eq=False)
class BoundRequest(Request):
    """A request whose unit of time is the system's."""

    system_time: float = 1.0

    @cached_property
    def units(self) -> Units:
        return Units(float(np.cbrt(self.body.mu * self.system_time**2)), self.system_time, self.canonical)


def outer_size(system: System, body: int) -> float:
    """The semi-major axis, in the system's units, about where a spiral meets the three-body part."""
    return 0.2 * system.hill if body else 0.3 * (1 - system.hill) / 0.84


@dataclass(frozen=True, eq=False)
class Spiral:
    """At that `side` of the flight, about that `body`. The `request` states that end."""

    system: System
    body: int
    side: Side
    request: BoundRequest

    @property
    def length(self) -> float:
        """Its unit, in the system's."""
        return float(np.cbrt(self.system.masses[self.body]))

    @cached_property
    def elements(self) -> Array:
        """Of its end of the flight, with a guess for what is free."""
        return self.request.start if self.side == Side.START else destination(self.request)

    @property
    def stated(self) -> Target | None:
        """The orbit at its end of the flight, unless that is a start with nothing free."""
        if self.side == Side.END:
            return self.request.target
        return self.request.departure.orbit if self.request.departure else None

    @property
    def turns(self) -> bool:
        """Whether that orbit may turn about the pole, or is little changed by it."""
        stated, (_, f, g, h, k, _) = self.stated, self.elements
        free = stated is not None and stated.position is None
        if abs(self.request.axes[2, 2]) != 1:
            return False
        if np.hypot(h, k) > _FLAT:
            return bool(stated and free and stated.raan is None and stated.h is None)
        return bool(np.hypot(f, g) < _ROUND or (stated and free and stated.argp is None and stated.f is None))

    @property
    def speeds(self) -> tuple[float, float]:
        """Circular ones, in its own units: at its end of the flight, and at its outer end."""
        inner = float(circular_speed(self.elements))
        return inner, min(inner, (outer_size(self.system, self.body) / self.length) ** -0.5)

    def elements_of(self, states: Array, angles: Array) -> Array:
        """From rows of rotating states, when the frame has turned by `angles` from its axes."""
        r, v = np.moveaxis(
            self.system.about(self.body, states, angles).reshape(-1, 2, 3) @ self.request.axes, 1, 0
        )
        return cartesian_to_equinoctial(1.0, r / self.length, v / self.length)

    def states_of(self, elements: Array, angles: Array) -> Array:
        """The inverse."""
        inertial = np.hstack(
            [part @ self.request.axes.T for part in equinoctial_to_cartesian(1.0, *elements.T)]
        )
        return self.system.rotating(self.body, inertial * self.length, angles)

    def local_axes(self, states: Array, angles: Array) -> Array:
        """For each row, the radial, transverse and normal directions as rows, in the rotating axes."""
        inertial = self.system.about(self.body, states, angles)
        axes = local_axes(inertial[:, :3], inertial[:, 3:])
        return np.stack([turned(axes[:, n], -angles) for n in range(3)], axis=1)


class SpiralPhase:
    """About `angle` is swept. The axes of the elements and of the end are the rotating ones at the `times`.

    `motion` is the rotating state, `direction` that of the thrust, and `end` the conditions at the flight's
    end.
    """

    def __init__(
        self,
        spiral: Spiral,
        engine: Engine,
        setting: Setting,
        parameters: list[Variable],
        times: tuple[ca.SX, ca.SX],
        angle: float,
    ) -> None:
        request, orbit, constants, time = spiral.request, Orbit(), setting.constants, engine.time.symbol
        setting, length = replace(setting, units=request.units), constants("spiral_length", spiral.length)
        aligned, stated = times
        axes = ca.SX.eye(3) if np.array_equal(request.axes, np.eye(3)) else constants("axes", request.axes)
        at = State(
            orbit.local_position, orbit.local_velocity, engine.at.mass, time - aligned, (axes, orbit.local)
        )
        (pull,), ends, back = (
            request.forces,
            Ends(request, orbit, axes, setting, angle),
            turning(aligned - time) @ axes,
        )
        r = length * back @ orbit.position
        centre = ca.vertcat(constants("centre", spiral.system.centres[spiral.body, 0]), 0, 0)
        self.motion = column(r + centre, length * back @ orbit.velocity + ca.vertcat(r[1], -r[0], 0))
        self.direction, self.longitude = back @ orbit.local @ engine.direction, orbit.longitude
        self.end: Conditions = ends.start() if spiral.side == Side.START else ends.target()
        to_end = axes
        if spiral.turns:
            self.end = _turned(self.end, orbit, request.axes[2, 2] * (aligned - stated))
            to_end = turning(aligned - stated) @ axes
        inner, outer = spiral.elements[0], spiral.speeds[1] ** -2
        limits = [
            limit
            if limit.safeguard
            else replace(limit, name=f"{spiral.system.names[spiral.body]}'s altitude")
            for limit in orbit_limits(request, orbit, constants)
        ]
        inertial = column(to_end @ orbit.position, to_end @ orbit.velocity)
        scaled = replace(engine, reference=_in_units(engine.reference, length))
        self.phase = Phase(
            time=engine.time,
            states=[
                Variable(orbit.p, float(np.sqrt(inner * outer)), lower=0.05 * min(inner, outer)),
                *map(Variable, (orbit.f, orbit.g, orbit.h, orbit.k)),
                Variable(orbit.longitude, max(angle, 2 * np.pi)),
                engine.spent,
            ],
            rates=column(
                orbit.rates(engine.acceleration / length + pull.acceleration(at, setting)), engine.spent_rate
            ),
            controls=[engine.control],
            parameters=parameters,
            path_constraints=limits,
            sundman=orbit.sundman,
            fast_angle=orbit.longitude,
            check_model=cartesian_check_model(
                request, scaled, setting, inertial, ends if spiral.side == Side.END else None, -stated
            ),
        )


def _turned(conditions: Conditions, orbit: Orbit, angle: ca.SX) -> Conditions:
    """The same conditions, of the orbit once it has turned by that angle about the pole."""
    turn, elements = turning(angle)[:2, :2], orbit.elements
    after = column(orbit.p, turn @ elements[1:3], turn @ elements[3:5], orbit.longitude + angle)
    parts = (conditions.equalities, conditions.inequalities)
    return Conditions(*([ca.substitute(each, elements, after) for each in part] for part in parts))


def _in_units(
    reference: Callable[[State], tuple[ca.SX, ca.SX]], length: ca.SX
) -> Callable[[State], tuple[ca.SX, ca.SX]]:
    def scaled(state: State) -> tuple[ca.SX, ca.SX]:
        thrust, flow = reference(state)
        return thrust / length, flow

    return scaled
