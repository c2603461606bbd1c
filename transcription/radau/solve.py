"""The direct stage: collocate from a guess, refine the mesh, and match an averaged path to its true ends."""

from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import SHARP, Form, Smoothing
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN, Trajectory
from extremal.transcription.averaged import short_period
from extremal.transcription.nlp.program import IpoptOptions, Outcome, Solver
from extremal.transcription.radau.collocation import Averaging, Transcription
from extremal.transcription.radau.errors import refined
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Averaged, Collocated

# About 2 GB in IPOPT's factorisation.
MOST_INTERVALS = 20_000
_STEPPED_INTERVALS = 10
# A mean path's errors, up to this many times their tolerance, are mended by one more refinement.
_LEFT_TO_MATCHING = 6.0
# Short-period terms that are worth this many revolutions change their best number.
_FREEING_WORTH = 1.5
# They change with the sweep, so it is freed up to this often, until it moves by fewer turns than this.
_FREE_SWEEPS, _SETTLED_TURNS = 3, 8

# The free thrust in a solve from a rough guess, and in one that only has to seed shooting.
_COLD_ROUNDING, _ROUNDING = 0.05, 3e-3
# A smooth path takes polynomials of this degree, and no bound to identify, so its barrier may start low.
_HIGH_DEGREE, _SMOOTH_BARRIER = 5, 1e-6
_TOLERANCE = 1e-6
_DELICATE_ITERATIONS, _BRISK_ITERATIONS = 120, 60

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
        mesh = Mesh.uniform(_STEPPED_INTERVALS) if self.stepped else short_period.first_mesh(self.form, guess)
        return self._mean(guess, mesh, smoothing, short_period.first_averaging(self.form, guess), warm)

    def averaged(self, guess: Trajectory, smoothing: Smoothing = SHARP) -> tuple[Averaged, float]:
        return self.refined_mean(*self.first_mean(guess, smoothing))

    def refined_mean(self, path: Averaged, arrival: float) -> tuple[Averaged, float]:
        for _ in range(3):
            # A smooth path's last refinement is left to `matched`, which solves again in any case.
            if (
                short_period.finer_mesh(path, _LEFT_TO_MATCHING) is None
                or (mesh := short_period.finer_mesh(path)) is None
            ):
                break
            path, arrival = self._mean(path, mesh, path.smoothing, Averaging(len(path.angles), arrival), True)
        return path, arrival

    def matched(self, path: Averaged, arrival: float) -> Averaged:
        """Solve again with the short-period terms of `path` in the end conditions.

        Where a force such as oblateness makes those terms worth more than a revolution, the sweep is first
        left free to answer to them. It may then have little room to move, and the arrival is sought nearby.
        """
        ends = short_period.true_ends(path, arrival)
        if (
            not short_period.natural_worth(path, ends.arrival)
            > _FREEING_WORTH * abs(path.cost) * TURN / path.span
        ):
            return self._tied(path, ends)
        brisk = replace(self, patience=min(self.patience, _BRISK_ITERATIONS))
        for _ in range(_FREE_SWEEPS):
            span = path.span
            try:
                path, arrival = brisk._mean(path, path.mesh, path.smoothing, ends, warm=True)
            except NotConverged as failure:
                # The sweep settles long before a flat cost does.
                assert isinstance(failure.path, Averaged)
                path, arrival = failure.path, ends.arrival
            ends = replace(short_period.true_ends(path, arrival), arrival=arrival % TURN)
            if abs(path.span - span) < _SETTLED_TURNS * TURN:
                break
        if not self.form.placed:
            with suppress(NotConverged):
                return (self if self.form.switches else brisk)._tied(path, *short_period.nearby(path, ends))
        # The same arrival on the next revolution can be had, at a price.
        return self._tied(path, ends, np.pi * self.form.timed)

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
        guess = short_period.stretched(path, ends.arrival + TURN * turns - end[phase])
        mesh = path.mesh if short_period.is_jumpy(form) else short_period.finer_mesh(path) or path.mesh
        return self._mean(guess, mesh, path.smoothing, averaging, warm=True)[0]
