"""State-transition matrices (STMs) of long segments, from a few of their revolutions.

The matrix of one revolution changes slowly along a segment, so the variational equations are integrated over
a few and the rest are interpolated. They steer Newton's method and the second-order test, and do not enter
the path.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from extremal.indirect.integrate.ode import Propagation
from extremal.indirect.pmp.arcs import Arc
from extremal.models.core.arrays import Array, Indices
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION, interpolate

_PICKS = 7
# A segment between two touch points, for one, is integrated whole.
_SHORT_SEGMENT = 2 * REVOLUTION
# A burn that has just appeared responds sharply: a segment with one of fewer radians is not taken as smooth.
_SHORT_BURN = 0.25
# Between two integrated revolutions, the gap from one switch to the next changes by at most this share.
_DRIFT = 0.1
# What interpolation may do to a segment's scaled STM. A Jacobian with a shadow is rough in any case.
_ERROR, _SHADOWED_ERROR = 1e-3, 2e-2


class IntermediateStms(NamedTuple):
    """STMs from a segment's start, at places counted in segments from the start of the arc."""

    places: Array
    matrices: Array


def can_interpolate(arc: Arc) -> bool:
    """Whether most of the arc is in long segments, and no quick forcing sets revolutions apart."""
    phase = arc.form.phase
    alike = phase.fast_angle is not None and phase.spin_averaging is None and not arc.flow.carried.numel()
    spans = np.diff(arc.knots)
    long = spans[spans > _SHORT_SEGMENT]
    return alike and bool(long.sum() > max(2 * _PICKS * REVOLUTION * len(long), arc.span / 2))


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


def _weights(propagation: Propagation, revolutions: int, sharp: bool) -> tuple[Indices, Array]:
    """The revolutions to integrate, and each one's weight in the matrix of every revolution.

    A steady pattern of switches needs only Chebyshev points. Otherwise straight lines join the revolutions
    at which the pattern changes.
    """
    if not revolutions:
        return np.zeros(0, int), np.zeros((0, 0))
    places, every = np.array([crossing.at for crossing in propagation.crossings[1:]]), np.arange(revolutions)
    counts = np.histogram(places, 4, (0, REVOLUTION * revolutions))[0]
    if (
        revolutions >= 3 * _PICKS
        and np.ptp(counts) <= 4
        and not (sharp and np.any(np.diff(places) < _SHORT_BURN))
    ):
        picks = np.round((revolutions - 1) * (chebpts1(_PICKS) + 1) / 2).astype(int)
        given, wanted = (chebvander(2 * j / revolutions - 1, _PICKS - 1) for j in (picks, every))
        return picks, wanted @ np.linalg.inv(given)
    switches = np.split(places % REVOLUTION, np.searchsorted(places, REVOLUTION * (every + 1)))[:revolutions]
    picks = np.unique([0, *_corners(switches, 0, revolutions - 1)])
    return picks, interpolate(every.astype(float), picks.astype(float), np.eye(len(picks)))


def _pieces(arc: Arc, starts: list[Array], lengths: list[Array], monitor: Monitor) -> list[Array]:
    """The STMs from each group of `starts`, all integrated side by side."""
    matrices = arc.flow.stms(np.vstack(starts), np.concatenate(lengths), arc.constants, monitor)
    return np.split(matrices, np.cumsum([len(group) for group in starts])[:-1])


def _factors(arc: Arc, revolutions: Indices, monitor: Monitor) -> list[Array]:
    """For each segment, the matrix of each whole revolution and then that of what is left.

    One more revolution is integrated as a test. Where the interpolation fails it, so are all the others.
    """
    form, shadowed = arc.form, arc.form.phase.shadow is not None
    assert form.fast_angle is not None
    propagations = arc.propagate(monitor, [REVOLUTION * np.arange(count + 1) for count in revolutions])
    sharp = shadowed or not arc.smoothing.control
    plans = [
        _weights(propagation, count, sharp)
        for propagation, count in zip(propagations, revolutions, strict=True)
    ]
    # The test is the last revolution of those furthest from any pick.
    tests = [
        len(w) - 1 - np.argmax(np.abs(np.arange(len(w))[::-1, None] - p).min(axis=1)) if len(w) else 0
        for p, w in plans
    ]
    chosen = [
        np.array([*picks, test, len(weights)] if len(weights) else [0])
        for (picks, weights), test in zip(plans, tests, strict=True)
    ]
    rests = np.diff(arc.knots) - REVOLUTION * revolutions
    pieces = _pieces(
        arc,
        [propagation.samples[some] for propagation, some in zip(propagations, chosen, strict=True)],
        [
            np.append(np.full(len(some) - 1, REVOLUTION), rest)
            for some, rest in zip(chosen, rests, strict=True)
        ],
        monitor,
    )
    factors, failed = [], []
    for i, ((_, weights), known) in enumerate(zip(plans, pieces, strict=True)):
        if not len(weights):
            factors.append(known)
            continue
        factors.append(np.concatenate([np.tensordot(weights, known[:-2], axes=1), known[-1:]]))
        error = np.abs(factors[i][tests[i]] - known[-2]) * revolutions[i]
        error[:, form.fast_angle] = error[form.size + form.fast_angle] = 0
        if error.max() > (_SHADOWED_ERROR if shadowed else _ERROR):
            failed.append(i)
    if failed:
        starts = [propagations[i].samples[:-1] for i in failed]
        again = _pieces(arc, starts, [np.full(revolutions[i], REVOLUTION) for i in failed], monitor)
        for i, matrices in zip(failed, again, strict=True):
            factors[i][:-1] = matrices
    return factors


def interpolated_stms(arc: Arc, monitor: Monitor) -> tuple[Array, IntermediateStms]:
    """Each segment's STM, and those up to each of its whole revolutions."""
    spans = np.diff(arc.knots)
    revolutions = np.ceil(spans / REVOLUTION - 1.01).astype(int) * (spans > _SHORT_SEGMENT)
    with np.errstate(over="ignore", invalid="ignore"):
        products = [
            np.array(list(accumulate(factors, lambda so_far, factor: factor @ so_far)))
            for factors in _factors(arc, revolutions, monitor)
        ]
    places = [i + REVOLUTION * np.arange(1, count + 1) / spans[i] for i, count in enumerate(revolutions)]
    intermediate = IntermediateStms(
        np.concatenate(places), np.concatenate([matrices[:-1] for matrices in products])
    )
    return np.array([matrices[-1] for matrices in products]), intermediate
