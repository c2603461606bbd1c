"""The direct stage: collocate from a guess, refine the mesh, and match an averaged path to its true ends."""

from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from extremal.models.arrays import column
from extremal.models.form import SHARP, Form, Smoothing
from extremal.models.symmetry import turned
from extremal.models.trajectory import TURN, Trajectory
from extremal.models.watch import Failure, Watch
from extremal.transcription.collocated import Averaged, Collocated, harmonics, longitudes
from extremal.transcription.collocation import Averaging, Transcription
from extremal.transcription.errors import refined
from extremal.transcription.mesh import Mesh
from extremal.transcription.program import IpoptOptions, Outcome, Solver

# About 2 GB in IPOPT's factorisation.
MOST_INTERVALS = 20_000
_MEAN_INTERVALS, _STEPPED_INTERVALS, _MOST_MEAN_INTERVALS = 6, 10, 96
# Summed scaled errors. Where a control jumps between the longitudes, a finer mesh would only trace the jumps.
_MEAN_TOLERANCE, _JUMPY_MEAN_TOLERANCE = 5e-3, 5e-2
# Errors up to this many times that are mended by one more refinement.
_LEFT_TO_MATCHING = 6.0
# Short-period terms that are worth this many revolutions change their best number.
_FREEING_WORTH = 1.5
# Longitudes of the first averaged solve and of the last. A gate's edge needs twice as many.
_COARSE_LONGITUDES, _LONGITUDES = 16, 32

# The free thrust in a solve from a rough guess, and in one that only has to seed shooting.
_COLD_ROUNDING, _ROUNDING = 0.05, 3e-3
# A smooth path takes polynomials of this degree, and no bound to identify, so its barrier may start low.
_HIGH_DEGREE, _SMOOTH_BARRIER = 5, 1e-6
_TOLERANCE = 1e-6
_DELICATE_ITERATIONS = 120

USUAL_OPTIONS: IpoptOptions = {
    "print_level": 0,
    "sb": "yes",
    "tol": _TOLERANCE,
    "constr_viol_tol": 1e-9,
    "acceptable_tol": 1e-4,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 8,
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "constr_mult_init_max": 1e10,
    "min_refinement_steps": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 100,
}
WARM_OPTIONS: IpoptOptions = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3}


class NotConverged(Failure):
    """IPOPT did not reach a solution; `path` is where it stopped."""

    def __init__(self, status: str, path: Collocated) -> None:
        super().__init__(f"IPOPT ended with {status.replace('_', ' ').lower()}")
        self.path = path


@dataclass(frozen=True, eq=False)
class Direct:
    """Collocation of one form by one solver, within `patience` iterations a solve.

    `stepped` is the transcription's, and so is `rounding` when the guess is close.
    """

    form: Form
    solver: Solver
    watch: Watch
    rounding: float = _ROUNDING
    patience: int = 200
    stepped: bool = False

    def _defaulting(self, options: IpoptOptions) -> "Direct":
        return replace(self, solver=replace(self.solver, options={**options, **self.solver.options}))

    def delicate(self, level: float) -> "Direct":
        """For a cost that the throttle's pattern hardly changes: nothing may bias it by more than `level`.

        A throttle left free at each node would ring, and gain more from the mesh's errors than is at stake.
        """
        fine = self._defaulting({"mu_init": level / 10, "tol": min(_TOLERANCE, level / 100)})
        return replace(fine, rounding=level, stepped=True, patience=_DELICATE_ITERATIONS)

    def _rounding(self, warm: bool) -> float:
        return self.rounding if warm else _COLD_ROUNDING

    def _run(self, transcription: Transcription, warm: bool) -> tuple[Collocated, Outcome]:
        self.watch.check()
        options = {
            **USUAL_OPTIONS,
            "max_iter": self.patience,
            **(WARM_OPTIONS if warm else {}),
            **self.solver.options,
        }
        outcome = self.solver.backend(transcription.program, options, self.watch)
        self.watch.count("direct", outcome.iterations)
        path = transcription.read(outcome)
        if not outcome.converged:
            self.watch.check()
            raise NotConverged(outcome.status, path)
        return path, outcome

    def full(
        self,
        guess: Trajectory,
        mesh: Mesh,
        smoothing: Smoothing = SHARP,
        warm: bool = False,
        margin: float = 0.0,
    ) -> Collocated:
        """One solve on one mesh. `warm` says that the guess is close."""
        with self.watch.timing("direct"):
            return self._run(
                Transcription(
                    self.form, mesh, guess, smoothing, None, margin, self._rounding(warm), self.stepped
                ),
                warm,
            )[0]

    def refine(
        self, path: Collocated, tolerance: float, rounds: int, most: int = MOST_INTERVALS, margin: float = 0.0
    ) -> Collocated:
        """Solve again on finer meshes until the summed scaled error is within `tolerance`."""
        for _ in range(rounds):
            if (mesh := refined(path, tolerance, most)) is None:
                break
            self.watch.say(f"refining the mesh to {len(mesh)} intervals")
            path = self.full(path, mesh, path.smoothing, warm=True, margin=margin)
        return path

    def raised(self, path: Collocated, tolerance: float, most: int) -> Collocated:
        """Solve again on a finer mesh of higher degree, which for a smooth path is worth two rounds."""
        if (mesh := refined(path, tolerance, most)) is None:
            return path
        self.watch.say(f"refining the mesh to {len(mesh)} intervals of degree {_HIGH_DEGREE}")
        close = self._defaulting({"mu_init": _SMOOTH_BARRIER})
        return close.full(path, replace(mesh, degree=_HIGH_DEGREE), path.smoothing, warm=True)

    def again(self, path: Collocated, smoothing: Smoothing) -> Collocated:
        """The same transcription with another smoothing."""
        if isinstance(path, Averaged):
            return self.matched(*self.averaged(path, smoothing))
        return self.full(path, path.mesh, smoothing, warm=True)

    def _mean(
        self, guess: Trajectory, mesh: Mesh, smoothing: Smoothing, averaging: Averaging, warm: bool
    ) -> tuple[Averaged, float]:
        with self.watch.timing("direct"):
            transcription = Transcription(
                self.form, mesh, guess, smoothing, averaging, 0.0, self._rounding(warm), self.stepped
            )
            path, outcome = self._run(transcription, warm)
        assert isinstance(path, Averaged)
        return path, transcription.arrival(outcome)

    def first_mean(
        self, guess: Trajectory, smoothing: Smoothing, warm: bool = False
    ) -> tuple[Averaged, float]:
        """The mean path between the end conditions as they stand, on a first mesh; and its arrival phase."""
        mesh = Mesh.uniform(_STEPPED_INTERVALS) if self.stepped else self._mean_mesh(guess)
        averaging = Averaging(
            _COARSE_LONGITUDES * (2 if self.form.statement.gate else 1), self._arrival(guess)
        )
        return self._mean(guess, mesh, smoothing, averaging, warm)

    def averaged(self, guess: Trajectory, smoothing: Smoothing = SHARP) -> tuple[Averaged, float]:
        return self.refined_mean(*self.first_mean(guess, smoothing))

    def refined_mean(self, path: Averaged, arrival: float) -> tuple[Averaged, float]:
        for _ in range(3):
            # A smooth path's last refinement is left to `matched`, which solves again in any case.
            if _finer(path, _LEFT_TO_MATCHING) is None or (mesh := _finer(path)) is None:
                break
            path, arrival = self._mean(path, mesh, path.smoothing, Averaging(len(path.angles), arrival), True)
        return path, arrival

    def _mean_mesh(self, guess: Trajectory) -> Mesh:
        """Intervals that share out the length of the guess in scaled states, and its turning."""
        assert self.form.phase is not None
        s = np.linspace(0, guess.span, 513)
        steps = np.diff(guess.around(s, self.form.phase, longitudes(1))[0] / self.form.scale, axis=0)
        lengths = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
        s = np.interp(np.linspace(0, lengths[-1], 49), lengths, s)
        steps = np.diff(guess.around(s, self.form.phase, longitudes(1))[0] / self.form.scale, axis=0)
        bends = np.linalg.norm(np.diff(steps, axis=0), axis=1)
        # A curve of length l that turns by a strays about l a^4 from a cubic.
        need = bends**0.8 * (len(steps) / lengths[-1]) ** 0.6
        shares = np.append(0, np.cumsum(_MEAN_INTERVALS / len(steps) + np.append(need, need[-1]) / 2))
        count = int(np.clip(shares[-1], _MEAN_INTERVALS, _MOST_MEAN_INTERVALS))
        return Mesh(np.interp(np.linspace(0, shares[-1], count + 1), shares, s / guess.span))

    def _arrival(self, guess: Trajectory) -> float:
        """The phase at which the guess comes nearest to the end conditions."""
        phases = longitudes(64)
        states = np.tile(guess.ends().states[1], (len(phases), 1))
        states[:, self.form.phase] = phases
        misses = self.form.measure(ca.sumsqr(column(*self.form.end.equal)), states)[:, 0]
        return float(phases[np.argmin(np.nan_to_num(misses, nan=np.inf))])

    def rephased(self, path: Averaged) -> tuple[Averaged, float]:
        """A symmetric mean path, turned so that it starts at the cheapest phase; and its arrival phase."""
        angle = _lateness(path)
        states, costates, _ = turned(self.form, angle, path.states, path.costates)
        controls = path.steering_at(path.mesh.nodes, np.tile(path.angles - angle, (len(path.mesh.nodes), 1)))
        path = replace(path, states=states, costates=costates, controls=controls.reshape(path.controls.shape))
        return path, self._arrival(path)

    def matched(self, path: Averaged, arrival: float) -> Averaged:
        """Solve again with the short-period terms of `path` in the end conditions.

        Where those terms are worth more than a revolution, as those of oblateness can be, the sweep is first
        left free to answer to them. It may then have little room to move, and the arrival is sought nearby.
        """
        ends = _ends(path, arrival)
        if _worth(path, ends) < _FREEING_WORTH * abs(path.cost) * TURN / path.span:
            return self._tied(path, ends)
        path, arrival = self._mean(path, path.mesh, path.smoothing, ends, warm=True)
        ends = _ends(path, arrival)
        with suppress(NotConverged):
            return self._tied(path, *((ends,) if self.form.placed else _nearby(path, ends)))
        return path

    def _tied(self, path: Averaged, ends: Averaging, extra: float = 0.0) -> Averaged:
        """The solution that arrives on the revolution nearest to `extra` beyond the end of `path`."""
        form, phase, end = self.form, path.phase, path.states[-1, -1]
        nearest = round((end[phase] + extra - ends.arrival) / TURN)

        def excess(turns: int) -> float:
            state = np.where(np.arange(form.size) == phase, ends.arrival + TURN * turns, end)
            below = [c for c in form.end.below if ca.depends_on(c, form.y[phase])]
            return float(form.measure(column(0, *below), state).max())

        turns = min((nearest, nearest - 1, nearest + 1), key=excess)
        averaging = replace(ends, turns=turns, anchored=True)
        guess = stretched(path, ends.arrival + TURN * turns - end[phase])
        mesh = path.mesh if _is_jumpy(form) else _finer(path) or path.mesh
        return self._mean(guess, mesh, path.smoothing, averaging, warm=True)[0]


def _ends(path: Averaged, arrival: float) -> Averaging:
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


def _nearby(path: Averaged, ends: Averaging) -> tuple[Averaging, float]:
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


def _worth(path: Averaged, ends: Averaging) -> float:
    """A bound on what the short-period terms at the ends do to the cost, to first order."""
    assert ends.start_offset is not None and ends.end_ripple is not None
    last = harmonics(np.array(ends.arrival), len(ends.end_ripple) // 2) @ ends.end_ripple
    return float(abs(ends.start_offset @ path.costates[0, 0]) + abs(last @ path.costates[-1, -1]))


def _is_jumpy(form: Form) -> bool:
    return form.switches or form.statement.gate is not None


def _finer(path: Averaged, slack: float = 1.0) -> Mesh | None:
    """A finer mesh, if a mean path's errors are too large. A smooth one is allowed `slack` times more."""
    tolerance = _JUMPY_MEAN_TOLERANCE if _is_jumpy(path.form) else slack * _MEAN_TOLERANCE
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
