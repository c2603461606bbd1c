"""A result's states, spaced so that the readers of ephemeris files interpolate them to within metres."""

from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from extremal.models.astro.bodies import BODIES, Body, body_axes
from extremal.models.astro.frames import in_frame
from extremal.models.catalogue import problem_table
from extremal.models.core.arrays import Array, column
from extremal.models.core.errors import InputError
from extremal.models.inputs.table import Table
from extremal.results.record import Record
from extremal.results.rows import Rows, rows_by_phase

TIME_DIGITS = 6  # the most that common readers keep
# What readers use: the points, and whether with their velocities (Hermite) or without (Lagrange).
_READERS = ((4, True), (8, False), (8, True))
# Metres, midway between rows. A third of what is promised leaves room for the places between those.
_TOLERANCE = 3.0
# Errors fall at least as this power of the spacing, which is about what a switch of the thrust leaves.
_ORDER = 4
# A gap is cut for this share of the tolerance, since new rows fall differently about each switch.
_AIM = 0.1
# A polynomial through uneven points swings, so the spacing grows by at most this share from row to row.
_GROWTH = 0.15
_ROUNDS, _MOST_ROWS, _ROWS_AT_A_TIME = 12, 4_000_000, 50_000


class Ephemeris(NamedTuple):
    """Seconds since `epoch`, with positions and velocities in SI and in ICRF axes about `centre`.

    `error` is the largest that any of the readers makes midway between two rows. `segments` are the rows of
    each phase. The velocity may jump from one to the next, and no reader may interpolate across.
    """

    epoch: datetime
    centre: str
    times: Array
    positions: Array
    velocities: Array
    error: float
    segments: list[slice]


def _interpolated(rows: Array, times: Array, gaps: slice, points: int, hermite: bool) -> Array:
    """The position at one time in each of those gaps between rows, from the nearest rows."""
    points = min(points, len(rows))
    first = np.clip(np.arange(len(rows) - 1)[gaps] - (points // 2 - 1), 0, len(rows) - points)
    near = rows[first[:, None] + np.arange(points)]
    ahead = times[:, None] - near[..., 0]
    apart = near[:, :, None, 0] - near[:, None, :, 0]
    inverse = np.divide(1, apart, out=np.zeros_like(apart), where=apart != 0)
    basis = np.prod(np.where(np.eye(points, dtype=bool), 1, ahead[:, None, :] * inverse), axis=2)
    if not hermite:
        return np.asarray(np.einsum("ij,ijk->ik", basis, near[..., 1:4]))
    values = (1 - 2 * inverse.sum(axis=2) * ahead)[..., None] * near[..., 1:4] + ahead[..., None] * near[
        ..., 4:
    ]
    return np.asarray(np.einsum("ij,ijk->ik", basis**2, values))


def _errors(rows: Array, middles: Array) -> Array:
    parts = []
    for first in range(0, len(middles), _ROWS_AT_A_TIME):
        true = middles[gaps := slice(first, first + _ROWS_AT_A_TIME)]
        found = [_interpolated(rows, true[:, 0], gaps, *reader) for reader in _READERS]
        parts.append(np.linalg.norm(found - true[:, 1:4], axis=2).max(axis=0))
    return np.concatenate(parts)


def _finer(s: Array, errors: Array) -> Array:
    middles = (s[1:] + s[:-1]) / 2
    wanted = np.diff(s) * np.clip((_AIM * _TOLERANCE / np.maximum(errors, 1e-300)) ** (1 / _ORDER), 0.3, 1)
    slope = _GROWTH * middles
    wanted = np.minimum.accumulate(wanted - slope) + slope
    wanted = np.minimum.accumulate((wanted + slope)[::-1])[::-1] - slope
    counts = np.append(0, np.cumsum(np.diff(s) / wanted))
    return np.asarray(np.interp(np.linspace(0, counts[-1], int(counts[-1]) + 2), counts, s))


def _spaced(table: Rows) -> tuple[Array, float]:
    """Rows of time, position and velocity, and the error that is left."""
    motion, span = column(table.expressions[:7]), table.path.span
    if not span:
        return table.measure(motion)[:1], 0.0
    s: Array = np.linspace(0, span, table.even_rows)
    for _ in range(_ROUNDS):
        both = np.interp(np.arange(2 * len(s) - 1) / 2, np.arange(len(s)), s)
        states = table.measure(motion, table.path.sample(both))
        rounded = np.round(states[:, :1], TIME_DIGITS)
        states[:, 1:4] += (rounded - states[:, :1]) * states[:, 4:]
        states[:, :1] = rounded
        errors = _errors(rows := states[::2], states[1::2])
        if not errors.max() > _TOLERANCE or len(s := _finer(s, errors)) > _MOST_ROWS:
            break
    later = rows[1:, 0] > np.maximum.accumulate(rows[:-1, 0])
    return rows[np.append(True, later)], float(errors.max())


def ephemeris_of(result: Record) -> Ephemeris:
    """Raises `InputError` unless it is a solution in physical units, in an inertial frame, with an epoch."""
    legs, problem = result._legs, problem_table(result.problem)
    if result.status == "failed" or not legs:
        raise InputError("result", "holds no solution, so there is no path to export")
    if result.summary["units"] == "canonical" or len(legs) > 1 or not legs[0].mission.view.inertial:
        raise InputError("result", "has no ephemeris, which needs physical units and an inertial frame")
    if (
        epoch := (Table({"epoch": launch}) if (launch := result.details.get("departure")) else problem).epoch(
            "epoch"
        )
    ) is None:
        raise InputError(
            "epoch", "missing; an ephemeris needs the date. Add it to the problem and solve again"
        )
    centre = str(result.details.get("body") or problem.table("body").choice("name", BODIES, ""))
    centre = centre if centre in BODIES else ""
    axes = body_axes(in_frame(problem, BODIES.get(centre, Body("", 1.0, 0.0))))
    parts, errors = zip(*map(_spaced, rows_by_phase(legs[0].mission, legs[0].solution)), strict=True)
    rows, firsts = np.vstack(parts), np.cumsum([0, *map(len, parts)]).tolist()
    segments = [slice(*pair) for pair in pairwise(firsts)]
    return Ephemeris(
        epoch, centre, rows[:, 0], rows[:, 1:4] @ axes, rows[:, 4:] @ axes, max(errors), segments
    )
