"""What the short-period terms of a mean path say about its ends: their offsets, and the best arrival."""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.symmetry import rotated
from extremal.models.core.trajectory import REVOLUTION, Trajectory
from extremal.transcription.averaged.collocation import Averaging
from extremal.transcription.averaged.solution import Averaged, harmonics, longitudes

# Longitudes of the first averaged solve and of the last. A shadow's edge needs twice as many.
_COARSE_LONGITUDES, _LONGITUDES = 16, 32


def first_averaging(form: MayerPhase, guess: Trajectory) -> Averaging:
    return Averaging(_COARSE_LONGITUDES * (2 if form.phase.shadow else 1), nearest_arrival(form, guess))


def nearest_arrival(form: MayerPhase, guess: Trajectory) -> float:
    """The fast angle at which the guess comes nearest to the end conditions."""
    angles = longitudes(64)
    states = np.tile(guess.ends().states[1], (len(angles), 1))
    states[:, form.fast_angle] = angles
    misses = form.measure(ca.sumsqr(column(*form.mean_end.equalities)), states)[:, 0]
    return float(angles[np.argmin(np.nan_to_num(misses, nan=np.inf))])


def rotated_to_best_start(path: Averaged) -> Averaged:
    """A symmetric mean path, rotated so that it starts where its short-period terms cost least."""
    angle = _lateness(path)
    states, costates, _ = rotated(path.form, angle, path.states, path.costates)
    controls = path.steering_at(path.mesh.nodes, np.tile(path.angles - angle, (len(path.mesh.nodes), 1)))
    path = replace(path, states=states, costates=costates, controls=controls.reshape(path.controls.shape))
    return replace(path, arrival=nearest_arrival(path.form, path))


def from_best_start(path: Averaged) -> Averaged:
    """A mean path whose start is free, begun at the fast angle where its short-period terms cost least."""
    states = path.states.copy()
    states[path.averaged, :, path.fast_angle] -= (_lateness(path) + np.pi) % REVOLUTION - np.pi
    return replace(path, states=states)


def _terms(path: Averaged) -> Array:
    """The short-period terms of the states at both ends, but for the fast angle's own."""
    terms = path.short_period_at(np.array([0.0, 1.0]))[..., : path.form.size]
    terms[..., path.fast_angle] = 0
    return terms


def _felt(path: Averaged) -> Array:
    """Those that the cost feels: conditions on mean states take the natural ones off again."""
    if not any(mean := path.form.has_mean_form):
        return _terms(path)
    natural = _terms(replace(path, controls=0 * path.controls)) * path.form.slow
    return np.asarray(_terms(path) - natural * np.reshape(mean, (2, 1, 1)))


def osculating_ends(path: Averaged, arrival: float) -> Averaging:
    """The finest averaging, with the short-period terms of `path` at both ends of its mean part.

    Those terms add -costate . w(angle) to the cost, so a free arrival moves to the angle where that is least.
    """
    first, last = _terms(path := path.mean_part)
    count, angles = len(first) // 2, longitudes(256)
    if not path.form.rendezvous:
        arrival = float(angles[np.argmax(harmonics(angles, count) @ _felt(path)[1] @ path.costates[-1, -1])])
    return Averaging(
        _LONGITUDES * (2 if path.form.phase.shadow else 1),
        arrival,
        None,
        harmonics(path.states[0, 0, path.fast_angle], count) @ first,
        last,
    )


def nearby(path: Averaged, ends: Averaging) -> tuple[Averaging, float]:
    """The nearest arrival angle that is about as cheap as any, and how far beyond the path's end it lies.

    A least time may allow no smaller transfer angle, so it looks only ahead.
    """
    assert ends.end_short_period is not None
    extras = longitudes(256) - (0 if path.form.minimum_time else np.pi)
    angles = path.states[-1, -1, path.fast_angle] + extras
    gains = harmonics(angles, len(ends.end_short_period) // 2) @ _felt(path)[1] @ path.costates[-1, -1]
    peaks = (gains >= np.maximum(np.roll(gains, 1), np.roll(gains, -1))) & (
        gains > gains.max() - np.ptp(gains) / 4
    )
    best = np.argmin(np.where(peaks, np.abs(extras), np.inf))
    return replace(ends, arrival=float(angles[best] % REVOLUTION)), float(extras[best])


def natural_effect(path: Averaged, arrival: float) -> float:
    """A bound on what the ends' short-period terms that owe nothing to the control do to the cost.

    Those of thrust and of time are left out: they never amount to a revolution where they arise.
    """
    short_periods = _felt(replace(path, controls=0 * path.controls)) * path.form.slow
    waves = harmonics(np.array([path.states[0, 0, path.fast_angle], arrival]), short_periods.shape[1] // 2)
    costates = np.array([path.costates[0, 0], path.costates[-1, -1]])
    return float(np.abs(np.einsum("ek,ekz,ez->e", waves, short_periods, costates)).sum())


def _lateness(path: Averaged) -> float:
    """How far the start's fast angle lies beyond the one at which the short-period terms would cost least."""
    short_period, costate, angles = _felt(path)[0], path.costates[0, 0], longitudes(256)
    return float(
        path.states[0, 0, path.fast_angle]
        - angles[np.argmin(harmonics(angles, len(short_period) // 2) @ short_period @ costate)]
    )


def stretched(path: Averaged, extra: float) -> Averaged:
    """The same mean path with a transfer angle that is `extra` larger."""
    (first, last), mesh = path.steady, path.mesh
    extra = max(extra, -0.9 * (last - first) * path.span)

    def added(fractions: Array) -> Array:
        return np.asarray(extra * np.clip((fractions - first) / (last - first), 0, 1))

    def moved(fractions: Array) -> Array:
        return (fractions * path.span + added(fractions)) / (path.span + extra)

    states, shifts = path.states.copy(), added(mesh.spread(mesh.scheme.points)).reshape(len(mesh), -1)
    states[..., path.fast_angle] += shifts
    path = replace(path, states=states)
    if path.averaged.all():
        return replace(path, length=path.span + extra)
    (first, last), mesh = moved(np.array(path.steady)).tolist(), replace(mesh, breaks=moved(mesh.breaks))
    return replace(path, length=path.span + extra, mesh=mesh, steady=(first, last))
