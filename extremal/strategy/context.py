"""What all the steps for one mission share: the user's choices, the solvers, and the candidates so far."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from extremal.indirect.bvp.seeding import Plan
from extremal.indirect.multirev.spiral import flow_of
from extremal.indirect.pmp.control_law import NoControlLaw
from extremal.indirect.pmp.flow import Flow
from extremal.indirect.verify.repropagate import prepare_flight
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, Smoothing
from extremal.models.core.mission import Mission
from extremal.models.core.modes import FREE, Mode, Structure
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION, Path, Trajectory, span_of
from extremal.results.candidate import Candidate
from extremal.strategy.steps import Strategy, Task, pursue
from extremal.transcription.linearised.motion import why_not_linearised
from extremal.transcription.nlp.program import Solver
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.solve import MOST_INTERVALS, Direct, NotConverged

TRANSCRIPTIONS = ("auto", "averaged", "full", "linearised")
# Below this many revolutions, an averaged path says too little to be the only guess.
FEW_REVOLUTIONS = 5
# From this many on, it is close enough to shoot from.
MANY_REVOLUTIONS = 12
# Above this many, collocating every revolution takes minutes, and is not tried unasked as a second way.
AFFORDABLE_REVOLUTIONS = 400
# A manoeuvre is small below this share of the orbital speed, and its burns are short below this of the time.
SMALL = 0.15
# From this many revolutions, an averaged solve takes less time than a few linearisations.
LONG_MANOEUVRE = 100
_INTERVALS_A_REVOLUTION, _FEWEST_A_REVOLUTION, _LEAST_INTERVALS = 6, 4, 16
MOST_COLLOCATED_REVOLUTIONS = MOST_INTERVALS // _FEWEST_A_REVOLUTION
# The width of the shadow function's ramp in collocation: a few times the spacing of the nodes.
COLLOCATED_SHADOW = 0.3
# The same for a discontinuity, whose event changes by about one along the path.
COLLOCATED_STEP = 0.06
# The summed scaled error of a mesh that is fine enough to shoot from, and the most intervals that it gets.
SEED_TOLERANCE, SEED_INTERVALS = 3e-4, 1500
# A proximal penalty that hardly moves an optimum, but keeps IPOPT from wandering along a valley.
LEAST_PROXIMAL = 2e-3
# One under which IPOPT converges even from a rough guess.
STIFF_PROXIMAL = 1.0
# On more intervals than this, a search goes down a valley quicker by shooting than by collocation.
LARGE_MESH = 450


@dataclass(frozen=True, eq=False)
class Context:
    """Candidates are kept as they are reached, so a failure or an interrupt always leaves the best so far."""

    mission: Mission
    strategy: Strategy
    solver: Solver
    monitor: Monitor
    transcription: str = "auto"
    direct_only: bool = False
    candidates: list[Candidate] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def pursue(self, task: Task) -> bool:
        return pursue(self.strategy, task, self.monitor)

    def require(self, task: Task) -> None:
        """Pursue `task`, and raise its `Failure` if that does not get it done."""
        if not self.pursue(task):
            raise task.failure()

    @cached_property
    def direct(self) -> Direct:
        """Its first use also starts the integrators compiling, which then goes on beside collocation."""
        if not (self.direct_only or self.has_discontinuities):
            with suppress(NoControlLaw), self.monitor.timing("indirect"):
                for flow in self.flows:
                    flow.prepare()
                    prepare_flight(flow)
        proximal = LEAST_PROXIMAL if self.mission.search else 0.0
        return Direct(self.mission.problem, self.solver, self.monitor, proximal=proximal)

    @cached_property
    def flow(self) -> Callable[[MayerPhase, Mode], Flow]:
        return cache(flow_of)

    @cached_property
    def flows(self) -> list[Flow]:
        """With nothing fixed. Raises `NoControlLaw` if a phase has no such law."""
        return [self.flow(form, FREE) for form in self.mission.problem.phases]

    def plans(self, structures: Sequence[Structure]) -> list[Plan]:
        """Their integrators compile side by side from now on."""
        plans = [
            Plan(structure, [self.flow(form, mode) for mode in structure.modes])
            for form, structure in zip(self.mission.problem.phases, structures, strict=True)
        ]
        for flow in (flow for plan in plans for flow in plan.flows):
            flow.prepare()
        return plans

    @property
    def is_spiral(self) -> bool:
        """Whether the problem is one phase with a fast angle, so that its span counts revolutions."""
        first, *others = self.mission.problem.phases
        return first.fast_angle is not None and not others

    @property
    def is_orbital(self) -> bool:
        """Whether its throttle may have many short burns, which shooting finds better than a mesh."""
        return self.is_spiral or self.mission.search is not None

    def revolutions(self, path: Path) -> float:
        """Zero unless the problem is a spiral."""
        return span_of(path) / REVOLUTION if self.is_spiral else 0.0

    @property
    def has_shadow(self) -> bool:
        return any(phase.shadow for phase in self.mission.ocp.phases)

    @property
    def can_fly_collocated(self) -> bool:
        """To an allowance a throttle is open or shut, and a collocated one is neither at a switch."""
        return not any(phase.allowance for phase in self.mission.ocp.phases)

    @property
    def can_linearise(self) -> bool:
        return why_not_linearised(self.mission.problem) is None

    def may_linearise(self, direct: DirectSolution) -> bool:
        """Whether that is the way on from a collocated path. It knows nothing of path constraints.

        Near an escape or a capture, no linear model holds over even a fraction of a revolution.
        """
        return self.can_linearise and not (direct.active_constraints or self.mission.flown)

    @property
    def has_discontinuities(self) -> bool:
        return any(phase.discontinuities for phase in self.mission.ocp.phases)

    @property
    def smoothing(self) -> Smoothing:
        """That of collocation."""
        smoothing = Smoothing(shadow_width=COLLOCATED_SHADOW) if self.has_shadow else UNSMOOTHED
        spins = any(phase.spin_averaging is not None for phase in self.mission.ocp.phases)
        return replace(
            smoothing, spin_averaging=float(spins), step_width=COLLOCATED_STEP * self.has_discontinuities
        )

    def meshes(self, guess: Path) -> list[Mesh]:
        """A first mesh for each phase."""
        return [
            self._mesh(form, path.span)
            for form, path in zip(self.mission.problem.phases, guess.phases, strict=True)
        ]

    def mesh_of(self, path: Trajectory) -> Mesh:
        """For a part of a problem's only phase."""
        return self._mesh(self.mission.form, path.span)

    def _mesh(self, form: MayerPhase, span: float) -> Mesh:
        if (search := self.mission.search) and form.fast_angle is None:
            return Mesh.uniform(
                max(_LEAST_INTERVALS, int(np.ceil(span / search.spacing))) if form.u.numel() else 1
            )
        if form.fast_angle is None:
            shared = max(_LEAST_INTERVALS // 2, 2 * _LEAST_INTERVALS // len(self.mission.ocp.phases))
            return Mesh.uniform(self.mission.mesh or shared)
        revolutions = span / REVOLUTION
        each = self.mission.mesh or _INTERVALS_A_REVOLUTION * (2 if form.phase.shadow else 1)
        if revolutions > AFFORDABLE_REVOLUTIONS:
            each = min(each, _FEWEST_A_REVOLUTION)
        if revolutions * each > MOST_INTERVALS:
            message = (
                f"{revolutions:.0f} revolutions would pass the mesh limit of {MOST_INTERVALS:,} intervals"
            )
            raise Failure(Cause.MESH_LIMIT, message)
        return Mesh.uniform(max(_LEAST_INTERVALS, int(np.ceil(revolutions * each))))

    def keep_failed(self, failure: Failure) -> None:
        """Keep where a collocation that did not converge stopped, since that may be the best there is."""
        self.monitor.log(str(failure))
        stopped = failure.solution if isinstance(failure, NotConverged) else None
        self.candidates.append(Candidate(self.mission, stopped, reasons=[failure.reason], converged=False))
