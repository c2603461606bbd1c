"""Collocation of a spiral that begins or ends in something else, such as a capture or an escape.

Only the steady part is averaged. The revolutions before and after it are collocated in full, in the same NLP.
They keep their span, since IPOPT would otherwise move a junction to where averaging flatters the cost.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from extremal.models.core.arrays import column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.ocp import Side
from extremal.models.core.trajectory import Part, Trajectory
from extremal.transcription.averaged.collocation import AveragedPhase, Averaging
from extremal.transcription.averaged.solution import Averaged
from extremal.transcription.nlp.builder import ProgramBuilder
from extremal.transcription.nlp.program import Outcome
from extremal.transcription.radau.collocation import Options, RadauPhase
from extremal.transcription.radau.mesh import Mesh


class SplicedPhase(RadauPhase):
    """The `mesh` has breaks at the ends of the guess's steady part, and `averaging` is for that part.

    The fast angle jumps where that part ends, so that it makes as many revolutions as suit it. What follows
    it begins at the guess's angle, unless `averaging` has short-period terms.
    """

    def __init__(
        self, form: MayerPhase, mesh: Mesh, guess: Trajectory, options: Options, averaging: Averaging
    ) -> None:
        self.form, self._pieces = form, list[RadauPhase]()
        first, last = (int(np.argmin(np.abs(mesh.breaks - at))) for at in guess.steady)
        if last < len(mesh):
            following = Part(guess, mesh.breaks[last] * guess.span, guess.span).sample(np.zeros(1))
            averaging = replace(averaging, arrival=following.states[0, form.fast_angle].item())
        for a, b in pairwise(sorted({0, first, last, len(mesh)})):
            low, high = mesh.breaks[[a, b]]
            own = Mesh((mesh.breaks[a : b + 1] - low) / (high - low), mesh.degree)
            given = form, own, Part(guess, low * guess.span, (high - low) * guess.span), options
            piece = AveragedPhase(*given, averaging) if a == first else RadauPhase(*given)
            piece.junctions = a > 0, b < len(mesh)
            self._pieces.append(piece)
        self._steady = int(first > 0)
        self.nodes = sum(piece.nodes * piece.copies for piece in self._pieces)

    def add_to(self, builder: ProgramBuilder, objective_scale: float) -> None:
        form, mean, angle = self.form, self._pieces[self._steady], self.form.fast_angle
        assert angle is not None
        for piece in self._pieces:
            piece.add_to(builder, objective_scale)
        for before, after in pairwise(self._pieces):
            end, start = before.ends[Side.END], after.ends[Side.START]
            jumps = ((end.state - start.state) / form.scale).elements()
            if before is mean:
                # The last unknown of a mean path's end is the fast angle of its short-period terms.
                jumps[angle] = end.unknowns[-1] - start.state[angle]
            before.add_block(
                column(*jumps),
                column(end.unknowns, start.unknowns),
                np.append(end.columns, start.columns)[None],
                builder.add_rows((1, len(jumps)), 0.0),
            )
        self.ends = [self._pieces[0].ends[Side.START], self._pieces[-1].ends[Side.END]]

    def read(self, outcome: Outcome) -> Averaged:
        paths = [piece.read(outcome) for piece in self._pieces]
        mean = paths[self._steady]
        assert isinstance(mean, Averaged)
        edges = np.cumsum([0, *(path.span for path in paths)])
        breaks = [edge + path.span * path.mesh.breaks[1:] for edge, path in zip(edges, paths, strict=False)]
        controls = [np.broadcast_to(p.controls, (len(p.mesh), *mean.controls.shape[1:])) for p in paths]
        return replace(
            mean,
            mesh=Mesh(np.concatenate([[0], *breaks]) / edges[-1], mean.mesh.degree),
            length=float(edges[-1]),
            states=np.concatenate([path.states for path in paths]),
            costates=np.concatenate([path.costates for path in paths]),
            controls=np.concatenate(controls),
            multipliers=np.concatenate([path.multipliers for path in paths]),
            steady=(edges[self._steady] / edges[-1], edges[self._steady + 1] / edges[-1]),
        )
