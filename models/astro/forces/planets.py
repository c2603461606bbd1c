"""A planet as seen from another body, for its pull."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import casadi as ca
import numpy as np

from extremal.models.astro.bodies import Body, body_axes
from extremal.models.astro.ephemerides.jpl import kernel_for, tdb_of
from extremal.models.astro.ephemerides.series import Series, polynomials
from extremal.models.astro.forces.sun import sun_position
from extremal.models.astro.physics import Ephemeris, Setting
from extremal.models.core.arrays import Array

# The series has a multiple of this many terms, so that flights of about one length share compiled code.
_TERMS = 8


@dataclass(frozen=True)
class Planet(Ephemeris):
    """As seen from `centre`, with times counted from `epoch`."""

    name: str
    centre: Body
    epoch: datetime

    def _fit(self, setting: Setting) -> Callable[[ca.SX], ca.SX]:
        units = setting.units
        fitted = Series.fit(self.reference, 0.0, setting.span, self.tolerance / 3).coefficients
        padded = np.pad(fitted, ((0, -len(fitted) % _TERMS), (0, 0)))
        terms = setting.constants(self.name, padded.T / units.length)
        rate = setting.constants("series_rate", 2 * units.time / setting.span)
        return lambda time: terms @ polynomials(rate * time - 1, len(padded))

    @property
    def tolerance(self) -> float:
        return 3e-4

    def reference(self, seconds: Array) -> Array:
        tdb = tdb_of(self.epoch) + np.asarray(seconds)
        position = kernel_for(tdb.min(), tdb.max()).states(self.name, tdb)[:, :3] @ body_axes(self.centre).T
        return (
            position
            if self.centre.name == "sun"
            else position + sun_position(self.centre, self.epoch, seconds)
        )
