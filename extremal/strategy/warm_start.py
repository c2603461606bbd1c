"""Starting from an earlier result: carry its path over, and continue to the new problem if it is far."""

from dataclasses import dataclass, replace

import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.controls import Box, ControlSet, Direction, Throttled, Unbounded
from extremal.models.core.errors import Failure
from extremal.models.core.mayer import Form
from extremal.models.core.mission import Mission
from extremal.models.core.trajectory import TURN, Samples, Trajectory
from extremal.results.candidate import Leg
from extremal.strategy.context import MANY_REVOLUTIONS, Attempts, Search
from extremal.strategy.multistart import averaged_first, every_revolution
from extremal.transcription.radau.solve import Direct

_LEAST_STEP = 1 / 32


def _recast(controls: Array, old: ControlSet, new: ControlSet) -> Array:
    """Controls of one kind of engine as those of another."""
    if type(old) is type(new):
        return controls * (
            new.scale / old.scale if isinstance(old, Unbounded) and isinstance(new, Unbounded) else 1
        )
    if isinstance(old, Throttled):
        vector, level = controls[..., :-1], controls[..., -1:]
    else:
        length = np.linalg.norm(controls, axis=-1, keepdims=True)
        vector, level = controls / np.maximum(length, 1e-300), length / max(length.max(), 1e-300)
    if isinstance(new, Unbounded):
        return np.asarray(vector * level * new.scale)
    return vector if isinstance(new, Direction) else np.concatenate([vector, level], axis=-1)


@dataclass(frozen=True, eq=False)
class Carried(Trajectory):
    """A path of the mission `old` as a guess for `new`, with its time and its swept phase stretched."""

    path: Trajectory
    old: Mission
    new: Mission
    slower: float = 1.0

    @property
    def _longer(self) -> float:
        return self.slower if self.new.form.phase is not None else 1.0

    @property
    def span(self) -> float:
        return self.path.span * self._longer

    def _states(self, states: Array, s: Array) -> Array:
        form, states = self.new.form, states.copy()
        for i, (old, new) in enumerate(zip(self.old.states, self.new.states, strict=True)):
            states[:, i] *= old.factor / new.factor if old.unit == new.unit else 0.0
        states[:, form.time_index] *= self.old.units.time / self.new.units.time * self.slower
        if form.phase is not None:
            states[:, form.phase] += s * (1 - 1 / self._longer)
        return states

    def _controls(self, controls: Array) -> Array:
        olds, news = self.old.statement.controls, self.new.statement.controls
        return _recast(controls, olds[0], news[0]) if len(news) == 1 else controls

    def sample(self, s: Array) -> Samples:
        states, _, controls = self.path.sample(s / self._longer)
        return Samples(self._states(states, s), np.zeros_like(states), self._controls(controls))

    def around(self, s: Array, phase: int, angles: Array) -> tuple[Array, Array]:
        states, controls = self.path.around(s / self._longer, phase, angles)
        return self._states(states, s), self._controls(controls)


def _shape(mission: Mission) -> list[object]:
    """What two missions must share for a path of one to be a guess for the other."""
    controls = mission.statement.controls
    sizes = [(isinstance(c, Box), c.symbols.numel() - isinstance(c, Throttled)) for c in controls]
    return [mission.form.names, sizes, mission.form.u.numel() if len(controls) > 1 else 0]


def _continued(search: Search, guess: Trajectory, old: Mission, mean: bool) -> Trajectory | None:
    """Collocate problems whose constants move from the old values to the new, halving failed steps."""
    statement, done, step = search.mission.statement, 0.0, 0.5
    while done < 1 and step >= _LEAST_STEP:
        share = min(1.0, done + step)
        constants = statement.constants.towards(old.statement.constants, 1 - share)
        if constants is None:
            return None
        search.watch.say(f"continuing from the earlier result: {share:.0%}")
        direct = Direct(Form(replace(statement, constants=constants)), search.solver, search.watch)
        try:
            if mean:
                guess = direct.averaged(guess, search.smoothing)[0]
            else:
                guess = direct.full(guess, search.mesh(guess.span), search.smoothing, warm=True)
            done, step = share, step * 1.5
        except Failure:
            step /= 2
    return guess if done == 1 else None


def from_earlier(search: Search, earlier: Leg) -> Attempts:
    """Follow the earlier leg's family of solutions to the search's mission."""
    old, new = earlier.mission, search.mission
    source = earlier.direct or earlier.path
    if source.span == 0 or _shape(old) != _shape(new):
        search.watch.say("the earlier path is in other variables, or has no length, and is not used")
        return False
    taken = old.statement.time.scale * old.units.time if earlier.direct else earlier.rows.figures.duration
    slower = new.statement.time.scale * new.units.time / taken
    guess = Carried(source, old, new, slower)
    mean = new.mean_guesses is not None and (
        search.transcription == "averaged" or guess.span > TURN * MANY_REVOLUTIONS
    )

    def follow(start: Trajectory) -> Attempts:
        return (
            averaged_first(search, [start], thorough=False)
            if mean
            else every_revolution(search, [start], True)
        )

    # Within a few revolutions, stretching the sweep would put every burn in the wrong place.
    plain = Carried(source, old, new)
    if (yield from follow(guess if mean else plain)):
        return True
    continued = _continued(search, plain, old, mean)
    return continued is not None and (yield from follow(continued))
