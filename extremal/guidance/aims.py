"""What a target fixes, as errors of the osculating orbit that have no singularity at the target."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from extremal.models.astro.elements import classical_to_cartesian
from extremal.models.astro.gauss import Orbit, plane_axes
from extremal.models.core.arrays import column
from extremal.models.core.ocp import Constants
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import is_circular, node_of


@dataclass(frozen=True, eq=False)
class Aim:
    """One targeted quantity. It is met when the length of `error` is within the tolerance.

    The error of a size is relative to `value`, in the model's units; that of a shape is in eccentricity,
    and that of a plane in radians. `hinge` is the line about which the plane has to turn, in the
    elements' axes.
    """

    name: str
    kind: Literal["size", "shape", "plane"]
    error: ca.SX
    value: ca.SX | float = 1.0
    hinge: ca.SX | None = None


def _blunted(x: ca.SX, y: ca.SX, rounding: ca.SX | float) -> tuple[ca.SX, ca.SX, ca.SX]:
    """(x, y) and its length, with the corner at zero rounded off and moved a little aside.

    A circular or equatorial start then has a direction to leave by.
    """
    x = x + rounding / 10
    return x, y, ca.sqrt(x**2 + y**2 + rounding**2)


def _bearing(constants: Constants, angle: float) -> ca.SX:
    return constants("bearing", [np.cos(angle), np.sin(angle)])


def aims_of(request: Request, orbit: Orbit, constants: Constants, rounding: ca.SX | float = 0.0) -> list[Aim]:
    """`rounding` blunts the corners that e and sin i have at zero, and moves no error by much more."""
    target, raan = request.target, node_of(request.target)
    axes = ca.SX.eye(3) if np.array_equal(request.axes, np.eye(3)) else constants("axes", request.axes)
    normal, eccentricity = axes @ orbit.plane[:, 2], axes @ orbit.eccentricity
    e = _blunted(orbit.f, orbit.g, rounding)[2]
    x, y, sine = _blunted(-normal[1], normal[0], rounding)
    node = ca.vertcat(x, y, 0) / sine if raan is None else ca.vertcat(_bearing(constants, raan), 0)
    aims = []

    shares = {"a": 1 - orbit.f**2 - orbit.g**2, "p": 1, "periapsis": 1 + e, "apoapsis": 1 - e}
    for name, share in shares.items():
        if getattr(target, name) is not None:
            size = constants("size", getattr(target, name) / request.units.length)
            aims.append(Aim(name, "size", orbit.p / share * (1 / size) - 1, size))

    if is_circular(target):
        aims.append(Aim("e", "shape", column(orbit.f, orbit.g)))
    elif target.argp is not None:
        length = e if target.e is None else constants("e", target.e)
        if target.i is not None and raan is not None:
            apse = classical_to_cartesian(1, 1, 0, target.i, raan, target.argp, 0)[0]
            error = eccentricity - length * constants("apse", apse)
        else:
            from_node = column(ca.dot(eccentricity, node), ca.dot(eccentricity, ca.cross(normal, node)))
            error = from_node - length * _bearing(constants, target.argp)
        aims.append(Aim("argp" if target.e is None else "e", "shape", error))
    elif target.e is not None:
        aims.append(Aim("e", "shape", e - constants("e", target.e)))

    if target.i is not None and raan is not None:
        pole = constants("pole", np.cross(*classical_to_cartesian(1, 1, 0, target.i, raan, 0, 0)))
        aims.append(Aim("i", "plane", normal - pole, hinge=ca.cross(normal, pole)))
    elif target.i is not None:
        aims.append(Aim("i", "plane", ca.atan2(sine, normal[2]) - constants("i", target.i), hinge=node))
    elif raan is not None:
        aims.append(Aim("raan", "plane", column(x, y) - sine * node[:2], hinge=ca.cross(normal, node)))

    # Equinoctial values that were given singly refer to the inertial axes, whatever the elements' are.
    h, k = -normal[1] / (1 + normal[2]), normal[0] / (1 + normal[2])
    plane = plane_axes(h, k)
    for index, name in enumerate("fg"):
        if getattr(target, name) is not None:
            error = ca.dot(eccentricity, plane[:, index]) - constants(name, getattr(target, name))
            aims.append(Aim(name, "shape", error))
    for index, (name, tangent) in enumerate((("h", h), ("k", k))):
        if getattr(target, name) is not None:
            error = 2 * (tangent - constants(name, getattr(target, name)))
            aims.append(Aim(name, "plane", error, hinge=plane[:, index]))
    return [
        aim if aim.hinge is None else Aim(aim.name, aim.kind, aim.error, hinge=axes.T @ aim.hinge)
        for aim in aims
    ]
