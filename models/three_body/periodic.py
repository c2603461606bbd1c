"""A periodic orbit: found from a state on it, and written as a Fourier series in Sundman's variable."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.three_body.system import System, acceleration, runge_kutta, sundman

# Steps in s: for a search, and for an orbit that is kept, whose error is then that of round-off.
ROUGH_STEP, FINE_STEP = 0.04, 1e-3
_LONGEST_SPAN = 200.0
# A harmonic below this is dropped.
_NEGLIGIBLE = 2e-12
# A coast counts as a return within this share of its own extent, and is closed to within the second.
_RETURN, _CLOSED = 0.02, 1e-11


@cache
def _step(tangents: bool) -> ca.Function:
    """Of the state and the time; and of their derivatives in the first state and the steps' length."""
    y, step, mass_ratio = ca.SX.sym("y", 7), ca.SX.sym("step"), ca.SX.sym("mass_ratio")
    rates = sundman(mass_ratio, y[:3]) * column(y[3:6], acceleration(mass_ratio, y[:3], y[3:6]), 1)
    after, given = runge_kutta(rates, y, step), ca.vertcat(step, mass_ratio)
    if not tangents:
        return ca.Function("step", [y, given], [after], {"cse": True})
    matrix = ca.SX.sym("matrix", 7, 7)
    carried = ca.jtimes(after, ca.vertcat(y, step), ca.vertcat(matrix, ca.DM.eye(7)[6, :]))
    return ca.Function(
        "step", [column(y, ca.vec(matrix)), given], [column(after, ca.vec(carried))], {"cse": True}
    )


@lru_cache(maxsize=32)
def _repeated(tangents: bool, count: int) -> ca.Function:
    return _step(tangents).fold(count) if tangents else _step(tangents).mapaccum(count)


def _count(span: float, step: float) -> int:
    """A power of two, so that few functions are built."""
    return int(2 ** np.ceil(np.log2(max(abs(span) / step, 16))))


def coast(system: System, state: Array, span: float, step: float) -> Array:
    """Rows of the state and the time, at equal steps of s from 0 to `span`."""
    count, first = _count(span, step), np.append(state, 0.0)
    return np.vstack([first, np.asarray(_repeated(False, count)(first, [span / count, system.mass_ratio])).T])


def linearised(system: System, state: Array, span: float, step: float) -> tuple[Array, Array]:
    """The last state and time, and their derivatives in the first state and in the span."""
    count, matrix = _count(span, step), np.diag([1.0] * 6 + [0])
    first = np.concatenate([state, [0.0], matrix.ravel()])
    last = np.asarray(_repeated(True, count)(first, [span / count, system.mass_ratio])).ravel()
    return last[:7], last[7:].reshape(7, 7).T / [*[1] * 6, count]


@dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """It passes through `state`, and closes after a `span` of s. Its phase is 2 pi s / span."""

    system: System
    state: Array
    span: float

    @cached_property
    def _rows(self) -> Array:
        return coast(self.system, self.state, self.span, FINE_STEP)

    @property
    def period(self) -> float:
        return float(self._rows[-1, 6])

    @property
    def points(self) -> Array:
        """Some hundreds of its states, the first again at the end."""
        return self._rows[:: max(1, len(self._rows) // 256), :6]

    @cached_property
    def stability(self) -> float:
        """(L + 1 / L) / 2 for the largest eigenvalue L of the monodromy matrix: 1 if it is stable."""
        monodromy = linearised(self.system, self.state, self.span, FINE_STEP)[1][:6, :6]
        largest = float(np.abs(np.linalg.eigvals(monodromy)).max())
        return (largest + 1 / largest) / 2

    @cached_property
    def _harmonics(self) -> Array:
        rows = self._rows[:, :6]
        closed = (rows - np.linspace(0 * rows[0], rows[-1] - rows[0], len(rows)))[:-1]
        harmonics = 2 * np.fft.rfft(closed, axis=0) / len(closed)
        harmonics[0] /= 2
        return np.asarray(harmonics[: 1 + np.flatnonzero(np.abs(harmonics).max(axis=1) > _NEGLIGIBLE)[-1]])

    def at(self, phases: Array) -> Array:
        return np.asarray(
            (np.exp(1j * np.outer(phases, np.arange(len(self._harmonics)))) @ self._harmonics).real
        )

    def series(self, phase: ca.SX) -> ca.SX:
        angles = phase * ca.DM(np.arange(len(self._harmonics)))
        return ca.DM(self._harmonics.real.T) @ ca.cos(angles) - ca.DM(self._harmonics.imag.T) @ ca.sin(angles)

    def miss(self, phase: float, state: Array) -> float:
        """How far `state` is from the orbit at that phase, by a coast of its own from the nearer side."""
        span = ((phase + np.pi) % REVOLUTION - np.pi) / REVOLUTION * self.span
        return float(np.abs(coast(self.system, self.state, span, FINE_STEP / 2)[-1, :6] - state).max())


def _first_return(system: System, state: Array) -> float | None:
    rows = coast(system, state, _LONGEST_SPAN, ROUGH_STEP / 2)[:, :6] - state
    chords = np.diff(rows, axis=0)
    shares = -np.sum(rows[:-1] * chords, axis=1) / np.maximum(np.sum(chords**2, axis=1), 1e-300)
    misses = np.linalg.norm(rows[:-1] + np.clip(shares, 0, 1)[:, None] * chords, axis=1)
    extents = np.maximum.accumulate(np.linalg.norm(rows[:-1], axis=1))
    returns = np.flatnonzero((shares >= 0) & (shares <= 1) & (misses < _RETURN * extents) & (extents > 1e-9))
    return float(returns[0] + shares[returns[0]]) * _LONGEST_SPAN / len(chords) if len(returns) else None


def orbit_through(system: System, state: Array) -> PeriodicOrbit | None:
    """The nearest, if there is one, by Gauss and Newton's shortest steps from a coast's first return."""
    if (span := _first_return(system, state)) is None:
        return None
    unknowns, planar = np.append(state, span), not state[[2, 5]].any()
    for _ in range(12):
        last, matrix = linearised(system, unknowns[:6], unknowns[6], FINE_STEP)
        gap = last[:6] - unknowns[:6]
        if not np.isfinite(matrix).all() or abs(unknowns[6] / span - 1) > 0.1:
            return None
        if np.abs(gap).max() < _CLOSED * max(1.0, np.abs(matrix).max() / 1000):
            return PeriodicOrbit(system, unknowns[:6], float(unknowns[6]))
        # Jacobi's integral makes one equation redundant. The span is all but free.
        weights = np.append(np.ones(6), 1e3)
        left, values, right = np.linalg.svd((matrix[:6] - np.eye(6, 7)) * weights, full_matrices=False)
        unknowns = unknowns - weights * (right[:5].T @ (left[:, :5].T @ gap / values[:5]))
        unknowns[[2, 5]] *= not planar
    return None
