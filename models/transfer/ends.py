"""The conditions at either end of a transfer in elements, and the miss that the flight check measures."""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.models.astro.ends.mean_elements import mean_state, to_mean
from extremal.models.astro.ends.reading import End
from extremal.models.astro.gauss import Orbit, equinoctial_of
from extremal.models.astro.physics import Setting
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Check
from extremal.models.core.ocp import Conditions
from extremal.models.transfer.ranges import range_conditions, range_miss
from extremal.models.transfer.request import Request
from extremal.models.transfer.satellite import Satellite
from extremal.models.transfer.target import target_conditions, target_miss


def _backwards(angle: ca.SX) -> ca.SX:
    """Takes a vector to axes that have turned through `angle` about z."""
    cos, sin = ca.cos(angle), ca.sin(angle)
    return ca.blockcat([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


class Ends:
    """`osculation` is the phase's symbol of that name, and `span` roughly the transfer angle."""

    def __init__(self, request: Request, orbit: Orbit, axes: ca.SX, setting: Setting, span: float) -> None:
        self._request, self._orbit, self._axes, self._setting, self._span = (
            request,
            orbit,
            axes,
            setting,
            span,
        )
        self.osculation = ca.SX.sym("osculation")
        self._arrival = request.arrival or End(request.target)
        self._satellite = Satellite(request, self._arrival, setting) if self._arrival.satellite else None

    def _in_mean_elements(self, conditions: Conditions) -> Conditions:
        field, orbit, axes, constants = (
            self._request.scene.zonal,
            self._orbit,
            self._axes,
            self._setting.constants,
        )
        assert field is not None
        radius = constants("mean_radius", field.radius / self._request.units.length)
        r, v = mean_state(len(field.coefficients))(
            axes @ orbit.position, axes @ orbit.velocity, radius, constants("mean_zonal", field.coefficients)
        )
        change = equinoctial_of(axes.T @ r, axes.T @ v) - orbit.elements
        change[5] = ca.atan2(ca.sin(change[5]), ca.cos(change[5]))
        mean = orbit.elements + self.osculation * change
        parts = (conditions.equalities, conditions.inequalities)
        return Conditions(*([ca.substitute(c, orbit.elements, mean) for c in part] for part in parts))

    def _stated(self, end: End) -> Conditions:
        request, orbit, axes, constants = self._request, self._orbit, self._axes, self._setting.constants
        time, units, over = self._setting.time.symbol, request.units, None
        equalities = []
        if end.meridian:
            spun = _backwards(constants("spin", end.meridian.spin * units.time) * time)
            over = spun @ constants("body_axes", end.meridian.axes) @ axes @ orbit.local[:, 0]
            if end.meridian.longitude is not None:
                x, y, _ = ca.vertsplit(_backwards(constants("longitude", end.meridian.longitude)) @ over)
                equalities.append(ca.atan2(y, x) / max(1.0, self._span / 100))
        if end.node_rate:
            axes = _backwards(constants("node_rate", end.node_rate * units.time) * time) @ axes
        fixed = target_conditions(request, end.orbit, orbit, axes, constants, self._span, bool(end.node_rate))
        ranges = range_conditions(end.ranges, orbit, axes, over, units, constants) if end.ranges else []
        return Conditions([*fixed.equalities, *equalities], [*fixed.inequalities, *ranges])

    def start(self) -> Conditions:
        request = self._request
        if free := request.departure:
            return self._in_mean_elements(self._stated(free)) if free.mean else self._stated(free)
        constants = self._setting.constants
        start = constants("start", request.start)
        if request.from_mean:
            start += (1 - self.osculation) * constants("to_mean", request.origin - request.start)
        return Conditions(ca.vertsplit(self._orbit.elements - start))

    def target(self) -> Conditions:
        satellite, end = self._satellite, self._arrival
        found = satellite.conditions(self._orbit, self._axes, self._span) if satellite else self._stated(end)
        return self._in_mean_elements(found) if end.mean else found

    def miss(self, position: Array, velocity: Array, time: float) -> float:
        """Of an inertial state at that time, all in the problem's units."""
        request, end, mu = self._request, self._arrival, self._request.body.mu
        if end.mean:
            position, velocity = to_mean(mu, request.scene.zonal, position, velocity)
        if self._satellite:
            return target_miss(self._satellite.target_at(time / request.units.time), mu, position, velocity)
        misses, longitude = [], 0.0
        if end.meridian:
            x, y, _ = end.meridian.axes @ position
            longitude = np.arctan2(y, x) - end.meridian.spin * time
            if end.meridian.longitude is not None:
                misses.append(abs(2 * np.sin((longitude - end.meridian.longitude) / 2)))
        orbit, ranges, turn = end.orbit, dict(end.ranges), end.node_rate * time
        if orbit.raan is not None:
            orbit = replace(orbit, raan=orbit.raan + turn)
        if "raan" in ranges:
            ranges["raan"] = ranges["raan"][0] + turn, ranges["raan"][1] + turn
        if ranges:
            misses.append(range_miss(ranges, mu, position, velocity, longitude))
        return float(np.max([*misses, target_miss(orbit, mu, position, velocity)]))

    def checks(self, duration: float) -> list[Check]:
        """In the model's units."""
        return self._satellite.checks(duration) if self._satellite else []
