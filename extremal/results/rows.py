"""A path as a dense table of rows, and its figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.indirect.pmp.arcs import Arc
from extremal.models.core.arrays import Array, accumulated, column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.mission import Integral, Mission, View
from extremal.models.core.trajectory import Path, Samples, Tabulated, Trajectory

_ROWS_A_REVOLUTION = 33
_LEAST_ROWS = 801
# More than any accepted problem needs, in case a failed stage has run away.
_MOST_ROWS = 3_000_000
# The rows on either side of a switch stand this far from it, as a share of the spacing of the others.
_BESIDE = 1e-6


class Figures(NamedTuple):
    """In the problem's units; None where the model has no such thing."""

    duration: float
    delta_v: float | None
    propellant: float | None
    final_mass: float | None
    revolutions: float | None


@dataclass(frozen=True, eq=False)
class Rows:
    """A path through the mission's `phase`, sampled densely enough to plot, to check and to write out."""

    mission: Mission
    path: Trajectory
    phase: int = 0

    @property
    def form(self) -> MayerPhase:
        return self.mission.problem.phases[self.phase]

    @property
    def view(self) -> View:
        return self.mission.views[self.phase]

    @cached_property
    def even_rows(self) -> int:
        """How many evenly spaced values of s show the path well."""
        path, revolutions, count = self.path, self.view.revolutions, 0.0
        if revolutions is not None:
            s = np.linspace(0, path.span, _LEAST_ROWS if isinstance(revolutions, Integral) else 2)
            count = np.nan_to_num(
                abs(self._accumulate(revolutions, s, path.sample(s) if len(s) > 2 else path.ends())[-1])
            )
        return int(np.clip(_ROWS_A_REVOLUTION * count + 2, _LEAST_ROWS, _MOST_ROWS))

    @cached_property
    def grid(self) -> Array:
        """Even in s, with a point on both sides of every switch and one midway between switches."""
        if isinstance(path := self.path, Tabulated):
            return path.knots
        even = np.linspace(0, path.span, self.even_rows)
        switches = path.switches()
        beside = np.concatenate([switches - _BESIDE * even[1], switches + _BESIDE * even[1]])
        extra = np.concatenate([beside, (switches[1:] + switches[:-1]) / 2])
        return np.unique(np.concatenate([even, np.clip(extra, 0, path.span)]))

    @cached_property
    def scaled(self) -> tuple[Array, Array]:
        """An arc's z and the flags of its events on the grid."""
        assert isinstance(self.path, Arc)
        return self.path.scaled(self.grid)

    @cached_property
    def samples(self) -> Samples:
        return self.path.unscaled(*self.scaled) if isinstance(self.path, Arc) else self.path.sample(self.grid)

    def measure(self, expression: ca.SX, samples: Samples | None = None) -> Array:
        """An expression of the phase's symbols on the grid, or at other `samples` of the path."""
        states, _, controls = self.samples if samples is None else samples
        return self.form.measure(expression, states, controls, self.path.smoothing)

    def _accumulate(self, total: ca.SX | Integral, s: Array, samples: Samples) -> Array:
        if not isinstance(total, Integral):
            values = self.measure(total, samples)[:, 0]
            # An impulse at the very start counts.
            return values if total is self.view.delta_v and not self.phase else np.asarray(values - values[0])
        rates = self.measure(total.rate * self.form.phase.sundman, samples)[:, 0]
        return accumulated(rates, s)

    def running(self, total: ca.SX | Integral) -> Array:
        """A running total on the grid."""
        return self._accumulate(total, self.grid, self.samples)

    @cached_property
    def start_time(self) -> float:
        """From the start of the mission, in the problem's units."""
        return (
            float(self.path.ends().states[0, self.form.time_index] * self.mission.units.time)
            if self.phase
            else 0.0
        )

    @cached_property
    def figures(self) -> Figures:
        view, ends = self.view, self.path.ends()

        def final(total: ca.SX | Integral | None) -> float | None:
            if total is None:
                return None
            return float(
                (
                    self.running(total)
                    if isinstance(total, Integral)
                    else self._accumulate(total, np.zeros(2), ends)
                )[-1]
            )

        mass = None if view.mass is None else self.measure(view.mass, ends)[:, 0].tolist()
        return Figures(
            duration=float(ends.states[1, self.form.time_index] * self.mission.units.time) - self.start_time,
            delta_v=final(view.delta_v),
            propellant=mass and mass[0] - mass[1],
            final_mass=mass and mass[1],
            revolutions=final(view.revolutions),
        )

    @property
    def expressions(self) -> ca.SX:
        """The columns of the trajectory file."""
        mission, view = self.mission, self.view
        time, mass = (
            self.form.phase.time.symbol * mission.units.time,
            1 if view.mass is None else view.mass,
        )
        return column(
            time, view.position, view.velocity, mass, view.throttle, view.direction, *view.columns.values()
        )


def rows_of(mission: Mission, path: Trajectory, phase: int = 0) -> Rows:
    """The rows of a path, which are kept with it since sampling can take seconds."""
    rows: Rows | None = path.__dict__.get("_rows")
    if rows is None or rows.mission is not mission:
        rows = path.__dict__["_rows"] = Rows(mission, path, phase)
    return rows


def rows_by_phase(mission: Mission, path: Path) -> list[Rows]:
    return [rows_of(mission, phase, index) for index, phase in enumerate(path.phases)]
