"""asset-asrl collocating Betts' transfer: python speed_asset.py FOLDER.

It runs in that package's own environment, so it imports nothing of Extremal's. It writes FOLDER/result.json.
The problem is `betts_transfer` of benchmarks.py, with the body's radius, mu and the first weight as units.
"""

import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

# In feet, seconds and pounds.
_MU, _RADIUS, _G0, _ISP, _THRUST = 1.407645794e16, 20925662.73, 32.174, 450.0, 4.446618e-3
_J2, _J3, _J4 = 1082.639e-6, -2.565e-6, -1.608e-6
_TICK = math.sqrt(_RADIUS**3 / _MU)
_START = [21837080.052835 / _RADIUS, 0.0, 0.0, -0.25396764647494, 0.0, math.pi, 1.0, 0.0]
# The places of the variables in a row: p, f, g, h, k, these three, the thrust's direction, and tau.
_LONGITUDE, _WEIGHT, _TIME = 5, 6, 7
_DIRECTION = [8, 9, 10]
# The prepared guess thrusts along the velocity for this long, at the middle of tau's range.
_GUESS_SECONDS, _GUESS_TAU = 90_000.0, -25.0
# With the default error estimate, the quickest first mesh of those tried; 16 segments diverge.
_SEGMENTS = 80
_MESH_TOLERANCE = 1e-7


def _equations(vf: Any, oc: Any) -> Any:
    """Gauss's equations in modified equinoctial elements. The parameter is tau / 100."""
    row = oc.ODEArguments(7, 3, 1)
    p, f, g, h, k, longitude, weight = row.XVec().tolist()
    cos, sin = vf.cos(longitude), vf.sin(longitude)
    # Its expressions are trees, so what is used many times is passed in as an argument and worked out once.
    s2 = 1 + h**2 + k**2
    w, tilt = 1 + f * cos + g * sin, h * sin - k * cos
    pole = vf.stack([2 * tilt, 2 * (h * cos + k * sin), 2 - s2]) / s2
    thrust = _THRUST * (1 + row.PVar(0))
    push = row.UVec().normalized() * (_G0 * _TICK**2 / _RADIUS * thrust / weight)
    force = _zonal_gravity(vf)(vf.stack([w / p, pole])) + push
    elements = _element_rates(vf)(vf.stack([p, f, g, cos, sin, w, tilt, s2, force * (vf.sqrt(p) / w)]))
    return oc.ODEBase(vf.stack([elements, -_TICK / _ISP * thrust]), 7, 3, 1)


def _zonal_gravity(vf: Any) -> Any:
    """(1 / r, the pole) -> the acceleration, both in radial, transverse and normal axes."""
    given = vf.Arguments(4)
    q, z = given[0], given[1]
    zz = z**2
    radial = 1.5 * _J2 * (3 * zz - 1) + q * (
        2 * _J3 * z * (5 * zz - 3) + 0.625 * _J4 * q * ((35 * zz - 30) * zz + 3)
    )
    north = 3 * _J2 * z + q * (1.5 * _J3 * (5 * zz - 1) + 2.5 * _J4 * q * z * (7 * zz - 3))
    return vf.stack([radial, given.tail(2) * (-1 * north)]) * q**4


def _element_rates(vf: Any) -> Any:
    p, f, g, cos, sin, w, tilt, s2, radial, along, normal = vf.Arguments(11).tolist()
    return vf.stack(
        [
            2 * p * along,
            w * sin * radial + ((w + 1) * cos + f) * along - g * tilt * normal,
            ((w + 1) * sin + g) * along - w * cos * radial + f * tilt * normal,
            s2 * cos * normal / 2,
            s2 * sin * normal / 2,
            w**2 / p**1.5 + tilt * normal,
        ]
    )


def _guess(vf: Any, equations: Any) -> Any:
    f, g, longitude = vf.Arguments(3).tolist()
    cos, sin = vf.cos(longitude), vf.sin(longitude)
    along_velocity = vf.stack([f * sin - g * cos, 1 + f * cos + g * sin, 0 * f]).normalized()
    flight = equations.integrator(0.1, along_velocity, [1, 2, _LONGITUDE])
    return flight.integrate_dense([*_START, 0.0, 1.0, 0.0, _GUESS_TAU / 100], _GUESS_SECONDS / _TICK)


def _phase(vf: Any, equations: Any) -> Any:
    phase = equations.phase("LGL5", _guess(vf, equations), _SEGMENTS)
    phase.setControlMode("NoSpline")
    p, f, g, h, k = vf.Arguments(5).tolist()
    arrival = [
        p - 40007346.015232 / _RADIUS,
        vf.sqrt(f**2 + g**2) - 0.73550320568829,
        vf.sqrt(h**2 + k**2) - 0.61761258786099,
        f * h + g * k,
    ]
    phase.addBoundaryValue("Front", range(8), _START)
    phase.addEqualCon("Path", vf.Arguments(3).norm() - 1, _DIRECTION)
    phase.addEqualCon("Back", vf.stack(arrival), range(5))
    phase.addInequalCon("Back", g * h - k * f, range(5))
    phase.addUpperVarBound("Back", _LONGITUDE, 18 * math.pi)
    phase.addLUVarBound("Back", _TIME, 50_000 / _TICK, 100_000 / _TICK)
    phase.addLUVarBound("ODEParams", 0, -0.5, 0.0)
    phase.addValueObjective("Back", _WEIGHT, -1.0)
    phase.setAdaptiveMesh(True)
    phase.setMeshTol(_MESH_TOLERANCE)
    phase.optimizer.set_EContol(_MESH_TOLERANCE / 100)
    phase.optimizer.PrintLevel = 2
    phase.setThreads(os.cpu_count() or 1, os.cpu_count() or 1)
    return phase


def main(folder: Path) -> None:
    began = time.perf_counter()
    import asset_asrl

    imported = time.perf_counter()
    vf = asset_asrl.VectorFunctions
    phase = _phase(vf, _equations(vf, asset_asrl.OptimalControl))
    ready = time.perf_counter()
    flag = phase.optimize_solve()
    solved = time.perf_counter()
    rows = phase.returnTraj()
    result = {
        "status": "direct-only" if int(flag) == 0 and phase.MeshConverged else "failed",
        "message": f"{flag.name.lower()} on {len(rows)} nodes, with tau = {100 * rows[-1][-1]:.3f}; "
        f"the mesh {'met' if phase.MeshConverged else 'missed'} its tolerance of {_MESH_TOLERANCE:g}",
        "duration": rows[-1][_TIME] * _TICK,
        "details": {"cost": rows[-1][_WEIGHT]},
        "seconds": {"imports": imported - began, "set-up": ready - imported, "direct": solved - ready},
    }
    (folder / "result.json").write_text(json.dumps(result), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
