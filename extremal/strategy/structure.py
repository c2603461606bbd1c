"""The task of finding an extremal with several arcs, whose order is read off the collocated path."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from extremal.indirect.pmp.control_law import NeedsLevels
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.modes import Level, Mode, Structure
from extremal.results.candidate import Candidate
from extremal.strategy.context import SEED_INTERVALS, SEED_TOLERANCE, Context
from extremal.strategy.estimate import Estimate
from extremal.strategy.steps import Task
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.structure import structures_of

# No interval of the first mesh is longer than this share of its phase. The second is finer by that factor.
_FIRST_INTERVALS, _FINER = 80, 3
_RELAXATION = 1e-4
# More arcs than this in one phase are the mesh's picture of a control that chatters.
_MOST_ARCS = 40


def _split(mesh: Mesh, longest: float) -> Mesh:
    return mesh.split(np.ceil(mesh.widths / longest - 1e-9).astype(np.int64))


@dataclass(eq=False)
class Arcs(Task):
    """`levelled` makes every switch a junction. Only a `patient` search tries a finer mesh.

    `singular` is set if the path seems to have such an arc.
    """

    context: Context
    direct: DirectSolution
    keep: Callable[[Candidate], None]
    levelled: bool = False
    patient: bool = True
    singular: bool = False
    _solved: bool = False

    @property
    def done(self) -> bool:
        return self._solved

    def failure(self) -> Failure:
        """A cause that lies in the problem says more than the last attempt's."""
        inherent = next((reason for reason in self.reasons if reason.cause.out_of_scope), None)
        return Failure(*inherent) if inherent else super().failure()

    def _collocate(self, meshes: list[Mesh], rounds: int) -> None:
        """With a throttle that cannot ring between the nodes, and constraints that are met closely."""
        context, smoothing = self.context, replace(self.direct.smoothing, control=0.0, step_width=0.0)
        solver = replace(context.direct.strict(), relaxation=_RELAXATION, piecewise_constant=True)
        context.monitor.log(f"collocating on {sum(map(len, meshes))} intervals to find the arcs")
        self.direct = solver.solve(self.direct, meshes, smoothing, warm=True)
        self.direct = solver.refine(
            self.direct, SEED_TOLERANCE, rounds - 1, min(SEED_INTERVALS, 3 * self.direct.intervals)
        )

    def _needs(self) -> tuple[bool, bool]:
        """Whether the control law needs levels, and whether it has no closed form."""
        try:
            return False, any(flow.carried.numel() for flow in self.context.flows)
        except NeedsLevels:
            return True, True

    def _attempt(self, structures: list[Structure]) -> None:
        context = self.context
        if max(len(structure.modes) for structure in structures) > _MOST_ARCS:
            raise Failure(
                Cause.SINGULAR_ARC, f"the control seems to chatter, with over {_MOST_ARCS} arcs on the mesh"
            )
        context.monitor.log("arcs: " + "; ".join(", ".join(map(_named, s.modes)) for s in structures))
        context.require(
            Estimate(context, self.direct, self.direct, self.keep, False, True, structures=structures)
        )

    def _shoot(self) -> None:
        levelled, jumping = self._needs()
        failures: list[Failure] = []
        for structures in structures_of(self.direct.phases, self.levelled or levelled, jumping):
            self.singular |= not failures and any(
                m.between and not m.boundary for s in structures for m in s.modes
            )
            try:
                self._attempt(structures)
            except Failure as failure:
                failures.append(failure)
            else:
                self._solved = True
                return
        raise failures[0]

    def is_unsolved(self) -> bool:
        return not any(reason.cause.out_of_scope for reason in self.reasons)

    def read_first(self, rounds: int) -> None:
        self._collocate([_split(mesh, 1 / _FIRST_INTERVALS) for mesh in self.direct.meshes], rounds)
        self._shoot()

    def can_refine(self) -> bool:
        return self.patient and self.is_unsolved() and _FINER * self.direct.intervals <= SEED_INTERVALS

    def read_finer(self, rounds: int) -> None:
        self._collocate([mesh.split(np.full(len(mesh), _FINER)) for mesh in self.direct.meshes], rounds)
        self._shoot()


def _named(mode: Mode) -> str:
    if mode.boundary or mode.between:
        return "boundary" if mode.boundary else "singular"
    return "".join("+" if level == Level.UPPER else "-" for _, level in mode.levels) or "free"
