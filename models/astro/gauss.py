"""An osculating orbit in modified equinoctial elements, with mu = 1, as CasADi expressions.

See Walker, Ireland and Owens, "A set of modified equinoctial orbit elements".
"""

import casadi as ca

ELEMENTS = ("p", "f", "g", "h", "k", "true_longitude")


def plane_axes(h: ca.SX, k: ca.SX) -> ca.SX:
    """Columns: the two equinoctial axes in the orbit's plane, and its normal."""
    rows = [
        [1 + h**2 - k**2, 2 * h * k, 2 * k],
        [2 * h * k, 1 - h**2 + k**2, -2 * h],
        [-2 * k, 2 * h, 1 - h**2 - k**2],
    ]
    return ca.blockcat(rows) * (1 + h**2 + k**2) ** -1


def equinoctial_of(r: ca.SX, v: ca.SX) -> ca.SX:
    """(p, f, g, h, k, L) for mu = 1."""
    momentum = ca.cross(r, v)
    divisor = ca.norm_2(momentum) + momentum[2]
    h, k = -momentum[1] / divisor, momentum[0] / divisor
    plane = plane_axes(h, k)[:, :2].T
    place = plane @ r
    shape = plane @ (ca.cross(v, momentum) - r / ca.norm_2(r))
    return ca.vertcat(ca.sumsqr(momentum), shape, h, k, ca.atan2(place[1], place[0]))


class Orbit:
    """Symbols for the six elements, and what follows from them, in the elements' own axes."""

    def __init__(self) -> None:
        self.elements = ca.vertcat(*map(ca.SX.sym, ELEMENTS))
        self.p, self.f, self.g, self.h, self.k, self.longitude = ca.vertsplit(self.elements)
        p, f, g, h, k = self.p, self.f, self.g, self.h, self.k
        cos, sin = ca.cos(self.longitude), ca.sin(self.longitude)
        # e cos and e sin of the true anomaly.
        self.along, self.across = f * cos + g * sin, f * sin - g * cos
        self.w = w = 1 + self.along
        self.radius = p * w**-1
        self.sundman = p**1.5 * w**-2  # dt/dL without thrust, r^2 / sqrt(p)
        self.plane = plane_axes(h, k)
        # Columns: radial, transverse, normal.
        self.local = self.plane @ ca.blockcat([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        self.position = self.radius * self.local[:, 0]
        self.velocity = (self.across * self.local[:, 0] + w * self.local[:, 1]) * p**-0.5
        self.local_position = ca.vertcat(self.radius, 0, 0)
        self.local_velocity = ca.vertcat(self.across, w, 0) * p**-0.5
        self.eccentricity = f * self.plane[:, 0] + g * self.plane[:, 1]
        self._cos, self._sin = cos, sin

    def change(self, acceleration: ca.SX) -> ca.SX:
        """Gauss's equations, times `sundman`, for a radial, transverse and normal acceleration.

        The unperturbed advance of the longitude, which is then 1, is left out.
        """
        p, f, g, h, k, cos, sin = self.p, self.f, self.g, self.h, self.k, self._cos, self._sin
        square = self.radius**2
        reduced = square * self.w**-1
        radial, transverse, normal = (
            square * acceleration[0],
            reduced * acceleration[1],
            reduced * acceleration[2],
        )
        turn, tilt = (h * sin - k * cos) * normal, (1 + h**2 + k**2) / 2 * normal
        forward = (self.w + 1) * transverse
        return ca.vertcat(
            2 * p * transverse,
            sin * radial + cos * forward + f * transverse - g * turn,
            sin * forward - cos * radial + g * transverse + f * turn,
            cos * tilt,
            sin * tilt,
            turn,
        )

    def rotated(self, angle: ca.SX, axis: ca.SX | None) -> ca.SX:
        """The elements of the orbit turned about a unit `axis`, or its own normal, less `angle` of longitude.

        The equinoctial axes are the quaternion (1, h, k, 0). Turned, that is another of the same form
        followed by a turn in the plane.
        """
        h, k, slip = self.h, self.k, ca.SX(0)
        if axis is not None:
            cos, sin, node = ca.cos(angle / 2), ca.sin(angle / 2), ca.vertcat(h, k, 0)
            w = cos - sin * ca.dot(axis, node)
            x, y, z = ca.vertsplit(cos * node + sin * (axis + ca.cross(axis, node)))
            h, k = (x * w - y * z) / (w**2 + z**2), (x * z + y * w) / (w**2 + z**2)
            slip = 2 * ca.atan2(z * cos - w * sin, w * cos + z * sin)
        cos, sin = ca.cos(angle + slip), ca.sin(angle + slip)
        f, g = cos * self.f - sin * self.g, sin * self.f + cos * self.g
        return ca.vertcat(self.p, f, g, h, k, self.longitude + slip)

    def rates(self, acceleration: ca.SX) -> ca.SX:
        """The elements' derivatives in time."""
        return (self.change(acceleration) + ca.vertcat(0, 0, 0, 0, 0, 1)) / self.sundman
