"""The mesh of a mean path."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from extremal.models.core.mayer import MayerPhase
from extremal.models.core.trajectory import Part, Trajectory
from extremal.transcription.averaged.solution import Averaged, longitudes
from extremal.transcription.radau.errors import refined
from extremal.transcription.radau.mesh import Mesh

_MEAN_INTERVALS, _MOST_MEAN_INTERVALS = 6, 96
# Summed scaled errors. Where a control jumps between the longitudes, a finer mesh would only trace the jumps.
_MEAN_TOLERANCE, _DISCONTINUOUS_TOLERANCE = 5e-3, 5e-2


def first_mesh(
    form: MayerPhase, guess: Trajectory, in_full: Callable[[Trajectory], Mesh] | None = None
) -> Mesh:
    """`in_full` gives the mesh of what lies outside the steady part of the guess."""
    edges, breaks = sorted({0.0, *guess.steady, 1.0}), [np.zeros(1)]
    if len(edges) == 2 or in_full is None:
        return _mean_mesh(form, guess)
    for low, high in pairwise(edges):
        part = Part(guess, low * guess.span, (high - low) * guess.span)
        mesh = (
            _mean_mesh(form, part)
            if low == guess.steady[0]
            else in_full(part).through(part.breaks() / part.span)
        )
        breaks.append(low + (high - low) * mesh.breaks[1:])
    return Mesh(np.concatenate(breaks))


def _mean_mesh(form: MayerPhase, guess: Trajectory) -> Mesh:
    """Intervals that share out the length of the guess in scaled states, and its turning."""
    assert form.fast_angle is not None
    s = np.linspace(0, guess.span, 513)
    steps = np.diff(guess.around(s, form.fast_angle, longitudes(1))[0] / form.scale, axis=0)
    lengths = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
    s = np.interp(np.linspace(0, lengths[-1], 49), lengths, s)
    steps = np.diff(guess.around(s, form.fast_angle, longitudes(1))[0] / form.scale, axis=0)
    bends = np.linalg.norm(np.diff(steps, axis=0), axis=1)
    # A curve of length l that turns by a strays about l a^4 from a cubic.
    need = bends**0.8 * (len(steps) / lengths[-1]) ** 0.6
    shares = np.append(0, np.cumsum(_MEAN_INTERVALS / len(steps) + np.append(need, need[-1]) / 2))
    count = int(np.clip(shares[-1], _MEAN_INTERVALS, _MOST_MEAN_INTERVALS))
    return Mesh(np.interp(np.linspace(0, shares[-1], count + 1), shares, s / guess.span))


def is_discontinuous(form: MayerPhase) -> bool:
    return form.switches or form.phase.shadow is not None


def finer_mesh(path: Averaged, slack: float = 1.0) -> Mesh | None:
    """A finer mesh, if a mean path's errors are too large. A smooth one is allowed `slack` times more."""
    tolerance = _DISCONTINUOUS_TOLERANCE if is_discontinuous(path.form) else slack * _MEAN_TOLERANCE
    if (
        mesh := refined(mean := path.mean_part, tolerance, min(2 * len(mean.mesh), _MOST_MEAN_INTERVALS))
    ) is None:
        return None
    (first, last), breaks = path.steady, path.mesh.breaks
    before, after = breaks[: np.argmax(path.averaged)], breaks[np.flatnonzero(path.averaged)[-1] + 2 :]
    return replace(mesh, breaks=np.concatenate([before, first + (last - first) * mesh.breaks, after]))
