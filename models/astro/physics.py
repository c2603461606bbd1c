"""The one way to add physics: a `Force`, a `Thruster` or an `Ephemeris`.

Each gives a CasADi expression for the solvers, and a `reference` that is written apart for the checks. The
same object serves a flight in elements and one in position and velocity. Use only arithmetic, powers and
smooth functions, so that the integrator can take long steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, compiled, evaluate
from extremal.models.core.mission import Check, Units
from extremal.models.core.ocp import Constants, Discontinuity, Variable

_T = TypeVar("_T")
_CHECKED_TIMES = 257


@dataclass(frozen=True, eq=False)
class Setting:
    """What an expression is made for: the model's `units`, the problem's `constants` and its `time`.

    Pass every number through `constants`, so that problems of one shape share compiled code. The true
    duration is not yet known, so a fit must hold for `margin` times the expected one. `sunlit` is the shadow
    function, if the phase has one.
    """

    units: Units
    constants: Constants
    time: Variable
    margin: float = 1.5
    sunlit: ca.SX | None = None
    _made: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def span(self) -> float:
        """The time that a fit must cover, in the problem's units."""
        return self.time.scale * self.units.time * self.margin

    def once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What `make` gives, shared by all who ask with that key."""
        if key not in self._made:
            self._made[key] = make()
        made: _T = self._made[key]
        return made


class State(NamedTuple):
    """Where the craft is, in the model's units. `mass` is the share that is left of the mass at the start.

    Position and velocity are inertial, but given in axes that the product of `rotations` takes to the
    inertial ones. With no rotations, those are the inertial axes.
    """

    position: ca.SX
    velocity: ca.SX
    mass: ca.SX | float
    time: ca.SX
    rotations: tuple[ca.SX, ...] = ()

    def from_inertial(self, vector: ca.SX) -> ca.SX:
        for rotation in self.rotations:
            vector = rotation.T @ vector
        return vector

    def to_inertial(self, vector: ca.SX) -> ca.SX:
        for rotation in reversed(self.rotations):
            vector = rotation @ vector
        return vector


class Force(ABC):
    """An acceleration besides thrust and the pull of the central mass, in the model's units."""

    @abstractmethod
    def acceleration(self, at: State, setting: Setting) -> ca.SX:
        """In the axes of `at`."""

    @abstractmethod
    def reference(self, at: State, setting: Setting) -> ca.SX:
        """The same by other equations, for the flight check. The axes of `at` are the inertial ones."""

    @property
    def oblateness(self) -> float:
        """The J2 R^2 by which it turns node and periapsis, in the problem's units, for the first guesses."""
        return 0.0

    def checks(self, duration: float, setting: Setting) -> list[Check]:
        """Of whatever both evaluations rest on, over a flight of that `duration` in the model's units."""
        return []

    def spin_averaging(self, setting: Setting) -> ca.SX | None:
        """The symbol that takes `acceleration` to its mean over a quick spin, if it has one."""
        return None


class Thruster(ABC):
    """An engine with a bounded thrust. The throttle scales its thrust and its flow alike."""

    @abstractmethod
    def output(self, at: State, setting: Setting) -> tuple[ca.SX, ca.SX]:
        """Full thrust and its flow, each over the mass at the start, in the model's units."""

    @abstractmethod
    def reference(self, at: State, setting: Setting) -> tuple[ca.SX, ca.SX]:
        """For the flight check: full thrust and the exhaust velocity, in the problem's own units."""

    def discontinuities(self, at: State, setting: Setting) -> list[Discontinuity]:
        """Where its output changes from one formula to another."""
        return []


class Ephemeris(ABC):
    """Where another body is, from the central one, in the inertial axes."""

    @abstractmethod
    def _fit(self, setting: Setting) -> Callable[[ca.SX], ca.SX]: ...

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """How far the fit may be from `reference`, as a share of the distance. It is fixed beforehand."""

    def check(self, duration: float, setting: Setting) -> Check:
        """The fit against `reference`, over a flight of that `duration` in the model's units."""
        time, times, units = ca.SX.sym("time"), np.linspace(0, duration, _CHECKED_TIMES), setting.units
        position = self.fit(setting)(time) * units.length
        function = compiled("position", [time, setting.constants.symbols], [position])
        fitted, true = (
            evaluate(function, times[:, None], setting.constants.values)[0],
            self.reference(times * units.time),
        )
        errors = np.linalg.norm(fitted - true, axis=1) / np.linalg.norm(true, axis=1)
        return Check("ephemeris", float(errors.max()), self.tolerance)

    def fit(self, setting: Setting) -> Callable[[ca.SX], ca.SX]:
        """For the solvers: the position at a time, in the model's units. Equal ephemerides share it."""
        return setting.once(self, lambda: self._fit(setting))

    @abstractmethod
    def reference(self, seconds: Array) -> Array:
        """The source's own positions in metres, one row for each time since the start."""


def total(accelerations: Iterable[ca.SX]) -> ca.SX:
    return sum(accelerations, ca.SX.zeros(3))


def spin_symbol(forces: Iterable[Force], setting: Setting) -> ca.SX | None:
    """The `spin_averaging` of the force that has one."""
    symbols = (force.spin_averaging(setting) for force in forces)
    return next((symbol for symbol in symbols if symbol is not None), None)


def gradient_at(potential: Callable[[ca.SX], ca.SX], position: ca.SX) -> ca.SX:
    """The gradient of a function of position, at any expression for the position."""
    place = ca.SX.sym("place", 3)
    return ca.substitute(ca.gradient(potential(place), place), place, position)
