"""The direct stage: collocate from a guess, and refine the mesh."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from extremal.models.core.errors import Cause, Failure, Reason
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, MayerProblem, Smoothing
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import Path, Trajectory
from extremal.transcription.nlp.pool import outcomes
from extremal.transcription.nlp.program import IpoptOptions, Outcome, Program, Solver
from extremal.transcription.radau.collocation import Options, RadauPhase, Transcription
from extremal.transcription.radau.errors import infeasibility, not_finite, refined
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.sided import SidedPhase
from extremal.transcription.radau.solution import Collocated, DirectSolution

# About 2 GB in IPOPT's factorisation.
MOST_INTERVALS = 20_000
# The thrust cones' relaxation in a solve from a rough guess, and in one that only has to seed shooting.
_COLD_RELAXATION, _RELAXATION = 0.05, 3e-3
# A smooth path takes polynomials of this degree, and no bound to identify, so its barrier may start low.
_HIGH_DEGREE, _SMOOTH_BARRIER = 5, 1e-6
_TOLERANCE, _STRICT_TOLERANCE = 1e-6, 1e-9
# A cost this many times its scale below zero has run away.
_RUNAWAY = 1e6

USUAL_OPTIONS: IpoptOptions = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise a file named ipopt.opt in the working folder would override all of these.
    "option_file_name": "",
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
_ROUGH_OPTIONS: IpoptOptions = {"tol": 1e-2, "constr_viol_tol": 1e-5, "compl_inf_tol": 1e-2}
WARM_OPTIONS: IpoptOptions = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3}


def ipopt_ending(status: str) -> str:
    """Its "infeasible" is said of the paths near one guess, and proves nothing of the problem."""
    if "infeasib" in (words := status.replace("_", " ").lower()):
        words = "no path near its guess that meets the conditions"
    return f"IPOPT ended with {words}"


def _runs_away(solution: DirectSolution) -> bool:
    """Whether the cost has fallen far below its scale on a path that, for its size, obeys the problem."""
    sizes = [np.abs(phase.states / phase.form.scale).max() for phase in solution.phases]
    fallen = solution.cost < -_RUNAWAY * solution.problem.ocp.cost_scale
    return bool(fallen and infeasibility(solution) < max(sizes) / _RUNAWAY**0.5)


def transcribed(form: MayerPhase, mesh: Mesh, guess: Trajectory, options: Options) -> RadauPhase:
    if form.phase.discontinuities and isinstance(guess, Collocated) and not options.smoothing.step_width:
        return SidedPhase(form, mesh, guess, options)
    return RadauPhase(form, mesh, guess, options)


class NotConverged(Failure):
    """IPOPT did not reach a solution; `solution` is where it stopped."""

    def __init__(self, status: str, solution: DirectSolution) -> None:
        where = not_finite(solution) if "invalid_number" in status.lower().replace(" ", "_") else ""
        reason = Reason(Cause.NLP, ipopt_ending(status) + where)
        if _runs_away(solution):
            reason = Reason(Cause.UNBOUNDED, "the problem is unbounded: its cost falls without limit")
        super().__init__(*reason)
        self.solution = solution


@dataclass(frozen=True, eq=False)
class Direct:
    """Collocation of one problem by one solver, within so many `iterations` a solve.

    `piecewise_constant` and `proximal` are the transcription's, and so is `relaxation` when the guess is
    close.
    """

    problem: MayerProblem
    solver: Solver
    monitor: Monitor
    relaxation: float = _RELAXATION
    iterations: int = 200
    piecewise_constant: bool = False
    proximal: float = 0.0

    def defaulting(self, options: IpoptOptions) -> "Direct":
        return replace(self, solver=replace(self.solver, options={**options, **self.solver.options}))

    def passing(self, barrier: float, rough: bool) -> "Direct":
        """For a solve that starts at that barrier, and is `rough` if it only leads to another."""
        return self.defaulting({"mu_init": barrier, **(_ROUGH_OPTIONS if rough else {})})

    def strict(self) -> "Direct":
        """For a path on which the control moves the cost by far less than the cost's scale."""
        return self.defaulting({"tol": _STRICT_TOLERANCE})

    def options(self, smoothing: Smoothing, warm: bool, back_off: float = 0.0) -> Options:
        relaxation = self.relaxation if warm else _COLD_RELAXATION
        return Options(smoothing, relaxation, back_off, self.piecewise_constant, self.proximal)

    def _ipopt(self, warm: bool) -> IpoptOptions:
        return {
            **USUAL_OPTIONS,
            "max_iter": self.iterations,
            **(WARM_OPTIONS if warm else {}),
            **self.solver.options,
        }

    def _read(self, transcription: Transcription, outcome: Outcome) -> DirectSolution | NotConverged:
        solution = transcription.read(outcome)
        self.monitor.count("direct", outcome.iterations)
        if outcome.converged:
            return solution
        self.monitor.check()
        return NotConverged(outcome.status, solution)

    def run(self, phases: Sequence[RadauPhase], warm: bool) -> DirectSolution:
        """One solve of the NLP. `warm` says that the guess is close."""
        self.monitor.check()
        with self.monitor.timing("direct"):
            transcription = Transcription(phases)
            outcome = self.solver.backend(transcription.program, self._ipopt(warm), self.monitor)
            if isinstance(solution := self._read(transcription, outcome), NotConverged):
                raise solution
        return solution

    def _phases(self, guess: Path, meshes: Sequence[Mesh], options: Options) -> list[RadauPhase]:
        return [
            transcribed(*part, options)
            for part in zip(self.problem.phases, meshes, guess.phases, strict=True)
        ]

    def solve(
        self,
        guess: Path,
        meshes: Sequence[Mesh],
        smoothing: Smoothing = UNSMOOTHED,
        warm: bool = False,
        back_off: float = 0.0,
    ) -> DirectSolution:
        """One solve, with one mesh for each phase."""
        return self.run(self._phases(guess, meshes, self.options(smoothing, warm, back_off)), warm)

    def solve_each(
        self, jobs: Iterable[tuple["Direct", Path, Sequence[Mesh]]], smoothing: Smoothing
    ) -> Iterator[DirectSolution | NotConverged]:
        """On all cores. Each job is a variant of this solver, with a close guess and its meshes."""
        made: list[Transcription] = []

        def programs() -> Iterator[tuple[Program, IpoptOptions]]:
            for direct, guess, meshes in jobs:
                made.append(Transcription(self._phases(guess, meshes, direct.options(smoothing, True))))
                yield made[-1].program, direct._ipopt(True)

        with self.monitor.timing("direct"):
            for number, outcome in enumerate(outcomes(self.solver.backend, programs(), self.monitor)):
                yield self._read(made[number], outcome)

    def refine(
        self,
        solution: DirectSolution,
        tolerance: float,
        rounds: int,
        most: int = MOST_INTERVALS,
        back_off: float = 0.0,
    ) -> DirectSolution:
        """Solve again on finer meshes until each phase's summed scaled error is within `tolerance`."""
        for _ in range(rounds):
            if not (meshes := _finer(solution, tolerance, most)):
                break
            self.monitor.log(f"refining the mesh to {sum(map(len, meshes))} intervals")
            solution = self.solve(solution, meshes, solution.smoothing, True, back_off)
        return solution

    def raise_degree(self, solution: DirectSolution, tolerance: float, most: int) -> DirectSolution:
        """Solve again on a finer mesh of higher degree, which for a smooth path is worth two rounds."""
        if not (meshes := [replace(mesh, degree=_HIGH_DEGREE) for mesh in _finer(solution, tolerance, most)]):
            return solution
        self.monitor.log(f"refining the mesh to {sum(map(len, meshes))} intervals of degree {_HIGH_DEGREE}")
        return self.defaulting({"mu_init": _SMOOTH_BARRIER}).solve(solution, meshes, solution.smoothing, True)


def _finer(solution: DirectSolution, tolerance: float, most: int) -> list[Mesh]:
    """A mesh for each phase; none at all if no phase is to be refined."""
    finer = [refined(phase, tolerance, most) for phase in solution.phases]
    return [new or old for new, old in zip(finer, solution.meshes, strict=True)] if any(finer) else []
