"""One leg of a solution: its stages, its table of rows and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.indirect.pmp.arcs import Extremal
from extremal.models.core.arrays import Array, accumulated, column
from extremal.models.core.mission import Check, Integral, Mission
from extremal.models.core.trajectory import Samples, Tabulated, Trajectory
from extremal.transcription.radau.solution import Collocated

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
    """A path sampled densely enough to plot, to check and to write out."""

    mission: Mission
    path: Trajectory

    @cached_property
    def grid(self) -> Array:
        """Even in s, with a point on both sides of every switch and one midway between switches."""
        path, turns = self.path, self.mission.view.revolutions
        if isinstance(path, Tabulated):
            return path.knots
        count = 0.0
        if turns is not None:
            s = np.linspace(0, path.span, _LEAST_ROWS if isinstance(turns, Integral) else 2)
            count = np.nan_to_num(
                abs(self._accumulate(turns, s, path.sample(s) if len(s) > 2 else path.ends())[-1])
            )
        even = np.linspace(
            0, path.span, int(np.clip(_ROWS_A_REVOLUTION * count + 2, _LEAST_ROWS, _MOST_ROWS))
        )
        switches = path.switches()
        beside = np.concatenate([switches - _BESIDE * even[1], switches + _BESIDE * even[1]])
        extra = np.concatenate([beside, (switches[1:] + switches[:-1]) / 2])
        return np.unique(np.concatenate([even, np.clip(extra, 0, path.span)]))

    @cached_property
    def scaled(self) -> tuple[Array, Array]:
        """An extremal's z and the sides of its events on the grid."""
        assert isinstance(self.path, Extremal)
        return self.path.scaled(self.grid)

    @cached_property
    def samples(self) -> Samples:
        return (
            self.path.unscaled(*self.scaled)
            if isinstance(self.path, Extremal)
            else self.path.sample(self.grid)
        )

    def measure(self, expression: ca.SX, samples: Samples | None = None) -> Array:
        """An expression of the statement's symbols on the grid, or at other `samples` of the path."""
        states, _, controls = self.samples if samples is None else samples
        return self.mission.form.measure(expression, states, controls, self.path.smoothed)

    def _accumulate(self, total: ca.SX | Integral, s: Array, samples: Samples) -> Array:
        if not isinstance(total, Integral):
            return self.measure(total, samples)[:, 0]
        rates = self.measure(total.rate * self.mission.statement.pace, samples)[:, 0]
        return accumulated(rates, s)

    def running(self, total: ca.SX | Integral) -> Array:
        """A running total on the grid."""
        return self._accumulate(total, self.grid, self.samples)

    @cached_property
    def figures(self) -> Figures:
        view, ends = self.mission.view, self.path.ends()

        def final(total: ca.SX | Integral | None) -> float | None:
            if total is None:
                return None
            return float(
                (self.running(total) if isinstance(total, Integral) else self.measure(total, ends)[:, 0])[-1]
            )

        mass = None if view.mass is None else self.measure(view.mass, ends)[:, 0].tolist()
        return Figures(
            duration=float(ends.states[1, self.mission.form.time_index] * self.mission.units.time),
            delta_v=final(view.delta_v),
            propellant=mass and mass[0] - mass[1],
            final_mass=mass and mass[1],
            revolutions=final(view.revolutions),
        )

    @property
    def expressions(self) -> ca.SX:
        """The columns of the trajectory file."""
        mission, view = self.mission, self.mission.view
        time, mass = mission.statement.time.symbol * mission.units.time, 1 if view.mass is None else view.mass
        return column(
            time, view.position, view.velocity, mass, view.throttle, view.direction, *view.columns.values()
        )


@dataclass(frozen=True, eq=False)
class Leg:
    """The stages reached for one mission, and the checks on the last of them.

    `cause` says why there is no checked extremal. `limited` is true if that is because the problem lies
    beyond what shooting covers. A `stray` leg is where a collocation stopped without converging.
    """

    mission: Mission
    direct: Collocated | None = None
    extremal: Extremal | None = None
    flight: Tabulated | None = None
    checks: Sequence[Check] = ()
    cause: str = ""
    limited: bool = False
    stray: bool = False

    @property
    def path(self) -> Trajectory:
        return next(stage for stage in (self.extremal, self.flight, self.direct) if stage is not None)

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.mission, self.path)

    @property
    def cost(self) -> float:
        return self.mission.form.cost_at(self.path.ends().states[1])

    @property
    def sound(self) -> bool:
        """Whether it was checked, and passed."""
        return bool(self.checks) and all(check.passed for check in self.checks)

    @property
    def verified(self) -> bool:
        """A flight of no length needs no extremal to be the quickest."""
        return self.sound and not self.limited and (self.extremal is not None or self.path.span == 0)


def rows_of(mission: Mission, path: Trajectory) -> Rows:
    """The rows of a path, which are kept with it since sampling can take seconds."""
    rows: Rows = path.__dict__.setdefault("_rows", Rows(mission, path))
    return rows
