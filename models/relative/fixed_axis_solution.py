"""The intercept along one fixed axis in closed form, in units where the mean motion is 1.

An impulse dv and a constant acceleration u along the axis e reach the in-plane position r at the time T if
[Prv e | G e] (dv, u) = r - (the position after a coast). Prv is the response of position to velocity, and G
that to a steady acceleration.
"""

from dataclasses import dataclass

import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.relative.hill import coast, roots

# The axis at the start, as (radial, along-track).
AXES = {"horizontal": (0.0, 1.0), "vertical": (1.0, 0.0), "inertial": (0.0, 1.0)}
# A duration within this many radians of a singular one counts as singular: there the controls are some ten
# thousand times their usual size, and the path cancels as many digits.
SINGULAR_WITHIN = 1e-4
# The horizontal axis has pairs of singular durations 4 / (3 T) apart. Grids are finer than that, and than
# this step.
_STEP, _STEP_TIMES_DURATION = 0.01, 0.5


def grid(shortest: float, longest: float) -> Array:
    step = min(_STEP, _STEP_TIMES_DURATION / longest)
    even = np.linspace(shortest, longest, 2 + int((longest - shortest) / step))
    return np.union1d(even, np.geomspace(shortest, longest, 200))


def responses(axis: str, t: Array) -> tuple[Array, Array]:
    """Prv e and G e, each with a radial and an along-track row."""
    s, c, versine = np.sin(t), np.cos(t), 2 * np.sin(t / 2) ** 2
    if axis == "vertical":
        return np.array([s, -2 * versine]), np.array([versine, -2 * (t - s)])
    impulse = np.array([2 * versine, 4 * s - 3 * t])
    if axis == "horizontal":
        return impulse, np.array([2 * (t - s), 4 * versine - 1.5 * t**2])
    return impulse, np.array([1.5 * (s - t * c), 3 * t * s - 5 * versine])


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[0] * b[1] - a[1] * b[0])


def determinant(axis: str, t: Array) -> Array:
    return _cross(*responses(axis, t))


def singular_durations(axis: str, shortest: float, longest: float) -> Array:
    """Those in a range. None is under half a revolution."""
    if longest < REVOLUTION / 2:
        return np.zeros(0)
    return roots(lambda t: determinant(axis, t), grid(max(shortest, REVOLUTION / 2), longest))


@dataclass(frozen=True, eq=False)
class Intercept:
    """From a Cartesian `start` to the position `target`."""

    axis: str
    start: Array
    target: Array

    def miss(self, t: Array) -> Array:
        """The target less the position after a coast, with a row for each component."""
        return np.asarray((self.target - coast(self.start, t)[:, :3]).T)

    def _numerators(self, t: Array) -> Array:
        (impulse, steady), miss = responses(self.axis, t), self.miss(t)
        return np.array([_cross(miss, steady), _cross(impulse, miss)])

    def controls(self, t: Array) -> Array:
        """The rows dv and u, by Cramer's rule."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self._numerators(t) / determinant(self.axis, t))

    def cost(self, t: Array) -> Array:
        """|dv| + |u| T."""
        impulse, steady = np.abs(self.controls(t))
        return np.asarray(np.nan_to_num(impulse + steady * t, nan=np.inf, posinf=np.inf))

    def usable(self, t: Array) -> Array:
        """Those of `t` that are not singular."""
        singular = singular_durations(self.axis, t.min() - 1, t.max() + 1) if len(t) else t
        near = np.searchsorted(singular, t + SINGULAR_WITHIN) - np.searchsorted(singular, t - SINGULAR_WITHIN)
        return np.asarray(t[near == 0])

    def cheapest(self, shortest: float, longest: float) -> tuple[float, float, float] | None:
        """The cheapest usable duration in a range, after and before two between which it has no rival.

        It lies at an end, at a kink where dv or u is zero, at a smooth minimum, or beside a singular
        duration at which the cost stays finite. All of those are compared. None if none is usable.
        """
        times = grid(shortest, longest)
        singular = singular_durations(self.axis, shortest - 1, longest + 1)
        beside = np.add.outer(singular, np.array([-1.01, 1.01]) * SINGULAR_WITHIN).ravel()

        def rise(t: Array) -> Array:
            return self.cost(t * (1 + 1e-8)) - self.cost(t * (1 - 1e-8))

        kinks = [roots(lambda t, row=row: self._numerators(t)[row], times) for row in (0, 1)]  # type: ignore[misc]
        candidates = np.concatenate([[shortest, longest], beside, *kinks, roots(rise, times, rising=True)])
        candidates = self.usable(candidates[(candidates >= shortest) & (candidates <= longest)])
        if not len(candidates):
            return None
        best = float(candidates[np.argmin(self.cost(candidates))])
        walls = np.concatenate([beside, roots(lambda t: -rise(t), times, rising=True)])
        halfway = (walls + best) / 2
        after = halfway[(walls < best) | np.isin(walls, beside[1::2]) & (walls == best)].max(initial=shortest)
        before = halfway[(walls > best) | np.isin(walls, beside[::2]) & (walls == best)].min(initial=longest)
        return best, float(after), float(before)

    def cross_track_times(self, shortest: float, longest: float) -> Array:
        """The times in a range at which the cross-track oscillation passes the target."""
        z, rate, wanted = self.start[2], self.start[5], self.target[2]
        amplitude = float(np.hypot(z, rate))
        if amplitude == 0 or abs(wanted) > amplitude:
            return np.zeros(0)
        first = np.arctan2(rate, z) + np.array([-1, 1]) * np.arccos(wanted / amplitude)
        times = np.add.outer(
            REVOLUTION * np.arange(shortest // REVOLUTION - 1, longest // REVOLUTION + 2), first
        ).ravel()
        return np.unique(times[(times >= shortest) & (times <= longest)])
