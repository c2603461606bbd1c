"""An optimal control problem with what its model knows beyond it: first guesses, units and what to report."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.controls import ControlSet
from extremal.models.core.mayer import MayerPhase, MayerProblem
from extremal.models.core.ocp import Ocp
from extremal.models.core.revision import REVISION
from extremal.models.core.trajectory import Path, Samples, Trajectory


class CheckKind(Enum):
    """What a check is about."""

    FLIGHT = auto()  # the control, flown afresh, arrives
    FEASIBILITY = auto()  # the end conditions and continuity
    PATH_CONSTRAINT = auto()
    MAXIMUM = auto()  # the control maximises the Hamiltonian
    FIRST_ORDER = auto()  # Pontryagin's other conditions
    COMPARISON = auto()  # of the direct stage with the indirect one
    MINIMUM = auto()  # nothing nearby, and no part of the path itself, is cheaper
    CERTIFICATE = auto()  # the cost meets a global lower bound
    MODEL = auto()  # a model's own

    @property
    def of_optimality(self) -> bool:
        """Whether a path that fails it may still be flown."""
        return self in (CheckKind.MAXIMUM, CheckKind.FIRST_ORDER, CheckKind.COMPARISON, CheckKind.MINIMUM)


class Check(NamedTuple):
    """One condition on a result. It passes when `value` is at most `limit`."""

    name: str
    value: float
    limit: float
    kind: CheckKind = CheckKind.MODEL

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


@dataclass(frozen=True)
class Units:
    """The size of a model's own units in the problem's units, which are SI unless `canonical`."""

    length: float
    time: float
    canonical: bool = False

    @property
    def speed(self) -> float:
        return self.length / self.time

    @property
    def acceleration(self) -> float:
        return self.length / self.time**2


class Quantity(NamedTuple):
    """How a model's variable is reported: times `factor` it is in `unit` (an SI unit, or "" for none)."""

    name: str
    unit: str = ""
    factor: float = 1.0


class Integral(NamedTuple):
    """The integral of `rate` over the phase's time."""

    rate: ca.SX


@dataclass(frozen=True, eq=False)
class View:
    """What a user sees of a phase: expressions of its symbols, in the problem's units.

    `delta_v` and `revolutions` count from the start. `columns` follow the twelve usual ones in the CSV file.
    `derived` gives further columns, which need the costates or the rows before them.
    `inertial` is false if the frame turns. `states` gives the first of the mission's states, if the phase has
    others in their place.
    """

    position: ca.SX
    velocity: ca.SX
    throttle: ca.SX
    direction: ca.SX
    mass: ca.SX | None = None
    delta_v: ca.SX | Integral | None = None
    revolutions: ca.SX | Integral | None = None
    columns: Mapping[str, ca.SX] = field(default_factory=dict)
    inertial: bool = True
    derived: Callable[[Samples], Mapping[str, Array]] = lambda _: {}
    states: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class Search:
    """For a problem with many local optima: its guesses are collocated `batch` at a time, on all cores.

    `spacing` is the longest span of an interval of their meshes. `family` gives coordinates of a path, in
    which two optima differ by one or more unless they are versions of the same. `neighbours` gives guesses
    like a path, with that many more revolutions. If the optima are `alternatives` that a user may choose
    among, listing one is worth the same effort as finding the best.
    """

    batch: int
    spacing: float
    family: Callable[[Path], Array]
    neighbours: Callable[[Path, int], Iterable[Path]] = lambda *_: ()
    alternatives: bool = False


def _nothing(_: Trajectory) -> dict[str, Any]:
    return {}


@dataclass(frozen=True, eq=False)
class Mission:
    """One leg of a problem, ready to solve.

    `guesses` start full collocation, the likeliest first; all are tried and the best outcome is kept.
    They are `flown` if they obey the equations of motion, and IPOPT is then kept close to them.
    `spare_guesses` follow only if none of those gives a result.
    `mean_guesses` start averaged collocation, each only if those before it fail.
    `views` has one for each phase. `states` describes the states and then the parameters, which all the
    phases share, and `cost` the cost. Where their controls differ, `all_controls` lists them.
    `size` is roughly how far the thrust moves the path from a coast: its delta-v over the orbital speed.
    `least_time` is a rough estimate, in the problem's units, given where the duration is fixed. No path
    can cost less than `least_cost`.
    `checks`, `details` and `events` are the model's own; `notes` says what to record of each local optimum.
    All four are given the last phase, whose `phases` are the whole path.
    `warnings` are about the problem as it is stated, and `remarks` about its answer.
    `then` gives the next leg, which starts where this one ends. `obstacle` says why no solve is worth
    trying, and `mesh` is the number of intervals that a revolution (or a whole phase, if it has no fast
    angle) needs at first. Up to `optima` local optima are refined even if they cannot be the best. `advice`
    is what to tell the user if the solve fails, where the model can foresee a likely cause.
    """

    ocp: Ocp
    guesses: Callable[[], Iterable[Path]]
    views: Sequence[View]
    units: Units
    states: Sequence[Quantity]
    cost: Quantity
    mean_guesses: Callable[[], Iterable[Trajectory]] | None = None
    spare_guesses: Callable[[], Iterable[Path]] | None = None
    size: float = np.inf
    flown: bool = False
    least_time: float | None = None
    least_cost: float | None = None
    checks: Callable[[Trajectory], Sequence[Check]] = lambda _: ()
    details: Callable[[Trajectory], dict[str, Any]] = _nothing
    notes: Callable[[Trajectory], dict[str, Any]] = _nothing
    warnings: Callable[[], Sequence[str]] = lambda: ()
    then: Callable[[Trajectory], "Mission"] | None = None
    obstacle: str | None = None
    mesh: int | None = None
    optima: int = 3
    advice: str | None = None
    revision: int = REVISION
    all_controls: Sequence[ControlSet] = ()
    search: Search | None = None
    remarks: Callable[[Trajectory], Sequence[str]] = lambda _: ()
    events: Callable[[Trajectory], list[dict[str, Any]]] = lambda _: []

    @cached_property
    def problem(self) -> MayerProblem:
        return MayerProblem(self.ocp)

    @property
    def form(self) -> MayerPhase:
        """That of the first phase."""
        return self.problem.phases[0]

    @property
    def view(self) -> View:
        """That of the first phase."""
        return self.views[0]

    def restated(self, phase: int, samples: Samples) -> Samples:
        """Samples of that phase in the mission's `states`. The costates follow by the chain rule."""
        if (states := self.views[phase].states) is None:
            return samples
        form = self.problem.phases[phase]
        whole = ca.vertcat(states, form.y[states.numel() :])
        gradients = form.measure(ca.jacobian(whole, form.y).T, samples.states).reshape(
            -1, form.size, form.size
        )
        costates, known = np.full_like(samples.costates, np.nan), np.abs(np.linalg.det(gradients)) > 0
        costates[known] = np.linalg.solve(gradients[known], samples.costates[known, :, None])[..., 0]
        return Samples(form.measure(whole, samples.states), costates, samples.controls)

    @property
    def controls(self) -> list[ControlSet]:
        """Those of all the phases, in order."""
        return list(self.all_controls or self.form.phase.controls)
