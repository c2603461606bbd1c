"""Lambert's problem for many pairs of places at once, with mu = 1.

The time is written in Lancaster and Blanchard's variable x, as in Izzo, "Revisiting Lambert's problem". Each
branch of it is monotonic, so bisection finds its root without fail.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremal.models.core.arrays import Array, Indices

_BISECTIONS, _NEWTON_STEPS = 11, 3
# The x of the fastest hyperbola that is looked for.
_FASTEST = 3.0


class Conics(NamedTuple):
    """For the pairs `rows`: the velocities at both ends, and the angle swept."""

    rows: Indices
    leaving: Array
    arriving: Array
    angle: Array


def _time(x: Array, shape: Array, turns: int) -> tuple[Array, Array]:
    """And its derivative in x."""
    gap = 1 - x * x
    y, root = np.sqrt(1 - shape**2 * gap), np.sqrt(np.abs(gap))
    sine = (y - x * shape) * root
    angle = np.where(gap > 0, np.arctan2(sine, x * y + shape * gap), np.arcsinh(sine))
    time = ((angle + turns * np.pi) / root - x + shape * y) / gap
    return time, (3 * time * x - 2 + 2 * shape**3 * x / y) / gap


def _bisected(
    is_beyond: Callable[[Array], NDArray[np.bool_]], near: Array, far: Array
) -> tuple[Array, Array]:
    for _ in range(_BISECTIONS):
        beyond = is_beyond(middle := (near + far) / 2)
        near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
    return near, far


def _root(time: Array, shape: Array, turns: int, quickest: Array, slowest: float) -> Array:
    near, far = _bisected(lambda x: _time(x, shape, turns)[0] > time, quickest, np.full_like(time, slowest))
    x = (near + far) / 2
    for _ in range(_NEWTON_STEPS):
        value, slope = _time(x, shape, turns)
        x = np.clip(x - (value - time) / slope, np.minimum(near, far), np.maximum(near, far))
    return x


def _branches(time: Array, shape: Array, most_turns: int) -> Iterator[tuple[Indices, int, Array]]:
    rows = np.flatnonzero(time > _time(np.array(_FASTEST), shape, 0)[0])
    # The offset keeps every midpoint off the parabola, x = 1.
    yield rows, 0, _root(time[rows], shape[rows], 0, np.full(len(rows), _FASTEST + 1e-3), -1.0)
    for turns in range(1, most_turns + 1):
        rows = np.flatnonzero(time > turns * np.pi)
        own, ones = shape[rows], np.ones(len(rows))
        quickest = _bisected(lambda x: _time(x, own, turns)[1] > 0, -ones, ones)[0]  # noqa: B023
        kept = time[rows] > _time(quickest, own, turns)[0]
        for slowest in (-1.0, 1.0):
            yield rows[kept], turns, _root(time[rows][kept], own[kept], turns, quickest[kept], slowest)


def conics(first: Array, last: Array, durations: Array, most_turns: int) -> Conics:
    """Every conic that goes from a row of `first` to that of `last` in its time, the positive way about z."""
    near, far, chord = (np.linalg.norm(vector, axis=1) for vector in (first, last, last - first))
    normal, half = np.cross(first, last), (near + far + chord) / 2
    sense, sine = np.where(normal[:, 2] < 0, -1.0, 1.0), np.linalg.norm(normal, axis=1)
    shape, parts = sense * np.sqrt(np.maximum(1 - chord / half, 0)), []
    angle = np.arctan2(sense * sine, np.sum(first * last, axis=1)) % (2 * np.pi)
    with np.errstate(all="ignore"):
        normal *= (sense / sine)[:, None]
        for rows, turns, x in _branches(durations * np.sqrt(2 / half**3), shape, most_turns):
            own, size, ratio = shape[rows], np.sqrt(half[rows] / 2), ((near - far) / chord)[rows]
            y = np.sqrt(1 - own**2 * (1 - x * x))
            momentum = size * np.sqrt(1 - ratio**2) * (y + own * x)
            difference, total = size * (own * y - x), size * ratio * (own * y + x)
            velocities = [
                (radial[:, None] * r + momentum[:, None] * np.cross(normal[rows], r))
                / np.sum(r * r, axis=1)[:, None]
                for r, radial in ((first[rows], difference - total), (last[rows], -difference - total))
            ]
            found = np.isfinite(np.hstack(velocities)).all(axis=1)
            parts.append([part[found] for part in (rows, *velocities, angle[rows] + 2 * np.pi * turns)])
    return Conics(*map(np.concatenate, zip(*parts, strict=True)))
