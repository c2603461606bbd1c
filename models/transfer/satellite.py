"""A target that moves under the problem's gravity: its mean orbit as a function of the arrival time."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from extremal.models.astro.elements import equinoctial_to_cartesian, true_anomaly_of
from extremal.models.astro.ends.coasting import coast
from extremal.models.astro.ends.mean_elements import equation_of_centre, to_mean
from extremal.models.astro.ends.open_orbits import target_at_state
from extremal.models.astro.ends.orbit_input import Target
from extremal.models.astro.ends.reading import End
from extremal.models.astro.forces.gravity import ThirdBody
from extremal.models.astro.gauss import Orbit, plane_axes
from extremal.models.astro.physics import Setting
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mission import Check
from extremal.models.core.ocp import Conditions
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.guess.route import secular_rates
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import node_of

# The degrees of the polynomials that stand alone, and of those that multiply the turning of node and apse.
_DEGREE, _THIRD_BODY_DEGREE, _TURNING_DEGREE = 6, 24, 3
_MOST_SAMPLES, _RANK_CUT = 4000, 1e-7
# The fit leaves out second-order short-period terms, and those of a third body. In radians, or of the size.
_TOLERANCE, _THIRD_BODY_TOLERANCE = 1e-5, 1e-4
# An orbit this round has its eccentricity matched as a vector, even if no periapsis is given.
_ROUND = 1e-4


def _centre(elements: ca.SX) -> ca.SX:
    _, f, g, _, _, longitude = ca.vertsplit(elements)
    cos, sin = ca.cos(longitude), ca.sin(longitude)
    return equation_of_centre(f * cos + g * sin, f * sin - g * cos)


def _mean_orbits(request: Request, end: End, time: float) -> tuple[Array, Array]:
    """Times from 0 to `time`, and the mean (p, f, g, h, k, mean longitude) at each; in the model's units."""
    assert end.satellite is not None
    mu, units, symbols = request.body.mu, request.units, ca.SX.sym("elements", 6)
    times, r, v = coast(mu, request.scene.gravity, *end.satellite, 0.0, time * units.time, "target")
    longitudes = np.unwrap(request.elements(r, v)[:, 5])
    rows = np.unique(np.linspace(0, len(times) - 1, _MOST_SAMPLES).astype(int))
    elements = request.elements(*to_mean(mu, request.scene.zonal, r[rows], v[rows]))
    elements[:, 5] += REVOLUTION * np.round((longitudes[rows] - elements[:, 5]) / REVOLUTION)
    elements[:, 5] -= evaluate(compiled("centre", [symbols], [_centre(symbols)]), elements)[0][:, 0]
    return times[rows] / units.time, elements


def _as_target(request: Request, end: End, elements: Array) -> Target:
    """Those mean elements, with what `end` leaves free left out."""
    p, f, g, h, k, longitude = elements
    apse, units, given = np.arctan2(g, f), request.units, end.orbit
    r, v = equinoctial_to_cartesian(
        1.0, p, f, g, h, k, apse + true_anomaly_of(longitude - apse, np.hypot(f, g))
    )
    orbit = target_at_state(request.body.mu, request.axes @ r * units.length, request.axes @ v * units.speed)
    free = {"e": given.e is None, "raan": node_of(given) is None, "argp": not _has_apse(given)}
    free["true_anomaly"] = given.true_anomaly is None
    return replace(orbit, **dict.fromkeys(filter(free.get, free)))


def _has_apse(orbit: Target) -> bool:
    return orbit.e is not None and (orbit.argp is not None or orbit.e < _ROUND)


def satellite_at(request: Request, end: End, time: float) -> Target:
    """Where it is at that time, in the problem's units."""
    return _as_target(request, end, _mean_orbits(request, end, time / request.units.time)[1][-1])


class Satellite:
    """Exact if the duration is fixed. Otherwise it is fitted over the flight, and checked at the arrival."""

    def __init__(self, request: Request, end: End, setting: Setting) -> None:
        self._request, self._end, self._setting = request, end, setting
        duration = request.goal.duration
        self._fixed = duration[0] / request.units.time if duration and duration[0] == duration[1] else None
        self._pulled = any(isinstance(force, ThirdBody) for force in request.forces)

    @cached_property
    def _elements(self) -> ca.SX:
        request, setting, time = self._request, self._setting, self._setting.time.symbol
        if self._fixed is not None:
            return setting.constants("satellite", _mean_orbits(request, self._end, self._fixed)[1][-1])
        period = REVOLUTION * ((self._end.orbit.a or 0.0) / request.units.length) ** 1.5
        span = setting.time.scale if request.goal.duration else 2 * setting.span / request.units.time
        times, elements = _mean_orbits(request, self._end, span := span + 3 * period)
        apse, node = (rate.mean() for rate in secular_rates(request, elements[:, :5]))
        rates = [apse, node, apse - node, 2 * (apse - node)] if request.oblateness else []
        x = 2 * time / setting.constants("satellite_span", span) - 1
        chebyshev = [ca.SX(1), x]
        while len(chebyshev) <= (_THIRD_BODY_DEGREE if self._pulled else _DEGREE):
            chebyshev.append(2 * x * chebyshev[-1] - chebyshev[-2])
        angles = [setting.constants("satellite_rate", rate) * time for rate in rates]
        waves = [wave(angle) for angle in angles for wave in (ca.cos, ca.sin)]
        basis = column(
            *chebyshev, *(wave * term for wave in waves for term in chebyshev[: _TURNING_DEGREE + 1])
        )
        values = self._evaluate(basis, times)
        # The steady part is fitted apart, so that the cut in rank loses nothing of it.
        steady = np.linalg.lstsq(values[:, :2], elements)[0]
        amplitudes = np.linalg.lstsq(values, elements - values[:, :2] @ steady, rcond=_RANK_CUT)[0]
        return (
            setting.constants("steady", steady.T) @ basis[:2]
            + setting.constants("satellite", amplitudes.T) @ basis
        )

    def _evaluate(self, expression: ca.SX, times: Array) -> Array:
        constants = self._setting.constants
        function = compiled("satellite", [self._setting.time.symbol, constants.symbols], [expression])
        return evaluate(function, times[:, None], constants.values)[0]

    def target_at(self, time: float) -> Target:
        """As the solver takes it to be at that time, in the model's units."""
        return _as_target(self._request, self._end, self._evaluate(self._elements, np.array([time]))[0])

    def checks(self, time: float) -> list[Check]:
        if self._fixed is not None:
            return []
        fitted = self._evaluate(self._elements, np.array([time]))[0]
        errors = np.abs(fitted - _mean_orbits(self._request, self._end, time)[1][-1]) / [
            fitted[0],
            1,
            1,
            1,
            1,
            1,
        ]
        error = float(errors[: 5 if self._end.orbit.true_anomaly is None else 6].max())
        return [Check("moving target", error, _THIRD_BODY_TOLERANCE if self._pulled else _TOLERANCE)]

    def conditions(self, orbit: Orbit, axes: ca.SX, span: float) -> Conditions:
        own, wanted, given = orbit.elements, self._elements, self._end.orbit

        def inclined(elements: ca.SX) -> tuple[ca.SX, ca.SX]:
            """The cosine of the inclination, and the eccentricity along the node and beyond it."""
            plane = axes @ plane_axes(elements[3], elements[4])
            normal, eccentricity = plane[:, 2], plane[:, :2] @ elements[1:3]
            node = ca.vertcat(-normal[1], normal[0], 0) / ca.norm_2(normal[:2])
            return normal[2], ca.horzcat(node, ca.cross(normal, node)).T @ eccentricity

        squares = [ca.sumsqr(elements[1:3]) for elements in (own, wanted)]
        equalities = [(1 - squares[0]) / (1 - squares[1]) * wanted[0] / own[0] - 1]
        if node_of(given) is not None:
            equalities += ca.vertsplit(own[3:5] - wanted[3:5])
            shape = own[1:3] - wanted[1:3]
        else:
            (cos, apse), (wanted_cos, wanted_apse) = inclined(own), inclined(wanted)
            equalities.append((cos - wanted_cos) / ca.sqrt(1 - wanted_cos**2))
            shape = apse - wanted_apse
        if _has_apse(given):
            equalities += ca.vertsplit(shape)
        elif given.e is not None:
            equalities.append((squares[0] - squares[1]) / (2 * ca.sqrt(squares[1])))
        if given.true_anomaly is not None:
            gap = own[5] - _centre(own) - wanted[5]
            equalities.append(ca.atan2(ca.sin(gap), ca.cos(gap)) / max(1.0, span / 100))
        return Conditions(equalities)
