"""The central body's conical shadow, penumbra included, in which the engine is off."""

import casadi as ca
import numpy as np

from extremal.models.astro.bodies import BODIES
from extremal.models.astro.forces.gravity import as_column, inverse_norm
from extremal.models.astro.physics import Ephemeris, Setting
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Check
from extremal.models.core.ocp import Shadow

# The least 1 - (radius / r)^2 at which a continued shadow is the true one: 16 km above the Earth.
_SKIN = 5e-3
# The same at which the mirrored one is rounded off: 3 cm above it.
_ROUNDING = 1e-8


def shadow_event(
    position: ca.SX, sun: ca.SX, body_radius: ca.SX, sun_radius: ca.SX, anywhere: bool = False
) -> ca.SX:
    """Positive in full sunlight, zero on the edge of the conical penumbra, negative within.

    (cos c - cos t) / sin c, where t is the angle that the craft sees between the centres of the Sun and the
    body, and c the sum of their apparent radii. Near the edge this is t - c, but unlike t it is analytic
    on the line through the two centres. Below the surface it is mirrored, so that a path may touch the
    surface. If a path may go `anywhere`, it is continued there from just above, which suits IPOPT better.
    """
    position = as_column(position)
    to_sun = as_column(sun) - position
    inverse_body, inverse_sun = inverse_norm(position), inverse_norm(to_sun)
    sin_body, sin_sun = body_radius * inverse_body, sun_radius * inverse_sun
    square = 1 - sin_body**2
    if anywhere:
        square = ca.fmax(square, _SKIN) * _SKIN / (2 * _SKIN - ca.fmin(square, _SKIN))
    else:
        square = ca.sqrt(square**2 + _ROUNDING**2)
    cos_body, cos_sun = ca.sqrt(square), ca.sqrt(1 - sin_sun**2)
    cos_separation = -ca.dot(position, to_sun) * inverse_body * inverse_sun
    cos_contact = cos_body * cos_sun - sin_body * sin_sun
    return (cos_contact - cos_separation) / (sin_body * cos_sun + cos_body * sin_sun)


def conical_shadow(
    function: ca.SX, sun: Ephemeris, radius: float, position: ca.SX, axes: ca.SX, setting: Setting
) -> Shadow:
    """The shadow of a body of that `radius`. `axes` takes `position` to the inertial axes."""
    radii = setting.constants("radii", np.array([radius, BODIES["sun"].radius]) / setting.units.length)
    towards = axes.T @ sun.fit(setting)(setting.time.symbol)
    return Shadow(
        function,
        *(shadow_event(position, towards, radii[0], radii[1], anywhere) for anywhere in (False, True)),
    )


def shadow_check(sun: Ephemeris, radius: float, rows: Array, width: float) -> Check:
    """How far, in radians, the engine is free in the ephemeris' shadow, or barred beyond the ramp's `width`.

    `rows` hold the time and the inertial position in SI, and the shadow function.
    """
    seconds, positions, function = rows[:, 0], rows[:, 1:4], rows[:, 4]
    to_sun = sun.reference(seconds) - positions
    far, near = np.linalg.norm(to_sun, axis=1), np.linalg.norm(positions, axis=1)
    apart = np.arccos(np.clip(-np.sum(to_sun * positions, axis=1) / (far * near), -1, 1))
    contact = np.arcsin(BODIES["sun"].radius / far) + np.arcsin(np.minimum(radius / near, 1))
    wrong = np.maximum((contact - apart) * (function > 0), (apart - contact - 2 * width) * (function < 1))
    return Check("shadow", float(wrong.max()), sun.tolerance)
