"""pyqlaw flying the transfer of `leo-heo-free-angles`: python speed_pyqlaw.py FOLDER.

It runs in pyqlaw's own environment, so it imports nothing of Extremal's. It writes FOLDER/result.json.
"""

import json
import math
import sys
import time
from pathlib import Path

# In metres, seconds and kilograms.
MU, RADIUS = 3.986004418e14, 6371e3
MASS, THRUST, EXHAUST_VELOCITY = 90.0, 0.022, 12753.0
START_A, TARGET_A, TARGET_E, INCLINATION = 7171e3, 72731e3, 0.742462, math.radians(98)
# Keplerian elements are singular on a circle.
_START_E = 0.005
# The law's gradient is 0/0 where a free angle equals its unused target, so the two are set apart.
_START_ANGLE, _UNUSED_ANGLE = 0.5, 2.0
_STEP = 0.2  # Radians of eccentric anomaly.
_DAY = 86400.0
_MOST_DAYS = 300
_ARRIVALS = {1: "within 1e-3", 2: "by its relaxed test, 1e-2"}


def main(folder: Path) -> None:
    began = time.perf_counter()
    import numpy as np
    import pyqlaw

    imported = time.perf_counter()
    # With the target's a as the unit of length, its default tolerance of 1e-3 means what ours does.
    speed = math.sqrt(MU / TARGET_A)
    tick = TARGET_A / speed
    thrust = THRUST / MASS * tick / speed
    law = pyqlaw.QLaw(
        rpmin=RADIUS / TARGET_A, elements_type="keplerian", integrator="rk4", use_sundman=True, verbosity=0
    )
    law.set_problem(
        oe0=np.array([START_A / TARGET_A, _START_E, INCLINATION, _START_ANGLE, _START_ANGLE, 0.0]),
        oeT=np.array([1.0, TARGET_E, INCLINATION, _UNUSED_ANGLE, _UNUSED_ANGLE]),
        mass0=1.0,
        tmax=thrust,
        mdot=thrust * speed / EXHAUST_VELOCITY,
        tf_max=_MOST_DAYS * _DAY / tick,
        t_step=_STEP,
        woe=[1.0, 1.0, 1.0, 0.0, 0.0],
    )
    ready = time.perf_counter()
    law.solve()
    flown = time.perf_counter()
    miss = np.abs(law.states[-1][:3] - [1.0, TARGET_E, INCLINATION]).max()
    ending = f"arrived {_ARRIVALS[law.exitcode]}" if law.converge else f"exit code {law.exitcode}"
    result = {
        "status": "reached" if law.converge else "failed",
        "message": f"{ending}, missing a, e and i by at most {miss:.1e} after {len(law.times) - 1} steps",
        "duration": law.times[-1] * tick,
        "propellant": MASS * (1 - law.masses[-1]),
        "seconds": {"imports": imported - began, "set-up": ready - imported, "flight": flown - ready},
    }
    (folder / "result.json").write_text(json.dumps(result), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
