"""What is read off a mean path for the next solve: its mesh, its arrival and its short-period ends."""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column
from extremal.models.core.mayer import Form
from extremal.models.core.symmetry import turned
from extremal.models.core.trajectory import TURN, Trajectory
from extremal.transcription.radau.collocation import Averaging
from extremal.transcription.radau.errors import refined
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Averaged, harmonics, longitudes

_MEAN_INTERVALS, _MOST_MEAN_INTERVALS = 6, 96
# Summed scaled errors. Where a control jumps between the longitudes, a finer mesh would only trace the jumps.
_MEAN_TOLERANCE, _JUMPY_MEAN_TOLERANCE = 5e-3, 5e-2
# Longitudes of the first averaged solve and of the last. A gate's edge needs twice as many.
_COARSE_LONGITUDES, _LONGITUDES = 16, 32


def first_averaging(form: Form, guess: Trajectory) -> Averaging:
    return Averaging(_COARSE_LONGITUDES * (2 if form.statement.gate else 1), nearest_arrival(form, guess))


def first_mesh(form: Form, guess: Trajectory) -> Mesh:
    """Intervals that share out the length of the guess in scaled states, and its turning."""
    assert form.phase is not None
    s = np.linspace(0, guess.span, 513)
    steps = np.diff(guess.around(s, form.phase, longitudes(1))[0] / form.scale, axis=0)
    lengths = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
    s = np.interp(np.linspace(0, lengths[-1], 49), lengths, s)
    steps = np.diff(guess.around(s, form.phase, longitudes(1))[0] / form.scale, axis=0)
    bends = np.linalg.norm(np.diff(steps, axis=0), axis=1)
    # A curve of length l that turns by a strays about l a^4 from a cubic.
    need = bends**0.8 * (len(steps) / lengths[-1]) ** 0.6
    shares = np.append(0, np.cumsum(_MEAN_INTERVALS / len(steps) + np.append(need, need[-1]) / 2))
    count = int(np.clip(shares[-1], _MEAN_INTERVALS, _MOST_MEAN_INTERVALS))
    return Mesh(np.interp(np.linspace(0, shares[-1], count + 1), shares, s / guess.span))


def nearest_arrival(form: Form, guess: Trajectory) -> float:
    """The phase at which the guess comes nearest to the end conditions."""
    phases = longitudes(64)
    states = np.tile(guess.ends().states[1], (len(phases), 1))
    states[:, form.phase] = phases
    misses = form.measure(ca.sumsqr(column(*form.end.equal)), states)[:, 0]
    return float(phases[np.argmin(np.nan_to_num(misses, nan=np.inf))])


def rephased(path: Averaged) -> tuple[Averaged, float]:
    """A symmetric mean path, turned so that it starts at the cheapest phase; and its arrival phase."""
    angle = _lateness(path)
    states, costates, _ = turned(path.form, angle, path.states, path.costates)
    controls = path.steering_at(path.mesh.nodes, np.tile(path.angles - angle, (len(path.mesh.nodes), 1)))
    path = replace(path, states=states, costates=costates, controls=controls.reshape(path.controls.shape))
    return path, nearest_arrival(path.form, path)


def true_ends(path: Averaged, arrival: float) -> Averaging:
    """The finest averaging, with the short-period terms of `path` at both ends.

    Those terms add -costate . w(phase) to the cost, so a free arrival moves to the phase where that is least.
    """
    first, last = path.ripple_at(np.array([0.0, 1.0]))[..., : path.form.size]
    first[:, path.phase] = last[:, path.phase] = 0
    count, phases = len(first) // 2, longitudes(256)
    if not path.form.placed:
        arrival = float(phases[np.argmax(harmonics(phases, count) @ last @ path.costates[-1, -1])])
    return Averaging(
        _LONGITUDES * (2 if path.form.statement.gate else 1),
        arrival,
        None,
        harmonics(path.states[0, 0, path.phase], count) @ first,
        last,
    )


def nearby(path: Averaged, ends: Averaging) -> tuple[Averaging, float]:
    """The nearest arrival phase that is about as cheap as any, and how far beyond the path's end it lies.

    A least time may allow no shorter sweep, so it looks only ahead.
    """
    assert ends.end_ripple is not None
    extras = longitudes(256) - (0 if path.form.timed else np.pi)
    phases = path.states[-1, -1, path.phase] + extras
    gains = harmonics(phases, len(ends.end_ripple) // 2) @ ends.end_ripple @ path.costates[-1, -1]
    peaks = (gains >= np.maximum(np.roll(gains, 1), np.roll(gains, -1))) & (
        gains > gains.max() - np.ptp(gains) / 4
    )
    best = np.argmin(np.where(peaks, np.abs(extras), np.inf))
    return replace(ends, arrival=float(phases[best] % TURN)), float(extras[best])


def natural_worth(path: Averaged, arrival: float) -> float:
    """A bound on what the ends' short-period terms that owe nothing to the control do to the cost.

    Those of thrust and of time are left out: they never amount to a revolution where they arise.
    """
    coasting = replace(path, controls=0 * path.controls)
    ripples = coasting.ripple_at(np.array([0.0, 1.0]))[..., : path.form.size]
    ripples[..., ~path.form.slow] = 0
    waves = harmonics(np.array([path.states[0, 0, path.phase], arrival]), ripples.shape[1] // 2)
    costates = np.array([path.costates[0, 0], path.costates[-1, -1]])
    return float(np.abs(np.einsum("ek,ekz,ez->e", waves, ripples, costates)).sum())


def is_jumpy(form: Form) -> bool:
    return form.switches or form.statement.gate is not None


def finer_mesh(path: Averaged, slack: float = 1.0) -> Mesh | None:
    """A finer mesh, if a mean path's errors are too large. A smooth one is allowed `slack` times more."""
    tolerance = _JUMPY_MEAN_TOLERANCE if is_jumpy(path.form) else slack * _MEAN_TOLERANCE
    return refined(path, tolerance, min(2 * len(path.mesh), _MOST_MEAN_INTERVALS))


def _lateness(path: Averaged) -> float:
    """How far the start's phase lies beyond the one at which the short-period terms would cost least."""
    size, phases = path.form.size, longitudes(256)
    ripple, costate = path.ripple_at(np.zeros(1))[0, :, :size], path.costates[0, 0].copy()
    costate[path.phase] = 0
    return float(
        path.states[0, 0, path.phase]
        - phases[np.argmin(harmonics(phases, len(ripple) // 2) @ ripple @ costate)]
    )


def stretched(path: Averaged, extra: float) -> Averaged:
    """The same mean path with `extra` more phase swept along it."""
    extra = max(extra, -0.9 * path.span)
    states = path.states.copy()
    states[..., path.phase] += extra * path.mesh.spread(path.mesh.scheme.points).reshape(len(path.mesh), -1)
    return replace(path, states=states, length=path.span + extra)
