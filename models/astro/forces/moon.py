"""The Moon from the Earth, and the Earth from the Moon: ERFA's moon98, and a fitted series for the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import casadi as ca
import erfa
import numpy as np

from extremal.models.astro.bodies import Body, body_axes
from extremal.models.astro.forces.sun import checked_times
from extremal.models.astro.physics import Ephemeris, Setting
from extremal.models.core.arrays import Array
from extremal.models.inputs.units import ASTRONOMICAL_UNIT, DAY

# Degrees a day of the Moon's sidereal longitude, its mean anomaly, its elongation and its argument of
# latitude, and of the Sun's mean anomaly (Meeus, "Astronomical Algorithms", chapter 47).
_L, _M, _D, _F, _S = 13.176_358_2, 13.064_993_0, 12.190_749_1, 13.229_350_2, 0.985_600_3
# The largest terms of the position: the ellipse, evection, variation, the annual equation and the tilt.
_RATES = (
    np.radians(
        [
            *(_L, _L - _M, _L + _M, _L - 2 * _D + _M, _L + 2 * _D - _M, _L - 2 * _D, _L + 2 * _D),
            *(_L + _S, _L - _S, _L - 2 * _F, _F, _F - _M, _F + _M, 2 * _D - _F),
        ]
    )
    / DAY
)
# Only a whole turn of the node tells those terms apart, so one joins the fit with a small weight.
_NODAL_PERIOD, _NODAL_WEIGHT, _SAMPLES = 6798 * DAY, 0.1, 1500


@dataclass(frozen=True)
class Companion(Ephemeris):
    """The other of the Earth and the Moon, as seen from `body`, with times counted from `epoch`."""

    body: Body
    epoch: datetime

    def _at(self, tt: Array) -> Array:
        moon = ASTRONOMICAL_UNIT * erfa.ufunc.moon98(erfa.DJ00, tt / DAY)["p"]
        return np.asarray((moon if self.body.name == "earth" else -moon) @ body_axes(self.body).T)

    def _fit(self, setting: Setting) -> Callable[[ca.SX], ca.SX]:
        origin, _ = checked_times(self.body, self.epoch, [0.0, setting.span])
        shares = np.linspace(0, 1, _SAMPLES)
        times = np.concatenate([shares * setting.span, setting.span / 2 + (shares - 0.5) * _NODAL_PERIOD])
        weights = np.repeat([1.0, _NODAL_WEIGHT], _SAMPLES)[:, None]
        basis = np.hstack([wave(np.outer(times, _RATES)) for wave in (np.cos, np.sin)])
        fitted = np.linalg.lstsq(basis * weights, self._at(origin + times) * weights)[0]
        amplitudes = setting.constants("companion", fitted.T / setting.units.length)
        rates = setting.constants("companion_rates", _RATES * setting.units.time)
        return lambda time: amplitudes @ ca.vertcat(ca.cos(rates * time), ca.sin(rates * time))

    @property
    def tolerance(self) -> float:
        return 1e-2

    def reference(self, seconds: Array) -> Array:
        return self._at(checked_times(self.body, self.epoch, seconds))
