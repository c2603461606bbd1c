"""Collocation with the end of an interval on each crossing of a discontinuity, which is then no obstacle.

A first solve passes smoothly through the steps in the rates, and shows the order in which they are crossed.
"""

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, Indices, column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.trajectory import Trajectory
from extremal.transcription.nlp.builder import ProgramBuilder
from extremal.transcription.radau.collocation import LEAST_SPAN, Options, RadauPhase
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import Collocated

_SAMPLES = 2001


def crossings(form: MayerPhase, path: Trajectory) -> list[tuple[list[bool], list[float]]]:
    """For each discontinuity: its sides in turn, and the values of s at which they change."""
    if not form.phase.discontinuities:
        return []
    # The path may end on a discontinuity, so its last node says nothing.
    s = (
        path.span
        * (path.mesh.nodes if isinstance(path, Collocated) else np.linspace(0, 1, _SAMPLES)[1:])[:-1]
    )
    states = path.sample(s).states
    found = []
    for values in form.measure(column(*(jump.event for jump in form.phase.discontinuities)), states).T:
        crossed = np.flatnonzero(np.diff(values > 0))
        places = s[crossed] + np.diff(s)[crossed] * values[crossed] / -np.diff(values)[crossed]
        found.append(((values[np.append(0, crossed + 1)] > 0).tolist(), places.tolist()))
    return found


class SidedPhase(RadauPhase):
    """Each piece between two crossings has a length of its own."""

    def __init__(self, form: MayerPhase, mesh: Mesh, guess: Collocated, options: Options) -> None:
        self._crossings = [(sides, np.array(places) / guess.span) for sides, places in crossings(form, guess)]
        self._sides = ca.SX.sym("sides", len(self._crossings))
        super().__init__(form, mesh, guess, options)

    def _needed_breaks(self) -> Array:
        return np.unique(np.concatenate([places for _, places in self._crossings]))

    def _add_stretches(self) -> Indices:
        columns = self._builder.add_unknowns(
            np.ones(len(breaks := self._needed_breaks()) + 1), LEAST_SPAN, np.inf
        )
        return columns[np.searchsorted(breaks, self.mesh.breaks[:-1], "right")]

    def _rates(self) -> ca.SX:
        return ca.substitute(self.form.rates, self.form.sides, self._sides)

    def _node_data(self) -> tuple[ca.SX, Array]:
        middles = np.repeat(self.mesh.spread(np.array([0.5])), self.mesh.degree)
        return self._sides, np.column_stack(
            [np.take(sides, np.searchsorted(places, middles)) for sides, places in self._crossings]
        )

    def add_to(self, builder: ProgramBuilder, objective_scale: float) -> None:
        super().add_to(builder, objective_scale)
        for jump, (_, places) in zip(self.form.phase.discontinuities, self._crossings, strict=True):
            if len(places):
                columns = self.state_columns[np.searchsorted(self.mesh.breaks, places) * self.mesh.degree]
                self.add_block(jump.event, self._y, columns, builder.add_rows((len(places), 1), 0.0))
