"""What acts on a transfer besides thrust and the central mass: oblateness, the Sun's tide and the shadow."""

import casadi as ca
import numpy as np

from extremal.models.astro.bodies import BODIES
from extremal.models.astro.gauss import Orbit
from extremal.models.astro.gravity import sun_tide, sunlight_margin, zonal_acceleration, zonal_potential
from extremal.models.astro.sun import fit_sun, sun_position, sun_series
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Check
from extremal.models.core.ocp import Constants
from extremal.models.transfer.request import Request

# The Sun's series is fitted to this multiple of the estimated duration, since the true one is not yet known.
# The estimate knows nothing of shadows, which in low orbit can more than double a least time.
_FIT_MARGIN, _SHADOWED_FIT_MARGIN = 1.5, 4.0


class Surroundings:
    """The perturbations of a request as expressions in the model's units; `duration` is a rough estimate."""

    blur: ca.SX | None = None

    def __init__(self, request: Request, constants: Constants, duration: float) -> None:
        self._request = request
        body, units = request.body, request.units
        self.axes = (
            ca.SX.eye(3) if np.array_equal(request.axes, np.eye(3)) else constants("axes", request.axes)
        )
        self._zonal = [constants("zonal", value) for value in body.zonal[: max(request.zonal_degree - 1, 0)]]
        if self._zonal:
            self._zonal_radius = constants("zonal_radius", body.zonal_radius / units.length)
        if request.eclipse or request.tide:
            assert request.epoch is not None
            unsure = request.eclipse and request.goal.duration is None and request.revision > 0
            self._fit = fit_sun(
                body, request.epoch, duration * (_SHADOWED_FIT_MARGIN if unsure else _FIT_MARGIN)
            )
            self._series = constants("sun", self._fit.coefficients)
            self._second, self._per_metre = (
                constants("second", units.time),
                constants("metre", 1 / units.length),
            )
            self._sun_mu = constants("sun_mu", BODIES["sun"].mu / body.mu)
            self._radii = constants("radii", np.array([body.radius, BODIES["sun"].radius]) / units.length)

    def _sun(self, time: ca.SX) -> ca.SX:
        return sun_series(self._series, time * self._second) * self._per_metre

    def local_acceleration(self, orbit: Orbit, time: ca.SX) -> ca.SX:
        """Radial, transverse and normal components."""
        total, position = ca.SX.zeros(3), ca.vertcat(orbit.radius, 0, 0)
        if self._zonal:
            pole = orbit.local.T @ self.axes[2, :].T
            total += zonal_acceleration(position, pole, 1.0, self._zonal_radius, self._zonal)
        if self._request.tide:
            total += sun_tide(position, orbit.local.T @ (self.axes.T @ self._sun(time)), self._sun_mu)
        return total

    def inertial_acceleration(self, position: ca.SX, time: ca.SX) -> ca.SX:
        """The same in the inertial frame, the zonal part from its potential; `position` must be a symbol."""
        total = ca.SX.zeros(3)
        if self._zonal:
            potential = zonal_potential(position, ca.SX([0, 0, 1]), 1.0, self._zonal_radius, self._zonal)
            total -= ca.gradient(potential, position)
        if self._request.tide:
            total += sun_tide(position, self._sun(time), self._sun_mu)
        return total

    def sunlight(self, orbit: Orbit, time: ca.SX, anywhere: bool = False) -> ca.SX:
        """Positive in full sunlight and negative in the conical shadow, penumbra included."""
        sun = self.axes.T @ self._sun(time)
        return sunlight_margin(orbit.position, sun, self._radii[0], self._radii[1], anywhere)

    def shadow_check(self, seconds: Array, positions: Array, opening: Array, ramp: float) -> Check:
        """How far, in radians, the engine is free in the ephemeris' shadow, or barred beyond `ramp`."""
        request = self._request
        assert request.epoch is not None
        to_sun = sun_position(request.body, request.epoch, seconds) - positions
        far, near = np.linalg.norm(to_sun, axis=1), np.linalg.norm(positions, axis=1)
        apart = np.arccos(np.clip(-np.sum(to_sun * positions, axis=1) / (far * near), -1, 1))
        contact = np.arcsin(BODIES["sun"].radius / far) + np.arcsin(np.minimum(request.body.radius / near, 1))
        wrong = np.maximum((contact - apart) * (opening > 0), (apart - contact - 2 * ramp) * (opening < 1))
        return Check("shadow", float(wrong.max()), 2 * self._fit.error)
