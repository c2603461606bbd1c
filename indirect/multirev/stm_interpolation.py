"""Transition matrices of long arcs from a few of their revolutions, at a cost that does not grow with them.

The matrix of one revolution changes slowly along an arc, so the variational equations are integrated over a
few and the rest are interpolated. The result only steers Newton's method, and does not enter the answer.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from extremal.indirect.integrate.ode import Course
from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.arrays import Array, Indices
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN, interpolate

_PICKS = 7
# A burn that has just appeared responds sharply: an arc with one of fewer radians is not taken as smooth.
_SHORT_BURN = 0.25
# Between two integrated revolutions, the gap from one switch to the next changes by at most this share.
_DRIFT = 0.1
# What interpolation may do to an arc's scaled matrix. A Jacobian behind a gate is rough in any case.
_ERROR, _GATED_ERROR = 1e-3, 2e-2


class Partway(NamedTuple):
    """Transition matrices from an arc's start, at places counted in arcs from the start of the path."""

    places: Array
    matrices: Array


def can_skim(path: Extremal) -> bool:
    """Whether the arcs are long, and no quick forcing sets one revolution apart from the next."""
    statement = path.form.statement
    alike = statement.phase is not None and statement.blur is None
    return alike and bool(
        np.diff(path.knots).min() > 2 * TURN and path.span > 2 * _PICKS * TURN * len(path.nodes)
    )


def _corners(switches: Sequence[Array], first: int, last: int) -> list[int]:
    """Revolutions after `first`, up to `last`, between which the switches keep their number and spacing."""
    some = switches[first : last + 1]
    if last - first < 2:
        return [last]
    changes = np.flatnonzero(np.diff([len(places) for places in some]))
    if len(changes):
        middle = first + max(1, int(changes[0]))
    else:
        gaps = np.diff(some, axis=1)
        if (
            np.all(np.ptp(gaps, axis=0) <= _DRIFT * gaps[0])
            and (last - first) * _PICKS < len(switches) + 2 * _PICKS
        ):
            return [last]
        middle = (first + last) // 2
    return _corners(switches, first, middle) + _corners(switches, middle, last)


def _weights(course: Course, turns: int, sharp: bool) -> tuple[Indices, Array]:
    """The revolutions to integrate, and each one's weight in the matrix of every revolution.

    A steady pattern of switches needs only Chebyshev points. Otherwise straight lines join the revolutions
    at which the pattern changes.
    """
    places, every = np.array([crossing.at for crossing in course.crossings[1:]]), np.arange(turns)
    counts = np.histogram(places, 4, (0, TURN * turns))[0]
    if turns >= 3 * _PICKS and np.ptp(counts) <= 4 and not (sharp and np.any(np.diff(places) < _SHORT_BURN)):
        picks = np.round((turns - 1) * (chebpts1(_PICKS) + 1) / 2).astype(int)
        given, wanted = (chebvander(2 * j / turns - 1, _PICKS - 1) for j in (picks, every))
        return picks, wanted @ np.linalg.inv(given)
    switches = np.split(places % TURN, np.searchsorted(places, TURN * (every + 1)))[:turns]
    picks = np.unique([0, *_corners(switches, 0, turns - 1)])
    return picks, interpolate(every.astype(float), picks.astype(float), np.eye(len(picks)))


def _pieces(path: Extremal, starts: list[Array], lengths: list[Array], watch: Watch) -> list[Array]:
    """The transition matrices from each group of `starts`, all integrated side by side."""
    matrices = path.flow.transitions(np.vstack(starts), np.concatenate(lengths), path.constants, watch)
    return np.split(matrices, np.cumsum([len(group) for group in starts])[:-1])


def _factors(path: Extremal, turns: Indices, watch: Watch) -> list[Array]:
    """For each arc, the matrix of each whole revolution and then that of what is left.

    One more revolution is integrated as a test. Where the interpolation fails it, so are all the others.
    """
    form, gated = path.form, path.form.statement.gate is not None
    assert form.phase is not None
    courses = path.fly(watch, [TURN * np.arange(count + 1) for count in turns])
    sharp = gated or not path.smoothing.control
    plans = [_weights(course, count, sharp) for course, count in zip(courses, turns, strict=True)]
    # The test is the last revolution of those furthest from any pick.
    tests = [len(w) - 1 - np.argmax(np.abs(np.arange(len(w))[::-1, None] - p).min(axis=1)) for p, w in plans]
    chosen = [
        np.array([*picks, test, len(weights)]) for (picks, weights), test in zip(plans, tests, strict=True)
    ]
    rests = np.diff(path.knots) - TURN * turns
    pieces = _pieces(
        path,
        [course.samples[some] for course, some in zip(courses, chosen, strict=True)],
        [np.append(np.full(len(some) - 1, TURN), rest) for some, rest in zip(chosen, rests, strict=True)],
        watch,
    )
    factors, failed = [], []
    for arc, ((_, weights), known) in enumerate(zip(plans, pieces, strict=True)):
        factors.append(np.concatenate([np.tensordot(weights, known[:-2], axes=1), known[-1:]]))
        error = np.abs(factors[arc][tests[arc]] - known[-2]) * turns[arc]
        error[:, form.phase] = error[form.size + form.phase] = 0
        if error.max() > (_GATED_ERROR if gated else _ERROR):
            failed.append(arc)
    if failed:
        starts = [courses[arc].samples[:-1] for arc in failed]
        again = _pieces(path, starts, [np.full(turns[arc], TURN) for arc in failed], watch)
        for arc, matrices in zip(failed, again, strict=True):
            factors[arc][:-1] = matrices
    return factors


def skimmed_transitions(path: Extremal, watch: Watch) -> Array:
    return skim(path, watch)[0]


def skim(path: Extremal, watch: Watch) -> tuple[Array, Partway]:
    """Each arc's transition matrix, and those up to each of its whole revolutions."""
    spans = np.diff(path.knots)
    turns = np.ceil(spans / TURN - 1.01).astype(int)
    with np.errstate(over="ignore", invalid="ignore"):
        products = [
            np.array(list(accumulate(factors, lambda so_far, factor: factor @ so_far)))
            for factors in _factors(path, turns, watch)
        ]
    places = [arc + TURN * np.arange(1, count + 1) / spans[arc] for arc, count in enumerate(turns)]
    partway = Partway(np.concatenate(places), np.concatenate([matrices[:-1] for matrices in products]))
    return np.array([matrices[-1] for matrices in products]), partway
