"""What every attempt at one leg shares: the mission, the user's choices, the solvers and the first mesh."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from extremal.indirect.pmp.flow import Flow
from extremal.indirect.verify.repropagate import prepare_flight
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import SHARP, Form, Smoothing
from extremal.models.core.mission import Mission
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN
from extremal.results.candidate import Leg
from extremal.transcription.nlp.program import Solver
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solve import MOST_INTERVALS, Direct, NotConverged

# From this many revolutions on, an averaged path is close enough to shoot from.
MANY_REVOLUTIONS = 12
# Above this many, collocating every revolution takes minutes, and is not tried unasked as a second way.
AFFORDABLE_REVOLUTIONS = 400
_INTERVALS_A_REVOLUTION, _FEWEST_A_REVOLUTION, _LEAST_INTERVALS = 6, 4, 16
MOST_COLLOCATED_REVOLUTIONS = MOST_INTERVALS // _FEWEST_A_REVOLUTION
# The width of a gate's ramp in collocation: a few times the spacing of the nodes.
EDGE = 0.3

# Legs are yielded as they are reached, so that whoever listens always holds the best so far. What is returned
# says whether one of them was sound.
Attempts = Generator[Leg, None, bool]


@dataclass(frozen=True, eq=False)
class Search:
    """One mission, and the user's choices for it."""

    mission: Mission
    solver: Solver
    watch: Watch
    transcription: str = "auto"
    direct_only: bool = False
    walled: bool = False

    @cached_property
    def form(self) -> Form:
        return Form(self.mission.statement, walled=True) if self.walled else self.mission.form

    @cached_property
    def direct(self) -> Direct:
        return Direct(self.form, self.solver, self.watch)

    @cached_property
    def flow(self) -> Flow:
        return Flow(self.form)

    def prepare(self) -> None:
        """Have the integrators compiled on another core while the first guess is collocated."""
        if not self.direct_only:
            with suppress(Failure), self.watch.timing("indirect"):
                self.flow.prepare()
                prepare_flight(self.flow)

    @property
    def smoothing(self) -> Smoothing:
        statement = self.mission.statement
        smoothing = Smoothing(edge=EDGE) if statement.gate else SHARP
        return replace(smoothing, blur=float(statement.blur is not None))

    def mesh(self, span: float) -> Mesh:
        mission = self.mission
        if mission.form.phase is None:
            return Mesh.uniform(mission.mesh or 2 * _LEAST_INTERVALS)
        turns = span / TURN
        each = mission.mesh or _INTERVALS_A_REVOLUTION * (2 if mission.statement.gate else 1)
        if turns > AFFORDABLE_REVOLUTIONS:
            each = min(each, _FEWEST_A_REVOLUTION)
        if turns * each > MOST_INTERVALS:
            raise Failure(
                f"{turns:.0f} revolutions would pass the mesh limit of {MOST_INTERVALS:,} intervals"
            )
        return Mesh.uniform(max(_LEAST_INTERVALS, int(np.ceil(turns * each))))

    def failed(self, failure: Failure) -> Iterator[Leg]:
        """Where a collocation that did not converge stopped, since that may be the best there is."""
        path = failure.path if isinstance(failure, NotConverged) else None
        self.watch.say(str(failure))
        yield Leg(self.mission, cause=str(failure), direct=path, stray=True)
