"""A solution of Hamilton's equations, held as the start of each of its arcs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from extremal.indirect.integrate.ode import Course
from extremal.indirect.pmp.flow import Flow
from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.mayer import Form, Smoothing
from extremal.models.core.monitor import Watch
from extremal.models.core.trajectory import TURN, Samples, Trajectory


@dataclass(frozen=True, eq=False)
class Extremal(Trajectory):
    """Arc i starts at s = `knots[i]` from `nodes[i]`, its state and costate divided by `scale`.

    A `centred` arc is integrated with whole turns taken off its phase. Rounding in a large phase would shake
    its costate, most of all on a gate's ramp.
    """

    exact = True

    flow: Flow
    knots: Array
    nodes: Array
    scale: Array
    smoothing: Smoothing
    centred: bool = False

    @property
    def form(self) -> Form:
        return self.flow.form

    @property
    def span(self) -> float:
        return float(self.knots[-1])

    @property
    def smoothed(self) -> Smoothing:
        return self.smoothing

    @cached_property
    def constants(self) -> Array:
        return self.flow.values(self.smoothing, self.scale, self.span)

    def _run(
        self, arcs: list[int], spans: Array, watch: Watch, grids: Sequence[Array] | None
    ) -> list[Course]:
        nodes, phase = self.nodes[arcs], self.form.phase
        if not self.centred:
            return self.flow.integrator.run(nodes, spans, self.constants, watch, grids)
        shifts, turn = np.zeros_like(nodes), TURN / self.scale[phase]
        shifts[:, phase] = turn * np.round(nodes[:, phase] / turn + np.diff(self.knots)[arcs] / (2 * TURN))
        courses = self.flow.integrator.run(nodes - shifts, spans, self.constants, watch, grids)
        return [Course(c.end + s, c.samples + s, c.crossings) for c, s in zip(courses, shifts, strict=True)]

    def fly(self, watch: Watch, grids: Sequence[Array] | None = None) -> list[Course]:
        """Integrate the arcs: once, or again if they are to be sampled on `grids`."""
        if grids is not None or "_courses" not in self.__dict__:
            arcs = list(range(len(self.nodes)))
            self.__dict__["_courses"] = self._run(arcs, np.diff(self.knots), watch, grids)
        return list(self.__dict__["_courses"])

    @property
    def courses(self) -> list[Course]:
        return self.fly(Watch())

    @property
    def final_state(self) -> Array:
        return np.asarray((self.courses[-1].end * self.scale)[: self.form.size])

    @cached_property
    def cost(self) -> float:
        return self.form.cost_at(self.final_state)

    def switches(self) -> Array:
        arcs = zip(self.knots, self.courses, strict=False)
        return np.array([knot + crossing.at for knot, course in arcs for crossing in course.crossings[1:]])

    def scaled(self, s: Array) -> tuple[Array, Array]:
        """z at each s, and the sides of the events that were flown there."""
        cuts = np.concatenate([[0], np.searchsorted(s, self.knots[1:-1]), [len(s)]])
        grids = {i: np.maximum(s[a:b] - self.knots[i], 0) for i, (a, b) in enumerate(pairwise(cuts)) if b > a}
        spans = np.array([max(grid[-1], 1e-12 * self.span) for grid in grids.values()])
        courses = self._run(list(grids), spans, Watch(), [*grids.values()])
        sides = [course.sides_at(grid) for course, grid in zip(courses, grids.values(), strict=True)]
        return np.vstack([course.samples for course in courses]), np.vstack(sides)

    def unscaled(self, z: Array, sides: Array) -> Samples:
        states, costates = np.hsplit(z * self.scale, 2)
        return Samples(states, costates, evaluate(self.flow.controls, z, self.constants, sides)[0])

    def sample(self, s: Array) -> Samples:
        return self.unscaled(*self.scaled(s))

    def glimpse(self) -> Samples:
        last = self.courses[-1]
        sides = [*(course.crossings[0].sides for course in self.courses), last.crossings[-1].sides]
        return self.unscaled(np.vstack([self.nodes, last.end]), np.array(sides))

    def ends(self) -> Samples:
        return Samples(*(values[[0, -1]] for values in self.glimpse()))


def onwards(previous: Extremal | None, path: Extremal, field: str, wanted: float) -> Extremal:
    """`path` with that `field` of its smoothing at `wanted`, and moved on as it moved from `previous`."""
    value, moved = (
        getattr(path.smoothing, field),
        replace(path, smoothing=replace(path.smoothing, **{field: wanted})),
    )
    if previous is None:
        return moved
    share = min(5.0, (wanted - value) / (value - getattr(previous.smoothing, field)))
    nodes, knots = path.nodes - previous.nodes, path.knots - previous.knots
    return replace(moved, nodes=path.nodes + share * nodes, knots=path.knots + share * knots)
