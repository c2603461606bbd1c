"""Problems and readings for the tests of the feedback laws."""

import numpy as np
import transfers

from extremal.models.astro.bodies import BODIES
from extremal.models.astro.elements import cartesian_to_classical

EARTH = BODIES["earth"]
CRAFT = {"mass": "1000 kg", "thrust": "4 N", "isp": "2000 s"}
GTO = {"periapsis_altitude": "250 km", "apoapsis_altitude": "35786 km", "i": "27 deg"}
GEO = {"a": "42164 km", "e": 0, "i": "0 deg"}
MEO = {"a": "20000 km", "e": 0.1, "i": "30 deg"}


def transfer(start, target, craft=CRAFT, **more):
    return transfers.transfer(start, target, spacecraft=craft, **more)


def vectors(result, *names):
    table = result.table()
    return np.column_stack([table[name] for name in names])


def final_orbit(result):
    last = vectors(result, "x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s")[-1]
    return cartesian_to_classical(EARTH.mu, last[:3], last[3:])
